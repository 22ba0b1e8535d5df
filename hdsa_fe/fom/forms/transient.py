"""Transient full models given as UFL forms."""

from __future__ import annotations

import copy
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import firedrake as fd
import numpy as np
from firedrake.adjoint import stop_annotating
from numpy.typing import ArrayLike

from hdsa_fe.errors import InputError
from hdsa_fe.fom.forms.base import FormModel, Parameters
from hdsa_fe.fom.forms.evolution import Evolution, TimeGrid
from hdsa_fe.fom.forms.failures import ExtrapolationError
from hdsa_fe.fom.forms.stepping import TimeStepper
from hdsa_fe.fom.forms.taped_stepping import TapedStepper
from hdsa_fe.fom.forms.taping import Recorder
from hdsa_fe.linalg.arrays import Array
from hdsa_fe.spaces.decisions import DecisionSpace
from hdsa_fe.spaces.finite_elements import get_row, set_row


class TransientModel(FormModel):
    """The solution u of residual(u, u_t, v, z, t) + explicit(u, v) = 0 for all v, stepped by PETSc TS.

    The rule is the implicit midpoint rule, of second order. A Jacobian that never changes is factored once.

    Parameters
    ----------
    function_space
        Lagrange elements: scalar, vector or mixed.
    residual : callable (u, u_t, v, z, t) -> form
        z is the decision at time t: a vector of numbers, or a function if the decision is a `Field`.
    decisions
    initial
        An expression, one for each field, or a function of z that returns those.
    times : (times,)
        The output times, starting with the initial one.
    explicit : callable (u, v) -> form, optional
        Mild nonlinear terms, evaluated at a state extrapolated from the last two steps. With a linear
        `residual` a step is then one linear solve. A run in which this turns unstable is redone by Newton's method.
    bcs
        Dirichlet conditions, or a function that returns them for a time given as a float.
    substeps
        Steps between two output times.
    theta
        0.5 is the midpoint rule; 1 is backward Euler, which constraints such as incompressibility need.
    parameters, names, solver_parameters, options_prefix
        As in `SteadyModel`.
    """

    def __init__(
        self,
        function_space: Any,
        residual: Callable[[Any, Any, Any, Any, Any], Any],
        decisions: DecisionSpace,
        initial: Any,
        times: ArrayLike,
        *,
        explicit: Callable[[Any, Any], Any] | None = None,
        bcs: Any = (),
        substeps: int = 1,
        theta: float = 0.5,
        parameters: Parameters = None,
        names: Sequence[str] | None = None,
        solver_parameters: Mapping[str, Any] | None = None,
        options_prefix: str = "full_",
    ) -> None:
        super().__init__(function_space, decisions, times, names, parameters, solver_parameters, options_prefix)
        if len(self.space.times) < 2 or substeps < 1 or not 0.5 <= theta <= 1:
            raise InputError("a transient model needs two or more times, one or more substeps, and theta from 0.5 to 1")
        self.evolution = Evolution(self, residual, explicit, initial, bcs, TimeGrid(self.space.times, substeps, theta))
        #: Solver options for TS alone, which must not change its results beyond their tolerance.
        self.stepping_options: dict[str, Any] = {}

    @property
    def theta(self) -> float:
        """Where in each step the residual holds."""
        return self.evolution.grid.theta

    @property
    def substeps(self) -> int:
        """The steps between two output times."""
        return self.evolution.grid.substeps

    def refined(self, factor: int) -> TransientModel:
        """Return the same model with each time step divided into `factor`."""
        other = copy.copy(self)
        for cached in ("_stepper", "_newton_stepper"):
            vars(other).pop(cached, None)
        grid = TimeGrid(self.space.times, self.substeps * factor, self.theta)
        other.evolution = replace(self.evolution, model=other, grid=grid)
        return other

    @cached_property
    def _stepper(self) -> TimeStepper:
        return TimeStepper(self.evolution, self.evolution.explicit is not None, self.stepping_options)

    @cached_property
    def _newton_stepper(self) -> TimeStepper:
        return TimeStepper(self.evolution, False, self.stepping_options)

    @stop_annotating()
    def _solve(self, decision: Array, parameters: Array | None) -> Array:
        self.set_parameters(parameters)
        try:
            return self._stepper.run(decision)
        except ExtrapolationError:
            return self._newton_stepper.run(decision)

    def _definition(self, state: Array) -> tuple[list[Any], list[Array]]:
        stepper, evolution, times = self._stepper, self.evolution, self.evolution.grid.times
        set_row(stepper.state, state)
        set_row(stepper.rate, state**2)
        forms, rows = [stepper.form], [evolution.initial_row(), np.full(len(state), self.substeps + self.theta / 2)]
        if stepper.explicit_form is not None:
            forms.append(stepper.explicit_form)
        for time in times if evolution.moving_boundary else times[:1]:
            rows.append(evolution.boundary_row(time))
        stepper.time.assign(evolution.grid.stages[-1])
        return forms, rows + [get_row(fd.assemble(form)) for form in forms]

    def record(self, recorder: Recorder) -> None:
        TapedStepper(self._stepper, recorder).run()
