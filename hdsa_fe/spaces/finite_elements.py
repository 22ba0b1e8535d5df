"""State spaces from Firedrake function spaces."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import cache, partial
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from firedrake.adjoint import stop_annotating
from mpi4py import MPI
from numpy.typing import ArrayLike

from hdsa_fe.errors import InputError
from hdsa_fe.linalg.arrays import Array, digest
from hdsa_fe.linalg.counts import name_list
from hdsa_fe.linalg.embedded import EmbeddedLayout
from hdsa_fe.linalg.internals import interpolate_least
from hdsa_fe.linalg.layout import Layout, scramble
from hdsa_fe.linalg.operators import largest
from hdsa_fe.spaces.observation import on_mesh
from hdsa_fe.spaces.states import FieldSpace, StateSpace, placement

DISCONTINUOUS = ("Discontinuous Lagrange", "DQ")
LAGRANGE = ("Lagrange", "Q", *DISCONTINUOUS)


def _families(function_space: Any) -> list[str]:
    """Return the element's family; on an extruded mesh, that across the layers too."""
    element = function_space.ufl_element()
    scalar = element.sub_elements[0] if element.num_sub_elements and len(function_space) == 1 else element
    factors = scalar.factor_elements if scalar.family() == "TensorProductElement" else [element]
    return [factor.family() for factor in factors]


def is_nodal(function_space: Any) -> bool:
    """Tell whether the entries of a space that is not mixed are values at points."""
    return all(family in LAGRANGE for family in _families(function_space))


def is_continuous(function_space: Any) -> bool:
    """Tell whether it is a space of continuous Lagrange elements."""
    return is_nodal(function_space) and not any(family in DISCONTINUOUS for family in _families(function_space))


def nodal_space(function_space: Any) -> Any:
    """Return a space that is not mixed, or the discontinuous Lagrange space in which it is stored."""
    if is_nodal(function_space):
        return function_space
    mesh, element = function_space.mesh(), function_space.ufl_element()
    if mesh.extruded:
        raise InputError("on an extruded mesh, fields must use Lagrange elements, continuous or not")
    if element.sobolev_space not in (ufl.HDiv, ufl.HCurl) or len(function_space.value_shape) != 1:
        raise InputError(f"fields must use Lagrange, H(div) or H(curl) elements; got {element.family()}")
    return fd.VectorFunctionSpace(mesh, "DG", element.embedded_superdegree)


def unrestricted(function_space: Any) -> Any:
    """Return the same space with the boundary nodes that a `RestrictedFunctionSpace` keeps out of its systems."""
    if not any(part.boundary_set for part in function_space):
        return function_space
    parts = [fd.FunctionSpace(part.mesh(), part.ufl_element()) for part in function_space]
    return fd.MixedFunctionSpace(parts) if len(parts) > 1 else parts[0]


def own_nodes(function_space: Any) -> int:
    """Return how many nodes of a space that is not mixed belong to this rank. Collective."""
    return len(fd.Function(function_space).dat.data_ro)


def get_row(function: Any) -> Array:
    """Return a copy of this rank's entries of a function or cofunction. Collective."""
    return np.concatenate([part.data_ro.ravel() for part in function.dat])


def set_row(function: Any, row: Array) -> Any:
    """Overwrite this rank's entries of a function or cofunction, and return it. Collective."""
    start = 0
    for part in function.dat:
        data = part.data_wo
        data[...] = row[start : start + data.size].reshape(data.shape)
        start += data.size
    return function


def _at_nodes(function_space: Any, expression: Any, least: bool = False) -> Array:
    """Evaluate a vector expression at this rank's nodes, with one row for each entry of the space.

    Where the cells around a node disagree, any one of them wins; with `least`, the least value does.
    """
    element = function_space.ufl_element()
    (size,) = expression.ufl_shape
    scalar = element.sub_elements[0] if element.num_sub_elements else element
    points = fd.Function(fd.VectorFunctionSpace(function_space.mesh(), scalar, dim=size))
    if least:
        points.dat.data_wo_with_halos[...] = np.finfo(float).max
        interpolate_least(points, expression)
    else:
        points.interpolate(expression)
    return np.repeat(points.dat.data_ro.reshape(-1, size), function_space.block_size, axis=0)


def node_coordinates(function_space: Any) -> Array:
    """Return the (local entries, dimension) positions of the entries of a space that is not mixed. Collective."""
    return _at_nodes(function_space, fd.SpatialCoordinate(function_space.mesh()))


def _lowest(places: Array, comm: MPI.Comm) -> Array:
    return np.min(comm.allgather(places.min(axis=0, initial=np.inf)), axis=0)


def place_keys(places: Array, components: int, comm: MPI.Comm, bins: int = 2**26) -> Array:
    """Hash (entries, dimension) places, relative to their bounding box, and each entry's component."""
    places = places - _lowest(places, comm)
    # The irrational offset keeps round coordinates away from the edges of the bins.
    binned = np.floor(places / (largest(places, comm) or 1.0) * bins + 1 / np.pi).astype(np.uint64)
    keys = (np.arange(len(places)) % components).astype(np.uint64)
    for column in binned.T:
        keys = scramble(scramble(keys) ^ column)
    return keys


