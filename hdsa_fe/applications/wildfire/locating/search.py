"""The first estimate, from the cheap model alone, and how far that model can be trusted."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.optimize

from hdsa_fe.applications.wildfire.locating.baselines import burnt_centres, upwind_end
from hdsa_fe.applications.wildfire.locating.errors import Errors, RobustErrors
from hdsa_fe.applications.wildfire.locating.fronts import Fronts, Residuals, value_at
from hdsa_fe.applications.wildfire.locating.posterior import Belief, Kind, covariance, mean_slopes, plane_step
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
#: The most solves of the cheap model from each start, and for each kind of fire.
FIRST_SOLVES, LAST_SOLVES = 10, 14
#: A fire that grows at more than this angle to the given wind, in degrees, is also tried in a wind of its own.
ACROSS = 50.0
#: So many ignitions all over the first burn are tried, and so many of them are fitted.
SCREENED, RESTARTS = 24, 2
#: A fire of the model's own kind has an error of spread below this.
MODELLED_ERROR = 0.1
#: Real fires start from a point and widen as ellipses. The model's own start from a disc, and only stretch.
POINTED = Adjustments(flanking=0.3, ignition_radius=-1.0)
#: The share of the first disc's uncertainty that such a fire keeps.
POINT_SHARE = 0.3
#: In metres, the deviation of an ignition that is held in its place.
PINNED = 1.0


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
    kinds
        The likelier first: a fire like the model's own, and a real one that began at a point and has larger errors.
    point, belief, errors, slopes
        Those of the first.
    fronts
    """

    def __init__(
        self,
        landscape: Landscape,
        physics: FirePhysics,
        given: Conditions,
        distances: Array,
        deviations: Adjustments,
        is_exact: bool,
        pixel: float = 0.0,
    ) -> None:
        self.landscape, self.given, self.distances, self.pixel = landscape, given, distances, pixel
        self.radius, self._first = physics.radius(landscape.cell), burnt_centres(landscape, distances[0])
        low, high = self._first.min(axis=0) - landscape.cell / 2, self._first.max(axis=0) + landscape.cell / 2
        anywhere = _joined(np.full(2, np.hypot(*(high - low))), deviations)
        belief = Belief(
            _joined((low + high) / 2, Adjustments()), anywhere, _joined(low, LOWEST), _joined(high, HIGHEST)
        )
        later = [np.abs(given.times[1:] - age * given.times[0]).argmin() + 1 for age in AGES if len(distances) > 1]
        chosen, starts = np.unique([0, *later, len(distances) - 1]), [each * belief.free for each in self._starts()]
        self.fronts, settings = Fronts(landscape, distances, chosen, starts[0][:2]), (pixel, deviations.spread_rate > 0)
        self._lay_graph(physics, starts)
        robust = RobustErrors(self.fronts, given.times, starts[0][:2], *settings)
        fits = [self._fit(self._sized(start, belief), belief, robust, FIRST_SOLVES) for start in starts]
        starts = self._elsewhere(min(fits, key=lambda fit: fit.cost).point, belief, robust)
        fits += [self._fit(start, belief, robust, FIRST_SOLVES) for start in starts]
        point = min(fits, key=lambda fit: fit.cost).point

        self._moments = np.clip(self.arrivals(point).times, 0, given.times[-1])
        self.fronts = Fronts(landscape, distances, chosen, point[:2])
        errors = Errors(self.fronts, given.times - self.conditions(point).start, point[:2], *settings)
        self.kinds = [self._kind(self._refined(point, belief, errors), belief, errors)]
        if not is_exact:
            pointed = self._pointed(self.kinds[0].point, belief)
            start = np.where(_joined(np.ones(2), Adjustments(ignition_radius=1)), pointed.mean, self.kinds[0].point)
            # Its ignition stays until the errors are known, which say how far the fronts may move it.
            pinned = pointed._replace(deviations=np.append([PINNED] * 2, pointed.deviations[2:]))
            start = self._refined(np.clip(start, belief.lower, belief.upper), pinned, errors)
            self.kinds.append(self._kind(start, pointed, errors))
            self.kinds = self.kinds[1:] if self.kinds[0].errors.sizes[1] > MODELLED_ERROR else self.kinds
        self.kinds.sort(key=lambda kind: kind.cost)
        self.point, self.belief, self.errors, self.slopes, _ = self.kinds[0]

    def _refined(self, point: Array, belief: Belief, errors: Errors) -> Array:
        return self._fit(point, belief, errors.fitted(self.residuals(point).values), LAST_SOLVES).point

    def _kind(self, point: Array, belief: Belief, errors: Errors) -> Kind:
        """Finish the fit of one kind of fire, and weigh the evidence for it in Laplace's approximation."""
        found, cell = self.residuals(point), self.landscape.cell
        errors = errors.fitted(found.values)
        spread = covariance(belief, errors, found.values, found.slopes)
        slopes = mean_slopes(lambda each: self.residuals(each).values, point, belief, spread, cell)
        errors = errors.drifting(slopes[:, :2])
        step = plane_step(point, belief, errors, found.values, slopes)
        point, residuals = np.clip(point + step, belief.lower, belief.upper), found.values + slopes @ step
        narrowing = np.linalg.slogdet(covariance(belief, errors, residuals, slopes))[1] / 2
        narrowing -= np.log(belief.deviations[belief.free]).sum()
        cost = errors.surprise(residuals) + np.sum(belief.misses(point) ** 2) / 2 - narrowing
        return Kind(point, belief, errors, slopes, float(cost))

    def _elsewhere(self, point: Array, belief: Belief, errors: Errors) -> list[Array]:
        """Return the best of the ignitions all over the first burn. On patchy fuel a fit stops at any barrier."""
        places, apart = [point[:2]], np.hypot(*(self._first - point[:2]).T)
        while len(places) <= SCREENED and apart.max() > self.landscape.cell:
            places.append(self._first[np.argmax(apart)])
            apart = np.minimum(apart, np.hypot(*(self._first - places[-1]).T))
        points = [np.append(place, point[2:]) for place in places[1:]]
        return sorted(points, key=lambda each: np.linalg.norm(errors.whitened(self.residuals(each).values)))[:RESTARTS]

    def conditions(self, point: Array) -> Conditions:
        """Return those of a point."""
        return replace(self.given, adjustments=Adjustments(*point[2:].tolist()))

    def arrivals(self, point: Array) -> Arrivals:
        """Solve the cheap model."""
        return Arrivals(self.graph, self.conditions(point), self._moments, point[:2], self.radius)

    def residuals(self, point: Array) -> Residuals:
        """Return the distances of the observed fronts from those of the cheap model."""
        return Residuals(self.fronts, self.arrivals(point))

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
        return starts

    def _lay_graph(self, physics: FirePhysics, starts: list[Array]) -> None:
        times, extent = self.given.times, np.hypot(*np.ptp(self.fronts.points, axis=0))
        inside = self.distances.min(axis=0) < MARGIN * self.landscape.cell + MARGIN_SHARE * extent
        headings = [self.conditions(start).polar_wind(np.linspace(0, times[-1], 9))[1] for start in starts]
        self.graph = Graph(self.landscape, inside, physics.moisture, physics.wind_reduction, np.concatenate(headings))
        # Until there is a fit, each cell gets the wind of the time between the two burns around it.
        passed, edges = (self.distances[:, inside] >= 0).sum(axis=0), np.concatenate([[0], times, times[-1:]])
        self._moments = (edges[passed] + edges[passed + 1]) / 2

    def _sized(self, point: Array, belief: Belief) -> Array:
        """Give a point the rate of spread at which the burns have about their areas."""
        areas = np.minimum((self.distances < 0).sum(axis=(1, 2)), self.graph.size - 1)
        needed = np.sort(self.arrivals(point).times)[areas]
        ratios = (needed / self.given.times)[np.isfinite(needed) & (needed > 0)]
        change = Adjustments(spread_rate=np.log(np.median(ratios)) if len(ratios) else 0.0)
        return np.clip(point + _joined(np.zeros(2), change) * belief.free, belief.lower, belief.upper)

    def _pointed(self, point: Array, belief: Belief) -> Belief:
        """Return the prior of a fire that began at a point, near where its back, traced backwards, leads.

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
        adjustments = Adjustments(*belief.deviations[2:])
        adjustments = adjustments._replace(ignition_radius=POINT_SHARE * adjustments.ignition_radius)
        deviations = _joined(np.full(2, (max(cell, self.pixel) + backed) / 2), adjustments)
        return belief._replace(mean=_joined(origin, POINTED) * belief.free, deviations=deviations)

    def _fit(self, start: Array, belief: Belief, errors: Errors, solves: int) -> Fit:
        """Minimise the residuals under a prior, with the cheap model's own derivatives."""
        free, deviations = belief.free, belief.deviations[belief.free]
        latest: list[Residuals] = []
        units = np.append([3 * self.landscape.cell] * 2, deviations[2:])

        # The variables start at one, since their size is the solver's first trust region.
        def point_at(variables: Array) -> Array:
            point = start.copy()
            point[free] += (variables - 1) * units
            return np.clip(point, belief.lower, belief.upper)

        def stacked(variables: Array) -> Array:
            latest[:] = [self.residuals(point := point_at(variables))]
            return np.append(errors.whitened(latest[0].values), belief.misses(point))

        def jacobian(_: Array) -> Array:
            slopes = errors.whitened_slopes(latest[0].values, latest[0].slopes[:, free])
            return np.vstack([slopes, np.diag(1 / deviations)]) * units

        bounds = [1 + (side - start)[free] / units for side in (belief.lower, belief.upper)]
        found = scipy.optimize.least_squares(
            stacked, np.ones(len(units)), jacobian, bounds, "dogbox", ftol=1e-3, xtol=1e-3, max_nfev=solves
        )
        return Fit(point_at(found.x), found.cost)
