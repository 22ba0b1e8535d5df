"""Errors that were seen on runs from which the model had not yet learned. They serve for any reduced model."""

from __future__ import annotations

from collections import deque
from contextlib import suppress
from functools import partial

import numpy as np

from hdsa_fe.discrepancy.calibration import NORMAL, Effects, even, expected_loss, sized, with_seen_errors
from hdsa_fe.discrepancy.updates import carried
from hdsa_fe.errors import DivergenceError
from hdsa_fe.linalg.arrays import Array
from hdsa_fe.optimization.objectives.limits import has_active_limit
from hdsa_fe.optimization.reduced import Point
from hdsa_fe.rom.base import ReducedModel
from hdsa_fe.workflow.online.correction import Correction, discrepancy
from hdsa_fe.workflow.online.estimators.base import ErrorEstimate, ErrorEstimator, Query
from hdsa_fe.workflow.online.sweeps import Sweeps
from hdsa_fe.workflow.records import Run
from hdsa_fe.workflow.trained import QUICK

#: The estimate follows this many of the latest predictions. Each takes the memory of a run.
KEPT_ERRORS = 4
#: Before any has been tested, a prediction is trusted to no better than the first share of its decrease. If the run has
#: corrected the slopes, the loss need be no more than the second share of the value.
UNTESTED_DECREASE, UNTESTED_VALUE = 0.2, 0.05
#: Runs can explore a decision with this many entries in every direction.
FEW_ENTRIES = 12
#: A few tests do not show that the objective is right to less than this share.
LEAST_MISS = 1e-3


def own_range(point: Point) -> tuple[float, float]:
    """Return how far the objective may fall and rise at 95 %, by the errors that the reduced model itself expects."""
    if (errors := point.problem.model.likely_errors(point.physical)) is None:
        return 0.0, 0.0
    (state, fields), changes = point.arguments, []
    value = point.term.evaluate(state, fields).value
    for error in errors:
        with suppress(DivergenceError):
            changes.append([point.term.evaluate(state + sign * error, fields).value - value for sign in (1, -1)])
    forward, backward = np.reshape(changes or [[0.0, 0.0]], (-1, 2)).T
    # An optimiser seeks out the errors that flatter the model, and what it misses mostly costs.
    linear = NORMAL * np.sqrt(np.mean((forward - backward) ** 2)) / 2
    quadratic = np.mean(forward + backward) / 2
    return float(linear - min(quadratic, 0.0)), float(linear + NORMAL**2 * max(quadratic, 0.0))


