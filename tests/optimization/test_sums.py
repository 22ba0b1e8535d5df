"""Objectives that add and scale, contain the decision, or only penalise it."""

import firedrake as fd
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import hdsa_fe as hdsa
from tests.helpers import array_model, rod, through_the_chain, true_optimum

pytestmark = pytest.mark.parallel


@pytest.fixture(scope="module")
def model():
    return rod()


@pytest.fixture(scope="module")
def mixed(model):
    """A running cost, a terminal one between two outputs, one that holds the decision, and a penalty."""
    running = hdsa.Tracking(model, 0.5, regularization=1e-4)
    terminal = hdsa.Functional(model, lambda u, t: (u - 1) ** 2 * fd.dx, times=[0.95])
    wear = hdsa.Functional(model, lambda u, z, t: (z[0] * u**2 + t * z[1] ** 2) * fd.dx)
    return running + 10 * terminal + wear / 100 + hdsa.Smoothness(model, time=1e-4)


@given(st.floats(-5, 5, allow_subnormal=False), st.floats(-5, 5, allow_subnormal=False))
def test_a_sum_has_the_sum_s_value(first, second):
    model = array_model(lambda z, _: np.outer([1, 2, 3], np.arange(6) * z[0] + z[1]), times=(0, 1, 3))
    one = hdsa.Tracking(model, 1.0, regularization=2.0, reference=[1, 0])
    other = hdsa.Tracking(model, times=[0.5, 3], regularization=0.5)
    arguments = model.solve([0.3, 0.7]), [0.3, 0.7]
    combined = sum([np.float64(first) * one, other * second]) - one
    assert combined(*arguments) == pytest.approx((first - 1) * one(*arguments) + second * other(*arguments), abs=1e-9)


def test_what_cannot_be_added_is_refused_by_name(model):
    own, other = hdsa.Tracking(model), hdsa.Tracking(array_model(lambda z, _: np.zeros(6)))
    for attempt in (lambda: own + other, lambda: own + 1, lambda: own * own, lambda: own / 0, lambda: own * np.nan):
        with pytest.raises(hdsa.InputError, match="objective"):
            attempt()
    with pytest.raises(hdsa.InputError, match="factor of Limit"):
        own - hdsa.Limit(model, upper=1)


def test_a_functional_of_the_decision_integrates_it(model):
    decision = np.array([[1.0, 2], [3, 4], [5, 9]])
    cost = hdsa.Functional(model, lambda u, z, t: (z[0] + 2 * z[1]) * fd.dx(model.mesh))
    assert cost(model.solve(decision), decision) == pytest.approx(3 + 2 * 4.75)
    with pytest.raises(hdsa.InputError, match="contains the decision"):
        cost.history(model.solve(decision))


@pytest.mark.once
def test_a_sum_with_the_decision_reaches_the_full_model_s_optimum(model, mixed, folder):
    result = through_the_chain(hdsa.Problem(model, mixed), folder, 0.2, 1.0)
    assert result.objective_value == pytest.approx(true_optimum(result), rel=1e-4) and not result.warnings


def test_the_checkpointed_twin_takes_such_a_sum(model, mixed):
    decision = np.arange(1.0, 7)
    gradients = [model.twin(mixed, checkpoints=count).at(decision).gradient for count in (None, 3)]
    assert np.allclose(*gradients, rtol=1e-9)


@pytest.mark.parametrize("update", ["linear", "resolve"])
def test_every_update_sees_the_mixed_term(update):
    """With u = z + shift, the optimum of ∫ (u − 3z)² + (u − 1)² is (1 + shift) / 5."""
    space, shift = fd.FunctionSpace(fd.UnitIntervalMesh(4), "CG", 1), fd.Constant(0.0)
    model = hdsa.SteadyModel(
        space, lambda u, v, z: (u - z[0] - shift) * v * fd.dx, hdsa.Vector(1, (-2, 2)), parameters=shift
    )
    objective = hdsa.Functional(model, lambda u, z, t: (u - 3 * z[0]) ** 2 * fd.dx) + 2 * hdsa.Tracking(model, 1.0)
    surrogate = hdsa.train(hdsa.Problem(model, objective), hdsa.ResponseSurface(1), 5, method=hdsa.Method(update))
    assert surrogate.solve(0.5).decision == pytest.approx([(1 + 0.5) / 5], rel=1e-3)


