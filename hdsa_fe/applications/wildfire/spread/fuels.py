"""Rothermel's spread rate for the 13 Anderson fuels, in the form that WRF-SFIRE uses.

The constants are those of openwfm/WRF-SFIRE (public domain).
"""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from hdsa_fe.errors import InputError
from hdsa_fe.linalg.arrays import Array

NO_FUEL, CHAPARRAL = 14, 4
#: m/s
FASTEST = 6.0
#: J/kg
HEAT_OF_COMBUSTION = 17.433e6
FOOT = 0.3048

NAMES = (
    *("short grass", "timber with grass", "tall grass", "chaparral", "brush", "dormant brush", "southern rough"),
    *("closed timber litter", "hardwood litter", "timber with understory", "light slash", "medium slash"),
    *("heavy slash", "unburnable"),
)
WIND_REDUCTION = np.array([0.36, 0.36, 0.44, 0.55, 0.42, 0.44, 0.44, 0.36, 0.36, 0.36, 0.36, 0.43, 0.46])
#: kg/m², wet
LOAD = np.array([0.166, 0.897, 0.675, 2.468, 0.785, 1.345, 1.092, 1.121, 0.780, 2.694, 2.582, 7.749, 13.024])
#: m
DEPTH = np.array([0.305, 0.305, 0.762, 1.829, 0.610, 0.762, 0.762, 0.061, 0.061, 0.305, 0.305, 0.701, 0.914])
#: 1/ft
SURFACE_TO_VOLUME = np.array([3500.0, 2784, 1500, 1739, 1683, 1564, 1562, 1889, 2484, 1764, 1182, 1145, 1159])
EXTINCTION_MOISTURE = np.array([0.12, 0.15, 0.25, 0.20, 0.20, 0.25, 0.40, 0.30, 0.25, 0.25, 0.15, 0.20, 0.25])
#: s
BURN_TIME = np.array([7, 7, 7, 180, 100, 100, 100, 900, 900, 900, 900, 900, 900]) / 0.85


class Fuel:
    """The spread coefficients of some cells. Each attribute has the shape of `categories`.

    Parameters
    ----------
    categories
        1 to 14.
    moisture
        The fraction of water in the dead fuel.
    """

    def __init__(self, categories: ArrayLike, moisture: float = 0.08) -> None:
        if not 0 <= moisture < 1:
            raise InputError(f"the fuel moisture is a fraction from 0 to 1, got {moisture}")
        ratio = SURFACE_TO_VOLUME
        wetness = moisture / EXTINCTION_MOISTURE
        load = LOAD / (1 + moisture) * FOOT**2 * 2.205
        bulk_density = load / (DEPTH / FOOT)
        packing = bulk_density / 32
        relative_packing = packing / (3.348 * ratio**-0.8189)
        power = 1 / (4.774 * ratio**0.1 - 7.27)
        velocity = ratio**1.5 / (495 + 0.0594 * ratio**1.5) * (relative_packing * np.exp(1 - relative_packing)) ** power
        damping = np.maximum(np.polyval([-3.52, 5.11, -2.59, 1], wetness), 0) * 0.174 * 0.010**-0.19
        intensity = velocity * load / 1.0555 * HEAT_OF_COMBUSTION * 4.30e-4 * damping
        flux = np.exp((0.792 + 0.681 * np.sqrt(ratio)) * (packing + 0.1)) / (192 + 0.2595 * ratio)
        base = 0.00508 * intensity * flux / (bulk_density * np.exp(-138 / ratio) * (250 + 1116 * moisture))
        exponent = 0.02526 * ratio**0.54
        wind = 7.47 * np.exp(-0.133 * ratio**0.55) * relative_packing ** (-0.715 * np.exp(-3.59e-4 * ratio))
        wind *= base * 196.85**exponent
        slope = base * 5.275 * packing**-0.3
        threshold = np.zeros(13)
        # Chaparral has an empirical law of its own.
        for values, value in ((base, 0.03333), (threshold, 0.03333), (wind, 1.2974), (exponent, 1.41), (slope, 0.0)):
            values[CHAPARRAL - 1] = value

        def per_cell(values: Array, unburnable: float = 0.0) -> Array:
            return np.append(values, unburnable)[np.asarray(categories) - 1]

        self.base_rate, self.wind_reduction = per_cell(base), per_cell(WIND_REDUCTION)
        self._wind = per_cell(wind)
        self._exponent = per_cell(exponent, 1.0)
        self._threshold = per_cell(threshold)
        self._slope = per_cell(slope)
        self.burn_time = per_cell(BURN_TIME, 1.0)
        #: J/m²
        self.heat = per_cell(LOAD * HEAT_OF_COMBUSTION / (1 + moisture))

    def drifts(self, wind: Array, gradient: Array, cells: Array | slice = slice(None)) -> tuple[Array, Array]:
        """Return the (2, cells) velocities W and S that wind and slope add to the base rate.

        The rate along a unit normal n is base_rate + max(0, W·n) + max(0, S·n).

        Parameters
        ----------
        wind : (2, cells)
            At the flame, in m/s.
        gradient : (2, cells)
            Of the terrain.
        cells
            Which of this object's cells these are.
        """
        speed, steepness = np.hypot(*wind), np.hypot(*gradient)
        by_wind = np.maximum(
            self._wind[cells] * np.minimum(speed, 30) ** self._exponent[cells] - self._threshold[cells], 0
        )
        by_slope = self._slope[cells] * np.minimum(steepness, 5) ** 2
        share = np.minimum(1, (FASTEST - self.base_rate[cells]) / np.maximum(by_wind + by_slope, 1e-300))
        return wind * share * by_wind / np.maximum(speed, 1e-300), gradient * share * by_slope / np.maximum(
            steepness, 1e-300
        )
