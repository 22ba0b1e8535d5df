"""The re-solve: minimise the corrected objective itself."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

from hdsa_fe.discrepancy.posterior import Posterior
from hdsa_fe.discrepancy.projector import Projector
from hdsa_fe.errors import IndefiniteHessianError
from hdsa_fe.linalg.arrays import Array
from hdsa_fe.optimization.limits import lagrangian
from hdsa_fe.optimization.matching import MatchedProblem
from hdsa_fe.optimization.minimization import solve
from hdsa_fe.optimization.objectives import Objective
from hdsa_fe.optimization.reduced import ReducedProblem
from hdsa_fe.optimization.trust_region import TrustRegion
from hdsa_fe.rom.base import ReducedModel
from hdsa_fe.rom.inference.refit import AdaptiveModel
from hdsa_fe.workflow.records import Run, best_of
from hdsa_fe.workflow.updates.base import Estimate, Options, Update

#: A violation costs this many times what it gains, and each tolerance at least this fraction of the objective.
OVERPRICE, LEAST_PRICE = 2.0, 1e-3
#: The tolerance of a re-solve, and that for slopes which were regressed from the online runs.
TOLERANCE, REGRESSED = 1e-7, 1e-5
#: Such slopes predict a gain to a few per cent, so this share of the gain is not worth pursuing.
REGRESSED_SHARE = 1e-3


class Gradient(NamedTuple):
    """The (decision size,) dual gradient of an objective through the full model."""

    values: Array
    objective: Objective


class Corrected(NamedTuple):
    """The problem with the discrepancy's mean; the same with the full gradient, if that is known; what gave them."""

    problem: ReducedProblem
    matched: ReducedProblem | MatchedProblem
    posterior: Posterior
    gradient: Gradient | None


class Resolve(Update):
    """Minimises J(S(z) + δ̄(z), z) in the trust region around the best run.

    Attributes
    ----------
    lagrangian
        The objective, with the multipliers that its limits had at the last estimate.
    """

    takes_gradient = learns_curvature = takes_limits = True

    def __init__(self, model: ReducedModel, objective: Objective, options: Options) -> None:
        super().__init__(model, objective, options)
        self.lagrangian = objective

    def _problem(self, runs: Sequence[Run]) -> ReducedProblem:
        """Return the problem that the discrepancy is to correct."""
        return self.reduced

    def _gradient(self, best: Run) -> Gradient | None:
        """Return the gradient at the best run, if it is known."""
        return None if best.gradient is None else Gradient(best.gradient, self.objective)

    def _is_regressed(self, problem: ReducedProblem) -> bool:
        return isinstance(problem.model, AdaptiveModel) and problem.model is not self.model

    def corrected(self, runs: Sequence[Run]) -> Corrected:
        """Calibrate on all runs."""
        best, problem = self.anchor_of(runs), self._problem(runs)
        posterior = self._posterior(problem, runs, best)
        corrected, gradient = problem.corrected(posterior.mean), self._gradient(best)
        matched: ReducedProblem | MatchedProblem = corrected
        if gradient is not None:
            matched = MatchedProblem(corrected.with_objective(gradient.objective), gradient.values)
        return Corrected(corrected, matched, posterior, gradient)

    def estimate(self, runs: Sequence[Run], start: Array, region: TrustRegion) -> Estimate:
        best, (corrected, matched, posterior, gradient) = best_of(runs), self.corrected(runs)
        box, optimizer = region.around(best.decision), self.options.optimizer
        starts = [best.decision, *([] if self.model.guess is None else [self.model.guess])]
        is_rough = gradient is None and self._is_regressed(corrected)
        tolerance, share = (REGRESSED, REGRESSED_SHARE) if is_rough else (TOLERANCE, 0.0)
        searched = matched.with_objective(self.lagrangian)
        solutions = [solve(searched, each, box, optimizer, tolerance, share=share) for each in starts]
        optimum, priced, worth = min(solutions, key=lambda solution: solution.optimum.value)
        self.lagrangian = lagrangian(priced.objective)
        point = corrected.with_objective(priced.objective).at(optimum.decision)
        price = max(OVERPRICE * worth, LEAST_PRICE * abs(best.value))
        gain = max(best.value - optimum.value + price * (best.violation - optimum.violation), 0.0)
        # The objective's own gradient says nothing about the slopes of the limits that hold it.
        has_slope = gradient is not None and (worth == 0 or self.finds_gradients or best.tangents is not None)
        minimized = matched.with_objective(self.objective)
        found = Estimate(optimum.decision, optimum.value, point, posterior, minimized, has_slope, gain)
        return replace(found, violation=optimum.violation, price=price)

    def projector(self, estimate: Estimate) -> Projector:
        # At the region's edge the estimate is no minimum, and the whole Hessian may be indefinite.
        found = self.modes(estimate.point, gauss_newton=True)
        if len(found.values) == 0:  # an objective that is linear in the state curves only through the model
            with suppress(IndefiniteHessianError):
                return self.modes(estimate.point, gauss_newton=False)
        return found
