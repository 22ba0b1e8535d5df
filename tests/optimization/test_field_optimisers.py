"""The optimisers for fields, against dense algebra and SciPy's."""

import firedrake as fd
import numpy as np
import pytest
import scipy.optimize

import hdsa_fe as hdsa
from hdsa_fe.spaces import fields
from tests.helpers import aquifer

pytestmark = pytest.mark.parallel


def heated_bar(**options):
    """A source of 161 entries that is to give a wavy temperature."""
    space = fd.FunctionSpace(fd.UnitIntervalMesh(160), "CG", 1)
    source = hdsa.Field(space, **options or {"training_range": (-1, 1)})
    model = hdsa.SteadyModel(space, lambda u, v, z: (1e-3 * u.dx(0) * v.dx(0) + (u - z) * v) * fd.dx, source)
    (x,) = fd.SpatialCoordinate(space.mesh())
    return model, hdsa.Tracking(model, model.row(fd.sin(9 * x) + 0.3)[None], regularization=1e-2)


def dense(model, objective):
    """Return a quadratic's gradient at zero and its Hessian, by differences of gradients."""
    full, size = hdsa.FullProblem(model, objective), model.decisions.size
    slopes = np.array([full.at(point).gradient for point in np.eye(size + 1, size, -1)])
    return slopes[0], slopes[1:] - slopes[0]


@pytest.fixture(scope="module")
def quadratic():
    return dense(*heated_bar())


@pytest.mark.parametrize("is_split", [False, True])
def test_newton_s_steps_keep_bounds_and_reach_the_least_squares_solution(monkeypatch, quadratic, is_split):
    monkeypatch.setattr(fields, "SPLIT_FROM", 1 if is_split else 10**9)
    found = hdsa.minimize(hdsa.FullProblem(*heated_bar(bounds=(-0.4, 0.9))), np.zeros(161))
    root = np.linalg.cholesky(quadratic[1])
    best = scipy.optimize.lsq_linear(root.T, -np.linalg.solve(root, quadratic[0]), (-0.4, 0.9), "bvls").x
    assert found.converged and found.evaluations <= 4 and np.allclose(found.decision, best, atol=5e-3)


def test_the_work_does_not_grow_with_the_mesh():
    actions = []
    for cells in (13, 39):
        model, misfit, prior = aquifer(cells)
        full, before = hdsa.FullProblem(model, misfit(1.0) + prior, 1.0), model.linear_solves
        found = hdsa.minimize(full, np.zeros(model.decisions.size), tolerance=1e-4)
        assert found.converged and found.evaluations <= 8
        actions.append(model.linear_solves - before)
        assert hdsa.minimize(full, found, optimizer="quasi-newton", iterations=10).value > 0.999 * found.value
    assert actions[1] <= 1.3 * actions[0]


@pytest.mark.parametrize("optimizer", ["automatic", "quasi-newton"])
def test_an_l1_penalty_gives_exact_zeros_and_meets_the_optimality_conditions(quadratic, optimizer):
    model, tracking = heated_bar()
    full = hdsa.FullProblem(model, tracking + hdsa.Sparsity(model, 0.4))
    found = hdsa.minimize(full, np.full(161, 0.2), optimizer=optimizer, tolerance=1e-10)
    pull = -(quadratic[0] + quadratic[1] @ found.decision) / (model.decisions.mass @ np.ones(161))
    is_zero = found.decision == 0
    assert 30 < is_zero.sum() < 130 and np.abs(pull[is_zero]).max() < 0.401
    assert np.allclose(pull[~is_zero], 0.4 * np.sign(found.decision[~is_zero]), atol=2e-3)


@pytest.mark.parametrize("optimizer", ["automatic", "mma"])
def test_a_budget_is_kept_and_the_minimum_is_scipy_s(quadratic, optimizer):
    model, tracking = heated_bar(bounds=(0, 1))
    decisions, (slope, hessian) = model.decisions, quadratic
    decisions.constrain(decisions.total, upper=0.25)
    full = hdsa.FullProblem(model, tracking)
    found = hdsa.minimize(full, np.full(161, 0.5), optimizer=optimizer)
    best = scipy.optimize.minimize(
        lambda z: (160 * z @ (slope + hessian @ z / 2), 160 * (slope + hessian @ z)),
        np.zeros(161),
        jac=True,
        method="SLSQP",
        bounds=[(0, 1)] * 161,
        constraints=scipy.optimize.LinearConstraint(np.ravel(decisions.total), ub=0.25),
    )
    assert decisions.constraints.are_kept(found.decision)
    assert found.value == pytest.approx(full.at(best.x).value, rel=1e-4)


@pytest.mark.parametrize(("family", "degree"), [("CG", 1), ("CG", 2), ("DG", 0)])
def test_total_variation_is_a_ramp_s_height_and_passes_a_taylor_test(family, degree):
    mesh = fd.UnitSquareMesh(8, 8, quadrilateral=degree == 0)
    field = hdsa.Field(fd.FunctionSpace(mesh, family, degree), training_range=(0, 1))
    model = hdsa.SteadyModel(fd.FunctionSpace(mesh, "CG", 1), lambda u, v, z: (u - z) * v * fd.dx, field)
    variation = hdsa.Smoothness(model, space=1.0, total_variation=True)
    assert variation.penalty(np.clip(40 * (field.points[:, 0] - 0.25), 0, 20)).value == pytest.approx(20, rel=0.01)
    point, step = np.random.default_rng(0).uniform(size=(2, field.size))
    (value, gradient), hessian = variation.penalty(point), variation.penalty_hessian(point)
    errors = [
        variation.penalty(point + h * step).value - value - h * step @ (gradient + h / 2 * (hessian @ step))
        for h in (2e-4, 1e-4)
    ]
    assert errors[0] / errors[1] == pytest.approx(8, rel=0.15)


def test_total_variation_keeps_an_edge():
    model, _ = heated_bar()
    step = 1.0 * (model.decisions.points[:, 0] > 0.5)
    objective = hdsa.Tracking(model, model.solve(step)) + hdsa.Smoothness(model, space=1e-4, total_variation=True)
    found = hdsa.minimize(hdsa.FullProblem(model, objective), np.zeros(161))
    assert found.converged and np.count_nonzero(np.abs(found.decision - step) > 0.05) <= 4


@pytest.mark.parametrize("optimizer", ["automatic", "quasi-newton", "trust-region"])
def test_a_search_reports_its_iterations_and_stops_when_told(optimizer):
    model, misfit, prior = aquifer(13)
    full, seen = hdsa.FullProblem(model, misfit(1.0) + prior, 1.0), []

    def callback(decision, value):
        seen.append((decision, value))
        return len(seen) == 3

    found = hdsa.minimize(full, np.zeros(196), optimizer=optimizer, callback=callback)
    values = [value for _, value in seen]
    assert [each.value for each in found.history] == values == sorted(values, reverse=True) and len(seen) == 3
    assert not found.converged and found.value == pytest.approx(full.at(seen[-1][0]).value)
    late = hdsa.minimize(full, found, optimizer=optimizer, time_limit=1e-9)
    assert not late.converged and late.value == pytest.approx(found.value)
    with pytest.raises(hdsa.InputError, match="time limit"):
        hdsa.minimize(full, found, time_limit=0)
