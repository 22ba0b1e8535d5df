"""What linear solves with the full operator tell a projected model: modes for its basis, and its error."""

from __future__ import annotations

from contextlib import suppress
from typing import NamedTuple

import numpy as np

from hdsa_fe.errors import DivergenceError
from hdsa_fe.fom.forms.discrete import RATE
from hdsa_fe.fom.forms.linearized import Linearized, along_run
from hdsa_fe.linalg.accuracy import accurate_to
from hdsa_fe.linalg.arrays import Array
from hdsa_fe.linalg.operators import LinearSolver, total
from hdsa_fe.rom.base import Goal
from hdsa_fe.rom.projection.bases import Sketch, sketch, thinned
from hdsa_fe.rom.projection.model import ProjectedModel

#: The tangents of a steady model share one factorisation. A transient one's each span many states.
STEADY_DIRECTIONS, TRANSIENT_DIRECTIONS = 30, 3
#: The weights in the POD of a run's states and of its adjoint, where a tangent has 1.
RUN_WEIGHT, ADJOINT_WEIGHT = 30.0, 10.0
#: A model nearly reproduces a run if its relative error is below this.
REPRODUCED = 0.1
#: Iterative solves stop at these relative residuals: those for a gradient, and those for a small error.
GRADIENT_TOLERANCE, ERROR_TOLERANCE = 1e-6, 1e-4


class Sensitivities(NamedTuple):
    """The tangent and adjoint solutions along a run.

    Attributes
    ----------
    primal, dual
        Rows for a basis: the tangents, and the adjoint solutions. The latter gather at the inflow, which can make a
        transient Galerkin projection unstable.
    gradient : (decision size,)
    states : (steps + 1, local_size)
    goal
        What the gradient is of.
    """

    primal: Sketch
    dual: Sketch
    gradient: Array
    states: Array
    goal: Goal


def _curvatures(goal: Goal, trajectory: Array, decision: Array, changes: Array, directions: Array) -> Array:
    """Return J_uu δu + J_uz δz for (times, count, local_size) changes δu and (count, decision size) directions δz."""
    duals = np.empty(changes.shape)
    for index, direction in enumerate(directions):
        duals[:, index] = goal.mesh_duals(trajectory, decision, (changes[:, index], direction)).in_state
    return duals


def _as_states(operator: Linearized, multipliers: Array) -> Array:
    """Return an adjoint solution as rows for a basis. The initial state's dual counts if the decision sets that."""
    multipliers = multipliers if operator.discrete.dirichlet is None else multipliers * operator.free
    if operator.discrete.initial is None:
        return multipliers[1:]
    duals = multipliers[0] * operator.free
    start = [
        LinearSolver(field.mass, "prior_", definite=True, dimension=field.dimension).solve(duals[:, part])
        for field, part in operator.model.space.parts()
    ]
    # In the steps' multipliers, the mass matrix is divided by a step's length.
    return np.concatenate([np.hstack(start)[None] / operator.stencils[0, RATE, 0], multipliers[1:]])


def _adjoint(
    operator: Linearized, goal: Goal, decision: Array, trajectory: Array, others: Array | None = None
) -> tuple[Array, Array]:
    """Return the multipliers of J_u and of (times, count, local_size) other duals, and J's gradient."""
    in_state, in_decision = goal.expanded().mesh_duals(trajectory, decision)
    multipliers = operator.adjoint(np.concatenate([in_state[:, None], *([] if others is None else [others])], axis=1))
    gradient = operator.gradients(multipliers[:, :1])[0] + goal.penalty(decision).gradient
    return multipliers, gradient + in_decision


def _directions(model: ProjectedModel, seed: int, is_offline: bool) -> Array:
    """Return every direction if there are few, and else steps like those between training decisions."""
    decisions, count = model.decisions, model.settings.directions
    if count < 0 and not (is_offline or model.discrete.steady):
        count = 0  # `along_step` finds the one that matters
    elif count < 0:
        count = STEADY_DIRECTIONS if model.discrete.steady else TRANSIENT_DIRECTIONS
        count = decisions.size if decisions.size <= 2 * count else count
    if decisions.size <= count:
        return np.diag(decisions.width)
    return np.diff(decisions.design(count + 1, np.random.default_rng([1, seed])), axis=0)


