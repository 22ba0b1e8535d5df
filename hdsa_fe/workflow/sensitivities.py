"""What linear solves with the full operator tell a projected model: modes for its basis, and its error."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from hdsa_fe.fom.forms.discrete import RATE
from hdsa_fe.fom.forms.linearized import Linearized, along_run
from hdsa_fe.linalg.arrays import Array
from hdsa_fe.linalg.operators import LinearSolver, total
from hdsa_fe.optimization.objectives import Objective
from hdsa_fe.rom.projection.bases import Sketch, merged, sketch
from hdsa_fe.rom.projection.model import RUN_WEIGHT, ProjectedModel

#: The tangents of a steady model share one factorisation. A transient one's each span many states.
STEADY_DIRECTIONS, TRANSIENT_DIRECTIONS = 30, 3
#: How much a run's adjoint counts in the basis, beside a tangent.
ADJOINT_WEIGHT = 10.0


class Sensitivities(NamedTuple):
    """What is known of a run.

    Attributes
    ----------
    rows, adjoints
        Its states and tangents, and its adjoint solutions. The latter gather where the flow comes in, which can make
        a transient projection unstable.
    gradient : (decision size,)
    states : (steps + 1, local_size)
    """

    rows: Sketch
    adjoints: Sketch
    gradient: Array
    states: Array


class Measurement(NamedTuple):
    """The full objective at a decision, to second order in the reduced model's error, and its dual gradient."""

    value: float
    gradient: Array


def _duals(objective: Objective, trajectory: Array, changes: Array) -> Array:
    """Return J_u, and J_uu times each of (times, count, local_size) changes, as (times, 1 + count, local_size)."""
    support, samples = objective.support, range(len(objective.times))
    states = objective.sample(trajectory[:, support])
    duals = np.zeros((len(trajectory), 1 + changes.shape[1], trajectory.shape[1]))
    duals[:, 0, support] = objective.spread(objective.slopes(states, samples))
    for index in range(changes.shape[1]):
        change = objective.sample(changes[:, index, support])
        duals[:, 1 + index, support] = objective.spread(objective.curvatures(states, change, samples))
    return duals


def _as_states(operator: Linearized, multipliers: Array) -> Array:
    """Return an adjoint solution as rows for a basis. The initial state's dual counts if the decision sets that."""
    if operator.discrete.initial is None:
        return multipliers[1:]
    duals = multipliers[0] * np.isnan(operator.discrete.boundary(0))
    start = [
        LinearSolver(field.mass, "prior_", definite=True).solve(duals[:, part])
        for field, part in operator.model.space.parts()
    ]
    # In the steps' multipliers, the mass matrix is divided by a step's length.
    return np.concatenate([np.hstack(start)[None] / operator.stencils[0, RATE, 0], multipliers[1:]])


def _gradient(operator: Linearized, multipliers: Array, objective: Objective, decision: Array) -> Array:
    return operator.gradients(multipliers[:, :1])[0] + objective.penalty(decision).gradient


def _directions(model: ProjectedModel, seed: int) -> Array:
    """Return every direction if there are few, and else steps like those between training decisions."""
    decisions, count = model.decisions, model.settings.directions
    if count < 0:
        count = STEADY_DIRECTIONS if model.discrete.steady else TRANSIENT_DIRECTIONS
        count = decisions.size if decisions.size <= 2 * count else count
    if decisions.size <= count:
        return np.diag(decisions.width)
    return np.diff(decisions.design(count + 1, np.random.default_rng([1, seed])), axis=0)


def sensitivities(model: ProjectedModel, objective: Objective, decision: Array, trajectory: Array) -> Sensitivities:
    """Solve for a run's adjoint, a few tangents, and the adjoints of what the objective sees of those. Collective.

    With the run and its adjoint in the basis, the projected objective has the right value and slope there. The others
    bring its curvature near the right one.
    """
    discrete, space = model.discrete, objective.space
    operator = along_run(model.equations.linearizer, model.parameters, decision, trajectory)
    states = operator.states
    directions = _directions(model, int(np.abs(decision / model.decisions.width).sum() * 10) % 2**31)
    tangents = operator.tangent(directions) if len(directions) else np.empty((len(states), 0, space.local_size))
    multipliers = operator.adjoint(_duals(objective, trajectory, tangents[discrete.outputs]))
    rows = merged(space, [sketch(space, states[:, None], RUN_WEIGHT), sketch(space, tangents)])
    weights = np.array([ADJOINT_WEIGHT, *np.ones(len(directions))])
    adjoints = sketch(space, _as_states(operator, multipliers), weights)
    return Sensitivities(rows, adjoints, _gradient(operator, multipliers, objective, decision), states)


def along_step(
    model: ProjectedModel, objective: Objective, decision: Array, states: Array, step: Array, tolerance: float
) -> tuple[Sketch, Sketch] | None:
    """Test the model's tangent along a step from a run. Collective.

    If its error changes the objective by more than the tolerance, return the rows and adjoints that put it right.
    """
    outputs, space, operator = model.discrete.outputs, objective.space, model.linearized(decision, states)
    tangent = operator.tangent(step[None])
    reduced = model.basis.lift(model.linearize(decision).tangent(step[None])[0])
    duals = _duals(objective, states[outputs], np.stack([tangent[outputs, 0], reduced], axis=1))[:, 1:]
    error = tangent[outputs, 0] - reduced
    with_full, with_reduced = total(np.einsum("tn,tkn->k", error, duals), space.comm)
    if abs(with_full - with_reduced) / 2 + abs(with_reduced) <= tolerance:
        return None
    adjoint = _as_states(operator, operator.adjoint(duals[:, :1]))
    return sketch(space, tangent, ADJOINT_WEIGHT), sketch(space, adjoint, ADJOINT_WEIGHT)


def measure(model: ProjectedModel, objective: Objective, decision: Array) -> Measurement:
    """Estimate the full objective from the reduced state's residual, by one tangent and one adjoint. Collective."""
    states = model.basis.lift(model.linearize(decision).states)
    states += model.linearized(decision, states).error()
    trajectory, operator = states[model.discrete.outputs], model.linearized(decision, states)
    multipliers = operator.adjoint(_duals(objective, trajectory, trajectory[:, None, :][:, :0]))
    return Measurement(objective(trajectory, decision), _gradient(operator, multipliers, objective, decision))
