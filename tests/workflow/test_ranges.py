"""Training over a range of parameters, and the decision that needs no run."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.optimize
from hypothesis import given
from hypothesis import strategies as st

import hdsa_fe as hdsa
from tests.helpers import FLOWS, hidden, least_squares_of, warming


def ratio(result, flow):
    """Return J / J*, and the true optimum."""
    (matrix, target), decision = least_squares_of(flow), result.decision.ravel()
    best = scipy.optimize.lsq_linear(matrix, target, (0, 10), "bvls")
    return np.sum((matrix @ decision - target) ** 2) / 2 / best.cost, best.x


@pytest.mark.parallel
def test_a_projection_decides_without_a_run_after_it_was_stored(folder):
    problem = warming()
    hdsa.train(problem, runs=8, parameters=FLOWS, store=folder / "runs").save(folder / "surrogate.h5")
    calls, surrogate = problem.model.calls, hdsa.Surrogate.load(folder / "surrogate.h5", problem)
    assert hdsa.train(problem, runs=8, parameters=FLOWS, store=folder / "runs").record["at_optima"] >= 3
    result = surrogate.solve([0.9], fom_runs=0)
    assert problem.model.calls == calls and result.fom_runs["online"] == 0 and not result.warnings
    low, high = result.objective_interval
    assert ratio(result, 0.9)[0] < 1.01 and low < result.validate().objective_value < high
    assert result.samples(3).shape == (3, 5, 2) and result.report(folder / "out").is_file()
    late = surrogate.solve([0.9], fom_runs=3, deadline=1e-9)
    assert late.stop == "deadline" and late.warnings[0].startswith("No run") and ratio(late, 0.9)[0] < 1.5


@pytest.mark.parallel
@pytest.mark.parametrize("flow", [-0.4, 0.3, 0.9])
def test_a_simulator_s_intervals_hold_the_true_optimum(outside_rod, folder, flow):
    outside_rod.save(folder / "surrogate.h5")
    result = hdsa.Surrogate.load(folder / "surrogate.h5", outside_rod.problem).solve([flow], 0)
    (found, best), spread = ratio(result, flow), result.distribution
    assert np.allclose(result.decision, outside_rod.solve([flow], 0).decision) and found < 1.05
    assert np.mean(np.abs(spread.coordinates(best)) < 1.96 * np.sqrt(np.diag(spread.covariance))) >= 0.85
    assert replace(spread, mean=0 * spread.mean).covariance is spread.covariance


def test_an_inferred_system_follows_the_parameters_with_exact_derivatives():
    problem = warming(hidden())
    equations = {problem.model.space.names[0]: [hdsa.Input(), hdsa.Linear(problem.model.space.names[0])]}
    surrogate = hdsa.train(problem, hdsa.OperatorInference(equations, hdsa.POD(1e-10)), 12, FLOWS)
    model, decision = surrogate.model.at(problem.model, np.array([0.8])), np.linspace(1, 6, 10)
    assert np.allclose(model.predict(decision), problem.model.solve(decision, [0.8]), atol=0.01)
    assert hdsa.check_derivatives(hdsa.ReducedProblem(model, problem.objective)).passed


def test_a_simulator_that_was_trained_at_one_set_of_parameters_warns_at_another():
    surrogate = hdsa.train(warming(hidden()), runs=18, parameters=[0.2])
    assert not surrogate.solve([0.2], 0).warnings
    assert surrogate.solve([0.8], 0).warnings[0].startswith("Outside the training range: the parameters")
    other = surrogate.solve([0.2], 0, objective=hdsa.Tracking(surrogate.problem.model, 0.5, regularization=1e-3))
    assert other.warnings[0].startswith("Untested") and other.distribution is not None


def test_a_campaign_makes_its_later_runs_at_optima(folder):
    problem, plan = warming(hidden()), (hdsa.ResponseSurface(2), 8, hdsa.Members([[0.0], [0.4], [0.8]]))
    campaign, batches = hdsa.Campaign(folder, problem), []
    while requests := campaign.ask_training(*plan):
        batches.append(len(requests))
        for request in requests:
            campaign.tell(request.name, problem.model.solve(request.decision, request.parameters))
    told, direct = campaign.train(*plan), hdsa.train(problem, *plan)
    assert batches == [4, 1, 1, 1, 1] and np.allclose(told.points, direct.points, atol=1e-6)


@given(st.integers(1, 30), st.integers(0, 99))
def test_a_box_s_draws_lie_within_it(count, seed):
    drawn = hdsa.Box([1, 5, -2], [2, 5, 0]).draw(count, np.random.default_rng(seed))
    assert drawn.shape == (count, 3) and ((drawn >= [1, 5, -2]) & (drawn <= [2, 5, 0])).all()


def test_bad_ranges_are_refused(outside_rod):
    for corners in (([1], [0]), ([1], [1]), ([0, 0], [1])):
        with pytest.raises(hdsa.InputError, match="two different corners"):
            hdsa.Box(*corners)
    with pytest.raises(hdsa.InputError, match="a Box is for train"):
        outside_rod.solve(FLOWS)
    with pytest.raises(hdsa.InputError, match="must not be negative"):
        outside_rod.solve([0.2], -1)
