"""The regression that knows time."""

import numpy as np
import pytest
import scipy.optimize
from hypothesis import given, settings
from hypothesis import strategies as st

import hdsa_fe as hdsa
from hdsa_fe.rom.gaussian_process.features import Features
from hdsa_fe.rom.gaussian_process.kernel import Kernel, Likelihood
from hdsa_fe.rom.gaussian_process.process import Process
from tests.helpers import array_model

pytestmark = pytest.mark.parallel
TIMES, KNOTS = np.linspace(0, 4, 13), np.linspace(0, 4, 7)


def tanks(gates, parameters):
    """Two tanks drain into one another, through gates."""
    levels = [np.array([1.0, 0.5])]
    for time in TIMES[1:] - 1 / 6:
        flows = np.array([np.interp(time, KNOTS, gate) for gate in np.reshape(gates, (7, 2)).T]) * np.sqrt(levels[-1])
        levels.append(levels[-1] + ([parameters[0] * (1 + np.sin(2 * time)), flows[0]] - flows) / 6)
    return np.array(levels)


@pytest.fixture(scope="module")
def problem():
    model = array_model(tanks, 2, TIMES, hdsa.TimeSeries(KNOTS, 2, (0, 1)))
    return hdsa.Problem(model, hdsa.Tracking(model, 1.0, regularization=0.01))


@pytest.fixture(scope="module", params=[False, True])
def surrogate(request, problem):
    return hdsa.train(problem, hdsa.GaussianProcess(request.param), 24, hdsa.Box([0.4], [0.8]))


@settings(max_examples=6, deadline=None, derandomize=True)
@given(st.integers(0, 1000), st.booleans())
def test_the_likelihood_s_gradient_is_that_of_its_value(seed, is_recurrent):
    generator = np.random.default_rng(seed)
    features = Features(TIMES, KNOTS, np.zeros(14), np.ones(14), np.eye(3)[:, : 3 * is_recurrent])
    points, states = generator.random((9, 14)), generator.normal(size=(13, 9, 3))
    data = features.of(points, states), features.targets(states), generator.random((9, 2)) / 5
    likelihood = Likelihood(features, *data, [slice(0, 1), slice(1, 3)])
    logarithms = np.append(Kernel.first_guess(2), features.first_guess())
    logarithms, step = generator.normal(logarithms), generator.normal(0, 1e-5, len(logarithms))
    change = likelihood(logarithms + step)[0] - likelihood(logarithms - step)[0]
    assert 2 * likelihood(logarithms)[1] @ step == pytest.approx(change, rel=1e-3)


def test_its_derivatives_are_exact_before_and_after_online_runs(problem, surrogate):
    points = problem.model.decisions.design(3, np.random.default_rng(5))
    model = surrogate.model.at(problem.model, np.array([0.7]))
    refitted = model.refit(points, runs := [problem.model.solve(point, [0.9]) for point in points])
    for each in (model, refitted):
        checks = hdsa.check_derivatives(hdsa.ReducedProblem(each, problem.objective))
        assert checks.passed, checks
    for point, run in zip(points, runs, strict=True):
        assert problem.model.space.norm(refitted.predict(point) - run) < 0.01 * problem.model.space.norm(
            model.predict(point) - run
        )


def test_no_output_follows_a_later_knot(surrogate):
    slopes = np.abs(surrogate.model.linearize(np.full(14, 0.5)).tangent(np.eye(14))).max(axis=2).reshape(7, 2, 13)
    assert slopes[4:, :, :7].max() < 1e-3 * slopes.max() and slopes[1, 0, 6] > 0.1 * slopes.max()


def test_it_opens_from_its_file(problem, surrogate, folder):
    surrogate.save(folder / "surrogate.h5")
    loaded = hdsa.Surrogate.load(folder / "surrogate.h5", problem)
    assert np.allclose(loaded.solve([0.5], 0).decision, surrogate.solve([0.5], 0).decision, atol=1e-6)


def test_runs_that_are_left_out_are_predicted_as_by_a_process_without_them(problem):
    process = hdsa.train(hdsa.Problem(problem.model), hdsa.GaussianProcess(True), 12, [0.6]).model.process
    others = Process(
        process.arrays
        | {name: process.arrays[name][1:] for name in ("points", "units")}
        | {"states": process.arrays["states"][:, 1:]}
    )
    # The same mean is taken off, so that only the data differ.
    others.mean, others.inputs = process.mean, process.inputs[:, 1:]
    covariances = process.between(others.inputs, others.units, others.inputs, others.units)
    others.coefficients = np.linalg.solve(covariances + process.kernel.noise * np.eye(11), process.targets[:, 1:])
    predicted = others.predict(others.expansion(process.arrays["central"]), process.arrays["points"][0])
    assert np.allclose(predicted.state @ process.arrays["rotation"], process.left_out()[:, 0], atol=1e-5)


def test_the_default_finds_the_dynamics_and_two_runs_follow_a_wetter_day(problem):
    def value(gates, rain):
        return problem.objective(problem.model.space.scatter(tanks(gates, [rain])), gates)

    plan, best = (scipy.optimize.minimize(value, np.full(14, 0.5), rain, bounds=[(0, 1)] * 14) for rain in (0.5, 0.8))
    surrogate = hdsa.train(problem, parameters=[0.5])
    assert surrogate.choice.startswith("Gaussian process: recurrent")
    result = surrogate.solve([0.8], 2)
    found, (low, high) = result.validate().objective_value, result.objective_interval
    assert found - best.fun < 0.02 * (value(plan.x, 0.8) - best.fun) and low <= found <= high


def test_the_budget_follows_the_decision_and_an_affine_simulator_is_learned_exactly():
    times = np.arange(41.0)
    matrix = np.tril(np.exp(-np.abs(times[:, None] - times - 3))) * (1.2 + np.sin(times))
    model = array_model(lambda z, _: matrix @ z, 1, times, hdsa.TimeSeries(times, 1, (0, 1)))
    surrogate = hdsa.train(hdsa.Problem(model, hdsa.Tracking(model, 1.0, regularization=0.1)))
    point = np.random.default_rng(0).random(41)
    assert 41 < model.calls <= 41 + 12
    assert np.allclose(model.space.gather(surrogate.model.predict(point))[:, 0], matrix @ point, atol=2e-3)


def test_one_steady_run_shows_a_gain_on_all_slopes():
    x = np.linspace(0, 1, 60)
    cones = np.exp(-8 * np.abs(x - np.linspace(0.1, 0.9, 6)[:, None]))
    model = array_model(lambda z, p: 50 + p[1] * x - z @ cones / p[0], None, decisions=hdsa.Vector(6, (0, 3)), grid=[x])
    offline, point = hdsa.train(hdsa.Problem(model), hdsa.GaussianProcess(), 12, [1, 0]).model, np.linspace(1, 2, 6)
    online = offline.refit(point[None], [model.solve(point, [1.4, 0.1])])
    slopes = model.space.gather(online.basis.lift(online.linearize(point).tangent(np.eye(6))[:, 0]))
    assert np.allclose(slopes, -cones / 1.4, rtol=0.06)
