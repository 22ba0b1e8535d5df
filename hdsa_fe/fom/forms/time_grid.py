"""The time steps of a transient model, and the weights of the states in each."""

from __future__ import annotations

import numpy as np

from hdsa_fe.errors import InputError
from hdsa_fe.fom.forms.discrete import AHEAD, RATE, STATE, SWITCH_RATE, SWITCH_STATE
from hdsa_fe.linalg.arrays import Array

MOST_STEPS = 10**7
#: BDF2 is stable while steps grow by less than this factor. A longer one starts again with backward Euler.
MOST_GROWTH = 1 + np.sqrt(2)


def check_steps(outputs: Array, substeps: int) -> int:
    """Return the number of time steps, if it is not absurd."""
    if (steps := (len(outputs) - 1) * substeps) > MOST_STEPS:
        raise InputError(f"{steps:.3g} time steps are more than the limit of {MOST_STEPS:.0e}; use fewer substeps")
    return steps


class TimeGrid:
    """The steps between output times, of the θ rule or of BDF2.

    Each is a step of the θ rule from an *origin*, uₙ + carry (uₙ − uₙ₋₁), over a *span* of time. BDF2 has θ = 1.

    Attributes
    ----------
    times : (steps + 1,)
    lengths, middles, stages : (steps,)
        Each step's length, its middle, and the time within it at which the residual holds.
    carries, spans : (steps,)
        For the θ rule, zero and the lengths.
    even
        Whether all spans are equally long.
    """

    def __init__(self, outputs: Array, substeps: int, theta: float, is_bdf2: bool = False) -> None:
        self.outputs, self.substeps, self.theta, self.is_bdf2 = outputs, substeps, theta, is_bdf2
        steps = check_steps(outputs, substeps)
        positions = np.arange(steps + 1) / substeps
        self.times = np.interp(positions, range(len(outputs)), outputs)
        self.lengths = np.diff(self.times)
        self.middles = (self.times[1:] + self.times[:-1]) / 2
        self.stages = self.times[:-1] + theta * self.lengths
        growth = np.append(0.0, self.lengths[1:] / self.lengths[:-1])
        growth *= is_bdf2 * (growth < MOST_GROWTH)
        self.carries = growth**2 / (1 + 2 * growth)
        self.spans = self.lengths * (1 + growth) / (1 + 2 * growth)
        self.even = bool(np.ptp(self.spans) < 1e-9 * self.spans.max())

    def origin(self, step: int, current: Array, previous: Array) -> Array:
        """Return the state from which a step sets out."""
        return current + self.carries[step] * (current - previous) if self.carries[step] else current

    def extrapolation(self, step: int) -> float:
        """Return the factor of the last change that carries the state on to this step's stage."""
        return float(self.theta * self.lengths[step] / self.lengths[step - 1]) if step else 0.0

    def stencils(self) -> Array:
        """Return the (steps, 5, 3) weights of the new state and of the last two in each slot of a `Discrete`."""
        stencils = np.zeros((len(self.lengths), 5, 3))
        factors = np.array([self.extrapolation(step) for step in range(len(self.lengths))])
        stencils[:, STATE, :2] = self.theta, 1 - self.theta
        stencils[:, RATE] = np.outer(1 / self.spans, [1, -1, 0]) + np.outer(self.carries / self.spans, [0, -1, 1])
        stencils[:, AHEAD, 1], stencils[:, AHEAD, 2] = 1 + factors, -factors
        stencils[:, SWITCH_STATE, 1] = 1
        stencils[1:, SWITCH_RATE, 1:] = np.outer(1 / self.lengths[:-1], [1, -1])
        return stencils

    def output_after(self, step: int) -> int | None:
        """Return the number of the output at which a step ends, if it ends at one."""
        output, rest = divmod(step + 1, self.substeps)
        return None if rest else output
