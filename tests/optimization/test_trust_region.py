"""The trust region on its own: its box, its radius, and what it knows of the slope."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import hdsa_fe as hdsa
from hdsa_fe.optimization.trust_region import TrustRegion

#: The entries have very different units.
DECISIONS = hdsa.Vector(3, ([0, -100, 0], [1, 100, 1e-3]))
MIDDLE = np.array([0.5, 0, 5e-4])


def test_the_box_is_a_share_of_each_range_within_the_bounds():
    lower, upper = TrustRegion(DECISIONS, 0.2).around(np.array([0.9, 0, 1e-4]))
    assert lower == pytest.approx([0.7, -40, 0]) and upper == pytest.approx([1, 40, 3e-4])


@pytest.mark.parametrize(
    ("step", "actual", "radius", "failed"),
    [
        (0.4, 0.9, 0.8, False),  # good, and at the boundary
        (0.2, 0.9, 0.4, False),  # good, but the region did not hold it back
        (0.4, 0.5, 0.4, False),
        (0.4, 0.1, 0.2, True),
        (0.4, -np.inf, 0.2, True),  # the run failed
        (0.4, np.nan, 0.2, True),
        (0.01, -1.0, 0.01, True),  # a short step that fails
    ],
)
def test_the_radius_follows_the_ratio_of_the_decreases(step, actual, radius, failed):
    region = TrustRegion(DECISIONS, 0.4)
    region.judge(step, 1.0, actual)
    assert (region.radius, region.failed) == (pytest.approx(radius), failed)


@given(st.integers(0, 1000))
def test_steps_on_a_model_with_the_wrong_curvature_reach_the_minimum(seed):
    """The model has the true gradient, and a Hessian of zero: it always goes to a corner of the box."""
    minimum = DECISIONS.design(1, np.random.default_rng(seed))[0]
    region, center = TrustRegion(DECISIONS, 0.5), MIDDLE

    def value(decision):
        return np.sum(((decision - minimum) / DECISIONS.width) ** 2)

    for _ in range(80):
        gradient = 2 * (center - minimum) / DECISIONS.width**2
        trial = np.where(gradient > 0, *region.around(center))
        region.judge(DECISIONS.distance(trial, center), gradient @ (center - trial), value(center) - value(trial))
        center = min(center, trial, key=value)
    assert DECISIONS.distance(center, minimum) < 1e-4


def test_only_near_runs_in_distinct_directions_show_the_slope():
    region = TrustRegion(DECISIONS, 0.1)
    points = MIDDLE + DECISIONS.width * np.array([[0, 0, 0], [0.01, 0, 0], [-0.02, 1e-4, 0], [0, 0, 0.2], [0, 0.4, 0]])
    for settled, expected in ((True, [1, 0, 0]), (False, [1, 0, 1])):
        known = region.known_directions(MIDDLE, points, settled)
        assert known.T @ known == pytest.approx(np.diag(expected), abs=0.01)


@given(st.lists(st.sampled_from([0.0, 0.3, 1.0]), min_size=3, max_size=3), st.booleans())
def test_one_probe_for_each_entry_shows_the_whole_slope_from_within_the_bounds(shares, settled):
    region, center = TrustRegion(DECISIONS, 0.5), DECISIONS.lower + DECISIONS.width * shares
    points = center[None]
    while (probe := region.probe(center, points, np.eye(3), settled)) is not None:
        points = np.vstack([points, probe])
    assert len(points) == 4 and np.linalg.matrix_rank((points - center) / DECISIONS.width, 1e-3) == 3
    assert (points >= DECISIONS.lower).all() and (points <= DECISIONS.upper).all()
