"""Which files a call opens. An executor's workers import this, so it needs nothing but the standard library."""

from __future__ import annotations

import functools
import os
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

from hdsa_fe.stack import OWN_VARIABLES

#: File times follow a clock that ticks at least this often, in seconds.
TICK = 0.01
#: Threads may listen side by side. Each then hears the files of all, which errs on the safe side.
_listeners: dict[int, set[str]] = {}


class Opened(NamedTuple):
    """The names of some files, and a time before which those that were only read were last written."""

    names: set[str]
    since: float


def _on_event(event: str, arguments: tuple[Any, ...]) -> None:
    if _listeners and event == "open" and isinstance(arguments[0], str | os.PathLike):
        for names in list(_listeners.values()):
            names.add(os.fsdecode(arguments[0]))


@functools.cache
def _add_hook() -> None:
    sys.addaudithook(_on_event)


@contextmanager
def listening() -> Iterator[Opened]:
    """Yield what gets the name of each file that Python opens within the block."""
    _add_hook()
    time.sleep(2 * TICK)
    opened = Opened(set(), time.time() - TICK)
    _listeners[id(opened)] = opened.names
    try:
        yield opened
    finally:
        del _listeners[id(opened)]


def do_work(work: Callable[[], Any], own_variables: dict[str, str]) -> tuple[Any, Opened, float]:
    """Return a call's value, what it has opened, and its seconds. `own_variables` are those of the sender."""
    OWN_VARIABLES.update(own_variables)
    with listening() as opened:
        started = time.perf_counter()
        value = work()
    return value, opened, time.perf_counter() - started
