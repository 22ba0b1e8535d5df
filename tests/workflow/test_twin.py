"""A horizon that moves on, the twin's cycles against a dense Kalman filter, and the sensors' places."""

import itertools
import json
from functools import cache

import firedrake as fd
import numpy as np
import pytest

import hdsa_fe as hdsa
from hdsa_fe.spaces.finite_elements import get_row
from hdsa_fe.workflow.cycles import noise

pytestmark = pytest.mark.parallel
TIMES, PLACES, NOISE = np.linspace(0, 1, 11), np.array([0.15, 0.5, 0.85]), 0.02
PRIOR = hdsa.Uncertain([0.3, 1.0, 1.0], [0.3, 0.5, 0.5], ["flow", "left", "right"])
LOADS = hdsa.Uncertain(PRIOR.mean, [0, 0.5, 0.5], PRIOR.names)


def rod(start=0, clock=None):
    """Two heaters against two unknown sinks, in a flow."""
    space, parameters = fd.FunctionSpace(fd.UnitIntervalMesh(20), "CG", 1), fd.Constant(PRIOR.mean)
    (x,) = fd.SpatialCoordinate(space.mesh())
    left, right = (fd.Function(space).interpolate(fd.exp(-30 * (x - place) ** 2)) for place in (0.25, 0.75))

    def residual(u, u_t, v, z, t):
        sink = parameters[1] if clock is None else parameters[1] * (clock + t)
        gains = (z[0] - sink) * left + (z[1] - parameters[2]) * right - u - parameters[0] * u.dx(0)
        return ((u_t - gains) * v + 0.05 * u.dx(0) * v.dx(0)) * fd.dx

    powers = hdsa.TimeSeries(TIMES[::2], 2, (0, 10))
    model = hdsa.TransientModel(space, residual, powers, start, TIMES, parameters=parameters)
    return hdsa.Problem(model, hdsa.Tracking(model, 1.0, regularization=1e-3))


@cache
def trained():
    return hdsa.train(rod(), runs=8, parameters=PRIOR, receding=True)


class Plant:
    def __init__(self, model, truth):
        self.model, self.truth, self.state, self.generator = model, truth, None, np.random.default_rng(1)
        self.probes = hdsa.Sensors(model, PLACES, np.zeros((2, 3)), NOISE, [0.1, 0.2])

    def follow(self, cycle):
        trajectory = self.model.solve(cycle.decision, self.truth(cycle.time + 0.1), initial=self.state)
        self.state = trajectory[2]
        values = self.probes.predicted(trajectory).reshape(2, 3) + self.generator.normal(0, NOISE, (2, 3))
        return hdsa.Readings(PLACES, values, NOISE, cycle.time + np.array([0.1, 0.2]), ["a", "b", "c"])


def run(twin, plant, numbers, readings=None):
    for number in numbers:
        readings = plant.follow(twin.cycle(0.2 * number, readings))
    return readings


def drifting(time):
    return [0.3 + 0.1 * time, 1 + 0.5 * np.sin(time), 1.5 - 0.2 * time]


def test_a_plan_from_a_given_state_is_that_of_a_model_which_starts_there(folder):
    surrogate, other = trained(), rod(start=1.4)
    first = surrogate.solve(PRIOR.mean, 0)
    result = surrogate.solve(PRIOR.mean, 2, initial=1.4, at=0.4, start=first, store=folder).validate()
    best = hdsa.minimize(hdsa.FullProblem(other.model, other.objective), result.decision)
    assert np.array_equal(result.runs[0].decision[:6], first.decision[2:5].ravel()) and result.at == 0.4
    assert result.objective_value == pytest.approx(best.value, rel=2e-3)
    assert not surrogate.problem.model.solve(first.decision)[0].any()
    unrun = surrogate.solve(PRIOR.mean, 0, initial=result.state_function(0.0))
    assert unrun.validate().objective_value == pytest.approx(best.value, rel=2e-3)
    with pytest.raises(hdsa.InputError, match="goes with no initial state"):
        surrogate.solve(hdsa.Replan(result, 0.5, PRIOR.mean))


def test_outside_simulators_get_the_state_and_may_not_ignore_it():
    def simulate(z, parameters, initial=None):
        return (
            np.outer(np.exp(-TIMES), np.zeros(3) if initial is None else initial) + z[0] * (1 - np.exp(-TIMES))[:, None]
        )

    def problem(function):
        model = hdsa.ArrayModel(function, hdsa.StateSpace.from_arrays(3, TIMES), hdsa.Vector(1, (-3, 3)))
        return hdsa.Problem(model, hdsa.Tracking(model, 0.0, times=[1.0]))

    surrogate = hdsa.train(problem(simulate), hdsa.ResponseSurface(1), 4)
    assert surrogate.solve(fom_runs=3, initial=np.ones(3)).decision == pytest.approx(-1 / (np.e - 1), abs=1e-3)
    assert "outside_training_range" in [each.code for each in surrogate.solve(fom_runs=0, initial=np.ones(3)).warnings]
    for function, cause in [(lambda z, p: 0, "initial=None"), (lambda z, p, initial: simulate(z, p), "is another")]:
        with pytest.raises(hdsa.InputError, match=cause):
            problem(function).model.solve([0.0], initial=np.ones(3))


