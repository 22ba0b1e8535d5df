"""Readings of sensors, from arrays or from what loggers write."""

from __future__ import annotations

import os
from collections.abc import Sequence
from datetime import datetime
from typing import Any

import numpy as np
from mpi4py import MPI
from numpy.typing import ArrayLike

from hdsa_fe.errors import InputError, warn
from hdsa_fe.files.layouts import Layout, name_of, read_places, time_columns, values_of
from hdsa_fe.files.loggers import frame_table, text_table
from hdsa_fe.files.moments import Clock
from hdsa_fe.linalg.arrays import Array, finite_array


def _with_gaps(values: Any, name: str) -> Array:
    try:
        return np.atleast_1d(np.ma.filled(np.ma.asarray(values, dtype=float), np.nan))
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be an array of real numbers") from error


class Readings:
    """What some sensors have read, for `Sensors.from_readings` and a `DigitalTwin`. Nothing here is collective.

    Parameters
    ----------
    places : (places, dimension)
    values : (places,) or (times, places)
        NaN or a masked value is a gap.
    noise
        The standard deviations of independent errors: a number, or whatever broadcasts to `values`.
    times : number, (places,) or (times,)
    names : (places,), optional
        The default is each place's coordinates.

    Attributes
    ----------
    places : (readings, dimension)
    values, noise, times, names : (readings,)
    """

    #: False for a table that has no column of times.
    #:
    #: :meta private:
    are_timed = True

    def __init__(
        self,
        places: ArrayLike,
        values: ArrayLike,
        noise: ArrayLike,
        times: ArrayLike,
        names: Sequence[str] | None = None,
    ) -> None:
        places = np.atleast_1d(finite_array(places, "the sensors' places"))
        places = places[:, None] if places.ndim == 1 else places
        times = finite_array(times, "the readings' times")
        values = _with_gaps(values, "the readings")
        noise = _with_gaps(noise, "the noise levels")
        if places.ndim != 2 or values.ndim > 2 or values.shape[-1] != len(places):
            raise InputError(
                f"the readings {values.shape} must have the shape (places,) or (times, places), "
                f"for places of the shape (places, dimension), here {places.shape}"
            )
        if values.ndim == 2 and times.size != len(values):
            raise InputError(f"the readings have {len(values)} rows, but there are {times.size} times")
        if names is not None and len(names) != len(places):
            raise InputError(f"give one name for each of the {len(places)} places")
        try:
            self.noise = np.broadcast_to(noise, values.shape).flatten()
            self.times = np.broadcast_to(times.reshape(-1, 1) if values.ndim == 2 else times, values.shape).flatten()
        except ValueError as error:
            raise InputError(
                f"the noise {noise.shape} and the times {times.shape} must fit the readings {values.shape}"
            ) from error
        owners = np.broadcast_to(np.arange(len(places)), values.shape).ravel()
        self.places = places[owners]
        self.values = values.flatten()
        self._places = places
        self._names = names
        self._owners = owners
        if not (self.noise[~np.isnan(self.values)] > 0).all():
            raise InputError("every reading needs a positive noise level")

    @property
    def names(self) -> Array:
        """Each reading's station."""
        names = list(map(name_of, self._places)) if self._names is None else self._names
        return np.array(names, dtype=str)[self._owners]

    def __len__(self) -> int:
        return len(self.values)

    def __repr__(self) -> str:
        span = f", from the time {self.times.min():g} to {self.times.max():g}" if len(self) else ""
        return f"<Readings: {len(self)} of {len(set(self.names))} stations{span}>"

    def within(self, dimension: int) -> Array:
        """Return the (readings, dimension) places, without a last coordinate that all share and the domain lacks.

        :meta private:
        """
        is_flat = len(self) == 0 or not np.ptp(self.places[:, dimension:], axis=0).any()
        return self.places[:, :dimension] if is_flat else self.places

    @classmethod
    def read(
        cls,
        source: Any,
        noise: float | None = None,
        *,
        places: Any = None,
        quantity: str | int | None = None,
        start: str | datetime | None = None,
        unit: str | float = "s",
    ) -> Readings:
        """Read a logger's table, a file of OpenFOAM's probes, or a pandas or xarray object.

        A table has one reading in each row, or a column for each station. Cells that are no numbers count as gaps.

        Parameters
        ----------
        source
        noise
            The standard deviation of a reading, unless a column gives it.
        places
            Of the stations, unless the table has the columns x, y and z: a mapping from their names, or a file or a
            pandas table with those columns. Stations without a place are left out, with a warning.
        quantity
            Which rows or which column to take, if there are several kinds. For probes, the number of a component.
        start, unit
            The date and time at which the model's time is zero, if the table has dates. The unit of the model's time:
            "s", "min", "h", "d", or a number of seconds.
        """
        is_file = isinstance(source, str | os.PathLike)
        if not is_file and not hasattr(source, "to_dataframe") and not hasattr(source, "to_csv"):
            raise InputError(f"readings come from a file, or a pandas or xarray object, not a {type(source).__name__}")
        known = None if places is None else read_places(places)
        clock = Clock(start, unit)
        wanted = "a column of times, or the column x"
        label = str(source) if is_file else "the table"
        table = text_table(source, _is_header, wanted) if is_file else frame_table(source)
        try:
            layout = Layout(table, known, None if quantity is None else str(quantity), clock)
            rows = layout.rows()
            values, unread = values_of(rows)
            levels = np.array([row.noise for row in rows])
            if np.isnan(levels).all() == (noise is None) and np.isfinite(values).any():
                raise InputError("give the noise levels once, either in a column noise or as an argument")
            # A logger that starts again may repeat its last rows.
            kept = list({(row.time, row.name, row.place, row.value): n for n, row in enumerate(rows)}.values())
            own = [rows[number] for number in kept]
            at = np.array([row.place for row in own]) if len({len(row.place) for row in own}) < 2 else None
            if at is None:
                raise InputError("the places do not all have the same number of coordinates")
            levels = levels[kept] if noise is None else np.full(len(kept), noise)
            found = cls(at, values[kept], levels, [row.time for row in own], [row.name for row in own])
        except InputError as error:
            raise InputError(f"{label}: {error}") from None
        found.are_timed = bool(time_columns(table.plain))
        if layout.unplaced:
            warn("unplaced", f"{label}: {_some(layout.unplaced)} have no place, and are left out", MPI.COMM_WORLD)
        if unread:
            cells = _some({f"{row.value!r} of {row.name}" for row in unread})
            warn("unread", f"{label}: {len(unread)} cells count as gaps, such as {cells}", MPI.COMM_WORLD)
        return found


def _is_header(names: list[str]) -> bool:
    return bool(time_columns(names)) or "x" in names


def _some(names: set[str]) -> str:
    return ", ".join(sorted(names)[:6]) + ", …" * (len(names) > 6)
