"""Model parameters that are not known exactly, and the space in which some are sought along with the decision."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse as sparse
from numpy.typing import ArrayLike

from hdsa_fe.errors import InputError
from hdsa_fe.linalg.arrays import Array, finite_array
from hdsa_fe.linalg.counts import name_list
from hdsa_fe.linalg.split_matrix import gathered
from hdsa_fe.spaces.decisions import DecisionSpace, Range

#: Their training range reaches this many standard deviations from the mean.
REACH = 2.0
#: To the discrepancy's prior, a decision of many entries counts as this many parameters.
LEADING_ENTRIES = 4
#: Parameters this share of their range away from those of training count as covered.
SLACK = 0.02


class Spread(ABC):
    """Parameters that may take several values. `train` covers them all."""

    #: The values in the middle, in the shape in which the model takes its parameters.
    mean: Array

    @property
    @abstractmethod
    def range(self) -> Array:
        """The low and the high end of what training covers.

        :meta private:
        """

    def draw(self, count: int, generator: np.random.Generator) -> Array:
        """Return (count, ...) values to train at. They gather at the ends, which a model can only reach from one side.

        :meta private:
        """
        from scipy.stats import qmc

        low, high = self.range
        shares = qmc.LatinHypercube(low.size, seed=generator).random(count).reshape(count, *low.shape)
        return low + (high - low) * (1 - np.cos(np.pi * shares)) / 2

    def covers(self, values: Array) -> bool:
        """Tell whether training over it has covered some parameters.

        :meta private:
        """
        low, high = self.range.reshape(2, -1)
        if values.size != low.size:
            return False
        slack = SLACK * (high - low) + 1e-9 * np.abs(high)
        return bool((np.abs(values.ravel() - np.clip(values.ravel(), low, high)) <= slack).all())


class Box(Spread):
    """All parameters between two corners, for `train`. Equal ends fix one.

    Parameters
    ----------
    low, high
        In the shape in which the model takes its parameters.
    """

    def __init__(self, low: ArrayLike, high: ArrayLike) -> None:
        self.low = finite_array(low, "the box's low corner")
        self.high = finite_array(high, "the box's high corner")
        if self.low.shape != self.high.shape or (self.low > self.high).any() or (self.low == self.high).all():
            raise InputError("a box needs two different corners of one shape, with no low value above its high one")
        self.mean = (self.low + self.high) / 2

    @property
    def range(self) -> Array:
        """:meta private:"""
        return np.array([self.low, self.high])


class Members(Spread):
    """A list of parameters. `train` takes them in turn, and `solve` finds one decision for them all.

    Parameters
    ----------
    values : (members, ...)
    weights : (members,), optional
        How likely each is. They are scaled to sum to one; the default is equal ones.
    risk
        The level β of the conditional value at risk: what is minimised is the mean objective over the worst 1 − β of
        the weight. 0 is the plain mean.
    """

    def __init__(self, values: ArrayLike, weights: ArrayLike | None = None, risk: float = 0.0) -> None:
        self.values = finite_array(values, "the members")
        if self.values.ndim == 0 or not self.values.size:
            raise InputError("the members must be a list of parameters, with at least one")
        given = np.ones(len(self.values)) if weights is None else finite_array(weights, "the members' weights")
        if given.shape != (len(self.values),):
            raise InputError(f"give one weight for each of the {len(self.values)} members, not {given.size}")
        if (given < 0).any() or not given.any():
            raise InputError("the members' weights must not be negative, and one must be positive")
        if not 0 <= risk < 1:
            raise InputError(f"the risk level must be at least 0 and below 1, got {risk}")
        self.weights = given / given.max() / np.sum(given / given.max())
        self.risk = float(risk)
        self.mean = np.tensordot(self.weights, self.values, 1)

    @property
    def range(self) -> Array:
        """:meta private:"""
        return np.array([self.values.min(axis=0), self.values.max(axis=0)])

    def draw(self, count: int, generator: np.random.Generator) -> Array:
        """:meta private:"""
        if count >= len(self.values):
            return self.values[np.arange(count) % len(self.values)]
        return self.values[generator.permutation(len(self.values))[:count]]

    def covers(self, values: Array) -> bool:
        """:meta private:"""
        return super().covers(values) and bool(unit_distances(values[None], self.values, self.range).min() <= SLACK)


def unit_distances(first: Array, second: Array, ends: Array) -> Array:
    """Return the (first, second) distances between parameters, each entry in units of its range between two ends."""
    spans = np.ptp(np.reshape(ends, (2, -1)), axis=0)
    steps = np.reshape(first, (len(first), 1, -1)) - np.reshape(second, (len(second), -1))
    return np.linalg.norm(steps / np.where(spans > 0, spans, np.inf), axis=2)


class Uncertain(Spread):
    """Model parameters with a Gaussian prior. `solve` estimates them with the decision, and `train` covers their range.

    Parameters
    ----------
    mean
        In the shape in which the model takes its parameters.
    deviation
        The standard deviation of each. Zero fixes one.
    names
        One for each, for the report.
    bounds : (lower, upper)
        No run is made beyond these; None leaves a side open.
    """

    def __init__(
        self, mean: ArrayLike, deviation: ArrayLike, names: Sequence[str] | None = None, bounds: Range = (None, None)
    ) -> None:
        self.mean = finite_array(mean, "the parameters' mean")
        try:
            self.deviation, self.lower, self.upper = (
                np.broadcast_to(np.asarray(default if given is None else given, dtype=float), self.mean.shape)
                for given, default in zip((deviation, *bounds), (np.nan, -np.inf, np.inf), strict=True)
            )
        except (TypeError, ValueError) as error:
            raise InputError(f"the deviation and a pair of bounds must fit the parameters {self.mean.shape}") from error
        if not (np.isfinite(self.deviation) & (self.deviation >= 0)).all() or not self.deviation.any():
            raise InputError("the parameters' deviations must be finite and not negative, and one must be positive")
        if not ((self.lower <= self.mean) & (self.mean <= self.upper) & (self.lower < self.upper)).all():
            raise InputError("the parameters' mean must lie within their bounds, and those must differ")
        self.names = (
            [f"parameter {index + 1}" for index in range(self.mean.size)] if names is None else name_list(names)
        )
        if len(set(self.names)) != len(self.names) or len(self.names) != self.mean.size:
            raise InputError(f"give a list of {self.mean.size} different names, one for each parameter")

    @property
    def free(self) -> Array:
        """Which of them are estimated, as a mask.

        :meta private:
        """
        return np.asarray(self.deviation > 0)

    def intervals(self, estimate: Array, reach: Array) -> dict[str, tuple[float, float]]:
        """Return the interval around each estimated one, within its bounds and under its name.

        :meta private:
        """
        ends = np.clip([estimate - reach, estimate + reach], self.lower, self.upper).reshape(2, -1)
        rows = zip(self.names, ends.T.tolist(), self.free.ravel(), strict=True)
        return {name: (low, high) for name, (low, high), is_free in rows if is_free}

    @property
    def range(self) -> Array:
        """:meta private:"""
        return np.clip([self.mean - REACH * self.deviation, self.mean + REACH * self.deviation], self.lower, self.upper)


class Joint(DecisionSpace):
    """A flat decision, followed by the parameters that are estimated. Such a *point* is the variable of a search."""

    def __init__(self, inner: DecisionSpace, uncertain: Uncertain) -> None:
        self.inner, self.uncertain, free = inner, uncertain, uncertain.free
        bounds = self.join(inner.lower, uncertain.lower), self.join(inner.upper, uncertain.upper)
        low, high = uncertain.range
        super().__init__((len(bounds[0]),), bounds, (self.join(inner.low, low), self.join(inner.high, high)))
        self.names = [*inner.names, *np.array(uncertain.names)[free.ravel()].tolist()]
        self.knots, self.time_weights = inner.knots, inner.time_weights
        self.prior_order, self.default_smoothness = inner.prior_order, inner.default_smoothness
        own = sparse.identity(int(free.sum())) * inner.mass.trace() / min(inner.size, LEADING_ENTRIES)
        self.mass = sparse.block_diag([inner.mass, own], format="csr")
        self.stiffness = self.padded(inner.stiffness)
        rows = sparse.csr_matrix(inner.constraints.matrix, copy=True)
        rows.resize(rows.shape[0], self.size)
        self.constraints = replace(inner.constraints, matrix=rows, width=self.width)
        self._interior = self.join(inner._interior, uncertain.mean)

    @property
    def inputs(self) -> int:
        return self.inner.inputs

    def join(self, decision: Array, parameters: Array) -> Array:
        """Return the point of a flat decision and all parameters."""
        return np.append(decision, np.asarray(parameters)[self.uncertain.free])

    def split(self, point: Array) -> tuple[Array, Array]:
        """Undo `join`."""
        parameters = self.uncertain.mean.copy()
        parameters[self.uncertain.free] = point[self.inner.size :]
        return point[: self.inner.size], parameters

    def padded(self, matrix: Any) -> sparse.csr_matrix:
        """Extend a square matrix over the decision by zeros."""
        return sparse.block_diag(
            [gathered(matrix), sparse.csr_matrix((self.size - self.inner.size,) * 2)], format="csr"
        )

    def meaning(self) -> dict[str, Any]:
        return self.inner.meaning() | {"estimated": self.uncertain.free.ravel().tolist()}

    def admissible(self, decision: Array) -> Array:
        own, parameters = self.split(np.clip(decision, self.lower, self.upper))
        return self.join(self.inner.admissible(own), parameters)

    def _unit(self, count: int, generator: np.random.Generator) -> Array:
        from scipy.stats import qmc

        parameters = qmc.LatinHypercube(self.size - self.inner.size, seed=generator).random(count)
        return np.hstack([self.inner.partition.whole(self.inner._unit(count, generator)), parameters])
