"""The digital twin, as users hold it."""

from __future__ import annotations

import time as timer
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

import hdsa_fe
from hdsa_fe.discrepancy.calibration import NORMAL
from hdsa_fe.errors import Diagnostic, DivergenceError, InputError, warn
from hdsa_fe.files.readings import Readings
from hdsa_fe.files.storage import PathLike
from hdsa_fe.linalg.arrays import Array, digest, finite_array
from hdsa_fe.optimization.objectives.base import Objective
from hdsa_fe.rom.base import Restartable, Snapshot
from hdsa_fe.spaces.parameters import Uncertain
from hdsa_fe.workflow.cycles import findings
from hdsa_fe.workflow.cycles.assimilation import assimilate
from hdsa_fe.workflow.cycles.belief import Belief, Dynamics
from hdsa_fe.workflow.cycles.cycle import Compared, Cycle
from hdsa_fe.workflow.cycles.noise import ERRORS, USUAL_DRIFT, Noise
from hdsa_fe.workflow.cycles.planning import Planned, plan_over
from hdsa_fe.workflow.cycles.stations import Batch, Passed, Stations, passed
from hdsa_fe.workflow.cycles.status import Status, StoredStatus, write_status
from hdsa_fe.workflow.offline.receding import error_along
from hdsa_fe.workflow.online.plans import KEPT_RUNS
from hdsa_fe.workflow.surrogate import Surrogate

#: The readings of so many cycles are kept for the report.
KEPT_CYCLES = 500
#: A run that the reduced model predicts to this share has nothing to teach it.
NOTHING_NEW = 1e-3
#: A run and learning from it take about as long as so many runs.
LEARNING = 4
#: A cycle may come at most so many horizons after the last.
LONGEST_GAP = 1000


class TwinRequest(NamedTuple):
    """A full run for a twin: its decision, its parameters, its (local_size,) initial state, and the time of that."""

    decision: Array
    parameters: Array
    initial: Array
    time: float


