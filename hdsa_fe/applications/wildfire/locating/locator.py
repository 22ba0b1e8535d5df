"""The online phase of a fire: the problem that the core is to solve, and its result in the user's terms."""

from __future__ import annotations

import time
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from hdsa_fe.applications.base import Online
from hdsa_fe.applications.wildfire.inputs.observations import Observations
from hdsa_fe.applications.wildfire.inversion import METHOD, PRIOR, overlaps
from hdsa_fe.applications.wildfire.locating.fronts import value_at
from hdsa_fe.applications.wildfire.locating.models import AdjustedFire, FrontModel, TravelModel
from hdsa_fe.applications.wildfire.locating.search import Search
from hdsa_fe.applications.wildfire.locating.unknowns import HIGHEST, LOWEST, estimates
from hdsa_fe.applications.wildfire.spread.conditions import Adjustments, Conditions
from hdsa_fe.applications.wildfire.spread.fuels import NO_FUEL
from hdsa_fe.applications.wildfire.spread.grid import Grid
from hdsa_fe.applications.wildfire.spread.landscape import Landscape
from hdsa_fe.applications.wildfire.spread.level_set import FireModel, FirePhysics
from hdsa_fe.discrepancy.projector import Projector
from hdsa_fe.discrepancy.updates import Gaussian
from hdsa_fe.errors import InputError, on_root
from hdsa_fe.fom.base import FullModel
from hdsa_fe.linalg.arrays import Array
from hdsa_fe.optimization.objectives import Objective
from hdsa_fe.optimization.penalties import Prior
from hdsa_fe.optimization.sensors import Sensors
from hdsa_fe.rom.base import Linearization, ReducedModel, Reduction, TrainingSet
from hdsa_fe.spaces.decisions import DecisionSpace, Vector
from hdsa_fe.spaces.parameters import Uncertain
from hdsa_fe.workflow.estimation import Estimation
from hdsa_fe.workflow.method import Method
from hdsa_fe.workflow.records import Run
from hdsa_fe.workflow.result import Result
from hdsa_fe.workflow.surrogate import Surrogate

#: The most burns that a run is compared with.
MOST_BURNS = 12
#: In cells: how deep in the first burn the ignition must lie, and the least standard deviation of its place.
DEPTH, RESOLUTION = 0.1, 0.25
#: The ignition's standard deviation grows by this share of the first burn's radius, times what the overlap lacks.
WIDENING = 0.4
#: One burn alone shows no growth, and several fires fit it. That adds this share of its radius.
SINGLE_BURN = 0.08
#: The core's warnings that hold for a fire. The ellipse and the overlap answer the others.
KEPT_WARNINGS = ("Outside the training range", "No run", "Untested", "Worse than a run", "Unexpected parameter")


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
        self.basis, self.diagnostics = None, {"held_out_error": None}

    def linearize(self, decision: Array) -> Linearization:
        raise InputError("this surrogate has no flow map, which the paper's method needs; train with that preset")


class FirstBurn:
    """The places at which a fire can have started: in its first (rows, columns) burn, in fuel, and within bounds."""

    def __init__(self, landscape: Landscape, distance: Array, bounds: DecisionSpace) -> None:
        self.landscape, self.distance = landscape, distance
        rows, columns = np.nonzero((distance < 0) & (landscape.fuel != NO_FUEL))
        centres = np.column_stack([landscape.axes[0][columns], landscape.axes[1][rows]])
        within = landscape.cell / 5 * (np.indices((5, 5)).reshape(2, -1).T - 2)
        places = (centres[:, None] + within).reshape(-1, 2)
        places = places[((places > bounds.lower) & (places < bounds.upper)).all(axis=1)]
        if not len(places):
            raise InputError("the first burn lies on ground that does not burn, or too near the edge of the map")
        depths = -value_at(landscape, distance, places)
        self.depth = min(DEPTH * landscape.cell, depths.max())
        self.places = places[depths >= self.depth]
        low, high = self.places.min(axis=0) - landscape.cell / 10, self.places.max(axis=0) + landscape.cell / 10
        self.space = Vector(
            ["x", "y"], (np.maximum(low, bounds.lower), np.minimum(high, bounds.upper)), snap=self.nearest
        )

    def nearest(self, point: Array) -> Array:
        """Return the point, or the nearest such place."""
        is_deep = -value_at(self.landscape, self.distance, point[None])[0] >= self.depth
        if is_deep and self.landscape.fuel_at(point) != NO_FUEL:
            return point
        return self.places[np.argmin(np.sum((self.places - point) ** 2, axis=1))]


def _adapted(method: Method) -> Method:
    """Replace the defaults that serve a flow map: it cannot refit, and does not know the errors of the fronts."""
    own = method.hyperparameters
    unset = {name: 0.0 for name in ("residual_share", "resolution") if getattr(own, name) == getattr(PRIOR, name)}
    update = "refit" if method.update == METHOD.update else method.update
    return replace(method, update=update, hyperparameters=replace(own, **unset))


def _misfit_interval(result: Result) -> tuple[float, float] | None:
    """Drop the lower end where no run was made: much of the predicted misfit can be the cheap model's own error."""
    if result.verified or result.objective_interval is None:
        return result.objective_interval
    return 0.0, result.objective_interval[1]


