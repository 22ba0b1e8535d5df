"""How a solve fails: Firedrake's errors under our names, and explicit terms that turn unstable."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager

import firedrake as fd
import numpy as np

from hdsa_fe.errors import DivergenceError
from hdsa_fe.linalg.arrays import Array
from hdsa_fe.linalg.operators import total
from hdsa_fe.spaces.states import StateSpace

#: A field that starts from rest has little to extrapolate from, for so many steps.
UNJUDGED_STEPS = 4
#: An extrapolation that misses by this fraction of a field is wide.
WIDEST_MISS = 0.25
#: Below this fraction of its largest size, a field counts as at rest.
AT_REST = 1e-3


class ExtrapolationError(DivergenceError):
    """The explicit terms have turned unstable."""


def is_unstable(misses: Array, sizes: Array, extrapolated: Callable[[], Array], is_whole: bool = True) -> bool:
    """Judge explicit terms by the (steps, fields) norms of the extrapolation's error and of the state.

    They are unstable if wide misses go on for longer than a start from rest explains, or, once the run `is_whole`,
    if one is wide beside the field's largest size. `extrapolated()` marks the fields that those terms contain.
    """
    peaks = sizes.max(axis=0)
    is_wide = ~(misses <= WIDEST_MISS * np.maximum(sizes, AT_REST * peaks))
    counts = np.cumsum(np.pad(is_wide, ((1, 0), (0, 0))), axis=0)
    fails = (counts[UNJUDGED_STEPS + 1 :] - counts[: -UNJUDGED_STEPS - 1] > UNJUDGED_STEPS).any(axis=0)
    if is_whole:
        fails |= ~(misses[UNJUDGED_STEPS:] <= WIDEST_MISS * peaks).all(axis=0)
    return bool(fails.any() and (fails & extrapolated()).any())


class Extrapolations:
    """Applies `is_unstable` to a run of so many steps, as they are taken."""

    def __init__(self, steps: int, space: StateSpace, extrapolated: Callable[[], Array]) -> None:
        self._space, self._extrapolated = space, extrapolated
        self._misses, self._sizes = self._norms = np.zeros((2, steps, len(space.fields)))

    def check(self, step: int, ahead: Array, stage: Array) -> None:
        """Take note of a step's extrapolated and computed states, and raise if the run is unstable. Collective."""
        squares = [[row[part] @ row[part] for part in self._space.slices] for row in (ahead - stage, stage)]
        self._norms[:, step] = miss, size = np.sqrt(total(squares, self._space.comm))
        is_whole = step == len(self._sizes) - 1
        if not is_whole and (miss <= WIDEST_MISS * size).all():
            return
        if is_unstable(self._misses[: step + 1], self._sizes[: step + 1], self._extrapolated, is_whole):
            self._norms[:] = 0.0
            raise ExtrapolationError("the explicit terms are unstable at this time step")


@contextmanager
def named_divergence() -> Iterator[None]:
    """Report Firedrake's convergence failures as the toolkit's own."""
    try:
        yield
    except fd.ConvergenceError as error:
        raise DivergenceError("the full model diverges: " + " ".join(str(error).split())) from error
