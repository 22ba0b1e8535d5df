"""Checking a linear solve by its residual, and refining it. A solver's own word is not enough.

Newton's method corrects whatever a solver gets wrong, so options that are harmless in a run can spoil a derivative.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from hdsa_fe.errors import DivergenceError
from hdsa_fe.linalg.accuracy import enough
from hdsa_fe.linalg.arrays import Array
from hdsa_fe.linalg.operators import multiply, total
from hdsa_fe.linalg.petsc import PETSc

#: A residual may be the first fraction of the right-hand side, plus the second of the terms that cancel in it.
OF_LOAD, OF_TERMS = 1e-8, 1e-11
MOST_REFINEMENTS = 8
#: Factors that have passed so many checks in a row are checked only once in so many solves.
TRUSTED = 10


class Refinement:
    """Solves with one matrix, whose values may change, and whose rows are those of some fields. Collective."""

    def __init__(self, matrix: PETSc.Mat, fields: Sequence[slice]) -> None:
        self._matrix = matrix
        self._fields = fields
        self._comm = matrix.comm.tompi4py()
        self._source, self._target = matrix.createVecs()
        #: For the matrix and its transpose: the state of its values, and the solves since one had to be refined.
        self._passed = {False: (-1, 0), True: (-1, 0)}

    def _product(self, row: Array, transposed: bool) -> Array:
        self._source.array[:] = row
        (self._matrix.multTranspose if transposed else self._matrix.mult)(self._source, self._target)
        return self._target.array_r

    def _norms(self, *rows: Array) -> Array:
        return np.sqrt(total([[row[part] @ row[part] for part in self._fields] for row in rows], self._comm))

    def _misses(self, load: Array, solution: Array, transposed: bool) -> tuple[Array, Array]:
        """Return each field's residual, and what it may be. One norm would see only the field in the largest units."""
        missed, sizes = self._norms(load - self._product(solution, transposed), load)
        allowed = max(OF_LOAD, 10 * enough()) * sizes
        if not (missed <= allowed).all():
            irregular = np.cos(np.arange(len(solution)) ** 2.0)
            allowed += OF_TERMS * self._norms(self._product(irregular * solution, transposed))[0]
        return missed, allowed

    def solve(self, solve: Callable[[Array, bool], Array], rows: Array, transposed: bool) -> Array:
        """Return what a solver gives for (count, local_size) rows, corrected until it solves them; or raise."""
        solutions = solve(rows, transposed)
        before = np.full(len(self._fields), np.inf)
        weights = np.ones(len(rows))
        if len(rows) > 1:  # one mixture shows an error in any of them
            sizes = np.sqrt(total(np.einsum("kn,kn->k", rows, rows), self._comm))
            weights = (2 + np.cos(np.arange(len(rows)))) / np.where(sizes > 0, sizes, 1.0)
        for refinements in range(MOST_REFINEMENTS + 1):
            load, solution = (rows[0], solutions[0]) if len(rows) == 1 else (weights @ rows, weights @ solutions)
            missed, allowed = self._misses(load, solution, transposed)
            if not (is_open := ~(missed <= allowed)).any():
                return solutions
            if refinements == MOST_REFINEMENTS or not (missed < before / 2)[is_open].any():
                break
            before = missed
            solutions = solutions + solve(rows - multiply(self._matrix, solutions, transposed), transposed)
        # A field that is zero but for rounding never settles.
        if np.linalg.norm(missed) <= np.linalg.norm(allowed):
            return solutions
        raise DivergenceError("a tangent or adjoint solve leaves a large residual; the equations may be singular")

    def solve_by_factors(self, solve: Callable[[Array, bool], Array], rows: Array, transposed: bool) -> Array:
        """Do the same for a direct solver, whose accuracy hardly depends on the rows, in a long sweep."""
        state, passed = self._passed[transposed]
        calls: list[None] = []
        passed *= state == (now := self._matrix.stateGet())

        def counted(loads: Array, transposed: bool) -> Array:
            calls.append(None)
            return solve(loads, transposed)

        self._passed[transposed] = now, 0
        is_trusted = passed > TRUSTED and passed % TRUSTED
        solutions = counted(rows, transposed) if is_trusted else self.solve(counted, rows, transposed)
        self._passed[transposed] = now, (passed + 1) * (len(calls) == 1)
        return solutions
