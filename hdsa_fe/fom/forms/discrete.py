"""A steady or transient UFL model as one recurrence, for those who project it or linearise it.

Step n finds the state x[n + 1] at which the form vanishes. The form sees the states through *slots*: functions that
each stand for a combination of x[n + 1], x[n] and x[n - 1]. A steady model has one step, and x[0] is its guess.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from hdsa_fe.linalg.arrays import Array

#: The numbers of the slots. Those that a form does not have are left out from the end, or are never used.
STATE, RATE, AHEAD, SWITCH_STATE, SWITCH_RATE = range(5)


@dataclass(frozen=True, eq=False)
class Discrete:
    """See the module.

    Attributes
    ----------
    form
    slots
        The functions that stand for the state in the form.
    stencils : list of (steps, slots, 3)
        The slots' weights of the three states. Each is a way to step, which is tried when those before it fail.
    times, input_weights : (steps + 1,), (steps + 1, knots)
        The states' times; the weights that give the inputs at the start, and then in each step.
    outputs : (times,)
        The numbers of the states that make up a trajectory.
    enter : callable (step)
        Puts a step's time into the form.
    boundary : callable (state's number) -> row
        The Dirichlet values, with NaN elsewhere.
    moving
        Whether those change in time.
    start : callable () -> row
        x[0] for the model's present inputs.
    initial
        The map to its free entries, if the inputs change those.
    clock
        The constant that holds the time, if there is one.
    dirichlet, dirichlet_weights
        The map to the Dirichlet values that follow the inputs, if any do; the (steps + 1, knots) weights that give
        those at each state's own time. `boundary` then takes the model's present inputs, and `moving` is false.
    conditions : callable (state's number) -> list
        The Dirichlet conditions.
    given : callable () -> iterable
        Yields the expressions and numbers in which the initial state and the Dirichlet conditions are written.
    pivots : callable () -> bool
        Whether a step may be a saddle point, whose factorisation must pivot.
    stepper : callable () -> TimeStepper or None
        The model's own, if its matrices and factors are those of the first stencils, along any states.
    extrapolated : callable () -> (fields,)
        Marks the fields that explicit terms contain.
    """

    form: Any
    slots: list[Any]
    stencils: list[Array]
    times: Array
    input_weights: Array
    outputs: Array
    enter: Callable[[int], None]
    boundary: Callable[[int], Array]
    moving: bool
    start: Callable[[], Array]
    initial: Any = None
    clock: Any = None
    dirichlet: Any = None
    dirichlet_weights: Array | None = None
    conditions: Callable[[int], list[Any]] = lambda _: []
    given: Callable[[], Iterable[Any]] = list
    pivots: Callable[[], bool] = lambda: True
    stepper: Callable[[], Any] = lambda: None
    extrapolated: Callable[[], Array] = lambda: np.zeros(1, dtype=bool)

    @property
    def steps(self) -> int:
        """The number of steps."""
        return len(self.times) - 1

    @property
    def steady(self) -> bool:
        """Whether there is no time."""
        return self.clock is None

    def _weights(self, for_dirichlet: bool) -> Array:
        return self.dirichlet_weights if for_dirichlet and self.dirichlet_weights is not None else self.input_weights

    def inputs(self, decisions: Array, for_dirichlet: bool = False) -> Array:
        """Map (count, decision size) decisions to (steps + 1, count, inputs); one row serves if they are constant."""
        knots = self.input_weights.shape[1]
        if knots == 1:
            return decisions[None]
        return np.tensordot(self._weights(for_dirichlet), decisions.reshape(len(decisions), knots, -1), (1, 1))

    def inputs_at(self, at_knots: Array, state: int, for_dirichlet: bool = False) -> Array:
        """Return one row of `inputs`, from (count, knots, entries) values."""
        (knots,) = np.nonzero(weights := self._weights(for_dirichlet)[state])
        return weights[knots] @ at_knots[:, knots]

    def add_at_knots(self, at_knots: Array, state: int, duals: Array, for_dirichlet: bool = False) -> None:
        """Add the transpose of `inputs_at`, applied to (count, entries) duals."""
        (knots,) = np.nonzero(weights := self._weights(for_dirichlet)[state])
        at_knots[:, knots] += weights[knots, None] * duals[:, None]

    def inputs_transposed(self, duals: Array, for_dirichlet: bool = False) -> Array:
        """Map (steps + 1, count, inputs) duals to (count, decision size)."""
        return np.tensordot(self._weights(for_dirichlet), duals, (0, 0)).swapaxes(0, 1).reshape(duals.shape[1], -1)

    def all_states(self, trajectory: Array) -> Array:
        """Return the (steps + 1, entries) states of a trajectory. Those between two outputs are interpolated."""
        if self.steady:
            return np.vstack([trajectory, trajectory])
        if len(trajectory) == len(self.times):
            return trajectory
        from scipy.interpolate import CubicSpline

        return CubicSpline(self.times[self.outputs], np.eye(len(trajectory)))(self.times) @ trajectory


def at_step(values: Array, step: Any) -> Array:
    """Index the first axis of an array that holds a single entry if it is the same at every step."""
    if len(values) > 1:
        return values[step]
    return values[0] if isinstance(step, int) else values


def slot_values(stencils: Array, states: Array) -> Array:
    """Return the (slots, steps, ...) values of the slots for (steps + 1, ...) states."""
    window = np.array([states[1:], states[:-1], np.concatenate([states[:1], states[:-2]])])
    return np.einsum("nsj,jn...->sn...", stencils, window)


def add_slot_duals(stencils: Array, slot: int, values: Array, duals: Array) -> None:
    """Add to (steps + 1, count, entries) duals of the states what (steps, count, entries) duals of a slot imply."""
    weights = stencils[:, slot, :, None, None]
    duals[1:] += weights[:, 0] * values
    duals[:-1] += weights[:, 1] * values
    duals[:-2] += (weights[:, 2] * values)[1:]


class StepOperators(Protocol):
    """The derivatives of each step's residual, acting on (count, entries) blocks."""

    stencils: Array

    @property
    def active(self) -> list[int]:
        """The slots that the residual depends on."""

    def apply(self, step: int, slot: int, rows: Array, transposed: bool) -> Array:
        """Apply the derivative in one slot."""

    def solve(self, step: int, rows: Array, transposed: bool) -> Array:
        """Invert the derivative in x[n + 1]. Held entries come out as zero."""


def sweep_forward(
    operators: StepOperators,
    start: Array,
    load: Callable[[int], Array],
    dirichlet: Callable[[int], Array] | None = None,
) -> Array:
    """Return the (steps + 1, count, entries) changes of the states that undo a change `load(step)` of each residual.

    `dirichlet(step)` is the change of the held entries at a step's end, if they change.
    """
    changes = np.empty((len(operators.stencils) + 1, *start.shape))
    changes[0] = start
    for step, stencil in enumerate(operators.stencils):
        residual = load(step)
        held = None if dirichlet is None else dirichlet(step)
        for slot in operators.active:
            new, current, previous = stencil[slot]
            if current or previous or (new and held is not None):
                known = current * changes[step] + previous * changes[step - 1] if previous else current * changes[step]
                residual = residual + operators.apply(step, slot, known if held is None else known + new * held, False)
        changes[step + 1] = -operators.solve(step, residual, False)
        if held is not None:
            changes[step + 1] += held
    return changes


def step_backward(operators: StepOperators, step: int, duals: Any, held: Array | None) -> None:
    """Do one step of `sweep_backward`. `duals` need only hold the step's three states, under their numbers."""
    multiplier = -operators.solve(step, duals[step + 1], True)
    for slot in operators.active:
        new, current, previous = operators.stencils[step, slot]
        if current or previous or (new and held is not None):
            pulled = operators.apply(step, slot, multiplier, True)
            duals[step] += current * pulled
            if previous:
                duals[step - 1] += previous * pulled
            if held is not None:
                duals[step + 1] += new * pulled
    duals[step + 1] = multiplier if held is None else np.where(held, duals[step + 1], multiplier)


def sweep_backward(operators: StepOperators, duals: Array, held: Array | None = None) -> Array:
    """Turn (steps + 1, count, entries) duals of the states, in place, into that of x[0] and each step's multiplier.

    A multiplier vanishes on the held entries. Those in the (entries,) mask `held` get their values' duals instead.
    """
    for step in reversed(range(len(operators.stencils))):
        step_backward(operators, step, duals, held)
    return duals