class Locator:
    """Making one does the search with the cheap model. Everything is collective.

    Parameters
    ----------
    surrogate, grid, physics, observations, wind
    deviations
        Of the adjustments' priors. None is a twin experiment: the model is exact, and the ignition may lie anywhere.
    makes_runs
        False if a campaign asks for them. Such runs, like WRF's, are made in the given wind without adjustments.

    Attributes
    ----------
    source
        The model that the runs are of.
    observations
        Those that they are compared with.
    estimated
        The adjustments as summary.json has them, once `finished` has been called.
    """

    def __init__(
        self,
        surrogate: Surrogate,
        grid: Grid,
        physics: FirePhysics,
        observations: Observations,
        wind: Array,
        deviations: Adjustments | None,
        makes_runs: bool,
    ) -> None:
        started, self.surrogate, self.grid, model = time.perf_counter(), surrogate, grid, surrogate.problem.model
        # The earliest burns say most, so they are kept at the price of later ones.
        kept = np.unique(np.geomspace(1, len(observations.times), MOST_BURNS).round().astype(int) - 1)
        kept = kept if len(observations.times) > MOST_BURNS else np.arange(len(observations.times))
        self.observations = replace(
            observations, times=observations.times[kept], distances=observations.distances[kept]
        )
        self.is_twin, given = deviations is None, Conditions(wind, self.observations.times)
        distances = grid.field.layout.gather(self.observations.distances).reshape(-1, *grid.landscape.fuel.shape)
        space = model.decisions if self.is_twin else FirstBurn(grid.landscape, distances[0], model.decisions).space
        arguments = grid.landscape, physics, given, distances, deviations or Adjustments(), self.is_twin
        self.search: Search = on_root(surrogate.problem.comm, Search, *arguments)
        self.source: FullModel = model
        if makes_runs and isinstance(model, FireModel) and not self.is_twin:
            self.source = AdjustedFire(model, given)
        self.model = FrontModel(self.source, wind, self.search, grid, space)
        self.estimated: dict[str, dict[str, Any]] = {}
        self._estimation: Estimation[Surrogate] | None = None
        self._seconds = time.perf_counter() - started

    def _objective(self) -> Objective:
        search, count = self.search, len(self.search.fronts.points)
        objective: Objective = Sensors(self.model, np.arange(count), np.zeros(count), 1.0)
        misses = search.misses(search.point).values
        # At the first estimate, the misfit then reads as the root mean square of the misses.
        objective.root_scale, objective.unit = 2 * np.mean(misses**2) / np.sum(search.errors.whitened(misses) ** 2), "m"
        if search.distrust:
            objective = objective + Prior(self.model, search.deviations[:2], mean=search.mean[:2])
        return objective

    def online(self, method: Method, first: Array | None, seconds: float) -> Online:
        """Return what the core is to solve. `first` is a flow map's optimum, found in that many seconds."""
        search, record, objective = self.search, self.surrogate.record.copy(), self._objective()
        self._seconds += seconds
        if not self.is_twin:
            record.pop("training_range", None)
        start = self.model.decisions.admissible(search.point[:2] if first is None else first)
        problem = replace(self.surrogate.problem, model=self.model, objective=objective)
        own = replace(self.surrogate, problem=problem, model=TravelModel(self.model), optimum=None, record=record)
        own = replace(own, points=start[None], parameters=None, start=start)
        if search.deviations[2:].any():
            prior = Uncertain(search.mean[2:], search.deviations[2:], Adjustments._fields, (LOWEST, HIGHEST))
            self._estimation = Estimation(own, prior, objective)
            own = replace(self._estimation.surrogate, start=self._estimation.space.join(start, search.point[2:]))
        assert own.problem.objective is not None
        return Online(own, None, own.problem.objective, _adapted(method))

    def _whole(self, run: Run, parameters: Array | None) -> Run:
        """Return a run with the fire's own states."""
        trajectory = self.model.trajectories.get(self.model.key(run.decision, run.parameters))
        is_alike = run.parameters is None or np.array_equal(run.parameters, parameters)  # type: ignore[arg-type]
        return replace(run, trajectory=trajectory, parameters=None if is_alike else run.parameters)

    def _distribution(self, result: Result) -> Gaussian | None:
        """Add up what the discrepancy, the errors of the fronts, the cells and a poor overlap leave open."""
        if result.distribution is None:
            return None
        covariance, cell = result.distribution.dense_covariance(), self.grid.cell
        if result.laplace is not None:
            covariance = covariance + result.laplace.covariance() * result.laplace.misfit**2
        lack = 1 - np.mean(overlaps(self.source, self.observations, result))
        radius = cell * np.sqrt(np.sum(self.search.distances[0] < 0) / np.pi)
        is_single = len(self.observations.times) == 1 and not self.is_twin
        deviations = np.array([RESOLUTION * cell, WIDENING * lack * radius, SINGLE_BURN * is_single * radius])
        covariance = covariance + deviations @ deviations * np.eye(2)
        return Gaussian(result.decision, Projector(np.ones(2), np.eye(2), np.eye(2)), covariance)

    def finished(self, result: Result) -> Result:
        """Return the core's result as one of the fire itself."""
        if self._estimation is not None:
            result = self._estimation.split(result)
            conditions = self.search.conditions(np.append(result.decision, result.parameters))  # type: ignore[arg-type]
            place = self.search.radius, self.grid.landscape.north(), self.observations.start
            self.estimated = estimates(conditions, result.parameter_intervals, *place)
        surrogate = replace(self.surrogate, problem=replace(self.surrogate.problem, model=self.source))
        result = replace(
            result,
            runs=tuple(self._whole(run, result.parameters) for run in result.runs),
            validation=result.validation and self._whole(result.validation, result.parameters),
            surrogate=surrogate if self.is_twin else replace(surrogate, kind=TravelTimes.kind),
            seconds=result.seconds | {"online": result.seconds["online"] + self._seconds},
            warnings=tuple(text for text in result.warnings if text.startswith(KEPT_WARNINGS)),
            objective_interval=_misfit_interval(result),
            parameters=self.search.given.wind,
            uncertain=None,
            posterior=None,
            predicted_state=None,
        )
        return replace(result, distribution=self._distribution(result), laplace=None)
