"""A weather station's winds, as speed and bearing over time, turned into a landscape's axes."""

from __future__ import annotations

import re
from collections.abc import Sequence
from datetime import datetime

import numpy as np

from hdsa_fe.applications.wildfire.inputs.time_columns import TimeColumns
from hdsa_fe.applications.wildfire.inputs.timestamps import hours_after
from hdsa_fe.applications.wildfire.spread.landscape import Landscape
from hdsa_fe.applications.wildfire.spread.level_set import HOUR
from hdsa_fe.errors import Diagnostic, InputError
from hdsa_fe.files.storage import PathLike
from hdsa_fe.files.tables import GAP, MISSING, NUMBER, Records, check_decimal_mark, header_unit, read_records
from hdsa_fe.linalg.arrays import Array

#: In m/s, under their names without spaces or signs.
UNITS = (
    dict.fromkeys(("ms", "mps", "ms1", "meterssecond", "metressecond"), 1.0)
    | dict.fromkeys(("kmh", "kph", "kmh1", "kmhr", "kmph"), 1 / 3.6)
    | dict.fromkeys(("mph", "mih", "mileshour"), 0.44704)
    | dict.fromkeys(("kt", "kts", "kn", "knot", "knots"), 1852 / 3600)
)
SPEEDS = ("speed", "wind_speed", "windspeed", "ws", "wspd", "wind_speed_set_1")
ENDINGS = ("", "_mph", "_kmh", "_km_h", "_kph", "_kt", "_kts", "_kn", "_knots", "_ms", "_m_s", "_mps")
BEARING = re.compile(r"(wind_?)?(direction|dir|bearing|from)(_from)?(_deg(rees)?|_set_1)?|wd|wdir")
COMPASS = ("N", "NNE", "NE", "ENE", "E", "ESE", "SE", "SSE", "S", "SSW", "SW", "WSW", "W", "WNW", "NW", "NNW")
STATIONS = ("station", "station_id", "stid", "site")
#: No station has measured a steady wind above this, in m/s. A stretch of the second, in seconds, needs a reading.
FASTEST, LONGEST_GAP = 80.0, 3 * HOUR


def _plain_unit(text: str) -> str:
    return re.sub(r"[\W_]", "", text.lower())


def _factor(spellings: Sequence[str], source: str) -> float:
    """Return a speed's unit in m/s, from all the places that may name it."""
    named = [_plain_unit(text) for text in spellings if _plain_unit(text)]
    if not named or not set(named) <= set(UNITS) or len({UNITS[name] for name in named}) > 1:
        raise InputError(
            f"{source}: the speed needs one unit of mph, km/h, knots and m/s, but has {' and '.join(named) or 'none'}. "
            "Write it in the header, as in 'speed (mph)', or set wind_unit"
        )
    return UNITS[named[0]]


def _number(cell: str, most: float, source: str) -> float:
    """Return a reading, or NaN if it is missing."""
    if GAP.fullmatch(cell) or MISSING.fullmatch(cell) or cell.upper() in ("M", "VRB", "VAR", "-", "--"):
        return np.nan
    if not NUMBER.fullmatch(cell) or not 0 <= (value := float(cell.replace(",", "."))) <= most:
        raise InputError(f"{source}: {cell!r} is no number from 0 to {most:.0f}")
    return value


def _columns(table: Records, path: PathLike) -> tuple[str, str, str]:
    """Return the names of the speed's and the bearing's columns, and the unit at the end of the former."""
    speeds = [(name + ending, ending) for name in SPEEDS for ending in ENDINGS if name + ending in table.units]
    bearings = [name for name in table.units if BEARING.fullmatch(name)]
    if len(speeds) != 1 or len(bearings) != 1:
        raise InputError(f"{path} needs one column speed and one column direction; it has {', '.join(table.units)}")
    if not re.fullmatch(r"(deg(rees?)?)?t?(rue)?(north)?(from)?", _plain_unit(table.units[bearings[0]])):
        raise InputError(f"{path}: the direction must be in degrees from true north, whence the wind blows")
    for name in set(STATIONS) & set(table.units):
        if len(stations := {row[name] for _, row in table.rows} - {""}) > 1:
            raise InputError(f"{path} holds several stations ({', '.join(sorted(stations)[:5])}); keep the nearest")
    return speeds[0][0], bearings[0], speeds[0][1]


