"""Minimisation of a function whose values are costly, and whose derivatives are only near the true ones.

Line searches and small probes would chase its noise. So SciPy and TAO get its quadratic model in a box, and the
function itself only judges the step.
"""

from __future__ import annotations

from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

import numpy as np
import scipy.optimize

from hdsa_fe.errors import DivergenceError
from hdsa_fe.linalg.arrays import Array
from hdsa_fe.optimization.deadline import has_time
from hdsa_fe.optimization.solvers import Bounds, Differentiable, Optimum, comm_of, within_bounds
from hdsa_fe.optimization.trust_region import BOUNDARY, GOOD

INEXACT = "inexact"
#: A decrease below this fraction of the value may be the function's noise.
NOISE = 1e-4
#: The most steps, and the most of them that may fail one after the other.
STEPS, FAILURES = 60, 4
#: Up to this many variables the Hessian is formed.
FEW = 40


class _Quadratic:
    """The change of a problem's value from a point, to second order."""

    def __init__(self, problem: Differentiable, point: Any) -> None:
        self.decisions, self.center, self.slope = problem.decisions, point.decision, point.gradient
        self.action: Callable[[Array], Array] = point.hessian()
        self.objective = getattr(problem, "objective", None)
        self.root = None
        if self.decisions.size <= FEW:
            width = self.decisions.width
            values, vectors = np.linalg.eigh(self.action(np.diag(width)) * width)
            self.root = np.sqrt(np.maximum(np.abs(values), 1e-14 * np.abs(values).max() or 1.0))[:, None] * vectors.T

    def at(self, decision: Array) -> SimpleNamespace:
        step = decision - self.center
        (second_order,) = self.action(step[None])
        value = float(step @ (self.slope + second_order / 2))
        return SimpleNamespace(
            decision=decision, value=value, gradient=self.slope + second_order, hessian=lambda: self.action
        )

    def lowest(self, box: Bounds) -> tuple[Array, float]:
        """Return its minimum in a box, and the decrease there."""
        if self.root is None:
            found = within_bounds(self, self.center, box, "newton", NOISE, 50)
            return found.decision, -found.value
        width = self.decisions.width
        target = -np.linalg.solve(self.root.T, self.slope * width)
        lower, upper = (box - self.center) / width
        step = scipy.optimize.lsq_linear(self.root, target, (lower, np.maximum(upper, lower + 1e-14)), "bvls").x
        moved = self.root @ step
        return np.clip(self.center + width * step, *box), float(moved @ (target - moved / 2))


def in_few_steps(problem: Differentiable, start: Array, bounds: Bounds) -> Optimum:
    """Do the work of `within_bounds` for such a function."""
    decisions = problem.decisions
    best = problem.at(np.clip(start, *bounds))
    model = _Quadratic(problem, best)
    radius = 0.25
    failures = 0
    for count in range(1, STEPS):
        if not has_time(comm_of(problem)):
            return Optimum(best.decision, best.value, count, False)
        reach = radius * decisions.width
        decision, predicted = model.lowest(
            (np.maximum(best.decision - reach, bounds[0]), np.minimum(best.decision + reach, bounds[1]))
        )
        decision, predicted = comm_of(problem).bcast((decision, predicted))
        step = decisions.distance(decision, best.decision)
        if predicted <= NOISE * abs(best.value) or failures == FAILURES:
            return Optimum(best.decision, best.value, count, True)
        try:
            decrease = best.value - (point := problem.at(decision)).value
        except DivergenceError:
            decrease = -np.inf
        failures = 0 if decrease > 0.1 * predicted else failures + 1
        radius = (
            step / 3 if failures else 2 * radius if decrease > GOOD * predicted and step > BOUNDARY * radius else radius
        )
        if decrease > 0:
            best, model = point, _Quadratic(problem, point)
    return Optimum(best.decision, best.value, STEPS, False)
