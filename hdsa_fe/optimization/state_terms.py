"""The state's part of an objective, as a function f(x, k) of reduced data.

The state is u = lift(x) + Σ_l k_l fields[l]: x is a reduced model's (times, coordinates) trajectory,
and k holds the coefficients of a few trajectories on the mesh, which carry the discrepancy. A few objectives
also contain the decision, which `StateTerm.at` supplies.
"""

from __future__ import annotations

import copy
import operator
from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
from mpi4py import MPI

from hdsa_fe.errors import InputError
from hdsa_fe.linalg.arrays import Array
from hdsa_fe.linalg.lowrank import Factored
from hdsa_fe.linalg.operators import total
from hdsa_fe.optimization.objectives.base import Objective, Owner
from hdsa_fe.rom.pieces import Piece
from hdsa_fe.rom.pod import Basis


class Evaluation(NamedTuple):
    """f, and its gradients in x, in k and in the decision."""

    value: float
    in_state: Array
    in_fields: Array
    in_decision: Any = 0.0


class Duals(NamedTuple):
    """Gradients in x, in k and in the decision, or their changes."""

    in_state: Array
    in_fields: Array
    in_decision: Any = 0.0


class Changes(NamedTuple):
    """(count, times, coordinates) changes of x, (count, fields) ones of k, and (count, decision size) ones or None."""

    state: Array
    fields: Array
    decision: Array | None = None


class StateTerm(ABC):
    """See the module.

    Work on the mesh is confined to the objective's support, and `seen` picks the coordinates that belong to it.
    """

    #: Whether its value comes from an empirical quadrature, and so is not quite the objective's.
    is_sampled = False

    def __init__(self, objective: Objective, basis: Basis | None) -> None:
        self.objective, self.comm = objective, objective.space.comm
        self.samples = range(len(objective.times))
        self.fields: Sequence[Array] = []
        self.decision: Array | None = None
        self.basis, self.seen = None, objective.support
        if basis is not None:
            parts = basis.slices[objective.fields]
            self.basis = basis.of_fields(objective.fields)
            self.seen = slice(parts[0].start, parts[-1].stop)

    def with_fields(self, fields: Sequence[Array]) -> Self:
        """Return a copy that adds the given (times, local_size) trajectories. Collective."""
        other = copy.copy(self)
        other.fields = [field[:, self.objective.support] for field in fields]
        return other

    def at(self, decision: Array) -> Self:
        """Return the term at a flat decision."""
        if not self.objective.sees_decision:
            return self
        other = copy.copy(self)
        other.decision = decision
        return other

    def _sampled(self, x: Array, k: Array, decision: Array | None) -> Array:
        """Return what the objective takes at each of its times."""
        state = x[:, self.seen].copy() if self.basis is None else self.basis.lift(x[:, self.seen])
        for coefficient, field in zip(k, self.fields, strict=True):
            for row, added in zip(state, field, strict=True):
                row += coefficient * added
        return self.objective.with_inputs(self.objective.sample(state), decision)

    def _gradient(self, x: Array, k: Array) -> Array:
        slopes = self.objective.slopes(self._sampled(x, k, self.decision), self.samples)
        return self.objective.spread_apart(slopes)[0]

    def _padded(self, values: Array, like: Array) -> Array:
        result = np.zeros(like.shape)
        result[..., self.seen] = values
        return result

    def duals_on_mesh(self, x: Array, k: Array, changes: Changes, energy: float) -> Factored:
        """Return the changes of J_u, and then J_u itself, losing about the fraction `energy` of their squares."""
        moved = self._changes(x, k, changes, energy)
        gradient = Factored.compress(self._gradient(x, k)[None], self.comm, energy)
        count, times, rank = moved.coefficients.shape
        coefficients = np.zeros((count + 1, times, rank + len(gradient.rows)))
        coefficients[:-1, :, :rank], coefficients[-1:, :, rank:] = moved.coefficients, gradient.coefficients
        rows = np.zeros((coefficients.shape[2], self.objective.space.local_size))
        rows[:rank, self.objective.support], rows[rank:, self.objective.support] = moved.rows, gradient.rows
        return Factored(coefficients, rows)

    @abstractmethod
    def evaluate(self, x: Array, k: Array) -> Evaluation:
        """Return f and its gradients."""

    @abstractmethod
    def curvature(self, x: Array, k: Array, changes: Changes) -> Duals:
        """Return the changes of the gradients."""

    @abstractmethod
    def _changes(self, x: Array, k: Array, changes: Changes, energy: float) -> Factored:
        """Return the changes of J_u on the support."""


