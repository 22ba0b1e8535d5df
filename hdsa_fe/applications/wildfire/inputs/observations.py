"""Observed burns, from GeoJSON perimeters or raster masks, as signed distances."""

from __future__ import annotations

import json
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from datetime import datetime
from pathlib import Path
from typing import Any

import numpy as np

from hdsa_fe.applications.wildfire.inputs.rasters import open_raster, read_layer
from hdsa_fe.applications.wildfire.inputs.timestamps import Moment, feature_moment, hours_after, parse_moment
from hdsa_fe.applications.wildfire.spread.grid import Grid
from hdsa_fe.applications.wildfire.spread.landscape import Landscape
from hdsa_fe.applications.wildfire.spread.level_set import HOUR
from hdsa_fe.errors import InputError, collective
from hdsa_fe.files.storage import PathLike
from hdsa_fe.files.tables import read_text
from hdsa_fe.linalg.arrays import Array


@dataclass(frozen=True)
class Observations:
    """(times,) seconds after the ignition, and the (times, local cells) signed distances then."""

    times: Array
    distances: Array


def _burn(polygon: Any) -> Any:
    """Return the area within a polygon's rings.

    GeoJSON has one outer ring and then holes, but agencies list a fire's separate parts as rings of one polygon, in
    any order. So a ring is a hole only if it lies within the larger ones.
    """
    import shapely

    rings = shapely.get_rings(polygon)
    areas = shapely.make_valid(shapely.polygons(rings), method="structure", keep_collapsed=False)
    order, burn = np.argsort(-shapely.area(areas)), shapely.Polygon()
    for index in order:
        # A ring that winds against the largest is meant as a hole, even if it was drawn a little over the edge.
        against = rings[index].is_ccw != rings[order[0]].is_ccw
        inside = areas[index].intersection(burn).area > (0.5 if against else 0.99) * areas[index].area
        repeated = not against and areas[index].equals(areas[order[0]])
        burn = burn.difference(areas[index]) if inside and not repeated else burn.union(areas[index])
    return burn


def read_perimeters(path: PathLike, moment: Moment | None = None) -> list[tuple[Moment, Any]]:
    """Return each polygon of a GeoJSON file with its time, in longitude and latitude. Not collective."""
    import shapely

    try:
        content = json.loads(read_text(path))
        system = json.dumps(content.get("crs") or "CRS84")
        features = content.get("features", [content if "geometry" in content else {"geometry": content}])
        shapes = [
            (feature.get("properties") or {}, feature["geometry"] and shapely.geometry.shape(feature["geometry"]))
            for feature in features
        ]
    except InputError:
        raise
    except RecursionError:
        raise InputError(f"{path} is nested too deeply to be GeoJSON") from None
    except (ValueError, KeyError, TypeError, AttributeError, IndexError, shapely.errors.ShapelyError) as error:
        raise InputError(f"{path} is not valid GeoJSON: {error}") from error
    found = []
    for properties, shape in shapes:
        if shape is None or shape.geom_type in ("Point", "MultiPoint"):
            continue  # markers beside the perimeters
        if shape.geom_type not in ("Polygon", "MultiPolygon"):
            raise InputError(f"{path} holds a {shape.geom_type}; a perimeter must be a Polygon or a MultiPolygon")
        reach = np.abs(shapely.get_coordinates(shape)).max(axis=0, initial=0)
        if not any(name in system for name in ("CRS84", "4326", "4269")) or not reach.max() <= 180:
            raise InputError(f"{path} is not in longitude and latitude, as GeoJSON must be")
        if reach[1] > 90:
            raise InputError(f"{path} has latitudes beyond 90: its latitude and longitude are swapped")
        polygon = shapely.union_all([_burn(part) for part in shapely.get_parts(shapely.force_2d(shape))])
        found.append((feature_moment(properties, str(path)) if moment is None else moment, polygon))
    if not found:
        raise InputError(f"{path} holds no perimeter: the burn is empty")
    return found


def _perimeter_level(polygon: Any, grid: Grid, source: str) -> Array:
    """Return (local cells,) values that are the signed distance beside the perimeter, and keep its sign elsewhere."""
    import shapely

    landscape = grid.landscape
    if polygon.is_empty:
        raise InputError(f"{source}: the burn is empty")
    placed, whole = shapely.transform(polygon, landscape.from_degrees), shapely.box(*landscape.bounds.ravel())
    if not (np.isfinite(placed.bounds).all() and whole.intersects(shapely.box(*placed.bounds))):
        swapped = landscape.from_degrees(np.array(polygon.centroid.coords[0][::-1]))
        hint = "; its latitude and longitude are swapped" if shapely.contains_xy(whole, *swapped) else ""
        raise InputError(f"{source} does not overlap the landscape{hint}")
    shapely.prepare(placed)
    edge, level = placed.boundary, np.full(len(grid.centres), 2 * grid.cell)
    near = shapely.contains_xy(edge.buffer(2 * grid.cell, quad_segs=2), *grid.centres.T)
    level[near] = np.maximum(shapely.distance(edge, shapely.points(grid.centres[near])), 1e-9)
    return np.where(shapely.contains_xy(placed, *grid.centres.T), -level, level)


