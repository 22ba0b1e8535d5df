"""A result as JSON data, and as labelled lines."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from functools import partial
from importlib import metadata
from typing import Any

import numpy as np

import hdsa_fe
from hdsa_fe.optimization.objectives.base import Objective
from hdsa_fe.optimization.objectives.limits import limits_of
from hdsa_fe.spaces.history import is_history
from hdsa_fe.workflow.result.outcome import Outcome
from hdsa_fe.workflow.trained import Trained

Lines = list[tuple[str, str]]


def versions() -> dict[str, str]:
    """Return the versions of the toolkit and of the stack."""
    found = {"hdsa-fe": hdsa_fe.__version__}
    for name in ("firedrake", "pyadjoint-ad", "petsc4py", "slepc4py", "mpi4py", "h5py", "numpy", "scipy", "torch"):
        with suppress(metadata.PackageNotFoundError):
            found[name] = metadata.version(name)
    return found


def _estimates(result: Outcome) -> dict[str, dict[str, Any]]:
    values = dict(zip(result.uncertain.names, np.ravel(result.parameters), strict=True)) if result.uncertain else {}  # type: ignore[arg-type]
    return {name: {"value": float(values[name]), "interval": ends} for name, ends in result.parameter_intervals.items()}


def warnings_summary(warnings: Sequence[str]) -> dict[str, Any]:
    """Return the keys of summary.json that hold the warnings."""
    return {"warnings": list(map(str, warnings)), "warning_codes": [getattr(text, "code", None) for text in warnings]}


def interval_summary(objective: Objective, interval: tuple[float, float] | None) -> dict[str, Any]:
    """Return the key that holds the objective's interval."""
    return {"objective_interval": interval and [_finite(objective, end) for end in interval]}


def surrogate_summary(surrogate: Trained) -> dict[str, Any]:
    """Return the keys that describe the reduced model and its training."""
    model, record = surrogate.model, surrogate.record
    return {
        "reduction": {"kind": surrogate.kind, "reason": record.get("choice"), "adjoints": record.get("adjoints", 0)},
        "basis_sizes": [] if model.basis is None else model.basis.sizes,
        "training": {name: value for name, value in model.diagnostics.items() if name != "losses"},
        "seed": record["seed"],
    }


def _finite(objective: Objective, value: float | None) -> float | None:
    """Return a value as it is shown; None if JSON has no number for it."""
    return objective.shown(value) if value is not None and np.isfinite(value) else None


def summary_of(result: Outcome) -> dict[str, Any]:
    """Do the work of `Result.summary`."""
    shown = partial(_finite, result.objective)
    return {
        "decision": {"rom": result.rom_decision.tolist(), "updated": result.decision.tolist()},
        "objective": {
            "rom": shown(result.rom_objective_value),
            "updated": shown(result.objective_value),
            "predicted": shown(result.predicted_value),
        },
        **interval_summary(result.objective, result.objective_interval),
        "verified": result.verified,
        "keeps_limits": result.keeps_limits,
        "laplace": result.laplace and result.laplace.summary(),
        "estimated": _estimates(result),
        "members": result.members and result.members.summary(shown),
        "stop": result.stop,
        "online_objectives": [shown(run.value) for run in result.runs],
        "online_predictions": [shown(run.predicted) for run in result.runs],
        **warnings_summary(result.warnings),
        "fom_runs": result.fom_runs,
        "seconds": result.seconds,
        **surrogate_summary(result.surrogate),
        "settings": {"method": result.method.settings(), "parameters": result.parameters},
        "versions": versions(),
    }


def objective_lines(result: Outcome, interval: tuple[float, float] | None) -> Lines:
    """Return the objective before and after the update, with an interval if the decision has no run."""
    shown = result.objective.shown
    unit = f" {result.objective.unit}".rstrip()
    before, after = shown(result.rom_objective_value), shown(result.objective_value)
    lines = [("objective at the reduced optimum", "not run" if before is None else f"{before:.5g}{unit}")]
    if after is not None:
        change = f" ({100 * (after - before) / abs(before):+.1f} %)" if before else ""
        lines.append(("objective at the updated decision", f"{after:.5g}{unit}{change}"))
    else:
        expected = "" if result.predicted_value is None else f"; predicted {shown(result.predicted_value):.5g}{unit}"
        lines.append(("objective at the updated decision", f"not run{expected}"))
        if interval is not None:
            lines.append(("its 95 % interval", "{:.5g} to {:.5g}".format(*map(shown, interval)) + unit))
    return [*lines, ("verified by an online run", f"{'yes' if result.verified else 'no'} (stopped on: {result.stop})")]


def cost_lines(runs: dict[str, int], seconds: dict[str, float]) -> Lines:
    """Return the lines for `Result.fom_runs` and `Result.seconds`."""
    kinds = ("offline", "online", "adjoint", "for adjoints", "validation")
    return [
        ("full runs", ", ".join(f"{runs[kind]} {kind}" for kind in kinds if runs.get(kind))),
        ("offline time", f"{seconds['offline']:.3g} s"),
        ("online time", f"{seconds['online']:.3g} s, of which {seconds['online_fom']:.3g} s in the full model"),
    ]


def model_lines(surrogate: Trained) -> Lines:
    """Return the kind of reduced model, and its error in training."""
    lines = [("reduced model", surrogate.choice)]
    if (error := surrogate.model.diagnostics.get("held_out_error")) is not None:
        lines.append(("reduced model's held-out error", f"{100 * error:.2g} %"))
    if surrogate.gain is not None:
        lines.append(("against the full model", surrogate.gain))
    return lines


def lines_of(result: Outcome) -> Lines:
    """Return `Result.table` without the warnings."""
    lines = objective_lines(result, result.objective_interval)
    if limits_of(result.objective):
        lines.append(("limits", {True: "kept", False: "broken", None: "not checked by a run"}[result.keeps_limits]))
    if (laplace := result.laplace) is not None:
        fit = f"{laplace.readings} readings, missed by {laplace.misfit:.3g} times their noise"
        lines += [("sensors", fit), ("largest deviation from their noise", f"{laplace.deviation.max():.3g}")]
    for name, found in _estimates(result).items():
        lines.append((name, "{:.5g} (95 % interval {:.5g} to {:.5g})".format(found["value"], *found["interval"])))
    if is_history(result.parameters):
        lines.append(("the parameters shift at", ", ".join(f"{time:g}" for time in result.parameters["times"][1:])))  # type: ignore[index]
    if result.members is not None:
        lines += result.members.lines(result.objective.shown)
    lines += cost_lines(result.fom_runs, result.seconds)
    if (cost := result.cost_in_runs) is not None:
        lines.append(
            ("online time in full runs", f"{cost['online']:.3g}, of which {cost['decision']:.3g} until the decision")
        )
    return lines + model_lines(result.surrogate)
