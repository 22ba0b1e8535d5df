"""What to know before acting on a cycle's plan."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from hdsa_fe.errors import Diagnostic
from hdsa_fe.linalg.arrays import Array
from hdsa_fe.spaces.parameters import Uncertain
from hdsa_fe.workflow.cycles.noise import Noise
from hdsa_fe.workflow.cycles.planning import Planned
from hdsa_fe.workflow.cycles.stations import Passed
from hdsa_fe.workflow.result.diagnostics import POOR_STATE
from hdsa_fe.workflow.trained import Trained

#: The readings fit poorly if their mean square error stays this many times what is explained.
POOR_FIT = 3.0
DIVERGED = Diagnostic(
    "reduced_model_diverges",
    "Diverged: the reduced model failed in this cycle, so the last estimate or the last plan goes on. Refine it.",
)


def of_readings(passed: Sequence[Passed], noise: Noise) -> Iterator[Diagnostic]:
    """Name the readings that were passed over, and say if the others do not fit."""
    for reason in dict.fromkeys(each.reason for each in passed):
        names = [each.station for each in passed if each.reason == reason]
        more = f" and {len(names) - 10} more" if len(names) > 10 else ""
        yield Diagnostic("passed_over", f"Passed over as {reason}: the readings of {', '.join(names[:10])}{more}.")
    if noise.misfit > POOR_FIT or noise.error > POOR_STATE:
        yield Diagnostic(
            "poor_fit",
            f"Poor fit: the model misses the readings by about {100 * noise.error:.2g} % beyond their noise. Check the "
            "noise, the prior and the model, or refine it.",
        )


def of_model(surrogate: Trained, prior: Uncertain, parameters: Array, error: float | None) -> Iterator[Diagnostic]:
    """Say if nothing has tested the reduced model where it is now used, or if a test has found it poor."""
    if error is None:
        yield Diagnostic(
            "untested",
            "Untested: the reduced model has met no state but those of its first horizon. Train it with "
            "receding=True, or refine it.",
        )
    elif error > POOR_STATE:
        yield Diagnostic("poor_reduced_model", f"Poor reduced model: it was off by {100 * error:.2g} %. Refine it.")
    trained: Any = surrogate.record.get("parameter_range") or [surrogate.parameters] * 2
    ends = np.reshape(trained, (2, -1))
    beyond = np.maximum(ends[0] - parameters.ravel(), parameters.ravel() - ends[1]) > prior.deviation.ravel() / 2
    if names := np.array(prior.names)[beyond & prior.free.ravel()].tolist():
        yield Diagnostic(
            "outside_training_range", f"Outside the training range: {', '.join(names)}. Refine the reduced model."
        )


def of_plan(planned: Planned) -> Iterator[Diagnostic]:
    """Say if the plan breaks a limit, or is not a minimum."""
    if planned.violation > 1:
        yield Diagnostic(
            "infeasible", "Infeasible: the reduced model sees no plan that keeps the limits in all members."
        )
    elif not planned.converged:
        yield Diagnostic("not_converged", "Not converged: the search for the plan has ended on a slope.")
