"""How far a model's fronts may lie from the observed ones, as their residuals themselves show it."""

from __future__ import annotations

import copy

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
#: In cells, the least and the most error of mapping.
MAPPING_ERRORS = 0.1, 5.0
#: The error of spread that the cells alone make.
LEAST_SPREAD = 0.02
#: A fit hides most of the error of spread in its adjustments. Before the first burn it is this many times what is left.
DRIFT = 2.0


class Errors:
    """A covariance of the residuals.

    A front is mapped wrongly over a short stretch, and anew for each burn. A wrong rate of spread adds up along the
    fire's way, so it grows with the distance from the origin, and stays from burn to burn.

    Parameters
    ----------
    fronts
    ages : (burns,)
    origin : (2,)
    pixel
        The side of a satellite's pixels, which takes the place of a smaller cell's.
    has_own_rate
        Whether the rate of spread is estimated. Its error is then zero on average, or a fire far too small would fit.
    is_modelled
        Whether the fire is taken to spread as the model does, so that its error of spread is the least.

    Attributes
    ----------
    mapping, spread
        The two errors: in cells, and as a share of the distance from the origin.
    deviations : (points,)
        In metres.
    """

    def __init__(
        self, fronts: Fronts, ages: Array, origin: Array, pixel: float, has_own_rate: bool, is_modelled: bool
    ) -> None:
        cell = max(fronts.landscape.cell, PIXEL_SHARE * pixel)
        offsets = fronts.points - origin
        self._cell, self._is_modelled = cell, is_modelled
        self._ways = ways = np.hypot(*offsets.T) + cell
        self._first_way = ways[fronts.burns == fronts.burns.min()].max()
        self._grain = np.diag((GRAIN * cell) ** 2 + (GRAIN_SHARE * ways) ** 2)
        apart = cdist(offsets, offsets) / (MAPPING_LENGTH * cell)
        self._mapping = cell**2 * (fronts.burns[:, None] == fronts.burns) * (1 + apart) * np.exp(-apart)
        polar = np.column_stack([offsets / ways[:, None] / ANGLE, np.log(ways), np.log(ages[fronts.burns]) / AGE])
        alike = np.exp(-cdist(polar, polar))
        if has_own_rate:
            with_mean = alike.mean(axis=1)
            alike -= np.outer(with_mean, with_mean) / with_mean.mean()
        self._spread = np.outer(ways, ways) * alike
        self._resize(1.0, LEAST_SPREAD)

    def _resize(self, mapping: float, spread: float) -> None:
        covariance = self._grain + mapping**2 * self._mapping + spread**2 * self._spread
        self.mapping, self.spread, self.deviations = mapping, spread, np.sqrt(np.diag(covariance))
        self._root = scipy.linalg.cholesky(covariance, lower=True, check_finite=False)

    @property
    def drift(self) -> float:
        """In metres, how far the error of spread has moved the whole fire by the time of the first burn."""
        return float(DRIFT * (self.spread - LEAST_SPREAD) * self._first_way)

    def unexplained(self, residuals: Array) -> float:
        """Return the size of (points,) residuals beyond a cell, as a share of the fire's way."""
        return float(np.sqrt(max(np.sum(residuals**2 - self._cell**2), 0) / np.sum(self._ways**2)))

    def surprise(self, residuals: Array) -> float:
        """Return the negative logarithm of the likelihood of (points,) residuals."""
        scales = np.diag(self._root) * self._stretches(residuals)
        return float(np.sum(self.whitened(residuals) ** 2 / 2 + np.log(scales)))

    def fitted(self, residuals: Array) -> Errors:
        """Return these errors with the sizes that (points,) residuals show.

        That of mapping is the likeliest. That of spread is what is `unexplained`, since the likeliest would let half of
        a wrong fire pass for outliers.
        """
        other = copy.copy(self)
        spread = LEAST_SPREAD if self._is_modelled else float(np.hypot(LEAST_SPREAD, self.unexplained(residuals)))

        def surprise(logarithm: float) -> float:
            other._resize(np.exp(logarithm), spread)
            return other.surprise(residuals)

        found = scipy.optimize.minimize_scalar(surprise, bounds=np.log(MAPPING_ERRORS), options={"xatol": 0.15})
        other._resize(float(np.exp(found.x)), spread)
        return other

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
