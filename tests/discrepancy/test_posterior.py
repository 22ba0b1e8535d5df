"""The posterior and the update against Bayes' rule over θ, in 60-digit arithmetic."""

import mpmath
import numpy as np
import pytest
import scipy.linalg

import hdsa_fe as hdsa
from hdsa_fe.discrepancy.decision_prior import DecisionPrior
from hdsa_fe.discrepancy.priors import FieldPrior, StatePrior
from hdsa_fe.linalg.lowrank import Factored
from tests.helpers import interval_matrices

pytestmark = pytest.mark.parallel
NODES, TIMES, PROFILE = np.array([0, 0.3, 1.0]), np.array([0, 0.5]), np.array([0.2, 1.0])
MASS, STIFFNESS = interval_matrices(NODES)
SPACE = hdsa.StateSpace.from_arrays(times=TIMES, mass=MASS, stiffness=STIFFNESS)
DECISIONS = hdsa.TimeSeries([0, 0.2, 0.5], 1, (-3, 3))
STATE_PRIOR = StatePrior(SPACE, [FieldPrior(SPACE.fields[0], TIMES, 0.05, 0.02, PROFILE, 1.7)])
DECISION_PRIOR = DecisionPrior(DECISIONS, 0.8, 0.03)

# The same priors, written out.
STATE_MASS, DECISION_MASS = np.kron(np.diag([0.25, 0.25]), MASS), np.diag([0.1, 0.25, 0.15])
IN_SPACE = np.linalg.inv(0.05 * STIFFNESS + MASS)
IN_TIME = np.linalg.inv(0.02 * interval_matrices(TIMES)[1] + np.diag([0.25, 0.25])) * np.sqrt(
    np.outer(PROFILE, PROFILE)
)
STATE_COVARIANCE = 1.7 * np.kron(IN_TIME, IN_SPACE @ MASS @ IN_SPACE)
DECISION_COVARIANCE = 0.8 * np.linalg.inv(0.03 * interval_matrices(DECISIONS.knots)[1] + DECISION_MASS)


def evaluation(step, constant=1.0):
    """The matrix that maps θ to δ(center + step)."""
    return np.kron(np.append(constant, DECISION_MASS @ step), np.eye(6))


def dense_posterior(steps, data, noise):
    """Return θ's mean, and a function that carries its covariance through a matrix."""
    mpmath.mp.dps = 60
    exact = lambda values: mpmath.matrix(np.asarray(values).tolist())  # noqa: E731
    precision = exact(np.kron(scipy.linalg.block_diag(1, DECISION_COVARIANCE), STATE_COVARIANCE)) ** -1
    load = mpmath.zeros(24, 1)
    for step, values in zip(steps, data, strict=True):
        weighted = exact(evaluation(step)).T * exact(STATE_MASS) / noise
        precision, load = precision + weighted * exact(evaluation(step)), load + weighted * exact(values.ravel())
    covariance = precision**-1
    plain = lambda matrix: np.array(matrix.tolist(), dtype=float)  # noqa: E731
    return plain(covariance * load).ravel(), lambda matrix: plain(exact(matrix) * covariance * exact(matrix).T)


def case(runs, repeated, at_zero, noise):
    generator = np.random.default_rng(runs)
    center = generator.normal(size=3) * (not at_zero)
    steps, data = generator.normal(size=(runs, 3)), generator.normal(size=(runs, 2, 3))
    steps[:1] = 0
    if repeated:
        steps[2] = steps[1]
    posterior = hdsa.Posterior(
        STATE_PRIOR, DECISION_PRIOR, center, center + steps, [SPACE.scatter(d) for d in data], noise
    )
    return posterior, center, *dense_posterior(steps, data, noise)


def relative(first, second):
    return np.linalg.norm(first - second) / np.linalg.norm(second)


@pytest.mark.parametrize("noise", [1e-2, 1e-6, 1e-12])
@pytest.mark.parametrize(
    ("runs", "repeated", "at_zero"), [(1, False, False), (3, False, False), (3, True, False), (3, False, True)]
)
def test_the_mean_and_covariance_equal_the_dense_ones(runs, repeated, at_zero, noise):
    posterior, center, mean, carry = case(runs, repeated, at_zero, noise)
    entries = Factored(np.eye(6).reshape(6, 2, 3), SPACE.scatter(np.eye(3)))
    for step in (np.zeros(3), np.array([0.4, -1.0, 0.7])):
        assert relative(SPACE.gather(posterior.mean(center + step)).ravel(), evaluation(step) @ mean) < 1e-8
        assert relative(posterior.covariance(center + step, entries), carry(evaluation(step))) < 1e-8


@pytest.mark.parametrize("noise", [1e-2, 1e-12])
@pytest.mark.parametrize(("runs", "repeated"), [(0, False), (1, False), (3, False), (3, True)])
def test_the_updated_optimum_has_the_dense_distribution(runs, repeated, noise):
    posterior, center, mean, carry = case(runs, repeated, False, noise)
    slope, target = np.random.default_rng(5).normal(size=(6, 3)), np.arange(6.0)
    model = hdsa.ArrayModel(lambda z, _: (slope @ z.ravel()).reshape(2, 3), SPACE, DECISIONS)
    objective = hdsa.Tracking(model, SPACE.scatter(target.reshape(2, 3)), regularization=0.1)
    reduced = hdsa.train(hdsa.Problem(model), hdsa.ResponseSurface(1), 8).model
    point = hdsa.ReducedProblem(reduced, objective).at(center)
    slope = np.array([SPACE.gather(reduced.predict(unit) - reduced.predict(0 * unit)).ravel() for unit in np.eye(3)]).T
    gradient = STATE_MASS @ (SPACE.gather(reduced.predict(center)).ravel() - target)
    mixed = slope.T @ STATE_MASS @ evaluation(np.zeros(3)) + [gradient @ evaluation(unit, 0.0) for unit in np.eye(3)]
    sensitivity = -np.linalg.solve(slope.T @ STATE_MASS @ slope + 0.1 * DECISION_MASS, mixed)

    projector = hdsa.hessian_projector(point.hessian(), np.ones(3, dtype=bool), None, DECISION_PRIOR)
    updated = hdsa.linear_update(point, posterior.mean, projector)
    distribution = hdsa.optimum_distribution(updated, point, posterior, projector)
    assert relative(updated, center + sensitivity @ mean) < 1e-8
    assert relative(distribution.dense_covariance(), carry(sensitivity)) < 1e-8
    assert relative(np.cov(distribution.sample(20000, np.random.default_rng(0)).T), carry(sensitivity)) < 0.05


@pytest.mark.parametrize("runs", [0, 3])
@pytest.mark.once
def test_samples_of_the_discrepancy_have_that_covariance(runs):
    posterior, center, mean, carry = case(runs, False, False, 0.3)
    step, generator = np.array([0.4, -1.0, 0.7]), np.random.default_rng(0)
    samples = np.array([SPACE.gather(posterior.sample(center + step, generator)).ravel() for _ in range(250)])
    whitened = np.linalg.solve(np.linalg.cholesky(carry(evaluation(step))), (samples - evaluation(step) @ mean).T)
    assert np.abs(whitened @ whitened.T / 250 - np.eye(6)).max() < 0.3


def test_no_noise_is_the_limit_of_small_noise():
    small, center, _, _ = case(3, False, False, 1e-13)
    exact = hdsa.Posterior(STATE_PRIOR, DECISION_PRIOR, center, center + small.steps, small.discrepancies, 0.0)
    assert np.allclose(exact.mean(center + 1), small.mean(center + 1), atol=1e-7)
