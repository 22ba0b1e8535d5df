"""Parameters that shift, and plans that go on from an earlier one."""

import firedrake as fd
import numpy as np
import pytest
import scipy.optimize

import hdsa_fe as hdsa
from hdsa_fe.spaces.history import history
from tests.helpers import FLOWS, KNOTS, ROD_TIMES, hidden, least_squares_of, reaction_problem, rod, rod_states, warming

SHIFTS = history([0, 0.25, 0.5], [[0.9], [-0.4], [0.3]])


def assert_is_best_after(result, earlier, kept, slack):
    """The first entries stay, and the rest minimise the objective under the whole history."""
    (matrix, target), decision, before = (
        least_squares_of(result.parameters),
        result.decision.ravel(),
        earlier.decision.ravel(),
    )
    best = scipy.optimize.lsq_linear(matrix[:, kept:], target - matrix[:, :kept] @ before[:kept], (0, 10), "bvls").cost
    values = [np.sum((matrix @ each - target) ** 2) / 2 for each in (decision, before)]
    assert np.array_equal(decision[:kept], before[:kept]) and values[0] - best < slack * (values[1] - best)
    assert result.validate().objective_value == pytest.approx(values[0], rel=1e-6)


@pytest.mark.parallel
def test_a_run_follows_the_whole_history():
    problem, decision = warming(), np.linspace(1, 6, 10)
    matrix, target = least_squares_of(SHIFTS)
    trajectory = problem.model.solve(decision, SHIFTS)
    assert problem.objective(trajectory, decision) == pytest.approx(np.sum((matrix @ decision - target) ** 2) / 2)
    assert problem.model.explains(trajectory, decision, SHIFTS)
    assert not problem.model.explains(trajectory, decision, np.array([0.9]))


@pytest.mark.parallel
@pytest.mark.parametrize("kind", ["projection", "forms"])
def test_reduced_models_follow_it_in_the_form_the_boundary_and_the_objective(kind):
    space, flow = fd.FunctionSpace(fd.UnitIntervalMesh(8), "CG", 1), fd.Constant(0.2)

    def residual(u, u_t, v, z, t):
        return ((u_t + flow * u * u.dx(0) + u**2 - flow * z[0]) * v + 0.1 * u.dx(0) * v.dx(0)) * fd.dx

    decisions, times = hdsa.TimeSeries(KNOTS, 1, (0, 2)), ROD_TIMES[::2]
    model = hdsa.TransientModel(
        space, residual, decisions, 0, times, bcs=fd.DirichletBC(space, flow, 1), theta=1, parameters=flow
    )
    objective = hdsa.Functional(model, lambda u, t: (1 + flow) * (u - 1) ** 2 * fd.dx)
    reduction = hdsa.Projection() if kind == "projection" else hdsa.SimplifiedPhysics(model)
    reduced = hdsa.train(hdsa.Problem(model), reduction, 4 * (kind == "projection"), FLOWS).model.at(model, SHIFTS)
    trajectory, problem = model.solve(np.ones(5), SHIFTS), hdsa.ReducedProblem(reduced, objective.at(SHIFTS))
    assert np.allclose(reduced.predict(np.ones(5)), trajectory, atol=1e-5) and hdsa.check_derivatives(problem).passed
    factors = [1 + hdsa.parameters_at(SHIFTS, time)[0] for time in times]
    expected = objective.weights @ (factors * objective.at([0.0]).history(trajectory))
    assert problem.at(np.ones(5)).value == pytest.approx(expected, rel=1e-4)


def test_an_inferred_system_follows_it_with_exact_derivatives():
    problem = reaction_problem(4)
    winds, product = history([0, 0.1], [[2, 0.5], [1, -0.5]]), hdsa.Pointwise("a", "b")
    recipe = hdsa.OperatorInference({"a": [hdsa.Linear("a"), product], "b": [hdsa.Linear("b"), product, hdsa.Input()]})
    model = hdsa.train(hdsa.Problem(problem.model), recipe, 12, hdsa.Box([1, -0.5], [2, 0.5])).model
    decision, norm = np.full(22, 5.0), problem.model.space.norm
    errors = [
        norm(model.at(problem.model, each).predict(decision) - problem.model.solve(decision, winds))
        for each in (winds, winds["values"][0])
    ]
    assert errors[0] < 0.2 * errors[1]
    assert hdsa.check_derivatives(hdsa.ReducedProblem(model.at(problem.model, winds), problem.objective)).passed


