"""The trust-region loop: which runs come next, which decision to take, and when that is known to be a minimum."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property

import numpy as np

from hdsa_fe.discrepancy.design import choose_runs
from hdsa_fe.errors import DivergenceError
from hdsa_fe.linalg.arrays import Array
from hdsa_fe.optimization.minimization import solve
from hdsa_fe.optimization.risk import RiskPoint
from hdsa_fe.optimization.trust_region import BOUNDARY, SMALL_DECREASE, SMALL_STEP, TrustRegion
from hdsa_fe.workflow.method import Method
from hdsa_fe.workflow.online.estimate import LEAST_MERIT_WEIGHT, Estimate, Proposer
from hdsa_fe.workflow.online.estimators import estimator_for
from hdsa_fe.workflow.online.spending import Spender
from hdsa_fe.workflow.online.sweeps import Sweep, Sweeps
from hdsa_fe.workflow.records import Run
from hdsa_fe.workflow.result.diagnostics import Failure
from hdsa_fe.workflow.stake import COMPARED, most_at_stake

#: With more unknown directions than this, a failed step is followed by a shorter one, and not by runs along them.
MOST_PROBES = 20
#: A failed step is itself a run near the optimum, which corrects the slope. Only so many in a row call for probes.
FAILURES = 2


class Loop:
    """The update proposes a step, and the trust region judges it by the next sweep. Everything is collective.

    Its state follows from the sweeps that it was given, so replaying them resumes it.

    Parameters
    ----------
    proposer, method
    start : (decision size,)
        The reduced optimum.
    plan : (decision size,), optional
        The user's own. It gets the first run, unless it has a `plan_value`.

    Attributes
    ----------
    sweeps, region, spender
    estimators
        Each scenario's error estimator.
    failure
        The last step, if it failed.
    plan_value
        The plan's objective in the offline model, if training shows that the reduced optimum beats it.
    start_is_minimum
        False if the search for the reduced optimum has ended on a slope.
    """

    def __init__(self, proposer: Proposer, method: Method, start: Array, plan: Array | None = None) -> None:
        self.proposer, self.method, self.start, self.scenarios = proposer, method, start, proposer.scenarios
        self.decisions, self.comm = self.scenarios.decisions, self.scenarios.surrogate.problem.comm
        self.sweeps = Sweeps(self.scenarios)
        self.region = TrustRegion(self.decisions, method.radius)
        self.estimators = [estimator_for(corrector, self.sweeps, method) for corrector in proposer.correctors]
        self.spender = Spender(proposer, self.sweeps)
        self.failure: Failure | None = None
        self.start_is_minimum, self.plan, self._failures = True, plan, 0
        self.plan_value: float | None = None
        self._proposal: Estimate | None = None
        self._is_for_a_run = False
        #: The proposal from which the present batch was asked for.
        self._forecast: Estimate | None = None

    @property
    def best(self) -> Sweep:
        """The sweep of least merit. A run must have succeeded."""
        assert self.sweeps.best is not None
        return self.sweeps.best

    @property
    def wants_plan_run(self) -> bool:
        """Whether the plan has no run, and nothing shows that it is beaten."""
        if self.plan is None or any(
            self.decisions.distance(each.decision, self.plan) < SMALL_STEP for each in self.sweeps
        ):
            return False
        return self.plan_value is None or (len(self.sweeps) > 0 and not self._least_value() < self.plan_value)

    def _least_value(self) -> float:
        return np.inf if self.sweeps.best is None else self.sweeps.value(self.best)

    @cached_property
    def most_at_stake(self) -> float:
        """See `hdsa_fe.workflow.stake`."""
        points = [self.start, *self.scenarios.surrogate.points[:COMPARED]]
        value, *in_design = map(self.proposer.uncorrected()[0].value, points)
        return self.comm.bcast(most_at_stake(value, in_design))

    def add(self, decision: Array, runs: dict[int, Run]) -> None:
        """Keep some scenarios' runs at a decision with what was predicted for them, and judge the step there."""
        sweeps = self.sweeps
        earlier = self.sweeps.lacking(decision, set(runs))
        leads = earlier is None and len(sweeps) % self.method.batch == 0  # the rest of a batch only explores
        if sweeps.best is not None and (leads or earlier is not None):
            self._forecast = self._proposal if self._can_step() else None
        forecast, best = self._forecast, sweeps.best
        corrections = self.proposer.uncorrected() if forecast is None else forecast.corrections
        expected = self.comm.bcast(np.array([each.value(decision) for each in corrections]))
        if forecast is None or forecast.predicted is not None:
            known = {number: float(expected[number]) for number in runs if np.isfinite(expected[number])}
            runs = {number: replace(run, predicted=known.get(number)) for number, run in runs.items()}
        for number, run in runs.items():
            self.estimators[number].observe(corrections[number], run)
        sizes = [abs(run.value) for run in runs.values() if run.trajectory is not None]
        weight = sweeps.merit_weight or LEAST_MERIT_WEIGHT * max(sizes, default=0.0)
        sweeps.add(
            sweep := earlier or Sweep(decision, expected), runs, weight if forecast is None else forecast.merit_weight
        )
        if leads and forecast is not None and best is not None:
            self._judge(forecast, best, sweep)
        self._proposal = None

    def _judge(self, forecast: Estimate, best: Sweep, sweep: Sweep) -> None:
        """Compare a step's actual with its predicted decrease, if the sweep was made where the forecast led."""
        sweeps = self.sweeps
        step = self.decisions.distance(sweep.decision, best.decision)
        if step == 0 or self.decisions.distance(sweep.decision, forecast.decision) > 0.1 * step:
            return
        is_predicted = forecast.predicted is not None and np.isfinite(sweep.expected).all()
        predicted = self.scenarios.combined(sweep.expected) if is_predicted else None
        before, after = (np.inf if each.is_rejected else sweeps.merit(each) for each in (best, sweep))
        promised = (
            0.0 if predicted is None else sweeps.merit(best) - predicted - sweeps.merit_weight * forecast.violation
        )
        self.region.judge(step, max(promised, 0.0), before - after)
        actual = np.inf if sweep.is_rejected else sweeps.value(sweep)
        self._failures = (self._failures + 1) * self.region.failed
        self.failure = Failure(sweeps.value(best), predicted, actual) if self.region.failed else None

    def add_derivatives(
        self, scenario: int, gradient: Array, tangents: Array | None, sweep: Sweep | None = None
    ) -> None:
        """Give a scenario's run its derivatives, in the best sweep or in another."""
        runs = (sweep or self.best).runs
        runs[scenario] = replace(runs[scenario], gradient=gradient, tangents=tangents)
        self._proposal = None

    def proposal(self) -> Estimate:
        """Recalibrate on all runs, and take a step from the best sweep: as well as a decision needs, at the least."""
        return self._proposal or self._proposed(by_need=True)

    def _proposed(self, by_need: bool) -> Estimate:
        self._proposal = self.spender.estimate(self.start, self.region.around(self.best.decision), by_need)
        self._is_for_a_run = not by_need or self._proposal.is_thorough
        return self._proposal

    def _can_step(self) -> bool:
        """Make the proposal worth a run, by learning all that the runs so far show. False if the model diverges."""
        try:
            if self._proposal is None or not self._is_for_a_run:
                self._proposed(by_need=False)
        except DivergenceError:
            return False
        return True

    def _step(self) -> float:
        return self.decisions.distance(self.proposal().decision, self.best.decision)

    def _is_settled(self) -> bool:
        """Tell whether the corrected model sees nothing that is worth a run."""
        proposal = self.proposal()
        # An estimate that has been run is either the best sweep, or known to be worse than it.
        if self.sweeps.nearest(proposal.decision) < SMALL_STEP:
            return True
        # At the region's boundary, a decrease may be small only because the region is.
        if proposal.predicted is None or self._step() > BOUNDARY * self.region.radius:
            return False
        least = proposal.decrease / SMALL_DECREASE
        return least < abs(self.sweeps.value(self.best)) and least < self.most_at_stake

    def _unknown_directions(self, settled: bool) -> int:
        """Return in how many directions nothing confirms the corrected model's slope at the best sweep."""
        if self.proposal().has_gradient:
            return 0
        known = self.region.known_directions(self.best.decision, self.sweeps.informative_points(), settled)
        return self.decisions.freedom - len(known)

    def requests(self, remaining: int | None = None) -> list[tuple[Array, int]]:
        """Return the decision and the scenario of each run to make next; none once no run would add anything."""
        count, untried = len(self.scenarios), []
        if remaining == 0 or (self.sweeps.best is not None and not self._can_step()):
            return []
        if self.sweeps.best is not None and len(self.best.runs) < count and self._is_settled():
            untried = [(self.best.decision, number) for number in range(count) if number not in self.best.runs]
        if untried:
            return untried[:remaining]
        if (point := self._next_decision(remaining and max(remaining // count, 1))) is None:
            return []
        if remaining is not None and remaining < count:
            chosen = self.proposer.across.most_informative(self._point(point), remaining)
            return [(point, number) for number in self.comm.bcast(chosen)]
        return [(each, number) for each in (point, *self._companions(point)) for number in range(count)]

    def _next_decision(self, remaining_sweeps: int | None) -> Array | None:
        """Return the estimate, a decision along an unexplored direction, or None if neither would help."""
        if self.wants_plan_run:
            return self.plan
        if self.sweeps.best is None:
            return self._retreat()
        settled, center = self._is_settled(), self.best.decision
        unknown = self._unknown_directions(settled)
        affordable = unknown < min(remaining_sweeps or MOST_PROBES, MOST_PROBES)
        if unknown and (settled or (self._failures >= FAILURES and affordable)):
            candidates = np.eye(len(center)) if len(center) <= MOST_PROBES else self._directions(center)
            probe = self.comm.bcast(self.region.probe(center, self.sweeps.informative_points(), candidates, settled))
            if probe is not None and self.sweeps.nearest(probe) > 0:
                return probe
        return None if settled else self.proposal().decision

    def _retreat(self) -> Array:
        """Return the reduced optimum, halfway nearer the middle of training after each failure."""
        if (failures := len(self.sweeps) // self.method.batch - (self.plan is not None)) <= 0:
            return self.start
        trained, decisions = self.scenarios.surrogate.points, self.decisions
        middle = trained.mean(axis=0) if len(trained) else (decisions.low + decisions.high) / 2
        return decisions.admissible(middle + (self.start - middle) / 2**failures)

    def _point(self, decision: Array) -> RiskPoint:
        """Evaluate the corrected problem if there is one in the decision itself, and else the offline one."""
        if self.sweeps.best is None or self.proposal().predicted is None:
            return self.proposer.offline(decision).at(decision)
        return self.proposal().problems.corrected.at(decision)

    def _directions(self, center: Array) -> Array:
        # Only a model with the full equations has a better Hessian after its correction than before.
        point = self._point(center) if self.proposer.solves_adjoints else self.proposer.offline(center).at(center)
        return self.proposer.modes.to_explore(point)

    def _companions(self, center: Array) -> list[Array]:
        """Return the rest of a batch, placed around its first decision by the design criterion."""
        if (count := self.method.batch - 1) == 0:
            return []
        planned = np.array([*(sweep.decision for sweep in self.sweeps), center])
        box = self.region.around(center)
        prior, nugget = self.proposer.modes.decision_prior, self.method.hyperparameters.nugget
        chosen = choose_runs(count, prior, self._directions(center), center, planned, box, nugget)
        return [self.decisions.admissible(point) for point in self.comm.bcast(chosen)]

    def estimate(self) -> Estimate:
        """Return the decision to take now: the best sweep's if nothing better is in sight, or a step just failed."""
        # The slopes at both ends of a failed step show where the minimum between them is.
        are_sloped = all(
            run.gradient is not None for each in (self.sweeps[-1], self.best) for run in each.runs.values()
        )
        is_lost = self.region.failed and not (are_sloped and self.sweeps[-1] is not self.best)
        return self.at_best_sweep() if self._is_settled() or is_lost else self.proposal()

    def at_best_sweep(self) -> Estimate:
        """Return the estimate that stays at the best sweep."""
        proposal = self.proposal()
        best = self.best
        settled = self._is_settled()
        if proposal.predicted is None:  # the linear update stays expanded where it was
            is_stuck = self._step() >= SMALL_STEP
        else:
            has_diverged = self.failure is not None and not np.isfinite(self.failure.actual)
            is_stuck = has_diverged or self._step() > BOUNDARY * self.region.radius or not proposal.is_minimum
            point = proposal.problems.corrected.at(best.decision)
            proposal = replace(proposal, point=point, predicted=self.sweeps.value(best))
        is_sound = best.is_verified and best.violation <= 1
        converged = settled and is_sound and not is_stuck and self._unknown_directions(settled) == 0
        return replace(
            proposal, decision=best.decision, values=best.values, passed_up=proposal.decision, converged=converged
        )

    def is_exhausted(self) -> bool:
        """Tell whether no further run would add anything."""
        is_complete = len(self.best.runs) == len(self.scenarios)
        return is_complete and self.proposal().is_thorough and self._next_decision(None) is None

    def is_infeasible(self) -> bool:
        """Tell whether every sweep breaks a limit, and the corrected model sees no decision that keeps them."""
        if self.sweeps.best is None or any(sweep.violation <= 1 for sweep in self.sweeps if sweep.succeeded):
            return False
        proposal = self.proposal()
        bounds = (self.decisions.lower, self.decisions.upper)
        if proposal.violation <= 1:
            return False
        found = solve(proposal.problems.consistent, proposal.decision, bounds, self.proposer.optimizer)
        return self.comm.bcast(found.optimum.violation > 1)
