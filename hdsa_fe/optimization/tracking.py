"""The distance of the state from a target."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from hdsa_fe.errors import InputError, collective
from hdsa_fe.fom.base import FullModel
from hdsa_fe.linalg.arrays import Array, finite_array
from hdsa_fe.linalg.operators import multiply, total
from hdsa_fe.optimization.objectives import Objective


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
            target, weight = finite_array(target, "the target"), finite_array(weight, "the weight")
            try:
                self.target, self.weight = (
                    np.broadcast_to(target, (len(self.times), size)),
                    np.broadcast_to(weight, size),
                )
            except ValueError as error:
                raise InputError(
                    f"the target {target.shape} and the weight {weight.shape} must fit (times, local entries) = "
                    f"{(len(self.times), size)}; space.scatter distributes whole arrays"
                ) from error

    def _apply(self, row: Array) -> Array:
        """Apply the Hessian. Single rows stay in the cache, which whole trajectories do not."""
        weighted = (self.weight * row)[None]
        return self.weight * np.concatenate([multiply(field.mass, weighted[:, part])[0] for field, part in self._parts])

    def densities(self, states: Array, samples: Sequence[int]) -> Array:
        misfits = (state - self.target[sample] for state, sample in zip(states, samples, strict=True))
        return total([misfit @ self._apply(misfit) / 2 for misfit in misfits], self.space.comm)

    def slopes(self, states: Array, samples: Sequence[int]) -> Array:
        result = np.empty(states.shape)
        for row, state, sample in zip(result, states, samples, strict=True):
            row[:] = self._apply(state - self.target[sample])
        return result

    def curvatures(self, states: Array, changes: Array, samples: Sequence[int]) -> Array:
        result = np.empty(changes.shape)
        for row, change in zip(result, changes, strict=True):
            row[:] = self._apply(change)
        return result
