"""The state's part of an objective, as a function f(x, k) of reduced data.

The state is u = lift(x) + Σ_l k_l fields[l]: x is a reduced model's (times, coordinates) trajectory,
and k holds the coefficients of a few trajectories on the mesh, which carry the discrepancy.
"""

from __future__ import annotations

import copy
from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np

from hdsa_fe.linalg.arrays import Array
from hdsa_fe.linalg.lowrank import Factored
from hdsa_fe.linalg.operators import total
from hdsa_fe.optimization.objectives import Objective
from hdsa_fe.rom.pod import Basis


class StateTerm(ABC):
    """See the module. Changes come in blocks: dx is (count, times, coordinates) and dk is (count, fields)."""

    def __init__(self, objective: Objective, basis: Basis | None) -> None:
        self.objective, self.basis = objective, basis
        self.comm = objective.space.comm
        self.samples = range(len(objective.times))
        self.fields: Sequence[Array] = []

    def with_fields(self, fields: Sequence[Array]) -> StateTerm:
        """Return a copy that adds the given (times, local_size) trajectories. Collective."""
        other = copy.copy(self)
        other.fields = fields
        return other

    def _sampled(self, x: Array, k: Array) -> Array:
        """Return the state on the mesh, at the objective's times."""
        state = x.copy() if self.basis is None else self.basis.lift(x)
        for coefficient, field in zip(k, self.fields, strict=True):
            state += coefficient * field
        return self.objective.sample(state)

    def gradient_on_mesh(self, x: Array, k: Array) -> Array:
        """Return the (times, local_size) dual J_u. Collective."""
        return self.objective.spread(self.objective.slopes(self._sampled(x, k), self.samples))

    @abstractmethod
    def evaluate(self, x: Array, k: Array) -> tuple[float, Array, Array]:
        """Return f and its gradients in x and in k."""

    @abstractmethod
    def curvature(self, x: Array, k: Array, dx: Array, dk: Array) -> tuple[Array, Array]:
        """Return the changes of the two gradients."""

    @abstractmethod
    def curvature_on_mesh(self, x: Array, k: Array, dx: Array, dk: Array, energy: float) -> Factored:
        """Return the changes of J_u, losing at most about the fraction `energy` of their squares. Collective."""


class LiftedTerm(StateTerm):
    """Any objective: every evaluation works on the mesh, and is collective."""

    def _pull_back(self, dual: Array) -> tuple[Array, Array]:
        in_fields = total([np.vdot(dual, field) for field in self.fields], self.comm)
        return dual if self.basis is None else self.basis.restrict(dual), in_fields

    def _curvatures(self, x: Array, k: Array, dx: Array, dk: Array) -> Array:
        state = self._sampled(x, k)
        changes = (self._sampled(*change) for change in zip(dx, dk, strict=True))
        return self.objective.spread(np.array([self.objective.curvatures(state, u, self.samples) for u in changes]))

    def evaluate(self, x: Array, k: Array) -> tuple[float, Array, Array]:
        value = self.objective.weights @ self.objective.densities(self._sampled(x, k), self.samples)
        return float(value), *self._pull_back(self.gradient_on_mesh(x, k))

    def curvature(self, x: Array, k: Array, dx: Array, dk: Array) -> tuple[Array, Array]:
        in_x, in_k = zip(*map(self._pull_back, self._curvatures(x, k, dx, dk)), strict=True)
        return np.array(in_x), np.array(in_k)

    def curvature_on_mesh(self, x: Array, k: Array, dx: Array, dk: Array, energy: float) -> Factored:
        return Factored.compress(self._curvatures(x, k, dx, dk), self.comm, energy)


class QuadraticTerm(StateTerm):
    """A quadratic objective, reduced once: `evaluate` and `curvature` never touch the mesh."""

    basis: Basis

    def __init__(self, objective: Objective, basis: Basis) -> None:
        super().__init__(objective, basis)
        zero = np.zeros((len(objective.times), objective.space.local_size))
        self.constant = float(objective.weights @ objective.densities(zero, self.samples))
        self._slope_on_mesh = objective.slopes(zero, self.samples)
        self.slope = objective.spread(basis.restrict(self._slope_on_mesh))
        self.matrix = np.vstack([basis.restrict(self._apply(panel)) for panel in basis.panels()])
        self.cross = np.empty((0, *self.slope.shape))
        self.field_slope, self.field_matrix = np.empty(0), np.empty((0, 0))

    def _apply(self, rows: Array) -> Array:
        return self.objective.curvatures(rows, rows, [0] * len(rows))

    def with_fields(self, fields: Sequence[Array]) -> StateTerm:
        other, objective = copy.copy(self), self.objective
        other.fields = fields
        other.cross = np.empty((len(fields), *self.slope.shape))
        products = np.empty((len(fields), len(fields) + 1))
        for index, field in enumerate(fields):
            sampled = objective.sample(field)
            dual = objective.spread(self._apply(sampled))
            other.cross[index] = self.basis.restrict(dual)
            products[index, 0] = objective.weights @ np.einsum("tn,tn->t", sampled, self._slope_on_mesh)
            products[index, 1:] = [np.vdot(dual, second) for second in fields]
        products = total(products, self.comm)
        other.field_slope, other.field_matrix = products[:, 0], products[:, 1:]
        return other

    def evaluate(self, x: Array, k: Array) -> tuple[float, Array, Array]:
        (in_x,), (in_k,) = self.curvature(x, k, x[None], k[None])
        value = self.constant + np.vdot(x, self.slope + in_x / 2) + k @ (self.field_slope + in_k / 2)
        return float(value), self.slope + in_x, self.field_slope + in_k

    def curvature(self, x: Array, k: Array, dx: Array, dk: Array) -> tuple[Array, Array]:
        in_x = self.objective.spread(self.objective.sample(dx) @ self.matrix) + np.tensordot(dk, self.cross, 1)
        return in_x, np.tensordot(dx, self.cross, ((1, 2), (1, 2))) + dk @ self.field_matrix

    def curvature_on_mesh(self, x: Array, k: Array, dx: Array, dk: Array, energy: float) -> Factored:
        seen = np.flatnonzero(self.matrix.any(axis=1))
        rows, coefficients = [self._apply(self.basis.lift(np.eye(self.basis.size)[seen]))], [dx[:, :, seen]]
        for change, field in zip(dk.T, self.fields, strict=True):
            if change.any():
                factored = Factored.compress(self._apply(field)[None], self.comm, energy)
                rows.append(factored.rows)
                coefficients.append(change[:, None, None] * factored.coefficients)
        return Factored(self.objective.spread(self.objective.sample(np.dstack(coefficients))), np.vstack(rows))


def state_term(objective: Objective, basis: Basis | None) -> StateTerm:
    """Reduce the state's part of an objective as far as its form allows. Collective."""
    if objective.quadratic and basis is not None:
        return QuadraticTerm(objective, basis)
    return LiftedTerm(objective, basis)
