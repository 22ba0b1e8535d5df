"""The online phase for an ensemble of parameters: one decision, and a discrepancy for each member."""

from __future__ import annotations

import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from hdsa_fe.discrepancy.members import kriging_weights, member_kernel, telling_members
from hdsa_fe.discrepancy.projector import Projector
from hdsa_fe.errors import DivergenceError, InputError
from hdsa_fe.linalg.arrays import Array
from hdsa_fe.optimization.limits import limits_of
from hdsa_fe.optimization.minimization import solve
from hdsa_fe.optimization.objectives import Objective
from hdsa_fe.optimization.reduced import AffineDiscrepancy, ReducedProblem
from hdsa_fe.optimization.risk import Risk, RiskPoint, risk_of
from hdsa_fe.optimization.trust_region import EDGE, TrustRegion
from hdsa_fe.rom.base import Lesson
from hdsa_fe.workflow.doubts import Evidence, hedged_warnings
from hdsa_fe.workflow.forecast import expected_miss, from_miss, is_tested
from hdsa_fe.workflow.hedged import HedgedResult
from hdsa_fe.workflow.method import Method
from hdsa_fe.workflow.records import Outlook, Run
from hdsa_fe.workflow.today import Today
from hdsa_fe.workflow.trained import QUICK, SMALL_GAIN, SMALL_STEP, Trained, quick_optimum, reduced_optimum
from hdsa_fe.workflow.updates.base import UNTESTED_GAIN, UNTESTED_VALUE, discrepancy
from hdsa_fe.workflow.updates.resolve import Resolve

#: The tolerance of a re-solve.
TOLERANCE = 1e-4


class Sweep(NamedTuple):
    """Runs at one flat decision, under their members' numbers, and the risk as far as it was known after them."""

    decision: Array
    runs: dict[int, Run]
    value: float


class Proposal(NamedTuple):
    """The corrected problem, its least point near the best sweep, what that gains, and whether its slopes are true."""

    risk: Risk
    point: RiskPoint
    gain: float
    has_slopes: bool


