"""Hashing and copying users' files and folders. Links count as what they point to."""

from __future__ import annotations

import hashlib
import re
import shutil
from collections.abc import Callable, Iterator
from pathlib import Path

from hdsa_fe.errors import InputError
from hdsa_fe.files.storage import write_text
from hdsa_fe.linalg.arrays import digest

MARK = ".hdsa-fe-output"


def content_digest(path: Path) -> str:
    """Hash one file."""
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def walk(folder: Path, unread: re.Pattern[str] | None = None, above: tuple[Path, ...] = ()) -> Iterator[Path]:
    """Yield everything in a folder and in the folders that it links to, each folder before its content.

    Names that match `unread`, and folders that `shield` has marked, are left out.
    """
    real = folder.resolve()
    if any(earlier.is_relative_to(real) for earlier in above):
        raise InputError(f"{folder} links to a folder that contains it")
    for entry in sorted(folder.iterdir()):
        if not (unread and unread.fullmatch(entry.name)) and not (entry.is_dir() and (entry / MARK).is_file()):
            yield entry
            if entry.is_dir():
                yield from walk(entry, unread, (*above, real))


def shield(output: Path, template: Path) -> None:
    """Keep an output folder that lies within a template from being hashed and copied with it."""
    output, template = output.resolve(), template.resolve()
    if output == template:
        raise InputError(f"the output cannot go into the template {template} itself; choose another folder")
    if output.is_relative_to(template):
        # The folders on the way there that hold nothing else are output too.
        ways = [way for way in (output, *output.parents) if way.is_relative_to(template) and way != template]
        first = next((way for way in ways[::-1] if not way.exists() or (way / MARK).is_file()), output)
        write_text(first / MARK, "This folder holds output, and is no part of the template around it.\n")


def path_digest(path: Path) -> str:
    """Hash a file, or the names and content of all in a folder."""
    if path.is_dir():
        return digest([(str(entry.relative_to(path)), entry.is_dir() or path_digest(entry)) for entry in walk(path)])
    if path.is_file():
        return content_digest(path)
    return str(path.readlink()) if path.is_symlink() else "no file"


def entry_digests(folder: Path, unread: re.Pattern[str] | None) -> dict[str, str]:
    """Hash each entry of a folder, with all that lies in it."""
    found: dict[str, list[tuple[str, bool | str]]] = {}
    for entry in walk(folder, unread):
        name = entry.relative_to(folder)
        found.setdefault(name.parts[0], []).append((str(name), entry.is_dir() or path_digest(entry)))
    return {name: digest(parts) for name, parts in found.items()}


def copy_folder(source: Path, target: Path, unread: re.Pattern[str] | None, keeps_link: Callable[[Path], bool]) -> None:
    """Copy a folder's content as writable files, so that no run can change the original, but link to those chosen."""
    for entry in walk(source, unread):
        copy = target / entry.relative_to(source)
        if entry.is_dir():
            copy.mkdir(exist_ok=True)
            continue
        copy.unlink(missing_ok=True)
        if not entry.is_file():
            if entry.is_symlink():  # it may point to what the run will make
                copy.symlink_to(entry.readlink())
        elif keeps_link(entry):
            copy.symlink_to(entry.resolve())
        else:
            shutil.copyfile(entry, copy)
            copy.chmod(entry.stat().st_mode & 0o777 | 0o200)
