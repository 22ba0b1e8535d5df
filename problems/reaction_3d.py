"""Hold a reacting species at a target level in a stirred cube, with three feeds that vary in time.

Usage: python reaction_3d.py [OUTPUT FOLDER] [CELLS ALONG A SIDE]
"""

import sys

import firedrake as fd
import numpy as np

import hdsa_fe as hdsa

folder = sys.argv[1] if len(sys.argv) > 1 else "out/reaction_3d"
cells = int(sys.argv[2]) if len(sys.argv) > 2 else 10

mesh = fd.UnitCubeMesh(cells, cells, cells)
space = fd.FunctionSpace(mesh, "CG", 1)
x = fd.SpatialCoordinate(mesh)
places = [(0.25, 0.3, 0.5), (0.5, 0.75, 0.3), (0.75, 0.4, 0.7)]
nozzles = fd.as_vector([fd.Function(space).interpolate(fd.exp(-15 * (x - fd.as_vector(p)) ** 2)) for p in places])
flow = fd.Constant((0.2, 0.0, 0.0))


def residual(u, u_t, v, feeds, t):
    balance = u_t + fd.dot(flow, fd.grad(u)) + 2 * u**2 - fd.dot(feeds, nozzles)
    return (balance * v + 0.1 * fd.dot(fd.grad(u), fd.grad(v))) * fd.dx


times = np.linspace(0, 1, 26)
feeds = hdsa.TimeSeries(times[::5], ["west", "north", "east"], bounds=(0, 20))
clean_inlet = fd.DirichletBC(space, 0, 1)
model = hdsa.TransientModel(space, residual, feeds, 0, times, bcs=clean_inlet, parameters=flow, names=["species"])
objective = hdsa.Functional(model, lambda u, t: 0.5 * (u - x[0] * (2 - x[0])) ** 2 * fd.dx, regularization=1e-4)

terms = [hdsa.Linear("species"), hdsa.Pointwise("species", "species"), hdsa.Input()]
surrogate = hdsa.train(hdsa.Problem(model, objective), hdsa.OperatorInference({"species": terms}), runs=5)

measured_flow = (1.0, 0.6, -0.4)
result = surrogate.solve(measured_flow, fom_runs=1).validate()
result.report(folder, "Reaction in a cube")

# The yardstick: optimise the full model itself, with its adjoint.
best = hdsa.minimize(hdsa.FullProblem(model, objective, measured_flow), result.rom_decision, tolerance=1e-5)
fd.PETSc.Sys.Print(f"{result}\ntrue optimum: {best.value:.5g}, after {best.evaluations} solves and as many adjoints")
