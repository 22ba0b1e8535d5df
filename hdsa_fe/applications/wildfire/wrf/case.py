"""The input files of a WRF-SFIRE case: namelist.input and input_sounding."""

from __future__ import annotations

import re
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from hdsa_fe.applications.wildfire.spread.level_set import checked_wind
from hdsa_fe.errors import InputError
from hdsa_fe.files.storage import PathLike, write_text
from hdsa_fe.files.tables import read_text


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
    values, nest = np.atleast_1d(np.array(namelist["fire"].get(name, []), dtype=object)), fire_nest(namelist)
    return values[nest] if nest < len(values) and values[nest] is not None else default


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
