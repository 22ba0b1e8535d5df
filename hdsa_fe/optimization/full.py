"""The objective as a function of the decision alone, through the full model and its discrete adjoint."""

from __future__ import annotations

import copy
from collections import Counter
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from hdsa_fe.errors import InputError, NotFiniteError
from hdsa_fe.fom.base import FullModel
from hdsa_fe.fom.forms.base import FormModel
from hdsa_fe.fom.forms.linearized import Linearized
from hdsa_fe.fom.forms.linearizer import linearizer_of
from hdsa_fe.fom.forms.samples import Sample, samples_by_output
from hdsa_fe.fom.forms.transient import TransientModel
from hdsa_fe.fom.linearization import Linearization, Operator
from hdsa_fe.linalg.arrays import Array
from hdsa_fe.linalg.counts import optional_number
from hdsa_fe.optimization.objectives.base import MeshDuals, Objective


def full_gradient(objective: Objective, linearization: Linearization, decision: Array) -> Array:
    """Return the (decision size,) dual gradient of an objective along a full run, by one adjoint solve. Collective."""
    in_state, in_decision = objective.mesh_duals(linearization.state, decision)
    return linearization.gradient(in_state) + in_decision + objective.penalty(decision).gradient


class FullProblem:
    """z ↦ J(S(z), z) for a full model S that has an adjoint. Collective.

    `at(z)` has a `value`, a dual `gradient` and a `hessian()`. A UFL model's are exact for its discrete equations.
    Its adjoint uses the time stepper's own matrices and factors where those are constant, so that a value with its
    gradient costs about two runs.

    Parameters
    ----------
    model, objective
    parameters
        The model parameters.
    checkpoints
        Keep only this many pairs of states in memory, and compute the others again. There is then no Hessian.
    """

    def __init__(
        self,
        model: FullModel,
        objective: Objective,
        parameters: ArrayLike | None = None,
        checkpoints: int | None = None,
    ) -> None:
        checkpoints = optional_number(checkpoints, "checkpoints")
        model.require_adjoint()
        if objective.space.metadata() != model.space.metadata() or not objective.space.has_times(model.space.times):
            raise InputError("the objective was made for another model")
        if checkpoints is not None and not (isinstance(checkpoints, int | np.integer) and checkpoints > 0):
            raise InputError(f"checkpoints must be a positive whole number, got {checkpoints!r}")
        self.model, self.decisions, self.checkpoints = model, model.decisions, checkpoints
        self.parameters = model.checked_history(parameters)
        self.objective = objective.at(self.parameters)
        self._counts: Counter[str] = Counter()

    @property
    def solves(self) -> int:
        """The runs so far, without the steps that checkpoints repeat."""
        return self._counts["solves"]

    @property
    def adjoints(self) -> int:
        """The gradients so far."""
        return self._counts["adjoints"]

    @property
    def hessians(self) -> int:
        """The Hessian actions so far."""
        return self._counts["hessians"]

    @property
    def has_hessian(self) -> bool:
        """Whether its points are sure to have one.

        :meta private:
        """
        return self.checkpoints is None and isinstance(self.model, FormModel)

    def with_objective(self, objective: Objective) -> FullProblem:
        """Return the problem of another objective. The two count their work together.

        :meta private:
        """
        other = copy.copy(self)
        other.objective = objective.at(self.parameters)
        return other

    def at(self, decision: ArrayLike) -> FullPoint | CheckpointedPoint:
        """Run at a decision."""
        flat = self.decisions.flat(decision)
        self._counts["solves"] += 1
        if self.checkpoints is not None and isinstance(self.model, TransientModel):
            return CheckpointedPoint(self, self.model, flat, self.checkpoints)
        return FullPoint(self, flat, self.model.solve_linearized(flat, self.parameters))


