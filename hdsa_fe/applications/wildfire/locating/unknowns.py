"""What an analyst does not know about a fire: its prior, and its estimate in the analyst's own units."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass
from datetime import datetime, timedelta
from typing import Any

import numpy as np

from hdsa_fe.applications.wildfire.spread.conditions import Adjustments, Conditions
from hdsa_fe.applications.wildfire.spread.landscape import Landscape
from hdsa_fe.applications.wildfire.spread.level_set import HOUR, FirePhysics
from hdsa_fe.discrepancy.calibration import NORMAL
from hdsa_fe.errors import InputError
from hdsa_fe.files.tables import plain_name
from hdsa_fe.linalg.arrays import Array

GROUPS = {
    "all": Adjustments._fields,
    "wind": ("wind_speed", "wind_direction", "veering"),
    "shape": ("backing", "flanking", "ignition_radius"),
}
LOWEST = Adjustments(-2.0, -200.0, -150.0, -4.0, -4.0, 0.0, -1.0, -3.0, -1.5)
HIGHEST = Adjustments(2.0, 200.0, 150.0, 3.0, 2.0, 1.0, 0.0, 3.0, 1.0)
#: A given time of ignition is off by this many hours, but by no more than this share of the first burn's age.
TIME_ERROR, TIME_SHARE = 0.5, 0.25
#: The standard deviation of the logarithm of an age that is unknown.
UNKNOWN_AGE = 1.0
#: The burns determine an adjustment if they leave less than this share of its prior's deviation.
DETERMINED = 0.7


@dataclass(frozen=True)
class Uncertainty:
    """The priors' standard deviations, in the units of `Adjustments`. Zero fixes one."""

    wind_speed: float = 0.3
    wind_direction: float = 25.0
    veering: float = 25.0
    spread_rate: float = 0.6
    backing: float = 0.7
    flanking: float = 0.3
    ignition_radius: float = 0.3
    moisture: float = 0.3

    def __post_init__(self) -> None:
        for name, value in asdict(self).items():
            if not value >= 0:
                raise InputError(f"uncertainty.{name} must not be negative, got {value}")

    @classmethod
    def of(cls, given: Mapping[str, float]) -> Uncertainty:
        """Return the defaults, with some replaced."""
        if unknown := [name for name in given if name not in asdict(cls())]:
            raise InputError(f"there is no uncertainty of {unknown[0]!r}; the names are {', '.join(asdict(cls()))}")
        return cls(**given)

    def deviations(self, fix: Sequence[str], age: float, is_timed: bool, error: float | None) -> Adjustments:
        """Return them all, for a first burn of that age in seconds, and an error of the ignition's time in hours."""
        if error is not None and not error >= 0:
            raise InputError(f"ignition_time_error must not be negative, got {error:g}")
        share = min(TIME_ERROR * HOUR / age, TIME_SHARE) if error is None else min(error * HOUR / age, UNKNOWN_AGE)
        if not is_timed and (share == 0 or "ignition_time" in fixed_names(fix)):
            raise InputError("the time of ignition is unknown, so it cannot be fixed; give ignition_time")
        found = Adjustments(**asdict(self), ignition_time=share if is_timed else UNKNOWN_AGE)
        return found._replace(**dict.fromkeys(fixed_names(fix), 0.0))


def fixed_names(fix: Sequence[str]) -> set[str]:
    """Return the adjustments that the setting `fix` names."""
    words = [plain_name(word) for item in fix for word in item.split(",") if word.strip()]
    if unknown := [word for word in words if word not in (*GROUPS, *Adjustments._fields)]:
        raise InputError(f"cannot fix {unknown[0]!r}; the names are {', '.join([*GROUPS, *Adjustments._fields])}")
    return {name for word in words for name in GROUPS.get(word, (word,))}


def in_own_units(conditions: Conditions, physics: FirePhysics, landscape: Landscape) -> dict[str, tuple[float, str]]:
    """Return each adjustment as a value and its unit. The wind is that half way to the last burn."""
    own = conditions.adjustments
    speed, angle = conditions.polar_wind(conditions.times[-1] / 2)
    bearing = float(270 - np.degrees(angle) - landscape.north())
    return {
        "wind_speed": (float(speed), "m/s"),
        "wind_direction": (bearing, "degrees from true north, whence it blows"),
        "veering": (own.veering, "degrees clockwise, from the start to the last burn"),
        "spread_rate": (float(np.exp(own.spread_rate)), "times the model's"),
        "backing": (float(np.exp(own.backing)), "times the model's, against the head"),
        "flanking": (own.flanking, "width over length of the wind's ellipse"),
        "ignition_radius": (physics.radius(landscape.cell) * (1 + own.ignition_radius), "m"),
        "ignition_time": (float(conditions.times[0] - conditions.start) / HOUR, "hours before the first burn"),
        "moisture": (conditions.moisture(physics.moisture), "of the dead fuel's dry mass"),
    }


def estimates(
    conditions: Conditions,
    deviations: Array,
    priors: Array,
    is_explained: bool,
    physics: FirePhysics,
    landscape: Landscape,
    start: datetime | None,
) -> dict[str, dict[str, Any]]:
    """Return the estimated adjustments with their 95 % intervals as summary.json has them.

    `deviations` and `priors` are their standard deviations after and before the burns, and `start` is the time zero.
    Nothing is determined unless the model explains the burns.
    """
    found: dict[str, dict[str, Any]] = {}
    reach = NORMAL * np.minimum(deviations, priors) * np.array([[-1], [1]])
    for index in np.flatnonzero(priors):
        name = Adjustments._fields[index]
        ends = np.clip(conditions.adjustments + reach, LOWEST, HIGHEST)[:, index]
        value, unit = in_own_units(conditions, physics, landscape)[name]
        others = (conditions.adjustments._replace(**{name: end}) for end in ends)
        low, high = (
            in_own_units(Conditions(conditions.wind, conditions.times, each), physics, landscape)[name][0]
            for each in others
        )
        turns = 360 * (value // 360) if name == "wind_direction" else 0.0
        found[name] = {"value": value - turns, "interval": [low - turns, high - turns], "unit": unit}
        found[name]["determined"] = is_explained and bool(deviations[index] < DETERMINED * priors[index])
        if name == "ignition_time" and start is not None:
            dates = [start + timedelta(seconds=conditions.times[0] - HOUR * age) for age in (value, high, low)]
            date, *span = (each.isoformat(timespec="minutes") for each in dates)
            found[name] |= {"date": date, "date_interval": span}
    return found
