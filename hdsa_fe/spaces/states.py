"""The space of trajectories: fields with inner products, at a list of times.

A *trajectory* is an array of shape (times, local_size). Each row holds this rank's entries of every
field, one field after the other. A steady state is a trajectory with one row.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import Any

import numpy as np
import scipy.sparse as sparse
from mpi4py import MPI
from numpy.typing import ArrayLike

from hdsa_fe.errors import InputError, NotFiniteError
from hdsa_fe.linalg.arrays import Array, digest, finite_array, increasing_times, trapezoid_weights
from hdsa_fe.linalg.counts import name_list, optional_number, whole_number
from hdsa_fe.linalg.layout import Layout
from hdsa_fe.linalg.operators import block_of, distribute, interval_stiffness, largest, multiply, panels, summary, total
from hdsa_fe.linalg.petsc import PETSc
from hdsa_fe.spaces.observation import grid_places, on_grid


@dataclass(frozen=True, eq=False)
class FieldSpace:
    """One field of the state.

    Attributes
    ----------
    name, layout, mass, stiffness
    dimension
        That of its domain.
    geometry
        Identifies the mesh or grid, where it lies, and the element, on any number of ranks.
    grid_shape
        The shape of one snapshot, if the field is on a grid.
    former_layout
        Returns the layout of the files that have no `geometry`, where that may be another one.
    observe : callable (places) -> list of (places, local entries) sparse
        Returns the matrix that reads each component, if the entries have places. Collective.
    places : callable () -> (local entries, dimension)
        Returns those places, if the entries are the values of a scalar. Collective.
    constant : (local entries,)
        The entries of a function that is 1 everywhere, unless they are values at nodes.
    grid
        The coordinates along each axis of the grid.
    """

    name: str
    layout: Layout
    mass: PETSc.Mat
    stiffness: PETSc.Mat
    dimension: int
    geometry: str = ""
    grid_shape: tuple[int, ...] = ()
    former_layout: Callable[[], Layout] | None = None
    observe: Callable[[Array], list[Any]] | None = None
    places: Callable[[], Array] | None = None
    constant: Array | None = None
    grid: tuple[Array, ...] = ()

    @property
    def is_nodal(self) -> bool:
        """Whether its entries are values."""
        return self.constant is None

    def ones(self) -> Array:
        """Return the (local entries,) function that is 1 everywhere."""
        return np.ones(self.layout.local_size) if self.constant is None else self.constant

    def volume(self) -> float:
        """Return the squared norm of that function. Collective."""
        return float(total((multiply(self.mass, self.ones()[None]) * self.ones()).sum(), self.layout.comm))


def placement(lowest: Array, extent: float) -> str:
    """Describe where a domain lies and how large it is, in digits that rounding does not reach."""
    return f"{extent * np.pi:.7e} {np.floor(lowest / extent * 2**20 + 1 / np.pi).tolist()}"


class StateSpace:
    """Trajectories of one or more fields.

    Attributes
    ----------
    slices : list of slice
        Where each field lies in a row of a trajectory.
    time_weights : (times,)
        The trapezoid rule, which is the mass matrix in time.
    """

    def __init__(self, fields: Sequence[FieldSpace], times: ArrayLike = (0.0,)) -> None:
        self.fields = list(fields)
        self.names = [field.name for field in fields]
        if len(set(self.names)) < len(self.names):
            raise InputError(f"field names must differ, got {self.names}")
        self.times = increasing_times(times, "the output times")
        self.time_weights = trapezoid_weights(self.times)
        self.comm = fields[0].layout.comm
        self.slices = consecutive_slices([field.layout.local_size for field in fields])
        self.local_size = self.slices[-1].stop
        self.size = sum(field.layout.size for field in fields)

    @classmethod
    def from_arrays(
        cls,
        size: int | Sequence[int] | None = None,
        times: ArrayLike = (0.0,),
        *,
        mass: Any = None,
        stiffness: Any = None,
        grid: Sequence[ArrayLike] | None = None,
        dimension: int = 1,
        names: Sequence[str] = ("state",),
        comm: MPI.Comm = MPI.COMM_WORLD,
    ) -> StateSpace:
        """Describe the output of a simulator that works on plain arrays.

        Parameters
        ----------
        size
            Entries in one field, if there is neither a mass matrix nor a grid; or in each of the named fields.
        times : (times,)
            The output times; one time means a steady problem.
        mass, stiffness : (size, size) sparse, optional
            Without a stiffness matrix the prior has no correlation in space.
        grid : list of (points,), optional
            The coordinates along each axis of an array in C order. It gives both matrices.
        dimension
            The dimension of the domain that `stiffness` belongs to.
        names
            One name for each field; all fields share the matrices.
        comm
            The ranks over which the entries are spread.
        """
        names = name_list(names)
        if isinstance(size, (Sequence, np.ndarray)) and np.ndim(size) == 1:
            sizes = list(size)
            if len(sizes) != len(names) or any(each is not None for each in (mass, stiffness, grid)):
                raise InputError(f"give one name for each of the {len(sizes)} sizes, and neither matrices nor a grid")
            spaces = {each: cls.from_arrays(each, dimension=dimension, comm=comm) for each in sizes}
            return cls(
                [replace(spaces[each].fields[0], name=name) for each, name in zip(sizes, names, strict=True)], times
            )
        size, dimension = optional_number(size, "size"), whole_number(dimension, "dimension")
        if sum(choice is not None for choice in (size, mass, grid)) != 1:
            raise InputError("describe the state by exactly one of size, mass and grid")
        axes = []
        if grid is not None:
            axes = [increasing_times(axis, "each axis of the grid") for axis in grid]
            if not axes:
                raise InputError("the grid needs at least one axis")
            masses = [sparse.diags(trapezoid_weights(axis)) for axis in axes]
            mass, dimension = reduce(sparse.kron, masses), len(axes)
            stiffness = sum(
                reduce(sparse.kron, [*masses[:index], interval_stiffness(axis), *masses[index + 1 :]])
                for index, axis in enumerate(axes)
            )
        mass = _symmetric(sparse.identity(size) if mass is None else mass, "the mass matrix")
        stiffness = _symmetric(0 * mass if stiffness is None else stiffness, "the stiffness matrix")
        if (mass.diagonal() <= 0).any() or stiffness.shape != mass.shape:
            raise InputError("the mass matrix must be positive definite, and the stiffness matrix of the same shape")
        layout = Layout.from_indices(np.arange(mass.shape[0])[block_of(mass.shape[0], comm)], comm)
        matrices = distribute(mass, comm), distribute(stiffness, comm)
        weights = layout.irregular()
        geometry = [summary(multiply(matrices[0], weights[None])[0], weights, comm)]
        geometry += [placement(axis[:1], np.ptp(axis) or 1.0) for axis in axes]
        shape = tuple(len(axis) for axis in axes)
        field = FieldSpace("", layout, *matrices, dimension, digest(geometry), shape)
        local = block_of(mass.shape[0], comm)
        if axes:
            field = replace(
                field, observe=partial(on_grid, axes, local), places=partial(grid_places, axes, local), grid=tuple(axes)
            )
        return cls([replace(field, name=name) for name in names], times)

    def index(self, name: str) -> int:
        """Return the position of the field with this name."""
        if name not in self.names:
            raise InputError(f"no field is called {name!r}; the fields are {self.names}")
        return self.names.index(name)

    def fields_named(self, name: str | None) -> slice:
        """Return the slice of the fields that holds the one with this name, or all of them."""
        return slice(None) if name is None else slice(self.index(name), self.index(name) + 1)

    def some_outputs(self, count: int) -> Array:
        """Return up to `count` evenly spread output numbers, with the first and the last."""
        return np.unique(np.linspace(0, len(self.times) - 1, count).round().astype(int))

    def subspace(self, fields: slice) -> StateSpace:
        """Return the space of some of the fields."""
        return StateSpace(self.fields[fields], self.times)

    def parts(self) -> list[tuple[FieldSpace, slice]]:
        """Return each field with its place in a row."""
        return list(zip(self.fields, self.slices, strict=True))

    def fingerprint(self) -> str:
        """Identify the fields and the order of their entries, on any number of ranks. Collective."""
        sizes = [f"{field.mass.norm():.6e}" if field.is_nodal else "" for field in self.fields]
        return digest([(field.name, field.layout.mark, size) for field, size in zip(self.fields, sizes, strict=True)])

    def geometry(self) -> str:
        """Identify the mesh and where it lies, which the entries alone do not show."""
        return digest([field.geometry for field in self.fields])

    def has_times(self, times: Array) -> bool:
        """Tell whether these are the output times."""
        return times.shape == self.times.shape and np.allclose(times, self.times, 0, 1e-9 * np.ptp(self.times))

    def as_stored(self, metadata: Mapping[str, Any]) -> StateSpace | None:
        """Return this space in the order of a file with that metadata; None if it is of another space. Collective."""
        if "geometry" in metadata:
            return self if (metadata["space"], metadata["geometry"]) == (self.fingerprint(), self.geometry()) else None
        if metadata["space"] == self.fingerprint():
            return self
        return former if metadata["space"] == (former := self.former()).fingerprint() else None

    def former(self) -> StateSpace:
        """Return this space in the order of the files that have no geometry. Collective."""
        layouts = [field.former_layout() if field.former_layout else field.layout for field in self.fields]
        fields = [replace(field, layout=layout) for field, layout in zip(self.fields, layouts, strict=True)]
        return StateSpace(fields, self.times)

    def metadata(self) -> dict[str, Any]:
        """Return what a file must hold for `as_stored`. Collective."""
        return {"space": self.fingerprint(), "geometry": self.geometry()}

    def irregular(self) -> Array:
        """Return a fixed (local_size,) row of numbers between -1 and 1, the same on any number of ranks."""
        rows = [field.layout.irregular() for field in self.fields]
        pairs = enumerate(zip(self.fields, rows, strict=True))
        return np.hstack([np.sin(7 * (index + 1) * row) if field.is_nodal else row for index, (field, row) in pairs])

    def ones(self) -> Array:
        """Return the (local_size,) row in which every field is 1 everywhere."""
        return np.hstack([field.ones() for field in self.fields])

    def field_norms(self, row: Array) -> Array:
        """Return the plain Euclidean norm of each field's entries in a row. Collective."""
        return np.sqrt(total([row[part] @ row[part] for part in self.slices], self.comm))

    def apply_mass(self, rows: Array) -> Array:
        """Apply the mass matrix in space to (count, local_size) rows. Collective."""
        products = [multiply(field.mass, rows[:, part]) for field, part in self.parts()]
        return products[0] if len(products) == 1 else np.hstack(products)

    def norm(self, trajectory: Array) -> float:
        """Return the norm over space and time. Collective."""
        blocks = (trajectory[panel] for panel in panels(len(trajectory)))
        squares = np.concatenate([np.einsum("tn,tn->t", rows, self.apply_mass(rows)) for rows in blocks])
        return float(np.sqrt(total(self.time_weights @ squares, self.comm)))

    def checked(self, trajectory: ArrayLike, name: str) -> Array:
        """Return the trajectory if it has this space's shape and is finite. Collective."""
        values = np.ma.filled(np.asanyarray(trajectory, dtype=float), np.nan)
        expected = (len(self.times), self.local_size)
        if self.comm.allreduce(values.shape != expected, op=MPI.LOR):
            raise InputError(f"{name} must have shape (times, local entries) = {expected}, got {values.shape}")
        if not np.isfinite(largest(values, self.comm)):
            raise NotFiniteError(f"NaN or infinite values in {name}")
        return values

    def gather(self, rows: Array) -> Array:
        """Give every rank whole (count, size) rows: field after field, each in stored order. Collective."""
        return np.hstack([field.layout.gather(rows[:, part]) for field, part in self.parts()])

    def scatter(self, whole: Array | None) -> Array:
        """Distribute (count, size) rows that rank 0 holds, ordered as `gather` returns them. Collective."""
        pieces = consecutive_slices([field.layout.size for field in self.fields])
        return np.hstack(
            [
                field.layout.scatter(None if whole is None else whole[:, piece])
                for field, piece in zip(self.fields, pieces, strict=True)
            ]
        )


def consecutive_slices(sizes: Sequence[int]) -> list[slice]:
    """Return the slices of pieces of the given sizes, laid end to end."""
    ends = np.cumsum([0, *sizes]).tolist()
    return [slice(start, stop) for start, stop in itertools.pairwise(ends)]


def _symmetric(matrix: Any, name: str) -> sparse.csr_matrix:
    matrix = sparse.csr_matrix(matrix, dtype=float)
    finite_array(matrix.data, name)
    if matrix.shape[0] != matrix.shape[1] or abs(matrix - matrix.T).max() > 1e-10 * abs(matrix).max():
        raise InputError(f"{name} must be square and symmetric")
    return matrix
