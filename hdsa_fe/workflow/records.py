"""The plain data that the two phases keep of their work."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NotRequired, TypedDict

from hdsa_fe.linalg.arrays import Array


@dataclass(frozen=True, eq=False)
class Run:
    """A full run: its flat decision, objective (infinite if it failed), trajectory, and perhaps gradient.

    `predicted` is the objective that was expected there beforehand, if the update has one. `tangents` are the
    (decision size, times, local_size) derivatives of the trajectory, if they were solved for.
    `violation` is the most by which it passes a `Limit`, in tolerances; beyond 1 it breaks it.
    `parameters` are its own, if they are estimated.
    """

    decision: Array
    value: float
    trajectory: Array | None = field(repr=False)
    gradient: Array | None = field(default=None, repr=False)
    predicted: float | None = None
    tangents: Array | None = field(default=None, repr=False)
    violation: float = 0.0
    #: What a violation of one tolerance costs when runs are compared.
    price: float = field(default=0.0, repr=False)
    parameters: Array | None = None

    @property
    def merit(self) -> float:
        """The objective, plus the cost of the violation. The least is the best."""
        return self.value + self.price * self.violation


def best_of(runs: Sequence[Run]) -> Run:
    """Return the run of least merit."""
    return min(runs, key=lambda run: run.merit)


class TrainingRecord(TypedDict):
    """How a surrogate was trained.

    Attributes
    ----------
    seed
    runs, reused
        The training runs, and how many of them were found in the store.
    seconds, seconds_per_run
        The wall time of the offline phase, and of one full run.
    bounds
        A hash of those within which the offline optimum was found.
    training_range
        Its low and its high corner.
    parameter_range
        The same for the parameters, if the runs varied them.
    adjoints
        The tangent and adjoint solves with the full operator.
    choice
        Why `train` chose this reduction, if it was left to.
    plan, settings
        From the command line: a hash of all that training depended on, and the settings then.
    """

    seed: int
    runs: int
    reused: int
    seconds: float
    seconds_per_run: float
    bounds: NotRequired[str]
    training_range: NotRequired[list[list[float]]]
    parameter_range: NotRequired[list[list[float]]]
    adjoints: NotRequired[int]
    choice: NotRequired[str]
    plan: NotRequired[str]
    settings: NotRequired[dict[str, Any]]


def empty_record() -> TrainingRecord:
    """Return the record of a model that took no training."""
    return TrainingRecord(seed=0, runs=0, reused=0, seconds=0.0, seconds_per_run=0.0)
