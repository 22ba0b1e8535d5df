"""POD coordinates as a smooth function of the decision."""

from __future__ import annotations

import itertools
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from hdsa_fe.errors import InputError
from hdsa_fe.fom.linearization import Linearization, Operator
from hdsa_fe.linalg.arrays import Array
from hdsa_fe.linalg.counts import settle_counts
from hdsa_fe.rom.base import ReducedModel
from hdsa_fe.rom.pod import POD, Basis
from hdsa_fe.rom.reduction import FormerFile, Reduction, TrainingSet, assumed_range, recovered_range, relative_error
from hdsa_fe.rom.section import Section
from hdsa_fe.spaces.decisions import DecisionSpace
from hdsa_fe.spaces.states import StateSpace

#: The lengths of Gaussians that are tried, in units of the distance from the middle of the range to a corner.
LENGTHS = np.geomspace(0.25, 6, 9)


def _kernel(centers: Array, degree: int, length: float) -> Array:
    products = centers @ centers.T
    if degree:
        return (1 + products) ** degree
    squares = np.diag(products)
    return 1 + np.exp((2 * products - squares - squares[:, None]) / (2 * length**2))


def _scaling(width: Array) -> Array:
    return 2 / width / np.sqrt(len(width))


def _scaled(points: Array, low: Array, width: Array) -> Array:
    return (points - (low + width / 2)) * _scaling(width)


class _Fit(NamedTuple):
    """One regularisation's error, its predictions of the runs left out, and its weights."""

    error: float
    left_out: Array
    weights: Array
    length: float


@dataclass(frozen=True)
class ResponseSurface(Reduction):
    """Fit the whole trajectory as a smooth function of the decision. It needs no dynamics, so it suits steady problems.

    The regularisation is chosen by leaving out one run at a time.

    Parameters
    ----------
    degree
        That of a polynomial. With fewer runs than it has terms, the flattest fit is taken. None fits a sum of
        Gaussians around the runs instead.
    basis
    """

    degree: int | None = 2
    basis: POD = POD(1e-8)

    kind = "response surface"
    default_runs = 20

    def __post_init__(self) -> None:
        settle_counts(self, "degree")

    def check(self, space: StateSpace, decisions: DecisionSpace, runs: int) -> None:
        if (self.degree is not None and self.degree < 1) or runs < 3:
            raise InputError("a response surface needs a degree of at least 1, and at least 3 training runs")

    def fit(self, training: TrainingSet) -> ReducedModel:
        self.check(training.space, training.decisions, len(training.points))
        basis, (coordinates, squares) = training.reduced(self.basis)
        low, width = training.decisions.low, training.decisions.width
        points, section = training.points, {}
        if training.each_parameters is not None:
            rows = training.each_parameters.reshape(len(points), -1)
            varied = np.ptp(rows, axis=0) > 0
            points = np.hstack([points, rows[:, varied]])
            section = {"varied": varied, "parameters": training.parameters}
            low = np.append(low, rows.min(axis=0)[varied])
            width = np.append(width, np.ptp(rows, axis=0)[varied])
        centers = _scaled(points, low, width)
        degree, best = self.degree or 0, None
        for length, penalty in itertools.product([0.0] if degree else LENGTHS, np.logspace(-10, 0, 11)):
            inverse = np.linalg.inv(_kernel(centers, degree, length) + penalty * np.eye(len(centers)))
            weights = np.tensordot(inverse, coordinates, 1)
            left_out = coordinates - weights / np.diag(inverse)[:, None, None]
            fit = _Fit(basis.fieldwise_error(left_out, coordinates), left_out, weights, length)
            best = fit if best is None or fit.error < best.error else best
        assert best is not None
        _, left_out, weights, length = best
        error = relative_error(left_out, coordinates, squares)
        arrays = {"centers": centers, "weights": weights, "degree": np.array(degree), "low": low, "width": width}
        arrays |= section | ({} if degree else {"length": np.array(length)})
        fitted = relative_error(np.tensordot(_kernel(centers, degree, length), weights, 1), coordinates, squares)
        return self.restore(arrays, basis, training.decisions, {"training_error": fitted, "held_out_error": error})

    def restore(
        self, arrays: Mapping[str, Array], basis: Any, decisions: DecisionSpace, diagnostics: dict[str, Any]
    ) -> ReducedModel:
        own = dict(arrays)
        if "varied" not in own:
            return _Surface(own, basis, diagnostics)
        varied = own.pop("varied").astype(bool)
        parameters = own.pop("parameters")
        return Section(_Surface(own, basis, diagnostics), varied, parameters)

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
    """Each run's weights are multiplied by a function of one argument, whose gradients are `slopes`."""

    def __init__(
        self,
        decision: Array,
        centers: Array,
        weights: Array,
        degree: Array,
        low: Array,
        width: Array,
        length: Any = None,
    ) -> None:
        self.weights = weights
        scaled = _scaled(decision, low, width)
        scaling = _scaling(width)
        if degree:
            power = np.polynomial.Polynomial.basis(int(degree))
            arguments = 1 + centers @ scaled
            values, self.first, self.second = (power.deriv(order)(arguments) for order in range(3))
            self.slopes = centers * scaling
            self.diagonal = 0 * scaling
        else:
            self.first = self.second = np.exp(-np.sum((centers - scaled) ** 2, axis=1) / (2 * length**2))
            values = 1 + self.first
            self.slopes = (centers - scaled) * scaling / length**2
            self.diagonal = -((scaling / length) ** 2)
        self.state = np.tensordot(values, weights, 1)

    def tangent(self, directions: Array) -> Array:
        return np.tensordot(directions @ self.slopes.T * self.first, self.weights, 1)

    def adjoint(self, duals: Array) -> Array:
        return np.tensordot(duals, self.weights, ((1, 2), (1, 2))) * self.first @ self.slopes

    def hessian(self, dual: Array, curvature: Operator) -> Operator:
        tested = np.tensordot(self.weights, dual, 2)

        def action(block: Array) -> Array:
            second_order = (
                block @ self.slopes.T * (tested * self.second) @ self.slopes
                + tested @ self.first * self.diagonal * block
            )
            return self.adjoint(curvature(self.tangent(block))) + second_order

        return action
