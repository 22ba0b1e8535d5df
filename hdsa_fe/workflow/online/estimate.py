"""The corrected problem of all scenarios, and the decision that it implies."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from hdsa_fe.discrepancy.posterior import Posterior
from hdsa_fe.discrepancy.projector import Projector
from hdsa_fe.linalg.arrays import Array
from hdsa_fe.optimization.deadline import has_time
from hdsa_fe.optimization.objectives.limits import lagrangian
from hdsa_fe.optimization.risk import Risk, RiskPoint
from hdsa_fe.optimization.solvers import Bounds
from hdsa_fe.optimization.sum_terms import is_reduced
from hdsa_fe.rom.base import Depth
from hdsa_fe.workflow.method import Method
from hdsa_fe.workflow.online.correction import Correction, Corrector
from hdsa_fe.workflow.online.hessian import HessianModes
from hdsa_fe.workflow.online.members import AcrossMembers
from hdsa_fe.workflow.online.need import (
    COSTS,
)
from hdsa_fe.workflow.online.scenarios import Scenarios
from hdsa_fe.workflow.online.sweeps import Sweeps
from hdsa_fe.workflow.online.updates.base import Hurry, Step, Subproblem

#: A violation weighs this many times the limits' multipliers in the merit, and at least this share of the objective.
MULTIPLIER_MARGIN, LEAST_MERIT_WEIGHT = 2.0, 1e-3
#: A step's tangent is added, at most so many times, while its error moves the objective by more than this fraction.
REFINEMENTS, ACCURACY = 4, 0.003


class Problems(NamedTuple):
    """The combined objective: with the discrepancy and the multipliers; first-order consistent and without those."""

    corrected: Risk
    consistent: Risk


@dataclass(frozen=True)
class Estimate:
    """The decision that the runs so far imply.

    Attributes
    ----------
    decision : (decision size,)
    predicted, values
        The objective that the corrected model expects there, if the update has one; each scenario's.
    corrections, problems
    point, projector
        Where the uncertainty is linearised, and the Hessian's modes there if the update has found them.
    has_gradient
        Whether the consistent problem has the full objective's gradient at the best sweep.
    decrease
        By how much its merit is lower at the update's decision than at the best sweep.
    is_minimum
        As in `Step`.
    passed_up
        The update's own decision, where the loop has put the best sweep's in its place.
    converged
        Whether the best sweep is known to be a minimum. The loop decides this.
    violation, merit_weight
        As in `Run`.
    is_thorough
        False if the models have learned less from the runs than they could.
    loss
        By how much the objective at the update's decision is then expected to exceed its minimum.
    """

    decision: Array
    predicted: float | None
    values: Array
    corrections: list[Correction]
    problems: Problems
    point: RiskPoint
    projector: Projector | None = None
    has_gradient: bool = False
    decrease: float = 0.0
    is_minimum: bool = True
    passed_up: Array | None = None
    converged: bool = False
    violation: float = 0.0
    merit_weight: float = 0.0
    is_thorough: bool = True
    loss: float | None = None

    @property
    def posterior(self) -> Posterior | None:
        """That of the discrepancy, if there is only one scenario."""
        return self.corrections[0].posterior if len(self.corrections) == 1 else None


class Proposer:
    """Corrects each scenario, combines them, and lets the update take a step. Everything is collective."""

    def __init__(self, scenarios: Scenarios, method: Method) -> None:
        (_, objective, model), settings = scenarios.each[0], method.hyperparameters
        self.scenarios = scenarios
        self.update = method.make_update(model, objective)
        self.optimizer = method.optimizer_for(model, objective, len(scenarios))
        self.modes = HessianModes(
            objective,
            model.basis is not None,
            is_reduced(objective, model),
            method.modes,
            method.prior_metric,
            settings,
        )
        self.across = AcrossMembers(scenarios, self.update.enriches)
        self._comm = scenarios.surrogate.problem.comm
        self.correctors = [
            Corrector(
                self.update.enrichment(model if len(scenarios) == 1 else model.for_member()),
                objective,
                parameters,
                settings,
                self.update.is_linear,
                method.square_root,
            )
            for parameters, objective, model in scenarios.each
        ]

    @property
    def solves_adjoints(self) -> bool:
        """Whether every scenario's model finds its full gradient itself."""
        return all(corrector.enrichment.has_gradients for corrector in self.correctors)

    def offline(self, decision: Array) -> Risk:
        """Return the combined problem before any run. Its values have their usual size at the decision."""
        return self.scenarios.risk([corrector.reduced for corrector in self.correctors], decision)

    def uncorrected(self) -> list[Correction]:
        """Return each scenario's model before any run."""
        return [Correction(each.reduced, each.reduced) for each in self.correctors]

    def _corrections(self, sweeps: Sweeps, center: Array) -> list[Correction]:
        anchors = {number: sweeps.anchor(number, center) for number in range(len(self.correctors))}
        self.across.condition_on({number: run for number, run in anchors.items() if run is not None})
        corrections = []
        for (number, anchor), corrector in zip(anchors.items(), self.correctors, strict=True):
            if anchor is not None:
                corrections.append(corrector.correct(sweeps.succeeded(number), anchor, self.modes.decision_prior))
                continue
            problem = self.across.problem(number)
            problem = problem.in_square_roots() if corrector.uncorrected().squared else problem
            corrections.append(Correction(problem, problem))
        return corrections

    def refined(self, sweeps: Sweeps, start: Array, bounds: Bounds) -> Estimate:
        """Take a step, and again whenever that has shown the models what they lack."""
        found = self.once(sweeps, start, bounds)
        count = len(self.correctors)
        for turn in range(REFINEMENTS if self.solves_adjoints else 0):
            if not has_time(self._comm, count * COSTS[Depth.ADJOINT]):
                break
            if not any([self._has_improved(number, found, turn == 0) for number in range(count)]):
                break
            found = self.once(sweeps, start, bounds)
        return found

    def _has_improved(self, number: int, estimate: Estimate, follows_multipliers: bool) -> bool:
        """Let a scenario's model test its tangent along the step, since an optimiser exploits a tangent's errors."""
        corrector, (problem, _, anchor, _, _) = self.correctors[number], estimate.corrections[number]
        if anchor is None or estimate.predicted is None:
            return False
        has_followed = follows_multipliers and corrector.follow_multipliers(anchor)
        if estimate.decrease < (tolerance := ACCURACY * abs(estimate.predicted)):
            return has_followed
        step = estimate.decision - anchor.decision
        goal = estimate.problems.corrected.objectives[number]
        return corrector.enrichment.refine(anchor.decision, step, problem.model, goal, tolerance) or has_followed

    def once(self, sweeps: Sweeps, start: Array, bounds: Bounds, hurry: Hurry | None = None) -> Estimate:
        """Take one step, with what the models learn at their present depth."""
        best = sweeps.best
        assert best is not None
        center = self.update.center(start, best.decision)
        corrections = self._corrections(sweeps, center)
        for number in set(range(len(corrections))) - best.succeeded.keys():
            best.expected[number] = self._comm.bcast(corrections[number].value(best.decision))
        variable = corrections[0].variable(center)
        consistent = self.scenarios.risk([each.consistent for each in corrections], variable)
        searched = consistent.with_objectives([corrector.lagrangian for corrector in self.correctors])
        step = self.update.propose(
            Subproblem(searched, self.correctors, corrections, center, bounds, self.optimizer, self.modes, hurry)
        )
        for corrector, objective in zip(self.correctors, step.objectives, strict=True):
            corrector.lagrangian = lagrangian(objective)
        corrected = self.scenarios.risk([each.problem for each in corrections], variable)
        return self._estimate_of(
            step, corrections, Problems(corrected.with_objectives(step.objectives), consistent), sweeps
        )

    def _estimate_of(self, step: Step, corrections: list[Correction], problems: Problems, sweeps: Sweeps) -> Estimate:
        """All ranks take the first one's numbers, so that rounding cannot send them different ways."""
        best, bcast = sweeps.best, self._comm.bcast
        assert best is not None
        decision = bcast(self.scenarios.decisions.admissible(step.decision))
        before = sweeps.value(best)
        is_known = step.value is not None and len(corrections) == 1
        values = bcast(np.array([step.value] if is_known else [each.value(decision) for each in corrections]))
        if step.expansion is not None:
            return Estimate(decision, None, values, corrections, problems, *step.expansion)
        violation, sensitivity, is_minimum = bcast((step.violation, step.sensitivity, step.is_minimum))
        predicted = self.scenarios.combined(values)
        weight = max(MULTIPLIER_MARGIN * sensitivity, LEAST_MERIT_WEIGHT * abs(before))
        pairs = zip(self.correctors, corrections, strict=True)
        has_gradient = all(corrector.knows_gradient(each, sensitivity > 0) for corrector, each in pairs)
        estimate = Estimate(decision, predicted, values, corrections, problems, problems.corrected.at(step.decision))
        return replace(
            estimate,
            has_gradient=has_gradient and best.is_verified,
            decrease=max(before - predicted + weight * (best.violation - violation), 0.0),
            is_minimum=is_minimum,
            violation=violation,
            merit_weight=weight,
        )
