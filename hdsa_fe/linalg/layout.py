"""An order of distributed entries that does not depend on the number of ranks."""

from __future__ import annotations

import itertools
from functools import cached_property
from typing import NamedTuple

import numpy as np
from mpi4py import MPI
from scipy.special import ndtri

from hdsa_fe.errors import unlimited
from hdsa_fe.linalg.arrays import Array


def scramble(keys: Array) -> Array:
    """Map uint64 values one to one onto well-mixed ones (the SplitMix64 finaliser)."""
    keys = keys + np.uint64(0x9E3779B97F4A7C15)
    keys = (keys ^ (keys >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    keys = (keys ^ (keys >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return keys ^ (keys >> np.uint64(31))


class _Plan(NamedTuple):
    """How entries reach the stored order: sorted by key, sent and received in these counts, and sorted again."""

    outgoing: Array
    send: Array
    receive: Array
    incoming: Array


class Layout:
    """The entries of a distributed vector, each named by a key.

    The *stored order* sorts all entries by key. Files, random numbers and whole arrays use it.
    Every method is collective.

    Parameters
    ----------
    keys : (local_size,) uint64
        Distinct over all ranks, and spread over the whole range of the type.
    comm
        The ranks that share the vector.
    """

    def __init__(self, keys: Array, comm: MPI.Comm) -> None:
        self.keys = keys
        self.comm = comm
        self.local_size = len(keys)
        self.size: int = comm.allreduce(self.local_size)
        #: Identifies the entries, on any number of ranks.
        self.mark = f"{self.size}:{comm.allreduce(int(scramble(keys).sum(dtype=np.uint64))) % 2**64:016x}"

    @classmethod
    def from_indices(cls, indices: Array, comm: MPI.Comm) -> Layout:
        """Make the layout whose stored order is that of the given global indices."""
        size = comm.allreduce(len(indices))
        return cls(indices.astype(np.uint64) * np.uint64((2**64 - 1) // max(size, 1)), comm)

    def has_repeats(self) -> bool:
        """Tell whether two entries, on any ranks, share a key."""
        (ordered,) = self.to_stored(self.keys[None])
        return self.comm.allreduce(bool((ordered[1:] == ordered[:-1]).any()), op=MPI.LOR)

    def irregular(self) -> Array:
        """Return fixed (local_size,) numbers between -1 and 1 that follow the keys."""
        return (scramble(self.keys) >> np.uint64(12)) / 2**51 - 1

    def _exchange(self, rows: Array, send: Array, receive: Array) -> Array:
        """Send send[p] consecutive columns to rank p, and join those that arrive."""
        if self.comm.size == 1:
            return rows
        result = np.empty((len(rows), receive.sum()), dtype=rows.dtype)
        for source, target in zip(np.ascontiguousarray(rows), result, strict=True):
            self.comm.Alltoallv([source, send], [target, receive])
        return result

    @cached_property
    def _plan(self) -> _Plan:
        outgoing = np.argsort(self.keys)
        owners = (self.keys >> np.uint64(32)) * np.uint64(self.comm.size) >> np.uint64(32)
        send = np.bincount(owners.astype(int), minlength=self.comm.size)
        receive = np.array(self.comm.alltoall(send.tolist()))
        arrived = self._exchange(self.keys[None, outgoing], send, receive)[0]
        return _Plan(outgoing, send, receive, np.argsort(arrived))

    @cached_property
    def stored_slices(self) -> list[slice]:
        """The piece of the stored order that each rank reads and writes."""
        ends = np.cumsum([0, *self.comm.allgather(len(self._plan.incoming))]).tolist()
        return [slice(start, stop) for start, stop in itertools.pairwise(ends)]

    def to_stored(self, rows: Array) -> Array:
        """Turn (count, local_size) rows into this rank's piece of the stored order."""
        outgoing, send, receive, incoming = self._plan
        arrived = self._exchange(rows.take(outgoing, axis=1), send, receive)
        return arrived if self.comm.size == 1 else arrived.take(incoming, axis=1)

    def from_stored(self, piece: Array) -> Array:
        """Undo `to_stored`."""
        outgoing, send, receive, incoming = self._plan
        if self.comm.size > 1:
            piece = self._exchange(piece.take(np.argsort(incoming), axis=1), receive, send)
        return piece.take(np.argsort(outgoing), axis=1)

    def gather(self, rows: Array) -> Array:
        """Give every rank the whole (count, size) rows, in stored order."""
        return np.concatenate(unlimited(self.comm).allgather(self.to_stored(rows)), axis=1)

    def localize(self, whole: Array) -> Array:
        """Take this rank's entries from (count, size) rows that every rank holds in stored order."""
        return self.from_stored(whole[:, self.stored_slices[self.comm.rank]])

    def scatter(self, whole: Array | None) -> Array:
        """Distribute (count, size) rows that rank 0 holds in stored order."""
        if whole is not None and self.comm.size == 1:
            return self.from_stored(whole)
        slices = self.stored_slices
        pieces = None if whole is None or self.comm.rank else [whole[:, piece] for piece in slices]
        return self.from_stored(unlimited(self.comm).scatter(pieces))

    def normal(self, count: int, generator: np.random.Generator) -> Array:
        """Draw (count, local_size) standard normal values that follow the keys, not the ranks."""
        streams = generator.integers(0, 2**64, size=(count, 1), dtype=np.uint64)
        bits = scramble(scramble(self.keys) ^ streams) >> np.uint64(12)
        return ndtri((bits + 0.5) / 2**52)
