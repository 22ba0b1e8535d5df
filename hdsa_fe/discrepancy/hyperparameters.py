"""Default priors from the data."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from hdsa_fe.discrepancy.decision_prior import DecisionPrior
from hdsa_fe.discrepancy.priors import FieldPrior, StatePrior
from hdsa_fe.errors import InputError
from hdsa_fe.linalg.arrays import Array, trapezoid_weights
from hdsa_fe.linalg.operators import multiply, panels, total
from hdsa_fe.linalg.scalable import TOLERANCE
from hdsa_fe.spaces.decisions import DecisionSpace
from hdsa_fe.spaces.states import FieldSpace, StateSpace

PerField = float | Sequence[float] | None
LENGTH_DIVISOR = {1: 12, 2: 8, 3: 4}


def correlation_length(roughness: float, dimension: int) -> float:
    """Return the distance at which a Gaussian correlation falls to 0.1, from the ratio ‖∇d‖²/‖d‖²."""
    return float(np.sqrt(2 * np.log(10) * dimension / roughness)) if roughness > 0 else 0.0


@dataclass(frozen=True)
class Hyperparameters:
    """The priors' settings. Whatever is None is estimated from the discrepancy data.

    The first four take one value for all fields, or one for each.

    Parameters
    ----------
    smoothness, time_smoothness
        β in space and in time.
    variance
        a for the state. By default a sample at the center is as large as the discrepancy seen there.
    variance_floor
        The least variance at any time, as a fraction of the peak.
    decision_smoothness, decision_variance
        β and a for the decision.
    variation
        Sets the default `decision_variance`: the change of the discrepancy over a typical step, as a
        fraction of the discrepancy. A typical step goes from the mean of the training design to one of its points.
        If none of the three variances is set, the online phase takes the optimum's spread from the errors that it sees.
    noise
        The noise's standard deviation, as a fraction of the mean absolute discrepancy. Zero interpolates the data.
    nonlinearity
        The error of the affine model at a run, which grows as the square of its distance from the center.
        It is a fraction of the affine change over a typical step.
    residual_share
        For an objective that is a data misfit, and so would vanish at the truth. The misfit J that the re-solve
        leaves shows how wrong the corrected model still is, and adds residual_share · 2 J H⁻¹ to the covariance.
    resolution
        The least standard deviation of the decision, as a fraction of the training range.
    """

    smoothness: PerField = None
    time_smoothness: PerField = None
    variance: PerField = None
    variance_floor: PerField = 0.01
    decision_smoothness: float | None = None
    decision_variance: float | None = None
    variation: float | None = None
    noise: float = 1e-3
    nonlinearity: float = 0.0
    residual_share: float = 0.0
    resolution: float = 0.0

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if value is not None and not (np.isfinite(value) & (np.asarray(value) >= 0)).all():
                raise InputError(f"the hyperparameter {name} must be finite and not negative, got {value}")
        if self.variance_floor is None or not np.min(self.variance_floor) > 0 or self.variation == 0:
            raise InputError("variance_floor and variation must be positive")

    @property
    def calibrated(self) -> bool:
        """Whether the data are to set the width of the optimum's distribution.

        :meta private:
        """
        return self.variation is None and self.decision_variance is None and self.variance is None

    @property
    def nugget(self) -> float:
        """`nonlinearity` in the units of `Posterior`."""
        return self.nonlinearity / (self.variation or 1.0)

    def state_prior(
        self, space: StateSpace, discrepancy: Array, tolerance: float = 1e-12, outputs: Array | None = None
    ) -> StatePrior:
        """Fit the state's prior to the (times, local_size) discrepancy at the center. Collective.

        If `outputs` lists some of the output numbers, with the first and the last, `discrepancy` holds only those rows.
        """
        settings = []
        seen = space.times if outputs is None else space.times[outputs]
        for name in ("smoothness", "time_smoothness", "variance", "variance_floor"):
            value = getattr(self, name)
            if np.ndim(value) and len(value) != len(space.fields):
                raise InputError(f"{name} needs one value, or one for each of {space.names}")
            settings.append(value if np.ndim(value) else [value] * len(space.fields))
        blocks = [
            _field_prior(field, space, seen, discrepancy[:, part], max(tolerance / 10, TOLERANCE), *chosen)
            for (field, part), *chosen in zip(space.parts(), *settings, strict=True)
        ]
        return StatePrior(space, blocks, tolerance)

    def decision_prior(self, space: DecisionSpace) -> DecisionPrior:
        """Return the decision's prior. It depends on no full run."""
        if self.decision_variance is not None:
            return DecisionPrior(space, self.decision_variance, self.decision_smoothness)
        # Entries may be in different units. Their training ranges make them alike.
        steps = space.typical_steps()
        units = space.width / space.width.max()
        prior = DecisionPrior(space, 1.0, self.decision_smoothness, units)
        prior.variance = (self.variation or 1.0) ** 2 * len(steps) / float(np.trace(prior.own.kernel_products(steps)))
        return prior

    def noise_variance(self, space: StateSpace, discrepancies: Sequence[Array]) -> float:
        """Return α for the given (times, local_size) discrepancies. Collective."""
        if self.noise == 0:
            return 0.0
        absolute = float(total(sum(np.abs(values).sum() for values in discrepancies), space.comm))
        mean = absolute / (len(discrepancies) * len(space.times) * space.size)
        # α is a squared norm over space and time, so it carries their extent.
        extent = space.norm(np.tile(space.ones(), (len(space.times), 1))) ** 2 / len(space.fields)
        return (self.noise * mean) ** 2 * extent


def _field_prior(
    field: FieldSpace,
    space: StateSpace,
    times: Array,
    values: Array,
    accuracy: float,
    smoothness: float | None,
    time_smoothness: float | None,
    variance: float | None,
    floor: float,
) -> FieldPrior:
    weights = trapezoid_weights(times)
    sums = np.zeros((len(values), 3))
    for panel in panels(len(values)):
        rows = values[panel]
        weighted = multiply(field.mass, values[panel])
        sums[panel, 0] = np.einsum("tn,tn->t", weighted, rows)
        sums[panel, 1] = [row @ values[index - 1] for index, row in enumerate(weighted, panel.start)]
        if smoothness is None:
            sums[panel, 2] = np.einsum("tn,tn->t", multiply(field.stiffness, rows), rows)
    squares, overlaps, gradients = total(sums, space.comm).T
    norm = float(weights @ squares)
    if norm == 0:
        return FieldPrior(field, space.times, smoothness or 0.0, time_smoothness or 0.0, variance=variance or 0.0)
    if smoothness is None:
        roughness = float(weights @ gradients) / norm
        # A discrepancy that is constant in space would give an endless length; the domain's size caps it.
        least = field.volume() ** (-2 / field.dimension) if field.stiffness.norm() > 0 else 0.0
        length = correlation_length(max(roughness, least), field.dimension)
        smoothness = length**2 / LENGTH_DIVISOR[min(field.dimension, 3)]
    if time_smoothness is None and len(weights) > 1:
        jumps = squares[1:] + squares[:-1] - 2 * overlaps[1:]
        roughness = max(float(jumps @ (1 / np.diff(times))) / norm, np.ptp(space.times) ** -2.0)
        time_smoothness = correlation_length(roughness, 1) ** 2 / 4
    profile = (np.interp(space.times, times, squares) / squares.max() + floor) / (1 + floor)
    return FieldPrior(field, space.times, smoothness, time_smoothness or 0.0, profile, variance, norm, accuracy)
