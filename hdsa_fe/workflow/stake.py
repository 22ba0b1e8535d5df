"""What is at stake in a decision: the size against which errors, gains and warnings are judged.

|J| will not do alone, since a fixed cost changes that and no decision. So it is capped by a share of what the optimum
gains over the decisions of the training design.
"""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

#: That share, and the number of decisions that show the gain.
SHARE, COMPARED = 0.1, 3


def most_at_stake(value: float, in_design: Iterable[float]) -> float:
    """Return the cap, from the objective near its optimum and at some decisions of the design."""
    gains = [abs(each - value) for each in in_design if np.isfinite(each - value)]
    return SHARE * float(np.median(gains)) if any(gains) else np.inf
