"""The data of a result, and what follows from them without any work."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from hdsa_fe.discrepancy.calibration import NORMAL
from hdsa_fe.discrepancy.posterior import Posterior
from hdsa_fe.discrepancy.updates import Gaussian
from hdsa_fe.errors import Diagnostic
from hdsa_fe.linalg.arrays import Array
from hdsa_fe.optimization.laplace import Laplace
from hdsa_fe.optimization.objectives.base import Objective
from hdsa_fe.optimization.objectives.limits import limits_of
from hdsa_fe.rom.base import Snapshot
from hdsa_fe.spaces.parameters import Uncertain
from hdsa_fe.workflow.method import Method
from hdsa_fe.workflow.records import Outlook, Run, worst_of
from hdsa_fe.workflow.trained import Trained


@dataclass(frozen=True, eq=False, repr=False)
class Outcome:
    """The base of `Result`, which describes the fields."""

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
    warnings: tuple[Diagnostic, ...] = ()
    predicted_state: Callable[[], Array] | None = None
    laplace: Laplace | None = None
    parameter_deviation: Array | None = None
    uncertain: Uncertain | None = None
    members: Outlook | None = None
    lessons: tuple[Snapshot, ...] = ()
    initial: Array | None = None
    at: float = 0.0
    #: A run that only scores the reduced optimum.
    _rom_run: Run | None = None

    def run_at(self, decision: Array) -> Run | None:
        """Return the online or validation run at a decision, if one succeeded. With `Members`, the worst member's."""
        made = [
            run
            for run in (*self.runs, self.validation, self._rom_run)
            if run is not None and run.trajectory is not None
        ]
        if self.members is None and np.array_equal(decision.ravel(), self.decision.ravel()):
            # Other estimates of the parameters make it another run.
            made = [run for run in made if run.parameters is None or np.array_equal(run.parameters, self.parameters)]  # type: ignore[arg-type]
        here = [run for run in made if np.allclose(run.decision, decision.ravel(), rtol=1e-9, atol=0)]
        if not here:
            return None
        return here[0] if self.members is None else worst_of(here)

    @property
    def rom_objective_value(self) -> float | None:
        """The full model's objective at the reduced optimum; None if no run, or not every member's, was made there."""
        if self.members is not None:
            is_same = np.array_equal(self.decision, self.rom_decision)
            return self.objective_value if is_same else self.members.rom_value
        run = self.run_at(self.rom_decision)
        return None if run is None else run.value

    @property
    def cost_in_runs(self) -> dict[str, float] | None:
        """The time until the `decision`, and that of the whole `online` phase, in full runs; None if none was timed.

        All work counts, the linear solves with the full operator among it.
        """
        unit = self.seconds.get("per_run")
        return {name: self.seconds[name] / unit for name in ("decision", "online")} if unit else None

    @property
    def keeps_limits(self) -> bool | None:
        """Whether the full run at `decision`, or every member's, keeps every `Limit`; None if that run is lacking."""
        if not limits_of(self.objective):
            return True
        if (run := self.run_at(self.decision)) is not None and run.violation > 1:
            return False
        return None if run is None or not (self.members is None or self.members.is_run.all()) else True

    @property
    def parameter_intervals(self) -> dict[str, tuple[float, float]]:
        """The 95 % interval of each estimated parameter, under its name."""
        if (prior := self.uncertain) is None or self.parameters is None or self.parameter_deviation is None:
            return {}
        return prior.intervals(self.parameters, NORMAL * self.parameter_deviation)