@pytest.mark.parallel
@pytest.mark.parametrize(("trained", "slack"), [("rod_over_flows", 1e-3), ("outside_rod", 0.05)])
def test_plans_chain_in_memory_and_through_their_folders(folder, request, trained, slack):
    surrogate = request.getfixturevalue(trained)
    first = surrogate.solve([0.9])
    second = surrogate.solve(hdsa.Replan(first, 0.25, [-0.4]))
    assert_is_best_after(second, first, 4, slack)
    hdsa.write_report(second, folder, page=False)
    third, again = (surrogate.solve(hdsa.Replan(earlier, 0.4, [1.0])) for earlier in (second, folder))
    assert_is_best_after(third, second, 6, slack)
    assert np.allclose(again.decision, third.decision, atol=1e-4) and len(again.lessons) == 2
    assert again.parameters["times"].tolist() == [0, 0.25, 0.4]
    assert (third.samples(5)[:, :3] == second.decision[:3]).all()


def test_a_model_of_one_flow_learns_from_the_earlier_plan_s_run():
    problem = warming(hidden())
    name = problem.model.space.names[0]
    recipe = hdsa.OperatorInference({name: [hdsa.Input(), hdsa.Linear(name)]})
    surrogate = hdsa.train(problem, recipe, 5, [-0.4])
    informed, uninformed = (
        surrogate.solve(hdsa.Replan(surrogate.solve([0.9], runs), 0.25, [0.8]), 0) for runs in (1, 0)
    )
    misses = [abs(each.predicted_value - each.validate().objective_value) for each in (informed, uninformed)]
    assert misses[0] < 0.3 * misses[1]


def test_a_campaign_hands_the_history_to_the_simulator(folder, outside_rod):
    surrogate, campaign = outside_rod, hdsa.Campaign(folder, outside_rod.problem)
    replan = hdsa.Replan(earlier := surrogate.solve([0.9], 0), 0.25, [-0.4])
    while requests := campaign.ask(surrogate, replan, 1):
        campaign.tell(requests[0].name, rod_states(requests[0].decision, campaign.ask(surrogate, replan)[0].parameters))
    assert_is_best_after(campaign.result(surrogate, replan), earlier, 4, 0.05)


@pytest.mark.parallel
def test_bad_replanning_is_refused_and_the_earlier_result_stays_whole(folder, rod_over_flows):
    surrogate = rod_over_flows
    earlier = surrogate.solve(hdsa.Replan(surrogate.solve([0.2], 0), 0.5, [0.4]), 0)
    hdsa.write_report(earlier, folder, page=False)
    before, decisions = (folder / "plan.h5").read_bytes(), hdsa.TimeSeries(KNOTS, 2, (0, 10))
    for time, message in (
        (1.5, "off the horizon"),
        (np.nan, "off the horizon"),
        (0.3, "began at"),
        (0.9, "nothing is left"),
    ):
        with pytest.raises(hdsa.InputError, match=message):
            surrogate.solve(hdsa.Replan(folder, time, [0.1]))
    for model, part in ((rod(decisions, ROD_TIMES, cells=7), "mesh"), (rod(decisions, ROD_TIMES, bcs=()), "")):
        other = hdsa.train(warming(model), hdsa.SimplifiedPhysics(model))
        for source in (earlier, folder):
            with pytest.raises(hdsa.InputError, match=f"another problem; these differ: .*{part}"):
                other.solve(hdsa.Replan(source, 0.5, [0.1]))
    assert (folder / "plan.h5").read_bytes() == before


def test_a_function_that_cannot_read_a_history_is_told_how():
    model = hdsa.ArrayModel(lambda z, flow: rod_states(z, [2 * flow[0]]), hidden().space, hidden().decisions)
    with pytest.raises(hdsa.InputError, match="parameters_at"):
        model.solve(np.ones(10), SHIFTS)
