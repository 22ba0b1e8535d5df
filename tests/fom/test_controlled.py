"""Dirichlet values that follow the decision, and a `Field` that varies in time."""

import math

import firedrake as fd
import numpy as np
import pytest

import hdsa_fe as hdsa
from hdsa_fe.rom.projection import equations as projection
from tests.helpers import through_the_chain, true_optimum

pytestmark = pytest.mark.parallel
TIMES = np.linspace(0, 1, 7)


def heat(space, decisions, bcs, initial=0, source=lambda z: 0, **options):
    flow = fd.Constant(0.0)

    def residual(u, u_t, v, z, t):
        return ((u_t + flow * u.dx(0) - source(z)) * v + 0.5 * fd.dot(fd.grad(u), fd.grad(v))) * fd.dx

    return hdsa.TransientModel(space, residual, decisions, initial, TIMES, bcs=bcs, parameters=flow, **options)


def test_a_controlled_boundary_gives_the_exact_solution():
    """u = x² + t solves u_t = ½ u_xx, and both the elements and the steps hold it exactly."""
    space = fd.FunctionSpace(fd.UnitIntervalMesh(4), "CG", 2)
    (x,) = fd.SpatialCoordinate(space.mesh())

    def bcs(z, t):
        return [fd.DirichletBC(space, t, 1), fd.DirichletBC(space, z[0], 2)]

    model = heat(space, hdsa.TimeSeries([0, 1], 1, (0, 3)), bcs, x**2, substeps=2)
    trajectory = model.solve([[1], [2]])
    assert np.allclose(trajectory, model.row(x**2) + TIMES[:, None], atol=1e-10)
    assert model.explains(trajectory, np.array([1.0, 2]), np.zeros(1))
    assert not model.explains(trajectory, np.array([1.0, 2.1]), np.zeros(1))


@pytest.fixture(scope="module")
def inlet():
    space = fd.FunctionSpace(fd.UnitSquareMesh(4, 4), "CG", 1)
    _, y = fd.SpatialCoordinate(space.mesh())

    def bcs(z, t):
        return [fd.DirichletBC(space, z[0] * y + z[1] ** 2 * fd.cos(t * y), 1), fd.DirichletBC(space, 0.3, 3)]

    model = heat(space, hdsa.TimeSeries(TIMES[::3], 2, (0, 2)), bcs)
    return hdsa.Problem(model, hdsa.Functional(model, lambda u, t: (u - t * y) ** 2 * fd.dx, regularization=1e-3))


@pytest.mark.once
def test_nonlinear_values_in_time_reach_the_full_model_s_optimum(inlet, folder):
    result = through_the_chain(inlet, folder, 0.0, 1.5)
    assert result.objective_value == pytest.approx(true_optimum(result), rel=1e-3) and not result.warnings


def test_tangents_and_adjoints_agree_with_the_twin(inlet):
    own = hdsa.ReducedProblem(
        hdsa.train(hdsa.Problem(inlet.model), hdsa.SimplifiedPhysics(inlet.model)).model, inlet.objective
    )
    decision, directions = np.linspace(0.5, 1.5, 6), np.eye(6)[:2]
    first, second = own.at(decision), inlet.model.twin(inlet.objective).at(decision)
    assert np.allclose(first.gradient, second.gradient) and np.allclose(
        first.hessian()(directions), second.hessian()(directions)
    )
    assert np.allclose(inlet.model.twin(inlet.objective, checkpoints=2).at(decision).gradient, first.gradient)


def test_operator_inference_starts_from_the_controlled_values(inlet):
    reduced = hdsa.train(inlet, hdsa.OperatorInference(basis=hdsa.POD(1e-10)), 8).model
    decision = np.full(6, 1.3)
    assert inlet.model.space.norm((reduced.predict(decision) - inlet.model.solve(decision)) * np.eye(7)[:, :1]) < 1e-3


def test_a_field_sets_one_component_of_a_steady_model(folder):
    mesh, decay = fd.UnitSquareMesh(4, 4), fd.Constant(1.0)
    space, (x, y) = fd.VectorFunctionSpace(mesh, "CG", 1), fd.SpatialCoordinate(mesh)

    def residual(u, v, z):
        return (fd.inner(fd.sym(fd.grad(u)), fd.grad(v)) + decay * u**2 * fd.dot(u, v)) * fd.dx

    def bcs(z):
        return [fd.DirichletBC(space.sub(1), z * (1 + x), 4), fd.DirichletBC(space, (0, 0), 3)]

    model = hdsa.SteadyModel(
        space, residual, hdsa.Field(fd.FunctionSpace(mesh, "CG", 1), (-1, 1)), bcs=bcs, parameters=decay
    )
    top = model.function(model.solve(np.full(25, 0.5))[0])
    assert fd.assemble(top[1] * fd.ds(4)) == pytest.approx(0.75)
    objective = hdsa.Functional(model, lambda u, t: (u[1] - x * y) ** 2 * fd.dx) + hdsa.Smoothness(model, space=1e-3)
    result = through_the_chain(hdsa.Problem(model, objective), folder, 1.0, 5.0)
    assert result.objective_value == pytest.approx(true_optimum(result), rel=1e-3)


def test_values_that_leave_ufl_are_refused():
    space, decisions = fd.FunctionSpace(fd.UnitIntervalMesh(4), "CG", 1), hdsa.Vector(1, (0, 1))
    for value in (lambda z, t: z[0] * math.sin(t), lambda z, t: z[0] * np.sin(t), lambda z, t: float(z.values()[0])):
        with pytest.raises(hdsa.InputError, match="in UFL"):
            heat(space, decisions, lambda z, t, value=value: fd.DirichletBC(space, value(z, t), 1))
    model = heat(space, decisions, lambda t: fd.DirichletBC(space, model.inputs[0], 1))
    with pytest.raises(hdsa.InputError, match="function of z and t"):
        model.solve([0.5])


@pytest.mark.parametrize("compressed", [False, True])
def test_a_source_that_varies_in_time_reaches_the_full_model_s_optimum(monkeypatch, folder, compressed):
    monkeypatch.setattr(projection, "DECISION_MODES", 5 if compressed else 300)
    space = fd.FunctionSpace(fd.UnitIntervalMesh(8), "CG", 1)
    (x,), field = fd.SpatialCoordinate(space.mesh()), hdsa.Field(space, training_range=(-5, 5), knots=[0, 0.4, 1])
    model = heat(space, field, (), source=lambda z: z)
    assert np.allclose(model.solve(np.repeat([[0], [0.8], [2]], 9, axis=1)), TIMES[:, None] ** 2)
    objective = hdsa.Functional(model, lambda u, t: (u - fd.sin(3 * x * t)) ** 2 * fd.dx) + hdsa.Prior(
        model, 50, length=1, duration=1
    )
    result = through_the_chain(hdsa.Problem(model, objective), folder, 0.0, 1.0)
    assert result.objective_value == pytest.approx(true_optimum(result), rel=1e-3)
    table = np.loadtxt(folder / "out/decision.csv", delimiter=",", skiprows=1)
    assert np.allclose(
        table, np.column_stack([np.repeat(field.knots, 9), np.tile(field.points[:, 0], 3), result.decision.ravel()])
    )
