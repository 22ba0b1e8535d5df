"""What an inversion has found, in the fire's own terms."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from hdsa_fe.applications.wildfire.inputs.observations import Observations
from hdsa_fe.applications.wildfire.inversion import Ellipse, burns_of, overlaps
from hdsa_fe.applications.wildfire.spread.grid import Grid
from hdsa_fe.errors import Diagnostic
from hdsa_fe.fom.base import FullModel
from hdsa_fe.linalg.arrays import Array
from hdsa_fe.workflow.records import Run, best_of
from hdsa_fe.workflow.result.result import Result
from hdsa_fe.workflow.trained import Trained

#: The intersection over union below which a model does not explain a fire.
POOR_OVERLAP = 0.7


@dataclass(frozen=True, eq=False, repr=False)
class Findings:
    """The base of `Location`, which describes what users need of it.

    Attributes
    ----------
    model, grid, observations, wind
        What the runs are of, the burns that they were compared with, and the wind that was given.
    surrogate
        As the user holds it.
    states_of
        Returns the (times, local cells) signed distances of one of the result's runs.
    hidden_warnings
        The codes of the result's warnings that do not hold for a fire.
    cheap_arrivals : (rows, columns) or None
        When the cheap model's fire reaches each cell, in seconds; infinite if never.
    first_disc
        The time in seconds at which the estimated fire starts, and its radius then.
    """

    result: Result
    model: FullModel
    grid: Grid
    observations: Observations
    wind: Array
    is_twin: bool
    surrogate: Trained
    states_of: Callable[[Run], Array | None]
    ellipse: Ellipse | None
    misfit_interval: tuple[float, float] | None
    seconds: dict[str, float]
    estimated: dict[str, dict[str, Any]]
    hidden_warnings: frozenset[str] = frozenset()
    cheap_arrivals: Array | None = None
    first_disc: tuple[float, float] = (0.0, 0.0)

    @property
    def ignition(self) -> Array:
        """The (2,) estimate, in map coordinates."""
        return self.result.decision

    def states_at(self, ignition: Array) -> Array | None:
        """Return the (times, local cells) signed distances of the run at an ignition, if there is one."""
        run = self.result.run_at(ignition)
        return None if run is None else self.states_of(run)

    @cached_property
    def burns(self) -> Array | None:
        """The modelled (times, local cells) signed distances at the times of the burns. Collective.

        They are of the run at the estimate, or else of the best run, or else of the cheap model.

        :meta private:
        """
        result = self.result
        run = result.run_at(result.decision) or (best_of(result.runs) if result.runs else None)
        if run is not None and (states := self.states_of(run)) is not None:
            return burns_of(self.model, self.observations, states)
        if self.cheap_arrivals is None:
            return None
        ages = np.maximum(self.observations.times, max(self.cheap_arrivals.min(), 0) + 1)  # it has at least one cell
        arrivals = self.grid.local(self.cheap_arrivals)
        return np.array([self.grid.signed_distance(np.nan_to_num(arrivals, posinf=2 * age) - age) for age in ages])

    @cached_property
    def overlaps(self) -> Array | None:
        """Each burn's intersection over union with the best run, or without one with the cheap model. Collective."""
        return None if self.burns is None else overlaps(self.observations, self.burns, self.grid.comm)

    @property
    def warnings(self) -> tuple[Diagnostic, ...]:
        """What to know before acting on the estimate. Each is a sentence, and has a `code`. Collective."""
        kept = (text for text in self.result.warnings if text.code not in self.hidden_warnings)
        return *kept, *self.overlap_warnings(), *self.grid.landscape.warnings

    def overlap_warnings(self) -> list[Diagnostic]:
        """Return a warning if the model does not explain the fire. Collective."""
        if self.overlaps is None or self.overlaps.mean() >= POOR_OVERLAP:
            return []
        text = (
            f"Poor overlap: the modelled and the observed burns share {self.overlaps.mean():.0%} of their area, so the "
            "model does not explain this fire. Check the wind, the times and the fuels, and compare with the baselines."
        )
        return [Diagnostic("poor_overlap", text)]
