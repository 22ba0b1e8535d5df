"""The misfit of noisy readings at points."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, Self

import numpy as np
import scipy.sparse as sparse
from numpy.typing import ArrayLike

from hdsa_fe.errors import InputError, on_root
from hdsa_fe.files.readings import read_readings
from hdsa_fe.files.storage import PathLike
from hdsa_fe.fom.base import FullModel
from hdsa_fe.fom.forms.base import FormModel
from hdsa_fe.linalg.arrays import Array, finite_array
from hdsa_fe.linalg.operators import total
from hdsa_fe.optimization.objectives.base import Objective
from hdsa_fe.optimization.state_terms import Changes, Duals, Evaluation, LiftedTerm
from hdsa_fe.rom.pod import Basis


def _with_gaps(values: Any, name: str) -> Array:
    try:
        array: Array = np.ma.filled(np.ma.asarray(values, dtype=float), np.nan)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be an array of real numbers") from error
    if np.isinf(array).any():
        raise InputError(f"infinite values in {name}; mark a gap with NaN")
    return np.atleast_1d(array)


def _listed(places: ArrayLike, values: ArrayLike, noise: ArrayLike, times: ArrayLike) -> list[Array]:
    """Return the (readings, dimension) places and the (readings,) values, noise levels and times, without the gaps."""
    places, times = (
        np.atleast_1d(finite_array(places, "the sensors' places")),
        finite_array(times, "the readings' times"),
    )
    values, noise = _with_gaps(values, "the readings"), _with_gaps(noise, "the noise levels")
    places = places[:, None] if places.ndim == 1 else places
    if places.ndim != 2 or values.ndim > 2 or values.shape[-1] != len(places):
        raise InputError(
            f"the readings {values.shape} must have the shape (places,) or (times, places), "
            f"for places of the shape (places, dimension), here {places.shape}"
        )
    if values.ndim == 2 and times.size != len(values):
        raise InputError(f"the readings have {len(values)} rows, but there are {times.size} times")
    try:
        noise = np.broadcast_to(noise, values.shape)
        times = np.broadcast_to(times.reshape(-1, 1) if values.ndim == 2 else times, values.shape)
    except ValueError as error:
        raise InputError(
            f"the noise {noise.shape} and the times {times.shape} must fit the readings {values.shape}"
        ) from error
    read = ~np.isnan(values)
    if not read.any():
        raise InputError("there is no reading: all are gaps")
    if not (noise[read] > 0).all():
        raise InputError("every reading needs a positive noise level")
    return [places[np.nonzero(read)[-1]], values[read], noise[read], times[read]]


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
        space = model.space
        if times is None and len(space.times) > 1:
            raise InputError("the readings of a transient model need their times")
        places, self.values, self.noise, times = _listed(
            places, values, noise, space.times[0] if times is None else times
        )
        if len(set(space.comm.allgather(np.column_stack([places, self.values, self.noise, times]).tobytes()))) > 1:
            raise InputError("every rank must give all the sensors' readings, and the same ones")
        distinct, self._sample_of = np.unique(times, return_inverse=True)
        super().__init__(model, times=distinct)
        if field is None and len(space.fields) > 1:
            raise InputError(f"say which field the sensors read; the fields are {space.names}")
        self.fields = space.fields_named(field)
        if (observe := space.fields[self.fields][0].observe) is None:
            raise InputError("sensors need a state that has places; describe it by StateSpace.from_arrays(grid=...)")
        self.places, place_of = np.unique(places, axis=0, return_inverse=True)
        self._place_of, matrices = place_of.ravel(), observe(self.places)
        if component not in range(len(matrices)) and (component is not None or len(matrices) > 1):
            raise InputError(f"say which component the sensors read, from 0 to {len(matrices) - 1}; got {component}")
        #: (places, support). Its products must be summed over the ranks.
        self.matrix = sparse.csr_matrix(matrices[component or 0])
        where, shape = (self._sample_of, self._place_of), (len(distinct), len(self.places))
        self.precisions = sparse.coo_matrix((self.noise**-2.0, where), shape).toarray()
        sums = sparse.coo_matrix((self.values / self.noise**2, where), shape).toarray()
        #: Readings that share a place and a time count as their weighted mean, and their scatter as a constant.
        self.means = sums / np.where(self.precisions > 0, self.precisions, 1.0)
        self._scatter = np.bincount(self._sample_of, ((self.values - self.means[where]) / self.noise) ** 2) / 2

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
        unless that is given here. An empty value, NaN or NA is a gap.
        """
        space = model.space
        dimension = model.mesh.geometric_dimension if isinstance(model, FormModel) else space.fields[0].dimension
        found = on_root(space.comm, read_readings, path, dimension, len(space.times) > 1)
        if (noise is None) == (found.noise is None):
            raise InputError(f"{path}: give the noise levels once, either in a column noise or as an argument")
        levels: Any = noise if found.noise is None else found.noise
        try:
            return cls(model, found.places, found.values, levels, found.times, field=field, component=component)
        except InputError as error:
            raise InputError(f"{path}: {error}") from error

    def read(self, rows: Array) -> Array:
        """Return the (count, places) values of (count, support) states. Collective.

        :meta private:
        """
        near = np.unique(self.matrix.indices)
        return total((self.matrix[:, near] @ rows.T[near]).T, self.space.comm)

    def whitened(self, trajectory: Array) -> Array:
        """Return what the sensors would read of a trajectory, as (readings,) multiples of their noise. Collective.

        :meta private:
        """
        return self.sample(self.read(trajectory[:, self.support]))[self._sample_of, self._place_of] / self.noise

    def whitened_transposed(self, duals: Array) -> Array:
        """Apply the transpose of `whitened`.

        :meta private:
        """
        table = sparse.coo_matrix((duals / self.noise, (self._sample_of, self._place_of)), self.means.shape).toarray()
        result = np.zeros((len(self.space.times), self.space.local_size))
        result[:, self.support] = self.spread(table) @ self.matrix
        return result

    def misfits(self, read: Array, samples: Any) -> tuple[Array, Array]:
        """Return f_j and its gradient in (count, places) values.

        :meta private:
        """
        forces = self.precisions[samples] * (read - self.means[samples])
        return np.sum(forces * (read - self.means[samples]), axis=1) / 2 + self._scatter[samples], forces

    def densities(self, states: Array, samples: Sequence[int]) -> Array:
        return self.misfits(self.read(states), list(samples))[0]

    def slopes(self, states: Array, samples: Sequence[int]) -> Array:
        return self.misfits(self.read(states), list(samples))[1] @ self.matrix

    def curvatures(self, states: Array, changes: Array, samples: Sequence[int]) -> Array:
        return self.precisions[list(samples)] * self.read(changes) @ self.matrix


