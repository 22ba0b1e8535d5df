"""Telling cheaply whether the constants and functions in some forms still have their values."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import ufl
from mpi4py import MPI

from hdsa_fe.fom.forms.analysis import data_of
from hdsa_fe.linalg.arrays import Array, digest
from hdsa_fe.linalg.operators import total


def _values(item: Any) -> list[Array]:
    return [np.asarray(part.data_ro) for part in item.dat]


class Marker:
    """Gives each item a hash of its values, the same on every rank. Only an item that has changed is hashed again."""

    def __init__(self, items: Sequence[Any], comm: MPI.Comm) -> None:
        self.items, self._comm = list(items), comm
        self._seen: list[list[Array] | None] = [None] * len(items)
        self._marks = [""] * len(items)

    def __call__(self) -> list[str]:
        """Return the present marks. Collective."""
        values = list(map(_values, self.items))
        pairs = zip(values, self._seen, strict=True)
        differs = [seen is None or not all(map(np.array_equal, now, seen)) for now, seen in pairs]
        changed = np.flatnonzero(total(differs, self._comm))
        hashes = self._comm.allgather([digest(values[number]) for number in changed]) if len(changed) else []
        for number, own in zip(changed, zip(*hashes, strict=True), strict=True):
            self._seen[number], self._marks[number] = [part.copy() for part in values[number]], digest(own)
        return list(self._marks)


def _described(expression: Any, skipped: Sequence[Any]) -> Any:
    if isinstance(expression, list | tuple):
        return [_described(each, skipped) for each in expression]
    if not isinstance(expression, ufl.classes.Expr):
        return np.asarray(expression).tolist()
    data = data_of(expression, skipped)
    # A lone constant or function may be made anew each time, and then has another name.
    return [None if data and data[0] is expression else str(expression), *map(_values, data)]


def mark_of(expressions: Iterable[Any], skipped: Sequence[Any], comm: MPI.Comm) -> str:
    """Return one hash of nested expressions or numbers, with the values of their data. Collective."""
    return digest(comm.allgather([digest(_described(each, skipped)) for each in expressions]))
