"""Which decision an online phase ends with: a step of the model, the best run, or a floor."""

from __future__ import annotations

from contextlib import suppress
from typing import NamedTuple

import numpy as np

from hdsa_fe.errors import DivergenceError
from hdsa_fe.linalg.arrays import Array
from hdsa_fe.optimization.trust_region import SMALL_STEP
from hdsa_fe.workflow.online.estimate import Estimate
from hdsa_fe.workflow.online.estimators.combined import Assessment, assess, is_confirmed_better
from hdsa_fe.workflow.online.estimators.unrun import before_any_run
from hdsa_fe.workflow.online.floor import Floor, best_of_training, shows_gain, unrun_plan
from hdsa_fe.workflow.online.loop import Loop


class Choice(NamedTuple):
    """A decision and what is known of it.

    Attributes
    ----------
    point : (decision size,)
    estimate
        None before any run, and if the corrected model diverges at the runs.
    floor
        The plan or the run of training that has taken the estimate's place, if one has.
    """

    point: Array
    estimate: Estimate | None = None
    floor: Floor | None = None


class Assessed(NamedTuple):
    """The (scenarios,) values that are expected at a decision, their combination, and their errors."""

    values: Array | None = None
    predicted: float | None = None
    assessment: Assessment | None = None


def _estimate(loop: Loop) -> Estimate | None:
    """Return the loop's, or the best sweep if a measurement shows that to be better."""
    if loop.sweeps.best is None:
        return None
    try:
        estimate = loop.estimate()
        return (
            estimate if estimate.passed_up is not None or is_confirmed_better(loop, estimate) else loop.at_best_sweep()
        )
    except DivergenceError:
        return None


def assessed(loop: Loop, estimate: Estimate | None) -> Assessed:
    if (best := loop.sweeps.best) is None:
        values, assessment = before_any_run(loop)
        return Assessed(
            values, None if values is None or assessment is None else loop.scenarios.combined(values), assessment
        )
    if estimate is None:
        return Assessed(best.values)
    with suppress(DivergenceError):
        return Assessed(estimate.values, estimate.predicted, assess(loop, estimate))
    return Assessed(estimate.values, estimate.predicted)


def decided(loop: Loop) -> tuple[Choice, Assessed | None]:
    """Settle on a decision. Its assessment comes with it if a floor has needed that."""
    estimate, best = _estimate(loop), loop.sweeps.best
    choice = Choice(
        estimate.decision if estimate is not None else loop.start if best is None else best.decision, estimate
    )
    found = None
    is_at_plan = (
        best is not None and loop.plan is not None and loop.decisions.distance(best.decision, loop.plan) < SMALL_STEP
    )
    if is_at_plan and estimate is not None and estimate.passed_up is None and estimate.predicted is not None:
        found = assessed(loop, estimate)
        if not shows_gain(estimate.decrease, *found[1:]):
            choice, found = Choice(best.decision, loop.at_best_sweep()), None  # type: ignore[union-attr]
    trained = best_of_training(loop)
    plan = unrun_plan(loop) if best is None or loop.wants_plan_run else None
    if (trained is None and plan is None) or (best is not None and estimate is None):
        return choice, found
    found = found or assessed(loop, choice.estimate)
    floor = None
    if trained is not None and found.predicted is not None:
        keeps_limits = best is None or choice.estimate.passed_up is None or best.violation <= 1  # type: ignore[union-attr]
        floor = None if keeps_limits and shows_gain(trained.value - found.predicted, *found[1:]) else trained
    value = found.predicted if floor is None else floor.value
    if plan is not None and (value is None or not shows_gain(plan.value - value, *found[1:])):
        floor = plan
    if floor is None:
        return choice, found
    assessment = (
        floor.assessed(found.assessment, found.predicted, floor is trained) if np.isfinite(floor.value) else None
    )
    values = np.array(
        [each.value(floor.decision) for each in loop.proposer.uncorrected()] if floor is plan else [floor.value]
    )
    return Choice(floor.decision, choice.estimate, floor), Assessed(values, assessment and floor.value, assessment)
