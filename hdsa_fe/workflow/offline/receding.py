"""Training for a horizon that moves on: runs that begin where others have ended."""

from __future__ import annotations

from contextlib import suppress
from pathlib import Path

import numpy as np

from hdsa_fe.errors import DivergenceError, HdsaError
from hdsa_fe.files.runs import Trajectories
from hdsa_fe.fom.base import FullModel
from hdsa_fe.linalg.arrays import Array
from hdsa_fe.optimization.reduced import ReducedProblem
from hdsa_fe.rom.base import ReducedModel, Restartable, Snapshot
from hdsa_fe.rom.reduction import TrainingSet
from hdsa_fe.workflow.method import Method
from hdsa_fe.workflow.narration import say
from hdsa_fe.workflow.problem import Problem
from hdsa_fe.workflow.runs import Runner
from hdsa_fe.workflow.trained import reduced_optimum

#: So many chains of runs go on for so many horizons each.
CHAINS, HORIZONS = 4, 3


def rolled_on(
    problem: Problem, method: Method, store: Path | None, model: Restartable, training: TrainingSet
) -> tuple[ReducedModel, int]:
    """Return the model that has also learned from such runs, and their number. Collective.

    Each has new parameters, and the optimum from its own start. The last ones test the model before they join it.
    """
    assert model.starts_anywhere
    full = problem.model
    generator = np.random.default_rng([training.seed, 5])
    ends = [(training.points[run], training.trajectories[run][-1]) for run in range(len(training.points))[-CHAINS:]]
    errors: list[float] = []
    count = 0
    for horizon in range(HORIZONS):
        say(f"runs from the states after {horizon + 1} horizons")
        each = (
            [training.parameters] * len(ends) if training.spread is None else training.spread.draw(len(ends), generator)
        )
        snapshots, errors = [], []
        for (last, state), parameters in zip(ends, map(full.checked_parameters, each), strict=True):
            with full.starting_from(state):
                local = model.at(full, parameters)
                decision = _optimum(problem, local, parameters, method, last, generator)
                (outcome,) = Runner(problem, parameters, store).attempt([decision])
            count += 1
            if not isinstance(outcome, HdsaError):
                snapshots.append(Snapshot(decision, parameters, Trajectories(full.space, [outcome])[0]))
                errors.append(error_along(model, full, snapshots[-1]))
        ends = [(each.decision, each.trajectory[-1]) for each in snapshots]
        if snapshots:
            model = model.with_states(snapshots, len(training.points) ** -0.5)
    model.diagnostics["receding_error"] = problem.comm.bcast(float(np.sqrt(np.mean(np.square(errors or [1.0])))))
    return model, count


def error_along(model: Restartable, full: FullModel, run: Snapshot) -> float:
    """Return the relative error in predicting a run from its own start, with no new modes for that. Collective."""
    local = model.at(full, run.parameters)
    return local.started(local.basis.project(run.trajectory[:1])[0]).error_at(run.decision, run.trajectory)


def _optimum(
    problem: Problem,
    model: ReducedModel,
    parameters: Array | None,
    method: Method,
    hint: Array,
    generator: np.random.Generator,
) -> Array:
    """Return the decision of such a run. Without an objective, any will do."""
    decisions = problem.model.decisions
    (decision,) = decisions.design(1, generator)
    if problem.objective is not None:
        with suppress(DivergenceError):
            reduced = ReducedProblem(model, problem.objective.at(parameters))
            decision = reduced_optimum(reduced, method, hint, hurry=True).decision
    return problem.comm.bcast(decisions.admissible(decision))
