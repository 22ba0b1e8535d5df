"""What a fire burns under: a wind that may vary in time, and the adjustments to what is known of both."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from hdsa_fe.errors import InputError
from hdsa_fe.linalg.arrays import Array, finite_array

#: No fuel carries a fire at this moisture.
SODDEN = 0.5


def checked_wind(wind: ArrayLike | None) -> Array:
    """Return the wind's two components."""
    values = finite_array(np.empty(0) if wind is None else wind, "the wind")
    if values.shape != (2,):
        raise InputError(f"the wind needs 2 numbers (m/s towards +x and +y), got {values.size}")
    return values


def checked_winds(wind: ArrayLike | None) -> Array:
    """Return a steady wind's (2,) components, or (rows, 3) rows of a time in seconds and the components then."""
    if np.ndim(wind) != 2:  # type: ignore[arg-type]
        return checked_wind(wind)
    rows = finite_array(wind, "the wind")  # type: ignore[arg-type]
    if rows.shape[1] != 3 or not len(rows) or (np.diff(rows[:, 0]) <= 0).any():
        raise InputError("a wind that varies needs rows of 3 numbers: increasing seconds, and m/s towards +x and +y")
    return rows


def wind_at(wind: Array, times: ArrayLike) -> tuple[Array, Array]:
    """Return the speed, and the angle from +x in radians. Each is linear in time, so a turning wind stays strong."""
    rows = np.atleast_2d(wind if wind.ndim == 2 else [0.0, *wind])
    speeds = np.hypot(rows[:, 1], rows[:, 2])
    blowing = rows[speeds > 0] if speeds.any() else rows
    angles = np.unwrap(np.arctan2(blowing[:, 2], blowing[:, 1]))
    wanted = np.asarray(times, dtype=float)
    return np.interp(wanted, rows[:, 0], speeds), np.interp(wanted, blowing[:, 0], angles)


class Adjustments(NamedTuple):
    """How a fire departs from the model and from the given values. Zero is no departure.

    Attributes
    ----------
    wind_speed, spread_rate
        The logarithms of factors on the wind, and on all rates.
    wind_direction, veering
        In degrees clockwise: a turn of the wind, and a further one from the start to the last burn.
    backing
        The logarithm of a factor on the rate without wind and slope, at which the fire backs.
    flanking
        The width over the length of the ellipse that wind or slope add to the fire. At zero they only stretch it.
    ignition_radius
        The share by which the first disc is larger.
    ignition_time
        The logarithm of a factor on the time from the ignition to the first burn.
    moisture
        The logarithm of a factor on the dead fuel's.
    """

    wind_speed: float = 0.0
    wind_direction: float = 0.0
    veering: float = 0.0
    spread_rate: float = 0.0
    backing: float = 0.0
    flanking: float = 0.0
    ignition_radius: float = 0.0
    ignition_time: float = 0.0
    moisture: float = 0.0


@dataclass(frozen=True)
class Conditions:
    """All but the ignition's place that a run depends on.

    Attributes
    ----------
    wind : (2,) or (rows, 3)
        As given.
    times : (times,)
        When the fire is looked at, in seconds after the given time of ignition.
    adjustments
    """

    wind: Array
    times: Array
    adjustments: Adjustments = Adjustments()

    @property
    def start(self) -> float:
        """The time of the ignition."""
        return float(-self.times[0] * np.expm1(self.adjustments.ignition_time))

    def moisture(self, given: float) -> float:
        """Return the dead fuel's, with its adjustment."""
        return min(given * float(np.exp(self.adjustments.moisture)), max(given, SODDEN))

    def polar_wind(self, times: ArrayLike) -> tuple[Array, Array]:
        """Do what `wind_at` does, with the adjustments."""
        speeds, angles = wind_at(self.wind, times)
        own = self.adjustments
        turn = own.wind_direction + own.veering * (np.clip(np.divide(times, self.times[-1]), 0, 1) - 0.5)
        return speeds * np.exp(own.wind_speed), angles - np.radians(turn)

    def wind_vector(self, time: float) -> Array:
        """Return the (2,) wind at a time."""
        if self.wind.ndim == 1 and not any(self.adjustments[:3]):
            return self.wind
        speed, angle = self.polar_wind(time)
        return speed * np.array([np.cos(angle), np.sin(angle)])
