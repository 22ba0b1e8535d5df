"""One scenario's reduced problem, corrected by its runs: enrichment, the discrepancy's posterior, the full gradient."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from functools import cached_property
from typing import NamedTuple

import numpy as np

from hdsa_fe.discrepancy.decision_prior import DecisionPrior
from hdsa_fe.discrepancy.hyperparameters import Hyperparameters
from hdsa_fe.discrepancy.posterior import Posterior
from hdsa_fe.discrepancy.smooth import SmoothPosterior
from hdsa_fe.errors import DivergenceError
from hdsa_fe.linalg.arrays import Array
from hdsa_fe.optimization.consistency import ConsistentProblem
from hdsa_fe.optimization.objectives.base import Objective
from hdsa_fe.optimization.objectives.limits import has_active_limit, limits_of
from hdsa_fe.optimization.reduced import ReducedProblem
from hdsa_fe.rom.base import Enrichment, Gradient, ReducedModel, Snapshot
from hdsa_fe.workflow.records import Run

#: The relative accuracy of the prior's matrix functions and low-rank factors. Without noise they shape
#: only the uncertainty, and ten times this will do.
PRIOR_TOLERANCE = 1e-4
#: The most output times from which its hyperparameters are estimated.
PRIOR_SNAPSHOTS = 26
#: A tangent enters the posterior as a run this fraction of the training range away.
TANGENT_STEP = 1e-4


def discrepancy(run: Run, model: ReducedModel, outputs: Array | slice = slice(None)) -> Array:
    """Return the full minus the reduced trajectory of a run that succeeded, or some of its rows."""
    assert run.trajectory is not None
    predicted = model.predict(run.decision, outputs)
    return np.subtract(run.trajectory[outputs], predicted, out=predicted)


class Correction(NamedTuple):
    """A scenario's best model of its objective.

    Attributes
    ----------
    problem
        J(S(z) + δ̄(z), z), with the enriched model S and the discrepancy's mean δ̄.
    consistent
        The same, with the full gradient at the anchor if that is known.
    anchor, posterior
        The run around which δ is expanded, and δ. Both are None for a scenario that has no run.
    gradient
        The full one at the anchor.
    """

    problem: ReducedProblem
    consistent: ReducedProblem | ConsistentProblem
    anchor: Run | None = None
    posterior: Posterior | None = None
    gradient: Gradient | None = None

    def variable(self, decision: Array) -> Array:
        """Return a flat decision in the problem's own variable, which may be its square root."""
        return np.sqrt(decision) if self.problem.squared else decision

    def value(self, decision: Array) -> float:
        """Return the objective that is expected at a flat decision; infinite if the model diverges. Collective."""
        try:
            return self.consistent.at(self.variable(decision)).value
        except DivergenceError:
            return np.inf

    def state(self, decision: Array) -> Array:
        """Return the (times, local_size) trajectory that is expected there. Collective."""
        return self.problem.model.predict(decision) + self.problem.discrepancy(self.variable(decision))


