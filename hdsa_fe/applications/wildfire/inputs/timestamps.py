"""When a perimeter was observed."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from datetime import UTC, datetime
from typing import Any

from hdsa_fe.errors import Diagnostic, InputError
from hdsa_fe.files.tables import plain_name

#: Hours after the ignition, or a date and time.
Moment = float | datetime
#: Where the time of an observation stands. A shapefile cuts names to ten letters, and KML's spans have an end.
TIME_KEYS = (
    *("hours", "time", "timestamp", "datetime", "date_time", "perimeterdatetime", "poly_polygondatetime"),
    *("polygondatetime", "perdattime", "perimeterd", "poly_polyg", "polygondat", "perimeter_datetime"),
    *("observed", "valid", "time_utc", "datetime_utc", "date_time_utc", "utc", "begin", "end", "date"),
)
#: When a record was made or changed, which is some time after its perimeter was seen.
RECORD_KEYS = (
    *("poly_createdate", "createdate", "poly_creat"),
    *("poly_datecurrent", "datecurrent", "datecrnt", "poly_datec", "datecurren"),
)
#: The time of a KML folder, which holds for the shapes in it that have none of their own.
FOLDER_TIME = "folder_time"
#: Where a time of day may stand beside a date.
CLOCK_KEYS = ("time", "acq_time", "time_utc", "utc_time", "utc", "timestamp", "observed", "valid")
#: The names of a date's parts, and of a time of day's, where each has a column of its own.
DATE_PARTS = ("year", "yr", "yyyy"), ("month", "mon", "mo"), ("day", "dy", "dd")
CLOCK_PARTS = ("hour", "hr", "hh"), ("minute", "min")
#: A named zone with an offset, and perhaps its long name in brackets.
ZONE = re.compile(r"(?<![A-Za-z])(?![AaPp][Mm])([A-Za-z]{1,5}) ?([+\u2212-]) ?(\d\d?):?(\d\d)?\)?(?: ?\([^()]*\))?$")
CLOCK = r"\d{1,2}:\d\d|(?<=[ T_])\d{4}(\d\d)?Z?$"


def _plain_zone(text: str, source: str) -> str:
    """Write UTC+2 as +02:00. dateutil gives it POSIX's meaning, which is the opposite of everyone else's."""
    if (found := ZONE.search(text)) is None:
        return text
    name, sign, hours, minutes = found.groups()
    if name.upper() not in ("UTC", "GMT", "UT", "Z") or "Etc/" in text:
        raise InputError(f"{source}: the time zone in {text!r} is ambiguous; write its offset alone, like -07:00")
    clock = re.sub(r"(?<=[ T])(\d\d)(\d\d)$", r"\1:\2", text[: found.start()].rstrip(" ("))
    return f"{clock} {'+' if sign == '+' else '-'}{int(hours):02d}:{minutes or '00'}"


def parse_moment(value: Any, source: str) -> Moment:
    """Read hours, milliseconds since 1970, or a date and time in a spelling that has only one meaning."""
    from dateutil import parser

    text = str(value).strip()
    if re.fullmatch(r"0\d{2,3}h?|[1-9],000", text):
        raise InputError(f"{source}: {value!r} may be hours or a time of day; write plain hours, or a date and time")
    if re.fullmatch(r"[+-]?\d{1,4}([.,]\d*)?\s*h?", text):
        return float(text.rstrip("h").replace(",", "."))
    if re.fullmatch(r"1\d{12}(\.0)?", text):
        return datetime.fromtimestamp(float(text) / 1000, UTC)
    if not re.search(CLOCK, ZONE.sub("", text).strip()) and not re.search(CLOCK, text):
        raise InputError(f"{source}: {value!r} is neither hours after the ignition nor a date with a time of day")
    text = _plain_zone(text.replace("_", " "), source)

    def zone(name: str | None, offset: int | None) -> int | None:
        if name and (offset is None or re.search(rf"{name} ?[+-]", text)) and not (name == "UTC" and offset == 0):
            raise InputError(f"{source}: the time zone {name} in {value!r} is ambiguous; write its offset, like -07:00")
        return offset

    try:
        orders = [False] if re.match(r"\d{4}", text) else [False, True]
        defaults = datetime(2000, 1, 1), datetime(2004, 3, 2)  # these expose a missing year, month or day
        readings = {
            parser.parse(text, default=default, tzinfos=zone, dayfirst=order)
            for order in orders
            for default in defaults
        }
    except InputError:
        raise
    except (ValueError, OverflowError) as error:
        raise InputError(f"{source}: {value!r} is not a date and time; write it like 2013-09-24T10:09") from error
    if len(readings) > 1 or not re.search(r"\d{4}", re.sub(CLOCK, "", text)):
        raise InputError(f"{source}: the date {value!r} is ambiguous or incomplete; write it like 2013-09-24T10:09")
    return readings.pop()


def date_with_clock(found: Mapping[str, Any], source: str, keys: Sequence[str] = CLOCK_KEYS) -> Moment | None:
    """Join a time of day with the date that stands beside it, if the properties are so."""
    if midnight := re.fullmatch(r"(.{8,10})[T ]00:00(:00(\.0+)?)?(Z|\+00(:?00)?)?", str(found.get("acq_date", ""))):
        found = {**found, "acq_date": midnight[1]}  # a GIS writes a date so
    dates = [key for key in found if re.search("date(?!_?time)", key) and not re.search(CLOCK, str(found[key]))]
    clock = next((key for key in keys if key in found), None)
    if clock is None or not dates:
        return None
    text = str(found[clock]).strip()
    # Satellites give the day as acq_date, and the time in UTC as HHMM, often without its leading zeros.
    satellite = clock == "acq_time" and "acq_date" in dates
    if re.fullmatch(r"\d{1,4}(\.0)?" if satellite else r"\d{3,4}(\.0)?", text):
        hours, minutes = divmod(int(float(text)), 100)
        text = f"{hours}:{minutes:02d}"
    elif re.fullmatch(r"\d{1,4}([.,]\d*)?", text):
        raise InputError(
            f"{source}: beside {dates[0]}, {clock} = {text} may be hours or a time of day; call it 'hours' if it is"
        )
    if not re.match(r"\d{1,2}:\d\d|\d{4} ?(Z|UTC|GMT)", text):
        return None
    date = next((key for key in ("date", "acq_date") if key in dates), dates[0])
    if date not in ("date", "acq_date") and len({str(found[key]) for key in dates}) > 1:
        raise InputError(f"{source}: cannot tell which of {dates} goes with the time of day {text}; call it 'date'")
    moment = parse_moment(f"{found[date]} {text}", source)
    return _in_utc(moment) if satellite or "utc" in clock or "utc" in date else moment


def joined_parts(found: Mapping[str, Any], source: str) -> dict[str, Any]:
    """Return plain properties, with a `date` from its year, month and day, and beside a date a `time` from its hour."""

    def parts(names: Sequence[Sequence[str]]) -> list[int]:
        cells = [next((str(found[name]).strip() for name in each if name in found), None) for each in names]
        if wrong := [cell for cell in cells if cell and not re.fullmatch(r"\d{1,4}(\.0)?", cell)]:
            raise InputError(f"{source}: {wrong[0]!r} stands for a part of the date or time, but is no whole number")
        return [int(float(cell)) if cell else 0 for cell in cells]

    joined = dict(found)
    if "hours" in found or any(re.search(r"\d{4}.*\d:\d\d", str(found.get(key, ""))) for key in TIME_KEYS):
        return joined
    if "date" not in found and all(set(names) & set(found) for names in DATE_PARTS):
        joined["date"] = "{}-{:02d}-{:02d}".format(*parts(DATE_PARTS))
    clock = next((str(found[name]).strip() for name in CLOCK_PARTS[0] if name in found), None)
    if clock is None or "date" not in joined or set(CLOCK_KEYS) & set(found):
        return joined
    if re.fullmatch(r"\d{1,2}(\.0)?", clock):
        hour, minute = parts(CLOCK_PARTS)
        clock = f"{hour}:{minute:02d}"
    return joined | {"time": clock}


def _in_utc(moment: Moment) -> Moment:
    return moment.replace(tzinfo=UTC) if isinstance(moment, datetime) and moment.tzinfo is None else moment


def named_moment(found: Mapping[str, Any], key: str, source: str) -> Moment:
    """Read the time under one of some plain properties, with the date beside it if it is a time of day."""
    is_clock = re.fullmatch(r"\d{3,4}(\.0)?|\d\d?:\d\d.*", str(found[key]).strip()) and "hours" not in key
    is_clock = is_clock or key == "acq_time"
    moment = date_with_clock(found, source, [key]) if is_clock else None
    moment = parse_moment(found[key], source) if moment is None else moment
    return _in_utc(moment) if key.endswith("utc") or key.startswith("acq_") else moment


def plain_properties(properties: Mapping[str, Any]) -> dict[str, Any]:
    """Return the properties that have a value, under plain names."""
    return {plain_name(name): value for name, value in properties.items() if value not in (None, "") and value == value}


def feature_moment(properties: Mapping[str, Any], source: str, notes: list[Diagnostic] | None = None) -> Moment:
    """Find a feature's time in its properties, or at the end of its name. A doubtful one adds to the notes."""
    found = joined_parts(plain_properties(properties), source)
    if "hours" not in found and (moment := date_with_clock(found, source)) is not None:
        return moment
    for key in TIME_KEYS:
        if key in found:
            return named_moment(found, key, source)
    if dated := re.search(
        r"\d{1,4}[-/]\d{1,2}[-/]\d{1,4}[ T]\d{1,2}:?\d\d(:\d\d)?$", str(found.get("name", "")).strip()
    ):
        return parse_moment(dated.group(), source)
    if FOLDER_TIME in found:
        return parse_moment(found[FOLDER_TIME], source)
    for key in RECORD_KEYS:
        if key in found and notes is not None:
            notes.append(
                Diagnostic(
                    "doubtful_time",
                    f"Doubtful time: {source} gives only {key}, when a record was edited, for some perimeters.",
                )
            )
            return parse_moment(found[key], source)
    raise InputError(
        f"{source} has no time; name its property with time_field, list the times with --observation-times, "
        f"or write FILE@TIME. Its properties are: {', '.join(list(found)[:20]) or 'none'}"
    )


def hours_after(moment: Moment, ignition: datetime | None, source: str) -> float:
    """Return the hours since the ignition."""
    if isinstance(moment, datetime):
        if ignition is None:
            raise InputError(f"{source} is dated {moment}, so ignition_time must say when the fire started")
        if (moment.tzinfo is None) != (ignition.tzinfo is None):
            raise InputError(f"the times of {source} and of the fire must both have a time zone, or neither")
        moment = (moment - ignition).total_seconds() / 3600
    return moment


def parse_ignition(text: str | None) -> datetime | None:
    """Read the setting ignition_time."""
    if text is None or text.strip().lower() == "unknown":
        return None
    if not isinstance(moment := parse_moment(text, "ignition_time"), datetime):
        raise InputError(f"ignition_time must be a date and time, got {text!r}")
    return moment
