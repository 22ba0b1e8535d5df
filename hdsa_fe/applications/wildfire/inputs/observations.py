"""Observed burns, from perimeters, satellites, raster masks or wrfout files, as signed distances."""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from datetime import datetime, timedelta
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from hdsa_fe.applications.wildfire.inputs import detections
from hdsa_fe.applications.wildfire.inputs.netcdf import is_netcdf
from hdsa_fe.applications.wildfire.inputs.perimeters import (
    areas_of,
    fire_name,
    holds_perimeters,
    placed_on,
    read_shapes,
)
from hdsa_fe.applications.wildfire.inputs.rasters import open_raster, read_layer
from hdsa_fe.applications.wildfire.inputs.time_columns import Timetable
from hdsa_fe.applications.wildfire.inputs.timestamps import (
    Moment,
    feature_moment,
    hours_after,
    named_moment,
    parse_ignition,
    parse_moment,
)
from hdsa_fe.applications.wildfire.spread.grid import Grid
from hdsa_fe.applications.wildfire.spread.landscape import Landscape
from hdsa_fe.applications.wildfire.spread.level_set import HOUR
from hdsa_fe.applications.wildfire.wrf.output import observed_frames
from hdsa_fe.errors import Diagnostic, InputError, collective, warn
from hdsa_fe.files.storage import PathLike
from hdsa_fe.files.tables import plain_name
from hdsa_fe.linalg.arrays import Array
from hdsa_fe.linalg.operators import total

#: If one burn is all that is known, the first guess of its age is its width at this rate in m/s.
USUAL_SPREAD = 0.1
#: A burn that holds less than this share of the earlier ones is only the area that was added to them.
INCREMENT = 0.25


@dataclass(frozen=True)
class Observations:
    """(times,) seconds after the ignition, and the (times, local cells) signed distances then.

    Attributes
    ----------
    times, distances
    start
        The date from which the times count, if there is one.
    is_timed
        False if that is only a guess.
    warnings
        What was assumed in reading them.
    pixel
        The side of a satellite's pixels in metres, or zero.
    """

    times: Array
    distances: Array
    start: datetime | None = None
    is_timed: bool = True
    warnings: tuple[Diagnostic, ...] = ()
    pixel: float = 0.0


class Selection(NamedTuple):
    """Which perimeters are meant, and where their times stand; docs/wildfire.md has the settings of these names.

    `wrf_start` is the ignition's time in a wrfout file, in seconds, if the case is known.
    """

    fire: str | None = None
    time_field: str | None = None
    observation_times: PathLike | None = None
    wrf_start: float | None = None


class _Burn(NamedTuple):
    """A time, (local cells,) values that are negative in the burn, its file, and its fire's name if it has one."""

    moment: Moment
    level: Array
    source: str
    fire: str | None = None


def _perimeter_level(placed: Any, grid: Grid, source: str) -> Array:
    """Return (local cells,) values that are the signed distance beside the perimeter, and keep its sign elsewhere."""
    import shapely

    if placed.is_empty:
        raise InputError(f"{source}: the burn is empty")
    shapely.prepare(placed)
    edge = placed.boundary
    level = np.full(len(grid.centres), 2 * grid.cell)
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


def _one_fire(names: Iterable[str | None]) -> None:
    if len(fires := sorted({name for name in names if name})) > 1:
        raise InputError(
            f"the landscape has perimeters of {len(fires)} fires: {', '.join(fires[:12])}; name one with --fire"
        )


def file_and_time(item: Path) -> tuple[Path, Moment | None]:
    """Take FILE or FILE@TIME apart."""
    path, moment = item, None
    if not item.is_file() and "@" in str(item):
        name, _, when = str(item).rpartition("@")
        path = Path(name)
        moment = parse_moment(when, name)
    if not path.is_file():
        raise InputError(f"{path}: no such file of observations")
    return path, moment