class Hedge:
    """Runs come in *sweeps*: one decision, at all members or at those that tell most. Everything is collective.

    Its state follows from the sweeps that it was told, so replaying them resumes it.

    Attributes
    ----------
    cases
        Those of the members that have any weight. Members are numbered among these.
    """

    def __init__(
        self, surrogate: Trained, objective: Objective | None, method: Method, seed: int, parameters: Any
    ) -> None:
        self._started, self.today = time.perf_counter(), Today(surrogate, objective, parameters)
        self.surrogate, self.method, self.seed, self.comm = surrogate, method, seed, surrogate.problem.comm
        self.members, self.decisions = self.today.given, self.today.objective.decisions
        if limits_of(self.today.objective) or not method.takes_gradient:
            raise InputError("Members go neither with a Limit nor with the linear update")
        self._is_tested, likely = is_tested(surrogate, objective), self.members.weights > 0
        self.values, self.weights = self.members.values[likely], self.members.weights[likely]
        self.cases = [self.today.case(values) for values in self.values]
        self.updates: list[Resolve] = [method.make_update(case.model.thrifty(), case.objective) for case in self.cases]  # type: ignore[misc]
        self.kernel, self.region = (
            member_kernel(np.concatenate([self.values, self.members.mean[None]])),
            TrustRegion(self.decisions, method.radius),
        )
        self.sweeps: list[Sweep] = []
        #: As in `Surrogate.solve`.
        self.on_decision: Callable[[Array], object] | None = None
        self._best: Sweep | None = None
        self._misses = np.full(len(self.cases), np.nan)
        self._lessons = self.today.lessons
        self._proposal: Proposal | None = self._first_proposal()
        self.start = self.proposal.point.decision

    def _minimized(self, problem: Any, start: Array, box: tuple[Array, Array]) -> Array:
        optimizer = "quasi-newton" if self.method.optimizer == "automatic" else self.method.optimizer
        found = solve(problem, start, box, optimizer, TOLERANCE).optimum.decision
        return self.comm.bcast(self.decisions.admissible(found))

    def _first_proposal(self) -> Proposal:
        problems, mean = [update.reduced for update in self.updates], self.today.case(self.members.mean)
        hint, hurry = self.today.hint(mean.parameters), "at_optima" in self.surrogate.record
        self._mean_start = reduced_optimum(
            ReducedProblem(mean.model, mean.objective), self.method, hint, hurry
        ).decision
        risk = Risk(problems, self.weights, self.members.risk, self._mean_start)
        if hurry and (quick := quick_optimum(risk, self.method, self._mean_start)) is not None:
            start = self.comm.bcast(self.decisions.admissible(quick.decision))
        else:
            start = self._minimized(risk, self._mean_start, (self.decisions.lower, self.decisions.upper))
        return Proposal(risk, risk.at(start), 0.0, False)

    def is_like_start(self, decision: Array) -> bool:
        """Tell whether a flat decision is as good as the reduced optimum, before any sweep."""
        least = self.proposal.point.value
        is_allowed = np.array_equal(self.decisions.admissible(decision), decision)
        return is_allowed and self.comm.bcast(abs(self.proposal.risk.at(decision).value - least) < QUICK * abs(least))

    def _runs_of(self, member: int) -> list[Run]:
        runs = (sweep.runs.get(member) for sweep in self.sweeps)
        return [run for run in runs if run is not None and run.trajectory is not None]

    def _latest(self) -> dict[int, Run]:
        """Return the run of each member that has any, which lies nearest to the best sweep."""
        each = {member: self._runs_of(member) for member in range(len(self.cases))}
        return {member: self._nearest(runs) for member, runs in each.items() if runs}

    def _nearest(self, runs: Any) -> Run:
        assert self._best is not None
        return min(runs, key=lambda run: self.decisions.distance(run.decision, self._best.decision))  # type: ignore[union-attr]

    def _informed(self, values: Array, number: int) -> ReducedProblem:
        """Return the problem of parameters that have no run, with their number in the kernel."""
        latest, plain = self._latest(), self.today.case(values, ())
        case = self.today.case(values, self._lessons)
        if not latest or case.model.basis is not plain.model.basis:
            return ReducedProblem(case.model, case.objective)
        # A model that cannot learn takes the others' discrepancies.
        fields = [discrepancy(run, self.cases[member].model) for member, run in latest.items()]
        weights, size = kriging_weights(self.kernel, list(latest))[number], self.decisions.size
        constant = AffineDiscrepancy(self.start, weights, np.zeros((len(fields), size)), fields)
        return ReducedProblem(case.model, case.objective).corrected(constant)

    @property
    def proposal(self) -> Proposal:
        """The decision that the runs so far imply."""
        if self._proposal is None:
            assert self._best is not None
            problems, has_slopes, center = [], True, self._best.decision
            for member, update in enumerate(self.updates):
                update.anchor_of = self._nearest
                found = update.corrected(runs) if (runs := self._runs_of(member)) else None
                problems.append(self._informed(self.values[member], member) if found is None else found.matched)
                has_slopes &= found is not None and found.gradient is not None and member in self._best.runs
            risk = Risk(problems, self.weights, self.members.risk, center)
            point = risk.at(self._minimized(risk, center, self.region.around(center)))
            self._proposal = Proposal(risk, point, self.comm.bcast(risk.at(center).value - point.value), has_slopes)
        return self._proposal

    def _is_settled(self) -> bool:
        """Tell whether the corrected problem sees nothing that is worth a sweep."""
        if self._best is None:
            return False
        proposal = self.proposal
        step = self.decisions.distance(proposal.point.decision, self._best.decision)
        return step < SMALL_STEP or (
            proposal.gain < SMALL_GAIN * abs(self._best.value) and step < EDGE * self.region.radius
        )

    def ask(self, remaining: int) -> tuple[Array, list[int]]:
        """Return the flat decision of the next sweep, and its members; none once no run would add anything."""
        point, count = self.proposal.point, len(self.cases)
        if self._best is not None and self._is_settled():
            return self._best.decision, [each for each in range(count) if each not in self._best.runs][:remaining]
        importance = (point.shares + 0.1 * self.weights) * (np.abs(point.values) if point.values.all() else 1.0)
        return point.decision, self.comm.bcast(
            telling_members(self.kernel[:-1, :-1], importance, min(remaining, count))
        )

    def tell(self, decision: Array, trajectories: dict[int, Array | None]) -> None:
        """Add a sweep: the trajectory of each of its members, or None where the model failed."""
        expected, runs = self.comm.bcast(self.proposal.risk.at(decision).values), {}
        values = expected.copy()
        for member, trajectory in trajectories.items():
            parameters, objective, _ = self.cases[member]
            values[member] = np.inf if trajectory is None else self.comm.bcast(objective(trajectory, decision))
            runs[member] = Run(decision, values[member], trajectory, predicted=expected[member], parameters=parameters)
            if self._runs_of(member) or not self.sweeps:
                self._misses[member] = abs(values[member] - expected[member])
        best, level = self._best, self.members.risk
        self.sweeps.append(sweep := Sweep(decision, runs, risk_of(values, self.weights, level)))
        if best is None or np.array_equal(decision, best.decision):
            self._best = sweep._replace(runs=(best.runs if best else {}) | runs)
        else:
            before = self.comm.bcast(risk_of(self.proposal.risk.at(best.decision).values, self.weights, level))
            hoped = max(before - risk_of(expected, self.weights, level), 0.0)
            self.region.judge(self.decisions.distance(decision, best.decision), hoped, before - sweep.value)
            self._best = sweep if sweep.value < before else best
        made = [Lesson(run.decision, run.parameters, run.trajectory) for run in self._latest().values()]  # type: ignore[arg-type]
        self._lessons, self._proposal = (*self.today.lessons, *made), None

    def _miss(self, point: RiskPoint) -> float | None:
        """Return by how much the risk at a point may be off."""
        if not self.sweeps:
            misses = [expected_miss(self.surrogate, own, self._is_tested) for own in point.points]
            return None if None in misses else float(point.shares @ np.array(misses))
        counts = np.array([len(self._runs_of(member)) for member in range(len(self.cases))])
        first = [abs(run.value - run.predicted) for run in self.sweeps[0].runs.values()]  # type: ignore[operator]
        seen = np.sqrt(np.mean(np.square(np.minimum(first, abs(point.value)))))
        untested = min(UNTESTED_GAIN * self.proposal.gain, UNTESTED_VALUE * abs(point.value))
        each = np.select([counts == 0, counts == 1], [seen, untested], np.minimum(self._misses, abs(point.value)))
        return max(float(point.shares @ each), SMALL_GAIN * abs(point.value))

    def _outlook(self, point: RiskPoint, runs: dict[int, Run]) -> Outlook:
        plan, bounds = self._mean_start, (self.decisions.lower, self.decisions.upper)
        if self.sweeps:
            plan = self._minimized(self._informed(self.members.mean, -1), point.decision, bounds)
        values, rival = point.values.copy(), np.full(len(self.cases), np.inf)
        values[list(runs)] = [run.value for run in runs.values()]
        with suppress(DivergenceError):
            rival = self.proposal.risk.at(plan).values
        counts = np.array([len(self._runs_of(member)) for member in range(len(self.cases))])
        parameters, is_run = np.array([case.parameters for case in self.cases]), np.isin(range(len(values)), list(runs))
        plan = self.decisions.admissible(plan).reshape(self.decisions.shape)
        return self.comm.bcast(
            Outlook(parameters, self.weights, self.members.risk, counts, values, is_run, plan, rival)
        )

    def result(
        self, stop: str = "budget", counts: dict[str, int] | None = None, full_seconds: float = 0.0
    ) -> HedgedResult:
        """Return the best decision so far, with its uncertainty. The arguments are only recorded in it."""
        proposal, best, record, shape = self.proposal, self._best, self.surrogate.record, self.decisions.shape
        stays = best is not None and (self._is_settled() or self.region.failed)
        point = proposal.risk.at(best.decision) if best is not None and stays else proposal.point
        decided = time.perf_counter() - self._started
        if self.on_decision is not None:
            self.on_decision(point.decision.reshape(shape).copy())
        outlook = self._outlook(point, best.runs if best is not None and stays else {})
        value, verified = risk_of(outlook.values, self.weights, self.members.risk), bool(outlook.is_run.all())
        converged = verified and self._is_settled() and proposal.has_slopes
        assessment, miss = None, self.comm.bcast(self._miss(point))
        if miss is not None:
            modes = partial(self._modes, point)
            loss = miss + stays * proposal.gain
            assessment = from_miss(point.decision, value, loss, modes, self.decisions.width, self.comm)
        runs = tuple(run for sweep in self.sweeps for run in sweep.runs.values())
        first = self.sweeps[0] if self.sweeps else None
        spent = {"offline": record["runs"], "online": len(runs), "validation": 0, "reused": 0} | (counts or {})
        result = HedgedResult(
            decision=point.decision.reshape(shape),
            rom_decision=self.start.reshape(shape),
            objective_value=value if verified else None,
            predicted_value=value,
            verified=verified,
            stop="converged" if converged else "stalled" if verified and self._is_settled() else stop,
            runs=runs,
            fom_runs=spent | {"adjoint": self.updates[0].solves},  # the members share one count
            seconds={
                "offline": record["seconds"],
                "online": time.perf_counter() - self._started,
                "decision": decided,
                "online_fom": full_seconds,
            },
            distribution=assessment and assessment.distribution,
            posterior=None,
            surrogate=self.surrogate,
            objective=self.today.objective,
            method=self.method,
            parameters=self.today.checked(self.members.mean),
            seed=self.seed,
            objective_interval=(value, value) if verified else assessment and assessment.interval,
            members=outlook,
            lessons=self.today.lessons,
            first_value=first.value if first is not None and len(first.runs) == len(self.cases) else None,
        )
        evidence = Evidence(
            converged, assessment and assessment.gap, self._is_tested, None, self.surrogate.model.diagnostics
        )
        return replace(result, warnings=tuple(hedged_warnings(result, evidence, self.region.failed)))

    def _modes(self, point: RiskPoint) -> Projector:
        return self.updates[0].modes_of(point.decision, point.hessian(), strict=False)
