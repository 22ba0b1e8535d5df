"""Moving a run's records onto the model's times."""

from __future__ import annotations

import re

import numpy as np

from hdsa_fe.errors import InputError
from hdsa_fe.linalg.arrays import Array

#: Times agree within this fraction of the model's duration.
SLACK = 1e-6
#: A spline swings where its slope would carry it this fraction of an entry's range off, within one interval.
SWING = 0.05
#: So many numbers are resampled together.
BLOCK = 2**20
SECONDS = {"s": 1, "mi": 60, "h": 3600, "d": 86400}


def _in_order(times: Array, rows: Array, label: str) -> tuple[Array, Array]:
    """Drop the records that a restart has written again. Two different ones at one time stand around an event."""
    if (np.diff(times) > 0).all():
        return times, rows
    later = np.append(np.minimum.accumulate(times[::-1])[::-1][1:], np.inf)
    is_kept, times = times < later, times.copy()
    for number in np.flatnonzero((times == later)[1:-1] & is_kept[2:] & (np.diff(times) > 0)[:-1]) + 1:
        if not np.allclose(rows[number], rows[number + 1], rtol=SLACK, atol=0):
            times[number] -= SLACK * (times[number] - times[number - 1])
            is_kept[number] = True
    if is_kept.sum() < 2:
        raise InputError(f"the times of {label} do not increase")
    return times[is_kept], rows[is_kept]


def _in_other_unit(times: Array, unit: str, wanted: Array) -> bool:
    """Tell whether times with a stated unit are the wanted ones, in another unit or since another date."""
    if (found := re.match(r"(s|mi|h|d)(ec(ond)?|n(ute)?|(ou)?r|ay)?s?\b", unit.lower())) is None:
        return False
    moved = times - times[0] + wanted[0] if " since " in unit and abs(times[0]) > np.ptp(times) else times
    scaled = (wanted[0] + (moved - wanted[0]) * SECONDS[found[1]] / other for other in SECONDS.values())
    return any(np.abs(each - wanted).max() <= 100 * SLACK * np.ptp(wanted) for each in scaled)


def _interpolated(times: Array, rows: Array, wanted: Array) -> Array:
    """Use cubic splines, and monotone cubics for the entries whose spline swings, as it does around a jump."""
    from scipy.interpolate import CubicSpline, PchipInterpolator
    from scipy.ndimage import median_filter

    spline = CubicSpline(times, rows)
    steps = np.diff(times)
    with np.errstate(over="ignore"):
        monotone = PchipInterpolator(times, rows)
    differences = np.abs(spline(times, 1) - monotone(times, 1))
    usual = median_filter(np.abs(np.diff(rows, axis=0)) / steps[:, None], (3, 1), mode="mirror")
    worse = np.maximum(differences[1:], differences[:-1])
    swings = ((worse > usual) & (worse * steps[:, None] > SWING * np.ptp(rows, axis=0))).any(axis=0)
    return np.where(swings, monotone(wanted), spline(wanted))


def resampled(times: Array, rows: Array, wanted: Array, label: str, unit: str = "") -> Array:
    """Return (records, size) rows at the wanted times. `unit` is that of the records' times, if the file has one."""
    times, rows = _in_order(times, rows, label)
    slack = SLACK * np.ptp(wanted)
    if len(times) == len(wanted) and (
        len(times) == 1 or np.abs(times - wanted).max() <= slack or _in_other_unit(times, unit, wanted)
    ):
        return rows
    if len(wanted) == 1:
        raise InputError(f"{label} hold {len(times)} times, but the model is steady; keep only its solution")
    spans = f"{label} run from t = {times[0]:g} to {times[-1]:g}{f' ({unit})' * bool(unit)}"
    if times[0] > wanted[0] + slack or times[-1] < wanted[-1] - slack:
        raise InputError(f"{spans}, which does not cover the model's {wanted[0]:g} to {wanted[-1]:g}")
    if np.sum((times >= wanted[0] - slack) & (times <= wanted[-1] + slack)) < 2 < min(len(wanted), len(times)):
        raise InputError(f"{spans}, and the model's {wanted[0]:g} to {wanted[-1]:g} lies between two; check the unit")
    # A wanted time at an event gets the record after it, as one that is a rounding error early should.
    nearest = np.clip(np.searchsorted(times, wanted), 0, len(times) - 1)
    wanted = np.where(np.abs(times[nearest] - wanted) <= 1e-13 * np.ptp(wanted), times[nearest], wanted)
    blocks = np.array_split(rows, 1 + min(rows.size // BLOCK, rows.shape[1] - 1), axis=1)
    return np.hstack([_interpolated(times, block, wanted) for block in blocks])
