"""The warnings of a result. Each has a code, and begins with the words under which the manual explains it."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from hdsa_fe.errors import Diagnostic
from hdsa_fe.optimization.objectives.limits import worst_breach
from hdsa_fe.spaces.history import is_history
from hdsa_fe.spaces.numbers import Vector
from hdsa_fe.workflow.result.outcome import Outcome

#: A decision is confirmed if it is expected within the first fraction of the minimum, and far off beyond the second.
#: An expectation that no run has tested must exceed the third.
CONFIRMED, FAR, FAR_IF_UNTESTED = 0.02, 0.1, 0.25
#: One from the full equations may be half the true one.
FAR_IF_JUDGED = FAR / 2
#: A reduced model is poor if its state, its sampled terms or its objective are off by these fractions.
POOR_STATE, POOR_SAMPLING, POOR_OBJECTIVE = 0.1, 0.01, 0.25
#: How far a decision may lie outside the training range, as a fraction of it: an entry of a `Vector`, another decision
#: in the root mean square, and any that is confirmed.
OUTSIDE, OUTSIDE_ON_AVERAGE, FAR_OUTSIDE = 0.02, 0.2, 1.0
#: An objective that goes to zero is measured against this fraction of its first value.
LEAST_SCALE = 1e-4
#: An estimate this many standard deviations from its prior's mean speaks against the prior or the model.
UNEXPECTED = 3.0
#: A run leaves about this share of the gap, or the second if it brings a gradient.
LEFT, LEFT_WITH_GRADIENT = 0.5, 0.1
#: The warnings that a validation run answers.
ANSWERED_BY_A_RUN = ("unconfirmed_gain", "unchecked_limit", "broken_limit", "infeasible")


class Failure(NamedTuple):
    """The objective before a step that failed, as predicted after it, and as found; infinite if its run failed."""

    before: float
    predicted: float | None
    actual: float


class Reference(NamedTuple):
    """The objective at the first and at the best decision that was run, and whether the latter keeps the limits."""

    first: float
    best: float
    keeps_limits: bool


class Evidence(NamedTuple):
    """What the loop knows beyond the result.

    Attributes
    ----------
    converged
    gap, is_tested
        As in `Assessment`. Before any run, the latter is whether training has tested the model for this objective.
    model_errors
        Each scenario's relative errors, under the keys of a reduced model's diagnostics.
    failed_runs
        Those at the best decision, or all if none has succeeded.
    reference
        None if no run has succeeded.
    failure
        The last step, if it failed.
    is_judged
        Whether the gap comes from the full equations, for today's problem. The signs of a poor model then only explain
        a large one.
    is_covered
        Whether training has covered the parameters.
    has_other_states
        As in `Assessment`.
    has_diverged
        Whether the corrected model diverges at the runs.
    start_is_minimum
        As in `Loop`.
    is_cut_short
        Whether the deadline has stopped a search.
    are_ignored, most_at_stake
        As in `Scenarios` and in `Loop`.
    has_gradients
        Whether each run brings the full gradient.
    keeps_plan, has_wrong_slopes
        Whether the decision is the user's start; whether the user's own objective has failed a test.
    """

    converged: bool
    gap: float | None
    is_tested: bool
    model_errors: Sequence[Mapping[str, Any]]
    failed_runs: int
    reference: Reference | None = None
    failure: Failure | None = None
    is_judged: bool = False
    is_covered: bool = True
    has_other_states: bool = False
    has_diverged: bool = False
    start_is_minimum: bool = True
    is_cut_short: bool = False
    are_ignored: bool = False
    most_at_stake: float = np.inf
    has_gradients: bool = True
    keeps_plan: bool = False
    has_wrong_slopes: bool = False

    def stake(self, value: float) -> float:
        """Return the size against which a change of an objective with some value is judged."""
        return max(min(abs(value), self.most_at_stake), np.finfo(float).tiny)


def diagnose(result: Outcome, evidence: Evidence, of_sensors: Sequence[Diagnostic]) -> tuple[Diagnostic, ...]:
    """Return what a user should know before acting on a result. Collective."""
    reference = evidence.reference
    of_decision = _before_any_run(result, evidence) if reference is None else _after_runs(result, evidence, reference)
    found = (
        *limit_warnings(result),
        *_of_given(evidence),
        *of_decision,
        *_of_kinks(result, evidence),
        *_of_full_model(result),
        *of_sensors,
        *_of_estimated_parameters(result),
    )
    return with_runs(found, _runs_needed(result, evidence))


def _runs_needed(result: Outcome, evidence: Evidence) -> int:
    """Return about how many more online runs would confirm the decision."""
    stake = evidence.stake(result.predicted_value or result.objective_value or 0.0)
    share = 1.0 if evidence.gap is None else max(min(evidence.gap, 10 * stake) / stake, 2 * CONFIRMED)
    sweeps = np.ceil(np.log(CONFIRMED / share) / np.log(LEFT_WITH_GRADIENT if evidence.has_gradients else LEFT))
    return int(sweeps) * (1 if result.members is None else len(result.members.weights))


def with_runs(warnings: Iterable[Diagnostic], count: int) -> tuple[Diagnostic, ...]:
    """Return the warnings, in which each call for more runs says about how many."""
    words = f"llow about {count} more run{'s' * (count > 1)}"
    return tuple(Diagnostic(each.code, each.replace("llow more runs", words)) for each in warnings)


def _of_given(evidence: Evidence) -> Iterator[Diagnostic]:
    """Yield the warnings about the user's own objective and plan."""
    if evidence.has_wrong_slopes:
        yield Diagnostic(
            "wrong_slopes",
            "Wrong slopes: your objective's slopes are not the derivative of its densities, so the decision is no "
            "minimum of it. Find the slip with verify, or state the objective as a Cost.",
        )
    if evidence.keeps_plan and not evidence.converged:
        text = "Kept the plan: nothing shows a gain beyond the model's error, so this is your start. Allow more runs."
        yield Diagnostic("kept_plan", text)


