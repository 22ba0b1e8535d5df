"""A moving source: find a torch's start, speed and power from the heat it left in a plate that radiates.

The conductivity follows the temperature, and one edge warms up in time. Online the plate conducts half as well.
"""

import firedrake as fd
import numpy as np

import hdsa_fe as hdsa

space = fd.FunctionSpace(fd.UnitSquareMesh(20, 20), "CG", 1)
(x, y), conductivity = fd.SpatialCoordinate(space.mesh()), fd.Constant(0.06)


def residual(u, u_t, v, z, t):
    torch = z[3] * fd.exp(-30 * ((x - z[0] - z[2] * t) ** 2 + (y - z[1]) ** 2))
    conduction = conductivity * fd.sqrt(1 + u**2) * fd.dot(fd.grad(u), fd.grad(v))
    return ((u_t + 0.3 * u**4 - torch) * v + conduction) * fd.dx(degree=3)


def edge(time):
    return fd.DirichletBC(space, fd.Constant(0.5 * time), 3)


times = np.linspace(0, 1, 9)
unknowns = hdsa.Vector(["x", "y", "speed", "power"], bounds=([0.1, 0.2, 0, 1], [0.5, 0.8, 0.5, 8]))
model = hdsa.TransientModel(space, residual, unknowns, 0, times, bcs=edge, substeps=2, parameters=conductivity)
offline, online = 0.06, 0.03
data = model.solve([0.22, 0.63, 0.4, 5.5], online)
noise = model.space.scatter(np.random.default_rng(0).standard_normal((len(times), model.space.size)))
objective = hdsa.Tracking(model, data + 0.03 * noise)
