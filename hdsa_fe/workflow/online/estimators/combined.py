"""The scenarios' error estimates together: the objective's interval, and the distribution of the optimum."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import cache, partial
from typing import NamedTuple

import numpy as np

from hdsa_fe.discrepancy.calibration import even, expected_loss, within_range
from hdsa_fe.discrepancy.updates import Deferred, Gaussian
from hdsa_fe.errors import DivergenceError
from hdsa_fe.linalg.arrays import Array
from hdsa_fe.linalg.partition import Split
from hdsa_fe.optimization.minimization import solve
from hdsa_fe.optimization.objectives.limits import without_multipliers
from hdsa_fe.optimization.trust_region import TrustRegion
from hdsa_fe.workflow.online.correction import Correction
from hdsa_fe.workflow.online.estimate import Estimate
from hdsa_fe.workflow.online.estimators.base import ErrorEstimate, Query
from hdsa_fe.workflow.online.loop import Loop

#: The tolerance and the most iterations of the search that shows how far the minimum still is.
TOLERANCE, ITERATIONS = 1e-12, 200
#: Beside a measured step to the minimum, this share of its loss is spread over all modes, for what it has missed.
UNMEASURED = 0.15


class Assessment(NamedTuple):
    """How good a decision is.

    Attributes
    ----------
    distribution
        Of the optimum.
    interval
        The 95 % interval of the full objective at the decision.
    gap
        By how much that is expected to exceed its minimum; None if no error that was seen says so.
    is_tested
        As in `ErrorEstimate`, for all scenarios.
    """

    distribution: Gaussian
    interval: tuple[float, float]
    gap: float | None
    is_tested: bool


def is_confirmed_better(loop: Loop, estimate: Estimate) -> bool:
    """Tell whether an estimate that has not been run beats the best sweep, as far as that can be measured."""
    pairs = zip(loop.estimators, estimate.corrections, strict=True)
    runs = [estimator.measure(correction, estimate.decision) for estimator, correction in pairs]
    if not any(runs):
        return True
    values = [value if run is None else run.value for value, run in zip(estimate.values, runs, strict=True)]
    violation = max(run.violation for run in runs if run is not None)
    decrease = loop.sweeps.value(loop.best) - loop.scenarios.combined(values)
    return loop.comm.bcast(decrease + estimate.merit_weight * (loop.best.violation - violation) > 0)


def _interval(loop: Loop, errors: Sequence[ErrorEstimate]) -> tuple[float, float]:
    """The scenarios share a reduced model, so their errors are taken as fully correlated."""
    low, high = np.transpose([error.interval for error in errors])
    return loop.scenarios.combined(low), loop.scenarios.combined(high)


def _covariance(shares: Array, errors: Sequence[ErrorEstimate]) -> Array:
    """Return Σ share · covariance, which bounds the covariance of the shares' sum whatever the correlation."""
    return np.sum([share * error.covariance() for share, error in zip(shares, errors, strict=True)], axis=0)


def _agreed(loop: Loop, found: Assessment) -> Assessment:
    """Return the first rank's. Modes that are split between the ranks stay, with their covariance."""
    if isinstance(found.distribution.projector.partition, Split):
        return Assessment(found.distribution, *loop.comm.bcast(found[1:]))
    return loop.comm.bcast(found)


def before_any_run(loop: Loop) -> tuple[Array | None, Assessment | None]:
    """Return the (scenarios,) values at the reduced optimum and their assessment, if training has shown the error.

    The Hessian's modes are found only when they are asked for, unless other ranks would have to help.
    """
    try:
        point = loop.proposer.offline(loop.start).at(loop.start)
    except DivergenceError:
        return None, None
    modes, errors = cache(partial(loop.proposer.modes.at, point, gauss_newton=True)), []
    values = loop.comm.bcast(point.values)
    for estimator, own, value in zip(loop.estimators, point.points, values, strict=True):
        query = Query(loop.start, value, None, Correction(own.problem, own.problem), own, 0.0, modes)
        if loop.method.square_root or (error := estimator.estimate(query)) is None:
            return values, None
        errors.append(error)

    def distribution() -> Gaussian:
        return within_range(Gaussian(loop.start, modes(), _covariance(point.shares, errors)), loop.decisions.width)

    rest = _interval(loop, errors), float(point.shares @ [error.gap for error in errors]), False
    if loop.comm.size == 1:
        return values, Assessment(Deferred(loop.start, distribution), *rest)
    return values, _agreed(loop, Assessment(distribution(), *rest))


