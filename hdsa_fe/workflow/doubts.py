"""The warnings of a result. Each begins with the words under which the manual explains it."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from hdsa_fe.rom.simplified import CheapModel
from hdsa_fe.spaces.decisions import Vector
from hdsa_fe.spaces.history import epochs, is_history
from hdsa_fe.spaces.parameters import Joint
from hdsa_fe.workflow.records import Run, best_of
from hdsa_fe.workflow.result import WORSE, Result
from hdsa_fe.workflow.trained import Trained

#: A decision is confirmed if it is expected within the first fraction of the minimum, and in doubt beyond the second.
#: An expectation that no run has tested is rough, and must exceed the third.
CONFIRMED, FAR, FAR_IF_UNTESTED = 0.02, 0.1, 0.25
#: A reduced model is poor if its state, or its sampled terms, are off by these fractions.
POOR_STATE, POOR_SAMPLING = 0.1, 0.01
#: How far a decision may lie outside the training range, as a fraction of it: an entry of a `Vector`, another decision
#: in the root mean square, and any that is confirmed.
OUTSIDE, OUTSIDE_ON_AVERAGE, FAR_OUTSIDE = 0.02, 0.2, 1.0
#: An objective that goes to zero is measured against this fraction of its first value.
LEAST_SCALE = 1e-4


class Failure(NamedTuple):
    """The best objective before a step that failed, and that step's run."""

    before: float
    run: Run


class Evidence(NamedTuple):
    """What the session knows beyond the result.

    Attributes
    ----------
    converged
    gap, tested
        As in `Assessment`.
    failure
        The last step, if it failed.
    diagnostics
        The reduced model's.
    """

    converged: bool
    gap: float | None
    tested: bool
    failure: Failure | None
    diagnostics: Mapping[str, Any]


def _percent(fraction: float) -> str:
    return f"{100 * fraction:.0f} %"


def _poor_model(diagnostics: Mapping[str, Any]) -> Iterator[str]:
    errors = [
        ("held_out_error", POOR_STATE, "on held-out runs"),
        ("optimum_error", POOR_STATE, "at its own optimum"),
        ("online_error", POOR_STATE, "at the best online run"),
        ("sampling_error", POOR_SAMPLING, "in its sampled terms"),
    ]
    found = [
        f"{_percent(diagnostics[key])} {where}" for key, limit, where in errors if (diagnostics.get(key) or 0) > limit
    ]
    if found:
        yield f"Poor reduced model: it was off by {' and '.join(found)}. Allow more runs, offline or online."


def _failed_prediction(failure: Failure, scale: float, shown: Callable[[float], float]) -> Iterator[str]:
    before, run = failure
    if run.predicted is not None and max(before - run.predicted, run.value - before) < CONFIRMED * scale:
        return
    hoped = "below" if run.predicted is None else f"to {shown(run.predicted):.4g} from"
    outcome = "the run failed" if run.trajectory is None else f"it gave {shown(run.value):.4g}"
    yield (
        f"Failed prediction: the last step was to bring the objective {hoped} {shown(before):.4g}, but {outcome}. "
        "The decision is that of the best run. Allow more runs."
    )


def before_any_run(result: Result, evidence: Evidence) -> Iterator[str]:
    """Yield the warnings of a decision that rests on training alone."""
    if result.stop == "deadline":
        yield "No run: the deadline left no time for one, so the decision is the uncorrected reduced optimum."
    yield from outside(result, confirmed=False)
    yield from _poor_model(evidence.diagnostics)
    if is_history(result.parameters) and not result.surrogate.model.follows_history:
        yield "Untested: the reduced model cannot follow a shift of the parameters. Allow a run."
    elif not evidence.tested:
        yield "Untested: training has not tried the model at its optima for this objective. Allow a run."
    if evidence.gap is not None and evidence.gap > FAR * (scale := abs(result.predicted_value or 0.0)):
        yield not_converged(evidence.gap, scale)


def not_converged(gap: float, scale: float) -> str:
    """Return the warning of an objective of some size that may still fall by a gap."""
    amount = f"about {_percent(gap / scale)}" if gap < scale else "as much as its present size"
    return f"Not converged: the objective may still fall by {amount}. Allow more runs."