def _burns(
    item: Path, grid: Grid, selection: Selection, notes: list[Diagnostic], detected: list[detections.Detection]
) -> Iterator[_Burn]:
    """Yield a file's burns. A satellite's pixels add to `detected`, since they make burns only with all others."""
    path, moment = file_and_time(item)
    source = str(path)
    table = selection.observation_times and Timetable(selection.observation_times)

    def moment_of(properties: dict[str, Any]) -> Moment:
        if moment is not None or table:
            return table.moment(path, properties) if moment is None else moment  # type: ignore[union-attr]
        if selection.time_field is None:
            return feature_moment(properties, source, notes)
        if (key := plain_name(selection.time_field)) not in properties:
            raise InputError(f"a perimeter of {path} has no {selection.time_field}, only {', '.join(properties)}")
        return named_moment(properties, key, source)

    shapes = read_shapes(path) if holds_perimeters(path) else None
    if (
        pixels := detections.from_table(path)
        if detections.is_table(path)
        else detections.from_shapes(shapes or [], path)
    ):
        if moment is not None:
            raise InputError(f"the detections of {path} have their own times; leave out @TIME")
        detected += pixels
    elif shapes is not None:
        perimeters = placed_on(grid.landscape, areas_of(shapes, path, selection.fire, notes), path, notes)
        _one_fire(map(fire_name, perimeters))
        for each in perimeters:
            yield _Burn(moment_of(each.properties), _perimeter_level(each.shape, grid, source), source, fire_name(each))
    elif is_netcdf(path):
        for seen, distance in observed_frames(path, grid.landscape, selection.wrf_start, moment):
            yield _Burn(seen, grid.local(distance), source)
    elif moment is None and not table:
        raise InputError(
            f"the burn mask {path} needs its time: write {path.name}@HOURS or {path.name}@2013-09-24T10:09"
        )
    else:
        yield _Burn(moment_of({}), _mask_level(path, grid), source)


def _guessed_age(hours: Array, areas: Array) -> float:
    """Return the first burn's age in hours, if a fire's width grows at a steady rate."""
    widths = np.sqrt(areas)
    if len(hours) == 1:
        return float(widths[0] / USUAL_SPREAD / HOUR)
    last = min(len(hours) - 1, 2)
    return float((hours[last] - hours[0]) * np.clip(widths[0] / max(widths[last] - widths[0], 1e-9), 0.05, 5))


def _check_pieces(distances: Array, grid: Grid) -> Iterator[Diagnostic]:
    """Files without names can hold other fires too."""
    from scipy.ndimage import label

    burns = grid.field.layout.gather(distances).reshape(-1, *grid.landscape.fuel.shape)
    pieces, _ = label(burns.min(axis=0) < 3 * grid.cell)
    sizes = np.sort(np.bincount(pieces[burns.min(axis=0) < 0]))
    if sizes[:-1].sum() > 0.1 * sizes[-1]:
        yield Diagnostic(
            "several_fires",
            "Several fires: the burns lie in separate places. If they are not one fire, name one with --fire.",
        )


def _accumulated(levels: Array, grid: Grid, notes: list[Diagnostic]) -> Array:
    """Add the earlier burns to those of the (times, local cells) that hold only their period's new area."""
    whole, count = levels.copy(), 0
    for earlier, later in itertools.pairwise(whole):
        shared, size = total([((earlier < 0) & (later < 0)).sum(), (earlier < 0).sum()], grid.comm)
        if shared < INCREMENT * size:
            later[:], count = np.minimum(earlier, later), count + 1
    if count:
        text = f"Increments: {count} of the burns leave out the earlier ones, and were accumulated as new areas."
        notes.append(Diagnostic("increments", text))
    return whole


