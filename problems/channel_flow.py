"""Steady the flow in a channel with three jets, while its inflow pulses. The fluid is thinner than in training.

Usage: python channel_flow.py [OUTPUT FOLDER] [CELLS ACROSS]
"""

import sys

import firedrake as fd
import numpy as np

import hdsa_fe as hdsa

folder = sys.argv[1] if len(sys.argv) > 1 else "out/channel_flow"
cells = int(sys.argv[2]) if len(sys.argv) > 2 else 10

mesh = fd.RectangleMesh(2 * cells, cells, 2, 1)
space = fd.VectorFunctionSpace(mesh, "CG", 2) * fd.FunctionSpace(mesh, "CG", 1)
x, y = fd.SpatialCoordinate(mesh)
jets = fd.as_vector([fd.exp(-20 * ((x - a) ** 2 + (y - b) ** 2)) for a, b in [(0.5, 0.3), (0.5, 0.7), (1.1, 0.5)]])
viscosity, clock = fd.Constant(0.05), fd.Constant(0.0)


def residual(state, rate, test, forces, t):
    (u, p), (u_t, _), (v, q) = fd.split(state), fd.split(rate), fd.split(test)
    momentum = fd.dot(u_t + fd.grad(u) * u, v) + viscosity * fd.inner(fd.grad(u), fd.grad(v)) - p * fd.div(v)
    return (momentum + q * fd.div(u) - fd.dot(forces, jets) * v[0]) * fd.dx(degree=5)


profile = fd.as_vector([4 * y * (1 - y), 0])
inflow = fd.DirichletBC(space.sub(0), profile * (1 + (2 * y - 1) * fd.sin(4 * clock)), 1)
walls = fd.DirichletBC(space.sub(0), (0, 0), (3, 4))


def conditions(time):
    clock.assign(time)
    return [inflow, walls]


times = np.linspace(0, 2, 21)
forces = hdsa.TimeSeries(times[::2], ["lower", "upper", "middle"], bounds=(-5, 5))
names = ["velocity", "pressure"]
model = hdsa.TransientModel(
    space, residual, forces, [profile, 0], times, bcs=conditions, parameters=viscosity, names=names
)
objective = hdsa.Functional(model, lambda w, t: 0.5 * (fd.split(w)[0] - profile) ** 2 * x * fd.dx, regularization=1e-5)

surrogate = hdsa.train(hdsa.Problem(model, objective), parameters=0.05)
result = surrogate.solve(0.01, fom_runs=2).validate()
result.report(folder, "Channel flow")
fd.PETSc.Sys.Print(result)
