"""The small classic problems on which the defaults were tuned. Each function builds one."""

from typing import Any, NamedTuple

import firedrake as fd
import numpy as np
from firedrake import dot, dx, exp, grad, inner, pi, sin

import hdsa_fe as hdsa


class Case(NamedTuple):
    """A model, its objective, and its parameters in training and online."""

    model: Any
    objective: Any
    offline: Any
    online: Any


def linear_elements(mesh):
    return fd.FunctionSpace(mesh, "CG", 1)


def bump(mesh, centre, sharpness):
    return exp(-sharpness * (fd.SpatialCoordinate(mesh) - fd.as_vector(centre)) ** 2)


def interpolated(space, shapes):
    return fd.as_vector([fd.Function(space).interpolate(shape) for shape in shapes])


def with_noise(data, deviation):
    return data + deviation * np.random.default_rng(0).standard_normal(data.shape)


def sensor_weights(model):
    """Return weights that pick 25 inner nodes of a square with 12 cells a side."""
    columns, rows = (np.round(12 * model.row(axis)) for axis in fd.SpatialCoordinate(model.mesh))
    inner_even = np.arange(2, 11, 2)
    return np.sqrt(288) * (np.isin(columns, inner_even) & np.isin(rows, inner_even))


def burgers():
    """Nine forces hold a viscous front in place. The viscosity falls."""
    space, viscosity = linear_elements(fd.UnitIntervalMesh(80)), fd.Constant(0.05)
    (x,) = fd.SpatialCoordinate(space.mesh())
    actuators = interpolated(space, [fd.max_value(1 - abs(10 * x - node), 0) for node in range(1, 10)])
    profile = fd.tanh(20 * x) * (1 - fd.tanh(20 * x - 10)) / 2

    def residual(u, u_t, v, z, t):
        momentum = u_t + u * u.dx(0) - dot(z, actuators)
        return (momentum * v + viscosity * dot(grad(u), grad(v))) * dx

    times, walls = np.linspace(0, 1, 26), fd.DirichletBC(space, 0, "on_boundary")
    forces = hdsa.TimeSeries(times[::5], 9, training_range=(-3, 3))
    model = hdsa.TransientModel(space, residual, forces, profile, times, bcs=walls, parameters=viscosity)
    objective = hdsa.Functional(model, lambda u, t: (u - profile) ** 2 / 2 * dx, regularization=1e-4)
    return Case(model, objective, 0.05, 0.02)


def fisher():
    """Calibrate three rates of the Fisher-KPP equation to a noisy history. A drift sets in."""
    space, drift = linear_elements(fd.UnitIntervalMesh(60)), fd.Constant(0.0)

    def residual(u, u_t, v, z, t):
        growth = z[1] * u * (1 - u / z[2])
        return ((u_t + drift * u.dx(0) - growth) * v + z[0] * dot(grad(u), grad(v))) * dx

    rates = hdsa.Vector(["diffusivity", "growth", "capacity"], ([0.002, 1, 0.5], [0.05, 8, 1.5]))
    seed = bump(space.mesh(), [0.3], 100) / 2
    model = hdsa.TransientModel(space, residual, rates, seed, np.linspace(0, 1, 21), parameters=drift)
    return Case(model, hdsa.Tracking(model, with_noise(model.solve([0.012, 5, 0.9], 0.15), 0.02)), 0.0, 0.15)


def heated_flow():
    """Six heaters shape a steady temperature with a cubic loss. The flow turns."""
    mesh, flow = fd.UnitSquareMesh(36, 36), fd.Constant((1.0, 0.3))
    space, (x, y) = linear_elements(mesh), fd.SpatialCoordinate(mesh)
    heaters = fd.as_vector([bump(mesh, (across, up), 60) for across in (0.2, 0.5) for up in (0.2, 0.5, 0.8)])

    def residual(u, v, z):
        balance = dot(flow, grad(u)) + u**3 - dot(z, heaters)
        return (balance * v + 0.04 * dot(grad(u), grad(v))) * dx(degree=4)

    walls, target = fd.DirichletBC(space, 0, "on_boundary"), sin(pi * x) * sin(pi * y)
    model = hdsa.SteadyModel(space, residual, hdsa.Vector(6, (0, 30)), bcs=walls, parameters=flow)
    objective = hdsa.Functional(model, lambda u, t: (u - target) ** 2 / 2 * dx(degree=4), regularization=1e-5)
    return Case(model, objective, (1.0, 0.3), (1.2, 0.6))


def darcy():
    """Infer a log-permeability from 25 noisy heads. The recharge triples."""
    space, recharge = linear_elements(fd.UnitSquareMesh(12, 12)), fd.Constant(1.0)
    x, y = fd.SpatialCoordinate(space.mesh())

    def residual(head, v, z):
        return (exp(z) * dot(grad(head), grad(v)) - recharge * v) * dx(degree=3)

    field, heads = hdsa.Field(space, training_range=(-1, 1)), [fd.DirichletBC(space, 2 - side, side) for side in (1, 2)]
    model = hdsa.SteadyModel(space, residual, field, bcs=heads, parameters=recharge)
    truth = field.values(fd.Function(space).interpolate(0.3 * x + 0.8 * sin(2 * pi * x) * fd.cos(pi * y)))
    data = with_noise(model.solve(truth, 3.0), 0.005)
    return Case(model, hdsa.Tracking(model, data, weight=sensor_weights(model), regularization=3e-3), 1.0, 3.0)


