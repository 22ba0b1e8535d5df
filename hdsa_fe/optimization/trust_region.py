"""The box within which a corrected model is trusted, and what the runs in it have shown of the slope."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from hdsa_fe.linalg.arrays import Array
from hdsa_fe.spaces.decisions import DecisionSpace

#: A step below this fraction of the training range, or a decrease below this of the objective, is not worth a run.
SMALL_STEP, SMALL_DECREASE = 2e-4, 1e-4
#: A step of this fraction of the radius has reached the boundary.
BOUNDARY = 0.9
#: A prediction has failed below the first ratio of actual to predicted decrease, and is good above the second.
FAILED, GOOD = 0.2, 0.7
#: Runs show the slope at a point within this many radii of them, and at a minimum within this share of the range.
NEAR, SETTLED_REACH = 3.0, 0.05
#: A direction is known if the unit steps to those runs have this much extent along it.
SPANNED = 0.15
#: The longest step of a run that is only to show a slope, as a fraction of the training range.
PROBE = 0.01


class Box(NamedTuple):
    """(decision size,) bounds."""

    lower: Array
    upper: Array


class TrustRegion:
    """A box around the best run, whose half-width `radius` is a fraction of the training range.

    Attributes
    ----------
    failed
        Whether the last step failed.
    """

    def __init__(self, decisions: DecisionSpace, radius: float) -> None:
        self.decisions, self.radius, self.failed = decisions, radius, False

    def around(self, center: Array) -> Box:
        """Return the region at a flat decision, within the bounds."""
        reach = self.radius * self.decisions.width
        return Box(np.maximum(center - reach, self.decisions.lower), np.minimum(center + reach, self.decisions.upper))

    def judge(self, step: float, predicted: float, actual: float) -> None:
        """Judge a step of some length by its two decreases.

        A failed step shrinks the radius to between a half and a quarter. A good one to the boundary doubles it.
        """
        self.failed = not actual > FAILED * predicted
        if self.failed:
            # A short step that fails shows a wrong slope, more than too wide a region.
            self.radius = max(min(self.radius, step) / 2, min(self.radius / 4, step))
        elif actual > GOOD * predicted and step > BOUNDARY * self.radius:
            self.radius *= 2

    def reach(self, settled: bool) -> float:
        """Return how near a run must be to show the slope: for the next step, or to call the center a minimum."""
        return min(NEAR * self.radius, SETTLED_REACH if settled else np.inf)

    def known_directions(self, center: Array, points: Array, settled: bool) -> Array:
        """Return orthonormal (count, decision size) directions, in units of the range, that nearby runs span."""
        steps = (points - center) / self.decisions.width
        distances = np.abs(steps).max(axis=1)
        steps = steps[(distances > 0) & (distances <= self.reach(settled))]
        _, extents, directions = np.linalg.svd(steps / np.linalg.norm(steps, axis=1)[:, None], full_matrices=False)
        return directions[extents > SPANNED]

    def probe(self, center: Array, points: Array, candidates: Array, settled: bool) -> Array | None:
        """Return a decision along the least known of (count, decision size) directions; None if none adds anything."""
        width = self.decisions.width
        known = self.known_directions(center, points, settled)
        units = candidates / width
        units = units / np.linalg.norm(units, axis=1)[:, None]
        shares = np.linalg.norm(units @ known.T, axis=1)
        length = min(PROBE, self.reach(settled) / 3)
        for unit in units[np.argsort(np.round(shares, 1), kind="stable")]:
            # Longer steps get past a decision's snapping, and the other way past a bound.
            for factor in (1, -1, 2.9, -2.9):
                point = self.decisions.admissible(center + factor * length * width * unit / np.abs(unit).max())
                if len(self.known_directions(center, np.vstack([points, point]), settled)) > len(known):
                    return point
        return None
