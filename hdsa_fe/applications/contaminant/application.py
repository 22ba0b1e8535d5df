"""The contaminant problem, put together from its settings."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import firedrake as fd
import numpy as np

from hdsa_fe.applications import base
from hdsa_fe.applications.contaminant import physics as model
from hdsa_fe.applications.contaminant.figures import Scene, plots
from hdsa_fe.applications.contaminant.inputs import read_controls, read_ensemble, read_injectors, read_wind
from hdsa_fe.applications.contaminant.meshes import SHIPPED_MESH, distribute_mesh, read_triangles
from hdsa_fe.applications.contaminant.range_study import range_study
from hdsa_fe.applications.contaminant.settings import PAPER_METHOD, Settings
from hdsa_fe.applications.contaminant.study import study
from hdsa_fe.errors import InputError, collective, on_root
from hdsa_fe.linalg.arrays import Array
from hdsa_fe.linalg.memory import check_memory
from hdsa_fe.optimization.checks import Checks
from hdsa_fe.optimization.objectives.base import Objective
from hdsa_fe.report.output import Presentation
from hdsa_fe.rom.inference.recipe import OperatorInference
from hdsa_fe.rom.inference.terms import Bilinear, Input, Linear, Pointwise, Term
from hdsa_fe.rom.pod import POD
from hdsa_fe.rom.projection.recipe import Projection
from hdsa_fe.rom.reduction import Reduction
from hdsa_fe.spaces.parameters import Box, Spread
from hdsa_fe.workflow.campaign import Campaign
from hdsa_fe.workflow.online.plans import Replan, earlier_plan
from hdsa_fe.workflow.problem import Problem
from hdsa_fe.workflow.result.result import Result
from hdsa_fe.workflow.runs import Runner
from hdsa_fe.workflow.surrogate import Surrogate
from hdsa_fe.workflow.verification import verify

#: The training runs in one wind, and over a range of winds.
RUNS, RANGE_RUNS = 5, 16
#: The plume's shapes vary more with the wind than the injected ones. Each further mode slows the decision.
RANGE_BASIS = POD(1e-13, (75, 45))


class Contaminant(base.Application):
    """Contaminant control. The user sees the paper's q; the toolkit optimises the rate q²."""

    name, title = "contaminant", "Contaminant control"
    presets = {"default": Settings(), "paper": Settings(preset="paper", method=PAPER_METHOD)}  # noqa: RUF012
    attached = ("mesh", "injectors", "training_wind")
    settings: Settings

    def __init__(
        self, settings: Settings, attachments: Mapping[str, Array] | None = None, ensemble: Any = None
    ) -> None:
        ends = settings.training_wind_range
        if settings.training_runs is None:
            settings = replace(settings, training_runs=RUNS if ends is None else RANGE_RUNS)
        super().__init__(settings, attachments, ensemble)
        comm, stored = self.comm, attachments or {}
        self.parameters, self.training_parameters = (
            on_root(comm, read_wind, wind) for wind in (settings.wind, settings.training_wind)
        )
        if stored and settings.training_wind is Settings.training_wind:
            self.training_parameters = stored["training_wind"]
        self._box = None if ends is None else Box(*ends)
        self.training_parameters = self.training_parameters if self._box is None else self._box.mean
        self._members = None
        if settings.wind_ensemble is not None:
            self._members = on_root(comm, read_ensemble, settings.wind_ensemble, settings.risk)
            self.parameters = self._members.mean
        injectors = stored.get("injectors", model.INJECTORS) if settings.injectors is None else settings.injectors
        injectors = on_root(comm, read_injectors, injectors) if isinstance(injectors, Path) else np.array(injectors)
        if len(injectors) == 0 or not np.array_equal(injectors, stored.get("injectors", injectors)):
            raise InputError("there must be injectors, and the same ones that the surrogate was trained with")
        #: The whole mesh, on the first rank alone.
        self.points = np.empty((0, 2))
        self.triangles = np.empty((0, 3), dtype=np.int32)
        with collective(comm):
            if comm.rank == 0 and settings.mesh is None and stored:
                self.points, self.triangles = stored["points"], stored["triangles"]
            elif comm.rank == 0:
                self.points, self.triangles = read_triangles(settings.mesh or SHIPPED_MESH)
        check_memory(2 * comm.bcast(len(self.points)) / comm.size, settings.physics.steps + 1, comm)
        self.model = model.ContaminantModel(
            distribute_mesh(self.points, self.triangles, comm), settings.physics, injectors
        )
        if settings.total_decontaminant is not None:
            self.model.decisions.constrain(self.model.amounts(), upper=settings.total_decontaminant)
        self.problem = Problem(self.model, self.model.exposure(), ensemble)
        for wind in (self.parameters, self.training_parameters):
            low, high = comm.bcast((self.points.min(axis=0, initial=np.inf), self.points.max(axis=0, initial=-np.inf)))
            if wind.ndim == 2 and ((wind[:, :2].max(axis=0) < low) | (wind[:, :2].min(axis=0) > high)).any():
                raise InputError("the wind table lies beside the mesh; its x and y must be the mesh's coordinates")
        self._given = None if settings.controls is None else self._controls(settings.controls)
        self._given_value: float | None = None

    def _controls(self, path: Path) -> Array:
        return on_root(self.comm, read_controls, path, self.model.decisions.knots, self.model.decisions.names).ravel()

    def reduction(self) -> Reduction:
        if self._box is None:
            return recipe(self.settings.preset, self.settings.basis)
        return Projection(RANGE_BASIS if self.settings.basis == POD() else self.settings.basis)

    def training_spread(self) -> Array | Spread:
        return self._box or self.training_parameters

    def _online_parameters(self) -> Any:
        settings = self.settings
        today = self._members or self.parameters
        return today if settings.replan is None or settings.at is None else Replan(settings.replan, settings.at, today)

    def check(self) -> None:
        if isinstance(replan := self._online_parameters(), Replan):
            earlier_plan(replan, self.model)

    def online(self, surrogate: Surrogate, campaign: Campaign | None = None) -> base.Online:
        return base.Online(surrogate, self._online_parameters(), self.objective(), self.settings.method)

    def training_runs(self) -> int | Array:
        settings, decisions = self.settings, self.model.decisions
        assert settings.training_runs is not None
        if self._box is not None:
            return settings.training_runs
        generator = np.random.default_rng(settings.seed)
        count = max(settings.training_runs - len(settings.training_controls), 0)
        drawn = (
            smooth_controls(decisions.knots, decisions.inputs, count, generator)
            if settings.preset == "paper"
            else decisions.design(count, generator)
        )
        return np.array([*map(self._controls, settings.training_controls), *drawn])

    def objective(self) -> Objective:
        assert self.problem.objective is not None
        return self.problem.objective

    def attachments(self) -> dict[str, Array]:
        return {
            "points": self.points,
            "triangles": self.triangles,
            "injectors": self.model.injectors,
            "training_wind": self.training_parameters,
        }

    def nodes(self) -> Array:
        return self.model.nodes()

    def scored(self, result: Result, store: Path | None) -> Result:
        result = super().scored(result, store)
        if self._given is None:
            return result
        self._given_value = self.objective()(
            Runner(self.problem, result.parameters, store).run([self._given])[0], self._given
        )
        return replace(result, fom_runs=result.fom_runs | {"validation": result.fom_runs["validation"] + 1})

    def presentation(self, result: Result) -> Presentation:
        scene = Scene(self.model, self.points, self.triangles, self.training_parameters, self.parameters)
        extra = Presentation(np.sqrt, plots=lambda: plots(scene, result))
        injected = float(np.vdot(self.model.amounts(), result.decision))
        extra.lines.append(("decontaminant injected", f"{injected:.5g}"))
        extra.summary["decontaminant"] = injected
        if self._given_value is not None:
            extra.lines.append(("objective of the given controls", f"{self._given_value:.5g}"))
            extra.summary["objective"] = {"given": self._given_value}
        return extra

    def verify(self) -> Checks:
        # The injectors are too narrow for a coarse mesh to show a rate, so space is checked with wide ones on a square.
        wide = replace(self.settings.physics, injector_sharpness=30.0, injector_height=1.5, steps=25)

        def refine(factor: int) -> Problem:
            mesh = fd.SquareMesh(32 * factor, 32 * factor, 1.2, comm=self.comm)
            finer = model.ContaminantModel(mesh, replace(wide, zone_center=(0.9, 0.35), release_center=(0.3, 0.6)))
            return Problem(finer, finer.exposure())

        return verify(self.problem, self.train(), self.parameters, refine=refine, seed=self.settings.seed)

    def study(self, folder: Path, cases: int | None, winds: list[Any] | None) -> str:
        if self.settings.total_decontaminant is not None:
            raise InputError("the study compares with the paper's method, which cannot keep total_decontaminant")
        if self._box is not None:
            return range_study(self, folder, cases or 3, winds)
        return study(self, folder, cases or 5, winds)


def recipe(preset: str = "default", basis: POD = POD()) -> OperatorInference:
    """Return the reduced model's recipe. The paper learns the reaction's whole tensor; the default learns one rate."""
    first, second = model.SPECIES
    reaction = (Bilinear if preset == "paper" else Pointwise)(first, second)
    equations: dict[str, list[Term]] = {first: [Linear(first), reaction], second: [Linear(second), reaction, Input()]}
    if preset != "paper":
        return OperatorInference(equations, basis)
    weights = np.logspace(-3, 2, 6).tolist(), np.logspace(-1, 4, 6).tolist()
    return OperatorInference(equations, basis, weights, derivative="sixth-order", held_out=False)


def smooth_controls(knots: Array, injectors: int, count: int, generator: np.random.Generator) -> Array:
    """Draw the paper's (count, decision size) rates: q is 0 at first, and uniform on [0, 5] at three later times."""
    from scipy.interpolate import PchipInterpolator

    squares = np.pad(generator.uniform(0, 5, (count, 3, injectors)) ** 2, ((0, 0), (1, 0), (0, 0)))
    rates = PchipInterpolator(np.linspace(0, knots[-1], 4), squares, axis=1)(knots)
    return np.maximum(rates, 0).reshape(count, len(knots) * injectors)
