"""Parameters that are estimated along with the decision."""

import numpy as np
import pytest
import scipy.optimize

import hdsa_fe as hdsa
from tests.helpers import array_model, rod

X = np.linspace(0, 1, 12)
SHAPES = np.array([np.ones(12), X, np.sin(4 * X), X**3, np.cos(7 * X)])
PRIOR = hdsa.Uncertain([1.0, -0.5, 0.3], [0.5, 2.0, 0.0], ["wave", "bend", "ripple"])
NOISE = 0.05


def linear(decision, parameters):
    return (np.append(decision, parameters) @ SHAPES)[None]


def inversion(function=linear):
    model = array_model(function, decisions=hdsa.Vector(2, (-4, 4)), grid=[X])
    readings = linear([0.4, -1.0], [1.3, 0.8, 0.3])[0] + NOISE * np.cos(np.arange(12) ** 2)
    return hdsa.Problem(model, hdsa.Sensors(model, X, readings, NOISE)), readings


def assert_is_the_dense_posterior(result, readings):
    precision = SHAPES[:4] @ SHAPES[:4].T / NOISE**2 + np.diag([0, 0, 4, 0.25])
    mean = np.linalg.solve(precision, SHAPES[:4] @ (readings - 0.3 * SHAPES[4]) / NOISE**2 + [0, 0, 4, -0.125])
    deviation = np.sqrt(np.diag(np.linalg.inv(precision)))
    assert np.append(result.decision, result.parameters) == pytest.approx([*mean, 0.3], abs=2e-3)
    assert result.parameter_deviation == pytest.approx([*deviation[2:], 0], rel=0.02)
    assert result.laplace.deviation == pytest.approx(deviation[:2], rel=0.02)


@pytest.mark.parallel
def test_a_linear_model_gets_the_dense_posterior(folder):
    problem, readings = inversion()
    hdsa.train(problem, parameters=PRIOR).save(folder / "surrogate.h5")
    result = hdsa.Surrogate.load(folder / "surrogate.h5", problem).solve(PRIOR, 2, store=folder / "runs")
    assert_is_the_dense_posterior(result, readings)
    assert list(result.summary()["estimated"]) == ["wave", "bend"] and result.samples(3).shape == (3, 2)
    assert result.validate().report(folder / "out").is_file()


def test_a_cheaper_model_needs_no_training():
    problem, readings = inversion()
    cheap = array_model(lambda *given: linear(*given) + 0.3 * X**2, decisions=problem.model.decisions, grid=[X])
    surrogate = hdsa.train(problem, hdsa.SimplifiedPhysics(cheap), parameters=PRIOR)
    assert_is_the_dense_posterior(surrogate.solve(PRIOR, 3), readings)


def test_a_campaign_asks_for_runs_at_parameters_of_their_own(folder):
    problem, readings = inversion(None)
    campaign, plan = hdsa.Campaign(folder, problem), (hdsa.ResponseSurface(1), 8, PRIOR)
    while requests := campaign.ask_training(*plan):
        campaign.tell(requests[0].name, linear(requests[0].decision, requests[0].parameters))
    surrogate = campaign.train(*plan)
    assert len({each[0] for each in surrogate.record["each_parameters"]}) == 8
    while requests := campaign.ask(surrogate, PRIOR, 2):
        campaign.tell(requests[0].name, linear(requests[0].decision, requests[0].parameters))
    assert_is_the_dense_posterior(campaign.result(surrogate, PRIOR), readings)


@pytest.mark.parallel
def test_a_projection_finds_what_least_squares_on_the_full_model_finds():
    model, places, times = rod(hdsa.Vector(2, (0, 10))), [0.25, 0.5, 0.75, 1.0], [0.25, 0.5, 1.0]
    prior, truth = hdsa.Uncertain([0.3], 0.3), model.solve([3, 5], [0.7])
    # A sensor that reads zero gives half the square of the state there.
    squares = [[2 * hdsa.Sensors(model, [x], [[0.0]], 1.0, [t])(truth, [0, 0]) for x in places] for t in times]
    problem = hdsa.Problem(model, sensors := hdsa.Sensors(model, places, np.sqrt(squares), 0.05, times))

    def cost(point):
        return sensors(model.solve(point[:2], point[2:]), point[:2]) + ((point[2] - 0.3) / 0.3) ** 2 / 2

    result = hdsa.train(problem, runs=6, parameters=prior).solve(prior, 3)
    found = np.append(result.decision, result.parameters)
    best = scipy.optimize.minimize(cost, found, method="BFGS", options={"eps": 1e-6, "gtol": 1e-2}).x
    assert result.surrogate.kind == "projection" and found == pytest.approx(best, abs=5e-3)
    low, high = result.parameter_intervals["parameter 1"]
    assert low < 0.7 < high < low + 0.6


def test_a_model_that_ignores_the_parameters_is_refused():
    problem, _ = inversion()
    with pytest.raises(hdsa.InputError, match="does not respond to wave, bend"):
        hdsa.train(problem, parameters=PRIOR.mean).solve(PRIOR)


def test_an_estimate_far_from_its_prior_gets_a_warning():
    problem, _ = inversion()
    prior = hdsa.Uncertain([-1.0, 0.8, 0.3], [0.3, 0, 0], PRIOR.names)
    warnings = hdsa.train(problem, hdsa.ResponseSurface(1), 8, prior).solve(prior).warnings
    assert any(text.startswith("Unexpected parameter: the estimate of wave") for text in warnings)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([1, 2], [1, 2, 3]), "must fit"),
        (([1, 2], [1, -1]), "not negative"),
        (([1, 2], 0), "one must be positive"),
        (([1, 2], 1, ["a", "a"]), "different names"),
        (([1, 2], 1, None, (1.5, None)), "within their bounds"),
    ],
)
def test_a_bad_prior_is_refused(arguments, message):
    with pytest.raises(hdsa.InputError, match=message):
        hdsa.Uncertain(*arguments)
