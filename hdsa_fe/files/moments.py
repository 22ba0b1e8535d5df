"""The times of a logger's table, on the model's clock."""

from __future__ import annotations

import re
from collections.abc import Sequence
from datetime import UTC, datetime, timedelta, timezone
from typing import Any

from hdsa_fe.errors import InputError
from hdsa_fe.files.tables import NUMBER

SECONDS = (
    dict.fromkeys(("s", "sec", "second", "seconds"), 1.0)
    | dict.fromkeys(("min", "minute", "minutes"), 60.0)
    | dict.fromkeys(("h", "hr", "hour", "hours"), 3600.0)
    | dict.fromkeys(("d", "day", "days"), 86400.0)
    | {"ms": 1e-3}
)
#: Hours east of Greenwich. The North American names are those of the USGS's column tz_cd.
ZONES = {"UTC": 0, "GMT": 0, "Z": 0, "CET": 1, "CEST": 2, "HST": -10, "AKST": -9, "AKDT": -8}
ZONES |= {"PST": -8, "PDT": -7, "MST": -7, "MDT": -6, "CST": -6, "CDT": -5, "EST": -5, "EDT": -4}
#: A plain number beyond this, beside a dated start, counts seconds since 1970.
UNIX = 1e8


def moment_of(text: str, zone: str = "") -> datetime:
    """Read an ISO 8601 date and time. `zone` is a name or an offset that the table gives elsewhere."""
    text = re.sub(r"\s*(UTC|GMT)$", "Z", text.strip())
    text = re.sub(r"^(\d{4})/(\d\d)/(\d\d)", r"\1-\2-\3", re.sub(r"(?<=[ T])(\d:\d\d)", r"0\1", text))
    text, next_day = re.subn(r"(?<=[ T])24:00", "00:00", re.sub(r"\s+(?=[+-]\d\d(:?\d\d)?$)", "", text))
    try:
        moment = datetime.fromisoformat(text) + timedelta(days=next_day)
        if moment.tzinfo is not None or not zone:
            return moment
        if zone.upper() in ZONES:
            return moment.replace(tzinfo=timezone(timedelta(hours=ZONES[zone.upper()])))
        return datetime.fromisoformat(moment.isoformat() + re.sub("^(UTC|GMT)", "", zone.upper()))
    except (ValueError, OverflowError):
        raise InputError(f"{' '.join([text, zone]).strip()!r} is no time like 2026-03-01T14:30+01:00") from None


class Clock:
    """The model's time is zero at `start`, and counts in a `unit`: a name such as "h", or a number of seconds."""

    def __init__(self, start: Any, unit: str | float) -> None:
        self.start = None if start is None else moment_of(str(start))
        self.seconds = SECONDS.get(unit, 0.0) if isinstance(unit, str) else float(unit)
        if not self.seconds > 0:
            raise InputError(f"the unit of time must be s, min, h, d or a positive number of seconds, got {unit!r}")

    def time_of(self, cells: Sequence[str], zone: str, unit: str) -> float:
        """Return the time in a row's cells: one, or a date and a time of day. `unit` is that of a plain number."""
        if len(cells) > 1 or not NUMBER.fullmatch(cells[0]):
            return self._since_start(moment_of(" ".join(cells), zone))
        number = float(cells[0].replace(",", "."))
        if unit not in ("", "-", *SECONDS):
            raise InputError(f"the unit {unit!r} of the times is not read; use s, min, h or d")
        if self.start is None:
            return number * SECONDS.get(unit, self.seconds) / self.seconds
        if not UNIX < (seconds := number * SECONDS.get(unit, 1.0)) < 50 * UNIX:
            raise InputError(f"the time {cells[0]} is no date, so it goes with no start")
        return self._since_start(datetime.fromtimestamp(seconds, UTC))

    def _since_start(self, moment: datetime) -> float:
        if self.start is None:
            raise InputError("the times are dates, so give the start: the date and time at which the model's is zero")
        if (moment.tzinfo is None) != (self.start.tzinfo is None):
            lacking = "the readings' times" if moment.tzinfo is None else "the start"
            raise InputError(f"there is no time zone in {lacking}; give one in both, or in neither")
        return (moment - self.start).total_seconds() / self.seconds
