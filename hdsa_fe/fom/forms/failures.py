"""How a solve fails: Firedrake's errors under our names, and explicit terms that turn unstable."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager

import firedrake as fd

from hdsa_fe.errors import DivergenceError
from hdsa_fe.linalg.arrays import Array
from hdsa_fe.linalg.operators import total
from hdsa_fe.spaces.states import StateSpace

#: The first steps have little to extrapolate from, and are not judged.
UNJUDGED_STEPS = 4
#: An extrapolation that misses by this fraction of the state is taken as unstable.
WIDEST_MISS = 0.25


class ExtrapolationError(DivergenceError):
    """The explicit terms have turned unstable."""


def check_extrapolation(step: int, ahead: Array, stage: Array, space: StateSpace) -> None:
    """Raise if the extrapolated state squared_error the computed one widely."""
    if step >= UNJUDGED_STEPS:
        error = ahead - stage
        squared_error, size = total([error @ error, stage @ stage], space.comm)
        if not squared_error <= WIDEST_MISS**2 * size:
            raise ExtrapolationError("the explicit terms are unstable at this time step")


@contextmanager
def named_divergence() -> Iterator[None]:
    """Report Firedrake's convergence failures as the toolkit's own."""
    try:
        yield
    except fd.ConvergenceError as error:
        raise DivergenceError("the full model diverges: " + " ".join(str(error).split())) from error
