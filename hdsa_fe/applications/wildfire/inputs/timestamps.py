"""When a perimeter was observed."""

from __future__ import annotations

import re
from collections.abc import Mapping
from datetime import UTC, datetime
from typing import Any

from hdsa_fe.errors import InputError
from hdsa_fe.files.tables import plain_name

#: Hours after the ignition, or a date and time.
Moment = float | datetime
TIME_KEYS = ("hours", "time", "timestamp", "datetime", "date_time", "perimeterdatetime", "poly_polygondatetime", "date")
CLOCK = r"\d{1,2}:\d\d|(?<=[ T_])\d{4}(\d\d)?Z?$"


def parse_moment(value: Any, source: str) -> Moment:
    """Read hours, milliseconds since 1970, or a date and time in a spelling that has only one meaning."""
    from dateutil import parser

    text = str(value).strip()
    if re.fullmatch(r"[+-]?\d{1,4}([.,]\d*)?\s*h?", text):
        return float(text.rstrip("h").replace(",", "."))
    if re.fullmatch(r"1\d{12}(\.0)?", text):
        return datetime.fromtimestamp(float(text) / 1000, UTC)
    if not re.search(CLOCK, text):
        raise InputError(f"{source}: {value!r} is neither hours after the ignition nor a date with a time of day")
    text = text.replace("_", " ")

    def zone(name: str | None, offset: int | None) -> int | None:
        if name and offset is None:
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


def feature_moment(properties: Mapping[str, Any], source: str) -> Moment:
    """Find a feature's time in its properties, or at the end of its name."""
    found = {plain_name(name): value for name, value in properties.items() if value not in (None, "")}
    if "date" in found and re.fullmatch(r"\d{1,2}:?\d\d(:\d\d)?", str(found.get("time", ""))):
        return parse_moment(f"{found['date']} {found['time']}", source)
    for key in TIME_KEYS:
        if key in found:
            return parse_moment(found[key], source)
    if dated := re.search(
        r"\d{1,4}[-/]\d{1,2}[-/]\d{1,4}[ T]\d{1,2}:?\d\d(:\d\d)?$", str(found.get("name", "")).strip()
    ):
        return parse_moment(dated.group(), source)
    raise InputError(f"{source} has no time; give its features the property 'hours' or 'time', or write FILE@TIME")


def hours_after(moment: Moment, ignition: datetime | None, source: str) -> float:
    """Return the hours since the ignition, which must be positive."""
    if isinstance(moment, datetime):
        if ignition is None:
            raise InputError(f"{source} is dated {moment}, so ignition_time must say when the fire started")
        if (moment.tzinfo is None) != (ignition.tzinfo is None):
            raise InputError(f"{source} and ignition_time must both have a time zone, or neither")
        moment = (moment - ignition).total_seconds() / 3600
    if moment <= 0:
        raise InputError(f"{source} was observed at or before the ignition ({moment:+.3g} hours)")
    return moment