def gusts(cells=10):
    """Three vents feed upwind transport on discontinuous elements. The wind begins to swing."""
    mesh, amplitude = fd.UnitSquareMesh(cells, cells, quadrilateral=True), fd.Constant(0.0)
    space, (x, y) = fd.FunctionSpace(mesh, "DQ", 1), fd.SpatialCoordinate(mesh)
    vents = interpolated(space, [bump(mesh, (0.2, up), 40) for up in (0.25, 0.5, 0.75)])

    def residual(u, u_t, v, z, t):
        wind = fd.as_vector([1, amplitude * sin(2 * pi * t)])
        across = dot(wind, fd.FacetNormal(mesh))
        flux = (across + abs(across)) / 2 * u
        cells = ((u_t - dot(z, vents)) * v - u * dot(wind, grad(v))) * dx
        return cells + flux * v * fd.ds + fd.jump(flux) * fd.jump(v) * fd.dS

    times, plume = np.linspace(0, 1, 21), exp(-10 * (x - 0.5) ** 2 - 20 * (y - 0.5) ** 2)
    model = hdsa.TransientModel(
        space, residual, hdsa.TimeSeries(times[::4], 3, (0, 10)), 0, times, parameters=amplitude
    )
    objective = hdsa.Functional(model, lambda u, t: (u - t * plume) ** 2 / 2 * dx(degree=4), regularization=1e-4)
    return Case(model, objective, 0.0, 0.8)


def inlet(cells=16):
    """Control an inlet's values, imposed by Nitsche's method. The flow quickens and turns."""
    mesh, flow = fd.UnitSquareMesh(cells, cells), fd.Constant((1.0, 0.0))
    (x, y), normal = fd.SpatialCoordinate(mesh), fd.FacetNormal(mesh)
    hats = fd.as_vector([fd.max_value(1 - abs(2 * y - node), 0) for node in range(3)])

    def residual(u, u_t, v, z, t):
        mismatch = u - dot(z, hats)
        interior = ((u_t + dot(flow, grad(u))) * v + 0.05 * dot(grad(u), grad(v))) * dx
        nitsche = (cells + flow[0]) * mismatch * v - 0.05 * dot(v * grad(u) + mismatch * grad(v), normal)
        return interior + nitsche * fd.ds(1)

    def tracking(u, t):
        return exp(-10 * (x - 0.5) ** 2) * (u - (y + 0.5) * sin(2 * t) ** 2) ** 2 / 2 * dx(degree=4)

    times = np.linspace(0, 1.5, 31)
    values = hdsa.TimeSeries(times[::5], 3, (0, 3))
    model = hdsa.TransientModel(linear_elements(mesh), residual, values, 0, times, parameters=flow)
    return Case(model, hdsa.Functional(model, tracking, regularization=1e-4), (1.0, 0.0), (1.5, 0.5))


def release():
    """Infer an initial concentration from 25 noisy sensors. The vortex grows stronger."""
    mesh, strength = fd.UnitSquareMesh(12, 12), fd.Constant(1.0)
    space, (x, y) = linear_elements(mesh), pi * fd.SpatialCoordinate(mesh)
    vortex = fd.Function(fd.VectorFunctionSpace(mesh, "CG", 2))
    vortex.interpolate(fd.as_vector([sin(x) * fd.cos(y), -sin(y) * fd.cos(x)]))

    def residual(u, u_t, v, z, t):
        return (v * (u_t + strength * dot(vortex, grad(u))) + 0.01 * dot(grad(u), grad(v))) * dx

    times, field = np.linspace(0, 1, 16), hdsa.Field(space, training_range=(0, 1))
    model = hdsa.TransientModel(space, residual, field, lambda z: z, times, parameters=strength)
    truth = field.values(fd.Function(space).interpolate(bump(mesh, (0.35, 0.7), 30)))
    data = with_noise(model.solve(truth, 1.4)[4:], 0.01)
    objective = hdsa.Tracking(model, data, weight=sensor_weights(model), times=times[4:], regularization=0.1)
    return Case(model, objective, 1.0, 1.4)


def two_halves():
    """Share conductivity between a rod's halves, for the least mean temperature. The load moves."""
    space, place = linear_elements(fd.UnitIntervalMesh(20)), fd.Constant(0.2)
    (x,) = fd.SpatialCoordinate(space.mesh())

    def residual(u, v, z):
        conductivity = fd.conditional(x < 0.5, z[0], 1 - z[0])
        return (conductivity * dot(grad(u), grad(v)) - bump(space.mesh(), [place], 100) * v) * dx(degree=4)

    ends = fd.DirichletBC(space, 0, "on_boundary")
    model = hdsa.SteadyModel(space, residual, hdsa.Vector(1, (0.2, 0.8)), bcs=ends, parameters=place)
    return Case(model, hdsa.Functional(model, lambda u, t: u * dx), 0.2, 0.8)


