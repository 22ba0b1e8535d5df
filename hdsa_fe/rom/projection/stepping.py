"""Solving the projected equations step by step, and their exact discrete derivatives."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import lapack

from hdsa_fe.errors import DivergenceError
from hdsa_fe.fom.forms.discrete import (
    AHEAD,
    STATE,
    Discrete,
    add_slot_duals,
    at_step,
    slot_values,
    sweep_backward,
    sweep_forward,
)
from hdsa_fe.fom.forms.failures import is_unstable
from hdsa_fe.fom.linearization import Linearization, Operator
from hdsa_fe.linalg.accuracy import enough
from hdsa_fe.linalg.arrays import Array
from hdsa_fe.linalg.partition import Partition
from hdsa_fe.rom.base import BLOWN_UP
from hdsa_fe.rom.projection.initial import InitialState
from hdsa_fe.rom.projection.scalars import INPUTS
from hdsa_fe.rom.projection.terms import Term, Terms, apply_hessians

#: Newton's method ends at a step of this relative size, or at one below the second that no longer shrinks.
CONVERGED, ROUNDING = 1e-12, 1e-6
#: It keeps its factors while each step is this much shorter than the last.
CHORD, MOST_ITERATIONS, LEAST_DAMPING = 0.02, 60, 1e-3


class Coordinates(NamedTuple):
    """What the solver must know of the basis.

    Attributes
    ----------
    free : (unknowns,)
        The coordinates that are solved for.
    prescribed : (steps + 1, size)
        The values of the others, which carry the Dirichlet values. One row serves if they never change.
    fields, sizes
        Each field's slice, and the usual norm of its coordinates.
    """

    free: Array
    prescribed: Array
    fields: list[slice]
    sizes: Array


def _added(first: dict[int, Array], second: dict[int, Array]) -> dict[int, Array]:
    return first | {slot: first[slot] + values if slot in first else values for slot, values in second.items()}


class Compression(NamedTuple):
    """The coordinates that stand for a `Field` of too many entries: its products with (count, own inputs) duals."""

    duals: Array
    partition: Partition

    def of_own(self, inputs: Array) -> Array:
        """Return the coordinates of (..., own inputs) values. Collective."""
        return self.partition.products(inputs, self.duals)

    def transposed(self, duals: Array) -> Array:
        """Map (..., count) duals of the coordinates to (..., inputs). Collective."""
        return self.partition.whole(duals @ self.duals)


def compressed(inputs: Array, compression: Compression | None) -> Array:
    """Return (..., inputs) values, or their coordinates."""
    return inputs if compression is None else compression.of_own(compression.partition.own(inputs))


class System:
    """A model's projected equations at fixed parameters.

    Parameters
    ----------
    discrete, coordinates, terms, initial
    dirichlet
        Terms of the inputs at each step's end, which add to the prescribed coordinates there.
    compression
    guesses : callable (decision) -> list of (size,)
        Where a steady model's Newton's method starts, in turn.
    """

    def __init__(
        self,
        discrete: Discrete,
        coordinates: Coordinates,
        terms: Sequence[Term],
        initial: InitialState,
        dirichlet: Sequence[Term],
        compression: Compression | None,
        guesses: Callable[[Array], list[Array]],
    ) -> None:
        self.discrete, self.coordinates, self.initial = discrete, coordinates, initial
        self.compression, self.guesses = compression, guesses
        self.size = coordinates.prescribed.shape[1]
        self.state_slots = set(range(len(discrete.slots)))
        self.dirichlet = Terms(dirichlet, self.size)
        self.held = ~np.isin(np.arange(self.size), coordinates.free)
        self.nonlinear = Terms([term for term in terms if not term.affine], self.size)
        self.driven = Terms([term for term in terms if term.affine and INPUTS in term.slots], self.size)
        self.fixed = Terms([term for term in terms if term.affine and INPUTS not in term.slots], self.size)
        self.zeros = [np.zeros((1, self.size))] * len(discrete.slots)
        self.load = self.fixed.residual(self.zeros)
        self.matrices = self.fixed.slopes(self.zeros, self.state_slots)
        self._inverses: dict[int, Array] = {}

    def inputs(self, decisions: Array, for_dirichlet: bool = False) -> Array:
        """Map (count, decision size) linearly to (steps + 1, count, inputs); one row serves if they are constant."""
        at_knots = decisions.reshape(len(decisions), self.discrete.input_weights.shape[1], -1)
        return self.discrete.inputs(compressed(at_knots, self.compression).reshape(len(decisions), -1), for_dirichlet)

    def inputs_transposed(self, duals: Array, for_dirichlet: bool = False) -> Array:
        """Apply the transpose of `inputs`."""
        pulled = self.discrete.inputs_transposed(duals, for_dirichlet)
        if self.compression is None:
            return pulled
        return self.compression.transposed(pulled.reshape(-1, len(self.compression.duals))).reshape(len(pulled), -1)

    def at_ends(self, decisions: Array) -> Array:
        """Map (count, decision size) to the (steps or 1, count, inputs) arguments of the controlled Dirichlet data."""
        return at_step(self.inputs(decisions, for_dirichlet=True), slice(1, None))

    def inverses(self, scheme: int, matrices: dict[int, Array]) -> Array:
        """Return the (steps, size, size) inverses of the derivative in each step's new state, or one for all."""
        weights = self.discrete.stencils[scheme][:, :, 0]
        implicit = [slot for slot in matrices if slot != INPUTS and weights[:, slot].any()]
        unchanged = all(matrices[slot] is self.matrices.get(slot) for slot in implicit)
        if unchanged and scheme in self._inverses:
            return self._inverses[scheme]
        repeats: Any = slice(None)
        if np.allclose(weights, weights[0], rtol=1e-12, atol=0):
            weights = weights[:1]
        elif np.allclose(weights[1:], weights[-1], rtol=1e-12, atol=0) and all(len(matrices[s]) == 1 for s in implicit):
            weights, repeats = weights[[0, -1]], np.minimum(np.arange(len(weights)), 1)  # as BDF2 has them
        block: Any = (slice(None), *np.ix_(self.coordinates.free, self.coordinates.free))
        whole = np.asarray(sum(weights[:, slot, None, None] * matrices[slot] for slot in implicit))
        inverses = np.zeros(whole.shape)
        try:
            inverses[block] = np.linalg.inv(whole[block])
        except np.linalg.LinAlgError:
            raise DivergenceError("the reduced model's equations are singular at this decision") from None
        inverses = inverses[repeats]
        if unchanged:
            self._inverses[scheme] = inverses
        return inverses

    def solve(self, decision: Array, guesses: list[Array] | None = None) -> Solution:
        """Try each way of stepping, and each guess, until one works."""
        inputs = self.inputs(decision[None])[:, 0]
        starts = (guesses or self.guesses(decision)) if self.discrete.steady else [self.initial.value(inputs[0])]
        prescribed = at_step(self.coordinates.prescribed, slice(1, None))
        ends = None
        if self.dirichlet.terms:
            ends = self.at_ends(decision[None])[:, 0]
            prescribed = prescribed + self.dirichlet.residual([ends])
        for scheme in range(len(self.discrete.stencils)):
            for start in starts:
                try:
                    with np.errstate(all="ignore"):
                        rollout = _Rollout(self, scheme, inputs)
                        return Solution(self, scheme, inputs, rollout.run(start, prescribed), ends, rollout.inverses)
                except DivergenceError as error:
                    failure = error
        raise failure


