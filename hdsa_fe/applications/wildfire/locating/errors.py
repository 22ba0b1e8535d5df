"""How far a model's fronts may lie from the observed ones, as their residuals themselves show it."""

from __future__ import annotations

import numpy as np
import scipy.linalg
import scipy.optimize
from scipy.spatial.distance import cdist

from hdsa_fe.applications.wildfire.locating.fronts import Fronts
from hdsa_fe.linalg.arrays import Array

#: Each point's own error: in cells, and as a share of its distance from the origin.
GRAIN, GRAIN_SHARE = 0.2, 0.01
#: A satellite places a front as well as cells of this share of its pixels do.
PIXEL_SHARE = 0.5
#: An error of mapping persists over this many cells.
MAPPING_LENGTH = 2.5
#: One of spread persists over this angle in radians, seen from the origin, and this logarithm of a ratio of ages.
ANGLE, AGE = 0.6, 1.5
#: A residual counts less than in proportion beyond this many standard deviations.
OUTLYING = 1.5
#: The least, the first guess and the most of `Errors.sizes`.
LEAST, USUAL, MOST = np.array([[0.1, 0.02], [0.5, 0.2], [5.0, 1.0]])


class Errors:
    """A covariance of the residuals, with two parts.

    A front is mapped wrongly over a short stretch, and anew for each burn. A wrong rate of spread adds up along the
    fire's way, so it grows with the distance from the origin, and stays from burn to burn.

    Parameters
    ----------
    fronts
    ages : (burns,)
    origin : (2,)
    pixel
        The side of a satellite's pixels, or zero.

    Attributes
    ----------
    sizes : (2,)
        Of mapping, in cells, and of spread, as a share of the distance from the origin.
    deviations : (points,)
        In metres.
    """

    def __init__(self, fronts: Fronts, ages: Array, origin: Array, pixel: float) -> None:
        cell, offsets = max(fronts.landscape.cell, PIXEL_SHARE * pixel), fronts.points - origin
        ways = np.hypot(*offsets.T) + cell
        same_burn = fronts.burns[:, None] == fronts.burns
        polar = np.column_stack([offsets / ways[:, None] / ANGLE, np.log(ways), np.log(ages[fronts.burns]) / AGE])
        self._grain = np.diag((GRAIN * cell) ** 2 + (GRAIN_SHARE * ways) ** 2)
        apart = cdist(offsets, offsets) / (MAPPING_LENGTH * cell)
        self._mapping = cell**2 * same_burn * (1 + apart) * np.exp(-apart)
        self._spread = np.outer(ways, ways) * np.exp(-cdist(polar, polar))
        self.resize(USUAL)

    def resize(self, sizes: Array) -> None:
        """Set the sizes."""
        covariance = self._grain + sizes[0] ** 2 * self._mapping + sizes[1] ** 2 * self._spread
        self.sizes, self.deviations = sizes, np.sqrt(np.diag(covariance))
        self._root = scipy.linalg.cholesky(covariance, lower=True, check_finite=False)

    def fit(self, residuals: Array) -> None:
        """Take the sizes under which (points,) residuals are likeliest."""

        def negative_log_likelihood(logarithms: Array) -> float:
            self.resize(np.exp(logarithms))
            return float(
                np.sum(self.whitened(residuals) ** 2 / 2 + np.log(np.diag(self._root) * self._stretches(residuals)))
            )

        simplex, bounds = np.log(USUAL / [[1, 1], [2, 1], [1, 2]]), np.log([LEAST, MOST]).T
        options = {"xatol": 0.15, "fatol": 0.5, "initial_simplex": simplex}
        found = scipy.optimize.minimize(
            negative_log_likelihood, simplex[0], method="Nelder-Mead", bounds=bounds, options=options
        )
        self.resize(np.exp(found.x))

    def _stretches(self, residuals: Array) -> Array:
        return np.hypot(1, residuals / (OUTLYING * self.deviations))

    def _solve(self, values: Array) -> Array:
        return scipy.linalg.solve_triangular(self._root, values, lower=True, check_finite=False)

    def whitened(self, residuals: Array) -> Array:
        """Turn (points,) residuals into independent numbers of variance one."""
        scales = OUTLYING * self.deviations
        return self._solve(scales * np.arcsinh(residuals / scales))

    def plain(self, whitened: Array) -> Array:
        """Undo `whitened`."""
        scales = OUTLYING * self.deviations
        return scales * np.sinh(self._root @ whitened / scales)

    def whitened_slopes(self, residuals: Array, slopes: Array) -> Array:
        """Turn the (points, variables) derivatives of residuals into those of `whitened`."""
        return self._solve(slopes / self._stretches(residuals)[:, None])


class RobustErrors(Errors):
    """For a first fit, which may start far off: independent residuals, of which large ones count little."""

    def whitened(self, residuals: Array) -> Array:
        return np.arcsinh(2 * residuals / self.deviations) / 2

    def whitened_slopes(self, residuals: Array, slopes: Array) -> Array:
        return slopes / np.hypot(self.deviations, 2 * residuals)[:, None]
