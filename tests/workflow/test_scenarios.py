"""One loop for every kind of parameters, whoever makes the runs, and with every feature."""

import json

import firedrake as fd
import numpy as np
import pytest
import scipy.optimize

import hdsa_fe as hdsa
from hdsa_fe.fom.derived import JointModel
from hdsa_fe.optimization.full import full_gradient
from hdsa_fe.optimization.risk import Risk, risk_of
from hdsa_fe.spaces.parameters import Joint
from tests.helpers import ROD_POINTS, WORLD, array_model, codes, least_squares_of, rod, rod_states, warns

VALUES, WEIGHTS = np.array([[-0.5], [0.2], [1.0]]), np.array([0.2, 0.5, 0.3])
MEMBERS, X = hdsa.Members(VALUES, WEIGHTS), np.linspace(0, 1, 9)
PRIOR, SYSTEMS = hdsa.Uncertain([0.3], 0.3), list(map(least_squares_of, VALUES))


def readings(model, flow=0.7):
    """Return sensors on the rod whose readings are those of the dense model."""
    places, outputs = [3, 6, 9, 12], [4, 8, 12, 16]
    values = rod_states(np.linspace(1, 4, 10), [flow])[np.ix_(outputs, places)]
    return hdsa.Sensors(model, ROD_POINTS[places], values, 0.05, model.space.times[outputs]) + hdsa.Prior(
        model, 3.0, duration=0.3
    )


def true_values(decision):
    return np.array([np.sum((matrix @ decision - target) ** 2) / 2 for matrix, target in SYSTEMS])


@pytest.mark.parallel
@pytest.mark.parametrize("kind", ["rod_over_flows", "hidden_rod"])
@pytest.mark.parametrize(("feature", "budget"), [(None, 0), (None, 3), ("limit", 2), ("sensors", 1)])
def test_one_member_equals_its_plain_parameters(request, kind, feature, budget):
    surrogate = request.getfixturevalue(kind)
    model, objective = surrogate.problem.model, surrogate.problem.objective
    objective = {None: objective, "limit": objective + hdsa.Limit(model, upper=1.2), "sensors": readings(model)}[
        feature
    ]
    plain, member = (
        surrogate.solve(each, budget, objective=objective).validate()
        for each in ([0.7], hdsa.Members([[0.7]], risk=0.5))
    )
    first, second = (each.summary() | dict.fromkeys(("seconds", "members")) for each in (plain, member))
    assert json.dumps(first, default=list) == json.dumps(second, default=list)
    assert np.array_equal(plain.samples(3), member.samples(3)) and member.members.values == [plain.objective_value]


@pytest.mark.parametrize("kind", ["plain", "members", "uncertain", "replanned members"])
def test_solve_a_session_and_a_campaign_agree(hidden_rod, folder, kind):
    problem, options = hidden_rod.problem, {"method": hdsa.Method(batch=2)}
    if kind == "uncertain":
        options["objective"] = readings(problem.model)
    later = hdsa.Replan(hidden_rod.solve([0.2], 0), 0.25, MEMBERS)
    parameters = {"plain": [0.7], "members": MEMBERS, "uncertain": PRIOR, "replanned members": later}[kind]
    solved, session = hidden_rod.solve(parameters, 8, **options), hidden_rod.session(parameters=parameters, **options)
    while requests := session.requests(8 - len(session.runs)):
        for decision, own in requests:
            session.tell(decision, problem.model.solve(decision, own), own)
    campaign = hdsa.Campaign(folder, problem)
    while requests := campaign.ask(hidden_rod, parameters, 8, **options):
        for request in reversed(requests):
            campaign.tell(request.name, rod_states(request.decision, request.parameters))
    assert len(solved.runs) > 2
    for other in (session.result(), campaign.result(hidden_rod, parameters, **options)):
        assert np.allclose([run.decision for run in other.runs], [run.decision for run in solved.runs], atol=1e-6)
        assert np.allclose(other.decision, solved.decision, atol=1e-6) and codes(other) == codes(solved)


def test_a_session_says_what_it_lacks(hidden_rod):
    session, trajectory = hidden_rod.session(parameters=MEMBERS), hidden_rod.problem.model.solve(np.ones(10), [0.2])
    for call, message in (
        (session.ask, "call requests"),
        (lambda: session.tell(np.ones(10), trajectory), "give the parameters of each run"),
        (lambda: session.tell(np.ones(10), trajectory, [0.3]), "nor those of one of its members"),
        (session.estimate, "at least one run"),
    ):
        with pytest.raises(hdsa.InputError, match=message):
            call()
    assert not session.runs


