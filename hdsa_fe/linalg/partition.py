"""Which entries of a vector each rank keeps, where callers give and take the vector whole."""

from __future__ import annotations

import numpy as np
from mpi4py import MPI

from hdsa_fe.errors import unlimited
from hdsa_fe.linalg.arrays import Array
from hdsa_fe.linalg.operators import total


class Partition:
    """Every rank keeps all entries. The methods act on the last axis.

    Attributes
    ----------
    comm
        The ranks over which a product of own entries must be summed.
    """

    comm: MPI.Comm = MPI.COMM_SELF

    def own(self, whole: Array) -> Array:
        """Return this rank's entries."""
        return whole

    def whole(self, own: Array) -> Array:
        """Undo `own`. Collective."""
        return own

    def products(self, first: Array, second: Array) -> Array:
        """Return the inner products of two vectors or blocks of own entries. Collective."""
        return total(first @ second.T, self.comm)


class Split(Partition):
    """Each of `size` entries belongs to one rank. `positions` are the places of this rank's in the whole vector."""

    def __init__(self, positions: Array, size: int, comm: MPI.Comm) -> None:
        self.positions, self.size, self.comm = positions, size, comm

    def own(self, whole: Array) -> Array:
        return whole.take(self.positions, axis=-1)

    def whole(self, own: Array) -> Array:
        result = np.zeros((*own.shape[:-1], self.size))
        result[..., self.positions] = own
        if self.comm.size > 1:
            self.comm.Allreduce(MPI.IN_PLACE, result)
        return result

    def order(self) -> Array:
        """Return the positions of all ranks' entries, one rank after the other. Collective."""
        return np.concatenate(unlimited(self.comm).allgather(self.positions))

    def repeated(self, count: int) -> Split:
        """Return the partition of so many such vectors, laid end to end."""
        positions = (self.size * np.arange(count)[:, None] + self.positions).ravel()
        return Split(positions, count * self.size, self.comm)
