"""The process given online runs too, whose parameters training may never have seen.

Their targets are (1 + gain) times the offline process, plus an unknown offset, plus a change of each slope in
proportion to itself, plus a small change of any other kind.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from hdsa_fe.linalg.arrays import Array
from hdsa_fe.rom.gaussian_process.kernel import covariance
from hdsa_fe.rom.gaussian_process.prediction import Expansion, Prediction
from hdsa_fe.rom.gaussian_process.process import Process

#: The variance of a slope's relative change, and that of any other change as a share of the offline prior.
OF_SLOPES, OF_PRIOR = 0.1, 0.05
#: A run's own error has this share of the variance of the runs' changes.
NUGGET = 1e-4
#: The least and the greatest gain.
GAINS = (-0.6, 1.0)
#: One run shows the gain along the directions whose slopes have at least this share of the largest.
RESOLVED = 0.03


def _gain_from_one_run(process: Process, prediction: Prediction, decision: Array, missed: Array) -> float:
    """Return the gain that the pattern of a steady run's (1, coordinates) error shows.

    A gain g has the effect of scaling the decision by 1 + g. So the error is written as a change of the decision, which
    is regressed on the decision itself. The result counts only as far as both steps explain the error.
    """
    width = process.features.width
    error = missed[0] / process.scales
    left, sizes, right = np.linalg.svd(prediction.jacobian[0] * width / process.scales[:, None], full_matrices=False)
    kept = sizes > RESOLVED * sizes[0]
    along = (error @ left)[kept]
    pattern = (right @ (decision / width))[kept]
    if kept.sum() < 3 or not (pattern.any() and error.any()):
        return 0.0
    change = along / sizes[kept]
    gain = pattern @ change / (pattern @ pattern)
    variance = np.sum((change - gain * pattern) ** 2) / (kept.sum() - 1) / (pattern @ pattern)
    return float(gain * OF_SLOPES / (OF_SLOPES + variance) * (along @ along / (error @ error)) ** 2)


def _dot(first: Array, second: Array) -> Array:
    return np.einsum("tcm,tcm->tc", first, second)


def shifted(process: Process, units: Array, points: Array, states: Array) -> Expansion:
    """Return the posterior mean at (1, varied) parameters, given runs there with (times, runs, coordinates) states."""
    offline = process.expansion(units)
    kernel = process.kernel
    count = len(points)
    inputs, targets = process.data_of(points, states)
    kriging, unknown = process.conditioned(inputs, units)
    # From here on, the runs are the last axis: each output and coordinate has a small process of its own.
    predicted = np.stack([offline.values(each) for each in inputs.swapaxes(0, 1)], axis=2)
    missed, middle = targets.swapaxes(1, 2) - predicted, inputs.mean(axis=1)
    steps = inputs - middle[:, None]
    slopes = offline.derivatives(middle)
    # Runs that the offline model predicts well are plain data, and speak of no change.
    errors, variation = (
        np.mean(each**2) for each in (missed.swapaxes(1, 2) / process.scales, process.targets / process.scales)
    )
    change = min(errors / (OF_SLOPES * variation or 1.0), 1.0)

    factors = change * OF_PRIOR * np.array([0.0, 1.0, kernel.nonlinearity])
    variances = process.variances
    shared = unknown + covariance(factors, *kernel.parts(inputs, inputs, process.weights))
    of_slopes = change * OF_SLOPES * process.features.change_variances(slopes, process.weights)
    responses = slopes @ steps.swapaxes(1, 2)
    pairs = (steps[:, :, None] * steps[:, None]).reshape(len(steps), count**2, -1)
    covariances = (of_slopes @ pairs.swapaxes(1, 2)).reshape(*missed.shape, count)
    covariances += change * OF_SLOPES * responses[..., :, None] * responses[..., None, :]
    covariances += variances[:, :, None, None] * shared[:, None]
    spread = np.einsum("tcmm->tc", covariances) / count - covariances.mean(axis=(2, 3))
    nuggets = NUGGET * spread + 1e-10 * covariances.mean(axis=(2, 3)) + kernel.noise * variances
    inverse = np.linalg.inv(covariances + nuggets[:, :, None, None] * np.eye(count))
    # The offset has a flat prior, so it takes these shares of the runs' errors.
    shares = inverse.sum(axis=3) / inverse.sum(axis=(2, 3))[:, :, None]

    def solve(values: Array) -> Array:
        return (inverse @ (values - _dot(shares, values)[:, :, None])[..., None])[..., 0]

    gain = 0.0  # a recurrent model's slopes are mostly its own dynamics, which no gain scales
    if count > 1 and not process.features.is_recurrent:
        pair = (predicted, missed)
        weights = variances / process.scales**2
        (size, product), (_, errors) = ([np.sum(weights * _dot(solve(a), b)) for b in pair] for a in pair)
        gain = product**3 / (size**2 * errors or np.inf)  # least squares, times the share that it explains
    elif len(states) == 1:
        gain = _gain_from_one_run(process, process.predict(offline, points[0]), points[0], missed[..., 0])
    missed -= (gain := float(np.clip(gain, *GAINS))) * predicted
    solved = solve(missed)
    tilts = of_slopes * (solved @ steps) + change * OF_SLOPES * slopes * _dot(solved, responses)[:, :, None]
    own = (solved * variances[:, :, None]).swapaxes(1, 2)
    return replace(
        offline,
        centers=np.concatenate([offline.centers, inputs], axis=1),
        factors=np.hstack([offline.factors, np.tile(kernel.factors(units, units)[:, 0] + factors[:, None], count)]),
        coefficients=np.concatenate([(1 + gain) * offline.coefficients - kriging @ own, own], axis=1),
        offsets=_dot(shares, missed) - (tilts @ middle[:, :, None])[:, :, 0],
        slopes=(1 + gain) * offline.slopes + tilts,
    )
