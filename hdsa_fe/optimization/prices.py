"""The augmented Lagrangian's term for quantities that must stay between two sides."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from hdsa_fe.linalg.arrays import Array


@dataclass(frozen=True)
class Prices:
    """Each quantity q costs (ρ/2) dist(q + λ/ρ, [lower, upper])² − λ²/(2ρ), or λ (q − side) if ρ = 0.

    Attributes
    ----------
    lower, upper, multipliers
        Of the quantities' shape. A multiplier λ is positive at the upper side, and negative at the lower.
    stiffness
        ρ.
    """

    lower: Array
    upper: Array
    multipliers: Array
    stiffness: float = 0.0

    def __getitem__(self, rows: Any) -> Prices:
        return Prices(self.lower[rows], self.upper[rows], self.multipliers[rows], self.stiffness)

    def excess(self, quantities: Array) -> Array:
        """Return by how much each lies above its upper side, or as a negative number below its lower."""
        return quantities - np.clip(quantities, self.lower, self.upper)

    def slopes(self, quantities: Array) -> Array:
        """Return the costs' derivatives, which are the next multipliers."""
        if self.stiffness == 0:
            return self.multipliers
        return self.stiffness * self.excess(quantities + self.multipliers / self.stiffness)

    def costs(self, quantities: Array) -> Array:
        """Return the cost of each."""
        if self.stiffness == 0:
            sides = np.where(self.multipliers > 0, self.upper, np.where(self.multipliers < 0, self.lower, 0.0))
            return self.multipliers * (quantities - sides)
        slopes = self.slopes(quantities)
        return (slopes - self.multipliers) * (slopes + self.multipliers) / (2 * self.stiffness)

    def curvatures(self, quantities: Array) -> Array:
        """Return the costs' second derivatives."""
        return self.stiffness * ((self.slopes(quantities) != 0) | (self.lower == self.upper))

    def updated(self, quantities: Array) -> tuple[Prices, Array]:
        """Return the next prices, and how far each quantity is from being either free or on its side."""
        slopes = self.slopes(quantities)
        return replace(self, multipliers=slopes), (slopes - self.multipliers) / self.stiffness