class LiftedTerm(StateTerm):
    """Any objective: every evaluation works on the mesh, and is collective."""

    def _pull_back(self, dual: Array, x: Array) -> tuple[Array, Array]:
        in_fields = total([np.einsum("tn,tn", dual, field) for field in self.fields], self.comm)
        return self._padded(dual if self.basis is None else self.basis.restrict(dual), x), in_fields

    def _curvatures(self, x: Array, k: Array, changes: Changes) -> list[tuple[Array, Any]]:
        objective = self.objective
        rows = self._sampled(x, k, self.decision)
        steps = (
            [np.zeros(objective.decisions.size)] * len(changes.state) if changes.decision is None else changes.decision
        )
        moved = (self._sampled(*change) for change in zip(changes.state, changes.fields, steps, strict=True))
        return [objective.spread_apart(objective.curvatures(rows, each, self.samples)) for each in moved]

    def evaluate(self, x: Array, k: Array) -> Evaluation:
        objective = self.objective
        rows = self._sampled(x, k, self.decision)
        value = objective.weights @ objective.densities(rows, self.samples)
        on_mesh, in_decision = objective.spread_apart(objective.slopes(rows, self.samples))
        return Evaluation(float(value), *self._pull_back(on_mesh, x), in_decision)

    def curvature(self, x: Array, k: Array, changes: Changes) -> Duals:
        on_mesh, in_decision = zip(*self._curvatures(x, k, changes), strict=True)
        in_x, in_k = zip(*(self._pull_back(dual, x) for dual in on_mesh), strict=True)
        return Duals(np.array(in_x), np.array(in_k), np.array(in_decision) if self.objective.sees_decision else 0.0)

    def _changes(self, x: Array, k: Array, changes: Changes, energy: float) -> Factored:
        return Factored.compress(np.array([dual for dual, _ in self._curvatures(x, k, changes)]), self.comm, energy)


