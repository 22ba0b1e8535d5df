"""One objective for several members: their weighted mean, or their conditional value at risk."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import scipy.optimize
from scipy.special import expit

from hdsa_fe.linalg.arrays import Array
from hdsa_fe.rom.base import Operator

#: The maximum is smoothed over this fraction of the size of the members' values.
SMOOTHING = 0.01


def shares(values: Array, weights: Array, level: float) -> Array:
    """Return the (members,) weights of the worst 1 − level of the members, which sum to one."""
    order, found = np.argsort(-values, kind="stable"), np.empty(len(values))
    found[order] = np.diff(np.minimum(np.append(0, np.cumsum(weights[order])), 1 - level))
    return found / found.sum()


def risk_of(values: Array, weights: Array, level: float) -> float:
    """Return the conditional value at risk of (members,) values."""
    own = shares(values, weights, level)
    return float(own[own > 0] @ values[own > 0])


class Risk:
    """The least τ + Σ w max(J − τ, 0) / (1 − level) over τ, with the maximum smoothed. Level 0 is the exact mean.

    Parameters
    ----------
    problems
        Each member's.
    weights : (members,)
        All are positive.
    level
    decision : (decision size,)
        One at which the values have their usual size.
    """

    def __init__(self, problems: Sequence[Any], weights: Array, level: float, decision: Array) -> None:
        self.problems, self.weights, self.level = problems, weights, level
        self.objective, self.decisions = problems[0].objective, problems[0].decisions
        values = np.array([each.at(decision).value for each in problems]) if level else np.zeros(1)
        # A constant in the objective must not blur the members.
        self.width = SMOOTHING * (min(np.abs(values).mean(), 3 * np.ptp(values)) or np.abs(values).mean() or 1.0)

    def at(self, decision: Array) -> RiskPoint:
        """Solve each member's model at a flat decision."""
        return RiskPoint(self, decision)


class RiskPoint:
    """The value and exact derivatives at one decision.

    Attributes
    ----------
    values, shares : (members,)
        Each member's value, and the derivative in it.
    """

    def __init__(self, risk: Risk, decision: Array) -> None:
        self.decision, self.points = np.array(decision), [each.at(decision) for each in risk.problems]
        self.values = values = np.array([point.value for point in self.points])
        self.shares, self._bends, self.value = risk.weights, 0 * values, float(risk.weights @ values)
        if not risk.level:
            return
        weights, scaled = risk.weights / (1 - risk.level), values / risk.width
        threshold = scipy.optimize.brentq(
            lambda trial: weights @ expit(scaled - trial) - 1, scaled.min() - 50, scaled.max() + 50, xtol=1e-13
        )
        self.shares = weights * expit(scaled - threshold)
        self._bends = self.shares * expit(threshold - scaled) / risk.width
        self.value = float(risk.width * (threshold + weights @ np.logaddexp(0, scaled - threshold)))

    @cached_property
    def _gradients(self) -> Array:
        return np.array([point.gradient for point in self.points])

    @cached_property
    def gradient(self) -> Array:
        """The (decision size,) dual gradient."""
        return self.shares @ self._gradients

    def hessian(self) -> Operator:
        """Return the Hessian's action on (count, decision size) directions."""
        pairs = [
            (share, point.hessian()) for share, point in zip(self.shares, self.points, strict=True) if share > 1e-9
        ]
        apart = self._gradients - self._bends @ self._gradients / (self._bends.sum() or 1.0)
        return lambda block: block @ apart.T * self._bends @ apart + sum(share * own(block) for share, own in pairs)