class _Rollout:
    """One pass through the steps. All that is affine in the states is evaluated beforehand, for all steps at once."""

    def __init__(self, system: System, scheme: int, inputs: Array) -> None:
        self.system, self.stencils = system, system.discrete.stencils[scheme]
        self.inputs = inputs[1:] if len(inputs) > 1 else inputs
        at_rest = [*system.zeros, self.inputs]
        self.load = system.load + system.driven.residual(at_rest)
        self.matrices = _added(system.matrices, system.driven.slopes(at_rest, system.state_slots))
        self.implicit = {slot for slot in system.state_slots if self.stencils[:, slot, 0].any()}
        self.inverses = None if self.implicit & system.nonlinear.slots else system.inverses(scheme, self.matrices)

    def run(self, start: Array, prescribed: Array) -> Array:
        free = self.system.coordinates.free
        states = np.empty((len(self.stencils) + 1, len(start)))
        states[0], states[1:] = start, prescribed
        for step in range(len(self.stencils)):
            states[step + 1, free] = states[step, free]
            window = states[[step + 1, step, max(step - 1, 0)]]
            if self.inverses is None:
                states[step + 1] = self._newton(step, window)
            else:
                states[step + 1] -= at_step(self.inverses, step) @ self._residual(step, window)
        if not (np.abs(states) < BLOWN_UP).all() or self._is_unstable(states):
            raise DivergenceError("the reduced model diverges at this decision")
        return states

    def _is_unstable(self, states: Array) -> bool:
        """Judge the explicit terms as the full model does."""
        if AHEAD not in self.system.nonlinear.slots | set(self.matrices) or AHEAD in self.implicit:
            return False
        stage, ahead = slot_values(self.stencils[:, [STATE, AHEAD]], states)
        misses, sizes = (
            np.transpose([np.linalg.norm(rows[:, part], axis=1) for part in self.system.coordinates.fields])
            for rows in (ahead - stage, stage)
        )
        return is_unstable(misses, sizes, self.system.discrete.extrapolated)

    def _arguments(self, step: int, window: Array) -> list[Array]:
        return [*(self.stencils[step] @ window)[:, None], at_step(self.inputs, slice(step, step + 1))]

    def _residual(self, step: int, window: Array) -> Array:
        arguments = self._arguments(step, window)
        residual = at_step(self.load, step) + self.system.nonlinear.residual(arguments, slice(step, step + 1))[0]
        for slot, matrices in self.matrices.items():
            residual += at_step(matrices, step) @ arguments[slot][0]
        return residual

    def _factored(self, step: int, window: Array) -> Callable[[Array], Array]:
        """Return the map from a window to its Newton step, with the derivative at this window."""
        free, weights = self.system.coordinates.free, self.stencils[step, :, 0]
        slopes = self.system.nonlinear.slopes(self._arguments(step, window), self.implicit, slice(step, step + 1))
        matrix: Any = sum(weights[slot] * values[0] for slot, values in slopes.items())
        matrix = matrix + sum(weights[slot] * at_step(values, step) for slot, values in self.matrices.items())
        factors, pivots, _ = lapack.dgetrf(matrix[free][:, free])

        def correction(at: Array) -> Array:
            change = np.zeros(at.shape)
            change[0, free] = -lapack.dgetrs(factors, pivots, self._residual(step, at)[free])[0]
            return change

        return correction

    def _newton(self, step: int, window: Array) -> Array:
        """Damp each step until the next one is shorter, which no scaling of the equations can change."""
        _, _, fields, sizes = self.system.coordinates
        scales = np.empty(window.shape[1])
        for part, size in zip(fields, sizes, strict=True):
            scales[part] = 1 / (size + np.linalg.norm(window[0, part]))
        correction = self._factored(step, window)
        fresh = True
        damping = 1.0
        change = correction(window)
        for _ in range(MOST_ITERATIONS):
            if (length := np.linalg.norm(scales * change[0])) < max(CONVERGED, enough()):
                return window[0] + change[0]
            trial = window + damping * change
            following = correction(trial)
            ratio = np.linalg.norm(scales * following[0]) / length
            if fresh and length < max(ROUNDING, 1e3 * enough()) and not ratio < 0.5:
                return trial[0]
            if ratio < 1:
                window = trial
                change = following
                fresh = False
                damping = min(2 * damping, 1.0)
            elif fresh and (damping := damping / 3) < LEAST_DAMPING:
                break
            if not fresh and not ratio < CHORD:
                correction, fresh = self._factored(step, window), True
                change = correction(window)
        raise DivergenceError("the reduced model diverges at this decision")


