"""The distance of the state from a target."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np
from mpi4py import MPI
from numpy.typing import ArrayLike

from hdsa_fe.errors import InputError, collective
from hdsa_fe.fom.base import FullModel
from hdsa_fe.linalg.arrays import Array, digest, finite_array
from hdsa_fe.linalg.operators import multiply, panels, total
from hdsa_fe.optimization.objectives.base import Objective, Owner


class Tracking(Objective):
    """f_j = ½ ‖weight ⊙ (u − target_j)‖², in the mass norm.

    Parameters
    ----------
    model
    target : (local entries,) or (samples, local entries), optional
        This rank's entries of the tracked field, or of all fields. The default is zero.
    weight : (local entries,), optional
        Multiplies the difference entry by entry.
    field
        The name of the one field to track.
    regularization, reference, times, weights
        As in `Objective`.
    """

    quadratic = True

    def __init__(
        self,
        model: FullModel,
        target: ArrayLike = 0.0,
        *,
        weight: ArrayLike = 1.0,
        field: str | None = None,
        regularization: float = 0.0,
        reference: ArrayLike | None = None,
        times: ArrayLike | None = None,
        weights: ArrayLike | None = None,
    ) -> None:
        super().__init__(model, regularization, reference, times, weights)
        self.fields = self.space.fields_named(field)
        self._parts = self.space.subspace(self.fields).parts()
        size = self.support.stop - self.support.start
        with collective(self.space.comm):
            target = finite_array(target, "the target")
            weight = finite_array(weight, "the weight")
            try:
                self.target = np.broadcast_to(target, (len(self.times), size))
                self.weight = np.broadcast_to(weight, size)
            except ValueError as error:
                raise InputError(
                    f"the target {target.shape} and the weight {weight.shape} must fit (times, local entries) = "
                    f"{(len(self.times), size)}; space.scatter distributes whole arrays"
                ) from error
        self.owner = Owner() if type(self) is Tracking else None
        self._marked = self.target, self.weight, ""

    def marks(self) -> list[str]:
        # Both arrays are read-only, but a script may put others in their place.
        is_same = self._marked[0] is self.target and self._marked[1] is self.weight
        if not self.space.comm.allreduce(
            is_same and not (self.target.flags.writeable or self.weight.flags.writeable), op=MPI.LAND
        ):
            self._marked = self.target, self.weight, digest(self.space.comm.allgather(digest(self.target, self.weight)))
        return [self._marked[2]]

    def least(self, decision: Array) -> float:
        return self.penalty(decision).value if type(self).densities is Tracking.densities else -np.inf

    def _apply(self, rows: Array) -> Array:
        """Apply the Hessian to a few rows."""
        weighted = self.weight * rows
        products = [multiply(field.mass, weighted[:, part]) for field, part in self._parts]
        return np.multiply(self.weight, products[0] if len(products) == 1 else np.hstack(products), out=weighted)

    def _misfits(self, states: Array, samples: Sequence[int]) -> Iterator[tuple[slice, Array]]:
        for panel in panels(len(states)):
            yield panel, states[panel] - self.target[list(samples[panel])]

    def at_zero(self) -> tuple[Array, Array]:
        is_one_row = self.target.strides[0] == 0 and type(self) is Tracking  # broadcast over the times
        if not self.space.comm.allreduce(is_one_row, op=MPI.LAND):
            return super().at_zero()
        zero = np.zeros((1, len(self.weight)))
        densities, slopes = self.densities(zero, [0]), self.slopes(zero, [0])
        return np.broadcast_to(densities, len(self.times)), np.broadcast_to(slopes, self.target.shape)

    def densities(self, states: Array, samples: Sequence[int]) -> Array:
        result = np.empty(len(states))
        for panel, misfits in self._misfits(states, samples):
            result[panel] = np.einsum("tn,tn->t", misfits, self._apply(misfits)) / 2
        return total(result, self.space.comm)

    def slopes(self, states: Array, samples: Sequence[int]) -> Array:
        result = np.empty(states.shape)
        for panel, misfits in self._misfits(states, samples):
            result[panel] = self._apply(misfits)
        return result

    def curvatures(self, states: Array, changes: Array, samples: Sequence[int]) -> Array:
        result = np.empty(changes.shape)
        for panel in panels(len(changes)):
            result[panel] = self._apply(changes[panel])
        return result
