"""Waves: three actuators calm a plucked membrane. Its wave speed rises by a half, and its rim loses its damping."""

import firedrake as fd
import numpy as np

import hdsa_fe as hdsa

mesh = fd.UnitDiskMesh(3)
scalar, x = fd.FunctionSpace(mesh, "CG", 1), fd.SpatialCoordinate(mesh)
physics = fd.Constant((1.0, 0.5))
pads = fd.as_vector([fd.exp(-12 * (x - fd.as_vector(at)) ** 2) for at in [(0.5, 0), (-0.3, 0.4), (-0.2, -0.5)]])


def residual(state, rate, test, z, t):
    (height, speed), (first, second) = fd.split(state), fd.split(test)
    inside = (rate[0] - speed) * first + (rate[1] - fd.dot(z, pads)) * second
    inside += physics[0] ** 2 * fd.dot(fd.grad(height), fd.grad(second))
    return inside * fd.dx(degree=4) + (physics[1] * speed + 4 * height) * second * fd.ds


times = np.linspace(0, 2, 41)
forces = hdsa.TimeSeries(times[::4], 3, bounds=(-15, 15))
pluck = fd.exp(-6 * (x - fd.as_vector([0.2, 0.3])) ** 2)
model = hdsa.TransientModel(scalar * scalar, residual, forces, [pluck, 0], times, parameters=physics)
objective = hdsa.Functional(model, lambda u, t: (u[1] ** 2 + 5 * u[0] ** 2) * fd.dx, regularization=2e-3)
offline, online = (1.0, 0.5), (1.5, 0.0)