def _mask_level(path: Path, grid: Grid) -> Array:
    """Return (local cells,) values whose zero lies where half of a cell is burnt. No data counts as unburnt."""
    with open_raster(path) as (raster, crs):
        if raster.count > 1:
            raise InputError(f"the burn mask {path} has {raster.count} bands; keep only the one with the burn")
        layer = read_layer(raster, crs, 1, grid.landscape, f"the burn mask {path}")
    values = np.nan_to_num(layer.values)
    if len(marks := np.setdiff1d(values, [0])) > 1 or (marks < 0).any():
        raise InputError(
            f"the burn mask {path} must hold 0 for unburnt and one positive value for burnt; it has {marks[:5]}"
        )
    burnt = replace(layer, values=values > 0).resampled(grid.landscape, "average", 0.0)
    return grid.cell * (0.5 - 1e-9 - grid.local(np.nan_to_num(burnt)))


def _levels(item: Path, grid: Grid) -> Iterator[tuple[Moment, Array, str]]:
    path, moment = item, None
    if not item.is_file() and "@" in str(item):
        name, _, when = str(item).rpartition("@")
        path, moment = Path(name), parse_moment(when, name)
    if not path.is_file():
        raise InputError(f"{path}: no such file of observations")
    with path.open("rb") as file:
        is_json = path.suffix.lower() in (".json", ".geojson") or file.read(64).lstrip(
            b"\xef\xbb\xbf\xff\xfe\0 \t\r\n"
        ).startswith(b"{")
    if is_json:
        for seen, polygon in read_perimeters(path, moment):
            yield seen, _perimeter_level(polygon, grid, str(path)), str(path)
    elif moment is None:
        raise InputError(
            f"the burn mask {path} needs its time: write {path.name}@HOURS or {path.name}@2013-09-24T10:09"
        )
    else:
        yield moment, _mask_level(path, grid), str(path)


def read_observations(items: Sequence[PathLike], grid: Grid, ignition_time: str | None = None) -> Observations:
    """Read files, each written FILE or FILE@TIME. Collective.

    Burns with one time are joined. Those of different times are taken as they are, nested or not.
    """
    levels: dict[float, tuple[Array, str]] = {}
    with collective(grid.comm):
        start = None if ignition_time is None else parse_moment(ignition_time, "ignition_time")
        if not (start is None or isinstance(start, datetime)):
            raise InputError(f"ignition_time must be a date and time, got {ignition_time!r}")
        for item in items:
            for moment, level, source in _levels(Path(item), grid):
                hours = hours_after(moment, start, source)
                levels[hours] = np.minimum(level, levels.get(hours, (level,))[0]), source
    for hours, (level, source) in levels.items():
        burnt = grid.comm.allreduce(int((level < 0).sum()))
        if burnt in (0, grid.field.layout.size):
            fault = "covers the whole map" if burnt else "is empty, or smaller than a cell"
            raise InputError(f"{source}: the burn at {hours:g} hours {fault}")
    return Observations(
        HOUR * np.array(sorted(levels)), np.array([grid.signed_distance(levels[hours][0]) for hours in sorted(levels)])
    )


def feature(geometry: Any, landscape: Landscape, **properties: Any) -> dict[str, Any]:
    """Return a shape in map coordinates as a GeoJSON feature."""
    import shapely

    placed = shapely.orient_polygons(shapely.transform(geometry, landscape.to_degrees))
    return {"type": "Feature", "properties": properties, "geometry": shapely.geometry.mapping(placed)}


def perimeter_features(times: Array, distances: Array, landscape: Landscape) -> list[dict[str, Any]]:
    """Outline whole (times, cells) signed distances as timed features that `read_observations` takes."""
    import contourpy
    import shapely

    x, y = (
        np.concatenate([[low], axis, [high]])
        for axis, (low, high) in zip(landscape.axes, landscape.bounds.T, strict=True)
    )
    features = []
    for time, distance in zip(times, distances, strict=True):
        padded = np.pad(distance.reshape(landscape.fuel.shape), 1, mode="edge")
        contours: Any = contourpy.contour_generator(x, y, padded, fill_type="OuterOffset")
        points, offsets = contours.filled(padded.min() - 1, 0)
        rings = [np.split(outline, starts[1:-1]) for outline, starts in zip(points, offsets, strict=True)]
        features.append(
            feature(
                shapely.MultiPolygon([(outer, holes) for outer, *holes in rings]), landscape, hours=float(time / HOUR)
            )
        )
    return features
