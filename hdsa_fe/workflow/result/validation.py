"""Scoring a result's decision by full runs, which never change it."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import TypeVar

import numpy as np

from hdsa_fe.errors import Diagnostic, HdsaError
from hdsa_fe.files.runs import Trajectories
from hdsa_fe.files.storage import PathLike
from hdsa_fe.linalg.arrays import Array
from hdsa_fe.optimization.objectives.limits import worst_breach
from hdsa_fe.optimization.risk import risk_of
from hdsa_fe.workflow.records import Run, worst_of
from hdsa_fe.workflow.result.diagnostics import ANSWERED_BY_A_RUN, CONFIRMED, limit_warnings, with_runs
from hdsa_fe.workflow.result.outcome import Outcome
from hdsa_fe.workflow.runs import Runner

Kind = TypeVar("Kind", bound=Outcome)
#: The run that shows a miss would be repeated, and about one more would mend it.
AFTER_A_MISS = 2


def _sweep(result: Outcome, runner: Runner, decision: Array) -> tuple[Array, Run]:
    """Return each scenario's objective at a decision, and the worst run. Only a few runs are held at a time."""
    problem = runner.problem
    point = decision.ravel()
    members = result.members
    each = [result.parameters] if members is None else list(members.parameters)
    together = len(each) if problem.comm.bcast(problem.executor is not None) else problem.across.size
    values: list[float] = []
    worst: list[Run] = []
    for start in range(0, len(each), together):
        batch = each[start : start + together]
        outcomes = runner.attempt([point] * len(batch), each_parameters=None if members is None else batch)
        for parameters, outcome in zip(batch, outcomes, strict=True):
            if isinstance(outcome, HdsaError):
                raise outcome
            trajectory = Trajectories(result.objective.space, [outcome])[0]
            objective = result.objective if members is None else result.objective.at(parameters)
            value, breach = problem.comm.bcast(
                (objective(trajectory, point), worst_breach(objective, trajectory, point))
            )
            run = Run(
                point, value, trajectory, violation=breach.violation, parameters=None if members is None else parameters
            )
            values, worst = [*values, value], [worst_of([*worst, run])]
    return np.array(values), replace(worst[0], predicted=result.predicted_value if len(each) == 1 else None)


def validated(result: Kind, store: PathLike | None) -> Kind:
    """Do the work of `Result.validate`."""
    members, value, run = result.members, result.objective_value, result.validation
    if value is not None and (members is None or members.mean_plan_is_run):
        return result
    runner = Runner(result.surrogate.problem, result.parameters, store)
    if value is None:
        values, run = _sweep(result, runner, result.decision)
        value = run.value if members is None else risk_of(values, members.weights, members.risk)
        members = members and replace(members, values=values, is_run=np.ones(len(values), dtype=bool))
    if members is not None:
        is_same = np.array_equal(members.mean_plan, result.decision)
        rival, rival_run = (members.values, None) if is_same else _sweep(result, runner, members.mean_plan)
        keeps = rival_run is None or rival_run.violation <= 1
        members = replace(members, mean_plan_values=rival, mean_plan_is_run=True, mean_plan_keeps_limits=keeps)
    counts = result.fom_runs | {"validation": runner.solved + runner.reused}
    result = replace(result, objective_value=value, validation=run, members=members, fom_runs=counts)
    kept = [text for text in result.warnings if getattr(text, "code", None) not in ANSWERED_BY_A_RUN]
    return replace(
        result, warnings=(*with_runs([*limit_warnings(result), *_worse(result, value)], AFTER_A_MISS), *kept)
    )


def _rivals(result: Outcome) -> Iterator[tuple[str, float, float, str]]:
    """Yield the other decisions that were run and keep the limits: name, value, margin, and how to take it."""
    advice = "Take the decision of the best of Result.runs instead, or allow more runs."
    start = result.run_at(result.rom_decision)
    value = result.rom_objective_value
    members = result.members
    if start is not None and value is not None and start.violation <= 1:
        yield "the reduced optimum", value, 1e-3, advice
    if members is None or len(members.weights) == 1:
        yield (
            "the best run",
            min((run.value for run in result.runs if run.violation <= 1), default=np.inf),
            CONFIRMED,
            advice,
        )
    elif members.mean_plan_keeps_limits:
        value = risk_of(members.mean_plan_values, members.weights, members.risk)
        yield "the mean plan", value, CONFIRMED, "Take Result.members.mean_plan instead, or allow more runs."


def _worse(result: Outcome, value: float) -> Iterator[Diagnostic]:
    shown = result.objective.shown
    for name, rival, margin, advice in _rivals(result):
        if value > rival + margin * abs(rival):
            text = f"Worse than a run: the validation gave {shown(value):.4g}, against {name}'s {shown(rival):.4g}."
            yield Diagnostic("worse_than_a_run", f"{text} {advice}")
            return
