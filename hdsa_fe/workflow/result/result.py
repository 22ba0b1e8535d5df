"""What the online phase returns."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

import hdsa_fe
from hdsa_fe.errors import InputError
from hdsa_fe.files.storage import PathLike
from hdsa_fe.files.tables import format_table, html_table
from hdsa_fe.fom.functions import decision_function, state_maker
from hdsa_fe.linalg.arrays import Array, interpolation_matrix
from hdsa_fe.linalg.counts import optional_number, whole_number
from hdsa_fe.linalg.memory import require_memory
from hdsa_fe.workflow.result.outcome import Outcome
from hdsa_fe.workflow.result.summary import lines_of, summary_of
from hdsa_fe.workflow.result.validation import validated


@dataclass(frozen=True, eq=False, repr=False)
class Result(Outcome):
    """The corrected decision, its uncertainty, and what it cost.

    Attributes
    ----------
    decision, rom_decision
        The corrected optimum and the reduced model's own, in the decision's shape.
    objective_value
        The full model's objective at `decision`; None unless a run was made there.
    predicted_value
        What the corrected model expects there; None for the linear update.
    verified
        Whether `decision` is that of an online run. It is then the best of them.
    stop
        "budget" or "deadline"; "converged" if the decision is known to be a minimum; "stalled" if it is not, and yet no
        further run would help; "infeasible" if no decision seems to keep the limits.
    runs
        The online runs, in order.
    fom_runs, seconds
        The costs, under the keys of summary.json.
    distribution, posterior
        Of the optimum and of the discrepancy. Without a run the first comes from training, if that has shown the
        model's error, and the second is None.
    validation
        The run that `validate` made.
    objective_interval
        The 95 % interval of the full model's objective at `decision`; None if there is no `distribution`.
    warnings
        What to know before acting on the decision. Each is a sentence, and has a `code` for programs.
    predicted_state
        Returns the (times, local_size) trajectory that the corrected model expects at `decision`. Collective.
    laplace
        With `Sensors`, the spread that their noise and the prior leave. `distribution` is apart from it.
    parameters, parameter_deviation
        Those that the decision is for. If they were `Uncertain`, their estimate and its standard deviations. After a
        `Replan` they are the whole history, which `parameters_at` reads.
    members
        With `Members`, the objective across them. The objective's other values are then their mean or risk.
    uncertain
        The prior of the parameters, if they were estimated.
    lessons
        The runs of earlier plans that it has learned from.
    initial, at
        The (local_size,) state that it begins from, if one was given, and the time at which its horizon begins.
    """

    def samples(self, count: int, seed: int | None = None) -> Array:
        """Draw plausible optima within the bounds and constraints, as an array of `count` decisions."""
        count = whole_number(count, "the count of samples", 0)
        seed = optional_number(seed, "the seed", 0)
        if self.distribution is None:
            raise InputError("there is no uncertainty estimate, because neither training nor a run has shown the error")
        require_memory(24.0 * count * self.decision.size, f"drawing {count} samples", "ask for fewer")
        drawn = self.distribution.sample(count, np.random.default_rng(self.seed if seed is None else seed))
        space = self.objective.decisions
        drawn = drawn**2 if self.method.square_root else drawn
        rows = list(map(space.feasible, drawn)) if space.constraints else np.clip(drawn, space.lower, space.upper)
        return np.reshape(rows, (count, *space.shape))

    def validate(self, store: PathLike | None = None) -> Result:
        """Return a copy with the full model's objective at the decision, which costs one run. Collective.

        With `Members`, every member is run at the decision and at the plan for their mean. The runs only score the
        decision, and never change it.
        """
        with self.surrogate.problem.model.starting_from(self.initial):
            return validated(self, store)

    def summary(self) -> dict[str, Any]:
        """Return the content of summary.json."""
        return summary_of(self)

    def table(self) -> list[tuple[str, str]]:
        """Return what was gained and at what cost, and the warnings, as labelled lines."""
        return lines_of(self) + [("warning", text) for text in self.warnings]

    def __str__(self) -> str:
        return format_table(self.table())

    def __repr__(self) -> str:
        kind, value = (
            ("predicted", self.predicted_value) if self.objective_value is None else ("run", self.objective_value)
        )
        found = "" if value is None else f"objective {self.objective.shown(value):.5g} ({kind}), "
        codes = "".join(f"; warning: {warning.code}" for warning in self.warnings)
        return f"<Result: {found}online runs: {len(self.runs)}, stop: {self.stop}{codes}>"

    def _repr_html_(self) -> str:
        return html_table(self.table())

    def decision_function(self, time: float | None = None) -> Any:
        """Return the decision for use in a form: a `Function` for a `Field`, and else a `Constant` vector. Collective.

        A decision in time gives its value at a `time`, or without one a list with that of each knot.
        """
        return decision_function(self.objective.decisions, self.decision, time)

    def state_function(self, time: float | None = None) -> Any:
        """Return the state at the decision as a Firedrake `Function`: the run's if there is one, else the predicted.

        It is linear in time between the outputs. The default `time` is the last. Collective.
        """
        model = self.surrogate.problem.model
        run = self.run_at(self.decision)
        as_function, times = state_maker(model), model.space.times
        if time is not None and not times[0] - 1e-9 * np.ptp(times) <= time <= times[-1] + 1e-9 * np.ptp(times):
            raise InputError(f"the time {time:g} is not within the model's, {times[0]:g} to {times[-1]:g}")
        if run is None and self.predicted_state is None:
            raise InputError("this result predicts no state; validate() makes the run")
        states = self.predicted_state() if run is None else run.trajectory  # type: ignore[misc]
        (weights,) = interpolation_matrix(times, times[-1] if time is None else time)
        return as_function(weights @ states)

    def plot(self, path: PathLike | None = None) -> Any:
        """Return a Matplotlib figure of the decision and the state, and save it if asked. Collective."""
        return hdsa_fe.plot_result(self, path)

    def report(self, folder: PathLike, title: str = "Corrected optimum") -> Path:
        """Write report.html, summary.json, decision.csv and the fields, and return the report's path. Collective."""
        return hdsa_fe.write_report(self, folder, title)
