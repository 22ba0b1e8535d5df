"""The contaminant problem's tables: controls and winds."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from hdsa_fe.applications.contaminant import physics as model
from hdsa_fe.errors import InputError
from hdsa_fe.files.tables import read_table
from hdsa_fe.linalg.arrays import Array, interpolation_matrix


def read_controls(path: Path, knots: Array, names: Sequence[str]) -> Array:
    """Read q from a table like decision.csv, and return the (knots, injectors) rates q². Not collective."""
    table = read_table(path, ["time", *names], others=r"q\d+")
    table = table[np.argsort(table[:, 0])]
    times, slack = table[:, 0], 1e-6 * knots[-1]
    if (np.diff(times) == 0).any() or times[0] > knots[0] + slack or abs(times[-1] - knots[-1]) > slack:
        raise InputError(f"{path}: the times must differ, start by {knots[0]:g} and end at {knots[-1]:g}")
    return interpolation_matrix(times, knots) @ table[:, 1:] ** 2


def read_wind(wind: Sequence[float] | Path) -> Array:
    """Return the four numbers, or the rows x, y, u, v of a table. Not collective."""
    return model.checked_wind(read_table(wind, ["x", "y", "u", "v"]) if isinstance(wind, Path) else wind)
