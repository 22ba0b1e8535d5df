"""What the rest of the toolkit asks of a reduced model."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, NamedTuple

import numpy as np

from hdsa_fe.errors import warn
from hdsa_fe.files.runs import Trajectories
from hdsa_fe.fom.base import FullModel
from hdsa_fe.linalg.arrays import Array
from hdsa_fe.linalg.operators import total
from hdsa_fe.rom.pod import POD, Basis
from hdsa_fe.spaces.decisions import DecisionSpace
from hdsa_fe.spaces.states import StateSpace

Operator = Callable[[Array], Array]
#: Over a range of parameters there are many runs, and a basis is made from this many snapshots of each.
RANGE_SNAPSHOTS = 26


class Linearization(ABC):
    """A reduced model's state and derivatives at one decision, which this object owns.

    Attributes
    ----------
    state : (times, coordinates)
    """

    state: Array

    @abstractmethod
    def tangent(self, directions: Array) -> Array:
        """Map (count, decision size) directions to (count, times, coordinates) changes of the state."""

    @abstractmethod
    def adjoint(self, duals: Array) -> Array:
        """Apply the transpose of `tangent`."""

    def parameter_tangents(self) -> Array | None:
        """Return the (parameters, times, coordinates) derivatives in the model's parameters, if it knows them."""
        return None

    @abstractmethod
    def hessian(self, dual: Array, curvature: Operator) -> Operator:
        """Return the Hessian action of a function of the state, on (count, decision size) directions.

        Parameters
        ----------
        dual : (times, coordinates)
            The function's gradient at `state`.
        curvature
            Its Hessian action on (count, times, coordinates) tangents.
        """


class Lesson(NamedTuple):
    """A full run at parameters of its own: its flat decision, those, and its (times, local_size) trajectory."""

    decision: Array
    parameters: Array | None
    trajectory: Array


class ReducedModel(ABC):
    """A cheap, twice differentiable map from a decision to a trajectory.

    Attributes
    ----------
    basis
        None if the coordinates are the distributed state itself.
    diagnostics
        JSON data about the training, such as `held_out_error`.
    """

    basis: Basis | None
    diagnostics: dict[str, Any]
    #: Whether each value is costly, and its derivatives are only near the true ones.
    is_rough = False
    #: Whether it tells the epochs of a history apart.
    follows_history = False
    #: A flat decision from which a re-solve starts too, since a rough model has local minima on the way there.
    guess: Array | None = None

    @abstractmethod
    def linearize(self, decision: Array) -> Linearization:
        """Solve at a flat decision. Raises `DivergenceError` if the model blows up there."""

    def predict(self, decision: Array, outputs: Array | slice = slice(None)) -> Array:
        """Return the (times, local_size) trajectory at a flat decision, or some of its rows, as a new array."""
        state = self.linearize(decision).state[outputs]
        return state if self.basis is None else self.basis.lift(state)

    def at(self, model: FullModel, parameters: Array | None) -> ReducedModel:
        """Return the model that stands for a full one at its checked parameters. Most know of neither. Collective."""
        return self

    def refit(self, points: Array, trajectories: Sequence[Array]) -> ReducedModel:
        """Return a model adapted to online runs at (runs, decision size) points; this one if it cannot adapt."""
        return self

    def thrifty(self) -> ReducedModel:
        """Return the model that learns from a run with fewer solves, as suits one of many members."""
        return self

    def taught(self, lessons: Sequence[Lesson], trained_at: Array | None) -> ReducedModel:
        """Do the same for runs at other parameters than its own. `trained_at` are those of its training."""
        return self

    def arrays(self) -> dict[str, Array]:
        """Return what `Reduction.restore` needs besides the basis."""
        return {}


class Projections(NamedTuple):
    """The (runs, times, size) coordinates of trajectories, and their (runs, times) squared norms."""

    coordinates: Array
    squares: Array


