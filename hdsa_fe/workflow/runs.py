"""Full runs: spread over an ensemble, counted, and kept on disk so that none is lost or repeated."""

from __future__ import annotations

import math
import sys
import time
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from hdsa_fe.errors import DivergenceError, HdsaError, SimulatorError, collective, unlimited
from hdsa_fe.files.runs import Trajectories, read_run
from hdsa_fe.files.storage import PathLike
from hdsa_fe.fom.base import Job
from hdsa_fe.fom.derived import Derived
from hdsa_fe.linalg.arrays import Array
from hdsa_fe.optimization.trust_region import SMALL_STEP
from hdsa_fe.storage.store import Store
from hdsa_fe.workflow.pool import Pool
from hdsa_fe.workflow.problem import Problem


def progress(items: Iterable[Any] | None, title: str, problem: Problem, total: int | None = None) -> Any:
    """Return a tqdm progress bar. It shows on the first rank, if it has a title."""
    from tqdm import tqdm

    is_hidden = bool(problem.comm.rank or not title)
    interval = 0.2 if sys.stderr.isatty() else 10
    return tqdm(items, title, total, file=sys.stderr, mininterval=interval, disable=is_hidden)


#: A run's trajectory, the file that holds it, or why it failed.
Outcome = Array | Path | DivergenceError | SimulatorError
#: A simulator that has failed so often, and never succeeded, is set up wrongly.
FIRST_FAILURES = 5


class _Tally:
    """Counts a simulator's failures among so many runs, of which some have succeeded already."""

    def __init__(self, runs: float, successes: int) -> None:
        self._runs, self._successes = runs, successes
        self._failures: list[SimulatorError] = []

    def hopeless_after(self, outcome: Any) -> Exception | None:
        """Take note of an outcome, and return the error with which to give up, if it is time for that."""
        if not isinstance(outcome, SimulatorError):
            self._successes += not isinstance(outcome, Exception)
            return outcome if isinstance(outcome, Exception) and not isinstance(outcome, DivergenceError) else None
        self._failures.append(outcome)
        is_set_up = math.isfinite(self._runs) and not self._successes and len(self._failures) >= FIRST_FAILURES
        return self._failures[0] if is_set_up or 2 * len(self._failures) > self._runs else None


