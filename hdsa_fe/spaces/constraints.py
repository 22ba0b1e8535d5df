"""Linear constraints on a decision, and the nearest decision that keeps them."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sparse
import scipy.sparse.linalg

from hdsa_fe.linalg.arrays import Array

#: In units of a row: it is kept if broken by less than the first, and holds a decision that is nearer than the second.
KEPT, HOLDING = 1e-10, 1e-6
#: The most attempts to land on the constraints exactly.
LANDINGS = 8


@dataclass(frozen=True, eq=False)
class Constraints:
    """lower ≤ matrix @ z ≤ upper. Each row is scaled so that a unit step in z / width changes it by at most 1.

    Attributes
    ----------
    matrix : (rows, decision size) sparse
    lower, upper : (rows,)
    width : (decision size,)
    """

    matrix: sparse.csr_matrix
    lower: Array
    upper: Array
    width: Array

    def joined(self, matrix: sparse.csr_matrix, lower: Array, upper: Array) -> Constraints:
        """Return these constraints with more rows, of which none is zero."""
        units = scipy.sparse.linalg.norm(matrix @ sparse.diags(self.width), axis=1)
        rows = sparse.vstack([self.matrix, sparse.diags(1 / units) @ matrix], format="csr")
        return Constraints(rows, np.append(self.lower, lower / units), np.append(self.upper, upper / units), self.width)

    def __len__(self) -> int:
        return len(self.lower)

    @cached_property
    def equalities(self) -> Array:
        """The (count, decision size) rows whose two sides are equal."""
        return self.matrix[self.lower == self.upper].toarray()

    @cached_property
    def rank(self) -> int:
        """The number of independent equalities."""
        return int(np.linalg.matrix_rank(self.equalities * self.width)) if len(self.equalities) else 0

    def are_kept(self, decision: Array) -> bool:
        """Tell whether a flat decision keeps them, but for rounding."""
        values = self.matrix @ decision
        rounding = 1e-14 * (abs(self.matrix) @ np.abs(decision))
        return bool((np.abs(values - np.clip(values, self.lower, self.upper)) <= KEPT + rounding).all())

    def holding(self, decision: Array) -> Array:
        """Return the (count, decision size) rows that are at one of their sides."""
        values = self.matrix @ decision
        return self.matrix[np.minimum(values - self.lower, self.upper - values) < HOLDING].toarray()

    def interior(self, lower: Array, upper: Array) -> Array | None:
        """Return a flat decision near the middle of a box that keeps them with room to spare, if any keeps them."""
        from scipy.optimize import linprog

        middle = np.clip(np.zeros(len(lower)), lower, upper)
        middle = np.where(np.isfinite(upper - lower), np.nan_to_num(lower / 2) + np.nan_to_num(upper / 2), middle)
        scaled = self.matrix @ sparse.diags(self.width)
        offset = self.matrix @ middle
        loose = 1.0 * (self.lower < self.upper)
        sides = np.append(self.upper - offset, offset - self.lower)
        # The last variable is the room that every inequality has.
        rows = sparse.hstack([sparse.vstack([scaled, -scaled]), np.tile(loose, 2)[:, None]], format="csr")
        box = np.vstack([((np.array([lower, upper]) - middle) / self.width).T, (0.0, 1.0)])
        given = np.isfinite(sides)
        found = linprog(-np.eye(1, len(box), len(lower))[0], rows[given], sides[given], bounds=box)
        if not found.success:
            return None
        room = loose * found.x[-1] / 2
        return Constraints(self.matrix, self.lower + room, self.upper - room, self.width).nearest(middle, lower, upper)

    def nearest(self, decision: Array, lower: Array, upper: Array) -> Array:
        """Return the nearest flat decision that keeps them within a box, in units of the width. There must be one."""
        from scipy.optimize import Bounds, minimize

        if self.are_kept(clipped := np.clip(decision, lower, upper)):
            return clipped
        values = self.matrix @ decision
        transposed = self.matrix.T.tocsr()
        sides = np.append(self.upper - values, values - self.lower)
        given = np.isfinite(sides)
        sides = np.nan_to_num(sides, posinf=0.0)

        def step(multipliers: Array) -> Array:
            forces = transposed @ (multipliers[: len(self)] - multipliers[len(self) :])
            return np.clip(-(self.width**2) * forces, lower - decision, upper - decision)

        def dual(multipliers: Array) -> tuple[float, Array]:
            moved = step(multipliers)
            change = self.matrix @ moved
            slack = sides - np.append(change, -change)
            return multipliers @ slack - np.sum((moved / self.width) ** 2) / 2, slack

        bounds = Bounds(0, np.where(given, np.inf, 0.0))
        options = {"ftol": 0.0, "gtol": KEPT, "maxiter": 5000}
        multipliers = minimize(dual, 0 * sides, jac=True, method="L-BFGS-B", bounds=bounds, options=options).x
        return self.landed(
            decision + step(multipliers), multipliers[: len(self)] - multipliers[len(self) :], lower, upper
        )

    def landed(self, decision: Array, multipliers: Array, lower: Array, upper: Array) -> Array:
        """Move a flat decision that nearly keeps them onto the sides with (rows,) multipliers, within the bounds."""
        side = np.sign(multipliers)
        decision = np.clip(decision, lower, upper)
        for _ in range(LANDINGS):
            values = self.matrix @ decision
            side = np.where(values > self.upper, 1, np.where(values < self.lower, -1, side))
            held = (side != 0) | (self.lower == self.upper)
            residuals = np.where(side > 0, self.upper, self.lower)[held] - values[held]
            free = self.width * (np.minimum(decision - lower, upper - decision) > KEPT * self.width)
            rows = self.matrix[held] @ sparse.diags(free)
            change = scipy.sparse.linalg.lsqr(rows, residuals, atol=1e-13, btol=1e-13, iter_lim=10 * len(free))[0]
            decision = np.clip(decision + free * change, lower, upper)
            if self.are_kept(decision):
                break
        return decision
