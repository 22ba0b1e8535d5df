"""Satellites' fire detections as NASA's FIRMS gives them out, and the burns that they imply."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from datetime import datetime, timedelta
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from hdsa_fe.applications.wildfire.inputs.perimeters import Perimeter
from hdsa_fe.applications.wildfire.inputs.timestamps import named_moment, plain_properties
from hdsa_fe.applications.wildfire.spread.landscape import Landscape
from hdsa_fe.errors import Diagnostic, InputError
from hdsa_fe.files.tables import read_records
from hdsa_fe.linalg.arrays import Array

#: Where the time stands: the time of day beside acq_date, or both in one. A shapefile cuts the latter.
TIMES = ("acq_time", "acq_datetime", "acq_dateti")
#: In metres: Landsat's pixel, whose scan and track are places in the scene; and the largest that any sensor has.
LANDSAT, LARGEST = 30.0, 20_000.0
#: Pixels seen within this time are of one overpass.
OVERPASS = timedelta(minutes=10)
#: A pixel counts if any of it burns, so the pixels reach beyond the fire by about this share of their side.
OVERHANG = 0.3
#: An overpass is left out if another has pixels this many times smaller.
COARSER = 2.0
#: New pixels are of the same fire within this many pixels of it, plus this many times its extent.
JUMP_PIXELS, JUMP_EXTENTS = 6.0, 3.0


class Detection(NamedTuple):
    """A pixel's (2,) longitude and latitude, and its other properties under plain names, with their place in a file."""

    centre: Array
    properties: Mapping[str, Any]
    source: str


class Overpass(NamedTuple):
    """A time, all that has burnt by then as a shape in map coordinates, and the side of its pixels in metres."""

    moment: datetime
    burn: Any
    pixel: float


class _Pixel(NamedTuple):
    moment: datetime
    centre: Array
    sides: Array


def is_table(path: Path) -> bool:
    """Tell whether observations are to be read as a table of detections."""
    return path.suffix.lower() in (".csv", ".txt", ".tsv")


def _numbers(properties: Mapping[str, Any], names: Sequence[str], source: str) -> Array:
    try:
        values = np.array([float(str(properties[name]).replace(",", ".")) for name in names])
    except (KeyError, ValueError):
        values = np.full(1, np.nan)
    if not np.isfinite(values).all():
        raise InputError(f"{source}: a satellite's detection needs numbers under {' and '.join(names)}")
    return values


def _detection(properties: Mapping[str, Any], source: str) -> Detection:
    centre = _numbers(properties, ("longitude", "latitude"), source)
    if (np.abs(centre) > (180, 90)).any():
        raise InputError(f"{source}: {centre[0]:g}, {centre[1]:g} is no longitude and latitude")
    return Detection(centre, properties, source)


def from_table(path: Path) -> list[Detection]:
    """Read a CSV file."""
    rows = read_records(path, ["latitude"]).rows
    return [_detection(plain_properties(row), f"{path}, line {line}") for line, row in rows]


def from_shapes(shapes: Sequence[Perimeter], path: Path) -> list[Detection]:
    """Return the points, and the outlines of pixels, that have a satellite's time."""
    import pyproj

    found = []
    for number, (shape, properties, crs) in enumerate(shapes, 1):
        if shape.is_empty or not any(name in properties for name in TIMES):
            continue
        if shape.geom_type != "Point" and "scan" not in properties:  # a perimeter that was drawn from a satellite
            continue
        if not {"longitude", "latitude"} <= set(properties):
            centre = shape.centroid.coords[0]
            if crs is not None:
                centre = pyproj.Transformer.from_crs(crs, "EPSG:4326", always_xy=True).transform(*centre)
            properties = properties | {"longitude": centre[0], "latitude": centre[1]}
        found.append(_detection(properties, f"{path}, feature {number}"))
    return found


