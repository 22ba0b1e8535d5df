"""Objectives J(u, z): a weighted sum over time of a function of the state, plus a penalty on the decision."""

from __future__ import annotations

import copy
from abc import ABC, abstractmethod
from collections.abc import Sequence
from numbers import Real
from typing import Any, NamedTuple, Self

import numpy as np
import scipy.sparse as sparse
from numpy.typing import ArrayLike

from hdsa_fe.errors import InputError
from hdsa_fe.fom.base import FullModel
from hdsa_fe.linalg.arrays import Array, finite_array, sparse_interpolation
from hdsa_fe.spaces.decisions import DecisionSpace
from hdsa_fe.spaces.parameters import Joint


class Penalty(NamedTuple):
    """The penalty on a decision, and its (decision size,) dual gradient."""

    value: float
    gradient: Array


class MeshDuals(NamedTuple):
    """A (times, local_size) dual of the state, and a (decision size,) one of the decision."""

    in_state: Array
    in_decision: Array


class Owner:
    """See `Objective.owner`."""


class Summand(NamedTuple):
    """An objective that is no sum, and its factor in one."""

    factor: float
    objective: Objective


class Objective(ABC):
    """J(u, z) = Σ_j weights[j] f_j(u(times[j])) + ½ regularization ‖z − reference‖².

    Objectives of one model add and scale: ``running + 10 * terminal``.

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
    #: Whether f_j also takes the decision's inputs at its time. They follow the support in each row, on every rank.
    sees_decision = False
    #: Whether J is cheap enough on a reduced model to take many Hessian actions, even if it is not quadratic.
    has_cheap_hessian = False
    #: Whether a negative factor would take its meaning away.
    keeps_its_sign = False
    #: If J is a sum of squares that means little to a reader, reports give √(root_scale J), in that unit.
    root_scale: float | None = None
    unit = ""
    #: Whether it is no sum over times, but one term that sees the whole trajectory.
    #:
    #: :meta private:
    spans_times = False
    #: Stands for its f_j among a basis' pieces, if `marks` shows every change of theirs. Copies share it.
    #:
    #: :meta private:
    owner: Any = None
    # NumPy's numbers then leave products to `__rmul__`.
    __array_ufunc__ = None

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
        self.sampling = sparse_interpolation(outputs, self.times)
        self._spreading = sparse.csr_matrix(self.sampling.T @ sparse.diags(self.weights))
        self.penalty_matrix = regularization * self.decisions.matrices.mass
        self.reference = np.zeros(self.decisions.size) if reference is None else self.decisions.flat(reference)

    @property
    def support(self) -> slice:
        """The entries of a row that f_j depends on."""
        parts = self.space.slices[self.fields]
        return slice(parts[0].start, parts[-1].stop)

    @property
    def state_size(self) -> int:
        """The number of leading entries, in what f_j takes, that are this rank's part of the state.

        :meta private:
        """
        return self.support.stop - self.support.start

    @property
    def has_peaks(self) -> bool | None:
        """Whether it takes a largest or a least value, which `soft_peaks` smooths; None until it is evaluated.

        :meta private:
        """
        return False

    def least(self, decision: Array) -> float:
        """Return a value below which no state brings J at a flat decision.

        :meta private:
        """
        return -np.inf

    @abstractmethod
    def densities(self, states: Array, samples: Sequence[int]) -> Array:
        """Return the (count,) values f_j at (count, support) states, j being the listed samples."""

    @abstractmethod
    def slopes(self, states: Array, samples: Sequence[int]) -> Array:
        """Return the (count, support) dual gradients of f_j."""

    @abstractmethod
    def curvatures(self, states: Array, changes: Array, samples: Sequence[int]) -> Array:
        """Return the (count, support) Hessian actions of f_j on changes of the states."""

    def at_zero(self) -> tuple[Array, Array]:
        """Return the `densities` and the `slopes` of all samples, where the state is zero.

        :meta private:
        """
        zero = np.broadcast_to(0.0, (len(self.times), self.support.stop - self.support.start))
        return self.densities(zero, range(len(zero))), self.slopes(zero, range(len(zero)))

    def at(self, parameters: Array | None) -> Self:
        """Return the objective at the model's checked parameters. Only a `Functional` can depend on them."""
        return self

    def sample(self, trajectories: Array) -> Array:
        """Evaluate (..., outputs, entries) trajectories at the objective's times."""
        return trajectories if self.times is self.space.times else _along_time(self.sampling, trajectories)

    def spread(self, duals: Array) -> Array:
        """Weigh (..., samples, entries) duals, and apply the transpose of `sample`."""
        return self.weights[:, None] * duals if self.times is self.space.times else _along_time(self._spreading, duals)

    def with_inputs(self, states: Array, decision: Array | None) -> Array:
        """Return what f_j takes, from (samples, support) states and a flat decision. It is linear in both.

        :meta private:
        """
        if not self.sees_decision:
            return states
        if decision is None:
            raise InputError("this objective contains the decision, so it needs that beside the trajectory")
        knots = len(self.decisions.knots)
        count = self.decisions.inputs
        inputs = self.decisions.interpolation(self.times) @ decision[: knots * count].reshape(knots, count)
        return np.hstack([states, inputs])

    def spread_apart(self, duals: Array) -> tuple[Array, Array | float]:
        """Weigh duals of what f_j takes, and return the (outputs, support) one of the state and the decision's.

        :meta private:
        """
        if not self.sees_decision:
            return self.spread(duals), 0.0
        in_states, in_inputs = np.split(duals, [duals.shape[1] - self.decisions.inputs], axis=1)
        in_decision = (self.decisions.interpolation(self.times).T * self.weights @ in_inputs).ravel()
        return self.spread(in_states), np.pad(in_decision, (0, self.decisions.size - len(in_decision)))

    def widened(self, joint: Joint) -> Objective:
        """Return the objective of a decision that is followed by parameters, which it ignores.

        :meta private:
        """
        other = copy.copy(self)
        other.decisions, other.penalty_matrix = joint, joint.padded(self.penalty_matrix)
        other.reference = joint.join(self.reference, joint.uncertain.mean)
        return other

    def within(self, decisions: DecisionSpace) -> Objective:
        """Return the objective over the same kind of decision, with other bounds.

        :meta private:
        """
        other = copy.copy(self)
        other.decisions = decisions
        return other

    def history(self, trajectory: Array, decision: ArrayLike | None = None) -> Array:
        """Return the (samples,) values f_j along a trajectory. The decision is needed only if they contain it."""
        flat = None if decision is None else self.decisions.flat(decision)
        rows = self.with_inputs(self.sample(trajectory[:, self.support]), flat)
        return self.densities(rows, range(len(self.times)))

    def shown(self, value: Any) -> Any:
        """Return a value of J, or None, as tables and reports give it.

        :meta private:
        """
        return value if value is None or self.root_scale is None else float(np.sqrt(self.root_scale * max(value, 0.0)))

    def marks(self) -> list[str]:
        """Return the marks of its data, as `Pieces` take them.

        :meta private:
        """
        return []

    def fingerprint(self, state: Array, decision: Array) -> Array:
        """Return numbers that tell it from other objectives, given an irregular row and a flat decision.

        :meta private:
        """
        values = history_of(self, np.broadcast_to(state, (len(self.space.times), len(state))), decision)
        return np.concatenate([self.times, self.weights, values])

    def expanded(self) -> Objective:
        """Return the same objective for quick work on the mesh, at the price of some digits.

        :meta private:
        """
        return self

    def jumps(self) -> bool:
        """Tell whether a condition on the state or the decision is seen to make it jump.

        :meta private:
        """
        return False

    def coefficients(self) -> bytes:
        """Return this rank's present values of the data that a run may change.

        :meta private:
        """
        return b""

    def summands(self) -> list[Summand]:
        """Return what this objective is the sum of.

        :meta private:
        """
        return [Summand(1.0, self)]

    def state_summands(self) -> list[Summand]:
        """Return the summands whose f_j are not zero.

        :meta private:
        """
        return self.summands()

    def penalty(self, decision: Array) -> Penalty:
        """Return the penalty at a flat decision, and its gradient."""
        gradient = self.penalty_matrix @ (decision - self.reference)
        return Penalty(float(gradient @ (decision - self.reference)) / 2, gradient)

    def penalty_hessian(self, decision: Array, gauss_newton: bool = False) -> Any:
        """Return the penalty's Hessian at a flat decision, as a matrix. With `gauss_newton`, a safer one may stand in.

        :meta private:
        """
        return self.penalty_matrix

    @property
    def kinks(self) -> Array | float:
        """The (decision size,) weights of the penalty's terms in |z|, or zero.

        :meta private:
        """
        return 0.0

    def support_duals(
        self, trajectory: Array, decision: Array, change: tuple[Array, Array] | None
    ) -> tuple[Array, Array | float]:
        """Return its own part of `mesh_duals`, on its support, if it is no sum.

        :meta private:
        """
        rows = self.with_inputs(self.sample(trajectory[:, self.support]), decision)
        samples = range(len(self.times))
        if change is None:
            return self.spread_apart(self.slopes(rows, samples))
        moved = self.with_inputs(self.sample(change[0][:, self.support]), change[1])
        return self.spread_apart(self.curvatures(rows, moved, samples))

    def mesh_duals(self, trajectory: Array, decision: Array, change: tuple[Array, Array] | None = None) -> MeshDuals:
        """Return the gradient of J without its penalty, or its derivative along a change of both arguments.

        :meta private:
        """
        in_state = np.zeros(trajectory.shape)
        in_decision = np.zeros(len(decision))
        for factor, each in self.state_summands():
            of_state, of_decision = each.support_duals(trajectory, decision, change)
            in_state[:, each.support] += factor * of_state
            in_decision += factor * of_decision
        return MeshDuals(in_state, in_decision)

    def __call__(self, trajectory: Array, decision: ArrayLike) -> float:
        """Return J for a (times, local_size) trajectory and the decision that gave it."""
        flat = self.decisions.flat(decision)
        return float(self.weights @ history_of(self, trajectory, flat)) + self.penalty(flat).value

    def __add__(self, other: Objective | float) -> Objective:
        if isinstance(other, Real) and other == 0:  # the built-in sum starts there
            return self
        if not isinstance(other, Objective):
            raise InputError(f"only another objective can be added to an objective, not a {type(other).__name__}")
        return Sum([*self.summands(), *other.summands()])

    __radd__ = __add__

    def __mul__(self, factor: float) -> Objective:
        return Sum([Summand(_checked_factor(factor) * own, each) for own, each in self.summands()])

    __rmul__ = __mul__

    def __truediv__(self, divisor: float) -> Objective:
        return self * (1 / divisor if _checked_factor(divisor) else np.inf)

    def __neg__(self) -> Objective:
        return self * -1

    def __sub__(self, other: Objective) -> Objective:
        return self + (-other)


