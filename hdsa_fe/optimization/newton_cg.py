"""Inexact Gauss-Newton and Newton steps within bounds, by preconditioned conjugate gradients.

With the prior as the preconditioner, the iterations follow the number of directions that the data inform, and not the
mesh (Villa, Petra and Ghattas, 2021).
"""

from __future__ import annotations

import inspect
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
from mpi4py import MPI

from hdsa_fe.errors import InputError
from hdsa_fe.linalg.arrays import Array
from hdsa_fe.optimization.deadline import has_time
from hdsa_fe.optimization.metric import metric_of
from hdsa_fe.optimization.objectives.sensors import Sensors
from hdsa_fe.optimization.objectives.tracking import Tracking
from hdsa_fe.optimization.solvers import Bounds
from hdsa_fe.spaces.decisions import DecisionSpace

NEWTON_CG = "newton-cg"
#: The most iterations for one set of free entries, and the most such sets in one step.
MOST_ITERATIONS, MOST_SETS = 500, 12
#: A first step leaves this share of its model's decrease, and a later one that of the last prediction's error.
FIRST_FORCING, OF_ERROR = 0.01, 0.1
#: Gauss-Newton gives way to Newton when a step gains less than the first share of the value, and misses by the second.
SLOW, MISSED = 0.1, 0.5
#: The bound on what is left may be this many times what counts as little, if an estimate says that it is little.
LOOSENESS = 10.0
#: A fit's whole Hessian is not followed along a direction with less than this share of the penalty's curvature.
FLAT = 0.25
#: So many directions are kept for the uncertainty.
KEPT_DIRECTIONS = 15
Action = Callable[[Array], Array]


class Move(NamedTuple):
    """A (decision size,) step, the decrease that is predicted for it, and whether its search was finished."""

    step: Array
    decrease: float
    is_whole: bool = True


def hessian_of(point: Any, gauss_newton: bool) -> Action:
    """Return a point's Hessian; without the model's second derivative if that is wanted, and if it can do so."""
    takes = {"gauss_newton", "options"} & set(inspect.signature(point.hessian).parameters)
    return point.hessian(gauss_newton=True) if gauss_newton and takes else point.hessian()