def _pixel(detection: Detection, centre: Array) -> _Pixel:
    _, properties, source = detection
    key = next((name for name in TIMES if name in properties), None)
    moment = None if key is None else named_moment(properties, key, source)
    if not isinstance(moment, datetime):
        raise InputError(f"{source}: a satellite's detection needs acq_date and acq_time")
    if {"path", "row"} <= set(properties):
        return _Pixel(moment, centre, np.full(2, LANDSAT))
    sides = 1000 * _numbers(properties, ("scan", "track"), source)
    if not ((sides > 0) & (sides <= LARGEST)).all():
        raise InputError(f"{source}: scan and track must be the pixel's sides in kilometres, got {sides / 1000}")
    return _Pixel(moment, centre, sides)


def _pixels(detections: Sequence[Detection], landscape: Landscape, notes: list[Diagnostic]) -> list[_Pixel]:
    """Return those of vegetation fires on the landscape, in the order of time."""
    centres = landscape.from_degrees(np.array([each.centre for each in detections]))
    low, high = landscape.bounds
    inside = np.flatnonzero(((centres > low) & (centres < high)).all(axis=1)).tolist()
    # Volcanoes, industry and flares at sea have the types 1 to 3.
    kept = [index for index in inside if str(detections[index].properties.get("type", 0))[0] not in "123"]
    if len(kept) < len(inside):
        notes.append(Diagnostic("left_out", f"Left out: {len(inside) - len(kept)} detections are of no wildfire."))
    if not kept:
        raise InputError(f"none of the {len(detections)} detections is of a wildfire on the landscape")
    return sorted((_pixel(detections[index], centres[index]) for index in kept), key=lambda pixel: pixel.moment)


def _by_overpass(pixels: Sequence[_Pixel]) -> list[list[_Pixel]]:
    groups: list[list[_Pixel]] = []
    for pixel in pixels:
        if not groups or pixel.moment - groups[-1][0].moment > OVERPASS:
            groups.append([])
        groups[-1].append(pixel)
    return groups


def _side(pixels: Sequence[_Pixel]) -> float:
    return float(np.median([np.sqrt(pixel.sides.prod()) for pixel in pixels]))


def _ways(earlier: Any, patches: Any, side: float) -> Iterator[Any]:
    """Yield the ground between a burn and new patches. Only fronts are detected, and the fire has crossed it."""
    import shapely

    extent = np.hypot(*np.diff(np.reshape(earlier.bounds, (2, 2)), axis=0)[0])
    for patch in shapely.get_parts(patches):
        if 0 < (gap := patch.distance(earlier)) < JUMP_PIXELS * side + JUMP_EXTENTS * extent:
            yield patch.union(earlier.intersection(patch.buffer(gap + side))).convex_hull


def overpasses(detections: Sequence[Detection], landscape: Landscape, notes: list[Diagnostic]) -> list[Overpass]:
    """Return the burn at each overpass: its pixels, all earlier ones, and the ground that they enclose."""
    import shapely
    from shapely.affinity import rotate

    groups = _by_overpass(_pixels(detections, landscape, notes))
    finest = min(map(_side, groups))
    if coarse := sum(_side(group) > COARSER * finest for group in groups):
        text = f"Left out: {coarse} overpasses have pixels over {COARSER:g} times as wide as the best one's."
        notes.append(Diagnostic("left_out", text))
    found: list[Overpass] = []
    seen, north = shapely.Polygon(), landscape.north()
    for group in (group for group in groups if _side(group) <= COARSER * finest):
        side = _side(group)
        # Polar orbiters scan roughly from east to west.
        boxes = [rotate(shapely.box(*(at - sides / 2), *(at + sides / 2)), -north) for _, at, sides in group]
        patches = shapely.union_all(boxes)
        joined = shapely.union_all([seen, patches, *([] if seen.is_empty else _ways(seen, patches, side))])
        closed = joined.buffer(side, join_style="mitre").buffer(-side, join_style="mitre").union(joined)
        seen = shapely.union_all(shapely.polygons(shapely.get_exterior_ring(shapely.get_parts(closed))))
        overhang = OVERHANG * min(pixel.sides.min() for pixel in group)
        burn = seen.buffer(-overhang).union(shapely.multipoints([at for _, at, _ in group]).buffer(landscape.cell))
        found.append(Overpass(group[-1].moment, burn.union(found[-1].burn) if found else burn, side))
    return found