def cavity(cells=8):
    """Four stirrers steer the flow in a lid-driven cavity. The Reynolds number rises fourfold."""
    mesh, reynolds = fd.UnitSquareMesh(cells, cells), fd.Constant(50.0)
    velocities, (x, y) = fd.VectorFunctionSpace(mesh, "CG", 2), fd.SpatialCoordinate(mesh)
    space, centres = velocities * linear_elements(mesh), [(a, b) for a in (0.3, 0.7) for b in (0.35, 0.75)]
    swirls = [5 * bump(mesh, (a, b), 20) * fd.as_vector([b - y, x - a]) for a, b in centres]
    stirrers = [fd.Function(velocities).interpolate(swirl) for swirl in swirls]

    def residual(state, rate, test, z, t):
        (u, p), (u_t, _), (v, q) = map(fd.split, (state, rate, test))
        force = sum(z[index] * stirrer for index, stirrer in enumerate(stirrers))
        momentum = inner(u_t + dot(grad(u), u) - force, v) + inner(grad(u), grad(v)) / reynolds - p * fd.div(v)
        return (momentum + q * (fd.div(u) + 1e-8 * p)) * dx

    lid = fd.DirichletBC(space.sub(0), fd.as_vector([(4 * x * (1 - x)) ** 2, 0]), 4)
    walls, times = fd.DirichletBC(space.sub(0), (0, 0), (1, 2, 3)), np.linspace(0, 2, 21)
    forces = hdsa.TimeSeries(times[::5], 4, (-2, 2))
    model = hdsa.TransientModel(space, residual, forces, 0, times, bcs=[lid, walls], theta=1, parameters=reynolds)
    eddy = 0.15 * fd.as_vector([sin(pi * x) ** 2 * sin(2 * pi * y), -sin(2 * pi * x) * sin(pi * y) ** 2])
    objective = hdsa.Functional(
        model, lambda w, t: (fd.split(w)[0] - eddy) ** 2 / 2 * dx(degree=4), regularization=1e-4
    )
    return Case(model, objective, 50.0, 200.0)


def _plate():
    space, material = linear_elements(fd.UnitSquareMesh(14, 14)), fd.Constant((0.1, 0.5))
    heaters = interpolated(space, [bump(space.mesh(), (a, b), 30) for a in (0.25, 0.75) for b in (0.25, 0.75)])

    def residual(u, u_t, v, z, t):
        cells = (v * (u_t - dot(z, heaters)) + material[0] * dot(grad(u), grad(v))) * dx
        return cells + material[1] * u * v * fd.ds(1)

    times = np.linspace(0, 1, 21)
    return hdsa.TransientModel(space, residual, hdsa.TimeSeries(times[::4], 4, (0, 20)), 0, times, parameters=material)


def soft_limit():
    """Heat a plate to 1, with a penalty above 1.1. Its conductivity and its wall loss fall."""

    def cost(u, t):
        return ((u - 1) ** 2 / 2 + 200 * fd.max_value(u - 1.1, 0) ** 2) * dx(degree=2)

    model = _plate()
    return Case(model, hdsa.Functional(model, cost, regularization=1e-4), (0.1, 0.5), (0.06, 0.1))


def hard_limit():
    """The same plate, with a `Limit` in the place of the penalty."""
    model = _plate()
    objective = hdsa.Tracking(model, 1.0, regularization=1e-4) + hdsa.Limit(model, upper=1.1)
    return Case(model, objective, (0.1, 0.5), (0.06, 0.1))


def thermal_block(cells=18):
    """Share a fixed conductivity among six blocks, through a softmax. The hot spot moves."""
    mesh, spot = fd.UnitSquareMesh(cells, cells), fd.Constant((0.5, 0.6))
    space, (x, y) = linear_elements(mesh), fd.SpatialCoordinate(mesh)
    masks = [fd.And(abs(3 * x - a) < 0.5, abs(2 * y - b) < 0.5) for a in (0.5, 1.5, 2.5) for b in (0.5, 1.5)]
    blocks = interpolated(fd.FunctionSpace(mesh, "DG", 0), [fd.conditional(mask, 1, 0) for mask in masks])

    def residual(u, v, z):
        shares = [*map(exp, z), 1]
        conductivity = 6 * dot(fd.as_vector(shares), blocks) / sum(shares)
        return (conductivity * dot(grad(u), grad(v)) - (0.2 + 10 * bump(mesh, spot, 30)) * v) * dx(degree=3)

    model = hdsa.SteadyModel(space, residual, hdsa.Vector(5, (-2, 2)), bcs=fd.DirichletBC(space, 0, 3), parameters=spot)
    return Case(model, hdsa.Functional(model, lambda u, t: u**2 / 2 * dx), (0.5, 0.6), (0.2, 0.8))


PROBLEMS = (
    *(burgers, fisher, heated_flow, darcy, gusts, inlet),
    *(release, two_halves, cavity, soft_limit, hard_limit, thermal_block),
)
