"""The wildfire problem's settings, presets and input files."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np

from hdsa_fe.applications import base
from hdsa_fe.applications.wildfire.inputs.observations import Observations, read_observations
from hdsa_fe.applications.wildfire.inputs.rasters import read_landscape
from hdsa_fe.applications.wildfire.inversion import METHOD, misfit, observe
from hdsa_fe.applications.wildfire.spread.grid import Grid
from hdsa_fe.applications.wildfire.spread.landscape import CALDERA_SIDES, Landscape, caldera
from hdsa_fe.applications.wildfire.spread.level_set import (
    HOUR,
    TEST_WIND,
    TRAINING_WIND,
    FireModel,
    FirePhysics,
    checked_wind,
)
from hdsa_fe.applications.wildfire.wrf.model import WrfModel, WrfSettings
from hdsa_fe.discrepancy.hyperparameters import Hyperparameters
from hdsa_fe.errors import InputError, on_root
from hdsa_fe.linalg.arrays import Array, digest
from hdsa_fe.optimization.checks import Checks
from hdsa_fe.optimization.objectives import Objective
from hdsa_fe.report.output import Presentation
from hdsa_fe.rom.base import Reduction
from hdsa_fe.rom.flow_map.recipe import FlowMap
from hdsa_fe.rom.pod import POD
from hdsa_fe.workflow.limits import check_memory
from hdsa_fe.workflow.problem import Method, Problem
from hdsa_fe.workflow.result import Result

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

    training_runs: int = FlowMap.default_runs
    method: Method = METHOD
    basis: POD = FlowMap.basis
    landscape: LandscapeSettings = LandscapeSettings()
    wind: Sequence[float] = TEST_WIND
    training_wind: Sequence[float] = TRAINING_WIND
    training_box: tuple[float, float, float, float] | None = None
    ignition: Sequence[float] | None = None
    observations: Sequence[Path] = ()
    ignition_time: str | None = None
    physics: FirePhysics = FirePhysics()
    wrf: WrfSettings = WrfSettings()


class Wildfire(base.Application):
    """Ignition inversion.

    Attributes
    ----------
    truth : (2,) or None
        The ignition of a twin experiment. Only the observations and the report see it.
    """

    name, title = "wildfire", "Wildfire ignition"
    presets = {  # noqa: RUF012
        "default": Settings(),
        "paper": Settings(preset="paper", training_runs=20, method=PAPER_METHOD, basis=FlowMap().as_published().basis),
    }
    attached = ("landscape",)
    settings: Settings

    def __init__(
        self, settings: Settings, attachments: Mapping[str, Array] | None = None, ensemble: Any = None
    ) -> None:
        super().__init__(settings, attachments, ensemble)
        self.parameters, self.training_parameters = checked_wind(settings.wind), checked_wind(settings.training_wind)
        if settings.adjoint:
            raise InputError("the fire model has no adjoint")
        if settings.ignition is not None and settings.observations:
            raise InputError("give either observations or the ignition of a twin experiment, not both")

        def check_fits(cells: float) -> None:
            # Each rank holds the whole raster, which weighs about a hundredth of a cell's other memory.
            check_memory(cells * (1 / self.comm.size + 0.01), len(settings.physics.times), self.comm, held_runs=60)

        if attachments and settings.landscape == LandscapeSettings():
            self.landscape = Landscape.from_arrays(attachments)
        else:
            if settings.landscape.file is None and settings.landscape.cell_size > 0:
                check_fits(np.prod(CALDERA_SIDES) / settings.landscape.cell_size**2)
            self.landscape = on_root(self.comm, settings.landscape.read)
            if attachments and digest(self.landscape.arrays()) != digest(Landscape.from_arrays(attachments).arrays()):
                raise InputError("the surrogate was trained on another landscape, window or cell size")
        self.truth = None if settings.ignition is None else self.landscape.checked_ignition(settings.ignition)
        check_fits(self.landscape.fuel.size)
        self.grid = Grid(self.landscape, self.comm)
        if settings.wrf.template is None:
            self.model: FireModel | WrfModel = FireModel(self.grid, settings.physics, settings.training_box)
        else:
            self.model = WrfModel(self.grid, settings.physics, settings.wrf, settings.training_box)
        self.problem = Problem(self.model, ensemble=ensemble)
        if self.truth is None and not settings.observations:
            space = self.model.decisions
            self.truth = space.admissible(space.low + (0.3, 0.4) * (space.high - space.low))

    @cached_property
    def observations(self) -> Observations:
        """The burns that were read, or the synthetic ones of the twin experiment."""
        if self.truth is not None:
            return observe(self.model, self.truth, self.parameters)
        found = read_observations(self.settings.observations, self.grid, self.settings.ignition_time)
        if found.times[-1] > self.model.space.times[-1]:
            raise InputError(
                f"the last observation is {found.times[-1] / HOUR:.3g} hours after the ignition, but the fire is "
                f"simulated for {self.settings.physics.hours:g}; train with a larger physics.hours"
            )
        return found

    def reduction(self) -> Reduction:
        recipe = FlowMap(partial(self.settings.physics.ignite, self.grid))
        return replace(recipe.as_published() if self.settings.preset == "paper" else recipe, basis=self.settings.basis)

    def training_runs(self) -> int:
        return self.settings.training_runs

    def objective(self) -> Objective:
        return misfit(self.model, self.observations, weighted=self.settings.preset != "paper")

    def attachments(self) -> dict[str, Array]:
        return self.landscape.arrays()

    def nodes(self) -> Array:
        return np.stack(np.meshgrid(*self.landscape.axes), axis=-1).reshape(-1, 2)

    def snapshots(self, files: list[Path], request: Path) -> Any:
        if isinstance(self.model, WrfModel):
            return on_root(self.comm, self.model.read, request, files) if files else None
        return super().snapshots(files, request)

    def presentation(self, result: Result) -> Presentation:
        from hdsa_fe.applications.wildfire.presentation import present

        return present(self, result)

    def verify(self) -> Checks:
        from hdsa_fe.applications.wildfire.spread.checks import front_checks
        from hdsa_fe.workflow.verification import verify

        checks = verify(Problem(self.model, self.objective()), self.train(), seed=self.settings.seed)
        return Checks(checks + front_checks(self.comm))

    def study(self, folder: Path, cases: int | None, winds: list[Any] | None) -> str:
        from hdsa_fe.applications.wildfire.study import study

        if winds and len(winds) > 1:
            raise InputError("the wildfire study takes one wind")
        return study(self, folder, cases or 20, checked_wind(winds[0]) if winds else self.parameters)
