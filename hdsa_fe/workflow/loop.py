"""Which run comes next, which decision to take, and when there is evidence that it is a minimum."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
from mpi4py import MPI

from hdsa_fe.discrepancy.design import choose_runs
from hdsa_fe.errors import DivergenceError
from hdsa_fe.linalg.arrays import Array
from hdsa_fe.optimization.minimization import solve
from hdsa_fe.optimization.trust_region import EDGE, TrustRegion
from hdsa_fe.workflow.doubts import Failure
from hdsa_fe.workflow.method import Method
from hdsa_fe.workflow.records import Run, best_of
from hdsa_fe.workflow.trained import SMALL_GAIN, SMALL_STEP
from hdsa_fe.workflow.updates.base import Estimate, Update
from hdsa_fe.workflow.updates.resolve import LEAST_PRICE

#: The Hessian's modes along which runs explore, when the method keeps them all.
EXPLORED_MODES = 15
#: With more unknown slopes than this, a failed step is followed by a shorter one, and not by runs that find them.
MOST_PROBES = 20


class Loop:
    """The update proposes, and the trust region judges each proposal by its run. Everything is collective.

    Parameters
    ----------
    update, method
    start : (decision size,)
        The reduced optimum.
    comm
        All ranks. They take the first one's numbers, so that rounding cannot send them different ways.

    Attributes
    ----------
    runs, region
    failure
        The last step, if it failed.
    """

    def __init__(self, update: Update, method: Method, start: Array, comm: MPI.Comm) -> None:
        self.update, self.method, self.start, self.comm = update, method, start, comm
        self.decisions, self.region = update.decisions, TrustRegion(update.decisions, method.radius)
        self.runs: list[Run] = []
        self.failure: Failure | None = None
        self._proposal: Estimate | None = None
        #: The proposal from which the present batch of runs was asked for.
        self._forecast: Estimate | None = None

    @property
    def best(self) -> Run:
        """The run with the lowest objective, counting the cost of any violation."""
        return best_of(self.runs)

    def add(self, run: Run) -> None:
        """Record what was predicted for a run, judge that, and keep the run."""
        leads = len(self.runs) % self.method.batch == 0  # the rest of a batch only explores
        if leads and self.runs:
            self._forecast = self.proposal()
        price = LEAST_PRICE * abs((self.runs or [run])[0].value) if self._forecast is None else self._forecast.price
        run = replace(run, predicted=self._predicted(run.decision), price=price)
        if self._forecast is not None:
            self.update.note_error(self._forecast, run)
            if leads:
                self._judge(self._forecast, run)
        self.runs = [*(replace(each, price=price) for each in self.runs), run]
        self._proposal = None

    def add_derivatives(self, gradient: Array, tangents: Array | None) -> None:
        """Give the best run its derivatives."""
        best = self.best
        self.runs = [replace(run, gradient=gradient, tangents=tangents) if run is best else run for run in self.runs]
        self._proposal = None

    def _predicted(self, point: Array) -> float | None:
        function = self.update.reduced if self._forecast is None else self._forecast.minimized
        try:
            return None if function is None else self.comm.bcast(float(function.at(point).value))
        except DivergenceError:
            return None

    def _judge(self, forecast: Estimate, run: Run) -> None:
        """Let the trust region judge a run at the estimate. One that was made elsewhere promised nothing."""
        best = replace(self.best, price=run.price)
        step = self.decisions.distance(run.decision, best.decision)
        if step > 0 and self.decisions.distance(run.decision, forecast.decision) <= 0.1 * step:
            hoped = best.merit if run.predicted is None else run.predicted + run.price * forecast.violation
            self.region.judge(step, max(best.merit - hoped, 0.0), best.merit - run.merit)
            self.failure = Failure(best.value, run) if self.region.failed else None

    def proposal(self) -> Estimate:
        """Recalibrate on all runs, and update the decision."""
        if self._proposal is None:
            found = self.update.estimate(self.runs, self.start, self.region)
            numbers = {name: getattr(found, name) for name in ("predicted", "gain", "violation", "price")}
            shared = self.comm.bcast(numbers | {"decision": self.decisions.admissible(found.decision)})
            self._proposal = replace(found, **shared)
        return self._proposal

    def _points(self) -> Array:
        return np.array([run.decision for run in self.runs if run.trajectory is not None])

    def _nearest(self, decision: Array) -> float:
        return min(self.decisions.distance(decision, run.decision) for run in self.runs)

    def _step(self) -> float:
        return self.decisions.distance(self.proposal().decision, self.best.decision)

    def _is_settled(self) -> bool:
        """Tell whether the corrected model sees nothing that is worth a run."""
        proposal, best = self.proposal(), self.best.value
        # An estimate that has been run is either the best run, or known to be worse than it.
        if self._nearest(proposal.decision) < SMALL_STEP:
            return True
        # At the region's edge, a gain may be small only because the region is.
        if proposal.predicted is None or self._step() > EDGE * self.region.radius:
            return False
        return proposal.gain < SMALL_GAIN * abs(best)

    def _unknown_slopes(self, settled: bool) -> int:
        """Return in how many directions nothing confirms the corrected model's slope at the best run."""
        if self.proposal().has_slope:
            return 0
        return self.decisions.freedom - len(self.region.known_directions(self.best.decision, self._points(), settled))

    def next_decision(self, remaining: int | None = None) -> Array | None:
        """Return the estimate, a decision that shows a missing slope, or None if no run would add anything."""
        if not self.runs:
            return self.start
        settled, center = self._is_settled(), self.best.decision
        missing = self._unknown_slopes(settled)
        affordable = missing < min(remaining or MOST_PROBES, MOST_PROBES)
        if missing and (settled or (self.region.failed and affordable)):
            candidates = np.eye(len(center)) if len(center) <= MOST_PROBES else self._modes(center)
            probe = self.comm.bcast(self.region.probe(center, self._points(), candidates, settled))
            if probe is not None and self._nearest(probe) > 0:
                return probe
        return None if settled else self.proposal().decision

    def _modes(self, center: Array) -> Array:
        """Return the (count, decision size) directions in which the objective curves most."""
        problem = self.proposal().point.problem if self.runs and self.update.finds_gradients else self.update.reduced
        hessian = problem.at(center).hessian(gauss_newton=True)
        free, count = np.ones(self.decisions.size, dtype=bool), self.method.modes or EXPLORED_MODES
        held = self.decisions.constraints.equalities
        return (
            self.update.search(hessian, free, held, self.update.decision_prior).projector(count, strict=False).vectors
        )

    def companions(self, center: Array) -> list[Array]:
        """Return the rest of a batch, placed around its first run by the design criterion."""
        if (count := self.method.batch - 1) == 0:
            return []
        planned, box = np.array([*(run.decision for run in self.runs), center]), self.region.around(center)
        prior, nugget = self.update.decision_prior, self.method.hyperparameters.nugget
        chosen = choose_runs(count, prior, self._modes(center), center, planned, box, nugget)
        return [self.decisions.admissible(point) for point in self.comm.bcast(chosen)]

    def estimate(self) -> Estimate:
        """Return the decision to take now. It is the best run if nothing better is in sight, or a step just failed."""
        return self.at_best_run() if self._is_settled() or self.region.failed else self.proposal()

    def at_best_run(self) -> Estimate:
        """Return the estimate that stays at the best run."""
        proposal, best, settled = self.proposal(), self.best, self._is_settled()
        if proposal.minimized is None:  # the linear update stays expanded where it was
            is_stuck = self._step() >= SMALL_STEP
        else:
            has_diverged = self.failure is not None and self.failure.run.trajectory is None
            is_stuck = has_diverged or self._step() > EDGE * self.region.radius
            proposal = replace(proposal, point=proposal.point.problem.at(best.decision), predicted=best.value)
        converged = settled and not is_stuck and self._unknown_slopes(settled) == 0 and best.violation <= 1
        return replace(proposal, decision=best.decision, passed_up=proposal.decision, converged=converged)

    def is_infeasible(self) -> bool:
        """Tell whether every run breaks a limit, and the corrected model sees no decision anywhere that keeps them."""
        if not self.runs or any(run.violation <= 1 for run in self.runs if run.trajectory is not None):
            return False
        proposal, bounds = self.proposal(), (self.decisions.lower, self.decisions.upper)
        if proposal.violation <= 1:
            return False
        found = solve(proposal.minimized, proposal.decision, bounds, self.update.options.optimizer)
        return self.comm.bcast(found.optimum.violation > 1)

    def model_errors(self) -> dict[str, Any]:
        """Return the reduced model's diagnostics, with its error at the best run, as far as they still matter."""
        if not self.runs:
            return self.update.model.diagnostics
        proposal, best, space = self.proposal(), self.best, self.update.space
        found = proposal.point.problem.model.diagnostics
        if (proposal.has_slope and self.update.finds_gradients) or len(self._points()) > 2 * self.decisions.freedom + 1:
            return {"sampling_error": found.get("sampling_error")}  # it has outgrown its training
        if best.trajectory is None or not self.method.hyperparameters.calibrated:  # given priors say what to expect
            return found
        return found | {"online_error": proposal.posterior.first_norm / (space.norm(best.trajectory) or 1.0)}
