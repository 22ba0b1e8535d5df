"""What the burns leave open about a point: one covariance, from which the ellipse and all intervals follow."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import scipy.optimize
import scipy.special

from hdsa_fe.applications.wildfire.locating.errors import Errors
from hdsa_fe.linalg.arrays import Array

#: Slopes are averaged over this many standard deviations of the posterior,
WIDTH = 1.5
#: and at least over this many cells, and this share of each adjustment's prior.
LEAST_CELLS, LEAST_SHARE = 0.5, 0.1
#: The pairs of solves for each unknown, and the fewest in all.
PAIRS, FEWEST_PAIRS = 2, 12


class Belief(NamedTuple):
    """A prior on points, which are an ignition followed by the adjustments. Each attribute has a point's shape.

    A deviation of zero fixes an entry.
    """

    mean: Array
    deviations: Array
    lower: Array
    upper: Array

    @property
    def free(self) -> Array:
        """Which entries are estimated."""
        return self.deviations > 0

    def misses(self, point: Array) -> Array:
        """Return the free entries' distances from the mean, in standard deviations."""
        return (point - self.mean)[self.free] / self.deviations[self.free]


class Kind(NamedTuple):
    """The cheap model's estimate for one kind of fire.

    Attributes
    ----------
    point, belief, errors
    slopes : (points, entries)
        Of the residuals, averaged around the point.
    cost
        The negative logarithm of the evidence for this kind.
    """

    point: Array
    belief: Belief
    errors: Errors
    slopes: Array
    cost: float


def covariance(belief: Belief, errors: Errors, residuals: Array, slopes: Array) -> Array:
    """Return the free entries' posterior covariance, from (points,) residuals and their (points, entries) slopes."""
    deviations = belief.deviations[belief.free]
    scaled = errors.whitened_slopes(residuals, slopes[:, belief.free]) * deviations
    return deviations[:, None] * np.linalg.inv(scaled.T @ scaled + np.eye(len(deviations))) * deviations


def plane_step(point: Array, belief: Belief, errors: Errors, residuals: Array, slopes: Array) -> Array:
    """Return the Gauss-Newton step within the bounds. No solve tests it, since roughness would decide."""
    free, deviations, step = belief.free, belief.deviations[belief.free], np.zeros(len(point))
    matrix = np.vstack([errors.whitened_slopes(residuals, slopes[:, free]) * deviations, np.eye(len(deviations))])
    sides = [(side - point)[free] / deviations for side in (belief.lower, belief.upper)]
    misses = np.append(errors.whitened(residuals), belief.misses(point))
    step[free] = deviations * scipy.optimize.lsq_linear(matrix, -misses, sides, "bvls").x
    return step


def mean_slopes(
    residuals_at: Callable[[Array], Array], point: Array, belief: Belief, spread: Array, cell: float
) -> Array:
    """Return the (points, entries) slopes of the plane that fits the residuals best around a point.

    On patchy fuel the cheap model's own derivatives are mostly noise, which the full model does not share. They would
    shorten every step, and claim knowledge that the burns do not hold. `spread` is the free entries' covariance.
    """
    least = np.append([LEAST_CELLS * cell] * 2, LEAST_SHARE * belief.deviations[2:])[belief.free]
    root, size = np.linalg.cholesky(WIDTH**2 * spread + np.diag(least**2)), len(least)
    frame = np.linalg.qr(np.random.default_rng(0).normal(size=(max(PAIRS * size, FEWEST_PAIRS), size)))[0]
    points = np.tile(point, (2 * len(frame), 1))
    points[:, belief.free] += np.sqrt(len(frame)) * np.vstack([frame, -frame]) @ root.T
    points[:, 2:] = np.clip(points, belief.lower, belief.upper)[:, 2:]
    offsets = (points - points.mean(axis=0))[:, belief.free] / least
    values = np.array(list(map(residuals_at, points)))
    slopes = np.zeros((values.shape[1], len(point)))
    slopes[:, belief.free] = np.linalg.lstsq(offsets, values - values.mean(axis=0), rcond=None)[0].T / least
    return slopes


def within(places: Array, centre: Array, spread: Array) -> Array:
    """Return the (2, 2) second moments about its centre of a Gaussian that is kept to some (count, 2) places."""
    offsets = places - centre
    squares = np.sum(offsets * np.linalg.solve(spread, offsets.T).T, axis=1)
    weights = np.exp((squares.min() - squares) / 2)
    return (weights * offsets.T) @ offsets / weights.sum()


def second_moments(kinds: Sequence[Kind], point: Array, residuals: Array) -> Array:
    """Return the (entries, entries) expected products of a point's errors.

    The point is of the first kind of fire, and has (points,) residuals. The other kinds count by their evidence.
    """
    _, belief, errors, slopes, least = kinds[0]
    moments = np.zeros((len(point),) * 2)
    moments[np.ix_(belief.free, belief.free)] = covariance(belief, errors.fitted(residuals), residuals, slopes)
    for other in kinds[1:]:
        moments += np.outer(other.point - point, other.point - point) * scipy.special.expit(least - other.cost)
    return moments
