"""The relative error that is small enough for the work at hand. Solvers look it up, however deep they lie."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

import numpy as np

from hdsa_fe.linalg.arrays import Array

#: Single precision gives this accuracy, in half the time where reading the numbers is the work.
SINGLE = 1e-6
_ENOUGH: ContextVar[float] = ContextVar("enough", default=0.0)


@contextmanager
def accurate_to(tolerance: float) -> Iterator[None]:
    """Let iterative solves and large products stop short of their own accuracy, within a block."""
    token = _ENOUGH.set(tolerance)
    try:
        yield
    finally:
        _ENOUGH.reset(token)


def enough() -> float:
    """Return the present tolerance; zero outside any such block."""
    return _ENOUGH.get()


def in_single(values: Array) -> tuple[Array, float]:
    """Return values in single precision, and their unit. Tiny ones become zero: products that underflow are slow."""
    sizes = np.abs(values)
    unit = float(sizes.max(initial=0.0)) or 1.0
    return np.asarray(np.where(sizes < 1e-10 * unit, 0.0, values / unit), np.float32, "C"), unit
