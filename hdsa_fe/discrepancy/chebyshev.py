"""Many functions of one operator, applied to the same vectors at the cost of one."""

from __future__ import annotations

from collections.abc import Callable, Iterator

import numpy as np
import scipy.fft

from hdsa_fe.errors import DivergenceError
from hdsa_fe.linalg.arrays import Array


def coefficients(functions: Callable[[Array], Array], top: float, tolerance: float) -> Array:
    """Expand functions on [0, top] in Chebyshev polynomials.

    Parameters
    ----------
    functions
        Maps (points,) to (functions, points).
    top
    tolerance
        Relative to each function's largest coefficient.

    Returns
    -------
    (terms, functions)
    """
    for points in 2 ** np.arange(6, 15):
        nodes = top * (1 + np.cos(np.pi * (np.arange(points) + 0.5) / points)) / 2
        expansion = scipy.fft.dct(functions(nodes), axis=1).T / points
        expansion[0] /= 2
        sizes = np.abs(expansion)
        terms = np.flatnonzero((sizes > tolerance * sizes.max(axis=0)).any(axis=1))[-1] + 1
        if terms < 0.75 * points:
            return expansion[:terms]
    raise DivergenceError("the prior's variance ranges too widely over time; raise its variance floor")


def polynomials(operator: Callable[[Array], Array], top: float, rows: Array) -> Iterator[Array]:
    """Yield the Chebyshev polynomials of an operator with spectrum in [0, top], applied to a block."""
    previous = rows
    yield previous
    current = 2 / top * operator(rows) - rows
    while True:
        yield current
        previous, current = current, 4 / top * operator(current) - 2 * current - previous
