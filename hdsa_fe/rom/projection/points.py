"""The points at which an integral is evaluated, and the values there. Firedrake computes them all."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import finat.ufl
import firedrake as fd
import numpy as np
import scipy.sparse as sparse
import ufl

from hdsa_fe.errors import unlimited
from hdsa_fe.linalg.arrays import Array
from hdsa_fe.linalg.petsc import PETSc
from hdsa_fe.rom.projection.scalars import NotProjectable, Part, part_of
from hdsa_fe.spaces.finite_elements import own_nodes, place_keys


class Table:
    """Parts of the functions of one space at this rank's points.

    Attributes
    ----------
    matrices : dict of (points, reached entries) sparse
        One for each part. They act on the output of `reach`.
    """

    def __init__(self, matrix: PETSc.Mat, parts: Sequence[Part], kept: Array, scales: Array) -> None:
        pointers, columns, values = matrix.getValuesCSR()
        is_reached = np.zeros(matrix.getSize()[1], dtype=bool)
        is_reached[columns] = True
        reached = np.flatnonzero(is_reached)
        numbers = np.cumsum(is_reached, dtype=columns.dtype) - 1
        local = sparse.csr_matrix((values, numbers[columns], pointers), shape=(len(pointers) - 1, len(reached)))
        local.eliminate_zeros()
        self.matrices = {part: sparse.diags(scales) @ local[kept * len(parts) + row] for row, part in enumerate(parts)}
        self._is_own = matrix.comm.size == 1 and len(reached) == matrix.getSize()[1]
        self._owned = matrix.createVecRight()
        self._reached = PETSc.Vec().createSeq(len(reached), comm=PETSc.COMM_SELF)
        wanted = PETSc.IS().createGeneral(reached.astype(PETSc.IntType), comm=PETSc.COMM_SELF)
        self._scatter = PETSc.Scatter().create(self._owned, wanted, self._reached, None)
        matrix.destroy()

    def reach(self, rows: Array) -> Array:
        """Return the (count, reached entries) values of (count, local entries) rows, from any rank. Collective."""
        if self._is_own:
            return rows
        result = np.empty((len(rows), self._reached.size))
        for row, values in zip(rows, result, strict=True):
            self._owned.array[:] = row
            self._scatter.scatter(self._owned, self._reached)
            values[:] = self._reached.array_r
        return result


class Points(ABC):
    """Each point belongs to one rank. All methods are collective.

    Attributes
    ----------
    weights : (points,)
    """

    weights: Array
    #: Which of this rank's nodes of the element are points, and the factors that turn what is assembled into values.
    _kept: Array
    _scales: Array

    def __init__(self, mesh: Any, element: Any) -> None:
        self.mesh, self.comm, self._element = mesh, mesh.comm, element
        self._located: dict[bytes, Array | None] = {}

    def _space(self, size: int) -> Any:
        return fd.VectorFunctionSpace(self.mesh, self._element, dim=size)

    @abstractmethod
    def _assemble(self, expressions: Sequence[Any]) -> Any:
        """Return a function, or a matrix if the expressions have a trial function, with a row for each at each node."""

    def values(self, expressions: Sequence[Any]) -> Array:
        """Return the (expressions, points) values of scalar expressions."""
        if not expressions:
            return np.empty((0, len(self.weights)))
        return self._assemble(expressions).dat.data_ro.reshape(-1, len(expressions))[self._kept].T * self._scales

    def table(self, function_space: Any, parts: Sequence[Part]) -> Table:
        """Tabulate parts of the functions of a space that is not mixed."""
        trial = fd.TrialFunction(function_space)
        matrix = self._assemble([part_of(trial, part) for part in parts]).petscmat
        return Table(matrix, parts, self._kept, self._scales)

    @cached_property
    def keys(self) -> Array:
        """A hash of each point's place, which does not change with the ranks."""
        return place_keys(self.values(list(fd.SpatialCoordinate(self.mesh))).T, 1, self.comm, bins=2**20)

    def gathered(self, chosen: Array, rows: Array) -> Array:
        """Give every rank the (count, chosen points) rows of all, in the order of the points' keys."""
        keys, pieces = zip(*unlimited(self.comm).allgather((self.keys[chosen], rows)), strict=True)
        return np.concatenate(pieces, axis=1).take(np.argsort(np.concatenate(keys), kind="stable"), axis=1)

    def located(self, keys: Array) -> Array | None:
        """Return the numbers of this rank's points among some sorted keys; None unless each has one point."""
        if (name := keys.tobytes()) not in self._located:
            chosen = np.flatnonzero(keys[np.minimum(np.searchsorted(keys, self.keys), len(keys) - 1)] == self.keys)
            is_sole = np.array_equal(self.gathered(chosen, self.keys[None, chosen])[0], np.unique(keys))
            self._located[name] = chosen if is_sole and len(np.unique(keys)) == len(keys) else None
        return self._located[name]


class Nodes(Points):
    """The nodes of a Lagrange space, each with the weight 1."""

    def __init__(self, function_space: Any) -> None:
        element = function_space.ufl_element()
        super().__init__(function_space.mesh(), element.sub_elements[0] if element.num_sub_elements else element)
        self._kept = np.arange(own_nodes(function_space))
        self.weights = self._scales = np.ones(len(self._kept))

    def _assemble(self, expressions: Sequence[Any]) -> Any:
        return fd.assemble(fd.interpolate(ufl.as_vector(expressions), self._space(len(expressions))), mat_type="aij")


class Quadrature(Points):
    """The points of the rule that an integral's metadata name.

    Each has a test function that is 1 there and 0 at all others, so that assembling gives values times weights.
    """

    def __init__(self, integral: Any) -> None:
        mesh, self._integral = integral.ufl_domain(), integral
        super().__init__(mesh, _indicators(mesh, integral))
        weights = self._assemble([1.0]).dat.data_ro.ravel()
        self._kept = np.flatnonzero(weights)
        self.weights = weights[self._kept]
        self._scales = 1 / self.weights

    def _assemble(self, expressions: Sequence[Any]) -> Any:
        test = fd.TestFunction(self._space(len(expressions)))
        test = test("+") if self._integral.integral_type().startswith("interior_facet") else test
        integral = self._integral.reconstruct(integrand=ufl.inner(ufl.as_vector(expressions), test))
        return fd.assemble(ufl.Form([integral]), mat_type="aij")


def _indicators(mesh: Any, integral: Any) -> Any:
    """Return the element whose nodes are an integral's points."""
    cell = mesh.ufl_cell()
    metadata = integral.metadata()
    in_cells = integral.integral_type() == "cell"
    degree = metadata["quadrature_degree"]
    scheme = metadata.get("quadrature_rule", "default")
    if not in_cells and mesh.topological_dimension == 1:
        return finat.ufl.FiniteElement("CG", cell, 1)
    if cell == ufl.hexahedron:  # Firedrake has no quadrature elements there, but this one has Gauss's nodes
        if not in_cells:
            raise NotProjectable("it integrates over the facets of hexahedra")
        return finat.ufl.FiniteElement("DQ", cell, int(np.max(degree)) // 2, variant="spectral")
    return finat.ufl.FiniteElement(
        "Quadrature" if in_cells else "Boundary Quadrature", cell, degree, quad_scheme=scheme
    )
