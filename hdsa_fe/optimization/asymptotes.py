"""Steps for a design within bounds and linear constraints, such as a topology with a volume budget.

This is the method of moving asymptotes (Svanberg, 1987) in its diagonal quadratic form (Groenwold, Etman and Wood,
2010). A step is then a projection onto the constraints, so every point keeps them, and no step depends on the mesh.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from mpi4py import MPI

from hdsa_fe.linalg.arrays import Array
from hdsa_fe.linalg.split_matrix import diagonal
from hdsa_fe.optimization.newton_cg import Move
from hdsa_fe.optimization.solvers import Bounds
from hdsa_fe.spaces.decisions import DecisionSpace

ASYMPTOTES = "mma"
#: The asymptotes' first distance, as a fraction of the training range, and its limits.
FIRST, NEAREST, FARTHEST = 0.5, 1e-4, 10.0
#: The distance grows by the first factor for an entry that keeps its direction, and else shrinks by the second.
GROWTH, SHRINKING = 1.3, 0.6
#: Every entry has the curvature that this share of the mean slope would give it.
LEAST_SLOPE = 0.05


class Asymptotes:
    """It has the methods of `NewtonCG`. `keeps` says whether the constraints are its work."""

    def __init__(self, decisions: DecisionSpace, bounds: Bounds, comm: MPI.Comm, keeps: bool) -> None:
        self.decisions, self._bounds, self._comm = decisions, bounds, comm
        self._keeps = keeps
        self._direction = np.zeros(decisions.size)
        self._distances = FIRST * decisions.width
        self._last = np.zeros(decisions.size)
        volumes = diagonal(decisions.matrices.mass)
        self._shares = volumes / volumes.sum()

    def propose(self, point: Any, negligible: Callable[[float], float] | None = None) -> Move:
        """Minimise the separable model around a point that keeps the constraints."""
        slope, width = point.gradient, self.decisions.width
        usual = np.abs(slope * width).sum() * self._shares / width
        if not usual.any():
            return Move(0 * slope, 0.0)
        curvatures = 2 * (np.abs(slope) + LEAST_SLOPE * usual) / self._distances
        box = np.clip([point.decision - self._distances, point.decision + self._distances], *self._bounds)
        scales = curvatures**-0.5
        weighted = replace(self.decisions.constraints, width=scales * np.median(width / scales))
        free = point.decision - slope / curvatures
        step = self._comm.bcast((weighted.nearest(free, *box) if self._keeps else np.clip(free, *box)) - point.decision)
        self._direction = step / (np.sqrt(step @ (curvatures * step)) or 1.0)
        return Move(step, self._comm.bcast(float(-step @ (slope + curvatures * step / 2))))

    def last_directions(self) -> Array:
        """Return the last step, with a curvature of one."""
        return self._direction[None]

    def shortened(self, move: Move, point: Any, actual: float) -> Move:
        """Return the next try, after a move has not lowered the value."""
        self._distances = self._distances / 2
        return self.propose(point)._replace(is_whole=False)

    def judge(self, move: Move, point: Any, actual: float) -> None:
        """Move the asymptotes."""
        turns = np.sign(move.step * self._last)
        width = self.decisions.width
        factors = np.select([turns > 0, turns < 0], [GROWTH, SHRINKING], 1.0)
        self._distances = np.clip(factors * self._distances, NEAREST * width, FARTHEST * width)
        self._last = move.step
