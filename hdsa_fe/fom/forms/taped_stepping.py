"""The steps of the TS solver, taken again with Firedrake's own solver, which pyadjoint can tape."""

from __future__ import annotations

from functools import partial
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from firedrake.adjoint import stop_annotating

from hdsa_fe.errors import InputError
from hdsa_fe.fom.forms.analysis import terminals
from hdsa_fe.fom.forms.inputs import InputFunction
from hdsa_fe.fom.forms.step_equations import StepEquations
from hdsa_fe.fom.forms.taping import Recorder
from hdsa_fe.linalg.arrays import Array
from hdsa_fe.linalg.options import Options


class TapedStepper:
    """Puts one run on a recorder's tape.

    Whatever a step's solve reads is written within that step. Under checkpointing, pyadjoint drops a step's inputs
    before it takes the step's adjoint, and would then differentiate at the wrong state.

    Parameters
    ----------
    equations
        Those of the solver to follow.
    options, recorder
    """

    def __init__(self, equations: StepEquations, options: Options, recorder: Recorder) -> None:
        self.equations, self.options, self.recorder = equations, options, recorder
        self.evolution, self.model, self.grid = equations.evolution, equations.model, equations.evolution.grid
        if self.evolution.boundary_moves_coefficients:
            raise InputError("bcs changes a coefficient of the residual, which the twin cannot follow; use its t")
        with stop_annotating():
            equations.fit_nullspace(recorder.decision)
        space = self.model.function_space
        self.state, self.before, self.unknown, self.boundary = (fd.Function(space) for _ in range(4))
        self.ahead, self.last_rate = fd.Function(space), fd.Function(space)
        self.origin = fd.Function(space) if self.grid.is_bdf2 else self.before
        self._extrapolations = self.evolution.extrapolations()
        self.time, self.length = (fd.Function(fd.FunctionSpace(self.model.mesh, "R", 0)) for _ in range(2))
        self.inputs = InputFunction.within(equations.form, self.model.decisions, self.model.mesh)
        self.bounded = self.evolution.moving_boundary or bool(self.evolution.bcs(self.grid.times[0]))
        self.form = recorder.borrow(self._form())
        self.initial = recorder.borrow(self.evolution.initial(self.inputs.function))
        self.timed = self.time in terminals(self.form)
        self._solvers: dict[str, Any] = {}

    def _form(self) -> Any:
        equations, grid = self.equations, self.grid
        # The unknown vanishes on the boundary, because the tape would not replay boundary values that change.
        following = self.unknown + self.boundary if self.bounded else self.unknown
        length = fd.Constant(grid.spans.mean()) if grid.even else self.length
        taped = {
            equations.state: grid.theta * following + (1 - grid.theta) * self.before,
            equations.rate: (following - self.origin) / length,
            equations.time: self.time,
            self.model.inputs: self.inputs.function,
        }
        if equations.lagged:
            taped |= {equations.lagged[equations.state]: self.before, equations.lagged[equations.rate]: self.last_rate}
        form = ufl.replace(equations.form, taped)
        if equations.explicit is not None:
            form += ufl.replace(equations.explicit, {equations.state: self.ahead})
        return form

    def _solver(self, conditions: list[Any]) -> Any:
        form, unknown = self.form, self.unknown
        homogeneous = [condition.reconstruct(g=0) for condition in conditions]
        if self.equations.follows_inputs or not (self.equations.constant_jacobian and self.grid.even):
            problem = fd.NonlinearVariationalProblem(form, unknown, homogeneous)
            return fd.NonlinearVariationalSolver(problem, solver_parameters=self.options)
        operator = ufl.algorithms.expand_derivatives(fd.derivative(form, unknown))
        load = ufl.algorithms.expand_derivatives(-fd.replace(form, {unknown: ufl.zero(*unknown.ufl_shape)}))
        problem = fd.LinearVariationalProblem(operator, load, unknown, homogeneous, constant_jacobian=True)
        return fd.LinearVariationalSolver(problem, solver_parameters=self.options)

    def run(self) -> None:
        """Take every step. Collective."""
        recorder = self.recorder
        for step in recorder.steps(len(self.grid.stages)):
            if step == 0:
                self._start()
            self._step(step)
            if (output := self.grid.output_after(step)) is not None:
                recorder.visit(output, self.state)

    def _start(self) -> None:
        self.recorder.load(self.inputs, self.evolution.input_weights(None))
        start = self.model.interpolate(fd.Function(self.model.function_space), self.initial)
        values = self.evolution.boundary_row(self.grid.times[0])
        self._set_boundary(np.nan_to_num(values), 0)
        self.recorder.combine(self.state, (np.isnan(values), start), (1.0, self.boundary))
        self.recorder.visit(0, self.state)

    def _set_boundary(self, values: Array, state: int) -> None:
        if (dirichlet := self.evolution.dirichlet) is None:
            self.recorder.combine(self.boundary, offset=values)
        else:
            dirichlet.record(
                self.recorder, self.boundary, values, self.evolution.dirichlet_weights(state), self.grid.times[state]
            )

    def _hold_boundary(self, time: float) -> Any:
        """Set the Dirichlet values, and return the solver that holds their nodes."""
        conditions = self.evolution.bcs(time)
        values = self.model.boundary_values(conditions)
        self._values = np.nan_to_num(values)
        held = str(self.model.space.comm.allgather(hash(np.isnan(values).tobytes())))
        if held not in self._solvers:
            self._solvers[held] = self._solver(conditions)
        return self._solvers[held]

    def _step(self, step: int) -> None:
        recorder = self.recorder
        grid = self.grid
        split = self.equations.explicit is not None
        recorder.load(self.inputs, self.evolution.input_weights(step))
        if self.timed:
            recorder.combine(self.time, offset=np.array([grid.stages[step]]))
        if not grid.even:
            recorder.combine(self.length, offset=np.array([grid.spans[step]]))
        if step == 0 or self.evolution.moving_boundary:
            self.solver = self._hold_boundary(grid.times[step + 1])
        if self.bounded:
            self._set_boundary(self._values, step + 1)
        if split:
            factor = grid.extrapolation(step)
            recorder.combine(self.ahead, (1 + factor, self.state), *([(-factor, self.before)] if step else []))
        if grid.is_bdf2:
            carry = grid.carries[step]
            recorder.combine(self.origin, (1 + carry, self.state), *([(-carry, self.before)] if step else []))
        if self.equations.lagged and step:
            factor = 1 / grid.lengths[step - 1]
            recorder.combine(self.last_rate, (factor, self.state), (-factor, self.before))
        recorder.combine(self.before, (1.0, self.state))
        recorder.combine(self.unknown, (1.0, self.state), offset=-self._values)  # Newton's method starts here
        self.solver.solve()
        recorder.combine(self.state, (1.0, self.unknown), *[(1.0, self.boundary)] * self.bounded)
        if split:
            recorder.check(partial(self._check, step), self.ahead, self.before, self.state)

    def _check(self, step: int, ahead: Array, before: Array, after: Array) -> None:
        self._extrapolations.check(step, ahead, before + self.grid.theta * (after - before))
