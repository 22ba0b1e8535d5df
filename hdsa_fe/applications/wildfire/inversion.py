"""The inverse problem: what is minimised, how, and the ellipse around the answer."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from mpi4py import MPI
from numpy.typing import ArrayLike

from hdsa_fe.applications.wildfire.inputs.observations import Observations
from hdsa_fe.applications.wildfire.spread.level_set import HOUR
from hdsa_fe.discrepancy.hyperparameters import Hyperparameters
from hdsa_fe.fom.base import FullModel
from hdsa_fe.linalg.arrays import Array, interpolation_matrix
from hdsa_fe.linalg.operators import total
from hdsa_fe.optimization.objectives.tracking import Tracking
from hdsa_fe.workflow.method import Method
from hdsa_fe.workflow.result.result import Result

# The last two values were fixed on synthetic fires other than those that docs/results.md reports.
PRIOR = Hyperparameters(variation=1.0, noise=0.0, nonlinearity=1.0, residual_share=1.0, resolution=0.002)
METHOD = Method(update="resolve", starts=3, optimizer="trust-region", hyperparameters=PRIOR)
#: The 95 % quantile of a χ² variable with two degrees of freedom.
QUANTILE = -2 * np.log(0.05)
#: In m/s. A cell counts half where the nearest front advances this fast.
STEADY_FRONT = 100 / HOUR


def observe(model: FullModel, ignition: ArrayLike, wind: ArrayLike) -> Observations:
    """Make synthetic observations: every output from two hours on, as in the paper. Collective."""
    times = model.space.times
    seen = times >= min(2 * HOUR, times[-1]) * (1 - 1e-9)
    return Observations(times[seen], model.solve(ignition, wind)[seen])


def misfit(model: FullModel, observations: Observations, weighted: bool = True) -> Tracking:
    """Return the squared difference of the signed distances.

    The paper weighs all times and cells alike. But a front forgets where it started as it runs: the
    model's error grows with time, and with the front's speed. So `weighted` favours the early burns,
    and the cells near the slow back and flanks. The weights come from the observations alone.
    """
    times, distances = observations.times, observations.distances
    if not weighted:
        return Tracking(model, distances, times=times)
    speed = np.maximum(distances[0] - distances[1], 0) / (times[1] - times[0]) if len(times) > 1 else 0.0
    return Tracking(
        model, distances, weight=1 / (1 + speed / STEADY_FRONT), times=times, weights=(times[0] / times) ** 4
    )


def relative_misfit(model: FullModel, observations: Observations, trajectory: Array) -> float:
    """Return the paper's measure, ‖u − Y‖² / ‖Y‖². Collective."""
    plain = misfit(model, observations, weighted=False)
    return float(plain.history(trajectory).sum() / plain.history(0 * trajectory).sum())


def readable(objective: Tracking) -> Tracking:
    """Let reports give a `misfit` as the weighted root mean square of the distances' difference. Collective."""
    ones = objective.target + 1
    objective.root_scale = 1 / float(objective.weights @ objective.densities(ones, range(len(ones))))
    objective.unit = "m"
    return objective


def burns_of(model: FullModel, observations: Observations, trajectory: Array) -> Array:
    """Return a run's (times, local cells) signed distances at the times of the observations."""
    return interpolation_matrix(model.space.times, observations.times) @ trajectory


def overlaps(observations: Observations, burns: Array, comm: MPI.Comm) -> Array:
    """Return each observed burn's intersection over union with a modelled one. Collective."""
    modelled = burns < 0
    observed = observations.distances < 0
    both, either = total([(modelled & observed).sum(axis=1), (modelled | observed).sum(axis=1)], comm)
    return both / either


class Ellipse(NamedTuple):
    """The 95 % credible region: its centre, its semi-axes with the long one first, and their directions as rows."""

    centre: Array
    semi_axes: Array
    directions: Array

    @classmethod
    def of(cls, result: Result) -> Ellipse | None:
        """Return a result's ellipse; None if no full run was made."""
        return (
            None if result.distribution is None else cls.around(result.decision, result.distribution.dense_covariance())
        )

    @classmethod
    def around(cls, centre: Array, covariance: Array) -> Ellipse:
        """Return that of a Gaussian with a (2, 2) covariance.

        :meta private:
        """
        variances, vectors = np.linalg.eigh(covariance)
        return cls(centre, np.sqrt(QUANTILE * np.maximum(variances[::-1], 0)), vectors.T[::-1])

    def contains(self, point: Array) -> bool:
        """Tell whether a point lies inside."""
        return bool(np.linalg.norm(self.directions @ (point - self.centre) / np.maximum(self.semi_axes, 1e-9)) <= 1)

    def outline(self) -> Array:
        """Return (73, 2) points around it."""
        angles = np.linspace(0, 2 * np.pi, 73)
        return self.centre + np.column_stack([np.cos(angles), np.sin(angles)]) * self.semi_axes @ self.directions
