"""Orthonormal bases and low-rank factors of distributed rows."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.linalg
from mpi4py import MPI

from hdsa_fe.linalg.arrays import Array
from hdsa_fe.linalg.operators import largest, total

#: Singular values below this fraction of the largest are rounding error.
RANK_TOLERANCE = 1e-13


def leading_modes(
    rows: Array,
    weigh: Callable[[Array], Array],
    comm: MPI.Comm,
    energy: float = 0.0,
    count: int | None = None,
) -> tuple[Array, Array]:
    """Compute the leading right singular vectors of a block in a weighted inner product. Collective.

    A Gram matrix resolves only the largest singular values, so those modes are taken out
    and the remainder is treated again, until enough are found or only rounding error is left.

    Parameters
    ----------
    rows : (snapshots, local_size)
    weigh
        Applies the inner product's matrix to a block.
    comm
        The ranks that share the rows.
    energy
        Stop once the squared singular values left out are below this fraction of their sum.
    count
        Stop at this many modes.

    Returns
    -------
    modes : (modes, local_size)
        Orthonormal rows; fewer than asked for if the rank is lower.
    singular_values : (modes or more,)
        Those of the modes, then those left out.
    """
    modes = np.empty((0, rows.shape[1]))
    values = np.empty(0)
    scale = largest(rows, comm)
    if scale == 0:
        return modes, values
    if 1e-50 < scale < 1e50:
        scale = 1.0
    remainder = rows if scale == 1 else rows / scale
    while True:
        squares, vectors = scipy.linalg.eigh(_gram(remainder, weigh(remainder), comm), lower=True, driver="evd")
        squares = np.maximum(squares[::-1], 0)
        vectors = vectors[:, ::-1]
        spectrum = np.concatenate([values**2, squares])
        left_out = np.cumsum(spectrum[::-1])[::-1]
        wanted = min(int((left_out >= energy * left_out[0]).sum()), count or len(rows), len(rows)) - len(values)
        resolved = int((squares > 1e-8 * squares[0]).sum())
        genuine = int((squares > RANK_TOLERANCE**2 * spectrum[0]).sum())
        take = max(min(wanted, resolved, genuine), 0)
        if take:
            fresh = np.ascontiguousarray((vectors[:, :take] / np.sqrt(squares[:take])).T) @ remainder
            if len(modes):
                fresh -= total(weigh(fresh) @ modes.T, comm) @ modes
            factor = scipy.linalg.cholesky(_gram(fresh, weigh(fresh), comm), lower=True)
            modes = np.vstack([modes, scipy.linalg.inv(factor) @ fresh])
            values = np.concatenate([values, np.sqrt(squares[:take])])
        # Tails near 1e-16 of this pass's largest value are noise, and cannot show that the energy is met.
        settled = len(values) == min(count or len(rows), len(rows)) or energy * left_out[0] > 1e-13 * squares[0]
        if take == 0 or (take == wanted and settled):
            return modes, scale * np.concatenate([values, np.sqrt(squares[take : take + len(rows) - len(values)])])
        remainder = remainder - total(remainder @ weigh(modes).T, comm) @ modes


def _gram(rows: Array, weighted: Array, comm: MPI.Comm) -> Array:
    """Return the lower triangle of a symmetric product, in panels, which skips nearly half the work."""
    gram = np.zeros((len(rows), len(rows)))
    for start in range(0, len(rows), 128):
        gram[start : start + 128, : start + 128] = rows[start : start + 128] @ weighted[: start + 128].T
    return total(gram, comm)


class Factored(NamedTuple):
    """Trajectories `coefficients @ rows`, kept apart so that work in space is done once for all.

    Attributes
    ----------
    coefficients : (count, times, rank)
    rows : (rank, local_size)
    """

    coefficients: Array
    rows: Array

    @classmethod
    def compress(cls, trajectories: Array, comm: MPI.Comm, energy: float) -> Factored:
        """Factor (count, times, local_size) trajectories, losing the fraction `energy` of their squares."""
        flat = trajectories.reshape(trajectories.shape[0] * trajectories.shape[1], -1)
        # Many short rows have the modes of their triangular factor.
        alike = np.asarray(np.linalg.qr(flat, "r")) if comm.size == 1 and len(flat) > flat.shape[1] > 0 else flat
        rows = sketch = flat[:0]
        for start in range(0, len(alike), 256):  # a panel at a time, so that the cost is linear in the snapshots
            panel = alike[start : start + 256]
            rows, values = leading_modes(
                np.vstack([sketch, panel]) if start else panel, lambda block: block, comm, energy
            )
            sketch = values[: len(rows), None] * rows
        return cls(total(flat @ rows.T, comm).reshape(*trajectories.shape[:2], len(rows)), rows)