def read_station(
    path: PathLike,
    landscape: Landscape,
    start: datetime | None,
    duration: float,
    unit: str | None,
    notes: list[Diagnostic],
) -> Array:
    """Return the wind as `FireModel` takes it. Not collective.

    Parameters
    ----------
    path, landscape
    start, duration
        The fire's date, and its length in seconds.
    unit
        Of the speeds, if the file does not say.
    notes
        Gets what a user should know.
    """
    table = read_records(path, [name + ending for ending in ENDINGS for name in SPEEDS])
    speed, bearing, ending = _columns(table, path)
    rows = table.rows
    spellings = [table.units[speed], ending, unit or ""]
    if _plain_unit(rows[0][1][speed]) in UNITS:  # a row of units under the header
        spellings, rows = [*spellings, rows[0][1][speed]], rows[1:]
        below = {name: header_unit(f"({cell.strip('()[]')})") for name, cell in table.rows[0][1].items()}
        table = table._replace(units={name: own or below.get(name, "") for name, own in table.units.items()})
    cells = [(line, row[name]) for line, row in rows for name in (speed, bearing) if NUMBER.fullmatch(row[name])]
    check_decimal_mark(cells, table.delimiter, path)
    is_steady = not (clock := TimeColumns(table, path))
    if is_steady and len(rows) > 1:
        raise InputError(f"{path} has several winds, and so needs a column time, or hours since the ignition")
    readings: dict[float, tuple[float, float]] = {}
    for line, row in rows:
        source = f"{path}, line {line}"
        point = row[bearing].upper()
        factor = _factor([*spellings, row.get("unit", ""), row.get("units", "")], source)
        strength = factor * _number(row[speed], FASTEST / factor, source)
        degrees = (
            22.5 * COMPASS.index(point) if point in COMPASS else 0.0 if strength == 0 else _number(point, 360, source)
        )
        time = 0.0 if is_steady else HOUR * hours_after(clock.moment(row, source), start, str(path))
        if np.isfinite(strength + degrees) and readings.setdefault(time, (strength, degrees)) != (strength, degrees):
            raise InputError(f"{source} repeats a time with another wind")
    if not readings:
        raise InputError(f"{path} has no row with both a speed and a direction")
    if not landscape.crs:
        notes.append(
            Diagnostic(
                "no_coordinate_system",
                "No coordinate system: the landscape has none, so its y axis is taken as true north.",
            )
        )
    times = np.array(sorted(readings))
    strengths, bearings = np.array([readings[time] for time in times]).T
    angles = np.radians(bearings + landscape.north())
    winds = -strengths[:, None] * np.column_stack([np.sin(angles), np.cos(angles)])
    if is_steady:
        return winds[0]
    notes += _gaps(times, duration, path)
    return np.column_stack([times, winds])


def _gaps(times: Array, duration: float, path: PathLike) -> list[Diagnostic]:
    farthest = np.array([np.abs(times - time).min() for time in np.linspace(0, duration, 200)])
    if farthest.min() > LONGEST_GAP:
        raise InputError(
            f"the winds of {path} lie {times[0] / HOUR:+.4g} to {times[-1] / HOUR:+.4g} hours from the ignition, "
            f"but the fire is followed for {duration / HOUR:.3g}; check the dates and the time zones"
        )
    if farthest.max() > LONGEST_GAP / 2:
        return [
            Diagnostic(
                "gap_in_the_wind",
                f"Gap in the wind: part of the fire is {farthest.max() / HOUR:.2g} hours from any reading of {path}.",
            )
        ]
    return []
