"""The augmented Lagrangian's term for quantities that must stay between two sides."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from hdsa_fe.linalg.arrays import Array


@dataclass(frozen=True)
class Multipliers:
    """Each quantity q costs (ρ/2) dist(q + λ/ρ, [lower, upper])² − λ²/(2ρ), or λ (q − side) if ρ = 0.

    Attributes
    ----------
    lower, upper, values
        Of the quantities' shape. A Lagrange multiplier λ is positive at the upper side, and negative at the lower.
    penalty
        The penalty parameter ρ.
    """

    lower: Array
    upper: Array
    values: Array
    penalty: float = 0.0

    def __getitem__(self, rows: Any) -> Multipliers:
        return Multipliers(self.lower[rows], self.upper[rows], self.values[rows], self.penalty)

    def excess(self, quantities: Array) -> Array:
        """Return by how much each lies above its upper side, or as a negative number below its lower."""
        return quantities - np.clip(quantities, self.lower, self.upper)

    def slopes(self, quantities: Array) -> Array:
        """Return the costs' derivatives, which are the next multipliers."""
        if self.penalty == 0:
            return self.values
        return self.penalty * self.excess(quantities + self.values / self.penalty)

    def costs(self, quantities: Array) -> Array:
        """Return the cost of each."""
        if self.penalty == 0:
            sides = np.where(self.values > 0, self.upper, np.where(self.values < 0, self.lower, 0.0))
            return self.values * (quantities - sides)
        slopes = self.slopes(quantities)
        return (slopes - self.values) * (slopes + self.values) / (2 * self.penalty)

    def curvatures(self, quantities: Array) -> Array:
        """Return the costs' second derivatives."""
        return self.penalty * ((self.slopes(quantities) != 0) | (self.lower == self.upper))

    def updated(self, quantities: Array) -> tuple[Multipliers, Array]:
        """Return the next multipliers, and each quantity's violation of complementarity, (λ_next − λ)/ρ."""
        slopes = self.slopes(quantities)
        return replace(self, values=slopes), (slopes - self.values) / self.penalty
