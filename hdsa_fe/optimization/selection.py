"""Choosing the blocks of readings that leave a linear Gaussian model the least weighted variance."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from hdsa_fe.linalg.arrays import Array

#: The exchanges begin again from so many first choices, and each goes on for at most so many rounds.
STARTS, ROUNDS = 5, 10


class Linear(NamedTuple):
    """Unknowns with a standard normal prior.

    Attributes
    ----------
    slopes : (candidates, readings of each, unknowns)
        In multiples of the noise.
    weights : (unknowns, unknowns)
        The variance that counts is the trace of their product with the covariance.
    """

    slopes: Array
    weights: Array

    def covariance(self, chosen: Sequence[int]) -> Array:
        """Return that of the posterior."""
        rows = self.slopes[list(chosen)].reshape(-1, len(self.weights))
        return np.linalg.inv(np.eye(len(self.weights)) + rows.T @ rows)

    def left_with_each(self, chosen: Sequence[int]) -> Array:
        """Return the (candidates,) variances that are left if one more joins."""
        covariance = self.covariance(chosen)
        moved = self.slopes @ covariance
        expected = np.eye(self.slopes.shape[1]) + moved @ self.slopes.swapaxes(1, 2)
        gains = np.linalg.solve(expected, moved @ self.weights @ moved.swapaxes(1, 2))
        return np.sum(self.weights * covariance) - np.trace(gains, axis1=1, axis2=2)


def choose(models: Sequence[Linear], count: int) -> list[int]:
    """Return the candidates that leave the least variance, summed over some models.

    They are taken one by one, and then exchanged until no single exchange helps.
    """

    def left_with_each(chosen: Sequence[int]) -> Array:
        left = np.sum([model.left_with_each(chosen) for model in models], axis=0)
        left[list(chosen)] = np.inf
        return left

    found = []
    for first in np.argsort(left_with_each([]), kind="stable")[:STARTS]:
        chosen = [int(first)]
        while len(chosen) < count:
            chosen.append(int(np.argmin(left_with_each(chosen))))
        for _ in range(ROUNDS):
            before = list(chosen)
            for place in range(count):
                left = left_with_each(chosen[:place] + chosen[place + 1 :])
                if left.min() < left[chosen[place]] * (1 - 1e-9):
                    chosen[place] = int(np.argmin(left))
            if chosen == before:
                break
        found.append((left[chosen[-1]], sorted(chosen)))
    return min(found)[1]
