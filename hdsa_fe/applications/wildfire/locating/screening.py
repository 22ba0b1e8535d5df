"""Ignitions that are compared by their costs alone. A fit by planes sees one valley, and passes a narrow one."""

from __future__ import annotations

from collections.abc import Callable, Iterable

import numpy as np

from hdsa_fe.applications.wildfire.locating.posterior import Plane
from hdsa_fe.linalg.arrays import Array

#: The ignitions that are spread over the first burn.
SCREENED = 40
#: Around so many of the best, patterns are laid at these distances in cells.
FOLLOWED, SPACINGS = 3, (1.5, 0.9, 0.5)
Residuals = Callable[[Array], Array]


def _moved(fit: Plane, places: Iterable[Array], residuals_at: Residuals) -> list[Plane]:
    points = (np.clip(np.append(place, fit.point[2:]), fit.belief.lower, fit.belief.upper) for place in places)
    return [fit._replace(point=point, residuals=residuals_at(point)) for point in points]


def screened(fit: Plane, places: Array, residuals_at: Residuals) -> list[Plane]:
    """Return a fit moved to some of (count, 2) places, which lie far from it and from each other."""
    chosen: list[Array] = []
    apart = np.hypot(*(places - fit.point[:2]).T)
    while len(chosen) < SCREENED and apart.max() > 0:
        chosen.append(places[np.argmax(apart)])
        apart = np.minimum(apart, np.hypot(*(places - chosen[-1]).T))
    return _moved(fit, chosen, residuals_at)


def lowest(fit: Plane, places: Array, residuals_at: Residuals, cell: float) -> Plane:
    """Return a fit moved to the best ignition that ever finer patterns find. Its adjustments stay."""
    tried = [*_moved(fit, [fit.point[:2]], residuals_at), *screened(fit, places, residuals_at)]
    for number, spacing in enumerate(SPACINGS):
        angles = (np.arange(6) + number / 2) * np.pi / 3
        pattern = spacing * cell * np.column_stack([np.cos(angles), np.sin(angles)])
        for each in sorted(tried, key=Plane.cost)[:FOLLOWED]:
            tried += _moved(fit, each.point[:2] + pattern, residuals_at)
    return min(tried, key=Plane.cost)
