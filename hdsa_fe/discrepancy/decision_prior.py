"""The Gaussian prior on decisions, which says which steps are alike."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from hdsa_fe.errors import InputError
from hdsa_fe.fom.linearization import Operator
from hdsa_fe.linalg.arrays import Array
from hdsa_fe.linalg.split_matrix import inverse, times
from hdsa_fe.spaces.decisions import DecisionSpace


class DecisionPrior:
    """The covariance W⁻¹ = variance · E⁻¹, or variance · E⁻¹ M E⁻¹ for a field, with E = smoothness A + M.

    That holds for the decision divided by (decision size,) `units`. The methods act on (count, decision size) blocks;
    `own` has the same ones for this rank's own entries. They are collective for a large `Field`.
    """

    def __init__(
        self, space: DecisionSpace, variance: float = 1.0, smoothness: float | None = None, units: Array | float = 1.0
    ) -> None:
        self.space, self.variance, self.units, self.partition = space, variance, units, space.partition
        self.smoothness = space.default_smoothness if smoothness is None else smoothness
        if not (variance > 0 and self.smoothness >= 0):
            raise InputError("the decision prior needs a positive variance, and a smoothness that is not negative")
        self.own = OwnPrior(self)

    def _on_whole(self, action: Operator, rows: Array) -> Array:
        return self.partition.whole(action(self.partition.own(rows)))

    def covariance(self, duals: Array) -> Array:
        """Apply W⁻¹."""
        return self._on_whole(self.own.covariance, duals)

    def precision(self, rows: Array) -> Array:
        """Apply W."""
        return self._on_whole(self.own.precision, rows)

    def kernel(self, rows: Array) -> Array:
        """Apply K = M W⁻¹ M, the covariance of the discrepancy's slope."""
        return self._on_whole(self.own.kernel, rows)


class OwnPrior:
    """A prior's methods on (count, own entries) blocks.

    With an (own entries,) mask `free`, it is the prior of a large `Field` that is held at zero elsewhere.
    """

    def __init__(self, prior: DecisionPrior, free: Array | None = None) -> None:
        self._prior, self._space, self._free = prior, prior.space, free
        self._mask = 1.0 if free is None else free
        self._units = prior.partition.own(np.asarray(prior.units)) if np.ndim(prior.units) else prior.units
        self._mass = self._space.matrices.mass
        self._elliptic = prior.smoothness * self._space.matrices.stiffness + self._mass

    @cached_property
    def _solve(self) -> Operator:
        return inverse(self._elliptic, self._space.dimension, self._free)

    @cached_property
    def _solve_mass(self) -> Operator:
        return inverse(self._mass, self._space.dimension, self._free)

    def covariance(self, duals: Array) -> Array:
        """Apply W⁻¹."""
        rows = self._solve(duals * self._units * self._mask)
        if self._space.prior_order == 2:
            rows = self._solve(times(self._mass, rows) * self._mask)
        return self._prior.variance * rows * self._units

    def precision(self, rows: Array) -> Array:
        """Apply W."""
        duals = times(self._elliptic, rows / self._units) * self._mask
        if self._space.prior_order == 2:
            duals = times(self._elliptic, self._solve_mass(duals)) * self._mask
        return duals / self._prior.variance / self._units

    def _weighted(self, rows: Array) -> Array:
        return times(self._mass, rows / self._units) / self._units

    def kernel(self, rows: Array) -> Array:
        """Apply K."""
        return self._weighted(self.covariance(self._weighted(rows)))

    def kernel_products(self, rows: Array) -> Array:
        """Return the (count, count) products of rows under K. Symmetry halves a field's solves."""
        partition = self._prior.partition
        if self._space.prior_order != 2:
            return partition.products(rows, self.kernel(rows))
        once = self._solve(self._weighted(rows) * self._units)
        return self._prior.variance * partition.products(once, times(self._mass, once))
