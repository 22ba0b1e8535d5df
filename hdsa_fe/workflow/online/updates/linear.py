"""The paper's update: the reduced optimum's first-order response to the discrepancy."""

from __future__ import annotations

import numpy as np

from hdsa_fe.discrepancy.projector import Projector
from hdsa_fe.discrepancy.updates import linear_update
from hdsa_fe.errors import InputError
from hdsa_fe.linalg.arrays import Array
from hdsa_fe.optimization.risk import Risk, RiskPoint
from hdsa_fe.workflow.online.updates.base import Step, Subproblem, Update


class Linear(Update):
    """z̃ − H⁻¹ Σ w Bθ̄ over the scenarios, on the Hessian's leading modes. It ignores the trust region."""

    is_linear = True
    _expansion: tuple[RiskPoint, Projector] | None = None

    def center(self, start: Array, best: Array) -> Array:
        return start

    def propose(self, subproblem: Subproblem) -> Step:
        problem, corrections = subproblem.problem, subproblem.corrections
        if self._expansion is None:
            if problem.level:
                raise InputError("the linear update takes the mean over Members, but no risk; use the default method")
            risk = Risk([corrector.uncorrected() for corrector in subproblem.correctors], problem.weights)
            point = risk.at(corrections[0].variable(subproblem.center))
            self._expansion = point, subproblem.modes.at(point, gauss_newton=False)
        point, projector = self._expansion
        pairs = zip(point.points, corrections, strict=True)
        updated = problem.weights @ np.array(
            [linear_update(own, each.problem.discrepancy, projector) for own, each in pairs]
        )
        decision = updated**2 if corrections[0].problem.squared else updated
        return Step(decision, None, problem.objectives, expansion=self._expansion)
