"""A stored order for entries whose meaning changes with the ranks, as a flux's does with its facet's orientation."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from hdsa_fe.linalg.arrays import Array
from hdsa_fe.linalg.layout import Layout, scramble
from hdsa_fe.linalg.operators import LinearSolver, multiply
from hdsa_fe.linalg.petsc import PETSc


class EmbeddedLayout(Layout):
    """Stores each vector as its image in a larger space, whose entries keep their meaning. `size` is that space's.

    Parameters
    ----------
    outer, outer_mass
        The larger space's layout and inner product.
    embedding
        The matrix that gives the image.
    name
        Identifies the inner space.
    dimension
        That of the mesh.
    """

    def __init__(self, outer: Layout, outer_mass: PETSc.Mat, embedding: PETSc.Mat, name: str, dimension: int) -> None:
        numbers = np.arange(*embedding.getOwnershipRangeColumn(), dtype=np.uint64)
        super().__init__(scramble(numbers), outer.comm)
        self._outer, self._mass, self._embedding = outer, outer_mass, embedding
        self._dimension = dimension
        self.size, self.mark = outer.size, f"{name} in {outer.mark}"

    @cached_property
    def _solver(self) -> LinearSolver:
        return LinearSolver(
            self._mass.ptap(self._embedding), "prior_", definite=True, dimension=self._dimension, tolerance=1e-14
        )

    def nearest(self, rows: Array) -> Array:
        """Return the (count, local_size) vectors whose images are nearest to rows of the larger space."""
        return self._solver.solve(multiply(self._embedding, multiply(self._mass, rows), transposed=True))

    def irregular(self) -> Array:
        return self.nearest(self._outer.irregular()[None])[0]

    @cached_property
    def stored_slices(self) -> list[slice]:
        return self._outer.stored_slices

    def to_stored(self, rows: Array) -> Array:
        return self._outer.to_stored(multiply(self._embedding, rows))

    def from_stored(self, piece: Array) -> Array:
        return self.nearest(self._outer.from_stored(piece))
