"""A landscape as a distributed Firedrake mesh, with upwind differences assembled from facet forms."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import firedrake as fd
import numpy as np
from mpi4py import MPI
from numpy.typing import ArrayLike

from hdsa_fe.applications.wildfire.spread.fronts import signed_distance
from hdsa_fe.applications.wildfire.spread.landscape import Landscape
from hdsa_fe.errors import InputError
from hdsa_fe.linalg.arrays import Array, digest
from hdsa_fe.linalg.layout import Layout
from hdsa_fe.linalg.operators import total
from hdsa_fe.linalg.petsc import PETSc
from hdsa_fe.spaces.finite_elements import field_space, node_coordinates
from hdsa_fe.spaces.numbers import Vector
from hdsa_fe.spaces.states import StateSpace, placement


class Grid:
    """One unknown for each cell of a landscape. The stored order is the landscape's, row by row. Collective.

    Attributes
    ----------
    centres : (local cells, 2)
        In map coordinates.
    indices : (local cells,)
        Each cell's place in the flattened landscape.
    """

    def __init__(self, landscape: Landscape, comm: MPI.Comm = MPI.COMM_WORLD) -> None:
        self.landscape, self.comm, self.cell = landscape, comm, landscape.cell
        rows, columns = landscape.fuel.shape
        self.mesh = fd.RectangleMesh(
            columns, rows, columns * self.cell, rows * self.cell, quadrilateral=True, comm=comm
        )
        self.function_space = fd.FunctionSpace(self.mesh, "DG", 0)
        places = np.floor(node_coordinates(self.function_space) / self.cell).astype(int)
        self.centres = landscape.corner + self.cell * (places + 0.5)
        self.indices = places[:, 1] * columns + places[:, 0]
        field = field_space(self.function_space, "distance", Layout.from_indices(self.indices, comm))
        self.field = replace(field, geometry=digest(field.geometry, placement(landscape.bounds[0], self.cell)))

        trial = fd.TrialFunction(self.function_space)
        test = fd.TestFunction(self.function_space)
        normal = fd.FacetNormal(self.mesh)
        direction = fd.Constant((1.0, 0.0))
        width = fd.Constant(self.cell)
        # The flux through the one face of each cell that looks along `direction`.
        flux = sum(
            fd.conditional(fd.dot(normal(own), direction) > 0.5, trial(other) - trial(own), 0)
            * test(own)
            / width
            * fd.dS
            for own, other in ("+-", "-+")
        )
        self._differences = []
        for axis in np.eye(2):
            for sign in (-1, 1):
                direction.assign(sign * axis)
                assembled = fd.assemble(flux).petscmat
                # Most assembled entries are zero. Those that are not are ±1, up to rounding.
                pointers, neighbours, entries = assembled.getValuesCSR()
                kept = np.abs(entries) > 0.5
                pointers = np.concatenate([[0], np.cumsum(kept)])[pointers].astype(pointers.dtype)
                csr = pointers, neighbours[kept], sign * entries[kept].round()
                matrix = PETSc.Mat().createAIJ(assembled.getSizes(), csr=csr, comm=comm)
                self._differences.append(matrix)
        self._source, self._target = matrix.createVecs()
        self._find_lines(places)

    def _find_lines(self, places: Array) -> None:
        """Find the two cells before and after each of this rank's (cells, 2) columns and rows, along both axes."""
        rows, columns = self.landscape.fuel.shape
        steps = np.arange(-2, 3)[:, None]
        along_x = places[:, 1] * columns + np.clip(places[:, 0] + steps, 0, columns - 1)
        along_y = np.clip(places[:, 1] + steps, 0, rows - 1) * columns + places[:, 0]
        entries = np.argsort(np.concatenate(self.comm.allgather(self.indices)))
        reached, lines = np.unique(entries[np.array([along_x, along_y])], return_inverse=True)
        self._lines = lines.reshape(2, 5, len(places))
        self._reached = PETSc.Vec().createSeq(len(reached), comm=PETSc.COMM_SELF)
        wanted = PETSc.IS().createGeneral(reached.astype(PETSc.IntType), comm=PETSc.COMM_SELF)
        self._scatter = PETSc.Scatter().create(self._source, wanted, self._reached, None)

    def lines(self, cells: Array) -> Array:
        """Return (axes, 5, cells) indices into `reach` of the cells in line with some. The edge's cell repeats."""
        return self._lines.take(cells, axis=2)

    def reach(self, values: PETSc.Vec) -> Array:
        """Return the values of this rank's cells and of those near them. The next call overwrites them."""
        self._scatter.scatter(values, self._reached)
        return self._reached.array_r

    def local(self, raster: Array) -> Array:
        """Take this rank's cells from a (rows, columns) array."""
        return raster.ravel()[self.indices]

    def differences(self, values: Array, axes: Sequence[int] = (0, 1), cells: Array | slice = slice(None)) -> Array:
        """Return (axes, 2, cells): the backward and the forward difference along each axis; zero at the edge.

        :meta private:
        """
        self._source.array[:] = values
        result = np.empty((len(axes), 2, len(values)))
        for rows, axis in zip(result, axes, strict=True):
            for row, matrix in zip(rows, self._differences[2 * axis : 2 * axis + 2], strict=True):
                matrix.mult(self._source, self._target)
                row[:] = self._target.array_r
        return result[:, :, cells]

    def signed_distance(self, values: Array) -> Array:
        """Return the distance to the zero contour of (local cells,) values."""
        return signed_distance(values, self.differences(values), self.centres, self.cell, self.comm)

    def centroid(self, distance: Array) -> Array:
        """Return the centre of the burnt cells."""
        return total(self.centres[distance < 0].sum(axis=0), self.comm) / total((distance < 0).sum(), self.comm)

    def space(self, times: ArrayLike) -> StateSpace:
        """Return the space of signed distances at the given times."""
        return StateSpace([self.field], times)

    def ignitions(self, box: ArrayLike | None = None, margin: float = 0.0) -> Vector:
        """Return the decision space: a point that burns, trained in the box (xmin, ymin, xmax, ymax).

        The default box is the middle half of the map along each axis. No point lies within `margin` of the edge.
        """
        low, high = self.landscape.bounds + self.cell / 2 * np.array([[1], [-1]])
        corners = [0.75 * low + 0.25 * high, 0.25 * low + 0.75 * high] if box is None else np.reshape(box, (2, 2))
        low = np.maximum(low, self.landscape.bounds[0] + margin)
        high = np.minimum(high, self.landscape.bounds[1] - margin)
        if not (low < high).all():
            raise InputError(f"no point of the landscape lies the {margin:g} m from its edge that an ignition needs")
        corners = np.clip(corners, low, high)
        if not (corners[0] < corners[1]).all():
            raise InputError(f"the training box {box!r} must be xmin, ymin, xmax, ymax, and lie on the landscape")
        return Vector(["x", "y"], (low, high), (corners[0], corners[1]), snap=self.landscape.nearest_fuel)
