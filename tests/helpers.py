"""Small problems that several tests share."""

import subprocess
import sys
from contextlib import nullcontext
from pathlib import Path

import firedrake as fd
import numpy as np
import pytest
import scipy.sparse
from mpi4py import MPI

import hdsa_fe as hdsa
from hdsa_fe.fom.processes import child_environment

WORLD = MPI.COMM_WORLD
ROOT = Path(__file__).parents[1]
WIND = (2.0, 0.5)
FLOWS = hdsa.Box([-0.5], [1.0])
REACTION = hdsa.OperatorInference(
    {"a": [hdsa.Linear("a"), hdsa.Pointwise("a", "b")], "b": [hdsa.Linear("b"), hdsa.Pointwise("a", "b"), hdsa.Input()]}
)


def reaction_problem(cells=10, ensemble=None, mesh=None, rate=3.0, **options):
    """Two species in a square; b is injected to destroy a before it drifts to the right."""
    mesh = mesh or fd.UnitSquareMesh(cells, cells, comm=WORLD if ensemble is None else ensemble.comm)
    scalar, x = fd.FunctionSpace(mesh, "CG", 1), fd.SpatialCoordinate(mesh)
    wind, reaction = fd.Constant((1.0, 0.0)), fd.Constant(rate)

    def bump(*centre):
        return fd.Function(scalar).interpolate(fd.exp(-15 * (x - fd.Constant(centre)) ** 2))

    sources = fd.as_vector([bump(0.3, 0.35), bump(0.5, 0.7)])

    def transport(u, u_t, v, z, t):
        drift = fd.inner(u_t + fd.dot(fd.grad(u), wind), v) + 0.1 * fd.inner(fd.grad(u), fd.grad(v))
        return (drift - fd.dot(z, sources) * v[1]) * fd.dx

    times = np.linspace(0, 0.4, 21)
    model = hdsa.TransientModel(
        scalar * scalar,
        transport,
        hdsa.TimeSeries(times[::2], 2, (0, None), (0, 40)),
        [bump(0.2, 0.5), 0],
        times,
        explicit=lambda u, v: reaction * u[0] * u[1] * (v[0] + v[1]) * fd.dx,
        parameters=wind,
        names=["a", "b"],
        **options,
    )
    objective = hdsa.Tracking(model, field="a", weight=bump(0.8, 0.5).dat.data_ro, regularization=2e-7)
    return hdsa.Problem(model, objective, ensemble)


def array_model(function, size=6, times=(0.0,), decisions=None, **space):
    space = hdsa.StateSpace.from_arrays(None if space else size, times, **space)
    return hdsa.ArrayModel(function, space, decisions or hdsa.Vector(2, (-1, 1)))


def interval_matrices(points):
    """Return the dense mass and stiffness matrices of linear elements."""
    mass, stiffness = np.zeros((2, len(points), len(points)))
    for left, length in enumerate(np.diff(points)):
        mass[left : left + 2, left : left + 2] += length / 6 * np.array([[2, 1], [1, 2]])
        stiffness[left : left + 2, left : left + 2] += np.array([[1, -1], [-1, 1]]) / length
    return mass, stiffness


def launch(*arguments, ranks=1, folder=ROOT, wait=True):
    """Run Python in a new process, or under mpiexec. A hang fails the test."""
    environment = child_environment() | {"PYTHONPATH": str(ROOT), "OMPI_MCA_mpi_yield_when_idle": "1"}
    command = ["mpiexec", "-n", str(ranks)] * (ranks > 1) + [sys.executable, *map(str, arguments)]
    if not wait:
        return subprocess.Popen(command, cwd=folder, env=environment)
    return subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True, timeout=400)


def warns(message):
    """Expect a warning, which only the first rank gives."""
    return pytest.warns(UserWarning, match=message) if WORLD.rank == 0 else nullcontext()


def codes(result):
    return [warning.code for warning in result.warnings]


def rod(decisions=None, times=tuple(np.linspace(0, 1, 9)), cells=12, **options):
    """Two heaters warm a rod along which air flows. The model is linear, and the flow its parameter."""
    space, flow = fd.FunctionSpace(fd.UnitIntervalMesh(cells), "CG", 1), fd.Constant(0.2)
    (x,) = fd.SpatialCoordinate(space.mesh())
    heaters = fd.as_vector([fd.Function(space).interpolate(fd.exp(-30 * (x - place) ** 2)) for place in (0.3, 0.7)])

    def residual(u, u_t, v, z, t):
        return ((u_t + flow * u.dx(0) - fd.dot(z, heaters)) * v + 0.1 * u.dx(0) * v.dx(0)) * fd.dx

    decisions = decisions or hdsa.TimeSeries([0, 0.5, 1], 2, (0, 10))
    options = {"bcs": fd.DirichletBC(space, 0, 1), "parameters": flow, "names": ["heat"]} | options
    return hdsa.TransientModel(space, residual, decisions, 0, times, **options)


def affine_map(model, parameters=None):
    """Return the whole (times, size) states of a linear model at z = 0, and their (size of z, times, size) slopes."""
    points = np.eye(model.decisions.size + 1, model.decisions.size, -1)
    states = np.array([model.space.gather(model.solve(point, parameters)) for point in points])
    return states[0], states[1:] - states[0]


