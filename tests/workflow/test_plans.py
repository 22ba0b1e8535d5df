"""The user's plan and the best run as floors, and warnings that follow what is at stake."""

import re

import numpy as np
import pytest

import hdsa_fe as hdsa
from hdsa_fe.workflow.offline import design
from tests.helpers import array_model, codes, warming

pytestmark = pytest.mark.parallel
X = np.linspace(0, 1, 12)
SHAPES = np.exp(-12 * (X - np.linspace(0, 1, 3)[:, None]) ** 2)


def saturating(z, p):
    return 1 + np.tanh(z @ SHAPES * p[0] - 1) * np.exp(-p[1] * X)


@pytest.fixture(scope="module")
def surrogate():
    model = array_model(saturating, 12, decisions=hdsa.Vector(3, (0, 2)))
    return hdsa.train(hdsa.Problem(model, hdsa.Tracking(model, 1.3, regularization=0.01)), parameters=[1.0, 0.3])


def test_a_plan_is_kept_while_the_model_ignores_the_parameters(surrogate):
    result = surrogate.solve([1.8, 1.5], 0, start=[0.3, 0.4, 0.5])
    assert result.decision.tolist() == [0.3, 0.4, 0.5] and "kept_plan" in codes(result)
    assert 0 <= result.objective_interval[0] < result.objective_interval[1] == np.inf
    assert any("ignores" in text for text in result.warnings) and result.samples(2).shape == (2, 3)


def test_a_plan_gives_way_to_a_gain_that_training_has_tested(surrogate):
    result = surrogate.solve([1.0, 0.3], 0, start=[0.3, 0.4, 0.5])
    assert np.allclose(result.decision, surrogate.solve(fom_runs=0).decision, atol=0.01) and not result.warnings


def test_the_first_run_is_at_the_plan_and_an_earlier_result_is_one(surrogate):
    first = surrogate.solve([1.3, 0.5], 4, start=[0.3, 0.4, 0.5]).validate()
    assert first.runs[0].decision.tolist() == [0.3, 0.4, 0.5] and first.objective_value < first.runs[0].value / 10
    second = surrogate.solve([1.3, 0.5], 1, start=first).validate()
    assert np.array_equal(second.runs[0].decision, first.decision)
    assert second.objective_value <= first.objective_value * (1 + 1e-9)
    assert surrogate.session(parameters=[1.3, 0.5], start=first).ask()[0].tolist() == first.decision.tolist()


def test_a_plan_that_training_has_beaten_gets_a_run_only_if_the_optimum_disappoints(surrogate):
    plan, model = [0.3, 0.4, 0.5], surrogate.problem.model
    for offset, is_asked in ((0.0, False), (1.0, True)):
        session = surrogate.session(start=plan)
        (first,) = session.ask()
        assert np.allclose(first, surrogate.optimum.decision)
        session.tell(first, model.solve(first, [1.0, 0.3]) + offset)
        assert any(each.tolist() == plan for each in session.ask()) == is_asked


def test_a_projection_keeps_an_optimal_plan_and_leaves_a_poor_one():
    surrogate = hdsa.train(problem := warming(), parameters=0.2)
    best = hdsa.minimize(hdsa.FullProblem(problem.model, problem.objective, 0.7), np.ones(10), tolerance=1e-12)
    assert np.array_equal(surrogate.solve(0.7, 0, start=best).decision.ravel(), best.decision)
    assert surrogate.solve(0.7, 0, start=np.ones(10)).validate().objective_value < 1.01 * best.value


@pytest.mark.parametrize(("start", "message"), [([0, 0, 3], "breaks the bounds"), ([0, 0], "shape"), ("plan", "start")])
def test_a_wrong_plan_is_refused(surrogate, start, message):
    with pytest.raises(hdsa.InputError, match=message):
        surrogate.solve(start=start)


