"""Each error estimator on its own, against errors that are known exactly."""

from functools import cache

import numpy as np
import pytest

import hdsa_fe as hdsa
from hdsa_fe.discrepancy.calibration import NORMAL
from hdsa_fe.workflow.online.correction import Correction
from hdsa_fe.workflow.online.estimators.base import Query
from hdsa_fe.workflow.online.estimators.held_out import ObjectiveErrors, PredictionErrors
from hdsa_fe.workflow.online.estimators.priors import PriorsAlone
from hdsa_fe.workflow.online.estimators.residual import DualWeightedResidual
from tests.helpers import array_model, least_squares_of, warming

pytestmark = pytest.mark.parallel
X = np.linspace(0, 1, 7)


def query(loop, decision, correction=None, scenario=0):
    """Ask about any decision, whether the loop would choose it or not."""
    correction = correction or loop.proposal().corrections[scenario]
    point = loop.scenarios.risk([correction.problem] * len(loop.scenarios), decision).at(decision)
    modes = cache(lambda: loop.proposer.modes.at(point, gauss_newton=True))
    return Query(decision, correction.value(decision), None, correction, point.points[0], 0.0, modes)


def told(surrogate, parameters, decisions, **options):
    session = surrogate.session(parameters=parameters, **options)
    for decision in decisions:
        session.tell(decision, surrogate.problem.model.solve(decision, parameters))
    return session.loop


def test_the_dual_weighted_residual_is_exact_for_a_linear_model():
    surrogate = hdsa.train(warming(), hdsa.Projection(hdsa.POD(modes=3)), 3, [0.2])
    loop, decision, (matrix, target) = (
        told(surrogate, [0.9], [np.ones(10)]),
        np.linspace(3, 0, 10),
        least_squares_of(0.9),
    )
    loop.spender.takes_adjoints = True
    asked, residual = query(loop, decision), matrix @ decision - target
    found = DualWeightedResidual(loop.proposer.correctors[0], loop.comm, "newton").estimate(asked)
    error = abs(asked.point.value - residual @ residual / 2)
    assert error > 1e-8 and found.is_tested
    assert found.interval == pytest.approx(residual @ residual / 2 + np.array([-error, error]), rel=1e-8)
    assert found.consistent.at(decision).gradient == pytest.approx(residual @ matrix, rel=1e-6)


@pytest.fixture(scope="module")
def tilted():
    """The discrepancy p (1 + z₁) x grows along the first entry, and the model knows nothing of it."""
    model = array_model(lambda z, p: (z[0] + z[1] * X + p[0] * (1 + z[0]) * X**2)[None], grid=[X])
    return hdsa.train(hdsa.Problem(model, hdsa.Tracking(model, 0.3)), hdsa.ResponseSurface(1), 5, [0.0])


def test_it_has_nothing_to_say_of_a_model_without_equations(tilted):
    loop = told(tilted, [0.5], [np.zeros(2)])
    assert (
        DualWeightedResidual(loop.proposer.correctors[0], loop.comm, "newton").estimate(query(loop, np.ones(2) / 2))
        is None
    )


def test_an_error_that_was_seen_sets_the_interval_at_the_same_step(tilted):
    """After one observation, the standardised error is that very error, so the interval follows in closed form."""
    loop, step, objective = told(tilted, [0.5], [np.zeros(2)]), np.array([0.4, 0]), tilted.problem.objective
    asked, estimator = query(loop, step), PredictionErrors(tilted.model)
    assert not estimator.estimate(asked).is_tested
    (run,) = told(tilted, [0.5], [step]).sweeps.runs()
    estimator.observe(asked.correction, run)
    predicted = asked.correction.state(step)
    up, down = (objective(predicted + sign * NORMAL * (run.trajectory - predicted), step) for sign in (1, -1))
    found = estimator.estimate(asked)
    assert found.is_tested and found.interval[1] == pytest.approx(max(up, down))
    assert found.interval[0] == pytest.approx(asked.value - abs(up - down) / 2)
    assert found.interval[0] < run.value < found.interval[1]


def test_the_optimum_s_covariance_grows_with_the_square_of_the_errors(tilted):
    loop, step = told(tilted, [0.5], [np.zeros(2)]), np.array([0.4, 0])
    asked, (run,), covariances = query(loop, step), told(tilted, [0.5], [step]).sweeps.runs(), []
    for factor in (1, 3):
        estimator, predicted = PredictionErrors(tilted.model), asked.correction.state(step)
        estimator.observe(
            asked.correction, type(run)(step, run.value, predicted + factor * (run.trajectory - predicted))
        )
        covariances.append(estimator.estimate(asked).covariance())
    assert np.trace(covariances[0]) > 0 and covariances[1] == pytest.approx(9 * covariances[0])


def test_a_member_without_a_run_gets_the_error_of_the_others_first_runs(tilted):
    session, model = tilted.session(parameters=hdsa.Members([[0.05], [0.1], [0.08]])), tilted.problem.model
    decision = np.array([0.8, 0.5])
    for parameters in ([0.05], [0.1]):
        session.tell(decision, model.solve(decision, parameters), parameters)
    values = np.array([tilted.problem.objective(model.solve(decision, [p]), decision) for p in (0.0, 0.05, 0.1)])
    asked = query(session.loop, decision, scenario=2)
    found, error = ObjectiveErrors(session.loop.sweeps).estimate(asked), np.sqrt(np.mean((values[1:] - values[0]) ** 2))
    assert found.interval == pytest.approx(asked.value + NORMAL * error * np.array([-1, 1]), rel=1e-4)
    assert asked.modes().values @ np.diag(found.covariance()) / 2 == pytest.approx(2 * error, rel=1e-4)


def test_before_any_run_the_error_is_that_of_training(rod_over_flows):
    loop = rod_over_flows.session(parameters=[0.3]).loop
    reduced = loop.proposer.correctors[0].reduced
    asked = query(loop, loop.start, Correction(reduced, reduced))
    found, share = ObjectiveErrors(loop.sweeps).estimate(asked), rod_over_flows.model.diagnostics["optimum_miss"]
    assert found.gap == pytest.approx(max(share, 0.001) * asked.value) and not found.is_tested


def test_the_priors_alone_give_the_paper_s_covariance(tilted):
    """With one run at the center, only the slope of δ is open: Σ = σ² H⁻¹ K H⁻¹ with σ² = J_uᵀ W_u⁻¹ J_u."""
    method = hdsa.Method(hyperparameters=hdsa.Hyperparameters(variation=0.5, noise=0.0))
    loop = told(tilted, [0.5], [np.zeros(2)], method=method)
    asked = query(loop, np.zeros(2))
    modes, posterior = asked.modes(), asked.correction.posterior
    found = modes.vectors.T @ PriorsAlone(PredictionErrors(tilted.model)).estimate(asked).covariance() @ modes.vectors
    inverse = np.linalg.inv(asked.point.hessian(gauss_newton=True)(np.eye(2)))
    shape = inverse @ posterior.decision_prior.kernel(np.eye(2)) @ inverse
    assert np.trace(found) > 0 and found / np.trace(found) == pytest.approx(shape / np.trace(shape), rel=1e-4)
