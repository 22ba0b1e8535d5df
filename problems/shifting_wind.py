"""Keep a zone clean of a plume while the wind shifts three times. Each plan goes on from the last, with one full run.

Usage: python shifting_wind.py [OUTPUT FOLDER] [CELLS]
"""

import sys

import firedrake as fd
import numpy as np

import hdsa_fe as hdsa

folder = sys.argv[1] if len(sys.argv) > 1 else "out/shifting_wind"
cells = int(sys.argv[2]) if len(sys.argv) > 2 else 16
space = fd.FunctionSpace(fd.UnitSquareMesh(cells, cells), "CG", 1)
x, wind = fd.SpatialCoordinate(space.mesh()), fd.Constant((1.0, 0.0))


def bump(east, north):
    return fd.Function(space).interpolate(fd.exp(-60 * (x - fd.Constant((east, north))) ** 2))


leak, scrubbers = bump(0.15, 0.5), fd.as_vector([bump(0.45, north) for north in (0.25, 0.5, 0.75)])


def residual(u, u_t, v, powers, t):
    transport = (u_t + fd.dot(wind, fd.grad(u))) * v + 0.03 * fd.dot(fd.grad(u), fd.grad(v))
    return (transport + (fd.dot(powers, scrubbers) * u - 20 * leak) * v) * fd.dx


times = np.linspace(0, 2, 41)
powers = hdsa.TimeSeries(times[::2], ["south", "middle", "north"], bounds=(0, 30))
model = hdsa.TransientModel(space, residual, powers, 0, times, parameters=wind, names=["plume"])
zone = fd.Function(space).interpolate(1 / (1 + fd.exp(30 * (0.7 - x[0]))))
objective = hdsa.Tracking(model, weight=zone.dat.data_ro, regularization=1e-4)
surrogate = hdsa.train(hdsa.Problem(model, objective), parameters=hdsa.Box([0.8, -0.9], [1.6, 0.9]), runs=8)

first = result = surrogate.solve([1.2, 0.8], fom_runs=0)
for time, measured in ((0.5, [1.0, -0.8]), (1.0, [1.5, 0.0]), (1.5, [1.1, 0.7])):
    result = surrogate.solve(hdsa.Replan(result, time, measured), fom_runs=1)

result = result.validate()
result.report(folder, "A wind that shifts")
kept = objective(model.solve(first.decision, result.parameters), first.decision)
fd.PETSc.Sys.Print(f"{result}\nthe first plan, kept to the end, would have given {kept:.5g}")
