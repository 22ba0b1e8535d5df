"""Steady full models given as UFL forms."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from firedrake.adjoint import stop_annotating

from hdsa_fe.errors import DivergenceError, InputError
from hdsa_fe.fom.forms.base import with_boundary
from hdsa_fe.fom.forms.conditions import is_function, written_in
from hdsa_fe.fom.forms.controlled import controlled
from hdsa_fe.fom.forms.definition import Definition
from hdsa_fe.fom.forms.discrete import Discrete
from hdsa_fe.fom.forms.failures import named_divergence
from hdsa_fe.fom.forms.inputs import InputFunction
from hdsa_fe.fom.forms.meshed import Parameters
from hdsa_fe.fom.forms.newton import (
    LOOSE,
    UNSOLVED,
    FieldwiseTest,
    acceptance,
    agree,
    newton_options,
    skips_test,
    solves,
)
from hdsa_fe.fom.forms.nullspace import warn_if_undetermined
from hdsa_fe.fom.forms.solved import AdjointModel
from hdsa_fe.fom.forms.taping import Recorder
from hdsa_fe.linalg.arrays import Array
from hdsa_fe.linalg.callbacks import own_errors
from hdsa_fe.linalg.internals import reclaim
from hdsa_fe.linalg.options import inserted_options, keeps_old_matrices, needs_mesh
from hdsa_fe.spaces.decisions import DecisionSpace
from hdsa_fe.spaces.finite_elements import get_row, set_row


class SteadyModel(AdjointModel):
    """The solution u of residual(u, v, z) = 0 for all v.

    Parameters
    ----------
    function_space
        Lagrange, H(div) or H(curl) elements, or a mixture.
    residual : callable (u, v, z) -> form
        z is a vector of numbers, or a function if the decision is a `Field`.
    decisions
    bcs
        Dirichlet conditions, or a function of z that returns them with UFL expressions as their values.
    guess
        Where Newton's method starts: an expression, or one for each field.
    parameters
        What changes between training and use: a `Constant` that the forms contain, or a
        function that takes the values as an array and updates the forms' coefficients.
    names
        One for each field.
    solver_parameters, options_prefix
        As in Firedrake. The default is Newton's method with a direct solver that pivots, or an iterative one
        if the model is large.
    nullspace
        A Firedrake `VectorSpaceBasis` or `MixedVectorSpaceBasis` of the states that the equations cannot see, such as
        a constant pressure. Solutions are then orthogonal to it: the pressure has the mean zero.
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
        nullspace: Any = None,
    ) -> None:
        if len(decisions.knots) > 1:
            raise InputError("a steady model cannot take a time series, or a Field with knots, as its decision")
        super().__init__(
            function_space, decisions, (0.0,), names, parameters, solver_parameters, options_prefix, nullspace
        )
        self.residual, self.guess = residual, guess
        conditions = controlled(self, bcs, timed=False) if is_function(bcs) else (self.listed(bcs, is_fixed=True), None)
        self.bcs: list[Any] = conditions[0]
        self._dirichlet: Any = conditions[1]
        self._state = fd.Function(self.function_space)
        written = residual(self._state, fd.TestFunction(self.function_space), self.inputs)
        self._written, self._form = self.prepared(written, [self._state, self.inputs])
        self._pinned = self.nullspace.pinned(self._form, self._state)
        self._chosen = self.chosen_options()
        self._options = newton_options(self.with_linear_solver(self._chosen), self.space.comm, pivoting=True)
        self._solver = self._new_solver()

    def _new_solver(self) -> Any:
        problem = fd.NonlinearVariationalProblem(self._pinned, self._state, self.bcs)
        with own_errors(self._chosen), inserted_options(self.options_prefix, self._options):
            solver = fd.NonlinearVariationalSolver(
                problem, solver_parameters=self._options, options_prefix=self.options_prefix
            )
        FieldwiseTest.attach(solver.snes, self.space, self._options)
        return solver

    @stop_annotating()
    def _solve(self, decision: Array, parameters: Array | None) -> Array:
        self.set_parameters(parameters)
        guess = self._started(decision)
        # Firedrake would leave these options in PETSc's database, where the next model takes them for the user's.
        solver = self._solver or self._new_solver()
        self._solver = None
        if needs_mesh(self._options):
            reclaim(solver)
        try:
            with named_divergence(), own_errors(self._chosen), inserted_options(self.options_prefix, self._options):
                solver.solve()
        except DivergenceError:
            self._check_uniqueness(guess)
            raise
        # One that was interrupted is left in no usable state, and no run may depend on those before it.
        self._solver = None if keeps_old_matrices(self._chosen) else solver
        states = get_row(self._state)[None]
        if skips_test(self._chosen):
            guess = with_boundary(guess, self._boundary())
            if not solves(self._residual, states[0], guess, self.space, LOOSE):
                self.doubt("unsolved_equations", UNSOLVED)
        self._check_uniqueness(states[0])
        self.nullspace.check_solutions(states)
        return self.nullspace.centered(states)

    def all_states(self, decision: Array, parameters: Array | None) -> tuple[Array, int]:
        return np.repeat(self.solve(decision, parameters), 2, axis=0), 0

    def states_of(self, trajectory: Array, decision: Array, parameters: Array | None) -> tuple[Array, int]:
        return np.repeat(trajectory, 2, axis=0), 0

    def _boundary(self) -> Array:
        return self.boundary_values(self.bcs)

    def _started(self, decision: Array) -> Array:
        """Put the decision and the guess into the forms, and return the guess."""
        set_row(self._state, guess := self._guess(decision))
        self.nullspace.fit(
            lambda: fd.assemble(fd.derivative(self._form, self._state), mat_type="aij").petscmat, self._boundary
        )
        return guess

    def _check_uniqueness(self, state: Array) -> None:
        if self.calls <= 1 and not self.nullspace:
            warn_if_undetermined(self._residual, state, self._boundary(), self.space)

    def _guess(self, inputs: Array) -> Array:
        self.set_inputs(inputs)
        return self.row(*self.guess) if isinstance(self.guess, list | tuple) else self.row(self.guess)

    def _residual(self, state: Array) -> Array:
        set_row(self._state, state)
        return self.nullspace.balanced(get_row(fd.assemble(self._form, bcs=self.bcs)))

    @stop_annotating()
    def explains(self, trajectory: Array, decision: Array, parameters: Array | None) -> bool:
        self.set_parameters(parameters)
        (state,) = trajectory
        guess = with_boundary(self._guess(decision), self._boundary())
        if not agree(state, self.nullspace.centered(with_boundary(state, self._boundary())), self.space):
            return False
        return solves(self._residual, state, guess, self.space, acceptance(self._options))

    def _definition(self) -> Definition:
        def probe(state: Array, inputs: Array) -> list[Array]:
            self.set_inputs(inputs)
            set_row(self._state, state)
            return [get_row(fd.assemble(self._written))]

        def boundaries() -> list[Array]:
            return [self._boundary()]

        variables = [self._state, self.inputs]
        return Definition(
            [self._written], variables, probe, self._guess, boundaries, self.decisions, None, self._chosen
        )

    def discretized(self) -> Discrete:
        def start() -> Array:
            return with_boundary(self.row(*self.by_field(self.guess)), self._boundary())

        stencil = np.array([[[1.0, 0.0, 0.0]]])
        times = np.zeros(2)
        outputs = np.array([1])
        return Discrete(
            self._form,
            [self._state],
            [stencil],
            times,
            np.ones((2, 1)),
            outputs,
            lambda _: None,
            lambda _: self._boundary(),
            False,
            start,
            dirichlet=self._dirichlet,
            conditions=lambda _: self.bcs,
            given=lambda: written_in(self.bcs),
        )

    def record(self, recorder: Recorder) -> None:
        # The unknown vanishes on the boundary, since a tape would take over the user's own conditions.
        unknown, state = fd.Function(self.function_space), fd.Function(self.function_space)
        inputs = InputFunction.within(self._form, self.decisions, self.mesh)
        with stop_annotating():
            boundary = self.function(np.nan_to_num(self._boundary()))
            set_row(unknown, self._started(recorder.decision))
        lifted = unknown + boundary if self.bcs else unknown
        form = recorder.borrow(ufl.replace(self._pinned, {self._state: lifted, self.inputs: inputs.function}))
        problem = fd.NonlinearVariationalProblem(form, unknown, [each.reconstruct(g=0) for each in self.bcs])
        solver = fd.NonlinearVariationalSolver(problem, solver_parameters=self.taped_options(pivoting=True))
        for _ in recorder.steps(1):
            recorder.load(inputs, np.ones(1))
            if self._dirichlet is not None:
                self._dirichlet.record(recorder, boundary, get_row(boundary), np.ones(1))
            solver.solve()
            recorder.combine(state, (1.0, unknown), (1.0, boundary))
            recorder.visit(0, state)
