"""What the command line asks of an application."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any, ClassVar, NamedTuple

import numpy as np
from mpi4py import MPI

from hdsa_fe.errors import InputError
from hdsa_fe.files.settings import merged
from hdsa_fe.linalg.arrays import Array, digest
from hdsa_fe.optimization.checks import Checks
from hdsa_fe.optimization.objectives.base import Objective
from hdsa_fe.report.output import Presentation, write_report
from hdsa_fe.rom.pod import POD
from hdsa_fe.rom.reduction import Reduction
from hdsa_fe.spaces.parameters import Members, Spread, Uncertain
from hdsa_fe.workflow.campaign import Campaign
from hdsa_fe.workflow.method import Method
from hdsa_fe.workflow.offline.design import MOST_RUNS
from hdsa_fe.workflow.offline.training import train
from hdsa_fe.workflow.online.plans import Replan
from hdsa_fe.workflow.problem import Problem
from hdsa_fe.workflow.result.result import Result
from hdsa_fe.workflow.surrogate import Surrogate

PRESETS = ("default", "paper")


@dataclass(frozen=True)
class Settings:
    """What every application's settings hold; docs/settings.md describes each."""

    preset: str = "default"
    seed: int = 0
    training_runs: int | None = 5
    fom_runs: int = 1
    adjoint: bool = False
    deadline: float | None = None
    method: Method = Method()
    basis: POD = POD()

    least_training_runs = 1

    def __post_init__(self) -> None:
        if self.preset not in PRESETS:
            raise InputError(f"preset must be one of {PRESETS}, got {self.preset!r}")
        runs = self.least_training_runs if self.training_runs is None else self.training_runs
        if (
            self.seed < 0
            or self.fom_runs < 0
            or runs < self.least_training_runs
            or not (self.deadline is None or self.deadline > 0)
        ):
            raise InputError("training_runs and deadline must be positive, and seed and fom_runs must not be negative")
        if runs > MOST_RUNS:
            raise InputError(f"training_runs must not exceed {MOST_RUNS}, got {self.training_runs}")
        if self.adjoint and not self.method.takes_gradient:
            raise InputError(
                "the adjoint correction needs a re-solve, so it does not go with the paper's linear update"
            )


class Online(NamedTuple):
    """What an online phase is to solve: the arguments of `Surrogate.solve` and of a `Campaign`."""

    surrogate: Surrogate
    parameters: Array | Members | Replan | Uncertain | None
    objective: Objective
    method: Method
    start: Array | None = None


