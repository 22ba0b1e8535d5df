"""Runs of an outside simulator, side by side through an executor."""

from __future__ import annotations

import pickle
from collections.abc import Iterator, Mapping
from concurrent.futures import BrokenExecutor, Executor, Future, as_completed
from functools import partial
from typing import Any, NamedTuple

from mpi4py import MPI

from hdsa_fe.errors import InputError, SimulatorError, on_root
from hdsa_fe.fom.base import Job
from hdsa_fe.fom.external import ArrayModel, Task
from hdsa_fe.fom.listening import do_work, listening
from hdsa_fe.fom.reading import hashes_of
from hdsa_fe.linalg.arrays import Array
from hdsa_fe.stack import OWN_VARIABLES


class Finished(NamedTuple):
    """A job's number, its trajectory or whatever it raised, the files that it read, and its seconds."""

    index: int  # type: ignore[assignment]
    outcome: Array | Exception
    files: dict[str, str]
    seconds: float


class Pool:
    """The first rank hands out some jobs, and all ranks get their outcomes as they finish. Collective.

    Parameters
    ----------
    executor, comm
    jobs
        Of portable `ArrayModel`s, under their numbers.
    watches
        Whether to note the files that they read.
    """

    def __init__(self, executor: Executor, comm: MPI.Comm, jobs: Mapping[int, Job], watches: bool) -> None:
        self._executor, self._comm, self._jobs, self._watches = executor, comm, jobs, watches
        self._open: dict[Future[Any], tuple[int, Task]] = {}
        self._staged: dict[str, str] = {}

    def __len__(self) -> int:
        return len(self._jobs)

    def _submit(self) -> None:
        with listening() as opened:
            tasks = {index: _model(job).task(job.decision, job.parameters) for index, job in self._jobs.items()}
        self._staged = hashes_of(opened) if self._watches else {}
        for index, task in tasks.items():
            try:
                future = self._executor.submit(do_work, task.work, OWN_VARIABLES)
            except RuntimeError as error:
                raise InputError(
                    f"the executor takes no more work ({error}); keep it open while the problem is used"
                ) from error
            self._open[future] = index, task

    def cancel(self) -> None:
        """Drop the jobs that have not begun."""
        for future in self._open:
            future.cancel()

    def _snapshots(self, future: Future[Any], task: Task, notes: dict[str, Any]) -> Any:
        try:
            value, opened, notes["seconds"] = future.result()
        except BrokenExecutor as error:
            raise SimulatorError(f"a worker of the executor has died ({error})") from error
        except (pickle.PicklingError, AttributeError, TypeError) as error:
            if "pickle" not in str(error).lower():
                raise
            raise InputError(
                f"the executor cannot send the model's function to another process ({error}); "
                "define it at the top of a module, or use threads"
            ) from error
        with listening() as read:
            snapshots = task.collect(value)
        if self._watches:  # what the run itself wrote is no input
            notes["files"] = self._staged | hashes_of(opened, [*task.words, *read.names])
        return snapshots

    def __iter__(self) -> Iterator[Finished]:
        try:
            on_root(self._comm, self._submit)
            done = (future for future in as_completed(list(self._open)) if not future.cancelled())
            while True:
                future = next(done, None)
                index, task = (None, None) if future is None else self._open.pop(future)
                if (index := self._comm.bcast(index)) is None:
                    return
                notes: dict[str, Any] = {"files": {}, "seconds": 0.0}
                job = self._jobs[index]
                try:
                    outcome: Any = _model(job).finish(partial(self._snapshots, future, task, notes), job.parameters)  # type: ignore[arg-type]
                except Exception as error:  # the other runs are paid for, so they are collected first
                    outcome = error
                yield Finished(index, outcome, notes["files"], self._comm.bcast(notes["seconds"]))
        finally:
            self.cancel()
            for future, (_, task) in self._open.items():  # after Ctrl-C, nobody waits for these
                if not future.done():
                    task.stop()


def _model(job: Job) -> ArrayModel:
    assert isinstance(job.model, ArrayModel)
    return job.model