def assess(loop: Loop, estimate: Estimate) -> Assessment:
    """Judge the decision of an estimate. Collective."""
    projector = estimate.projector or loop.proposer.modes.of_estimate(estimate.point, loop.proposer.solves_adjoints)
    runs, errors = {} if estimate.passed_up is None else loop.best.succeeded, []
    for number, (estimator, correction) in enumerate(zip(loop.estimators, estimate.corrections, strict=True)):
        given = estimate.decision, estimate.values[number], runs.get(number), correction, estimate.point.points[number]
        error = estimator.estimate(Query(*given, estimate.decrease, lambda: projector))
        assert error is not None
        errors.append(error)
    variable, is_calibrated = estimate.corrections[0].variable, loop.method.hyperparameters.calibrated
    spread = Gaussian(variable(estimate.decision), projector, _covariance(estimate.point.shares, errors))
    gap = None
    if any(error.consistent is not None for error in errors):
        minimum, gap = _measured_minimum(loop, estimate, errors)
        if is_calibrated:
            gap += expected_loss(spread)
            step = _reaching(spread, minimum)
            unresolved = TOLERANCE * abs(estimate.predicted or 0.0)
            unmeasured = UNMEASURED * expected_loss(replace(spread, covariance=step)) + unresolved
            spread = replace(spread, covariance=spread.covariance + step + even(projector, unmeasured))
            spread = within_range(spread, loop.decisions.width)
    elif is_calibrated:
        if estimate.passed_up is not None:
            spread = replace(spread, covariance=spread.covariance + _reaching(spread, variable(estimate.passed_up)))
        spread = within_range(spread, loop.decisions.width)
        gap = expected_loss(spread) if len(projector.values) or estimate.has_gradient else None
    misfit = loop.sweeps.value(loop.best) if runs else estimate.predicted or 0.0
    is_tested = all(error.is_tested for error in errors)
    return _agreed(loop, Assessment(_widened(loop, spread, misfit), _interval(loop, errors), gap, is_tested))


def _reaching(spread: Gaussian, decision: Array) -> Array:
    """Return the covariance under which a flat decision lies one standard deviation from the mean."""
    step = spread.coordinates(decision)
    return np.outer(step, step)


def _measured_minimum(loop: Loop, estimate: Estimate, errors: Sequence[ErrorEstimate]) -> tuple[Array, float]:
    """Return the minimum that the measured gradients imply, and the decrease to it."""
    pairs = zip(errors, estimate.corrections, strict=True)
    problem = loop.scenarios.risk([error.consistent or each.consistent for error, each in pairs], estimate.decision)
    box = TrustRegion(loop.decisions, 1.0).around(estimate.decision)
    found = solve(problem, estimate.decision, box, loop.proposer.optimizer, TOLERANCE, ITERATIONS).optimum
    plain = problem.with_objectives(list(map(without_multipliers, problem.objectives)))
    return found.decision, plain.at(estimate.decision).value - found.value


def _widened(loop: Loop, spread: Gaussian, misfit: float) -> Gaussian:
    """Add what the hyperparameters ask for beyond the posterior; `misfit` is the objective that is left."""
    settings, projector = loop.method.hyperparameters, spread.projector
    unexplained = np.diag(settings.residual_share * 2 * max(misfit, 0.0) / projector.values)
    grain = settings.resolution * projector.partition.own(loop.decisions.width) * projector.own_duals
    return replace(spread, covariance=spread.covariance + unexplained + projector.partition.products(grain, grain))
