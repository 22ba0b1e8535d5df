"""Symmetric matrices over a decision: SciPy's if every rank keeps all its entries, and else split between the ranks.

The functions here take either kind. With a `SplitMatrix` everything is collective.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import scipy.sparse as sparse
import scipy.sparse.linalg

from hdsa_fe.errors import unlimited
from hdsa_fe.linalg.arrays import Array
from hdsa_fe.linalg.operators import LinearSolver, multiply
from hdsa_fe.linalg.partition import Split
from hdsa_fe.linalg.petsc import PETSc


def local_rows(matrix: PETSc.Mat) -> sparse.csr_matrix:
    """Return this rank's rows of a matrix."""
    pointers, columns, values = matrix.getValuesCSR()
    return sparse.csr_matrix((values, columns, pointers), shape=(len(pointers) - 1, matrix.getSize()[1]))


def from_local_rows(rows: Any, own_columns: int, comm: Any) -> PETSc.Mat:
    """Undo `local_rows`, for a matrix that acts on vectors of which this rank has so many entries."""
    rows = sparse.csr_matrix(rows).sorted_indices()
    index = PETSc.IntType
    sizes = (rows.shape[0], PETSc.DECIDE), (own_columns, rows.shape[1])
    return PETSc.Mat().createAIJ(
        sizes, csr=(rows.indptr.astype(index), rows.indices.astype(index), rows.data), comm=comm
    )


class SplitMatrix:
    """A sum of PETSc matrices with factors, whose rows are a partition's own entries.

    It adds, scales and multiplies whole vectors as a SciPy matrix does.
    """

    # NumPy then leaves products to `__rmatmul__` and `__rmul__`.
    __array_ufunc__ = None

    def __init__(self, partition: Split, terms: Sequence[tuple[float, PETSc.Mat]]) -> None:
        self.partition = partition
        self.terms = [(factor, matrix) for factor, matrix in terms if factor]

    def _like(self, matrix: PETSc.Mat) -> SplitMatrix:
        return SplitMatrix(self.partition, [(1.0, matrix)])

    def __mul__(self, factor: float) -> SplitMatrix:
        return SplitMatrix(self.partition, [(factor * own, matrix) for own, matrix in self.terms])

    __rmul__ = __mul__

    def __truediv__(self, divisor: float) -> SplitMatrix:
        return self * (1 / divisor)

    def __add__(self, other: Any) -> SplitMatrix:
        if sparse.issparse(other):
            positions = self.partition.positions
            rows = sparse.csr_matrix(other)[positions][:, self.partition.order()]
            other = self._like(from_local_rows(rows, len(positions), self.partition.comm))
        return SplitMatrix(self.partition, [*self.terms, *(other.terms if other else ())])

    __radd__ = __add__

    def __rmatmul__(self, rows: Array) -> Array:
        return self.partition.whole(times(self, self.partition.own(np.atleast_2d(rows)))).reshape(rows.shape)

    def __matmul__(self, columns: Array) -> Array:
        return self.__rmatmul__(columns.T).T

    def assembled(self) -> PETSc.Mat:
        """Return the sum as a new matrix."""
        own = len(self.partition.positions)
        if not self.terms:
            return from_local_rows(sparse.csr_matrix((own, self.partition.size)), own, self.partition.comm)
        result = self.terms[0][1].copy()
        result.scale(self.terms[0][0])
        for factor, matrix in self.terms[1:]:
            result.axpy(factor, matrix, PETSc.Mat.Structure.UNKNOWN_NONZERO_PATTERN)
        return result


def times(matrix: Any, rows: Array) -> Array:
    """Apply a matrix to (count, own entries) rows."""
    if not isinstance(matrix, SplitMatrix):
        return (matrix @ rows.T).T
    return sum((factor * multiply(part, rows) for factor, part in matrix.terms), np.zeros(rows.shape))


