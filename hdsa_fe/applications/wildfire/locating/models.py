"""The full and the cheap fire model as the core sees them: from an ignition and adjustments to whitened residuals."""

from __future__ import annotations

import copy
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from hdsa_fe.applications.wildfire.locating.search import Search
from hdsa_fe.applications.wildfire.spread.conditions import Adjustments, Conditions
from hdsa_fe.applications.wildfire.spread.grid import Grid
from hdsa_fe.applications.wildfire.spread.level_set import FireModel
from hdsa_fe.errors import InputError, on_root
from hdsa_fe.fom.base import FullModel, Job
from hdsa_fe.fom.derived import Derived
from hdsa_fe.fom.linearization import Linearization
from hdsa_fe.linalg.arrays import Array, digest, interpolation_matrix
from hdsa_fe.linalg.operators import total
from hdsa_fe.rom.base import ReducedModel
from hdsa_fe.rom.reduction import Reduction, TrainingSet
from hdsa_fe.spaces.decisions import DecisionSpace
from hdsa_fe.spaces.states import StateSpace

#: A run's difference from the cheap model counts half where its residuals are this many cells and deviations.
ASTRAY_CELLS, ASTRAY_DEVIATIONS = 2.0, 3.0


@dataclass(frozen=True)
class TravelTimes(Reduction):
    """No training: the cheap model is laid over the burns once they are known."""

    kind = "travel times"
    default_runs = 0

    def fit(self, training: TrainingSet) -> ReducedModel:
        return _AwaitingBurns()

    def restore(
        self, arrays: Mapping[str, Array], basis: Any, decisions: DecisionSpace, diagnostics: dict[str, Any]
    ) -> ReducedModel:
        return _AwaitingBurns()


class _AwaitingBurns(ReducedModel):
    def __init__(self) -> None:
        self.diagnostics = {"held_out_error": None}

    def linearize(self, decision: Array) -> Linearization:
        raise InputError("this surrogate has no flow map, which the paper's method needs; train with that preset")


class AdjustedFire(FullModel):
    """Our own model in the given wind, seen at the times of the burns. Its parameters are the adjustments."""

    def __init__(self, model: FireModel, given: Conditions) -> None:
        super().__init__(model.grid.space(given.times), model.decisions)
        self.model, self.given = model, given

    def fingerprint(self, parameters: Array | None) -> str:
        return digest(self.model.fingerprint(self.given.wind), self.given.times, parameters)

    def _solve(self, decision: Array, parameters: Array | None) -> Array:
        assert parameters is not None
        return self.model.burn(decision, replace(self.given, adjustments=Adjustments(*parameters)))


class FrontModel(Derived):
    """The whitened residuals of a fire model's run.

    Parameters
    ----------
    source, wind
        What makes the runs, and the wind that it takes. Unless it is an `AdjustedFire`, it runs without the
        adjustments, and the cheap model says what they change.
    search, grid, decisions

    Attributes
    ----------
    trajectories
        The source's runs, under `key`.
    """

    def __init__(self, source: FullModel, wind: Array, search: Search, grid: Grid, decisions: DecisionSpace) -> None:
        count = len(search.fronts.points)
        super().__init__(StateSpace.from_arrays(grid=[np.arange(count)], names=["miss"], comm=grid.comm), decisions)
        self.source, self.wind, self.search = source, wind, search
        self._reader = search.fronts.reader(grid.indices)
        self._sampling = interpolation_matrix(source.space.times, search.given.times)
        self.trajectories: dict[bytes, Array] = {}

    def checked_parameters(self, parameters: ArrayLike | None) -> Array:
        return np.array(Adjustments() if parameters is None else parameters, dtype=float)

    def key(self, decision: Array, parameters: Array | None) -> bytes:
        """Return what tells runs apart."""
        return np.append(decision, self.checked_parameters(parameters)).tobytes()

    def job(self, decision: Array, parameters: Array | None) -> Job:
        is_adjusted = isinstance(self.source, AdjustedFire)
        return Job(self.source, decision, self.checked_parameters(parameters) if is_adjusted else self.wind)

    def seen(self, decision: Array, parameters: Array | None, trajectory: Array) -> Array:
        search, adjustments = self.search, self.checked_parameters(parameters)
        self.trajectories[self.key(decision, adjustments)] = trajectory
        read = total(self._reader @ (self._sampling @ trajectory).T, self.space.comm)
        residuals = read[np.arange(len(read)), search.fronts.burns]
        if not isinstance(self.source, AdjustedFire) and adjustments.any():
            plain, adjusted = (
                search.residuals(np.append(decision, each)).values for each in (0 * adjustments, adjustments)
            )
            # Far from a run's own fronts, its difference from the cheap model is not that at the observed ones.
            reach = ASTRAY_CELLS * search.landscape.cell + ASTRAY_DEVIATIONS * search.errors.deviations
            residuals = adjusted + (residuals - plain) / (1 + (residuals / reach) ** 4)
        return self.space.fields[0].layout.localize(search.errors.whitened(residuals)[None])


class TravelModel(ReducedModel):
    """The same from the cheap model, which every rank solves whole.

    Attributes
    ----------
    shift : (2 + adjustments,)
        Added to each point, so that it matches the best run. Their fronts lie too far apart for a sum to do that.
    """

    is_inexact = True
    guess: Array

    def __init__(self, model: FrontModel) -> None:
        self.model, self.adjustments = model, model.checked_parameters(None)
        self.guess = model.search.point[:2]
        self.shift, self._least = np.zeros(2 + len(self.adjustments)), np.inf
        self._shifts: dict[bytes, Array] = {}

    def at(self, model: FullModel, parameters: Array | None) -> TravelModel:
        other = copy.copy(self)
        other.adjustments = self.model.checked_parameters(parameters)
        return other

    def linearize(self, decision: Array) -> Linearization:
        return _TravelPoint(self.model, np.append(decision, self.adjustments) + self.shift)

    def refit(self, points: Array, trajectories: Sequence[Array]) -> TravelModel:
        search, space, other = self.model.search, self.model.space, self
        for decision, trajectory in zip(points, trajectories, strict=True):
            point, (whitened,) = np.append(decision, self.adjustments), space.fields[0].layout.gather(trajectory)
            if (size := float(np.linalg.norm(whitened))) < other._least:
                if (key := point.tobytes()) not in self._shifts:
                    arguments = point, search.errors.plain(whitened), other.shift
                    self._shifts[key] = on_root(space.comm, search.shift, *arguments)
                other = copy.copy(other)
                other.shift, other._least = self._shifts[key], size
        return other


class _TravelPoint(Linearization):
    def __init__(self, model: FrontModel, point: Array) -> None:
        self._errors, self._residuals, self._layout = (
            model.search.errors,
            model.search.residuals(point),
            model.space.fields[0].layout,
        )
        self.state = self._layout.localize(self._errors.whitened(self._residuals.values)[None])

    @cached_property
    def _slopes(self) -> Array:
        return self._layout.localize(self._errors.whitened_slopes(self._residuals.values, self._residuals.slopes).T)[
            :, None
        ]

    def tangent(self, directions: Array) -> Array:
        return np.tensordot(directions, self._slopes[:2], 1)

    def parameter_tangents(self) -> Array:
        return self._slopes[2:]

    def adjoint(self, duals: Array) -> Array:
        return total(duals[:, 0] @ self._slopes[:2, 0].T, self._layout.comm)
