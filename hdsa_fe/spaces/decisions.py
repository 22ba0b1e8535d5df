"""Decision spaces: the shape, inner product, bounds and training design of what is optimised.

Decisions are NumPy arrays that every rank holds. Inside the toolkit they are flat.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import scipy.sparse as sparse
from numpy.typing import ArrayLike

from hdsa_fe.errors import InputError
from hdsa_fe.linalg.arrays import Array, finite_array, increasing_times, interpolation_matrix, trapezoid_weights
from hdsa_fe.linalg.memory import require_memory
from hdsa_fe.linalg.operators import interval_stiffness

Range = tuple[Any, Any]
#: Drawing a design holds about this many copies of it.
DESIGN_COPIES = 5


class DecisionSpace:
    """Base of `Vector`, `TimeSeries` and `Field`.

    Parameters
    ----------
    shape
        The shape of a decision.
    bounds : (lower, upper)
        Numbers or arrays that broadcast to `shape`; None leaves a side open.
    training_range : (low, high), optional
        Where training decisions are drawn. The default is `bounds`, which must then be finite.

    Attributes
    ----------
    mass, stiffness : (size, size) sparse
        The inner product, and the roughness that the default prior penalises.
    lower, upper, low, high : (size,)
        The bounds and the training range.
    """

    knots = np.zeros(1)
    #: The prior covariance is E⁻¹ (M E⁻¹)^(prior_order - 1), with E = smoothness A + M.
    prior_order = 1
    default_smoothness = 0.0
    names: list[str]

    def __init__(self, shape: tuple[int, ...], bounds: Range, training_range: Range | None) -> None:
        self.shape = shape
        self.size = int(np.prod(shape))
        if self.size < 1:
            raise InputError("a decision needs at least one entry")
        self.mass = sparse.identity(self.size, format="csr")
        self.stiffness = 0 * self.mass
        self.lower, self.upper = self._range(bounds, "bounds")
        self.low, self.high = self._range(training_range or bounds, "training_range")
        if not np.isfinite(self.high - self.low).all():
            raise InputError("give finite bounds, or a finite training_range that says how large decisions are")
        if (self.low < self.lower).any() or (self.high > self.upper).any():
            raise InputError("training_range must lie within the bounds")

    def _range(self, pair: Range, name: str) -> tuple[Array, Array]:
        try:
            lower, upper = (
                np.broadcast_to(np.asarray(default if side is None else side, dtype=float), self.shape).flatten()
                for side, default in zip(pair, (-np.inf, np.inf), strict=True)
            )
        except (TypeError, ValueError) as error:
            raise InputError(f"{name} must be a pair of numbers, or of arrays of shape {self.shape}") from error
        if not (lower < upper).all():
            raise InputError(f"{name}: every lower value must be below its upper value")
        return lower, upper

    @property
    def inputs(self) -> int:
        """The number of values that a model sees at one time."""
        return self.size // len(self.knots)

    @property
    def width(self) -> Array:
        """The (size,) extent of the training range: the unit in which steps are measured."""
        return self.high - self.low

    def distance(self, first: Array, second: Array) -> float:
        """Return the largest difference between two flat decisions, as a fraction of the training range."""
        return float(np.abs((first - second) / self.width).max())

    def meaning(self) -> dict[str, Any]:
        """Return, as JSON data, what the entries stand for; the bounds are no part of that. Collective."""
        return {"names": self.names, "knots": self.knots.tolist()}

    def former_order(self) -> Array:
        """Return where each entry stands in a file that records no geometry. Collective."""
        return np.arange(self.size)

    def flat(self, decision: ArrayLike, name: str = "the decision") -> Array:
        """Return a finite decision of the right shape as a (size,) copy."""
        values = finite_array(decision, name)
        if values.shape not in (self.shape, (self.size,)):
            raise InputError(f"{name} must have shape {self.shape}, got {values.shape}")
        return values.ravel()

    def interpolation(self, times: ArrayLike) -> Array:
        """Return the (times, knots) matrix that gives the model's inputs from a (knots, inputs) decision."""
        return interpolation_matrix(self.knots, times)

    def admissible(self, decision: Array) -> Array:
        """Return the nearest flat decision at which the full model may run."""
        return np.clip(decision, self.lower, self.upper)

    def design(self, count: int, generator: np.random.Generator) -> Array:
        """Draw (count, size) training decisions."""
        require_memory(DESIGN_COPIES * 8.0 * count * self.size, f"a design of {count} decisions", "ask for fewer")
        drawn = self.low + self.width * self._unit(count, generator)
        return np.array([self.admissible(row) for row in drawn])

    def typical_steps(self) -> Array:
        """Return fixed (32, size) steps from the mean of the training design to its points."""
        drawn = (self.high - self.low) * self._unit(32, np.random.default_rng(0))
        return drawn - drawn.mean(axis=0)

    def _unit(self, count: int, generator: np.random.Generator) -> Array:
        """Draw (count, size) values in [0, 1]."""
        raise NotImplementedError


class Vector(DecisionSpace):
    """A few numbers, constant in time.

    Parameters
    ----------
    names
        The number of entries, or their names.
    bounds, training_range
        As in `DecisionSpace`.
    snap : callable, optional
        Maps a decision to the nearest one at which the full model can run.
    """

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

    def admissible(self, decision: Array) -> Array:
        clipped = super().admissible(decision)
        return clipped if self.snap is None else self.flat(self.snap(clipped), "the snapped decision")

    def _unit(self, count: int, generator: np.random.Generator) -> Array:
        from scipy.stats import qmc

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
        weights = trapezoid_weights(self.knots)
        weights[0] += 0.0 if start is None else max(self.knots[0] - start, 0.0)
        channels = sparse.identity(len(self.names))
        self.mass = sparse.kron(sparse.diags(weights), channels, format="csr")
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
    return [f"z{index + 1}" for index in range(names)] if isinstance(names, int | np.integer) else list(names)
