"""Which files a Python function reads. Its code shows only their names, if that."""

from __future__ import annotations

import functools
import os
import sys
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from hdsa_fe.files.folders import content_digest
from hdsa_fe.fom.identity import LIBRARY_FOLDERS

#: File times follow a clock that ticks at least this often, in seconds.
TICK = 0.01
#: What lies here belongs to the machine, not to a model.
SYSTEM = ("/proc/", "/sys/", "/dev/", "/etc/", "/usr/", *LIBRARY_FOLDERS)
_watchers: list[set[str]] = []


def _on_event(event: str, arguments: tuple[Any, ...]) -> None:
    if _watchers and event == "open" and isinstance(arguments[0], str | os.PathLike):
        for opened in _watchers:
            opened.add(os.fsdecode(arguments[0]))


@functools.cache
def _listen() -> None:
    sys.addaudithook(_on_event)


@contextmanager
def watch_files(words: Iterable[str]) -> Iterator[dict[str, str]]:
    """Yield a table that gets a hash of each file that the block reads but does not write. Not collective.

    Compiled libraries and other programs open files out of Python's sight, so every file among `words` counts too.
    """
    _listen()
    time.sleep(2 * TICK)
    started, opened = time.time() - TICK, set(words)
    found: dict[str, str] = {}
    _watchers.append(opened)
    try:
        yield found
    finally:
        _watchers.pop()
    for name in sorted(opened):
        with suppress(OSError, ValueError):
            path = Path(name)
            is_code = path.suffix == ".pyc" or name.startswith(SYSTEM)
            if not is_code and path.is_file() and path.stat().st_mtime < started:
                found[name] = content_digest(path)


def changed_file(hashes: dict[str, str]) -> str | None:
    """Return the name of a file from `watch_files` that is no longer the same. Not collective."""
    for name, earlier in hashes.items():
        if not Path(name).is_file() or content_digest(Path(name)) != earlier:
            return name
    return None