def _of_kinks(result: Outcome, evidence: Evidence) -> Iterator[Diagnostic]:
    """Yield the warnings of what no derivative sees."""
    if evidence.has_other_states:
        yield Diagnostic(
            "several_states",
            "Several steady states: the equations have more than one solution at the decision. Only a run shows which "
            "one the full model finds, and another decision may lead it to a better one. Check the model's guess.",
        )
    if result.objective.jumps():
        yield Diagnostic(
            "jumping_objective",
            "Jumping objective: a condition in it switches with the state or the decision, and no derivative sees "
            "that. The decision may be far from a minimum. Smooth the condition.",
        )


def _of_full_model(result: Outcome) -> Iterator[Diagnostic]:
    """Yield what is wrong with the full runs themselves, as training or today's runs have shown, and with a field."""
    problem = result.surrogate.problem
    doubts = dict(result.surrogate.record.get("doubts", {}))
    for own in problem.comm.allgather(problem.model.doubts):
        doubts = own | doubts
    for code, text in doubts.items():
        yield Diagnostic(code, f"{'No adjoint' if code == 'no_adjoint' else 'Doubtful runs'}: {text}.")
    if (overshoot := result.objective.decisions.overshoot(result.decision.ravel())) is not None:
        yield overshoot


def _percent(fraction: float) -> str:
    return f"{100 * fraction:.0f} %"


def _poor_model(model_errors: Sequence[Mapping[str, Any]]) -> Iterator[Diagnostic]:
    found = []
    for key, limit, where in (
        ("held_out_error", POOR_STATE, "on held-out runs"),
        ("optimum_error", POOR_STATE, "at its own optimum"),
        ("optimum_miss", POOR_OBJECTIVE, "in the objective at an optimum of training"),
        ("online_error", POOR_STATE, "at the best online run"),
        ("sampling_error", POOR_SAMPLING, "in its sampled terms"),
    ):
        if (worst := max(each.get(key) or 0.0 for each in model_errors)) > limit:
            found.append(f"{_percent(worst)} {where}")
    if found:
        text = f"Poor reduced model: it was off by {' and '.join(found)}. Allow more runs, or train with twice as many."
        yield Diagnostic("poor_reduced_model", text)


def _failed_prediction(failure: Failure, scale: float, shown: Callable[[float], float]) -> Iterator[Diagnostic]:
    before, predicted, actual = failure
    if predicted is not None and max(before - predicted, actual - before) < CONFIRMED * scale:
        return
    hoped = "below" if predicted is None else f"to {shown(predicted):.4g} from"
    outcome = f"it gave {shown(actual):.4g}" if np.isfinite(actual) else "the run failed"
    yield Diagnostic(
        "failed_prediction",
        f"Failed prediction: the last step was to bring the objective {hoped} {shown(before):.4g}, but {outcome}. "
        "The decision is that of the best run. Allow more runs.",
    )


