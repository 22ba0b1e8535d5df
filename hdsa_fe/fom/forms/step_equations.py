"""The equations of one time step, and the work that their structure spares."""

from __future__ import annotations

from typing import Any, NamedTuple

import firedrake as fd
import numpy as np
from firedrake.assemble import get_assembler
from mpi4py import MPI

from hdsa_fe.fom.forms.analysis import degree, terminals, with_lagged_switches
from hdsa_fe.fom.forms.evolution import Evolution
from hdsa_fe.linalg.arrays import Array
from hdsa_fe.linalg.petsc import PETSc
from hdsa_fe.spaces.finite_elements import get_row, set_row

#: With more inputs than this, assembling the source at each step is cheaper than storing one for each input.
STORED_SOURCES = 64
SAME_PATTERN = PETSc.Mat.Structure.SAME_NONZERO_PATTERN


class Scheme(NamedTuple):
    """One way to take the steps.

    Attributes
    ----------
    split
        Extrapolate the explicit terms; otherwise they join the residual.
    careful
        Pivot, and let Newton's method check every linear solve.
    lagged
        Evaluate conditions on the state at the start of each step.
    """

    split: bool
    careful: bool
    lagged: bool = False


class _Assembler:
    """A linear form, assembled again and again into the same memory."""

    def __init__(self, form: Any) -> None:
        self._assembler = get_assembler(form)
        self._result = fd.Cofunction(form.arguments()[0].function_space().dual())

    def __call__(self) -> Array:
        return get_row(self._assembler.assemble(tensor=self._result))


