"""A reduced problem that is small in the decision too.

A projection sees a large `Field` z only through a few products c = D z. Under a quadratic penalty with the Hessian R
and the minimum z₀, the optimum then lies in z₀ + span(R⁻¹Dᵀ): any other part changes no state, and costs penalty. So a
search in that span loses nothing, and none of its iterations grows with the mesh.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from weakref import WeakKeyDictionary

import numpy as np
import scipy.linalg

from hdsa_fe.fom.linearization import Operator
from hdsa_fe.linalg.arrays import Array
from hdsa_fe.optimization.descent import descend
from hdsa_fe.optimization.metric import Metric, metric_of
from hdsa_fe.optimization.newton_cg import NewtonCG
from hdsa_fe.optimization.objectives.limits import limits_of
from hdsa_fe.optimization.reduced import ReducedProblem
from hdsa_fe.optimization.solvers import Optimum, comm_of
from hdsa_fe.optimization.state_terms import Changes
from hdsa_fe.rom.base import Compressed
from hdsa_fe.spaces.decisions import DecisionSpace
from hdsa_fe.spaces.numbers import Vector

#: So many whole fields are held at once.
BLOCK = 30
#: For each basis: the last D, the mark of the last R, and the root of D R⁻¹ Dᵀ.
_ROOTS: WeakKeyDictionary[object, tuple[Array, str, Array]] = WeakKeyDictionary()


def _root(basis: object, compressed: Compressed, metric: Metric) -> Array:
    """Return (directions, products) orthogonal rows whose Gram matrix is D R⁻¹ Dᵀ."""
    duals, mark, root = _ROOTS.get(basis, (None, "", None))
    if root is None or duals is not compressed.duals or mark != metric.mark:
        units = np.eye(len(compressed.duals))
        blocks = np.split(units, range(BLOCK, len(units), BLOCK))
        gram = np.vstack([compressed.products(metric.solve(compressed.transposed(block))) for block in blocks])
        values, vectors = np.linalg.eigh((gram + gram.T) / 2)
        kept = values > 1e-13 * values.max()
        root = (vectors[:, kept] * np.sqrt(values[kept])).T
        _ROOTS[basis] = compressed.duals, metric.mark, root
    return root


class ActiveSubspace:
    """The problem in coordinates a of that span, in which the penalty is its least plus ½ |a|². Collective."""

    def __init__(self, problem: ReducedProblem, compressed: Compressed, metric: Metric, start: Array) -> None:
        self.objective, self.term, self.compressed, self._metric = problem.objective, problem.term, compressed, metric
        self.root = comm_of(problem).bcast(_root(problem.model.basis, compressed, metric))
        self.decisions: DecisionSpace = Vector(len(self.root), training_range=(-1, 1))
        self._origin = start - metric.solve(self.objective.penalty(start).gradient[None])[0]
        self.least_penalty = self.objective.penalty(self._origin).value
        self.offset, at_start = compressed.products(np.array([self._origin, start]))
        self._inverse = self.root / np.sum(self.root**2, axis=1, keepdims=True)
        self._start = self._inverse @ (at_start - self.offset)
        self._latest: _Point | None = None

    @classmethod
    def of(cls, problem: ReducedProblem, start: Array) -> ActiveSubspace | None:
        """Return one, unless something but a definite quadratic penalty sees the whole of the decision."""
        objective, decisions = problem.objective, problem.decisions
        if objective.sees_decision or decisions.constraints or np.any(objective.kinks) or limits_of(objective):
            return None
        is_inside = ((decisions.lower < start) & (start < decisions.upper)).all()
        if not is_inside or objective.penalty_hessian(start) is not objective.penalty_matrix:
            return None
        if (compressed := problem.model.compressed(start)) is None:
            return None
        metric = metric_of(decisions, objective.penalty_matrix)
        return cls(problem, compressed, metric, start) if metric.is_penalty else None

    def at(self, coordinates: Array) -> _Point:
        """Solve the reduced model at (directions,) coordinates."""
        self._latest = _Point(self, coordinates)
        return self._latest

    def _preconditioner(self, _: Metric) -> Callable[[Array], Array]:
        """Invert the whole Gauss-Newton Hessian at the latest point, which is one block of actions here."""
        assert self._latest is not None
        matrix = self._latest.hessian(gauss_newton=True)(np.eye(self.decisions.size))
        try:
            factor = scipy.linalg.cho_factor(matrix)
        except np.linalg.LinAlgError:  # the objective is not convex in the state
            return np.asarray
        return lambda duals: scipy.linalg.cho_solve(factor, duals.T, check_finite=False).T

    def optimum(self, tolerance: float, iterations: int) -> Optimum:
        """Search from the start, and return the optimum as a whole decision. It may lie outside the bounds."""
        bounds = self.decisions.lower, self.decisions.upper
        steps = NewtonCG(self.decisions, None, bounds, comm_of(self), preconditioner=self._preconditioner)
        found = descend(self, steps, self._start, bounds, tolerance, iterations)
        duals = self.compressed.transposed(found.decision[None] @ self._inverse)
        return replace(found, decision=self._origin + self._metric.solve(duals)[0])


class _Point:
    def __init__(self, problem: ActiveSubspace, coordinates: Array) -> None:
        self.decision, self._root, self._term = coordinates, problem.root, problem.term
        self._linearization = problem.compressed.linearize(problem.offset + coordinates @ problem.root)
        self._arguments = self._linearization.state, np.empty(0)
        value, self._in_state, *_ = self._term.evaluate(*self._arguments)
        self.value = value + problem.least_penalty + coordinates @ coordinates / 2

    @cached_property
    def gradient(self) -> Array:
        return self._root @ self._linearization.adjoint(self._in_state[None])[0] + self.decision

    def hessian(self, gauss_newton: bool = False) -> Operator:
        linearization = self._linearization

        def curvature(tangents: Array) -> Array:
            return self._term.curvature(*self._arguments, Changes(tangents, np.empty((len(tangents), 0)))).in_state

        def first_order(directions: Array) -> Array:
            return linearization.adjoint(curvature(linearization.tangent(directions)))

        through_model = first_order if gauss_newton else linearization.hessian(self._in_state, curvature)
        return lambda directions: through_model(directions @ self._root) @ self._root.T + directions
