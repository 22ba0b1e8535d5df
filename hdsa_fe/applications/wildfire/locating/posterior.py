"""What the burns leave open about a point: one covariance, from which the ellipse and all intervals follow."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.optimize
import scipy.special

from hdsa_fe.applications.wildfire.locating.errors import Errors
from hdsa_fe.linalg.arrays import Array

#: Roughness moves the logarithm of a fit's evidence by about this much.
EVIDENCE_ERROR = 4.0


class Belief(NamedTuple):
    """A prior on points, which are an ignition followed by the adjustments. Each attribute has a point's shape.

    A deviation of zero fixes an entry. The ignition has the same one along both axes.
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


class Plane(NamedTuple):
    """The (points,) residuals at a point and their (points, entries) slopes, with a prior and their errors."""

    point: Array
    residuals: Array
    slopes: Array
    belief: Belief
    errors: Errors

    def at(self, point: Array) -> Plane:
        """Return the same plane, seen from another point."""
        return self._replace(point=point, residuals=self.residuals + self.slopes @ (point - self.point))

    def _scaled(self) -> Array:
        """Return the whitened residuals' slopes in the free entries, for each of the prior's deviations."""
        free = self.belief.free
        return self.errors.whitened_slopes(self.residuals, self.slopes[:, free]) * self.belief.deviations[free]

    def covariance(self) -> Array:
        """Return the posterior's, which is (entries, entries)."""
        scaled = self._scaled()
        units = np.diag(self.belief.deviations)[self.belief.free]
        return units.T @ np.linalg.solve(scaled.T @ scaled + np.eye(len(units)), units)

    def step(self) -> Array:
        """Return the (entries,) Gauss-Newton step within the bounds."""
        belief, step = self.belief, np.zeros(len(self.point))
        free, deviations = belief.free, belief.deviations[belief.free]
        matrix = np.vstack([self._scaled(), np.eye(len(deviations))])
        sides = [(side - self.point)[free] / deviations for side in (belief.lower, belief.upper)]
        misses = np.append(self.errors.whitened(self.residuals), belief.misses(self.point))
        step[free] = deviations * scipy.optimize.lsq_linear(matrix, -misses, sides, "bvls").x
        return step

    def cost(self) -> float:
        """Return the negative logarithm of the posterior, but for a constant."""
        misses = np.append(self.errors.whitened(self.residuals), self.belief.misses(self.point))
        return float(misses @ misses) / 2

    def adjusted(self) -> Plane:
        """Take the Gauss-Newton step in the adjustments alone."""
        held = self.belief._replace(deviations=np.append([0, 0], self.belief.deviations[2:]))
        return self.at(self.point + self._replace(belief=held).step()) if held.free.any() else self

    def surprise(self) -> float:
        """Return the negative logarithm of the evidence, in Laplace's approximation."""
        scaled = self._scaled()
        misses = self.belief.misses(self.point)
        narrowing = np.linalg.slogdet(scaled.T @ scaled + np.eye(len(misses)))[1]
        return float(self.errors.surprise(self.residuals) + (misses @ misses + narrowing) / 2)

    def held_back(self) -> Plane:
        """Narrow the ignition's prior, so that the fronts move it only as far as they would with the errors' drift.

        They place the drifted fire with a variance C, and so its ignition with C + drift². Against those two, a prior's
        variance weighs the same if it is scaled by their ratio.
        """
        deviations = self.belief.deviations
        prior = self.belief.deviations[0] ** 2
        least = np.linalg.eigvalsh(self.covariance()[:2, :2])[0]
        variance = least * prior / max(prior - least, 1e-6 * prior)
        share = np.sqrt(variance / (variance + self.errors.drift**2))
        return self._replace(belief=self.belief._replace(deviations=np.append(share * deviations[:2], deviations[2:])))


class Kind(NamedTuple):
    """The cheap model's estimate for one kind of fire.

    Attributes
    ----------
    plane
        It is `held_back`.
    drift_variance
        What the drift leaves open of the ignition along each axis, within its prior.
    cost
        The negative logarithm of the evidence for this kind.
    """

    plane: Plane
    drift_variance: float
    cost: float


def second_moments(kinds: Sequence[Kind], plane: Plane) -> Array:
    """Return the (entries, entries) expected products of the errors of a plane's point.

    That is of the first kind of fire, but need not be its likeliest point. The other kinds count by their evidence.
    """
    first, *others = kinds
    plane = plane._replace(errors=plane.errors.fitted(plane.residuals))
    moments = plane.covariance() + np.outer(step := plane.step(), step)
    moments[:2, :2] += first.drift_variance * np.eye(2)
    for other in others:
        apart = other.plane.point - plane.point
        moments += np.outer(apart, apart) * scipy.special.expit((first.cost - other.cost) / EVIDENCE_ERROR)
    return moments


def within(places: Array, centre: Array, spread: Array) -> Array:
    """Return the (2, 2) second moments about its centre of a Gaussian that is kept to some (count, 2) places."""
    offsets = places - centre
    squares = np.sum(offsets * np.linalg.solve(spread, offsets.T).T, axis=1)
    weights = np.exp((squares.min() - squares) / 2)
    return (weights * offsets.T) @ offsets / weights.sum()
