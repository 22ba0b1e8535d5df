"""The misfit of noisy readings at points."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from typing import Any, Self

import numpy as np
import scipy.sparse as sparse
from numpy.typing import ArrayLike

from hdsa_fe.errors import InputError, on_root
from hdsa_fe.files.plain_readings import read_readings
from hdsa_fe.files.readings import Readings
from hdsa_fe.files.storage import PathLike
from hdsa_fe.fom.base import FullModel
from hdsa_fe.fom.forms.marks import Marker
from hdsa_fe.fom.forms.meshed import MeshModel
from hdsa_fe.fom.linearization import Linearization
from hdsa_fe.linalg.arrays import Array
from hdsa_fe.linalg.counts import optional_number
from hdsa_fe.linalg.memory import require_memory
from hdsa_fe.linalg.operators import row_products, total
from hdsa_fe.optimization.objectives.base import Objective
from hdsa_fe.optimization.state_terms import Changes, Duals, Evaluation, LiftedTerm
from hdsa_fe.rom.pod import Basis

#: About so many tables of all outputs and places are held at once.
COPIES = 4
#: The adjoints of one block hold about so many numbers.
BLOCK = 2**21


def _listed(places: ArrayLike, values: ArrayLike, noise: ArrayLike, times: ArrayLike) -> list[Array]:
    """Return the (readings, dimension) places and the (readings,) values, noise levels and times, without the gaps."""
    found = Readings(places, values, noise, times)
    for name, numbers in (("the readings", found.values), ("the noise levels", found.noise)):
        if np.isinf(numbers).any():
            raise InputError(f"infinite values in {name}; mark a gap with NaN")
    if not (read := ~np.isnan(found.values)).any():
        raise InputError("there is no reading: all are gaps")
    return [each[read] for each in (found.places, found.values, found.noise, found.times)]


def dimension_of(model: FullModel) -> int:
    """Return how many coordinates a place in a model's domain has."""
    return model.mesh.geometric_dimension if isinstance(model, MeshModel) else model.space.fields[0].dimension


