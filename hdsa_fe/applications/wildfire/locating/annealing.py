"""A fit that sees through roughness: Gauss-Newton steps on planes, regressed over a cloud of points that shrinks.

On patchy fuel a front stalls and leaps from cell to cell. Its derivatives hold for a few metres, so a descent by them
takes short steps, stops in a dent, and claims knowledge that the burns do not hold. This is iterated posterior
linearisation (García-Fernández, Svensson, Morelande and Särkkä, 2015), with a cloud that follows the posterior slowly.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from hdsa_fe.applications.wildfire.locating.errors import Errors
from hdsa_fe.applications.wildfire.locating.posterior import Belief, Plane
from hdsa_fe.linalg.arrays import Array

#: Each step keeps this share of the cloud's covariance, and the later ones of the slopes too.
KEPT = 0.4
#: The cloud's least deviations: in cells, and as a share of each adjustment's prior.
LEAST_CELLS, LEAST_SHARE = 0.3, 0.06
#: The fewest pairs of points in a cloud.
FEWEST_PAIRS = 6
#: A residual counts less than in proportion in the plane beyond this many standard deviations.
FAR = 4.5


class Annealing:
    """The state of such a fit.

    Parameters
    ----------
    residuals_at
        Maps an (entries,) point to (points,) residuals.
    point, cloud
        The start, and the (entries, entries) covariance around it.
    belief, cell, seed

    Attributes
    ----------
    point
        As the latest step has left it.
    """

    def __init__(
        self,
        residuals_at: Callable[[Array], Array],
        point: Array,
        cloud: Array,
        belief: Belief,
        cell: float,
        seed: int = 0,
    ) -> None:
        self.point, self._residuals_at, self._cloud, self._belief = point, residuals_at, cloud, belief
        self._least = np.append([LEAST_CELLS * cell] * 2, LEAST_SHARE * belief.deviations[2:])[belief.free]
        self._generator = np.random.default_rng(seed)

    def _points(self) -> Array:
        """Return (count, entries) points in opposite pairs. But for the bounds, they have the cloud's moments."""
        free, size = self._belief.free, len(self._least)
        root = np.linalg.cholesky(self._cloud[np.ix_(free, free)] + np.diag(self._least**2))
        frame = np.linalg.qr(self._generator.normal(size=(max(size, FEWEST_PAIRS), size)))[0]
        points = np.tile(self.point, (2 * len(frame), 1))
        points[:, free] += np.sqrt(len(frame)) * np.vstack([frame, -frame]) @ root.T
        return np.clip(points, self._belief.lower, self._belief.upper)

    def _plane(self, errors: Errors) -> Plane:
        points, free = self._points(), self._belief.free
        values = np.array(list(map(self._residuals_at, points)))
        errors = errors.fitted(values.mean(axis=0))
        values = FAR * errors.deviations * np.arcsinh(values / (FAR * errors.deviations))
        middle = points.mean(axis=0)
        mean = values.mean(axis=0)
        slopes = np.zeros((values.shape[1], len(free)))
        slopes[:, free] = np.linalg.lstsq((points - middle)[:, free] / self._least, values - mean, rcond=None)[0].T
        slopes[:, free] /= self._least
        return Plane(self.point, mean + slopes @ (self.point - middle), slopes, self._belief, errors)

    def advance(self, errors: Errors, steps: int) -> Plane:
        """Take some steps, and return the plane at their end, with the true residuals there. The errors are resized."""
        slopes = None
        for _ in range(steps):
            plane = self._plane(errors)
            slopes = plane.slopes if slopes is None else KEPT * slopes + (1 - KEPT) * plane.slopes
            held = plane._replace(slopes=slopes).held_back()
            self.point = self.point + held.step()
            self._cloud = KEPT * self._cloud + (1 - KEPT) * held.covariance()
        # A cloud's mean is off where the residuals are curved. Where they are not rough, a last step mends that.
        there = held._replace(point=self.point, residuals=self._residuals_at(self.point))
        further = there._replace(point=(point := self.point + there.step()), residuals=self._residuals_at(point))
        self.point, residuals, *_ = min(there, further, key=Plane.cost)
        return Plane(self.point, residuals, held.slopes, self._belief, errors.fitted(residuals))
