"""Lay out a conductor so that a heated plate stays cool, at a price for the material. The hot spot moves.

Usage: python conductivity_design.py [OUTPUT FOLDER] [CELLS ALONG A SIDE]
"""

import sys

import firedrake as fd

import hdsa_fe as hdsa

folder = sys.argv[1] if len(sys.argv) > 1 else "out/conductivity_design"
cells = int(sys.argv[2]) if len(sys.argv) > 2 else 32

mesh = fd.UnitSquareMesh(cells, cells)
space = fd.FunctionSpace(mesh, "CG", 1)
position, hot_spot = fd.SpatialCoordinate(mesh), fd.Constant((0.5, 0.5))
conductor = hdsa.Field(space, bounds=(0, 10))


def residual(u, v, z):
    heating = 1 + 30 * fd.exp(-40 * (position - hot_spot) ** 2)
    return ((1 + z) * fd.dot(fd.grad(u), fd.grad(v)) - heating * v) * fd.dx(degree=2)


model = hdsa.SteadyModel(space, residual, conductor, bcs=fd.DirichletBC(space, 0, 3), parameters=hot_spot)
objective = hdsa.Functional(model, lambda u, t: 0.5 * u**2 * fd.dx, regularization=0.02)

surrogate = hdsa.train(hdsa.Problem(model, objective), parameters=(0.5, 0.5))
measured = (0.2, 0.8)
result = surrogate.solve(measured, fom_runs=3).validate()
result.report(folder, "Conductivity design")

# The yardstick: optimise the full model itself, with its adjoint.
best = hdsa.minimize(hdsa.FullProblem(model, objective, measured), result.rom_decision)
fd.PETSc.Sys.Print(f"{result}\ntrue optimum: {best.value:.5g}, after {best.evaluations} solves and as many adjoints")
