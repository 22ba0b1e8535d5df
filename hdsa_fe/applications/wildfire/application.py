"""The wildfire problem, put together from its settings."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np

from hdsa_fe.applications import base
from hdsa_fe.applications.wildfire.inputs.observations import Observations, read_observations
from hdsa_fe.applications.wildfire.inversion import misfit, observe
from hdsa_fe.applications.wildfire.presentation import Inversion, present
from hdsa_fe.applications.wildfire.settings import PAPER_METHOD, LandscapeSettings, Settings
from hdsa_fe.applications.wildfire.spread.checks import front_checks
from hdsa_fe.applications.wildfire.spread.grid import Grid
from hdsa_fe.applications.wildfire.spread.landscape import CALDERA_SIDES, Landscape
from hdsa_fe.applications.wildfire.spread.level_set import (
    HOUR,
    FireModel,
    checked_wind,
)
from hdsa_fe.applications.wildfire.study import study
from hdsa_fe.applications.wildfire.wrf.model import WrfModel
from hdsa_fe.errors import InputError, on_root
from hdsa_fe.linalg.arrays import Array, digest
from hdsa_fe.linalg.memory import check_memory
from hdsa_fe.optimization.checks import Checks
from hdsa_fe.optimization.objectives import Objective
from hdsa_fe.report.output import Presentation
from hdsa_fe.rom.base import Reduction
from hdsa_fe.rom.flow_map.recipe import FlowMap
from hdsa_fe.workflow.problem import Problem
from hdsa_fe.workflow.result import Result
from hdsa_fe.workflow.verification import verify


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
        return present(Inversion(self.model, self.grid, self.observations, self.truth), result)

    def verify(self) -> Checks:
        checks = verify(Problem(self.model, self.objective()), self.train(), seed=self.settings.seed)
        return Checks(checks + front_checks(self.comm))

    def study(self, folder: Path, cases: int | None, winds: list[Any] | None) -> str:
        if winds and len(winds) > 1:
            raise InputError("the wildfire study takes one wind")
        return study(self, self.grid, folder, cases or 20, checked_wind(winds[0]) if winds else self.parameters)
