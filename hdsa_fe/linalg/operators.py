"""PETSc matrices and solvers acting on blocks of distributed rows.

A block has shape (count, local_size): each row is this rank's part of one vector.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np
import scipy.sparse as sparse
from mpi4py import MPI

from hdsa_fe.errors import DivergenceError
from hdsa_fe.linalg.arrays import Array
from hdsa_fe.linalg.petsc import PETSc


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


def multiply(matrix: PETSc.Mat, rows: Array) -> Array:
    """Apply a matrix to each row of a block. Collective."""
    source, target = matrix.createVecs()
    result = np.empty((len(rows), target.local_size))
    for row, out in zip(rows, result, strict=True):
        source.array[:] = row
        matrix.mult(source, target)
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


def direct_solver_options(comm: MPI.Comm) -> dict[str, Any]:
    """Return the options of the fastest sparse LU: PETSc's own on one rank, else MUMPS."""
    options = {"ksp_type": "preonly", "pc_type": "lu"}
    if comm.size == 1:
        return options | {"pc_factor_mat_solver_type": "petsc", "pc_factor_mat_ordering_type": "nd"}
    return options | {"pc_factor_mat_solver_type": "mumps"}


@contextmanager
def default_options(prefix: str, defaults: Mapping[str, Any]) -> Iterator[None]:
    """Put options in PETSc's database for a while, unless the user has given them under `prefix`."""
    database = PETSc.Options(prefix)
    added = [name for name in defaults if name not in database]
    for name in added:
        database[name] = defaults[name]
    try:
        yield
    finally:
        for name in added:
            del database[name]


def configure(solver: Any, prefix: str, defaults: Mapping[str, Any]) -> None:
    """Set up a PETSc object from defaults, which options given under `prefix` override."""
    with default_options(prefix, defaults):
        solver.setOptionsPrefix(prefix)
        solver.setFromOptions()


class LinearSolver:
    """A solver for one matrix, factored once unless PETSc options under `prefix` say otherwise."""

    def __init__(self, matrix: PETSc.Mat, prefix: str, definite: bool = False) -> None:
        self.prefix, self.matrix = prefix, matrix
        self.solver = PETSc.KSP().create(matrix.comm)
        self.solver.setOperators(matrix)
        options = direct_solver_options(matrix.comm) | {"ksp_rtol": 1e-12}
        if definite and matrix.comm.size > 1:
            options["pc_type"] = "cholesky"
        elif definite and PETSc.Sys.hasExternalPackage("suitesparse"):
            options |= {
                "pc_type": "cholesky",
                "pc_factor_mat_solver_type": "cholmod",
                "pc_factor_mat_ordering_type": "external",
            }
        configure(self.solver, prefix, options)

    def solve(self, rows: Array) -> Array:
        """Solve for each row of a block. A direct solver then reads its factors once for all. Collective."""
        result = np.empty(rows.shape)
        if len(rows):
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
        return result
