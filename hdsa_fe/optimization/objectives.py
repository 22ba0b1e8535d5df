"""Objectives J(u, z): a weighted sum over time of a function of the state, plus a penalty on the decision."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np
import scipy.sparse as sparse
from numpy.typing import ArrayLike

from hdsa_fe.errors import InputError, collective
from hdsa_fe.fom.base import FullModel
from hdsa_fe.linalg.arrays import Array, finite_array, interpolation_matrix
from hdsa_fe.linalg.operators import multiply, total


class Penalty(NamedTuple):
    """The penalty on a decision, and its (decision size,) dual gradient."""

    value: float
    gradient: Array


class Objective(ABC):
    """J(u, z) = Σ_j weights[j] f_j(u(times[j])) + ½ regularization ‖z − reference‖².

    A subclass gives f_j and its two derivatives. It may narrow `fields`, a slice of the space's fields, and
    then sees only the `support` of each row. All methods are collective.

    Parameters
    ----------
    model
        The full model, for its state and decision spaces.
    regularization, reference
        The penalty, in the decision space's norm. The default reference is zero.
    times : (samples,), optional
        When the state is looked at; it is linear in time between outputs. The default is every output.
    weights : (samples,), optional
        The default is the trapezoid rule over every output, or 1 for each of the given times.
    """

    #: Whether every f_j is quadratic with one and the same Hessian, so that J can be reduced once.
    quadratic = False

    def __init__(
        self,
        model: FullModel,
        regularization: float = 0.0,
        reference: ArrayLike | None = None,
        times: ArrayLike | None = None,
        weights: ArrayLike | None = None,
    ) -> None:
        self.space, self.decisions = model.space, model.decisions
        self.fields = slice(None)
        outputs = self.space.times
        self.times = outputs if times is None else np.atleast_1d(finite_array(times, "the objective's times"))
        slack = 1e-9 * np.ptp(outputs)
        if not self.times.size or self.times.min() < outputs[0] - slack or self.times.max() > outputs[-1] + slack:
            raise InputError(f"the objective's times must lie between {outputs[0]:g} and {outputs[-1]:g}")
        default = self.space.time_weights if times is None else np.ones(len(self.times))
        self.weights = default if weights is None else finite_array(weights, "the objective's weights")
        if self.weights.shape != self.times.shape or (self.weights < 0).any() or not regularization >= 0:
            raise InputError("give one weight for each time; weights and regularization must not be negative")
        self.sampling = sparse.csr_matrix(interpolation_matrix(outputs, self.times))
        self._spreading = sparse.csr_matrix(self.sampling.T @ sparse.diags(self.weights))
        self.penalty_matrix = regularization * self.decisions.mass
        self.reference = np.zeros(self.decisions.size) if reference is None else self.decisions.flat(reference)

    @property
    def support(self) -> slice:
        """The entries of a row that f_j depends on."""
        parts = self.space.slices[self.fields]
        return slice(parts[0].start, parts[-1].stop)

    @abstractmethod
    def densities(self, states: Array, samples: Sequence[int]) -> Array:
        """Return the (count,) values f_j at (count, support) states, j being the listed samples."""

    @abstractmethod
    def slopes(self, states: Array, samples: Sequence[int]) -> Array:
        """Return the (count, support) dual gradients of f_j."""

    @abstractmethod
    def curvatures(self, states: Array, changes: Array, samples: Sequence[int]) -> Array:
        """Return the (count, support) Hessian actions of f_j on changes of the states."""

    def at(self, parameters: Array | None) -> Self:
        """Return the objective at the model's checked parameters. Only a `Functional` can depend on them."""
        return self

    def sample(self, trajectories: Array) -> Array:
        """Evaluate (..., outputs, entries) trajectories at the objective's times."""
        return trajectories if self.times is self.space.times else _along_time(self.sampling, trajectories)

    def spread(self, duals: Array) -> Array:
        """Weigh (..., samples, entries) duals, and apply the transpose of `sample`."""
        return self.weights[:, None] * duals if self.times is self.space.times else _along_time(self._spreading, duals)

    def history(self, trajectory: Array) -> Array:
        """Return the (samples,) values f_j along a trajectory."""
        return self.densities(self.sample(trajectory[:, self.support]), range(len(self.times)))

    def penalty(self, decision: Array) -> Penalty:
        """Return the penalty at a flat decision, and its gradient."""
        gradient = self.penalty_matrix @ (decision - self.reference)
        return Penalty(float(gradient @ (decision - self.reference)) / 2, gradient)

    def __call__(self, trajectory: Array, decision: ArrayLike) -> float:
        """Return J for a (times, local_size) trajectory and the decision that gave it."""
        return float(self.weights @ self.history(trajectory)) + self.penalty(self.decisions.flat(decision)).value


def _along_time(matrix: sparse.csr_matrix, values: Array) -> Array:
    if values.ndim == 2:
        return matrix @ values
    return np.array([matrix @ block for block in values]).reshape(len(values), matrix.shape[0], values.shape[2])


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
        if field is not None:
            self.fields = slice(self.space.index(field), self.space.index(field) + 1)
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
