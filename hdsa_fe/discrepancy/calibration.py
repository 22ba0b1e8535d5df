"""Setting the width of the optimum's distribution from errors that were seen.

The posterior gives the spread its shape. Its size is measured by the objective that it is expected to cost, ½ tr(H Σ).
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from hdsa_fe.discrepancy.posterior import Posterior
from hdsa_fe.discrepancy.projector import Projector
from hdsa_fe.discrepancy.updates import Gaussian
from hdsa_fe.linalg.arrays import Array
from hdsa_fe.optimization.reduced import Point
from hdsa_fe.optimization.state_terms import Changes

#: The half-width of a 95 % interval, in standard deviations.
NORMAL = 1.96


def expected_loss(distribution: Gaussian) -> float:
    """Return by how much the objective at the mean is expected to exceed its minimum."""
    return float(distribution.projector.values @ np.diag(distribution.covariance)) / 2


def even(projector: Projector, loss: float) -> Array:
    """Return the covariance that shares an expected loss equally among the modes."""
    values = projector.values
    return np.diag(2 * loss / max(len(values), 1) / values)


def sized(distribution: Gaussian, loss: float) -> Array:
    """Return a covariance of the distribution's shape with an expected loss."""
    if not (own := expected_loss(distribution)) > 0:  # a discrepancy of zero has no shape
        return even(distribution.projector, loss)
    return distribution.covariance * (loss / own)


def within_range(distribution: Gaussian, width: Array) -> Gaussian:
    """Return a distribution in which no mode's 95 % interval reaches further than the (decision size,) range."""
    reaches = NORMAL * np.sqrt(np.diag(distribution.covariance)) * distribution.projector.largest(width)
    factors = 1 / np.maximum(reaches, 1.0)
    return replace(distribution, covariance=distribution.covariance * np.outer(factors, factors))


class Effects(NamedTuple):
    """What some errors of the state do at a point.

    Attributes
    ----------
    gram : (modes + 1, modes + 1)
        The mean products of their changes of the gradient along each mode, and last of the value.
    curvature
        Their mean change of the value at second order.
    """

    gram: Array
    curvature: float

    @classmethod
    def of(cls, errors: Sequence[Array], point: Point, projector: Projector) -> Effects:
        """Take (times, local_size) errors through the objective, along some modes. Collective."""
        (state, known), count = point.arguments, len(errors)
        term = point.term.with_fields([*point.problem.discrepancy.fields, *errors])
        coefficients = np.pad(known, (0, count))
        changes = np.eye(len(known) + count)[len(known) :]
        in_value = term.evaluate(state, coefficients).in_fields[len(known) :]
        moved = Changes(np.zeros((count, *state.shape)), changes)
        in_state, in_fields, in_decision = term.curvature(state, coefficients, moved)
        in_gradient = point.adjoint(in_state, in_decision) + in_fields[:, : len(known)] @ point.field_slopes
        samples = np.column_stack([projector.along(in_gradient), in_value])
        return cls(samples.T @ samples / count, float(np.vdot(in_fields, changes)) / (2 * count))

    def interval(self, value: float, variance: float) -> tuple[float, float]:
        """Return the 95 % interval of an objective whose state has this many times the errors' variance."""
        linear = NORMAL * np.sqrt(variance * self.gram[-1, -1])
        quadratic = NORMAL**2 * variance * self.curvature
        return float(value - linear + min(quadratic, 0.0)), float(value + linear + max(quadratic, 0.0))


def with_seen_errors(distribution: Gaussian, point: Point, posterior: Posterior, effects: Effects) -> Gaussian:
    """Return a distribution as wide as it would be if the state's prior were that of the errors."""
    values = distribution.projector.values
    vectors = distribution.projector.own_as(posterior.decision_prior.partition)
    # What the runs have seen of δ is taken as exact.
    covariance = posterior.covariance_from(lambda precision: effects.gram * (precision == 0), point.decision, vectors)
    covariance = covariance / np.outer(values, values)
    seen = replace(distribution, covariance=covariance)
    return replace(seen, covariance=covariance + sized(distribution, expected_loss(seen)))
