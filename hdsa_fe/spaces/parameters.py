"""Model parameters that are not known exactly, and the space in which they are sought along with the decision."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse as sparse
from numpy.typing import ArrayLike

from hdsa_fe.errors import InputError
from hdsa_fe.linalg.arrays import Array, finite_array
from hdsa_fe.spaces.decisions import DecisionSpace, Range

#: Their training range reaches this many standard deviations from the mean.
REACH = 2.0
#: To the discrepancy's prior, a decision of many entries counts as this many parameters.
LEADING_ENTRIES = 4


class Uncertain:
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
        self.names = [f"parameter {index + 1}" for index in range(self.mean.size)] if names is None else list(names)
        if isinstance(names, str) or len(set(self.names)) != len(self.names) or len(self.names) != self.mean.size:
            raise InputError(f"give a list of {self.mean.size} different names, one for each parameter")

    @property
    def free(self) -> Array:
        """Which of them are estimated, as a mask.

        :meta private:
        """
        return np.asarray(self.deviation > 0)

    @property
    def range(self) -> Array:
        """The low and the high end of what training covers.

        :meta private:
        """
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
        return sparse.block_diag([matrix, sparse.csr_matrix((self.size - self.inner.size,) * 2)], format="csr")

    def meaning(self) -> dict[str, Any]:
        return self.inner.meaning() | {"estimated": self.uncertain.free.ravel().tolist()}

    def admissible(self, decision: Array) -> Array:
        own, parameters = self.split(np.clip(decision, self.lower, self.upper))
        return self.join(self.inner.admissible(own), parameters)

    def _unit(self, count: int, generator: np.random.Generator) -> Array:
        from scipy.stats import qmc

        parameters = qmc.LatinHypercube(self.size - self.inner.size, seed=generator).random(count)
        return np.hstack([self.inner._unit(count, generator), parameters])