class DigitalTwin:
    """Estimates the state and the parameters from readings, and plans from there, cycle after cycle. Collective.

    The model's times are the horizon, which begins anew at each cycle.

    Parameters
    ----------
    surrogate
        A `Projection`, best trained over the parameters' range and with `receding=True`.
    parameters
        What is known of them before any reading.
    drift
        The standard deviation of each parameter's change over one unit of time; 0 for one that is constant. The
        readings adjust it. The default is half the prior's deviation over one horizon.
    risk
        As in `Members`.
    initial, initial_deviation
        The state at the first cycle, as in `Surrogate.solve`; by default the model's own. How unsure that is, as a
        share of how much the states of training vary.
    field, component
        What the sensors read, as in `Sensors`.
    objective
        In the place of the problem's.
    clock : Constant, optional
        It gets the time at which a horizon begins. Forms that follow the time of day hold ``clock + t``.
    """

    def __init__(
        self,
        surrogate: Surrogate,
        parameters: Uncertain,
        drift: ArrayLike | None = None,
        risk: float = 0.0,
        *,
        initial: Any = None,
        initial_deviation: float = 0.0,
        field: str | None = None,
        component: int | None = None,
        objective: Objective | None = None,
        clock: Any = None,
    ) -> None:
        full = surrogate.problem.model
        own = objective or surrogate.problem.objective
        model: Restartable = surrogate.model
        if not model.starts_anywhere:
            raise InputError(
                f"a twin needs a projection of the model's forms, but this surrogate is a {surrogate.kind}"
            )
        if not isinstance(parameters, Uncertain):
            raise InputError("a twin's parameters must be Uncertain ones")
        if own is None or own.space is not full.space:
            raise InputError("a twin needs an objective that was made for its model")
        if not (0 <= risk < 1 and initial_deviation >= 0):
            raise InputError("the risk level must be at least 0 and below 1, and the initial deviation at least 0")
        full.checked_parameters(parameters.mean)
        start = full.start_of(np.zeros(full.space.local_size) if initial is None else initial)
        self.surrogate = surrogate
        self.objective = own
        self.prior = parameters
        self.risk = float(risk)
        self._trained, self._clock, self._read = model, clock, {"field": field, "component": component}
        self._dynamics = Dynamics(model, full, parameters, clock)
        self._stations = Stations(full, field, component)
        if clock is None and model.equations.follows_time:
            message = "the forms hold t, which begins anew with each horizon; give a clock if they are to go on in time"
            warn("relative_time", message, surrogate.problem.comm)
        scales = self._dynamics.scales
        state = None if initial is None else model.basis.project(start[None])[0]
        belief = Belief(
            parameters.mean[parameters.free],
            state,
            np.eye(len(scales), len(scales) + model.basis.size) * scales[:, None],
        )
        error = model.diagnostics.get("receding_error")
        noise = Noise(
            self._first_drift(drift), np.ones(len(scales)), float(np.clip(error or 0.0, 2 * ERRORS[0], ERRORS[1]))
        )
        #: The seconds that a run and learning from it take. The latter is guessed until it has been timed.
        self._refining = LEARNING * surrogate.record["seconds_per_run"]
        self._status = Status(belief.widened(initial_deviation * self._dynamics.variation), noise, error)

    def _first_drift(self, drift: ArrayLike | None) -> Array:
        if drift is None:
            return USUAL_DRIFT * self._dynamics.scales / np.sqrt(np.ptp(self.objective.space.times))
        given = finite_array(drift, "the drift")
        if (given < 0).any() or given.size not in (1, self.prior.mean.size):
            raise InputError("the drift must be one number, or one for each parameter, and none negative")
        return np.broadcast_to(given.ravel(), self.prior.mean.size)[self.prior.free.ravel()]

    @property
    def cycles(self) -> list[Cycle]:
        """All so far."""
        return list(self._status.cycles)

    @property
    def fom_runs(self) -> int:
        """The number of full runs that it has been told of, or has made."""
        return self._status.runs

    def __repr__(self) -> str:
        return f"<DigitalTwin: {len(self._status.cycles)} cycles, {self.fom_runs} full runs>"

    def cycle(self, time: float, readings: Readings | None = None, applied: ArrayLike | None = None) -> Cycle:
        """Estimate the present from the readings since the last cycle, and plan from it. No full run is made.

        Parameters
        ----------
        time
            Now, on the readings' clock. The first cycle gives the time of the initial state.
        readings
            The same on every rank. Those that are late, early, missing, absurd or off the mesh are passed over by name.
        applied
            The plan that was in fact followed since the last cycle, if it was not that cycle's.
        """
        started = timer.perf_counter()
        status = self._status
        decisions = self.objective.decisions
        now = float(finite_array(time, "the cycle's time"))
        last = status.cycles[-1] if status.cycles else None
        since = now if last is None else last.time
        readings = self._checked(readings)
        if not 0 <= now - since <= LONGEST_GAP * np.ptp(self.objective.space.times):
            raise InputError(f"the last cycle was at the time {since:g}, so the next cannot be at {now:g}")
        followed = self._first_hint() if last is None else decisions.flat(last.decision if applied is None else applied)
        self._stations.latest = status.latest
        batch, skipped, latest = self._stations.sorted_out(readings, since, now, self._dynamics.basis)
        belief, noise, compared, absurd, warnings = self._estimated(batch, since, now, followed)
        self._dynamics.set_time(now)
        planned = Planned(hint := decisions.shifted(followed, now - since), np.nan, 0.0, True)
        # The parameters are those of the window's middle. They have drifted on since.
        present = belief.widened(self._drifting(noise.over((now - since) / 2), belief))
        try:
            planned = plan_over(self._dynamics, present, self.objective, self.surrogate.method, self.risk, hint)
        except DivergenceError:
            warnings = [findings.DIVERGED]
        parameters = self._dynamics.whole(belief.parameters)
        deviation = np.zeros(self.prior.mean.shape)
        deviation[self.prior.free] = present.deviation
        warnings += [*findings.of_readings(skipped + absurd, noise), *findings.of_plan(planned)]
        warnings += findings.of_model(self.surrogate, self.prior, parameters, status.error)
        cycle = Cycle(
            time=now,
            decision=planned.plan.reshape(decisions.shape),
            predicted_value=planned.value,
            parameters=parameters,
            parameter_deviation=deviation,
            parameter_intervals=self.prior.intervals(parameters, NORMAL * deviation),
            applied=None if last is None else followed.reshape(decisions.shape),
            readings=compared,
            passed_over=(*skipped, *absurd),
            warnings=tuple(warnings),
            seconds=timer.perf_counter() - started,
        )
        # Nothing has changed until here, so a call that fails can be made again.
        status.belief, status.noise, status.latest = belief, noise, latest
        status.cycles.append(cycle)
        if len(status.cycles) > KEPT_CYCLES:
            status.cycles[-KEPT_CYCLES - 1] = replace(status.cycles[-KEPT_CYCLES - 1], readings=None)
        return cycle

    def _checked(self, readings: Readings | None) -> Readings:
        if readings is None:
            return Readings(np.empty((0, 1)), [], 1.0, 0.0)
        if not isinstance(readings, Readings):
            raise InputError(f"the readings must be Readings, not a {type(readings).__name__}; see Readings.read")
        if not readings.are_timed:
            raise InputError("the readings need their times, but their table has no column of those")
        mark = digest(readings.places, readings.values, readings.times, readings.noise)
        if len(set(self.surrogate.problem.comm.allgather(mark))) > 1:
            raise InputError("every rank must give all the readings, and the same ones")
        return readings

    def _first_hint(self) -> Array:
        decisions = self.objective.decisions
        hint = self.surrogate.hint(self.prior.mean)
        return decisions.admissible((decisions.low + decisions.high) / 2 if hint is None else hint)

    @staticmethod
    def _drifting(deviations: Array, belief: Belief) -> Array:
        return np.eye(len(deviations), belief.factor.shape[1]) * deviations[:, None]

    def _estimated(
        self, batch: Batch, since: float, now: float, followed: Array
    ) -> tuple[Belief, Noise, Compared, list[Passed], list[Diagnostic]]:
        """Return the belief and the noise now, the readings that were used and those that were not, and any warning."""
        dynamics = self._dynamics
        belief = self._status.belief
        noise = self._status.noise
        span = now - since
        dynamics.set_time(since)
        relative = batch._replace(times=batch.times - since)
        horizons = span / np.ptp(self.objective.space.times)
        # However long the readings have been away, the parameters are no less known than they were at first.
        room = np.sqrt(np.maximum(4 * dynamics.scales**2 - belief.deviation**2, 0.0))
        drift = np.minimum(noise.over(span), room)
        with suppress(DivergenceError):
            found = assimilate(dynamics, belief, drift, followed, relative, span, noise.error)
            used = found.is_used
            compared = Compared(*(each[used] for each in (*batch[:3], found.forecast, found.spread)))
            belief = found.belief.widened(noise.error * np.sqrt(min(horizons, 1.0)) * self._dynamics.variation)
            noise = noise.after(found, self._status.error or 0.0) if span else noise
            return belief, noise, compared, passed(batch.names[~used], "absurd"), []
        state = dynamics.own_start(belief.parameters) if belief.state is None else belief.state
        belief = replace(belief, state=state).widened(
            np.vstack([self._drifting(drift, belief), self._dynamics.variation])
        )
        return belief, noise, Compared(*(each[:0] for each in (*batch[:4], batch.noise))), [], [findings.DIVERGED]

    def state_function(self) -> Any:
        """Return the estimate of the state at the last cycle, as a Firedrake `Function`."""
        return self.surrogate.problem.model.function(self.request().initial)  # type: ignore[attr-defined]

    def request(self) -> TwinRequest:
        """Return the run that would test the last plan: its `decision`, `parameters`, `initial` state and `time`."""
        if not self._status.cycles:
            raise InputError("the twin has had no cycle yet")
        last, state = self._status.cycles[-1], self._status.belief.state
        assert state is not None
        return TwinRequest(last.decision, last.parameters, self._dynamics.basis.lift(state[None])[0], last.time)

    def run(self, request: TwinRequest) -> Array:
        """Make such a run with the full model, and return its (times, local_size) trajectory."""
        self._dynamics.set_time(request.time)
        return self.surrogate.problem.model.solve(request.decision, request.parameters, initial=request.initial)

    def tell(self, request: TwinRequest, trajectory: ArrayLike) -> float:
        """Correct the reduced model by a run, however many cycles ago that was asked for.

        Returns the relative error with which the model had predicted it.
        """
        full, status = self.surrogate.problem.model, self._status
        states = full.space.checked(trajectory, "the run's trajectory")
        run = Snapshot(full.decisions.flat(request.decision), full.checked_parameters(request.parameters), states)
        self._dynamics.set_time(request.time)
        before = self.surrogate.problem.comm.bcast(error_along(self._dynamics.model, full, run))
        status.error, status.runs = before, status.runs + 1
        if before > NOTHING_NEW:
            lessons = (*status.lessons, run)[-KEPT_RUNS:]
            dynamics = self._taught(lessons)
            dynamics.set_time(request.time)
            if (after := self.surrogate.problem.comm.bcast(error_along(dynamics.model, full, run))) < before:
                status.belief = status.belief.carried(self._dynamics.basis, dynamics.basis)
                # Its own lesson flatters it.
                self._dynamics = dynamics
                status.lessons = lessons
                status.error = float(np.sqrt(before * after))
        return before

    def _taught(self, lessons: tuple[Snapshot, ...]) -> Dynamics:
        """Return the model that has learned from some runs. It begins at the trained one, and so cannot grow."""
        self._dynamics.set_time(0.0)
        model = self._trained.with_states(lessons, len(lessons) ** -0.5).prepared() if lessons else self._trained
        return Dynamics(model, self.surrogate.problem.model, self.prior, self._clock)

    def refine(self, seconds: float | None = None) -> float | None:
        """Make the run of `request` and `tell` it, between two cycles, unless it is not expected to fit in the seconds.

        Returns what `tell` does, or None if there was no run or it failed.
        """
        if seconds is not None and self.surrogate.problem.comm.bcast(self._refining > seconds):
            return None
        started, request = timer.perf_counter(), self.request()
        try:
            error = self.tell(request, self.run(request))
        except DivergenceError as failure:
            warn("failed_run", f"a run of the twin failed: {failure}", self.surrogate.problem.comm)
            return None
        if error > NOTHING_NEW:
            self._refining = timer.perf_counter() - started
        return error

    def save(self, path: PathLike) -> None:
        """Write one HDF5 file, from which `load` goes on with the same decisions. The surrogate is not in it."""
        prior = self.prior
        bounds = [np.where(np.isfinite(each), each, None).tolist() for each in (prior.lower, prior.upper)]  # type: ignore[call-overload]
        own = {"mean": prior.mean, "deviation": prior.deviation, "names": prior.names, "bounds": bounds}
        settings = {"prior": own, "risk": self.risk, "has_clock": self._clock is not None} | self._read
        write_status(path, self._status, settings, self.surrogate, self._dynamics.basis)

    @classmethod
    def load(
        cls, path: PathLike, surrogate: Surrogate, *, objective: Objective | None = None, clock: Any = None
    ) -> DigitalTwin:
        """Open a saved twin, on any number of ranks. The surrogate may be one that has been trained again since."""
        stored = StoredStatus(path, surrogate)
        settings, prior = stored.settings, stored.settings["prior"]
        if settings["has_clock"] and clock is None:
            raise InputError(f"{path} is of a twin that has a clock; give it again")
        lower, upper = (np.array(each, dtype=float) for each in prior["bounds"])
        bounds = np.where(np.isnan(lower), -np.inf, lower), np.where(np.isnan(upper), np.inf, upper)
        read = {name: settings[name] for name in ("field", "component")}
        uncertain = Uncertain(**prior | {"bounds": bounds})
        twin = cls(surrogate, uncertain, None, settings["risk"], objective=objective, clock=clock, **read)
        twin._dynamics = twin._taught(stored.lessons)
        twin._status = stored.status(twin._dynamics.basis)
        return twin

    def report(self, folder: PathLike, title: str = "Digital twin") -> Path:
        """Write report.html, summary.json and cycles.csv for all cycles so far, and return the report's path."""
        return hdsa_fe.write_report(self, folder, title)
