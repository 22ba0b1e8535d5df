"""Orthonormal coordinates of the vectors that some entries and some combinations vanish in."""

from __future__ import annotations

import numpy as np
import scipy.linalg

from hdsa_fe.linalg.arrays import Array

#: A row adds nothing to the others if less than this fraction of it is left beside them.
DEPENDENT = 1e-10


class Subspace:
    """The vectors that vanish outside the (entries,) mask `free`, and that the (rows, entries) matrix `held` annuls.

    Attributes
    ----------
    size
        Its dimension.
    """

    def __init__(self, free: Array, held: Array | None = None) -> None:
        self.free, self._rank = free, 0
        if held is not None and (rows := held[held[:, free].any(axis=1)][:, free]).size:
            rows = rows / np.linalg.norm(rows, axis=1)[:, None]
            (reflectors, self._factors), triangle, _ = scipy.linalg.qr(rows.T, mode="raw", pivoting=True)
            self._reflectors = reflectors[:, : len(self._factors)]
            self._rank = int((np.abs(np.diag(triangle)) > DEPENDENT).sum())
        self.size = int(free.sum()) - self._rank

    def _turned(self, block: Array, transposed: bool) -> Array:
        if not (self._rank and len(block)):
            return block
        kind = "T" if transposed else "N"
        work = 64 * len(block)
        return scipy.linalg.lapack.dormqr("L", kind, self._reflectors, self._factors, block.T, work)[0].T

    def embed(self, block: Array) -> Array:
        """Map (count, size) coordinates to (count, entries) vectors."""
        whole = np.zeros((len(block), len(self.free)))
        whole[:, self.free] = self._turned(np.hstack([whole[:, : self._rank], block]), transposed=False)
        return whole

    def restrict(self, block: Array) -> Array:
        """Apply the transpose of `embed`."""
        return self._turned(block[:, self.free], transposed=True)[:, self._rank :]
