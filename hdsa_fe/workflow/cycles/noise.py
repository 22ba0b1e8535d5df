"""How fast a twin's parameters drift, and how wrong its model is. Both are learned from cycle to cycle."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from hdsa_fe.linalg.arrays import Array
from hdsa_fe.workflow.cycles.assimilation import Assimilated

#: Unless the user says, a parameter is first taken to drift by this many of its prior's deviations over a horizon.
USUAL_DRIFT = 0.5
#: The weight of the latest cycle in what is learned.
RATE = 0.3
#: The drift stays within these multiples of its first value.
DRIFTS = (0.5, 8.0)
#: No model is taken to be closer to its plant than the first share, nor further than the second.
ERRORS = (0.005, 0.3)


@dataclass(frozen=True)
class Noise:
    """Expectation maximisation, one step for each cycle.

    Attributes
    ----------
    drift : (estimated,)
        The deviation of each parameter's change over one unit of time, as it was first taken.
    growth : (estimated,)
        The factor that the readings have put on that.
    error
        The model's error against the plant, as a share of the state.
    misfit
        A running mean of that of `Assimilated`.
    """

    drift: Array
    growth: Array
    error: float
    misfit: float = 1.0

    def over(self, span: float) -> Array:
        """Return the (estimated,) deviations of the change over a span of time."""
        return self.drift * self.growth * np.sqrt(span)

    def after(self, found: Assimilated, least_error: float) -> Noise:
        """Return what holds after a cycle. `least_error` is the reduced model's own."""
        if np.isnan(found.misfit):
            return self
        growth = np.clip(self.growth * np.sqrt(1 - RATE + RATE * found.drifted), *DRIFTS)
        # A few readings that fit by chance say less than many.
        rate = RATE * min(found.is_used.sum() / 20, 1.0)
        error = self.error * np.clip(found.misfit, 0.25, 4.0) ** (2 * rate)
        error = float(np.clip(error, min(max(least_error, ERRORS[0]), ERRORS[1]), ERRORS[1]))
        return replace(self, growth=growth, error=error, misfit=(1 - rate) * self.misfit + rate * found.misfit)
