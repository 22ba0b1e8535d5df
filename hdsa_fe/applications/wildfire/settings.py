"""The wildfire problem's settings and presets."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from hdsa_fe.applications import base
from hdsa_fe.applications.wildfire.inputs.landscapes import read_landscape
from hdsa_fe.applications.wildfire.inversion import METHOD
from hdsa_fe.applications.wildfire.locating.unknowns import Uncertainty, fixed_names
from hdsa_fe.applications.wildfire.spread.landscape import Landscape, caldera
from hdsa_fe.applications.wildfire.spread.level_set import (
    TEST_WIND,
    TRAINING_WIND,
    FirePhysics,
)
from hdsa_fe.applications.wildfire.wrf.model import WrfSettings
from hdsa_fe.discrepancy.hyperparameters import Hyperparameters
from hdsa_fe.errors import InputError
from hdsa_fe.rom.flow_map.recipe import FlowMap
from hdsa_fe.rom.pod import POD
from hdsa_fe.workflow.method import Method

PAPER_METHOD = replace(METHOD, update="linear", modes=None, hyperparameters=Hyperparameters())


@dataclass(frozen=True)
class LandscapeSettings:
    """The arguments of `read_landscape`; without a file, the synthetic caldera."""

    file: Path | None = None
    fuel: Path | None = None
    window: tuple[float, float, float, float] | None = None
    cell_size: float = 60.0
    crs: str = ""
    fuel_band: int | None = None
    elevation_in_feet: bool = False
    unburnable_codes: Sequence[int] = ()

    def read(self) -> Landscape:
        """Read or generate the landscape. Not collective."""
        if self.file is not None:
            options: dict[str, Any] = {
                "crs": self.crs,
                "fuel_band": self.fuel_band,
                "elevation_in_feet": self.elevation_in_feet,
            }
            return read_landscape(
                self.file, self.fuel, self.window, self.cell_size, unburnable=self.unburnable_codes, **options
            )
        if self != LandscapeSettings(cell_size=self.cell_size):
            raise InputError("a window, a fuel raster and the other landscape settings need a landscape file")
        if not 1 <= self.cell_size < 1000:
            raise InputError(f"the caldera's cell size must lie between 1 and 1000 m, got {self.cell_size:g}")
        return caldera(self.cell_size)


@dataclass(frozen=True)
class Settings(base.Settings):
    """See docs/settings.md."""

    training_runs: int | None = None
    method: Method = METHOD
    basis: POD = FlowMap.basis
    landscape: LandscapeSettings = LandscapeSettings()
    wind: Sequence[float] | Path = TEST_WIND
    wind_unit: str | None = None
    training_wind: Sequence[float] = TRAINING_WIND
    training_box: tuple[float, float, float, float] | None = None
    ignition: Sequence[float] | None = None
    observations: Sequence[Path] = ()
    fire: str | None = None
    time_field: str | None = None
    observation_times: Path | None = None
    ignition_time: str | None = None
    ignition_time_error: float | None = None
    uncertainty: Uncertainty = Uncertainty()
    fix: Sequence[str] = ()
    physics: FirePhysics = FirePhysics()
    wrf: WrfSettings = WrfSettings()

    least_training_runs = 0

    def __post_init__(self) -> None:
        super().__post_init__()
        fixed_names(self.fix)
        if self.ignition_time_error is not None and not self.ignition_time_error >= 0:
            raise InputError(f"ignition_time_error must not be negative, got {self.ignition_time_error:g}")
