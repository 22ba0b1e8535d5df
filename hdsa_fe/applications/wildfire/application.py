"""The wildfire problem, put together from its settings."""

from __future__ import annotations

import copy
from collections.abc import Mapping
from dataclasses import asdict, replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np

from hdsa_fe.applications import base
from hdsa_fe.applications.wildfire.inputs.observations import Observations, Selection, read_burns
from hdsa_fe.applications.wildfire.inputs.stations import read_station
from hdsa_fe.applications.wildfire.inputs.timestamps import parse_ignition
from hdsa_fe.applications.wildfire.inversion import Ellipse, misfit, observe, readable
from hdsa_fe.applications.wildfire.locating.findings import Findings
from hdsa_fe.applications.wildfire.locating.locator import Locator
from hdsa_fe.applications.wildfire.locating.models import TravelTimes
from hdsa_fe.applications.wildfire.presentation import present
from hdsa_fe.applications.wildfire.settings import PAPER_METHOD, LandscapeSettings, Settings
from hdsa_fe.applications.wildfire.spread.checks import front_checks
from hdsa_fe.applications.wildfire.spread.conditions import Adjustments, checked_wind, wind_at
from hdsa_fe.applications.wildfire.spread.grid import Grid
from hdsa_fe.applications.wildfire.spread.landscape import CALDERA_SIDES, CALDERA_SYSTEM, Landscape
from hdsa_fe.applications.wildfire.spread.level_set import (
    HOUR,
    TEST_WIND,
    FireModel,
    FirePhysics,
)
from hdsa_fe.applications.wildfire.study import study
from hdsa_fe.applications.wildfire.wrf.case import Schedule, read_namelist
from hdsa_fe.applications.wildfire.wrf.model import WrfModel
from hdsa_fe.errors import Diagnostic, InputError, on_root
from hdsa_fe.files.storage import Archive, to_json
from hdsa_fe.linalg.arrays import Array, digest
from hdsa_fe.linalg.memory import check_memory
from hdsa_fe.optimization.checks import Checks
from hdsa_fe.optimization.objectives.base import Objective
from hdsa_fe.report.output import Presentation
from hdsa_fe.rom.flow_map.recipe import FlowMap
from hdsa_fe.rom.reduction import Reduction
from hdsa_fe.workflow.campaign import Campaign
from hdsa_fe.workflow.problem import Problem
from hdsa_fe.workflow.result.result import Result
from hdsa_fe.workflow.surrogate import Surrogate
from hdsa_fe.workflow.verification import verify

