"""The plan over a belief: one decision for a few members that share its mean and its leading spread."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from hdsa_fe.fom.linearization import Operator
from hdsa_fe.linalg.arrays import Array
from hdsa_fe.optimization.minimization import solve
from hdsa_fe.optimization.objectives.base import Objective
from hdsa_fe.optimization.objectives.limits import limits_of
from hdsa_fe.optimization.reduced import ReducedProblem
from hdsa_fe.optimization.risk import Risk, RiskPoint, risk_of
from hdsa_fe.workflow.cycles.belief import Belief, Dynamics
from hdsa_fe.workflow.method import Method
from hdsa_fe.workflow.online.updates.base import LOOSE_TOLERANCE
from hdsa_fe.workflow.trained import quick_optimum

#: The members lie to both sides along at most so many directions.
DIRECTIONS = 3


class Planned(NamedTuple):
    """The flat plan, its mean or risk, the most by which a member passes a limit, and whether it is a minimum."""

    plan: Array
    value: float
    violation: float
    converged: bool


class _Mean(Risk):
    """The members differ little, so one's Hessian serves Newton's method as well as the mean of all."""

    def at(self, decision: Array) -> RiskPoint:
        return _MeanPoint(self, decision)


class _MeanPoint(RiskPoint):
    def hessian(self, **options: bool) -> Operator:
        return self.points[0].hessian(**options)


def members(dynamics: Dynamics, belief: Belief) -> Array:
    """Return (members, estimated + modes) points of equal weight, with the belief's covariance in a few directions.

    Those are the directions in which the parameters and the state are least known, each against its own size.
    """
    assert belief.state is not None
    size = np.linalg.norm(dynamics.model.memory.coordinates, axis=-1).mean() or 1.0
    scales = np.append(dynamics.scales, np.full(len(belief.state), size / 2))
    turn = np.linalg.svd(belief.factor / scales, full_matrices=False)[0][:, :DIRECTIONS]
    steps = np.sqrt(turn.shape[1]) * turn.T @ belief.factor
    steps *= np.where(np.take_along_axis(steps, np.abs(steps / scales).argmax(axis=1)[:, None], 1) < 0, -1, 1)
    return np.append(belief.parameters, belief.state) + np.vstack([steps, -steps])


def plan_over(
    dynamics: Dynamics, belief: Belief, objective: Objective, method: Method, risk: float, hint: Array
) -> Planned:
    """Minimise the objective's mean over a belief, or its conditional value at risk, from a flat plan. Collective."""
    comm = objective.space.comm
    count = len(belief.parameters)
    problems = []
    for point in comm.bcast(members(dynamics, belief)):
        own = objective.at(dynamics.full.checked_parameters(dynamics.whole(point[:count])))
        problems.append(ReducedProblem(dynamics.started(point[:count], point[count:]), own))
    weights = np.full(len(problems), 1 / len(problems))
    decisions = objective.decisions
    problem = (Risk if risk or limits_of(objective) else _Mean)(problems, weights, risk, hint)
    optimizer = method.optimizer_for(problems[0].model, objective, len(problems))
    found = None if limits_of(objective) else quick_optimum(problem, method, hint, optimizer)
    found = found or solve(problem, hint, (decisions.lower, decisions.upper), optimizer, LOOSE_TOLERANCE).optimum
    value = risk_of(problem.at(found.decision).values, weights, risk) if risk else found.value
    return comm.bcast(Planned(decisions.admissible(found.decision), value, found.violation, found.converged))
