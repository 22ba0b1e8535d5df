"""A decision that is a function in space."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import firedrake as fd
import numpy as np
import scipy.sparse as sparse
from firedrake.adjoint import stop_annotating
from numpy.typing import ArrayLike

from hdsa_fe.errors import Diagnostic, InputError
from hdsa_fe.linalg.arrays import Array, digest, finite_array, increasing_times, trapezoid_weights
from hdsa_fe.linalg.operators import interval_stiffness
from hdsa_fe.linalg.partition import Split
from hdsa_fe.linalg.scalable import is_large
from hdsa_fe.linalg.split_matrix import SplitMatrix, gathered, over_knots
from hdsa_fe.spaces.decisions import DecisionSpace, Matrices, Range
from hdsa_fe.spaces.finite_elements import (
    Positions,
    field_space,
    get_row,
    is_continuous,
    is_nodal,
    set_row,
    unrestricted,
)

#: A `Field` of this many entries is split between the ranks. A smaller one is faster whole.
SPLIT_FROM = 10_000
#: A field may pass its bounds between its nodes by this fraction of its training range.
OVERSHOOT = 0.005
#: The largest draw of up to so many numbers is kept, since each new basis of a projection asks for it again.
KEPT_NUMBERS = 2**22


class Field(DecisionSpace):
    """A function in space. The decision is its (entries,) values in stored order, on every rank.

    Parameters
    ----------
    function_space
        A Lagrange space that is not mixed.
    bounds, training_range
        As in `DecisionSpace`. Bounds hold at the nodes; a result warns if the field passes them in between.
    knots : (knots,), optional
        Makes it linear in time between these, and constant outside them. The shape is then (knots, entries).

    Attributes
    ----------
    points : (entries, dimension)
        Where each entry lies.
    """

    prior_order = 2
    input_partition: Split

    def __init__(
        self,
        function_space: Any,
        bounds: Range = (None, None),
        training_range: Range | None = None,
        knots: ArrayLike | None = None,
    ) -> None:
        if len(function_space) > 1 or not is_nodal(function_space):
            raise InputError("a Field needs Lagrange elements, continuous or not, in a space that is not mixed")
        self.function_space = function_space = unrestricted(function_space)
        self._last_drawn: tuple[Any, Array] = None, np.empty(0)
        field = field_space(function_space, "decision")
        self.layout, self.names, self.field_space = field.layout, ["value"], field
        if knots is not None:
            self.knots = increasing_times(knots, "the knots")
            self.time_weights = trapezoid_weights(self.knots)
        shape = (self.layout.size,) if knots is None else (len(self.knots), self.layout.size)
        super().__init__(shape, bounds, training_range)
        comm = self.layout.comm
        stored = self.layout.stored_slices[comm.rank]
        (positions,) = self.layout.from_stored(np.arange(stored.start, stored.stop)[None])
        self.input_partition = Split(positions, self.layout.size, comm)
        self.dimension = field.dimension
        #: Whether each rank keeps only its own entries of the matrices, and of blocks of decisions.
        self.is_split = self.size >= SPLIT_FROM or is_large(self.inputs, field.dimension)
        own = [SplitMatrix(self.input_partition, [(1.0, matrix)]) for matrix in (field.mass, field.stiffness)]
        if self.is_split:
            self.partition = self.input_partition.repeated(len(self.knots))
        self._input_matrices = Matrices(*(own if self.is_split else map(gathered, own)))
        with stop_annotating():
            positions = Positions(function_space.mesh())
            self.points = positions.corner + self.layout.gather(positions.of_nodes(function_space).T).T
        extent = np.ptp(self.points, axis=0).max()
        self.default_smoothness = (extent / 2) ** 2 / 8
        self._matrices = mass, stiffness = self._input_matrices
        if len(self.knots) > 1:
            # The whole duration counts like the domain's extent.
            in_time = (np.ptp(self.knots) / extent) ** 2 * interval_stiffness(self.knots)
            weights = sparse.diags(self.time_weights)
            roughness = over_knots(weights, stiffness) + over_knots(in_time, mass)
            self._matrices = Matrices(over_knots(weights, mass), roughness)

    @property
    def matrices(self) -> Matrices:
        """:meta private:"""
        return self._matrices

    @property
    def input_matrices(self) -> Matrices:
        """:meta private:"""
        return self._input_matrices

    @cached_property
    def mass(self) -> sparse.csr_matrix:
        """The whole (size, size) inner product. Collective."""
        return gathered(self.matrices.mass)

    @cached_property
    def stiffness(self) -> sparse.csr_matrix:
        """The whole (size, size) roughness that the default prior penalises. Collective."""
        return gathered(self.matrices.stiffness)

    def meaning(self) -> dict[str, Any]:
        return super().meaning() | {"mesh": digest(self.layout.mark, self.field_space.geometry)}

    def former_order(self) -> Array:
        if len(self.shape) > 1:  # no such file holds one
            return super().former_order()
        assert self.field_space.former_layout is not None
        numbers = self.field_space.former_layout().localize(np.arange(self.size)[None])
        return self.layout.gather(numbers)[0]

    def function(self, decision: ArrayLike) -> Any:
        """Return a decision, or its row at one knot, as a Firedrake function. Collective."""
        values = finite_array(decision, "the decision")
        if values.shape != (self.inputs,):
            raise InputError(f"the decision at one time must have shape {(self.inputs,)}, got {values.shape}")
        return set_row(fd.Function(self.function_space), self.input_partition.own(values))

    def values(self, function: Any) -> Array:
        """Return a Firedrake function as a decision, or as its row at one knot. Collective."""
        return self.input_partition.whole(get_row(function))

    @stop_annotating()
    def overshoot(self, decision: Array) -> Diagnostic | None:
        """:meta private:"""
        space = self.function_space
        degree = int(np.max(space.ufl_element().degree()))
        if degree <= is_continuous(space) or np.isinf([self.lower, self.upper]).all():
            return None
        fine = fd.Function(fd.FunctionSpace(space.mesh(), "DG", 1 if degree == 1 else 3 * degree, variant="equispaced"))
        gaps = np.array([decision - self.upper, self.lower - decision]) / self.width
        excess, gap = 0.0, fd.Function(space)
        for row in np.maximum(gaps, -1e3).reshape(-1, self.inputs):
            set_row(gap, self.input_partition.own(row))
            for index in np.ndindex(*gap.ufl_shape):
                excess = max(excess, get_row(fine.interpolate(gap[index] if index else gap)).max(initial=0.0))
        if (excess := max(self.layout.comm.allgather(excess))) <= OVERSHOOT:
            return None
        return Diagnostic(
            "bounds_between_nodes",
            f"Bounds between nodes: the field keeps its bounds at its nodes, but passes them by {100 * excess:.0f} % "
            'of its range between those. CG1, DG0, and DG1 with variant="equispaced" keep them everywhere.',
        )

    def _unit(self, count: int, generator: np.random.Generator) -> Array:
        """Draw smooth random fields as sums of plane waves, which travel if there are knots."""
        own = self.input_partition.own(self.points.T).T if self.is_split else self.points
        places = (own - self.points.min(axis=0)) / np.ptp(self.points, axis=0).max()
        if len(self.knots) > 1:
            times = np.repeat((self.knots - self.knots[0]) / np.ptp(self.knots), len(places))
            places = np.column_stack([np.tile(places, (len(self.knots), 1)), times])
        waves = 5 * generator.standard_normal((count, places.shape[1], 24))
        phases = generator.uniform(0, 2 * np.pi, (count, 24))
        if (key := (waves.tobytes(), places.shape)) == self._last_drawn[0]:
            return self._last_drawn[1].copy()
        fields = [np.cos(places @ wave + phase).sum(axis=1) for wave, phase in zip(waves, phases, strict=True)]
        drawn = (1 + np.tanh(np.array(fields) / 5)) / 2
        if self._last_drawn[1].size <= drawn.size <= KEPT_NUMBERS:
            self._last_drawn = key, drawn.copy()
        return drawn
