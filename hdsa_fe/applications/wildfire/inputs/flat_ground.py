"""Level ground of one fuel under observations that come without a landscape."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from hdsa_fe.applications.wildfire.inputs import detections
from hdsa_fe.applications.wildfire.inputs.netcdf import is_netcdf
from hdsa_fe.applications.wildfire.inputs.observations import file_and_time
from hdsa_fe.applications.wildfire.inputs.perimeters import DEGREES, areas_of, holds_perimeters, read_shapes
from hdsa_fe.applications.wildfire.inputs.rasters import Placement, open_raster
from hdsa_fe.applications.wildfire.spread.fuels import NAMES
from hdsa_fe.applications.wildfire.spread.landscape import USUAL_CELL, Landscape
from hdsa_fe.errors import Diagnostic, InputError
from hdsa_fe.linalg.arrays import Array

#: Brush, whose rate lies in the middle of the fuels'.
FUEL = 5
#: The ground passes the burns by this share of their extent on each side, and by this many cells.
MARGIN_SHARE, MARGIN_CELLS = 0.25, 10
#: The cells across the smallest burn, if the usual ones are too coarse for it; and the most across all.
FEWEST_CELLS, MOST_CELLS = 12, 250
#: In metres. Observations that lie further apart are not of one fire.
WIDEST = 150_000.0
#: The degrees by which a detection's pixel may reach beyond its centre.
PIXEL = 0.005


def _outlines(path: Path, fire: str | None) -> list[tuple[Array, str | None]]:
    """Return the (points, 2) outline and the coordinate system of each burn in a file."""
    import shapely

    if detections.is_table(path):
        seen = detections.from_table(path)
    elif holds_perimeters(path):
        shapes = read_shapes(path)
        if not (seen := detections.from_shapes(shapes, path)):
            return [(shapely.get_coordinates(each.shape), each.crs) for each in areas_of(shapes, path, fire, [])]
    elif is_netcdf(path):
        return []
    else:
        with open_raster(path) as (raster, crs):
            return [(np.reshape(raster.bounds, (2, 2)), crs or None)]
    return [(each.centre + PIXEL * np.array([[-1], [1]]), DEGREES) for each in seen]


def _moved(points: Array, source: Any, target: Any) -> Array:
    import pyproj

    try:
        return np.column_stack(pyproj.Transformer.from_crs(source, target, always_xy=True).transform(*points.T))
    except pyproj.exceptions.ProjError as error:
        raise InputError(f"the observations have an unknown coordinate system: {str(source)[:80]}") from error


def burns_in_degrees(items: Sequence[Path], fire: str | None) -> list[Array]:
    """Return the (points, 2) longitudes and latitudes around each burn whose place on the globe is known."""
    found = []
    for item in items:
        for points, crs in _outlines(file_and_time(item)[0], fire):
            degrees = points if crs in (None, DEGREES) else _moved(points, crs, DEGREES)
            found += [degrees] * bool((np.abs(degrees) <= (180, 90)).all())
    return found


def flat_ground(burns: Sequence[Array], cell: float | None) -> Landscape:
    """Lay ground under `burns_in_degrees`, in their UTM zone. Without a cell size, it follows from theirs."""
    longitude, latitude = burns[0][0]
    crs = f"EPSG:{(32601 if latitude >= 0 else 32701) + int((longitude + 180) // 6) % 60}"
    points = _moved(np.vstack(burns), DEGREES, crs)
    if not (extent := np.ptp(points, axis=0).max()) < WIDEST:
        raise InputError("the observations lie too far apart for one fire; name one with --fire, or give --landscape")
    if cell is None:
        parts = np.split(points, np.cumsum([len(burn) for burn in burns])[:-1])
        smallest = min(np.ptp(part, axis=0).max() for part in parts)
        cell = float(np.ceil(max(min(USUAL_CELL, smallest / FEWEST_CELLS), extent / MOST_CELLS, 1)))
    margin = MARGIN_SHARE * extent + MARGIN_CELLS * cell
    place = Placement.within([*np.floor(points.min(axis=0) - margin), *(points.max(axis=0) + margin)], None, cell, crs)
    text = (
        f"Flat ground: no --landscape was given, so the fire burns on level {NAMES[FUEL - 1]} in cells of {cell:g} m, "
        f"with the coordinates of {crs}. Slopes, other fuels and barriers count as errors of the model."
    )
    fuel = np.full(place.shape, FUEL, dtype=np.int8)
    warnings = (Diagnostic("flat_ground", text),)
    return Landscape(np.zeros(place.shape), fuel, place.corner, cell, crs, warnings)
