"""What the rest of the toolkit asks of a reduced model."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from enum import IntEnum
from functools import cached_property
from typing import Any, NamedTuple, Protocol

import numpy as np

from hdsa_fe.fom.base import FullModel
from hdsa_fe.fom.linearization import Linearization
from hdsa_fe.linalg.arrays import Array
from hdsa_fe.rom.pod import Basis

#: Of a model's `arrays`, those whose names begin so are not restored for a full model that has been edited since.
AS_TRAINED = "as_trained/"

#: A reduced state beyond this has diverged. Its square still fits a float.
BLOWN_UP = 1e100

#: A reduced model that `starts_anywhere`.
Restartable = Any


class Depth(IntEnum):
    """What a model with the full equations learns from an online run. Each costs more than those before it."""

    DISCREPANCY, RUN, ADJOINT, TANGENTS = range(4)


class Snapshot(NamedTuple):
    """A full run that succeeded: its flat decision, its parameters, and its (times, local_size) trajectory."""

    decision: Array
    parameters: Array | None
    trajectory: Array


class Goal(Protocol):
    """What an adjoint solve needs of an objective; see `Objective`."""

    def mesh_duals(self, trajectory: Array, decision: Array, change: tuple[Array, Array] | None = None) -> Any: ...

    def penalty(self, decision: Array) -> Any: ...

    def expanded(self) -> Goal: ...


class Gradient(NamedTuple):
    """The (decision size,) dual gradient of an objective through the full model. Unknown entries are NaN."""

    values: Array
    objective: Any


class Measurement(NamedTuple):
    """The full trajectory at a decision, to second order in the reduced model's error.

    `gradient` solves for J's dual gradient there, and gives None if that fails. `remainder` is about the
    trajectory's relative error.
    """

    trajectory: Array
    gradient: Callable[[], Array | None]
    remainder: float


class Compressed(NamedTuple):
    """A model that sees a decision only through its products with a few duals. Everything is collective.

    Attributes
    ----------
    duals : (products, own entries)
    products, transposed
        Map (count, decision size) decisions to (count, products), and the transpose of that.
    linearize
        Solves at (products,) values, and differentiates in those.
    """

    duals: Array
    products: Callable[[Array], Array]
    transposed: Callable[[Array], Array]
    linearize: Callable[[Array], Linearization]


class ReducedModel(ABC):
    """A cheap, twice differentiable map from a decision to a trajectory. A subclass gives `linearize`."""

    #: What its coordinates refer to, such as the result of `POD.fit`. None if they are this rank's entries of a state.
    basis: Basis | None = None
    #: Whether `at` tells the epochs of a `Replan`'s history apart.
    follows_history = False
    #: Whether each value is costly, and the derivatives are only near the true ones. It is then minimised in a few
    #: trust-region steps on its quadratic model, without line searches.
    is_inexact = False
    #: A flat decision from which each re-solve starts too, for a model that has local minima on the way there.
    guess: Array | None = None
    #: Whether Newton's method pays, and whether the derivatives were regressed from online runs to a few per cent.
    #:
    #: :meta private:
    has_cheap_hessian = has_regressed_slopes = False
    #: Whether it can be `started` from any state, and keeps a `memory` of those that it was trained on.
    #:
    #: :meta private:
    starts_anywhere = False
    #: Whether its state is known to be an affine function of the decision.
    #:
    #: :meta private:
    is_linear = False
    #: Whether `refit` reproduces the runs, so that what it leaves of them says nothing about its error.
    #:
    #: :meta private:
    interpolates = False
    #: Whether what `refit` has learned holds at other parameters too.
    #:
    #: :meta private:
    refit_follows_parameters = True

    #: Whether `at` takes over the full model's `given_start`.
    #:
    #: :meta private:
    follows_start = False

    @cached_property
    def diagnostics(self) -> dict[str, Any]:
        """JSON data about the training. A relative `held_out_error` there gives intervals before any online run."""
        return {}

    @abstractmethod
    def linearize(self, decision: Array) -> Linearization:
        """Solve at a flat decision. Raises `DivergenceError` if the model blows up there. Collective."""

    def predict(self, decision: Array, outputs: Array | slice = slice(None)) -> Array:
        """Return the (times, local_size) trajectory at a flat decision, or some of its rows, as a new array."""
        state = self.linearize(decision).state[outputs]
        return np.array(state, dtype=float) if self.basis is None else self.basis.lift(state)

    def at(self, model: FullModel, parameters: Array | None) -> ReducedModel:
        """Return a model that stands for the full one at some parameters. The default ignores them. Collective."""
        return self

    def refit(self, points: Array, trajectories: Sequence[Array]) -> ReducedModel:
        """Return a model adapted to online runs at (runs, decision size) points. The default is this one, unchanged."""
        return self

    def arrays(self) -> dict[str, Array]:
        """Return what `Reduction.restore` needs besides the basis. They must be the same on every rank."""
        return {}

    def enriched(self, snapshots: Sequence[Snapshot], trained_at: Array | None) -> ReducedModel:
        """Return a model adapted to runs at other parameters than its own. `trained_at` are those of its training.

        :meta private:
        """
        return self

    def enrichment(self) -> Enrichment:
        """Return what adapts this model to the runs of one online phase.

        :meta private:
        """
        return Enrichment(self)

    def for_member(self) -> ReducedModel:
        """Return the model that spends fewer linear solves on each run, as suits one of many members.

        :meta private:
        """
        return self

    def prepared(self) -> ReducedModel:
        """Return the model after all the work that no decision within the training range need wait for. Collective.

        :meta private:
        """
        return self

    def warm_up(self) -> None:  # noqa: B027
        """Set up on the mesh what new parameters or a run would need, so that no decision waits for it. Collective.

        :meta private:
        """

    def likely_errors(self, decision: Array) -> Array | None:
        """Return (count, times, coordinates) equally likely errors at a flat decision, if it knows its uncertainty.

        :meta private:
        """
        return None

    def compressed(self, near: Array) -> Compressed | None:
        """Return it as a function of fewer numbers, if it is one, for use near a flat decision. Collective.

        :meta private:
        """
        return None

    def other_states(self, decision: Array) -> list[Array]:
        """Return the (times, coordinates) states that also solve its equations at a flat decision, if it finds any.

        :meta private:
        """
        return []

    @property
    def is_as_trained(self) -> bool:
        """False if it sees that the full model's data, but for the parameters, are not those of training. Collective.

        :meta private:
        """
        return True

    @property
    def full_solves(self) -> int:
        """The linear solves with the full operator that have been made so far, by anyone.

        :meta private:
        """
        return 0

    @property
    def working_runs(self) -> int:
        """The memory that its enrichment needs, in trajectories.

        :meta private:
        """
        return 0


class Enrichment:
    """Adapts a reduced model to the online runs at its parameters. Everything is collective.

    This base knows only `ReducedModel.refit`. A model that holds the full equations also solves with them.
    The *anchor* is the run around which the model is to be right.

    Attributes
    ----------
    has_gradients
        Whether it solves for the full gradient at each anchor.
    has_switches
        Whether the equations hold a condition on the state or the decision, which no derivative sees.
    model, latest
        The offline model, and the one that has learned most so far if that is kept.
    has_depths, depth
        Whether `adapted` can stop short of all that it could learn, and where it is to.
    solves
        Its linear solves with the full operator so far.
    """

    def __init__(self, model: ReducedModel) -> None:
        self.model, self.has_gradients, self.has_switches, self.solves = model, False, False, 0
        self.latest, self.has_depths, self.depth = model, False, Depth.TANGENTS

    @contextmanager
    def counting(self) -> Iterator[None]:
        """Count the model's linear solves within the block as this object's."""
        before = self.model.full_solves
        yield
        self.solves += self.model.full_solves - before

    def adapted(self, snapshots: Sequence[Snapshot], anchor: Snapshot, goal: Goal) -> ReducedModel:
        """Return the model that has learned from all runs so far, among which is the anchor."""
        points = np.array([each.decision for each in snapshots])
        return self.model.refit(points, [each.trajectory for each in snapshots])

    def check(self, snapshot: Snapshot) -> None:
        """Make sure that a run which someone else has made is of the equations that the model holds."""

    def gradient(self, decision: Array) -> Gradient | None:
        """Return the full gradient at a run that has been the anchor, if it was solved for."""
        return None

    def change_goal(self, decision: Array, goal: Goal) -> None:
        """Add the adjoint of another goal at a run that has a `gradient`, and make that this goal's."""

    def refine(self, decision: Array, step: Array, model: ReducedModel, goal: Goal, tolerance: float) -> bool:
        """Test an adapted model's tangent along a step from the anchor, and tell whether `adapted` will now do better.

        An error that moves the goal by less than the tolerance is left alone.
        """
        return False

    def measure(self, decision: Array, model: ReducedModel, goal: Goal) -> Measurement | None:
        """Correct an adapted model's state at a decision by its residual in the full equations, if it has those."""
        return None
