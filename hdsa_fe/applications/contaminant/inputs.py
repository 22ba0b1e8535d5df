"""The contaminant problem's tables: controls, winds, ensembles and injectors."""

from __future__ import annotations

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from hdsa_fe.applications.contaminant import physics as model
from hdsa_fe.errors import InputError
from hdsa_fe.files.tables import read_records, read_table
from hdsa_fe.linalg.arrays import Array, interpolation_matrix
from hdsa_fe.spaces.parameters import Members

#: A header that gives units is taken to mean a mesh in metres, and a clock in seconds.
METRES = {"m": 1.0}
DEGREES = dict.fromkeys(("deg", "degrees", "°"), 1.0)
SPEEDS = (
    dict.fromkeys(("m/s", "ms-1"), 1.0)
    | {"km/h": 1 / 3.6, "mph": 0.44704}
    | dict.fromkeys(("kt", "kn", "knots"), 1852 / 3600)
)


def read_controls(path: Path, knots: Array, names: Sequence[str]) -> Array:
    """Read q from a table like decision.csv, and return the (knots, injectors) rates q². Not collective."""
    table = read_table(path, ["time", *names], others=r"q\d+", units={"time": {"s": 1.0}}, measured=names)
    table = table[np.argsort(table[:, 0])]
    times, slack = table[:, 0], 1e-6 * knots[-1]
    if (np.diff(times) == 0).any() or times[0] > knots[0] + slack or abs(times[-1] - knots[-1]) > slack:
        raise InputError(f"{path}: the times must differ, start by {knots[0]:g} and end at {knots[-1]:g}")
    return interpolation_matrix(times, knots) @ table[:, 1:] ** 2


def read_wind(wind: Sequence[float] | Path) -> Array:
    """Return the four numbers, or the rows x, y, u, v of a table. Not collective."""
    if not isinstance(wind, Path):
        return model.checked_wind(wind)
    units = {"x": METRES, "y": METRES, "u": SPEEDS, "v": SPEEDS}
    return model.checked_wind(read_table(wind, list(units), units=units, measured=("u", "v")), str(wind))


def read_ensemble(path: Path, risk: float) -> Members:
    """Return the winds of a table with the columns xi1 to xi4, and perhaps weight. Not collective."""
    names = [f"xi{number}" for number in range(1, 5)]
    header = read_records(path, names).units
    if doubtful := [name for name in header if name != "weight" and re.match("weig|wieg|wt|w$|prob|p$|likel", name)]:
        raise InputError(f"{path} has the column {doubtful[0]}; call it weight if it holds the weights, or remove it")
    columns = [*names, *(["weight"] if "weight" in header else [])]
    table = read_table(path, columns, others=r"xi_?\d+", units={"xi4": DEGREES}, measured=names)
    try:
        return Members(table[:, :4], table[:, 4] if "weight" in header else None, risk)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def read_injectors(path: Path) -> Array:
    """Return the rows x, y of a table. Not collective."""
    return read_table(path, ["x", "y"], units={"x": METRES, "y": METRES})
