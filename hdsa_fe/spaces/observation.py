"""The matrices that read a field at any points."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import firedrake as fd
import numpy as np
import scipy.sparse as sparse
from firedrake.adjoint import stop_annotating

from hdsa_fe.errors import InputError
from hdsa_fe.linalg.arrays import Array, sparse_interpolation
from hdsa_fe.linalg.operators import row_products

#: A point may lie outside the mesh by this fraction of a cell, as one on a curved boundary does.
TOLERANCE = 0.05


def _check_dimension(places: Array, dimension: int) -> None:
    if places.shape[1] != dimension:
        raise InputError(f"the places must have {dimension} coordinates each, got {places.shape[1]}")


def _check_inside(places: Array, inside: Array, what: str) -> None:
    if not inside.all():
        first = ", ".join(f"{value:g}" for value in places[~inside][0])
        raise InputError(f"{(~inside).sum()} of the places lie outside the {what}, among them ({first})")


@stop_annotating()
def on_mesh(function_space: Any, places: Array, tolerance: float = TOLERANCE) -> list[sparse.csr_matrix]:
    """Return each component's (places, local entries) matrix, whose products sum over the ranks. Collective."""
    mesh = function_space.mesh()
    _check_dimension(places, mesh.geometric_dimension)
    before = mesh.tolerance
    try:
        points = fd.VertexOnlyMesh(mesh, places, missing_points_behaviour="ignore", tolerance=tolerance)
    finally:
        mesh.tolerance = before
    numbered = fd.Function(fd.FunctionSpace(points.input_ordering, "DG", 0))
    numbered.dat.data_wo[:] = np.arange(len(numbered.dat.data_ro))
    target = fd.FunctionSpace(points, "DG", 0)
    numbers = fd.Function(target).interpolate(numbered).dat.data_ro
    order = np.concatenate(mesh.comm.allgather(numbers.round().astype(int)))
    _check_inside(places, np.isin(np.arange(len(places)), order), "mesh")
    trial, found = fd.TrialFunction(function_space), []
    for index in np.ndindex(*trial.ufl_shape):
        matrix = fd.assemble(fd.interpolate(trial[index] if index else trial, target), mat_type="aij").petscmat
        pointers, columns, values = matrix.copy().transpose().getValuesCSR()
        shape = len(places), len(pointers) - 1
        found.append(sparse.csc_matrix((values, order[columns], pointers), shape=shape).tocsr())
    return found


def on_grid(axes: Sequence[Array], local: slice, places: Array) -> list[sparse.csr_matrix]:
    """Do the same by linear interpolation along each axis of a grid, of which this rank has some entries."""
    _check_dimension(places, len(axes))
    lowest, highest = np.array([(axis[0], axis[-1]) for axis in axes]).T
    _check_inside(
        places, (np.abs(places - np.clip(places, lowest, highest)) <= 1e-9 * (highest - lowest)).all(axis=1), "grid"
    )
    matrix = sparse.csr_matrix(np.ones((len(places), 1)))
    for axis, coordinates in zip(axes, places.T, strict=True):
        matrix = row_products(matrix, sparse_interpolation(axis, coordinates))
    return [sparse.csr_matrix(matrix)[:, local]]


def grid_places(axes: Sequence[Array], local: slice) -> Array:
    """Return the (local entries, dimension) places of this rank's entries of a grid."""
    return np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(axes))[local]
