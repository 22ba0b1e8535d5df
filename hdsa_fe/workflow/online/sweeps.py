"""The online runs, grouped by their decision. A *sweep* is the runs of some or all scenarios at one decision."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from hdsa_fe.linalg.arrays import Array
from hdsa_fe.workflow.online.scenarios import Scenarios
from hdsa_fe.workflow.records import Run, worst_of


@dataclass(eq=False)
class Sweep:
    """With one scenario, a sweep is a run.

    Attributes
    ----------
    decision : (decision size,)
    expected : (scenarios,)
        What the corrected models expect there. It stands in where no run has succeeded.
    runs
        Under their scenarios' numbers.
    is_rejected
        Whether the decision is to blame for a failure: all its runs failed, or one whose scenario has run elsewhere.
    """

    decision: Array
    expected: Array
    runs: dict[int, Run] = field(default_factory=dict)
    is_rejected: bool = False

    @property
    def succeeded(self) -> dict[int, Run]:
        """The runs that gave a trajectory."""
        return {scenario: run for scenario, run in self.runs.items() if run.trajectory is not None}

    @property
    def is_verified(self) -> bool:
        """Whether every scenario has such a run."""
        return len(self.succeeded) == len(self.expected)

    @property
    def values(self) -> Array:
        """The (scenarios,) objectives: those of the runs, and else the expected ones."""
        values = self.expected.copy()
        for scenario, run in self.succeeded.items():
            values[scenario] = run.value
        return values

    @property
    def violation(self) -> float:
        """The most by which a run passes a limit, in tolerances."""
        return max(run.violation for run in self.runs.values())


class Sweeps(list[Sweep]):
    """All sweeps so far, in order.

    Attributes
    ----------
    best
        The one of least merit; None until a run has succeeded.
    merit_weight
        What a violation of one tolerance adds to the merit.
    told
        All runs in order, as the user sees them.
    """

    def __init__(self, scenarios: Scenarios) -> None:
        super().__init__()
        self.scenarios, self.merit_weight = scenarios, 0.0
        self.best: Sweep | None = None
        self.told: list[Run] = []
        self._order: list[tuple[Sweep, int]] = []

    def lacking(self, decision: Array, scenarios: set[int]) -> Sweep | None:
        """Return a sweep at a decision in which none of some scenarios has been run, if there is one."""
        here = (sweep for sweep in self if np.array_equal(sweep.decision, decision))
        return next((sweep for sweep in here if scenarios.isdisjoint(sweep.runs)), None)

    def add(self, sweep: Sweep, runs: dict[int, Run], merit_weight: float) -> None:
        """Put runs into a new sweep or an earlier one, and find the best again."""
        if sweep not in self:
            self.append(sweep)
        sweep.runs.update(runs)
        self._order += [(sweep, scenario) for scenario in runs]
        self.merit_weight, working = merit_weight, {scenario for each in self for scenario in each.succeeded}
        for each in self:
            each.is_rejected = not each.succeeded or not working.isdisjoint(each.runs.keys() - each.succeeded.keys())
        usable = [each for each in self if each.succeeded]
        self.best = min(usable, key=lambda each: (each.is_rejected, self.merit(each)), default=None)
        self.told = list(map(self.scenarios.as_given, self.runs()))

    def best_told(self) -> Run:
        """Return the worst scenario's run in the best sweep, which is one of `told`."""
        places = zip(self.told, self._order, strict=True)
        return worst_of([run for run, (sweep, number) in places if sweep is self.best and number in sweep.succeeded])

    def value(self, sweep: Sweep) -> float:
        """Return the scenarios' combined objective; infinite if no run succeeded."""
        return self.scenarios.combined(sweep.values) if sweep.succeeded else np.inf

    def merit(self, sweep: Sweep) -> float:
        """Return the value plus the weighted violation: an exact penalty function."""
        return self.value(sweep) + self.merit_weight * sweep.violation

    def runs(self) -> list[Run]:
        """Return all runs, in order."""
        return [replace(sweep.runs[scenario], merit_weight=self.merit_weight) for sweep, scenario in self._order]

    def succeeded(self, scenario: int) -> list[Run]:
        """Return the runs of a scenario that gave a trajectory."""
        return [sweep.succeeded[scenario] for sweep in self if scenario in sweep.succeeded]

    def anchor(self, scenario: int, center: Array) -> Run | None:
        """Return a scenario's run nearest to a decision. Of several there, that of the best sweep goes first."""
        runs = sorted(
            self.succeeded(scenario), key=lambda run: self.best is None or run is not self.best.runs.get(scenario)
        )
        return min(runs, key=lambda run: self.scenarios.decisions.distance(run.decision, center), default=None)

    def informative_points(self) -> Array:
        """Return the (count, decision size) decisions at which every scenario was tried, and that are not rejected."""
        whole = [each.decision for each in self if len(each.runs) == len(self.scenarios) and not each.is_rejected]
        return np.reshape(whole, (len(whole), self.scenarios.decisions.size))

    def nearest(self, decision: Array) -> float:
        """Return the distance from a decision to the nearest sweep."""
        return min(self.scenarios.decisions.distance(decision, sweep.decision) for sweep in self)
