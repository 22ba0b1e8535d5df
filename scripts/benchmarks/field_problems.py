"""Four published problems whose decision is a `Field`, with synthetic data."""

from typing import NamedTuple

import firedrake as fd
import numpy as np

import hdsa_fe as hdsa


class Case(NamedTuple):
    """A model, and its parameters and objective in training and online."""

    model: hdsa.FullModel
    offline: float
    online: float
    earlier: hdsa.Objective
    objective: hdsa.Objective


def _fit(model, truth, parameters, places, generator, noise, outputs=None, field=None):
    """Return the misfit of noisy readings of the first field. In time, the noise is a share of the largest."""
    states, evaluator = model.solve(truth, parameters), fd.PointEvaluator(model.mesh, places)
    exact = np.array([evaluator.evaluate(model.function(row).subfunctions[0]) for row in states[outputs or slice(1)]])
    if outputs is None:
        return hdsa.Sensors(model, places, generator.normal(exact[0], noise), noise)
    noise *= np.abs(exact).max()
    return hdsa.Sensors(model, places, generator.normal(exact, noise), noise, model.space.times[outputs], field=field)


def permeability(cells=64):
    """hIPPYlib's subsurface tutorial, in which a well starts to pump."""
    mesh, rate, generator = fd.UnitSquareMesh(cells, cells), fd.Constant(0.0), np.random.default_rng(1)
    heads, position = fd.FunctionSpace(mesh, "CG", 2), fd.SpatialCoordinate(mesh)
    field = hdsa.Field(fd.FunctionSpace(mesh, "CG", 1), training_range=(-2, 2))
    sink = rate * 100 / np.pi * fd.exp(-100 * (position - fd.as_vector([0.6, 0.4])) ** 2)

    def darcy(head, test, log_k):
        return (fd.inner(fd.exp(log_k) * fd.grad(head), fd.grad(test)) + sink * test) * fd.dx(degree=4)

    model = hdsa.SteadyModel(heads, darcy, field, bcs=fd.DirichletBC(heads, position[1], (3, 4)), parameters=rate)
    angles = field.points @ generator.normal(0, 4, (2, 30)) + 2 * np.pi * generator.random(30)
    truth, boreholes = np.cos(angles).sum(axis=1) / np.sqrt(15), generator.uniform(0.1, 0.9, (300, 2))
    prior = hdsa.Prior(model, 1.0, length=0.6)
    return Case(model, 0.0, 1.0, *(_fit(model, truth, each, boreholes, generator, 0.01) + prior for each in (0.0, 1.0)))


def plume(cells=40):
    """hIPPYlib's search for a plume's origin, here in a vortex without buildings, which quickens."""
    mesh, strength, generator = fd.UnitSquareMesh(cells, cells), fd.Constant(1.0), np.random.default_rng(1)
    space, (x, y) = fd.FunctionSpace(mesh, "CG", 2), fd.SpatialCoordinate(mesh)
    wind, field = 0.1 * fd.curl(fd.sin(fd.pi * x) * fd.sin(fd.pi * y)), hdsa.Field(space, training_range=(0, 0.5))

    def transport(c, c_t, test, _, t):
        carried = c_t + strength * fd.inner(wind, fd.grad(c))
        return (carried * test + fd.inner(fd.grad(c), fd.grad(test)) / 1000) * fd.dx(degree=4)

    model = hdsa.TransientModel(space, transport, field, lambda z: z, np.arange(41) / 10, theta=1, parameters=strength)
    stations, prior = generator.uniform(0.05, 0.95, (80, 2)), hdsa.Prior(model, 0.1, length=0.5)

    def objective(origin, parameters):
        release = np.exp(-100 * np.sum((field.points - origin) ** 2, axis=1)).clip(max=0.5)
        return _fit(model, release, parameters, stations, generator, 0.01, slice(10, None, 2)) + prior

    return Case(model, 1.0, 1.25, objective((0.7, 0.3), 1.0), objective((0.35, 0.7), 1.25))