class Application(ABC):
    """A problem built from settings. Making one checks the inputs, and is collective like all its methods.

    Parameters
    ----------
    settings
    attachments
        What `attachments` gave at training. It stands in for input files that the settings do not name.
    ensemble

    Attributes
    ----------
    training_parameters, parameters
        The wind offline and online.
    """

    name: ClassVar[str]
    title: ClassVar[str]
    #: The settings under each preset.
    presets: ClassVar[dict[str, Any]]
    #: The settings whose files `attachments` replaces.
    attached: ClassVar[tuple[str, ...]]
    problem: Problem
    training_parameters: Array
    parameters: Array

    def __init__(self, settings: Any, attachments: Mapping[str, Array] | None = None, ensemble: Any = None) -> None:
        self.settings, self.ensemble = settings, ensemble
        self.comm = MPI.COMM_WORLD if ensemble is None else ensemble.comm

    @abstractmethod
    def reduction(self) -> Reduction:
        """Return the recipe of the reduced model."""

    @abstractmethod
    def training_runs(self) -> int | Array:
        """Return the number of training runs, or their decisions."""

    @abstractmethod
    def objective(self) -> Objective:
        """Return the online objective."""

    @abstractmethod
    def attachments(self) -> dict[str, Array]:
        """Return the mesh or landscape, to be kept in the surrogate's file."""

    @abstractmethod
    def presentation(self, result: Result) -> Presentation:
        """Return the application's part of the output."""

    @abstractmethod
    def verify(self) -> Checks:
        """Run the derivative and convergence checks."""

    @abstractmethod
    def study(self, folder: Path, cases: int | None, winds: list[Any] | None) -> str:
        """Run the comparison over seeds or fires, write it to the folder, and return its tables."""

    @abstractmethod
    def nodes(self) -> Array:
        """Return the (nodes, 2) places of a field's entries, in the order that `tell` expects."""

    def snapshots(self, files: list[Path], request: Path) -> Any:
        """Turn the files told for the request in a folder into something that `load_trajectory` takes."""
        if len(files) != 1:
            raise InputError(f"tell takes one snapshot file, got {len(files)}")
        return files[0]

    def training_spread(self) -> Array | Spread:
        """Return the parameters that training covers."""
        return self.training_parameters

    def _recipe(self) -> tuple[Any, ...]:
        ends = [spread.range] if isinstance(spread := self.training_spread(), Spread) else []
        return self.settings.preset, self.settings.seed, asdict(self.settings.basis), self.training_runs(), *ends

    def training_plan(self) -> str:
        """Return a hash of all that the trained model depends on."""
        model = self.problem.model
        return digest(
            model.fingerprint(self.training_parameters), self._recipe(), model.decisions.low, model.decisions.high
        )

    def has_trained(self, surrogate: Surrogate) -> bool:
        """Tell whether a surrogate was trained as these settings would train it."""
        plan = surrogate.record.get("plan")
        model = self.problem.model
        if plan == self.training_plan():
            return True
        former = model.former_key(self.training_parameters)
        today = [model.decisions.low, model.decisions.high]
        same_range = np.allclose(surrogate.record.get("training_range", today), today, rtol=1e-7, atol=0)
        return former is not None and same_range and plan == digest(former.key, self._recipe())

    def shown_settings(self) -> dict[str, Any]:
        """Return the settings as the output records them."""
        return asdict(self.settings)

    def stamped(self, surrogate: Surrogate) -> Surrogate:
        """Return the surrogate with a record of the settings that trained it."""
        record = surrogate.record.copy()
        record["plan"] = self.training_plan()
        record["settings"] = self.shown_settings()
        return replace(surrogate, record=record)

    def scored(self, result: Result, store: Path | None) -> Result:
        """Spend the validation runs."""
        return result.validate(store)

    def train(self, store: Path | None = None, verbose: bool = False) -> Surrogate:
        """Run the offline phase."""
        settings, runs = self.settings, self.training_runs()
        options = {"seed": settings.seed, "store": store, "method": settings.method, "verbose": verbose}
        surrogate = train(self.problem, self.reduction(), runs, self.training_spread(), **options)
        return self.stamped(surrogate)

    def check(self) -> None:
        """Refuse bad online inputs, so that they need not wait for the training."""
        self.objective()

    def load(self, path: Path) -> Surrogate:
        """Open the surrogate in a file."""
        return Surrogate.load(path, self.problem)

    def online(self, surrogate: Surrogate, campaign: Campaign | None = None) -> Online | str:
        """Return the online phase, for a campaign if one makes its runs; or the words that say what it still needs."""
        return Online(surrogate, self.parameters, self.objective(), self.settings.method)

    def solve(self, surrogate: Surrogate, store: Path | None = None, verbose: bool = False) -> Result:
        """Run the online phase."""
        online = self.online(surrogate)
        assert isinstance(online, Online)
        options = {name: getattr(self.settings, name) for name in ("fom_runs", "adjoint", "deadline", "seed")}
        options |= {"objective": online.objective, "method": online.method, "start": online.start}
        return online.surrogate.solve(online.parameters, store=store, verbose=verbose, **options)

    def write(self, result: Result, folder: Path, page: bool = True, warnings: Sequence[str] = ()) -> Presentation:
        """Write the output folder, and return what the application added to it."""
        extra = self.presentation(result)
        extra.warnings.extend(warnings)
        summary = merged(extra.summary, {"problem": self.name, "settings": self.shown_settings()})
        summary = merged(summary, {"training": {"settings": result.surrogate.record.get("settings")}})
        write_report(result, folder, self.title, replace(extra, summary=summary), page)
        return extra
