"""Objectives that only penalise the decision: its roughness, its L¹ norm, or a Gaussian prior."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import scipy.sparse as sparse
from numpy.typing import ArrayLike

from hdsa_fe.errors import InputError
from hdsa_fe.fom.base import FullModel
from hdsa_fe.linalg.arrays import Array, finite_array
from hdsa_fe.linalg.operators import interval_stiffness
from hdsa_fe.linalg.split_matrix import around, lumped, over_knots, scaled
from hdsa_fe.optimization.objectives.base import Penalty, Stateless
from hdsa_fe.optimization.objectives.variation import InSpace, InTime
from hdsa_fe.spaces.decisions import DecisionSpace
from hdsa_fe.spaces.fields import Field
from hdsa_fe.spaces.parameters import Joint


def _per_entry(values: ArrayLike, decisions: DecisionSpace, name: str) -> Array:
    array = finite_array(values, name)
    try:
        return array if array.shape == (decisions.size,) else np.broadcast_to(array, decisions.shape).flatten()
    except ValueError as error:
        raise InputError(f"{name} must be a number, or fit the decision's shape {decisions.shape}") from error


def _positive(value: Any, name: str, applies: bool, needs: str) -> float:
    """Check a number that must be given if it applies, and must not otherwise."""
    if not applies:
        if value is not None:
            raise InputError(f"{name} goes only with {needs}")
        return 0.0
    if value is None or np.ndim(value) or not finite_array(value, name) > 0:
        raise InputError(f"{name} must be a positive number for {needs}, got {value!r}")
    return float(value)


IN_SPACE, IN_TIME = "a Field", "a decision that varies in time"


class Smoothness(Stateless):
    """The H¹ penalty ½ space ‖∇(z − reference)‖² + ½ time ‖∂(z − reference)/∂t‖², integrated over space and time.

    Parameters
    ----------
    model
    space, time
        The two weights; give one or both. In a discontinuous `Field` the jumps count as gradients.
    reference
        A number or a decision.
    total_variation
        Integrate the slopes' lengths, and not half their squares, which keeps sharp edges and switches. Slopes too
        small to cross 3 % of the training range are rounded off.
    """

    def __init__(
        self,
        model: FullModel,
        *,
        space: float | None = None,
        time: float | None = None,
        reference: ArrayLike = 0.0,
        total_variation: bool = False,
    ) -> None:
        decisions = model.decisions
        super().__init__(model, reference=_per_entry(reference, decisions, "the reference"))
        if space is None and time is None:
            raise InputError("Smoothness needs a weight: space for a Field, or time for a decision that varies in time")
        mass, stiffness = decisions.input_matrices
        self._variations: list[tuple[float, InSpace | InTime]] = []
        self.keeps_its_sign = bool(total_variation)
        if space is not None:
            weight = _positive(space, "the weight space", isinstance(decisions, Field), IN_SPACE)
            if total_variation:
                self._variations.append((weight, InSpace(decisions)))  # type: ignore[arg-type]
            else:
                self.penalty_matrix += weight * over_knots(sparse.diags(decisions.time_weights), stiffness)
        if time is not None:
            weight = _positive(time, "the weight time", len(decisions.knots) > 1, IN_TIME)
            if total_variation:
                self._variations.append((weight, InTime(decisions)))
            else:
                self.penalty_matrix += weight * over_knots(interval_stiffness(decisions.knots), mass)
        self._size = decisions.size

    def penalty(self, decision: Array) -> Penalty:
        value, gradient = super().penalty(decision)
        for weight, variation in self._variations:  # estimated parameters may follow the decision's own entries
            own = variation.penalty((decision - self.reference)[: self._size])
            value = value + weight * own.value
            gradient = gradient + weight * _padded(own.gradient, len(decision))
        return Penalty(value, gradient)

    def penalty_hessian(self, decision: Array, gauss_newton: bool = False) -> Any:
        """:meta private:"""
        found = self.penalty_matrix
        for weight, variation in self._variations:
            own = variation.hessian((decision - self.reference)[: self._size], gauss_newton)
            found = found + weight * (self.decisions.padded(own) if isinstance(self.decisions, Joint) else own)
        return found


class Sparsity(Stateless):
    """The L¹ penalty weight · abs(z), summed over channels and integrated over space and time. It gives exact zeros.

    Parameters
    ----------
    model
    weight
        A number, or one for each entry. An entry stays at zero unless the rest of the objective pulls harder.
    """

    keeps_its_sign = True

    def __init__(self, model: FullModel, weight: ArrayLike) -> None:
        super().__init__(model)
        weights = _per_entry(weight, model.decisions, "the weight")
        mass = model.decisions.matrices.mass
        if (weights < 0).any():
            raise InputError("the weight of Sparsity must not be negative")
        self._weights = weights * lumped(mass)

    @property
    def kinks(self) -> Array:
        """:meta private:"""
        return _padded(self._weights, self.decisions.size)

    def penalty(self, decision: Array) -> Penalty:
        """Return the penalty at a flat decision, and its gradient, which is taken as zero at a kink."""
        return Penalty(float(self.kinks @ np.abs(decision)), self.kinks * np.sign(decision))


def _padded(values: Array, size: int) -> Array:
    return np.pad(values, (0, size - len(values)))


class Prior(Stateless):
    """½ (z − mean)ᵀ C⁻¹ (z − mean), where C is the Laplacian covariance that the discrepancy's priors have too.

    In space C ∝ (1 − βΔ)⁻², a Matérn covariance, and in time C ∝ (1 − β ∂²/∂t²)⁻¹. Otherwise entries are independent.

    Parameters
    ----------
    model
    deviation
        The standard deviation: a number, or one for each entry. It is up to √2 times as large at a boundary.
    length, duration
        The distance and the time over which the correlation falls to about 0.14. A `Field` needs the first, and a
        decision that varies in time the second.
    mean
        A number or a decision.
    """

    def __init__(
        self,
        model: FullModel,
        deviation: ArrayLike,
        *,
        length: float | None = None,
        duration: float | None = None,
        mean: ArrayLike = 0.0,
    ) -> None:
        decisions = model.decisions
        super().__init__(model, reference=_per_entry(mean, decisions, "the prior's mean"))
        deviations = _per_entry(deviation, decisions, "the prior's deviation")
        if not (deviations > 0).all():
            raise InputError("the prior's deviation must be positive")
        length = _positive(length, "the prior's length", isinstance(decisions, Field), IN_SPACE)
        duration = _positive(duration, "the prior's duration", len(decisions.knots) > 1, IN_TIME)
        in_space = (
            _matern_precision(decisions, length) if isinstance(decisions, Field) else decisions.input_matrices.mass
        )
        in_time = sparse.identity(1)
        if duration:
            elliptic = (duration / 2) ** 2 * interval_stiffness(decisions.knots) + sparse.diags(decisions.time_weights)
            in_time = elliptic / duration
        self.penalty_matrix = scaled(over_knots(in_time, in_space), 1 / deviations)


def _matern_precision(field: Field, length: float) -> Any:
    """Return E M⁻¹ E, scaled to unit variance in an unbounded domain (Lindgren, Rue and Lindström, 2011)."""
    (mass, stiffness), dimension = field.input_matrices, field.dimension
    order = 2 - dimension / 2
    smoothness = length**2 / (8 * order)
    elliptic = smoothness * stiffness + mass
    variance = math.gamma(order) / (4 * np.pi * smoothness) ** (dimension / 2)
    return variance * around(elliptic, 1 / lumped(mass))  # a diagonal M keeps the product sparse