def read_burns(items: Sequence[PathLike], grid: Grid, ignition_time: str | None, selection: Selection) -> Observations:
    """Do the work of `read_observations`. Dated burns without a time of ignition get a guess. Collective."""
    levels: dict[float, tuple[Array, str]] = {}
    notes: list[Diagnostic] = []
    with collective(grid.comm):
        start = parse_ignition(ignition_time)
        detected: list[detections.Detection] = []
        burns = [burn for item in items for burn in _burns(Path(item), grid, selection, notes, detected)]
        overpasses = detections.overpasses(detected, grid.landscape, notes) if detected else []
        source = "a detection"
        burns += [_Burn(each.moment, _perimeter_level(each.burn, grid, source), source) for each in overpasses]
        if not burns:
            raise InputError("the observations hold no burn")
        _one_fire(burn.fire for burn in burns)
        dates = [burn.moment for burn in burns if isinstance(burn.moment, datetime)]
        is_guessed = start is None and len(dates) == len(burns)
        start = dates[0] if is_guessed else start
        for moment, level, source, _ in burns:
            if (hours := hours_after(moment, start, source)) <= 0 and not is_guessed:
                raise InputError(f"{source} was observed at or before the ignition ({hours:+.3g} hours)")
            levels[hours] = np.minimum(level, levels.get(hours, (level,))[0]), source
    times, counts = np.array(sorted(levels)), []
    whole = _accumulated(np.array([levels[hours][0] for hours in times]), grid, notes)
    for hours, level in zip(times, whole, strict=True):
        counts.append(grid.comm.allreduce(int((level < 0).sum())))
        if counts[-1] in (0, grid.field.layout.size):
            fault = "covers the whole map" if counts[-1] else "is empty, or smaller than a cell"
            raise InputError(f"{levels[hours][1]}: the burn at {hours:g} hours {fault}")
    distances = np.array([grid.signed_distance(level) for level in whole])
    if is_guessed and start is not None:
        shift = _guessed_age(times, grid.cell**2 * np.array(counts)) - times[0]
        times = times + shift
        start = start - timedelta(hours=float(shift))
    is_timed = not is_guessed and (start is not None or ignition_time is None)
    warnings = *dict.fromkeys(notes), *_check_pieces(distances, grid)
    pixel = max((each.pixel for each in overpasses), default=0.0)
    return Observations(HOUR * times, distances, start, is_timed, warnings, pixel)


def read_observations(
    items: Sequence[PathLike], grid: Grid, ignition_time: str | None = None, *, fire: str | None = None
) -> Observations:
    """Read files, each written FILE or FILE@TIME. `fire` selects one by its name. Collective.

    Burns with one time are joined. One that leaves out the earlier ones is added to them.
    """
    found = read_burns(items, grid, ignition_time, Selection(fire))
    if not found.is_timed:
        raise InputError("the observations are dated, so ignition_time must say when the fire started")
    for text in found.warnings:
        warn(text.code, text, grid.comm)
    return found


def feature(geometry: Any, landscape: Landscape, **properties: Any) -> dict[str, Any]:
    """Return a shape in map coordinates as a GeoJSON feature."""
    import shapely

    placed = shapely.orient_polygons(shapely.transform(geometry, landscape.to_degrees))
    return {"type": "Feature", "properties": properties, "geometry": shapely.geometry.mapping(placed)}


def perimeter_features(
    times: Array, distances: Array, landscape: Landscape, start: datetime | None = None
) -> list[dict[str, Any]]:
    """Outline whole (times, cells) signed distances as timed features that `read_observations` takes.

    With the date from which the times count, each has its own date too.
    """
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
        points, offsets = contours.filled(min(padded.min(), 0) - 1, 0)
        rings = [np.split(outline, starts[1:-1]) for outline, starts in zip(points, offsets, strict=True)]
        burn = shapely.MultiPolygon([(outer, holes) for outer, *holes in rings])
        date = {} if start is None else {"time": (start + timedelta(seconds=round(time))).isoformat()}
        features.append(feature(burn, landscape, hours=float(time / HOUR), **date))
    return features
