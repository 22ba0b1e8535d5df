"""What `verbose` shows: a line for each stage of the work, and a bar for the runs."""

from __future__ import annotations

import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from mpi4py import MPI

#: When the work began, on the rank that shows it.
_STARTED: ContextVar[float | None] = ContextVar("started", default=None)


@contextmanager
def narrated(verbose: bool, comm: MPI.Comm) -> Iterator[None]:
    """Let the first rank show what is said within a block."""
    token = _STARTED.set(time.perf_counter() if verbose and comm.rank == 0 else None)
    try:
        yield
    finally:
        _STARTED.reset(token)


def say(text: str) -> None:
    """Show a line with the seconds so far, above any progress bar."""
    if (started := _STARTED.get()) is not None:
        from tqdm import tqdm

        tqdm.write(f"{time.perf_counter() - started:7.1f} s  {text}", file=sys.stderr)
