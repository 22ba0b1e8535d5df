"""Transient full models given as UFL forms."""

from __future__ import annotations

import copy
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

import firedrake as fd
import numpy as np
import ufl
from firedrake.adjoint import stop_annotating
from numpy.typing import ArrayLike

from hdsa_fe.errors import InputError
from hdsa_fe.fom.forms.base import FormModel, Parameters, terminals
from hdsa_fe.fom.forms.stepping import ExtrapolationError, TimeStepper, check_extrapolation
from hdsa_fe.linalg.arrays import Array
from hdsa_fe.spaces.decisions import DecisionSpace
from hdsa_fe.spaces.finite_elements import get_row, set_row

if TYPE_CHECKING:
    from hdsa_fe.fom.forms.taping import Recorder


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
        self.residual, self.explicit, self.theta = residual, explicit, theta
        #: Solver options for TS alone, which must not change its results beyond their tolerance.
        self.stepping_options: dict[str, Any] = {}
        self._initial, self._bcs = initial, bcs
        self.moving_boundary = callable(bcs) and not isinstance(bcs, fd.DirichletBC)
        self._divide(substeps)

    def _divide(self, substeps: int) -> None:
        self.substeps, outputs = substeps, self.space.times
        self.step_times = np.interp(
            np.arange((len(outputs) - 1) * substeps + 1) / substeps, range(len(outputs)), outputs
        )
        self.stage_times = self.step_times[:-1] + self.theta * np.diff(self.step_times)
        self.even = bool(np.ptp(np.diff(self.step_times)) < 1e-9 * np.diff(self.step_times).max())

    def refined(self, factor: int) -> TransientModel:
        """Return the same model with each time step divided into `factor`."""
        other = copy.copy(self)
        for cached in ("_stepper", "_newton_stepper"):
            vars(other).pop(cached, None)
        other._divide(self.substeps * factor)
        return other

    def bcs(self, time: float) -> list[Any]:
        """Return the Dirichlet conditions at a time."""
        conditions = self._bcs(float(time)) if self.moving_boundary else self._bcs
        return [conditions] if isinstance(conditions, fd.DirichletBC) else list(conditions)

    def initial(self, inputs: Any) -> Any:
        """Return the initial expressions for the decision's value at the start."""
        plain = not callable(self._initial) or hasattr(self._initial, "ufl_shape")
        return self._initial if plain else self._initial(inputs)

    def initial_row(self) -> Array:
        """Return the initial state for the current inputs, with the boundary values put in. Collective."""
        row = get_row(self.interpolate(fd.Function(self.function_space), self.initial(self.inputs)))
        boundary = self.boundary_values(self.bcs(self.step_times[0]))
        return np.where(np.isnan(boundary), row, boundary)

    def extrapolation(self, step: int) -> float:
        """Return the factor of the last change that carries the state on to this step's stage."""
        before, start, end = self.step_times[[max(step - 1, 0), step, step + 1]]
        return float(self.theta * (end - start) / (start - before)) if step else 0.0

    @cached_property
    def _stepper(self) -> TimeStepper:
        return TimeStepper(self, split=self.explicit is not None)

    @cached_property
    def _newton_stepper(self) -> TimeStepper:
        return TimeStepper(self, split=False)

    @stop_annotating()
    def _solve(self, decision: Array, parameters: Array | None) -> Array:
        self.set_parameters(parameters)
        try:
            return self._stepper.run(decision)
        except ExtrapolationError:
            return self._newton_stepper.run(decision)

    def _definition(self, state: Array) -> tuple[list[Any], list[Array]]:
        stepper = self._stepper
        set_row(stepper.state, state)
        set_row(stepper.rate, state**2)
        forms, rows = [stepper.form], [self.initial_row(), np.full(len(state), self.substeps + self.theta / 2)]
        if stepper.explicit_form is not None:
            forms.append(stepper.explicit_form)
        for time in self.step_times if self.moving_boundary else self.step_times[:1]:
            rows.append(self.boundary_values(self.bcs(time)))
        stepper.time.assign(self.stage_times[-1])
        return forms, rows + [get_row(fd.assemble(form)) for form in forms]

    def record(self, recorder: Recorder) -> None:
        """Take the same steps as TS with Firedrake's own solver, which pyadjoint can tape."""
        space, theta, split = self.function_space, self.theta, self.explicit is not None and not recorder.implicit
        unknown, state, previous, ahead, boundary = (fd.Function(space) for _ in range(5))
        time, length = (fd.Function(fd.FunctionSpace(self.mesh, "R", 0)) for _ in range(2))
        inputs, test = recorder.input_function(self._stepper.form), fd.TestFunction(space)
        conditions = self.bcs(self.step_times[0])
        # The unknown vanishes on the boundary, because the tape would not replay boundary values that change.
        following = unknown + boundary if conditions else unknown
        stage = theta * following + (1 - theta) * state
        rate = (following - state) / (fd.Constant(np.diff(self.step_times).mean()) if self.even else length)
        form = self.residual(stage, rate, test, inputs, time)
        if self.explicit is not None:
            form += self.explicit(ahead if split else stage, test)
        recorder.refresh(form)
        initial = recorder.refresh(self.initial(inputs))
        homogeneous = [condition.reconstruct(g=0) for condition in conditions]
        options = {"solver_parameters": self.solver_parameters, "options_prefix": self.options_prefix}
        if self.even and self._stepper.constant_jacobian and (split or self.explicit is None):
            sides = fd.derivative(form, unknown), -fd.replace(form, {unknown: ufl.zero(*unknown.ufl_shape)})
            operator, load = map(ufl.algorithms.expand_derivatives, sides)
            problem = fd.LinearVariationalProblem(operator, load, unknown, homogeneous, constant_jacobian=True)
            solver = fd.LinearVariationalSolver(problem, **options)
        else:
            solver = fd.NonlinearVariationalSolver(
                fd.NonlinearVariationalProblem(form, unknown, homogeneous), **options
            )
        timed = time in terminals(form)
        weights = self.decisions.interpolation([self.step_times[0], *self.stage_times])

        for step in recorder.steps(len(self.stage_times)):
            if step == 0:
                recorder.load(inputs, weights[0])
                start = self.interpolate(fd.Function(space), initial)
                values = self.boundary_values(conditions)
                recorder.combine(state, (np.isnan(values), start), offset=np.nan_to_num(values))
                recorder.visit(0, state)
            recorder.load(inputs, weights[step + 1])
            if timed:
                time.assign(self.stage_times[step])
            if not self.even:
                length.assign(self.step_times[step + 1] - self.step_times[step])
            if conditions and (step == 0 or self.moving_boundary):
                values = self.boundary_values(self.bcs(self.step_times[step + 1]))
                boundary.assign(self.function(np.nan_to_num(values)))
            if split:
                factor = self.extrapolation(step)
                recorder.combine(ahead, (1 + factor, state), *([(-factor, previous)] if step else []))
                recorder.combine(previous, (1.0, state))
            solver.solve()
            recorder.combine(state, (1.0, unknown), offset=get_row(boundary))
            if split:
                stage_row = theta * get_row(state) + (1 - theta) * get_row(previous)
                check_extrapolation(step, get_row(ahead), stage_row, self.space.comm)
            if (step + 1) % self.substeps == 0:
                recorder.visit((step + 1) // self.substeps, state)
