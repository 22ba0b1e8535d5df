"""One objective for weighted scenarios: their mean, or their conditional value at risk."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import scipy.optimize
from scipy.special import expit

from hdsa_fe.fom.linearization import Operator
from hdsa_fe.linalg.arrays import Array
from hdsa_fe.optimization.objectives.limits import has_active_limit, without_multipliers

#: The maximum is smoothed over this fraction of the size of the scenarios' values.
SMOOTHING = 0.01


def shares(values: Array, weights: Array, level: float) -> Array:
    """Return the (scenarios,) weights of the worst 1 − level of the scenarios, which sum to one."""
    order = np.argsort(-values, kind="stable")
    found = np.empty(len(values))
    found[order] = np.diff(np.minimum(np.append(0, np.cumsum(weights[order])), 1 - level))
    return found / found.sum()


def risk_of(values: Array, weights: Array, level: float) -> float:
    """Return the conditional value at risk of (scenarios,) values."""
    own = shares(values, weights, level)
    return float(own[own > 0] @ values[own > 0])


class Risk:
    """The least τ + Σ w max(J − τ, 0) / (1 − level) over τ, with the maximum smoothed. Level 0 is the exact mean.

    A `Limit` must hold in every scenario, however low its objective. So the limits' terms are added with the weights w,
    outside the risk measure.

    Parameters
    ----------
    problems
        Each scenario's.
    weights : (scenarios,)
        All are positive.
    level
    decision : (decision size,)
        One at which the values have their usual size. Only a level above 0 needs it.
    """

    def __init__(
        self, problems: Sequence[Any], weights: Array = np.ones(1), level: float = 0.0, decision: Array | None = None
    ) -> None:
        self.problems, self.weights, self.level = problems, weights, level
        self.decisions, self.unlimited, self.width = problems[0].decisions, problems, 0.0
        if level:
            self.unlimited = [each.with_objective(without_multipliers(each.objective)) for each in problems]
            values = np.array([each.at(decision).value for each in self.unlimited])
            size = np.abs(values).mean()
            # A constant in the objective must not blur the scenarios.
            self.width = SMOOTHING * (min(size, 3 * np.ptp(values)) or size or 1.0)

    @property
    def objectives(self) -> list[Any]:
        """Each problem's objective; None where it has none."""
        return [getattr(each, "objective", None) for each in self.problems]

    @property
    def objective(self) -> Any:
        """The first of them. All have the same space and the same kinds of summand."""
        return self.objectives[0]

    def with_objectives(self, objectives: Sequence[Any]) -> Risk:
        """Return the problem in which each scenario's limits have other multipliers. Collective."""
        other = copy.copy(self)
        triples = zip(self.problems, self.objectives, objectives, strict=True)
        other.problems = [each if new is old else each.with_objective(new) for each, old, new in triples]
        return other

    def at(self, decision: Array) -> RiskPoint:
        """Solve each scenario's model at a flat decision."""
        return RiskPoint(self, decision)


class RiskPoint:
    """The value and exact derivatives at one decision.

    Attributes
    ----------
    points
        Each scenario's.
    values, shares : (scenarios,)
        The arguments of the risk measure, and its derivative in each.
    """

    def __init__(self, risk: Risk, decision: Array) -> None:
        self.decision = np.array(decision)
        self.points = [each.at(decision) for each in risk.problems]
        self._risk, self._measured = risk, self.points
        if risk.level and any(map(has_active_limit, risk.objectives)):
            self._measured = [each.at(decision) for each in risk.unlimited]
        self.values = np.array([point.value for point in self._measured])
        self.shares = risk.weights
        self.value = float(risk.weights @ self.values)
        if risk.level:
            self._smooth()
        #: The gradient is the sum of these factors times these points' gradients.
        self._terms = list(zip(self.shares, self.points, strict=True))
        if self._measured is not self.points:
            self.value += float(risk.weights @ ([point.value for point in self.points] - self.values))
            factors = [*risk.weights, *(self.shares - risk.weights)]
            self._terms = list(zip(factors, [*self.points, *self._measured], strict=True))

    def _smooth(self) -> None:
        risk = self._risk
        weights = risk.weights / (1 - risk.level)
        scaled = self.values / risk.width
        threshold = scipy.optimize.brentq(
            lambda trial: weights @ expit(scaled - trial) - 1, scaled.min() - 50, scaled.max() + 50, xtol=1e-13
        )
        self.shares = weights * expit(scaled - threshold)
        self._curvatures = self.shares * expit(threshold - scaled) / risk.width
        self.value = float(risk.width * (threshold + weights @ np.logaddexp(0, scaled - threshold)))

    @cached_property
    def gradient(self) -> Array:
        """The (decision size,) dual gradient."""
        return np.sum([factor * point.gradient for factor, point in self._terms], axis=0)

    def hessian(self, **options: bool) -> Operator:
        """Return the Hessian's action on (count, decision size) directions. Each point's `hessian` gets the options."""
        pairs = [(factor, point.hessian(**options)) for factor, point in self._terms if abs(factor) > 1e-9]

        def weighted(block: Array) -> Array:
            return np.sum([factor * action(block) for factor, action in pairs], axis=0)

        if not self._risk.level:
            return weighted
        gradients = np.array([point.gradient for point in self._measured])
        centered = gradients - self._curvatures @ gradients / (self._curvatures.sum() or 1.0)
        return lambda block: block @ centered.T * self._curvatures @ centered + weighted(block)