def _checked_factor(factor: Any) -> float:
    if not isinstance(factor, Real) or not np.isfinite(float(factor)):
        raise InputError(f"an objective can only be scaled by a finite number, not by {factor!r}")
    return float(factor)


def _along_time(matrix: sparse.csr_matrix, values: Array) -> Array:
    if values.ndim == 2:
        return matrix @ values
    return np.array([matrix @ block for block in values]).reshape(len(values), matrix.shape[0], values.shape[2])


class Stateless(Objective):
    """An objective whose own f_j are zero."""

    quadratic = True

    def densities(self, states: Array, samples: Sequence[int]) -> Array:
        return np.zeros(len(states))

    def slopes(self, states: Array, samples: Sequence[int]) -> Array:
        return np.zeros(states.shape)

    def curvatures(self, states: Array, changes: Array, samples: Sequence[int]) -> Array:
        return np.zeros(changes.shape)

    def state_summands(self) -> list[Summand]:
        return []

    def least(self, decision: Array) -> float:
        return self.penalty(decision).value


class Sum(Stateless):
    """Σ factor · objective. Its `times`, `weights` and `history` are those of its summands, one after the other."""

    def __init__(self, summands: Sequence[Summand]) -> None:
        self._summands = list(summands)
        first = summands[0].objective
        for factor, each in summands:
            if each.space is not first.space:
                raise InputError("objectives that were made for different models cannot be added")
            if each.keeps_its_sign and not factor > 0:
                raise InputError(f"the factor of {type(each).__name__} must be positive, got {factor:g}")
        self.space = first.space
        self.decisions = first.decisions
        self.fields = slice(None)
        self.root_scale, self.unit = first.root_scale, first.unit
        looking = [each for _, each in self.state_summands()]
        self.times = np.concatenate([np.empty(0), *(each.times for each in looking)])
        self.weights = np.concatenate([np.empty(0), *(each.weights for each in looking)])
        self.quadratic = all(each.quadratic for each in looking)
        self.sees_decision = any(each.sees_decision for each in looking)
        self.penalty_matrix = sum(factor * each.penalty_matrix for factor, each in summands)

    def summands(self) -> list[Summand]:
        return self._summands

    def state_summands(self) -> list[Summand]:
        return [Summand(factor, part) for factor, each in self._summands for _, part in each.state_summands()]

    def at(self, parameters: Array | None) -> Self:
        other = copy.copy(self)
        other._summands = [Summand(factor, each.at(parameters)) for factor, each in self._summands]
        return other

    def expanded(self) -> Objective:
        other = copy.copy(self)
        other._summands = [Summand(factor, each.expanded()) for factor, each in self._summands]
        return other

    @property
    def has_peaks(self) -> bool | None:
        found = [each.has_peaks for _, each in self._summands]
        return any(found) or (None if None in found else False)

    def least(self, decision: Array) -> float:
        is_bounded = all(factor >= 0 or isinstance(each, Stateless) for factor, each in self._summands)
        return (
            sum(factor * each.least(decision) for factor, each in self._summands if factor) if is_bounded else -np.inf
        )

    def jumps(self) -> bool:
        return any(each.jumps() for _, each in self._summands)

    def widened(self, joint: Joint) -> Objective:
        return Sum([Summand(factor, each.widened(joint)) for factor, each in self._summands])

    def within(self, decisions: DecisionSpace) -> Objective:
        return Sum([Summand(factor, each.within(decisions)) for factor, each in self._summands])

    def coefficients(self) -> bytes:
        return b"".join(each.coefficients() for _, each in self._summands)

    def history(self, trajectory: Array, decision: ArrayLike | None = None) -> Array:
        histories = (factor * history_of(each, trajectory, decision) for factor, each in self.state_summands())
        return np.concatenate([np.empty(0), *histories])

    def penalty(self, decision: Array) -> Penalty:
        found = [(factor, each.penalty(decision)) for factor, each in self._summands]
        value = sum(factor * penalty.value for factor, penalty in found)
        return Penalty(value, np.sum([factor * penalty.gradient for factor, penalty in found], axis=0))

    def penalty_hessian(self, decision: Array, gauss_newton: bool = False) -> Any:
        found = [(factor, each, each.penalty_hessian(decision, gauss_newton)) for factor, each in self._summands]
        if all(matrix is each.penalty_matrix for _, each, matrix in found):
            return self.penalty_matrix
        return sum(factor * matrix for factor, _, matrix in found)

    @property
    def kinks(self) -> Array | float:
        return sum(factor * each.kinks for factor, each in self._summands)


def history_of(objective: Objective, trajectory: Array, decision: ArrayLike | None) -> Array:
    """Call `history`, which a user's subclass may have defined without the decision."""
    return objective.history(trajectory, decision) if objective.sees_decision else objective.history(trajectory)
