"""Atomic, versioned files whose content does not depend on the number of ranks."""

from __future__ import annotations

import errno
import fcntl
import json
import os
import uuid
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from mpi4py import MPI

from hdsa_fe.errors import InputError, collective, on_root
from hdsa_fe.linalg.arrays import Array, digest
from hdsa_fe.linalg.layout import Layout

FORMAT_VERSION = 1
PathLike = str | os.PathLike[str]


def _draft(path: Path) -> Path:
    path.parent.mkdir(parents=True, exist_ok=True)
    return path.with_name(f".{uuid.uuid4().hex[:8]}.{path.name}")


def _sync(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    except OSError as error:
        if error.errno not in (errno.EINVAL, errno.ENOTSUP):  # some file systems cannot sync a folder
            raise
    finally:
        os.close(descriptor)


def publish(draft: Path, path: PathLike) -> None:
    """Give a finished file its name, so that a crash leaves either the earlier file or the whole new one."""
    _sync(draft)
    draft.replace(path)
    _sync(Path(path).absolute().parent)


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Keep other jobs from writing to a folder, where the file system has locks. Not collective."""
    folder.mkdir(parents=True, exist_ok=True)
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        with suppress(OSError):
            fcntl.flock(descriptor, fcntl.LOCK_EX)
        yield
    finally:
        os.close(descriptor)


@contextmanager
def atomic(path: PathLike) -> Iterator[Path]:
    """Yield a path to write to, which replaces `path` only if the block succeeds. Not collective."""
    draft = _draft(Path(path))
    try:
        yield draft
        publish(draft, path)
    finally:
        draft.unlink(missing_ok=True)


def write_text(path: PathLike, text: str) -> None:
    """Write UTF-8 text atomically. Not collective."""
    with atomic(path) as draft:
        draft.write_text(text, encoding="utf-8")


def to_json(content: Any, indent: int | None = None) -> str:
    """Serialise nested data that may hold arrays and paths."""

    def plain(value: Any) -> Any:
        if isinstance(value, np.ndarray) and value.dtype.names:
            return {name: value[name] for name in value.dtype.names}
        return value.tolist() if isinstance(value, np.ndarray | np.generic) else os.fspath(value)

    return json.dumps(content, default=plain, indent=indent)


def write_json(path: PathLike, content: Mapping[str, Any]) -> None:
    """Write a JSON object with the format version. Not collective."""
    write_text(path, to_json({"format_version": FORMAT_VERSION, **content}, indent=1) + "\n")


def read_json(path: PathLike) -> dict[str, Any]:
    """Read what `write_json` wrote. Not collective."""
    try:
        content = json.loads(Path(path).read_text(encoding="utf-8"))
        version = int(content.pop("format_version"))
    except (ValueError, KeyError, TypeError, AttributeError, RecursionError) as error:
        raise InputError(f"{path} is damaged, or was not written by hdsa-fe") from error
    _check_version(version, path)
    return content


def _check_version(version: int, path: PathLike) -> None:
    if version > FORMAT_VERSION:
        raise InputError(
            f"{path} has format version {version}, newer than the {FORMAT_VERSION} that this hdsa-fe reads; upgrade it"
        )


def _panels(piece: Array) -> list[slice]:
    """Cut rows into writes that stay below MPI's limit of 2 GB."""
    if not piece.size:
        return []
    count = max(2**26 // piece.shape[1], 1)
    return [slice(start, start + count) for start in range(0, len(piece), count)]


def _checksum(piece: Array, comm: MPI.Comm) -> str:
    """Sum the bits of (count, own entries) rows over the ranks. HDF5's own checksums would need collective writes."""
    sums = np.ascontiguousarray(piece, dtype=float).view(np.uint64).sum(axis=1, dtype=np.uint64)
    comm.Allreduce(MPI.IN_PLACE, sums)
    return digest(sums)


def _is_single(values: Any) -> bool:
    """Tell whether an array is one number, which HDF5 gives no checksum."""
    return np.ndim(values) == 0 and np.asarray(values).dtype.kind in "biuf"


def _single(values: Any) -> str:
    return repr(float(values))


def write_archive(
    path: PathLike,
    kind: str,
    comm: MPI.Comm,
    metadata: Mapping[str, Any],
    arrays: Mapping[str, Array],
    fields: Mapping[str, tuple[Layout, Array]],
) -> None:
    """Write an HDF5 file atomically. Collective.

    Parameters
    ----------
    path, kind
        The file, and what it is; `Archive.open` checks the kind.
    comm
        The ranks that share the fields.
    metadata, arrays
        Small data, taken from rank 0.
    fields
        Distributed (count, local_size) rows with their layouts. Each rank writes its piece of the stored order.
    """

    pieces = {
        name: (layout.stored_slices[comm.rank], layout.to_stored(rows)) for name, (layout, rows) in fields.items()
    }
    sums = {f"fields/{name}": _checksum(piece, comm) for name, (_, piece) in pieces.items()}

    def create() -> Path:
        draft = _draft(Path(path))
        # Nobody else knows the draft. A lock could outlive it in a program that another thread is just starting.
        with h5py.File(draft, "w", locking=False) as file:
            file.attrs.update(kind=kind, format_version=FORMAT_VERSION)
            file["metadata"], file["contents"] = to_json(metadata), to_json(list(arrays))
            single = {name: _single(values) for name, values in arrays.items() if _is_single(values)}
            file["checksums"] = to_json(sums | {f"arrays/{name}": text for name, text in single.items()})
            for name, values in arrays.items():
                checked = np.ndim(values) > 0 and np.size(values) > 0
                file.create_dataset(f"arrays/{name}", data=values, fletcher32=checked)
            for name, (layout, rows) in fields.items():
                dataset = file.create_dataset(f"fields/{name}", (len(rows), layout.size), float, fill_time="never")
                # Allocate now: in parallel that would be collective, and a rank with no entries would miss it.
                dataset[-1:, -1:] = 0.0
        return draft

    draft = on_root(comm, create)
    try:
        driver = {"driver": "mpio", "comm": comm} if comm.size > 1 else {}
        with collective(comm), h5py.File(draft, "r+", locking=False, **driver) as file:
            for name, (place, piece) in pieces.items():
                for rows in _panels(piece):
                    file[f"fields/{name}"][rows, place] = piece[rows]
        with collective(comm):  # each machine has a cache of its own
            _sync(draft)
        on_root(comm, publish, draft, path)
    finally:
        if comm.rank == 0:
            draft.unlink(missing_ok=True)


@contextmanager
def _reading(path: Path, kind: str, comm: MPI.Comm) -> Iterator[h5py.File]:
    with collective(comm):
        if not path.is_file():
            raise InputError(f"{path}: no such {kind} file")
        try:
            with h5py.File(path, "r", locking=False) as file:
                yield file
        except InputError:
            raise
        except (OSError, KeyError, ValueError, TypeError, RuntimeError) as error:
            raise InputError(f"{path} is truncated or damaged, or is no {kind} file ({error})") from error


@dataclass(frozen=True)
class Archive:
    """A file from `write_archive`, with its small data read and its fields still on disk."""

    path: Path
    kind: str
    metadata: dict[str, Any]
    arrays: dict[str, Array]
    #: Of the fields and single numbers. The files of early releases have none.
    checksums: dict[str, str]

    @classmethod
    def open(cls, path: PathLike, kind: str, comm: MPI.Comm) -> Archive:
        """Read the small data, after checking the kind and the format version. Collective."""
        arrays: dict[str, Array] = {}

        def keep(name: str, item: Any) -> None:
            if isinstance(item, h5py.Dataset):
                arrays[name] = item[()]

        with _reading(Path(path), kind, comm) as file:
            if file.attrs.get("kind") != kind:
                raise InputError(f"{path} is no {kind} file of hdsa-fe")
            _check_version(int(file.attrs["format_version"]), path)
            metadata = json.loads(file["metadata"][()])
            if "arrays" in file:
                file["arrays"].visititems(keep)
            listed = json.loads(file["contents"][()]) if "contents" in file else []
            if lost := [name for name in listed if name not in arrays]:
                raise InputError(f"{path} lacks its array {lost[0]}, so it is damaged")
            checksums = json.loads(file["checksums"][()]) if "checksums" in file else {}
            for name, values in arrays.items():
                if f"arrays/{name}" in checksums and checksums[f"arrays/{name}"] != _single(values):
                    raise ValueError(f"{name} does not match its checksum")
        return cls(Path(path), kind, metadata, arrays, checksums)

    def group(self, prefix: str) -> dict[str, Array]:
        """Return the arrays whose names start with `prefix`, without it."""
        return {name.removeprefix(prefix): values for name, values in self.arrays.items() if name.startswith(prefix)}

    def field(self, name: str, layout: Layout) -> Array:
        """Read this rank's (count, local_size) rows of a field. Collective."""
        place = layout.stored_slices[layout.comm.rank]
        with _reading(self.path, self.kind, layout.comm) as file:
            piece = file[f"fields/{name}"][:, place]
            if not np.isfinite(piece).all():
                raise ValueError(f"{name} is not finite")
        if self.checksums.get(f"fields/{name}", found := _checksum(piece, layout.comm)) != found:
            raise InputError(f"{self.path} is damaged: {name} does not match its checksum. Was a copy interrupted?")
        return layout.from_stored(piece)
