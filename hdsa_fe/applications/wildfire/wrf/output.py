"""Fire states from wrfout files."""

from __future__ import annotations

from collections.abc import Sequence
from datetime import datetime
from typing import NamedTuple

import numpy as np

from hdsa_fe.applications.wildfire.inputs.netcdf import fire_grid, open_dataset, read_frame
from hdsa_fe.applications.wildfire.spread.fronts import signed_distance_on_grid
from hdsa_fe.errors import InputError
from hdsa_fe.files.storage import PathLike
from hdsa_fe.linalg.arrays import Array


class FireFrames(NamedTuple):
    """What `read_wrfout` returns."""

    times: Array
    distances: Array
    cell: float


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
    frames: dict[float, tuple[PathLike, int]] = {}
    for path in sorted(paths, key=str):
        with open_dataset(path) as dataset:
            if "LFN" not in dataset.variables:
                raise InputError(f"{path} has no LFN; the fire model was off, or an iofields file removed it")
            # Ideal cases are dated in the year 1, which only the standard library's dates reach.
            stamps = [np.ma.getdata(row).tobytes().decode() for row in dataset["Times"]]
            start, *moments = (
                datetime.fromisoformat(text.replace("_", "T")) for text in (dataset.SIMULATION_START_DATE, *stamps)
            )
            frames |= {
                (moment - start).total_seconds() - ignition: (path, index) for index, moment in enumerate(moments)
            }
    if not frames:
        raise InputError("there is no wrfout frame to read")
    available = np.array(sorted(frames))
    times = available[available >= 0] if times is None else times
    distances, spacing = [], float(np.diff(times).min() if len(times) > 1 else max(times, default=0))
    for time in times:
        nearest = available[np.argmin(np.abs(available - time))]
        if abs(nearest - time) > 0.02 * spacing:
            raise InputError(
                f"the wrfout files have no frame near {time:g} s after the ignition (nearest: {nearest:g} s); "
                "the run ended early, or its history interval does not fit the output times"
            )
        path, index = frames[nearest]
        with open_dataset(path) as dataset:
            level, (cell, other) = read_frame(dataset, "LFN", index), fire_grid(dataset).sides
        if not np.isclose(cell, other, rtol=1e-5) or not np.isfinite(level).all():
            raise InputError(f"{path} has fire cells that are not square, or an LFN that is not finite")
        distances.append(signed_distance_on_grid(level, cell))
    return FireFrames(times, np.array(distances), cell)
