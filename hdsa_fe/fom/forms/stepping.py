"""PETSc TS around the forms of a transient model."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from typing import Any, NoReturn

import numpy as np
from firedrake.adjoint import stop_annotating

from hdsa_fe.errors import DivergenceError
from hdsa_fe.fom.forms.base import with_boundary
from hdsa_fe.fom.forms.evolution import Evolution
from hdsa_fe.fom.forms.hosting import FormSolver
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
from hdsa_fe.fom.forms.recomputed import Visit
from hdsa_fe.fom.forms.ringing import RINGS, Ringing
from hdsa_fe.fom.forms.step_equations import Scheme, StepEquations
from hdsa_fe.linalg.arrays import Array
from hdsa_fe.linalg.callbacks import own_errors
from hdsa_fe.linalg.operators import solve_rows
from hdsa_fe.linalg.options import affecting_results, apply_options, can_transpose, inserted_options, needs_mesh
from hdsa_fe.linalg.petsc import PETSc
from hdsa_fe.linalg.refinement import Refinement
from hdsa_fe.linalg.scalable import TOLERANCE, checks_itself
from hdsa_fe.linalg.shell import precondition_with, shell_matrix

#: A stored run with substeps is checked by stepping through this many of its intervals again,
CHECKED_INTERVALS = 4
#: and each must end within this share of the stored state.
CHECKED_SHARE = 1e-5
#: The tolerance of an iterative solve that Newton's method goes on from.
WITHIN_NEWTON = 1e-6


class TimeStepper:
    """One TS solver, which every run of a model reuses.

    Parameters
    ----------
    evolution, scheme
    chosen
        The solver options that the user chose.
    """

    @stop_annotating()
    def __init__(self, evolution: Evolution, scheme: Scheme, chosen: Mapping[str, Any]) -> None:
        self.evolution, self.scheme, self.model = evolution, scheme, evolution.model
        self.equations = StepEquations(evolution, scheme)
        space, is_linear = self.model.space, self.equations.constant_jacobian
        self._chosen = affecting_results(self.model.chosen_options())
        chosen = self.model.with_linear_solver(dict(chosen), TOLERANCE if is_linear else WITHIN_NEWTON)
        self.options = newton_options(chosen, space.comm, pivoting=scheme.careful)
        # Only the toolkit's own solvers are known to need no Newton iteration behind them.
        self._is_direct = is_linear and not scheme.careful and not self._chosen
        if self._is_direct:
            self.options["snes_type"] = "ksponly"
        self.hosted = FormSolver(self.equations.jacobian, self.options) if needs_mesh(self.options) else None
        own = {name: value for name, value in self.options.items() if name.startswith(("snes_", "ts_"))}
        self._own = own | {"ksp_type": "preonly", "pc_type": "none"} if self.hosted else self.options
        self._own = {name: value for name, value in self._own.items() if name != "mat_type"} | {"ts_type": "theta"}

        if self.hosted is None:
            self._operator = self.equations.new_operator()
        else:
            self._operator = shell_matrix(space.local_size, self.equations.act, space.comm, is_symmetric=False)
        self._solution, work = self._operator.createVecs()
        self._refinement = Refinement(self._operator, space.slices)
        self._extrapolations = evolution.extrapolations()
        self._factored_shift, self._refactored, self._step = 0.0, False, 0
        self.solver = PETSc.TS().create(space.comm)
        self.solver.setType("theta")
        self.solver.setTheta(evolution.grid.theta)
        self.solver.setIFunction(self._evaluate, work)
        self.solver.setIJacobian(self._linearize, self._operator)
        self.solver.setMaxSteps(len(evolution.grid.times))
        self.solver.setExactFinalTime(PETSc.TS.ExactFinalTime.STEPOVER)
        self.solver.setMaxSNESFailures(-1)
        self.solver.setMaxStepRejections(0)
        self.solver.setErrorIfStepFails(False)
        self.solver.getSNES().setInitialGuess(self._guess)
        with self._in_context():
            apply_options(self.solver, self.model.options_prefix, self._own)
        if self.hosted is not None:
            precondition_with(self.solver.getSNES().getKSP(), self.hosted.solve)
        FieldwiseTest.attach(self.solver.getSNES(), space, self.options)
        #: Whether an error has left PETSc's solver in no usable state.
        self.is_broken = False

    @contextmanager
    def _in_context(self) -> Iterator[None]:
        # Nested solvers, such as a preconditioner's blocks, read their options only when they are first used.
        with own_errors(self._chosen), inserted_options(self.model.options_prefix, self._own):
            try:
                yield
            except (PETSc.Error, SystemError):
                self.is_broken = True
                raise

    def _guess(self, _: PETSc.SNES, stage: PETSc.Vec) -> None:
        stage.array[:] = self.equations.guess

    def _evaluate(self, _: PETSc.TS, time: float, state: PETSc.Vec, rate: PETSc.Vec, result: PETSc.Vec) -> None:
        self.equations.evaluate(state, rate, result)

    def _linearize(self, _: PETSc.TS, time: float, state: PETSc.Vec, rate: PETSc.Vec, shift: float, *__: Any) -> None:
        if not self.equations.constant_jacobian:
            self.equations.place(state, rate)
        self._update_operator(shift)

    def _update_operator(self, shift: float) -> None:
        equations = self.equations
        if equations.constant_jacobian and not equations.is_stale and abs(shift - self._factored_shift) < 1e-9 * shift:
            return  # an untouched matrix keeps its factors
        self._factored_shift, self._refactored = shift, True
        if self.hosted is None:
            equations.linearize(shift, self._operator)
        else:
            equations.set_shift(shift)
            equations.is_stale = False
            self.hosted.renew(self.evolution.bcs(self.evolution.grid.times[self._step + 1]))

    @property
    def can_share(self) -> bool:
        """Whether its matrices and factors serve tangents and adjoints too."""
        is_plain = not (self.evolution.moving_boundary or self.model.nullspace or self._chosen or self.is_broken)
        return self.equations.constant_jacobian and is_plain and can_transpose(self.options)

    def solve(self, step: int, rows: Array, transposed: bool) -> Array:
        """Invert the derivative of a step's residual in its new state, once the equations are prepared. Collective."""
        grid = self.evolution.grid
        linear = self.solver.getSNES().getKSP()
        self._update_operator(1 / (grid.theta * grid.spans[step]))
        linear.setOperators(self._operator)
        with own_errors() if linear.getType() == "preonly" else self._in_context():
            if checks_itself(self.options):
                return solve_rows(linear, rows, transposed) / grid.theta
            checked = self._refinement.solve_by_factors if linear.getType() == "preonly" else self._refinement.solve
            return checked(partial(solve_rows, linear), rows, transposed) / grid.theta

    def _fail(self, step: int, cause: str) -> NoReturn:
        self._factored_shift = 0.0  # the factors may be at fault, so the next run must check its own
        raise DivergenceError(
            f"the full model diverges in the step from t = {self.evolution.grid.times[step]:g}{cause}"
        )

    def _advance(self, decision: Array, steps: range, current: Array, previous: Array) -> Iterator[Array]:
        """Yield the state after each of some steps."""
        grid, solver, equations = self.evolution.grid, self.solver, self.equations
        self.model.set_inputs(self.evolution.inputs(decision, steps.start))
        equations.prepare(steps.start)
        self._solution.array[:] = current
        solver.setSolution(self._solution)
        solver.setTime(grid.times[steps.start])
        solver.setStepNumber(0)
        solver.restartStep()
        may_stop_short = skips_test(self._chosen) and "unsolved_equations" not in self.model.doubts
        for step in steps:
            equations.enter(step, decision, current, previous)
            self._step = step
            if grid.carries[step]:
                self._solution.array[:] = equations.origin
            solver.setTimeStep(grid.spans[step])
            solver.setConvergedReason(0)
            solver.step()
            if solver.getConvergedReason() < 0:
                self._fail(step, f" (SNES reason {solver.getSNES().getConvergedReason()})")
            previous, current = current, self._solution.array_r.copy()
            if self._is_unchecked() and not self._step_holds(previous, current):
                self._fail(step, ": its linear solve left a large residual")
            if may_stop_short and not self._step_holds(previous, current, LOOSE):
                self.model.doubt("unsolved_equations", UNSOLVED)
            if equations.ahead is not None:
                self._extrapolations.check(step, equations.ahead, previous + grid.theta * (current - previous))
            yield current

    def resume(self, decision: Array, steps: range, current: Array, previous: Array, visit: Visit) -> None:
        """Take some steps from the two states before them, and visit each new state. Collective."""
        with self._in_context():
            for step, state in zip(steps, self._advance(decision, steps, current, previous), strict=True):
                visit(step + 1, state)

    def _is_unchecked(self) -> bool:
        """Tell whether the step was the first to use new factors, with no Newton iteration to check them."""
        if not (self._refactored and self._is_direct):
            return False
        self._refactored = self._solution.norm() == 0  # a step in which nothing happens shows nothing
        return True

    def _step_holds(self, before: Array, after: Array, share: float | None = None) -> bool:
        """Tell whether two states solve the step that was entered last."""
        equations, space = self.equations, self.model.space
        stage = before + self.evolution.grid.theta * (after - before)
        if not agree(after, with_boundary(after, equations.boundary), space):
            return False
        return solves(equations.residual, stage, equations.guess, space, share or acceptance(self.options))

    def start(self, decision: Array) -> Array:
        """Return the initial state. Collective."""
        self.model.enter_time(self.evolution.grid.times[0])
        self.equations.fit_nullspace(decision)
        self.model.set_inputs(self.evolution.inputs(decision, None))
        return self.evolution.initial_row()

    def run(self, decision: Array, stride: int) -> Array:
        """Return the start, and the state after every `stride` steps, at a flat decision. Collective."""
        steps = len(self.evolution.grid.lengths)
        trajectory = np.empty((steps // stride + 1, self.model.space.local_size))
        trajectory[0] = start = self.start(decision)
        may_ring = self.evolution.grid.theta < 1 and "oscillating_steps" not in self.model.doubts
        ringing = Ringing(self.evolution, start) if may_ring else None

        def keep(number: int, state: Array) -> None:
            if number % stride == 0:
                trajectory[number // stride] = state
            if ringing is not None:
                ringing.visit(number, state)

        self.resume(decision, range(steps), start, start, keep)
        if ringing is not None and (found := ringing.found(trajectory)):
            self.model.doubt("oscillating_steps", RINGS.format(name=found[0], percent=100 * found[1]))
        return trajectory

    def explains(self, trajectory: Array, decision: Array) -> bool:
        """Tell whether this scheme gives a trajectory, at less than the cost of a run. Collective."""
        grid, space = self.evolution.grid, self.model.space
        if not agree(trajectory[0], self.start(decision), space):
            return False
        if grid.substeps > 1:
            return all(self._repeats(trajectory, decision, output) for output in self._checked_intervals())
        self.equations.prepare(0)
        for step in range(len(grid.lengths)):
            self.equations.enter(step, decision, trajectory[step], trajectory[max(step - 1, 0)])
            if not self._step_holds(trajectory[step], trajectory[step + 1]):
                return False
        return True

    def _checked_intervals(self) -> list[int]:
        # Later intervals would need the step before them, which is not stored.
        if self.equations.explicit is not None or self.evolution.grid.is_bdf2:
            return [0]
        last = len(self.model.space.times) - 2
        return np.unique(np.linspace(0, last, min(CHECKED_INTERVALS, last // 4 + 2)).round().astype(int)).tolist()

    def _repeats(self, trajectory: Array, decision: Array, output: int) -> bool:
        substeps, start = self.evolution.grid.substeps, trajectory[output]
        with self._in_context():
            try:
                for state in self._advance(decision, range(output * substeps, (output + 1) * substeps), start, start):
                    end = state
            except DivergenceError:
                return False
        end = self.model.nullspace.centered(end)
        return agree(trajectory[output + 1], end, self.model.space, max(CHECKED_SHARE, acceptance(self.options)))
