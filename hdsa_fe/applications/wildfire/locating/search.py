"""The first estimate, from the cheap model alone, and how far that model can be trusted."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.optimize

from hdsa_fe.applications.wildfire.locating.baselines import burnt_centres, upwind_end
from hdsa_fe.applications.wildfire.locating.errors import Errors, RobustErrors
from hdsa_fe.applications.wildfire.locating.fronts import Fronts, Residuals, value_at
from hdsa_fe.applications.wildfire.locating.unknowns import HIGHEST, LOWEST
from hdsa_fe.applications.wildfire.spread.conditions import Adjustments, Conditions
from hdsa_fe.applications.wildfire.spread.landscape import Landscape
from hdsa_fe.applications.wildfire.spread.level_set import FirePhysics
from hdsa_fe.applications.wildfire.spread.travel import Arrivals, Graph
from hdsa_fe.linalg.arrays import Array

#: The burns that are fitted: the first, those nearest to these multiples of its age, and the last.
AGES = (1.5, 2.0, 2.5, 3.0, 3.5)
#: The cheap model's fire may pass the burns by this many cells, plus this share of their extent.
MARGIN, MARGIN_SHARE = 5, 0.05
#: The most solves of the cheap model from each start, and for the last fit.
FIRST_SOLVES, LAST_SOLVES = 10, 14
#: A fire that grows at more than this angle to the given wind, in degrees, is also tried in a wind of its own.
ACROSS = 50.0
#: Trust in the model fades over these errors of the spread, and these logarithms of the factor on its rates.
SPREAD_ERRORS, RATE_ERRORS = (0.04, 0.06), (0.7, 1.1)
#: Without trust, the spread's error is raised by this, since it is more alike from point to point than `Errors` knows.
UNSEEN_ERROR = 0.2
#: Real fires start from a point and widen as ellipses. The model's own start from a disc, and only stretch.
POINTED = Adjustments(flanking=0.3, ignition_radius=-1.0)
#: The standard deviations of the adjustments by which the cheap model is made to match a full run.
SHIFTS = Adjustments(0.2, 5.0, 5.0, 0.3, 0.3, 0.0, 0.3, 0.15)


class Fit(NamedTuple):
    """A point, and the negative logarithm of its posterior."""

    point: Array
    cost: float


def _joined(ignition: Array, adjustments: Adjustments) -> Array:
    return np.append(ignition, adjustments)


def _heading(vector: Array) -> float:
    return float(np.arctan2(vector[1], vector[0]))


def _turn(start: float, end: float) -> float:
    """Return the degrees clockwise from one angle to another, both in radians."""
    return float((np.degrees(start - end) + 180) % 360 - 180)


class Search:
    """A *point* is an ignition followed by the adjustments. Making one does the search, and is not collective.

    Parameters
    ----------
    landscape, physics, given
    distances : (burns, rows, columns)
        At the given times.
    deviations
        Of the adjustments' priors.
    is_exact
        Whether the burns are the model's own.
    pixel
        As in `Observations`.

    Attributes
    ----------
    point
        The estimate.
    mean, deviations : (2 + adjustments,)
        The prior. The ignition's deviation is infinite unless the model is distrusted.
    fronts, errors
    distrust
        From 0, where the model explains the burns, to 1, where the back of the first burn says more than it does.
    """

    def __init__(
        self,
        landscape: Landscape,
        physics: FirePhysics,
        given: Conditions,
        distances: Array,
        deviations: Adjustments,
        is_exact: bool,
        pixel: float,
    ) -> None:
        self.landscape, self.given, self.distances = landscape, given, distances
        self.radius, self._first = physics.radius(landscape.cell), burnt_centres(landscape, distances[0])
        self.deviations = _joined(np.full(2, np.inf), deviations)
        self.mean, self._free = np.zeros(len(self.deviations)), self.deviations > 0
        self.lower = _joined(self._first.min(axis=0) - landscape.cell / 2, LOWEST)
        self.upper = _joined(self._first.max(axis=0) + landscape.cell / 2, HIGHEST)
        later = [np.abs(given.times[1:] - age * given.times[0]).argmin() + 1 for age in AGES if len(distances) > 1]
        chosen, starts = np.unique([0, *later, len(distances) - 1]), self._starts()
        self.fronts = Fronts(landscape, distances, chosen, starts[0][:2])
        self._lay_graph(physics, starts)
        self.errors: Errors = RobustErrors(self.fronts, given.times, starts[0][:2], pixel)
        point = min((self._fit(self._sized(start), FIRST_SOLVES) for start in starts), key=lambda fit: fit.cost).point

        self._moments = np.clip(self.arrivals(point).times, 0, given.times[-1])
        self.fronts = Fronts(landscape, distances, chosen, point[:2])
        self.errors = Errors(self.fronts, given.times - self.conditions(point).start, point[:2], pixel)
        self.errors.fit(self.residuals(point).values)
        point = self._fit(point, FIRST_SOLVES).point
        self.errors.fit(self.residuals(point).values)
        shares = (
            np.interp(self.errors.sizes[1], SPREAD_ERRORS, (0, 1)),
            np.interp(abs(self.conditions(point).adjustments.spread_rate), RATE_ERRORS, (0, 1)),
        )
        self.distrust = 0.0 if is_exact else float(max(shares))
        self.point = self._fit(self._distrusting(point) if self.distrust else point, LAST_SOLVES).point

    def conditions(self, point: Array) -> Conditions:
        """Return those of a point."""
        return replace(self.given, adjustments=Adjustments(*point[2:].tolist()))

    def arrivals(self, point: Array) -> Arrivals:
        """Solve the cheap model."""
        return Arrivals(self.graph, self.conditions(point), self._moments, point[:2], self.radius)

    def residuals(self, point: Array) -> Residuals:
        """Return the distances of the observed fronts from those of the cheap model."""
        return Residuals(self.fronts, self.arrivals(point))

    def covariance(self) -> Array:
        """Return the ignition's (2, 2) posterior covariance at the estimate, in the cheap model."""
        found, free = self.residuals(self.point), self._free
        units = np.append(np.minimum(self.deviations, self.upper - self.lower)[:2], self.deviations[2:])[free]
        scaled = self.errors.whitened_slopes(found.values, found.slopes[:, free]) * units
        return (units[:, None] * np.linalg.inv(scaled.T @ scaled + np.eye(len(units))) * units)[:2, :2]

    def _first_wind(self, conditions: Conditions) -> float:
        return float(conditions.polar_wind(conditions.times[0] / 2)[1])

    def _starts(self) -> list[Array]:
        """Return points between the first burn's upwind end and its middle, with plain and with pointed fires."""
        cell, wind, middle = self.landscape.cell, self._first_wind(self.given), self._first.mean(axis=0)
        end, pointed = upwind_end(self._first, wind, cell), POINTED._replace(backing=-0.7, ignition_radius=-0.7)
        starts = [_joined((end + middle) / 2, Adjustments()), _joined(0.85 * end + 0.15 * middle, pointed)]
        if len(self.distances) == 1:  # nothing shows how fast its back is
            starts.append(_joined(0.2 * end + 0.8 * middle, Adjustments()))
        growth = burnt_centres(self.landscape, self.distances[min(len(self.distances) - 1, 2)]).mean(axis=0) - middle
        if growth.any() and abs(turn := _turn(wind, _heading(growth))) > ACROSS:
            end = upwind_end(self._first, _heading(growth), cell)
            starts.append(_joined((end + middle) / 2, Adjustments(wind_direction=turn)))
        return [start * self._free for start in starts]

    def _lay_graph(self, physics: FirePhysics, starts: list[Array]) -> None:
        times, extent = self.given.times, np.hypot(*np.ptp(self.fronts.points, axis=0))
        inside = self.distances.min(axis=0) < MARGIN * self.landscape.cell + MARGIN_SHARE * extent
        headings = [self.conditions(start).polar_wind(np.linspace(0, times[-1], 9))[1] for start in starts]
        self.graph = Graph(self.landscape, inside, physics.moisture, physics.wind_reduction, np.concatenate(headings))
        # Until there is a fit, each cell gets the wind of the time between the two burns around it.
        passed, edges = (self.distances[:, inside] >= 0).sum(axis=0), np.concatenate([[0], times, times[-1:]])
        self._moments = (edges[passed] + edges[passed + 1]) / 2

    def _sized(self, point: Array) -> Array:
        """Give a point the rate of spread at which the burns have about their areas."""
        areas = np.minimum((self.distances < 0).sum(axis=(1, 2)), self.graph.size - 1)
        needed = np.sort(self.arrivals(point).times)[areas]
        ratios = (needed / self.given.times)[np.isfinite(needed) & (needed > 0)]
        change = Adjustments(spread_rate=np.log(np.median(ratios)) if len(ratios) else 0.0)
        return np.clip(point + _joined(np.zeros(2), change) * self._free, self.lower, self.upper)

    def _distrusting(self, point: Array) -> Array:
        """Lean the prior towards a pointed fire that began where its back, traced backwards, leads. Returns a start.

        A wrong model would otherwise explain its errors by a large first disc, far inside the burn.
        """
        cell, times, wind = self.landscape.cell, self.given.times, self._first_wind(self.given)
        if abs(_turn(wind, fitted := self._first_wind(self.conditions(point)))) > ACROSS:
            wind = fitted
        end = upwind_end(self._first, wind, cell)
        depths = [-value_at(self.landscape, distance, end[None])[0] for distance in self.distances[:2]]
        backed = max(depths[1] - depths[0], 0) * times[0] / (times[1] - times[0]) if len(times) > 1 else cell
        backed = min(backed, np.linalg.norm(self._first.mean(axis=0) - end) + depths[0])
        origin = end + max(backed - depths[0], 0) * np.array([np.cos(wind), np.sin(wind)])
        self.mean = _joined(origin, Adjustments(*self.distrust * np.array(POINTED))) * self._free
        self.deviations *= 1 - _joined(np.zeros(2), Adjustments(ignition_radius=0.7 * self.distrust))
        self.deviations[:2] = (cell + backed) / 2 / self.distrust
        self.errors.resize(self.errors.sizes + np.array([0, self.distrust * UNSEEN_ERROR]))
        is_moved = _joined(np.ones(2), Adjustments(ignition_radius=1.0)) * (self.distrust > 0.5) > 0
        return np.clip(np.where(is_moved, self.mean, point), self.lower, self.upper)

    def _fit(self, start: Array, solves: int) -> Fit:
        return self._least_squares(start, solves, self.mean, self.deviations, (self.lower, self.upper), 0.0)

    def shift(self, point: Array, residuals: Array, guess: Array) -> Array:
        """Return what must be added to a run's point for the cheap model to have that run's (points,) residuals."""
        deviations = _joined(np.full(2, self.landscape.cell), SHIFTS)
        sides = np.full((2, len(point)), [[-np.inf], [np.inf]])
        return (
            self._least_squares(point + guess, FIRST_SOLVES, point, deviations, tuple(sides), residuals).point - point
        )

    def _least_squares(
        self, start: Array, solves: int, mean: Array, deviations: Array, sides: tuple[Array, ...], target: Array | float
    ) -> Fit:
        """Bring the residuals to a target, under a prior and within bounds."""
        free = deviations > 0
        latest: list[Residuals] = []
        units = np.append([3 * self.landscape.cell] * 2, deviations[free][2:])

        # The variables start at one, since their size is the solver's first trust region.
        def point_at(variables: Array) -> Array:
            point = start.copy()
            point[free] += (variables - 1) * units
            return np.clip(point, *sides)

        def stacked(variables: Array) -> Array:
            latest[:] = [self.residuals(point := point_at(variables))]
            return np.append(self.errors.whitened(latest[0].values - target), (point - mean)[free] / deviations[free])

        def jacobian(_: Array) -> Array:
            slopes = self.errors.whitened_slopes(latest[0].values - target, latest[0].slopes[:, free])
            return np.vstack([slopes, np.diag(1 / deviations[free])]) * units

        bounds = [1 + (side - start)[free] / units for side in sides]
        found = scipy.optimize.least_squares(
            stacked, np.ones(len(units)), jacobian, bounds, "dogbox", ftol=1e-3, xtol=1e-3, max_nfev=solves
        )
        return Fit(point_at(found.x), found.cost)
