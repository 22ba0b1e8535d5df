"""What loggers write and libraries hold, as one kind of table of text."""

from __future__ import annotations

import re
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from hdsa_fe.errors import InputError
from hdsa_fe.files.storage import PathLike
from hdsa_fe.files.tables import COMMENT, GAP, NUMBER, UNIT, header_unit, normalized, plain_name, read_text, splittings

PROBE = re.compile(r"^#\s*Probe\s+(\S+)\s+\(([^()]*)\)(.*)$", re.MULTILINE)
#: Older versions of OpenFOAM give a row for each coordinate.
PROBE_ROW = re.compile(r"^#\s+([xyz])((?:[ \t]+[-+\d.eE]+)+)[ \t]*$", re.MULTILINE)
#: The formats of the columns, under the header of the USGS's tables.
FORMAT = re.compile(r"\d+[sdn]")


class Table(NamedTuple):
    """Each column's name as it is written, and its unit; each row's line and cells; any places that the source has."""

    names: list[str]
    units: list[str]
    rows: list[tuple[int, list[str]]]
    delimiter: str = ","
    places: dict[str, list[float]] | None = None

    @property
    def plain(self) -> list[str]:
        """The names, as they are compared."""
        return list(map(column_name, self.names))


def column_name(cell: str) -> str:
    """Return a header's cell without its unit, its case and its spaces."""
    return plain_name(UNIT.sub("", cell.lstrip("#"))).strip("_")


def _is_annotation(row: list[str]) -> bool:
    """Tell a row of units or formats from one of data, which has a number or a date somewhere."""
    is_datum = (NUMBER.fullmatch(cell) or re.match(r"\d+[-/:]\d+", cell) for cell in row)
    return not any(is_datum) or all(map(FORMAT.fullmatch, row)) or (row[0].lower() in ("utc", "ts", "s") and "1" in row)


def text_table(path: PathLike, is_header: Callable[[list[str]], bool], wanted: str) -> Table:
    """Read the table whose plain names pass a test, past any lines above it and any rows of units below."""
    text = normalized(read_text(path))
    if PROBE.search(text) or len(PROBE_ROW.findall(text)) == 3:
        return _probes(text, path)
    for delimiter, rows in splittings(text):
        # A header may itself be marked as a comment, but then it is the last of those.
        first = next((index for index, (_, row) in enumerate(rows) if not COMMENT.match(row[0])), len(rows))
        for index in [*range(first, min(first + 50, len(rows))), *range(max(first - 2, 0), first)]:
            header = rows[index][1]
            below = [pair for pair in rows[index + 1 :] if not COMMENT.match(pair[1][0])]
            is_whole = not below or (len(below[0][1]) > 1 and not any(below[0][1][len(header) :]))
            if len(header) > 1 and is_whole and is_header(list(map(column_name, header))):
                return _annotated(Table(header, list(map(header_unit, header)), below, delimiter))
    raise InputError(f"{path} needs a header row with {wanted}")


def _annotated(table: Table) -> Table:
    """Take the units from a row below the header, and leave out any other such rows."""
    count = next((index for index, (_, row) in enumerate(table.rows[:3]) if not _is_annotation(row)), 0)
    if not count or all(map(FORMAT.fullmatch, first := table.rows[0][1])):
        return table._replace(rows=table.rows[count:])
    given = [header_unit(f"({cell.strip('()[]')})") for cell in first] + [""] * len(table.units)
    return table._replace(
        units=[own or other for own, other in zip(table.units, given, strict=False)], rows=table.rows[count:]
    )


def _probes(text: str, path: PathLike) -> Table:
    """Read OpenFOAM's probes. A vector's or a tensor's components are its quantities, from 0 on."""
    try:
        places = {name: list(map(float, place.split())) for name, place, _ in PROBE.findall(text)}
        if not places:
            columns = zip(*(map(float, row.split()) for _, row in PROBE_ROW.findall(text)), strict=True)
            places = {str(number): list(place) for number, place in enumerate(columns)}
    except ValueError:
        raise InputError(f"{path}: the probes' places are not numbers") from None
    rows, lines = {}, text.split("\n")
    for number, line in enumerate(lines, 1):
        if not line.strip() or line.lstrip().startswith("#"):
            continue
        time, *cells = re.findall(r"\([^()]*\)|[^\s()]+", line) or [""]
        if len(cells) != len(places) or line.count("(") != line.count(")"):
            if number == len(lines):  # the solver is still writing it
                break
            raise InputError(f"{path}, line {number}: {len(cells)} values for {len(places)} probes")
        # A restart writes some times again.
        rows[time] = [
            (number, [time, name, str(component), value])
            for name, cell in zip(places, cells, strict=True)
            for component, value in enumerate(cell.strip("()").split())
        ]
    listed = [row for own in rows.values() for row in own]
    return Table(["time", "station", "quantity", "value"], ["s", "", "", ""], listed, " ", places)


def _cell(value: Any) -> str:
    if hasattr(value, "total_seconds"):
        value = value.total_seconds()
    text = repr(float(value)) if isinstance(value, float | np.floating) else str(value).strip()
    return "" if text in ("NaT", "None", "<NA>") or GAP.fullmatch(text) else text


def frame_table(frame: Any) -> Table:
    """Take a pandas table or series, or an xarray array or dataset. An index that is no row count is a column too."""
    import pandas as pd

    units: dict[str, str] = {}
    if hasattr(frame, "to_dataframe"):
        data = frame if hasattr(frame, "data_vars") else frame.to_dataset(name=frame.name or "value")
        units = {str(name): str(each.attrs.get("units", "")).lower() for name, each in data.variables.items()}
        frame = data.to_dataframe()
    frame = pd.DataFrame(frame)
    if frame.index.names == [None] and isinstance(frame.index, pd.DatetimeIndex | pd.TimedeltaIndex):
        frame = frame.rename_axis("time")
    if frame.index.names != [None]:
        frame = frame.reset_index(allow_duplicates=True)
    names = list(map(str, frame.columns))
    own = [
        "s" if kind.kind == "m" else units.get(name) or header_unit(name)
        for name, kind in zip(names, frame.dtypes, strict=True)
    ]
    rows = [(number, list(map(_cell, row))) for number, row in enumerate(frame.itertuples(index=False, name=None), 1)]
    return Table(names, own, rows)
