"""The optimum's spread from the discrepancy's posterior alone, as in the paper."""

from __future__ import annotations

from hdsa_fe.discrepancy.updates import optimum_distribution
from hdsa_fe.workflow.online.estimators.base import ErrorEstimate, ErrorEstimator, FirstOf, Query


class PriorsAlone(FirstOf):
    """For hyperparameters that fix the prior's size. The objective's interval stays that of another estimator."""

    def __init__(self, source: ErrorEstimator) -> None:
        super().__init__([source])

    def estimate(self, query: Query) -> ErrorEstimate | None:
        found = super().estimate(query)
        posterior = query.correction.posterior
        if found is None or posterior is None:
            return found
        mean = query.correction.variable(query.decision)
        return found._replace(
            covariance=lambda: optimum_distribution(mean, query.point, posterior, query.modes()).covariance
        )
