"""The last step of training: one decision as it will be made online, against what the full model would need for it."""

from __future__ import annotations

import time
import warnings
from contextlib import suppress
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np

from hdsa_fe.errors import DivergenceError
from hdsa_fe.linalg.arrays import Array
from hdsa_fe.optimization.consistency import ConsistentProblem
from hdsa_fe.optimization.minimization import minimize
from hdsa_fe.optimization.objectives.base import Objective
from hdsa_fe.optimization.objectives.limits import limits_of
from hdsa_fe.optimization.reduced import ReducedProblem
from hdsa_fe.optimization.solvers import HURRIED, Optimum
from hdsa_fe.spaces.parameters import Spread
from hdsa_fe.workflow.narration import say
from hdsa_fe.workflow.trained import Trained, reduced_optimum

#: The full model's optimisation is taken to stop within this share of the minimum.
NEAR = 0.01
#: The tolerance and the most iterations of the searches here.
TOLERANCE, ITERATIONS = 1e-3, 40


class Rehearsal(NamedTuple):
    """The entries of the training record, and by what share the decision was above the minimum if that is known."""

    seconds_per_decision: float
    seconds_per_adjoint: float
    gradients_needed: int
    gap: float | None


def _gradients_needed(reduced: ReducedProblem, start: Array, found: Optimum) -> int:
    """Return how many gradients L-BFGS-B takes from a start to near the minimum. The reduced model stands in."""
    if limits_of(reduced.objective) or reduced.decisions.constraints:  # then any method takes several solves, as ours
        return found.evaluations
    values: list[float] = []

    def at(decision: Array) -> Any:
        values.append((point := reduced.at(decision)).value)
        return point

    traced = SimpleNamespace(at=at, decisions=reduced.decisions, objective=reduced.objective)
    minimize(traced, start, optimizer="quasi-newton", tolerance=TOLERANCE, iterations=ITERATIONS)
    near = (count for count, value in enumerate(values, 1) if value <= found.value + NEAR * abs(found.value))
    return next(near, len(values))


def _rehearsed(trained: Trained, objective: Objective, parameters: Array | None, start: Array) -> Rehearsal | None:
    begun = time.perf_counter()
    model = trained.model.at(trained.problem.model, parameters)
    reduced = ReducedProblem(model, objective)
    hurry = "at_optima" in trained.record
    found = reduced_optimum(reduced, trained.method, trained.hint(parameters), hurry)
    deciding = time.perf_counter() - begun
    if (measured := model.enrichment().measure(found.decision, model, objective)) is None:
        return None
    begun = time.perf_counter()
    value = objective(measured.trajectory, found.decision)
    gradient = measured.gradient()
    if gradient is None:
        return None
    solving, gap = time.perf_counter() - begun, None
    if not limits_of(objective):  # this gradient is not that of their Lagrangian
        consistent = ConsistentProblem(reduced, gradient, found.decision)
        optimizer = trained.method.optimizer_for(model, objective)
        is_large = optimizer == "newton" and not objective.decisions.constraints
        settings = (HURRIED, TOLERANCE) if is_large else (optimizer, TOLERANCE / 10)
        least = minimize(consistent, found.decision, None, *settings, ITERATIONS).value
        gap = max(found.value - least, 0.0) / (abs(value) or 1.0)
    return Rehearsal(deciding, solving, _gradients_needed(reduced, start, found), gap)


def rehearse(trained: Trained, spread: Spread | None) -> None:
    """Put the times and the decision's measured loss into the record and the diagnostics. Collective.

    It takes two linear solves with the full operator, and so a reduced model that holds the equations.
    """
    problem, record, found = trained.problem, trained.record, None
    if problem.objective is None or trained.optimum is None or not trained.model.enrichment().has_gradients:
        return
    say("timing a decision and a full gradient")
    parameters = trained.parameters
    start = trained.points.mean(axis=0)
    if spread is not None:  # the rival then starts from the optimum in the middle of the range
        (drawn,) = spread.draw(1, np.random.default_rng([record["seed"], 3]))
        parameters = problem.model.checked_parameters(drawn)
        start = trained.optimum.decision
    with suppress(DivergenceError), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # training has given them already
        found = _rehearsed(trained, problem.objective.at(parameters), parameters, start)
    if (found := problem.comm.bcast(found)) is None:
        return
    record["seconds_per_decision"], record["seconds_per_adjoint"], record["gradients_needed"], gap = found
    if gap is not None:
        trained.model.diagnostics["optimum_gap"] = gap
