"""State and decision spaces from Firedrake function spaces."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import firedrake as fd
import numpy as np
import scipy.sparse as sparse
from firedrake.adjoint import stop_annotating
from mpi4py import MPI
from numpy.typing import ArrayLike

from hdsa_fe.errors import InputError
from hdsa_fe.linalg.arrays import Array
from hdsa_fe.linalg.layout import Layout, scramble
from hdsa_fe.linalg.operators import largest
from hdsa_fe.spaces.decisions import DecisionSpace, Range
from hdsa_fe.spaces.states import FieldSpace, StateSpace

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


def _at_nodes(function_space: Any, expression: Any) -> Array:
    """Evaluate a vector expression at this rank's nodes, with one row for each entry of the space."""
    element = function_space.ufl_element()
    scalar = element.sub_elements[0] if element.num_sub_elements else element
    points = fd.Function(fd.VectorFunctionSpace(function_space.mesh(), scalar, dim=expression.ufl_shape[0]))
    values = points.interpolate(expression).dat.data_ro.reshape(-1, expression.ufl_shape[0])
    return np.repeat(values, function_space.block_size, axis=0)


def node_coordinates(function_space: Any) -> Array:
    """Return the (local entries, dimension) positions of the entries of a space that is not mixed. Collective."""
    return _at_nodes(function_space, fd.SpatialCoordinate(function_space.mesh()))


def _layout(function_space: Any) -> Layout:
    """Name each entry by where it lies, since Firedrake's numbering changes with the ranks."""
    mesh, family = function_space.mesh(), function_space.ufl_element().family()
    if family not in LAGRANGE:
        raise InputError(f"fields must use Lagrange elements, continuous or not; got {family}")
    places = node_coordinates(function_space)
    if family in DISCONTINUOUS:
        centers = fd.Function(fd.VectorFunctionSpace(mesh, "DG", 0)).interpolate(fd.SpatialCoordinate(mesh))
        places = np.hstack([places, _at_nodes(function_space, centers)])
    lowest = np.min(mesh.comm.allgather(places.min(axis=0, initial=np.inf)), axis=0)
    places = places - lowest
    # The irrational offset keeps round coordinates away from the edges of the bins.
    bins = np.floor(places / (largest(places, mesh.comm) or 1.0) * 2**26 + 1 / np.pi).astype(np.uint64)
    keys = (np.arange(len(places)) % function_space.block_size).astype(np.uint64)
    for column in bins.T:
        keys = scramble(scramble(keys) ^ column)
    if mesh.comm.allreduce(len(np.unique(keys)) < len(keys), op=MPI.LOR):
        raise InputError("two nodes of the mesh lie at the same place; merge duplicate nodes")
    return Layout(keys, mesh.comm)


@stop_annotating()
def field_space(function_space: Any, name: str, layout: Layout | None = None) -> FieldSpace:
    """Assemble the mass and stiffness matrices of a space that is not mixed. Collective."""
    layout = layout or _layout(function_space)
    mesh = function_space.mesh()
    trial, test = fd.TrialFunction(function_space), fd.TestFunction(function_space)
    roughness = fd.inner(fd.grad(trial), fd.grad(test)) * fd.dx
    if function_space.ufl_element().family() in DISCONTINUOUS:
        width = fd.avg(fd.Function(fd.FunctionSpace(mesh, "DG", 0)).interpolate(fd.CellVolume(mesh)))
        roughness += fd.inner(fd.jump(trial), fd.jump(test)) / width ** (1 / mesh.topological_dimension) * fd.dS
    mass, stiffness = (
        fd.assemble(form, mat_type="aij").petscmat for form in (fd.inner(trial, test) * fd.dx, roughness)
    )
    return FieldSpace(name, layout, mass, stiffness, mesh.topological_dimension)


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
        self.layout, self.names = field.layout, ["value"]
        super().__init__((self.layout.size,), bounds, training_range)
        numbers = np.arange(*field.mass.getOwnershipRange())
        order = self.layout.gather(numbers[None])[0]
        self.mass, self.stiffness = (self._whole(matrix)[order][:, order] for matrix in (field.mass, field.stiffness))
        self.points = self.layout.gather(node_coordinates(function_space).T).T
        self.default_smoothness = (np.ptp(self.points, axis=0).max() / 2) ** 2 / 8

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