def test_constant_loads_get_the_posterior_of_all_readings_at_once(monkeypatch):
    monkeypatch.setattr(noise, "ERRORS", (0.0, 0.0))
    monkeypatch.setattr("hdsa_fe.workflow.cycles.twin.ERRORS", (0.0, 0.0))
    model, twin = trained().problem.model, hdsa.DigitalTwin(trained(), LOADS, drift=0)
    run(twin, Plant(model, lambda _: [0.3, 1.6, 0.7]), range(7))

    def read(parameters):
        plant = Plant(model, lambda _: parameters)
        return np.concatenate([plant.follow(cycle).values for cycle in twin.cycles[:-1]])

    known, values = read(LOADS.mean), np.concatenate([cycle.readings.values for cycle in twin.cycles])
    known_noise = np.random.default_rng(1).normal(0, NOISE, len(values))
    slopes = np.array([read(LOADS.mean + step) - known for step in np.eye(3)[1:]]) / NOISE
    covariance = np.linalg.inv(slopes @ slopes.T + np.eye(2) / 0.25)
    mean, last = 1 + covariance @ slopes @ (values - known + known_noise) / NOISE, twin.cycles[-1]
    assert np.allclose(last.parameters[1:], mean, atol=1e-4) and last.parameters[0] == 0.3
    assert np.allclose(last.parameter_deviation[1:], np.sqrt(np.diag(covariance)), rtol=1e-3)


@pytest.fixture(scope="module")
def followed():
    twin, plant = hdsa.DigitalTwin(trained(), PRIOR), Plant(trained().problem.model, drifting)
    calls = plant.model.calls
    readings = run(twin, plant, range(15))
    assert plant.model.calls == calls + 15  # the plant's own
    twin.cycle(3.0, readings)
    return twin, plant


def test_it_follows_a_drift_and_plans_as_if_it_knew(followed):
    twin, plant = followed
    inside = [
        low <= value <= high
        for cycle in twin.cycles
        for value, (low, high) in zip(drifting(cycle.time), cycle.parameter_intervals.values(), strict=True)
    ]
    last, model, objective = twin.cycles[-1], plant.model, twin.objective
    assert np.mean(inside) > 0.9 and (last.parameter_deviation < 0.5 * PRIOR.deviation).all() and not last.warnings
    assert np.allclose(get_row(twin.state_function()), plant.state, atol=0.1)
    best = trained().solve(drifting(3.0), 2, initial=plant.state).validate().objective_value
    assert objective(model.solve(last.decision, drifting(3.0), initial=plant.state), last.decision) < 1.15 * best


def test_the_report(followed, folder):
    page = followed[0].report(folder).read_text()
    assert page.count("<img") == 4 and len((folder / "cycles.csv").read_text().splitlines()) == 17
    assert json.loads((folder / "summary.json").read_text())["cycles"][-1]["time"] == 3.0


def test_a_risk_gives_up_some_of_the_mean():
    mean, careful = (hdsa.DigitalTwin(trained(), PRIOR, risk=risk).cycle(0.0) for risk in (0.0, 0.8))
    assert careful.predicted_value > 1.02 * mean.predicted_value and not np.allclose(mean.decision, careful.decision)


def test_bad_readings_are_passed_over_by_name():
    twins = [hdsa.DigitalTwin(trained(), PRIOR) for _ in range(2)]
    for twin in twins:
        good = run(twin, Plant(trained().problem.model, drifting), range(4))
    rows = [
        (0.3, 1e30, 0.7),
        (0.4, 3.0, 0.7),
        (0.45, np.inf, 0.7),
        (0.6, np.nan, 0.7),
        (0.7, 1, 0.1),
        (0.7, 1, 9),
        (4, 1, 0.7),
    ]
    places, values, times = (
        np.append(*pair) for pair in zip((good.places, good.values, good.times), np.transpose(rows), strict=True)
    )
    bad = hdsa.Readings(places, values, NOISE, times, [*good.names, *"defghij"])
    clean, spoilt = (twin.cycle(0.8, readings) for twin, readings in zip(twins, (good, bad), strict=True))
    reasons = dict(zip("defghij", ["absurd"] * 3 + ["missing", "late", "early", "outside the mesh"], strict=True))
    assert {each.station: each.reason for each in spoilt.passed_over} == reasons and not clean.passed_over
    assert np.allclose(spoilt.parameters, clean.parameters, atol=0.01) and "of h." in " ".join(spoilt.warnings)
    # The same log again has nothing new, and a long silence leaves a plan and an honest doubt.
    silent = twins[0].cycle(4.3, good)
    assert {each.reason for each in silent.passed_over} == {"missing"} and np.isfinite(silent.predicted_value)
    assert (silent.parameter_deviation > 2 * clean.parameter_deviation).all()
    straggler = twins[0].cycle(4.4, hdsa.Readings(PLACES[:1], [1.0], NOISE, 0.65, ["a"]))
    assert ("a", "late", 1) in straggler.passed_over
    with pytest.raises(hdsa.InputError, match="cannot be at 4"):
        twins[0].cycle(4.0)