@dataclass(eq=False)
class Solution(Linearization):
    """The (steps + 1, size) `states` for (steps + 1, inputs) inputs. Blocks are (steps + 1, count, size) inside."""

    system: System
    scheme: int
    inputs: Array
    states: Array
    #: The (steps or 1, inputs) arguments of the controlled Dirichlet data, if there are any.
    ends: Array | None
    #: Those of `System.inverses`, if they do not depend on the states.
    inverses: Array | None

    def __post_init__(self) -> None:
        self.discrete = self.system.discrete
        self.stencils, self.state = self.discrete.stencils[self.scheme], self.states[self.discrete.outputs]

    @cached_property
    def _arguments(self) -> list[Array]:
        return [*slot_values(self.stencils, self.states), at_step(self.inputs, slice(1, None))]

    @cached_property
    def _varying(self) -> Terms:
        return Terms(self.system.driven.terms + self.system.nonlinear.terms, self.system.size)

    @cached_property
    def _slopes(self) -> dict[int, Array]:
        return _added(self.system.matrices, self._varying.slopes(self._arguments, {INPUTS, *self.system.state_slots}))

    @cached_property
    def _inverses(self) -> Array:
        return self.system.inverses(self.scheme, self._slopes) if self.inverses is None else self.inverses

    @cached_property
    def _initial_slope(self) -> Array:
        return self.system.initial.slope(self.inputs[0])

    @cached_property
    def active(self) -> list[int]:
        """The slots that the residual depends on."""
        return [slot for slot in self._slopes if slot != INPUTS]

    def apply(self, step: int, slot: int, rows: Array, transposed: bool) -> Array:
        """See `StepOperators`."""
        matrix = at_step(self._slopes[slot], step)
        return rows @ (matrix if transposed else matrix.T)

    def solve(self, step: int, rows: Array, transposed: bool) -> Array:
        """See `StepOperators`."""
        matrix = at_step(self._inverses, step)
        return rows @ (matrix if transposed else matrix.T)

    @cached_property
    def _dirichlet_slopes(self) -> Array | None:
        return None if self.ends is None else self.system.dirichlet.slopes([self.ends], {INPUTS}).get(INPUTS)

    def _forward(self, directions: Array) -> Array:
        inputs = self.system.inputs(directions)
        loads = np.zeros((1, len(directions), self.system.size))
        dirichlet = None
        if INPUTS in self._slopes:
            loads = at_step(inputs, slice(1, None)) @ self._slopes[INPUTS].swapaxes(1, 2)
        if self._dirichlet_slopes is not None:
            dirichlet = partial(at_step, self.system.at_ends(directions) @ self._dirichlet_slopes.swapaxes(1, 2))
        return sweep_forward(self, inputs[0] @ self._initial_slope.T, partial(at_step, loads), dirichlet)

    def _backward(self, duals: Array) -> Array:
        return sweep_backward(self, duals, None if self._dirichlet_slopes is None else self.system.held)

    def _spread(self, duals: Array) -> Array:
        spread = np.zeros((len(self.states), len(duals), self.system.size))
        spread[self.discrete.outputs] = duals.swapaxes(0, 1)
        return spread

    def _input_duals(self, multipliers: Array) -> Array:
        duals = np.zeros((*multipliers.shape[:2], self.inputs.shape[1]))
        duals[0] = multipliers[0] @ self._initial_slope
        if INPUTS in self._slopes:
            duals[1:] = multipliers[1:] * ~self.system.held @ self._slopes[INPUTS]
        return duals

    def _through_dirichlet(self, multipliers: Array, more: Array | float = 0.0) -> Array | float:
        """Return the (count, decision size) duals through the Dirichlet data; `more` adds to their arguments."""
        if self._dirichlet_slopes is None:
            return 0.0
        duals = np.pad(multipliers[1:] @ self._dirichlet_slopes + more, ((1, 0), (0, 0), (0, 0)))
        return self.system.inputs_transposed(duals, for_dirichlet=True)

    def tangent(self, directions: Array) -> Array:
        return self._forward(directions)[self.discrete.outputs].swapaxes(0, 1)

    def from_start(self, changes: Array) -> Array:
        """Return the (count, times, size) derivatives along (count, size) changes of the start."""
        if not len(changes):
            return np.empty((0, *self.state.shape))
        loads = np.zeros((1, *changes.shape))
        return sweep_forward(self, changes, partial(at_step, loads), None)[self.discrete.outputs].swapaxes(0, 1)

    def adjoint(self, duals: Array) -> Array:
        multipliers = self._backward(self._spread(duals))
        return self.system.inputs_transposed(self._input_duals(multipliers)) + self._through_dirichlet(multipliers)

    def hessian(self, dual: Array, curvature: Operator) -> Operator:
        system, steps = self.system, len(self.stencils)
        multipliers = self._backward(self._spread(dual[None]))[:, 0]
        blocks = self._varying.hessians(self._arguments, multipliers[1:] * ~system.held)
        at_start = system.initial.hessian_action(self.inputs[0], multipliers[0])
        boundary_blocks = [] if self.ends is None else system.dirichlet.hessians([self.ends], multipliers[1:])

        def action(directions: Array) -> Array:
            inputs, changes = system.inputs(directions), self._forward(directions)
            duals = self._spread(curvature(changes[self.discrete.outputs].swapaxes(0, 1)))
            moved = [*slot_values(self.stencils, changes), at_step(inputs, slice(1, None))]
            sources = apply_hessians(blocks, moved, steps)
            for slot in sources.keys() - {INPUTS}:
                add_slot_duals(self.stencils, slot, sources[slot], duals)
            result = self._input_duals(duals := self._backward(duals))
            result[0] += inputs[0] @ at_start
            result[1:] += sources.get(INPUTS, 0.0)
            second_order = (
                apply_hessians(boundary_blocks, [system.at_ends(directions)], steps)[INPUTS] if boundary_blocks else 0.0
            )
            return system.inputs_transposed(result) + self._through_dirichlet(duals, second_order)

        return action
