"""Linear constraints on the decision, and limits on the state."""

from dataclasses import replace
from types import SimpleNamespace

import firedrake as fd
import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
from hypothesis import given
from hypothesis import strategies as st

import hdsa_fe as hdsa
from hdsa_fe.optimization.objectives.limits import limits_of, with_multipliers
from tests.helpers import affine_map, array_model, rod, through_the_chain, warns

pytestmark = pytest.mark.parallel


def by_slsqp(function, start, bounds, *constraints):
    sides = [scipy.optimize.LinearConstraint(*each) for each in constraints]
    options = {"ftol": 1e-14, "maxiter": 500}
    return scipy.optimize.minimize(function, start, method="SLSQP", bounds=bounds, constraints=sides, options=options)


def random_constraints(seed):
    generator = np.random.default_rng(seed)
    matrix, inside = generator.normal(size=(4, 7)), generator.uniform(0.2, 0.8, 7)
    values = matrix @ inside
    rows = [(matrix[:1], values[:1], values[:1]), (matrix[1:], values[1:] - [np.inf, 0.1, 0.3], values[1:] + 0.1)]
    decisions = hdsa.Vector(7, (0, 1))
    for each in rows:
        decisions.constrain(*each)
    return decisions, rows, generator


def keeps(rows, points, slack=1e-8):
    return all(
        ((points @ matrix.T > lower - slack) & (points @ matrix.T < upper + slack)).all()
        for matrix, lower, upper in rows
    )


@given(st.integers(0, 10**6))
def test_the_nearest_decision_and_the_design_keep_the_constraints(seed):
    decisions, rows, generator = random_constraints(seed)
    point = generator.normal(0.5, 1, 7)
    nearest = decisions.admissible(point)
    expected = by_slsqp(lambda z: np.sum((z - point) ** 2), np.full(7, 0.5), [(0, 1)] * 7, *rows).x
    assert np.allclose(nearest, expected, atol=1e-5) and np.array_equal(decisions.admissible(nearest), nearest)
    design = decisions.design(10, generator)
    assert keeps(rows, np.vstack([design, nearest])) and np.linalg.matrix_rank(design - design[0], 1e-6) == 6


@pytest.mark.parametrize("optimizer", ["quasi-newton", "newton"])
@given(st.integers(0, 10**6), st.sampled_from([1e-9, 1.0, 1e9]))
def test_the_constrained_minimum_is_that_of_slsqp(optimizer, seed, unit):
    decisions, rows, generator = random_constraints(seed)
    root, target = generator.normal(size=(9, 7)), generator.normal(size=9)

    def at(z):
        miss = root @ z - target
        gradient, matrix = unit * miss @ root, unit * root.T @ root
        return SimpleNamespace(
            decision=z, value=unit * miss @ miss / 2, gradient=gradient, hessian=lambda: lambda rows: rows @ matrix
        )

    found = hdsa.minimize(SimpleNamespace(decisions=decisions, at=at), np.zeros(7), optimizer=optimizer)
    expected = by_slsqp(lambda z: at(z).value / unit, np.full(7, 0.5), [(0, 1)] * 7, *rows)
    assert (
        found.converged and keeps(rows, found.decision) and found.value / unit == pytest.approx(expected.fun, rel=1e-5)
    )


@pytest.mark.parametrize("modes", [3, None])
def test_the_hessian_s_modes_stay_within_held_rows(modes):
    generator = np.random.default_rng(0)
    root, held, free = generator.normal(size=(30, 30)), generator.normal(size=(2, 30)), np.arange(30) > 2
    found = hdsa.hessian_projector(lambda rows: rows @ root @ root.T, free, modes, held=np.vstack([held, held[0]]))
    basis = scipy.linalg.null_space(np.vstack([held, np.eye(30)[:3]]))
    assert np.allclose(found.values, np.linalg.eigvalsh(basis.T @ root @ root.T @ basis)[::-1][:modes], rtol=1e-4)
    assert np.allclose(found.vectors @ held.T, 0)


