"""What every update shares: calibrating the discrepancy, and carrying its spread to the decision."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar, NamedTuple

import numpy as np
from mpi4py import MPI

from hdsa_fe.discrepancy.calibration import NORMAL, Effects, expected_loss, sized, with_seen_errors, within_range
from hdsa_fe.discrepancy.decision_prior import DecisionPrior
from hdsa_fe.discrepancy.hyperparameters import Hyperparameters
from hdsa_fe.discrepancy.posterior import Posterior
from hdsa_fe.discrepancy.projector import Projector, Search
from hdsa_fe.discrepancy.smooth import SmoothPosterior
from hdsa_fe.discrepancy.updates import Gaussian, carried
from hdsa_fe.errors import DivergenceError
from hdsa_fe.linalg.arrays import Array
from hdsa_fe.linalg.partition import Split
from hdsa_fe.optimization.objectives import Objective
from hdsa_fe.optimization.reduced import Point, ReducedProblem
from hdsa_fe.optimization.solvers import Differentiable
from hdsa_fe.optimization.trust_region import TrustRegion
from hdsa_fe.rom.base import Operator, ReducedModel
from hdsa_fe.workflow.records import Run, best_of

#: The relative accuracy of the prior's matrix functions and low-rank factors. Without noise they shape
#: only the uncertainty, and a tenth of it will do.
PRIOR_TOLERANCE = 1e-4
#: The most output times from which its hyperparameters are estimated.
PRIOR_SNAPSHOTS = 26
#: An entry within this fraction of the training range of a bound is held by it.
AT_BOUND = 1e-9
#: The widths follow this many of the latest predictions.
KEPT_ERRORS = 4
#: Before any has been tested, a prediction is trusted to no better than these shares of its gain or of its value.
UNTESTED_GAIN, UNTESTED_VALUE = 0.1, 0.05
#: Runs can explore a decision with this many entries in every direction.
FEW_ENTRIES = 12
#: A tangent enters the posterior as a run this fraction of the training range away.
BESIDE = 1e-4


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
    minimized
        The function whose minimum it is, if there is one.
    has_slope
        Whether that function has the full objective's gradient at the best run.
    gain
        By how much that function, with the cost of any violation, is lower there than at the best run.
    passed_up
        The update's own decision, where the session has put the best run in its place.
    converged
        Whether the best run is known to be a minimum. The session decides this.
    violation, price
        As in `Run`.
    """

    decision: Array
    predicted: float | None
    point: Point
    posterior: Posterior
    minimized: Differentiable | None = None
    has_slope: bool = False
    gain: float = 0.0
    passed_up: Array | None = None
    converged: bool = False
    violation: float = 0.0
    price: float = 0.0

    def state(self) -> Array:
        """Return the (times, local_size) trajectory that the corrected model expects at the decision. Collective."""
        problem = self.point.problem
        variable = np.sqrt(self.decision) if problem.squared else self.decision
        return problem.model.predict(self.decision) + self.posterior.mean(variable)


class Assessment(NamedTuple):
    """How good a decision is.

    Attributes
    ----------
    distribution
        Of the optimum.
    interval
        The 95 % interval of the full objective at the decision.
    gap
        By how much that is expected to exceed its minimum; None if the widths do not come from the data.
    tested
        Whether the widths rest on an error that was seen away from the runs before it.
    """

    distribution: Gaussian
    interval: tuple[float, float]
    gap: float | None
    tested: bool = True

    def agreed(self, comm: MPI.Comm) -> Assessment:
        """Return the first rank's. Modes that are split between the ranks stay, with their covariance."""
        if not isinstance(self.distribution.projector.partition, Split):
            return comm.bcast(self)
        return Assessment(self.distribution, *comm.bcast(self[1:]))


