"""The wildfire's fit and its uncertainty, on planes whose answers dense algebra gives."""

import numpy as np
import pytest
import scipy.stats
from hypothesis import given
from hypothesis import strategies as st

from hdsa_fe.applications.wildfire import Landscape
from hdsa_fe.applications.wildfire.locating.annealing import Annealing
from hdsa_fe.applications.wildfire.locating.errors import Errors
from hdsa_fe.applications.wildfire.locating.fronts import Fronts
from hdsa_fe.applications.wildfire.locating.origin import traced_origin
from hdsa_fe.applications.wildfire.locating.posterior import Belief, Plane, within

GROUND = Landscape(np.zeros((60, 80)), np.full((60, 80), 5), cell=20.0)
PLACES, ORIGIN, TIMES = np.stack(np.meshgrid(*GROUND.axes), axis=-1), np.array([400.0, 600]), np.array([1.0, 2])
#: Circles that grow from the origin and drift east.
CIRCLES = np.array([np.linalg.norm(PLACES - ORIGIN - (150 * time, 0), axis=-1) - 250 * time for time in TIMES])
FRONTS = Fronts(GROUND, CIRCLES, np.arange(2), ORIGIN)
COUNT, BELIEF = len(FRONTS.points), Belief(np.zeros(4), np.array([50.0, 50, 20, 0]), np.full(4, -1e3), np.full(4, 1e3))


def errors(is_modelled=True):
    return Errors(FRONTS, TIMES, ORIGIN, 0.0, True, is_modelled)


def noise_of(errors):
    root = np.linalg.inv(errors.whitened_slopes(np.zeros(COUNT), np.eye(COUNT)))
    return root @ root.T


@given(st.integers(0, 1000))
def test_a_plane_has_the_posterior_and_the_evidence_of_a_linear_gaussian_model(seed):
    generator = np.random.default_rng(seed)
    slopes, residuals = generator.normal(size=(COUNT, 4)), 0.01 * generator.normal(size=COUNT)
    plane, prior = Plane(np.zeros(4), residuals, slopes, BELIEF, errors()), np.diag(BELIEF.deviations**2)
    total = noise_of(plane.errors) + slopes @ prior @ slopes.T
    gain = prior @ slopes.T @ np.linalg.inv(total)
    assert plane.step() == pytest.approx(-gain @ residuals, abs=1e-6)
    assert plane.covariance() == pytest.approx(prior - gain @ slopes @ prior, abs=1e-4)
    expected = -scipy.stats.multivariate_normal.logpdf(residuals, cov=total) - COUNT / 2 * np.log(2 * np.pi)
    assert plane.at(plane.step()).surprise() == pytest.approx(expected, abs=1e-3)


def test_holding_the_ignition_back_does_what_a_drift_of_the_whole_fire_would():
    sized = errors(is_modelled=False).fitted(np.full(COUNT, 60.0))
    noise = noise_of(sized)
    # Two slopes that are equally well determined, and independently.
    slopes = np.linalg.cholesky(noise) @ np.linalg.qr(np.random.default_rng(0).normal(size=(COUNT, 4)))[0] / 10
    residuals, moving = slopes @ [0.01, -0.02, 0, 0], slopes[:, :2]
    total = noise + (sized.drift**2 + 50**2) * moving @ moving.T
    step = Plane(np.zeros(4), residuals, slopes, BELIEF, sized).held_back().step()
    assert sized.drift > 50 and step[:2] == pytest.approx(-(50**2) * moving.T @ np.linalg.solve(total, residuals), 1e-3)


def test_the_fit_sees_through_roughness_that_outweighs_the_slope():
    generator, truth = np.random.default_rng(0), np.array([60.0, -40, 15, 0])
    slopes, waves = generator.normal(size=(COUNT, 4)), 10 * generator.normal(size=(COUNT, 4))
    cloud = np.diag(BELIEF.deviations**2)
    fit = Annealing(lambda point: slopes @ (point - truth) + 2 * np.sin(waves @ point), np.zeros(4), cloud, BELIEF, 20)
    plane = fit.advance(errors(), 8)
    assert plane.point == pytest.approx(truth, abs=1.5) and plane.point[3] == 0
    assert np.std(plane.slopes[:, :2] - slopes[:, :2]) < 0.15


def test_a_gaussian_that_is_kept_to_a_strip_has_the_strip_s_width():
    places = np.stack(np.meshgrid(np.linspace(-300, 300, 301), np.linspace(-5.9, 5.9, 60)), axis=-1).reshape(-1, 2)
    assert within(places, np.zeros(2), 50**2 * np.eye(2)) == pytest.approx(np.diag([50**2, 12]), rel=0.01, abs=1e-6)


def test_a_back_that_keeps_its_rate_leads_to_the_origin():
    origin, deviation = traced_origin(GROUND, TIMES, CIRCLES, 0.0)
    assert origin == pytest.approx(ORIGIN, abs=10) and deviation < 100
