"""What runs of some scenarios say about the others, and which to run when the budget does not reach all."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np

from hdsa_fe.discrepancy.members import informative_members, kriging_weights, member_kernel
from hdsa_fe.linalg.arrays import Array
from hdsa_fe.optimization.reduced import AffineDiscrepancy, ReducedProblem
from hdsa_fe.optimization.risk import RiskPoint
from hdsa_fe.rom.base import Snapshot
from hdsa_fe.workflow.online.correction import discrepancy
from hdsa_fe.workflow.online.scenarios import Scenarios
from hdsa_fe.workflow.records import Run


class AcrossMembers:
    """A Gaussian process over the members' parameters and, last, their mean. Everything is collective.

    Parameters
    ----------
    scenarios
    enriches
        Whether a model that can learn from runs at other parameters is to do so.
    """

    def __init__(self, scenarios: Scenarios, enriches: bool) -> None:
        self._scenarios, self._enriches = scenarios, enriches
        self._anchors: dict[int, Run] = {}
        self._snapshots = scenarios.snapshots

    @cached_property
    def _values(self) -> list[Any]:
        assert self._scenarios.members is not None
        return [*self._scenarios.values, self._scenarios.members.mean]

    @cached_property
    def _kernel(self) -> Array:
        return member_kernel(np.array(self._values))

    def condition_on(self, anchors: dict[int, Run]) -> None:
        """Take one run of each member that has any, under the member's number."""
        made = [Snapshot(run.decision, run.parameters, run.trajectory) for run in anchors.values()]  # type: ignore[arg-type]
        self._anchors, self._snapshots = anchors, (*self._scenarios.snapshots, *made)
        vars(self).pop("_discrepancies", None)

    @cached_property
    def _discrepancies(self) -> list[Array]:
        return [discrepancy(run, self._scenarios.each[member].model) for member, run in self._anchors.items()]

    def problem(self, member: int) -> ReducedProblem:
        """Return the problem of a member that has no run; of the mean for −1.

        Its model is enriched by the others' runs. One that cannot be gets their discrepancies, by kriging.
        """
        scenarios, values = self._scenarios, self._values[member]
        own = scenarios.mean if member == -1 else scenarios.each[member]
        if not self._anchors:
            return ReducedProblem(own.model, own.objective)
        if (
            self._enriches
            and (model := scenarios.at(values, self._snapshots).model).basis is not scenarios.at(values, ()).model.basis
        ):
            return ReducedProblem(model, own.objective)
        weights = kriging_weights(self._kernel, list(self._anchors))[member]
        zero = np.zeros(scenarios.decisions.size)
        constant = AffineDiscrepancy(zero, weights, np.outer(weights, zero), self._discrepancies)
        return ReducedProblem(own.model, own.objective).corrected(constant)

    def most_informative(self, point: RiskPoint, count: int) -> list[int]:
        """Return the members whose runs most reduce the variance of the combined objective at a point."""
        sizes = np.abs(point.values) if point.values.all() else 1.0
        return informative_members(self._kernel[:-1, :-1], point.shares * sizes, count)
