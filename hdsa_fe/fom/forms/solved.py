"""A run of a UFL model, with the exact derivatives of its discrete equations."""

from __future__ import annotations

import numpy as np

from hdsa_fe.fom.forms.base import FormModel
from hdsa_fe.fom.forms.linearized import Linearized, along_run
from hdsa_fe.fom.forms.linearizer import linearizer_of
from hdsa_fe.fom.forms.second_derivatives import SecondDerivatives
from hdsa_fe.fom.linearization import Linearization, Operator
from hdsa_fe.linalg.arrays import Array


class Solved(Linearization):
    """Takes what `FormModel.all_states` gave for a flat decision; `borrows` is as in `Linearized`."""

    def __init__(
        self, model: FormModel, parameters: Array | None, decision: Array, run: tuple[Array, int], borrows: bool = True
    ) -> None:
        self.operator = Linearized(linearizer_of(model), parameters, decision, *run, borrows)
        self._decision, self._run, self._outputs = decision, run, self.operator.discrete.outputs
        states = run[0] if len(run[0]) == len(self._outputs) else run[0][self._outputs]
        self.state = model.space.checked(states, "the model's output")

    def tangent(self, directions: Array) -> Array:
        return self.operator.tangent(directions)[self._outputs].swapaxes(0, 1)

    def adjoint(self, duals: Array) -> Array:
        return self.operator.gradients(self.operator.adjoint(duals.swapaxes(0, 1)))

    def gradient(self, dual: Array) -> Array:
        found = self.operator.sharing().gradient(dual.__getitem__)
        self.operator.close()
        return found

    def hessian(self, dual: Array, curvature: Operator) -> Operator:
        operator, second_derivatives = self.operator, self.operator.model.derived(SecondDerivatives)
        multipliers = operator.adjoint(dual[:, None])[:, 0]

        def action(directions: Array) -> Array:
            changes = operator.tangent(directions)
            duals = curvature(changes[self._outputs].swapaxes(0, 1)).swapaxes(0, 1)
            sources, direct = second_derivatives(operator, multipliers, changes, directions)
            return operator.gradients(operator.adjoint(duals, sources)) + direct

        return action

    def along_parameters(self, steps: Array) -> Array:
        """Take central differences of one Newton step from the run, since parameters may enter through any code."""
        linearizer, parameters = self.operator.linearizer, self.operator.parameters
        assert parameters is not None

        def newton_step(step: Array) -> Array:
            moved = parameters + step.reshape(parameters.shape)
            return Linearized(linearizer, moved, self._decision, *self._run, borrows=False).error()[self._outputs]

        self.further_solves += 2 * len(steps)
        return np.array([(newton_step(step) - newton_step(-step)) / 2 for step in steps])


class AdjointModel(FormModel):
    """A UFL model that has the discrete adjoint of its own steps."""

    def linearize(self, decision: Array, trajectory: Array, parameters: Array | None) -> Solved:
        """Return the derivatives of the discrete equations along a run. Collective."""
        return Solved(self, parameters, decision, self.states_of(trajectory, decision, parameters))

    def linearize_near(self, decision: Array, trajectory: Array, parameters: Array | None) -> Solved:
        states = along_run(linearizer_of(self), parameters, decision, trajectory).states
        solved = Solved(self, parameters, decision, (states, 0))
        solved.further_solves = int(len(states) > len(trajectory) > 1)
        return solved

    def solve_linearized(self, decision: Array, parameters: Array | None) -> Solved:
        return Solved(self, parameters, decision, self.all_states(decision, parameters))
