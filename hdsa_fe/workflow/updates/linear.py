"""The paper's update: the reduced optimum's first-order response to the discrepancy."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from hdsa_fe.discrepancy.projector import Projector
from hdsa_fe.discrepancy.updates import linear_update
from hdsa_fe.linalg.arrays import Array
from hdsa_fe.optimization.reduced import Point
from hdsa_fe.optimization.trust_region import TrustRegion
from hdsa_fe.workflow.records import Run
from hdsa_fe.workflow.updates.base import Estimate, Update


class _Expansion(NamedTuple):
    """The reduced optimum, and the Hessian's modes there."""

    point: Point
    projector: Projector


class Linear(Update):
    """z̃ − H⁻¹Bθ̄ on the Hessian's leading modes. It knows no trust region."""

    takes_square_root = True
    _expansion: _Expansion | None = None

    def _expand(self, start: Array) -> _Expansion:
        if self.options.square_root:
            point = self.reduced.in_square_roots().at(np.sqrt(start))
        else:
            point = self.reduced.at(start)
        return _Expansion(point, self.modes(point, gauss_newton=False))

    def estimate(self, runs: Sequence[Run], start: Array, region: TrustRegion) -> Estimate:
        self._expansion = self._expansion or self._expand(start)
        point, projector = self._expansion
        succeeded = [run for run in runs if run.trajectory is not None]
        nearest = min(succeeded, key=lambda run: self.decisions.distance(run.decision, start))
        posterior = self._posterior(point.problem, runs, nearest)
        updated = linear_update(point, posterior.mean, projector)
        return Estimate(updated**2 if point.problem.squared else updated, None, point, posterior)

    def projector(self, estimate: Estimate) -> Projector:
        assert self._expansion is not None
        return self._expansion.projector
