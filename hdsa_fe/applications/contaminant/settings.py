"""The contaminant problem's settings and presets."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from hdsa_fe.applications import base
from hdsa_fe.applications.contaminant import physics as model
from hdsa_fe.discrepancy.hyperparameters import Hyperparameters
from hdsa_fe.errors import InputError
from hdsa_fe.workflow.method import Method

PAPER_METHOD = Method(
    update="linear",
    square_root=True,
    # The authors divide the automatic noise variance by 100.
    hyperparameters=Hyperparameters(
        smoothness=(0.1, 0.2), variance_floor=(0.05, 0.2), decision_variance=0.009, noise=1e-4
    ),
)


@dataclass(frozen=True)
class Settings(base.Settings):
    """See docs/settings.md."""

    mesh: Path | None = None
    injectors: Sequence[tuple[float, float]] | Path | None = None
    wind: Sequence[float] | Path = model.TEST_WIND
    training_wind: Sequence[float] | Path = model.TRAINING_WIND
    controls: Path | None = None
    training_controls: Sequence[Path] = ()
    training_runs: int | None = None
    training_wind_range: Sequence[Sequence[float]] | None = None
    wind_ensemble: Path | None = None
    risk: float = 0.0
    replan: Path | None = None
    at: float | None = None
    physics: model.Physics = model.Physics()
    total_decontaminant: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if (self.replan is None) != (self.at is None):
            raise InputError("--replan and --at go together: the earlier result, and the time at which the wind shifts")
        if self.risk and self.wind_ensemble is None:
            raise InputError("risk needs a wind_ensemble")
        if (ends := self.training_wind_range) is not None:
            if list(map(len, ends)) != [4, 4]:
                raise InputError("training_wind_range needs two winds of 4 numbers: [[low], [high]]")
            if self.preset == "paper" or self.training_controls:
                raise InputError("training_wind_range goes neither with the paper's preset nor with training_controls")
        if self.replan is not None and self.method.square_root:
            raise InputError("replanning does not go with the paper's update in square roots")
        if self.total_decontaminant is not None and not self.total_decontaminant > 0:
            raise InputError(f"total_decontaminant must be positive, got {self.total_decontaminant}")
        if self.total_decontaminant is not None and self.method.square_root:
            raise InputError("total_decontaminant does not go with the paper's update in square roots")
