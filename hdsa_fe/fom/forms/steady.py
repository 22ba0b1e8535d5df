"""Steady full models given as UFL forms."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import firedrake as fd
import numpy as np
from firedrake.adjoint import stop_annotating

from hdsa_fe.errors import InputError
from hdsa_fe.fom.forms.base import FormModel, Parameters
from hdsa_fe.fom.forms.failures import named_divergence
from hdsa_fe.fom.forms.taping import Recorder
from hdsa_fe.linalg.arrays import Array
from hdsa_fe.spaces.decisions import DecisionSpace
from hdsa_fe.spaces.finite_elements import get_row, set_row


class SteadyModel(FormModel):
    """The solution u of residual(u, v, z) = 0 for all v.

    Parameters
    ----------
    function_space
        Lagrange elements: scalar, vector or mixed.
    residual : callable (u, v, z) -> form
        z is a vector of numbers, or a function if the decision is a `Field`.
    decisions
    bcs
        Dirichlet conditions.
    guess
        Where Newton's method starts: an expression, or one for each field.
    parameters
        What changes between training and use: a `Constant` that the forms contain, or a
        function that takes the values as an array and updates the forms' coefficients.
    names
        One for each field.
    solver_parameters, options_prefix
        As in Firedrake. The default is Newton's method with a direct solver.
    """

    def __init__(
        self,
        function_space: Any,
        residual: Callable[[Any, Any, Any], Any],
        decisions: DecisionSpace,
        *,
        bcs: Any = (),
        guess: Any = 0.0,
        parameters: Parameters = None,
        names: Sequence[str] | None = None,
        solver_parameters: Mapping[str, Any] | None = None,
        options_prefix: str = "full_",
    ) -> None:
        if len(decisions.knots) > 1:
            raise InputError("a steady model cannot take a time series as its decision")
        super().__init__(function_space, decisions, (0.0,), names, parameters, solver_parameters, options_prefix)
        self.residual, self.guess = residual, guess
        self.bcs = [bcs] if isinstance(bcs, fd.DirichletBC) else list(bcs)
        self._state = fd.Function(function_space)
        self._form = residual(self._state, fd.TestFunction(function_space), self.inputs)
        self._solver = self._make_solver(self._form, self._state)

    def _make_solver(self, form: Any, state: Any) -> Any:
        problem = fd.NonlinearVariationalProblem(form, state, self.bcs)
        return fd.NonlinearVariationalSolver(
            problem, solver_parameters=self.solver_parameters, options_prefix=self.options_prefix
        )

    @stop_annotating()
    def _solve(self, decision: Array, parameters: Array | None) -> Array:
        self.set_parameters(parameters)
        self.set_inputs(decision)
        self.interpolate(self._state, self.guess)
        with named_divergence():
            self._solver.solve()
        return get_row(self._state)[None]

    def _definition(self, state: Array) -> tuple[list[Any], list[Array]]:
        set_row(self._state, state)
        guess = get_row(self.interpolate(fd.Function(self.function_space), self.guess))
        return [self._form], [get_row(fd.assemble(self._form)), self.boundary_values(self.bcs), guess]

    def record(self, recorder: Recorder) -> None:
        state, inputs = fd.Function(self.function_space), recorder.input_function(self._form)
        with stop_annotating():
            self.interpolate(state, self.guess)
        form = recorder.refresh(self.residual(state, fd.TestFunction(self.function_space), inputs))
        solver = self._make_solver(form, state)
        for _ in recorder.steps(1):
            recorder.load(inputs, np.ones(1))
            solver.solve()
            recorder.visit(0, state)