def test_a_run_corrects_a_poor_model_and_a_saved_twin_goes_on_alike(folder):
    problem = rod()
    poor = hdsa.train(problem, runs=[np.zeros(12)], parameters=[0.0, 1.0, 0.0])
    poor.save(folder / "surrogate.h5")
    twin, plant = hdsa.DigitalTwin(poor, PRIOR), Plant(problem.model, drifting)
    readings = run(twin, plant, range(2))
    assert "untested" in [each.code for each in twin.cycles[-1].warnings] and twin.refine(seconds=1e-9) is None
    request = twin.request()
    readings = run(twin, plant, range(2, 4), readings)  # no cycle waits for the run
    assert twin.tell(request, twin.run(request)) > 10 * twin.refine() and twin.fom_runs == 2
    twin.save(folder / "twin.h5")
    resumed = hdsa.DigitalTwin.load(folder / "twin.h5", hdsa.Surrogate.load(folder / "surrogate.h5", rod()))
    for number in (4, 5):
        first, second = (each.cycle(0.2 * number, readings) for each in (twin, resumed))
        assert np.allclose(first.decision, second.decision, atol=1e-7) and len(resumed.cycles) == number + 1
        readings = plant.follow(first)


def test_a_clock_lets_the_forms_go_on_in_time():
    surrogate = hdsa.train(problem := rod(clock=(clock := fd.Constant(0.0))), runs=4, parameters=PRIOR.mean)
    twin = hdsa.DigitalTwin(surrogate, hdsa.Uncertain(PRIOR.mean, 1e-4), initial=1.0, clock=clock)
    cycle = twin.cycle(3.0)
    assert float(clock) == 3.0
    value = problem.objective(problem.model.solve(cycle.decision, PRIOR.mean, initial=1.0), cycle.decision)
    assert cycle.predicted_value == pytest.approx(value, rel=0.02)


@pytest.mark.parametrize("has_goal", [False, True])
@pytest.mark.parametrize("kind", ["parameters", "decision"])
def test_the_sensors_places_are_those_of_an_exhaustive_search(kind, has_goal):
    surrogate, candidates, times = trained(), np.linspace(0.03, 0.9, 9), [0.3, 0.8]
    model, plan = surrogate.problem.model, np.full(12, 2.0)
    sensors = hdsa.Sensors(model, candidates, np.zeros((2, 9)), 0.1, times)
    goal = hdsa.Functional(model, lambda u, t: u * fd.SpatialCoordinate(model.mesh)[0] ** 4 * fd.dx)
    unknown = LOADS if kind == "parameters" else hdsa.Prior(model, 1.0, duration=0.5, mean=2.0)
    if kind == "parameters":
        runs, precision, mass = (
            [model.solve(plan, PRIOR.mean + each) for each in np.eye(3)[1:]],
            4 * np.eye(2),
            np.eye(2),
        )
    else:
        runs = [model.solve(plan + each, PRIOR.mean) for each in np.eye(12)]
        precision, mass = unknown.penalty_matrix.toarray(), model.decisions.mass.toarray()
    changes = np.array(runs) - model.solve(plan, PRIOR.mean)
    slopes = np.array([sensors.predicted(each).reshape(2, 9) for each in changes]) / 0.1
    weights = np.outer(*[[goal(each, plan) for each in changes]] * 2) if has_goal else mass

    def variance(chosen):
        rows = slopes[:, :, list(chosen)].reshape(len(slopes), -1)
        return np.sum(weights * np.linalg.inv(precision + rows @ rows.T))

    chosen = hdsa.place_sensors(surrogate, candidates, 3, 0.1, unknown, goal if has_goal else None, times=times)
    assert variance(chosen) == pytest.approx(min(map(variance, itertools.combinations(range(9), 3))), rel=1e-6)