class NewtonCG:
    """Proposes the steps of one search. Everything is collective.

    Parameters
    ----------
    decisions, objective, bounds, comm
        The objective may be None.
    is_quadratic
        Whether the quadratic model is known to be exact, so that one step should reach the minimum.
    preconditioner : callable (metric) -> action, optional
        Gives an inverse that is nearer the Hessian's than the metric's own.

    Attributes
    ----------
    is_exact
        Whether it has gone over to the whole Hessian.
    """

    def __init__(
        self,
        decisions: DecisionSpace,
        objective: Any,
        bounds: Bounds,
        comm: MPI.Comm,
        is_quadratic: bool = False,
        preconditioner: Any = None,
    ) -> None:
        self.decisions, self._objective, self._bounds, self._comm = decisions, objective, bounds, comm
        self._forcing = 0.0 if is_quadratic else FIRST_FORCING
        self.is_exact = False
        # Only in a fit do small residuals make Gauss-Newton nearly exact. A compliance has no such curvature at all.
        self._is_fit = objective is None or any(
            isinstance(each, Sensors | Tracking) for _, each in objective.summands()
        )
        self._wants_exact = not (self._is_fit or is_quadratic)
        self.preconditioner = preconditioner
        self._directions: deque[Array] = deque(maxlen=KEPT_DIRECTIONS)

    def last_directions(self) -> Array:
        """Return the search's last (count, decision size) directions, each with a curvature of one."""
        return np.reshape(self._directions, (-1, self.decisions.size))

    def _dot(self, first: Array, second: Array) -> float:
        """All ranks take the first one's number, so that rounding cannot send them different ways."""
        return self._comm.bcast(float(first @ second)) if self._comm.size > 1 else float(first @ second)

    def _apply(self, direction: Array) -> Array:
        return self._hessian(direction[None])[0]

    def _is_done(self, residual: Array, size: float, gains: list[float], enough: float) -> bool:
        """Tell whether little enough is left to gain. `size` is the residual's square in the preconditioner.

        The Hessian is no less than the penalty's, so half the square in that bounds what is left. A learned
        preconditioner alone would overlook the directions that the readings no longer inform.
        """
        metric = self._metric
        is_learned = self.preconditioner is not None
        if metric.is_penalty and not (is_learned or self.is_exact) and size / 2 <= enough:
            return True
        window = max(2, len(gains) // 3)  # the latter third of the iterations gains about as much as is left
        has_stalled = len(gains) > window and sum(gains[-window:]) <= enough
        if not (has_stalled or (is_learned and metric.is_penalty and size / 2 <= enough)):
            return False
        if not (metric.is_penalty or (is_learned and metric.has_penalty)):
            return True
        square = self._dot(residual, metric.solve(residual[None])[0]) if is_learned else size
        # Nothing has tested a first step, so its whole decrease counts as in doubt anyway.
        return square / 2 <= max(LOOSENESS * enough, sum(gains) / 2 if self._forcing == FIRST_FORCING else 0.0)

    def _conjugate_gradients(self, slope: Array, free: Array, enough: Callable[[float], float]) -> tuple[Move, Array]:
        """Minimise the model over the free entries. Returns the move, and the Hessian's action on its step."""
        precondition = self._metric.solve if self.preconditioner is None else self.preconditioner(self._metric)
        step = np.zeros(len(slope))
        curved = np.zeros(len(slope))
        residual = -slope * free
        gains: list[float] = []
        direction = precondition(residual[None])[0] * free
        size = self._dot(residual, direction)
        while size > 0 and not self._is_done(residual, size, gains, enough(sum(gains))):
            if len(gains) == MOST_ITERATIONS or not has_time(self._comm):
                return Move(step, sum(gains), False), curved
            curvature = self._dot(direction, applied := self._apply(direction))
            if self._floor is not None and curvature < (least := FLAT * self._dot(direction, self._floor @ direction)):
                if not gains:  # the penalty's curvature says how far to go
                    length = FLAT * size / least
                    return Move(length * direction, length * size / 2, False), length * applied
                return Move(step, sum(gains), False), curved
            if not curvature > 0 and gains:
                break
            # Along a direction without curvature, the step goes half the training range.
            length = size / curvature if curvature > 0 else 0.5 / np.abs(direction / self.decisions.width).max()
            step, curved = step + length * direction, curved + length * applied
            if curvature > 0:
                self._directions.append(direction / np.sqrt(curvature))
            gains.append(length * size - length**2 * curvature / 2)
            if not curvature > 0:
                break
            residual = residual - length * applied * free
            smoothed = precondition(residual[None])[0] * free
            earlier = size
            size = self._dot(residual, smoothed)
            if size <= 1e-20 * earlier:
                break
            direction = smoothed + size / earlier * direction
        return Move(step, sum(gains)), curved

    def _within(self, step: Array, slope: Array, room: Bounds) -> tuple[Array, Array, float]:
        """Cut a step at the bounds, and shorten it until the model falls. Returns it, its action and the decrease."""
        for _ in range(10):
            cut = np.clip(step, *room)
            if (along := self._dot(slope, cut)) < 0:
                curvature = self._dot(cut, curved := self._apply(cut))
                if (length := min(-along / curvature, 1.0) if curvature > 0 else 1.0) > 0.3:
                    return length * cut, length * curved, -length * along - length**2 * curvature / 2
            step = step / 4
        return 0 * step, 0 * step, 0.0

    def propose(self, point: Any, negligible: Callable[[float], float]) -> Move:
        """Minimise a point's quadratic model within the bounds. `negligible(value)` is the loss that counts as none."""
        if self._wants_exact and not self.is_exact:
            with suppress(InputError):  # a model may have no second derivative
                point.hessian()
                self.is_exact = True
        self._hessian = hessian_of(point, not self.is_exact)
        total = np.zeros(len(point.decision))
        gained = 0.0
        penalty = None if self._objective is None else self._objective.penalty_hessian(point.decision, True)
        self._metric = metric_of(self.decisions, penalty)
        slope = point.gradient
        self._floor = penalty if self.is_exact and self._is_fit and self._metric.is_penalty else None

        def enough(more: float) -> float:
            return max(negligible(point.value - gained - more), self._forcing * (gained + more))

        margin, is_whole = 1e-12 * self.decisions.width, False
        for _ in range(MOST_SETS):
            room = self._bounds[0] - point.decision - total, self._bounds[1] - point.decision - total
            free = ~(((room[0] >= -margin) & (slope >= 0)) | ((room[1] <= margin) & (slope <= 0)))
            (step, decrease, is_finished), curved = self._conjugate_gradients(slope, self._comm.bcast(free), enough)
            is_small = decrease <= enough(0.0)
            if is_cut := self._comm.bcast(bool(((step < room[0]) | (step > room[1])).any())):
                step, curved, decrease = self._within(step, slope, room)
            total, slope, gained = total + step, slope + curved, gained + decrease
            is_whole = is_finished and (is_small or (self._comm.bcast(bool(free.all())) and not is_cut))
            if is_whole or not is_finished or not decrease > 0:
                break
        return Move(self._comm.bcast(total), gained, is_whole)

    def shortened(self, move: Move, point: Any, actual: float) -> Move:
        """Return the next try, after a move has not lowered the value: the least of a parabola along it."""
        slope = self._dot(point.gradient, move.step)
        length = float(np.clip(slope / (2 * (slope + actual)), 0.1, 0.5)) if slope + actual < 0 else 0.5
        return Move(length * move.step, length * (2 - length) * move.decrease, False)

    def judge(self, move: Move, point: Any, actual: float) -> None:
        """Learn from the decrease that a move from a point has given."""
        error = abs(actual - move.decrease) / move.decrease
        self._forcing = min(OF_ERROR * error, 0.1)
        self._wants_exact = actual < SLOW * abs(point.value) and error > MISSED
