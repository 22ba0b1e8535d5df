"""Terrain and fuel on a grid of square cells, and a synthetic caldera."""

from __future__ import annotations

import json
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from hdsa_fe.applications.wildfire.spread.fuels import NO_FUEL
from hdsa_fe.errors import Diagnostic, InputError
from hdsa_fe.linalg.arrays import Array, finite_array

#: In metres: the paper's 173 × 133 cells of 60 m.
CALDERA_SIDES, USUAL_CELL = (10380, 7980), 60.0
CALDERA_SYSTEM = "+proj=tmerc +lat_0=35.85 +lon_0=-106.58 +datum=WGS84 +units=m +no_defs"


@dataclass(frozen=True, eq=False)
class Landscape:
    """A map whose coordinates are metres. Row 0 is in the south.

    Attributes
    ----------
    elevation : (rows, columns)
        In metres.
    fuel : (rows, columns)
        Anderson categories 1 to 13, and 14 for ground that does not burn.
    corner : (x, y)
        The south-west corner.
    cell : float
        The side of a cell.
    crs : str
        The coordinate system in any form that PROJ reads; empty if unknown.
    warnings
        What was assumed in making it.
    """

    elevation: Array
    fuel: Array
    corner: tuple[float, float] = (0.0, 0.0)
    cell: float = 60.0
    crs: str = ""
    warnings: tuple[Diagnostic, ...] = ()

    def __post_init__(self) -> None:
        if self.fuel.ndim != 2 or self.elevation.shape != self.fuel.shape or min(self.fuel.shape) < 8:
            raise InputError(
                f"a landscape needs elevation and fuel on the same 8 x 8 or more cells, got {self.fuel.shape}"
            )
        if (self.fuel == NO_FUEL).all():
            raise InputError("nothing in the landscape can burn: it is all unburnable ground or no data")

    @property
    def bounds(self) -> Array:
        """[[west, south], [east, north]]."""
        return np.array([self.corner, self.corner + self.cell * np.array(self.fuel.shape[::-1])])

    @property
    def axes(self) -> tuple[Array, Array]:
        """The x and the y of the cells' centres."""
        rows, columns = self.fuel.shape
        return self.corner[0] + self.cell * (np.arange(columns) + 0.5), self.corner[1] + self.cell * (
            np.arange(rows) + 0.5
        )

    def fuel_at(self, point: ArrayLike) -> int:
        """Return the category at a point of the map."""
        column, row = np.clip((point - self.bounds[0]) // self.cell, 0, np.array(self.fuel.shape[::-1]) - 1).astype(int)
        return int(self.fuel[row, column])

    def checked_ignition(self, point: ArrayLike) -> Array:
        """Return the point, if a fire can start there."""
        place = finite_array(point, "the ignition")
        low, high = self.bounds
        if place.shape != (2,):
            raise InputError(f"the ignition needs 2 numbers, x and y, got {place.size}")
        if (place < low).any() or (place > high).any():
            raise InputError(
                f"the ignition ({place[0]:.8g}, {place[1]:.8g}) is off the map, which spans x {low[0]:.8g} to "
                f"{high[0]:.8g} and y {low[1]:.8g} to {high[1]:.8g} in metres"
            )
        if self.fuel_at(place) == NO_FUEL:
            raise InputError(
                f"the ignition ({place[0]:.8g}, {place[1]:.8g}) is on unburnable ground, such as a lake or rock"
            )
        return place

    def nearest_fuel(self, point: Array) -> Array:
        """Return the point, or the centre of the nearest cell that burns if its own does not."""
        if self.fuel_at(point) != NO_FUEL:
            return point
        rows, columns = np.nonzero(self.fuel != NO_FUEL)
        centres = np.column_stack([self.axes[0][columns], self.axes[1][rows]])
        return centres[np.argmin(((centres - point) ** 2).sum(axis=1))]

    @cached_property
    def _transformer(self) -> Any:
        import pyproj

        if not self.crs:
            raise InputError(
                "the landscape has no coordinate system, so longitude and latitude are unknown; set landscape.crs"
            )
        return pyproj.Transformer.from_crs(self.crs, "EPSG:4326", always_xy=True)

    def to_degrees(self, points: Array) -> Array:
        """Turn (..., 2) map coordinates into longitude and latitude."""
        return np.stack(self._transformer.transform(points[..., 0], points[..., 1]), axis=-1)

    def from_degrees(self, points: Array) -> Array:
        """Undo `to_degrees`."""
        return np.stack(self._transformer.transform(points[..., 0], points[..., 1], direction="INVERSE"), axis=-1)

    def north(self) -> float:
        """Return the degrees by which true north lies clockwise from the y axis, at the map's middle."""
        if not self.crs:
            return 0.0
        middle = self.to_degrees(self.bounds.mean(axis=0))
        south, north = self.from_degrees(middle + np.array([[0, -1e-3], [0, 1e-3]]))
        return float(np.degrees(np.arctan2(*(north - south))))

    def arrays(self) -> dict[str, Array]:
        """Return the landscape as numeric arrays."""
        placement = np.array([*self.corner, self.cell])
        crs = np.frombuffer(self.crs.encode(), dtype=np.uint8)
        return {"elevation": self.elevation, "fuel": self.fuel, "placement": placement, "crs": crs}

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, Array]) -> Landscape:
        """Undo `arrays`. An entry `warnings` holds their codes and texts as JSON."""
        x, y, cell = arrays["placement"].tolist()
        pairs = json.loads(arrays["warnings"].tobytes()) if "warnings" in arrays else []
        warnings = tuple(Diagnostic(*pair) for pair in pairs)
        return cls(arrays["elevation"], arrays["fuel"], (x, y), cell, arrays["crs"].tobytes().decode(), warnings)


def caldera(cell: float = 60.0) -> Landscape:
    """Return a synthetic caldera of 10.4 by 8 km: a grassy floor with a dome and a lake, inside a wooded rim.

    Its coordinates start at zero. They are tied to a place in New Mexico only so that GeoJSON works.
    """
    x, y = np.meshgrid(*(cell * (np.arange(round(length / cell)) + 0.5) for length in CALDERA_SIDES))
    generator = np.random.default_rng(1)

    def noise(wavelength: float) -> Array:
        angles, phases = generator.uniform(0, 2 * np.pi, (2, 16))
        numbers = 2 * np.pi / wavelength * generator.uniform(0.6, 1.4, 16)
        waves = (
            np.cos(k * (x * np.cos(a) + y * np.sin(a)) + p) for k, a, p in zip(numbers, angles, phases, strict=True)
        )
        return np.asarray(sum(waves)) / np.sqrt(8)

    radius = np.hypot((x - 5190) / 1.25, y - 3990) + 120 * noise(5000)
    dome = np.exp(-((x - 4300) ** 2 + (y - 4500) ** 2) / 900**2)
    elevation = 2550 + 380 * np.exp(-(((radius - 3300) / 850) ** 2)) + 230 * dome + 14 * noise(2200)
    zone = elevation + 35 * noise(1800)
    fuel = np.select([zone < 2530, zone < 2640, zone < 2720, zone < 2850, zone < 2970], [1, 2, 5, 10, 8], NO_FUEL)
    fuel[np.hypot((x - 6700) / 1.5, y - 2900) < 210] = NO_FUEL
    return Landscape(elevation, fuel.astype(np.int8), (0.0, 0.0), cell, CALDERA_SYSTEM)