class Runner:
    """Runs a problem's full model. Everything is collective over all groups.

    Parameters
    ----------
    problem, parameters
    store
        A folder that every rank sees. A run is filed under a hash of all that it depends on.

    Attributes
    ----------
    solved, reused : int
        Calls of the model, and runs found in the store.
    seconds : float
        Wall time spent on the calls.
    store
        That of the model's own runs, if it makes any.
    """

    def __init__(self, problem: Problem, parameters: Array | None, store: PathLike | None = None) -> None:
        self.problem, self.parameters = problem, parameters
        self._folder = None if store is None else Path(store)
        self._stores: dict[tuple[int, bytes], Store] = {}
        is_own = not isinstance(problem.model, Derived)
        self.store = self._store(Job(problem.model, np.empty(0), parameters)) if is_own else None
        self.solved = self.reused = 0
        self.seconds = 0.0
        self._durations: list[float] = []
        self._earlier_durations: list[float] = []

    @property
    def seconds_per_run(self) -> float:
        """The median wall time of a call, in the slowest group; zero if it is unknown. Stored runs count too."""
        return max(self.problem.comm.allgather(float(np.median(self._durations or self._earlier_durations or [0.0]))))

    def _store(self, job: Job) -> Store | None:
        key = id(job.model), b"" if job.parameters is None else job.parameters.tobytes()
        if self._folder is not None and key not in self._stores:
            self._stores[key] = Store(self._folder, job.model, self.problem.comm, job.parameters)
        return self._stores.get(key)

    def nearest(self, point: Array, parameters: Array | None) -> Array | None:
        """Return the flat decision of the nearest stored run at some parameters, if there is one."""
        store = None if self.store is None else self._store(Job(self.problem.model, point, parameters))
        return None if store is None else store.nearest(point)

    def near(self, point: Array, parameters: Array | None) -> Array:
        """Return a flat decision, or that of a stored run which only rounding has put elsewhere."""
        stored = self.nearest(point, parameters)
        if stored is None or self.problem.model.decisions.distance(stored, point) >= SMALL_STEP:
            return point
        return stored if np.array_equal(self.problem.model.decisions.admissible(stored), stored) else point

    def run(self, points: Sequence[Array] | Array) -> Trajectories:
        """Return the trajectories at flat decisions, or raise the first failure."""
        items = []
        for outcome in self.attempt(points):
            if isinstance(outcome, HdsaError):
                raise outcome
            items.append(outcome)
        return Trajectories(self.problem.model.space, items)

    def attempt(
        self,
        points: Sequence[Array] | Array,
        title: str = "",
        keep: bool = True,
        patient: bool = True,
        each_parameters: Sequence[Any] | Array | None = None,
    ) -> list[Outcome]:
        """Return what became of a run at each flat decision. One that fails leaves the others be.

        Parameters
        ----------
        points
        title
            For the progress bar; none is shown without one.
        keep
            Hold the trajectories in memory even if there is a store.
        patient
            Go on however often a simulator fails. Otherwise its error is raised once that looks like a fault of its
            set-up, or once most runs have failed.
        each_parameters
            In the place of the runner's own.
        """
        problem, across = self.problem, self.problem.across
        each = [self.parameters] * len(points) if each_parameters is None else each_parameters
        jobs = list(map(problem.model.job, points, each))
        outcomes: list[Any] = [self._stored(job) for job in jobs]
        for store in self._stores.values() if self.store is not None else ():
            store.explain(others_expected=each_parameters is not None)
        missing = [index for index, outcome in enumerate(outcomes) if outcome is None]
        mine = missing[across.rank :: across.size]
        started = time.perf_counter()
        tally = _Tally(math.inf if patient else len(points), len(points) - len(missing))
        with collective(across):
            if mine and problem.model.space.comm.bcast(problem.executor is not None):
                for index, outcome in self._pooled({index: jobs[index] for index in mine}, title, keep, tally).items():
                    outcomes[index] = outcome
            else:
                for index in progress(mine, title if mine else "", problem):
                    begun = time.perf_counter()
                    outcomes[index] = outcome = self._outcome(jobs[index], keep)
                    if not isinstance(outcome, SimulatorError):
                        self._durations.append(time.perf_counter() - begun)
                    if (failure := tally.hopeless_after(outcome)) is not None:
                        raise failure
        self.seconds += max(problem.comm.allgather(time.perf_counter() - started)) if missing else 0.0
        self.solved += len(missing)
        self.reused += len(points) - len(missing)
        if across.size > 1:
            for turn, index in enumerate(missing):
                outcomes[index] = self._share(outcomes[index], jobs[index], turn % across.size)
        return list(map(self._seen, points, each, jobs, outcomes))

    def _seen(self, point: Array, parameters: Array | None, job: Job, outcome: Outcome) -> Outcome:
        model = self.problem.model
        if job.model.space is model.space or isinstance(outcome, HdsaError):
            return outcome
        trajectory = read_run(outcome, job.model.space) if isinstance(outcome, Path) else outcome
        return model.seen(point, parameters, trajectory)

    def _stored(self, job: Job) -> Path | None:
        if (store := self._store(job)) is None:
            return None
        path = store.find(job.decision, lambda again: job.model.solve(again, job.parameters))
        if path is not None and (seconds := store.seconds_of(path)):
            self._earlier_durations.append(seconds)
        return path

    def _outcome(self, job: Job, keep: bool) -> Outcome:
        (model, point, parameters), store = job, self._store(job)
        begun = time.perf_counter()
        try:
            if store is None:
                return model.solve(point, parameters)
            with model.watching_files() as files:
                trajectory = model.solve(point, parameters)
        except (DivergenceError, SimulatorError) as error:
            return error
        store.save(point, trajectory, files, time.perf_counter() - begun)
        return trajectory if keep else store.path(point)

    def _pooled(self, jobs: dict[int, Job], title: str, keep: bool, tally: _Tally) -> dict[int, Outcome]:
        """Do the same for several jobs side by side. Each is stored as it ends, even after another has failed."""
        pool = Pool(self.problem.executor, self.problem.model.space.comm, jobs, self._folder is not None)  # type: ignore[arg-type]
        outcomes: dict[int, Any] = {}
        fatal = []
        for index, outcome, files, seconds in progress(pool, title, self.problem):
            outcomes[index], job = outcome, jobs[index]
            if not isinstance(outcome, Exception):
                self._durations.append(seconds)
                if (store := self._store(job)) is not None:
                    store.save(job.decision, outcome, files, seconds)
                    outcomes[index] = outcome if keep else store.path(job.decision)
            if (failure := tally.hopeless_after(outcome)) is not None:
                fatal.append(failure)
                pool.cancel()
        if fatal:
            raise fatal[0]
        return outcomes

    def _share(self, outcome: Any, job: Job, owner: int) -> Outcome:
        """Pass an outcome to the other groups. The stored order spares them having the same partition."""
        across = self.problem.across
        if (failure := across.bcast(outcome if isinstance(outcome, HdsaError) else None, owner)) is not None:
            return failure
        if (store := self._store(job)) is not None:
            return store.path(job.decision) if outcome is None else outcome
        pieces = []
        for field, part in job.model.space.parts():
            piece = None if outcome is None else field.layout.to_stored(outcome[:, part])
            pieces.append(field.layout.from_stored(unlimited(across).bcast(piece, owner)))
        return np.hstack(pieces)
