"""The end of the online loop: from its state to a result."""

from __future__ import annotations

import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from hdsa_fe.errors import DivergenceError
from hdsa_fe.linalg.arrays import Array
from hdsa_fe.optimization.deadline import has_cut
from hdsa_fe.optimization.minimization import solve
from hdsa_fe.optimization.objectives.checked import has_wrong_slopes, is_users
from hdsa_fe.optimization.trust_region import SMALL_STEP
from hdsa_fe.workflow.narration import say
from hdsa_fe.workflow.online.choice import assessed, decided
from hdsa_fe.workflow.online.correction import Correction, discrepancy
from hdsa_fe.workflow.online.estimate import Estimate
from hdsa_fe.workflow.online.estimators.combined import Assessment
from hdsa_fe.workflow.online.laplace import SensorPosterior, sensor_posterior
from hdsa_fe.workflow.online.loop import Loop
from hdsa_fe.workflow.online.updates.base import LOOSE_TOLERANCE
from hdsa_fe.workflow.records import Outlook
from hdsa_fe.workflow.result.diagnostics import Evidence, Reference, diagnose
from hdsa_fe.workflow.result.result import Result


class Costs(NamedTuple):
    """What the caller has spent: counts as in `Result.fom_runs`, since when, seconds in the full model and of a run."""

    counts: dict[str, int]
    started: float
    full_seconds: float
    seconds_per_run: float


def _stop(loop: Loop, estimate: Estimate | None, otherwise: str) -> str:
    if has_cut(loop.comm):
        return "deadline"
    if estimate is None:
        return otherwise if loop.sweeps.best is None else "stalled"
    if estimate.converged:
        return "converged"
    if loop.is_infeasible():
        return "infeasible"
    return "stalled" if estimate.passed_up is not None and loop.is_exhausted() else otherwise


def _model_errors(loop: Loop, number: int, correction: Correction) -> dict[str, Any]:
    """Return a scenario's relative errors, in training and at its anchor, as far as they still matter."""
    corrector, known = loop.proposer.correctors[number], correction.problem.model.diagnostics
    is_exact = corrector.enrichment.has_gradients and corrector.knows_gradient(correction, True)
    if (
        is_exact
        or corrector.enrichment.latest is not corrector.model
        or len(loop.sweeps.succeeded(number)) > 2 * loop.decisions.freedom + 1
    ):
        return {"sampling_error": known.get("sampling_error")}  # it has outgrown its training
    anchor, posterior = correction.anchor, correction.posterior
    if anchor is None or posterior is None or not loop.method.hyperparameters.calibrated:
        return known  # priors that were given say what to expect
    norm = corrector.objective.space.norm
    # A model that interpolates its online runs has no discrepancy left there.
    missed = norm(discrepancy(anchor, corrector.model)) if corrector.model.interpolates else posterior.first_norm
    return known | {"online_error": missed / (norm(anchor.trajectory) or 1.0)}  # type: ignore[arg-type]


def _evidence(loop: Loop, estimate: Estimate | None, assessment: Assessment | None) -> Evidence:
    sweeps, gap = loop.sweeps, assessment and assessment.gap
    failed_runs = sum(len(sweep.runs) - len(sweep.succeeded) for sweep in sweeps)
    scenarios, has_equations = loop.scenarios, loop.proposer.solves_adjoints
    more: dict[str, Any] = {
        "is_covered": scenarios.joint is not None
        or all(scenarios.surrogate.covers(each.parameters) for each in scenarios.each),
        "has_other_states": assessment is not None and assessment.has_other_states,
        "are_ignored": scenarios.are_ignored,
        "most_at_stake": loop.most_at_stake,
        "has_gradients": has_equations,
        "start_is_minimum": loop.start_is_minimum,
        "is_cut_short": has_cut(loop.comm, a_search=True),
    }
    if estimate is None or assessment is None:
        errors = [corrector.model.diagnostics for corrector in loop.proposer.correctors]
        is_measured = assessment is not None and assessment.is_tested
        is_tested = is_measured or scenarios.is_tested
        is_rehearsed = "optimum_gap" in errors[0] and all(map(scenarios.is_covered, range(len(scenarios))))
        more |= {"is_judged": is_measured or (has_equations and is_tested and is_rehearsed)}
        return Evidence(False, gap, is_tested, errors, failed_runs, has_diverged=sweeps.best is not None, **more)
    more["is_judged"] = has_equations and assessment.is_tested and estimate.loss is not None
    errors = [_model_errors(loop, number, each) for number, each in enumerate(estimate.corrections)]
    first = next(sweep for sweep in sweeps if sweep.succeeded)
    reference = Reference(sweeps.value(first), sweeps.value(loop.best), loop.best.violation <= 1)
    # A failure at another decision is the trust region's business; one at the best decision is the user's.
    failed_runs = len(loop.best.runs) - len(loop.best.succeeded)
    return Evidence(estimate.converged, gap, assessment.is_tested, errors, failed_runs, reference, loop.failure, **more)


def _has_wrong_slopes(result: Result) -> bool:
    """Test the summands that the user has written, near the state that is expected."""
    if not (own := [each for _, each in result.objective.summands() if is_users(each)]):
        return False
    trajectory = next((run.trajectory for run in result.runs if run.trajectory is not None), None)
    with suppress(DivergenceError):
        trajectory = result.surrogate.model.predict(result.decision.ravel()) if trajectory is None else trajectory
        return any(has_wrong_slopes(each, trajectory, result.decision.ravel()) for each in own)
    return False


