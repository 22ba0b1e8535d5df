"""The time by which an online phase must end. Searches and linear solves look it up, however deep they lie."""

from __future__ import annotations

import math
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass

from mpi4py import MPI


@dataclass
class Deadline:
    """See the module.

    Attributes
    ----------
    end
        On the clock of `time.perf_counter`.
    seconds_per_run
        What a full run is expected to take. A linear solve through all steps counts as one.
    has_cut, has_cut_a_search
        Whether some work was left undone for it, and whether a search had to stop.
    """

    end: float
    seconds_per_run: float
    has_cut: bool = False
    has_cut_a_search: bool = False


_CURRENT: ContextVar[Deadline | None] = ContextVar("deadline", default=None)


@contextmanager
def within(deadline: Deadline | None) -> Iterator[None]:
    """Let a deadline hold in a block."""
    token = _CURRENT.set(deadline)
    try:
        yield
    finally:
        _CURRENT.reset(token)


def has_time(comm: MPI.Comm, runs: float = 0.0) -> bool:
    """Tell whether work that takes as long as so many full runs would end in time. The first rank's clock counts."""
    if (deadline := _CURRENT.get()) is None:
        return True
    fits = comm.bcast(time.perf_counter() + runs * deadline.seconds_per_run < deadline.end)
    deadline.has_cut |= not fits
    deadline.has_cut_a_search |= not (fits or runs)
    return fits


@contextmanager
def at_most(seconds: float | None) -> Iterator[None]:
    """Give a block a time limit of its own, which `stop_now` can bring forward, within any that holds already."""
    outer = _CURRENT.get()
    end = math.inf if seconds is None else time.perf_counter() + seconds
    own = Deadline(end, 0.0) if outer is None else Deadline(min(end, outer.end), outer.seconds_per_run)
    with within(own):
        yield
    if outer is not None and time.perf_counter() >= outer.end:
        outer.has_cut |= own.has_cut
        outer.has_cut_a_search |= own.has_cut_a_search


def stop_now() -> None:
    """End the searches within the present time limit."""
    if (deadline := _CURRENT.get()) is not None:
        deadline.end = -math.inf


def has_cut(comm: MPI.Comm, a_search: bool = False) -> bool:
    """Tell whether the deadline has left any work undone, or stopped a search. Collective."""
    if (deadline := _CURRENT.get()) is None:
        return False
    return comm.allreduce(deadline.has_cut_a_search if a_search else deadline.has_cut, op=MPI.LOR)
