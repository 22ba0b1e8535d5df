"""The finished pieces of a study, so that it resumes where it stopped."""

from __future__ import annotations

import json
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

from mpi4py import MPI

from hdsa_fe.errors import on_root
from hdsa_fe.files.folders import content_digest
from hdsa_fe.files.storage import PathLike, read_json, to_json, write_json
from hdsa_fe.linalg.arrays import digest


@cache
def _source_digest() -> str:
    """Hash the toolkit's code, since a piece measures the methods as they were."""
    return digest([content_digest(path) for path in sorted(Path(__file__).parents[1].rglob("*.py"))])


class Ledger:
    """One JSON file for each piece, named by a hash of all that the piece depends on."""

    def __init__(self, folder: PathLike, comm: MPI.Comm) -> None:
        self.folder, self.comm = Path(folder), comm

    def entry(self, key: Any, compute: Callable[[], dict[str, Any]]) -> dict[str, Any]:
        """Return the stored data for a key of JSON data, computing and storing it first if need be. Collective."""
        path = self.folder / f"{digest(to_json(key), _source_digest())}.json"
        found = on_root(self.comm, lambda: read_json(path) if path.is_file() else None)
        if found is None:
            found = json.loads(to_json(compute()))
            on_root(self.comm, write_json, path, found)
        return found
