"""Locating a fire: the problem that the toolkit is to solve, and its result in the fire's own terms."""

from __future__ import annotations

import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from hdsa_fe.applications.base import Online
from hdsa_fe.applications.wildfire.inputs.observations import Observations
from hdsa_fe.applications.wildfire.inversion import METHOD, PRIOR, Ellipse, misfit
from hdsa_fe.applications.wildfire.locating.findings import Findings
from hdsa_fe.applications.wildfire.locating.first_burn import FirstBurn
from hdsa_fe.applications.wildfire.locating.models import AdjustedFire, FrontModel, TravelModel, TravelTimes
from hdsa_fe.applications.wildfire.locating.posterior import Plane, second_moments, within
from hdsa_fe.applications.wildfire.locating.search import Search
from hdsa_fe.applications.wildfire.locating.unknowns import HIGHEST, LOWEST, Uncertainty, estimates
from hdsa_fe.applications.wildfire.presentation import present
from hdsa_fe.applications.wildfire.spread.conditions import Adjustments, Conditions, checked_winds
from hdsa_fe.applications.wildfire.spread.level_set import FireModel
from hdsa_fe.applications.wildfire.wrf.model import WrfModel
from hdsa_fe.errors import InputError, on_root
from hdsa_fe.files.storage import PathLike
from hdsa_fe.fom.base import FullModel
from hdsa_fe.linalg.arrays import Array
from hdsa_fe.optimization.objectives.base import Objective
from hdsa_fe.optimization.objectives.penalties import Prior
from hdsa_fe.optimization.objectives.sensors import Sensors
from hdsa_fe.report.output import write_report
from hdsa_fe.spaces.parameters import Uncertain
from hdsa_fe.workflow.method import Method
from hdsa_fe.workflow.offline.training import train
from hdsa_fe.workflow.problem import Problem
from hdsa_fe.workflow.records import Run, best_of
from hdsa_fe.workflow.result.result import Result
from hdsa_fe.workflow.surrogate import Surrogate

#: The most burns that a run is compared with.
MOST_BURNS = 12
#: The deviations that the cells leave, with a run and in the cheap model alone: of the ignition's place in cells,
#: and of the adjustments as a share of their priors'.
RESOLUTION, CHEAP_RESOLUTION = (0.25, 0.15), (0.6, 0.5)
#: The toolkit's warnings that are about the fronts' whitened residuals. The ellipse and the overlap answer them.
HIDDEN_WARNINGS = frozenset(
    (
        *("poor_reduced_model", "failed_prediction", "unconfirmed_gain", "not_converged"),
        *("poor_fit", "undetermined", "partial_posterior", "no_noise_level", "kept_plan"),
    )
)


@dataclass(frozen=True, eq=False, repr=False)
class Location(Findings):
    """Where a fire started. `Locator.locate` makes one.

    Attributes
    ----------
    ellipse
        The 95 % credible region.
    estimated
        The wind, the rates, the shape and the time, each with its `value`, 95 % `interval` and `unit`, and whether
        the burns have `determined` it.
    result
        The toolkit's own, with the runs and the costs. Its states are the whitened residuals at the fronts.
    """

    def report(self, folder: PathLike, title: str = "Wildfire ignition", truth: ArrayLike | None = None) -> Path:
        """Write what `Result.report` does, with maps and GeoJSON. `truth` is a known ignition. Collective."""
        return write_report(self.result, folder, title, present(self, None if truth is None else np.asarray(truth)))


def _adapted(method: Method) -> Method:
    """Replace the defaults that serve a flow map: it cannot refit, and does not know the errors of the fronts."""
    own = method.hyperparameters
    unset = {name: 0.0 for name in ("residual_share", "resolution") if getattr(own, name) == getattr(PRIOR, name)}
    update = "refit" if method.update == METHOD.update else method.update
    return replace(method, update=update, hyperparameters=replace(own, **unset))


def _earliest(observations: Observations) -> Observations:
    """Keep at most `MOST_BURNS`, most of them early, since those say most."""
    if (count := len(observations.times)) <= MOST_BURNS:
        return observations
    kept = np.unique(np.geomspace(1, count, MOST_BURNS).round().astype(int) - 1)
    return replace(observations, times=observations.times[kept], distances=observations.distances[kept])


