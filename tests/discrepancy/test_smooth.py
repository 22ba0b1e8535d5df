import numpy as np
import pytest

import hdsa_fe as hdsa
from hdsa_fe.discrepancy.smooth import SmoothPosterior
from hdsa_fe.linalg.lowrank import Factored
from tests.helpers import array_model

pytestmark = pytest.mark.parallel
X = np.linspace(0, 1, 6)
MODEL = array_model(lambda z, p: np.sin(z[0] + 2 * z[1] * X) + z[0] * z[1])
POINTS = MODEL.decisions.design(14, np.random.default_rng(0)) / 2


def posterior(kind=SmoothPosterior, nonlinearity=1.0, runs=14):
    settings, data = hdsa.Hyperparameters(), [MODEL.solve(point) for point in POINTS[:runs]]
    priors = settings.state_prior(MODEL.space, data[0]), settings.decision_prior(MODEL.decisions)
    return kind(*priors, POINTS[0], POINTS[:runs], data, 0.0, nonlinearity)


def test_it_interpolates_the_runs_and_learns_the_curvature_between_them():
    smooth, affine, between = posterior().mean, posterior(hdsa.Posterior).mean, np.array([0.1, -0.2])
    assert all(np.allclose(smooth(point), MODEL.solve(point), atol=1e-3) for point in POINTS)
    misses = [MODEL.space.norm(mean(between) - MODEL.solve(between)) for mean in (smooth, affine)]
    assert misses[0] < misses[1] / 20


def test_with_a_long_length_it_is_the_affine_posterior():
    smooth, affine = posterior(nonlinearity=1e-4, runs=2), posterior(hdsa.Posterior, 0.0, 2)
    duals = Factored(np.eye(3)[:, None], MODEL.space.scatter(np.array([X, X**2, 1 - X])))
    point = np.array([0.3, 0.4])
    assert np.allclose(smooth.mean(point), affine.mean(point), atol=1e-6)
    assert np.allclose(*(each.covariance(point, duals, np.eye(2)) for each in (smooth, affine)), rtol=1e-5, atol=1e-9)


@pytest.mark.parametrize("degree", [2, None])
def test_a_corrected_surface_has_exact_derivatives(degree):
    surface = hdsa.train(hdsa.Problem(MODEL), hdsa.ResponseSurface(degree), 10).model
    corrected = hdsa.ReducedProblem(surface, hdsa.Tracking(MODEL)).corrected(posterior(runs=6).mean)
    assert hdsa.check_derivatives(corrected).passed
