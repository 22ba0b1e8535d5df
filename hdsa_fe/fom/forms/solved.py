"""A run of a UFL model, with the exact derivatives of its discrete equations."""

from __future__ import annotations

import numpy as np
from firedrake.adjoint import stop_annotating

from hdsa_fe.fom.forms.analysis import data_of, degree
from hdsa_fe.fom.forms.base import FormModel
from hdsa_fe.fom.forms.invariant import is_invariant, shifted_gradients
from hdsa_fe.fom.forms.linearized import Linearized, along_run
from hdsa_fe.fom.forms.linearizer import linearizer_of
from hdsa_fe.fom.forms.marks import Marker, mark_of
from hdsa_fe.fom.forms.second_derivatives import SecondDerivatives
from hdsa_fe.fom.linearization import Linearization, Operator
from hdsa_fe.linalg.arrays import Array, digest

#: The adjoints that are swept together hold at most about so many numbers.
SWEPT_NUMBERS = 2**25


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

    def along_step(self, step: Array) -> tuple[Array, Array]:
        operator, (states, scheme) = self.operator, self._run
        first = operator.tangent(step[None])[:, 0]
        moved = Linearized(
            operator.linearizer, operator.parameters, self._decision + step, states + first, scheme, False
        )
        return first[self._outputs], moved.error(operator)[self._outputs]

    def adjoints_until(self, duals: Array, outputs: Array) -> Array | None:
        if not is_invariant(self.operator):
            return None
        together = max(SWEPT_NUMBERS // (self.operator.discrete.steps * self.operator.model.space.size), 1)
        blocks = np.split(duals, range(together, len(duals), together))
        return np.concatenate([shifted_gradients(self.operator, each, self._outputs[outputs]) for each in blocks], 1)

    def gradient(self, dual: Array) -> Array:
        found = self.operator.sharing().gradient(dual.__getitem__)
        if not self.operator.discrete.steady:  # a shared solver stays, for the Hessian actions that may follow
            self.operator.close()
        return found

    def hessian(self, dual: Array, curvature: Operator) -> Operator:
        operator = self.operator
        second_derivatives = self.operator.model.derived(SecondDerivatives)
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


def _is_linear(model: FormModel) -> bool:
    discrete = linearizer_of(model).discrete
    pieces = [piece for each in (discrete.initial, discrete.dirichlet) if each is not None for piece in each.pieces]
    forms = [discrete.form, *(piece.expression for piece in pieces)]
    return all(degree(each, [*discrete.slots, model.inputs]) <= 1 for each in forms)


def _marker(model: FormModel) -> Marker:
    discrete = linearizer_of(model).discrete
    data = data_of(discrete.form, [model.inputs, *discrete.slots, discrete.clock])
    return Marker([model.mesh.coordinates, *data], model.space.comm)


class AdjointModel(FormModel):
    """A UFL model that has the discrete adjoint of its own steps."""

    @property
    def is_linear(self) -> bool:
        """:meta private:"""
        return self.derived(_is_linear)

    @stop_annotating()
    def data_mark(self, parameters: Array | None) -> str:
        """:meta private:"""
        self.set_parameters(parameters)
        discrete = linearizer_of(self).discrete
        skipped = [self.inputs, *discrete.slots, discrete.clock, discrete.dirichlet and discrete.dirichlet.clock]
        given = mark_of(discrete.given(), skipped, self.space.comm)
        return digest(given, self.derived(_marker)())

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
