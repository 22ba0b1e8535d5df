"""Hashes of user code and input files, so that a changed simulator never reuses a stale run."""

from __future__ import annotations

import functools
import hashlib
import sys
import sysconfig
import types
import uuid
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from hdsa_fe.linalg.arrays import digest

_LIBRARIES = tuple(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib"))


def file_digest(path: Path) -> str:
    """Hash a file's content, or the names and content of a folder's files."""
    if path.is_dir():
        return digest(
            [(str(file.relative_to(path)), file_digest(file)) for file in sorted(path.rglob("*")) if file.is_file()]
        )
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _installed(module: str | None) -> bool:
    """Tell whether a module is a library, whose name is identity enough."""
    file = getattr(sys.modules.get(module or ""), "__file__", None)
    return module != "__main__" and (file is None or file.startswith(_LIBRARIES) or str(module).startswith("hdsa_fe"))


def describe(item: Any, seen: tuple[int, ...] = ()) -> str:
    """Hash a value. A function counts with its code and what it refers to, and a `Path` with its content.

    Whatever cannot be looked into gets a new hash each time: a run is then repeated, and never wrongly reused.
    """
    if id(item) in seen:
        return "cycle"

    def of(*parts: Any) -> str:
        return digest([describe(part, (*seen, id(item))) for part in parts])

    if item is None or isinstance(item, str | bytes | int | float | complex | slice | range | np.generic | np.ndarray):
        return digest(item)
    if isinstance(item, Path):
        return digest(str(item), file_digest(item) if item.exists() else None)
    if isinstance(item, Mapping):
        return of(*sorted(item.items(), key=lambda pair: str(pair[0])))
    if isinstance(item, list | tuple):
        return of(*item)
    if isinstance(item, set | frozenset):
        return digest(sorted(map(of, item)))
    if isinstance(item, functools.partial):
        return of(item.func, item.args, item.keywords)
    if isinstance(item, types.MethodType):
        return of(item.__func__, item.__self__)
    if isinstance(item, types.CodeType):
        return of(item.co_code, item.co_consts, item.co_names)
    if isinstance(item, types.ModuleType):
        return item.__name__ if _installed(item.__name__) else of(Path(item.__file__ or ""))
    if isinstance(item, types.FunctionType):
        cells = [cell.cell_contents for cell in item.__closure__ or ()]
        if _installed(item.__module__):
            return of(item.__module__, item.__qualname__, cells)
        used = {name: item.__globals__[name] for name in _names(item.__code__) if name in item.__globals__}
        return of(item.__code__, item.__defaults__, item.__kwdefaults__, cells, used)
    if isinstance(item, type):
        own = {name: value for name, value in vars(item).items() if not name.startswith("__") or callable(value)}
        return item.__qualname__ if _installed(item.__module__) else of(own, item.__bases__)
    if isinstance(item, types.BuiltinFunctionType | np.ufunc):
        return item.__name__
    if hasattr(item, "__dict__"):
        return of(type(item), vars(item))
    return uuid.uuid4().hex


def _names(code: types.CodeType) -> set[str]:
    nested = (_names(constant) for constant in code.co_consts if isinstance(constant, types.CodeType))
    return set(code.co_names).union(*nested)
