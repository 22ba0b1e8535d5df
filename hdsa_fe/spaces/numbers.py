"""Decision spaces that need no mesh: a few numbers, and channels in time."""

from __future__ import annotations

import copy
from collections.abc import Callable, Sequence
from typing import Any, Self

import numpy as np
import scipy.sparse as sparse
from numpy.typing import ArrayLike

from hdsa_fe.errors import InputError
from hdsa_fe.linalg.arrays import Array, increasing_times, trapezoid_weights
from hdsa_fe.linalg.counts import name_list, whole_number
from hdsa_fe.linalg.operators import interval_stiffness
from hdsa_fe.spaces.decisions import DecisionSpace, Range

#: Scrambling a Halton sequence takes time and memory that grow as the square of its dimension, and count beyond this.
QUICK_HALTON = 300


class Vector(DecisionSpace):
    """A few numbers, constant in time.

    Parameters
    ----------
    names
        The number of entries, their names, or the name of the only one.
    bounds, training_range
        As in `DecisionSpace`.
    snap : callable, optional
        Maps a decision to the nearest one at which the full model can run.
    """

    _is_sampled = False

    def __init__(
        self,
        names: int | Sequence[str],
        bounds: Range = (None, None),
        training_range: Range | None = None,
        snap: Callable[[Array], ArrayLike] | None = None,
    ) -> None:
        self.names = _names(names)
        self.snap = snap
        super().__init__((len(self.names),), bounds, training_range)

    def constrain(self, matrix: Any, lower: ArrayLike | None = None, upper: ArrayLike | None = None) -> Self:
        if self.snap is not None:
            raise InputError("a decision with snap cannot have constraints, since snapping could break them")
        return super().constrain(matrix, lower, upper)

    def admissible(self, decision: Array) -> Array:
        clipped = super().admissible(decision)
        return clipped if self.snap is None else self.flat(self.snap(clipped), "the snapped decision")

    @property
    def for_sampling(self) -> Self:
        """:meta private:"""
        other = copy.copy(self)
        other._is_sampled = self.size > QUICK_HALTON
        return other

    def _unit(self, count: int, generator: np.random.Generator) -> Array:
        from scipy.stats import qmc

        if self._is_sampled:
            return qmc.LatinHypercube(self.size, seed=generator).random(count)
        # Any leading part of a Halton sequence fills the box, so the last runs can be held out.
        return qmc.Halton(self.size, seed=generator).random(count)


class TimeSeries(DecisionSpace):
    """Channels that are linear in time between knots, and constant outside them. The shape is (knots, channels).

    Parameters
    ----------
    knots : (knots,)
        The times at which the decision has a value.
    names
        The number of channels, or their names.
    bounds, training_range
        As in `DecisionSpace`.
    start : float, optional
        When the model starts, if before the first knot. The inner product then covers that time too.
    """

    def __init__(
        self,
        knots: ArrayLike,
        names: int | Sequence[str],
        bounds: Range = (None, None),
        training_range: Range | None = None,
        start: float | None = None,
    ) -> None:
        self.knots = increasing_times(knots, "the knots")
        self.names = _names(names)
        super().__init__((len(self.knots), len(self.names)), bounds, training_range)
        self.time_weights = trapezoid_weights(self.knots)
        self.time_weights[0] += 0.0 if start is None else max(self.knots[0] - start, 0.0)
        channels = sparse.identity(len(self.names))
        self.mass = sparse.kron(sparse.diags(self.time_weights), channels, format="csr")
        self.stiffness = sparse.kron(interval_stiffness(self.knots), channels, format="csr")
        self.default_smoothness = float(np.ptp(self.knots) / 2) ** 2 / 4

    def _unit(self, count: int, generator: np.random.Generator) -> Array:
        from scipy.interpolate import PchipInterpolator

        if len(self.knots) < 3:
            return generator.uniform(size=(count, self.size))
        # Independent bursts let a few runs tell the channels apart. One-sided controls rest near
        # their bound most of the time, as their optima do.
        bursts = np.linspace(self.knots[0], self.knots[-1], min(12, len(self.knots)))
        power = 4 if np.isfinite(self.lower).all() and np.isinf(self.upper).all() else 1
        values = generator.uniform(size=(count, len(bursts), self.inputs)) ** power
        return PchipInterpolator(bursts, values, axis=1)(self.knots).reshape(count, -1)


def _names(names: int | Sequence[str]) -> list[str]:
    if isinstance(names, int | float | np.number):
        return [f"z{index + 1}" for index in range(whole_number(names, "the number of entries"))]
    return name_list(names)
