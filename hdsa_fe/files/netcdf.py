"""The variables of a NetCDF file, with what its conventions say about their axes."""

from __future__ import annotations

import re
from collections.abc import Iterator
from typing import Any

import numpy as np

from hdsa_fe.files.named import Axis, Named

#: A list along a dimension counts as its coordinates under these names, even if no attribute says so.
COORDINATES = re.compile(r"[xyz]|lat(itude)?|lon(gitude)?|times?|time_whole", re.IGNORECASE)
#: The dimensions of WRF and Exodus, and common short ones, which the CF conventions do not know.
KINDS = {"west_east": "X", "south_north": "Y", "time_step": "T", "times": "T", "nx": "X", "ny": "Y", "nz": "Z"}
SYNONYMS = {"longitude": "X", "latitude": "Y", "vertical": "Z", "time": "T"}


def groups_of(group: Any) -> Iterator[Any]:
    """Yield a file's groups, its root first."""
    yield group
    for inner in group.groups.values():
        yield from groups_of(inner)


def numeric_variables(group: Any) -> list[Any]:
    """Return a group's own variables that hold numbers."""
    return [each for each in group.variables.values() if getattr(each.dtype, "kind", "O") in "biufc"]


def _coordinates(group: Any, dimension: str) -> Any:
    """Return the variable that holds the coordinates along a dimension, in a group or above it; or None."""
    variables = numeric_variables(group)
    listed = {name for each in variables for name in str(getattr(each, "coordinates", "")).split()}
    for variable in sorted(variables, key=lambda each: each.name != dimension):
        is_marked = hasattr(variable, "axis") or " since " in str(getattr(variable, "units", ""))
        is_named = variable.name in (dimension, *listed) or COORDINATES.fullmatch(variable.name)
        if variable.dimensions == (dimension,) and (is_marked or is_named):
            return variable
    return None if group.parent is None or dimension in group.dimensions else _coordinates(group.parent, dimension)


def _kind(dimension: str, variable: Any) -> str:
    """Return X, Y, Z or T, as the attributes say or else the names suggest; or nothing."""
    import cf_xarray  # noqa: F401
    import xarray

    attributes = {} if variable is None else {name: variable.getncattr(name) for name in variable.ncattrs()}
    attributes = {name: value for name, value in attributes.items() if isinstance(value, str) and name != "bounds"}
    if " since " in attributes.get("units", ""):
        return "T"
    for name in [dimension] if variable is None else [variable.name, dimension]:
        alone = xarray.Dataset(coords={name: (name, [0], attributes)})
        for known in (alone, alone.cf.guess_coord_axis()):
            if kinds := [*known.cf.axes, *(SYNONYMS[each] for each in known.cf.coordinates if each in SYNONYMS)]:
                return kinds[0]
        if name.lower() in KINDS:
            return KINDS[name.lower()]
    return ""


def _exodus_names(dataset: Any) -> dict[str, str]:
    """Return the names that an Exodus file gives its numbered nodal variables."""
    if "name_nod_var" not in dataset.variables:
        return {}
    rows = (np.ma.filled(row, b"").tobytes() for row in dataset["name_nod_var"][...])
    names = (row.partition(b"\0")[0].decode(errors="replace").strip() for row in rows)
    return {f"vals_nod_var{number}": name for number, name in enumerate(names, 1)}


def named_variables(dataset: Any) -> list[Named]:
    """Read them all. The library unpacks the values, and masks those that are missing or were never written."""
    found, aliases = [], _exodus_names(dataset)
    for group in groups_of(dataset):
        variables = numeric_variables(group)
        dimensions = {name for each in variables for name in each.dimensions}
        holders = {name: _coordinates(group, name) for name in dimensions}
        axes = {
            name: Axis(name, _kind(name, holder), None if holder is None else holder[...])
            for name, holder in holders.items()
        }
        for variable in variables:
            is_holder = [holders[name] is variable for name in variable.dimensions] == [True]
            own = tuple(axes[name]._replace(values=None) if is_holder else axes[name] for name in variable.dimensions)
            time_axis = next((number for number, axis in enumerate(own) if axis.kind == "T"), None)
            name = f"{group.path}/{variable.name}".lstrip("/")
            unit = str(getattr(variable, "units", ""))
            alias = aliases.get(variable.name, "")
            found.append(Named(name, variable[...], time_axis, own, is_holder and time_axis == 0, unit, alias))
    return found
