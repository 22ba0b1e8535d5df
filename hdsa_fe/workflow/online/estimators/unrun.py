"""The assessment of a decision before any run: from training where that has tested it, and else from a measurement."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache, partial

import numpy as np

from hdsa_fe.discrepancy.calibration import NORMAL, even, within_range
from hdsa_fe.discrepancy.projector import Projector
from hdsa_fe.discrepancy.updates import Deferred, Gaussian
from hdsa_fe.errors import DivergenceError
from hdsa_fe.linalg.arrays import Array
from hdsa_fe.spaces.history import epochs
from hdsa_fe.workflow.online.correction import Correction
from hdsa_fe.workflow.online.estimators.base import ErrorEstimate, Measured, Query
from hdsa_fe.workflow.online.estimators.combined import Assessment, agreed, covariance_of, interval_of
from hdsa_fe.workflow.online.loop import Loop

#: The errors of at most this many scenarios are measured.
MOST_MEASURED = 3


def _untested(loop: Loop) -> list[int]:
    """Return the scenarios that training has not tested, those farthest from its parameters first."""
    scenarios, trained = loop.scenarios, loop.scenarios.surrogate.parameters

    def distance(number: int) -> float:
        own = epochs(scenarios.each[number].parameters)[-1]
        return float(np.linalg.norm(own - trained)) if trained is not None and np.shape(own) == trained.shape else 0.0

    numbers = [each for each in range(len(scenarios)) if not (scenarios.is_tested and scenarios.is_covered(each))]
    return sorted(numbers, key=distance, reverse=True)


def _measured(loop: Loop, values: Array) -> list[Measured]:
    """Return each scenario's errors, or none. Those that are not measured count as wrong as the worst that is."""
    numbers = _untested(loop)[:MOST_MEASURED]
    attempts = loop.comm.bcast([loop.estimators[each].before_any_run(loop.start, values[each]) for each in numbers])
    if not (found := {number: each for number, each in zip(numbers, attempts, strict=True) if each is not None}):
        return []
    share = max(each.loss / (abs(each.value) or 1.0) for each in found.values())
    guessed = [Measured(value, NORMAL * share * abs(value), share * abs(value)) for value in values]
    return [found.get(number, guess) for number, guess in enumerate(guessed)]


def _estimate(found: Measured, modes: Callable[[], Projector]) -> ErrorEstimate:
    interval = found.value - found.reach, found.value + found.reach
    return ErrorEstimate(interval, lambda: even(modes(), 2 * found.loss), True, gap=found.loss)


def before_any_run(loop: Loop) -> tuple[Array | None, Assessment | None]:
    """Return the (scenarios,) values at the reduced optimum and their assessment, if anything shows the error.

    The Hessian's modes are found only when they are asked for, unless other ranks would have to help.
    """
    try:
        point = loop.proposer.offline(loop.start).at(loop.start)
    except DivergenceError:
        return None, None
    modes = cache(partial(loop.proposer.modes.at, point, gauss_newton=True))
    values = loop.comm.bcast(point.values)
    if loop.method.square_root:
        return values, None
    measured = _measured(loop, values)
    errors = [_estimate(each, modes) for each in measured]
    values = np.array([each.value for each in measured]) if measured else values
    for estimator, own, value in () if measured else zip(loop.estimators, point.points, values, strict=True):
        query = Query(loop.start, value, None, Correction(own.problem, own.problem), own, 0.0, modes)
        if (error := estimator.estimate(query)) is None:
            return values, None
        errors.append(error)

    if loop.scenarios.are_ignored and not measured:  # nothing says what those do to the objective
        errors = [error._replace(interval=(-np.inf, np.inf)) for error in errors]

    def distribution() -> Gaussian:
        return within_range(Gaussian(loop.start, modes(), covariance_of(point.shares, errors)), loop.decisions.width)

    interval, has_others = interval_of(loop, errors, point.points, loop.start)
    rest = interval, float(point.shares @ [error.gap for error in errors]), bool(measured), has_others
    if loop.comm.size == 1:
        return values, Assessment(Deferred(loop.start, distribution), *rest)
    return values, agreed(loop, Assessment(distribution(), *rest))
