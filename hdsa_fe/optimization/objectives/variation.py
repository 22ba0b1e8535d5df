"""The total variation of a decision, rounded off so that it has two derivatives."""

from __future__ import annotations

from typing import Any

import firedrake as fd
import numpy as np
import scipy.sparse as sparse
from firedrake.adjoint import stop_annotating

from hdsa_fe.fom.forms.derivatives import RowAssembler
from hdsa_fe.linalg.arrays import Array
from hdsa_fe.linalg.split_matrix import SplitMatrix, gathered, lumped
from hdsa_fe.optimization.objectives.base import Penalty
from hdsa_fe.spaces.decisions import DecisionSpace
from hdsa_fe.spaces.fields import Field
from hdsa_fe.spaces.finite_elements import is_continuous, set_row

#: |s| is replaced by √(s² + ε²) − ε, where ε is the slope that crosses this share of the training range in the whole
#: extent or duration. For a jump between cells it is that slope over one cell.
ROUNDED = 0.03


class InTime:
    """∫ |∂z/∂t| dt, summed over the channels or integrated over space."""

    def __init__(self, decisions: DecisionSpace) -> None:
        volumes = lumped(decisions.input_matrices.mass)
        self._rate = decisions.rate
        self._weights = np.outer(np.diff(decisions.knots), volumes).ravel()
        widths = decisions.width.reshape(-1, decisions.inputs).max(axis=0)
        self._floors = np.tile(ROUNDED * widths / np.ptp(decisions.knots), len(decisions.knots) - 1)

    def penalty(self, decision: Array) -> Penalty:
        """Return its value and gradient."""
        sizes = np.hypot(slopes := self._rate @ decision, self._floors)
        return Penalty(float(self._weights @ (sizes - self._floors)), (self._weights * slopes / sizes) @ self._rate)

    def hessian(self, decision: Array, is_lagged: bool) -> Any:
        """Return its Hessian; or the lagged diffusivity's, whose parabola lies above it everywhere."""
        sizes = np.hypot(self._rate @ decision, self._floors)
        curvatures = self._weights / sizes * (1.0 if is_lagged else (self._floors / sizes) ** 2)
        return sparse.csr_matrix(self._rate.T @ sparse.diags(curvatures) @ self._rate)


class InSpace:
    """∫ |∇z| dx and the jumps between cells, integrated over time. It has the methods of `InTime`. Collective."""

    @stop_annotating()
    def __init__(self, field: Field) -> None:
        space = field.function_space
        mesh = field.function_space.mesh()
        self._field, self._function = field, fd.Function(space)
        trial, test = fd.TrialFunction(space), fd.TestFunction(space)
        floor = ROUNDED * float(field.width.max() / np.ptp(field.points, axis=0).max())
        degree = int(np.max(space.ufl_element().degree()))
        parts = [(fd.grad, fd.Constant(floor), fd.dx(mesh, degree=2 * degree - 2))] if degree else []
        if not is_continuous(space):
            volume = fd.Function(fd.FunctionSpace(mesh, "DG", 0)).interpolate(fd.CellVolume(mesh))
            facets = [fd.dS_h, fd.dS_v] if mesh.extruded else [fd.dS]
            across = floor * fd.avg(volume) ** (1 / field.dimension)
            parts += [(fd.jump, across, each(mesh, degree=2 * degree)) for each in facets]
        values, lagged = [], []
        for change, least, measure in parts:
            size = fd.sqrt(fd.inner(change(self._function), change(self._function)) + least**2)
            values.append((size - least) * measure)
            lagged.append(fd.inner(change(trial), change(test)) / size * measure)
        self._value = sum(values)
        slope = fd.derivative(sum(values), self._function)
        self._slope = RowAssembler(slope)
        self._hessians = (fd.derivative(slope, self._function), sum(lagged))

    def _at_knots(self, decision: Array) -> Any:
        field = self._field
        for weight, row in zip(field.time_weights, decision.reshape(-1, field.inputs), strict=True):
            set_row(self._function, field.input_partition.own(row))
            yield float(weight)

    @stop_annotating()
    def penalty(self, decision: Array) -> Penalty:
        """See `InTime`."""
        found = [(weight * fd.assemble(self._value), weight * self._slope()) for weight in self._at_knots(decision)]
        values, slopes = zip(*found, strict=True)
        return Penalty(float(sum(values)), self._field.input_partition.whole(np.array(slopes)).ravel())

    @stop_annotating()
    def hessian(self, decision: Array, is_lagged: bool) -> Any:
        """See `InTime`."""
        field, form = self._field, self._hessians[is_lagged]
        blocks = [
            SplitMatrix(field.input_partition, [(weight, fd.assemble(form, mat_type="aij").petscmat)])
            for weight in self._at_knots(decision)
        ]
        return (
            blocks[0] if field.is_split and len(blocks) == 1 else sparse.block_diag(list(map(gathered, blocks)), "csr")
        )