@dataclass(frozen=True)
class TrainingSet:
    """Full runs to learn from.

    Attributes
    ----------
    points : (runs, decision size)
    trajectories : sequence of (times, local_size)
        Each access may read the disk.
    model, parameters
        What made them.
    each_parameters : (runs, ...)
        If they differ from run to run.
    """

    space: StateSpace
    decisions: DecisionSpace
    points: Array
    trajectories: Sequence[Array]
    seed: int = 0
    model: FullModel | None = None
    parameters: Array | None = None
    each_parameters: Array | None = None
    _reduced: dict[str, tuple[Basis, Projections]] = field(default_factory=dict, init=False, repr=False)

    def reduced(self, recipe: POD, most: int | None = None) -> tuple[Basis, Projections]:
        """Return a basis with at most so many modes of a field, and the runs in it. Both are kept. Collective."""
        if (key := repr((recipe, most))) not in self._reduced:
            outputs = slice(None) if self.each_parameters is None else self.space.some_outputs(RANGE_SNAPSHOTS)
            basis = recipe.fit(self.space, (trajectory[outputs] for trajectory in self.trajectories))
            basis = Basis(self.space, [modes[:most] for modes in basis.modes], basis.singular_values)
            self._reduced[key] = basis, self.project(basis)
        return self._reduced[key]

    def extended(self, points: Array, each_parameters: Array | None, outcomes: Sequence[Any]) -> TrainingSet:
        """Return the set with more runs, given as trajectories or their files."""
        assert isinstance(self.trajectories, Trajectories)
        runs = Trajectories(self.space, [*self.trajectories.items, *outcomes])
        each = None if self.each_parameters is None else np.concatenate([self.each_parameters, each_parameters])
        return replace(self, points=np.vstack([self.points, points]), trajectories=runs, each_parameters=each)

    def project(self, basis: Basis) -> Projections:
        """Project every run. Collective."""
        coordinates, squares = [], []
        for trajectory in self.trajectories:
            weighted = self.space.apply_mass(trajectory)
            coordinates.append(basis.restrict(weighted))
            squares.append(total(np.einsum("tn,tn->t", weighted, trajectory), self.space.comm))
        return Projections(np.array(coordinates), np.array(squares))


def relative_error(predicted: Array, coordinates: Array, squares: Array) -> float:
    """Return the relative error of reduced predictions on the mesh, from the output of `TrainingSet.project`."""
    unresolved = max(squares.sum() - np.sum(coordinates**2), 0.0)
    return float(np.sqrt((np.sum((predicted - coordinates) ** 2) + unresolved) / squares.sum()))


class FormerFile(NamedTuple):
    """A surrogate file that records neither geometry nor training range.

    Attributes
    ----------
    points : (runs, decision size)
        As it holds them.
    seed
    order : (decision size,)
        Where it holds each of today's entries of a decision.
    """

    points: Array
    seed: int
    order: Array


class Reduction(ABC):
    """A recipe for a reduced model."""

    #: The name under which a surrogate file records the recipe.
    kind: ClassVar[str]
    #: How many full runs `train` makes unless told otherwise.
    default_runs: ClassVar[int]
    #: Whether the model takes a time series as a function of time, and so stays right when the knots move.
    follows_knots: ClassVar[bool] = False

    @abstractmethod
    def fit(self, training: TrainingSet) -> ReducedModel:
        """Learn a model. Collective."""

    @abstractmethod
    def restore(
        self, arrays: Mapping[str, Array], basis: Any, decisions: DecisionSpace, diagnostics: dict[str, Any]
    ) -> ReducedModel:
        """Rebuild a model from its `ReducedModel.arrays` and its basis."""

    def migrate(self, arrays: dict[str, Array], file: FormerFile, decisions: DecisionSpace) -> dict[str, Array]:
        """Complete the arrays of such a file for `restore`.

        :meta private:
        """
        return arrays

    def check(self, space: StateSpace, decisions: DecisionSpace, runs: int) -> None:  # noqa: B027
        """Refuse what `fit` would refuse, before any full run is spent."""


def recovered_range(points: Array, unit: Array) -> dict[str, Array] | None:
    """Return the `low` and `width` for which most (runs, size) points are low + width · unit, if there are any."""
    first, second = np.triu_indices(len(points), 1)
    with np.errstate(all="ignore"):
        slopes = np.ma.masked_invalid((points[first] - points[second]) / (unit[first] - unit[second]))
    width = np.ma.filled(np.ma.median(slopes, axis=0), np.nan)
    low = np.median(points - width * unit, axis=0)
    fits = np.abs(points - low - width * unit) <= 1e-7 * width
    return {"low": low, "width": width} if (fits.mean(axis=0) > 0.5).all() else None


def assumed_range(decisions: DecisionSpace) -> dict[str, Array]:
    """Return today's training range for a file whose own cannot be recovered, and say so."""
    warn("this surrogate does not record its training range, and is wrong if that differs from today's; train it again")
    return {"low": decisions.low, "width": decisions.width}
