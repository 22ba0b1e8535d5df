"""An online phase that spends by need, keeps its deadline, and says what it cannot know."""

import time
from functools import cache

import firedrake as fd
import numpy as np
import pytest
from scipy.optimize import lsq_linear

import hdsa_fe as hdsa
from hdsa_fe.optimization import deadline
from hdsa_fe.workflow import runs
from hdsa_fe.workflow.online import driver
from tests.helpers import FLOWS, array_model, least_squares_of, warming

pytestmark = pytest.mark.parallel
X = np.linspace(0, 1, 7)


def codes(result):
    return [each.code for each in result.warnings]


def ratio(result, flow):
    """Return J/J*, from dense algebra."""
    matrix, target = least_squares_of(flow)
    decisions = result.objective.decisions
    least = lsq_linear(matrix, target, (decisions.lower, decisions.upper), "bvls", tol=1e-14).cost
    return np.sum((matrix @ result.decision.ravel() - target) ** 2) / 2 / least


@cache
def poor():
    return hdsa.train(warming(), hdsa.Projection(hdsa.POD(modes=2)), 4, [0.2])


def test_a_good_model_needs_no_linear_solve_and_a_poor_one_gets_some(rod_over_flows):
    good, mended = rod_over_flows.solve([0.9]), poor().solve([0.9])
    assert good.fom_runs["adjoint"] == 0 < mended.fom_runs["adjoint"]
    assert ratio(good, 0.9) < 1.001 and ratio(mended, 0.9) < 1.01 and not good.warnings
    assert rod_over_flows.solve([0.9], adjoint=True).fom_runs["adjoint"] >= 1
    converged = poor().solve([0.9], 4)
    assert ratio(converged, 0.9) < 1.0002 and converged.stop == "converged"


def test_looking_at_the_estimate_does_not_change_the_next_run():
    asked = []
    for looks in (False, True):
        session = poor().session(parameters=[0.9])
        for _ in range(2):
            (decision,) = session.ask() or [session.start]
            session.tell(decision, poor().problem.model.solve(decision, [0.9]))
            if looks:
                session.estimate()
        asked.append(session.runs[-1].decision)
    assert np.array_equal(*asked)


@pytest.mark.parametrize("flow", [-1.0, 0.5, 2.0])
@pytest.mark.parametrize("is_poor", [False, True])
def test_with_no_run_the_warnings_follow_the_true_loss(flow, is_poor):
    surrogate = poor() if is_poor else hdsa.train(warming(), runs=9, parameters=[0.2])
    result = surrogate.solve([flow], 0)
    (low, high), found = result.objective_interval, ratio(result, flow)
    assert low <= result.validate().objective_value <= high and result.fom_runs["adjoint"] >= 1
    assert found > 1.01 or not result.warnings
    assert found < 1.1 or {"not_converged", "outside_training_range"} <= set(codes(result))
    assert is_poor or found < 1.01


def test_parameters_between_trained_members_are_not_tested_ones():
    model = array_model(lambda z, p: (z[0] + z[1] * X + np.sin(np.pi * p[0]) * X**2)[None], grid=[X])
    problem = hdsa.Problem(model, hdsa.Tracking(model, model.space.scatter(0.3 + X[None] ** 3), regularization=1e-3))
    surrogate = hdsa.train(problem, hdsa.ResponseSurface(1), 12, hdsa.Members([[0.0], [1.0]]))
    assert not surrogate.solve([1.0], 0).warnings and "outside_training_range" in codes(surrogate.solve([0.5], 0))


def test_a_file_knows_its_objective(folder, outside_rod):
    outside_rod.save(folder / "s.h5")
    model, own = outside_rod.problem.model, outside_rod.problem.objective
    for objective, is_tested in (
        (own, True),
        (2 * own, False),
        (hdsa.Tracking(model, own.target[:, ::-1] + 0.1), False),
        (own + hdsa.Limit(model, upper=50.0), False),
    ):
        result = hdsa.Surrogate.load(folder / "s.h5", hdsa.Problem(model, objective)).solve([0.3], 0)
        assert ("untested" not in codes(result)) == is_tested


@cache
def bistable(guess):
    """u³ − u = z has a lower and an upper branch for |z| < 0.385."""
    space, load = fd.FunctionSpace(fd.UnitIntervalMesh(6), "CG", 1), fd.Constant(0.0)
    return hdsa.SteadyModel(
        space,
        lambda u, v, z: ((u**3 - u - z[0] - load) * v + 0.5 * u.dx(0) * v.dx(0)) * fd.dx,
        hdsa.Vector(1, (-1, 2)),
        guess=guess,
        parameters=load,
    )


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_another_steady_state_is_in_the_interval_and_warned_of():
    model = bistable(-1.0)
    objective = hdsa.Tracking(model, -0.95, regularization=1e-3)
    surrogate = hdsa.train(hdsa.Problem(model, objective), hdsa.Projection(), [[-0.3], [0.0], [2.0]], 0.0)
    result = surrogate.solve(0.0, 0)
    low, high = result.objective_interval
    assert "several_states" in codes(result) and low <= result.validate().objective_value and high > 1.8
    at_fold = surrogate.solve(0.0, 0, objective=hdsa.Tracking(model, -0.3, regularization=1e-3))
    assert {"several_states", "not_converged"} & set(codes(at_fold))


