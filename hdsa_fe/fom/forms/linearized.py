"""Tangent and adjoint solves with a UFL model's full operator, along given states. They need no run and no tape."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Callable
from contextlib import suppress
from functools import cached_property
from typing import Any

import numpy as np
from firedrake.adjoint import stop_annotating

from hdsa_fe.errors import DivergenceError
from hdsa_fe.fom.forms.derivative_solver import DerivativeSolver
from hdsa_fe.fom.forms.derivatives import hold
from hdsa_fe.fom.forms.discrete import RATE, STATE, step_backward, sweep_backward, sweep_forward
from hdsa_fe.fom.forms.inputs import assign_inputs
from hdsa_fe.fom.forms.linearizer import Derivative, Linearizer
from hdsa_fe.fom.forms.nodal import NodalMap, Slope
from hdsa_fe.linalg.arrays import Array
from hdsa_fe.linalg.operators import multiply, total
from hdsa_fe.linalg.petsc import PETSc
from hdsa_fe.spaces.finite_elements import set_row
from hdsa_fe.spaces.history import step_epochs

#: A derivative that changes at each step is not assembled for this many rows, since its actions cost less.
FEW_ROWS = 8
#: The derivative in a field is stored for every step after so many actions, if all of them have at most so many rows.
REPEATED, STORED_ROWS = 4, 2**20
Pattern = PETSc.Mat.Structure


class Linearized:
    """The model's equations linearised along states. All methods are collective.

    Blocks of trajectories have the shape (steps + 1, count, local_size). Of the inputs, each rank has its own entries.

    Parameters
    ----------
    linearizer, parameters, decision
    states
        Gives the (local_size,) row of each state's number.
    scheme
        The number of the stencils that the states solve.
    borrows
        Use the time stepper's matrices and factors where they serve. It keeps those of one set of parameters alone.
    """

    def __init__(
        self,
        linearizer: Linearizer,
        parameters: Array | None,
        decision: Array,
        states: Any,
        scheme: int = 0,
        borrows: bool = True,
    ) -> None:
        self.linearizer, self.model, self.discrete = linearizer, linearizer.model, linearizer.discrete
        self.parameters, self.states = parameters, states
        self.stencils = self.discrete.stencils[scheme]
        self.active = list(linearizer.in_slots)
        self._decision = self.at_knots(decision[None])
        self._epochs = step_epochs(parameters, self.discrete.times)
        self._stepper: Any = self.discrete.stepper() if borrows and scheme == 0 else None
        self._borrows_factors = self._stepper is not None
        self._solver: DerivativeSolver | None = None
        self._solved: Any = None
        self._shares, self._token = False, object()
        #: Nobody else writes to these, so they outlast `begin`.
        self._slopes: dict[NodalMap, tuple[int, Slope]] = {}
        self._in_field: dict[int, PETSc.Mat] = {}
        self._actions: Counter[int] = Counter()
        self.begin()

    def at_knots(self, decisions: Array) -> Array:
        """Return the (count, knots, own inputs) entries of (count, decision size) decisions."""
        space = self.model.decisions
        return space.input_partition.own(decisions.reshape(len(decisions), len(space.knots), space.inputs))

    def whole(self, at_knots: Array) -> Array:
        """Undo `at_knots`."""
        return self.model.decisions.input_partition.whole(at_knots).reshape(len(at_knots), self.model.decisions.size)

    def inputs(self, state: int, for_dirichlet: bool = False) -> Array:
        """Return the (own inputs,) values in the step that ends at a state, or at the state's own time."""
        return self.discrete.inputs_at(self._decision, state, for_dirichlet)[0]

    @stop_annotating()
    def begin(self) -> None:
        """Take the forms over from whoever used them last."""
        self.model.set_parameters(self.parameters)
        self._entered: int | None = None
        self._is_prepared = False
        self._kept: dict[Any, tuple[Any, Any]] = {}

    @cached_property
    def free(self) -> Array:
        """The (local_size,) mask of the entries that no Dirichlet condition holds at the start."""
        self._entered = None
        return np.isnan(self.discrete.boundary(0))

    def free_after(self, step: int) -> Array:
        """Return the same at the end of a step."""
        if not self.discrete.moving:
            return self.free
        return self._remembered("free", step, lambda: np.isnan(self.discrete.boundary(step + 1)))

    def enter(self, step: int) -> None:
        """Put a step's states, inputs and time into the form."""
        if step != self._entered:
            window = np.array([self.states[number] for number in (step + 1, step, max(step - 1, 0))])
            for function, row in zip(self.discrete.slots, self.stencils[step] @ window, strict=True):
                set_row(function, row)
            assign_inputs(self.model.inputs, self.inputs(step + 1))
            self.discrete.enter(step)
            self._entered = step

    def _remembered(self, name: Any, key: Any, make: Callable[[], Any]) -> Any:
        if name not in self._kept or self._kept[name][0] != key:
            self._kept[name] = key, make()
        return self._kept[name][1]

    def _borrowed(self, step: int) -> Any:
        """Return the time stepper's equations, with the matrices of a step's epoch."""
        equations = self._stepper.equations
        if not self._is_prepared or equations.epoch != self._epochs[step]:
            assign_inputs(self.model.inputs, self.inputs(step + 1))
            equations.prepare(step)
            self._is_prepared, self._entered = True, None
        return equations

    def _assembled(self, derivative: Derivative, step: int) -> Any:
        def make() -> Any:
            if derivative.varies:
                self.enter(step)
                return derivative.assemble()
            assign_inputs(self.model.inputs, self.inputs(step + 1))
            self.discrete.enter(step)
            self._entered = self._entered if self._entered == step else None
            return derivative.kept()

        return self._remembered(
            derivative, step if derivative.varies or self.discrete.moving else self._epochs[step], make
        )

    @stop_annotating()
    def apply(self, step: int, slot: int, rows: Array, transposed: bool) -> Array:
        """Apply the derivative of a step's residual in one slot to (count, local_size) rows."""
        derivative = self.linearizer.in_slots[slot]
        if self._stepper is not None and slot in (STATE, RATE):
            return multiply(self._borrowed(step).matrices[slot], rows, transposed)
        if derivative.varies and 0 < len(rows) <= FEW_ROWS and not self.stencils[step, slot, 0]:
            self.enter(step)
            return derivative.act(rows, transposed)
        return multiply(self._assembled(derivative, step), rows, transposed)

    def solve(self, step: int, rows: Array, transposed: bool) -> Array:
        """Invert the derivative of a step's residual in the new state."""
        rows = rows * self.free_after(step)
        if self._shares and self.linearizer.shared[0] is not self._token:
            self._solver, self._solved = self.linearizer.shared[1], None
        if self._borrows_factors:
            self._borrowed(step)
            with suppress(DivergenceError):
                return self._stepper.solve(step, rows, transposed)
            self._borrows_factors = False
        weights = {slot: self.stencils[step, slot, 0] for slot in self.active if self.stencils[step, slot, 0]}
        if (key := self._matrix_key(step, weights)) != self._solved:
            self._solved = None
            self._write_matrix(step, weights)
            self._solved = key
            self._leave_solver()
        assert self._solver is not None
        if self._solver.reads_forms:
            self.enter(step)
        return self._solver.solve(rows, transposed)

    def sharing(self) -> Linearized:
        """Let it use a solver that others use before and after it, and return it.

        A steady model's one factorisation would otherwise spend most of its time on the matrix's pattern.
        """
        self._shares = self.discrete.steady and self._solver is None
        return self

    def _leave_solver(self) -> None:
        if self._shares:
            self.linearizer.shared = self._token, self._solver

    def _matrix_key(self, step: int, weights: dict[int, float]) -> Any:
        """Return what changes whenever a step's matrix does."""
        derivatives = [self.linearizer.in_slots[slot] for slot in weights]
        rounded = [f"{each:.10e}" for each in weights.values()]
        if any(each.varies for each in derivatives):
            return step, rounded
        if not self.discrete.moving:
            return self._epochs[step], rounded
        for each in derivatives:
            self._assembled(each, step)
        held = self.model.space.comm.allgather(hash(self.free_after(step).tobytes()))
        return [each.kept.version for each in derivatives], held, rounded

    def _write_matrix(self, step: int, weights: dict[int, float]) -> None:
        """Fill the solver's matrix. Its pattern stays, so that a factorisation keeps its ordering."""
        parts = [(weight, self._assembled(self.linearizer.in_slots[slot], step)) for slot, weight in weights.items()]
        matrix = parts[0][1].duplicate() if self._solver is None else self._solver.matrix
        matrix.zeroEntries()

        def add(weight: float, part: PETSc.Mat) -> None:
            is_same = len({each.getInfo()["nz_used"] for each in (matrix, part)}) == 1
            within = Pattern.SAME_NONZERO_PATTERN if is_same else Pattern.SUBSET_NONZERO_PATTERN
            matrix.axpy(weight, part, Pattern.DIFFERENT_NONZERO_PATTERN if self._solver is None else within)

        for weight, part in parts:
            add(weight, part)
        if nullspace := self.model.nullspace:
            nullspace.fit(lambda: matrix, lambda: self.discrete.boundary(0))
            add(1.0, self._remembered("nullspace", None, nullspace.matrix))
        hold(matrix, np.flatnonzero(~self.free_after(step)))
        self._solver = self._solver or self.linearizer.solver(matrix, weights)
        self._solver.renew(weights, lambda: self.discrete.conditions(step + 1))

    def close(self) -> None:
        """Free its factors now. On several ranks PETSc would put that off."""
        if self._solver is not None and not self._shares:
            self._solver.destroy()
        self._solver, self._solved, self._shares = None, None, False
        while self._in_field:
            self._in_field.popitem()[1].destroy()

    def _nothing(self, rows: Array, transposed: bool) -> Array:
        return np.zeros((len(rows), self._decision.shape[2] if transposed else self.model.space.local_size))

    @stop_annotating()
    def by_inputs(self, step: int, rows: Array, transposed: bool) -> Array:
        """Apply the derivative of a step's residual in the inputs to (count, own inputs) rows, or its transpose."""
        derivative = self.linearizer.in_inputs
        is_field = self.linearizer.field is not None
        if derivative is None:
            return self._nothing(rows, transposed)
        if is_field and derivative.varies and self.model.space.size * self.discrete.steps <= STORED_ROWS:
            self._actions[step] += 1
            if self._actions[step] == REPEATED:
                self._in_field[step] = self._assembled(derivative, step).copy()
            if step in self._in_field:
                return multiply(self._in_field[step], rows, transposed)
        if derivative.varies and 0 < len(rows) < (FEW_ROWS if is_field else self.model.decisions.inputs):
            self.enter(step)
            return derivative.act(rows, transposed)
        if is_field:
            return multiply(self._assembled(derivative, step), rows, transposed)
        is_stored = self._stepper is not None and self._stepper.equations.affine
        sources = self._borrowed(step).sources if is_stored else self._assembled(derivative, step)
        return total(rows @ sources.T, self.model.space.comm) if transposed else rows @ sources

    def enter_state(self, state: int) -> None:
        """Put the inputs and the time of a state itself into the model, for its initial and Dirichlet values."""
        self.model.enter_time(self.discrete.times[max(state - 1, 0) : state + 1].mean())
        assign_inputs(self.model.inputs, self.inputs(state, for_dirichlet=True))
        if (dirichlet := self.discrete.dirichlet) is not None and dirichlet.clock is not None:
            dirichlet.clock.assign(self.discrete.times[state])
        self._entered = None

    def _by_map(self, nodal: NodalMap | None, state: int, rows: Array, transposed: bool) -> Array:
        if nodal is None:
            return self._nothing(rows, transposed)

        def slope() -> Slope:
            self.enter_state(state)
            return nodal.slope()

        key = state if nodal.varies else self._epochs[max(state - 1, 0)]
        if self._slopes.get(nodal, (None,))[0] != key:
            self._slopes[nodal] = key, slope()
        return self._slopes[nodal][1](rows, transposed)

    def dirichlet_by_inputs(self, state: int, rows: Array, transposed: bool) -> Array:
        """Do the same for a state's Dirichlet values."""
        return self._by_map(self.discrete.dirichlet, state, rows, transposed)

    def initial_by_inputs(self, rows: Array, transposed: bool) -> Array:
        """Do the same for the initial state."""
        return self._by_map(self.discrete.initial, 0, rows, transposed) + self.dirichlet_by_inputs(0, rows, transposed)

    def _swept(self, start: Array, load: Callable[[int], Array], dirichlet: Callable[[int], Array]) -> Array:
        changes = sweep_forward(self, start, load, None if self.discrete.dirichlet is None else dirichlet)
        return self.model.nullspace.centered(changes)

    @stop_annotating()
    def tangent(self, directions: Array) -> Array:
        """Return the changes of the states along (count, decision size) directions."""
        self.begin()
        self.model.linear_solves += len(directions)
        at_knots = self.at_knots(directions)
        inputs_at = self.discrete.inputs_at
        return self._swept(
            self.initial_by_inputs(inputs_at(at_knots, 0), False),
            lambda step: self.by_inputs(step, inputs_at(at_knots, step + 1), False),
            lambda step: self.dirichlet_by_inputs(step + 1, inputs_at(at_knots, step + 1, for_dirichlet=True), False),
        )

    @stop_annotating()
    def residual(self, step: int) -> Array:
        """Return the (local_size,) residual of the states in a step, without the held entries."""
        free = self.free_after(step)
        self.enter(step)
        return self.linearizer.residual() * free

    def _residual_by_matrices(self, step: int) -> Array:
        """Do the same with the time stepper's matrices, which leave little to assemble."""
        equations = self._borrowed(step)
        new, current, previous = (self.states[max(step + 1 - n, 0)] for n in range(3))
        equations.enter(step, self.whole(self._decision)[0], current, previous)
        self._entered = None
        return equations.residual(self.stencils[step, STATE, :2] @ [new, current]) * self.free_after(step)

    @stop_annotating()
    def error(self, near: Linearized | None = None) -> Array:
        """Return, to first order, the (steps + 1, local_size) change that would make the states solve the equations.

        The factors of a linearisation along states `near` them may serve in the place of new ones.
        """
        self.begin()
        self.model.linear_solves += 1
        self.enter_state(0)
        start = self.discrete.start() - self.states[0]

        def dirichlet(step: int) -> Array:
            self.enter_state(step + 1)
            return np.nan_to_num(self.discrete.boundary(step + 1) - self.states[step + 1])[None]

        # The stepper takes the Dirichlet values that follow the inputs from those, and not from the states.
        is_stored = self._stepper is not None and self.discrete.dirichlet is None and self.linearizer.field is None
        residual = self._residual_by_matrices if is_stored else self.residual
        if near is None:
            return self._swept(start[None], lambda step: residual(step)[None], dirichlet)[:, 0]
        steps = range(self.discrete.steps)  # the two share the forms, so they take turns
        loads = [residual(step)[None] for step in steps]
        held = [] if self.discrete.dirichlet is None else list(map(dirichlet, steps))
        near.begin()
        return near._swept(start[None], loads.__getitem__, held.__getitem__)[:, 0]

    @property
    def _controlled(self) -> Array | None:
        return None if self.discrete.dirichlet is None else self.discrete.dirichlet.mask

    @stop_annotating()
    def adjoint(self, duals: Array, sources: Array | float = 0.0) -> Array:
        """Map (times, count, local_size) duals of the outputs to what `sweep_backward` gives.

        `sources` are further duals, of all the states.
        """
        self.begin()
        self.model.linear_solves += duals.shape[1]
        spread = np.zeros((self.discrete.steps + 1, *duals.shape[1:]))
        spread[self.discrete.outputs] = self.model.nullspace.centered(duals, transposed=True)
        spread += sources
        return sweep_backward(self, spread, self._controlled)

    def add_gradients(self, at_knots: Array, state: int, multipliers: Array) -> None:
        """Add what a state's (count, local_size) multipliers give to (count, knots, own inputs) gradients."""
        if state:
            duals = self.by_inputs(state - 1, multipliers * self.free_after(state - 1), True)
        else:
            duals = self._by_map(self.discrete.initial, 0, multipliers, True)
        self.discrete.add_at_knots(at_knots, state, duals)
        if self.discrete.dirichlet is not None:
            self.discrete.add_at_knots(
                at_knots, state, self.dirichlet_by_inputs(state, multipliers, True), for_dirichlet=True
            )

    def gradients(self, multipliers: Array) -> Array:
        """Return the (count, decision size) gradients that the output of `adjoint` implies."""
        self.begin()
        at_knots = np.zeros((multipliers.shape[1], *self._decision.shape[1:]))
        for state, rows in enumerate(multipliers):
            self.add_gradients(at_knots, state, rows)
        return self.whole(at_knots)

    @stop_annotating()
    def gradient(self, dual_of: Callable[[int], Array]) -> Array:
        """Do `adjoint` and `gradients` in one pass, which holds three multipliers at a time.

        `dual_of` is asked for the (local_size,) dual of each output, from the last to the first.
        """
        self.begin()
        self.model.linear_solves += 1
        outputs = {state: output for output, state in enumerate(self.discrete.outputs.tolist())}
        duals: dict[int, Array] = defaultdict(lambda: np.zeros((1, self.model.space.local_size)))
        at_knots = np.zeros(self._decision.shape)
        for state in reversed(range(self.discrete.steps + 1)):
            if state in outputs:
                duals[state] += self.model.nullspace.centered(dual_of(outputs[state]), transposed=True)
            if state:
                step_backward(self, state - 1, duals, self._controlled)
            self.add_gradients(at_knots, state, duals[state])
            del duals[state]
        return self.whole(at_knots)[0]


def along_run(linearizer: Linearizer, parameters: Array | None, decision: Array, trajectory: Array) -> Linearized:
    """Linearise along a run. States between its outputs are interpolated, and then corrected by one solve."""
    discrete = linearizer.discrete
    states = discrete.all_states(trajectory)
    if not discrete.steady and len(states) > len(trajectory):
        states = states + Linearized(linearizer, parameters, decision, states).error()
    return Linearized(linearizer, parameters, decision, states)