def warnings_for(result: Result, evidence: Evidence) -> Iterator[str]:
    """Yield what a user should know before acting on a result."""
    if result.objective_interval is None or not result.runs:
        yield from before_any_run(result, evidence)
        return
    best, (_, highest) = best_of(result.runs).value, result.objective_interval
    expected = result.predicted_value if result.objective_value is None else result.objective_value
    first, shown = result.runs[0].value, result.objective.shown
    scale = max(abs(best if expected is None else expected), LEAST_SCALE * abs(first), np.finfo(float).tiny)
    confirmed = evidence.converged or (
        evidence.tested and evidence.gap is not None and evidence.gap < CONFIRMED * scale
    )
    yield from outside(result, confirmed)
    if not confirmed:
        yield from _poor_model(evidence.diagnostics)
    if evidence.failure is not None and not evidence.converged:
        yield from _failed_prediction(evidence.failure, scale, shown)
    if not highest <= best + WORSE * abs(best) and best_of(result.runs).violation <= 1:
        yield (
            f"Unconfirmed gain: the decision has not been run, and its objective may be as high as "
            f"{shown(highest):.4g}, where the best run had {shown(best):.4g}. Validate it, or allow more runs."
        )
    if (
        not evidence.converged
        and evidence.gap is not None
        and evidence.gap > (FAR if evidence.tested else FAR_IF_UNTESTED) * scale
    ):
        yield not_converged(evidence.gap, scale)
    elif result.verified and not (evidence.converged or evidence.tested):
        yield "Not converged: the model sees nothing better, but no run has tested its slope. Allow more runs."


def _outside_parameters(surrogate: Trained, each: Sequence[Any], has_run: bool) -> Iterator[str]:
    """Yield a warning if some parameters are not among those of training. Runs make up for training at one set."""
    if "parameter_range" in surrogate.record:
        low, high = np.array(surrogate.record["parameter_range"])
    elif has_run or surrogate.parameters is None or isinstance(surrogate.model, CheapModel):
        return
    else:
        low = high = surrogate.parameters.ravel()
    for values in (values.ravel() for parameters in each if parameters is not None for values in epochs(parameters)):
        slack = OUTSIDE * (high - low) + 1e-9 * np.abs(high)
        if values.size != low.size or (np.abs(values - np.clip(values, low, high)) > slack).any():
            yield (
                "Outside the training range: the parameters are not among those of training, so the intervals may be "
                "too narrow. Allow more runs, or train with a range around them."
            )
            return


def outside(result: Result, confirmed: bool) -> Iterator[str]:
    """Yield the warnings of a decision or of parameters that training has not covered."""
    decisions, decision = result.objective.decisions, result.decision.ravel()
    parameters, record = result.parameters, result.surrogate.record
    if isinstance(decisions, Joint):
        decision, parameters = decisions.split(decision)
        decisions = decisions.inner
    if not confirmed:
        each = [parameters] if result.members is None else list(result.members.parameters)
        yield from _outside_parameters(result.surrogate, each, bool(result.runs))
    low, high = np.array(record.get("training_range", (decisions.low, decisions.high)))
    excesses = np.abs(decision - np.clip(decision, low, high)) / (high - low)
    by_entry = isinstance(decisions, Vector)
    excess = float(excesses.max() if by_entry else np.sqrt(np.mean(excesses**2)))
    if excess > (FAR_OUTSIDE if confirmed else OUTSIDE if by_entry else OUTSIDE_ON_AVERAGE):
        yield (
            f"Outside the training range: the decision lies outside the region that training covered, by "
            f"{_percent(excess)} of its width. Train again with a range around it."
        )


def hedged_warnings(result: Result, evidence: Evidence, has_failed: bool) -> Iterator[str]:
    """Yield the warnings of a decision for several members; `has_failed` is whether its last step did."""
    if not result.runs:
        yield from before_any_run(result, evidence)
        return
    assert result.members is not None and evidence.gap is not None
    scale = abs(result.predicted_value or 0.0)
    confirmed = evidence.converged or evidence.gap < CONFIRMED * scale
    yield from outside(result, confirmed)
    if not confirmed:
        yield from _poor_model(evidence.diagnostics)
    if failures := sum(run.trajectory is None for run in result.runs):
        yield f"Failed prediction: {failures} of the members' runs failed, and may fail at the decision too."
    elif has_failed and not evidence.converged:
        yield "Failed prediction: the last step gained far less than it promised, and is not trusted. Allow more runs."
    if not evidence.converged and evidence.gap > FAR * scale:
        yield not_converged(evidence.gap, scale)
