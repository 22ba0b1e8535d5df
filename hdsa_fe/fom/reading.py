"""Which files a Python function reads. Its code shows only their names, if that."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from hdsa_fe.files.folders import content_digest
from hdsa_fe.fom.identity import LIBRARY_FOLDERS
from hdsa_fe.fom.listening import Opened, listening

#: What lies here belongs to the machine, not to a model.
SYSTEM = ("/proc/", "/sys/", "/dev/", "/etc/", "/usr/", *LIBRARY_FOLDERS)


def hashes_of(opened: Opened, words: Iterable[str] = ()) -> dict[str, str]:
    """Return a hash of each file that was read but not written. Not collective.

    Compiled libraries and other programs open files out of Python's sight, so every file among `words` counts too.
    """
    found = {}
    for name in sorted(opened.names.union(words)):
        with suppress(OSError, ValueError):
            path = Path(name)
            is_code = path.suffix == ".pyc" or name.startswith(SYSTEM)
            if not is_code and path.is_file() and path.stat().st_mtime < opened.since:
                found[name] = content_digest(path)
    return found


@contextmanager
def watch_files(words: Iterable[str]) -> Iterator[dict[str, str]]:
    """Yield a table that gets the `hashes_of` what the block opens. Not collective."""
    found: dict[str, str] = {}
    with listening() as opened:
        yield found
    found.update(hashes_of(opened, words))


def changed_file(hashes: dict[str, str]) -> str | None:
    """Return the name of a file from `watch_files` that is no longer the same. Not collective."""
    for name, earlier in hashes.items():
        if not Path(name).is_file() or content_digest(Path(name)) != earlier:
            return name
    return None
