"""The second derivative of a UFL model's equations, which completes a Hessian from tangent and adjoint solves."""

from __future__ import annotations

from typing import Any

import firedrake as fd
import numpy as np
import ufl
from firedrake.adjoint import stop_annotating
from firedrake.assemble import get_assembler
from ufl.algorithms import expand_derivatives

from hdsa_fe.fom.forms.analysis import is_zero, summands
from hdsa_fe.fom.forms.discrete import add_slot_duals, at_step, slot_values
from hdsa_fe.fom.forms.inputs import InputFunction
from hdsa_fe.fom.forms.linearized import Linearized, Linearizer
from hdsa_fe.linalg.arrays import Array
from hdsa_fe.spaces.finite_elements import get_row, set_row


def _derivative(form: Any, function: Any, direction: Any = None) -> Any:
    return form if is_zero(form) else expand_derivatives(fd.derivative(form, function, direction))


class Bending:
    """The second derivatives of the residual times a multiplier, in each slot and last in the inputs. Collective."""

    @stop_annotating()
    def __init__(self, linearizer: Linearizer) -> None:
        model, discrete = linearizer.model, linearizer.discrete
        # An assembled load has no second derivative.
        form = sum(weight * part for part, weight in summands(discrete.form) if isinstance(part, ufl.Form))
        self._multiplier = fd.Function(model.function_space)
        self._inputs = InputFunction.within(form, model.decisions, model.mesh)
        tested = ufl.replace(fd.action(form, self._multiplier), {model.inputs: self._inputs.function})
        functions = [*discrete.slots, self._inputs.function]
        self._changes = [fd.Function(function.function_space()) for function in functions]
        moved = [_derivative(tested, *pair) for pair in zip(functions, self._changes, strict=True)]
        moved_sum = ufl.Form([integral for each in moved if not is_zero(each) for integral in each.integrals()])
        forms = enumerate(_derivative(moved_sum, function) for function in functions)
        self._assemblers = {place: get_assembler(each) for place, each in forms if not is_zero(each)}

    @stop_annotating()
    def __call__(
        self, operator: Linearized, decision: Array, multipliers: Array, changes: Array, directions: Array
    ) -> tuple[Array, Array]:
        """Return the (steps + 1, count, local_size) duals of the states and the (count, decision size) ones.

        Parameters
        ----------
        operator, decision
        multipliers : (steps + 1, local_size)
            What `Linearized.adjoint` gave for the gradient.
        changes, directions
            The tangents, and what they are along.
        """
        discrete, last = operator.discrete, len(self._changes) - 1
        inputs, moves = discrete.inputs(decision[None])[:, 0], discrete.inputs(directions)
        in_slots = {slot: np.zeros(changes[1:].shape) for slot in self._assemblers if slot != last}
        in_inputs, slots = np.zeros((len(changes), *moves.shape[1:])), slot_values(operator.stencils, changes)
        operator.begin()
        for step in range(discrete.steps) if self._assemblers else ():
            operator.enter(step)
            set_row(self._multiplier, multipliers[step + 1] * operator.free)
            set_row(self._inputs.function, self._inputs.row(at_step(inputs, step + 1)))
            for index, move in enumerate(at_step(moves, step + 1)):
                for function, row in zip(self._changes, [*slots[:, step, index], self._inputs.row(move)], strict=True):
                    set_row(function, row)
                for place, assembler in self._assemblers.items():
                    row = get_row(assembler.assemble())
                    if place == last:
                        in_inputs[step + 1, index] = self._inputs.transposed(row)
                    else:
                        in_slots[place][step, index] = row
        in_states = np.zeros(changes.shape)
        for slot, values in in_slots.items():
            add_slot_duals(operator.stencils, slot, values, in_states)
        if discrete.initial is not None:
            operator.enter_state(0)
            in_inputs[0] = discrete.initial.bend(multipliers[0], moves[0])
        return in_states, discrete.inputs_transposed(in_inputs) + _at_edge(operator, multipliers, directions)


def _at_edge(operator: Linearized, multipliers: Array, directions: Array) -> Array | float:
    discrete = operator.discrete
    if discrete.edge is None or not discrete.edge.varies:
        return 0.0
    moves, duals = discrete.inputs(directions, at_edge=True), []
    for state, dual in enumerate(multipliers):
        operator.enter_state(state)
        duals.append(discrete.edge.bend(dual, at_step(moves, state)))
    return discrete.inputs_transposed(np.array(duals), at_edge=True)
