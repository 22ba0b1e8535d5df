"""The states of a run, of which only a few are kept. The others are computed again when an adjoint asks for them."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

from hdsa_fe.linalg.arrays import Array

#: Gets a state's number and its (local_size,) row.
Visit = Callable[[int, Array], None]
#: Takes some steps from the last state and the one before it, and visits each new state.
Resume = Callable[[range, Array, Array, Visit], None]
#: The states of one step, and one more.
RECENT = 4


class _Checkpoint(NamedTuple):
    """A state's number, its row, and the row before it."""

    number: int
    current: Array
    previous: Array


def _stride(steps: int, spare: int) -> int:
    """Return after how many of some steps the first of the spare checkpoints goes (Griewank's binomial rule)."""
    repeats = 1
    while math.comb(spare + 1 + repeats, repeats) < steps:
        repeats += 1
    return max(steps * repeats // (spare + 1 + repeats), 1)


class Recomputed:
    """Indexed by a state's number, at the least cost if the numbers go down. Everything is collective.

    Parameters
    ----------
    resume
    start : (local_size,)
    checkpoints
        How many to keep, counting the start.
    """

    def __init__(self, resume: Resume, start: Array, checkpoints: int) -> None:
        self._resume = resume
        self._capacity = checkpoints
        self._kept = [_Checkpoint(0, start, start)]
        self._recent: dict[int, Array] = {}

    def _advanced(self, origin: _Checkpoint, number: int, visit: Visit | None) -> _Checkpoint:
        reached = [origin]

        def follow(number: int, state: Array) -> None:
            reached[0] = _Checkpoint(number, state, reached[0].current)
            if visit is not None:
                visit(number, state)

        self._resume(range(origin.number, number), origin.current, origin.previous, follow)
        return reached[0]

    def reach(self, number: int, visit: Visit | None = None) -> None:
        """Step to a state from the last checkpoint before it, and leave new ones on the way."""
        self._kept = [each for each in self._kept if each.number <= number + 1]
        at = self._kept[-1]
        while at.number < number:
            spare = self._capacity - len(self._kept)
            at = self._advanced(at, at.number + _stride(number - at.number, spare) if spare else number, visit)
            if at.number < number:
                self._kept.append(at)
        recent = [*self._recent.items(), (at.number, at.current), (at.number - 1, at.previous)]
        self._recent = dict(recent[-RECENT:])

    def __getitem__(self, number: int) -> Array:
        if number not in self._recent:
            self.reach(number)
        return self._recent[number]
