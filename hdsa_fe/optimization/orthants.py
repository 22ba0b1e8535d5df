"""Minimisation with an L¹ penalty, one orthant at a time. In each it is linear, and its kinks are bounds."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from hdsa_fe.linalg.arrays import Array
from hdsa_fe.optimization.deadline import has_time
from hdsa_fe.optimization.solvers import Bounds, Differentiable, Optimum, comm_of

MOST_ORTHANTS = 50
#: An entry this share of the training range from zero is put there. A solver's scaling rounds its bounds.
AT_ZERO = 1e-12


class _InOrthant:
    """A problem whose gradient at a kink is that from the side of some signs."""

    def __init__(self, problem: Differentiable, slopes: Array) -> None:
        self.problem, self.slopes, self.decisions = problem, slopes, problem.decisions
        self.objective, self.preconditioner = (getattr(problem, name, None) for name in ("objective", "preconditioner"))

    def at(self, decision: Array) -> _OrthantPoint:
        return _OrthantPoint(self.problem.at(decision), self.slopes)


class _OrthantPoint:
    def __init__(self, point: Any, slopes: Array) -> None:
        self._point, self._slopes = point, slopes

    def __getattr__(self, name: str) -> Any:
        return getattr(self._point, name)

    @cached_property
    def gradient(self) -> Array:
        return self._point.gradient + self._slopes * (self._point.decision == 0)


def over_orthants(
    problem: Differentiable,
    start: Array,
    bounds: Bounds,
    weights: Array,
    tolerance: float,
    minimum: Callable[[Differentiable, Array, Bounds], Optimum],
) -> Optimum:
    """Minimise a problem that contains weights · |z|, with a function that minimises smooth ones within bounds.

    An entry at zero changes its side when the rest of the gradient pulls it over by more than its weight.
    """
    comm, (lower, upper) = comm_of(problem), bounds
    point = problem.at(np.clip(start, *bounds))
    evaluations = 0
    signs = None
    found: Optimum | None = None
    for _ in range(MOST_ORTHANTS):
        decision, pull = point.decision, -point.gradient
        wanted = np.where(
            decision != 0, np.sign(decision), np.where((pull > 0) & (upper > 0) | (lower >= 0), 1.0, -1.0)
        )
        wanted = comm.bcast(wanted)
        if found is not None and not comm.bcast(bool(((wanted != signs) & (np.abs(pull) > weights)).any())):
            return replace(found, evaluations=evaluations)
        signs, is_kinked = wanted, weights > 0
        box = (
            np.where(is_kinked & (signs > 0), np.maximum(lower, 0.0), lower),
            np.where(is_kinked & (signs < 0), np.minimum(upper, 0.0), upper),
        )
        earlier = found
        found = minimum(_InOrthant(problem, weights * signs), decision, box)
        is_zero = is_kinked & (np.abs(found.decision) < AT_ZERO * problem.decisions.width)
        point = problem.at(np.clip(np.where(is_zero, 0.0, found.decision), *bounds))
        found, evaluations = replace(found, decision=point.decision), evaluations + found.evaluations + 1
        if not has_time(comm) or (earlier and comm.bcast(earlier.value - found.value <= tolerance * abs(found.value))):
            return replace(found, evaluations=evaluations)
    assert found is not None
    return replace(found, evaluations=evaluations, converged=False)
