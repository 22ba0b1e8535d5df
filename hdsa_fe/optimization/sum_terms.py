"""The state's part of any objective, from one term for each summand."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from typing import Any, Self

import numpy as np

from hdsa_fe.linalg.arrays import Array
from hdsa_fe.linalg.lowrank import Factored
from hdsa_fe.optimization.objectives.base import Objective, Stateless
from hdsa_fe.optimization.objectives.projected import can_project, projected_term
from hdsa_fe.optimization.objectives.sensors import Sensors, SensorTerm
from hdsa_fe.optimization.state_terms import Changes, Duals, Evaluation, LiftedTerm, QuadraticTerm, StateTerm
from hdsa_fe.rom.base import ReducedModel


class SumTerm:
    """It has the methods of a `StateTerm`. Each summand is reduced as far as its own form allows."""

    def __init__(self, objective: Objective, model: ReducedModel) -> None:
        self.objective, self._model = objective, model
        self._fields: Sequence[Array] = []
        self.terms = [(factor, _single_term(each, model)) for factor, each in objective.state_summands()]

    @property
    def is_sampled(self) -> bool:
        """See `StateTerm`."""
        return any(term.is_sampled for _, term in self.terms)

    def with_fields(self, fields: Sequence[Array]) -> Self:
        """See `StateTerm`."""
        other = copy.copy(self)
        other._fields = fields
        other.terms = [(factor, term.with_fields(fields)) for factor, term in self.terms]
        return other

    def with_objective(self, objective: Objective) -> Self:
        """Return the term of another sum. The summands that both have are not reduced again. Collective."""
        other = copy.copy(self)
        known = {id(term.objective): term for _, term in self.terms}
        other.objective = objective
        other.terms = [
            (factor, known.get(id(each)) or _single_term(each, self._model).with_fields(self._fields))
            for factor, each in objective.state_summands()
        ]
        return other

    def at(self, decision: Array) -> Self:
        """See `StateTerm`."""
        other = copy.copy(self)
        other.terms = [(factor, term.at(decision)) for factor, term in self.terms]
        return other

    def _sum(self, zeros: Sequence[Any], found: Sequence[Sequence[Any]]) -> list[Any]:
        sums = list(zeros)
        for (factor, _), parts in zip(self.terms, found, strict=True):
            sums = [earlier + factor * part for earlier, part in zip(sums, parts, strict=True)]
        return sums

    def evaluate(self, x: Array, k: Array) -> Evaluation:
        """See `StateTerm`."""
        return Evaluation(*self._sum((0.0, 0 * x, 0 * k, 0.0), [term.evaluate(x, k) for _, term in self.terms]))

    def curvature(self, x: Array, k: Array, changes: Changes) -> Duals:
        """See `StateTerm`."""
        found = [term.curvature(x, k, changes) for _, term in self.terms]
        return Duals(*self._sum((0 * changes.state, 0 * changes.fields, 0.0), found))

    def duals_on_mesh(self, x: Array, k: Array, changes: Changes, energy: float) -> Factored:
        """See `StateTerm`."""
        space = self.objective.space
        coefficients = [np.empty((len(changes.state) + 1, len(space.times), 0))]
        rows = [np.empty((0, space.local_size))]
        for factor, term in self.terms:
            found = term.duals_on_mesh(x, k, changes, energy)
            coefficients.append(factor * found.coefficients)
            rows.append(found.rows)
        return Factored(np.dstack(coefficients), np.vstack(rows))


def _single_term(objective: Objective, model: ReducedModel) -> StateTerm:
    if (projected := projected_term(objective, model)) is not None:
        return projected
    basis = model.basis
    if isinstance(objective, Sensors):
        return SensorTerm(objective, basis)
    if objective.quadratic and basis is not None:
        return QuadraticTerm(objective, basis)
    return LiftedTerm(objective, basis)


def state_term(objective: Objective, model: ReducedModel) -> StateTerm | SumTerm:
    """Reduce the state's part of an objective as far as its form allows. Collective."""
    return SumTerm(objective, model) if isinstance(objective, Stateless) else _single_term(objective, model)


def is_reduced(objective: Objective, model: ReducedModel) -> bool:
    """Tell whether an objective's Hessian on a model's basis needs no work on the mesh."""
    return all(
        each.quadratic or isinstance(each, Sensors) or can_project(each, model) for _, each in objective.summands()
    )
