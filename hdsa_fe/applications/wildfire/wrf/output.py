"""Fire states from wrfout files."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from datetime import UTC, datetime
from typing import Any, NamedTuple

import numpy as np

from hdsa_fe.applications.wildfire.inputs.netcdf import fire_grid, open_dataset, placed, read_frame
from hdsa_fe.applications.wildfire.inputs.timestamps import Moment
from hdsa_fe.applications.wildfire.spread.fronts import signed_distance_on_grid
from hdsa_fe.applications.wildfire.spread.landscape import Landscape
from hdsa_fe.applications.wildfire.wrf.case import FRAME_ERROR
from hdsa_fe.errors import InputError
from hdsa_fe.files.storage import PathLike
from hdsa_fe.linalg.arrays import Array


class FireFrames(NamedTuple):
    """What `read_wrfout` returns."""

    times: Array
    distances: Array
    cell: float


def _dates(dataset: Any) -> tuple[datetime, list[datetime]]:
    """Return the simulation's start and the frames' times. Ideal cases lie in the year 1, beyond NumPy's dates."""
    if "LFN" not in dataset.variables:
        raise InputError(f"{dataset.filepath()} has no LFN; the fire model was off, or an iofields file removed it")
    stamps = [np.ma.getdata(row).tobytes().decode() for row in dataset["Times"]]
    start, *moments = (
        datetime.fromisoformat(text.replace("_", "T")) for text in (dataset.SIMULATION_START_DATE, *stamps)
    )
    return start, moments


def _level(dataset: Any, frame: int) -> tuple[Array, float]:
    """Return a frame's (rows, columns) LFN, and the side of its cells."""
    level = read_frame(dataset, "LFN", frame)
    cell, other = fire_grid(dataset).sides
    if not np.isclose(cell, other, rtol=1e-5) or not np.isfinite(level).all():
        raise InputError(f"{dataset.filepath()} has fire cells that are not square, or an LFN that is not finite")
    return level, cell


def read_wrfout(paths: Sequence[PathLike], times: Array | None = None, ignition: float = 0.0) -> FireFrames:
    """Read one domain's fire as signed distances. LFN is none, so they are measured anew from its zero contour.

    Parameters
    ----------
    paths
        The wrfout files of one run, in any order. Frames that a restart repeats count once.
    times : (times,), optional
        The frames to read, in seconds after the ignition. The default is all from the ignition on.
    ignition
        Its time, in seconds after the simulation's start.

    Returns
    -------
    times : (times,)
    distances : (times, rows, columns)
        Row 0 is in the south.
    cell : float
    """
    return _read(paths, times, ignition, signed_distance_on_grid)


def read_levels(paths: Sequence[PathLike], times: Array, ignition: float) -> FireFrames:
    """Do what `read_wrfout` does, but leave LFN as it is."""
    return _read(paths, times, ignition, lambda level, _: level)


def _read(
    paths: Sequence[PathLike], times: Array | None, ignition: float, convert: Callable[[Array, float], Array]
) -> FireFrames:
    frames: dict[float, tuple[PathLike, int]] = {}
    for path in sorted(paths, key=str):
        with open_dataset(path) as dataset:
            start, moments = _dates(dataset)
        frames |= {(moment - start).total_seconds() - ignition: (path, index) for index, moment in enumerate(moments)}
    if not frames:
        raise InputError("there is no wrfout frame to read")
    available = np.array(sorted(frames))
    times = available[available >= 0] if times is None else times
    distances = []
    spacing = float(np.diff(times).min() if len(times) > 1 else max(times, default=0))
    for time in times:
        nearest = available[np.argmin(np.abs(available - time))]
        if abs(nearest - time) > FRAME_ERROR * spacing:
            raise InputError(
                f"the wrfout files have no frame near {time:g} s after the ignition (nearest: {nearest:g} s); "
                "the run ended early, or its history interval does not fit the output times"
            )
        path, index = frames[nearest]
        with open_dataset(path) as dataset:
            level, cell = _level(dataset, index)
        distances.append(convert(level, cell))
    return FireFrames(times, np.array(distances), cell)


def on_landscape(distance: Array, cell: float, landscape: Landscape) -> Array:
    """Interpolate (rows, columns) values of the fire grid onto a landscape that covers the same ground."""
    from scipy.ndimage import map_coordinates

    extent = cell * np.array(distance.shape)
    wanted = landscape.cell * np.array(landscape.fuel.shape)
    if (wanted > extent + cell / 2).any() or (wanted < extent - landscape.cell - cell / 2).any():
        raise InputError(
            f"the wrfout fire grid covers {extent[1]:g} x {extent[0]:g} m, but the landscape "
            f"{wanted[1]:g} x {wanted[0]:g} m; give the case's own landscape, without a window"
        )
    places = (np.indices(landscape.fuel.shape) + 0.5) * landscape.cell / cell - 0.5
    return map_coordinates(distance, places, order=1, mode="nearest")


def observed_frames(
    path: PathLike, landscape: Landscape, ignition: float | None, wanted: Moment | None
) -> Iterator[tuple[Moment, Array]]:
    """Yield the time and the (rows, columns) signed distance of each frame that has a burn, or of the wanted one.

    `ignition` is in seconds after the simulation's start. Without it, a real case's frames keep their dates, and an
    ideal one's count from the first time in TIGN_G.
    """
    with open_dataset(path) as dataset:
        start, dates = _dates(dataset)
        is_real = bool(getattr(dataset, "MAP_PROJ", 0))
        found = False
        for frame, date in enumerate(dates):
            level, cell = _level(dataset, frame)
            if not (level < 0).any():
                continue
            if ignition is None and not is_real:
                has_times = "TIGN_G" in dataset.variables
                ignition = max(float(read_frame(dataset, "TIGN_G", frame)[level < 0].min()), 0.0) if has_times else 0.0
            hours = ((date - start).total_seconds() - (ignition or 0.0)) / 3600
            if hours <= 0 or not (wanted is None or _is_near(wanted, date, hours)):
                continue
            distance = signed_distance_on_grid(level, cell)
            found = True
            if is_real and landscape.crs:
                distance = placed(dataset, distance).resampled(landscape, "bilinear", distance.max())
            else:
                distance = on_landscape(distance, cell, landscape)
            yield date.replace(tzinfo=UTC) if ignition is None else hours, distance
    if wanted is not None and not found:
        raise InputError(f"{path} has no frame with a burn at {wanted}")


def _is_near(wanted: Moment, date: datetime, hours: float) -> bool:
    if isinstance(wanted, datetime):
        return wanted.replace(tzinfo=wanted.tzinfo or UTC) == date.replace(tzinfo=UTC)
    return abs(wanted - hours) <= FRAME_ERROR * hours