def test_a_model_that_diverges_at_the_run_leaves_the_run(monkeypatch, rod_over_flows):
    session = rod_over_flows.session(parameters=[0.5])
    session.tell(session.start, rod_over_flows.problem.model.solve(session.start, [0.5]))

    def diverge(*_):
        raise hdsa.DivergenceError("the reduced model diverges")

    monkeypatch.setattr(type(rod_over_flows.model), "linearize", diverge)
    result = session.result()
    assert session.ask() == [] and result.verified and result.objective_value == session.best.value
    assert codes(result) == ["failed_prediction"] and result.stop == "stalled" and result.summary() and repr(result)


def test_a_jump_in_the_objective_is_told_from_a_hinge():
    model = bistable(-1.0)
    step, hinge, with_decision = (
        hdsa.Functional(model, lambda u, z, t, form=form: form(u, z) * fd.dx)
        for form in (
            lambda u, z: fd.conditional(u < 300, 1.0, 0.0),
            lambda u, z: fd.conditional(u > 1, (u - 1) ** 2, 0.0) + fd.conditional(u > 0, u, -u),
            lambda u, z: u**2 + fd.conditional(z[0] > 0.2, 1.0, 0.0),
        )
    )
    assert step.jumps() and with_decision.jumps() and not hinge.jumps() and (hinge + step).jumps()


class Clock:
    """Stands still but for the runs, each of which takes one second."""

    now = time.perf_counter()

    def perf_counter(self):
        return self.now


def test_a_resumed_training_remembers_how_long_a_run_takes(monkeypatch, folder):
    clock = Clock()
    for module in (runs, driver, deadline, hdsa.workflow.surrogate):
        monkeypatch.setattr(module, "time", clock)

    plain = array_model(lambda z, p: (z[0] + z[1] * X + p[0] * X**2)[None], grid=[X])

    class Slow(hdsa.FullModel):
        def _solve(self, decision, parameters):
            Clock.now += 1
            return plain.solve(decision, parameters)

        def fingerprint(self, parameters):
            return f"slow {parameters}"

    model = Slow(plain.space, plain.decisions)
    problem, members = hdsa.Problem(model, hdsa.Tracking(model, 1.0)), hdsa.Members(np.linspace(0, 1, 10)[:, None])
    first, again = (hdsa.train(problem, hdsa.ResponseSurface(1), 5, [0.5], store=folder) for _ in range(2))
    assert again.record["reused"] == 5 and again.record["seconds_per_run"] == pytest.approx(1)
    first.record["seconds_per_run"] = 0.0  # as after a campaign
    for surrogate in (again, first):
        result = surrogate.solve(members, 10, deadline=3.5)
        assert len(result.runs) == 3 and result.stop == "deadline"


def test_a_deadline_with_no_time_for_an_adjoint_gets_none():
    session, model = poor().session(parameters=[0.9]), poor().problem.model
    session.tell(session.start, model.solve(session.start, [0.9]))
    with deadline.within(deadline.Deadline(time.perf_counter() + 1000, seconds_per_run=500)):
        result = session.result()
    assert result.fom_runs["adjoint"] <= 1 and result.stop == "deadline"
    assert ratio(result, 0.9) < 1.1 or result.warnings


def test_the_cost_and_the_gain_are_told_in_full_runs(capsys):
    surrogate = hdsa.train(warming(), runs=8, parameters=FLOWS, verbose=True)
    result = surrogate.solve([0.4], verbose=True)
    cost, seconds, lines = result.cost_in_runs, result.seconds, dict(result.table())
    assert (
        cost["online"] == pytest.approx(seconds["online"] / seconds["per_run"])
        and cost["online"] > cost["decision"] > 1
    )
    assert lines["against the full model"] == surrogate.gain and "online time in full runs" in lines
    shown = capsys.readouterr().err
    stages = "fitting", "reduced optima", "storing", surrogate.gain, "optimising", "correcting", "uncertainty"
    assert all(stage in shown for stage in stages) == (surrogate.problem.comm.rank == 0)
    surrogate.record.update(seconds_per_decision=1e9)
    assert surrogate.gain.endswith("optimising the full model is the faster way")
    surrogate.record.update(
        seconds_per_run=2, seconds_per_adjoint=2, seconds_per_decision=1, gradients_needed=5, seconds=95
    )
    assert surrogate.gain.endswith("20 times faster, which repays training in 5 decisions")