def _along(model: ProjectedModel, decision: Array, trajectory: Array) -> Linearized:
    """Linearise along a run. Between its outputs, a model that nearly reproduces it spares the solve for its states."""
    discrete, space = model.discrete, model.equations.space
    if not discrete.steady and discrete.steps >= len(trajectory):
        with suppress(DivergenceError):
            states = model.basis.lift(model.linearize(decision).states)
            if space.norm(missed := trajectory - states[discrete.outputs]) < REPRODUCED * space.norm(trajectory):
                return model.linearized(decision, states + discrete.all_states(missed))
    return along_run(model.equations.linearizer, model.parameters, decision, trajectory).sharing()


@accurate_to(GRADIENT_TOLERANCE)
def sensitivities(
    model: ProjectedModel, goal: Goal, decision: Array, trajectory: Array, is_offline: bool = False
) -> Sensitivities:
    """Solve for a run's adjoint, a few tangents δu, and adjoints with the right-hand sides J_uu δu. Collective.

    With the run and its adjoint in the basis, the reduced objective has the right value and gradient there. The
    others make its Hessian right along the tangents' directions.
    """
    discrete, space = model.discrete, model.equations.space
    operator = _along(model, decision, trajectory)
    states = operator.states
    directions = _directions(model, int(np.abs(decision / model.decisions.width).sum() * 10) % 2**31, is_offline)
    tangents = operator.tangent(directions) if len(directions) else np.empty((len(states), 0, space.local_size))
    curvatures = _curvatures(goal, trajectory, decision, tangents[discrete.outputs], directions)
    multipliers, gradient = _adjoint(operator, goal, decision, trajectory, curvatures)
    weights = np.array([ADJOINT_WEIGHT, *np.ones(len(directions))])
    rows = _as_states(operator, multipliers)
    # The dual of the initial state comes first, and is unlike the others.
    adjoints = sketch(space, rows if is_offline else thinned(rows[::-1]), weights)
    return Sensitivities(sketch(space, tangents), adjoints, gradient, states, goal)


@accurate_to(GRADIENT_TOLERANCE)
def with_goal(model: ProjectedModel, known: Sensitivities, goal: Goal, decision: Array) -> Sensitivities:
    """Solve for the adjoint of another objective, such as the same one at other multipliers. Collective."""
    space = model.equations.space
    operator = model.linearized(decision, known.states)
    multipliers, gradient = _adjoint(operator, goal, decision, known.states[model.discrete.outputs])
    adjoints = sketch(space, _as_states(operator, multipliers), ADJOINT_WEIGHT)
    return Sensitivities([rows[:0] for rows in adjoints], adjoints, gradient, known.states, goal)


@accurate_to(ERROR_TOLERANCE)
def along_step(
    model: ProjectedModel, goal: Goal, decision: Array, states: Array, step: Array, tolerance: float
) -> tuple[Sketch, Sketch] | None:
    """Test the model's tangent along a step from a run. Collective.

    If its error changes the objective by more than the tolerance, return the primal and dual rows that mend it.
    """
    outputs = model.discrete.outputs
    space = model.equations.space
    operator = model.linearized(decision, states)
    tangent = operator.tangent(step[None])
    reduced = model.basis.lift(model.linearize(decision).tangent(step[None])[0])
    changes = np.stack([tangent[outputs, 0], reduced], axis=1)
    duals = _curvatures(goal, states[outputs], decision, changes, np.array([step, step]))
    error = tangent[outputs, 0] - reduced
    with_full, with_reduced = total(np.einsum("tn,tkn->k", error, duals), space.comm)
    if abs(with_full - with_reduced) / 2 + abs(with_reduced) <= tolerance:
        return None
    adjoint = _as_states(operator, operator.adjoint(duals[:, :1]))
    return sketch(space, tangent, ADJOINT_WEIGHT), sketch(space, adjoint, ADJOINT_WEIGHT)


@accurate_to(ERROR_TOLERANCE)
def corrected_states(model: ProjectedModel, decision: Array) -> tuple[Linearized, float]:
    """Linearise along the reduced states after one Newton step on their residual in the full equations. Collective.

    Also returns about the relative error that is left: the square of the step's, and none for a linear model.
    """
    states = model.basis.lift(model.linearize(decision).states)
    operator = model.linearized(decision, states)
    states += (step := operator.error())
    if model.equations.is_affine:  # its factors then serve an adjoint too
        return operator, 0.0
    squares = total([np.vdot(step, step), np.vdot(states, states)], model.equations.space.comm)
    return model.linearized(decision, states), float(squares[0] / (squares[1] or 1.0))


@accurate_to(GRADIENT_TOLERANCE)
def gradient_along(operator: Linearized, goal: Goal, decision: Array) -> Array:
    """Return the goal's (decision size,) dual gradient along some states, by one adjoint. Collective."""
    return _adjoint(operator, goal, decision, operator.states[operator.discrete.outputs])[1]
