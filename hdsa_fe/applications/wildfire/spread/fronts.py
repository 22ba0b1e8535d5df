"""The signed distance to the zero contour of a function on square cells."""

from __future__ import annotations

import numpy as np
from mpi4py import MPI
from scipy.spatial import cKDTree

from hdsa_fe.linalg.arrays import Array


def signed_distance(
    values: Array, differences: Array, centres: Array, cell: float, comm: MPI.Comm, cells: Array | slice = slice(None)
) -> Array:
    """Return the distance to the front, negative where `values` is. The map's edge is no front. Collective.

    Only the front, which is a curve, is shared among the ranks.

    Parameters
    ----------
    values : (local cells,)
    differences : (2, 2, local cells)
        For x and y, the backward and the forward difference; zero at the edge.
    centres : (local cells, 2)
    cell
    comm
    cells
        Where the distance is wanted.
    """
    pieces, burnt = [], np.flatnonzero(values < 0)
    inside, nearby = values[burnt], differences[:, :, burnt]
    for axis in (0, 1):
        for side, direction in enumerate((-1, 1)):
            crossing = inside + direction * nearby[axis, side] >= 0
            piece = np.empty((crossing.sum(), 2, 2))  # each crossing's place and normal
            along = nearby[axis, side, crossing]
            piece[:, 0] = centres[burnt[crossing]]
            piece[:, 0, axis] -= cell * inside[crossing] / along
            piece[:, 1, axis], piece[:, 1, 1 - axis] = along, nearby[1 - axis][:, crossing].mean(axis=0)
            pieces.append(piece)
    front = np.concatenate(comm.allgather(np.concatenate(pieces)))
    sign = np.where(values[cells] < 0, -1.0, 1.0)
    wanted = centres[cells]
    if len(front) == 0:  # nothing or everything has burnt
        return sign * cell * np.sqrt(2 * comm.allreduce(len(values)))
    # Sorting settles ties between equally near crossings alike on any number of ranks.
    front = front[np.lexsort(np.round(front[:, 0] / cell, 6).T)]
    nearest = front[cKDTree(front[:, 0], leafsize=32, compact_nodes=False, balanced_tree=False).query(wanted)[1]]
    # Each crossing stands for a straight piece of the front, one cell long.
    offset = wanted - nearest[:, 0]
    normal = nearest[:, 1] / np.hypot(*nearest[:, 1].T)[:, None]
    across = offset[:, 0] * normal[:, 0] + offset[:, 1] * normal[:, 1]
    beside = np.abs(offset[:, 0] * normal[:, 1] - offset[:, 1] * normal[:, 0])
    return sign * np.maximum(np.hypot(across, np.maximum(beside - cell / 2, 0)), 1e-6 * cell)


def signed_distance_on_grid(values: Array, cell: float) -> Array:
    """Do the same for a whole (rows, columns) array on one rank."""
    padded = np.pad(values.astype(float), 1, mode="edge")
    along_x = np.diff(padded[1:-1], axis=1)
    along_y = np.diff(padded[:, 1:-1], axis=0)
    differences = np.array([[along_x[:, :-1], along_x[:, 1:]], [along_y[:-1], along_y[1:]]]).reshape(2, 2, -1)
    centres = cell * np.indices(values.shape)[::-1].reshape(2, -1).T.astype(float)
    return signed_distance(padded[1:-1, 1:-1].ravel(), differences, centres, cell, MPI.COMM_SELF).reshape(values.shape)
