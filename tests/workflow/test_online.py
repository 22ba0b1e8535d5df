from dataclasses import replace

import numpy as np
import pytest

import hdsa_fe as hdsa
from hdsa_fe.workflow.online.hessian import HessianModes
from tests.helpers import WIND, array_model

pytestmark = pytest.mark.parallel


@pytest.fixture(scope="module")
def best(problem, surrogate):
    return hdsa.minimize(problem.model.twin(problem.objective, WIND), surrogate.optimum.decision).value


@pytest.mark.parametrize(
    ("options", "closed"),
    [
        ({"method": hdsa.Method("linear", hyperparameters=hdsa.Hyperparameters())}, 0.5),
        ({"method": hdsa.Method("linear", None, False, square_root=True)}, 0.5),
        ({"method": hdsa.Method("resolve")}, 0.5),
        ({}, 0.9),
        ({"fom_runs": 3, "method": hdsa.Method(batch=3)}, 0.9),
        ({"fom_runs": 2, "adjoint": True}, 0.99),
    ],
)
def test_each_method_closes_the_gap_to_the_true_optimum(surrogate, best, options, closed):
    calls = surrogate.problem.model.calls
    result = surrogate.solve(WIND, **options)
    assert surrogate.problem.model.calls - calls == result.fom_runs["online"] <= options.get("fom_runs", 1)
    assert (result.fom_runs["adjoint"] > 0) == ("adjoint" in options)
    assert result.validate().objective_value - best < (1 - closed) * (result.rom_objective_value - best)
    samples = result.samples(50)
    assert samples.shape == (50, 11, 2) and samples.min() >= 0 and samples.std(axis=0).max() > 0
    assert np.array_equal(samples, result.samples(50)) and not np.array_equal(samples, result.samples(50, seed=1))


def shifted_model():
    """The online parameter shifts and bends the map; beyond z₁ = 0.9 the solver fails when it is 2."""

    def function(z, parameters):
        if parameters[0] == 2 and z[0] > 0.5:
            raise hdsa.DivergenceError("too far")
        return np.array([*z, z[0] - z[1]]) - parameters[0] * np.array(
            [0.4 + 0.2 * z[0] ** 2, 0.1, 0.3 + 0.2 * z[0] ** 2]
        )

    model = array_model(function, 3)
    return hdsa.train(hdsa.Problem(model, hdsa.Tracking(model)), hdsa.ResponseSurface(1), 6, [0.0])


def test_the_loop_converges_stops_early_and_is_then_verified():
    result = shifted_model().solve([1.0], 20)
    assert result.verified and result.stop == "converged" and result.fom_runs["online"] < 10
    assert np.allclose(result.decision, [(1 - np.sqrt(1 - 0.32)) / 0.4, 0.1], atol=2e-3)
    assert result.validate() is result and result.objective_value == min(run.value for run in result.runs)


def test_a_failed_run_shrinks_the_region_and_is_never_returned():
    result = shifted_model().solve([2.0], 6)
    failed = [run.decision for run in result.runs if run.trajectory is None]
    assert failed and result.fom_runs["online"] == len(result.runs)
    assert all(np.abs(result.decision - decision).max() > 1e-4 for decision in failed)


@pytest.mark.parametrize("update", ["linear", "resolve"])
def test_a_decision_shown_to_be_worse_is_not_returned(update):
    surrogate = shifted_model()
    session, model = surrogate.session(method=hdsa.Method(update)), surrogate.problem.model
    session.tell(session.start, model.solve(session.start, [1.0]))
    for _ in range(4):
        for point in session.ask():
            session.tell(point, 10 + model.solve(point, [1.0]))
    result = session.result()
    assert all(np.abs(result.decision - run.decision).max() > 1e-4 for run in result.runs[1:])


def test_a_deadline_stops_before_a_run_that_would_be_late():
    surrogate = shifted_model()
    result = replace(surrogate, record=surrogate.record | {"seconds_per_run": 1e6}).solve([1.0], 3, deadline=1e5)
    assert (result.stop, result.fom_runs["online"], result.verified) == ("deadline", 0, False)
    assert np.array_equal(result.decision, result.rom_decision)
    assert np.ptp(result.samples(3), axis=0).any()


def test_another_objective_is_optimised_anew():
    surrogate = shifted_model()
    model = surrogate.problem.model
    result = surrogate.solve([0.0], objective=hdsa.Tracking(model, model.solve([0.5, -0.5], [0.0])))
    assert np.allclose(result.rom_decision, [0.5, -0.5], atol=1e-3)


@pytest.mark.parametrize("options", [{"update": "newton"}, {"modes": 0}, {"square_root": True}, {"radius": -1}])
def test_a_bad_method_is_refused(options):
    with pytest.raises(hdsa.InputError, match=next(iter(options))):
        hdsa.Method(**options)


@pytest.mark.parametrize("parameters", [WIND, hdsa.Members([WIND, (1.0, 0.2)])])
def test_the_decision_does_not_wait_for_its_uncertainty(surrogate, monkeypatch, parameters):
    events, modes = [], HessianModes.at
    monkeypatch.setattr(HessianModes, "at", lambda *given, **more: events.append("modes") or modes(*given, **more))
    result = surrogate.solve(parameters, on_decision=events.append)
    assert len(result.samples(2)) == 2 and events[1:] == ["modes"] and np.array_equal(events[0], result.decision)
    assert result.seconds["online_fom"] < result.seconds["decision"] < result.seconds["online"]
