"""The dual-weighted residual, for a reduced model that holds the full equations."""

from __future__ import annotations

import numpy as np
from mpi4py import MPI

from hdsa_fe.discrepancy.calibration import NORMAL, even
from hdsa_fe.linalg.arrays import Array
from hdsa_fe.optimization.consistency import ConsistentProblem
from hdsa_fe.optimization.deadline import has_time
from hdsa_fe.optimization.dense import DENSE
from hdsa_fe.optimization.minimization import solve
from hdsa_fe.optimization.objectives.limits import limits_of, worst_breach
from hdsa_fe.optimization.reduced import AffineDiscrepancy
from hdsa_fe.rom.base import Gradient, Measurement, ReducedModel
from hdsa_fe.workflow.narration import say
from hdsa_fe.workflow.online.correction import Correction, Corrector, discrepancy
from hdsa_fe.workflow.online.estimators.base import ErrorEstimate, ErrorEstimator, Measured, Query
from hdsa_fe.workflow.online.need import CONTRACTION, loss_from_errors
from hdsa_fe.workflow.records import Run
from hdsa_fe.workflow.trained import QUICK

#: The objective at a decision that has no run is measured if the step there promised more than this share of it.
WORTH_MEASURING = 0.01
#: No search or sampled term is trusted to leave less than this share of the objective.
LEAST_LOSS = 1e-4
#: A linear solve with its residuals takes about this many runs' time.
SOLVE_COST = 1.5
#: Before any run, a loss between these shares of the objective is worth an adjoint: that decides about a warning.
IN_DOUBT = (0.04, 0.2)


class DualWeightedResidual(ErrorEstimator):
    """One Newton step on the reduced state's residual gives the objective, and one adjoint its gradient.

    Both are right to second order in the state's error. The interval is as wide as the first-order correction.
    Where the model has learned only what the decision needed, the estimate that stopped it there serves.
    """

    def __init__(self, corrector: Corrector, comm: MPI.Comm, optimizer: str) -> None:
        self._corrector, self._comm, self._optimizer = corrector, comm, optimizer
        #: The last correction and decision that were measured, and what came of that.
        self._last: tuple[Correction, Array, Run | None] | None = None
        #: About how wrong the last objective that was measured still is.
        self._remainder = 0.0

    def _applies(self, correction: Correction) -> bool:
        return self._corrector.enrichment.has_gradients and self._corrector.knows_gradient(correction, True)

    def measure(self, correction: Correction, decision: Array) -> Run | None:
        if not self._applies(correction):
            return None
        if self._last is None or self._last[0] is not correction or not np.array_equal(self._last[1], decision):
            self._last = correction, decision, self._measured(correction, decision)
        return self._last[2]

    def _solved(self, model: ReducedModel, decision: Array, solves: int) -> tuple[float, Measurement] | None:
        """Return the objective after the Newton step, if the deadline leaves time for so many linear solves."""
        corrector = self._corrector
        if not corrector.enrichment.has_gradients or not has_time(self._comm, solves * SOLVE_COST):
            return None
        say("measuring the error at the decision by the full equations' residual")
        if (found := corrector.enrichment.measure(decision, model, corrector.lagrangian)) is None:
            return None
        value = corrector.objective.expanded()(found.trajectory, decision)
        self._remainder = found.remainder * abs(value)
        return (value, found) if np.isfinite(value) else None

    def _measured(self, correction: Correction, decision: Array) -> Run | None:
        if (solved := self._solved(correction.problem.model, decision, 2)) is None:
            return None
        value, (trajectory, solve_adjoint, _) = solved
        if (gradient := solve_adjoint()) is None or not np.isfinite(gradient).all():
            return None
        violation = worst_breach(self._corrector.objective, trajectory, decision).violation
        return Run(decision, value, trajectory, gradient, violation=violation)

    def _reach(self, value: float, predicted: float) -> float:
        return abs(value - predicted) + self._remainder + LEAST_LOSS * abs(value)

    def before_any_run(self, decision: Array, predicted: float) -> Measured | None:
        corrector = self._corrector
        if corrector.enrichment.has_switches or (solved := self._solved(corrector.model, decision, 1)) is None:
            return None
        value, found = solved
        run = Run(decision, value, found.trajectory, predicted=predicted)
        loss = self._comm.bcast(loss_from_errors(corrector.objective.space, corrector.model, run))
        # No error of the state shows what the directions of a field that the model overlooks could gain.
        least = IN_DOUBT[0] if corrector.model.compressed(decision) is None else 0.0
        is_in_doubt = self._comm.bcast(least * abs(value) < loss < IN_DOUBT[1] * abs(value))
        can_solve = is_in_doubt and not limits_of(corrector.objective) and has_time(self._comm, SOLVE_COST)
        if can_solve and (gradient := found.gradient()) is not None:
            loss = max(2 * self._decrease(run, gradient), CONTRACTION * loss)  # the curvature may be off by half
        search = LEAST_LOSS if self._optimizer == DENSE else QUICK
        return Measured(value, self._reach(value, predicted), max(loss, search * abs(value)))

    def _decrease(self, run: Run, gradient: Array) -> float:
        """Return how far the offline model falls from a run, given that run's state and gradient."""
        reduced, decision = self._corrector.reduced, run.decision
        offset = AffineDiscrepancy(decision, np.ones(1), 0 * decision[None], [discrepancy(run, reduced.model)])
        problem = ConsistentProblem(reduced.corrected(offset), gradient)
        decisions = reduced.decisions
        least = solve(problem, decision, (decisions.lower, decisions.upper), self._optimizer, LEAST_LOSS).optimum.value
        return problem.at(decision).value - least

    def estimate(self, query: Query) -> ErrorEstimate | None:
        found = self._by_gradient(query) if query.is_thorough or query.run is not None else None
        return found or self._by_loss(query)

    def _by_loss(self, query: Query) -> ErrorEstimate | None:
        if query.loss is None or query.correction.anchor is None:
            return None
        loss = max(query.loss, LEAST_LOSS * abs(query.value))
        value, reach = (query.value, NORMAL * loss) if query.run is None else (query.run.value, 0.0)
        is_long = query.run is None and query.decrease > WORTH_MEASURING * abs(query.value)
        if is_long and (solved := self._solved(query.correction.problem.model, query.decision, 1)) is not None:
            value = solved[0]
            reach = self._reach(solved[0], query.value)
            loss = max(loss, reach)
        return ErrorEstimate((value - reach, value + reach), lambda: even(query.modes(), 2 * loss), True, gap=loss)

    def _by_gradient(self, query: Query) -> ErrorEstimate | None:
        correction, decision, problem = query.correction, query.decision, query.correction.problem
        if not self._applies(correction):
            return None
        if (run := query.run) is not None:
            gradient, error = correction.gradient, 0.0
        elif (run := self.measure(correction, decision)) is not None and run.gradient is not None:
            gradient = Gradient(run.gradient, self._corrector.lagrangian)
            error = abs(run.value - problem.at(decision).value) + self._remainder
        else:
            return None
        assert gradient is not None
        if limits_of(problem.objective):  # the state's error moves them at first order
            offset = [discrepancy(run, problem.model)]
            problem = problem.corrected(AffineDiscrepancy(decision, np.ones(1), 0 * decision[None], offset))
        consistent = ConsistentProblem(problem.with_objective(gradient.objective), gradient.values, decision)
        interval = run.value - error, run.value + error
        return ErrorEstimate(interval, lambda: np.diag(0 * query.modes().values), True, consistent)
