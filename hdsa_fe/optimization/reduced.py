"""The objective as a function of the decision alone, through a reduced model and its correction."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hdsa_fe.fom.linearization import Operator
from hdsa_fe.linalg.arrays import Array
from hdsa_fe.optimization.objectives.base import Objective
from hdsa_fe.optimization.state_terms import Changes
from hdsa_fe.optimization.sum_terms import SumTerm, state_term
from hdsa_fe.rom.base import ReducedModel


@dataclass(frozen=True)
class AffineDiscrepancy:
    """δ(z) = Σ_l (offsets[l] + slopes[l] · (z − center)) fields[l].

    Attributes
    ----------
    center : (decision size,)
    offsets : (terms,)
    slopes : (terms, decision size)
    fields : list of (times, local_size)
    """

    center: Array
    offsets: Array
    slopes: Array
    fields: Sequence[Array]

    def coefficients(self, decision: Array) -> Array:
        """Return the (terms,) factors of the fields."""
        return self.offsets + self.slopes @ (decision - self.center)

    def slopes_at(self, decision: Array) -> Array:
        """Return the (terms, decision size) derivative of those factors. Only a subclass makes it vary."""
        return self.slopes

    def hessian_action(self, decision: Array, duals: Array, directions: Array) -> Array:
        """Apply the second derivative of their product with (terms,) duals to (count, decision size) directions."""
        return 0 * directions

    def __call__(self, decision: Array) -> Array:
        """Return the (times, local_size) discrepancy at a flat decision; a scalar 0 if there is no term."""
        return np.asarray(sum(k * field for k, field in zip(self.coefficients(decision), self.fields, strict=True)))


class ReducedProblem:
    """z ↦ J(S(z) + δ(z), z) for a reduced model S. Making one is collective.

    Attributes
    ----------
    discrepancy
        δ; zero unless set by `corrected`.
    squared
        If true, the variable is the square root of the decision.
    """

    def __init__(self, model: ReducedModel, objective: Objective) -> None:
        self.model, self.objective, self.decisions = model, objective, objective.decisions
        self.term = state_term(objective, model)
        size = self.decisions.size
        self.discrepancy = AffineDiscrepancy(np.zeros(size), np.empty(0), np.empty((0, size)), [])
        self.squared, self._offset = False, 0.0

    def corrected(self, discrepancy: AffineDiscrepancy) -> ReducedProblem:
        """Return the problem with a discrepancy added to the state. Collective."""
        other = copy.copy(self)
        other.discrepancy, other.term = discrepancy, self.term.with_fields(discrepancy.fields)
        return other

    def through(self, decision: Array, value: float) -> ReducedProblem:
        """Return the problem whose sampled terms are shifted by a constant, to give a value at a flat decision.

        :meta private:
        """
        if not self.term.is_sampled:
            return self
        other = copy.copy(self)
        other._offset += value - self.at(np.sqrt(decision) if self.squared else decision).value
        return other

    def with_objective(self, objective: Objective) -> ReducedProblem:
        """Return the problem of a sum in which some summands are others. Collective.

        :meta private:
        """
        if objective is self.objective:
            return self
        assert isinstance(self.term, SumTerm)
        other = copy.copy(self)
        other.objective, other.term = objective, self.term.with_objective(objective)
        return other

    def in_square_roots(self) -> ReducedProblem:
        """Return the problem in the variable √z."""
        other = copy.copy(self)
        other.squared = True
        return other

    def at(self, decision: Array) -> Point:
        """Solve the reduced model at a flat decision."""
        return Point(self, np.array(decision, dtype=float))


class Point:
    """A reduced problem's value and exact derivatives at one decision. Derivatives are dual: not mass-weighted back."""

    def __init__(self, problem: ReducedProblem, decision: Array) -> None:
        self.problem, self.decision = problem, decision
        self.physical = physical = decision**2 if problem.squared else decision
        self._chain = 2 * decision if problem.squared else np.ones(len(decision))
        self.linearization = problem.model.linearize(physical)
        self.arguments = self.linearization.state, problem.discrepancy.coefficients(decision)
        self.field_slopes = problem.discrepancy.slopes_at(decision)
        self.term = problem.term.at(physical)
        value, self._in_state, self.in_fields, in_decision = self.term.evaluate(*self.arguments)
        penalty, in_penalty = problem.objective.penalty(physical)
        self.value = value + penalty + problem._offset
        self._in_decision = in_penalty + in_decision

    def trajectory(self) -> Array:
        """Return the (times, local_size) state, with the discrepancy."""
        state, basis = self.linearization.state, self.problem.model.basis
        return (state if basis is None else basis.lift(state)) + self.problem.discrepancy(self.decision)

    def other_values(self) -> list[float]:
        """Return the objective at any other states that solve the model's equations here. Collective.

        :meta private:
        """
        state, fields = self.arguments
        others = self.problem.model.other_states(self.physical)
        rest = self.value - self.term.evaluate(state, fields).value if others else 0.0
        return [self.term.evaluate(each, fields).value + rest for each in others]

    @cached_property
    def _physical_gradient(self) -> Array:
        return self.linearization.adjoint(self._in_state[None])[0] + self._in_decision

    @cached_property
    def gradient(self) -> Array:
        """The (decision size,) gradient."""
        return self._chain * self._physical_gradient + self.in_fields @ self.field_slopes

    def tangent(self, directions: Array) -> Changes:
        """Return the changes of the term's arguments along a block of directions."""
        physical = self._chain * directions
        return Changes(self.linearization.tangent(physical), directions @ self.field_slopes.T, physical)

    def adjoint(self, duals: Array, in_decision: Array | float = 0.0) -> Array:
        """Map (count, times, coordinates) duals of the reduced state, and the decision's, to (count, decision size)."""
        return self._chain * (self.linearization.adjoint(duals) + in_decision)

    def hessian(self, gauss_newton: bool = False) -> Operator:
        """Return the Hessian's action on (count, decision size) directions.

        `gauss_newton` leaves out the model's second derivative, so the result is never negative for a convex J.
        """
        problem, slopes = self.problem, self.field_slopes
        block: dict[str, Array] = {}
        penalty = problem.objective.penalty_hessian(self.physical, gauss_newton)

        def curvature(tangents: Array) -> Array:
            changes = Changes(tangents, block["coefficients"], block["physical"])
            in_state, block["in_fields"], block["in_decision"] = self.term.curvature(*self.arguments, changes)
            return in_state

        def first_order(directions: Array) -> Array:
            return self.linearization.adjoint(curvature(self.linearization.tangent(directions)))

        through_model = first_order if gauss_newton else self.linearization.hessian(self._in_state, curvature)

        def action(directions: Array) -> Array:
            block["coefficients"] = directions @ slopes.T
            block["physical"] = physical = self._chain * directions
            result = through_model(physical) + (penalty @ physical.T).T
            result = self._chain * (result + block["in_decision"])
            if problem.squared and not gauss_newton:
                result += 2 * self._physical_gradient * directions
            if not gauss_newton:
                result += problem.discrepancy.hessian_action(self.decision, self.in_fields, directions)
            return result + block["in_fields"] @ slopes

        return action
