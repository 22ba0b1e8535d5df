"""The input files of a WRF-SFIRE case: namelist.input and input_sounding."""

from __future__ import annotations

import math
import re
import warnings
from collections.abc import Mapping
from dataclasses import replace
from datetime import date
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from hdsa_fe.applications.wildfire.spread.conditions import checked_wind
from hdsa_fe.applications.wildfire.spread.level_set import FirePhysics
from hdsa_fe.errors import InputError
from hdsa_fe.files.storage import PathLike, write_text
from hdsa_fe.files.tables import read_text
from hdsa_fe.linalg.arrays import Array

#: A frame may miss an output time by this share of their spacing.
FRAME_ERROR = 0.02
#: The most frames of a run that are kept, unless the settings ask for more.
MOST_FRAMES = 48
UNITS = {"day": 86400, "hour": 3600, "minute": 60, "second": 1}


def read_namelist(path: PathLike) -> Any:
    """Parse a namelist.input that has a fire."""
    import f90nml

    text = read_text(path) + "\n"
    if "\x1b" in text:
        raise InputError(f"{path} holds terminal colour codes, which would become part of its names; remove them")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            namelist = f90nml.reads(text)
    except (ValueError, AssertionError, StopIteration) as error:
        raise InputError(f"{path} is not a valid namelist: {error}") from error
    if not isinstance(namelist.get("fire"), Mapping):
        raise InputError(f"{path} needs exactly one &fire group")
    return namelist


def _first(value: Any) -> Any:
    return value[0] if isinstance(value, list) else value


def fire_nest(namelist: Any) -> int:
    """Return the index of the innermost nest that has a fire grid."""
    domains = namelist.get("domains", {})
    refinements = np.atleast_1d(domains.get("sr_x", 0))[: _first(domains.get("max_dom", 1))]
    if not (nests := [index for index, value in enumerate(refinements) if value]):
        raise InputError("namelist.input has no nest with a fire grid (sr_x > 0)")
    return nests[-1]


def on_nest(namelist: Any, name: str, default: Any = 0.0) -> Any:
    """Return a fire setting's value on the nest that has the fire."""
    values = np.atleast_1d(np.array(namelist["fire"].get(name, []), dtype=object))
    nest = fire_nest(namelist)
    return values[nest] if nest < len(values) and values[nest] is not None else default


def _listed(namelist: Any, group: str, name: str) -> Array:
    return np.atleast_1d(np.array(namelist.get(group, {}).get(name, 0), dtype=object))


def _setting(namelist: Any, group: str, name: str, nest: int) -> float:
    """Return a number for a nest, or the first one if it has none of its own; else zero."""
    values = _listed(namelist, group, name)
    return float(values[nest if nest < len(values) else 0] or 0)


def _lineage(namelist: Any) -> list[int]:
    """Return the indices of the nests from the one that has the fire outward, to domain 1."""
    nests = [fire_nest(namelist)]
    parents = _listed(namelist, "domains", "parent_id")
    while nest := nests[-1]:
        parent = int(parents[nest] or 0) - 1 if nest < len(parents) else nest - 1
        nests.append(parent if 0 <= parent < nest else nest - 1)
    return nests


def _moment(namelist: Any, end: str, nest: int) -> float:
    """Return a nest's start or end, in seconds since the year 1."""
    setting = partial(_setting, namelist, "time_control", nest=nest)
    try:
        month = date(int(setting(f"{end}_year")) or 1, int(setting(f"{end}_month")) or 1, 1)
    except ValueError as error:
        raise InputError(f"namelist.input has no valid {end} date for domain {nest + 1}: {error}") from error
    return 86400 * month.toordinal() + sum(seconds * setting(f"{end}_{unit}") for unit, seconds in UNITS.items())


