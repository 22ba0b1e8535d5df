"""Gauss-Newton steps under linear constraints or with an L¹ penalty, each of which is a search of its own."""

from __future__ import annotations

from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

from hdsa_fe.linalg.arrays import Array
from hdsa_fe.optimization.minimization import solve
from hdsa_fe.optimization.newton_cg import NEWTON_CG, Move, NewtonCG, hessian_of


class _Model:
    """A point's Gauss-Newton model of the state's part, with the penalty itself. A value costs one Hessian action."""

    def __init__(self, point: Any, objective: Any, preconditioner: Any) -> None:
        self.objective, self.decisions, self.preconditioner = objective, objective.decisions, preconditioner
        self._center = point.decision
        self._whole = hessian_of(point, True)
        self._matrix = objective.penalty_hessian(point.decision, True)
        penalty = objective.penalty(point.decision)
        self._value = point.value - penalty.value
        self._slope = point.gradient - penalty.gradient

    def _curvature(self, directions: Array) -> Array:
        return self._whole(directions) - directions @ self._matrix

    def at(self, decision: Array) -> SimpleNamespace:
        step = decision - self._center
        penalty = self.objective.penalty(decision)
        curved = self._curvature(step[None])[0] if step.any() else step

        def hessian(gauss_newton: bool = False) -> Callable[[Array], Array]:
            matrix = self.objective.penalty_hessian(decision, gauss_newton)
            return lambda directions: self._curvature(directions) + directions @ matrix

        value = self._value + float(step @ (self._slope + curved / 2)) + penalty.value
        gradient = self._slope + curved + penalty.gradient
        return SimpleNamespace(decision=decision, value=value, gradient=gradient, hessian=hessian)


class ConstrainedSteps(NewtonCG):
    """A point between two that keep the constraints keeps them too, so a step can be shortened as any other."""

    def propose(self, point: Any, negligible: Callable[[float], float]) -> Move:
        model = _Model(point, self._objective, self.preconditioner)
        tolerance = negligible(point.value) / (abs(point.value) or 1.0)
        found = solve(model, point.decision, self._bounds, NEWTON_CG, tolerance / 10).optimum
        step = found.decision - point.decision
        decrease = max(point.value - found.value, 0.0)
        return self._comm.bcast(Move(step, decrease, found.converged))
