"""Optimise with a reduced model, then correct the optimum and give its uncertainty from a few full runs.

The public names stand in ``__init__.pyi``, where editors and type checkers see them. Each loads on first use, so that
this package imports before Firedrake is installed.
"""

from __future__ import annotations

import ast
import importlib
from pathlib import Path
from typing import Any

from hdsa_fe import stack

__version__ = "0.1.0"

stack.limit_threads()


def _read_homes() -> dict[str, str]:
    """Return the module of each name that the stub imports."""
    stub = ast.parse(Path(__file__).with_suffix(".pyi").read_text(encoding="utf-8"))
    imports = [statement for statement in stub.body if isinstance(statement, ast.ImportFrom)]
    return {alias.name: str(statement.module) for statement in imports for alias in statement.names}


_HOMES = _read_homes()
__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'hdsa_fe' has no attribute {name!r}")
    if _HOMES[name] != "hdsa_fe.errors":
        stack.check_versions()
    globals()[name] = getattr(importlib.import_module(_HOMES[name]), name)  # later uses do not come here
    return globals()[name]


def __dir__() -> list[str]:
    return __all__
