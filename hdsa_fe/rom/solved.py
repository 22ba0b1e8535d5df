"""A run of a UFL model, with the exact derivatives of its discrete equations."""

from __future__ import annotations

from hdsa_fe.fom.forms.base import FormModel
from hdsa_fe.fom.forms.bending import Bending
from hdsa_fe.fom.forms.linearized import Linearized
from hdsa_fe.fom.forms.linearizer import linearizer_of
from hdsa_fe.linalg.arrays import Array
from hdsa_fe.rom.base import Linearization, Operator


class Solved(Linearization):
    """Takes what `FormModel.all_states` gave for a flat decision; `borrows` is as in `Linearized`."""

    def __init__(
        self, model: FormModel, parameters: Array | None, decision: Array, run: tuple[Array, int], borrows: bool
    ) -> None:
        self.operator = Linearized(linearizer_of(model), parameters, decision, *run, borrows)
        self._outputs = self.operator.discrete.outputs
        states = run[0] if len(run[0]) == len(self._outputs) else run[0][self._outputs]
        self.state = model.space.checked(states, "the model's output")

    def tangent(self, directions: Array) -> Array:
        return self.operator.tangent(directions)[self._outputs].swapaxes(0, 1)

    def adjoint(self, duals: Array) -> Array:
        return self.operator.gradients(self.operator.adjoint(duals.swapaxes(0, 1)))

    def hessian(self, dual: Array, curvature: Operator) -> Operator:
        operator, bending = self.operator, self.operator.model.derived(Bending)
        multipliers = operator.adjoint(dual[:, None])[:, 0]

        def action(directions: Array) -> Array:
            changes = operator.tangent(directions)
            duals = curvature(changes[self._outputs].swapaxes(0, 1)).swapaxes(0, 1)
            sources, direct = bending(operator, multipliers, changes, directions)
            return operator.gradients(operator.adjoint(duals, sources)) + direct

        return action