@pytest.mark.parallel
@pytest.mark.parametrize("level", [pytest.param(0.0, marks=pytest.mark.once), 0.7])
def test_a_limit_holds_in_every_member(rod_over_flows, level):
    problem = rod_over_flows.problem
    objective = problem.objective + hdsa.Limit(problem.model, upper=1.1)
    result = rod_over_flows.solve(hdsa.Members(VALUES, WEIGHTS, level), 9, objective=objective).validate()
    slopes = np.vstack([np.array([rod_states(unit, flow).ravel() for unit in np.eye(10)]).T for flow in VALUES])
    constraints = [
        {"type": "ineq", "fun": lambda x: 1.1 - slopes @ x[:10]},
        {"type": "ineq", "fun": lambda x: x[11:] + x[10] - true_values(x[:10])},
    ]
    best = scipy.optimize.minimize(
        lambda x: x[10] + WEIGHTS @ x[11:] / (1 - level),
        np.ones(14),
        bounds=[(0, 10)] * 10 + [(None, None)] + [(0, None)] * 3,
        constraints=constraints,
        options={"ftol": 1e-10, "maxiter": 300},
    )
    assert result.objective_value == pytest.approx(best.fun, rel=5e-3) and result.keeps_limits
    assert (slopes @ result.decision.ravel()).max() == pytest.approx(1.1, abs=2e-3)
    assert result.objective_value == pytest.approx(risk_of(true_values(result.decision.ravel()), WEIGHTS, level))
    assert not result.members.mean_plan_keeps_limits and not result.warnings


def test_a_risk_with_limits_has_exact_derivatives(rod_over_flows):
    problem = rod_over_flows.problem
    limit = hdsa.Limit(problem.model, upper=0.5)
    limit = limit.augmented(
        type(limit.multipliers)(limit.multipliers.lower, limit.multipliers.upper, 0.01 + limit.multipliers.values)
    )
    each = [
        hdsa.ReducedProblem(rod_over_flows.model.at(problem.model, flow), problem.objective + limit) for flow in VALUES
    ]
    risk = Risk(each, WEIGHTS, 0.6, np.ones(10))
    risk.width = 0.3  # wide enough for the Taylor steps
    assert hdsa.check_derivatives(risk).passed


def test_a_limit_goes_with_uncertain_parameters(hidden_rod):
    model = hidden_rod.problem.model
    free, limited = (
        hidden_rod.solve(PRIOR, 6, objective=readings(model) + extra).validate()
        for extra in (0, hdsa.Limit(model, upper=1.0))
    )
    highest = [rod_states(each.decision, each.parameters).max() for each in (free, limited)]
    assert highest[0] > 1.1 and highest[1] == pytest.approx(1.0, abs=0.01)
    assert limited.keeps_limits == ("broken_limit" not in codes(limited))


@pytest.mark.parallel
def test_sensors_give_members_the_dense_laplace_posterior(rod_over_flows):
    result = rod_over_flows.solve(MEMBERS, 3, objective=readings(rod_over_flows.problem.model))
    read = np.ix_([4, 8, 12, 16], [3, 6, 9, 12])
    jacobians = [np.array([rod_states(unit, flow)[read].ravel() for unit in np.eye(10)]) / 0.05 for flow in VALUES]
    precision = sum(weight * each @ each.T for weight, each in zip(WEIGHTS, jacobians, strict=True))
    assert result.laplace.covariance() == pytest.approx(
        np.linalg.inv(precision + result.objective.penalty_matrix), rel=1e-5
    )
    assert result.laplace.readings == 16 and "poor_fit" in codes(result)


@pytest.fixture(scope="module")
def surface():
    """A response surface of the rod with two constant heaters, which follows the flow only roughly."""
    model = rod(hdsa.Vector(2, (0, 10)))
    problem = hdsa.Problem(model, hdsa.Tracking(model, 1.0, regularization=1e-3))
    return hdsa.train(problem, hdsa.ResponseSurface(1), 8, hdsa.Box([0.0], [0.6]))


@pytest.mark.parallel
def test_adjoints_make_members_converge(surface):
    plain, helped = (surface.solve(MEMBERS, 9, adjoint=adjoint) for adjoint in (False, True))
    full = [hdsa.FullProblem(surface.problem.model, surface.problem.objective, flow) for flow in VALUES]
    best = hdsa.minimize(Risk(full, WEIGHTS), [1, 1], tolerance=1e-10).value
    assert helped.stop == "converged" and helped.objective_value == pytest.approx(best, rel=2e-4)
    assert plain.stop == "budget" and plain.fom_runs["adjoint"] == 0 < helped.fom_runs["adjoint"]


@pytest.mark.parallel
def test_adjoints_give_uncertain_parameters_their_gradient(surface):
    model, point = surface.problem.model, np.array([3, 5, 0.5])
    sensors = hdsa.Sensors(model, [0.25, 0.5, 1.0], [[0.4, 0.7, 0.5], [0.6, 1.2, 1.6]], 0.1, [0.5, 1.0])
    joint = JointModel(model, Joint(model.decisions, PRIOR))
    objective = sensors.widened(joint.decisions)

    def cost(point):
        return sensors(model.solve(point[:2], point[2:]), point[:2])

    gradient = full_gradient(objective, joint.linearize(point, joint.solve(point), None), point)
    assert gradient == pytest.approx(scipy.optimize.approx_fprime(point, cost, 1e-7), rel=1e-4)
    result = surface.solve(PRIOR, 8, objective=sensors, adjoint=True)
    found = np.append(result.decision, result.parameters)
    best = scipy.optimize.minimize(lambda x: cost(x) + ((x[2] - 0.3) / 0.3) ** 2 / 2, found, options={"eps": 1e-6})
    assert result.stop == "converged" and result.objective_value == pytest.approx(best.fun, rel=1e-3)