def _outlook(loop: Loop, estimate: Estimate | None, values: Array, mean_start: Array) -> Outlook:
    """Compare the decision with the plan for the mean parameters, member by member."""
    scenarios = loop.scenarios
    sweeps = loop.sweeps
    numbers = range(len(loop.scenarios))
    assert scenarios.members is not None
    is_run = np.isin(numbers, [] if estimate is None or estimate.passed_up is None else list(loop.best.succeeded))
    plan = loop.start if estimate is None else estimate.decision
    rival = values
    is_alone = len(scenarios) == 1
    if not is_alone:
        if estimate is None:
            plan, corrections = mean_start, loop.proposer.uncorrected()
        else:
            mean = loop.proposer.across.problem(-1)
            bounds = (loop.decisions.lower, loop.decisions.upper)
            found = solve(mean, plan, bounds, loop.proposer.optimizer, LOOSE_TOLERANCE).optimum
            plan = loop.comm.bcast(loop.decisions.admissible(found.decision))
            corrections = estimate.corrections
        rival = loop.comm.bcast(np.array([each.value(plan) for each in corrections]))
    at_start = (sweep for sweep in sweeps if sweep.is_verified and np.array_equal(sweep.decision, loop.start))
    return Outlook(
        parameters=np.array([each.parameters for each in scenarios.each]),
        weights=scenarios.weights,
        risk=scenarios.members.risk,
        runs=np.array([len(sweeps.succeeded(number)) for number in numbers]),
        values=values,
        is_run=is_run,
        mean_plan=scenarios.decision_of(plan),
        mean_plan_values=rival,
        mean_plan_is_run=is_alone and bool(is_run.all()),
        rom_value=next(map(sweeps.value, at_start), None),
    )


def conclude(
    loop: Loop,
    parameters: Array | None,
    mean_start: Array,
    stop: str,
    costs: Costs,
    seed: int,
    announce: Callable[[Array], object] | None,
) -> Result:
    """Settle on a decision, announce it, and then work out its uncertainty and its warnings. Collective.

    `mean_start` is the reduced optimum for the mean parameters, and `stop` why the caller has stopped.
    """
    scenarios, record, best = loop.scenarios, loop.scenarios.surrogate.record, loop.sweeps.best
    (point, estimate, floor), found = decided(loop)
    seconds = {"offline": record["seconds"], "decision": time.perf_counter() - costs.started}
    if announce is not None:
        announce(scenarios.decision_of(point).copy())

    say("the decision is final; working out its uncertainty")
    values, predicted, assessment = found or assessed(loop, estimate)
    sensors = SensorPosterior()
    state = None
    if best is None:
        state = partial(loop.proposer.correctors[0].model.predict, point)
    elif estimate is not None:
        with suppress(DivergenceError):
            sensors = sensor_posterior(loop, estimate) if assessment is not None else sensors
        state = partial(estimate.corrections[0].state, point)
    is_run = best is not None and floor is None and (estimate is None or estimate.passed_up is not None)
    is_verified = is_run and loop.best.is_verified
    values = np.full(len(scenarios), np.inf) if values is None else values
    fields: dict[str, Any] = {
        "surrogate": scenarios.surrogate,
        "objective": scenarios.mean.objective,
        "parameters": parameters,
        "distribution": assessment and assessment.distribution,
        "posterior": estimate and estimate.posterior,
        "laplace": sensors.laplace,
    }
    if scenarios.joint is not None:
        fields = scenarios.joint.separated(point, fields["distribution"], sensors.laplace)
    if loop.comm.size > 1 and (spread := fields["distribution"]) is not None:  # users draw samples on one rank
        fields["distribution"] = replace(spread, projector=spread.projector.on_every_rank())
    runs = tuple(map(scenarios.as_given, loop.sweeps.runs()))
    solves = sum(corrector.enrichment.solves for corrector in loop.proposer.correctors) + sensors.solves
    counts = {"offline": record["runs"], "online": len(runs), "adjoint": 0, "validation": 0, "reused": 0} | costs.counts
    result = Result(
        decision=scenarios.decision_of(point),
        rom_decision=scenarios.decision_of(loop.start),
        objective_value=loop.sweeps.value(loop.best) if is_verified else None,
        predicted_value=predicted,
        objective_interval=assessment and assessment.interval,
        verified=is_verified,
        stop=_stop(loop, estimate, stop),
        runs=runs,
        fom_runs=counts | {"adjoint": counts["adjoint"] + solves},
        seconds=seconds,
        method=loop.method,
        seed=seed,
        predicted_state=state if len(scenarios) == 1 else None,
        members=None if scenarios.members is None else _outlook(loop, estimate, values, mean_start),
        lessons=scenarios.snapshots,
        **fields,
    )
    evidence = _evidence(loop, estimate, assessment)._replace(
        keeps_plan=loop.plan is not None and loop.decisions.distance(point, loop.plan) < SMALL_STEP,
        has_wrong_slopes=_has_wrong_slopes(result),
    )
    if evidence.has_wrong_slopes and result.stop == "converged":
        result = replace(result, stop="stalled")
    warnings = diagnose(result, evidence, sensors.warnings)
    seconds = seconds | {"online": time.perf_counter() - costs.started, "online_fom": costs.full_seconds}
    seconds |= {"per_run": costs.seconds_per_run} if costs.seconds_per_run else {}
    return replace(result, warnings=warnings, seconds=seconds)
