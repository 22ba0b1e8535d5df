"""Hashes of a Python model's code and of all that it refers to, so that a changed simulator never meets a stale run."""

from __future__ import annotations

import copyreg
import dis
import functools
import importlib.util
import logging
import os
import sys
import sysconfig
import threading
import types
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from importlib import metadata
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from hdsa_fe.files.folders import path_digest
from hdsa_fe.linalg.arrays import digest
from hdsa_fe.spaces.decisions import DecisionSpace
from hdsa_fe.spaces.states import StateSpace

Described = TypeVar("Described", bound="Description")
LIBRARY_FOLDERS = tuple(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib"))
#: An upgrade of these leaves costly runs valid. Every other library counts with the record of its installed files.
STACK = {"hdsa_fe", "numpy", "scipy", "torch", "mpi4py", "petsc4py", "slepc4py", "firedrake", "ufl", "h5py"}
PLAIN = (type(None), bool, int, float, complex, str, bytes, range, type(...), type(NotImplemented))
#: These cannot change a result, or are described by what holds them.
INERT = (logging.Logger, type(threading.Lock()), type(threading.RLock()), types.GetSetDescriptorType)
INERT += (types.MemberDescriptorType, types.WrapperDescriptorType, types.MethodDescriptorType)  # type: ignore[assignment]
#: Entries of a module's or a class's namespace that Python keeps for itself.
BOOKKEEPING = {"_abc_impl", "_is_protocol", "_field_defaults"}


def _codes(code: types.CodeType) -> Iterator[types.CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _codes(constant)


def _imports(code: types.CodeType) -> Iterator[tuple[str, Any, int]]:
    """Yield the arguments of each import statement: the module, the names taken from it, and the level."""
    steps = [step for step in dis.get_instructions(code) if step.opname != "EXTENDED_ARG"]
    for level, names, step in zip(steps, steps[1:], steps[2:], strict=False):
        if step.opname == "IMPORT_NAME":
            yield step.argval, names.argval, level.argval


def imports_modules(code: types.CodeType) -> bool:
    """Tell whether code imports one of the user's own modules as it runs."""
    return any(level or not _is_library(name) for name, _, level in _imports(code))


def _is_library(module: str | None) -> bool:
    top = (module or "").partition(".")[0]
    if top in STACK or top in sys.builtin_module_names:
        return True
    if top in ("", "__main__"):
        return False
    try:
        spec = getattr(sys.modules.get(top), "__spec__", None) or importlib.util.find_spec(top)
    except (ImportError, ValueError):
        return False
    places = [] if spec is None else [spec.origin or "", *(spec.submodule_search_locations or ())]
    return any(place == "frozen" or place.startswith(LIBRARY_FOLDERS) for place in places)


@functools.cache
def _library(module: str) -> str:
    """Identify an installed module: a simulator of the user's own may well be one."""
    top = module.partition(".")[0]
    if top in STACK or top in sys.stdlib_module_names:
        return top
    files = []
    for name in metadata.packages_distributions().get(top, []):
        listed = metadata.distribution(name).files or []
        files += [(str(file), file.hash.value) for file in listed if file.hash and file.parts[0].startswith(top)]
    return digest(top, sorted(files))


def _is_special(name: str) -> bool:
    return name in BOOKKEEPING or (name.startswith("__") and name.endswith("__"))


class Description:
    """Hashes values. A function counts with its code and what it refers to, and a `Path` with its content.

    Attributes
    ----------
    unseen
        The types of the values that could not be looked into.
    words
        Every short text that was met. Some may name files.
    """

    def __init__(self) -> None:
        self.unseen: set[str] = set()
        self.words: set[str] = set()
        self._known: dict[int, tuple[Any, str]] = {}

    def __call__(self, item: Any) -> str:
        if type(item) in PLAIN:
            if type(item) is str and len(item) < 4096:
                self.words.add(item)
            return digest(type(item).__name__, item)
        if id(item) not in self._known:
            # The entry keeps the value alive, and so its id unique. Until it is finished it ends any cycle.
            self._known[id(item)] = item, "cycle"
            try:
                self._known[id(item)] = item, digest(self._parts(item))
            except RecursionError:
                self.unseen.add("values nested too deeply")
        return self._known[id(item)][1]

    def settings(self, item: Any) -> str:
        """Hash settings, in whose dictionaries the order does not count."""
        if type(item) is dict:
            return digest(sorted((self(name), self.settings(value)) for name, value in item.items()))
        return self(item)

    def _each(self, *items: Any) -> list[str]:
        return [self(item) for item in items]

    def _parts(self, item: Any) -> Any:
        if type(item) in (list, tuple):
            return type(item).__name__, self._each(*item)
        if type(item) in (dict, types.MappingProxyType):
            return [self._each(name, value) for name, value in item.items()]
        if type(item) in (set, frozenset):
            return "set", sorted(self._each(*item))
        if type(item) in (np.ndarray, np.memmap) or isinstance(item, np.generic):
            return (item.shape, self(item.tolist())) if item.dtype.hasobject else np.asarray(item)
        if isinstance(item, Path):
            return str(item), path_digest(item)
        if isinstance(item, INERT) or any(item is stream for stream in (sys.stdout, sys.stderr, os.environ)):
            return "inert"
        if isinstance(item, StateSpace):
            return item.names, item.times, item.geometry()
        if isinstance(item, DecisionSpace):
            return item.names, item.knots, item.lower, item.upper, item.low, item.high
        if "torch" in sys.modules and isinstance(item, sys.modules["torch"].Tensor):
            return str(item.dtype), self(item.detach().cpu().to_dense().tolist())
        return self._code_parts(item) or self._state(item)

    def _code_parts(self, item: Any) -> Any:
        if isinstance(item, types.CodeType):
            arguments = item.co_argcount, item.co_kwonlyargcount, item.co_varnames, item.co_exceptiontable
            return item.co_code, item.co_names, arguments, self(item.co_consts)
        if isinstance(item, types.FunctionType):
            return self._function(item)
        if isinstance(item, types.ModuleType):
            return self._module(item)
        if isinstance(item, type):
            if _is_library(item.__module__):
                return _library(item.__module__), item.__qualname__
            own = {name: value for name, value in vars(item).items() if callable(value) or not _is_special(name)}
            return self._each(own, item.__bases__)
        if isinstance(item, types.MethodType):
            return self._each(item.__func__, item.__self__)
        if isinstance(item, types.BuiltinFunctionType | types.MethodWrapperType):
            return item.__qualname__, self(item.__self__)
        if isinstance(item, staticmethod | classmethod):
            return self._each(type(item), item.__func__)
        if isinstance(item, property):
            return self._each(item.fget, item.fset)
        if isinstance(item, functools.cached_property):
            return self._each(item.func)
        return None

    def _function(self, function: types.FunctionType) -> Any:
        cells = []
        for cell in function.__closure__ or ():
            with suppress(ValueError):  # a variable that has no value yet
                cells.append(cell.cell_contents)
        # A decorator's wrapper takes the name of what it wraps, but not its globals.
        home = function.__globals__.get("__name__")
        if _is_library(home):
            return _library(str(home)), function.__qualname__, self(cells)
        codes = list(_codes(function.__code__))
        names = sorted({name for code in codes for name in code.co_names})
        imported = [self._imported(function, *statement) for code in codes for statement in _imports(code)]
        used = {name: function.__globals__[name] for name in names if name in function.__globals__}
        if {"eval", "exec", "globals", "import_module", "__import__"} & set(names) & set(self._loaded(codes)):
            self.unseen.add("code that is looked up by its name as it runs")
        parts = self._each(function.__code__, function.__defaults__, function.__kwdefaults__, cells, used)
        parts.append(self({name: value for name, value in vars(function).items() if not _is_special(name)}))
        if {"environ", "getenv"} & set(names):
            parts += [f"{word}={os.environ[word]}" for word in sorted(self.words) if word in os.environ]
        return parts, imported

    @staticmethod
    def _loaded(codes: list[types.CodeType]) -> Iterator[str]:
        """Yield the global names that code reads. An attribute such as a network's `eval` is none."""
        for code in codes:
            for step in dis.get_instructions(code):
                if step.opname in ("LOAD_GLOBAL", "LOAD_NAME") or step.argval == "import_module":
                    yield step.argval

    def _imported(self, function: types.FunctionType, name: str, names: Any, level: int) -> str:
        if not level and _is_library(name):
            return _library(name)
        try:
            return self(__import__(name, function.__globals__, None, names, level))
        except ImportError:
            return "absent"

    def _module(self, module: types.ModuleType) -> Any:
        if _is_library(module.__name__):
            return _library(module.__name__), module.__name__
        file = getattr(module, "__file__", None) or ""
        if file and not file.endswith((".py", ".pyc")):  # compiled
            return "compiled", path_digest(Path(file))
        return "module", self({name: value for name, value in sorted(vars(module).items()) if not _is_special(name)})

    def _state(self, item: Any) -> Any:
        """Describe any other object by what would be needed to make it again."""
        wrapped = getattr(item, "__dict__", {}).get("__wrapped__")
        if wrapped is not None:  # a cache or a compiler around a function
            return self._each(type(item), wrapped)
        try:
            reducer = copyreg.dispatch_table.get(type(item))  # type: ignore[attr-defined]
            recipe = reducer(item) if reducer else item.__reduce_ex__(4)
        except Exception:  # each type refuses in its own way
            self.unseen.add(f"a {type(item).__module__}.{type(item).__qualname__}")
            return "unseen"
        if isinstance(recipe, str):  # a name in its module
            return self._each(type(item), recipe)
        return self._each(type(item), *(list(part) if isinstance(part, Iterator) else part for part in recipe))


def describe(named: Mapping[str, Any], settings: Any, new: Callable[[], Described]) -> tuple[dict[str, str], Described]:
    """Return a hash of each named value and of the settings, with the `new` description that made them."""
    while True:
        loaded = len(sys.modules)
        description = new()
        parts = {name: description(value) for name, value in named.items()}
        parts["settings"] = description.settings(settings)
        if len(sys.modules) == loaded:  # an import adds names to packages that may have been hashed already
            return parts, description
