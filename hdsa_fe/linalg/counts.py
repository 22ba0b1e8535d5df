"""Counts and names as users give them."""

from __future__ import annotations

from collections.abc import Sequence
from numbers import Integral, Real
from typing import Any

import numpy as np

from hdsa_fe.errors import InputError


def whole_number(value: Any, name: str, least: int | None = None) -> int:
    """Return a count as an int. It may be written as a float, such as 1e3."""
    number: Any = value[()] if isinstance(value, np.ndarray) else value
    if not (isinstance(number, Integral) or (isinstance(number, Real) and float(number).is_integer())):
        raise InputError(f"{name} must be a whole number, got {value!r}")
    if least is not None and int(number) < least:  # type: ignore[call-overload]
        raise InputError(f"{name} must {f'be at least {least}' if least else 'not be negative'}, got {value!r}")
    return int(number)  # type: ignore[call-overload]


def optional_number(value: Any, name: str, least: int | None = None) -> int | None:
    """Do the same for one that may be None."""
    return None if value is None else whole_number(value, name, least)


def settle_counts(settings: Any, *names: str) -> None:
    """Do the same for some fields of a frozen dataclass. Each may also hold several counts."""
    for name in names:
        if np.ndim(value := getattr(settings, name)) == 0:
            object.__setattr__(settings, name, optional_number(value, name))
        else:
            object.__setattr__(settings, name, tuple(optional_number(each, name) for each in value))


def name_list(names: str | Sequence[str]) -> list[str]:
    """Return names as a list. One string is one name, and not its letters."""
    return [names] if isinstance(names, str) else list(names)
