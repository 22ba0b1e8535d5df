"""PETSc matrices and solvers acting on blocks of distributed rows.

A block has shape (count, local_size): each row is this rank's part of one vector.
"""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import nullcontext
from typing import Any

import numpy as np
import scipy.sparse as sparse
from mpi4py import MPI

from hdsa_fe.errors import DivergenceError
from hdsa_fe.linalg.arrays import Array
from hdsa_fe.linalg.callbacks import own_errors
from hdsa_fe.linalg.options import (
    FACTORIZATIONS,
    HAS_SUITESPARSE,
    Options,
    apply_options,
    can_transpose,
    inserted_options,
    user_options,
    with_linear_defaults,
)
from hdsa_fe.linalg.petsc import PETSc
from hdsa_fe.linalg.scalable import TOLERANCE, is_large, scaled_up

CHOLMOD = {"pc_type": "cholesky", "pc_factor_mat_solver_type": "cholmod", "pc_factor_mat_ordering_type": "external"}
#: Several long rows share one pass over a matrix, in panels of so many.
FEWEST_IN_PANEL, PANEL, LONG_ROW = 3, 8, 2000


def total(values: Any, comm: MPI.Comm) -> Array:
    """Sum an array over the ranks."""
    result = np.array(values, dtype=float, order="C")
    if comm.size > 1:
        comm.Allreduce(MPI.IN_PLACE, result)
    return result


def largest(values: Array, comm: MPI.Comm) -> float:
    """Return the largest magnitude over the ranks; infinity if any value is NaN."""
    local = float(np.maximum(values.max(initial=0.0), -values.min(initial=0.0)))
    return comm.allreduce(np.inf if np.isnan(local) else local, op=MPI.MAX)


def summary(values: Array, weights: Array, comm: MPI.Comm) -> str:
    """Describe distributed values, with their signs and places, in digits that rounding does not reach. Collective.

    `weights` are irregular numbers that follow the entries, not the ranks. NaN counts as zero.
    """
    values = np.nan_to_num(values, posinf=0.0, neginf=0.0)
    size = largest(values, comm)
    if size == 0:
        return "0"
    values = values / size
    squares, product, reference = total([values @ values, values @ weights, weights @ weights], comm)
    # The irrational factors keep round numbers away from the edges of the digits.
    return f"{size * np.sqrt(np.pi * squares):.8e} {product / np.sqrt(squares * reference) + np.pi:.9f}"


def panels(count: int) -> list[slice]:
    """Divide so many rows into blocks that are worked on together. A whole trajectory would not stay in the cache."""
    return [slice(start, min(start + PANEL, count)) for start in range(0, count, PANEL)]


def _as_columns(rows: Array, sizes: tuple[int, int], comm: Any) -> PETSc.Mat:
    """Return the dense matrix whose columns are a contiguous block's rows, in the same memory."""
    return PETSc.Mat().createDense((sizes, (PETSc.DECIDE, len(rows))), array=rows.ravel(), comm=comm)


def _multiply_in_panels(matrix: PETSc.Mat, rows: Array) -> Array:
    result = np.empty((len(rows), matrix.getLocalSize()[0]))
    for panel in panels(len(rows)):
        columns = _as_columns(np.require(rows[panel], float, ["C", "W"]), matrix.getSizes()[1], matrix.comm)
        product = matrix.matMult(columns)
        result[panel] = product.getDenseArray(readonly=True).T
        product.destroy()
        columns.destroy()
    return result


def multiply(matrix: PETSc.Mat, rows: Array, transposed: bool = False) -> Array:
    """Apply a matrix, or its transpose, to each row of a block. Collective."""
    if len(rows) >= FEWEST_IN_PANEL and not transposed and min(matrix.getSize()) >= LONG_ROW * matrix.comm.size:
        return _multiply_in_panels(matrix, rows)
    source, target = matrix.createVecs()[:: -1 if transposed else 1]
    product = matrix.multTranspose if transposed else matrix.mult
    result = np.empty((len(rows), target.local_size))
    for row, out in zip(rows, result, strict=True):
        source.array[:] = row
        product(source, target)
        out[:] = target.array_r
    source.destroy()
    target.destroy()
    return result


def distribute(matrix: Any, comm: MPI.Comm) -> PETSc.Mat:
    """Split a square SciPy matrix that every rank holds into consecutive blocks of rows."""
    matrix = sparse.csr_matrix(matrix, dtype=float)
    matrix.sum_duplicates()
    local = matrix[block_of(matrix.shape[0], comm)]
    sizes = (local.shape[0], matrix.shape[0])
    index = PETSc.IntType
    return PETSc.Mat().createAIJ(
        (sizes, sizes), csr=(local.indptr.astype(index), local.indices.astype(index), local.data), comm=comm
    )