class Locator:
    """Finds where a fire started, together with the errors of the given wind, the rates of spread and the time.

    Making one fits a cheap model of travel times to the burns. `locate` corrects it by full runs. Collective.

    Parameters
    ----------
    model, observations
    wind
        As the model takes it.
    uncertainty
        Standard deviations of the priors, under the names of what is estimated, in the place of the defaults.
    fix
        Names, or the groups "wind", "shape" and "all", that are not to be estimated.
    ignition_time_error
        The standard deviation of the time of ignition, in hours.
    exact
        For a twin experiment: the burns are the model's own in this wind, and the ignition may lie anywhere.
    surrogate
        A flow map of the model. In a twin experiment its optimum is reported as the reduced one.
    method
    adjusts_runs
        False if someone else makes the runs. Those are then, like WRF's, in the given wind without any adjustment.
    """

    def __init__(
        self,
        model: FireModel | WrfModel,
        observations: Observations,
        wind: ArrayLike,
        *,
        uncertainty: Mapping[str, float] | None = None,
        fix: Sequence[str] = (),
        ignition_time_error: float | None = None,
        exact: bool = False,
        surrogate: Surrogate | None = None,
        method: Method = METHOD,
        adjusts_runs: bool = True,
    ) -> None:
        started = time.perf_counter()
        self._grid = model.grid
        self._is_twin = exact
        self._observations = _earliest(observations)
        landscape = model.grid.landscape
        given = Conditions(checked_winds(wind), self._observations.times)
        deviations = Adjustments()
        if observations.distances.shape[1] != model.space.local_size:
            raise InputError("the observations were made on another grid than the model's")
        if not exact:
            first_burn = observations.times[0], observations.is_timed, ignition_time_error
            deviations = Uncertainty.of(uncertainty or {}).deviations(
                [fix] if isinstance(fix, str) else fix, *first_burn
            )
        self._surrogate = surrogate or train(Problem(model), TravelTimes(), parameters=given.wind)
        distances = self._grid.field.layout.gather(self._observations.distances).reshape(-1, *landscape.fuel.shape)
        self._first_burn = FirstBurn(landscape, distances[0], model.decisions)
        space = model.decisions if exact else self._first_burn.space
        arguments = landscape, model.physics, given, distances, deviations, exact, observations.pixel
        self._search: Search = on_root(self._surrogate.problem.comm, Search, *arguments)
        is_adjusted = adjusts_runs and isinstance(model, FireModel) and not exact
        self._source: FullModel = AdjustedFire(model, given) if is_adjusted else model  # type: ignore[arg-type]
        self._fronts = FrontModel(self._source, given.wind, self._search, self._grid, space)
        self._cheap = TravelModel(self._fronts)
        start = space.admissible(self._search.plane.point[:2])
        plan = None
        if exact and self._surrogate.kind != TravelTimes.kind:
            # The flow map's optimum lies cells away, where a run says nothing about the cheap model's errors.
            start, plan = self._surrogate.session(objective=misfit(model, observations), method=method).start, start
        #: The arguments of `Surrogate.solve` and of a `Campaign`.
        #:
        #: :meta private:
        self.online = self._online(space.admissible(start), _adapted(method))._replace(start=plan)
        self._seconds = time.perf_counter() - started

    def _objective(self) -> Objective:
        _, residuals, _, belief, errors = self._search.plane
        objective: Objective = Sensors(self._fronts, np.arange(len(residuals)), np.zeros(len(residuals)), 1.0)
        # At the first estimate, the misfit then reads as the root mean square of the residuals.
        objective.root_scale = 2 * np.mean(residuals**2) / np.sum(errors.whitened(residuals) ** 2)
        objective.unit = "m"
        return objective + Prior(self._fronts, belief.deviations[:2], mean=belief.mean[:2])

    def _online(self, start: Array, method: Method) -> Online:
        point, _, slopes, belief, _ = self._search.plane
        record = self._surrogate.record.copy()
        if not self._is_twin:
            record.pop("training_range", None)
        prior, objective = None, self._objective()
        # What no front responds to keeps its prior.
        if (deviations := (belief.deviations * slopes.any(axis=0))[2:]).any():
            prior = Uncertain(belief.mean[2:], deviations, Adjustments._fields, (LOWEST, HIGHEST))
        problem = replace(self._surrogate.problem, model=self._fronts, objective=objective)
        adjustments = None if prior is None else point[2:]
        surrogate = Surrogate(
            problem, self._cheap, TravelTimes.kind, start[None], adjustments, None, method, record, start
        )
        return Online(surrogate, prior, objective, method)

    def locate(self, fom_runs: int = 8, *, validate: bool = False, **options: Any) -> Location:
        """Correct the first estimate by up to so many full runs.

        `validate` spends one more at the estimate, if it has none. The `options` are those of `Surrogate.solve`, such
        as `deadline`, `store` and `verbose`.
        """
        options.setdefault("start", self.online.start)
        result = self.online.surrogate.solve(self.online.parameters, fom_runs, **options)
        return self.location(self.scored(result, options.get("store")) if validate else result)

    def scored(self, result: Result, store: PathLike | None) -> Result:
        """Validate a result, and for comparison a flow map's optimum too.

        :meta private:
        """
        result = result.validate(store)
        if self.online.start is None or result.run_at(result.rom_decision) is not None:
            return result
        other = replace(result, decision=result.rom_decision, objective_value=None).validate(store)
        counts = result.fom_runs | {"validation": result.fom_runs["validation"] + 1}
        return replace(result, _rom_run=other.validation, fom_runs=counts)

    def location(self, result: Result) -> Location:
        """Return what a result of the problem `online` says about the fire.

        :meta private:
        """
        search, interval = self._search, result.objective_interval
        point = np.append(result.decision, search.plane.point[2:] if result.uncertain is None else result.parameters)  # type: ignore[arg-type]
        plane, pace = self._learned(result)
        conditions = search.conditions(point)
        arrivals = search.arrivals(point, pace)
        moments = on_root(self._grid.comm, second_moments, search.kinds, plane.at(point))
        cells, share = RESOLUTION if result.runs else CHEAP_RESOLUTION
        priors = plane.belief.deviations[2:]
        deviations = np.sqrt(np.diag(moments)[2:] + (share * priors) ** 2)
        radius = search.physics.radius(self._grid.cell) * (1 + conditions.adjustments.ignition_radius)
        times = np.full(self._grid.landscape.fuel.shape, np.inf)
        times[*search.graph.places.T[::-1]] = arrivals.times

        def states_of(run: Run) -> Array | None:
            parameters = result.parameters if run.parameters is None else run.parameters
            return self._fronts.trajectories.get(self._fronts.key(run.decision, parameters))

        found = Location(
            result,
            self._source,
            self._grid,
            self._observations,
            search.given.wind,
            self._is_twin,
            self._surrogate if self._is_twin else replace(self._surrogate, kind=TravelTimes.kind),
            states_of,
            ellipse=self._ellipse(result.decision, moments[:2, :2], cells * self._grid.cell),
            # Without a run, much of the predicted misfit can be the cheap model's own error.
            misfit_interval=interval if result.verified or interval is None else (0.0, interval[1]),
            seconds=result.seconds | {name: result.seconds[name] + self._seconds for name in ("online", "decision")},
            estimated={},
            hidden_warnings=HIDDEN_WARNINGS,
            cheap_arrivals=times,
            first_disc=(conditions.start, radius),
        )
        # A model that does not explain the burns determines nothing, however narrow its intervals are.
        is_explained = not found.overlap_warnings()
        place = search.physics, search.landscape, self._observations.start
        return replace(found, estimated=estimates(conditions, deviations, priors, is_explained, *place))

    def _learned(self, result: Result) -> tuple[Plane, Array | float]:
        """Return the plane through the best run and that run's pace, or else the search's."""
        if not result.runs or (best := best_of(result.runs)).trajectory is None:
            return self._search.plane, 1.0
        adjustments = self._fronts.checked_parameters(result.parameters if best.parameters is None else best.parameters)
        refitted = self._cheap.at(self._fronts, adjustments).refit(best.decision[None], [best.trajectory])
        return refitted.plane, self._fronts.pace(best.decision, adjustments)

    def _ellipse(self, ignition: Array, moments: Array, resolution: float) -> Ellipse:
        """Keep the ignition's (2, 2) second moments to the first burn, and add what cells and pixels leave open."""
        cells = resolution**2 * np.eye(2)
        pixels = self._observations.pixel**2 / 12 * np.eye(2)
        kept = within(self._first_burn.places, ignition, moments + cells)
        # A burn hardly wider than a cell says no more than its cells do.
        variances, directions = np.linalg.eigh(kept)
        return Ellipse.around(ignition, directions * np.maximum(variances, cells[0, 0]) @ directions.T + pixels)
