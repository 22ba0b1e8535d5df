"""The scenarios' error estimates together: the objective's interval, and the distribution of the optimum."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from hdsa_fe.discrepancy.calibration import even, expected_loss, within_range
from hdsa_fe.discrepancy.updates import Gaussian
from hdsa_fe.linalg.arrays import Array
from hdsa_fe.linalg.partition import Split
from hdsa_fe.optimization.dense import MOST_DENSE
from hdsa_fe.optimization.minimization import solve
from hdsa_fe.optimization.objectives.limits import without_multipliers
from hdsa_fe.optimization.reduced import Point
from hdsa_fe.optimization.trust_region import TrustRegion
from hdsa_fe.workflow.online.estimate import Estimate
from hdsa_fe.workflow.online.estimators.base import ErrorEstimate, Query
from hdsa_fe.workflow.online.loop import Loop

#: The tolerance and the most iterations of the search that shows how far the minimum still is.
TOLERANCE, ITERATIONS = 1e-12, 200
#: Among many entries, the last digits would take most of the time.
TOLERANCE_AMONG_MANY = 1e-7
#: Beside a measured step to the minimum, this share of its loss is spread over all modes, for what it has missed.
UNMEASURED = 0.15
#: Beside a run, another steady state matters if its objective is lower by this share.
BETTER_STATE = 0.05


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
    has_other_states
        Whether the equations have further steady states that matter. Without a run, the interval holds those too.
    """

    distribution: Gaussian
    interval: tuple[float, float]
    gap: float | None
    is_tested: bool
    has_other_states: bool = False


def is_confirmed_better(loop: Loop, estimate: Estimate) -> bool:
    """Tell whether an estimate that has not been run beats the best sweep, as far as that can be measured."""
    if not estimate.is_thorough:  # its loss is known to be small, or time is up
        return True
    pairs = zip(loop.estimators, estimate.corrections, strict=True)
    runs = [estimator.measure(correction, estimate.decision) for estimator, correction in pairs]
    if not any(runs):
        return True
    values = [value if run is None else run.value for value, run in zip(estimate.values, runs, strict=True)]
    violation = max(run.violation for run in runs if run is not None)
    decrease = loop.sweeps.value(loop.best) - loop.scenarios.combined(values)
    return loop.comm.bcast(decrease + estimate.merit_weight * (loop.best.violation - violation) > 0)


def interval_of(
    loop: Loop, errors: Sequence[ErrorEstimate], points: Sequence[Point], decision: Array
) -> tuple[tuple[float, float], bool]:
    """Return the interval, and whether other steady states matter at the scenarios' points.

    The scenarios share a reduced model, so their errors are taken as fully correlated.
    """
    ends, has_others = [], False
    for error, point in zip(errors, points, strict=True):
        (low, high), others = error.interval, point.other_values()
        if low == high:  # a run has shown the state. Yet the full model may reach a better one from another decision
            others, has_others = [], has_others or any(value < low - BETTER_STATE * abs(low) for value in others)
        least = -np.inf if low == high else point.problem.objective.least(decision)
        ends.append([max(low, least), max(high, least), *others])
        has_others |= bool(others)
    return (loop.scenarios.combined(list(map(min, ends))), loop.scenarios.combined(list(map(max, ends)))), has_others


def covariance_of(shares: Array, errors: Sequence[ErrorEstimate]) -> Array:
    """Return Σ share · covariance, which bounds the covariance of the shares' sum whatever the correlation."""
    return np.sum([share * error.covariance() for share, error in zip(shares, errors, strict=True)], axis=0)


def agreed(loop: Loop, found: Assessment) -> Assessment:
    """Return the first rank's. Modes that are split between the ranks stay, with their covariance."""
    if isinstance(found.distribution.projector.partition, Split):
        return Assessment(found.distribution, *loop.comm.bcast(found[1:]))
    return loop.comm.bcast(found)


def assess(loop: Loop, estimate: Estimate) -> Assessment:
    """Judge the decision of an estimate. Collective."""
    projector = estimate.projector or loop.proposer.modes.of_estimate(estimate.point, loop.proposer.solves_adjoints)
    runs = {} if estimate.passed_up is None else loop.best.succeeded
    errors = []
    for number, (estimator, correction) in enumerate(zip(loop.estimators, estimate.corrections, strict=True)):
        given = estimate.decision, estimate.values[number], runs.get(number), correction, estimate.point.points[number]
        error = estimator.estimate(
            Query(*given, estimate.decrease, lambda: projector, estimate.loss, estimate.is_thorough)
        )
        assert error is not None
        errors.append(error)
    variable, is_calibrated = estimate.corrections[0].variable, loop.method.hyperparameters.calibrated
    spread = Gaussian(variable(estimate.decision), projector, covariance_of(estimate.point.shares, errors))
    gap = None
    if any(error.consistent is not None for error in errors):
        minimum, gap = _measured_minimum(loop, estimate, errors)
        if is_calibrated:
            gap += expected_loss(spread)
            step = _reaching(spread, minimum)
            unresolved = _tolerance(loop) * abs(estimate.predicted or 0.0)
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
    if not estimate.is_thorough and all(error.gap is not None for error in errors):
        gap = float(estimate.point.shares @ [error.gap for error in errors])
    interval, has_others = interval_of(loop, errors, estimate.point.points, estimate.decision)
    return agreed(loop, Assessment(_widened(loop, spread, misfit), interval, gap, is_tested, has_others))


def _reaching(spread: Gaussian, decision: Array) -> Array:
    """Return the covariance under which a flat decision lies one standard deviation from the mean."""
    step = spread.coordinates(decision)
    return np.outer(step, step)


def _tolerance(loop: Loop) -> float:
    return TOLERANCE if loop.decisions.size <= MOST_DENSE else TOLERANCE_AMONG_MANY


def _measured_minimum(loop: Loop, estimate: Estimate, errors: Sequence[ErrorEstimate]) -> tuple[Array, float]:
    """Return the minimum that the measured gradients imply, and the decrease to it."""
    pairs = zip(errors, estimate.corrections, strict=True)
    problem = loop.scenarios.risk([error.consistent or each.consistent for error, each in pairs], estimate.decision)
    box = TrustRegion(loop.decisions, 1.0).around(estimate.decision)
    found = solve(problem, estimate.decision, box, loop.proposer.optimizer, _tolerance(loop), ITERATIONS).optimum
    plain = problem.with_objectives(list(map(without_multipliers, problem.objectives)))
    return found.decision, plain.at(estimate.decision).value - found.value


def _widened(loop: Loop, spread: Gaussian, misfit: float) -> Gaussian:
    """Add what the hyperparameters ask for beyond the posterior; `misfit` is the objective that is left."""
    settings, projector = loop.method.hyperparameters, spread.projector
    unexplained = np.diag(settings.residual_share * 2 * max(misfit, 0.0) / projector.values)
    grain = settings.resolution * projector.partition.own(loop.decisions.width) * projector.own_duals
    return replace(spread, covariance=spread.covariance + unexplained + projector.partition.products(grain, grain))
