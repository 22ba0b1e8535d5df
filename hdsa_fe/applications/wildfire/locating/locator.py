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
from hdsa_fe.applications.wildfire.locating.findings import POOR_OVERLAP, Findings
from hdsa_fe.applications.wildfire.locating.first_burn import FirstBurn
from hdsa_fe.applications.wildfire.locating.models import AdjustedFire, FrontModel, TravelModel, TravelTimes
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
from hdsa_fe.workflow.records import Run
from hdsa_fe.workflow.result.result import Result
from hdsa_fe.workflow.surrogate import Surrogate

#: The most burns that a run is compared with.
MOST_BURNS = 12
#: The least standard deviation of the ignition's place, in cells: with a run, and in the cheap model alone.
RESOLUTION, CHEAP_RESOLUTION = 0.25, 0.6
#: The burns determine an adjustment if they leave less than this share of its prior's deviation.
DETERMINED = 0.7
#: The ignition's standard deviation grows by this share of the first burn's radius, times what the overlap lacks.
WIDENING = 0.4
#: One burn alone shows no growth, and several fires fit it. That adds this share of its radius.
SINGLE_BURN = 0.08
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
        started, self._grid, self._is_twin = time.perf_counter(), model.grid, exact
        self._observations, landscape = _earliest(observations), model.grid.landscape
        given, deviations = Conditions(checked_winds(wind), self._observations.times), Adjustments()
        if observations.distances.shape[1] != model.space.local_size:
            raise InputError("the observations were made on another grid than the model's")
        if not exact:
            first_burn = observations.times[0], observations.is_timed, ignition_time_error
            deviations = Uncertainty.of(uncertainty or {}).deviations(
                [fix] if isinstance(fix, str) else fix, *first_burn
            )
        self._surrogate = surrogate or train(Problem(model), TravelTimes(), parameters=given.wind)
        distances = self._grid.field.layout.gather(self._observations.distances).reshape(-1, *landscape.fuel.shape)
        space = model.decisions if exact else FirstBurn(landscape, distances[0], model.decisions).space
        arguments = landscape, model.physics, given, distances, deviations, exact, observations.pixel
        self._search: Search = on_root(self._surrogate.problem.comm, Search, *arguments)
        is_adjusted = adjusts_runs and isinstance(model, FireModel) and not exact
        self._source: FullModel = AdjustedFire(model, given) if is_adjusted else model  # type: ignore[arg-type]
        self._fronts = FrontModel(self._source, given.wind, self._search, self._grid, space)
        start, plan = space.admissible(self._search.point[:2]), None
        if exact and self._surrogate.kind != TravelTimes.kind:
            # The flow map's optimum lies cells away, where a run says nothing about the cheap model's errors.
            start, plan = self._surrogate.session(objective=misfit(model, observations), method=method).start, start
        #: The arguments of `Surrogate.solve` and of a `Campaign`.
        #:
        #: :meta private:
        self.online = self._online(space.admissible(start), _adapted(method))._replace(start=plan)
        self._seconds = time.perf_counter() - started

    def _objective(self) -> Objective:
        search, count = self._search, len(self._search.fronts.points)
        objective: Objective = Sensors(self._fronts, np.arange(count), np.zeros(count), 1.0)
        residuals = search.residuals(search.point).values
        # At the first estimate, the misfit then reads as the root mean square of the residuals.
        objective.root_scale = 2 * np.mean(residuals**2) / np.sum(search.errors.whitened(residuals) ** 2)
        objective.unit = "m"
        if search.distrust:
            objective = objective + Prior(self._fronts, search.deviations[:2], mean=search.mean[:2])
        return objective

    def _online(self, start: Array, method: Method) -> Online:
        search, record, objective = self._search, self._surrogate.record.copy(), self._objective()
        if not self._is_twin:
            record.pop("training_range", None)
        prior = None
        if search.deviations[2:].any():
            prior = Uncertain(search.mean[2:], search.deviations[2:], Adjustments._fields, (LOWEST, HIGHEST))
        problem = replace(self._surrogate.problem, model=self._fronts, objective=objective)
        cheap, adjustments = TravelModel(self._fronts), None if prior is None else search.point[2:]
        surrogate = Surrogate(problem, cheap, TravelTimes.kind, start[None], adjustments, None, method, record, start)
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
        point = np.append(result.decision, search.point[2:] if result.uncertain is None else result.parameters)  # type: ignore[arg-type]
        conditions = search.conditions(point)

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
            ellipse=None,
            # Without a run, much of the predicted misfit can be the cheap model's own error.
            misfit_interval=interval if result.verified or interval is None else (0.0, interval[1]),
            seconds=result.seconds | {name: result.seconds[name] + self._seconds for name in ("online", "decision")},
            estimated={},
            hidden_warnings=HIDDEN_WARNINGS,
            cheap_arrivals=self._cheap_arrivals(point),
            first_disc=(conditions.start, search.radius * (1 + conditions.adjustments.ignition_radius)),
        )
        assert found.overlaps is not None
        ellipse = self._ellipse(result, found.overlaps)
        return replace(found, ellipse=ellipse, estimated=self._estimated(result, conditions, found.overlaps))

    def _estimated(self, result: Result, conditions: Conditions, overlaps: Array) -> dict[str, dict[str, Any]]:
        """A model that does not explain the burns determines nothing, however narrow its intervals are."""
        if result.uncertain is None:
            return {}
        is_narrowed = result.parameter_deviation < DETERMINED * result.uncertain.deviation
        determined = (is_narrowed & (overlaps.mean() >= POOR_OVERLAP)).tolist()
        place = self._search.radius, self._grid.landscape.north(), self._observations.start
        return estimates(
            conditions, result.parameter_intervals, dict(zip(Adjustments._fields, determined, strict=True)), *place
        )

    def _cheap_arrivals(self, point: Array) -> Array:
        arrivals, times = self._search.arrivals(point), np.full(self._grid.landscape.fuel.shape, np.inf)
        times[*arrivals.graph.places.T[::-1]] = arrivals.times
        return times

    def _ellipse(self, result: Result, overlaps: Array) -> Ellipse:
        """Add up what the discrepancy, the fronts' errors, the cells, the pixels and a poor overlap leave open."""
        cell, covariance = self._grid.cell, self._observations.pixel**2 / 12 * np.eye(2)
        if not result.runs or result.distribution is None:
            covariance += on_root(self._grid.comm, self._search.covariance)
        else:
            covariance += result.distribution.dense_covariance()
            if result.laplace is not None:
                covariance += result.laplace.covariance() * result.laplace.misfit**2
        radius = cell * np.sqrt(np.sum(self._search.distances[0] < 0) / np.pi)
        is_single = len(self._observations.times) == 1 and not self._is_twin
        deviations = np.array(
            [
                (RESOLUTION if result.runs else CHEAP_RESOLUTION) * cell,
                WIDENING * (1 - overlaps.mean()) * radius,
                SINGLE_BURN * is_single * radius,
            ]
        )
        return Ellipse.around(result.decision, covariance + deviations @ deviations * np.eye(2))
