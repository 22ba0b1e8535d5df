"""Recipes for reduced models, and the runs that they learn from."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, NamedTuple

import numpy as np

from hdsa_fe.errors import InputError, warn
from hdsa_fe.files.runs import Trajectories
from hdsa_fe.fom.base import FullModel
from hdsa_fe.linalg.arrays import Array
from hdsa_fe.linalg.operators import total
from hdsa_fe.rom.base import Goal, ReducedModel
from hdsa_fe.rom.pod import POD, Basis
from hdsa_fe.spaces.decisions import DecisionSpace
from hdsa_fe.spaces.parameters import Spread
from hdsa_fe.spaces.states import StateSpace

#: Over a range of parameters there are many runs, and a basis is made from this many snapshots of each.
RANGE_SNAPSHOTS = 26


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
    spread
        What those were drawn from.
    """

    space: StateSpace
    decisions: DecisionSpace
    points: Array
    trajectories: Sequence[Array]
    seed: int = 0
    model: FullModel | None = None
    parameters: Array | None = None
    each_parameters: Array | None = None
    spread: Spread | None = None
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
    """A recipe for a reduced model. A subclass gives `fit`, and `restore` if its surrogates are to be saved."""

    #: The name under which a surrogate file records the recipe. The default is the class's.
    kind: ClassVar[str]
    #: How many full runs `train` makes unless told otherwise.
    default_runs: ClassVar[int] = 12
    #: Whether the model takes a time series as a function of time, and so stays right when the knots move.
    follows_knots: ClassVar[bool] = False
    #: Whether it gets further runs at its optimum even when it is named, and whether it can learn over a range.
    #:
    #: :meta private:
    is_greedy, takes_ranges = False, True
    #: Whether online runs correct its models' slopes, and not only their values.
    #:
    #: :meta private:
    adapts = False
    #: Its held-out error counts so many times when models compete, for how poorly it follows other parameters.
    #:
    #: :meta private:
    handicap = 3.0
    #: Over a range: the further runs for each parameter that varies, and the share of all runs that is made at optima.
    #:
    #: :meta private:
    runs_per_parameter, greedy_share = 4, 0.5

    def __init_subclass__(cls) -> None:
        if not hasattr(cls, "kind"):
            cls.kind = cls.__name__

    @abstractmethod
    def fit(self, training: TrainingSet) -> ReducedModel:
        """Learn a model. Collective.

        `training` has the (runs, decision size) `points`, their (times, local_size) `trajectories`, the `space`, the
        `decisions`, the full `model` and its `parameters`. Over a range, `each_parameters` has those of each run.
        """

    def restore(
        self, arrays: Mapping[str, Array], basis: Any, decisions: DecisionSpace, diagnostics: dict[str, Any]
    ) -> ReducedModel:
        """Rebuild a model from its `ReducedModel.arrays`, its basis and its diagnostics."""
        raise InputError(f"{type(self).__name__} gives no restore, so its surrogates cannot be loaded")

    def trained(self, training: TrainingSet) -> ReducedModel:
        """Return what `fit` gives, at the parameters of training. Collective.

        :meta private:
        """
        model = self.fit(training)
        if not isinstance(model, ReducedModel):
            raise InputError(f"{type(self).__name__}.fit must return a ReducedModel, not a {type(model).__name__}")
        assert training.model is not None
        return model.at(training.model, training.parameters)

    def extended(self, model: ReducedModel, training: TrainingSet, goals: Sequence[Goal], design: int) -> ReducedModel:
        """Return a model that has also learned from the last runs, which were made at the optimum of each goal.

        Over a range of parameters, `design` is the number of runs before the first such. Collective.

        :meta private:
        """
        return self.trained(training)

    def check_model(self, model: FullModel, parameters: Array | None) -> None:  # noqa: B027
        """Refuse a full model that the recipe cannot take, before any run is spent. Collective.

        :meta private:
        """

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
    warn(
        "unknown_training_range",
        "this surrogate does not record its training range, and is wrong if that differs from today's; train it again",
    )
    return {"low": decisions.low, "width": decisions.width}
