"""Tangent and adjoint solves with a UFL model's full operator, along given states. They need no run and no tape."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from firedrake.adjoint import stop_annotating
from firedrake.assemble import get_assembler
from ufl.algorithms import expand_derivatives

from hdsa_fe.fom.forms.analysis import terminals
from hdsa_fe.fom.forms.base import FormModel
from hdsa_fe.fom.forms.discrete import Discrete, at_step, sweep_backward, sweep_forward
from hdsa_fe.linalg.arrays import Array
from hdsa_fe.linalg.operators import LinearSolver, multiply, total
from hdsa_fe.linalg.options import ALGEBRAIC
from hdsa_fe.linalg.petsc import PETSc
from hdsa_fe.spaces.finite_elements import Field, get_row, set_row

#: An explicit term's matrix is not assembled for this many rows, since its actions cost less.
FEW_ROWS = 8


def _is_empty(form: Any) -> bool:
    return form.empty() if isinstance(form, ufl.Form) else isinstance(form, ufl.classes.Zero | ufl.ZeroBaseForm)


class _Derivative:
    """A derivative of the form, which is assembled again only if it can have changed."""

    def __init__(self, form: Any, changing: Callable[[Any], bool]) -> None:
        self.varies = changing(form)
        self._assembler = get_assembler(form, **({"mat_type": "aij"} if len(form.arguments()) == 2 else {}))
        self._form, self._tensor = form, None
        self._actions: dict[bool, tuple[Any, _Derivative]] = {}

    def assemble(self) -> Any:
        self._tensor = self._assembler.assemble(tensor=self._tensor)
        return self._tensor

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
        self.direction: Any = fd.Constant(np.zeros(model.decisions.inputs)) if self.field is None else None
        slopes = {
            slot: expand_derivatives(fd.derivative(discrete.form, each)) for slot, each in enumerate(discrete.slots)
        }
        self.in_slots = {slot: _Derivative(form, changing) for slot, form in slopes.items() if not _is_empty(form)}
        by_inputs = self._by_inputs(discrete.form)
        self.in_inputs = None if _is_empty(by_inputs) else _Derivative(by_inputs, changing)
        self.initial = [self._by_inputs(expression) for expression in discrete.initial or ()]
        self.residual = _Derivative(discrete.form, changing)
        chosen = model.chosen_options()
        self.options = chosen if chosen.get("pc_type") in ALGEBRAIC else {}

    def _by_inputs(self, form: Any) -> Any:
        """Differentiate a form or an expression in a field, or along `direction` in a few numbers."""
        inputs = self.model.inputs
        if self.field is not None:
            space = self.field.function_space
            return expand_derivatives(
                ufl.derivative(form, inputs, fd.Argument(space, int(isinstance(form, ufl.BaseForm))))
            )
        # UFL cannot differentiate in a constant, but can in a variable that moves it.
        length = ufl.variable(fd.Constant(0.0))
        moved = ufl.replace(form, {inputs: inputs + length * self.direction})
        if not isinstance(moved, ufl.FormSum):
            return expand_derivatives(ufl.diff(moved, length))
        parts = zip(moved.components(), moved.weights(), strict=True)
        return sum(
            (
                weight * expand_derivatives(ufl.diff(part, length))
                for part, weight in parts
                if isinstance(part, ufl.Form)
            ),
            ufl.Form([]),
        )


class Linearized:
    """The model's equations linearised along (steps + 1, local_size) states. All methods are collective.

    Blocks of trajectories have the shape (steps + 1, count, local_size).
    """

    def __init__(self, linearizer: Linearizer, parameters: Array | None, decision: Array, states: Array) -> None:
        self.linearizer, self.model, self.discrete = linearizer, linearizer.model, linearizer.discrete
        self.parameters, self.states = parameters, states
        self.stencils, self.active = self.discrete.stencils[0], list(linearizer.in_slots)
        self._inputs = self.discrete.inputs(decision[None])[:, 0]
        self.begin()

    @stop_annotating()
    def begin(self) -> None:
        """Take the forms over from whoever used them last."""
        self.model.set_parameters(self.parameters)
        self._entered: int | None = None
        self._kept: dict[Any, tuple[Any, Any]] = {}

    @cached_property
    def _free(self) -> Array:
        return np.isnan(self.discrete.boundary(0))

    def _enter(self, step: int) -> None:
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
            self._enter(step)
            return assemble() if assemble else derivative.assemble().petscmat

        return self._remembered(derivative, step if derivative.varies else None, make)

    @stop_annotating()
    def apply(self, step: int, slot: int, rows: Array, transposed: bool) -> Array:
        """Apply the derivative of a step's residual in one slot to (count, local_size) rows."""
        derivative = self.linearizer.in_slots[slot]
        if derivative.varies and len(rows) <= FEW_ROWS and not self.stencils[step, slot, 0]:
            self._enter(step)
            return derivative.act(rows, transposed)
        return multiply(self._assembled(derivative, step), rows, transposed)

    def solve(self, step: int, rows: Array, transposed: bool) -> Array:
        """Invert the derivative of a step's residual in the new state."""
        weights = {slot: self.stencils[step, slot, 0] for slot in self.active if self.stencils[step, slot, 0]}
        varies = any(self.linearizer.in_slots[slot].varies for slot in weights)
        key = step if varies else None, transposed, [f"{weight:.10e}" for weight in weights.values()]
        solver = self._remembered("solver", key, lambda: self._factored(step, weights, transposed))
        return solver.solve(rows * self._free)

    def _factored(self, step: int, weights: dict[int, float], transposed: bool) -> LinearSolver:
        if "solver" in self._kept:
            self._kept.pop("solver")[1].destroy()
        matrices = [self._assembled(self.linearizer.in_slots[slot], step) for slot in weights]
        matrix = matrices[0].duplicate()
        for part, weight in zip(matrices, weights.values(), strict=True):
            matrix.axpy(weight, part)
        held = np.flatnonzero(~self._free) + matrix.getOwnershipRange()[0]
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

    @stop_annotating()
    def initial_by_inputs(self, rows: Array, transposed: bool) -> Array:
        """Do the same for the initial state."""
        model, field, slopes = self.model, self.linearizer.field, self.linearizer.initial
        result = np.zeros((len(rows), model.decisions.inputs if transposed else model.space.local_size))
        if not slopes:
            return result
        model.set_inputs(self._inputs[0])
        self._entered = None
        if field is None:
            sources = self._along_each_input(lambda: model.row(*slopes)) * self._free
            return total(rows @ sources.T, model.space.comm) if transposed else rows @ sources
        for slope, part, entries in zip(slopes, model.function_space, model.space.slices, strict=True):
            if _is_empty(slope):
                continue
            (argument,), free = ufl.algorithms.extract_arguments(slope), self._free[entries]
            trial = ufl.replace(slope, {argument: fd.TrialFunction(field.function_space)})
            matrix = fd.assemble(fd.interpolate(trial, part.collapse()), mat_type="aij").petscmat
            if transposed:
                result += field.layout.gather(multiply(matrix, rows[:, entries] * free, True))
            else:
                result[:, entries] = multiply(matrix, field.layout.localize(rows)) * free
        return result

    @stop_annotating()
    def tangent(self, directions: Array) -> Array:
        """Return the changes of the states along (count, decision size) directions."""
        self.begin()
        self.linearizer.solves += len(directions)
        inputs = self.discrete.inputs(directions)
        start = self.initial_by_inputs(inputs[0], False)
        return sweep_forward(self, start, lambda step: self.by_inputs(step, at_step(inputs, step + 1), False))

    @stop_annotating()
    def residual(self, step: int) -> Array:
        """Return the (local_size,) residual of the states in a step, without the held entries."""
        self._enter(step)
        return get_row(self.linearizer.residual.assemble()) * self._free

    @stop_annotating()
    def error(self) -> Array:
        """Return, to first order, the (steps + 1, local_size) change that would make the states solve the equations."""
        self.begin()
        self.linearizer.solves += 1
        self.model.set_inputs(self._inputs[0])
        start = self.discrete.start() - self.states[0]
        return sweep_forward(self, start[None], lambda step: self.residual(step)[None])[:, 0]

    @stop_annotating()
    def adjoint(self, duals: Array) -> Array:
        """Map (times, count, local_size) duals of the outputs to the dual of the initial state and the multipliers."""
        self.begin()
        self.linearizer.solves += duals.shape[1]
        spread = np.zeros((self.discrete.steps + 1, *duals.shape[1:]))
        spread[self.discrete.outputs] = duals
        return sweep_backward(self, spread)

    def gradients(self, multipliers: Array) -> Array:
        """Return the (count, decision size) gradients that the output of `adjoint` implies."""
        self.begin()
        duals = [self.initial_by_inputs(multipliers[0], True)]
        duals += [self.by_inputs(step, rows, True) for step, rows in enumerate(multipliers[1:])]
        return self.discrete.inputs_transposed(np.array(duals))


def along_run(linearizer: Linearizer, parameters: Array | None, decision: Array, trajectory: Array) -> Linearized:
    """Linearise along a run. States between its outputs are interpolated, and then corrected by one solve."""
    discrete = linearizer.discrete
    states = discrete.all_states(trajectory)
    if not discrete.steady and len(states) > len(trajectory):
        states = states + Linearized(linearizer, parameters, decision, states).error()
    return Linearized(linearizer, parameters, decision, states)
