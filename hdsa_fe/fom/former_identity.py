"""The keys of a Python model's stored runs that record no identity. Never change them: they are part of format 1."""

from __future__ import annotations

import functools
import sys
import sysconfig
import types
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from hdsa_fe.files.folders import content_digest
from hdsa_fe.fom.identity import imports_modules
from hdsa_fe.linalg.arrays import digest

_LIBRARIES = tuple(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib"))
#: Where public functions stood when these keys were made.
_HOMES = {"hdsa_fe.files.snapshots": "hdsa_fe.fom.snapshots", "hdsa_fe.spaces.numbers": "hdsa_fe.spaces.decisions"}


def _installed(module: str | None) -> bool:
    file = getattr(sys.modules.get(module or ""), "__file__", None)
    return module != "__main__" and (file is None or file.startswith(_LIBRARIES) or str(module).startswith("hdsa_fe"))


def _names(code: types.CodeType) -> set[str]:
    nested = (_names(constant) for constant in code.co_consts if isinstance(constant, types.CodeType))
    return set(code.co_names).union(*nested)


class FormerDescription:
    """Hashes values as format 1 did.

    Attributes
    ----------
    repeatable
        False once it has met a value that got a random hash.
    blind
        True once it has met a value of which it sees only a part.
    """

    def __init__(self) -> None:
        self.repeatable, self.blind = True, False

    def file(self, path: Path) -> str:
        """Hash a file, or a folder's files."""
        if not path.is_dir():
            return content_digest(path)
        entries = sorted(path.rglob("*"))
        self.blind |= any(entry.is_symlink() and entry.is_dir() for entry in entries)
        return digest([(str(file.relative_to(path)), content_digest(file)) for file in entries if file.is_file()])

    def __call__(self, item: Any, seen: tuple[int, ...] = ()) -> str:
        if id(item) in seen:
            return "cycle"

        def of(*parts: Any) -> str:
            return digest([self(part, (*seen, id(item))) for part in parts])

        if item is None or isinstance(
            item, str | bytes | int | float | complex | slice | range | np.generic | np.ndarray
        ):
            self.blind |= isinstance(item, np.ndarray) and (type(item) is not np.ndarray or item.dtype.hasobject)
            return digest(item)
        if isinstance(item, Path):
            return digest(str(item), self.file(item) if item.exists() else None)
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
            self.blind |= imports_modules(item)
            return of(item.co_code, item.co_consts, item.co_names)
        if isinstance(item, types.ModuleType):
            has_no_file = hasattr(item, "__path__") and not getattr(item, "__file__", None)
            self.blind |= has_no_file or not _installed(item.__name__)
            return item.__name__ if _installed(item.__name__) else of(Path(item.__file__ or ""))
        if isinstance(item, types.FunctionType):
            cells = [cell.cell_contents for cell in item.__closure__ or ()]
            if _installed(item.__module__):
                return of(_HOMES.get(item.__module__, item.__module__), item.__qualname__, cells)
            used = {name: item.__globals__[name] for name in _names(item.__code__) if name in item.__globals__}
            return of(item.__code__, item.__defaults__, item.__kwdefaults__, cells, used)
        if isinstance(item, type):
            own = {name: value for name, value in vars(item).items() if not name.startswith("__") or callable(value)}
            return item.__qualname__ if _installed(item.__module__) else of(own, item.__bases__)
        if isinstance(item, types.BuiltinFunctionType | np.ufunc):
            self.blind |= not isinstance(getattr(item, "__self__", None), types.ModuleType | None)
            return item.__name__
        if hasattr(item, "__dict__"):
            self.blind |= _installed(type(item).__module__)  # such as a tensor, whose numbers are no attribute
            return of(type(item), vars(item))
        self.repeatable = False
        return ""
