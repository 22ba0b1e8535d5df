"""The posterior mean as a function of the decision, with its exact derivatives."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hdsa_fe.errors import DivergenceError
from hdsa_fe.fom.linearization import Linearization, Operator
from hdsa_fe.linalg.arrays import Array
from hdsa_fe.rom.gaussian_process.features import Features
from hdsa_fe.rom.gaussian_process.kernel import covariance, matern


@dataclass(frozen=True)
class Expansion:
    """The target at each output, as a sum of covariances with some runs plus an affine function of the features.

    Attributes
    ----------
    features, weights, sharpness
    centers, factors, coefficients : (times, runs, features), (3, runs), (times, runs, coordinates)
    offsets, slopes : (times, coordinates), (times, coordinates, features)
    """

    features: Features
    weights: Array
    sharpness: float
    centers: Array
    factors: Array
    coefficients: Array
    offsets: Array
    slopes: Array

    def apart(self, inputs: Array, outputs: slice = slice(None)) -> tuple[Array, Array]:
        """Return the weighted steps from each center to (outputs, features) inputs, and their squared lengths."""
        steps = inputs[:, None] - self.centers[outputs]
        weighted = self.sharpness * self.weights[outputs, None] * steps
        return weighted, np.einsum("tif,tif->ti", weighted, steps)

    def covariances(self, inputs: Array, outputs: slice = slice(None)) -> Array:
        """Return the (outputs, runs) covariances of (outputs, features) inputs with the centers."""
        products = (self.centers[outputs] @ (self.weights[outputs] * inputs)[:, :, None])[:, :, 0]
        return covariance(self.factors, products, self.apart(inputs, outputs)[1])

    def values(self, inputs: Array, outputs: slice = slice(None)) -> Array:
        """Return the (outputs, coordinates) targets there."""
        regressed = (self.covariances(inputs, outputs)[:, None] @ self.coefficients[outputs])[:, 0]
        return regressed + self.offsets[outputs] + (self.slopes[outputs] @ inputs[:, :, None])[:, :, 0]

    def derivatives(self, inputs: Array) -> Array:
        """Return their (times, coordinates, features) derivatives."""
        steps, squares = self.apart(inputs)
        linear = self.factors[1, :, None] * self.weights[:, None] * self.centers
        nonlinear = 2 * (self.factors[2] * matern(squares, 1))[:, :, None] * steps
        return self.coefficients.swapaxes(1, 2) @ (linear + nonlinear) + self.slopes


class Prediction(Linearization):
    """An expansion at a flat decision.

    Parameters
    ----------
    expansion, decision
    mean : (times, coordinates)
        That of the training runs.
    rotation : (coordinates, coordinates)
        Maps the basis' coordinates to the regression's, in which all but `state` and its derivatives are.

    Attributes
    ----------
    inputs : (times, features)
    """

    def __init__(self, expansion: Expansion, decision: Array, mean: Array, rotation: Array) -> None:
        self._expansion, self._features, self._rotation = expansion, expansion.features, rotation
        features = expansion.features
        self.inputs = inputs = features.of(decision[None])[:, 0]
        deviations = expansion.values(inputs)
        with np.errstate(all="ignore"):
            for output in range(1, len(inputs)) if features.is_recurrent else ():
                now = slice(output, output + 1)
                inputs[output, features.driven :] = deviations[output - 1] @ features.feedback
                deviations[now] = deviations[output - 1] + expansion.values(inputs[now], now)
        if not np.isfinite(deviations).all():
            raise DivergenceError("the reduced model diverges at this decision")
        self.state = (mean + deviations) @ rotation.T

    @cached_property
    def _derivatives(self) -> Array:
        return self._expansion.derivatives(self.inputs)

    def carried(self, changes: Array) -> Array:
        """Return the changes of the state that (times, coordinates, count) changes of the targets bring about."""
        features, found = self._features, changes.copy()
        for output in range(1, len(found)) if features.is_recurrent else ():
            earlier = found[output - 1]
            found[output] += earlier + self._derivatives[output, :, features.driven :] @ (features.feedback.T @ earlier)
        return found

    @cached_property
    def jacobian(self) -> Array:
        """The (times, coordinates, decision size) derivative."""
        return self.carried(self._features.in_decision(self._derivatives))

    def tangent(self, directions: Array) -> Array:
        return np.tensordot(directions, self.jacobian, (1, 2)) @ self._rotation.T

    def adjoint(self, duals: Array) -> Array:
        return np.tensordot(duals @ self._rotation, self.jacobian, 2)

    def _second_order(self, dual: Array) -> Array:
        """Return the Hessian in the decision of the product with a (times, coordinates) dual."""
        expansion = self._expansion
        features = self._features
        multipliers = dual @ self._rotation
        for output in range(len(dual) - 1, 0, -1) if features.is_recurrent else ():
            in_features = multipliers[output] @ self._derivatives[output, :, features.driven :]
            multipliers[output - 1] += multipliers[output] + features.feedback @ in_features
        count, size = self.inputs.shape[1], len(features.width)
        moved = features.in_decision(np.broadcast_to(np.eye(count), (len(dual), count, count)))
        moved[1:, features.driven :] = features.feedback.T @ self.jacobian[:-1]
        steps, squares = expansion.apart(self.inputs)
        tested = (expansion.coefficients @ multipliers[:, :, None])[:, :, 0] * expansion.factors[2]
        diagonal = 2 * expansion.sharpness * np.sum(tested * matern(squares, 1), axis=1)[:, None] * expansion.weights
        rows = np.concatenate([moved, steps @ moved], axis=1).reshape(-1, size)
        return rows.T * np.hstack([diagonal, 4 * tested * matern(squares, 2)]).ravel() @ rows

    def hessian(self, dual: Array, curvature: Operator) -> Operator:
        second_order = self._second_order(dual)
        return lambda directions: self.adjoint(curvature(self.tangent(directions))) + directions @ second_order
