"""What a search reports as it goes. Solvers look up who listens, however deep they lie."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, NamedTuple

from mpi4py import MPI

from hdsa_fe.linalg.arrays import Array
from hdsa_fe.optimization.deadline import stop_now


class Iterate(NamedTuple):
    """The objective after an iteration, and the seconds since the search began."""

    value: float
    seconds: float


class Progress:
    """Keeps the history of one search, and calls the user's function."""

    def __init__(self, callback: Callable[[Array, float], object] | None, comm: MPI.Comm) -> None:
        self.history: list[Iterate] = []
        self._callback = callback
        self._comm = comm
        self._started = time.perf_counter()
        self._last: Any = None

    def note(self, point: Any) -> None:
        """Take note of a solver's best point, unless it is the last one. Collective."""
        if point is self._last:
            return
        self._last = point
        self.history.append(
            Iterate(float(getattr(point, "plain_value", point.value)), time.perf_counter() - self._started)
        )
        if self._callback is not None:
            wants_stop = self._callback(point.decision.copy(), self.history[-1].value) is True
            if self._comm.allreduce(wants_stop, op=MPI.LOR):
                stop_now()


_CURRENT: ContextVar[Progress | None] = ContextVar("progress", default=None)


@contextmanager
def reporting_to(progress: Progress) -> Iterator[None]:
    """Let the solvers within a block report to someone."""
    token = _CURRENT.set(progress)
    try:
        yield
    finally:
        _CURRENT.reset(token)


def report(point: Any) -> None:
    """Tell whoever listens of a solver's best point. Collective."""
    if (progress := _CURRENT.get()) is not None:
        progress.note(point)
