"""What has been projected onto a basis, kept for as long as the data behind it stay the same.

*Marks* are one string for each item of some data, which changes whenever the item's values do.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from hdsa_fe.linalg.arrays import Array

#: Beside the first piece of each name, which is usually training's, this many of the latest are kept.
LATEST = 3


@dataclass(frozen=True)
class Piece:
    """Arrays that are the same on every rank.

    Attributes
    ----------
    arrays
    marks
        Those of the items that it was made from, under their numbers.
    known
        If the basis has grown since: how many leading modes of each field it still has.
    """

    arrays: Mapping[str, Array]
    marks: Mapping[int, str]
    known: tuple[int, ...] | None = None

    def holds(self, marks: Sequence[str]) -> bool:
        """Tell whether its items still have their marks."""
        return all(marks[item] == mark for item, mark in self.marks.items())


def marks_of(items: Iterable[int], marks: Sequence[str]) -> dict[int, str]:
    """Return the marks of some items, as a `Piece` holds them."""
    return {int(item): marks[item] for item in items}


class Pieces:
    """Those of one model or objective on one basis, under names that do not change from process to process."""

    def __init__(self) -> None:
        self._named: dict[str, list[Piece]] = {}

    def __bool__(self) -> bool:
        return bool(self._named)

    def find(self, name: str, marks: Sequence[str]) -> Piece | None:
        """Return the piece for the present marks."""
        return next((piece for piece in self._named.get(name, ()) if piece.holds(marks)), None)

    def first(self, name: str) -> Piece | None:
        """Return a piece, whatever its data were."""
        return next(iter(self._named.get(name, ())), None)

    def keep(self, name: str, piece: Piece) -> Piece:
        """Add a piece, in the place of any from the same data, and return it."""
        pieces = [piece if each.marks == piece.marks else each for each in self._named.get(name, ())]
        if not any(each is piece for each in pieces):
            pieces.append(piece)
        self._named[name] = pieces[:1] + pieces[1:][-LATEST:]
        return piece

    def keep_first(self, name: str) -> None:
        """Remove the later pieces of a name."""
        del self._named[name][1:]

    def forget(self, name: str) -> None:
        """Remove the pieces of a name."""
        self._named.pop(name, None)

    def forget_all(self, item: int | None = None) -> None:
        """Remove the pieces that were made from an item, or all."""
        for name, pieces in list(self._named.items()):
            if item is None or any(item in piece.marks for piece in pieces):
                self.forget(name)

    def extended(self, shared: tuple[int, ...]) -> Pieces:
        """Return them for a basis that has so many leading modes of each field in common with theirs."""
        other = Pieces()
        for name, pieces in self._named.items():
            other._named[name] = [replace(each, known=tuple(map(min, each.known or shared, shared))) for each in pieces]
        return other

    def arrays(self, marks: Sequence[str]) -> dict[str, Array]:
        """Return the whole pieces for the present marks, as a file holds them."""
        found: dict[str, Array] = {}
        for name in self._named:
            if (piece := self.find(name, marks)) is not None and piece.known is None:
                arrays = {**piece.arrays, "items": np.array(list(piece.marks), dtype=int)}
                found |= {f"{name}/{key}": values for key, values in arrays.items()}
        return found

    def restore(self, arrays: Mapping[str, Array], marks: Sequence[str]) -> None:
        """Undo `arrays`. The caller vouches that the present data are those of then."""
        grouped: dict[str, dict[str, Array]] = {}
        for path, values in arrays.items():
            name, _, key = path.rpartition("/")
            grouped.setdefault(name, {})[key] = values
        for name, own in grouped.items():
            if (items := own.pop("items")).max(initial=-1) < len(marks):
                self.keep(name, Piece(own, marks_of(items, marks)))
