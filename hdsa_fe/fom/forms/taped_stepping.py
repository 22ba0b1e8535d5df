"""The steps of the TS solver, taken again with Firedrake's own solver, which pyadjoint can tape."""

from __future__ import annotations

from typing import Any

import firedrake as fd
import numpy as np
import ufl

from hdsa_fe.fom.forms.analysis import terminals
from hdsa_fe.fom.forms.evolution import Evolution
from hdsa_fe.fom.forms.failures import check_extrapolation
from hdsa_fe.fom.forms.stepping import TimeStepper
from hdsa_fe.fom.forms.taping import Recorder
from hdsa_fe.spaces.finite_elements import get_row


class TapedStepper:
    """Puts one run on a recorder's tape.

    Parameters
    ----------
    stepper
        The solver to follow.
    recorder
    """

    def __init__(self, stepper: TimeStepper, recorder: Recorder) -> None:
        self.evolution: Evolution = stepper.evolution
        self.model, self.grid, self.recorder = stepper.model, self.evolution.grid, recorder
        self.split = self.evolution.explicit is not None and not recorder.implicit
        space = self.model.function_space
        self.unknown, self.state, self.previous, self.ahead, self.boundary = (fd.Function(space) for _ in range(5))
        self.time, self.length = (fd.Function(fd.FunctionSpace(self.model.mesh, "R", 0)) for _ in range(2))
        self.inputs = recorder.input_function(stepper.form)
        self.conditions = self.evolution.bcs(self.grid.times[0])
        form = recorder.refresh(self._form())
        self.initial = recorder.refresh(self.evolution.initial(self.inputs))
        self.timed = self.time in terminals(form)
        linear = stepper.constant_jacobian and (self.split or self.evolution.explicit is None)
        self.solver = self._solver(form, factor_once=linear and self.grid.even)

    def _form(self) -> Any:
        evolution, grid = self.evolution, self.grid
        test = fd.TestFunction(self.model.function_space)
        # The unknown vanishes on the boundary, because the tape would not replay boundary values that change.
        following = self.unknown + self.boundary if self.conditions else self.unknown
        stage = grid.theta * following + (1 - grid.theta) * self.state
        length = fd.Constant(grid.lengths.mean()) if grid.even else self.length
        form = evolution.residual(stage, (following - self.state) / length, test, self.inputs, self.time)
        if evolution.explicit is not None:
            form += evolution.explicit(self.ahead if self.split else stage, test)
        return form

    def _solver(self, form: Any, factor_once: bool) -> Any:
        unknown = self.unknown
        homogeneous = [condition.reconstruct(g=0) for condition in self.conditions]
        options = {"solver_parameters": self.model.solver_parameters, "options_prefix": self.model.options_prefix}
        if not factor_once:
            return fd.NonlinearVariationalSolver(fd.NonlinearVariationalProblem(form, unknown, homogeneous), **options)
        operator = ufl.algorithms.expand_derivatives(fd.derivative(form, unknown))
        load = ufl.algorithms.expand_derivatives(-fd.replace(form, {unknown: ufl.zero(*unknown.ufl_shape)}))
        problem = fd.LinearVariationalProblem(operator, load, unknown, homogeneous, constant_jacobian=True)
        return fd.LinearVariationalSolver(problem, **options)

    def run(self) -> None:
        """Take every step. Collective."""
        recorder, weights = self.recorder, self.evolution.input_weights()
        for step in recorder.steps(len(self.grid.stages)):
            if step == 0:
                recorder.load(self.inputs, weights[0])
                self._start()
            recorder.load(self.inputs, weights[step + 1])
            self._step(step)
            if (output := self.grid.output_after(step)) is not None:
                recorder.visit(output, self.state)

    def _start(self) -> None:
        start = self.model.interpolate(fd.Function(self.model.function_space), self.initial)
        values = self.evolution.boundary_row(self.grid.times[0])
        self.recorder.combine(self.state, (np.isnan(values), start), offset=np.nan_to_num(values))
        self.recorder.visit(0, self.state)

    def _step(self, step: int) -> None:
        recorder, grid = self.recorder, self.grid
        if self.timed:
            self.time.assign(grid.stages[step])
        if not grid.even:
            self.length.assign(grid.lengths[step])
        if self.conditions and (step == 0 or self.evolution.moving_boundary):
            values = self.evolution.boundary_row(grid.times[step + 1])
            self.boundary.assign(self.model.function(np.nan_to_num(values)))
        if self.split:
            factor = grid.extrapolation(step)
            earlier = [(-factor, self.previous)] if step else []
            recorder.combine(self.ahead, (1 + factor, self.state), *earlier)
            recorder.combine(self.previous, (1.0, self.state))
        self.solver.solve()
        recorder.combine(self.state, (1.0, self.unknown), offset=get_row(self.boundary))
        if self.split:
            stage = grid.theta * get_row(self.state) + (1 - grid.theta) * get_row(self.previous)
            check_extrapolation(step, get_row(self.ahead), stage, self.model.space.comm)
