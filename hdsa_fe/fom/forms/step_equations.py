"""The equations of one time step, and the work that their structure spares."""

from __future__ import annotations

from functools import cached_property
from typing import Any, NamedTuple

import firedrake as fd
import numpy as np
import ufl
from mpi4py import MPI
from ufl.algorithms import expand_derivatives

from hdsa_fe.fom.forms.analysis import degree, is_zero, terminals, with_lagged_switches
from hdsa_fe.fom.forms.derivatives import Bilinear, Kept, RowAssembler, along_each_input, hold
from hdsa_fe.fom.forms.discrete import RATE, STATE
from hdsa_fe.fom.forms.evolution import Evolution
from hdsa_fe.linalg.arrays import Array
from hdsa_fe.linalg.internals import matrix_assembler
from hdsa_fe.linalg.petsc import PETSc
from hdsa_fe.spaces.finite_elements import set_row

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


class StepEquations:
    """The residual and Jacobian at a step's stage. Rows with Dirichlet values are zero, and `guess` holds those.

    Attributes
    ----------
    constant_jacobian
        The residual is linear in the state, with coefficients that do not change within a run. `matrices` then holds
        its derivatives in the state and in the rate, under their slots.
    follows_inputs
        The Jacobian contains the decision.
    affine
        It is also linear in a few inputs and free of the time, so that stepping needs no assembly of it. `sources` then
        holds its (inputs, local_size) derivative in those.
    epoch
        That of the parameters with which they were assembled.
    is_stale
        Whether a constant Jacobian has changed since `linearize` last wrote it.
    origin, guess, boundary, ahead
        For the step last entered: where it sets out, where Newton's method starts, the Dirichlet values at its end,
        and the state at which the explicit terms stand.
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
        self._explicit = None if self.explicit is None else RowAssembler(self.explicit)
        self._shift = fd.Constant(1.0)
        self.jacobian = fd.derivative(self.form, self.state) + self._shift * fd.derivative(self.form, self.rate)
        self._jacobian = Bilinear(self.jacobian)

        changing = {self.time, *self.lagged.values(), *([inputs] if len(self.model.decisions.knots) > 1 else [])}
        in_jacobian = terminals(self.jacobian)
        self.follows_inputs = inputs in in_jacobian
        linear = degree(self.form, [self.state, self.rate]) <= 1 and not evolution.boundary_moves_coefficients
        self.constant_jacobian = linear and not in_jacobian & changing
        few_inputs = isinstance(inputs, fd.Constant) and inputs.ufl_shape[0] <= STORED_SOURCES
        self.affine = (
            self.constant_jacobian
            and few_inputs
            and not terminals(self.form) & (changing - {inputs})
            and degree(self.form, [self.state, self.rate, inputs]) <= 1
        )
        self.ahead: Array | None = None
        self.is_stale = True
        self.epoch = 0
        self._fixed = np.empty(0, dtype=int)
        self.matrices: dict[int, PETSc.Mat] = {}
        self._slopes: dict[int, Kept] = {}
        self._versions: dict[int, int] = {}
        if self.constant_jacobian:
            self._split_up()
        else:
            self._residual = RowAssembler(self.form)

    def _split_up(self) -> None:
        """Take a residual that is linear in the state apart: into two matrices of one pattern, and a source."""
        comm = self.model.space.comm
        allocate = matrix_assembler(self.jacobian).allocate
        for slot, function in ((STATE, self.state), (RATE, self.rate)):
            if not is_zero(slope := expand_derivatives(fd.derivative(self.form, function))):
                self._slopes[slot] = Kept(slope, Bilinear(slope, allocate).assemble, comm)
        zeros = {each: ufl.zero(*each.ufl_shape) for each in (self.state, self.rate)}
        source = ufl.replace(expand_derivatives(self.form), zeros)
        size = self.model.space.local_size
        self._source = (lambda: np.zeros(size)) if is_zero(source) else RowAssembler(source)
        self._affine_source = Kept(source, self._source_and_slopes, comm, [self.model.inputs])

    def _source_and_slopes(self) -> tuple[Array, Array]:
        # Inputs of their usual size keep the differences from drowning in the source.
        decisions = self.model.decisions
        sizes = decisions.width.reshape(-1, decisions.inputs).max(axis=0)
        self.model.set_inputs(0 * sizes)
        constant = self._source()
        return constant, (along_each_input(self.model.inputs, self._source, sizes) - constant) / sizes[:, None]

    def act(self, rows: Array) -> Array:
        """Apply the Jacobian that `linearize` would write to (count, local_size) rows, without assembling it."""
        free = np.isnan(self.boundary)
        return np.where(free, self._jacobian.act(rows * free, False), rows)

    def set_shift(self, shift: float) -> None:
        """Choose the factor of ∂F/∂u_t in `jacobian`."""
        self._shift.assign(shift)

    def new_operator(self) -> PETSc.Mat:
        """Return a matrix for `linearize`."""
        if not self._slopes:
            return self.assemble_jacobian(1.0).duplicate()
        return next(iter(self._slopes.values()))().duplicate()

    def assemble_jacobian(self, shift: float) -> PETSc.Mat:
        """Return ∂F/∂u + shift ∂F/∂u_t at the functions' present values, in a matrix that the next call overwrites."""
        self.set_shift(shift)
        return self._jacobian.assemble()

    def fit_nullspace(self, decision: Array) -> None:
        """Let the model's nullspace see the Jacobian at the start, if it has seen none."""
        evolution = self.evolution

        def jacobian() -> PETSc.Mat:
            self.model.set_inputs(evolution.inputs(decision, None))
            set_row(self.state, evolution.initial_row())
            return self.assemble_jacobian(1 / evolution.grid.lengths[0])

        self.model.nullspace.fit(jacobian, lambda: evolution.boundary_row(evolution.grid.times[0]))

    def _hold(self, boundary: Array) -> None:
        self.boundary, before, self._fixed = boundary, self._fixed, np.flatnonzero(~np.isnan(boundary))
        self.is_stale |= self.model.space.comm.allreduce(not np.array_equal(before, self._fixed), op=MPI.LOR)

    def prepare(self, step: int) -> None:
        """Take the forms over at a step, and assemble again whatever their present coefficients have changed.

        The model must hold the run's inputs, if those are constant in time.
        """
        evolution = self.evolution
        self.epoch = self.model.enter_time(evolution.grid.middles[step])
        self._hold(evolution.boundary_row(evolution.grid.times[step + 1]))
        for slot, slope in self._slopes.items():
            version = self._versions.get(slot)
            self.matrices[slot] = slope()
            self.is_stale |= version != slope.version
            self._versions[slot] = slope.version
        if self.affine:
            self._constant, self.sources = self._affine_source()
            # Most inputs drive one field, and each step reads what is listed here.
            reached = np.flatnonzero(self.sources.any(axis=0))
            self._driven = slice(reached[0], reached[-1] + 1) if len(reached) else slice(0)

    def enter(self, step: int, decision: Array, current: Array, previous: Array) -> None:
        """Set up a step from the last two states. Collective."""
        evolution, grid = self.evolution, self.evolution.grid
        inputs = evolution.inputs(decision, step)
        if self.model.enter_time(grid.middles[step]) != self.epoch:
            self.model.set_inputs(inputs)
            self.prepare(step)
        if evolution.dirichlet is not None:
            weights = evolution.dirichlet_weights(step + 1)
            self.model.set_inputs(weights @ decision.reshape(len(weights), -1))
            self.boundary = evolution.boundary_row(grid.times[step + 1])
        if evolution.moving_boundary:
            self._hold(evolution.boundary_row(grid.times[step + 1]))
        if self.lagged:
            set_row(self.lagged[self.state], current)
            set_row(self.lagged[self.rate], (current - previous) / grid.lengths[max(step - 1, 0)])
        if self.affine:
            self._load = self._constant.copy()
            self._load[self._driven] += inputs @ self.sources[:, self._driven]
        else:
            self.time.assign(grid.stages[step])
            self.model.set_inputs(inputs)
            self._load = self._source() if self.constant_jacobian else np.zeros(len(current))
        if self._explicit is not None:
            self.ahead = current + grid.extrapolation(step) * (current - previous)
            set_row(self.state, self.ahead)
            self._load += self._explicit()
        self.origin, self._reach = grid.origin(step, current, previous), grid.theta * grid.spans[step]
        self.guess = current.copy()
        self.guess[self._fixed] += grid.theta * (self.boundary[self._fixed] - current[self._fixed])

    def evaluate(self, state: PETSc.Vec, rate: PETSc.Vec, result: PETSc.Vec) -> None:
        """Write the residual into a vector."""
        result.array[:] = self._load
        for slot, matrix in self.matrices.items():
            # At the start of a step the rate is zero, but for rounding, unless Dirichlet values move.
            if slot == STATE or not self.model.space.comm.allreduce(
                np.array_equal(state.array_r, self.origin), MPI.LAND
            ):
                matrix.multAdd(state if slot == STATE else rate, result, result)
        values = result.array
        if not self.constant_jacobian:
            set_row(self.state, state.array_r)
            set_row(self.rate, rate.array_r)
            values += self._residual()
        values[self._fixed] = 0.0

    @cached_property
    def _vectors(self) -> list[PETSc.Vec]:
        sizes = self.model.space.local_size, PETSc.DECIDE
        return [PETSc.Vec().createMPI(sizes, comm=self.model.space.comm) for _ in range(3)]

    def residual(self, stage: Array) -> Array:
        """Return the residual at a row."""
        state, rate, result = self._vectors
        state.array[:] = stage
        rate.array[:] = (stage - self.origin) / self._reach
        self.evaluate(state, rate, result)
        return self.model.nullspace.balanced(result.array_r.copy())

    def place(self, state: PETSc.Vec, rate: PETSc.Vec) -> None:
        """Choose where `linearize` takes a Jacobian that is not constant."""
        set_row(self.state, state.array_r)
        set_row(self.rate, rate.array_r)

    def linearize(self, shift: float, operator: PETSc.Mat) -> None:
        """Write the Jacobian into a matrix. It stays symmetric if the form is."""
        if self.constant_jacobian:
            operator.zeroEntries()
            for slot, matrix in self.matrices.items():
                operator.axpy(1.0 if slot == STATE else shift, matrix, SAME_PATTERN)
        else:
            self.assemble_jacobian(shift).copy(operator, SAME_PATTERN)
        hold(operator, self._fixed)
        self.is_stale = False
