"""Full runs: spread over an ensemble, counted, and kept on disk so that none is lost or repeated."""

from __future__ import annotations

import sys
import time
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from hdsa_fe.errors import InputError, collective, on_root
from hdsa_fe.files.storage import Archive, PathLike, write_archive
from hdsa_fe.linalg.arrays import Array, digest
from hdsa_fe.spaces.states import StateSpace
from hdsa_fe.workflow.problem import Problem


def progress(items: Iterable[Any], title: str, problem: Problem) -> Iterable[Any]:
    """Show a progress bar on the first rank, if someone is watching."""
    if problem.comm.rank or not title:
        return items
    from tqdm import tqdm

    return tqdm(items, desc=title, file=sys.stderr, mininterval=0.2 if sys.stderr.isatty() else 10)


def write_run(path: PathLike, space: StateSpace, decision: Array, trajectory: Array) -> None:
    """Store one run. Collective."""
    fields = {str(index): (field.layout, trajectory[:, part]) for index, (field, part) in enumerate(space.parts())}
    metadata = {"space": space.fingerprint(), "names": space.names}
    write_archive(path, "run", space.comm, metadata, {"decision": decision, "times": space.times}, fields)


def read_run(path: PathLike, space: StateSpace) -> Array:
    """Read a stored run's trajectory, on any number of ranks. Collective."""
    archive = Archive.open(path, "run", space.comm)
    if archive.metadata["space"] != space.fingerprint():
        raise InputError(f"{path} is a run on another mesh")
    return np.hstack([archive.field(str(index), field.layout) for index, field in enumerate(space.fields)])


@dataclass(frozen=True)
class Trajectories(Sequence[Array]):
    """Trajectories that are in memory or in run files; the files are read at each access."""

    space: StateSpace
    items: Sequence[Array | Path]

    def __len__(self) -> int:
        return len(self.items)

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, slice):
            return Trajectories(self.space, self.items[index])
        item = self.items[index]
        return read_run(item, self.space) if isinstance(item, Path) else item

    def __iter__(self) -> Iterator[Array]:
        return (self[index] for index in range(len(self)))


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
        self.store = None if store is None else Path(store)
        self.solved = self.reused = 0
        self.seconds = 0.0
        if self.store is not None:
            self._identity = problem.comm.bcast(problem.model.fingerprint(parameters))

    def run(self, points: Sequence[Array] | Array, title: str = "", keep: bool = True) -> Trajectories:
        """Return the trajectories at flat decisions; without `keep` they stay on disk if there is a store."""
        problem, model, across = self.problem, self.problem.model, self.problem.across
        paths = [self.store / f"{digest(self._identity, point)}.h5" for point in points] if self.store else []
        found = on_root(problem.comm, lambda: [path.is_file() for path in paths]) or [False] * len(points)
        items: list[Any] = list(paths) or [None] * len(points)
        missing = [index for index in range(len(points)) if not found[index]]
        mine = missing[across.rank :: across.size]
        seconds = 0.0
        with collective(across):
            for index in progress(mine, title if mine else "", problem):
                started = time.perf_counter()
                trajectory = model.solve(points[index], self.parameters)
                seconds += time.perf_counter() - started
                if paths:
                    write_run(paths[index], model.space, points[index], trajectory)
                if not paths or keep:
                    items[index] = trajectory
        self.solved += len(missing)
        self.reused += len(points) - len(missing)
        self.seconds += max(problem.comm.allgather(seconds))
        if not paths and across.size > 1:
            for turn, index in enumerate(missing):
                items[index] = self._share(items[index], turn % across.size)
        return Trajectories(model.space, items)

    def _share(self, trajectory: Array | None, owner: int) -> Array:
        """Pass a run to the other groups. The stored order spares them having the same partition."""
        pieces = []
        for field, part in self.problem.model.space.parts():
            piece = None if trajectory is None else field.layout.to_stored(trajectory[:, part])
            pieces.append(field.layout.from_stored(self.problem.across.bcast(piece, owner)))
        return np.hstack(pieces)
