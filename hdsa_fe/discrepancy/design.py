"""Where to run the full model so that the discrepancy near the optimum is learned best."""

from __future__ import annotations

import numpy as np

from hdsa_fe.discrepancy.decision_prior import DecisionPrior
from hdsa_fe.linalg.arrays import Array


def variance_reduction(steps: Array, kernel: Array, belief: Array, mean: Array, nonlinearity: float) -> float:
    """Return the criterion Φ: the expected drop in the variance of δ at the optimum, for data without noise.

    All is in the coordinates β of z = center + β @ vectors, and in units of the prior's variance at the center.

    Parameters
    ----------
    steps : (runs, modes)
        The runs made and the candidates.
    kernel : (modes, modes)
        Vᵀ K V.
    belief, mean : (modes, modes), (modes,)
        The covariance and the mean of the optimum.
    nonlinearity
        As in `Posterior`.
    """
    slopes = steps @ kernel
    products = slopes @ steps.T
    gram = 1 + products + np.diag((nonlinearity * np.diag(products)) ** 2 + 1e-10)
    at_mean = 1 + slopes @ mean
    return float(np.trace(np.linalg.solve(gram, np.outer(at_mean, at_mean) + slopes @ belief @ slopes.T)))


def choose_runs(
    count: int,
    prior: DecisionPrior,
    vectors: Array,
    center: Array,
    planned: Array,
    bounds: tuple[Array, Array],
    nonlinearity: float,
) -> Array:
    """Choose more runs in the span of the Hessian's modes. No run's result is needed, so they can start together.

    Parameters
    ----------
    count
    prior
    vectors : (modes, decision size)
        Orthonormal in the prior's precision.
    center : (decision size,)
        The current estimate.
    planned : (runs, decision size)
        The runs already made or decided on.
    bounds : ((decision size,), (decision size,))
        The trust region.
    nonlinearity

    Returns
    -------
    (count, decision size)
    """
    import scipy.optimize

    known = (planned - center) @ prior.precision(vectors).T
    kernel = prior.kernel(vectors) @ vectors.T
    # The optimum is believed to lie about a fifth of the way to the region's edge, along each mode.
    reach = 1 / np.abs(vectors / ((bounds[1] - bounds[0]) / 2 + 1e-300)).max(axis=1)
    belief = np.diag((reach / 5) ** 2)

    def loss(scaled: Array) -> float:
        steps = np.vstack([known, scaled.reshape(count, -1) * reach])
        return -variance_reduction(steps, kernel, belief, 0 * reach, nonlinearity)

    start = (
        0.1
        * np.eye(len(vectors))[np.arange(count) % len(vectors)]
        * (-1) ** (np.arange(count) // len(vectors))[:, None]
    )
    found = scipy.optimize.minimize(loss, start.ravel(), method="L-BFGS-B", bounds=[(-0.25, 0.25)] * start.size)
    return np.clip(center + found.x.reshape(count, -1) * reach @ vectors, *bounds)
