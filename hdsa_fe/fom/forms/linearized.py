"""Tangent and adjoint solves with a UFL model's full operator, along given states. They need no run and no tape."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import Any

import firedrake as fd
import numpy as np
from firedrake.adjoint import stop_annotating
from firedrake.assemble import get_assembler
from mpi4py import MPI
from ufl.algorithms import expand_derivatives

from hdsa_fe.fom.forms.analysis import is_zero, local_values, terminals
from hdsa_fe.fom.forms.base import FormModel
from hdsa_fe.fom.forms.discrete import Discrete, at_step, sweep_backward, sweep_forward
from hdsa_fe.fom.forms.inputs import along, new_inputs
from hdsa_fe.fom.forms.nodal import NodalMap, Slope
from hdsa_fe.linalg.arrays import Array
from hdsa_fe.linalg.operators import LinearSolver, multiply, total
from hdsa_fe.linalg.options import ALGEBRAIC
from hdsa_fe.linalg.petsc import PETSc
from hdsa_fe.spaces.fields import Field
from hdsa_fe.spaces.finite_elements import get_row, set_row
from hdsa_fe.spaces.history import step_epochs

#: An explicit term's matrix is not assembled for this many rows, since its actions cost less.
FEW_ROWS = 8


class _Derivative:
    """A derivative of the form, which is assembled again only if it can have changed."""

    def __init__(self, form: Any, changing: Callable[[Any], bool]) -> None:
        self.varies = changing(form)
        self._assembler = get_assembler(form, **({"mat_type": "aij"} if len(form.arguments()) == 2 else {}))
        self._form, self._tensor = form, None
        self._known: tuple[bytes, Any] | None = None
        self._actions: dict[bool, tuple[Any, _Derivative]] = {}

    def assemble(self) -> Any:
        self._tensor = self._assembler.assemble(tensor=self._tensor)
        return self._tensor

    def unless_known(self, assemble: Callable[[], Any], ignored: list[Any], comm: MPI.Comm) -> Any:
        """Return what was assembled last, if the form's data are still the same. Collective."""
        values = local_values(self._form, ignored)
        if comm.allreduce(self._known is None or self._known[0] != values, op=MPI.LOR):
            self._known = values, assemble()
        return self._known and self._known[1]

    def act(self, rows: Array, transposed: bool) -> Array:
        if transposed not in self._actions:
            argument = fd.Function(self._form.arguments()[0].function_space())
            action = fd.action(fd.adjoint(self._form) if transposed else self._form, argument)
            self._actions[transposed] = argument, _Derivative(action, lambda _: True)
        argument, action = self._actions[transposed]
        results = np.empty(rows.shape)
        for result, row in zip(results, rows, strict=True):
            set_row(argument, row)
            result[:] = get_row(action.assemble())
        return results


class Linearizer:
    """The derivatives of a model's form. They are made once, and serve every `Linearized`.

    Attributes
    ----------
    solves : int
        The tangent and adjoint solves so far. Each is one right-hand side through all steps.
    """

    @stop_annotating()
    def __init__(self, model: FormModel, discrete: Discrete) -> None:
        self.model, self.discrete, self.solves = model, discrete, 0
        variables = {*discrete.slots, model.inputs, discrete.clock}

        def changing(form: Any) -> bool:
            return discrete.moving or bool(terminals(form) & variables)

        self.field = model.decisions if isinstance(model.decisions, Field) else None
        self.direction = (
            new_inputs(model.decisions) if self.field is None else fd.TrialFunction(self.field.function_space)
        )
        slopes = {
            slot: expand_derivatives(fd.derivative(discrete.form, each)) for slot, each in enumerate(discrete.slots)
        }
        self.in_slots = {slot: _Derivative(form, changing) for slot, form in slopes.items() if not is_zero(form)}
        by_inputs = along(discrete.form, model.inputs, self.direction)
        self.in_inputs = None if is_zero(by_inputs) else _Derivative(by_inputs, changing)
        self.residual = _Derivative(discrete.form, changing)
        chosen = model.chosen_options()
        self.options = chosen if chosen.get("pc_type") in ALGEBRAIC else {}