def waveform(cells=30):
    """Firedrake's full-waveform inversion, in which the shot moves."""
    mesh, place, generator = fd.UnitSquareMesh(cells, cells), fd.Constant(0.4), np.random.default_rng(0)
    scalar = fd.FunctionSpace(mesh, "CG", 1)
    field = hdsa.Field(scalar, bounds=(1.2, 2.5), training_range=(1.3, 1.8))
    shot = 1000 * fd.exp(-800 * (fd.SpatialCoordinate(mesh) - fd.as_vector([place, 0.1])) ** 2)

    def acoustics(state, rates, tests, speed, t):
        phase = (4 * np.pi * (t - 0.25)) ** 2
        forces = rates[1] / speed**2 - shot * (1 - 2 * phase) * fd.exp(-phase)
        inside = (rates[0] - state[1]) * tests[1] + forces * tests[0] + fd.inner(fd.grad(state[0]), fd.grad(tests[0]))
        return inside * fd.dx(degree=2) + state[1] / speed * tests[0] * fd.ds(degree=2)

    times, names = np.arange(51) / 50, ["wave", "rate"]
    model = hdsa.TransientModel(scalar * scalar, acoustics, field, [0, 0], times, parameters=place, names=names)
    truth = 1.65 - 0.15 * np.tanh(50 * (np.hypot(*(field.points - 0.5).T) - 0.125))
    receivers = np.column_stack([np.linspace(0.2, 0.8, 10), np.full(10, 0.85)])
    fits = (_fit(model, truth, each, receivers, generator, 0.02, slice(25, None), "wave") for each in (0.4, 0.6))
    prior = hdsa.Prior(model, 0.1, length=0.3, mean=1.5)
    return Case(model, 0.4, 0.6, *(fit + prior for fit in fits))


def pipes(cells=24):
    """Borrvall and Petersson's double pipe, in which more of the flow comes to leave by the upper outlet."""
    mesh, upper_share = fd.RectangleMesh(cells, cells, 1.5, 1), fd.Constant(0.5)
    scalar, height = fd.FunctionSpace(mesh, "CG", 1), fd.SpatialCoordinate(mesh)[1]
    mixed, field = fd.VectorFunctionSpace(mesh, "CG", 2) * scalar, hdsa.Field(scalar, bounds=(0, 1))
    field.constrain(field.total, upper=0.5)

    def friction(first, second, fluid):
        solid = 1 - 1.1 * fluid / (fluid + 0.1)
        return (2.5e-4 + 2.5e4 * solid) * fd.inner(first, second) + fd.inner(fd.grad(first), fd.grad(second))

    def brinkman(state, tests, fluid):
        (velocity, pressure), (v, q) = fd.split(state), fd.split(tests)
        return (friction(velocity, v, fluid) - pressure * fd.div(v) - fd.div(velocity) * q) * fd.dx(degree=4)

    def jets(share):
        low, high = (fd.max_value(0, 1 - 144 * (height - middle) ** 2) for middle in (0.25, 0.75))
        return fd.as_vector([2 * (low + share * (high - low)), 0])

    sides = {1: jets(0.5), 2: jets(upper_share), (3, 4): (0, 0)}
    bcs = [fd.DirichletBC(mixed.sub(0), values, side) for side, values in sides.items()]
    level = fd.MixedVectorSpaceBasis(mixed, [mixed.sub(0), fd.VectorSpaceBasis(constant=True, comm=mesh.comm)])
    model = hdsa.SteadyModel(mixed, brinkman, field, bcs=bcs, parameters=upper_share, nullspace=level)
    power = hdsa.Functional(model, lambda w, z, t: friction(fd.split(w)[0], fd.split(w)[0], z) / 2 * fd.dx(degree=4))
    return Case(model, 0.5, 0.8, power, power)
