"""The times of a table's rows, with what its header and its other rows say about their unit, zone and spelling."""

from __future__ import annotations

import re
from collections.abc import Mapping
from contextlib import suppress
from datetime import datetime
from pathlib import Path
from typing import Any

from hdsa_fe.applications.wildfire.inputs.timestamps import (
    CLOCK_PARTS,
    DATE_PARTS,
    TIME_KEYS,
    Moment,
    feature_moment,
    parse_moment,
    plain_properties,
)
from hdsa_fe.errors import InputError
from hdsa_fe.files.storage import PathLike
from hdsa_fe.files.tables import NUMBER, Records, read_records

HOURS = (
    dict.fromkeys(("s", "sec", "secs", "second", "seconds"), 1 / 3600)
    | dict.fromkeys(("min", "mins", "minute", "minutes"), 1 / 60)
    | dict.fromkeys(("h", "hr", "hrs", "hour", "hours"), 1.0)
    | dict.fromkeys(("d", "day", "days"), 24.0)
)
#: Columns whose own name gives the unit of a duration.
DURATIONS = {f"time_{unit}": unit for unit in HOURS} | {"minutes": "min", "seconds": "s"}
PARTS = tuple(name for names in (*DATE_PARTS, *CLOCK_PARTS) for name in names)
TIME_COLUMNS = (*TIME_KEYS, *DURATIONS)
ZONE_COLUMNS = ("timezone", "time_zone", "tz", "utc_offset")
#: What a header may say that changes nothing: a spelling, or that the times are local.
HARMLESS = re.compile(r"[-ymdhst:/.,]*|iso(-?8601)?|local(time)?|l[sd]?t")
DATE = re.compile(r"^(\d\d?)[/.-](\d\d?)[/.-](\d{4})\b")
#: Synoptic's stations are nearly all in North America, where these names have one meaning each.
SYNOPTIC_ZONES = {"HST": 10, "AKST": 9, "AKDT": 8, "PST": 8, "PDT": 7, "MST": 7, "MDT": 6, "CST": 6, "CDT": 5}
SYNOPTIC_ZONES |= {"EST": 5, "EDT": 4}


class TimeColumns:
    """Reads the moment of each row of a table."""

    def __init__(self, table: Records, path: PathLike) -> None:
        self._units = {name: unit for name, unit in table.units.items() if name in TIME_COLUMNS}
        has_date = "date" in self._units or all(set(names) & set(table.units) for names in DATE_PARTS)
        if has_date and set(self._units) <= {"date"}:
            # Only their zone counts: an hour in the unit h is still one of the day.
            parts = {name: unit for name, unit in table.units.items() if name in PARTS}
            self._units |= {name: "" if unit in HOURS else unit for name, unit in parts.items()}
        self._is_synoptic = {"station_id", "date_time"} <= set(table.units) and any("_set_" in n for n in table.units)
        self._month_first = self._order(table, path)

    @property
    def columns(self) -> list[str]:
        """The names of those that tell the time."""
        return list(self._units)

    def __bool__(self) -> bool:
        return bool(self._units)

    def _order(self, table: Records, path: PathLike) -> bool | None:
        """Tell whether dates begin with their month; None if nothing shows it."""
        dates = [found for _, row in table.rows for name in self._units if (found := DATE.match(row.get(name, "")))]
        hints = [unit[0] == "m" for unit in self._units.values() if re.match(r"(mm?\W?dd?|dd?\W?mm?)\W?y", unit)]
        hints += [int(each[2]) > 12 for each in dates if max(int(each[1]), int(each[2])) > 12]
        if len(orders := {*hints, *[True] * self._is_synoptic}) > 1:
            raise InputError(f"{path} has dates that begin with the day, and others with the month")
        return orders.pop() if orders else None

    def _plain(self, cell: str) -> str:
        if self._month_first is not None and (found := DATE.match(cell)):
            month, day = (found[1], found[2]) if self._month_first else (found[2], found[1])
            cell = f"{found[3]}-{int(month):02d}-{int(day):02d}{cell[found.end() :]}"
        clock, _, zone = cell.rpartition(" ")
        return f"{clock} -{SYNOPTIC_ZONES[zone]:02d}:00" if self._is_synoptic and zone in SYNOPTIC_ZONES else cell

    def moment(self, row: Mapping[str, str], source: str) -> Moment:
        """Return a row's."""
        cells = dict(row)
        zones = {row.get(name, "").lower() for name in ZONE_COLUMNS}
        for name, unit in self._units.items():
            unit = DURATIONS.get(name, unit)
            cell = row.get(name, "")
            if unit in HOURS and NUMBER.fullmatch(cell):
                if HOURS[unit] != 1 or not any("date" in other for other in self._units):
                    return HOURS[unit] * float(cell.replace(",", "."))
            elif unit not in HOURS:
                zones.add(re.sub(r"^[ymdh][-ymdhst:/.,]*(?=utc|gmt|z$)", "", unit))
            if re.match("hh?:?mm", unit) and re.fullmatch(r"\d{1,4}", cell):
                cell = f"{int(cell) // 100}:{int(cell) % 100:02d}"
            cells[name] = self._plain(cell)
        moment = feature_moment(cells, source)
        for zone in sorted(zones):
            if not HARMLESS.fullmatch(zone):
                moment = _in_zone(moment, zone, source)
        return moment