class Sensors(Objective):
    """J = ½ Σ ((u(place, time) − reading) / noise)². With them, a result has a `laplace` posterior.

    Parameters
    ----------
    model
        One of UFL forms, or one whose state is on a grid.
    places : (places, dimension)
        Anywhere in the domain; the same on every rank.
    values : (places,) or (times, places)
        NaN or a masked value is a gap.
    noise
        The standard deviations of independent errors: a number, or whatever broadcasts to `values`.
    times : number, (places,) or (times,)
        Needed if the model is transient. The state is linear in time between outputs.
    field, component
        What is read, if there are several fields, or a vector's components.
    """

    has_cheap_hessian = keeps_its_sign = True

    def __init__(
        self,
        model: FullModel,
        places: ArrayLike,
        values: ArrayLike,
        noise: ArrayLike,
        times: ArrayLike | None = None,
        *,
        field: str | None = None,
        component: int | None = None,
    ) -> None:
        component = optional_number(component, "component")
        space = model.space
        if times is None and len(space.times) > 1:
            raise InputError("the readings of a transient model need their times")
        places, self.values, self.noise, times = _listed(
            places, values, noise, space.times[0] if times is None else times
        )
        if len(set(space.comm.allgather(np.column_stack([places, self.values, self.noise, times]).tobytes()))) > 1:
            raise InputError("every rank must give all the sensors' readings, and the same ones")
        distinct, sample_of = np.unique(times, return_inverse=True)
        super().__init__(model, times=distinct)
        if field is None and len(space.fields) > 1:
            raise InputError(f"say which field the sensors read; the fields are {space.names}")
        self.fields = space.fields_named(field)
        if space.fields[self.fields][0].observe is None:
            raise InputError("sensors need a state that has places; describe it by StateSpace.from_arrays(grid=...)")
        self.places, place_of = np.unique(places, axis=0, return_inverse=True)
        count, self._component = len(self.places), component
        require_memory(COPIES * 8.0 * count * len(space.times), f"reading {count} places at every output", "use fewer")
        #: (places, support). Its products must be summed over the ranks.
        self.matrix = self._located()
        # Parameters that are set by a function may move the mesh under the sensors.
        self._moving = model if isinstance(model, MeshModel) and model.may_change(None) else None
        self._marker = None if self._moving is None else Marker([self._moving.mesh.coordinates], space.comm)
        self._mesh_mark = self._marker and self._marker()

        # A sensor that moves has a place for each time. So only the pairs of a time and a place that occur count.
        pairs, self._pair_of = np.unique(sample_of * count + place_of.ravel(), return_inverse=True)
        self._sample_of, self._place_of = np.divmod(pairs, count)
        self._starts = np.searchsorted(self._sample_of, np.arange(len(distinct) + 1))
        self._picking = row_products(
            self.sampling[self._sample_of], sparse.identity(count, format="csr")[self._place_of]
        )
        self._precisions = np.bincount(self._pair_of, self.noise**-2.0)
        self._means = np.bincount(self._pair_of, self.values / self.noise**2) / self._precisions
        self._scatter = np.bincount(self._pair_of, ((self.values - self._means[self._pair_of]) / self.noise) ** 2) / 2

    def _located(self) -> sparse.csr_matrix:
        matrices, component = self.space.fields[self.fields][0].observe(self.places), self._component  # type: ignore[misc]
        if component not in range(len(matrices)) and (component is not None or len(matrices) > 1):
            raise InputError(f"say which component the sensors read, from 0 to {len(matrices) - 1}; got {component}")
        return sparse.csr_matrix(matrices[component or 0])

    def at(self, parameters: Array | None) -> Self:
        """Return the objective at the model's checked parameters. If those move the mesh, the sensors stay."""
        if self._moving is None or self._marker is None or parameters is None:
            return self
        self._moving.set_parameters(self._moving.checked_history(parameters))
        if (mark := self._marker()) == self._mesh_mark:
            return self
        other = copy.copy(self)
        other.matrix, other._mesh_mark = self._located(), mark
        return other

    @property
    def means(self) -> Array:
        """(times, places). Readings that share both count as their weighted mean, and their scatter as a constant."""
        shape = len(self.times), len(self.places)
        require_memory(8.0 * shape[0] * shape[1], "the table of all times and places", "use values")
        return sparse.coo_matrix((self._means, (self._sample_of, self._place_of)), shape).toarray()

    @classmethod
    def from_csv(
        cls,
        model: FullModel,
        path: PathLike,
        noise: float | None = None,
        *,
        field: str | None = None,
        component: int | None = None,
    ) -> Self:
        """Read a file with one reading in each row. Collective.

        Its columns are x, y and z as far as the domain has them, time if the model is transient, value, and noise
        unless that is given here. An empty value, NaN or NA is a gap. `Readings.read` takes other layouts.
        """
        space = model.space
        found = on_root(space.comm, read_readings, path, dimension_of(model), len(space.times) > 1)
        if (noise is None) == (found.noise is None):
            raise InputError(f"{path}: give the noise levels once, either in a column noise or as an argument")
        levels: Any = noise if found.noise is None else found.noise
        try:
            return cls(model, found.places, found.values, levels, found.times, field=field, component=component)
        except InputError as error:
            raise InputError(f"{path}: {error}") from error

    @classmethod
    def from_readings(
        cls, model: FullModel, readings: Readings, *, field: str | None = None, component: int | None = None
    ) -> Self:
        """Take `Readings`, such as those of a logger's file. Collective."""
        if len(model.space.times) == 1 and len(set(readings.times)) > 1:
            raise InputError("the model is steady, but the readings are of several times")
        times = readings.times if len(model.space.times) > 1 and readings.are_timed else None
        places = readings.within(dimension_of(model))
        return cls(model, places, readings.values, readings.noise, times, field=field, component=component)

    def predicted(self, trajectory: Array) -> Array:
        """Return what they would read of a trajectory, in the order of `values`. Collective."""
        return self.along(trajectory)[self._pair_of]

    def read(self, rows: Array) -> Array:
        """Return the (count, places) values of (count, support) states. Collective.

        :meta private:
        """
        near = np.unique(self.matrix.indices)
        return total((self.matrix[:, near] @ rows.T[near]).T, self.space.comm)

    @property
    def pairs(self) -> int:
        """The number of distinct pairs of a time and a place.

        :meta private:
        """
        return len(self._means)

    def keys(self) -> Array:
        """Return a row for each pair that says what is read: the field, the component, the time and three coordinates.

        :meta private:
        """
        what = np.tile([self.fields.start or 0, self._component or 0], (self.pairs, 1))
        places = np.pad(self.places, ((0, 0), (0, max(3 - self.places.shape[1], 0))))
        return np.column_stack([what, self.times[self._sample_of], places[self._place_of]]) + 0.0

    def by_reading(self) -> Any:
        """Return the sparse (pairs, readings) matrix that gives each reading in multiples of its noise.

        :meta private:
        """
        return sparse.csr_matrix((1 / self.noise, (self._pair_of, np.arange(len(self.noise)))))

    def at_pairs(self, table: Array) -> Array:
        """Return the (pairs,) values in an (outputs, places) table at the times and places that were read.

        :meta private:
        """
        return self._picking @ table.ravel()

    def at_pairs_of(self, tables: Array) -> Array:
        """Apply `at_pairs` to (count, outputs · places) flat tables.

        :meta private:
        """
        return (self._picking @ tables.T).T

    def to_table(self, duals: Array) -> Array:
        """Apply the transpose of `at_pairs`.

        :meta private:
        """
        return (duals @ self._picking).reshape(-1, len(self.places))

    def misfits(self, read: Array, pairs: Any = slice(None)) -> tuple[Array, Array]:
        """Return the terms of J at (pairs,) values, and their slopes.

        :meta private:
        """
        forces = self.weighed(missed := read - self._means[pairs], pairs)
        return forces * missed / 2 + self._scatter[pairs], forces

    def weighed(self, changes: Array, pairs: Any = slice(None)) -> Array:
        """Return the changes of those slopes.

        :meta private:
        """
        return self._precisions[pairs] * changes

    def along(self, trajectory: Array) -> Array:
        """Return the (pairs,) values that are read of a trajectory. Collective.

        :meta private:
        """
        return self.at_pairs(self.read(trajectory[:, self.support]))

    def whitened(self, trajectory: Array) -> Array:
        """Return what the sensors would read of a trajectory, as (readings,) multiples of their noise. Collective.

        :meta private:
        """
        return self.predicted(trajectory) / self.noise

    def whitened_transposed(self, duals: Array) -> Array:
        """Apply the transpose of `whitened`.

        :meta private:
        """
        result = np.zeros((len(self.space.times), self.space.local_size))
        result[:, self.support] = self.to_table(np.bincount(self._pair_of, duals / self.noise)) @ self.matrix
        return result

    def slopes_through(self, linearization: Linearization, most: float) -> Array | None:
        """Return the (pairs, decision size) derivative of `at_pairs` along a full run, if so many adjoints will do.

        :meta private:
        """
        if len(self.places) <= most and len(self.places) < len(self._means):
            outputs = np.unique(self.sampling.indices)
            rows = np.zeros((len(self.places), self.space.local_size))
            rows[:, self.support] = self.matrix.toarray()
            if (table := linearization.adjoints_until(rows, outputs)) is not None:
                columns = (outputs[:, None] * len(rows) + np.arange(len(rows))).ravel()
                return self._picking[:, columns] @ table.reshape(len(columns), -1)
        if len(self._means) > most:
            return None
        found = []
        together = max(BLOCK // (len(self.space.times) * self.space.size), 1)
        for start in range(0, len(self._means), together):
            picks = self._picking[start : start + together]
            duals = np.zeros((picks.shape[0], len(self.space.times), self.space.local_size))
            tables = picks.reshape(-1, len(self.places)).tocsr() @ self.matrix
            duals[..., self.support] = tables.toarray().reshape(*duals.shape[:2], -1)
            found.append(linearization.adjoint(duals))
        return np.vstack(found)

    def least(self, decision: Array) -> float:
        return self.penalty(decision).value if self._is_plain else -np.inf

    def history(self, trajectory: Array, decision: ArrayLike | None = None) -> Array:
        if not self._is_plain:
            return super().history(trajectory, decision)
        return np.bincount(self._sample_of, self.misfits(self.along(trajectory))[0])

    def support_duals(
        self, trajectory: Array, decision: Array, change: tuple[Array, Array] | None
    ) -> tuple[Array, Array | float]:
        """:meta private:"""
        if not self._is_plain:
            return super().support_duals(trajectory, decision, change)
        forces = self.misfits(self.along(trajectory))[1] if change is None else self.weighed(self.along(change[0]))
        return self.to_table(forces) @ self.matrix, 0.0

    @property
    def _is_plain(self) -> bool:
        """Whether no subclass has changed the terms, so that no whole state is needed at each reading's time."""
        return type(self).densities is Sensors.densities

    def _read_in(self, states: Array, samples: Sequence[int]) -> tuple[Array, Array, Array]:
        """Return the pairs of some samples, the number of each one's state, and its value there."""
        own = [np.arange(self._starts[sample], self._starts[sample + 1]) for sample in samples]
        pairs = np.concatenate(own)
        owners = np.repeat(np.arange(len(own)), list(map(len, own)))
        entries = self.matrix[self._place_of[pairs]].tocoo()
        read = np.bincount(entries.row, entries.data * states[owners[entries.row], entries.col], len(pairs))
        return pairs, owners, total(read, self.space.comm)

    def _on_states(self, forces: Array, pairs: Array, owners: Array) -> Array:
        table = sparse.csr_matrix((forces, (owners, self._place_of[pairs])), (owners[-1] + 1, len(self.places)))
        return (table @ self.matrix).toarray()

    def densities(self, states: Array, samples: Sequence[int]) -> Array:
        pairs, owners, read = self._read_in(states, samples)
        return np.bincount(owners, self.misfits(read, pairs)[0])

    def slopes(self, states: Array, samples: Sequence[int]) -> Array:
        pairs, owners, read = self._read_in(states, samples)
        return self._on_states(self.misfits(read, pairs)[1], pairs, owners)

    def curvatures(self, states: Array, changes: Array, samples: Sequence[int]) -> Array:
        pairs, owners, read = self._read_in(changes, samples)
        return self._on_states(self.weighed(read, pairs), pairs, owners)


class SensorTerm(LiftedTerm):
    """The modes and the fields are read once, so that with a basis `evaluate` and `curvature` never touch the mesh."""

    objective: Sensors

    def __init__(self, objective: Sensors, basis: Basis | None) -> None:
        super().__init__(objective, basis)
        self._modes = None if self.basis is None else objective.read(self.basis.modes[0])
        self._read_fields = np.empty((0, objective.pairs))

    def with_fields(self, fields: Sequence[Array]) -> Self:
        other = super().with_fields(fields)
        objective = self.objective
        read = [objective.at_pairs(objective.read(field)) for field in other.fields]
        other._read_fields = np.reshape(read, (len(fields), self._read_fields.shape[1]))
        return other

    def _read(self, x: Array, k: Array) -> Array:
        read = self.objective.read(x[:, self.seen]) if self._modes is None else x[:, self.seen] @ self._modes
        return self.objective.at_pairs(read) + k @ self._read_fields

    def _transposed(self, forces: Array, x: Array) -> tuple[Array, Array]:
        in_state = self.objective.to_table(forces) @ (self.objective.matrix if self._modes is None else self._modes.T)
        return self._padded(in_state, x), self._read_fields @ forces

    def evaluate(self, x: Array, k: Array) -> Evaluation:
        values, forces = self.objective.misfits(self._read(x, k))
        return Evaluation(float(values.sum()), *self._transposed(forces, x))

    def curvature(self, x: Array, k: Array, changes: Changes) -> Duals:
        if self._modes is not None and len(x) == 1:  # one product serves a whole block of a steady model
            read = self.objective.at_pairs_of(self._modes)
            forces = self.objective.weighed(changes.state[:, 0, self.seen] @ read + changes.fields @ self._read_fields)
            return Duals(self._padded((forces @ read.T)[:, None], changes.state), forces @ self._read_fields.T)
        moved = (self._read(*change) for change in zip(changes.state, changes.fields, strict=True))
        in_x, in_k = zip(*(self._transposed(self.objective.weighed(each), x) for each in moved), strict=True)
        return Duals(np.array(in_x), np.array(in_k))

    def _gradient(self, x: Array, k: Array) -> Array:
        return self.objective.to_table(self.objective.misfits(self._read(x, k))[1]) @ self.objective.matrix

    def _curvatures(self, x: Array, k: Array, changes: Changes) -> list[tuple[Array, Any]]:
        objective = self.objective
        moved = (self._read(*each) for each in zip(changes.state, changes.fields, strict=True))
        return [(objective.to_table(objective.weighed(each)) @ objective.matrix, 0.0) for each in moved]
