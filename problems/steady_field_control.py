"""Shape a heat source in a breeze, with a cheap model that knows diffusion but not the breeze.

Usage: python steady_field_control.py [OUTPUT FOLDER] [CELLS ALONG A SIDE]
"""

import sys

import firedrake as fd

import hdsa_fe as hdsa

folder = sys.argv[1] if len(sys.argv) > 1 else "out/steady_field_control"
cells = int(sys.argv[2]) if len(sys.argv) > 2 else 32

mesh = fd.UnitSquareMesh(cells, cells)
space = fd.FunctionSpace(mesh, "CG", 2)
x, y = fd.SpatialCoordinate(mesh)
source = hdsa.Field(fd.FunctionSpace(mesh, "CG", 1), training_range=(-20, 20))
cold_walls = fd.DirichletBC(space, 0, "on_boundary")
breeze = fd.Constant((1.0, 0.5))


def diffusion(u, v, z):
    return (0.25 * fd.dot(fd.grad(u), fd.grad(v)) - z * v) * fd.dx


def advection_diffusion(u, v, z):
    return diffusion(u, v, z) + fd.dot(breeze, fd.grad(u)) * v * fd.dx


model = hdsa.SteadyModel(space, advection_diffusion, source, bcs=cold_walls, parameters=breeze)
cheap = hdsa.SteadyModel(space, diffusion, source, bcs=cold_walls)

target = fd.sin(fd.pi * x) * fd.sin(fd.pi * y)
objective = hdsa.Functional(model, lambda u, t: 0.5 * (u - target) ** 2 * fd.dx, regularization=1e-4)

surrogate = hdsa.train(hdsa.Problem(model, objective), hdsa.SimplifiedPhysics(cheap))
result = surrogate.solve(fom_runs=2).validate()
result.report(folder, "Steady field control")

# The yardstick: optimise the full model itself, with its adjoint.
best = hdsa.minimize(hdsa.FullProblem(model, objective), result.rom_decision)
fd.PETSc.Sys.Print(f"{result}\ntrue optimum: {best.value:.5g}, after {best.evaluations} solves and as many adjoints")
