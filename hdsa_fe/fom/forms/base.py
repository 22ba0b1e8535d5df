"""What steady and transient UFL models share."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from firedrake.adjoint import stop_annotating
from numpy.typing import ArrayLike

from hdsa_fe.errors import InputError
from hdsa_fe.fom.base import FullModel
from hdsa_fe.fom.forms.analysis import terminals
from hdsa_fe.fom.forms.taping import Recorder
from hdsa_fe.fom.forms.twin import Twin
from hdsa_fe.linalg.arrays import Array, digest
from hdsa_fe.linalg.operators import direct_solver_options, total
from hdsa_fe.spaces.decisions import DecisionSpace
from hdsa_fe.spaces.finite_elements import Field, get_row, set_row, state_space

#: A Firedrake `Constant`, a function of the parameters' values, or None.
Parameters = Any


class FormModel(FullModel):
    """Base of `SteadyModel` and `TransientModel`."""

    def __init__(
        self,
        function_space: Any,
        decisions: DecisionSpace,
        times: ArrayLike,
        names: Sequence[str] | None,
        parameters: Parameters,
        solver_parameters: Mapping[str, Any] | None,
        options_prefix: str,
    ) -> None:
        super().__init__(state_space(function_space, times, names), decisions)
        self.function_space, self.mesh = function_space, function_space.mesh().unique()
        self._parameters, self.options_prefix = parameters, options_prefix
        self._defaults = parameters.dat.data_ro.copy() if isinstance(parameters, fd.Constant) else None
        self.solver_parameters = {"snes_rtol": 1e-10, "snes_atol": 1e-13, "ksp_rtol": 1e-12, "mat_type": "aij"}
        if not {"ksp_type", "pc_type"} & set(solver_parameters or {}):
            self.solver_parameters |= direct_solver_options(self.space.comm)
        self.solver_parameters |= solver_parameters or {}
        if isinstance(decisions, Field):
            self.inputs = fd.Function(decisions.function_space)
        else:
            self.inputs = fd.Constant(np.zeros(decisions.inputs))

    def checked_parameters(self, parameters: ArrayLike | None) -> Array | None:
        values = super().checked_parameters(parameters)
        if values is not None and self._parameters is None:
            raise InputError("parameters were given, but the model was made without any")
        if values is None and self._parameters is not None and self._defaults is None:
            raise InputError("this model needs its parameters")
        if values is not None and self._defaults is not None and values.size != self._defaults.size:
            raise InputError(f"the model takes {self._defaults.size} parameters, got {values.size}")
        return self._defaults if values is None else values

    @stop_annotating()
    def set_parameters(self, values: Array | None) -> None:
        """Put checked parameters into the forms. Collective."""
        if isinstance(self._parameters, fd.Constant):
            self._parameters.assign(np.reshape(values, self._parameters.ufl_shape))  # type: ignore[arg-type]
        elif self._parameters is not None and values is not None:
            self._parameters(values)

    def set_inputs(self, values: Array) -> None:
        """Put the decision's (inputs,) values at one time into the forms. Collective."""
        if isinstance(self.decisions, Field):
            set_row(self.inputs, self.decisions.layout.localize(values[None])[0])
        else:
            self.inputs.dat.data_wo[:] = values

    def function(self, row: Array) -> Any:
        """Return one row of a trajectory as a Firedrake function. Collective."""
        return set_row(fd.Function(self.function_space), row)

    def row(self, *expressions: Any) -> Array:
        """Interpolate an expression, or one for each field, into a (local_size,) row. Collective."""
        with stop_annotating():
            return get_row(self.interpolate(fd.Function(self.function_space), expressions))

    def interpolate(self, function: Any, expressions: Any) -> Any:
        """Interpolate into a function on the model's space, and return it."""
        listed = list(expressions) if isinstance(expressions, list | tuple) else [expressions]
        if len(listed) not in (1, len(self.function_space)):
            raise InputError(f"give one expression, or one for each of {self.space.names}")
        if len(listed) < len(self.function_space):
            if not isinstance(listed[0], ufl.core.expr.Expr):
                return function.assign(listed[0])
            return function.interpolate(listed[0])
        for part, expression in zip(function.subfunctions if len(listed) > 1 else [function], listed, strict=True):
            part.interpolate(expression if isinstance(expression, ufl.core.expr.Expr) else fd.Constant(expression))
        return function

    def boundary_values(self, conditions: Iterable[Any]) -> Array:
        """Return a row that holds the Dirichlet values, and NaN elsewhere. Collective."""
        with stop_annotating():
            marked = self.function(np.full(self.space.local_size, np.nan))
            for condition in conditions:
                condition.apply(marked)
            return get_row(marked)

    @stop_annotating()
    def fingerprint(self, parameters: Array | None) -> str:
        """Combine the forms' structure with their residuals at a random state, which show every coefficient."""
        self.set_parameters(parameters)
        generator = np.random.default_rng(0)
        probe = np.hstack([field.layout.normal(1, generator)[0] for field in self.space.fields])
        self.set_inputs((0.3 * self.decisions.low + 0.7 * self.decisions.high)[: self.decisions.inputs])
        forms, rows = self._definition(1 + 0.1 * np.tanh(probe))
        sums = total([np.nansum((row * (2 + np.tanh(probe))) ** 2) for row in rows], self.space.comm)
        constants = [
            sorted(item.dat.data_ro.ravel().tolist() for item in terminals(form) if isinstance(item, fd.Constant))
            for form in forms
        ]
        options = {name: value for name, value in self.solver_parameters.items() if not name.startswith("pc_factor")}
        grid = self.space.fingerprint(), self.space.times, self.decisions.knots
        return digest(
            [form.signature() for form in forms], [f"{value:.10e}" for value in sums], constants, grid, options
        )

    @abstractmethod
    def _definition(self, state: Array) -> tuple[list[Any], list[Array]]:
        """Return the forms, and rows that show their coefficients, boundary values and initial state."""

    @abstractmethod
    def record(self, recorder: Recorder) -> None:
        """Solve on pyadjoint's tape, handing each output state to the recorder. Collective."""

    def twin(self, objective: Any, parameters: ArrayLike | None = None, checkpoints: int | None = None) -> Twin:
        """Return the objective through this model, with pyadjoint's derivatives.

        Parameters
        ----------
        objective
        parameters
            The model parameters.
        checkpoints
            Keep only this many states in memory, and recompute the others. There is then no Hessian.
        """
        return Twin(self, objective, parameters, checkpoints)