def dense_problem(model, parameters, target, regularization):
    """Return the objective of `Tracking` on a linear model, and the matrix that gives all its states."""
    _, slopes = affine_map(model, parameters)
    mass = model.space.gather(model.space.apply_mass(model.space.scatter(np.eye(model.space.size))))

    def objective(z):
        miss = np.tensordot(z, slopes, 1) - target
        return (
            model.space.time_weights @ np.sum(miss @ mass * miss, axis=1)
            + regularization * z @ model.decisions.mass @ z
        ) / 2

    return objective, slopes.reshape(len(slopes), -1).T


def test_a_dose_and_a_rate_hold_through_the_chain(folder):
    decisions = hdsa.TimeSeries(np.linspace(0, 1, 5), 2, (0, 10))
    model = rod(decisions.constrain(decisions.total, 4, 4).constrain(decisions.rate, -5, 5))
    result = through_the_chain(hdsa.Problem(model, hdsa.Tracking(model, 1.0, regularization=1e-4)), folder, 0.2, 1.0)
    rows = [(np.repeat([1, 2, 2, 2, 1], 2)[None] / 8, 4, 4), (4 * (np.eye(10)[2:] - np.eye(10)[:-2]), -5, 5)]
    best = by_slsqp(dense_problem(model, 1.0, 1.0, 1e-4)[0], np.full(10, 2.0), [(0, 10)] * 10, *rows)
    assert result.objective_value == pytest.approx(best.fun, rel=1e-4) and not result.warnings
    runs = [run.decision for run in result.runs]
    assert keeps(rows, np.vstack([result.surrogate.points, runs, result.samples(20).reshape(20, -1)]))


@pytest.mark.parametrize("method", [hdsa.Method("linear"), hdsa.Method("resolve"), hdsa.Method(batch=2)])
def test_every_update_keeps_a_budget(method):
    decisions = hdsa.Vector(3, (-2, 2)).constrain([1, 1, 1], 1, 1)
    model = array_model(lambda z, shift: z + shift, 3, decisions=decisions)
    surrogate = hdsa.train(
        hdsa.Problem(model, hdsa.Tracking(model)), hdsa.ResponseSurface(1), 6, np.zeros(3), method=method
    )
    result = surrogate.solve([0.3, 0, 0], 6)
    assert np.allclose(result.decision, np.array([0.4, 1.3, 1.3]) / 3, atol=1e-3)
    assert np.allclose([run.decision.sum() for run in result.runs], 1) and np.allclose(result.samples(9).sum(axis=1), 1)
    assert method.update == "linear" or result.stop == "converged"
    with pytest.raises(hdsa.InputError, match="breaks the constraints"):
        surrogate.session().tell(np.ones(3), model.solve(np.ones(3), np.zeros(3)))


@pytest.mark.parametrize(
    ("attempt", "word"),
    [
        (lambda: hdsa.Vector(2, (0, 1)).constrain([1, 1], 3), "infeasible"),
        (lambda: hdsa.Vector(2, (0, 1)).constrain([1, 1], 1, 1).constrain([2, 2], upper=1), "infeasible"),
        (lambda: hdsa.Vector(2, (0, None), (0, 1)).constrain([1, 1], 3), "training_range"),
        (lambda: hdsa.Vector(2, (0, 1)).constrain([1, 1, 1], 1), "shape"),
        (lambda: hdsa.Vector(2, (0, 1)).constrain([1, 1]), "finite side"),
        (lambda: hdsa.Vector(2, (0, 1)).constrain([0, 0], 0), "zero"),
        (lambda: hdsa.Vector(2, (0, 1), snap=np.round).constrain([1, 1], 1), "snap"),
        (lambda: hdsa.Vector(2, (0, 1)).rate, "varies in time"),
    ],
)
def test_bad_constraints_are_refused(attempt, word):
    with pytest.raises(hdsa.InputError, match=word):
        attempt()


