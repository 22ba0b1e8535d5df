"""The leading eigenpairs of the reduced Hessian, which carry the linear update and the uncertainty."""

from __future__ import annotations

from contextlib import suppress
from functools import cached_property, partial

import numpy as np

from hdsa_fe.discrepancy.decision_prior import DecisionPrior
from hdsa_fe.discrepancy.hyperparameters import Hyperparameters
from hdsa_fe.discrepancy.projector import Projector, Search
from hdsa_fe.errors import IndefiniteHessianError
from hdsa_fe.linalg.arrays import Array
from hdsa_fe.linalg.differentiation import soft_peaks
from hdsa_fe.optimization.dense import MOST_DENSE
from hdsa_fe.optimization.minimization import PEAK_WIDTHS
from hdsa_fe.optimization.objectives.base import Objective
from hdsa_fe.optimization.risk import RiskPoint

#: An entry within this fraction of the training range of a bound is held by it.
AT_BOUND = 1e-9
#: The modes along which runs explore, when the method keeps them all.
EXPLORED_MODES = 15


def _times(matrix: Array, block: Array) -> Array:
    return block @ matrix


class HessianModes:
    """Finds them for the problems of one online phase. Everything is collective.

    Parameters
    ----------
    objective
    has_basis
        Whether the reduced model has one. With a quadratic objective, its Hessian is then cheap to apply to blocks.
    is_reduced
        Whether the objective's Hessian needs no work on the mesh.
    count, prior_metric, hyperparameters
        As `modes` and the others in `Method`.
    """

    def __init__(
        self,
        objective: Objective,
        has_basis: bool,
        is_reduced: bool,
        count: int | None,
        prior_metric: bool,
        hyperparameters: Hyperparameters,
    ) -> None:
        self.decisions, self._comm = objective.decisions, objective.space.comm
        self._in_blocks = has_basis and objective.quadratic
        self._count = count
        # One block of a few directions costs less than the eigensolver's actions one after the other.
        self._is_formed = has_basis and self.decisions.size <= MOST_DENSE and is_reduced
        self._prior_metric, self._hyperparameters = prior_metric, hyperparameters

    @cached_property
    def decision_prior(self) -> DecisionPrior:
        """The prior that says which steps are alike."""
        return self._hyperparameters.decision_prior(self.decisions)

    def at(self, point: RiskPoint, gauss_newton: bool) -> Projector:
        """Return the modes among the directions that no bound or constraint holds.

        The exact Hessian must be positive on them, or `IndefiniteHessianError` is raised.
        """
        decisions = self.decisions
        decision = point.decision
        margin = AT_BOUND * self.decisions.width
        free = (decision > decisions.lower + margin) & (decision < decisions.upper - margin)
        free |= point.points[0].problem.squared
        hessian = point.hessian(gauss_newton=gauss_newton)
        held = decisions.constraints.holding(decision)
        metric = self.decision_prior if self._prior_metric else None
        with soft_peaks(PEAK_WIDTHS[0]):  # an exact peak has no curvature
            if self._is_formed:
                hessian = partial(_times, hessian(np.eye(decisions.size)))
            search = Search(hessian, free, held, metric, decisions.partition, self._comm, self._in_blocks)
            return search.projector(self._count, strict=not gauss_newton)

    def of_estimate(self, point: RiskPoint, is_exact: bool) -> Projector:
        """Return the exact Hessian's modes if the model's second derivatives are exact, and else Gauss-Newton's.

        Each stands in for the other: at the trust region's boundary the exact one may be indefinite, and Gauss-Newton's
        is zero for an objective that is linear in the state.
        """
        if is_exact:
            with suppress(IndefiniteHessianError):
                return self.at(point, gauss_newton=False)
        found = self.at(point, gauss_newton=True)
        if len(found.values) == 0 and not is_exact:
            with suppress(IndefiniteHessianError):
                return self.at(point, gauss_newton=False)
        return found

    def to_explore(self, point: RiskPoint) -> Array:
        """Return the (count, decision size) directions of most curvature among the entries that can move at all."""
        decisions = self.decisions
        hessian = point.hessian(gauss_newton=True)
        free = decisions.lower < decisions.upper
        held = decisions.constraints.equalities
        search = Search(hessian, free, held, self.decision_prior, decisions.partition, self._comm, self._in_blocks)
        with soft_peaks(PEAK_WIDTHS[0]):
            return search.projector(self._count or EXPLORED_MODES, strict=False).vectors
