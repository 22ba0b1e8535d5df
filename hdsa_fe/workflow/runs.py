"""Full runs: spread over an ensemble, counted, and kept on disk so that none is lost or repeated."""

from __future__ import annotations

import sys
import time
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from hdsa_fe.errors import DivergenceError, HdsaError, SimulatorError, collective, unlimited
from hdsa_fe.files.runs import Trajectories
from hdsa_fe.files.storage import PathLike
from hdsa_fe.linalg.arrays import Array
from hdsa_fe.workflow.problem import Problem
from hdsa_fe.workflow.store import Store


def progress(items: Iterable[Any], title: str, problem: Problem) -> Iterable[Any]:
    """Show a progress bar on the first rank, if someone is watching."""
    if problem.comm.rank or not title:
        return items
    from tqdm import tqdm

    return tqdm(items, desc=title, file=sys.stderr, mininterval=0.2 if sys.stderr.isatty() else 10)


#: A run's trajectory, the file that holds it, or why it failed.
Outcome = Array | Path | DivergenceError | SimulatorError


class Runner:
    """Runs a problem's full model with fixed parameters. Everything is collective over all groups.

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
    """

    def __init__(self, problem: Problem, parameters: Array | None, store: PathLike | None = None) -> None:
        self.problem, self.parameters = problem, parameters
        self.store = None if store is None else Store(Path(store), problem, parameters)
        self.solved = self.reused = 0
        self.seconds = 0.0

    def run(self, points: Sequence[Array] | Array) -> Trajectories:
        """Return the trajectories at flat decisions, or raise the first failure."""
        items = []
        for outcome in self.attempt(points):
            if isinstance(outcome, HdsaError):
                raise outcome
            items.append(outcome)
        return Trajectories(self.problem.model.space, items)

    def attempt(
        self, points: Sequence[Array] | Array, title: str = "", keep: bool = True, patient: bool = True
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
            Go on after a simulator has failed, which is often a fault of its set-up that every run would meet.
        """
        problem, across = self.problem, self.problem.across
        outcomes: list[Any] = [self._stored(point) for point in points]
        if self.store is not None:
            self.store.explain()
        missing = [index for index, outcome in enumerate(outcomes) if outcome is None]
        mine = missing[across.rank :: across.size]
        started = time.perf_counter()
        with collective(across):
            for index in progress(mine, title if mine else "", problem):
                outcomes[index] = self._outcome(points[index], keep, patient)
        self.seconds += max(problem.comm.allgather(time.perf_counter() - started)) if missing else 0.0
        self.solved += len(missing)
        self.reused += len(points) - len(missing)
        if across.size > 1:
            for turn, index in enumerate(missing):
                outcomes[index] = self._share(outcomes[index], points[index], turn % across.size)
        return outcomes

    def _stored(self, point: Array) -> Path | None:
        if self.store is None:
            return None
        return self.store.find(point, lambda again: self.problem.model.solve(again, self.parameters))

    def _outcome(self, point: Array, keep: bool, patient: bool) -> Outcome:
        model = self.problem.model
        try:
            if self.store is None:
                return model.solve(point, self.parameters)
            with model.watching_files() as files:
                trajectory = model.solve(point, self.parameters)
        except (DivergenceError, SimulatorError) as error:
            if isinstance(error, SimulatorError) and not patient:
                raise
            return error
        self.store.save(point, trajectory, files)
        return trajectory if keep else self.store.path(point)

    def _share(self, outcome: Any, point: Array, owner: int) -> Outcome:
        """Pass an outcome to the other groups. The stored order spares them having the same partition."""
        across = self.problem.across
        if (failure := across.bcast(outcome if isinstance(outcome, HdsaError) else None, owner)) is not None:
            return failure
        if self.store is not None:
            return self.store.path(point) if outcome is None else outcome
        pieces = []
        for field, part in self.problem.model.space.parts():
            piece = None if outcome is None else field.layout.to_stored(outcome[:, part])
            pieces.append(field.layout.from_stored(unlimited(across).bcast(piece, owner)))
        return np.hstack(pieces)
