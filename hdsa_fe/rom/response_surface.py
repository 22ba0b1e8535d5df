"""POD coordinates as a low-order polynomial of the decision."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from hdsa_fe.errors import InputError
from hdsa_fe.linalg.arrays import Array
from hdsa_fe.rom.base import Linearization, Operator, ReducedModel, Reduction, TrainingSet, relative_error
from hdsa_fe.rom.pod import POD, Basis
from hdsa_fe.spaces.decisions import DecisionSpace
from hdsa_fe.spaces.states import StateSpace


def _kernel(first: Array, second: Array, degree: int) -> Array:
    return (1 + first @ second.T) ** degree


def _scaled(points: Array, decisions: DecisionSpace) -> Array:
    return (points - (decisions.low + decisions.high) / 2) * _gain(decisions)


def _gain(decisions: DecisionSpace) -> Array:
    return 2 / (decisions.high - decisions.low) / np.sqrt(decisions.size)


@dataclass(frozen=True)
class ResponseSurface(Reduction):
    """Fit the whole trajectory as a polynomial of the decision. It needs no dynamics, so it suits steady problems.

    The regularisation is chosen by leaving out one run at a time.

    Parameters
    ----------
    degree
        With fewer runs than the polynomial has terms, the flattest fit is taken.
    basis
    """

    degree: int = 2
    basis: POD = POD(1e-8)

    kind = "response surface"
    default_runs = 20

    def check(self, space: StateSpace, decisions: DecisionSpace, runs: int) -> None:
        if self.degree < 1 or runs < 3:
            raise InputError("a response surface needs a degree of at least 1, and at least 3 training runs")

    def fit(self, training: TrainingSet) -> ReducedModel:
        self.check(training.space, training.decisions, len(training.points))
        basis = self.basis.fit(training.space, training.trajectories)
        coordinates, squares = training.project(basis)
        centers = _scaled(training.points, training.decisions)
        gram, fits = _kernel(centers, centers, self.degree), []
        for penalty in np.logspace(-10, 0, 11):
            inverse = np.linalg.inv(gram + penalty * np.eye(len(gram)))
            weights = np.tensordot(inverse, coordinates, 1)
            left_out = coordinates - weights / np.diag(inverse)[:, None, None]
            fits.append((relative_error(left_out, coordinates, squares), weights))
        error, weights = min(fits, key=lambda fit: fit[0])
        arrays = {"centers": centers, "weights": weights, "degree": np.array(self.degree)}
        fitted = relative_error(np.tensordot(gram, weights, 1), coordinates, squares)
        return self.restore(arrays, basis, training.decisions, {"training_error": fitted, "held_out_error": error})

    def restore(
        self, arrays: Mapping[str, Array], basis: Any, decisions: DecisionSpace, diagnostics: dict[str, Any]
    ) -> ReducedModel:
        return _Surface(dict(arrays), basis, decisions, diagnostics)


class _Surface(ReducedModel):
    def __init__(
        self, arrays: dict[str, Array], basis: Basis, decisions: DecisionSpace, diagnostics: dict[str, Any]
    ) -> None:
        self._arrays, self.basis, self.decisions, self.diagnostics = arrays, basis, decisions, diagnostics

    def arrays(self) -> dict[str, Array]:
        return self._arrays

    def linearize(self, decision: Array) -> Linearization:
        return _SurfacePoint(self.decisions, decision, **self._arrays)


class _SurfacePoint(Linearization):
    def __init__(
        self, decisions: DecisionSpace, decision: Array, centers: Array, weights: Array, degree: Array
    ) -> None:
        power = np.polynomial.Polynomial.basis(int(degree))
        arguments = 1 + centers @ _scaled(decision, decisions)
        self.weights, self.slopes = weights, centers * _gain(decisions)
        self.first, self.second = power.deriv(1)(arguments), power.deriv(2)(arguments)
        self.state = np.tensordot(power(arguments), weights, 1)

    def tangent(self, directions: Array) -> Array:
        return np.tensordot(directions @ self.slopes.T * self.first, self.weights, 1)

    def adjoint(self, duals: Array) -> Array:
        return np.tensordot(duals, self.weights, ((1, 2), (1, 2))) * self.first @ self.slopes

    def hessian(self, dual: Array, curvature: Operator) -> Operator:
        bending = np.tensordot(self.weights, dual, 2) * self.second
        return lambda block: (
            self.adjoint(curvature(self.tangent(block))) + block @ self.slopes.T * bending @ self.slopes
        )
