"""The process given the training runs."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property

import numpy as np

from hdsa_fe.linalg.arrays import Array
from hdsa_fe.rom.gaussian_process.features import Features
from hdsa_fe.rom.gaussian_process.kernel import Kernel, covariance, inverted
from hdsa_fe.rom.gaussian_process.prediction import Expansion, Prediction


def features_of(arrays: Mapping[str, Array]) -> Features:
    """Return those of a process' arrays."""
    return Features(*(arrays[name] for name in ("times", "knots", "origin", "width", "feedback")))


class Process:
    """All that does not depend on the online parameters. It is the same on every rank.

    Parameters
    ----------
    arrays
        The fields of `Features`; the runs' `points`, their (times, runs, coordinates) `states` and their (runs, varied)
        `units` of the parameters; the `central` units; the `rotation` of `Prediction`; each coordinate's `scales`; the
        `logarithms` of the hyperparameters.

    Attributes
    ----------
    inputs, inverse, coefficients : (times, runs, features), (times, runs, runs), (times, runs, coordinates)
        The runs' features, the inverse of their covariance, and its product with their targets.
    variances : (times, coordinates)
        The factor of the covariance that suits each target best.
    """

    def __init__(self, arrays: Mapping[str, Array]) -> None:
        self.arrays = arrays
        self.features = features_of(arrays)
        self.units = arrays["units"]
        of_kernel, of_features = np.split(arrays["logarithms"], [len(Kernel.first_guess(self.units.shape[1]))])
        self._fitted = Kernel.of(of_kernel)
        self.weights = self.features.weights(of_features)
        # The fitted kernel lets all slopes follow the parameters alike. `_tilted` takes the place of that part.
        self.kernel = self._fitted._replace(
            smooth=self._fitted.smooth * [1, 0, 1], rough=self._fitted.rough * [1, 0, 1]
        )
        self.mean = arrays["states"].mean(axis=1)
        self.scales = arrays["scales"]
        self.inputs, self.targets = self.data_of(arrays["points"], arrays["states"])
        self.inverse = inverted(self.between(self.inputs, self.units, self.inputs, self.units), self.kernel.noise)[0]
        self.coefficients = self.inverse @ self.targets
        self.variances = np.maximum(np.mean(self.coefficients * self.targets, axis=1), 0.0)
        self.variances += 1e-6 * self.variances.mean(axis=0) + 1e-30 * self.scales**2

    def data_of(self, points: Array, states: Array) -> tuple[Array, Array]:
        """Return the features and the targets of runs with (times, runs, coordinates) states."""
        deviations = states - self.mean[:, None]
        return self.features.of(points, deviations), self.features.targets(deviations)

    def between(self, first: Array, first_units: Array, second: Array, second_units: Array) -> Array:
        """Return the (times, first, second) prior covariance of two sets of features and parameters."""
        factors = self.kernel.factors(first_units, second_units)
        return covariance(factors, *self.kernel.parts(first, second, self.weights))

    def conditioned(self, inputs: Array, units: Array) -> tuple[Array, Array]:
        """Return the (times, runs, count) kriging weights of features at one row of units, and their covariance."""
        crossed = self.between(self.inputs, self.units, inputs, units)
        weights = self.inverse @ crossed
        values, vectors = np.linalg.eigh(self.between(inputs, units, inputs, units) - crossed.swapaxes(1, 2) @ weights)
        return weights, vectors * np.maximum(values, 0.0)[:, None] @ vectors.swapaxes(1, 2)

    def _plain(self, units: Array) -> Expansion:
        factors = self.kernel.factors(units, self.units)[:, 0]
        slopes = np.zeros((*self.mean.shape, self.inputs.shape[2]))
        given = self.features, self.weights, self.kernel.sharpness, self.inputs, factors, self.coefficients
        return Expansion(*given, 0 * self.mean, slopes)

    def _of_slopes(self, first: Array, second: Array) -> Array:
        """Return the (first, second) covariance of the slopes' relative changes since the central parameters."""
        own = self._fitted.factors(*(np.vstack([self.arrays["central"], each]) for each in (first, second)))[1]
        return own[1:, 1:] - own[1:, :1] - own[:1, 1:] + own[0, 0]

    @cached_property
    def _tilted(self) -> tuple[Array, Array, Array]:
        """The mask of the runs off the center, the coefficients once slopes change, and those changes' variances."""
        away = (self.units != self.arrays["central"]).any(axis=1)
        found = self.coefficients.copy()
        slopes = self._plain(self.arrays["central"]).derivatives(self.inputs[:, away].mean(axis=1))
        variances = self.features.change_variances(slopes, self.weights) / self.variances[:, :, None]
        factors = self._of_slopes(self.units[away], self.units[away])
        for output, (inputs, inverse) in enumerate(zip(self.inputs[:, away], self.inverse[:, :, away], strict=True)):
            # Each coordinate adds a covariance of its own among those runs, by Woodbury's formula.
            added = factors * ((variances[output, :, None] * inputs) @ inputs.T)
            loads = added @ found[output, away].T[:, :, None]
            found[output] -= inverse @ np.linalg.solve(np.eye(len(inputs)) + added @ inverse[away], loads)[:, :, 0].T
        return away, found, variances

    def expansion(self, units: Array) -> Expansion:
        """Return the posterior mean at (1, varied) parameters."""
        if not self.units.size:
            return self._plain(units)
        away, coefficients, variances = self._tilted
        shares = self._of_slopes(units, self.units[away]) * coefficients[:, away].swapaxes(1, 2)
        return replace(
            self._plain(units), coefficients=coefficients, slopes=variances * (shares @ self.inputs[:, away])
        )

    def predict(self, expansion: Expansion, decision: Array) -> Prediction:
        """Evaluate an expansion at a flat decision."""
        return Prediction(expansion, decision, self.mean, self.arrays["rotation"])

    @cached_property
    def standard_errors(self) -> Array:
        """The (times, runs, coordinates) errors of each target if its run is left out, over their deviations."""
        return self.coefficients / np.sqrt(np.einsum("tii->ti", self.inverse))[:, :, None]

    def left_out(self) -> Array:
        """Return the (times, runs, coordinates) state that is predicted for each run by all others."""
        features = self.features
        inputs = self.inputs.copy()
        found = np.zeros(self.targets.shape)
        factors = self.kernel.factors(self.units, self.units)
        for output, (inverse, coefficients) in enumerate(zip(self.inverse, self.coefficients, strict=True)):
            if output and features.is_recurrent:  # it goes on from its own prediction, and not from the run
                found[output] = found[output - 1]
                inputs[output, :, features.driven :] = found[output] @ features.feedback
            now = slice(output, output + 1)
            (covariances,) = covariance(factors, *self.kernel.parts(inputs[now], self.inputs[now], self.weights[now]))
            own = np.einsum("ij,ji->i", covariances, inverse) / np.diag(inverse)
            found[output] += covariances @ coefficients - own[:, None] * coefficients
        return self.mean[:, None] + found
