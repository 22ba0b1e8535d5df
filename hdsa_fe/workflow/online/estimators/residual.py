"""The dual-weighted residual, for a reduced model that holds the full equations."""

from __future__ import annotations

import numpy as np

from hdsa_fe.linalg.arrays import Array
from hdsa_fe.optimization.consistency import ConsistentProblem
from hdsa_fe.optimization.objectives.limits import limits_of, worst_breach
from hdsa_fe.optimization.reduced import AffineDiscrepancy
from hdsa_fe.rom.base import Gradient
from hdsa_fe.workflow.online.correction import Correction, Corrector, discrepancy
from hdsa_fe.workflow.online.estimators.base import ErrorEstimate, ErrorEstimator, Query
from hdsa_fe.workflow.records import Run


class DualWeightedResidual(ErrorEstimator):
    """One Newton step on the reduced state's residual gives the objective, and one adjoint its gradient.

    Both are right to second order in the state's error. The interval is as wide as the first-order correction.
    """

    def __init__(self, corrector: Corrector) -> None:
        self._corrector = corrector
        #: The last correction and decision that were measured, and what came of that.
        self._last: tuple[Correction, Array, Run | None] | None = None

    def _applies(self, correction: Correction) -> bool:
        return self._corrector.enrichment.has_gradients and self._corrector.knows_gradient(correction, True)

    def measure(self, correction: Correction, decision: Array) -> Run | None:
        if not self._applies(correction):
            return None
        if self._last is None or self._last[0] is not correction or not np.array_equal(self._last[1], decision):
            self._last = correction, decision, self._measured(correction, decision)
        return self._last[2]

    def _measured(self, correction: Correction, decision: Array) -> Run | None:
        corrector = self._corrector
        if (found := corrector.enrichment.measure(decision, correction.problem.model, corrector.lagrangian)) is None:
            return None
        value, gradient = corrector.objective(found.trajectory, decision), found.gradient()
        if not np.isfinite([value, *gradient]).all():
            return None
        violation = worst_breach(corrector.objective, found.trajectory, decision).violation
        return Run(decision, value, found.trajectory, gradient, violation=violation)

    def estimate(self, query: Query) -> ErrorEstimate | None:
        correction, decision, problem = query.correction, query.decision, query.correction.problem
        if not self._applies(correction):
            return None
        if (run := query.run) is not None:
            gradient, error = correction.gradient, 0.0
        elif (run := self.measure(correction, decision)) is not None and run.gradient is not None:
            gradient, error = (
                Gradient(run.gradient, self._corrector.lagrangian),
                abs(run.value - problem.at(decision).value),
            )
        else:
            return None
        assert gradient is not None
        if limits_of(problem.objective):  # the state's error moves them at first order
            offset = [discrepancy(run, problem.model)]
            problem = problem.corrected(AffineDiscrepancy(decision, np.ones(1), 0 * decision[None], offset))
        consistent = ConsistentProblem(problem.with_objective(gradient.objective), gradient.values, decision)
        interval = run.value - error, run.value + error
        return ErrorEstimate(interval, lambda: np.diag(0 * query.modes().values), True, consistent)