def gathered(matrix: Any) -> sparse.csr_matrix:
    """Give every rank the whole matrix."""
    if not isinstance(matrix, SplitMatrix):
        return matrix
    partition, whole = matrix.partition, matrix.assembled()
    numbers = np.argsort(partition.order())
    rows = sparse.vstack(unlimited(partition.comm).allgather(local_rows(whole)), format="csr")
    whole.destroy()
    return rows[numbers][:, numbers]


def diagonal(matrix: Any) -> Array:
    """Return the whole diagonal."""
    if not isinstance(matrix, SplitMatrix):
        return matrix.diagonal()
    own = sum(factor * part.getDiagonal().array_r for factor, part in matrix.terms)
    return matrix.partition.whole(own + np.zeros(len(matrix.partition.positions)))


def lumped(mass: Any) -> Array:
    """Return a mass matrix's diagonal, scaled to its sum. The row sums of quadratic elements can vanish."""
    values = diagonal(mass)
    return values * np.sum(mass @ np.ones(len(values))) / values.sum()


def _scaled(matrix: SplitMatrix, left: Array, right: Array | None) -> PETSc.Mat:
    result = matrix.assembled()
    vectors = result.createVecs()
    for vector, values in zip(vectors, (left, right), strict=True):
        vector.array[:] = 1.0 if values is None else matrix.partition.own(values)
    result.diagonalScale(*vectors)
    return result


def scaled(matrix: Any, factors: Array) -> Any:
    """Return D A D for a whole diagonal D."""
    if isinstance(matrix, SplitMatrix):
        return matrix._like(_scaled(matrix, factors, factors))
    return sparse.csr_matrix(sparse.diags(factors) @ matrix @ sparse.diags(factors))


def around(matrix: Any, factors: Array) -> Any:
    """Return A D A for a whole diagonal D."""
    if isinstance(matrix, SplitMatrix):
        return matrix._like(matrix.assembled().matMult(_scaled(matrix, factors, None)))
    return matrix @ sparse.diags(factors) @ matrix


def over_knots(in_time: Any, matrix: Any) -> Any:
    """Return the Kronecker product of a small (knots, knots) SciPy matrix and a matrix."""
    if not isinstance(matrix, SplitMatrix):
        return sparse.kron(in_time, matrix, format="csr")
    if (knots := in_time.shape[0]) == 1:
        return float(in_time.sum()) * matrix
    single = matrix.assembled()
    ends = single.getOwnershipRanges()
    product = sparse.kron(in_time, local_rows(single), format="csr")
    # PETSc numbers the entries rank by rank, and within a rank knot by knot.
    knot, column = np.divmod(product.indices.astype(np.int64), ends[-1])
    owner = np.searchsorted(ends, column, "right") - 1
    columns = (knots - 1) * ends[owner] + knot * np.diff(ends)[owner] + column
    rows = sparse.csr_matrix((product.data, columns, product.indptr), shape=product.shape)
    single.destroy()
    partition = matrix.partition.repeated(knots)
    return SplitMatrix(partition, [(1.0, from_local_rows(rows, rows.shape[0], partition.comm))])


def inverse(matrix: Any, dimension: int, free: Array | None = None) -> Callable[[Array], Array]:
    """Return the inverse of a definite matrix on (count, own entries) rows.

    Outside an (own entries,) mask it is taken as diagonal. A split one takes the `dimension` of its mesh.
    """
    if not isinstance(matrix, SplitMatrix):
        if free is not None:
            matrix = sparse.diags(1.0 * free) @ matrix @ sparse.diags(1.0 * free) + sparse.diags(1.0 * ~free)
        solve = scipy.sparse.linalg.splu(matrix.tocsc()).solve
        return lambda rows: solve(rows.T).T
    whole = matrix.assembled()
    if free is not None:
        held = np.flatnonzero(~free) + whole.getOwnershipRange()[0]
        whole.zeroRowsColumns(held.astype(PETSc.IntType), whole.getDiagonal().max()[1])
    return LinearSolver(whole, "prior_", definite=True, dimension=dimension).solve
