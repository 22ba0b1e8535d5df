"""What the columns of a logger's table mean: a reading in each row, or a column for each station."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from hdsa_fe.errors import InputError
from hdsa_fe.files.loggers import Table, column_name, frame_table, text_table
from hdsa_fe.files.moments import Clock
from hdsa_fe.files.plain_readings import METRES, QUANTITY
from hdsa_fe.files.tables import GAP, MISSING, NUMBER, SUMMARIES, UNIT, check_decimal_mark, plain_name

#: The columns that give a row's time, the surest first: one, or a date with its time of day.
TIMES = (
    *(r"(date_?time|time_?stamp|time|date)_?(utc|gmt)", ("date_gmt", "time_gmt"), ("date_utc", "time_utc")),
    *(r"date_?time|time_?stamp|date/time", ("date", "time"), r"time|t|date_?time_?local", ("date_local", "time_local")),
    "date",
)
STATION = r"(station|site|sensor|location|probe|well|logger|device)(_?(id|no|num|name|code))?"
VALUE = r"value|reading|sample_measurement|measurement|result|observation"
ZONE = r"tz(_cd)?|time_?zone|zone|utc_offset"
NOISE = r"noise|sigma|std|stdev|deviation|uncertainty"
OF_UNITS = r"(.*_)?(units?|uom)(_.*)?"


class Row(NamedTuple):
    """One reading. Its value is a cell's text."""

    line: int
    time: float
    name: str
    place: tuple[float, ...]
    value: str
    noise: float


def _columns(names: list[str], pattern: str | re.Pattern[str]) -> list[int]:
    return [index for index, name in enumerate(names) if re.fullmatch(pattern, name)]


def time_columns(names: list[str]) -> list[int]:
    """Return the numbers of those that give the time, if any do."""
    pairs = [each for each in TIMES if isinstance(each, tuple) and set(each) <= set(names)]
    paired = {name for pair in pairs for name in pair}
    for each in TIMES:
        if each in pairs:
            return [names.index(name) for name in each]
        if isinstance(each, str) and (found := [i for i in _columns(names, each) if names[i] not in paired]):
            return found[:1]
    return []


def _number(cell: str, what: str) -> float:
    if not NUMBER.fullmatch(cell):
        raise InputError(f"{what} is {cell!r}, which is not a plain number")
    return float(cell.replace(",", "."))


def _axes(table: Table) -> list[int]:
    axes = [table.plain.index(name) for name in "xyz" if name in table.plain]
    if others := [table.units[axis] for axis in axes if table.units[axis] not in ("", "-", *METRES)]:
        raise InputError(f"the unit {others[0]!r} of the places is not read; use the mesh's own, or m")
    return axes if "x" in table.plain else []


def _full_rows(table: Table) -> Iterator[tuple[int, list[str]]]:
    size = max(index for index, name in enumerate(table.names) if name) + 1
    for line, row in table.rows:
        if len(row) < size and line == table.rows[-1][0] and len(table.rows) > 1:
            continue  # the logger is still writing it
        if any(row[len(table.names) :]) or len(row) < size:
            raise InputError(f"line {line} has {len(row)} values under {len(table.names)} headers")
        yield line, row


def read_places(source: Any) -> dict[str, tuple[float, ...]]:
    """Return each station's place, from a mapping, a file or a pandas table."""
    if isinstance(source, Mapping):
        try:
            return {str(name): tuple(np.atleast_1d(np.asarray(place, dtype=float))) for name, place in source.items()}
        except (TypeError, ValueError):
            raise InputError("the places must map each station's name to its coordinates") from None
    wanted = "the stations' names and x, and y and z as far as the domain has them, in the mesh's coordinates"
    table = (
        frame_table(source)
        if hasattr(source, "index") and not isinstance(source, str)
        else text_table(source, lambda names: "x" in names, wanted)
    )
    axes = _axes(table)
    found: dict[str, tuple[float, ...]] = {}
    named = [*_columns(table.plain, STATION), *_columns(table.plain, "name|id"), *({0} - set(axes))]
    if not axes or not named:
        raise InputError(f"the table of places needs {wanted}")
    rows = list(_full_rows(table))
    check_decimal_mark([(line, row[axis]) for line, row in rows for axis in axes], table.delimiter, "the places")
    for line, row in rows:
        place = tuple(_number(row[axis], f"line {line} of the places: {table.plain[axis]}") for axis in axes)
        if found.setdefault(row[named[0]], place) != place:
            raise InputError(f"the places give the station {row[named[0]]!r} twice")
    return found