class StepEquations:
    """The residual and Jacobian at a step's stage. Rows with Dirichlet values are zero, and `guess` holds those.

    Attributes
    ----------
    constant_jacobian
        The residual is linear in the state, with coefficients that do not change in time.
    affine
        It is also linear in a few inputs and free of the time, so that stepping needs no assembly of it.
    guess, boundary, ahead
        For the step last entered: where Newton's method starts, the Dirichlet values at its end, and the state at
        which the explicit terms stand.
    """

    def __init__(self, evolution: Evolution, scheme: Scheme) -> None:
        self.evolution, self.model, forms = evolution, evolution.model, evolution.forms
        self.state, self.rate, self.time, inputs = forms.state, forms.rate, forms.time, self.model.inputs
        self.form, self.explicit = (forms.residual, forms.explicit) if scheme.split else (forms.whole, None)
        self.lagged: dict[Any, Any] = {}
        if scheme.lagged:
            self.lagged = {each: fd.Function(self.model.function_space) for each in (self.state, self.rate)}
            self.form = with_lagged_switches(self.form, self.lagged)
        self.form = self.model.nullspace.pinned(self.form, self.state)
        self._residual = _Assembler(self.form)
        self._explicit = None if self.explicit is None else _Assembler(self.explicit)
        self._shift = fd.Constant(1.0)
        self.jacobian = fd.derivative(self.form, self.state) + self._shift * fd.derivative(self.form, self.rate)
        self._jacobian = get_assembler(self.jacobian, mat_type="aij")
        self._matrix = self._jacobian.allocate()

        changing = {inputs, self.time, *self.lagged.values()}
        linear = degree(self.form, [self.state, self.rate]) <= 1 and not evolution.boundary_moves_coefficients
        self.constant_jacobian = linear and not terminals(self.jacobian) & changing
        few_inputs = isinstance(inputs, fd.Constant) and inputs.ufl_shape[0] <= STORED_SOURCES
        self.affine = (
            self.constant_jacobian
            and few_inputs
            and not terminals(self.form) & (changing - {inputs})
            and degree(self.form, [self.state, self.rate, inputs]) <= 1
        )
        self.ahead: Array | None = None
        self._vectors = [self._matrix.petscmat.createVecRight() for _ in range(3)]

    def assemble_jacobian(self, shift: float) -> PETSc.Mat:
        """Return ∂F/∂u + shift ∂F/∂u_t at the functions' present values, in a matrix that the next call overwrites."""
        self._shift.assign(shift)
        return self._jacobian.assemble(tensor=self._matrix).petscmat

    def fit_nullspace(self, decision: Array) -> None:
        """Let the model's nullspace see the Jacobian at the start, if it has seen none."""
        evolution = self.evolution

        def jacobian() -> PETSc.Mat:
            self.model.set_inputs(evolution.inputs(decision, None))
            set_row(self.state, evolution.initial_row())
            return self.assemble_jacobian(1 / evolution.grid.lengths[0])

        self.model.nullspace.fit(jacobian, lambda: evolution.boundary_row(evolution.grid.times[0]))

    def prepare(self) -> None:
        """Start a run or an epoch. Nothing is kept from an earlier one, whose coefficients may have been others."""
        self.boundary = self.evolution.boundary_row(self.evolution.grid.times[0])
        self._fixed = np.flatnonzero(~np.isnan(self.boundary))
        if not self.affine:
            return
        shift = 1 / self.evolution.grid.lengths[0]
        self._stiffness = self.assemble_jacobian(0.0).copy()
        self._mass = self.assemble_jacobian(shift).copy()
        self._mass.axpy(-1.0, self._stiffness, SAME_PATTERN)
        self._mass.scale(1 / shift)
        self.state.zero()
        self.rate.zero()
        # Inputs of their usual size keep the differences from drowning in the source.
        decisions = self.model.decisions
        sizes = decisions.width.reshape(-1, decisions.inputs).max(axis=0)
        sources = []
        for inputs in (0 * sizes, *np.diag(sizes)):
            self.model.set_inputs(inputs)
            sources.append(self._residual())
        self._source, self._sources = sources[0], (np.array(sources[1:]) - sources[0]) / sizes[:, None]

    def enter(self, step: int, decision: Array, current: Array, previous: Array) -> bool:
        """Set up a step from the last two states. Returns whether a constant Jacobian has changed. Collective."""
        evolution, grid = self.evolution, self.evolution.grid
        inputs = evolution.inputs(decision, step)
        if moved := self.model.enter_time(grid.middles[step]):
            self.prepare()
        if evolution.edge is not None:
            weights = evolution.edge_weights(step + 1)
            self.model.set_inputs(weights @ decision.reshape(len(weights), -1))
            self.boundary = evolution.boundary_row(grid.times[step + 1])
        if evolution.moving_boundary:
            self.boundary, held = evolution.boundary_row(grid.times[step + 1]), self._fixed
            self._fixed = np.flatnonzero(~np.isnan(self.boundary))
            moved |= self.model.space.comm.allreduce(not np.array_equal(held, self._fixed), op=MPI.LOR)
        if self.affine:
            self._load = self._source + inputs @ self._sources
        else:
            self._load = np.zeros(len(current))
            self.time.assign(grid.stages[step])
            self.model.set_inputs(inputs)
        if self._explicit is not None:
            self.ahead = current + grid.extrapolation(step) * (current - previous)
            set_row(self.state, self.ahead)
            self._load += self._explicit()
        if self.lagged:
            set_row(self.lagged[self.state], current)
            set_row(self.lagged[self.rate], (current - previous) / grid.lengths[max(step - 1, 0)])
        self._before, self._reach = current, grid.theta * grid.lengths[step]
        self.guess = current.copy()
        self.guess[self._fixed] += grid.theta * (self.boundary[self._fixed] - current[self._fixed])
        return moved

    def evaluate(self, state: PETSc.Vec, rate: PETSc.Vec, result: PETSc.Vec) -> None:
        """Write the residual into a vector."""
        if self.affine:
            self._stiffness.mult(state, result)
            self._mass.multAdd(rate, result, result)
        else:
            set_row(self.state, state.array_r)
            set_row(self.rate, rate.array_r)
            result.array[:] = self._residual()
        values = result.array
        values += self._load
        values[self._fixed] = 0.0

    def residual(self, stage: Array) -> Array:
        """Return the residual at a row."""
        state, rate, result = self._vectors
        state.array[:] = stage
        rate.array[:] = (stage - self._before) / self._reach
        self.evaluate(state, rate, result)
        return self.model.nullspace.balanced(result.array_r.copy())

    def linearize(self, state: PETSc.Vec, rate: PETSc.Vec, shift: float, operator: PETSc.Mat) -> None:
        """Write the Jacobian into a matrix. It stays symmetric if the form is."""
        set_row(self.state, state.array_r)
        set_row(self.rate, rate.array_r)
        self.assemble_jacobian(shift).copy(operator, SAME_PATTERN)
        operator.setOption(PETSc.Mat.Option.KEEP_NONZERO_PATTERN, True)
        operator.zeroRowsColumns((self._fixed + operator.getOwnershipRange()[0]).astype(PETSc.IntType))
