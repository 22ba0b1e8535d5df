"""TOML files, checked against dataclasses of settings."""

from __future__ import annotations

import dataclasses
import datetime
import difflib
import math
import tomllib
import types
import typing
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, TypeVar

from hdsa_fe.errors import InputError
from hdsa_fe.files.storage import PathLike
from hdsa_fe.files.tables import plain_name, read_text

Settings = TypeVar("Settings")
#: Settings whose value is one of a few words, in any letter case.
CHOICES = ("preset", "update", "optimizer")
WORDS = {bool: "true or false", int: "a whole number", float: "a number", str: "text", Path: "a file name"}


def read_toml(path: PathLike, schema: type) -> dict[str, Any]:
    """Read a file's settings. File names in it are relative to its own folder. Not collective."""
    try:
        return checked(tomllib.loads(read_text(path, exact=True)), schema, Path(path).absolute().parent)
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{path} is not valid TOML: {error}") from error
    except RecursionError:
        raise InputError(f"{path} is nested too deeply") from None
    except InputError as error:
        raise InputError(str(error) if str(error).startswith(str(path)) else f"{path}: {error}") from error


def _all_keys(schema: type, prefix: str = "") -> list[str]:
    keys = []
    for name, kind in typing.get_type_hints(schema).items():
        keys += [prefix + name, *(_all_keys(kind, f"{prefix}{name}.") if dataclasses.is_dataclass(kind) else [])]  # type: ignore[arg-type]
    return keys


def checked(
    table: Mapping[str, Any], schema: type, folder: Path, prefix: str = "", top: type | None = None
) -> dict[str, Any]:
    """Return nested settings with plain keys, checked types and whole paths."""
    kinds, result = typing.get_type_hints(schema), {}
    for spelling, value in table.items():
        name = plain_name(spelling)
        if name not in kinds:
            known = _all_keys(top or schema)
            near = difflib.get_close_matches(name, [key.rpartition(".")[2] for key in known], 1)
            guesses = sorted(
                (key for key in known if [key.rpartition(".")[2]] == near), key=lambda key: not key.startswith(prefix)
            )
            hint = f"did you mean {guesses[0]}?" if guesses else f"the settings here are {', '.join(kinds)}"
            raise InputError(f"unknown setting {prefix}{spelling}; {hint}")
        if name in result:
            raise InputError(f"{prefix}{name} is set twice")
        if name == "modes" and value == "all":  # TOML cannot say None
            value = None
        if name in CHOICES and isinstance(value, str):
            value = value.strip().lower()
        if dataclasses.is_dataclass(kinds[name]) and isinstance(value, Mapping):
            result[name] = checked(value, kinds[name], folder, f"{prefix}{name}.", top or schema)
            continue
        try:
            result[name] = _convert(value, kinds[name], folder)
        except TypeError:
            raise InputError(f"{prefix}{name} must be {_describe(kinds[name])}, got {value!r}") from None
    return result


def _is_union(kind: Any) -> bool:
    return typing.get_origin(kind) in (types.UnionType, typing.Union)


def _convert(value: Any, kind: Any, folder: Path) -> Any:
    origin, parts = typing.get_origin(kind), typing.get_args(kind)
    if _is_union(kind):
        for part in parts:
            try:
                return _convert(value, part, folder)
            except TypeError:
                continue
    elif origin in (tuple, Sequence) and isinstance(value, list | tuple):
        if origin is Sequence or len(parts) == len(value):
            return tuple(_convert(item, parts[0], folder) for item in value)
    elif kind is Path and isinstance(value, str | Path):
        return folder / Path(value).expanduser()
    elif kind is str and isinstance(value, datetime.datetime):
        return value.isoformat()
    elif kind is float and type(value) in (int, float) and math.isfinite(value):
        return float(value)
    elif kind is int and type(value) is float and value.is_integer():
        return int(value)
    elif type(value) is kind and kind is not float:
        return value
    raise TypeError


def _describe(kind: Any) -> str:
    parts = [part for part in typing.get_args(kind) if part is not type(None)]
    if _is_union(kind):
        return " or ".join(map(_describe, parts))
    if parts:
        count = f"{len(parts)} " if typing.get_origin(kind) is tuple else ""
        return f"a list of {count}entries, each {_describe(parts[0])}"
    return WORDS.get(kind, "a table")


def merged(*layers: Mapping[str, Any]) -> dict[str, Any]:
    """Combine nested settings; later layers win."""
    result: dict[str, Any] = {}
    for layer in layers:
        for name, value in layer.items():
            result[name] = merged(result.get(name, {}), value) if isinstance(value, Mapping) else value
    return result


def updated(defaults: Settings, table: Mapping[str, Any]) -> Settings:
    """Return a dataclass of settings with the values of a checked table put in."""
    changes = {
        name: updated(getattr(defaults, name), value) if isinstance(value, Mapping) else value
        for name, value in table.items()
    }
    return dataclasses.replace(defaults, **changes)  # type: ignore[type-var]
