"""PETSc matrices and solvers acting on blocks of distributed rows.

A block has shape (count, local_size): each row is this rank's part of one vector.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse as sparse
from mpi4py import MPI

from hdsa_fe.errors import DivergenceError
from hdsa_fe.linalg.arrays import Array
from hdsa_fe.linalg.options import Options, apply_options, user_options, with_linear_defaults
from hdsa_fe.linalg.petsc import PETSc

CHOLMOD = {"pc_type": "cholesky", "pc_factor_mat_solver_type": "cholmod", "pc_factor_mat_ordering_type": "external"}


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


def multiply(matrix: PETSc.Mat, rows: Array, transposed: bool = False) -> Array:
    """Apply a matrix, or its transpose, to each row of a block. Collective."""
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


class LinearSolver:
    """A solver for one matrix, factored once unless the `given` options or PETSc's under `prefix` say otherwise."""

    def __init__(
        self,
        matrix: PETSc.Mat,
        prefix: str,
        definite: bool = False,
        given: Options | None = None,
        pivoting: bool = False,
    ) -> None:
        self.prefix, self.matrix = prefix, matrix
        self.solver = PETSc.KSP().create(matrix.comm)
        self.solver.setOperators(matrix)
        chosen = user_options(prefix, given)
        if definite and "pc_type" not in chosen:
            if matrix.comm.size > 1:
                chosen["pc_type"] = "cholesky"
            elif PETSc.Sys.hasExternalPackage("suitesparse"):
                chosen = CHOLMOD | chosen
        self._options = with_linear_defaults(chosen, matrix.comm, pivoting)
        apply_options(self.solver, prefix, self._options)

    def destroy(self) -> None:
        """Free the matrix and its factors now. On several ranks PETSc would put that off. Collective."""
        self.solver.destroy()
        self.matrix.destroy()

    def solve(self, rows: Array) -> Array:
        """Solve for each row of a block. Collective."""
        result = np.zeros(rows.shape)
        # A direct solver reads its factors once for the whole block. PETSc reports only how the last
        # column of a block went, so an iterative one gets a row at a time.
        direct = self._options["ksp_type"] == "preonly"
        for block in [slice(None)] if direct else (slice(row, row + 1) for row in range(len(rows))):
            self._solve_into(result[block], rows[block])
        return result

    def _solve_into(self, result: Array, rows: Array) -> None:
        if not len(rows):
            return
        sizes = self.matrix.getSizes()[0], (PETSc.DECIDE, len(rows))
        load, solution = (
            PETSc.Mat().createDense(sizes, array=block, comm=self.matrix.comm)
            for block in (np.array(rows, order="C").ravel(), result.ravel())
        )
        self.solver.matSolve(load, solution)
        load.destroy()
        solution.destroy()
        if (reason := self.solver.getConvergedReason()) < 0:
            raise DivergenceError(f"the linear solver with options prefix {self.prefix} failed (reason {reason})")
