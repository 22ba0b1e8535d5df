"""Where the burns' outlines alone put the origin of a fire that began at a point."""

from __future__ import annotations

import numpy as np

from hdsa_fe.applications.wildfire.locating.baselines import burnt_centres, upwind_end
from hdsa_fe.applications.wildfire.locating.fronts import value_at
from hdsa_fe.applications.wildfire.spread.landscape import Landscape
from hdsa_fe.linalg.arrays import Array

#: In radians, the standard deviation of a fire's first heading about the wind's.
HEADING_ERROR = 0.45
#: A burn of this radius has backed by about this share of it, at a rate that later burns need not show.
BACKED_SHARE = 0.15


def _traced(landscape: Landscape, times: Array, distances: Array, first: Array, heading: float) -> Array:
    """Return where the first burn's upwind end was at time zero, if it has always backed as between the first two."""
    end = upwind_end(first, heading, landscape.cell)
    depths = [-value_at(landscape, distance, end[None])[0] for distance in distances[:2]]
    backed = (depths[1] - depths[0]) * times[0] / (times[1] - times[0]) if len(times) > 1 else landscape.cell
    way = np.clip(backed - depths[0], 0, np.linalg.norm(first.mean(axis=0) - end))
    return end + way * np.array([np.cos(heading), np.sin(heading)])


def traced_origin(landscape: Landscape, times: Array, distances: Array, heading: float) -> tuple[Array, float]:
    """Return the (2,) origin of (burns, rows, columns) signed distances, and its standard deviation along each axis.

    A pointed back leads to the same place for any heading, and a blunt one does not.
    """
    first = burnt_centres(landscape, distances[0])
    turns = np.linspace(-2, 2, 17)
    origins = np.array([_traced(landscape, times, distances, first, heading + HEADING_ERROR * turn) for turn in turns])
    origin = origins[len(turns) // 2]
    scatter = np.average(np.mean((origins - origin) ** 2, axis=1), weights=np.exp(-(turns**2) / 2))
    radius = landscape.cell * np.sqrt(len(first) / np.pi)
    return origin, float(np.sqrt(scatter + (BACKED_SHARE * radius) ** 2))
