"""PETSc TS around the forms of a transient model."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import firedrake as fd
import numpy as np
from firedrake import dmhooks
from firedrake.adjoint import stop_annotating

from hdsa_fe.errors import DivergenceError
from hdsa_fe.fom.forms.base import with_boundary
from hdsa_fe.fom.forms.evolution import Evolution
from hdsa_fe.fom.forms.failures import check_extrapolation
from hdsa_fe.fom.forms.newton import FieldwiseTest, acceptance, agree, newton_options, solves
from hdsa_fe.fom.forms.step_equations import Scheme, StepEquations
from hdsa_fe.linalg.arrays import Array
from hdsa_fe.linalg.options import ALGEBRAIC, apply_options, inserted_options
from hdsa_fe.linalg.petsc import PETSc

#: A stored run with substeps is checked by stepping through this many of its intervals again,
CHECKED_INTERVALS = 4
#: and each must end within this share of the stored state.
CHECKED_SHARE = 1e-5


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
        self.affine, space = self.equations.affine, self.model.space
        self.options = newton_options(chosen, space.comm, pivoting=scheme.careful) | {"mat_type": "aij"}
        if self.equations.constant_jacobian and not scheme.careful:
            self.options.setdefault("snes_type", "ksponly")
        self._own = {name: value for name, value in self.options.items() if name != "mat_type"} | {"ts_type": "theta"}

        self._operator = self.equations.assemble_jacobian(1.0).copy()
        self._solution, work = self._operator.createVecs()
        self._factored_shift, self._refactored = 0.0, False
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
        self._host = None if self.options["pc_type"] in ALGEBRAIC else self._lend_mesh()
        with self._in_context():
            apply_options(self.solver, self.model.options_prefix, self._own)
        FieldwiseTest.attach(self.solver.getSNES(), space)

    def _lend_mesh(self) -> Any:
        """Show the linear solver the fields, forms and mesh, as a Firedrake solver would.

        Field splits, multigrid and Firedrake's own preconditioners need them. TS keeps a DM of its own, since
        solvers that share one overwrite each other's callbacks.
        """
        equations, conditions = self.equations, self.evolution.bcs(self.evolution.grid.times[0])
        problem = fd.NonlinearVariationalProblem(equations.form, equations.state, conditions, J=equations.jacobian)
        host = fd.NonlinearVariationalSolver(problem, solver_parameters={"mat_type": "aij"})
        linear = self.solver.getSNES().getKSP()
        linear.setDM(self.model.function_space.dm)
        linear.setDMActive(PETSc.KSP.DMActive.ALL, False)
        return host

    @contextmanager
    def _in_context(self) -> Iterator[None]:
        # Nested solvers, such as a preconditioner's blocks, read their options only when they are first used.
        with inserted_options(self.model.options_prefix, self._own):
            if self._host is None:
                yield
                return
            with dmhooks.add_hooks(self.model.function_space.dm, self._host, appctx=self._host._ctx):
                yield

    def _guess(self, _: PETSc.SNES, stage: PETSc.Vec) -> None:
        stage.array[:] = self.equations.guess

    def _evaluate(self, _: PETSc.TS, time: float, state: PETSc.Vec, rate: PETSc.Vec, result: PETSc.Vec) -> None:
        self.equations.evaluate(state, rate, result)

    def _linearize(self, _: PETSc.TS, time: float, state: PETSc.Vec, rate: PETSc.Vec, shift: float, *__: Any) -> None:
        equations = self.equations
        if equations.constant_jacobian and abs(shift - self._factored_shift) < 1e-9 * shift:
            return  # an untouched matrix keeps its factors
        self._factored_shift, self._refactored = shift, True
        equations.linearize(state, rate, shift, self._operator)

    def _advance(self, decision: Array, steps: range, current: Array, previous: Array) -> Iterator[Array]:
        """Yield the state after each of some steps."""
        grid, solver, equations = self.evolution.grid, self.solver, self.equations
        self._solution.array[:] = current
        solver.setSolution(self._solution)
        solver.setTime(grid.times[steps.start])
        solver.setStepNumber(0)
        solver.restartStep()
        for step in steps:
            if equations.enter(step, decision, current, previous):
                self._factored_shift = 0.0
            solver.setTimeStep(grid.lengths[step])
            solver.setConvergedReason(0)
            solver.step()
            where = f"the full model diverges in the step from t = {grid.times[step]:g}"
            if solver.getConvergedReason() < 0:
                raise DivergenceError(f"{where} (SNES reason {solver.getSNES().getConvergedReason()})")
            previous, current = current, self._solution.array_r.copy()
            if self._is_unchecked() and not self._step_holds(previous, current):
                raise DivergenceError(f"{where}: its linear solve left a large residual")
            if equations.ahead is not None:
                stage = previous + grid.theta * (current - previous)
                check_extrapolation(step, equations.ahead, stage, self.model.space)
            yield current

    def _is_unchecked(self) -> bool:
        """Tell whether the step was the first to use new factors, with no Newton iteration to check them."""
        if not (self._refactored and self.equations.constant_jacobian and self.options.get("snes_type") == "ksponly"):
            return False
        self._refactored = self._solution.norm() == 0  # a step in which nothing happens shows nothing
        return True

    def _step_holds(self, before: Array, after: Array) -> bool:
        """Tell whether two states solve the step that was entered last."""
        equations, space = self.equations, self.model.space
        stage = before + self.evolution.grid.theta * (after - before)
        if not agree(after, with_boundary(after, equations.boundary), space):
            return False
        return solves(equations.residual, stage, equations.guess, space, acceptance(self.options))

    def _start(self, decision: Array) -> Array:
        self._factored_shift = 0.0
        self.model.enter_time(self.evolution.grid.times[0])
        self.equations.fit_nullspace(decision)
        self.equations.prepare()
        self.model.set_inputs(self.evolution.inputs(decision, None))
        return self.evolution.initial_row()

    def run(self, decision: Array, stride: int) -> Array:
        """Return the start, and the state after every `stride` steps, at a flat decision. Collective."""
        grid, space = self.evolution.grid, self.model.space
        trajectory = np.empty((len(grid.lengths) // stride + 1, space.local_size))
        trajectory[0] = start = self._start(decision)
        with self._in_context():
            for step, state in enumerate(self._advance(decision, range(len(grid.lengths)), start, start)):
                if (step + 1) % stride == 0:
                    trajectory[(step + 1) // stride] = state
        return trajectory

    def explains(self, trajectory: Array, decision: Array) -> bool:
        """Tell whether this scheme gives a trajectory, at less than the cost of a run. Collective."""
        grid, space = self.evolution.grid, self.model.space
        if not agree(trajectory[0], self._start(decision), space):
            return False
        if grid.substeps > 1:
            return all(self._repeats(trajectory, decision, output) for output in self._checked_intervals())
        for step in range(len(grid.lengths)):
            self.equations.enter(step, decision, trajectory[step], trajectory[max(step - 1, 0)])
            if not self._step_holds(trajectory[step], trajectory[step + 1]):
                return False
        return True

    def _checked_intervals(self) -> list[int]:
        if self.equations.explicit is not None:  # later intervals would need the step before them, which is not stored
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
