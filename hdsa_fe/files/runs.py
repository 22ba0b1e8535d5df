"""The file of one full run."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from hdsa_fe.errors import InputError
from hdsa_fe.files.storage import Archive, PathLike, write_archive
from hdsa_fe.linalg.arrays import Array
from hdsa_fe.spaces.states import StateSpace


def write_run(
    path: PathLike, space: StateSpace, decision: Array, trajectory: Array, notes: Mapping[str, Any] | None = None
) -> None:
    """Store one run, with more metadata from `notes`. Collective."""
    fields = {str(index): (field.layout, trajectory[:, part]) for index, (field, part) in enumerate(space.parts())}
    metadata = {**space.metadata(), "names": space.names, **(notes or {})}
    write_archive(path, "run", space.comm, metadata, {"decision": decision, "times": space.times}, fields)


def is_run(path: PathLike) -> bool:
    """Tell a stored run from other files. Not collective."""
    with suppress(OSError), h5py.File(path, "r", locking=False) as file:
        return file.attrs.get("kind") == "run" and "format_version" in file.attrs
    return False


def read_run(path: PathLike, space: StateSpace) -> Array:
    """Read a stored run's trajectory, on any number of ranks. Collective."""
    archive = Archive.open(path, "run", space.comm)
    if (stored := space.as_stored(archive.metadata)) is None:
        raise InputError(f"{path} is a run on another mesh")
    if not space.has_times(archive.arrays["times"]):
        raise InputError(f"{path} is a run with other output times")
    return np.hstack([archive.field(str(index), field.layout) for index, field in enumerate(stored.fields)])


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
