"""One decision for an ensemble of parameters."""

import json

import numpy as np
import pytest
import scipy.optimize
from hypothesis import given
from hypothesis import strategies as st

import hdsa_fe as hdsa
from hdsa_fe.discrepancy.members import informative_members, member_kernel
from hdsa_fe.optimization.risk import Risk, risk_of
from tests.helpers import array_model, hidden, least_squares_of, rod_states, warming

VALUES, WEIGHTS = np.array([[-0.5], [-0.1], [0.4], [1.0]]), np.array([0.1, 0.2, 0.4, 0.3])
SYSTEMS = [least_squares_of(flow) for flow in VALUES]


def true_values(decision):
    return np.array([np.sum((matrix @ np.ravel(decision) - target) ** 2) / 2 for matrix, target in SYSTEMS])


def least_risk(level):
    """Solve Rockafellar and Uryasev's program in the decision, the threshold and each member's excess."""
    slack = {"type": "ineq", "fun": lambda x: x[11:] + x[10] - true_values(x[:10])}
    bounds, options = [(0, 10)] * 10 + [(None, None)] + [(0, None)] * 4, {"ftol": 1e-12, "maxiter": 500}
    return scipy.optimize.minimize(
        lambda x: x[10] + WEIGHTS @ x[11:] / (1 - level), np.ones(15), bounds=bounds, constraints=slack, options=options
    ).fun


@pytest.fixture(scope="module")
def projected():
    return hdsa.train(warming(), runs=6, parameters=hdsa.Members(VALUES))


@given(st.lists(st.integers(-5, 5), min_size=4, max_size=4), st.integers(0, 99).map(lambda percent: percent / 100))
def test_the_risk_is_the_least_over_the_thresholds(values, level):
    each = [threshold + WEIGHTS @ np.maximum(np.subtract(values, threshold), 0) / (1 - level) for threshold in values]
    assert risk_of(np.array(values), WEIGHTS, level) == pytest.approx(min(each), abs=1e-9)


def test_the_smoothed_risk_has_exact_derivatives(projected):
    problem = projected.problem
    each = [hdsa.ReducedProblem(projected.model.at(problem.model, flow), problem.objective) for flow in VALUES]
    risk = Risk(each, WEIGHTS, 0.6, np.ones(10))
    risk.width = 0.3  # wide enough for the Taylor steps
    assert hdsa.check_derivatives(risk).passed


@pytest.mark.parallel
def test_the_mean_and_the_risk_reach_their_optima(projected, folder):
    mean, averse = (projected.solve(hdsa.Members(VALUES, 7 * WEIGHTS, level), 4).validate() for level in (0, 0.8))
    assert mean.objective_value == pytest.approx(least_risk(0), rel=1e-3) and mean.fom_runs["online"] == 4
    assert averse.objective_value == pytest.approx(least_risk(0.8), rel=5e-3) and not mean.warnings
    assert averse.members.values.max() < mean.members.values.max()
    assert mean.members.values == pytest.approx(true_values(mean.decision))
    assert mean.members.mean_plan_values == pytest.approx(true_values(mean.members.mean_plan))
    assert "The objective across the members" in mean.report(folder).read_text()
    assert json.loads((folder / "summary.json").read_text())["members"]["runs"] == [1] * 4


@pytest.mark.parametrize("budget", [0, 2, 9])
def test_the_budget_is_the_total(projected, budget):
    calls, result = projected.problem.model.calls, projected.solve(hdsa.Members(VALUES, WEIGHTS), budget)
    assert projected.problem.model.calls - calls == len(result.runs) <= budget and result.samples(2).shape == (2, 5, 2)
    assert WEIGHTS @ true_values(result.decision) < 1.01 * least_risk(0)


@pytest.mark.parallel
def test_runs_of_two_members_correct_all_in_a_model_that_cannot_learn():
    x = np.linspace(0, 1, 9)
    model = array_model(lambda z, shift: (z[0] + z[1] * x + shift[0] * x)[None], grid=[x])
    surrogate = hdsa.train(hdsa.Problem(model, hdsa.Tracking(model)), hdsa.ResponseSurface(1), 5, [0.0])
    result = surrogate.solve(hdsa.Members(np.linspace(0.2, 0.8, 7)[:, None]), 2)
    assert result.decision == pytest.approx([0, -0.5], abs=0.03) and result.members.runs.sum() == 2


def test_the_members_that_are_run_lie_apart_and_count_most():
    kernel = member_kernel(np.array([[0.0], [0.01], [1.0], [1.01]]))
    first, second = informative_members(kernel, np.ones(4), 2)
    assert first < 2 <= second and informative_members(kernel, np.array([0, 0, 0, 1.0]), 1) == [3]


def test_a_campaign_gives_what_solve_gives(folder):
    problem, members = warming(hidden()), hdsa.Members(VALUES, WEIGHTS)
    surrogate, campaign = hdsa.train(problem, runs=12, parameters=[0.2]), hdsa.Campaign(folder, problem)
    while requests := campaign.ask(surrogate, members, 8):
        for request in requests:
            campaign.tell(request.name, rod_states(request.decision, request.parameters))
    result = campaign.result(surrogate, members)
    assert np.allclose(result.decision, surrogate.solve(members, 8).decision, atol=1e-4)
    assert WEIGHTS @ true_values(result.decision) < 1.02 * least_risk(0)


def test_a_plan_is_hedged_from_a_shift_on(projected):
    earlier = projected.solve([0.4], 0)
    result = projected.solve(hdsa.Replan(earlier, 0.25, hdsa.Members(VALUES)), 2).validate()
    matrix, target = least_squares_of(result.members.parameters[3])
    assert np.array_equal(result.decision[:2], earlier.decision[:2])
    assert result.members.values[3] == pytest.approx(np.sum((matrix @ result.decision.ravel() - target) ** 2) / 2)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"weights": [1, -1, 1, 1]}, "weights must not be negative"),
        ({"weights": [1, 1]}, "one weight for each of the 4"),
        ({"risk": 1.0}, "risk level"),
    ],
)
def test_bad_members_are_refused(options, message):
    with pytest.raises(hdsa.InputError, match=message):
        hdsa.Members(VALUES, **options)