class Corrector:
    """Corrects one scenario's problem throughout an online phase. Everything is collective.

    Parameters
    ----------
    enrichment, objective, parameters
        The scenario's.
    hyperparameters
    is_affine, squared
        Whether δ is affine in the variable, as in the paper, and whether that variable is the decision's square root.

    Attributes
    ----------
    lagrangian
        The objective, with the multipliers that its limits had at the last step.
    """

    def __init__(
        self,
        enrichment: Enrichment,
        objective: Objective,
        parameters: Array | None,
        hyperparameters: Hyperparameters,
        is_affine: bool,
        squared: bool,
    ) -> None:
        self.enrichment, self.model, self.parameters = enrichment, enrichment.model, parameters
        self.objective = self.lagrangian = objective
        self._settings, self._is_affine, self._squared = hyperparameters, is_affine, squared

    @cached_property
    def reduced(self) -> ReducedProblem:
        """The problem through the offline model."""
        return ReducedProblem(self.model, self.objective)

    def uncorrected(self, model: ReducedModel | None = None) -> ReducedProblem:
        """Return the problem in the update's variable, through the offline model or another."""
        problem = self.reduced if model is None or model is self.model else ReducedProblem(model, self.objective)
        return problem.in_square_roots() if self._squared else problem

    def correct(self, runs: Sequence[Run], anchor: Run, decision_prior: DecisionPrior) -> Correction:
        """Learn from all the scenario's runs that succeeded, among which is the anchor."""
        snapshots = [Snapshot(run.decision, self.parameters, run.trajectory) for run in runs]  # type: ignore[arg-type]
        model = self.enrichment.adapted(snapshots, snapshots[runs.index(anchor)], self.lagrangian)
        posterior = self._posterior(model, runs, anchor, decision_prior)
        problem = self.uncorrected(model).corrected(posterior.mean)
        if posterior.noise_variance == 0:
            problem = problem.through(anchor.decision, anchor.value)
        if self._is_affine or (gradient := self._gradient(anchor)) is None:
            return Correction(problem, problem, anchor, posterior)
        # Tangents show the curvature better than gradients elsewhere do, and so does a model with the equations.
        is_plain = anchor.tangents is None and not self.enrichment.has_gradients
        others = [(run.decision, run.gradient) for run in runs if is_plain and run.gradient is not None]
        consistent = ConsistentProblem(problem.with_objective(gradient.objective), gradient.values, None, others)
        return Correction(problem, consistent.with_objective(self.objective), anchor, posterior, gradient)

    def _gradient(self, anchor: Run) -> Gradient | None:
        """Prefer a gradient that was told, unless the enrichment's also holds the multipliers of limits."""
        found = self.enrichment.gradient(anchor.decision)
        if anchor.gradient is None or (found is not None and limits_of(self.objective)):
            return found
        return Gradient(anchor.gradient, self.objective)

    def follow_multipliers(self, anchor: Run) -> bool:
        """Solve the anchor's adjoint for the present multipliers if any limit is active, and tell whether it was."""
        known = self.enrichment.gradient(anchor.decision)
        if known is None or not (has_active_limit(self.lagrangian) or has_active_limit(known.objective)):
            return False
        self.enrichment.change_goal(anchor.decision, self.lagrangian)
        return True

    def knows_gradient(self, correction: Correction, limits_hold: bool) -> bool:
        """Tell whether a correction has the true gradient of the Lagrangian at its anchor."""
        if correction.gradient is None or correction.anchor is None or np.isnan(correction.gradient.values).any():
            return False
        # The objective's own gradient says nothing about those of the limits that hold it.
        covers_limits = not limits_hold or self.enrichment.has_gradients or correction.anchor.tangents is not None
        return covers_limits and not self.enrichment.has_switches

    def _posterior(
        self, model: ReducedModel, runs: Sequence[Run], anchor: Run, decision_prior: DecisionPrior
    ) -> Posterior:
        """Calibrate a model's discrepancy, around the anchor."""
        settings, space = self._settings, self.objective.space
        points, data = [], []
        for run in sorted(runs, key=lambda run: run is not anchor):
            try:
                data.append(discrepancy(run, model))
                points.append(np.sqrt(run.decision) if self._squared else run.decision)
            except DivergenceError:  # a run beyond the reduced model's reach says nothing about δ
                if run is anchor:
                    raise
        if anchor.tangents is not None:  # each stands for a run right beside the anchor
            steps = TANGENT_STEP * np.diag(self.objective.decisions.width)
            reduced = model.linearize(anchor.decision).tangent(steps)
            for step, tangent, change in zip(steps, anchor.tangents, reduced, strict=True):
                lifted = change if model.basis is None else model.basis.lift(change)
                points.append(anchor.decision + step)
                data.append(data[0] + step.sum() * tangent - lifted)
        # Enrichment shrinks the discrepancy at the runs far more than between them, so the prior ignores it.
        outputs = space.some_outputs(PRIOR_SNAPSHOTS)
        typical = data[0][outputs]
        if model is not self.model:
            with suppress(DivergenceError):
                typical = discrepancy(anchor, self.model, outputs)
        tolerance = PRIOR_TOLERANCE if settings.noise else 10 * PRIOR_TOLERANCE
        prior = settings.state_prior(space, typical, tolerance, outputs)
        noise = settings.noise_variance(space, data)
        kind = Posterior if self._is_affine or not settings.nugget else SmoothPosterior
        return kind(prior, decision_prior, points[0], np.array(points), data, noise, settings.nugget)
