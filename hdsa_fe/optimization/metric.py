"""The inner product in which a field's Newton steps are as quick on any mesh: the penalty's, or the mass matrix's."""

from __future__ import annotations

from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
from mpi4py import MPI

from hdsa_fe.linalg.arrays import Array, digest
from hdsa_fe.linalg.operators import LinearSolver, distribute
from hdsa_fe.linalg.split_matrix import SplitMatrix, diagonal
from hdsa_fe.spaces.decisions import DecisionSpace

#: A penalty is taken as singular if it costs a constant less than this fraction of what its diagonal would.
SINGULAR = 1e-13
_LAST: WeakKeyDictionary[Any, Metric] = WeakKeyDictionary()


class Metric:
    """A definite matrix over a decision, by its inverse. If the decision is split, everything is collective.

    Attributes
    ----------
    mark
        Tells it from other matrices.
    has_penalty, is_penalty
        Whether it has the scale of a penalty; whether it is that one's Hessian itself, and so at most Gauss-Newton's.
    """

    def __init__(self, decisions: DecisionSpace, penalty: Any, mark: str) -> None:
        mass = decisions.matrices.mass
        ones = np.ones(decisions.size)
        probe = _probe(decisions.size)
        self.mark, self._partition, self._solver = mark, decisions.partition, None
        size = 0.0 if penalty is None else float(diagonal(penalty).sum())
        self.is_penalty = size > 0 and ones @ (penalty @ ones) > SINGULAR * size and diagonal(penalty).min() > 0
        self.has_penalty = size > 0
        factor = size / diagonal(mass).sum()
        self._diagonal = (factor or 1.0) * diagonal(mass)
        if size <= 0 or np.allclose(penalty @ probe, factor * (mass @ probe), rtol=1e-9, atol=0):
            self.is_penalty = False  # the diagonal of a mass matrix is as good as the whole, on any mesh
            return
        if not self.is_penalty:  # it gets as much mass as it has for a smooth change
            smooth = decisions.partition.whole(decisions.typical_steps()[0])
            penalty = penalty + float(smooth @ (penalty @ smooth) / (smooth @ (mass @ smooth))) / 10 * mass
        matrix = penalty.assembled() if isinstance(penalty, SplitMatrix) else distribute(penalty, MPI.COMM_SELF)
        # It is factored at any size: multigrid does not suit a Matérn prior's squared Laplacian.
        self._solver = LinearSolver(matrix, "metric_", definite=True)

    def solve(self, rows: Array) -> Array:
        """Apply the inverse to (count, decision size) duals."""
        if self._solver is None:
            return rows / self._diagonal
        return self._partition.whole(self._solver.solve(self._partition.own(rows)))


def _probe(size: int) -> Array:
    return np.cos(np.arange(size) ** 2.0)


def mark_of(penalty: Any, size: int) -> str:
    """Return a hash of a matrix that rounding does not change."""
    if penalty is None:
        return ""
    probe = _probe(size)
    product = penalty @ probe
    return digest(
        [f"{np.pi * value:.8e}" for value in (probe @ product, product @ product, np.roll(probe, 1) @ product)]
    )


def metric_of(decisions: DecisionSpace, penalty: Any) -> Metric:
    """Return the metric for a penalty's Hessian, or for None. The last one of each decision space keeps its factors."""
    mark = mark_of(penalty, decisions.size)
    last = _LAST.get(decisions)
    if last is None or last.mark != mark:
        _LAST[decisions] = last = Metric(decisions, penalty, mark)
    return last
