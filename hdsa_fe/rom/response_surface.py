"""POD coordinates as a low-order polynomial of the decision."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from hdsa_fe.errors import InputError
from hdsa_fe.linalg.arrays import Array
from hdsa_fe.rom.base import (
    FormerFile,
    Linearization,
    Operator,
    ReducedModel,
    Reduction,
    TrainingSet,
    assumed_range,
    recovered_range,
    relative_error,
)
from hdsa_fe.rom.pod import POD, Basis
from hdsa_fe.spaces.decisions import DecisionSpace
from hdsa_fe.spaces.states import StateSpace


def _kernel(first: Array, second: Array, degree: int) -> Array:
    return (1 + first @ second.T) ** degree


def _gain(width: Array) -> Array:
    return 2 / width / np.sqrt(len(width))


def _scaled(points: Array, low: Array, width: Array) -> Array:
    return (points - (low + width / 2)) * _gain(width)


class _Fit(NamedTuple):
    """One regularisation's error, its predictions of the runs left out, and its weights."""

    error: float
    left_out: Array
    weights: Array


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
        low, width = training.decisions.low, training.decisions.width
        centers = _scaled(training.points, low, width)
        gram, fits = _kernel(centers, centers, self.degree), []
        for penalty in np.logspace(-10, 0, 11):
            inverse = np.linalg.inv(gram + penalty * np.eye(len(gram)))
            weights = np.tensordot(inverse, coordinates, 1)
            left_out = coordinates - weights / np.diag(inverse)[:, None, None]
            fits.append(_Fit(basis.fieldwise_error(left_out, coordinates), left_out, weights))
        _, left_out, weights = min(fits, key=lambda fit: fit.error)
        error = relative_error(left_out, coordinates, squares)
        arrays = {"centers": centers, "weights": weights, "degree": np.array(self.degree), "low": low, "width": width}
        fitted = relative_error(np.tensordot(gram, weights, 1), coordinates, squares)
        return self.restore(arrays, basis, training.decisions, {"training_error": fitted, "held_out_error": error})

    def restore(
        self, arrays: Mapping[str, Array], basis: Any, decisions: DecisionSpace, diagnostics: dict[str, Any]
    ) -> ReducedModel:
        return _Surface(dict(arrays), basis, diagnostics)

    def migrate(self, arrays: dict[str, Array], file: FormerFile, decisions: DecisionSpace) -> dict[str, Array]:
        centers, points = arrays["centers"][:, file.order], file.points[:, file.order]
        unit = (centers * np.sqrt(decisions.size) + 1) / 2
        return arrays | {"centers": centers} | (recovered_range(points, unit) or assumed_range(decisions))


class _Surface(ReducedModel):
    def __init__(self, arrays: dict[str, Array], basis: Basis, diagnostics: dict[str, Any]) -> None:
        self._arrays, self.basis, self.diagnostics = arrays, basis, diagnostics

    def arrays(self) -> dict[str, Array]:
        return self._arrays

    def linearize(self, decision: Array) -> Linearization:
        return _SurfacePoint(decision, **self._arrays)


class _SurfacePoint(Linearization):
    def __init__(
        self, decision: Array, centers: Array, weights: Array, degree: Array, low: Array, width: Array
    ) -> None:
        power = np.polynomial.Polynomial.basis(int(degree))
        arguments = 1 + centers @ _scaled(decision, low, width)
        self.weights, self.slopes = weights, centers * _gain(width)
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
