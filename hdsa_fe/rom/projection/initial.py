"""The coordinates of the initial state, as a function of the inputs."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from hdsa_fe.linalg.arrays import Array
from hdsa_fe.rom.projection.scalars import INPUTS
from hdsa_fe.rom.projection.terms import Terms, apply_hessians


@dataclass(frozen=True)
class InitialState:
    """A (size,) offset, plus terms of the (inputs,) values at the start."""

    offset: Array
    terms: Terms

    def value(self, inputs: Array) -> Array:
        """Return the (size,) coordinates."""
        return self.offset + self.terms.residual([inputs[None]])[0]

    def slope(self, inputs: Array) -> Array:
        """Return their (size, inputs) derivative."""
        found = self.terms.slopes([inputs[None]], {INPUTS})
        return found[INPUTS][0] if found else np.zeros((len(self.offset), len(inputs)))

    def hessian_action(self, inputs: Array, dual: Array) -> Array:
        """Return the (inputs, inputs) second derivative of their product with a (size,) dual."""
        found = apply_hessians(self.terms.hessians([inputs[None]], dual[None]), [np.eye(len(inputs))[None]], 1)
        return found[INPUTS][0] if found else np.zeros((len(inputs),) * 2)