def test_told_gradients_serve_members_as_adjoints_do(surface):
    session, (model, objective) = (
        surface.session(parameters=MEMBERS),
        (surface.problem.model, surface.problem.objective),
    )
    while requests := session.requests(24 - len(session.runs)):
        for decision, flow in reversed(requests):
            session.tell(decision, model.solve(decision, flow), flow)
        for flow in VALUES:
            session.tell_gradient(
                hdsa.FullProblem(model, objective, flow).at(session.best.decision).gradient, None, flow
            )
    assert session.result().objective_value == pytest.approx(
        surface.solve(MEMBERS, 9, adjoint=True).objective_value, rel=1e-3
    )
    assert session.result().stop == "converged"


def test_members_take_a_batch_and_show_progress(surface, capsys):
    requests = surface.session(parameters=MEMBERS, method=hdsa.Method(batch=2)).requests()
    assert len(requests) == 6 and len({request.decision.tobytes() for request in requests}) == 2
    surface.solve(MEMBERS, 3, verbose=True)
    assert "3/3" in capsys.readouterr().err


def test_a_switch_keeps_members_from_converging_on_adjoints_alone():
    space, flow = fd.FunctionSpace(fd.UnitIntervalMesh(8), "CG", 1), fd.Constant(0.2)

    def residual(u, v, z):
        source = fd.conditional(z[0] > 0.5, 2, 1) * z[0]
        return ((flow * u.dx(0) + u - source) * v + 0.1 * u.dx(0) * v.dx(0)) * fd.dx

    model = hdsa.SteadyModel(space, residual, hdsa.Vector(1, (0, 1)), bcs=fd.DirichletBC(space, 0, 1), parameters=flow)
    surrogate = hdsa.train(hdsa.Problem(model, hdsa.Tracking(model, 0.2)), runs=4, parameters=[0.2])
    one, more = (surrogate.solve(MEMBERS, budget) for budget in (3, 15))
    assert one.stop == "budget" and more.stop == "converged" and len(more.runs) >= 6


def line(function):
    model = array_model(function, decisions=hdsa.Vector(2, (-2, 2)), grid=[X])
    return hdsa.train(hdsa.Problem(model, hdsa.Tracking(model, 1.0)), hdsa.ResponseSurface(1), 5, [0.0])


def test_the_linear_update_is_exact_for_members_of_an_affine_model():
    surrogate, method = line(lambda z, p: (z[0] + z[1] * X + p[0] * X)[None]), hdsa.Method("linear")
    assert surrogate.solve(MEMBERS, 3, method=method).decision == pytest.approx([1, -WEIGHTS @ VALUES[:, 0]], abs=1e-3)
    with pytest.raises(hdsa.InputError, match="no risk"):
        surrogate.solve(hdsa.Members(VALUES, risk=0.5), 3, method=method)


@pytest.mark.parallel
def test_a_member_that_always_fails_is_predicted_and_never_verified(folder):
    surrogate = line(lambda z, p: (z[0] + z[1] * X + p[0] * X**2)[None] * (np.nan if p[0] > 0.9 else 1))
    with warns("an online run failed"):
        result = surrogate.solve(MEMBERS, 30)
    assert not result.verified and result.stop != "converged" and "failed_prediction" in codes(result)
    assert result.members.runs[2] == 0 and result.decision[1] < -0.05 and np.isfinite(result.samples(2)).all()
    hdsa.write_report(result, folder, page=False)
    WORLD.barrier()
    json.loads((folder / "summary.json").read_text(), parse_constant=pytest.fail)


def test_a_decision_at_which_one_member_fails_is_avoided():
    surrogate = line(lambda z, p: (z[0] + z[1] * X + p[0] * X)[None] * (np.nan if p[0] > 0.9 and z[1] < -0.1 else 1))
    with warns("an online run failed"):
        result = surrogate.solve(MEMBERS, 30)
    assert any(run.trajectory is None for run in result.runs)
    assert all(run.trajectory is not None for run in result.runs if np.array_equal(run.decision, result.decision))
    assert result.stop != "converged"


def test_the_interval_after_one_sweep_holds_the_true_mean():
    def curved(z, p):
        return (np.exp((z[0] + p[0]) * X) + z[1] * (1 + p[1] * z[0]) * np.cos(3 * X))[None]

    model, inside = array_model(curved, grid=[X]), 0
    problem = hdsa.Problem(model, hdsa.Tracking(model, model.space.scatter(2 * X[None])))
    for seed in range(6):
        members = hdsa.Members(0.3 * np.random.default_rng(seed).normal(size=(6, 2)))
        result = hdsa.train(problem, parameters=members, seed=seed).solve(members, 6)
        low, high = result.objective_interval
        inside += low <= result.validate().objective_value <= high
    assert inside >= 5
