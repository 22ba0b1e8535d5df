"""The last step of training: one decision as it will be made online, against what the full model would need for it."""

from __future__ import annotations

import time
import warnings
from contextlib import suppress
from types import SimpleNamespace
from typing import Any

import numpy as np

from hdsa_fe.errors import DivergenceError
from hdsa_fe.linalg.arrays import Array
from hdsa_fe.optimization.consistency import ConsistentProblem
from hdsa_fe.optimization.minimization import minimize
from hdsa_fe.optimization.objectives.limits import limits_of
from hdsa_fe.optimization.reduced import ReducedProblem
from hdsa_fe.spaces.parameters import Spread
from hdsa_fe.workflow.narration import say
from hdsa_fe.workflow.trained import Trained, reduced_optimum

#: The full model's optimisation is taken to stop within this share of the minimum, and gets at most so many iterations.
NEAR, ITERATIONS = 0.01, 40


def _gradients_needed(reduced: ReducedProblem, start: Array, least: float) -> int:
    """Return how many gradients L-BFGS-B takes from a start to near the minimum. The reduced model stands in."""
    values: list[float] = []

    def at(decision: Array) -> Any:
        if values and min(values) <= least + NEAR * abs(least):
            raise _Reached
        values.append((point := reduced.at(decision)).value)
        values[-1] = reduced.objective.space.comm.bcast(values[-1])
        return point

    with suppress(_Reached, DivergenceError):
        minimize(SimpleNamespace(at=at, decisions=reduced.decisions), start, iterations=ITERATIONS)
    return len(values)


class _Reached(Exception):
    pass


def rehearse(trained: Trained, spread: Spread | None) -> None:
    """Put the times and the decision's measured loss into the record and the diagnostics. Collective.

    It takes two linear solves with the full operator, and so a reduced model that holds the equations.
    """
    problem, record, comm = trained.problem, trained.record, trained.problem.comm
    if problem.objective is None or trained.optimum is None or not trained.model.enrichment().has_gradients:
        return
    if limits_of(problem.objective) or problem.model.decisions.constraints or comm.size > problem.model.space.comm.size:
        return
    say("timing a decision and a full gradient")
    parameters, start = trained.parameters, trained.points.mean(axis=0)
    if spread is not None:
        parameters = problem.model.checked_parameters(spread.draw(1, np.random.default_rng([record["seed"], 3]))[0])
        start = trained.optimum.decision
    with suppress(DivergenceError), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # training has given them already
        begun, objective = time.perf_counter(), problem.objective.at(parameters)
        reduced = ReducedProblem(model := trained.model.at(problem.model, parameters), objective)
        found = reduced_optimum(reduced, trained.method, trained.hint(parameters), hurry=spread is not None)
        deciding = time.perf_counter() - begun
        if (measured := model.enrichment().measure(found.decision, model, objective)) is None:
            return
        begun, value, gradient = (
            time.perf_counter(),
            objective(measured.trajectory, found.decision),
            measured.gradient(),
        )
        if gradient is None:
            return
        record["seconds_per_decision"], record["seconds_per_adjoint"] = comm.bcast(
            (deciding, time.perf_counter() - begun)
        )
        consistent, optimizer = (
            ConsistentProblem(reduced, gradient, found.decision),
            trained.method.optimizer_for(model, objective),
        )
        least = minimize(consistent, found.decision, None, optimizer, NEAR / 100, ITERATIONS).value
        trained.model.diagnostics["optimum_gap"] = comm.bcast((found.value - least) / (abs(value) or 1.0))
        record["gradients_needed"] = _gradients_needed(reduced, start, found.value)
