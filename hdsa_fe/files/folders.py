"""Hashing and copying users' files and folders. Links count as what they point to."""

from __future__ import annotations

import hashlib
import shutil
from collections.abc import Iterator
from pathlib import Path

from hdsa_fe.errors import InputError
from hdsa_fe.linalg.arrays import digest


def content_digest(path: Path) -> str:
    """Hash one file."""
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def walk(folder: Path, above: tuple[Path, ...] = ()) -> Iterator[Path]:
    """Yield everything in a folder and in the folders that it links to, each folder before its content."""
    real = folder.resolve()
    if any(earlier.is_relative_to(real) for earlier in above):
        raise InputError(f"{folder} links to a folder that contains it")
    for entry in sorted(folder.iterdir()):
        yield entry
        if entry.is_dir():
            yield from walk(entry, (*above, real))


def path_digest(path: Path) -> str:
    """Hash a file, or the names and content of all in a folder."""
    if path.is_dir():
        return digest([(str(entry.relative_to(path)), entry.is_dir() or path_digest(entry)) for entry in walk(path)])
    if path.is_file():
        return content_digest(path)
    return str(path.readlink()) if path.is_symlink() else "no file"


def copy_folder(source: Path, target: Path) -> None:
    """Copy a folder's content as writable files, so that no run can change the original through a link."""
    for entry in walk(source):
        copy = target / entry.relative_to(source)
        if entry.is_dir():
            copy.mkdir(exist_ok=True)
        elif entry.is_file():
            shutil.copyfile(entry, copy)
            copy.chmod(entry.stat().st_mode & 0o777 | 0o200)
        elif entry.is_symlink() and not copy.is_symlink():  # it may point to what the run will make
            copy.symlink_to(entry.readlink())
