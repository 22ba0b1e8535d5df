"""Transient full models given as UFL forms."""

from __future__ import annotations

import copy
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, TypeVar

import firedrake as fd
import numpy as np
from firedrake.adjoint import stop_annotating
from numpy.typing import ArrayLike

from hdsa_fe.errors import DivergenceError, InputError, warn
from hdsa_fe.fom.forms.analysis import components_used, switches
from hdsa_fe.fom.forms.conditions import is_function
from hdsa_fe.fom.forms.controlled import controlled
from hdsa_fe.fom.forms.definition import Definition
from hdsa_fe.fom.forms.discrete import RATE, Discrete
from hdsa_fe.fom.forms.evolution import Evolution, Forms
from hdsa_fe.fom.forms.failures import ExtrapolationError, named_divergence
from hdsa_fe.fom.forms.inputs import required_arguments
from hdsa_fe.fom.forms.meshed import Parameters
from hdsa_fe.fom.forms.nullspace import warn_if_undetermined
from hdsa_fe.fom.forms.recomputed import Recomputed, Visit
from hdsa_fe.fom.forms.solved import AdjointModel
from hdsa_fe.fom.forms.step_equations import Scheme
from hdsa_fe.fom.forms.stepping import TimeStepper
from hdsa_fe.fom.forms.taped_stepping import TapedStepper
from hdsa_fe.fom.forms.taping import Recorder
from hdsa_fe.fom.forms.time_grid import TimeGrid, check_steps
from hdsa_fe.linalg.arrays import Array, digest
from hdsa_fe.linalg.counts import whole_number
from hdsa_fe.linalg.options import Options, keeps_old_matrices
from hdsa_fe.spaces.decisions import DecisionSpace
from hdsa_fe.spaces.finite_elements import get_row, set_row

Value = TypeVar("Value")
DAMPED = 'use scheme="bdf2", or theta = 1'
FALLBACK = (
    "the explicit terms were unstable at these time steps, so the run was redone by Newton's method, which takes "
    "several times as long; more substeps would avoid that"
)
LAGGED = (
    "a condition on the state left a time step without a solution, so conditions were evaluated at the start of each "
    "step. That is of first order in time, and derivatives do not see when a condition switches; smooth it if you can"
)


