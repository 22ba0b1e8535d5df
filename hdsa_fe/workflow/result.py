"""What the online phase returns."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import asdict, dataclass, replace
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np

import hdsa_fe
from hdsa_fe.discrepancy.calibration import NORMAL
from hdsa_fe.discrepancy.posterior import Posterior
from hdsa_fe.discrepancy.updates import Gaussian
from hdsa_fe.errors import InputError
from hdsa_fe.files.storage import PathLike
from hdsa_fe.files.tables import format_table
from hdsa_fe.linalg.arrays import Array
from hdsa_fe.linalg.memory import require_memory
from hdsa_fe.optimization.laplace import Laplace
from hdsa_fe.optimization.limits import limits_of, worst_breach
from hdsa_fe.optimization.objectives import Objective
from hdsa_fe.rom.base import Lesson
from hdsa_fe.spaces.history import is_history
from hdsa_fe.spaces.parameters import Uncertain
from hdsa_fe.workflow.method import Method
from hdsa_fe.workflow.records import Outlook, Run
from hdsa_fe.workflow.runs import Runner
from hdsa_fe.workflow.trained import Trained

#: A decision is worse than a run if its objective is higher by this fraction.
WORSE = 0.02


def versions() -> dict[str, str]:
    """Return the versions of the toolkit and of the stack."""
    found = {"hdsa-fe": hdsa_fe.__version__}
    for name in ("firedrake", "pyadjoint-ad", "petsc4py", "slepc4py", "mpi4py", "h5py", "numpy", "scipy", "torch"):
        with suppress(metadata.PackageNotFoundError):
            found[name] = metadata.version(name)
    return found


@dataclass(frozen=True, eq=False, repr=False)
class Result:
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
        What to know before acting on the decision, in sentences.
    predicted_state
        Returns the (times, local_size) trajectory that the corrected model expects at `decision`. Collective.
    laplace
        With `Sensors`, the spread that their noise and the prior leave. `distribution` is apart from it.
    parameters, parameter_deviation
        Those that the decision is for. If they were `Uncertain`, their estimate and its standard deviations. After a
        `Replan` they are the whole history, which `parameters_at` reads.
    members
        With `Members`, the objective across them. The objective's other values are then their mean or risk.
    """

    decision: Array
    rom_decision: Array
    objective_value: float | None
    predicted_value: float | None
    verified: bool
    stop: str
    runs: tuple[Run, ...]
    fom_runs: dict[str, int]
    seconds: dict[str, float]
    distribution: Gaussian | None
    posterior: Posterior | None
    surrogate: Trained
    objective: Objective
    method: Method
    parameters: Array | None
    seed: int
    validation: Run | None = None
    objective_interval: tuple[float, float] | None = None
    warnings: tuple[str, ...] = ()
    predicted_state: Callable[[], Array] | None = None
    laplace: Laplace | None = None
    parameter_deviation: Array | None = None
    #: The prior of the parameters, if they were estimated.
    uncertain: Uncertain | None = None
    members: Outlook | None = None
    #: The runs of earlier plans that it has learned from.
    lessons: tuple[Lesson, ...] = ()

    def run_at(self, decision: Array) -> Run | None:
        """Return the online or validation run at a decision, if there is one that succeeded."""
        made = [run for run in (*self.runs, self.validation) if run is not None and run.trajectory is not None]
        if np.array_equal(decision.ravel(), self.decision.ravel()):  # other parameters make it another run
            made = [run for run in made if run.parameters is None or np.array_equal(run.parameters, self.parameters)]  # type: ignore[arg-type]
        return next((run for run in made if np.allclose(run.decision, decision.ravel(), rtol=1e-9, atol=0)), None)

    @property
    def rom_objective_value(self) -> float | None:
        """The full model's objective at the reduced optimum; None if no run was made there."""
        run = self.run_at(self.rom_decision)
        return None if run is None else run.value

    @property
    def keeps_limits(self) -> bool | None:
        """Whether the full run at `decision` keeps every `Limit`; None if there is a limit but no such run."""
        if not limits_of(self.objective):
            return True
        run = self.run_at(self.decision)
        return None if run is None else bool(run.violation <= 1)

    @property
    def parameter_intervals(self) -> dict[str, tuple[float, float]]:
        """The 95 % interval of each estimated parameter, under its name."""
        if (prior := self.uncertain) is None or self.parameters is None or self.parameter_deviation is None:
            return {}
        reach = NORMAL * self.parameter_deviation
        ends = np.clip([self.parameters - reach, self.parameters + reach], prior.lower, prior.upper).reshape(2, -1)
        rows = zip(prior.names, ends.T.tolist(), prior.free.ravel(), strict=True)
        return {name: (low, high) for name, (low, high), is_free in rows if is_free}

    def _estimates(self) -> dict[str, dict[str, Any]]:
        values = dict(zip(self.uncertain.names, np.ravel(self.parameters), strict=True)) if self.uncertain else {}  # type: ignore[arg-type]
        return {
            name: {"value": float(values[name]), "interval": ends} for name, ends in self.parameter_intervals.items()
        }

    def samples(self, count: int, seed: int | None = None) -> Array:
        """Draw plausible optima within the bounds and constraints, as an array of `count` decisions."""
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

        The run only scores the decision, and never changes it.
        """
        if self.objective_value is not None:
            return self
        point = self.decision.ravel()
        trajectory = Runner(self.surrogate.problem, self.parameters, store).run([point])[0]
        run = Run(point, self.objective(trajectory, point), trajectory, predicted=self.predicted_value)
        run = replace(run, violation=worst_breach(self.objective, trajectory, point).violation)
        validated = replace(self, objective_value=run.value, validation=run, fom_runs=self.fom_runs | {"validation": 1})
        return replace(
            validated, warnings=(*limit_warnings(validated, self.stop == "infeasible"), *self._warnings_after(run))
        )

    def _warnings_after(self, validation: Run) -> tuple[str, ...]:
        answered = ("Unconfirmed gain", "Unchecked limit", "Infeasible")
        kept = tuple(text for text in self.warnings if not text.startswith(answered))
        best = min((run.value for run in self.runs if run.violation <= 1), default=np.inf)
        start, shown = self.run_at(self.rom_decision), self.objective.shown
        if start is not None and start.violation <= 1 and validation.value > start.value + 1e-3 * abs(start.value):
            rival = f"the reduced optimum's {shown(start.value):.4g}"
        elif validation.value > best + WORSE * abs(best):
            rival = f"the best run's {shown(best):.4g}"
        else:
            return kept
        advice = "Take the decision of the best of Result.runs instead, or allow more runs."
        return (
            f"Worse than a run: the validation gave {shown(validation.value):.4g}, against {rival}. {advice}",
            *kept,
        )

    def summary(self) -> dict[str, Any]:
        """Return the content of summary.json."""
        model, record, shown = self.surrogate.model, self.surrogate.record, self.objective.shown
        return {
            "decision": {"rom": self.rom_decision.tolist(), "updated": self.decision.tolist()},
            "objective": {
                "rom": shown(self.rom_objective_value),
                "updated": shown(self.objective_value),
                "predicted": shown(self.predicted_value),
            },
            "objective_interval": [shown(each) if np.isfinite(each) else None for each in self.objective_interval or ()]
            or None,
            "verified": self.verified,
            "keeps_limits": self.keeps_limits,
            "laplace": self.laplace and self.laplace.summary(),
            "estimated": self._estimates(),
            "members": self.members and self.members.summary(shown),
            "stop": self.stop,
            "online_objectives": [shown(run.value) if np.isfinite(run.value) else None for run in self.runs],
            "online_predictions": [shown(run.predicted) for run in self.runs],
            "warnings": list(self.warnings),
            "reduction": {
                "kind": self.surrogate.kind,
                "reason": record.get("choice"),
                "adjoints": record.get("adjoints", 0),
            },
            "fom_runs": self.fom_runs,
            "seconds": self.seconds,
            "basis_sizes": [] if model.basis is None else model.basis.sizes,
            "training": {name: value for name, value in model.diagnostics.items() if name != "losses"},
            "seed": record["seed"],
            "settings": {"method": asdict(self.method), "parameters": self.parameters},
            "versions": versions(),
        }

    def table(self) -> list[tuple[str, str]]:
        """Return what was gained and at what cost, and the warnings, as labelled lines."""
        runs, seconds, shown, unit = (
            self.fom_runs,
            self.seconds,
            self.objective.shown,
            f" {self.objective.unit}".rstrip(),
        )
        before, after = shown(self.rom_objective_value), shown(self.objective_value)
        lines = [("objective at the reduced optimum", "not run" if before is None else f"{before:.5g}{unit}")]
        if after is not None:
            change = f" ({100 * (after - before) / abs(before):+.1f} %)" if before else ""
            lines.append(("objective at the updated decision", f"{after:.5g}{unit}{change}"))
        else:
            expected = "" if self.predicted_value is None else f"; predicted {shown(self.predicted_value):.5g}{unit}"
            lines.append(("objective at the updated decision", f"not run{expected}"))
            if self.objective_interval is not None:
                lines.append(
                    ("its 95 % interval", "{:.5g} to {:.5g}".format(*map(shown, self.objective_interval)) + unit)
                )
        lines.append(("verified by an online run", f"{'yes' if self.verified else 'no'} (stopped on: {self.stop})"))
        if limits_of(self.objective):
            lines.append(("limits", {True: "kept", False: "broken", None: "not checked by a run"}[self.keeps_limits]))
        if self.laplace is not None:
            fit = f"{self.laplace.readings} readings, missed by {self.laplace.misfit:.3g} times their noise"
            lines += [("sensors", fit), ("largest deviation from their noise", f"{self.laplace.deviation.max():.3g}")]
        for name, found in self._estimates().items():
            lines.append((name, "{:.5g} (95 % interval {:.5g} to {:.5g})".format(found["value"], *found["interval"])))
        if is_history(self.parameters):
            lines.append(("the parameters shift at", ", ".join(f"{time:g}" for time in self.parameters["times"][1:])))  # type: ignore[index]
        lines += [] if self.members is None else self.members.lines(shown)
        kinds = ("offline", "online", "adjoint", "validation")
        lines.append(("full runs", ", ".join(f"{runs[kind]} {kind}" for kind in kinds if runs[kind])))
        lines.append(("offline time", f"{seconds['offline']:.3g} s"))
        lines.append(
            ("online time", f"{seconds['online']:.3g} s, of which {seconds['online_fom']:.3g} s in the full model")
        )
        lines.append(("reduced model", self.surrogate.choice))
        if (error := self.surrogate.model.diagnostics.get("held_out_error")) is not None:
            lines.append(("reduced model's held-out error", f"{100 * error:.2g} %"))
        return lines + [("warning", text) for text in self.warnings]

    def __repr__(self) -> str:
        return format_table(self.table())

    def report(self, folder: PathLike, title: str = "Corrected optimum") -> Path:
        """Write report.html, summary.json, decision.csv and the fields, and return the report's path. Collective."""
        return hdsa_fe.write_report(self, folder, title)


def limit_warnings(result: Result, infeasible: bool) -> list[str]:
    """Return what the full run at the decision, or the lack of one, says about the limits. Collective."""
    if result.keeps_limits:
        return []
    found = []
    if infeasible:
        found.append(
            "Infeasible: every run breaks a limit, and the corrected model sees no decision within the bounds and "
            "constraints that keeps them all. This one breaks them least. Loosen a limit, a bound or a constraint."
        )
    if (run := result.run_at(result.decision)) is None or run.trajectory is None:
        return [*found, "Unchecked limit: no full run has shown that the decision keeps the limits. Validate it."]
    breach = worst_breach(result.objective, run.trajectory, run.decision)
    return [*found, f"Broken limit: the full run passes {breach}." + " Allow more runs." * (not infeasible)]
