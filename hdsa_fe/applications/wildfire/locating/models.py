"""The full and the cheap fire model as the core sees them: from an ignition and adjustments to whitened residuals."""

from __future__ import annotations

import copy
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from hdsa_fe.applications.wildfire.locating.pace import pace
from hdsa_fe.applications.wildfire.locating.posterior import Plane
from hdsa_fe.applications.wildfire.locating.search import Search
from hdsa_fe.applications.wildfire.spread.conditions import Adjustments, Conditions
from hdsa_fe.applications.wildfire.spread.grid import Grid
from hdsa_fe.applications.wildfire.spread.level_set import FireModel
from hdsa_fe.errors import InputError, on_root
from hdsa_fe.fom.base import FullModel, Job
from hdsa_fe.fom.derived import Derived
from hdsa_fe.fom.linearization import Linearization
from hdsa_fe.linalg.arrays import Array, digest, interpolation_matrix
from hdsa_fe.linalg.layout import Layout
from hdsa_fe.linalg.operators import total
from hdsa_fe.rom.base import ReducedModel
from hdsa_fe.rom.reduction import Reduction, TrainingSet
from hdsa_fe.spaces.decisions import DecisionSpace
from hdsa_fe.spaces.states import StateSpace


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

    revision = 1

    def __init__(self, source: FullModel, wind: Array, search: Search, grid: Grid, decisions: DecisionSpace) -> None:
        count = len(search.fronts.points)
        super().__init__(StateSpace.from_arrays(grid=[np.arange(count)], names=["miss"], comm=grid.comm), decisions)
        self.source, self.wind, self.search = source, wind, search
        self._reader = search.fronts.reader(grid.indices)
        self._sampling = interpolation_matrix(source.space.times, search.given.times)
        self._cells = grid.field.layout
        self._paces = dict[bytes, Array]()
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
        search = self.search
        adjustments = self.checked_parameters(parameters)
        self.trajectories[self.key(decision, adjustments)] = trajectory
        if isinstance(self.source, AdjustedFire) or not adjustments.any():
            read = total(self._reader @ (self._sampling @ trajectory).T, self.space.comm)
            residuals = read[np.arange(len(read)), search.fronts.burns]
        else:
            residuals = search.residuals(np.append(decision, adjustments), self.pace(decision, adjustments))
        return self.space.fields[0].layout.localize(search.plane.errors.whitened(residuals)[None])

    def pace(self, decision: Array, adjustments: Array) -> Array:
        """Return the cheap model's (nodes,) discrepancy from a run that has been `seen`. Collective."""
        if (key := self.key(decision, adjustments)) not in self._paces:
            search = self.search
            burns = self._cells.gather(self._sampling @ self.trajectories[key])
            columns, rows = search.graph.places.T
            arrivals = search.arrivals(np.append(decision, adjustments * isinstance(self.source, AdjustedFire)))
            self._paces[key] = pace(arrivals, burns.reshape(search.distances.shape)[:, rows, columns])
        return self._paces[key]


class TravelModel(ReducedModel):
    """The same from a plane: at first the search's, and then one through the best run.

    The cheap model itself is no use between the runs. Its roughness is not the full model's, so any step away from a
    run would seem to cost.

    Attributes
    ----------
    plane
    """

    is_inexact = interpolates = True

    def __init__(self, model: FrontModel) -> None:
        self.model = model
        self.adjustments = model.checked_parameters(None)
        # All copies share the planes through the runs.
        self._planes: dict[bytes, Plane] = {}
        self.plane, self._least = model.search.plane, np.inf

    def at(self, model: FullModel, parameters: Array | None) -> TravelModel:
        other = copy.copy(self)
        other.adjustments = self.model.checked_parameters(parameters)
        return other

    def linearize(self, decision: Array) -> Linearization:
        return _TravelPoint(self.plane.at(np.append(decision, self.adjustments)), self.model.space.fields[0].layout)

    def refit(self, points: Array, trajectories: Sequence[Array]) -> TravelModel:
        other = copy.copy(self)
        for decision, trajectory in zip(points, trajectories, strict=True):
            (whitened,) = self.model.space.fields[0].layout.gather(trajectory)
            misses = np.append(whitened, self.plane.belief.misses(np.append(decision, self.adjustments)))
            if (size := float(misses @ misses)) < other._least:
                other.plane = other._through(decision, whitened)
                other._least = size
        return other

    def _through(self, decision: Array, whitened: Array) -> Plane:
        model, plane = self.model, self.plane
        if (key := model.key(decision, self.adjustments)) not in self._planes:
            run = plane._replace(point=np.append(decision, self.adjustments), residuals=plane.errors.plain(whitened))
            arguments = run, model.pace(decision, self.adjustments), 1 + len(self._planes)
            self._planes[key] = on_root(model.space.comm, model.search.through, *arguments)
        return self._planes[key]


class _TravelPoint(Linearization):
    def __init__(self, plane: Plane, layout: Layout) -> None:
        self._plane, self._layout = plane, layout
        self.state = layout.localize(plane.errors.whitened(plane.residuals)[None])

    @cached_property
    def _slopes(self) -> Array:
        plane = self._plane
        return self._layout.localize(plane.errors.whitened_slopes(plane.residuals, plane.slopes).T)[:, None]

    def tangent(self, directions: Array) -> Array:
        return np.tensordot(directions, self._slopes[:2], 1)

    def parameter_tangents(self) -> Array:
        return self._slopes[2:]

    def adjoint(self, duals: Array) -> Array:
        return total(duals[:, 0] @ self._slopes[:2, 0].T, self._layout.comm)
