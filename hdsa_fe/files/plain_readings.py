"""Sensors' readings as CSV, one in each row."""

from __future__ import annotations

import re
from typing import NamedTuple

import numpy as np

from hdsa_fe.errors import InputError
from hdsa_fe.files.storage import PathLike
from hdsa_fe.files.tables import GAP, labelled_rows, read_table
from hdsa_fe.linalg.arrays import Array

#: Columns that would change what a row means, and so must not be ignored.
UNREAD = r"[xyzt]|times?|field|component|noise|sigma|std|stdev|deviation|error|uncertainty"
METRES = dict.fromkeys(("m", "metre", "metres", "meter", "meters"), 1.0)
SECONDS = dict.fromkeys(("s", "sec", "second", "seconds"), 1.0)
#: Columns that say what a row's value is of, or in which unit; and cells that show a unit under any other header.
QUANTITY = re.compile(
    r".*(param|quantit|variable|species|pollutant|analyte|substance|determinand|characteristic|constituent|compound"
    r"|measurand|phenomenon|observed_?property).*|(.*[_/.]|.*measure)?(units?|uom)(_?(name|code|label|of_measure.*))?"
    r"|(measurement|sensor|reading|value)_?type|metric|gas|var|element"
)
UNIT = re.compile(r"[a-z]{0,4}(g|mol|bq)/[a-z]{1,2}\^?3?|pp[mbt]v?|(deg|°) ?[cf]|[hk]pa|[kc]?m/[sh]")


class Columns(NamedTuple):
    """(rows, dimension) places, and (rows,) values that are NaN in a gap. The file may have times and noise levels."""

    places: Array
    values: Array
    times: Array | None
    noise: Array | None


def _check_one_quantity(header: dict[str, str], rows: list[dict[str, str]], path: PathLike) -> None:
    """Refuse a long table, whose rows are readings of several quantities or in several units."""
    for name in header:
        cells = {row.get(name, "") for row in rows if not GAP.fullmatch(row.get("value", ""))} - {""}
        kinds = sorted({cell.lower().replace("μ", "u").replace(" ", "") for cell in cells})
        if len(kinds) > 1 and (QUANTITY.fullmatch(name) or sum(map(bool, map(UNIT.fullmatch, kinds))) > 1):
            raise InputError(
                f"{path} holds readings of {len(kinds)} kinds, says its column {name} "
                f"({', '.join(sorted(cells)[:6])}); keep the rows of one quantity in one unit"
            )


def read_readings(path: PathLike, dimension: int, timed: bool) -> Columns:
    """Read the columns x, y, z as far as there are dimensions, value, time if `timed`, and perhaps noise."""
    columns = [*"xyz"[:dimension], "value", *["time"] * timed]
    header, rows = labelled_rows(path, columns)
    if "noise" in header:
        columns.append("noise")
    _check_one_quantity(header, rows, path)
    # The values may have any unit, since it is that of the model's field.
    units = (
        dict.fromkeys("xyz", METRES) | {"time": SECONDS} | {name: {header["value"]: 1.0} for name in ("value", "noise")}
    )
    table = read_table(path, columns, UNREAD, units, measured=["value"], gaps=["value", "noise"])
    named = dict(zip(columns, table.T, strict=True))
    read = table[~np.isnan(named["value"])]
    if len(np.unique(read, axis=0)) < len(read):
        raise InputError(f"{path} holds the same reading twice, which would count it twice; remove one of the rows")
    return Columns(table[:, :dimension], named["value"], named.get("time"), named.get("noise"))
