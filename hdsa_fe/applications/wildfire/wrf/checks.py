"""Whether a WRF run is the one that was asked for. wrf.exe itself ends with the status 0 whatever happens."""

from __future__ import annotations

import re
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from hdsa_fe.applications.wildfire.inputs.netcdf import open_dataset
from hdsa_fe.errors import SimulatorError
from hdsa_fe.files.storage import PathLike
from hdsa_fe.linalg.arrays import Array

LOGS = ("stderr.log", "stdout.log", "rsl.error.*", "rsl.out.*")
#: The message stands between two rules.
FATAL = re.compile(r"-+ FATAL CALLED -+\s*(.*?)(\s*-{20}|\Z)", re.DOTALL)
#: The wind may differ by the larger of this speed in m/s, and this share.
WIND_ERROR, WIND_SHARE = 0.2, 0.1
#: The lowest LFN lies within this many fire cells of the ignition.
IGNITION_ERROR = 2.0


def logs_in(folder: Path) -> list[Path]:
    """Return the logs of a run in a folder."""
    return [path for pattern in LOGS for path in sorted(folder.glob(pattern))]


def check_logs(logs: Iterable[Path]) -> None:
    """Raise WRF's fatal error, if the end of a log has one."""
    for path in logs:
        with path.open("rb") as log:
            log.seek(max(path.stat().st_size - 2**16, 0))
            if found := FATAL.search(log.read().decode(errors="replace")):
                lines = "\n  ".join(line.strip() for line in found[1].splitlines()[:10])
                raise SimulatorError(f"WRF stopped with a fatal error, says {path}:\n  {lines}")


def has_wind(path: PathLike, wind: Array) -> bool:
    """Refuse a file whose first frame has another wind aloft. Returns False if it has no U and V to tell by."""
    with open_dataset(path) as dataset:
        if not {"U", "V"} <= set(dataset.variables):
            return False
        found = np.array([np.ma.median(dataset[name][0, -1]) for name in "UV"], dtype=float)
    if np.hypot(*(found - wind)) > max(WIND_ERROR, WIND_SHARE * np.hypot(*wind)):
        raise SimulatorError(
            f"{path} has the wind ({found[0]:.3g}, {found[1]:.3g}), not ({wind[0]:g}, {wind[1]:g}). "
            "Only ideal.exe reads input_sounding: put it in the template, or run it before wrf.exe"
        )
    return True


def check_fire(levels: Array, cell: float, ignition: Array, source: str) -> None:
    """Refuse (times, rows, columns) LFN in which nothing burns, or whose fire began elsewhere than at a point."""
    if not (levels[-1] < 0).any():
        raise SimulatorError(
            f"nothing burns in {source}. fire_ignition_radius1 must exceed a fire cell, fire_ignition_ros1 must "
            "reach it soon, and fire_viscosity can put a small fire out"
        )
    first = next(level for level in levels if (level < 0).any())
    # SFIRE leaves its lowest value at the ignition for good. WRF-Fire does not, and shows only the burn.
    is_kept = len(levels) > 1 and abs(levels[-1].min() - first.min()) < 1e-3 * cell
    rows, columns = np.nonzero(first <= min(first.min() + 0.02 * cell, 0) if is_kept else first < 0)
    distance = np.hypot(*(cell * (np.column_stack([columns, rows]) + 0.5) - ignition).T).min()
    if distance > IGNITION_ERROR * cell:
        raise SimulatorError(
            f"the fire in {source} began {distance:.0f} m or more from this run's ignition; it is another run's file"
        )
