"""Decision spaces: the shape, inner product, bounds and training design of what is optimised.

Calls take and return decisions as whole NumPy arrays, on every rank. Inside the toolkit they are flat. Of a large
`Field`'s matrices, and of blocks of its decisions, each rank keeps only its *own* entries.
"""

from __future__ import annotations

import copy
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
import scipy.sparse as sparse
from numpy.typing import ArrayLike

from hdsa_fe.errors import Diagnostic, InputError
from hdsa_fe.linalg.arrays import Array, finite_array, interpolation_matrix
from hdsa_fe.linalg.counts import whole_number
from hdsa_fe.linalg.memory import require_memory
from hdsa_fe.linalg.partition import Partition
from hdsa_fe.spaces.constraints import Constraints

Range = tuple[Any, Any]
#: Drawing a design holds about this many copies of it.
DESIGN_COPIES = 5
#: The training range of an entry with equal bounds reaches this fraction of its size to either side.
PINNED = 1e-6
#: A plan may pass a bound by this fraction of the training range, as one whose digits were rounded does.
ROUNDED = 1e-4


class Matrices(NamedTuple):
    """A mass and a stiffness matrix, of either kind that `split_matrix` takes."""

    mass: Any
    stiffness: Any


class DecisionSpace:
    """Base of `Vector`, `TimeSeries` and `Field`.

    Parameters
    ----------
    shape
        The shape of a decision.
    bounds : (lower, upper)
        Numbers or arrays that broadcast to `shape`; None leaves a side open. Equal bounds pin an entry.
    training_range : (low, high), optional
        Where training decisions are drawn. The default is `bounds`, which must then be finite.

    Attributes
    ----------
    lower, upper, low, high : (size,)
        The bounds and the training range.
    constraints
        What `constrain` has added.
    """

    knots, time_weights = np.zeros(1), np.ones(1)
    #: The prior covariance is E⁻¹ (M E⁻¹)^(prior_order - 1), with E = smoothness A + M.
    prior_order = 1
    default_smoothness = 0.0
    #: Which entries of a decision a rank keeps, and which of the inputs at one time its forms hold.
    #:
    #: :meta private:
    partition = input_partition = Partition()
    #: That of the domain over which the entries lie.
    #:
    #: :meta private:
    dimension = 0
    names: list[str]

    def __init__(self, shape: tuple[int, ...], bounds: Range, training_range: Range | None) -> None:
        self.shape = shape
        self.size = int(np.prod(shape))
        if self.size < 1:
            raise InputError("a decision needs at least one entry")
        self.lower, self.upper = self._range(bounds, "bounds")
        low, high = self._range(bounds if training_range is None else training_range, "training_range")
        if (pinned := self.lower == self.upper).all():
            raise InputError("bounds: every lower value equals its upper value, so there is nothing to decide")
        if not np.isfinite((high - low)[~pinned]).all():
            raise InputError("give finite bounds, or a finite training_range that says how large decisions are")
        if ((low < self.lower) | (high > self.upper) | (low == high))[~pinned].any():
            raise InputError("training_range must lie within the bounds, and have a width wherever those have")
        # Steps are measured in widths, so a pinned entry gets one too. It is too small for any model to notice.
        reach = PINNED * np.where(self.lower != 0, np.abs(self.lower), (high - low)[~pinned].min())[pinned]
        low[pinned], high[pinned] = self.lower[pinned] - reach, self.upper[pinned] + reach
        self.low, self.high = low, high
        self.constraints = Constraints(sparse.csr_matrix((0, self.size)), np.empty(0), np.empty(0), self.width)
        self._interior = (self.low + self.high) / 2

    def _range(self, pair: Range, name: str) -> tuple[Array, Array]:
        try:
            lower, upper = (
                np.broadcast_to(np.asarray(default if side is None else side, dtype=float), self.shape).flatten()
                for side, default in zip(pair, (-np.inf, np.inf), strict=True)
            )
        except (TypeError, ValueError) as error:
            raise InputError(f"{name} must be a pair of numbers, or of arrays of shape {self.shape}") from error
        if not ((lower <= upper) & (lower < np.inf) & (upper > -np.inf)).all():
            raise InputError(f"{name}: every lower value must be below its upper value, or equal to it")
        return lower, upper

    @cached_property
    def mass(self) -> sparse.csr_matrix:
        """The (size, size) inner product. Collective for a `Field`."""
        return sparse.identity(self.size, format="csr")

    @cached_property
    def stiffness(self) -> sparse.csr_matrix:
        """The (size, size) roughness that the default prior penalises. Collective for a `Field`."""
        return sparse.csr_matrix((self.size, self.size))

    @property
    def matrices(self) -> Matrices:
        """The same two, as the toolkit keeps them.

        :meta private:
        """
        return Matrices(self.mass, self.stiffness)

    @property
    def input_matrices(self) -> Matrices:
        """Those of the inputs at one time.

        :meta private:
        """
        return Matrices(sparse.identity(self.inputs, format="csr"), sparse.csr_matrix((self.inputs, self.inputs)))

    @property
    def inputs(self) -> int:
        """The number of values that a model sees at one time."""
        return self.size // len(self.knots)

    @property
    def width(self) -> Array:
        """The (size,) extent of the training range: the unit in which steps are measured."""
        return self.high - self.low

    @property
    def _drawn_box(self) -> tuple[Array, Array]:
        """The training range, with the pinned entries at their values."""
        return np.clip(self.low, self.lower, self.upper), np.clip(self.high, self.lower, self.upper)

    @property
    def freedom(self) -> int:
        """The number of directions in which a decision can move.

        :meta private:
        """
        return max(int(np.sum(self.lower < self.upper)) - self.constraints.rank, 0)

    def keeping(self, decision: Array, time: float) -> Self:
        """Return the space of the decisions whose inputs are those of a flat one until a time.

        :meta private:
        """
        # Between two knots the inputs follow both, so the later one must stay too.
        count = self.inputs * (int(np.searchsorted(self.knots, time - 1e-9 * np.ptp(self.knots))) + 1)
        if count >= self.size:
            raise InputError(f"nothing is left to decide after the time {time:g}: no later knot is free")
        other = copy.copy(self)
        other.lower, other.upper = (np.append(decision[:count], side[count:]) for side in (self.lower, self.upper))
        if self.constraints and self.constraints.interior(other.lower, other.upper) is None:
            raise InputError(f"the constraints are infeasible for the controls that are kept until {time:g}")
        return other

    @property
    def total(self) -> Array:
        """The weights, in a decision's shape, that sum it over all channels and integrate it over space and time."""
        return (self.matrices.mass @ np.ones(self.size)).reshape(self.shape)

    @property
    def rate(self) -> sparse.csr_matrix:
        """The sparse ((knots − 1) · inputs, size) matrix that gives a flat decision's slopes between its knots."""
        if len(self.knots) < 2:
            raise InputError("only a decision that varies in time has a rate of change")
        slopes = sparse.diags(1 / np.diff(self.knots)) @ np.diff(np.eye(len(self.knots)), axis=0)
        return sparse.kron(slopes, sparse.identity(self.inputs), format="csr")

    def constrain(self, matrix: Any, lower: ArrayLike | None = None, upper: ArrayLike | None = None) -> Self:
        """Require lower ≤ matrix @ z ≤ upper from now on, and return this space. Equal sides make an equality.

        Parameters
        ----------
        matrix : (rows, size), dense or sparse, or the shape of a decision for one row
            For example `total` or `rate`. It acts on the flat decision.
        lower, upper : numbers or (rows,), optional
        """
        rows = _constraint_rows(matrix, self.shape)
        try:
            sides = [
                np.broadcast_to(np.asarray(default if side is None else side, dtype=float), rows.shape[0])
                for side, default in ((lower, -np.inf), (upper, np.inf))
            ]
        except (TypeError, ValueError) as error:
            raise InputError(
                f"a constraint's sides must be numbers, or one for each of its {rows.shape[0]} rows"
            ) from error
        if not (sides[0] <= sides[1]).all() or not np.isfinite(sides).any(axis=0).all():
            raise InputError(
                "each row of a constraint needs a finite side, and its lower side must not exceed its upper"
            )
        constraints = self.constraints.joined(rows, *sides)
        if (interior := constraints.interior(*self._drawn_box)) is None:
            if constraints.interior(self.lower, self.upper) is None:
                raise InputError("the constraints are infeasible: no decision within the bounds keeps them all")
            raise InputError("no decision in the training_range keeps the constraints; widen it")
        self.constraints, self._interior = constraints, interior
        return self

    def distance(self, first: Array, second: Array) -> float:
        """Return the largest difference between two flat decisions, as a fraction of the training range."""
        return float(np.abs((first - second) / self.width).max())

    def meaning(self) -> dict[str, Any]:
        """Return, as JSON data, what the entries stand for; the bounds are no part of that. Collective."""
        return {"names": self.names, "knots": self.knots.tolist()}

    def former_order(self) -> Array:
        """Return where each entry stands in a file that records no geometry. Collective."""
        return np.arange(self.size)

    def flat(self, decision: ArrayLike, name: str = "the decision") -> Array:
        """Return a finite decision of the right shape as a (size,) copy."""
        values = finite_array(decision, name)
        if values.shape not in (self.shape, (self.size,)):
            raise InputError(f"{name} must have shape {self.shape}, got {values.shape}")
        return values.ravel()

    def checked_plan(self, plan: Any) -> Array:
        """Return a decision, or that of a result, as a flat one at which the full model may run.

        :meta private:
        """
        given = self.flat(getattr(plan, "decision", plan), "the start")
        if (distance := self.distance(self.feasible(given), given)) > ROUNDED:
            raise InputError(
                f"the start breaks the bounds or the constraints, by {100 * distance:.2g} % of the training range"
            )
        return self.admissible(given)

    def interpolation(self, times: ArrayLike) -> Array:
        """Return the (times, knots) matrix that gives the model's inputs from a (knots, inputs) decision."""
        return interpolation_matrix(self.knots, times)

    def shifted(self, decision: Array, elapsed: float) -> Array:
        """Return what is left of a flat decision after some time, with its last inputs held.

        :meta private:
        """
        return self.admissible(
            (self.interpolation(self.knots + elapsed) @ decision.reshape(len(self.knots), -1)).ravel()
        )

    def admissible(self, decision: Array) -> Array:
        """Return the nearest flat decision at which the full model may run."""
        return self.feasible(decision)

    def feasible(self, decision: Array) -> Array:
        """Return the nearest flat decision within the bounds and constraints.

        :meta private:
        """
        if not self.constraints:
            return np.clip(decision, self.lower, self.upper)
        return self.constraints.nearest(decision, self.lower, self.upper)

    def overshoot(self, decision: Array) -> Diagnostic | None:
        """Return a warning if a flat decision within the bounds stands for something that passes them. Collective.

        :meta private:
        """
        return None

    def design(self, count: int, generator: np.random.Generator) -> Array:
        """Draw (count, size) training decisions, which keep the constraints."""
        count = whole_number(count, "the count of decisions", 0)
        drawn = self.unconstrained_design(count, generator)
        for row, reach in zip(drawn, generator.uniform(0.6, 1, count) if self.constraints else (), strict=False):
            if not self.constraints.are_kept(row):
                row[:] = self.constraints.nearest(row, *self._drawn_box)
                # Runs that all lay on an inequality's side would show nothing of what is behind it.
                if len(self.constraints.holding(row)) > len(self.constraints.equalities):
                    row[:] = self._interior + reach * (row - self._interior)
        return np.array([self.admissible(row) for row in drawn])

    @property
    def for_sampling(self) -> Self:
        """The same space for decisions that get no full run, so that any quick `design` will do.

        :meta private:
        """
        return self

    def unconstrained_design(self, count: int, generator: np.random.Generator) -> Array:
        """Draw (count, size) decisions from the whole training range.

        :meta private:
        """
        require_memory(DESIGN_COPIES * 8.0 * count * self.size, f"a design of {count} decisions", "ask for fewer")
        return self.partition.whole(self.own_design(count, generator))

    def own_design(self, count: int, generator: np.random.Generator) -> Array:
        """Draw this rank's own entries of the same.

        :meta private:
        """
        return self.partition.own(self.low) + self.partition.own(self.width) * self._unit(count, generator)

    def typical_steps(self) -> Array:
        """Return fixed (32, own entries) steps from the mean of the training design to its points.

        :meta private:
        """
        drawn = self.partition.own(self.width) * self.for_sampling._unit(32, np.random.default_rng(0))
        return drawn - drawn.mean(axis=0)

    def _unit(self, count: int, generator: np.random.Generator) -> Array:
        """Draw (count, own entries) values in [0, 1]."""
        raise NotImplementedError


def _constraint_rows(matrix: Any, shape: tuple[int, ...]) -> sparse.csr_matrix:
    size = int(np.prod(shape))
    if not sparse.issparse(matrix):
        matrix = finite_array(matrix, "a constraint's matrix")
        if matrix.shape in (shape, (size,)) or matrix.shape[1:] == shape:
            matrix = matrix.reshape(-1, size)
    if matrix.ndim != 2 or matrix.shape[1] != size or not matrix.shape[0]:
        raise InputError(f"a constraint's matrix must have the shape {shape} or (rows, {size}), got {matrix.shape}")
    rows = sparse.csr_matrix(matrix, dtype=float)
    finite_array(rows.data, "a constraint's matrix")
    if not (abs(rows) @ np.ones(size)).all():
        raise InputError("a row of the constraint's matrix is zero")
    return rows
