"""The plain data that the two phases keep of their work."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, NotRequired, TypedDict

import numpy as np

from hdsa_fe.linalg.arrays import Array


@dataclass(frozen=True, eq=False)
class Run:
    """A full run: its flat decision, objective (infinite if it failed), trajectory, and perhaps gradient.

    `predicted` is the objective that was expected there beforehand, if the update has one. `tangents` are the
    (decision size, times, local_size) derivatives of the trajectory, if they were solved for.
    `violation` is the most by which it passes a `Limit`, in tolerances; beyond 1 it breaks it.
    `parameters` are its own, if they differ from run to run.
    """

    decision: Array
    value: float
    trajectory: Array | None = field(repr=False)
    gradient: Array | None = field(default=None, repr=False)
    predicted: float | None = None
    tangents: Array | None = field(default=None, repr=False)
    violation: float = 0.0
    #: What a violation of one tolerance adds to the merit.
    merit_weight: float = field(default=0.0, repr=False)
    parameters: Array | None = None

    @property
    def merit(self) -> float:
        """The objective, plus the cost of the violation. The least is the best."""
        return self.value + self.merit_weight * self.violation


def best_of(runs: Sequence[Run]) -> Run:
    """Return the run of least merit."""
    return min(runs, key=lambda run: run.merit)


def worst_of(runs: Sequence[Run]) -> Run:
    """Of several members' runs at one decision, return the one that breaks a limit most, or else the highest."""
    return max(runs, key=lambda run: (max(run.violation, 1.0), run.value))


@dataclass(frozen=True, eq=False)
class Outlook:
    """The objective across the members of an ensemble.

    Attributes
    ----------
    parameters, weights, risk
        As in `Members`.
    runs : (members,)
        The online runs that each got.
    values, is_run : (members,)
        The objective at the decision, and whether that is a full run's or the corrected model's.
    mean_plan : the decision's shape
        The optimum for the mean of the members' parameters.
    mean_plan_values : (members,)
        The objective of that plan. Only `Result.validate` makes them those of full runs.
    mean_plan_is_run, mean_plan_keeps_limits
        Whether it has, and whether none of those runs broke a limit.
    rom_value
        The mean or risk at the reduced optimum, if every member was run there.
    """

    parameters: Array
    weights: Array
    risk: float
    runs: Array
    values: Array
    is_run: Array
    mean_plan: Array
    mean_plan_values: Array
    mean_plan_is_run: bool = False
    mean_plan_keeps_limits: bool = True
    rom_value: float | None = None

    def summary(self, shown: Callable[[Any], Any]) -> dict[str, Any]:
        """Return the content of summary.json's key, with the values as `shown` gives them."""
        hidden = "mean_plan", "mean_plan_keeps_limits", "rom_value"
        found = {name: np.asarray(value).tolist() for name, value in vars(self).items() if name not in hidden}
        found["parameters"] = list(self.parameters)
        for name in ("values", "mean_plan_values"):
            found[name] = list(map(shown, found[name]))
        return found

    def lines(self, shown: Callable[[Any], Any]) -> list[tuple[str, str]]:
        """Return its lines of the result's table."""
        goal = f"the mean of the worst {1 - self.risk:.3g} of the weight" if self.risk else "their mean"
        lines = [
            ("members", f"{len(self.weights)}, of which {np.count_nonzero(self.runs)} were run; minimised: {goal}")
        ]
        plans = (
            ("this plan", self.values, self.is_run.all()),
            ("the plan for their mean", self.mean_plan_values, self.mean_plan_is_run),
        )
        for label, values, is_run in plans:
            likely = self.weights > 0
            mean = shown(self.weights[likely] @ values[likely])
            worst = shown(values[likely].max())
            lines.append(
                (f"members under {label}", f"mean {mean:.4g}, worst {worst:.4g}{'' if is_run else ' (predicted)'}")
            )
        return lines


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
        Its low and its high corner. One entry stands for all of a `Field` whose range is the same everywhere.
    parameter_range, each_parameters, at_optima
        If the runs varied the parameters: the same for those, each run's, and how many of the last were at optima.
    at_members
        Set if those were `Members`, so that parameters between them are not tested ones.
    seconds_per_decision, seconds_per_adjoint, gradients_needed
        The wall time of a decision with no run, and what a full gradient takes beyond its run. How many such gradients
        L-BFGS-B would need to come within 1 % of the optimum, as counted on the reduced model.
    adjoints
        The tangent and adjoint solves with the full operator.
    adjoint, further_runs
        Of a tape's or the user's own adjoint: a hash of the `code` that was tested and its `fault`, if any. The runs
        beside `runs` that the test and the tapes took.
    best_run
        Of the runs at the central parameters: the `number` of the best, its `value`, and the model's `predicted` one.
    choice
        Why `train` chose this reduction, if it was left to.
    has_small_basis, is_rough
        For a large `Field`: whether it has got a projection, and whether even short steps missed their predictions.
    is_edited
        Set if the full model's forms or data have been found to differ from those of training.
    lacks_restore
        Set if the reduction could not read its model back from a file.
    doubts
        What was wrong with the full runs themselves, under the warnings' codes.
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
    each_parameters: NotRequired[list[Any]]
    at_optima: NotRequired[int]
    at_members: NotRequired[bool]
    seconds_per_decision: NotRequired[float]
    seconds_per_adjoint: NotRequired[float]
    gradients_needed: NotRequired[int]
    adjoints: NotRequired[int]
    adjoint: NotRequired[dict[str, Any]]
    further_runs: NotRequired[int]
    best_run: NotRequired[dict[str, Any]]
    choice: NotRequired[str]
    has_small_basis: NotRequired[bool]
    is_rough: NotRequired[bool]
    is_edited: NotRequired[bool]
    lacks_restore: NotRequired[bool]
    doubts: NotRequired[dict[str, str]]
    plan: NotRequired[str]
    settings: NotRequired[dict[str, Any]]


def empty_record() -> TrainingRecord:
    """Return the record of a model that took no training."""
    return TrainingRecord(seed=0, runs=0, reused=0, seconds=0.0, seconds_per_run=0.0)


def gain(record: TrainingRecord) -> str | None:
    """Return what the record says about our speed against optimising the full model."""
    if "gradients_needed" not in record or not (run := record["seconds_per_run"]):
        return None
    gradient = 1 + record["seconds_per_adjoint"] / run
    deciding = record["seconds_per_decision"] / run
    rival = record["gradients_needed"] * gradient
    times = (
        f"a decision with no run takes {deciding:.2g} full runs' time, and L-BFGS-B on the full model about "
        f"{rival:.3g} ({record['gradients_needed']} gradients of {gradient:.2g})"
    )
    if rival <= deciding:
        return f"{times}: optimising the full model is the faster way"
    repaid = int(np.ceil(record["seconds"] / run / (rival - deciding)))
    return (
        f"{times}: {rival / deciding:.3g} times faster, which repays training in {repaid} decision{'s' * (repaid > 1)}"
    )
