"""A twin's sensors: where they are, what they read of its modes, and which of their readings a cycle can use."""

from __future__ import annotations

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from hdsa_fe.errors import InputError
from hdsa_fe.files.readings import Readings
from hdsa_fe.fom.base import FullModel
from hdsa_fe.linalg.arrays import Array
from hdsa_fe.optimization.objectives.sensors import Sensors, dimension_of
from hdsa_fe.rom.pod import Basis

#: So many stations, and so many places, are remembered. Sensors that move would otherwise fill the memory.
REMEMBERED = 2000


class Passed(NamedTuple):
    """A station whose readings a cycle has passed over, why, and how many."""

    station: str
    reason: str
    readings: int


class Batch(NamedTuple):
    """One cycle's (readings,) names, times, values and noise levels, with the (readings, modes) map to them."""

    names: Array
    times: Array
    values: Array
    noise: Array
    modes: Array


def passed(names: Iterable[str], reason: str) -> list[Passed]:
    """Return one entry for each station among some readings' names."""
    stations, counts = np.unique(list(names), return_counts=True)
    return [Passed(str(station), reason, int(count)) for station, count in zip(stations, counts, strict=True)]


def read_of_modes(sensors: Sensors, basis: Basis) -> Array:
    """Return what each of the sensors' distinct places reads of each mode, as (places, modes). Collective."""
    (field,) = range(len(basis.modes))[sensors.fields]
    found = np.zeros((len(sensors.places), basis.size))
    found[:, basis.slices[field]] = sensors.read(basis.modes[field]).T
    return found


class Stations:
    """Everything is collective.

    Attributes
    ----------
    latest
        The time of each station's latest reading so far.
    """

    def __init__(self, model: FullModel, field: str | None, component: int | None) -> None:
        self._model, self._what = model, {"field": field, "component": component}
        self.latest: dict[str, float] = {}
        self._rows: dict[bytes, Array | None] = {}
        self._basis: Basis | None = None
        if field is None and len(model.space.fields) > 1:
            raise InputError(f"say which field the sensors read; the fields are {model.space.names}")
        model.space.fields_named(field)

    def _locate(self, places: Array, basis: Basis) -> None:
        """Find distinct places in the mesh, by halves if some lie outside."""
        try:
            sensors = Sensors(self._model, places, np.zeros(len(places)), 1.0, self._model.space.times[0], **self._what)  # type: ignore[arg-type]
        except InputError as error:
            if "outside" not in str(error):
                raise
            for half in np.array_split(places, 2) if len(places) > 1 else ():
                self._locate(half, basis)
            self._rows.setdefault(places[0].tobytes(), None)
            return
        self._rows |= zip(map(np.ndarray.tobytes, sensors.places), read_of_modes(sensors, basis), strict=True)

    def _rows_at(self, places: Array, basis: Basis) -> list[Array | None]:
        if basis is not self._basis or len(self._rows) > REMEMBERED:
            self._basis, self._rows = basis, {}
        if new := [place for place in np.unique(places, axis=0) if place.tobytes() not in self._rows]:
            self._locate(np.array(new), basis)
        return [self._rows[place.tobytes()] for place in places]

    def sorted_out(
        self, readings: Readings, since: float, now: float, basis: Basis
    ) -> tuple[Batch, list[Passed], dict[str, float]]:
        """Return the readings between two times, those that are passed over, and the next value of `latest`.

        A log may be given whole each time. Where it repeats a station's latest reading, all up to that is left out.
        """
        names, times, values = readings.names, readings.times, readings.values
        slack = 1e-9 * np.ptp(self._model.space.times)
        known = np.array([self.latest.get(name, -np.inf) for name in names])
        left = ~(np.isin(names, names[np.abs(times - known) <= slack]) & (times <= known + slack))
        places = readings.within(dimension_of(self._model)) + 0.0
        found, rows = [], np.zeros((len(readings), basis.size))
        is_new = left & (times <= now + slack)
        tests = {
            "late": times < since - slack,
            "early": times > now + slack,
            "missing": np.isnan(values),
            "absurd": np.isinf(values),
        }
        for reason, is_bad in tests.items():
            found += passed(names[left & is_bad], reason)
            left &= ~is_bad
        is_outside = np.zeros(len(readings), dtype=bool)
        for number, row in zip(
            np.flatnonzero(left), self._rows_at(places[left], basis) if left.any() else (), strict=True
        ):
            is_outside[number], rows[number] = row is None, 0.0 if row is None else row
        found += passed(names[is_outside], "outside the mesh")
        left &= ~is_outside
        named = {*names[left], *(each.station for each in found)}
        found += [Passed(name, "missing", 0) for name in self.latest if name not in named and now > since]
        latest = dict(self.latest)
        for name, time in zip(names[is_new].tolist(), times[is_new].tolist(), strict=True):
            latest[name] = max(latest.pop(name, time), time)
        batch = Batch(names[left], np.clip(times[left], since, now), values[left], readings.noise[left], rows[left])
        return batch, found, dict(list(latest.items())[-REMEMBERED:])