class Layout:
    """Reads the rows of one table.

    Attributes
    ----------
    unplaced
        The stations that were left out, since they have no place.
    """

    def __init__(self, table: Table, places: Mapping[str, Any] | None, quantity: str | None, clock: Clock) -> None:
        self._table, self._names, self._clock = table, table.plain, clock
        self._places = {
            plain_name(name): (name, tuple(place)) for name, place in (places or table.places or {}).items()
        }
        self._times = time_columns(self._names)
        self._axes = _axes(table)
        self.unplaced = set[str]()
        self._stations = _columns(self._names, STATION)
        self._quantity = None if quantity is None else plain_name(str(quantity))
        self._rows = [(line, row) for line, row in _full_rows(table) if row != table.names]
        if any(SUMMARIES & {cell.lower().rstrip(":") for cell in row[:1]} for _, row in self._rows):
            raise InputError("a row looks like one of totals or means; remove it")
        self._select()

    def _select(self) -> None:
        """Keep the rows of the quantity, and make sure that those are of one kind."""
        described = _columns(self._names, QUANTITY)
        units = [each for each in described if re.fullmatch(OF_UNITS, self._names[each])]
        kinds = [each for each in described if each not in units]
        if self._quantity is not None and self._quantity not in self._names and kinds:
            offered = sorted({row[each] for _, row in self._rows for each in kinds})
            self._rows = [
                pair for pair in self._rows if self._quantity in (plain_name(pair[1][each]) for each in kinds)
            ]
            if offered and not self._rows:
                raise InputError(f"no row is of the quantity {self._quantity!r}; there are {', '.join(offered[:8])}")
            self._quantity = None
        for each in (*kinds, *units):
            if len(found := sorted({row[each].lower() for _, row in self._rows} - {""})) > 1:
                advice = "choose one with quantity=" if each in kinds else "convert them to one unit"
                raise InputError(f"the column {self._names[each]} holds {', '.join(found[:6])}; {advice}")

    def _time(self, line: int, row: list[str]) -> float:
        if not self._times:
            return 0.0
        first, zones = self._times[0], _columns(self._names, ZONE)
        is_utc = re.search("utc|gmt", self._names[first]) or self._table.units[first] in ("utc", "gmt")
        zone = "UTC" if is_utc else row[zones[0]] if zones else ""
        try:
            return self._clock.time_of([row[each] for each in self._times], zone, self._table.units[first])
        except InputError as error:
            raise InputError(f"line {line}: {error}") from None

    def _value_column(self) -> int:
        names = self._names
        if self._quantity is not None:
            found = _columns(names, re.escape(self._quantity))
        elif not (found := _columns(names, VALUE)):
            taken = {*self._times, *self._axes, *self._stations, *_columns(names, f"{NOISE}|{ZONE}")}
            cells = {each: [row[each] for _, row in self._rows] for each in range(len(names)) if each not in taken}
            found = [each for each, own in cells.items() if any(map(NUMBER.fullmatch, own))] or list(cells)
        if len(found) != 1:
            raise InputError(f"say with quantity= which column holds the values; there are {', '.join(names)}")
        return found[0]

    def _long(self) -> Iterator[Row]:
        value = self._value_column()
        noise = _columns(self._names, NOISE)
        for line, row in self._rows:
            labels = [row[each] for each in self._stations]
            known = [self._places[key] for key in map(plain_name, labels) if key in self._places]
            if known:
                name, place = known[0]
            elif self._axes and not self._places:
                place = tuple(_number(row[axis], f"line {line}: {self._names[axis]}") for axis in self._axes)
                name = labels[0] if labels else name_of(place)
            else:
                self.unplaced.add(labels[0])
                continue
            is_given = noise and not GAP.fullmatch(row[noise[0]])
            level = _number(row[noise[0]], f"line {line}: the noise") if is_given else np.nan
            yield Row(line, self._time(line, row), name, place, row[value], level)

    def _wide(self) -> Iterator[Row]:
        columns: dict[str, int] = {}
        for index, written in enumerate(self._table.names):
            # A name may end in brackets, as T(1) does; or carry the quantity, as north_pm10 does.
            keys = [plain_name(written), column_name(written)]
            if self._quantity is not None:
                own = re.escape(self._quantity)
                keys = [
                    found[1] or found[2]
                    for key in keys
                    if (found := re.fullmatch(f"(.+)[_.:]{own}|{own}[_.:](.+)", key))
                ]
            if (key := next((each for each in keys if each in self._places), None)) is not None:
                if columns.setdefault(key, index) != index:
                    raise InputError(f"the station {written!r} has two columns")
            elif index not in self._times and keys and not re.fullmatch(f"{ZONE}|record|", keys[-1]):
                self.unplaced.add(UNIT.sub("", written).strip())
        if len(units := {self._table.units[each] for each in columns.values()} - {""}) > 1:
            raise InputError(f"the stations' columns have the units {', '.join(sorted(units))}; convert them to one")
        for line, row in self._rows:
            time = self._time(line, row)
            yield from (Row(line, time, *self._places[key], row[index], np.nan) for key, index in columns.items())

    def rows(self) -> list[Row]:
        """Return all readings."""
        is_long = bool(self._stations or (self._axes and not self._places))
        if not self._places and not self._axes:
            raise InputError("the table has no column x; give the places of its stations, in the mesh's coordinates")
        found = list(self._long() if is_long else self._wide())
        if self._rows and not found:
            raise InputError(f"none of its stations ({', '.join(sorted(self.unplaced)[:6])}) is among the places")
        numbers = [(row.line, row.value) for row in found if NUMBER.fullmatch(row.value)]
        check_decimal_mark(numbers, self._table.delimiter, "the values")
        return found


def name_of(place: Any) -> str:
    """Return the name of a station that has none."""
    return "(" + ", ".join(f"{each:g}" for each in place) + ")"


def values_of(rows: list[Row]) -> tuple[Any, list[Row]]:
    """Return the (readings,) values, and the rows that count as gaps although their cells are not empty."""
    values = np.array([float(row.value.replace(",", ".")) if NUMBER.fullmatch(row.value) else np.nan for row in rows])
    # 999.9 may be a code for a missing value, or a pressure. It is the former if it lies far from all others.
    is_code = np.array([bool(MISSING.fullmatch(row.value)) for row in rows], dtype=bool)
    if len(others := values[~is_code & np.isfinite(values)]):
        reach = max(np.ptp(others), 0.1 * np.abs(others).max())
        is_code &= (values < others.min() - reach) | (values > others.max() + reach)
    values[is_code] = np.nan
    return values, [
        row for row, value in zip(rows, values, strict=True) if np.isnan(value) and not GAP.fullmatch(row.value)
    ]
