"""State and decision spaces from Firedrake function spaces."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import cache, partial
from typing import Any

import firedrake as fd
import numpy as np
import scipy.sparse as sparse
from firedrake.adjoint import stop_annotating
from mpi4py import MPI
from numpy.typing import ArrayLike

from hdsa_fe.errors import InputError
from hdsa_fe.linalg.arrays import Array, digest
from hdsa_fe.linalg.layout import Layout, scramble
from hdsa_fe.linalg.operators import largest
from hdsa_fe.spaces.decisions import DecisionSpace, Range
from hdsa_fe.spaces.states import FieldSpace, StateSpace, placement

DISCONTINUOUS = ("Discontinuous Lagrange", "DQ")
LAGRANGE = ("Lagrange", "Q", *DISCONTINUOUS)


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
    element, (size,) = function_space.ufl_element(), expression.ufl_shape
    scalar = element.sub_elements[0] if element.num_sub_elements else element
    points = fd.Function(fd.VectorFunctionSpace(function_space.mesh(), scalar, dim=size))
    if least:
        points.dat.data_wo_with_halos[...] = np.finfo(float).max
        fd.assemble(fd.interpolate(expression, points.function_space(), access=fd.op2.MIN), tensor=points)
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


class _Positions:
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
        if function_space.ufl_element().family() in DISCONTINUOUS:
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
    mesh, places = function_space.mesh(), node_coordinates(function_space)
    if function_space.ufl_element().family() in DISCONTINUOUS:
        centers = fd.Function(fd.VectorFunctionSpace(mesh, "DG", 0)).interpolate(fd.SpatialCoordinate(mesh))
        places = np.hstack([places, _at_nodes(function_space, centers)])
    return Layout(place_keys(places, function_space.block_size, mesh.comm), mesh.comm)


@stop_annotating()
def field_space(function_space: Any, name: str, layout: Layout | None = None) -> FieldSpace:
    """Assemble the mass and stiffness matrices of a space that is not mixed. Collective."""
    mesh, element = function_space.mesh(), function_space.ufl_element()
    if element.family() not in LAGRANGE:
        raise InputError(f"fields must use Lagrange elements, continuous or not; got {element.family()}")
    positions = _Positions(mesh)
    former = None if layout else cache(partial(_former_layout, function_space))
    layout = layout or positions.layout(function_space)
    trial, test = fd.TrialFunction(function_space), fd.TestFunction(function_space)
    roughness = fd.inner(fd.grad(trial), fd.grad(test)) * fd.dx
    if element.family() in DISCONTINUOUS:
        width = fd.avg(fd.Function(fd.FunctionSpace(mesh, "DG", 0)).interpolate(fd.CellVolume(mesh)))
        roughness += fd.inner(fd.jump(trial), fd.jump(test)) / width ** (1 / mesh.topological_dimension) * fd.dS
    mass, stiffness = (
        fd.assemble(form, mat_type="aij").petscmat for form in (fd.inner(trial, test) * fd.dx, roughness)
    )
    return FieldSpace(name, layout, mass, stiffness, mesh.topological_dimension, positions.geometry(), (), former)


def state_space(function_space: Any, times: ArrayLike, names: Sequence[str] | None) -> StateSpace:
    """Return the space of trajectories, with one field for each part of a mixed space. Collective."""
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


class Field(DecisionSpace):
    """A function in space, constant in time. The decision is its (size,) values in stored order, on every rank.

    Parameters
    ----------
    function_space
        A Lagrange space that is not mixed.
    bounds, training_range
        As in `DecisionSpace`.
    """

    prior_order = 2

    def __init__(self, function_space: Any, bounds: Range = (None, None), training_range: Range | None = None) -> None:
        self.function_space = function_space
        field = field_space(function_space, "decision")
        self.layout, self.names, self._field = field.layout, ["value"], field
        super().__init__((self.layout.size,), bounds, training_range)
        numbers = np.arange(*field.mass.getOwnershipRange())
        order = self.layout.gather(numbers[None])[0]
        self.mass, self.stiffness = (self._whole(matrix)[order][:, order] for matrix in (field.mass, field.stiffness))
        with stop_annotating():
            positions = _Positions(function_space.mesh())
            self.points = positions.corner + self.layout.gather(positions.of_nodes(function_space).T).T
        self.default_smoothness = (np.ptp(self.points, axis=0).max() / 2) ** 2 / 8

    def meaning(self) -> dict[str, Any]:
        return super().meaning() | {"mesh": digest(self.layout.mark, self._field.geometry)}

    def former_order(self) -> Array:
        assert self._field.former_layout is not None
        numbers = self._field.former_layout().localize(np.arange(self.size)[None])
        return self.layout.gather(numbers)[0]

    def _whole(self, matrix: Any) -> sparse.csr_matrix:
        pointers, columns, values = matrix.getValuesCSR()
        local = sparse.csr_matrix((values, columns, pointers), shape=(len(pointers) - 1, self.size))
        return sparse.vstack(self.layout.comm.allgather(local), format="csr")

    def function(self, decision: ArrayLike) -> Any:
        """Return a decision as a Firedrake function. Collective."""
        return set_row(fd.Function(self.function_space), self.layout.localize(self.flat(decision)[None])[0])

    def values(self, function: Any) -> Array:
        """Return a Firedrake function as a decision. Collective."""
        return self.layout.gather(get_row(function)[None])[0]

    def _unit(self, count: int, generator: np.random.Generator) -> Array:
        """Draw smooth random fields as sums of plane waves."""
        places = (self.points - self.points.min(axis=0)) / np.ptp(self.points, axis=0).max()
        waves = 5 * generator.standard_normal((count, places.shape[1], 24))
        phases = generator.uniform(0, 2 * np.pi, (count, 24))
        fields = [np.cos(places @ wave + phase).sum(axis=1) for wave, phase in zip(waves, phases, strict=True)]
        return (1 + np.tanh(np.array(fields) / 5)) / 2
