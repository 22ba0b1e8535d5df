"""What every update shares: calibrating the discrepancy, and carrying its spread to the decision."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar, NamedTuple

import numpy as np

from hdsa_fe.discrepancy.hyperparameters import Hyperparameters
from hdsa_fe.discrepancy.posterior import Posterior
from hdsa_fe.discrepancy.projector import Projector, hessian_projector
from hdsa_fe.discrepancy.updates import Gaussian, optimum_distribution
from hdsa_fe.errors import DivergenceError
from hdsa_fe.linalg.arrays import Array
from hdsa_fe.optimization.objectives import Objective
from hdsa_fe.optimization.reduced import Point, ReducedProblem
from hdsa_fe.optimization.trust_region import TrustRegion
from hdsa_fe.rom.base import ReducedModel
from hdsa_fe.workflow.records import Run

#: The relative accuracy of the prior's matrix functions and low-rank factors. Without noise they shape
#: only the uncertainty, and a tenth of it will do.
PRIOR_TOLERANCE = 1e-4
#: The most output times from which its hyperparameters are estimated.
PRIOR_SNAPSHOTS = 26
#: An entry within this fraction of the training range of a bound is held by it.
AT_BOUND = 1e-9


class Options(NamedTuple):
    """The part of a `Method` that updates read."""

    modes: int | None
    prior_metric: bool
    square_root: bool
    optimizer: str
    hyperparameters: Hyperparameters


@dataclass(frozen=True)
class Estimate:
    """The decision that the runs so far imply.

    Attributes
    ----------
    decision : (decision size,)
    predicted
        The objective that the corrected model expects there, if the update has one.
    point, posterior
        Where the spread is linearised, and the discrepancy that it comes from.
    converged
        Whether another run would add nothing. The session decides this.
    """

    decision: Array
    predicted: float | None
    point: Point
    posterior: Posterior
    converged: bool = False


def discrepancy(run: Run, model: ReducedModel, outputs: Array | slice = slice(None)) -> Array:
    """Return the full minus the reduced trajectory of a run that succeeded, or some of its rows."""
    assert run.trajectory is not None
    predicted = model.predict(run.decision, outputs)
    return np.subtract(run.trajectory[outputs], predicted, out=predicted)


class Update(ABC):
    """Turns the runs so far into an estimate and its distribution. Everything is collective."""

    #: Whether it can use the full model's gradient, and whether it can work in the decision's square root.
    takes_gradient: ClassVar[bool] = False
    takes_square_root: ClassVar[bool] = False

    def __init__(self, model: ReducedModel, objective: Objective, options: Options) -> None:
        self.model, self.objective, self.options = model, objective, options
        self.decisions, self.space = objective.decisions, objective.space
        self.decision_prior = options.hyperparameters.decision_prior(self.decisions)

    @cached_property
    def reduced(self) -> ReducedProblem:
        """The problem through the offline model."""
        return ReducedProblem(self.model, self.objective)

    @abstractmethod
    def estimate(self, runs: Sequence[Run], start: Array, region: TrustRegion) -> Estimate:
        """Calibrate on all runs, and move on from `start`, the flat reduced optimum."""

    @abstractmethod
    def projector(self, estimate: Estimate) -> Projector:
        """Return the Hessian's modes that carry an estimate's spread."""

    def distribution(self, estimate: Estimate, misfit: float) -> Gaussian:
        """Return the distribution of the optimum; `misfit` is the objective that is left there."""
        settings, projector = self.options.hyperparameters, self.projector(estimate)
        mean = np.sqrt(estimate.decision) if estimate.point.problem.squared else estimate.decision
        found = optimum_distribution(mean, estimate.point, estimate.posterior, projector)
        unexplained = np.diag(settings.residual_share * 2 * max(misfit, 0.0) / projector.values)
        grain = settings.resolution * self.decisions.width * projector.duals
        return replace(found, covariance=found.covariance + unexplained + grain @ grain.T)

    def _posterior(self, problem: ReducedProblem, runs: Sequence[Run], anchor: Run) -> Posterior:
        """Calibrate the discrepancy of a problem's model, around one of the runs."""
        settings, model = self.options.hyperparameters, problem.model
        points, data = [], []
        for run in sorted(runs, key=lambda run: run is not anchor):
            if run.trajectory is None:
                continue
            try:
                data.append(discrepancy(run, model))
                points.append(np.sqrt(run.decision) if problem.squared else run.decision)
            except DivergenceError:  # a run beyond the reduced model's reach says nothing about δ
                if run is anchor:
                    raise
        # A refit shrinks the discrepancy at the runs far more than between them, so the prior ignores it.
        outputs = self.space.some_outputs(PRIOR_SNAPSHOTS)
        typical = data[0][outputs]
        if model is not self.model:
            with suppress(DivergenceError):
                typical = discrepancy(anchor, self.model, outputs)
        tolerance = PRIOR_TOLERANCE if settings.noise else 10 * PRIOR_TOLERANCE
        prior = settings.state_prior(self.space, typical, tolerance, outputs)
        noise = settings.noise_variance(self.space, data)
        return Posterior(prior, self.decision_prior, points[0], np.array(points), data, noise, settings.nugget)

    def _modes(self, point: Point, gauss_newton: bool) -> Projector:
        """Find the Hessian's modes among the entries that no bound holds."""
        decisions, margin = self.decisions, AT_BOUND * self.decisions.width
        inside = (point.decision > decisions.lower + margin) & (point.decision < decisions.upper - margin)
        free = inside | point.problem.squared
        metric = self.decision_prior if self.options.prior_metric else None
        return hessian_projector(point.hessian(gauss_newton), free, self.options.modes, metric, strict=not gauss_newton)
