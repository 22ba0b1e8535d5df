"""Sensors' readings as CSV, one in each row."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from hdsa_fe.errors import InputError
from hdsa_fe.files.storage import PathLike
from hdsa_fe.files.tables import has_column, read_table
from hdsa_fe.linalg.arrays import Array

#: Columns that would change what a row means, and so must not be ignored.
UNREAD = r"[xyzt]|times?|field|component|noise|sigma|std|stdev|deviation|error|uncertainty"


class Readings(NamedTuple):
    """(rows, dimension) places, and (rows,) values that are NaN in a gap. The file may have times and noise levels."""

    places: Array
    values: Array
    times: Array | None
    noise: Array | None


def read_readings(path: PathLike, dimension: int, timed: bool) -> Readings:
    """Read the columns x, y, z as far as there are dimensions, value, time if `timed`, and perhaps noise."""
    columns = [*"xyz"[:dimension], "value", *["time"] * timed]
    if has_column(path, columns, "noise"):
        columns.append("noise")
    table = read_table(path, columns, UNREAD, measured=["value"], gaps=["value", "noise"])
    named = dict(zip(columns, table.T, strict=True))
    read = table[~np.isnan(named["value"])]
    if len(np.unique(read, axis=0)) < len(read):
        raise InputError(f"{path} holds the same reading twice, which would count it twice; remove one of the rows")
    return Readings(table[:, :dimension], named["value"], named.get("time"), named.get("noise"))