def through_the_chain(problem, folder, offline=None, online=None, reduction=None, runs=3):
    """Train, save, load, check the derivatives, solve and report. Returns the validated result."""
    hdsa.train(problem, reduction, parameters=offline).save(folder / "surrogate.h5")
    surrogate = hdsa.Surrogate.load(folder / "surrogate.h5", problem, reduction)
    assert reduction is not None or surrogate.kind == "projection", surrogate.choice
    checks = hdsa.verify(problem, surrogate, online)
    assert checks.passed, checks
    result = surrogate.solve(online, runs).validate()
    assert result.report(folder / "out").is_file() and np.isfinite(result.samples(5)).all()
    return result


def true_optimum(result):
    """Minimise through the full model, from a result's decision."""
    full = hdsa.FullProblem(result.surrogate.problem.model, result.objective, result.parameters)
    return hdsa.minimize(full, result.decision, tolerance=1e-6, iterations=30).value


KNOTS, ROD_TIMES, ROD_POINTS = np.linspace(0, 1, 5), np.linspace(0, 1, 17), np.linspace(0, 1, 13)
HEATERS = np.exp(-30 * (ROD_POINTS - np.array([[0.3], [0.7]])) ** 2)


def rod_states(decision, parameters):
    """The same rod by dense algebra, with its first node left out. The flow may shift."""
    mass, stiffness = (each[1:] for each in interval_matrices(ROD_POINTS))
    drift = (np.eye(12, k=1) - np.eye(12, k=-1) + np.diag(np.arange(12) == 11)) / 2
    states, length = [np.zeros(12)], ROD_TIMES[1]
    for time in ROD_TIMES[1:] - length / 2:
        operator = length / 2 * (0.1 * stiffness[:, 1:] + hdsa.parameters_at(parameters, time)[0] * drift)
        powers = [np.interp(time, KNOTS, column) for column in np.reshape(decision, (5, 2)).T]
        load = (mass[:, 1:] - operator) @ states[-1] + length * mass @ (powers @ HEATERS)
        states.append(np.linalg.solve(mass[:, 1:] + operator, load))
    return np.pad(states, ((0, 0), (1, 0)))


def hidden(has_places=False):
    """The rod as an outside simulator. With places for sensors, its mass matrix is that of the trapezoid rule."""
    mass, stiffness = map(scipy.sparse.csr_matrix, interval_matrices(ROD_POINTS))
    matrices = {"grid": [ROD_POINTS]} if has_places else {"mass": mass, "stiffness": stiffness}
    return array_model(rod_states, None, ROD_TIMES, hdsa.TimeSeries(KNOTS, 2, (0, 10)), **matrices)


def warming(model=None):
    """Bring the rod to the temperature 1."""
    model = model or rod(hdsa.TimeSeries(KNOTS, 2, (0, 10)), ROD_TIMES)
    return hdsa.Problem(model, hdsa.Tracking(model, 1.0, regularization=1e-3))


def least_squares_of(parameters):
    """Return the matrix and the target for which ½ ‖matrix z − target‖² is the objective of `warming`."""
    parameters = [parameters] if np.isscalar(parameters) else parameters
    in_time, in_knots = (np.convolve(np.diff(each), [0.5, 0.5]) for each in (ROD_TIMES, KNOTS))
    root = np.kron(np.diag(np.sqrt(in_time)), np.linalg.cholesky(interval_matrices(ROD_POINTS)[0]).T)
    slopes = np.array([rod_states(unit, parameters).ravel() for unit in np.eye(10)]).T
    penalty = np.diag(np.sqrt(1e-3 * np.repeat(in_knots, 2)))
    return np.vstack([root @ slopes, penalty]), np.append(root.sum(axis=1), np.zeros(10))


def aquifer(cells):
    """A log-permeability on a square. Returns the model, the misfit of 20 heads at a recharge, and a prior."""
    space, recharge = fd.FunctionSpace(fd.UnitSquareMesh(cells, cells), "CG", 1), fd.Constant(1.0)
    field, places = hdsa.Field(space, training_range=(-1, 1)), np.random.default_rng(0).uniform(0.1, 0.9, (20, 2))

    def residual(u, v, z):
        return (fd.exp(z) * fd.dot(fd.grad(u), fd.grad(v)) - recharge * v) * fd.dx(degree=2)

    rivers = [fd.DirichletBC(space, 1, 1), fd.DirichletBC(space, 0, 2)]
    model = hdsa.SteadyModel(space, residual, field, bcs=rivers, parameters=recharge)

    def misfit(rate):
        heads = model.solve(np.sin(4 * field.points[:, 0]) * np.cos(3 * field.points[:, 1]), rate)
        exact = fd.PointEvaluator(space.mesh(), places).evaluate(model.function(heads[0]))
        return hdsa.Sensors(model, places, exact + 0.01 * np.random.default_rng(1).normal(size=20), 0.01)

    return model, misfit, hdsa.Prior(model, 1.0, length=0.5)