class TransientModel(AdjointModel):
    """The solution u of residual(u, u_t, v, z, t) + explicit(u, v) = 0 for all v, stepped by PETSc TS.

    The default is the implicit midpoint rule, of second order. A Jacobian that is constant in time is factored once.
    If a condition on the state, such as a thermostat's, leaves a step without a solution, the run is redone
    with the conditions evaluated at the start of each step.

    Parameters
    ----------
    function_space
        Lagrange, H(div) or H(curl) elements, or a mixture.
    residual : callable (u, u_t, v, z, t) -> form
        z is the decision at time t: a vector of numbers, or a function if the decision is a `Field`. Irksome's
        ``Dt(u)`` may stand for u_t.
    decisions
    initial
        An expression, one for each field, or a function of z that returns those.
    times : (times,)
        The output times, starting with the initial one.
    explicit : callable (u, v) -> form, optional
        Mild nonlinear terms, evaluated at a state extrapolated from the last two steps. With a linear
        `residual` a step is then one linear solve. A run in which this turns unstable is redone by Newton's method,
        with a warning.
    bcs
        Dirichlet conditions, or a function that returns them: of a time given as a float, or of z and t, which
        are then UFL expressions as in the residual.
    substeps
        Steps between two output times.
    theta
        0.5 is the midpoint rule; 1 is backward Euler. The default is 0.5, or 1 if some unknown has no time
        derivative, such as the pressure of an incompressible flow: the midpoint rule would let it oscillate.
    scheme
        "theta", or "bdf2": the two-step backward difference formula. It is of second order and damps what is too fast
        for its steps, so it suits a rough start, and flows with a pressure.
    parameters, names, solver_parameters, options_prefix, nullspace
        As in `SteadyModel`.
    """

    follows_history = is_sure_to_start = True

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
        theta: float | None = None,
        parameters: Parameters = None,
        names: Sequence[str] | None = None,
        solver_parameters: Mapping[str, Any] | None = None,
        options_prefix: str = "full_",
        nullspace: Any = None,
        scheme: str = "theta",
    ) -> None:
        substeps = whole_number(substeps, "substeps")
        super().__init__(
            function_space, decisions, times, names, parameters, solver_parameters, options_prefix, nullspace
        )
        if len(self.space.times) < 2 or substeps < 1 or not (theta is None or 0.5 <= theta <= 1):
            raise InputError("a transient model needs two or more times, one or more substeps, and theta from 0.5 to 1")
        if scheme not in ("theta", "bdf2") or (scheme == "bdf2" and theta is not None):
            raise InputError(f'scheme must be "theta", or "bdf2" without a theta; got {scheme!r}')
        check_steps(self.space.times, substeps)
        self.substeps = substeps
        self._theta = theta
        self._is_bdf2 = scheme == "bdf2"
        self._equations, self._initial, self._bcs = (residual, explicit), initial, bcs
        self._dirichlet = None
        if is_function(bcs) and required_arguments(bcs) == 2:
            self._bcs, self._dirichlet = controlled(self, bcs, timed=True)
        elif not is_function(bcs):
            self._bcs = self.listed(bcs, is_fixed=True)
        #: Solver options for TS alone, which must not change its results beyond their tolerance.
        self.stepping_options: dict[str, Any] = {}
        self._steppers: dict[Scheme, TimeStepper] = {}
        #: Whether a run has shown that the first scheme's linear solver works.
        self._proven = False
        #: The stencils that each run has solved, under a hash of its decision and parameters.
        self._taken: dict[str, int] = {}

    @cached_property
    @stop_annotating()
    def _forms(self) -> Forms:
        return Forms(self, *self._equations)

    @cached_property
    def _constrained(self) -> bool:
        """Whether some component of the state has no time derivative."""
        rate = self._forms.rate
        return len(components_used(self._forms.residual, rate)) < int(np.prod(rate.ufl_shape))

    @cached_property
    def _chosen(self) -> Options:
        return self.chosen_options()

    @cached_property
    def theta(self) -> float:
        """Where in each step the residual holds."""
        theta = _theta_from(self._chosen) or self._theta
        if self._is_bdf2 and theta is not None:
            raise InputError('the options ts_type and ts_theta_theta do not go with scheme="bdf2"')
        if theta is None:
            return 1.0 if self._is_bdf2 or self._constrained else 0.5
        if theta < 1 and self._constrained:
            warn(
                "oscillating_steps",
                f"with theta = {theta:g}, the unknowns that have no time derivative can oscillate; {DAMPED}",
                self.space.comm,
            )
        return theta

    @property
    def time_order(self) -> int:  # type: ignore[override]
        """:meta private:"""
        return 2 if self.theta == 0.5 or self._is_bdf2 else 1

    @cached_property
    def evolution(self) -> Evolution:
        """The equations and their time steps.

        :meta private:
        """
        grid = TimeGrid(self.space.times, self.substeps, self.theta, self._is_bdf2)
        return Evolution(self, self._forms, self._initial, self._bcs, grid, self._dirichlet)

    @stop_annotating()
    def _check_takes_start(self) -> None:
        if self.evolution.varying_initial() is not None:
            raise InputError("the decision sets this model's initial state, so no other can be given")

    def refined(self, factor: int) -> TransientModel:
        """Return the same model with each time step divided into `factor`."""
        factor = whole_number(factor, "the factor", 1)
        other = copy.copy(self)
        for name in ("evolution", "doubts"):
            vars(other).pop(name, None)
        other.substeps = self.substeps * factor
        other._steppers = {}
        other._derived = {}
        other._taken = {}
        return other

    # These four are released names for what the `evolution` does.

    def bcs(self, time: float) -> list[Any]:
        """Return the Dirichlet conditions at a time.

        :meta private:
        """
        return self.evolution.bcs(time)

    def initial(self, inputs: Any) -> Any:
        """Return the initial expressions for the decision's value at the start.

        :meta private:
        """
        return self.evolution.initial(inputs)

    def initial_row(self) -> Array:
        """Return the initial state for the current inputs, with the boundary values put in. Collective.

        :meta private:
        """
        return self.evolution.initial_row()

    def extrapolation(self, step: int) -> float:
        """Return c in the state uₙ + c (uₙ − uₙ₋₁) at which a step evaluates its explicit terms.

        :meta private:
        """
        return self.evolution.grid.extrapolation(step)

    @cached_property
    def _schemes(self) -> list[Scheme]:
        """The ways to take a run, the fastest first. Each is tried when those before it have failed."""
        forms = self._forms
        schemes = [Scheme(split=forms.explicit is not None, careful=self._constrained)]
        if forms.explicit is not None:
            schemes.append(Scheme(split=True, careful=True))
        schemes.append(Scheme(split=False, careful=True))
        if switches(forms.whole, [forms.state, forms.rate]):
            schemes.append(Scheme(split=False, careful=True, lagged=True))
        return list(dict.fromkeys(schemes))

    def _stepper_for(self, scheme: Scheme) -> TimeStepper:
        if scheme not in self._steppers or self._steppers[scheme].is_broken:
            tuned = {} if scheme.careful or "pc_type" in self._chosen else self.stepping_options
            self._steppers[scheme] = TimeStepper(self.evolution, scheme, tuned | self._chosen)
        return self._steppers[scheme]

    @property
    def _stepper(self) -> TimeStepper:
        return self._stepper_for(self._schemes[0])

    def _attempts(self, attempt: Callable[[Scheme], Value]) -> Value:
        """Return the outcome of the first scheme that does not fail."""
        unstable = False
        if keeps_old_matrices(self._chosen):  # no run may depend on those before it
            self._steppers = {}
        for scheme in self._schemes:
            if scheme.split and unstable:
                continue
            try:
                outcome = attempt(scheme)
            except DivergenceError as error:
                unstable, failure = unstable or isinstance(error, ExtrapolationError), error
                continue
            if scheme.lagged:
                warn("lagged_conditions", LAGGED, self.space.comm)
            if self._schemes[0].split and not scheme.split:
                warn("implicit_fallback", FALLBACK, self.space.comm)
            return outcome
        raise failure

    @stop_annotating()
    def _run(self, decision: Array, parameters: Array | None, stride: int) -> tuple[Array, Scheme]:
        """Return the state after every so many steps, and the scheme that gave them."""
        self.set_parameters(parameters)

        def attempt(scheme: Scheme) -> tuple[Array, Scheme]:
            states = self._stepper_for(scheme).run(decision, stride)
            self._proven = scheme == self._schemes[0]
            return states, scheme

        states, scheme = self._attempts(attempt)
        self._taken[digest(decision, parameters)] = self._stencils_of(scheme)
        if self.theta == 1:  # otherwise the term that pins the nullspace holds within the steps
            self.nullspace.check_solutions(states[1:])
        return self.nullspace.centered(states), scheme

    @stop_annotating()
    def _solve(self, decision: Array, parameters: Array | None) -> Array:
        trajectory, scheme = self._run(decision, parameters, self.substeps)
        may_ring = self.calls <= 1 and self.theta < 1 and not self._constrained
        equations = self._stepper_for(scheme).equations
        if may_ring and self.evolution.lacks_inertia(trajectory, equations.matrices.get(RATE)):
            warn(
                "oscillating_steps",
                f"part of the domain has no time derivative, and can oscillate; {DAMPED}",
                self.space.comm,
            )
        if self.calls <= 1 and self._constrained and not self.nullspace:
            warn_if_undetermined(equations.residual, trajectory[-1], equations.boundary, self.space)
        return trajectory

    @stop_annotating()
    def warm_up(self, decision: Array, parameters: Array | None) -> None:
        """Take the first step of a run, which loads the kernels and analyses the matrix's pattern."""
        if not self.calls:
            self.set_parameters(parameters)
            with suppress(DivergenceError):
                start = self._stepper.start(decision)
                self._stepper.resume(decision, range(1), start, start, lambda *_: None)

    def all_states(self, decision: Array, parameters: Array | None) -> tuple[Array, int]:
        states, scheme = self._run(decision, parameters, 1)
        return states, self._stencils_of(scheme)

    def _stencils_of(self, scheme: Scheme) -> int:
        return -1 if scheme.lagged else int(self._forms.explicit is not None and not scheme.split)

    def states_of(self, trajectory: Array, decision: Array, parameters: Array | None) -> tuple[Array, int]:
        is_sole = not any(map(self._stencils_of, self._schemes))
        taken = 0 if is_sole else self._taken.get(digest(decision, parameters))
        return self.all_states(decision, parameters) if taken is None or self.substeps > 1 else (trajectory, taken)

    @stop_annotating()
    def recomputed(
        self, decision: Array, parameters: Array | None, checkpoints: int, visit: Visit
    ) -> tuple[Recomputed, int]:
        """Do what `all_states` does, but keep only a few states. Each is visited once, unless the run starts over.

        :meta private:
        """
        self.set_parameters(parameters)

        def attempt(scheme: Scheme) -> tuple[Recomputed, int]:
            stepper = self._stepper_for(scheme)
            visit(0, start := stepper.start(decision))
            states = Recomputed(partial(stepper.resume, decision), start, checkpoints)
            states.reach(last := len(self.evolution.grid.lengths), visit)
            if self.theta == 1:
                self.nullspace.check_solutions(states[last][None])
            self._proven = scheme == self._schemes[0]
            return states, self._stencils_of(scheme)

        return self._attempts(attempt)

    def _shared(self) -> TimeStepper | None:
        """Return the first stepper, if a run has shown that it works and if it can serve others."""
        return self._stepper if self._proven and self._stepper.can_share else None

    @stop_annotating()
    def explains(self, trajectory: Array, decision: Array, parameters: Array | None) -> bool:
        self.set_parameters(parameters)
        # The care taken changes no equation.
        schemes = {(scheme.split, scheme.lagged): scheme for scheme in reversed(self._schemes)}
        ordered = [scheme for scheme in self._schemes if scheme in schemes.values()]
        return any(self._stepper_for(scheme).explains(trajectory, decision) for scheme in ordered)

    def _definition(self) -> Definition:
        evolution, forms, grid = self.evolution, self._forms, self.evolution.grid

        def probe(state: Array, inputs: Array) -> list[Array]:
            self.set_inputs(inputs)
            set_row(forms.state, state)
            rates = [state[part] ** (2 if field.is_nodal else 1) for field, part in self.space.parts()]
            set_row(forms.rate, np.hstack(rates))  # a square would lose the signs that follow the facets
            forms.time.assign(grid.stages[-1])
            evolution.bcs(grid.times[-1])
            return [get_row(fd.assemble(form)) for form in forms.written]

        def start(inputs: Array) -> Array:
            self.set_inputs(inputs)
            return evolution.initial_row()

        def boundaries() -> Iterator[Array]:
            changes = evolution.moving_boundary or evolution.dirichlet is not None
            return map(evolution.boundary_row, grid.times if changes else grid.times[:1])

        steps = (self.substeps, self.theta, *["bdf2"] * self._is_bdf2)
        return Definition(forms.written, forms.variables, probe, start, boundaries, self.decisions, steps, self._chosen)

    @stop_annotating()
    def discretized(self) -> Discrete:
        def pivots() -> bool:
            return self._constrained or (len(self._steppers) > 1 and not self._proven)

        return replace(self.evolution.discretized(), pivots=pivots, stepper=self._shared)

    def record(self, recorder: Recorder) -> None:
        options = self.taped_options(pivoting=self._constrained or not self._proven)

        def attempt(scheme: Scheme) -> None:
            recorder.restart(replayable=scheme == self._schemes[0])
            with named_divergence():
                TapedStepper(self._stepper_for(scheme).equations, options, recorder).run()

        self._attempts(attempt)


def _theta_from(options: Options) -> float | None:
    """Return the θ that PETSc options ask for. Any other way of stepping would not be the model's."""
    kind = options.get("ts_type", "theta")
    others = [name for name in options if re.match("ts_(dt|time_step|max_|adapt_type|theta_endpoint)", name)]
    if kind not in ("theta", "beuler") or any(options[name] != "none" for name in others):
        named = f"ts_type {kind}" if kind not in ("theta", "beuler") else others[0]
        raise InputError(f"the option {named} is not supported; set the model's times, substeps, theta and scheme")
    theta = 1.0 if kind == "beuler" else options.get("ts_theta_theta")
    if theta is not None and not 0.5 <= float(theta) <= 1:
        raise InputError(f"ts_theta_theta must lie between 0.5 and 1, got {theta}")
    return theta and float(theta)
