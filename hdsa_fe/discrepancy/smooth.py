"""A discrepancy that is smooth in the decision, and not affine, so that runs can also correct a model's curvature.

Its covariance is [1 + k(y, y')] W_u⁻¹ for steps y from the center, where k belongs to a Gaussian kernel of length ℓ in
the metric K, less its value at the center. Near the center, and for a long ℓ, k is the affine model's yᵀKy'.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from hdsa_fe.discrepancy.decision_prior import DecisionPrior
from hdsa_fe.discrepancy.posterior import Posterior
from hdsa_fe.linalg.arrays import Array
from hdsa_fe.linalg.operators import total
from hdsa_fe.optimization.reduced import AffineDiscrepancy
from hdsa_fe.spaces.states import StateSpace

#: The lengths that are tried, in units of 1 / nonlinearity; the first serves until three runs can choose.
LENGTHS = (1.5, 0.4, 0.7, 1.0, 2.2, 3.5, 6.0, 10.0)
#: The nuggets that are tried: the variance of a run's own error, as a fraction of yᵀKy.
NUGGETS = (1e-9, 1e-5, 1e-2)


def _covariances(products: Array, first: Array, second: Array, length: float) -> Array:
    """Return k from yᵀKy', yᵀKy and y'ᵀKy', without the cancellation that short steps would suffer."""
    apart, from_first, from_second = (
        np.expm1(-each / (2 * length**2)) for each in (first + second - 2 * products, first, second)
    )
    return length**2 * (apart - from_first - from_second)


@dataclass(frozen=True)
class _Kernel:
    """k between a step and those of the runs.

    Attributes
    ----------
    axes, squares : (runs, decision size), (runs,)
        K y and yᵀKy of each run.
    """

    prior: DecisionPrior
    axes: Array
    squares: Array
    length: float
    _last: dict[bytes, Array] = field(default_factory=dict, repr=False)

    def _axis(self, step: Array) -> Array:
        """Return K times a step, which costs a `Field` two solves. While all runs lie at the center, k is zero."""
        if not self.squares.any():
            return np.zeros(len(step))
        if (key := step.tobytes()) not in self._last:
            self._last.clear()
            self._last[key] = self.prior.kernel(step[None])[0]
        return self._last[key]

    def values(self, step: Array) -> Array:
        """Return the (runs,) covariances."""
        square = step @ self._axis(step)
        return _covariances(self.axes @ step, square, self.squares, self.length)

    def pulls(self, step: Array) -> tuple[Array, Array]:
        """Return the Gaussian's value, and K times the step, from each run and last from the center."""
        own = self._axis(step)
        distances = step @ own + np.append(self.squares - 2 * self.axes @ step, 0.0)
        return np.exp(-distances / (2 * self.length**2)), np.vstack([own - self.axes, own])

    def slopes(self, step: Array) -> Array:
        """Return the (runs, decision size) derivative of `values`."""
        heights, offsets = self.pulls(step)
        return heights[-1] * offsets[-1] - heights[:-1, None] * offsets[:-1]

    def hessian_action(self, step: Array, duals: Array, directions: Array) -> Array:
        """Apply the second derivative of their product with (runs,) duals to (count, decision size) directions."""
        if not self.squares.any():
            return 0 * directions
        heights, offsets = self.pulls(step)
        factors = heights * np.append(duals, -duals.sum())
        return directions @ offsets.T * factors @ offsets / self.length**2 - factors.sum() * self.prior.kernel(
            directions
        )


@dataclass(frozen=True)
class SmoothDiscrepancy(AffineDiscrepancy):
    """The fields' factors are offsets + weights k(z − center); `slopes` holds their derivative at the center."""

    weights: Array
    kernel: _Kernel

    def coefficients(self, decision: Array) -> Array:
        return self.offsets + self.weights @ self.kernel.values(decision - self.center)

    def slopes_at(self, decision: Array) -> Array:
        return self.weights @ self.kernel.slopes(decision - self.center)

    def hessian_action(self, decision: Array, duals: Array, directions: Array) -> Array:
        return self.kernel.hessian_action(decision - self.center, duals @ self.weights, directions)


def _products_of_changes(space: StateSpace, discrepancies: Sequence[Array]) -> Array:
    """Return the inner products of the data less the first. Each field counts alike, whatever its units."""
    products = np.zeros((len(space.fields), len(discrepancies), len(discrepancies)))
    for output in space.some_outputs(12):
        changes = np.array([each[output] for each in discrepancies]) - discrepancies[0][output]
        weighted = space.apply_mass(changes)
        products += [changes[:, part] @ weighted[:, part].T for part in space.slices]
    return np.sum([each / (np.trace(each) or 1.0) for each in total(products, space.comm)], axis=0)


class SmoothPosterior(Posterior):
    """See the module. The first run must be at the center, and `nonlinearity` positive."""

    def _gram(self) -> Array:
        products = self.steps @ self._slopes.T
        squares = np.diag(products)

        def covariance(length: float, nugget: float) -> Array:
            return _covariances(products, squares[:, None], squares, length) + nugget * np.diag(squares)

        choices = list(itertools.product(np.array(LENGTHS) / self.nonlinearity, NUGGETS))
        chosen, moved = choices[0], np.flatnonzero(squares > 0)
        if len(moved) > 1:
            block = np.ix_(moved, moved)
            data = _products_of_changes(self.state_prior.space, self.discrepancies)[block]
            chosen = min(choices, key=lambda choice: negative_log_likelihood(covariance(*choice)[block], data))
        self._kernel = _Kernel(self.decision_prior, self._slopes, squares, chosen[0])
        return 1 + covariance(*chosen)

    @cached_property
    def mean(self) -> SmoothDiscrepancy:
        """The posterior mean."""
        weights, fields = self._regression
        slopes = weights @ self._kernel.slopes(0 * self.center)
        return SmoothDiscrepancy(self.center, weights.sum(axis=1), slopes, fields, weights, self._kernel)

    def _components(self, constants: Array, steps: Array) -> Iterator[tuple[float, Array]]:
        """The first trajectory is δ at the end of its step, and the others are its slopes there."""
        kernel, partition = self._kernel, self.decision_prior.partition
        step = partition.whole(steps[0])
        slopes = partition.products(steps[1:], partition.own(kernel.slopes(step)))
        loadings = np.vstack([1 + kernel.values(step), slopes]) @ self._vectors.T
        for precision, loading, value in zip(self._precisions, loadings.T, self._values, strict=True):
            yield precision, np.outer(loading, loading) / value
        prior = self.decision_prior.own.kernel_products(steps)
        square = prior[0, 0]
        prior[0] = prior[:, 0] = prior[0] * np.exp(-square / (2 * kernel.length**2))
        prior[0, 0] = 1 + _covariances(square, square, square, kernel.length)
        values, vectors = np.linalg.eigh(prior - loadings / self._values @ loadings.T)
        yield 0.0, vectors * np.maximum(values, 0) @ vectors.T


def negative_log_likelihood(covariance: Array, products: Array) -> float:
    """Return minus twice the log likelihood of data with these inner products, at the variance that suits them best."""
    scales = np.sqrt(np.outer(*[np.diag(covariance)] * 2))
    values, vectors = np.linalg.eigh(covariance / scales)
    if values.min() <= 0:
        return np.inf
    misfit = np.einsum("ik,ij,jk,k", vectors, products / scales, vectors, 1 / values)
    return float(len(values) * np.log(max(misfit, 1e-300)) + np.log(values * np.diag(covariance)).sum())
