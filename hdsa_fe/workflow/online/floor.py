"""The decision that a result keeps unless something shows a gain: the user's plan, or the best run of training."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from hdsa_fe.discrepancy.calibration import NORMAL
from hdsa_fe.discrepancy.updates import Deferred
from hdsa_fe.errors import DivergenceError
from hdsa_fe.linalg.arrays import Array
from hdsa_fe.optimization.minimization import violation_at
from hdsa_fe.optimization.reduced import Point
from hdsa_fe.workflow.online.correction import discrepancy
from hdsa_fe.workflow.online.estimators.combined import Assessment
from hdsa_fe.workflow.online.estimators.held_out import own_range
from hdsa_fe.workflow.online.estimators.unrun import before_any_run
from hdsa_fe.workflow.online.loop import Loop

#: The full model has changed since training if an online run is this many times further off than training's were.
CHANGED = 3.0


class Floor(NamedTuple):
    """A flat decision that has no online run, and its objective."""

    decision: Array
    value: float

    def assessed(self, found: Assessment | None, predicted: float | None, is_exact: bool) -> Assessment | None:
        """Return its assessment, from that of the decision whose place it takes."""
        if found is None or predicted is None:
            return None
        low, high = (self.value,) * 2 if is_exact else np.add(found.interval, self.value - predicted).tolist()
        moved = Deferred(self.decision, partial(replace, found.distribution, mean=self.decision))
        gap = None if found.gap is None else found.gap + max(self.value - predicted, 0.0)
        return found._replace(distribution=moved, interval=(low, high), gap=gap)


def shows_gain(gain: float, predicted: float | None, assessment: Assessment | None) -> bool:
    """Tell whether a predicted gain exceeds one standard deviation of the prediction."""
    return assessment is not None and predicted is not None and gain > (assessment.interval[1] - predicted) / NORMAL


def unrun_plan(loop: Loop) -> Floor | None:
    """Return the user's plan as the offline model sees it, unless it breaks a limit there. Collective."""
    if loop.plan is None:
        return None
    try:
        problem = loop.proposer.offline(loop.plan)
        point = problem.at(loop.plan)
    except DivergenceError:
        return Floor(loop.plan, np.nan)
    is_broken = violation_at(problem, point) > 1 and not loop.scenarios.are_ignored
    return loop.comm.bcast(None if is_broken else Floor(loop.plan, loop.scenarios.combined(point.values)))


def value_if_beaten(loop: Loop) -> float | None:
    """Return the plan's objective in the offline model, if that lies above the reduced optimum's interval. Collective.

    The runs are then better spent near the optimum. Only training's own tests count here, which cost nothing.
    """
    scenarios = loop.scenarios
    if loop.plan is None or not scenarios.is_tested or not all(map(scenarios.is_covered, range(len(scenarios)))):
        return None
    if (assessment := before_any_run(loop)[1]) is None:
        return None
    value = np.inf if (plan := unrun_plan(loop)) is None else plan.value
    return value if assessment.interval[1] < value else None


def _best_run(loop: Loop) -> tuple[Floor, Point] | None:
    """Return the best run of training and the model's view of it, if the objective and the bounds are as then."""
    scenarios = loop.scenarios
    known = loop.scenarios.surrogate.record.get("best_run")
    if known is None or loop.proposer.update.is_linear:
        return None
    decision = scenarios.surrogate.points[known["number"]]
    if not np.allclose(scenarios.decisions.feasible(decision), decision, rtol=1e-9, atol=0):
        return None
    with suppress(DivergenceError):
        point = loop.proposer.correctors[0].reduced.at(decision)
        # Any other objective would show in what the model predicts for that run.
        if loop.comm.bcast(np.isclose(point.value, known["predicted"], rtol=1e-7, atol=0)):
            return Floor(decision, known["value"]), point
    return None


def safe_start(loop: Loop) -> Array:
    """Return the reduced optimum, or the best run of training if the model cannot tell that it is better. Collective.

    This is for parameters that the model ignores, at which it has no floor.
    """
    if len(loop.scenarios) > 1 or not loop.scenarios.are_ignored or (found := _best_run(loop)) is None:
        return loop.start
    best = found[0]
    point = loop.proposer.correctors[0].reduced.at(loop.start)
    if point.problem.model.likely_errors(point.physical) is None:
        return loop.start
    miss = (point.problem.model.diagnostics.get("optimum_miss") or 0.0) * abs(point.value)
    is_better = best.value - point.value > max(NORMAL * miss, own_range(point)[1])
    return loop.comm.bcast(loop.start if is_better else best.decision)


def best_of_training(loop: Loop) -> Floor | None:
    """Return the best run of training, if it is a run of today's problem. Collective."""
    if not loop.scenarios.is_as_in_training or (found := _best_run(loop)) is None:
        return None
    (best, point), corrector = found, loop.proposer.correctors[0]
    errors, is_same = loop.scenarios.surrogate.model.diagnostics, True
    with suppress(DivergenceError):
        usual = max(errors.get("held_out_error") or 0.0, errors.get("optimum_error") or 0.0, 1e-6)
        for run in loop.sweeps.succeeded(0)[:1]:
            norm = corrector.objective.space.norm
            size = max(norm(run.trajectory), norm(point.trajectory()))  # type: ignore[arg-type]
            is_same &= norm(discrepancy(run, corrector.model)) <= CHANGED * usual * size
        return loop.comm.bcast(best if is_same else None)
    return None