class PredictionErrors(ErrorEstimator):
    """Scales the discrepancy's posterior by the errors of its own latest predictions.

    Parameters
    ----------
    model
        The offline one.
    """

    def __init__(self, model: ReducedModel) -> None:
        self._model = model
        self._held_out_error = model.diagnostics.get("held_out_error") or 0.0
        #: The errors of the predicted states, each divided by the standard deviation that it was given.
        self._state_errors: deque[Array] = deque(maxlen=KEPT_ERRORS)
        self._value_errors: deque[float] = deque(maxlen=KEPT_ERRORS)

    def observe(self, correction: Correction, run: Run) -> None:
        if correction.posterior is None or run.trajectory is None:
            return
        if run.predicted is not None:
            self._value_errors.append(abs(run.value - run.predicted))
        if (variance := correction.posterior.variance_factor(correction.variable(run.decision))) > 1e-12:
            with suppress(DivergenceError):
                self._state_errors.append((run.trajectory - correction.state(run.decision)) / np.sqrt(variance))

    def estimate(self, query: Query) -> ErrorEstimate | None:
        if (posterior := query.correction.posterior) is None:
            return None
        is_tested = bool(self._state_errors)
        variable = query.correction.variable(query.decision)
        errors = self._state_errors or [self._first_error(query)]
        effects = plain_effects = Effects.of(errors, query.point, query.modes())
        plain = query.point
        if has_active_limit(plain.problem.objective):  # its terms move the optimum, but are no part of the value
            plain = query.correction.problem.at(query.point.decision)
            plain_effects = Effects.of(errors, plain, query.modes())
        low, high = plain_effects.interval(query.value, posterior.variance_factor(variable))
        least = 0.0 if is_tested else UNTESTED_DECREASE * query.decrease
        fall, rise = own_range(plain) if query.run is None else (0.0, 0.0)
        # An objective of the decision alone is known exactly.
        reach = NORMAL * least if low < high else 0.0
        interval = (
            query.value - np.hypot(max(query.value - low, reach), fall),
            query.value + np.hypot(max(high - query.value, reach), rise),
        )
        if query.run is not None:
            interval = query.run.value, query.run.value
        if plain.problem.model.has_regressed_slopes:  # the one run has corrected those too
            least = min(least, UNTESTED_VALUE * abs(query.value))
        return ErrorEstimate(interval, partial(self._covariance, query, effects, least), is_tested)

    def _covariance(self, query: Query, effects: Effects, least_loss: float) -> Array:
        posterior, decisions = query.correction.posterior, query.point.problem.decisions
        assert posterior is not None
        prior = posterior.state_prior
        mean = query.correction.variable(query.decision)
        # Only the shape counts, which is cheaper than the prior's exact products.
        gram = prior.shape if posterior.noise_variance == 0 else prior.gram
        spread = with_seen_errors(
            carried(mean, query.point, posterior, query.modes(), gram), query.point, posterior, effects
        )
        loss = max(expected_loss(spread), least_loss)
        # Among many entries, the prior says little about which steps are alike, and overrates the errors' slopes.
        # After many runs, the objective's own errors say more.
        is_explored = len(posterior.discrepancies) > 2 * decisions.freedom + 1
        if self._state_errors and self._value_errors and (decisions.size > FEW_ENTRIES or is_explored):
            loss = min(loss, max(self._value_errors) + query.decrease / 2)
        return sized(spread, loss)

    def _first_error(self, query: Query) -> Array:
        """Return what stands in for the errors before any prediction has been tested.

        δ is taken to change over a typical step by the share by which the state does, and by the held-out error.
        """
        problem, linearization, posterior = query.point.problem, query.point.linearization, query.correction.posterior
        assert posterior is not None
        decisions, space = problem.decisions, problem.objective.space
        states = [linearization.state, *linearization.tangent(decisions.partition.whole(decisions.typical_steps()[:4]))]
        if problem.model.basis is None:
            norms = np.array([space.norm(each) for each in states])
        else:
            norms = np.sqrt(np.sum(np.square(states), axis=2) @ space.time_weights)
        share = min(np.sqrt(np.mean(np.square(norms[1:]))) / (norms[0] or 1.0), 1.0)
        missed, size = posterior.discrepancies[0], posterior.first_norm
        if problem.model.interpolates and query.correction.anchor is not None:
            missed = discrepancy(query.correction.anchor, self._model)
            size = space.norm(missed)
        return missed * np.hypot(share, self._held_out_error * norms[0] / (size or np.inf))


class ObjectiveErrors(ErrorEstimator):
    """For a scenario without a run: the objective's error e in the other scenarios' first runs, or else in training.

    The optimum of a model whose values are off by e can lose 2 e: one at the decision, and one at the true optimum.
    """

    def __init__(self, sweeps: Sweeps) -> None:
        self._sweeps = sweeps

    def estimate(self, query: Query) -> ErrorEstimate | None:
        error = self._in_training(query) if self._sweeps.best is None else self._in_other_scenarios(query)
        if error is None:
            return None
        fall, rise = own_range(query.point) if self._sweeps.best is None else (0.0, 0.0)
        interval = query.value - max(NORMAL * error, fall), query.value + max(NORMAL * error, rise)
        known = self._sweeps.scenarios.surrogate.model.diagnostics if self._sweeps.best is None else {}
        gap = max(error, known.get("optimum_gap", 0.0) * abs(query.value))
        return ErrorEstimate(interval, lambda: even(query.modes(), 2 * gap), self._sweeps.best is not None, gap=gap)

    def _in_other_scenarios(self, query: Query) -> float:
        first = next(sweep for sweep in self._sweeps if sweep.succeeded)
        errors = np.abs(first.values - first.expected)[list(first.succeeded)]
        return float(np.sqrt(np.mean(np.minimum(errors, abs(query.value)) ** 2)))

    def _in_training(self, query: Query) -> float | None:
        scenarios, point = self._sweeps.scenarios, query.point
        known = scenarios.surrogate.model.diagnostics
        # The floor stands for the search's own error, unless training has measured that.
        error = max(known.get("optimum_miss") or 0.0, LEAST_MISS if "optimum_gap" in known else QUICK) * abs(
            point.value
        )
        if scenarios.is_tested:
            return error
        if (share := known.get("optimum_error", known.get("held_out_error"))) is None:
            return None
        # For another objective, only the state's error is known.
        state = point.trajectory()
        objective = point.problem.objective
        return max(
            error, *(abs(objective(factor * state, query.decision) - point.value) for factor in (1 - share, 1 + share))
        )