class FullPoint:
    """The value and derivatives at one decision, from all states of its run."""

    def __init__(self, problem: FullProblem, decision: Array, linearization: Linearization) -> None:
        self.problem, self.decision, self.linearization = problem, decision, linearization

    @cached_property
    def value(self) -> float:
        """The objective."""
        return self.problem.objective(self.linearization.state, self.decision)

    def trajectory(self) -> Array:
        """Return the (times, local_size) state."""
        return self.linearization.state

    def _duals(self, change: tuple[Array, Array] | None = None) -> MeshDuals:
        return self.problem.objective.mesh_duals(self.linearization.state, self.decision, change)

    @cached_property
    def gradient(self) -> Array:
        """The (decision size,) dual gradient."""
        self.problem._counts["adjoints"] += 1
        return full_gradient(self.problem.objective, self.linearization, self.decision)

    def hessian(self, gauss_newton: bool = False) -> Operator:
        """Return the Hessian's action on (count, decision size) directions.

        `gauss_newton` leaves out the model's second derivative.
        """
        penalty = self.problem.objective.penalty_hessian(self.decision, gauss_newton)
        block: dict[str, Array] = {}

        def curvature(tangents: Array) -> Array:
            in_state, in_decision = zip(*map(self._duals, zip(tangents, block["directions"], strict=True)), strict=True)
            block["in_decision"] = np.array(in_decision)
            return np.array(in_state)

        def first_order(directions: Array) -> Array:
            return self.linearization.adjoint(curvature(self.linearization.tangent(directions)))

        through_model = first_order if gauss_newton else self.linearization.hessian(self._duals().in_state, curvature)

        def action(directions: Array) -> Array:
            self.problem._counts["hessians"] += len(directions)
            block["directions"] = directions
            return through_model(directions) + block["in_decision"] + directions @ penalty

        return action


class CheckpointedPoint:
    """The value and the gradient at one decision, from a few states at a time."""

    def __init__(self, problem: FullProblem, model: TransientModel, decision: Array, checkpoints: int) -> None:
        self.problem, self.decision, self._model = problem, decision, model
        self._terms = samples_by_output(problem.objective)
        self._states, self._scheme = model.recomputed(decision, problem.parameters, checkpoints, self._visit)
        if not np.isfinite(self.value):
            raise NotFiniteError("NaN or infinite values in the full model's output")

    def _arguments(self, term: Sample, state: Array) -> list[Array]:
        return [state, self.decision] if term.objective.sees_decision else [state]

    def _visit(self, number: int, state: Array) -> None:
        output, is_between = divmod(number, self._model.substeps)
        if is_between:
            return
        state = self._model.nullspace.centered(state)
        if output == 0:
            self.value = self.problem.objective.penalty(self.decision).value
            self._earlier = state
        for term, share in self._terms[output]:
            self.value += term.value(self._arguments(term, state + share * (self._earlier - state)))
        self._earlier = state

    def trajectory(self) -> Array:
        """Return the (times, local_size) state, which costs a run."""
        return self._model.solve(self.decision, self.problem.parameters)

    def _output(self, output: int) -> Array:
        return self._model.nullspace.centered(self._states[output * self._model.substeps])

    @cached_property
    def gradient(self) -> Array:
        """The (decision size,) dual gradient."""
        self.problem._counts["adjoints"] += 1
        in_decision = self.problem.objective.penalty(self.decision).gradient
        # What the terms between two outputs have left to the earlier one.
        carried = np.zeros(self._model.space.local_size)

        def dual_of(output: int) -> Array:
            dual, carried[:] = carried.copy(), 0.0
            for term, share in self._terms[output]:
                state = self._output(output)
                state = state + share * (self._output(output - 1) - state) if share else state
                slope, *others = term.slope(self._arguments(term, state))
                dual += (1 - share) * slope
                carried[:] += share * slope
                in_decision[:] += sum(others)
            return dual

        operator = Linearized(
            linearizer_of(self._model), self.problem.parameters, self.decision, self._states, self._scheme
        )
        through_model = operator.gradient(dual_of)
        operator.close()
        return through_model + in_decision

    def hessian(self) -> Operator:
        """Refuse."""
        raise InputError("there is no Hessian under checkpointing; leave out checkpoints")
