"""Telling a run's output from that of an earlier trial, which came into its folder with the template."""

from __future__ import annotations

import filecmp
import os
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

from hdsa_fe.fom.listening import listening

STAMP = ".hdsa-fe-staged"


def mark_staged(folder: Path) -> None:
    """Note the time at which a run's folder was ready, by the clock of its own file system."""
    (folder / STAMP).touch()


def _is_staged(path: Path, folder: Path) -> bool:
    stamp = folder / STAMP
    return stamp.is_file() and path.is_file() and path.stat().st_mtime_ns <= stamp.stat().st_mtime_ns


def is_leftover(path: Path, folder: Path, template: Path | None) -> bool:
    """Tell whether a file in a run's folder is the template's, and was not written since."""
    if template is None or not path.is_relative_to(folder) or not _is_staged(path, folder):
        return False
    original = template / path.relative_to(folder)
    return original.is_file() and filecmp.cmp(path, original, shallow=False)


def read_or_doubt(
    reader: Callable[[Path], Any], folder: Path, template: Path, check: Callable[[Any], object]
) -> tuple[Any, bool]:
    """Return what a user's function reads in a run's folder, and whether it needs nothing that the program wrote.

    `check` raises unless it is given a whole run.
    """
    with listening() as opened:
        found = reader(folder)
    if isinstance(found, str | os.PathLike):
        return found, is_leftover(Path(found), folder, template)
    own = [path for name in opened.names if (path := Path(name).absolute()).is_relative_to(folder) and path.is_file()]
    if not (folder / STAMP).is_file() or not all(_is_staged(path, folder) for path in own):
        return found, False
    # Compiled libraries open files out of Python's sight. So the function is tried on the folder as it was staged.
    with tempfile.TemporaryDirectory() as name:
        for path in folder.rglob("*"):
            if _is_staged(path, folder) and (is_leftover(path, folder, template) or path in own):
                (link := name / path.relative_to(folder)).parent.mkdir(parents=True, exist_ok=True)
                link.symlink_to(path)
        try:
            check(reader(Path(name)))
        except Exception:
            return found, False
    return found, True
