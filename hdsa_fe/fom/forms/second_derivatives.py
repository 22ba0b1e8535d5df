"""The second derivative of a UFL model's equations, which completes a Hessian from tangent and adjoint solves."""

from __future__ import annotations

from typing import Any

import firedrake as fd
import numpy as np
import ufl
from firedrake.adjoint import stop_annotating
from ufl.algorithms import expand_derivatives

from hdsa_fe.fom.forms.analysis import is_zero
from hdsa_fe.fom.forms.base import FormModel
from hdsa_fe.fom.forms.derivatives import RowAssembler
from hdsa_fe.fom.forms.discrete import add_slot_duals, slot_values
from hdsa_fe.fom.forms.inputs import InputFunction
from hdsa_fe.fom.forms.linearized import Linearized
from hdsa_fe.fom.forms.linearizer import linearizer_of
from hdsa_fe.linalg.arrays import Array
from hdsa_fe.spaces.finite_elements import set_row


def _derivative(form: Any, function: Any, direction: Any = None) -> Any:
    return form if is_zero(form) else expand_derivatives(fd.derivative(form, function, direction))


class SecondDerivatives:
    """The second derivatives of the residual times a multiplier, in each slot and last in the inputs. Collective."""

    @stop_annotating()
    def __init__(self, model: FormModel) -> None:
        discrete = linearizer_of(model).discrete
        self._multiplier = fd.Function(model.function_space)
        self._inputs = InputFunction.within(discrete.form, model.decisions, model.mesh)
        tested = self._inputs.tested(discrete.form, model.inputs, self._multiplier)
        functions = [*discrete.slots, self._inputs.function]
        self._changes = [fd.Function(function.function_space()) for function in functions]
        moved = [_derivative(tested, *pair) for pair in zip(functions, self._changes, strict=True)]
        moved_sum = ufl.Form([integral for each in moved if not is_zero(each) for integral in each.integrals()])
        forms = enumerate(_derivative(moved_sum, function) for function in functions)
        self._assemblers = {place: RowAssembler(each) for place, each in forms if not is_zero(each)}

    @stop_annotating()
    def __call__(
        self, operator: Linearized, multipliers: Array, changes: Array, directions: Array
    ) -> tuple[Array, Array]:
        """Return the (steps + 1, count, local_size) duals of the states and the (count, decision size) ones.

        Parameters
        ----------
        operator
        multipliers : (steps + 1, local_size)
            What `Linearized.adjoint` gave for the gradient.
        changes, directions
            The tangents, and what they are along.
        """
        discrete, last = operator.discrete, len(self._changes) - 1
        moves = operator.at_knots(directions)
        in_slots = {slot: np.zeros(changes[1:].shape) for slot in self._assemblers if slot != last}
        in_inputs = np.zeros(moves.shape)
        slots = slot_values(operator.stencils, changes)
        operator.begin()
        for step in range(discrete.steps) if self._assemblers else ():
            set_row(self._multiplier, multipliers[step + 1] * operator.free_after(step))
            operator.enter(step)
            set_row(self._inputs.function, self._inputs.own_row(operator.inputs(step + 1)))
            for index, move in enumerate(discrete.inputs_at(moves, step + 1)):
                rows = [*slots[:, step, index], self._inputs.own_row(move)]
                for function, row in zip(self._changes, rows, strict=True):
                    set_row(function, row)
                for place, assemble in self._assemblers.items():
                    if place == last:
                        dual = self._inputs.own_transposed(assemble())
                        discrete.add_at_knots(in_inputs[index : index + 1], step + 1, dual[None])
                    else:
                        in_slots[place][step, index] = assemble()
        in_states = np.zeros(changes.shape)
        for slot, values in in_slots.items():
            add_slot_duals(operator.stencils, slot, values, in_states)
        if discrete.initial is not None:
            operator.enter_state(0)
            discrete.add_at_knots(
                in_inputs, 0, discrete.initial.hessian_action(multipliers[0], discrete.inputs_at(moves, 0))
            )
        for state, dual in enumerate(
            multipliers if discrete.dirichlet is not None and discrete.dirichlet.varies else ()
        ):
            operator.enter_state(state)
            second_order = discrete.dirichlet.hessian_action(dual, discrete.inputs_at(moves, state, for_dirichlet=True))
            discrete.add_at_knots(in_inputs, state, second_order, for_dirichlet=True)
        return in_states, operator.whole(in_inputs)
