"""The posterior of the discrepancy, as a Gaussian process that is affine in the decision."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property, partial

import numpy as np

from hdsa_fe.discrepancy.decision_prior import DecisionPrior
from hdsa_fe.discrepancy.priors import StatePrior
from hdsa_fe.errors import InputError
from hdsa_fe.linalg.arrays import Array
from hdsa_fe.linalg.lowrank import Factored
from hdsa_fe.optimization.reduced import AffineDiscrepancy


class Posterior:
    """δ given data, under the prior covariance [1 + (z − center)ᵀ K (z' − center)] W_u⁻¹.

    The parameters θ are never formed. Each eigenvector of the runs' Gram matrix is an independent
    observation of one combination of θ, and every other combination keeps its prior.
    The methods are collective.

    Parameters
    ----------
    state_prior, decision_prior
    center : (decision size,)
    points : (runs, decision size)
        Where the full model ran. They may repeat, and there may be none.
    discrepancies : sequence of (times, local_size)
        Full minus reduced trajectory at each point.
    noise_variance
        α: the noise has covariance α M_u⁻¹. Zero interpolates the data.
    nonlinearity
        Adds to each run an error with covariance (nonlinearity · yᵀKy)² W_u⁻¹, y being its step from
        the center, so that far runs do not spoil the slope there.
    """

    def __init__(
        self,
        state_prior: StatePrior,
        decision_prior: DecisionPrior,
        center: Array,
        points: Array,
        discrepancies: Sequence[Array],
        noise_variance: float,
        nonlinearity: float = 0.0,
    ) -> None:
        if len(points) != len(discrepancies) or not noise_variance >= 0:
            raise InputError("the posterior needs one discrepancy for each point, and noise that is not negative")
        self.state_prior, self.decision_prior, self.center = state_prior, decision_prior, center
        self.discrepancies = [state_prior.space.checked(values, "a discrepancy") for values in discrepancies]
        self.noise_variance, self.nonlinearity = noise_variance, nonlinearity
        self.steps = np.reshape(points, (-1, len(center))) - center
        self._slopes = decision_prior.kernel(self.steps) if len(points) else self.steps
        values, vectors = np.linalg.eigh(self._gram())
        seen = values > 1e-14 * len(values) * values.max(initial=0.0)
        self._values, self._vectors = values[seen], vectors[:, seen].T
        self._precisions = self._values / noise_variance if noise_variance else np.full(seen.sum(), np.inf)

    def _gram(self) -> Array:
        """Return the (runs, runs) prior covariance of the data, in units of the state's prior."""
        products = self.steps @ self._slopes.T
        self._nugget = (self.nonlinearity * np.diag(products)) ** 2
        return 1 + products + np.diag(self._nugget)

    def prior(self) -> Posterior:
        """Return the same process before any data."""
        return Posterior(self.state_prior, self.decision_prior, self.center, self.steps[:0], [], self.noise_variance)

    @cached_property
    def mean(self) -> AffineDiscrepancy:
        """The posterior mean."""
        weights, fields = self._regression
        return AffineDiscrepancy(self.center, weights.sum(axis=1), weights @ self._slopes, fields)

    @cached_property
    def _regression(self) -> tuple[Array, list[Array]]:
        """The (terms, runs) matrix that gives the fields' factors from the covariances with the runs; the fields."""
        weights = self._vectors / self._values[:, None]
        if self.noise_variance == 0:  # nothing is smoothed, so the data themselves serve as the fields
            return self._vectors.T @ weights, self.discrepancies
        return weights, [
            self.state_prior.smooth(np.asarray(sum(map(np.multiply, vector, self.discrepancies))), precision)
            for vector, precision in zip(self._vectors, self._precisions, strict=True)
        ]

    def _components(self, constants: Array, steps: Array) -> Iterator[tuple[float, Array]]:
        """Split the covariance of the trajectories constants[j] δ(center) + δ' steps[j].

        The steps are this rank's own entries.
        Yields pairs of a precision τ and a (count, count) matrix, which multiplies (W_u + τ M_u)⁻¹.
        """
        partition = self.decision_prior.partition
        loadings = (constants[:, None] + partition.products(steps, partition.own(self._slopes))) @ self._vectors.T
        for precision, loading, value in zip(self._precisions, loadings.T, self._values, strict=True):
            yield precision, np.outer(loading, loading) / value
        # The unseen part is projected out before it is squared, so it cannot cancel to rounding error.
        weights = loadings / self._values @ self._vectors
        constants = constants - weights.sum(axis=1)
        steps = steps - weights @ partition.own(self.steps)
        unseen = np.outer(constants, constants) + self.decision_prior.own.kernel_products(steps)
        yield 0.0, unseen + weights * self._nugget @ weights.T

    def covariance(self, decision: Array, duals: Factored, directions: Array | None = None) -> Array:
        """Return the covariance of linear functionals of δ.

        Parameters
        ----------
        decision : (decision size,)
        duals
            Functional j is ⟨duals[j], δ(decision)⟩.
        directions : (count, decision size), optional
            If given, `duals` has one more trajectory g at its end, and functional j gains ⟨g, δ' directions[j]⟩.

        Returns
        -------
        (count, count)
        """
        own = None if directions is None else self.decision_prior.partition.own(directions)
        return self.covariance_from(partial(self.state_prior.gram, duals), decision, own)

    @cached_property
    def first_norm(self) -> float:
        """The norm of the first run's discrepancy.

        :meta private:
        """
        return self.state_prior.space.norm(self.discrepancies[0])

    def _step(self, decision: Array) -> Array:
        return self.decision_prior.partition.own(decision - self.center)[None]

    def covariance_from(self, grams: Callable[[float], Array], decision: Array, directions: Array | None) -> Array:
        """Do the work of `covariance`, with own entries of the directions, and the duals' products at each precision.

        :meta private:
        """
        steps = np.vstack([self._step(decision), *([] if directions is None else [directions])])
        result = np.zeros(())
        for precision, factors in self._components(np.eye(len(steps))[0], steps):
            gram = grams(precision)
            if directions is None:
                result = result + factors[0, 0] * gram
            else:
                mixed = np.outer(gram[:-1, -1], factors[0, 1:])
                result = result + factors[0, 0] * gram[:-1, :-1] + mixed + mixed.T + gram[-1, -1] * factors[1:, 1:]
        return (result + result.T) / 2

    def variance_factor(self, decision: Array) -> float:
        """Return the variance that the runs leave to δ at a flat decision, in units of the state's prior.

        :meta private:
        """
        *_, (_, unseen) = self._components(np.ones(1), self._step(decision))
        return float(unseen[0, 0])

    def sample(self, decision: Array, generator: np.random.Generator) -> Array:
        """Draw the (times, local_size) discrepancy at a flat decision."""
        result = self.mean(decision)
        for precision, factor in self._components(np.ones(1), self._step(decision)):
            result = result + np.sqrt(max(factor[0, 0], 0.0)) * self.state_prior.sample(generator, precision)
        return result
