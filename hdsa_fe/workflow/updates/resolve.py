"""The re-solve: minimise the corrected objective itself."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress

from hdsa_fe.discrepancy.projector import Projector
from hdsa_fe.errors import IndefiniteHessianError
from hdsa_fe.linalg.arrays import Array
from hdsa_fe.optimization.matching import MatchedProblem
from hdsa_fe.optimization.reduced import ReducedProblem
from hdsa_fe.optimization.solvers import minimize
from hdsa_fe.optimization.trust_region import TrustRegion
from hdsa_fe.workflow.records import Run
from hdsa_fe.workflow.updates.base import Estimate, Update


class Resolve(Update):
    """Minimises J(S(z) + δ̄(z), z) in the trust region around the best run."""

    takes_gradient = learns_curvature = True

    def _problem(self, runs: Sequence[Run]) -> ReducedProblem:
        """Return the problem that the discrepancy is to correct."""
        return self.reduced

    def _gradient(self, best: Run) -> Array | None:
        """Return the full objective's gradient at the best run, if it is known."""
        return best.gradient

    def estimate(self, runs: Sequence[Run], start: Array, region: TrustRegion) -> Estimate:
        best = min(runs, key=lambda run: run.value)
        problem = self._problem(runs)
        posterior = self._posterior(problem, runs, best)
        corrected, gradient = problem.corrected(posterior.mean), self._gradient(best)
        matched = corrected if gradient is None else MatchedProblem(corrected, gradient)
        optimum = minimize(matched, best.decision, region.around(best.decision), self.options.optimizer)
        point = corrected.at(optimum.decision)
        gain = max(best.value - optimum.value, 0.0)
        return Estimate(optimum.decision, optimum.value, point, posterior, matched, gradient is not None, gain)

    def projector(self, estimate: Estimate) -> Projector:
        # At the region's edge the estimate is no minimum, and the whole Hessian may be indefinite.
        found = self._modes(estimate.point, gauss_newton=True)
        if len(found.values) == 0:  # an objective that is linear in the state curves only through the model
            with suppress(IndefiniteHessianError):
                return self._modes(estimate.point, gauss_newton=False)
        return found
