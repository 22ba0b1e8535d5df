"""PETSc TS around the forms of a transient model."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from firedrake.adjoint import stop_annotating
from firedrake.assemble import get_assembler

from hdsa_fe.errors import DivergenceError
from hdsa_fe.fom.forms.analysis import terminals
from hdsa_fe.fom.forms.evolution import Evolution
from hdsa_fe.fom.forms.failures import ExtrapolationError, check_extrapolation
from hdsa_fe.linalg.arrays import Array
from hdsa_fe.linalg.operators import configure, default_options
from hdsa_fe.linalg.petsc import PETSc
from hdsa_fe.spaces.finite_elements import get_row, set_row

#: With more inputs than this, assembling the source at each step is cheaper than storing one for each input.
STORED_SOURCES = 64


class _Assembler:
    """A linear form, assembled again and again into the same memory."""

    def __init__(self, form: Any) -> None:
        self._assembler = get_assembler(form)
        self._result = fd.Cofunction(form.arguments()[0].function_space().dual())

    def __call__(self) -> Array:
        return get_row(self._assembler.assemble(tensor=self._result))


class TimeStepper:
    """One TS solver, which every run of a model reuses.

    Parameters
    ----------
    evolution
    split
        Extrapolate the explicit terms; otherwise they join the residual.
    options
        PETSc options beside the model's own.

    Attributes
    ----------
    constant_jacobian
        The residual is linear in the state, with coefficients that do not change in time.
    affine
        It is also linear in a few inputs and free of the time, so that stepping needs no assembly of it.
    """

    @stop_annotating()
    def __init__(self, evolution: Evolution, split: bool, options: Mapping[str, Any]) -> None:
        self.evolution, self.model = evolution, evolution.model
        model = evolution.model
        self._factored_shift: float = 0.0
        space, test = model.function_space, fd.TestFunction(model.function_space)
        self.state, self.rate = fd.Function(space), fd.Function(space)
        self.time, self._shift = fd.Constant(0.0), fd.Constant(1.0)
        self.form = evolution.residual(self.state, self.rate, test, model.inputs, self.time)
        self.explicit_form = None if evolution.explicit is None else evolution.explicit(self.state, test)
        if self.explicit_form is not None and not split:
            self.form, self.explicit_form = self.form + self.explicit_form, None
        self._residual = _Assembler(self.form)
        self._explicit = None if self.explicit_form is None else _Assembler(self.explicit_form)
        jacobian = fd.derivative(self.form, self.state) + self._shift * fd.derivative(self.form, self.rate)
        self._jacobian = get_assembler(jacobian, mat_type="aij")
        self._matrix = self._jacobian.allocate()
        self.constant_jacobian = not terminals(jacobian) & {self.state, self.rate, model.inputs, self.time}
        self.affine = self.constant_jacobian and self.time not in terminals(self.form) and self._is_linear_in_inputs()

        self._operator = self._assemble_jacobian(1.0).copy()
        self._solution, self._work = self._operator.createVecs()
        self.solver = PETSc.TS().create(model.space.comm)
        self.solver.setType("theta")
        self.solver.setTheta(evolution.grid.theta)
        self.solver.setIFunction(self._evaluate, self._work.duplicate())
        self.solver.setIJacobian(self._linearize, self._operator)
        self.solver.setMaxSteps(len(evolution.grid.times))
        self.solver.setExactFinalTime(PETSc.TS.ExactFinalTime.STEPOVER)
        self.solver.setMaxSNESFailures(-1)
        self.solver.setMaxStepRejections(0)
        self.solver.setErrorIfStepFails(False)
        own = {name: value for name, value in model.solver_parameters.items() if name != "mat_type"}
        linear = {"snes_type": "ksponly"} if self.constant_jacobian else {}
        self._options = linear | own | dict(options)
        configure(self.solver, model.options_prefix, self._options)

    def _is_linear_in_inputs(self) -> bool:
        inputs = self.model.inputs
        if not isinstance(inputs, fd.Constant) or inputs.ufl_shape[0] > STORED_SOURCES:
            return False
        stand_in = fd.Function(fd.VectorFunctionSpace(self.model.mesh, "R", 0, dim=inputs.ufl_shape[0]))
        slope = ufl.derivative(ufl.replace(self.form, {inputs: stand_in}), stand_in, inputs)
        return stand_in not in terminals(slope)

    def _assemble_jacobian(self, shift: float) -> PETSc.Mat:
        self._shift.assign(shift)
        return self._jacobian.assemble(tensor=self._matrix).petscmat

    def _store_operators(self, shift: float) -> None:
        """Keep the matrices and sources whose combination is the residual."""
        self._stiffness = self._assemble_jacobian(0.0).copy()
        self._mass = self._assemble_jacobian(shift).copy()
        self._mass.axpy(-1.0, self._stiffness, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
        self._mass.scale(1 / shift)
        self.state.zero()
        self.rate.zero()
        sources = []
        for inputs in np.eye(self.model.decisions.inputs + 1)[:, 1:]:
            self.model.set_inputs(inputs)
            sources.append(self._residual())
        self._source, self._sources = sources[0], np.array(sources[1:]) - sources[0]

    def _evaluate(self, _: PETSc.TS, time: float, state: PETSc.Vec, rate: PETSc.Vec, result: PETSc.Vec) -> None:
        if self.affine:
            self._stiffness.mult(state, result)
            self._mass.multAdd(rate, result, result)
            values = result.array
        else:
            set_row(self.state, state.array_r)
            set_row(self.rate, rate.array_r)
            values = result.array
            values[:] = self._residual()
        values += self._load
        values[self._fixed] = rate.array_r[self._fixed] - self._fixed_rates

    def _linearize(self, _: PETSc.TS, time: float, state: PETSc.Vec, rate: PETSc.Vec, shift: float, *__: Any) -> None:
        if self.constant_jacobian and abs(shift - self._factored_shift) < 1e-9 * shift:
            return  # an untouched matrix keeps its factors
        self._factored_shift = shift
        set_row(self.state, state.array_r)
        set_row(self.rate, rate.array_r)
        self._assemble_jacobian(shift).copy(self._operator, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
        self._operator.setOption(PETSc.Mat.Option.KEEP_NONZERO_PATTERN, True)
        self._operator.zeroRows((self._fixed + self._operator.getOwnershipRange()[0]).astype(PETSc.IntType), shift)

    def run(self, decision: Array) -> Array:
        """Return the (times, local_size) trajectory at a flat decision. Collective."""
        # Nested solvers, such as a preconditioner's blocks, read their options only when they are first used.
        with default_options(self.model.options_prefix, self._options):
            return self._run(decision)

    def _run(self, decision: Array) -> Array:
        model, evolution, solver = self.model, self.evolution, self.solver
        grid, times = evolution.grid, evolution.grid.times
        by_knot = decision.reshape(len(model.decisions.knots), -1)
        weights = evolution.input_weights()
        model.set_inputs(weights[0] @ by_knot)
        trajectory = np.empty((len(model.space.times), model.space.local_size))
        trajectory[0] = self._solution.array[:] = current = previous = evolution.initial_row()
        boundary = evolution.boundary_row(times[0])
        self._fixed, self._factored_shift = np.flatnonzero(~np.isnan(boundary)), 0.0
        if self.affine:
            self._store_operators(1 / (times[1] - times[0]))
        solver.setSolution(self._solution)
        solver.setTime(times[0])
        solver.setStepNumber(0)
        solver.restartStep()
        for step, length in enumerate(grid.lengths):
            inputs = weights[step + 1] @ by_knot
            if self.affine:
                self._load = self._source + inputs @ self._sources
            else:
                self._load = np.zeros(len(current))
                self.time.assign(grid.stages[step])
                model.set_inputs(inputs)
            if self._explicit is not None:
                ahead = current + grid.extrapolation(step) * (current - previous)
                set_row(self.state, ahead)
                self._load += self._explicit()
            if evolution.moving_boundary:
                boundary = evolution.boundary_row(times[step + 1])
            self._fixed_rates = (boundary[self._fixed] - current[self._fixed]) / length
            solver.setTimeStep(length)
            solver.setConvergedReason(0)
            solver.step()
            if solver.getConvergedReason() < 0:
                failure = DivergenceError if self._explicit is None else ExtrapolationError
                reason = solver.getSNES().getConvergedReason()
                raise failure(f"the full model diverges in the step from t = {times[step]:g} (SNES reason {reason})")
            previous, current = current, self._solution.array_r.copy()
            if self._explicit is not None:
                check_extrapolation(step, ahead, previous + grid.theta * (current - previous), model.space.comm)
            if (output := grid.output_after(step)) is not None:
                trajectory[output] = current
        return trajectory