def _in_zone(moment: Moment, zone: str, source: str) -> Moment:
    """Give a date the zone that its header, or a column, names."""
    if not isinstance(moment, datetime) or not re.fullmatch(r"(utc|gmt|ut|z)?([+-]\d\d?(:?\d\d)?)?", zone):
        raise InputError(
            f"{source}: {zone!r} is not read as the time's unit or zone; write s, min or h after the ignition, "
            "or a date and time with UTC or an offset, as in 'time (UTC-7)'"
        )
    offset = parse_moment(f"2000-01-01 00:00 UTC{zone.lstrip('utcgmz')}", source)
    assert isinstance(offset, datetime)
    if moment.tzinfo is not None and moment.utcoffset() != offset.utcoffset():
        raise InputError(f"{source}: the time is in another zone than the {zone.upper()} that the table names")
    return moment.replace(tzinfo=offset.tzinfo)


class Timetable:
    """A CSV file that gives each perimeter its time. Its other columns name a file, or are properties."""

    def __init__(self, path: PathLike) -> None:
        table = read_records(path, (*TIME_COLUMNS, *PARTS))
        self.path = path
        self.rows = table.rows
        self._times = TimeColumns(table, path)

    def moment(self, file: Path, properties: Mapping[str, Any]) -> Moment:
        """Return the time in the one row that agrees with a perimeter."""
        timed = {*TIME_COLUMNS, *self._times.columns}
        known = {name: [value] for name, value in plain_properties(properties).items() if name not in timed}
        known |= dict.fromkeys(("file", "filename", "file_name"), (file.name, file.stem))  # type: ignore[arg-type]
        if not (keys := [name for name in self.rows[0][1] if name in known]):
            raise InputError(
                f"{self.path} needs a column that tells the perimeters of {file} apart: {', '.join(known)}"
            )
        found = {
            self._times.moment(row, f"{self.path}, line {line}")
            for line, row in self.rows
            if all(any(_agrees(row[key], value) for value in known[key]) for key in keys)
        }
        if len(found) != 1:
            described = ", ".join(f"{key} = {known[key][0]}" for key in keys)
            raise InputError(f"{self.path} has {len(found)} times for the perimeter of {file} with {described}")
        return found.pop()


def _agrees(cell: str, value: Any) -> bool:
    with suppress(ValueError, TypeError):
        return float(cell) == float(value)
    return cell.replace("\\", "/").rpartition("/")[2].casefold() == str(value).strip().rpartition("/")[2].casefold()
