"""The decision space of an observed fire."""

from __future__ import annotations

import numpy as np

from hdsa_fe.applications.wildfire.locating.fronts import value_at
from hdsa_fe.applications.wildfire.spread.fuels import NO_FUEL
from hdsa_fe.applications.wildfire.spread.landscape import Landscape
from hdsa_fe.errors import InputError
from hdsa_fe.linalg.arrays import Array
from hdsa_fe.spaces.decisions import DecisionSpace
from hdsa_fe.spaces.numbers import Vector

#: How deep in the first burn the ignition must lie, in cells.
DEPTH = 0.1


class FirstBurn:
    """The places at which a fire can have started: in its first (rows, columns) burn, in fuel, and within bounds."""

    def __init__(self, landscape: Landscape, distance: Array, bounds: DecisionSpace) -> None:
        self.landscape, self.distance = landscape, distance
        rows, columns = np.nonzero((distance < 0) & (landscape.fuel != NO_FUEL))
        centres = np.column_stack([landscape.axes[0][columns], landscape.axes[1][rows]])
        within = landscape.cell / 5 * (np.indices((5, 5)).reshape(2, -1).T - 2)
        places = (centres[:, None] + within).reshape(-1, 2)
        places = places[((places > bounds.lower) & (places < bounds.upper)).all(axis=1)]
        if not len(places):
            raise InputError("the first burn lies on ground that does not burn, or too near the edge of the map")
        depths = -value_at(landscape, distance, places)
        self.depth = min(DEPTH * landscape.cell, depths.max())
        self.places = places[depths >= self.depth]
        low = self.places.min(axis=0) - landscape.cell / 10
        high = self.places.max(axis=0) + landscape.cell / 10
        self.space = Vector(
            ["x", "y"], (np.maximum(low, bounds.lower), np.minimum(high, bounds.upper)), snap=self.nearest
        )

    def nearest(self, point: Array) -> Array:
        """Return the point, or the nearest such place."""
        is_deep = -value_at(self.landscape, self.distance, point[None])[0] >= self.depth
        if is_deep and self.landscape.fuel_at(point) != NO_FUEL:
            return point
        return self.places[np.argmin(np.sum((self.places - point) ** 2, axis=1))]
