"""What the runs of some members of an ensemble say about the others, and which members to run."""

from __future__ import annotations

import numpy as np

from hdsa_fe.linalg.arrays import Array
from hdsa_fe.spaces.parameters import unit_distances

#: The correlation length of the discrepancy, as a multiple of the root mean square distance between members.
LENGTH = 1.5
#: The share of a member's variance that is its own.
NUGGET = 1e-4
#: How often each choice of a member is made again.
EXCHANGES = 3


def member_kernel(values: Array) -> Array:
    """Return the (members, members) prior covariance of the discrepancy at (members, ...) parameters."""
    squares = unit_distances(values, values, np.array([values.min(axis=0), values.max(axis=0)])) ** 2
    return 1 + np.exp(-squares / (2 * LENGTH**2 * (squares.mean() or 1.0))) + NUGGET * np.eye(len(values))


def kriging_weights(kernel: Array, run: list[int]) -> Array:
    """Return the (members, run members) weights that give each member's discrepancy from those that were run."""
    return np.linalg.solve(kernel[np.ix_(run, run)], kernel[run]).T


def _best_addition(kernel: Array, importance: Array, chosen: list[int]) -> int:
    left = kernel - kriging_weights(kernel, chosen) @ kernel[chosen] if chosen else kernel
    reductions = (left @ importance) ** 2 / np.maximum(np.diag(left), NUGGET / 2)
    reductions[chosen] = -1.0
    return int(np.argmax(np.round(reductions / (reductions.max() or 1.0), 6)))


def informative_members(kernel: Array, importance: Array, count: int) -> list[int]:
    """Return the members whose runs most reduce the variance of Σ importance · discrepancy."""
    if count >= len(kernel):
        return list(range(len(kernel)))
    chosen: list[int] = []
    for _ in range(count):
        chosen.append(_best_addition(kernel, importance, chosen))
    # The first choice lies in the middle, which suits only a single run. So each is chosen again beside the others.
    for _ in range(EXCHANGES * count):
        chosen = [*chosen[1:], _best_addition(kernel, importance, chosen[1:])]
    return sorted(chosen)