class Schedule(NamedTuple):
    """Of the nest that has the fire, in seconds after domain 1's start, from which SFIRE counts.

    Attributes
    ----------
    length, interval
        Its end, and the time between its frames; each zero if it is not stated.
    ignition, first
        The times of the ignition and of its first frame.
    """

    length: float
    interval: float
    ignition: float
    first: float = 0.0

    @classmethod
    def of(cls, namelist: Any) -> Schedule:
        """Read it from a namelist. The run's length overrides domain 1's end, and a nest ends with its parent."""
        nests = _lineage(namelist)
        start = _moment(namelist, "start", 0)
        setting = partial(_setting, namelist, "time_control", nest=nests[0])
        length = sum(seconds * setting(f"run_{unit}s") for unit, seconds in UNITS.items())
        stated = max(len(_listed(namelist, "time_control", f"end_{unit}")) for unit in UNITS)
        dated = [nest for nest in nests if nest < stated and (nest or not length) and setting("end_year")]
        length = min([_moment(namelist, "end", nest) - start for nest in dated] + [length] * bool(length), default=0.0)
        interval = sum(seconds * setting(f"history_interval_{unit[0]}") for unit, seconds in UNITS.items())
        interval += 0.0 if setting("history_interval_m") else 60 * setting("history_interval")
        first = _moment(namelist, "start", nests[0]) - start
        first += sum(seconds * setting(f"history_begin_{unit[0]}") for unit, seconds in UNITS.items())
        return cls(length, interval, float(on_nest(namelist, "fire_ignition_start_time1")), first)

    def _nearest_frames(self, times: Any) -> Any:
        return self.first + self.interval * np.maximum(np.round((times - self.first) / self.interval), 0)

    def lacks(self, times: Array) -> str | None:
        """Return why a run would have no frame at one of the (times,) output times after the first."""
        wanted = times[1:] + self.ignition
        slack = FRAME_ERROR * np.diff(times).min()
        if self.length and wanted[-1] > self.length + slack:
            hours = (self.length - self.ignition) / 3600
            return f"it runs for {hours:.3g} hours after the ignition, not {times[-1] / 3600:g}"
        if self.interval and (np.abs(wanted - self._nearest_frames(wanted)) > slack).any():
            return (
                f"it writes a frame every {self.interval:g} s from {self.first:g} s on and ignites at "
                f"{self.ignition:g} s, but frames are wanted every {times[1]:g} s after the ignition"
            )
        return None

    def fitted(self, physics: FirePhysics) -> FirePhysics:
        """Return the settings with the run's own length and frames, unless the user has chosen others that it has."""
        usual = FirePhysics()
        if not (self.length and self.interval and self.lacks(physics.times)):
            return physics
        length = self.length - float(self._nearest_frames(self.ignition))
        length = length if physics.hours == usual.hours else 3600 * physics.hours
        spacing = self.interval * np.ceil(length / self.interval / MOST_FRAMES)
        spacing = spacing if physics.outputs_per_hour == usual.outputs_per_hour else 3600 / physics.outputs_per_hour
        if physics.hours == usual.hours:
            length = spacing * max(length // spacing, 1)
        rate = float(3600 / spacing)
        return replace(physics, hours=float(length / 3600), outputs_per_hour=int(rate) if rate.is_integer() else rate)


def edge_margin(namelist: Any, cell: float) -> float:
    """Return how far from the edge an ignition must lie for its disc to keep out of the boundary guard, in metres."""
    nests = _lineage(namelist)
    setting = partial(_setting, namelist, "domains")
    ratios = [setting("parent_grid_ratio", nest) for nest in nests[:-1]]
    # WRF works a nest's cells out from domain 1's.
    side = setting("dx", 0) / math.prod(ratios) if all(ratios) else setting("dx", nests[0])
    cell = side / setting("sr_x", nests[0]) or cell
    guard = max(float(on_nest(namelist, "fire_boundary_guard", 8)), 0.0)
    return (guard + 1) * cell + float(on_nest(namelist, "fire_ignition_radius1"))


def uses_degrees(namelist: Any) -> bool:
    """Tell a real case, whose ignition is in longitude and latitude, from an ideal one."""
    return any(on_nest(namelist, f"fire_ignition_start_{axis}1") for axis in ("lon", "lat"))


def write_ignition(path: PathLike, point: ArrayLike) -> None:
    """Make the namelist's fire one point ignition, and change nothing else.

    `point` is longitude and latitude if the namelist's own ignition is, else metres from the south-west corner.
    """
    import f90nml

    namelist = read_namelist(path)
    used, unused = (("lon", "lat"), "xy") if uses_degrees(namelist) else ("xy", ("lon", "lat"))
    wanted: dict[str, Any] = {
        "fire_num_ignitions": 1,
        "fire_ignition_end_time1": on_nest(namelist, "fire_ignition_start_time1"),
    }
    for end in ("start", "end"):  # an end left from the template would turn the point into a line
        wanted |= {
            f"fire_ignition_{end}_{axis}1": float(value) for axis, value in zip(used, np.ravel(point), strict=True)
        }
        wanted |= {name: 0.0 for axis in unused if on_nest(namelist, name := f"fire_ignition_{end}_{axis}1")}
    nest, changes = fire_nest(namelist), {}
    for name, value in wanted.items():
        values = np.atleast_1d(np.array(namelist["fire"].get(name, []), dtype=object)).tolist()
        values += [0] * (nest + 1 - len(values))
        values[nest] = value
        changes[name] = values if len(values) > 1 else value
    path = Path(path)
    write_text(source := path.with_name("namelist.input.template"), read_text(path).rstrip("\n") + "\n")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        f90nml.patch(str(source), {"fire": changes}, str(path))
    namelist["fire"].update(changes)
    if read_namelist(path).todict() != namelist.todict():  # patching keeps comments, but trips on some layouts
        namelist.write(str(path), force=True)


def write_wind(path: PathLike, wind: ArrayLike) -> None:
    """Give every level of an input_sounding the same wind, and change nothing else."""
    u, v = checked_wind(wind)
    lines, filled = read_text(path).split("\n"), 0
    for number, line in enumerate(lines):
        if not line.strip():
            continue
        words, filled = list(re.finditer(r"[^\s,]+", line)), filled + 1
        numeric = all(re.fullmatch(r"[+-]?(\d+\.?\d*|\.\d+)([eEdD][+-]?\d+)?", word.group()) for word in words)
        if not numeric or len(words) != (5 if filled > 1 else 3):
            raise InputError(
                f"{path}, line {number + 1}: a sounding has 3 numbers on its first line and 5 on the others"
            )
        if filled > 1:
            lines[number] = f"{line[: words[2].end()]} {u:10.6g} {v:10.6g}"
    if filled < 2:
        raise InputError(f"{path} has no levels")
    write_text(path, "\n".join(lines))