ROUGH = Diagnostic(
    "not_converged",
    "Not converged: even short steps on the full model have missed their predictions, so this may be a plateau well "
    "above the minimum. Allow more runs.",
)


def _not_converged(gap: float, value: float) -> Diagnostic:
    amount = f"about {100 * gap / abs(value):.2g} %" if gap < abs(value) else "as much as its present size"
    return Diagnostic("not_converged", f"Not converged: the objective may still fall by {amount}. Allow more runs.")


def _before_any_run(result: Outcome, evidence: Evidence) -> Iterator[Diagnostic]:
    """Yield the warnings of a decision that rests on training alone."""
    if evidence.has_diverged:
        text = (
            "Failed prediction: the reduced model diverges at or beside the decision, as it does near a fold. "
            "Nothing shows that this is a minimum."
        )
        yield Diagnostic("failed_prediction", text)
        return
    if evidence.failed_runs:
        text = (
            "Failed prediction: every run has failed, also at the decision, which is the uncorrected reduced optimum."
        )
        yield Diagnostic("failed_prediction", text)
    elif result.stop == "deadline":
        text = "No run: the deadline left no time for one, so the decision is the uncorrected reduced optimum."
        if evidence.is_cut_short:
            text = "No run: the deadline left no time for one, and has cut the reduced model's own search short."
        yield Diagnostic("no_run", text)
    if not (evidence.start_is_minimum or evidence.is_cut_short):
        text = "Not converged: the search on the reduced model has ended on a slope, as it may at a kink or a fold."
        yield Diagnostic("not_converged", text)
    scale = evidence.stake(result.predicted_value or 0.0)
    if evidence.is_judged and evidence.gap is not None and evidence.gap <= FAR_IF_JUDGED * scale:
        if result.surrogate.record.get("is_rough"):
            yield ROUGH
        return
    yield from _outside(result, evidence, confirmed=False)
    yield from _poor_model(evidence.model_errors)
    if is_history(result.parameters) and not result.surrogate.model.follows_history:
        yield Diagnostic(
            "untested", "Untested: the reduced model cannot follow a shift of the parameters. Allow a run."
        )
    elif not evidence.is_tested:
        text = (
            "Untested: training has not tried the model at its optima for this objective and these forms. Allow a run."
        )
        yield Diagnostic("untested", text)
    if evidence.gap is not None and (evidence.is_judged or evidence.gap > FAR * scale):
        yield _not_converged(evidence.gap, result.predicted_value or 0.0)
    elif result.surrogate.record.get("is_rough") and result.predicted_value is not None:
        yield ROUGH


def _after_runs(result: Outcome, evidence: Evidence, reference: Reference) -> Iterator[Diagnostic]:
    assert result.objective_interval is not None
    best, highest, gap, shown = reference.best, result.objective_interval[1], evidence.gap, result.objective.shown
    expected = result.predicted_value if result.objective_value is None else result.objective_value
    size = max(abs(best if expected is None else expected), LEAST_SCALE * abs(reference.first))
    scale = evidence.stake(size)
    confirmed = evidence.converged or (evidence.is_tested and gap is not None and gap < CONFIRMED * scale)
    is_near = evidence.is_judged and gap is not None and gap <= FAR_IF_JUDGED * scale
    if not is_near:
        yield from _outside(result, evidence, confirmed)
    if not (confirmed or is_near):
        yield from _poor_model(evidence.model_errors)
    if evidence.failed_runs:
        yield Diagnostic(
            "failed_prediction",
            f"Failed prediction: {evidence.failed_runs} of the members' runs failed at the best decision that was run. "
            "Their objectives are predictions, and their runs may fail at this decision too.",
        )
    if evidence.failure is not None and not evidence.converged:
        yield from _failed_prediction(evidence.failure, scale, shown)
    if not highest <= best + CONFIRMED * evidence.stake(best) and reference.keeps_limits:
        unrun = "has not been run" if result.members is None else "has not been run for every member"
        yield Diagnostic(
            "unconfirmed_gain",
            f"Unconfirmed gain: the decision {unrun}, and its objective may be as high as {shown(highest):.4g}, "
            f"where the best run had {shown(best):.4g}. Validate it, or allow more runs.",
        )
    if evidence.is_cut_short:
        yield Diagnostic("not_converged", "Not converged: the deadline has cut the search short. Allow more time.")
    if evidence.converged or evidence.is_cut_short:
        return
    far = FAR_IF_JUDGED if evidence.is_judged else FAR if evidence.is_tested else FAR_IF_UNTESTED
    if gap is not None and gap > far * scale:
        yield _not_converged(gap, size)
    elif result.verified and not evidence.is_tested:
        text = "Not converged: the model sees nothing better, but no run has tested its slope. Allow more runs."
        yield Diagnostic("not_converged", text)