class Positions:
    """Where a mesh's nodes and cells lie, in numbers that do not change with the ranks. Collective.

    They are measured from the mesh's own corner, since map coordinates would round too coarsely.
    """

    def __init__(self, mesh: Any) -> None:
        self.mesh, coordinates = mesh, mesh.coordinates
        vertices = coordinates.dat.data_ro.reshape(-1, mesh.geometric_dimension)
        self.corner = _lowest(vertices, mesh.comm)
        self.extent = largest(vertices - self.corner, mesh.comm) or 1.0
        self.offsets = set_row(fd.Function(coordinates.function_space()), (vertices - self.corner).ravel())
        self.centers = fd.Function(fd.VectorFunctionSpace(mesh, "DG", 0)).interpolate(self.offsets)

    def of_nodes(self, function_space: Any) -> Array:
        """Return the (local entries, dimension) offsets. A node on a periodic seam counts on the lower side."""
        return _at_nodes(function_space, self.offsets, least=True)

    def layout(self, function_space: Any) -> Layout:
        """Name each entry by where it lies, since Firedrake's numbering changes with the ranks."""
        places = self.of_nodes(function_space)
        if not is_continuous(function_space):
            places = np.hstack([places, _at_nodes(function_space, self.centers)])
        layout = Layout(place_keys(places, function_space.block_size, self.mesh.comm), self.mesh.comm)
        if layout.has_repeats():
            raise InputError("two nodes of the mesh lie at the same place; merge duplicate nodes")
        return layout

    def geometry(self) -> str:
        """Identify the cells, and where the mesh lies."""
        centers = self.centers.dat.data_ro.reshape(-1, self.mesh.geometric_dimension)
        cells = Layout(place_keys(centers, 1, self.mesh.comm, bins=2**20), self.mesh.comm)
        return digest(cells.mark, placement(self.corner, self.extent))


@stop_annotating()
def _former_layout(function_space: Any) -> Layout:
    """Return the order of files that record no geometry.

    It is today's order, except on periodic meshes and at map coordinates, where it changed with the ranks.
    """
    mesh = function_space.mesh()
    places = node_coordinates(function_space)
    if not is_continuous(function_space):
        centers = fd.Function(fd.VectorFunctionSpace(mesh, "DG", 0)).interpolate(fd.SpatialCoordinate(mesh))
        places = np.hstack([places, _at_nodes(function_space, centers)])
    return Layout(place_keys(places, function_space.block_size, mesh.comm), mesh.comm)


@stop_annotating()
def field_space(function_space: Any, name: str, layout: Layout | None = None) -> FieldSpace:
    """Assemble the mass and stiffness matrices of a space that is not mixed. Collective."""
    mesh, element = function_space.mesh(), function_space.ufl_element()
    positions, former, constant = Positions(mesh), None, None
    if not is_nodal(function_space):
        outer_space = nodal_space(function_space)
        outer = field_space(outer_space, name)
        embedding = fd.assemble(fd.interpolate(fd.TrialFunction(function_space), outer_space), mat_type="aij").petscmat
        mark = f"{element.family()} {function_space.dim()}"
        layout = EmbeddedLayout(outer.layout, outer.mass, embedding, mark, outer.dimension)
        constant = layout.nearest(outer.ones()[None])[0]
    elif layout is None:
        layout = positions.layout(function_space)
        former = cache(partial(_former_layout, function_space))
    trial, test = fd.TrialFunction(function_space), fd.TestFunction(function_space)
    roughness = fd.inner(fd.grad(trial), fd.grad(test)) * fd.dx
    if not is_continuous(function_space):
        facets = fd.dS_h + fd.dS_v if mesh.extruded else fd.dS
        width = fd.avg(fd.Function(fd.FunctionSpace(mesh, "DG", 0)).interpolate(fd.CellVolume(mesh)))
        roughness += fd.inner(fd.jump(trial), fd.jump(test)) / width ** (1 / mesh.topological_dimension) * facets
    mass, stiffness = (
        fd.assemble(form, mat_type="aij").petscmat for form in (fd.inner(trial, test) * fd.dx, roughness)
    )
    field = FieldSpace(name, layout, mass, stiffness, mesh.topological_dimension, positions.geometry(), (), former)
    places = None if function_space.value_shape else partial(node_coordinates, function_space)
    return replace(field, observe=partial(on_mesh, function_space), places=places, constant=constant)


def state_space(function_space: Any, times: ArrayLike, names: Sequence[str] | None) -> StateSpace:
    """Return the space of trajectories, with one field for each part of a mixed space. Collective."""
    names = None if names is None else name_list(names)
    parts = [part.collapse() for part in function_space] if len(function_space) > 1 else [function_space]
    names = names or (["state"] if len(parts) == 1 else [f"state{index + 1}" for index in range(len(parts))])
    if len(names) != len(parts):
        raise InputError(f"the function space has {len(parts)} fields, but {len(names)} names were given")
    made: dict[Any, FieldSpace] = {}
    for part in parts:
        if part not in made:
            made[part] = field_space(part, "")
    fields = [replace(made[part], name=name) for part, name in zip(parts, names, strict=True)]
    return StateSpace(fields, times)
