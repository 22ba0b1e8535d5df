"""Which optimiser suits a problem."""

from __future__ import annotations

from typing import Any

import numpy as np

from hdsa_fe.optimization.asymptotes import ASYMPTOTES, Asymptotes
from hdsa_fe.optimization.dense import DENSE, MOST_DENSE
from hdsa_fe.optimization.full import FullProblem
from hdsa_fe.optimization.information import Informed
from hdsa_fe.optimization.newton_cg import NEWTON_CG, NewtonCG
from hdsa_fe.optimization.objectives.base import Objective
from hdsa_fe.optimization.objectives.limits import limits_of
from hdsa_fe.optimization.objectives.sensors import Sensors
from hdsa_fe.optimization.reduced import ReducedProblem
from hdsa_fe.optimization.solvers import OPTIMIZERS, Bounds, comm_of
from hdsa_fe.spaces.decisions import DecisionSpace

#: What users may ask for.
NAMED = ("automatic", *OPTIMIZERS, NEWTON_CG, ASYMPTOTES)
#: Up to so many entries of a `Field`, searches on a projection that learns from each run are still cheap.
SMALL_FIELD = 600


def is_field(decisions: DecisionSpace) -> bool:
    """Tell whether a decision lies on a mesh, with too many entries for a dense Hessian."""
    return getattr(decisions, "dimension", 0) > 0 and decisions.size > MOST_DENSE


def for_field(objective: Objective, is_linear: bool) -> str:
    """Return the optimiser for such a decision. Newton's method crawls on a design that is far from convex."""
    decisions = objective.decisions
    is_fit = is_linear or any(isinstance(each, Sensors) for _, each in objective.summands())
    is_design = bool(decisions.constraints) and np.isfinite(decisions.upper - decisions.lower).all() and not is_fit
    return ASYMPTOTES if is_design and not limits_of(objective) and not np.any(objective.kinks) else NEWTON_CG


def automatic(problem: Any) -> str:
    """Return the optimiser for a problem that `minimize` gets."""
    is_full = isinstance(problem, FullProblem)
    if not (problem.has_hessian if is_full else isinstance(problem, ReducedProblem)):
        return "quasi-newton"
    if is_field(problem.decisions):
        return for_field(problem.objective, problem.model.is_linear)
    return DENSE if problem.decisions.constraints and problem.decisions.size <= MOST_DENSE else "quasi-newton"


def is_quadratic(problem: Any) -> bool:
    """Tell whether a problem is known to be a quadratic function of the decision."""
    is_linear = isinstance(problem, FullProblem | ReducedProblem) and problem.model.is_linear
    if not (is_linear or isinstance(problem, Informed)):
        return False
    objective = problem.objective
    middle = (problem.decisions.low + problem.decisions.high) / 2
    are_plain = all(each.quadratic or isinstance(each, Sensors) for _, each in objective.summands())
    return are_plain and objective.penalty_hessian(middle) is objective.penalty_matrix


def steps_for(problem: Any, optimizer: str, bounds: Bounds, is_quadratic: bool, keeps: bool) -> NewtonCG | Asymptotes:
    """Return what proposes the steps of one of the two optimisers for fields. `keeps` is about linear constraints."""
    decisions, comm = problem.decisions, comm_of(problem)
    if optimizer == ASYMPTOTES:
        return Asymptotes(decisions, bounds, comm, keeps)
    preconditioner = getattr(problem, "preconditioner", None)
    return NewtonCG(decisions, getattr(problem, "objective", None), bounds, comm, is_quadratic, preconditioner)
