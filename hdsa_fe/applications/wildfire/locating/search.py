"""The first estimate, from the cheap model alone, and the kind of fire that the burns are of."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from hdsa_fe.applications.wildfire.forecast import arrival_times
from hdsa_fe.applications.wildfire.locating.annealing import KEPT, Annealing
from hdsa_fe.applications.wildfire.locating.baselines import burnt_centres, upwind_end
from hdsa_fe.applications.wildfire.locating.errors import Errors
from hdsa_fe.applications.wildfire.locating.fronts import Fronts, residuals
from hdsa_fe.applications.wildfire.locating.origin import traced_origin
from hdsa_fe.applications.wildfire.locating.posterior import Belief, Kind, Plane
from hdsa_fe.applications.wildfire.locating.unknowns import HIGHEST, LOWEST
from hdsa_fe.applications.wildfire.spread.conditions import Adjustments, Conditions
from hdsa_fe.applications.wildfire.spread.landscape import Landscape
from hdsa_fe.applications.wildfire.spread.level_set import FirePhysics
from hdsa_fe.applications.wildfire.spread.travel import Arrivals, Graph
from hdsa_fe.errors import InputError
from hdsa_fe.linalg.arrays import Array

#: The burns that are fitted: the first, those nearest to these multiples of its age, and the last.
AGES = (1.5, 2.0, 2.5, 3.0, 3.5)
#: Of exact burns, only so many early ones are.
EXACT_BURNS = 2
#: The cheap model's fire may pass the burns by this many cells, plus this share of their extent.
MARGIN, MARGIN_SHARE = 5, 0.05
#: The first cloud's share of the prior's deviations, and the steps of each half of a fit.
FIRST_CLOUD, STEPS = 0.5, 5
#: The same after a full run, as a multiple of the posterior's deviations.
RUN_CLOUD, RUN_STEPS = 2.0, 3
#: So many ignitions are screened. One beyond these cells is fitted too if it is within this factor of the cost,
SCREENED, NEAR, AS_GOOD = 40, 2.0, 1.25
#: from a cloud that is smaller by this factor.
ELSEWHERE_CLOUD = 0.4
#: A fire that grows at more than this angle to the given wind, in degrees, is also tried in a wind of its own.
ACROSS = 50.0
ALL = Adjustments(*[1.0] * len(Adjustments._fields))
#: If the model is right and only its inputs are in doubt, these shares of the priors' deviations are left,
MODELLED = ALL._replace(spread_rate=0.5, backing=0.3, flanking=0.15, ignition_radius=0.15)
#: and this is the deviation of what its fit leaves unexplained.
UNEXPLAINED = 0.009
#: The logarithm of the odds on that, if it leaves nothing. Its prior on the ignition is flat, which the evidence fines.
ODDS = 6.0
#: Other fires start from a point and widen as ellipses, where the model's start from a disc and only stretch:
#: the means of their adjustments, and the shares of the deviations.
POINTED, POINTED_SHARES = Adjustments(flanking=0.3, ignition_radius=-1.0), ALL._replace(ignition_radius=0.3)


def _joined(ignition: Array | float, adjustments: Adjustments) -> Array:
    return np.append(np.broadcast_to(ignition, 2), adjustments)


def _heading(vector: Array) -> float:
    return float(np.arctan2(vector[1], vector[0]))


def _turn(start: float, end: float) -> float:
    """Return the degrees clockwise from one angle to another, both in radians."""
    return float((np.degrees(start - end) + 180) % 360 - 180)


def _far_apart(places: Array, start: Array) -> list[Array]:
    """Return up to `SCREENED` of (count, 2) places, which lie far from a (2,) start and from each other."""
    chosen: list[Array] = []
    apart = np.hypot(*(places - start).T)
    while len(chosen) < SCREENED and apart.max() > 0:
        chosen.append(places[np.argmax(apart)])
        apart = np.minimum(apart, np.hypot(*(places - chosen[-1]).T))
    return chosen


def _fitted_burns(times: Array, is_exact: bool) -> Array:
    """Return the numbers of the burns that get points.

    Late ones show the wind and the rates, and average the errors of mapping. Exact burns in a known wind need neither,
    and on patchy fuel the cheap model's own errors there drown what the early ones say of the place.
    """
    if is_exact or len(times) == 1:
        return np.arange(min(len(times), EXACT_BURNS))
    later = [np.abs(times[1:] - age * times[0]).argmin() + 1 for age in AGES]
    return np.unique([0, *later, len(times) - 1])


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
        Whether the burns are known to be the model's own.
    pixel
        As in `Observations`.

    Attributes
    ----------
    kinds
        The likeliest first: fires that spread as the model's do, and one that began at a point and does not.
    plane
        That of the first, at its estimate.
    fronts, graph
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
        self.landscape, self.physics, self.given, self.distances = landscape, physics, given, distances
        self._pixel = pixel
        self._first = burnt_centres(landscape, distances[0])
        low = self._first.min(axis=0) - landscape.cell / 2
        high = self._first.max(axis=0) + landscape.cell / 2
        middle = _joined((low + high) / 2, Adjustments())
        anywhere = _joined(np.hypot(*(high - low)), deviations)
        belief = Belief(middle, anywhere, _joined(low, LOWEST), _joined(high, HIGHEST))
        starts = self._starts(may_turn=deviations.wind_direction > 0)
        self.fronts = Fronts(landscape, distances, _fitted_burns(given.times, is_exact), starts[0][:2])
        self._lay_graph(starts)
        modelled = belief._replace(deviations=anywhere * _joined(1.0, MODELLED))
        self.kinds: list[Kind] = []
        for start in starts:
            self.kinds.append(self._kind(start, modelled, is_modelled=True))
        if (other := self._elsewhere(min(self.kinds, key=lambda kind: kind.cost).plane)) is not None:
            self.kinds.append(self._kind(other, modelled, is_modelled=True, reach=ELSEWHERE_CLOUD))
        if not is_exact:
            self.kinds.append(self._pointed(belief, min(self.kinds, key=lambda kind: kind.cost).plane.point))
        self.kinds.sort(key=lambda kind: kind.cost)
        self.plane = self.kinds[0].plane

    def conditions(self, point: Array) -> Conditions:
        """Return those of a point."""
        return replace(self.given, adjustments=Adjustments(*point[2:].tolist()))

    def arrivals(self, point: Array, pace: Array | float = 1.0) -> Arrivals:
        """Solve the cheap model, as it is or at a run's (nodes,) pace."""
        radius = self.physics.radius(self.landscape.cell)
        return Arrivals(self.graph, self.conditions(point), self._moments, point[:2], radius, pace)

    def residuals(self, point: Array, pace: Array | float = 1.0) -> Array:
        """Return the (points,) distances of the observed fronts from those of the cheap model."""
        return residuals(self.fronts, self.arrivals(point, pace))

    def through(self, run: Plane, pace: Array, seed: int) -> Plane:
        """Give a plane through a full run the slopes of the cheap model at that run's (nodes,) pace."""
        residuals_at = partial(self.residuals, pace=pace)
        cloud = RUN_CLOUD**2 * run.covariance()
        fit = Annealing(residuals_at, run.point, cloud, run.belief, self.landscape.cell, seed)
        return run._replace(slopes=KEPT * run.slopes + (1 - KEPT) * fit.advance(run.errors, RUN_STEPS).slopes)

    def _first_wind(self, conditions: Conditions) -> float:
        return float(conditions.polar_wind(conditions.times[0] / 2)[1])

    def _starts(self, may_turn: bool) -> list[Array]:
        """Return a point in the back half of the first burn, and another if the fire grows across the wind."""
        cell = self.landscape.cell
        wind = self._first_wind(self.given)
        middle = self._first.mean(axis=0)
        starts = [_joined((upwind_end(self._first, wind, cell) + middle) / 2, Adjustments())]
        growth = burnt_centres(self.landscape, self.distances[min(len(self.distances) - 1, 2)]).mean(axis=0) - middle
        if may_turn and growth.any() and abs(turn := _turn(wind, _heading(growth))) > ACROSS:
            end = upwind_end(self._first, _heading(growth), cell)
            starts.append(_joined((end + middle) / 2, Adjustments(wind_direction=turn)))
        return starts

    def _lay_graph(self, starts: list[Array]) -> None:
        times = self.given.times
        extent = np.hypot(*np.ptp(self.fronts.points, axis=0))
        physics = self.physics
        inside = self.distances.min(axis=0) < MARGIN * self.landscape.cell + MARGIN_SHARE * extent
        headings = [self.conditions(start).polar_wind(np.linspace(0, times[-1], 9))[1] for start in starts]
        self.graph = Graph(self.landscape, inside, physics.moisture, physics.wind_reduction, np.concatenate(headings))
        if not self.graph.fuel.base_rate.any():
            raise InputError(f"no fuel under the burns carries a fire at the moisture {physics.moisture:g}")
        self._time_the_wind(starts[0][:2], None)

    def _time_the_wind(self, origin: Array, modelled: Array | None) -> None:
        """Select each node's wind: that of when the observed fire reaches it, or between two burns a modelled one."""
        columns, rows = self.graph.places.T
        times = np.append(0, self.given.times)
        distances = np.vstack([np.hypot(*(self.graph.centres - origin).T), self.distances[:, rows, columns]])
        self._moments = np.nan_to_num(arrival_times(times, distances, modelled), nan=times[-1])

    def _sized(self, point: Array, belief: Belief) -> Array:
        """Give a point the rate of spread at which the burns have about their areas."""
        areas = np.minimum((self.distances < 0).sum(axis=(1, 2)), self.graph.size - 1)
        needed = np.sort(self.arrivals(point).times)[areas]
        ratios = (needed / self.given.times)[np.isfinite(needed) & (needed > 0)]
        change = Adjustments(spread_rate=np.log(np.median(ratios)) if len(ratios) else 0.0)
        return np.clip(point + _joined(0.0, change) * belief.free, belief.lower, belief.upper)

    def _elsewhere(self, fit: Plane) -> Array | None:
        """Try ignitions all over the first burn. Return the best point that is far from a fit and about as good.

        A fit by planes sees only one valley.
        """
        points = [np.append(place, fit.point[2:]) for place in _far_apart(self._first, fit.point[:2])]
        planes = [fit._replace(point=point, residuals=self.residuals(point)).adjusted() for point in points]
        far = [each for each in planes if np.linalg.norm(each.point[:2] - fit.point[:2]) > NEAR * self.landscape.cell]
        best = min(far, key=Plane.cost, default=None)
        return best.point if best is not None and best.cost() < AS_GOOD * fit.adjusted().cost() else None

    def _pointed(self, belief: Belief, modelled: Array) -> Kind:
        """Fit a fire that began at a point, near where its back leads. `modelled` is the other kind's estimate.

        A wrong model would otherwise explain its errors by a large first disc, far inside the burn.
        """
        fitted = self.conditions(modelled)
        wind = self._first_wind(self.given)
        if abs(_turn(wind, self._first_wind(fitted))) > ACROSS:
            wind = self._first_wind(fitted)
        origin, deviation = traced_origin(self.landscape, self.given.times, self.distances, wind)
        deviations = belief.deviations * _joined(0.0, POINTED_SHARES)
        deviations[:2] = np.hypot(deviation, max(self.landscape.cell, self._pixel) / 2)
        belief = belief._replace(mean=_joined(origin, POINTED) * belief.free, deviations=deviations)
        is_kept = _joined(0.0, Adjustments(wind_direction=1, veering=1, ignition_time=1)) > 0
        return self._kind(np.where(is_kept, modelled, belief.mean), belief, is_modelled=False)

    def _kind(self, start: Array, belief: Belief, is_modelled: bool, reach: float = 1.0) -> Kind:
        """Fit one kind of fire, and weigh the evidence for it."""
        cloud = np.diag(belief.deviations**2)
        has_own_rate = Adjustments(*belief.deviations[2:]).spread_rate > 0
        if is_modelled:
            cloud[:2, :2] = 2 * reach**2 * np.cov(self._first.T, bias=True)
        fit = Annealing(self.residuals, self._sized(start, belief), FIRST_CLOUD**2 * cloud, belief, self.landscape.cell)
        for is_late in (False, True):  # the errors grow from the origin, so they are laid out again once that is known
            if is_late and not self.kinds:
                self._time_the_wind(fit.point[:2], self.arrivals(fit.point).times)
            ages = self.given.times - self.conditions(fit.point).start
            plane = fit.advance(Errors(self.fronts, ages, fit.point[:2], self._pixel, has_own_rate, is_modelled), STEPS)
        held = plane.held_back()
        drift = plane.errors.drift**2
        prior = belief.deviations[0] ** 2
        doubt = (plane.errors.unexplained(plane.residuals) / UNEXPLAINED) ** 2 / 2 - ODDS if is_modelled else 0.0
        return Kind(held, drift * prior / (drift + prior), held.surprise() + doubt)
