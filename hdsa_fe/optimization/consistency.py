"""First-order consistency: a corrected problem whose gradient equals the full model's at one point."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from contextlib import suppress
from functools import cached_property

import numpy as np

from hdsa_fe.errors import DivergenceError
from hdsa_fe.fom.linearization import Operator
from hdsa_fe.linalg.arrays import Array
from hdsa_fe.optimization.objectives.base import Objective
from hdsa_fe.optimization.objectives.limits import limits_of
from hdsa_fe.optimization.reduced import ReducedProblem
from hdsa_fe.optimization.trust_region import SMALL_STEP


class ConsistentProblem:
    """f(z) g(c · (z − center)) + penalty, where f is the state's part of a corrected problem.

    The error of a gradient shrinks with the objective. An added linear term would not, and overshoots on long steps,
    so the logarithm's gradient is matched instead. g(s) = 1 + s + s²/2 stays above ½, since one gradient does not show
    that f falls for ever. Where f is not positive at the center, or holds the multipliers of limits, the linear
    term has to do.

    Parameters
    ----------
    problem
    gradient : (decision size,)
        The full objective's dual gradient at the center. Entries that are NaN stay uncorrected.
    center : (decision size,), optional
        The default is the discrepancy's.
    others
        Pairs of a decision and the full gradient there. Each may add curvature, the nearest last.
    """

    def __init__(
        self,
        problem: ReducedProblem,
        gradient: Array,
        center: Array | None = None,
        others: Sequence[tuple[Array, Array]] = (),
    ) -> None:
        self.problem, self.decisions = problem, problem.decisions
        self.center = problem.discrepancy.center if center is None else center
        point = problem.at(self.center)
        missing = np.nan_to_num(gradient - point.gradient)
        size = point.value - problem.objective.penalty(self.center).value
        scales = size > 0 and not limits_of(problem.objective)
        self.rate: Array = missing / size if scales else 0 * missing
        self.tilt: Array = 0 * missing if scales else missing
        #: The term ½ Σ weight (direction · (z − center))² is added.
        self.directions = np.empty((0, len(gradient)))
        self.weights = np.empty(0)
        for other, slope in sorted(others, key=lambda pair: -self.decisions.distance(pair[0], self.center)):
            with suppress(DivergenceError):
                self._add_secant(other - self.center, slope - gradient, self.at(other).gradient - gradient)

    def _add_secant(self, step: Array, actual: Array, expected: Array) -> None:
        """Add the curvature that is missing along a step. Taking any away could leave a function with no minimum."""
        curvature, known = actual @ step, expected @ step
        if curvature > max(known, 0) and self.decisions.distance(step, 0 * step) >= SMALL_STEP:
            self.directions = np.vstack([self.directions, actual])
            self.weights = np.append(self.weights, (curvature - known) / curvature**2)

    @property
    def objective(self) -> Objective:
        """The corrected problem's."""
        return self.problem.objective

    def with_objective(self, objective: Objective) -> ConsistentProblem:
        """Return the same correction of a problem whose limits have other multipliers. Collective."""
        other = copy.copy(self)
        other.problem = self.problem.with_objective(objective)
        return other

    def at(self, decision: Array) -> ConsistentPoint:
        """Solve the reduced model at a flat decision."""
        return ConsistentPoint(self, decision)


class ConsistentPoint:
    """The value and exact derivatives at one decision."""

    def __init__(self, consistent: ConsistentProblem, decision: Array) -> None:
        self._consistent = consistent
        self._point = consistent.problem.at(decision)
        self.decision = self._point.decision
        step = decision - consistent.center
        penalty, self._in_penalty = consistent.problem.objective.penalty(decision)
        self._size = self._point.value - penalty
        moved = consistent.rate @ step
        self._factor = 1 + moved + moved**2 / 2
        self._growth = 1 + moved
        self._bent = consistent.weights * (consistent.directions @ step) @ consistent.directions
        self.value = float(self._size * self._factor + penalty + (consistent.tilt + self._bent / 2) @ step)

    def trajectory(self) -> Array:
        """Return the corrected problem's (times, local_size) state."""
        return self._point.trajectory()

    @cached_property
    def gradient(self) -> Array:
        """The (decision size,) dual gradient."""
        slope = self._point.gradient - self._in_penalty
        return (
            self._factor * slope
            + self._size * self._growth * self._consistent.rate
            + self._in_penalty
            + self._consistent.tilt
            + self._bent
        )

    def hessian(self, gauss_newton: bool = False) -> Operator:
        """Return the Hessian's action on (count, decision size) directions."""
        plain = self._point.hessian(gauss_newton)
        rate = self._consistent.rate
        matrix = self._consistent.objective.penalty_hessian(self.decision, gauss_newton)
        partner = self._growth * (self._point.gradient - self._in_penalty) + self._size / 2 * rate

        def action(directions: Array) -> Array:
            penalty = directions @ matrix
            mixed = np.outer(directions @ rate, partner) + np.outer(directions @ partner, rate)
            bent = self._consistent.weights * (directions @ self._consistent.directions.T) @ self._consistent.directions
            return self._factor * (plain(directions) - penalty) + mixed + penalty + bent

        return action
