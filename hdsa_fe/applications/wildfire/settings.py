"""The wildfire problem's settings and presets."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from hdsa_fe.applications import base
from hdsa_fe.applications.wildfire.inputs.flat_ground import burns_in_degrees, flat_ground
from hdsa_fe.applications.wildfire.inputs.landscapes import read_landscape
from hdsa_fe.applications.wildfire.inversion import METHOD
from hdsa_fe.applications.wildfire.locating.unknowns import Uncertainty, fixed_names
from hdsa_fe.applications.wildfire.spread.landscape import USUAL_CELL, Landscape, caldera
from hdsa_fe.applications.wildfire.spread.level_set import (
    TRAINING_WIND,
    FirePhysics,
)
from hdsa_fe.applications.wildfire.wrf.model import WrfSettings
from hdsa_fe.discrepancy.hyperparameters import Hyperparameters
from hdsa_fe.errors import Diagnostic, InputError
from hdsa_fe.linalg.arrays import Array
from hdsa_fe.rom.flow_map.recipe import FlowMap
from hdsa_fe.rom.pod import POD
from hdsa_fe.workflow.method import Method

PAPER_METHOD = replace(METHOD, update="linear", modes=None, hyperparameters=Hyperparameters())


@dataclass(frozen=True)
class LandscapeSettings:
    """The arguments of `read_landscape`; without a file, the synthetic caldera or flat ground."""

    file: Path | None = None
    fuel: Path | None = None
    window: tuple[float, float, float, float] | None = None
    cell_size: float | None = None
    crs: str = ""
    fuel_band: int | None = None
    elevation_in_feet: bool = False
    unburnable_codes: Sequence[int] = ()
    fuel_table: Path | None = None

    def read(self, observations: Sequence[Path] = (), fire: str | None = None) -> Landscape:
        """Read the landscape, or generate one for the observations. Not collective."""
        cell = USUAL_CELL if self.cell_size is None else self.cell_size
        if self.file is not None:
            options: dict[str, Any] = {
                "crs": self.crs,
                "fuel_band": self.fuel_band,
                "elevation_in_feet": self.elevation_in_feet,
                "unburnable": self.unburnable_codes,
                "fuel_table": self.fuel_table,
            }
            return read_landscape(self.file, self.fuel, self.window, cell, **options)
        if self != LandscapeSettings(cell_size=self.cell_size):
            raise InputError("a window, a fuel raster and the other landscape settings need a landscape file")
        if not 1 <= cell < 1000:
            raise InputError(f"without a landscape file the cell size must lie between 1 and 1000 m, got {cell:g}")
        if not observations:
            return caldera(cell)
        if (burns := burns_in_degrees(observations, fire)) and not _reach(burns, caldera()):
            return flat_ground(burns, self.cell_size)
        text = "Synthetic landscape: no --landscape was given, so the burns are laid on the twin experiments' caldera."
        return replace(caldera(cell), warnings=(Diagnostic("synthetic_landscape", text),))


def _reach(burns: Sequence[Array], landscape: Landscape) -> bool:
    """Tell whether the middle of any of some burns in degrees lies on a landscape."""
    middles = landscape.from_degrees(np.array([burn.mean(axis=0) for burn in burns]))
    low, high = landscape.bounds
    return bool(((middles > low) & (middles < high)).all(axis=1).any())


@dataclass(frozen=True)
class Settings(base.Settings):
    """See docs/settings.md."""

    training_runs: int | None = None
    method: Method = METHOD
    basis: POD = FlowMap.basis
    landscape: LandscapeSettings = LandscapeSettings()
    wind: Sequence[float] | Path | None = None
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
