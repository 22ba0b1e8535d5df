"""The covariance between two runs at one output time, and the hyperparameters of greatest marginal likelihood.

With features f and weights w it is a₀ + a₁ Σ w f f' + a₂ m(Σ w (f − f')² / ℓ²), where m is Matérn's function of order
5/2. Each factor a is itself a covariance between the runs' parameters.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import scipy.optimize

from hdsa_fe.linalg.arrays import Array
from hdsa_fe.rom.gaussian_process.features import Features

#: What is rough in the parameters is correlated over about this share of their range.
ROUGH = 0.03
#: The likelihood is taken at up to so many outputs.
MOST_OUTPUTS = 50
#: The precision of the logarithms around their first guess, and how far they may fall and rise from it.
PRECISION, FALL, RISE = 0.02, 12.0, 7.0
#: The data count as blurred by this share of their variance. Exact ones would reward an ever smaller scale.
BLUR = 1e-7
#: The step of differences in those logarithms.
STEP = 1e-6


def matern(squares: Array, order: int = 0) -> Array:
    """Return the function of a squared distance, or its first or second derivative in that square."""
    root = np.sqrt(5 * squares)
    factor = 1 + root + root**2 / 3 if order == 0 else -5 / 6 * (1 + root) if order == 1 else 25 / 12
    return factor * np.exp(-root)


class Kernel(NamedTuple):
    """Its hyperparameters.

    Attributes
    ----------
    nonlinearity, sharpness, noise
        The size of a₂, 1/ℓ², and the variance of a run's own error.
    smooth, rough : (3,)
        The shares by which each factor varies with the parameters, over a long and over a short distance.
    relevance : (varied parameters,)
    """

    nonlinearity: float
    sharpness: float
    noise: float
    smooth: Array
    rough: Array
    relevance: Array

    @staticmethod
    def first_guess(parameters: int) -> Array:
        """Return the logarithms for so many varied parameters, before any data."""
        return np.append([-1.0, 0, -8, 0, -2, -2, -4, -6, -6], np.zeros(parameters))

    @classmethod
    def of(cls, logarithms: Array) -> Kernel:
        """Take logarithms in the order of the attributes."""
        values = np.exp(logarithms)
        return cls(values[0], values[1], values[2], values[3:6], values[6:9], values[9:])

    def factors(self, first: Array, second: Array) -> Array:
        """Return the (3, first, second) factors a between (runs, varied) parameters in units of their range."""
        squares = (first[:, None] - second) ** 2
        smooth = np.multiply.outer(self.smooth, matern(squares @ self.relevance))
        rough = np.multiply.outer(self.rough, matern(squares.sum(axis=2) / ROUGH**2))
        return np.array([1.0, 1.0, self.nonlinearity])[:, None, None] * (1 + smooth + rough)

    def parts(self, first: Array, second: Array, weights: Array) -> tuple[Array, Array]:
        """Return the (times, first, second) products and squared distances of (times, runs, features) values."""
        weighted = first * weights[:, None]
        products = weighted @ second.swapaxes(1, 2)
        own = np.sum(weighted * first, axis=2)
        other = np.sum(second**2 * weights[:, None], axis=2)
        return products, self.sharpness * np.maximum(own[:, :, None] + other[:, None] - 2 * products, 0.0)


def covariance(factors: Array, products: Array, squares: Array) -> Array:
    """Combine the output of `Kernel.factors` and `Kernel.parts`."""
    return factors[0] + factors[1] * products + factors[2] * matern(squares)


def _pulled_back(function: Callable[[Array], Array], logarithms: Array, dual: Array) -> Array:
    """Return the gradient of dual · function, which is cheap beside the covariances, by forward differences."""
    value = function(logarithms)
    steps = STEP * np.eye(len(logarithms))
    return np.array([np.vdot(dual, function(logarithms + step) - value) for step in steps]) / STEP


class Likelihood:
    """The negative log marginal likelihood, with the variance that suits each output and field best.

    Parameters
    ----------
    features
    inputs, targets : (times, runs, features), (times, runs, coordinates)
    parameters : (runs, varied)
    fields
        The slices of the coordinates.
    """

    def __init__(self, features: Features, inputs: Array, targets: Array, parameters: Array, fields: Sequence[slice]):
        self._features, self._parameters, self._fields = features, parameters, fields
        self._outputs = np.unique(np.linspace(0, len(inputs) - 1, MOST_OUTPUTS).round().astype(int))
        self._inputs, self._targets = inputs[self._outputs], targets[self._outputs]
        sizes = self._by_field(self._targets**2)
        largest = np.where(sizes.any(axis=0), sizes.max(axis=0), 1.0)
        # An output that hardly varies says little, however well it is predicted.
        self._shares = np.sqrt(sizes / largest) / (np.sqrt(sizes / largest).sum() or 1.0)
        self._blur = BLUR * (sizes + 1e-7 * largest) / len(parameters)
        self._count = len(own := Kernel.first_guess(parameters.shape[1]))
        self._guess = np.append(own, features.first_guess())

    def _by_field(self, values: Array) -> Array:
        return np.transpose([values[..., part].sum(axis=(1, 2)) for part in self._fields])

    def __call__(self, logarithms: Array) -> tuple[float, Array]:
        """Return the value and the gradient, with those of the logarithms' prior."""
        of_kernel, of_features = np.split(logarithms, [self._count])
        kernel = Kernel.of(of_kernel)
        inputs = self._inputs
        runs = len(self._parameters)

        def factors_of(values: Array) -> Array:
            return Kernel.of(values).factors(self._parameters, self._parameters)

        def weights_of(values: Array) -> Array:
            return self._features.weights(values, self._outputs)

        factors = factors_of(of_kernel)
        products, squares = kernel.parts(inputs, inputs, weights_of(of_features))
        inverse, determinants = inverted(covariance(factors, products, squares), kernel.noise)
        solved = inverse @ self._targets
        misfits = self._by_field(solved * self._targets) + self._blur * np.einsum("tii->t", inverse)[:, None]
        value = np.sum(self._shares * (runs * np.log(misfits) + determinants[:, None])) / 2

        sizes = [part.stop - part.start for part in self._fields]
        scaled = solved * np.repeat(self._shares / misfits, sizes, axis=1)[:, None]
        in_misfits = scaled @ solved.swapaxes(1, 2)
        in_misfits += np.sum(self._shares * self._blur / misfits, axis=1)[:, None, None] * inverse @ inverse
        in_covariance = (self._shares.sum(axis=1)[:, None, None] * inverse - runs * in_misfits) / 2
        in_squares = in_covariance * factors[2] * matern(squares, 1)
        in_products = in_covariance * factors[1] - 2 * kernel.sharpness * in_squares
        in_products[:, range(runs), range(runs)] += 2 * kernel.sharpness * in_squares.sum(axis=2)
        in_factors = np.array([np.sum(in_covariance * part, axis=0) for part in (1.0, products, matern(squares))])
        in_kernel = _pulled_back(factors_of, of_kernel, in_factors)
        in_kernel[1:3] += np.vdot(in_squares, squares), kernel.noise * np.einsum("tii->", in_covariance)
        in_features = _pulled_back(weights_of, of_features, np.sum(in_products @ inputs * inputs, axis=1))
        offsets = logarithms - self._guess
        return value + PRECISION * offsets @ offsets / 2, np.append(in_kernel, in_features) + PRECISION * offsets

    def best(self, start: Array | None) -> Array:
        """Return the kernel's logarithms followed by the features', from a search that may begin at earlier ones."""
        first = start if start is not None and start.shape == self._guess.shape else self._guess
        bounds = np.transpose([self._guess - FALL, self._guess + RISE])
        options = {"maxiter": 40, "ftol": 1e-4}
        return scipy.optimize.minimize(self, first, jac=True, method="L-BFGS-B", bounds=bounds, options=options).x


def inverted(covariances: Array, noise: float) -> tuple[Array, Array]:
    """Return the inverses and the log determinants of (times, runs, runs) covariances with the noise added."""
    # Runs at an optimum nearly repeat one another, so rounding needs a nugget of its own.
    nuggets = noise + 1e-11 * np.einsum("tii->t", covariances) / covariances.shape[1]
    factors = np.linalg.cholesky(covariances + nuggets[:, None, None] * np.eye(covariances.shape[1]))
    roots = np.linalg.inv(factors)
    return roots.swapaxes(1, 2) @ roots, 2 * np.log(np.einsum("tii->ti", factors)).sum(axis=1)
