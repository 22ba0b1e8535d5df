"""Three estimates of the ignition that need no model."""

from __future__ import annotations

import numpy as np

from hdsa_fe.applications.wildfire.spread.conditions import wind_at
from hdsa_fe.applications.wildfire.spread.landscape import Landscape
from hdsa_fe.linalg.arrays import Array


def burnt_centres(landscape: Landscape, distance: Array) -> Array:
    """Return the (count, 2) centres of the cells that a (rows, columns) signed distance has burnt."""
    rows, columns = np.nonzero(distance < 0)
    return np.column_stack([landscape.axes[0][columns], landscape.axes[1][rows]])


def upwind_end(centres: Array, angle: float, cell: float) -> Array:
    """Return the mean of the (count, 2) centres that lie within a cell of the most upwind one."""
    along = centres @ (np.cos(angle), np.sin(angle))
    return centres[along <= along.min() + cell].mean(axis=0)


def baselines(landscape: Landscape, times: Array, distances: Array, wind: Array) -> dict[str, Array]:
    """Return the first burn's centroid and upwind end; and of two burns, their centroids carried back to time zero."""
    first, *second = (burnt_centres(landscape, distance) for distance in distances[:2])
    angle = float(wind_at(wind, times[0] / 2)[1])
    found = {"centroid": first.mean(axis=0), "upwind_end": upwind_end(first, angle, landscape.cell)}
    if second:
        velocity = (second[0].mean(axis=0) - found["centroid"]) / (times[1] - times[0])
        found["extrapolated"] = found["centroid"] - times[0] * velocity
    return found
