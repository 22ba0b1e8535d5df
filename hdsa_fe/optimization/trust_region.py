"""The box within which a corrected model is trusted."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from hdsa_fe.linalg.arrays import Array
from hdsa_fe.spaces.decisions import DecisionSpace

#: A step of this fraction of the radius has reached the edge.
EDGE = 0.9


class Box(NamedTuple):
    """(decision size,) bounds."""

    lower: Array
    upper: Array


class TrustRegion:
    """A box around the best run, whose half-width `radius` is a fraction of the training range."""

    def __init__(self, decisions: DecisionSpace, radius: float) -> None:
        self.decisions, self.radius = decisions, radius

    def around(self, center: Array) -> Box:
        """Return the region at a flat decision, within the bounds."""
        reach = self.radius * self.decisions.width
        return Box(np.maximum(center - reach, self.decisions.lower), np.minimum(center + reach, self.decisions.upper))

    def judge(self, step: float, improved: bool) -> None:
        """Halve the region after a step that was no better, and double it after a good one to its edge."""
        if not improved and step > 0:
            self.radius = min(self.radius, step) / 2
        elif step > EDGE * self.radius:
            self.radius *= 2