@pytest.mark.parametrize("runs", [0, 1])
def test_a_poor_model_returns_no_worse_than_the_best_run_of_training(runs, folder):
    model = array_model(lambda z, _: np.sin(3 * z), 2, decisions=hdsa.Vector(2, (0, 2)))
    problem = hdsa.Problem(model, hdsa.Tracking(model, 1.1))
    hdsa.train(problem, hdsa.ResponseSurface(1), 12).save(folder / "surrogate.h5")
    surrogate = hdsa.Surrogate.load(folder / "surrogate.h5", problem)
    least = min(np.sum((np.sin(3 * point) - 1.1) ** 2) / 2 for point in surrogate.points)
    result = surrogate.solve(fom_runs=runs)
    assert (
        result.validate().objective_value
        <= least * (1 + 1e-12)
        < problem.objective(model.solve(result.rom_decision), result.rom_decision)
    )
    # That run says nothing about another objective.
    other = surrogate.solve(fom_runs=0, objective=hdsa.Tracking(model, -1.0))
    assert np.array_equal(other.decision, other.rom_decision)


def test_training_shows_each_slope_beside_its_best_run(surrogate):
    steps = surrogate.points[:, None] - surrogate.points
    moves_one = np.isclose(np.sort(np.abs(steps)), [0, 0, 0.4]).all(axis=2)
    assert moves_one.sum(axis=1).max() == 3 and len(surrogate.points) <= 28


def test_a_fixed_cost_silences_no_warning_and_each_says_how_many_runs(surrogate):
    model, found = surrogate.problem.model, []
    for fixed in (0.0, 1000.0):
        cost = hdsa.Cost(model, lambda u, z, fixed=fixed: fixed + np.sum((u - 1.3) ** 2) / 2 + z @ z / 200)
        found.append(surrogate.solve([1.8, 1.5], 1, objective=cost))
    assert "not_converged" in codes(found[0]) and codes(found[0]) == codes(found[1])
    assert all(re.search(r"about \d+ more run", text) for text in found[1].warnings)


def test_a_limit_adds_nothing_to_the_interval(surrogate):
    model = surrogate.problem.model
    objective = hdsa.Tracking(model, weight=0.0, regularization=1.0) + hdsa.Limit(model, lower=1.05)
    result = surrogate.solve([1.2, 0.3], 1, objective=objective)
    assert not result.verified and np.allclose(result.objective_interval, result.decision @ result.decision / 2)


@pytest.mark.parametrize("slip", [0.0, 0.1])
@pytest.mark.filterwarnings("ignore:the reduced optimisation")
def test_a_slip_in_hand_written_slopes_is_named(surrogate, slip):
    class Squares(hdsa.Objective):
        def densities(self, states, samples):
            return self.space.comm.allreduce(np.sum((states - 1.3) ** 2, axis=1))

        def slopes(self, states, samples):
            return 2 * (states - 1.3 - slip)

        def curvatures(self, states, changes, samples):
            return 2 * changes

    result = surrogate.solve([1.1, 0.3], 2, objective=Squares(surrogate.problem.model))
    assert ("wrong_slopes" in codes(result)) == bool(slip)


@pytest.mark.parametrize(("parameters", "most"), [([1.0], 12 + 33), (hdsa.Box([0.5], [1.5]), 1.5 * (12 + 33))])
def test_the_design_follows_the_decision_unless_a_campaign_has_begun_with_another(
    parameters, most, folder, monkeypatch
):
    model = array_model(lambda z, p: p[0] * np.cumsum(z), 33, decisions=hdsa.Vector(33, (0, 1)))
    problem = hdsa.Problem(model, hdsa.Tracking(model, 1.0))

    def asked(name):
        return [each.name for each in hdsa.Campaign(folder / name, problem).ask_training(parameters=parameters)]

    with monkeypatch.context() as patch:
        patch.setattr(design, "MOST_RESOLVED", 0)  # the design of 6e9f06b
        former = asked("begun")
    assert len(former) <= 33 < len(asked("new")) <= most
    assert asked("begun") == former
