"""What the offline phase hands to the online phase: a reduced model, and its optimum."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from hdsa_fe.errors import DivergenceError
from hdsa_fe.linalg.arrays import Array, digest
from hdsa_fe.optimization.objectives import Objective
from hdsa_fe.optimization.reduced import ReducedProblem
from hdsa_fe.optimization.solvers import Optimum, minimize
from hdsa_fe.rom.base import ReducedModel
from hdsa_fe.workflow.method import Method
from hdsa_fe.workflow.problem import Problem
from hdsa_fe.workflow.records import TrainingRecord, empty_record


@dataclass(frozen=True)
class Trained:
    """The data of a `Surrogate`, which sessions and results read."""

    problem: Problem
    model: ReducedModel
    kind: str
    points: Array
    parameters: Array | None
    optimum: Optimum | None
    method: Method = Method()
    record: TrainingRecord = field(default_factory=empty_record)

    def optimum_for(self, objective: Objective) -> Optimum | None:
        """Return the offline optimum, if it is this objective's. Collective."""
        decisions = objective.decisions
        if self.optimum is None or self.record["bounds"] != digest(decisions.lower, decisions.upper):
            return None
        mark = objective_mark(objective, self.model, self.optimum.decision)
        return self.optimum if np.isclose(mark, self.record["objective_mark"], rtol=1e-9, atol=0) else None


def reduced_optimum(problem: ReducedProblem, method: Method) -> Optimum:
    """Minimise the reduced problem from the middle of the training design, or from its best few points."""
    decisions = problem.decisions
    candidates = decisions.design(max(8, 3 * method.starts), np.random.default_rng(0))
    values = {}
    for start in [candidates.mean(axis=0), *(candidates if method.starts > 1 else [])]:
        try:
            values[problem.at(start).value] = start
        except DivergenceError:
            continue
    if not values:
        raise DivergenceError(
            "the reduced model diverges at every starting point; it needs more or other training runs"
        )
    found = [minimize(problem, values[value], optimizer=method.optimizer) for value in sorted(values)[: method.starts]]
    best = min(found, key=lambda optimum: optimum.value)
    return replace(best, evaluations=sum(optimum.evaluations for optimum in found))


def objective_mark(objective: Objective, model: ReducedModel, decision: Array) -> float:
    """Return a number that changes with the objective: its value if one of the model's states were held throughout."""
    times = len(objective.space.times)
    state = model.predict(decision, slice(times // 2, times // 2 + 1))
    return objective(np.broadcast_to(state, (times, state.shape[1])), decision)