def _outside(result: Outcome, evidence: Evidence, confirmed: bool) -> Iterator[Diagnostic]:
    """Yield the warnings of a decision or of parameters that training has not covered."""
    surrogate = result.surrogate
    # Runs make up for training at one set of parameters.
    is_made_up = "parameter_range" not in surrogate.record and (
        result.runs or surrogate.parameters is None or not len(surrogate.points)
    )
    is_covered = evidence.is_covered if result.uncertain is None else surrogate.covers(result.parameters)
    if evidence.are_ignored and not result.runs:
        yield Diagnostic(
            "outside_training_range",
            "Outside the training range: the reduced model was trained at other parameters or from another state, and "
            "ignores these. Nothing is known of the objective here. Allow more runs, or train over a range.",
        )
    elif not (confirmed or is_covered or is_made_up):
        yield Diagnostic(
            "outside_training_range",
            "Outside the training range: the parameters are not among those of training, so the intervals may be "
            "too narrow. Allow more runs, or train with a range around them.",
        )
    decisions = result.objective.decisions
    decision = result.decision.ravel()
    low, high = np.array(result.surrogate.record.get("training_range", (decisions.low, decisions.high)))
    excesses = np.abs(decision - np.clip(decision, low, high)) / (high - low)
    by_entry = isinstance(decisions, Vector)
    excess = float(excesses.max() if by_entry else np.sqrt(np.mean(excesses**2)))
    if excess > (FAR_OUTSIDE if confirmed else OUTSIDE if by_entry else OUTSIDE_ON_AVERAGE):
        yield Diagnostic(
            "outside_training_range",
            f"Outside the training range: the decision lies outside the region that training covered, by "
            f"{_percent(excess)} of its width. Train again with a range around it.",
        )


def _of_estimated_parameters(result: Outcome) -> Iterator[Diagnostic]:
    if (prior := result.uncertain) is None:
        return
    if result.laplace is None and result.runs:
        yield Diagnostic(
            "no_noise_level",
            "No noise level: without Sensors, the objective is taken as the negative logarithm of the data's "
            "likelihood. If it is not, the parameters are merely those that suit it best, and their intervals mean "
            "nothing.",
        )
    distances = np.abs(result.parameters - prior.mean) / np.where(prior.free, prior.deviation, 1.0)
    for name, distance in zip(prior.names, distances.ravel(), strict=True):
        if distance > UNEXPECTED:
            yield Diagnostic(
                "unexpected_parameter",
                f"Unexpected parameter: the estimate of {name} is {distance:.1f} standard deviations from the "
                "prior's mean. Check the prior, the data and the model.",
            )


def limit_warnings(result: Outcome) -> Iterator[Diagnostic]:
    """Yield what the full runs at the decision, or the lack of one, say about the limits. Collective."""
    if (keeps := result.keeps_limits) is True:
        return
    if is_infeasible := result.stop == "infeasible":
        yield Diagnostic(
            "infeasible",
            "Infeasible: every run breaks a limit, and the corrected model sees no decision within the bounds and "
            "constraints that keeps them all. This one breaks them least. Loosen a limit, a bound or a constraint.",
        )
    if keeps is None or (run := result.run_at(result.decision)) is None or run.trajectory is None:
        text = "Unchecked limit: no full run has shown that the decision keeps the limits. Validate it."
        yield Diagnostic("unchecked_limit", text)
        return
    objective = result.objective if result.members is None else result.objective.at(run.parameters)
    breach = worst_breach(objective, run.trajectory, run.decision)
    advice = " Allow more runs." * (not is_infeasible)
    yield Diagnostic("broken_limit", f"Broken limit: the full run passes {breach}.{advice}")