def block_of(size: int, comm: MPI.Comm) -> slice:
    """Return this rank's share of `size` consecutive entries."""
    return slice(size * comm.rank // comm.size, size * (comm.rank + 1) // comm.size)


def interval_stiffness(points: Array) -> sparse.csr_matrix:
    """Return the stiffness matrix of linear elements between increasing points."""
    if len(points) == 1:
        return sparse.csr_matrix((1, 1))
    difference = sparse.diags([-1.0, 1.0], [0, 1], shape=(len(points) - 1, len(points)))
    return sparse.csr_matrix(difference.T @ sparse.diags(1 / np.diff(points)) @ difference)


def row_products(first: Any, second: Any) -> sparse.csr_matrix:
    """Return the sparse matrix each of whose rows is the Kronecker product of two matrices' rows."""
    first, second = sparse.coo_matrix(first), sparse.csr_matrix(second)
    met = sparse.coo_matrix(second[first.row])
    rows = first.row[met.row]
    columns = first.col[met.row].astype(np.int64) * second.shape[1] + met.col
    shape = first.shape[0], first.shape[1] * second.shape[1]
    return sparse.csr_matrix((first.data[met.row] * met.data, (rows, columns)), shape)


def solve_rows(solver: PETSc.KSP, rows: Array, transposed: bool = False) -> Array:
    """Solve with a PETSc solver, or with its transpose, for each row of a block. Collective."""
    result = np.zeros(rows.shape)
    matrix = solver.getOperators()[0]

    def check() -> None:
        if (reason := solver.getConvergedReason()) < 0:
            prefix = solver.getOptionsPrefix()
            raise DivergenceError(f"the linear solver with options prefix {prefix} failed (reason {reason})")

    # A direct solver reads its factors once for the whole block. PETSc reports only how the last
    # column of a block went, so an iterative one gets a row at a time.
    if len(rows) > 1 and solver.getType() == "preonly" and solver.getPC().getType() in FACTORIZATIONS:
        blocks = [_as_columns(each, matrix.getSizes()[0], matrix.comm) for each in (np.array(rows, order="C"), result)]
        (solver.matSolveTranspose if transposed else solver.matSolve)(*blocks)
        for block in blocks:
            block.destroy()
        check()
        return result
    load, solution = matrix.createVecs()
    for row, out in zip(rows, result, strict=True):
        load.array[:] = row
        solution.zeroEntries()
        (solver.solveTranspose if transposed else solver.solve)(load, solution)
        check()
        out[:] = solution.array_r
    load.destroy()
    solution.destroy()
    return result


class LinearSolver:
    """A solver for one matrix, whose values may change between solves. Everything is collective.

    Parameters
    ----------
    matrix
    prefix, given
        PETSc's options under the prefix override the given ones. The default is a factorisation.
    definite, pivoting
        Whether the matrix is symmetric and positive definite; whether it may be a saddle point.
    dimension
        That of its mesh. If the system is large for that, the default is to iterate.
    tolerance, fields
        See `scalable_options`.
    """

    def __init__(
        self,
        matrix: PETSc.Mat,
        prefix: str,
        definite: bool = False,
        given: Options | None = None,
        pivoting: bool = False,
        *,
        dimension: int = 1,
        tolerance: float = TOLERANCE,
        fields: Sequence[int] = (),
    ) -> None:
        self.prefix, self.matrix = prefix, matrix
        chosen = user_options(prefix, given)
        if is_large(matrix.getSize()[0], dimension):
            chosen = scaled_up(chosen, tolerance, definite, fields)
        if definite and "pc_type" not in chosen:
            if matrix.comm.size > 1:
                chosen["pc_type"] = "cholesky"
            elif HAS_SUITESPARSE:
                chosen = CHOLMOD | chosen
        self.options = with_linear_defaults(chosen, matrix.comm, pivoting)
        self.solver = self._made(matrix)
        #: The solver of the transposed matrix, if that needs its own, and the state of the values that it has.
        self._transposed: tuple[PETSc.KSP, int] | None = None

    def _made(self, matrix: PETSc.Mat) -> PETSc.KSP:
        return self._set_up(PETSc.KSP().create(matrix.comm), matrix)

    def _set_up(self, solver: PETSc.KSP, matrix: PETSc.Mat) -> PETSc.KSP:
        solver.setOperators(matrix)
        apply_options(solver, self.prefix, self.options)
        return solver

    def _forget_transpose(self) -> None:
        if self._transposed is not None:
            self._transposed[0].getOperators()[0].destroy()
            self._transposed[0].destroy()
            self._transposed = None

    def destroy(self) -> None:
        """Free the matrix and its factors now. On several ranks PETSc would put that off."""
        self._forget_transpose()
        self.solver.destroy()
        self.matrix.destroy()

    def solve(self, rows: Array, transposed: bool = False) -> Array:
        """Solve for each row of a block."""
        with own_errors(), inserted_options(self.prefix, self.options) if self._is_nested else nullcontext():
            if not transposed or can_transpose(self.options):
                return solve_rows(self.solver, rows, transposed)
            if self._transposed is None or self._transposed[1] != self.matrix.stateGet():
                self._forget_transpose()
                self._transposed = self._made(self.matrix.copy().transpose()), self.matrix.stateGet()
            return solve_rows(self._transposed[0], rows)

    @property
    def _is_nested(self) -> bool:
        """Whether it has inner solvers, which read their options only when they are first used."""
        return self.options["ksp_type"] != "preonly"