def test_a_limit_holds_on_the_full_model(folder):
    model = rod()
    objective = hdsa.Tracking(model, 1.0, regularization=1e-4) + hdsa.Limit(model, upper=0.9)
    result = through_the_chain(hdsa.Problem(model, objective), folder, 1.0, 0.2)
    function, states = dense_problem(model, 0.2, 1.0, 1e-4)
    best = by_slsqp(function, np.zeros(6), [(0, 10)] * 6, (states, -np.inf, 0.9))
    assert result.objective_value == pytest.approx(best.fun, rel=1e-3) and result.keeps_limits and not result.warnings
    assert 0.899 < (states @ result.decision.ravel()).max() < 0.901
    stiff = with_multipliers(objective, [replace(limits_of(objective)[0].multipliers, penalty=10.0)])
    hot, step = result.decision.ravel() + 1, np.full(6, 1e-6)
    values = [stiff(model.solve(each, 0.2), each) for each in (hot - step, hot + step)]
    assert model.twin(stiff, 0.2).at(hot).gradient @ step == pytest.approx((values[1] - values[0]) / 2, rel=1e-4)


def test_a_limit_on_a_functional_holds_at_its_time():
    model = rod()
    mean = hdsa.Functional(model, lambda u, t: u * fd.dx, times=[1.0])
    objective = hdsa.Tracking(model, regularization=1e-2) + hdsa.Limit(mean, lower=0.5)
    result = hdsa.train(hdsa.Problem(model, objective), parameters=0.2).solve(1.0, 3).validate()
    row = np.array([mean(model.solve(unit, 1.0), unit) for unit in np.eye(6)])
    best = by_slsqp(dense_problem(model, 1.0, 0.0, 1e-2)[0], np.ones(6), [(0, 10)] * 6, (row[None], 0.5, np.inf))
    assert result.objective_value == pytest.approx(best.fun, rel=1e-3) and result.keeps_limits


@pytest.fixture
def squares():
    """The state is z² + shift, and the cheap model knows no shift."""
    model = array_model(lambda z, shift: z**2 + shift, 2, decisions=hdsa.Vector(2, (0, 2)))
    return lambda **limit: hdsa.Problem(model, hdsa.Tracking(model, 2.0) + hdsa.Limit(model, **limit))


def test_a_run_that_breaks_a_limit_is_not_preferred_for_its_objective(squares):
    surrogate = hdsa.train(squares(upper=1.0), hdsa.ResponseSurface(), 10, [0.0])
    first = surrogate.solve([0.5])
    assert first.keeps_limits is None and first.warnings[0].startswith("Unchecked limit")
    assert first.validate().keeps_limits and not any("limit" in text for text in first.validate().warnings)
    result = surrogate.solve([0.5], 10)  # rounding decides whether runs must first leave the saddle point at zero
    assert np.allclose(result.decision, np.sqrt(0.5), atol=1e-3) and result.stop == "converged"
    session = surrogate.session(parameters=[0.5])
    for decision in ([0.9, 0.9], [0.7, 0.7]):
        session.tell(decision, surrogate.problem.model.solve(decision, [0.5]))
    assert session.runs[0].value < session.runs[1].value and session.best is session.runs[1]


def test_an_infeasible_limit_says_so(squares):
    result = hdsa.train(squares(upper=1.0), hdsa.ResponseSurface(), 10, [0.0]).solve([1.5], 4).validate()
    assert result.stop == "infeasible" and result.keeps_limits is False and np.allclose(result.decision, 0, atol=0.05)
    assert [text.split(":")[0] for text in result.warnings[:2]] == ["Infeasible", "Broken limit"]
    with warns("no decision that keeps the limits"):
        hdsa.train(squares(upper=-1.0), hdsa.ResponseSurface(), 10, [0.0])


def test_methods_that_cannot_keep_them_are_refused_before_any_run(squares):
    problem = squares(upper=1.0)
    with pytest.raises(hdsa.InputError, match="cannot keep a Limit"):
        hdsa.train(problem, method=hdsa.Method("linear"))
    problem.model.decisions.constrain([1, 1], upper=1)
    with pytest.raises(hdsa.InputError, match="cannot keep constraints"):
        hdsa.train(problem, method=hdsa.Method("linear", square_root=True))
    assert problem.model.calls == 0
    for limit in ({}, {"lower": 2, "upper": 1}, {"upper": np.nan}, {"upper": np.ones(7)}, {"upper": 1, "tolerance": 0}):
        with pytest.raises(hdsa.InputError, match="limit"):
            squares(**limit)
