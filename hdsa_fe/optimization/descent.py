"""A search in which each step is tried by one evaluation. Whoever makes those decides how many there are."""

from __future__ import annotations

from typing import Any

import numpy as np
from mpi4py import MPI

from hdsa_fe.errors import DivergenceError
from hdsa_fe.linalg.arrays import Array
from hdsa_fe.optimization.asymptotes import Asymptotes
from hdsa_fe.optimization.deadline import has_time
from hdsa_fe.optimization.newton_cg import Move, NewtonCG
from hdsa_fe.optimization.progress import report
from hdsa_fe.optimization.solvers import ROUNDING, Bounds, Differentiable, Optimum, comm_of

#: A search gives up after so many failures in a row.
MOST_FAILURES = 8
#: An objective that goes to zero is measured against this share of its first value.
LEAST_SIZE = 1e-9
#: A first-order method has about so many of its present steps' gains still before it.
STEPS_AHEAD = 20
#: A function is far from quadratic if a step of less than the first share of its value misses by the second.
SHORT, MISSED = 0.1, 0.6


class Descent:
    """Everything is collective.

    Parameters
    ----------
    steps, first, bounds, comm
    tolerance
        The share of the value that is not worth a step.

    Attributes
    ----------
    best
        The point of least value.
    ratio, failures
        The last step's actual over its predicted decrease, or None; how many steps in a row have failed.
    is_rough
        Whether even a short Newton step has missed its prediction. A small prediction may then be a mere plateau.
    """

    def __init__(
        self, steps: NewtonCG | Asymptotes, first: Any, bounds: Bounds, comm: MPI.Comm, tolerance: float
    ) -> None:
        self.steps, self.best, self._bounds, self._comm, self.tolerance = steps, first, bounds, comm, tolerance
        self._move: Move | None = None
        self.ratio: float | None = None
        self.failures = 0
        self._first_value = comm.bcast(first.value)
        self._promised, self.is_rough = np.inf, False
        # A large constant in the objective must not end the search.
        self._variation = comm.bcast(float(np.abs(first.gradient * steps.decisions.width).sum()))
        report(first)

    def negligible(self, value: float) -> float:
        """Return the loss that counts as none at a value."""
        size = max(min(abs(value), self._variation), LEAST_SIZE * min(abs(self._first_value), self._variation))
        return self._comm.bcast(max(self.tolerance * size, ROUNDING * abs(value)))

    @property
    def move(self) -> Move:
        """The next step from the best point."""
        if self._move is None:
            self._move = self.steps.propose(self.best, self.negligible)
        return self._move

    @property
    def trial(self) -> Array:
        """The (decision size,) decision to evaluate next."""
        return np.clip(self.best.decision + self.move.step, *self._bounds)

    @property
    def gap(self) -> float:
        """By about how much the best value exceeds the minimum."""
        return self.move.decrease * (STEPS_AHEAD if isinstance(self.steps, Asymptotes) else 1)

    @property
    def is_over(self) -> bool:
        """Whether no further evaluation would help."""
        return self.failures >= MOST_FAILURES or not self.gap > self.negligible(self.best.value)

    @property
    def has_converged(self) -> bool:
        """Whether a whole step promises nothing, or the last such promised no more than rounding can hide."""
        return self.is_over and (self.move.is_whole or self._promised <= 100 * self.negligible(self.best.value))

    def tell(self, point: Any) -> None:
        """Take the point at the trial decision, or None if the model has diverged there."""
        move = self.move
        actual = self._comm.bcast(-np.inf if point is None else self.best.value - point.value)
        self.ratio = actual / move.decrease
        self._promised = self._promised if self.failures else self.gap
        if isinstance(self.steps, NewtonCG) and move.is_whole and move.decrease < SHORT * abs(self.best.value):
            self.is_rough |= not abs(self.ratio - 1) <= MISSED
        if actual > 0:
            self.steps.judge(move, self.best, actual)
            self.best, self._move, self.failures, self._promised = point, None, 0, np.inf
            report(point)
        else:
            self._move, self.failures = self.steps.shortened(move, self.best, actual), self.failures + 1


def descend(
    problem: Differentiable, steps: NewtonCG | Asymptotes, start: Array, bounds: Bounds, tolerance: float, most: int
) -> Optimum:
    """Take up to so many steps from a start that keeps whatever they keep."""
    comm, evaluations = comm_of(problem), 1
    descent = Descent(steps, problem.at(start), bounds, comm, tolerance)
    while evaluations <= most and has_time(comm) and not descent.is_over and has_time(comm):
        evaluations += 1
        try:
            descent.tell(problem.at(descent.trial))
        except DivergenceError:
            descent.tell(None)
    converged = evaluations <= most and has_time(comm) and descent.has_converged
    return Optimum(descent.best.decision, descent.best.value, evaluations, converged)