class SensorTerm(LiftedTerm):
    """The modes and the fields are read once, so that with a basis `evaluate` and `curvature` never touch the mesh."""

    objective: Sensors

    def __init__(self, objective: Sensors, basis: Basis | None) -> None:
        super().__init__(objective, basis)
        self._modes = None if self.basis is None else objective.read(self.basis.modes[0])
        self._read_fields = np.empty((0, *objective.means.shape))

    def with_fields(self, fields: Sequence[Array]) -> Self:
        other, objective = super().with_fields(fields), self.objective
        read = [objective.sample(objective.read(field)) for field in other.fields]
        other._read_fields = np.reshape(read, (len(fields), *objective.means.shape))
        return other

    def _read(self, x: Array, k: Array) -> Array:
        read = self.objective.read(x[:, self.seen]) if self._modes is None else x[:, self.seen] @ self._modes
        return self.objective.sample(read) + np.tensordot(k, self._read_fields, 1)

    def _transposed(self, forces: Array, x: Array) -> tuple[Array, Array]:
        in_state = self.objective.spread(forces) @ (self.objective.matrix if self._modes is None else self._modes.T)
        return self._padded(in_state, x), np.tensordot(self._read_fields, forces, 2)

    def evaluate(self, x: Array, k: Array) -> Evaluation:
        values, forces = self.objective.misfits(self._read(x, k), slice(None))
        return Evaluation(float(values.sum()), *self._transposed(forces, x))

    def curvature(self, x: Array, k: Array, changes: Changes) -> Duals:
        moved = (self._read(*change) for change in zip(changes.state, changes.fields, strict=True))
        in_x, in_k = zip(*(self._transposed(self.objective.precisions * each, x) for each in moved), strict=True)
        return Duals(np.array(in_x), np.array(in_k))