class Linearized:
    """The model's equations linearised along (steps + 1, local_size) states. All methods are collective.

    Blocks of trajectories have the shape (steps + 1, count, local_size).

    Parameters
    ----------
    linearizer, parameters, decision, states
    scheme
        The number of the stencils that the states solve.
    keeps_both
        Hold on to the factors of the transpose too, for one who goes back and forth.
    """

    def __init__(
        self,
        linearizer: Linearizer,
        parameters: Array | None,
        decision: Array,
        states: Array,
        scheme: int = 0,
        keeps_both: bool = False,
    ) -> None:
        self.linearizer, self.model, self.discrete = linearizer, linearizer.model, linearizer.discrete
        self.parameters, self.states = parameters, states
        self.stencils, self.active = self.discrete.stencils[scheme], list(linearizer.in_slots)
        self._inputs = self.discrete.inputs(decision[None])[:, 0]
        self._edge_inputs = self.discrete.inputs(decision[None], at_edge=True)[:, 0]
        self._keeps_both, self._epochs = keeps_both, step_epochs(parameters, self.discrete.times)
        self._solvers: dict[bool, tuple[Any, LinearSolver]] = {}
        self.begin()

    @stop_annotating()
    def begin(self) -> None:
        """Take the forms over from whoever used them last."""
        self.model.set_parameters(self.parameters)
        self._entered: int | None = None
        self._kept: dict[Any, tuple[Any, Any]] = {}

    @cached_property
    def free(self) -> Array:
        """The (local_size,) mask of the entries that no Dirichlet condition holds."""
        return np.isnan(self.discrete.boundary(0))

    def enter(self, step: int) -> None:
        """Put a step's states, inputs and time into the form."""
        if step != self._entered:
            window = self.states[[step + 1, step, max(step - 1, 0)]]
            for function, row in zip(self.discrete.slots, self.stencils[step] @ window, strict=True):
                set_row(function, row)
            self.model.set_inputs(at_step(self._inputs, step + 1))
            self.discrete.enter(step)
            self._entered = step

    def _remembered(self, name: Any, key: Any, make: Callable[[], Any]) -> Any:
        if name not in self._kept or self._kept[name][0] != key:
            self._kept[name] = key, make()
        return self._kept[name][1]

    def _assembled(self, derivative: _Derivative, step: int, assemble: Callable[[], Any] | None = None) -> Any:
        def make() -> Any:
            self.enter(step)
            anew = assemble or (lambda: derivative.assemble().petscmat)
            if derivative.varies:
                return anew()
            return derivative.unless_known(anew, [self.linearizer.direction], self.model.space.comm)

        return self._remembered(derivative, step if derivative.varies else self._epochs[step], make)

    @stop_annotating()
    def apply(self, step: int, slot: int, rows: Array, transposed: bool) -> Array:
        """Apply the derivative of a step's residual in one slot to (count, local_size) rows."""
        derivative = self.linearizer.in_slots[slot]
        if derivative.varies and len(rows) <= FEW_ROWS and not self.stencils[step, slot, 0]:
            self.enter(step)
            return derivative.act(rows, transposed)
        return multiply(self._assembled(derivative, step), rows, transposed)

    def solve(self, step: int, rows: Array, transposed: bool) -> Array:
        """Invert the derivative of a step's residual in the new state."""
        weights = {slot: self.stencils[step, slot, 0] for slot in self.active if self.stencils[step, slot, 0]}
        varies = any(self.linearizer.in_slots[slot].varies for slot in weights)
        key = step if varies else self._epochs[step], transposed, [f"{weight:.10e}" for weight in weights.values()]
        place = transposed and self._keeps_both
        if place in self._solvers and self._solvers[place][0] != key:
            self._solvers.pop(place)[1].destroy()
        if place not in self._solvers:
            self._solvers[place] = key, self._factored(step, weights, transposed)
        return self._solvers[place][1].solve(rows * self.free)

    def _factored(self, step: int, weights: dict[int, float], transposed: bool) -> LinearSolver:
        matrices = [self._assembled(self.linearizer.in_slots[slot], step) for slot in weights]
        matrix = matrices[0].duplicate()
        for part, weight in zip(matrices, weights.values(), strict=True):
            matrix.axpy(weight, part)
        if nullspace := self.model.nullspace:
            nullspace.fit(lambda: matrix, lambda: self.discrete.boundary(0))
            matrix.axpy(1.0, nullspace.matrix())
        held = np.flatnonzero(~self.free) + matrix.getOwnershipRange()[0]
        matrix.zeroRowsColumns(held.astype(PETSc.IntType))
        if transposed:
            matrix.transpose()
        return LinearSolver(matrix, "linearized_", given=self.linearizer.options, pivoting=self.discrete.pivots)

    def _along_each_input(self, assemble: Callable[[], Array]) -> Array:
        """Return the (inputs, local_size) rows that something gives with each unit vector as the direction."""
        rows = []
        for unit in np.eye(self.model.decisions.inputs):
            self.linearizer.direction.dat.data_wo[:] = unit
            rows.append(assemble())
        return np.array(rows)

    @stop_annotating()
    def by_inputs(self, step: int, rows: Array, transposed: bool) -> Array:
        """Apply the derivative of a step's residual in the inputs to (count, inputs) rows, or its transpose."""
        derivative, field, space = self.linearizer.in_inputs, self.linearizer.field, self.model.space
        if derivative is None:
            return np.zeros((len(rows), self.model.decisions.inputs if transposed else space.local_size))
        if field is None:
            sources = self._assembled(
                derivative, step, lambda: self._along_each_input(lambda: get_row(derivative.assemble()))
            )
            return total(rows @ sources.T, space.comm) if transposed else rows @ sources
        matrix = self._assembled(derivative, step)
        return (
            field.layout.gather(multiply(matrix, rows, True))
            if transposed
            else multiply(matrix, field.layout.localize(rows))
        )

    def enter_state(self, state: int) -> None:
        """Put the inputs and the time of a state itself into the model, for its initial and Dirichlet values."""
        self.model.enter_time(self.discrete.times[max(state - 1, 0) : state + 1].mean())
        self.model.set_inputs(at_step(self._edge_inputs, state))
        if (edge := self.discrete.edge) is not None and edge.clock is not None:
            edge.clock.assign(self.discrete.times[state])
        self._entered = None

    def _by_map(self, nodal: NodalMap | None, state: int, rows: Array, transposed: bool) -> Array:
        if nodal is None:
            return np.zeros((len(rows), self.model.decisions.inputs if transposed else self.model.space.local_size))

        def slope() -> Slope:
            self.enter_state(state)
            return nodal.slope()

        key = state if nodal.varies else self._epochs[max(state - 1, 0)]
        return self._remembered(nodal, key, slope)(rows, transposed)

    def edge_by_inputs(self, state: int, rows: Array, transposed: bool) -> Array:
        """Do the same for a state's Dirichlet values."""
        return self._by_map(self.discrete.edge, state, rows, transposed)

    def initial_by_inputs(self, rows: Array, transposed: bool) -> Array:
        """Do the same for the initial state."""
        return self._by_map(self.discrete.initial, 0, rows, transposed) + self.edge_by_inputs(0, rows, transposed)

    def _swept(self, start: Array, load: Callable[[int], Array], edge: Callable[[int], Array]) -> Array:
        changes = sweep_forward(self, start, load, None if self.discrete.edge is None else edge)
        return self.model.nullspace.centered(changes)

    @stop_annotating()
    def tangent(self, directions: Array) -> Array:
        """Return the changes of the states along (count, decision size) directions."""
        self.begin()
        self.linearizer.solves += len(directions)
        inputs = self.discrete.inputs(directions)
        at_edge = inputs if self.discrete.edge is None else self.discrete.inputs(directions, at_edge=True)
        return self._swept(
            self.initial_by_inputs(inputs[0], False),
            lambda step: self.by_inputs(step, at_step(inputs, step + 1), False),
            lambda step: self.edge_by_inputs(step + 1, at_step(at_edge, step + 1), False),
        )

    @stop_annotating()
    def residual(self, step: int) -> Array:
        """Return the (local_size,) residual of the states in a step, without the held entries."""
        self.enter(step)
        return get_row(self.linearizer.residual.assemble()) * self.free

    @stop_annotating()
    def error(self) -> Array:
        """Return, to first order, the (steps + 1, local_size) change that would make the states solve the equations."""
        self.begin()
        self.linearizer.solves += 1
        self.enter_state(0)
        start = self.discrete.start() - self.states[0]

        def edge(step: int) -> Array:
            self.enter_state(step + 1)
            return np.nan_to_num(self.discrete.boundary(step + 1) - self.states[step + 1])[None]

        return self._swept(start[None], lambda step: self.residual(step)[None], edge)[:, 0]

    @stop_annotating()
    def adjoint(self, duals: Array, sources: Array | float = 0.0) -> Array:
        """Map (times, count, local_size) duals of the outputs to what `sweep_backward` gives.

        `sources` are further duals, of all the states.
        """
        self.begin()
        self.linearizer.solves += duals.shape[1]
        spread = np.zeros((self.discrete.steps + 1, *duals.shape[1:]))
        spread[self.discrete.outputs] = self.model.nullspace.centered(duals, transposed=True)
        spread += sources
        return sweep_backward(self, spread, None if self.discrete.edge is None else self.discrete.edge.mask)

    def gradients(self, multipliers: Array) -> Array:
        """Return the (count, decision size) gradients that the output of `adjoint` implies."""
        self.begin()
        duals = [self._by_map(self.discrete.initial, 0, multipliers[0], True)]
        duals += [self.by_inputs(step, rows * self.free, True) for step, rows in enumerate(multipliers[1:])]
        gradients = self.discrete.inputs_transposed(np.array(duals))
        if self.discrete.edge is None:
            return gradients
        duals = [self.edge_by_inputs(state, rows, True) for state, rows in enumerate(multipliers)]
        return gradients + self.discrete.inputs_transposed(np.array(duals), at_edge=True)


def along_run(linearizer: Linearizer, parameters: Array | None, decision: Array, trajectory: Array) -> Linearized:
    """Linearise along a run. States between its outputs are interpolated, and then corrected by one solve."""
    discrete = linearizer.discrete
    states = discrete.all_states(trajectory)
    if not discrete.steady and len(states) > len(trajectory):
        states = states + Linearized(linearizer, parameters, decision, states).error()
    return Linearized(linearizer, parameters, decision, states)