def _untested(estimate: Estimate) -> float:
    return min(UNTESTED_GAIN * estimate.gain, UNTESTED_VALUE * abs(estimate.predicted or 0.0))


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
    takes_limits: ClassVar[bool] = False
    #: Whether its discrepancy may be smooth in the decision, and not affine.
    learns_curvature: ClassVar[bool] = False
    #: Whether it finds that gradient itself.
    finds_gradients = False

    def __init__(self, model: ReducedModel, objective: Objective, options: Options) -> None:
        self.model, self.objective, self.options = model, objective, options
        self.decisions, self.space = objective.decisions, objective.space
        #: Picks the run around which the model is corrected.
        self.anchor_of: Callable[[Sequence[Run]], Run] = best_of
        #: The last runs' misses of the predicted state, each divided by the standard deviation that it was given.
        self._errors: deque[Array] = deque(maxlen=KEPT_ERRORS)
        #: Their misses of the predicted objective.
        self._misses: deque[float] = deque(maxlen=KEPT_ERRORS)

    @cached_property
    def decision_prior(self) -> DecisionPrior:
        """The prior that says which steps are alike."""
        return self.options.hyperparameters.decision_prior(self.decisions)

    @property
    def solves(self) -> int:
        """The tangent and adjoint solves with the full operator that it has made."""
        return 0

    def check(self, run: Run) -> None:  # noqa: B027
        """Look at a run that someone else has made."""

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

    def note_error(self, estimate: Estimate, run: Run) -> None:
        """Compare a new run with what an earlier estimate's posterior predicted."""
        if run.predicted is not None and np.isfinite(run.value):
            self._misses.append(abs(run.value - run.predicted))
        problem = estimate.point.problem
        variable = np.sqrt(run.decision) if problem.squared else run.decision
        variance = estimate.posterior.variance_factor(variable)
        if run.trajectory is not None and variance > 1e-12:
            with suppress(DivergenceError):
                error = discrepancy(run, problem.model) - estimate.posterior.mean(variable)
                self._errors.append(error / np.sqrt(variance))

    def distribution(self, estimate: Estimate) -> Gaussian:
        """Return the distribution of the optimum under the priors; up to a factor, if the data are to set its size."""
        mean = np.sqrt(estimate.decision) if estimate.point.problem.squared else estimate.decision
        posterior, prior = estimate.posterior, estimate.posterior.state_prior
        is_shape = self.options.hyperparameters.calibrated and posterior.noise_variance == 0
        return carried(
            mean, estimate.point, posterior, self.projector(estimate), prior.shape if is_shape else prior.gram
        )

    def measured(self, estimate: Estimate) -> float | None:
        """Return the merit at an estimate's decision, if solves with the full operator can estimate it."""
        return None

    def assess(self, estimate: Estimate, run: Run | None) -> Assessment:
        """Judge an estimate's decision; `run` is the one that was made there, if any."""
        point, posterior, spread = estimate.point, estimate.posterior, self.distribution(estimate)
        effects = Effects.of(self._errors or [self._first_error(estimate)], point, spread.projector)
        gap = None
        if self.options.hyperparameters.calibrated:
            spread = with_seen_errors(spread, point, posterior, effects)
            spread = replace(spread, covariance=sized(spread, self._plausible(expected_loss(spread), estimate)))
            if estimate.passed_up is not None:
                pending = spread.coordinates(
                    np.sqrt(estimate.passed_up) if point.problem.squared else estimate.passed_up
                )
                spread = replace(spread, covariance=spread.covariance + np.outer(pending, pending))
            spread = within_range(spread, self.decisions.width)
            gap = expected_loss(spread) if len(spread.covariance) or estimate.has_slope else None
        if run is not None:
            return Assessment(self._widened(spread, run.value), (run.value, run.value), gap, bool(self._errors))
        value = self._expected(estimate)
        low, high = effects.interval(value, posterior.variance_factor(spread.mean))
        least = 0.0 if self._errors else NORMAL * _untested(estimate)
        interval = min(low, value - least), max(high, value + least)
        return Assessment(self._widened(spread, estimate.predicted or 0.0), interval, gap, bool(self._errors))

    def _plausible(self, loss: float, estimate: Estimate) -> float:
        """Hold an expected loss to what the objective's own predictions suggest."""
        if not self._errors:
            return max(loss, _untested(estimate))
        # Among many entries, the prior says little about which steps are alike, and overrates the errors' slopes.
        # After many runs, the misses themselves say more.
        is_explored = len(estimate.posterior.discrepancies) > 2 * self.decisions.freedom + 1
        if self._misses and (self.decisions.size > FEW_ENTRIES or is_explored):
            return min(loss, max(self._misses) + estimate.gain / 2)
        return loss

    def _expected(self, estimate: Estimate) -> float:
        """Return the objective that the corrected model has at an estimate."""
        if estimate.predicted is not None:
            return estimate.predicted
        problem = estimate.point.problem.corrected(estimate.posterior.mean)
        try:
            return problem.at(np.sqrt(estimate.decision) if problem.squared else estimate.decision).value
        except DivergenceError:
            return np.inf

    def _first_error(self, estimate: Estimate) -> Array:
        """Return what stands in for the errors before any prediction has been tested.

        δ is taken to change over a typical step by the share by which the state does, and by the held-out error.
        """
        point, seen = estimate.point, estimate.posterior.discrepancies[0]
        basis, state = point.problem.model.basis, point.linearization.state
        changes = point.linearization.tangent(self.decisions.partition.whole(self.decisions.typical_steps()[:4]))
        if basis is None:
            norms = np.array([self.space.norm(each) for each in (state, *changes)])
        else:
            norms = np.sqrt(np.sum(np.square([state, *changes]), axis=2) @ self.space.time_weights)
        share = min(np.sqrt(np.mean(np.square(norms[1:]))) / (norms[0] or 1.0), 1.0)
        held_out = (self.model.diagnostics.get("held_out_error") or 0.0) * norms[0]
        return seen * np.hypot(share, held_out / (estimate.posterior.first_norm or np.inf))

    def _widened(self, spread: Gaussian, misfit: float) -> Gaussian:
        """Add what the hyperparameters ask for beyond the posterior; `misfit` is the objective that is left."""
        settings, projector = self.options.hyperparameters, spread.projector
        unexplained = np.diag(settings.residual_share * 2 * max(misfit, 0.0) / projector.values)
        grain = settings.resolution * projector.partition.own(self.decisions.width) * projector.own_duals
        return replace(spread, covariance=spread.covariance + unexplained + projector.partition.products(grain, grain))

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
        if anchor.tangents is not None:  # each stands for a run right beside the anchor
            steps = BESIDE * np.diag(self.decisions.width)
            reduced = model.linearize(anchor.decision).tangent(steps)
            for step, tangent, change in zip(steps, anchor.tangents, reduced, strict=True):
                points.append(anchor.decision + step)
                data.append(
                    data[0] + step.sum() * tangent - (change if model.basis is None else model.basis.lift(change))
                )
        # A refit shrinks the discrepancy at the runs far more than between them, so the prior ignores it.
        outputs = self.space.some_outputs(PRIOR_SNAPSHOTS)
        typical = data[0][outputs]
        if model is not self.model:
            with suppress(DivergenceError):
                typical = discrepancy(anchor, self.model, outputs)
        tolerance = PRIOR_TOLERANCE if settings.noise else 10 * PRIOR_TOLERANCE
        prior = settings.state_prior(self.space, typical, tolerance, outputs)
        noise = settings.noise_variance(self.space, data)
        kind = SmoothPosterior if self.learns_curvature and settings.nugget else Posterior
        return kind(prior, self.decision_prior, points[0], np.array(points), data, noise, settings.nugget)

    def modes(self, point: Point, gauss_newton: bool) -> Projector:
        """Find the Hessian's modes among the directions that no bound or constraint holds."""
        return self.modes_of(point.decision, point.hessian(gauss_newton), not gauss_newton, point.problem.squared)

    def modes_of(self, decision: Array, hessian: Operator, strict: bool, squared: bool = False) -> Projector:
        """Do the same for any Hessian at a flat decision."""
        decisions, margin = self.decisions, AT_BOUND * self.decisions.width
        free = (decision > decisions.lower + margin) & (decision < decisions.upper - margin) | squared
        metric = self.decision_prior if self.options.prior_metric else None
        return self.search(hessian, free, decisions.constraints.holding(decision), metric).projector(
            self.options.modes, strict
        )

    def search(self, hessian: Operator, free: Array, held: Array, metric: DecisionPrior | None) -> Search:
        """Return the search for the modes of a Hessian of this update's problems."""
        in_blocks = self.model.basis is not None and self.objective.quadratic
        return Search(hessian, free, held, metric, self.decisions.partition, self.space.comm, in_blocks)