def test_the_decision_may_stand_inside_an_interpolation():
    mesh = fd.UnitSquareMesh(3, 3)
    space = fd.FunctionSpace(mesh, "CG", 1)
    points = fd.FunctionSpace(fd.VertexOnlyMesh(mesh, [[0.3, 0.4], [0.8, 0.1]]), "DG", 0)
    model = hdsa.SteadyModel(space, lambda u, v, z: (u - z**2) * v * fd.dx, hdsa.Field(space, (0, 1)))
    objective = hdsa.Functional(model, lambda u, z, t: fd.interpolate(u * z, points) ** 2 * fd.dx(points.mesh()))
    assert hdsa.check_derivatives(model.twin(objective)).passed


def field_model(mesh, degree=1, **options):
    space = fd.FunctionSpace(mesh, "CG", degree)
    field = hdsa.Field(space, training_range=(0, 1), **options)
    return array_model(None, decisions=field)


def test_smoothness_is_the_integral_of_the_squared_derivatives():
    model = field_model(fd.UnitSquareMesh(3, 3), knots=[0, 1, 3])
    x, y = model.decisions.points.T
    moving = np.outer([0, 1, 3], 2 * x + y)
    assert hdsa.Smoothness(model, time=2).penalty(moving.ravel()).value == pytest.approx(3 * (4 / 3 + 1 + 1 / 3))
    assert hdsa.Smoothness(model, space=2).penalty(np.tile(2 * x + y, 3)).value == pytest.approx(3 * 5)
    assert hdsa.Smoothness(model, space=1, time=1, reference=moving).penalty(moving.ravel() + 7).value < 1e-10


@pytest.mark.parametrize(
    ("mesh", "degree"), [(lambda: fd.UnitIntervalMesh(100), 1), (lambda: fd.UnitSquareMesh(20, 20), 2)]
)
def test_the_prior_has_the_deviation_and_the_length_that_it_is_given(mesh, degree):
    model = field_model(mesh(), degree)
    covariance = np.linalg.inv(hdsa.Prior(model, 3.0, length=0.25).penalty_matrix.toarray())
    points = model.decisions.points
    middle, beside = (
        np.argmin(np.linalg.norm(points - 0.5 - shift * np.eye(2)[0, : points.shape[1]], axis=1)) for shift in (0, 0.25)
    )
    assert np.sqrt(covariance[middle, middle]) == pytest.approx(3.0, rel=0.05)
    assert covariance[middle, beside] / 9 == pytest.approx(0.14, abs=0.02)


def test_the_prior_in_time_is_an_ornstein_uhlenbeck_process():
    knots = np.linspace(0, 10, 201)
    model = array_model(None, decisions=hdsa.TimeSeries(knots, 1, (0, 1)))
    covariance = np.linalg.inv(hdsa.Prior(model, 2.0, duration=1.0).penalty_matrix.toarray())
    assert np.allclose(covariance[100], 4 * np.exp(-2 * np.abs(knots - 5)), atol=0.01)


def test_a_penalty_that_does_not_fit_the_decision_is_refused(model):
    for attempt, word in [
        (lambda: hdsa.Smoothness(model), "needs a weight"),
        (lambda: hdsa.Smoothness(model, space=1), "only with a Field"),
        (lambda: hdsa.Prior(model, 1.0), "duration"),
        (lambda: hdsa.Prior(model, 0.0, duration=1), "positive"),
        (lambda: hdsa.Prior(model, [1, 2, 3], duration=1), "shape"),
    ]:
        with pytest.raises(hdsa.InputError, match=word):
            attempt()