#: The most output times that are taken from the observations.
MOST_OUTPUTS = 100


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
        self.training_parameters = checked_wind(settings.training_wind)
        if not isinstance(settings.wind, Path | None):
            checked_wind(settings.wind)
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
            if settings.landscape.file is None and not settings.observations and settings.landscape.cell_size:
                check_fits(np.prod(CALDERA_SIDES) / settings.landscape.cell_size**2)
            self.landscape = on_root(self.comm, settings.landscape.read, settings.observations, settings.fire)
            if attachments and digest(self.landscape.arrays()) != digest(Landscape.from_arrays(attachments).arrays()):
                raise InputError("the surrogate was trained on another landscape, window or cell size")
        self.truth = None if settings.ignition is None else self.landscape.checked_ignition(settings.ignition)
        check_fits(self.landscape.fuel.size)
        self.grid = Grid(self.landscape, self.comm)
        #: What the readers have assumed.
        self._notes: list[Diagnostic] = []
        self._locator: Locator | None = None
        self.settings = settings = self._completed(settings, is_new=not attachments)
        if settings.wrf.template is None:
            self.model: FireModel | WrfModel = FireModel(self.grid, settings.physics, settings.training_box)
        else:
            self.model = WrfModel(self.grid, settings.physics, settings.wrf, settings.training_box)
        self.problem = Problem(self.model, ensemble=ensemble)
        if self.truth is None and not settings.observations:
            space = self.model.decisions
            self.truth = space.admissible(space.low + (0.3, 0.4) * (space.high - space.low))

    def _completed(self, settings: Settings, is_new: bool) -> Settings:
        """Settle what was left open: whether to train, and the times of the full model."""
        physics, runs = settings.physics, settings.training_runs
        if runs is None:
            runs = 0 if settings.observations else FlowMap.default_runs
        if is_new and self._schedule is not None:
            physics = self._schedule.fitted(physics)
        elif is_new and settings.observations and physics.hours == FirePhysics.hours:
            first, last = self._read.times[[0, -1]] / HOUR
            if runs == 0 and physics.outputs_per_hour == FirePhysics.outputs_per_hour:
                physics = replace(physics, outputs_per_hour=max(int(min(np.ceil(2 / first), MOST_OUTPUTS / last)), 1))
            hours = float(np.ceil(last * physics.outputs_per_hour - 1e-6) / physics.outputs_per_hour)
            physics = replace(physics, hours=hours if runs == 0 else max(hours, physics.hours))
        landscape = replace(settings.landscape, cell_size=self.landscape.cell)
        return replace(settings, physics=physics, training_runs=runs, landscape=landscape)

    def shown_settings(self) -> dict[str, Any]:
        return super().shown_settings() | ({"wind": TEST_WIND} if self.settings.wind is None else {})

    @cached_property
    def _schedule(self) -> Schedule | None:
        if (template := self.settings.wrf.template) is None or not template.is_dir():
            return None
        return Schedule.of(on_root(self.comm, read_namelist, template / "namelist.input"))

    @cached_property
    def _read(self) -> Observations:
        settings = self.settings
        wrf_start = self._schedule and self._schedule.ignition
        selection = Selection(settings.fire, settings.time_field, settings.observation_times, wrf_start)
        try:
            return read_burns(settings.observations, self.grid, settings.ignition_time, selection)
        except InputError as error:
            if self.landscape.crs != CALDERA_SYSTEM or "landscape" not in str(error):
                raise
            raise InputError(f"{error}. That is the synthetic caldera, since no --landscape was given") from error

    @cached_property
    def observations(self) -> Observations:
        """The burns that were read, or the synthetic ones of the twin experiment."""
        return self._read if self.truth is None else observe(self.model, self.truth, self.parameters)

    @cached_property
    def parameters(self) -> Array:  # type: ignore[override]
        """The online wind."""
        settings = self.settings
        if settings.wind is None:
            text = f"No wind: none was given, so the fit began from {TEST_WIND} m/s, which is made up. Give --wind."
            self._notes += [Diagnostic("no_wind", text)] * (self.truth is None)
            return checked_wind(TEST_WIND)
        if not isinstance(settings.wind, Path):
            return checked_wind(settings.wind)
        if self.truth is None:
            start, duration = self._read.start, self._read.times[-1]
        else:
            start, duration = parse_ignition(settings.ignition_time), self.model.space.times[-1]

        def read(path: Path) -> tuple[Array, list[Diagnostic]]:
            notes: list[Diagnostic] = []
            return read_station(path, self.landscape, start, duration, settings.wind_unit, notes), notes

        wind, notes = on_root(self.comm, read, settings.wind)
        self._notes += notes
        if isinstance(self.model, WrfModel) and wind.ndim == 2:
            text = "Steady wind: a sounding has one wind, so WRF gets the mean of the station's."
            self._notes.append(Diagnostic("steady_wind", text))
            speeds, angles = wind_at(wind, np.linspace(0, duration, 100))
            return np.array([np.mean(speeds * np.cos(angles)), np.mean(speeds * np.sin(angles))])
        return wind

    def reduction(self) -> Reduction:
        if self.training_runs() == 0:
            return TravelTimes()
        recipe = FlowMap(partial(self.settings.physics.ignite, self.grid))
        return replace(recipe.as_published() if self.settings.preset == "paper" else recipe, basis=self.settings.basis)

    def training_runs(self) -> int:
        return self.settings.training_runs or 0

    def load(self, path: Path) -> Surrogate:
        is_trained = Archive.open(path, "surrogate", self.comm).metadata["reduction"] != TravelTimes.kind
        return Surrogate.load(path, self.problem, None if is_trained else TravelTimes())

    def _check_duration(self) -> None:
        if (last := self.observations.times[-1]) > self.model.space.times[-1] + 1e-3 * self.model.space.times[1]:
            raise InputError(
                f"the last observation is {last / HOUR:.3g} hours after the ignition, but the fire is "
                f"simulated for {self.settings.physics.hours:g}; train with a larger physics.hours"
            )

    def _deviations(self) -> Adjustments:
        settings, seen = self.settings, self.observations
        return settings.uncertainty.deviations(settings.fix, seen.times[0], seen.is_timed, settings.ignition_time_error)

    def check(self) -> None:
        _ = self.observations, self.parameters
        if self.settings.preset == "paper":
            self.objective()
        elif self.truth is None:
            self._deviations()

    def objective(self) -> Objective:
        self._check_duration()
        if not self.observations.is_timed:
            raise InputError("the flow map's method needs ignition_time, to say when the fire started")
        times = np.minimum(self.observations.times, self.model.space.times[-1])
        return readable(misfit(self.model, replace(self.observations, times=times), self.settings.preset != "paper"))

    def online(self, surrogate: Surrogate, campaign: Campaign | None = None) -> base.Online | str:
        is_outside = campaign is not None or isinstance(self.model, WrfModel)
        if campaign is not None and isinstance(self.model, WrfModel) and self.truth is not None:
            if self.settings.ignition is not None:
                raise InputError("ask never starts WRF, so it has no twin experiment; give a wrfout as --observations")
            return "The surrogate is trained. Ask again with --observations."
        self._locator = None
        # Online runs that were asked for under the flow map's method go on under it, since they are costly.
        if self.settings.preset == "paper" or (campaign is not None and campaign.has_former_online_runs()):
            return super().online(surrogate)
        if is_outside:
            self._check_duration()
        settings = self.settings
        self._locator = Locator(
            self.model,
            self.observations,
            self.parameters,
            uncertainty=asdict(settings.uncertainty),
            fix=settings.fix,
            ignition_time_error=settings.ignition_time_error,
            exact=self.truth is not None,
            surrogate=surrogate,
            method=settings.method,
            adjusts_runs=not is_outside,
        )
        return self._locator.online

    def scored(self, result: Result, store: Path | None) -> Result:
        return result.validate(store) if self._locator is None else self._locator.scored(result, store)

    def findings(self, result: Result) -> Findings:
        """Return what a result of the last online phase says about the fire."""
        if self._locator is not None:
            return self._locator.location(result)
        inverted = self.model, self.grid, self.observations, self.parameters, self.truth is not None, result.surrogate
        found = Ellipse.of(result), result.objective_interval, result.seconds
        disc = 0.0, self.settings.physics.radius(self.grid.cell)
        return Findings(result, *inverted, lambda run: run.trajectory, *found, estimated={}, first_disc=disc)

    def twin(self, truth: Array, wind: Array) -> Wildfire:
        """Return this problem as another twin experiment."""
        other = copy.copy(self)
        other.truth = truth
        other.parameters = wind
        other.observations = observe(self.model, truth, wind)
        return other

    def attachments(self) -> dict[str, Array]:
        notes = to_json([[text.code, text] for text in self.landscape.warnings]).encode()
        return self.landscape.arrays() | (
            {"warnings": np.frombuffer(notes, np.uint8)} if self.landscape.warnings else {}
        )

    def nodes(self) -> Array:
        return np.stack(np.meshgrid(*self.landscape.axes), axis=-1).reshape(-1, 2)

    def snapshots(self, files: list[Path], request: Path) -> Any:
        if isinstance(self.model, WrfModel):
            return on_root(self.comm, self.model.read, request, files) if files else None
        return super().snapshots(files, request)

    def presentation(self, result: Result) -> Presentation:
        extra = present(self.findings(result), self.truth)
        extra.warnings.extend([*self.observations.warnings, *self._notes])
        return extra

    def verify(self) -> Checks:
        if self.training_runs() == 0:
            return Checks(front_checks(self.comm))
        checks = verify(Problem(self.model, self.objective()), self.train(), seed=self.settings.seed)
        return Checks(checks + front_checks(self.comm))

    def study(self, folder: Path, cases: int | None, winds: list[Any] | None) -> str:
        if self.settings.fom_runs < 1:
            raise InputError("the study needs at least one online run")
        if winds and len(winds) > 1:
            raise InputError("the wildfire study takes one wind")
        wind = checked_wind(winds[0]) if winds else self.parameters
        return study(self, partial(self.twin, wind=wind), folder, cases or 20, wind)