class QuadraticTerm(StateTerm):
    """A quadratic objective, reduced once: `evaluate` and `curvature` never touch the mesh."""

    basis: Basis

    def __init__(self, objective: Objective, basis: Basis) -> None:
        super().__init__(objective, basis)
        pieces = basis.pieces(objective.owner or Owner())
        marks = objective.marks()
        if (piece := pieces.find("quadratic", marks)) is None or piece.known is not None:
            piece = pieces.keep("quadratic", Piece(self._reduced(piece), dict(enumerate(marks))))
        self.constant = float(objective.weights @ piece.arrays["densities"])
        self.slope = objective.spread(piece.arrays["slopes"])
        self.matrix = piece.arrays["matrix"]
        self.cross = np.empty((0, *self.slope.shape))
        self.field_slope = np.empty(0)
        self.field_matrix = np.empty((0, 0))
        self._given: Sequence[Array] = []

    @cached_property
    def _at_zero(self) -> tuple[Array, Array]:
        return self.objective.at_zero()

    def _reduced(self, earlier: Piece | None) -> dict[str, Array]:
        """Project the objective. Of a basis that has grown, only the new modes need the mesh."""
        basis, (densities, slopes) = self.basis, self._at_zero
        matrix = np.empty((basis.size,) * 2)
        reduced = np.empty((len(slopes), basis.size))
        is_new = np.ones(basis.size, dtype=bool)
        sizes = np.array(basis.sizes)
        if earlier is not None and earlier.known is not None:
            known, before = earlier.known[self.objective.fields], earlier.arrays["sizes"]
            is_new, was = (
                np.concatenate([np.arange(size) >= count for size, count in zip(each, known, strict=True)])
                for each in (sizes, before)
            )
            matrix[np.ix_(~is_new, ~is_new)] = earlier.arrays["matrix"][np.ix_(~was, ~was)]
            reduced[:, ~is_new] = earlier.arrays["slopes"][:, ~was]
        if is_new.any():
            rows = basis.rows(is_new)
            matrix[is_new] = basis.restrict(self._apply(rows))
            matrix[:, is_new] = matrix[is_new].T.copy()
            reduced[:, is_new] = total(slopes @ rows.T, self.comm)
        if earlier is None:
            self._check(reduced[-1], matrix)
        return {"densities": np.array(densities), "slopes": reduced, "matrix": matrix, "sizes": sizes}

    def _check(self, slope: Array, matrix: Array) -> None:
        """Compare with the objective itself at one state, since a subclass may have inherited `quadratic`."""
        objective, last = self.objective, [len(self.samples) - 1]
        # A state of the snapshots' size, so that no term drowns in another.
        spectra = zip(self.basis.singular_values, self.basis.sizes, strict=True)
        state = np.concatenate([values[:size] * np.cos(np.arange(size)) for values, size in spectra])[None]
        row = self.basis.lift(state)
        terms = [
            objective.densities(0 * row, last)[0],
            np.vdot(slope, state),
            np.vdot(state @ matrix, state) / 2,
        ]
        if not abs(objective.densities(row, last)[0] - sum(terms)) <= 1e-6 * np.abs(terms).sum():
            raise InputError(
                f"the {type(objective).__name__} is not quadratic with one Hessian for all times, or its derivatives "
                "are wrong; set quadratic = False"
            )

    def _apply(self, rows: Array) -> Array:
        return self.objective.curvatures(rows, rows, [0] * len(rows))

    def with_fields(self, fields: Sequence[Array]) -> Self:
        other = super().with_fields(fields)
        objective = self.objective
        # A list that extends this term's own needs no work on those again.
        is_extension = len(fields) >= len(self._given) and all(map(operator.is_, fields, self._given))
        known = len(self._given) if is_extension else 0
        other._given = list(fields)
        sampled = [objective.sample(field) for field in other.fields]
        other.cross = np.concatenate([self.cross[:known], np.empty((len(fields) - known, *self.slope.shape))])
        slopes = np.zeros(len(fields))
        lower = np.zeros((len(fields), len(fields)))
        for index in range(known, len(fields)):
            field, dual = sampled[index], self._apply(sampled[index])
            other.cross[index] = objective.spread(self.basis.restrict(dual))
            slopes[index] = objective.weights @ np.einsum("tn,tn->t", field, self._at_zero[1])
            for before in range(index + 1):
                lower[index, before] = objective.weights @ np.einsum("tn,tn->t", dual, sampled[before])
        slopes, lower = total(slopes, self.comm), total(lower, self.comm)
        slopes[:known] = self.field_slope[:known]
        lower[:known, :known] = np.tril(self.field_matrix[:known, :known])
        other.field_slope, other.field_matrix = slopes, lower + np.tril(lower, -1).T
        return other

    def evaluate(self, x: Array, k: Array) -> Evaluation:
        (in_x,), (in_k,), _ = self.curvature(x, k, Changes(x[None], k[None]))
        slope = self._padded(self.slope, x)
        value = self.constant + np.vdot(x, slope + in_x / 2) + k @ (self.field_slope + in_k / 2)
        return Evaluation(float(value), slope + in_x, self.field_slope + in_k)

    def curvature(self, x: Array, k: Array, changes: Changes) -> Duals:
        dx, dk, _ = changes
        seen = dx[:, :, self.seen]
        in_x = self.objective.spread(self.objective.sample(seen) @ self.matrix) + np.tensordot(dk, self.cross, 1)
        in_k = np.tensordot(seen, self.cross, ((1, 2), (1, 2))) + dk @ self.field_matrix
        return Duals(self._padded(in_x, dx), in_k)

    def _changes(self, x: Array, k: Array, changes: Changes, energy: float) -> Factored:
        # The changes span few of the modes, and each row costs the prior a solve.
        modal = Factored.compress(changes.state[:, :, self.seen], MPI.COMM_SELF, energy)
        rows = [self._apply(self.basis.lift(modal.rows))]
        coefficients = [modal.coefficients]
        for change, field in zip(changes.fields.T, self.fields, strict=True):
            if change.any():
                factored = Factored.compress(self._apply(field)[None], self.comm, energy)
                rows.append(factored.rows)
                coefficients.append(change[:, None, None] * factored.coefficients)
        return Factored(self.objective.spread(self.objective.sample(np.dstack(coefficients))), np.vstack(rows))
