"""What the regression for each output time sees, and how much each of those features may matter."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hdsa_fe.linalg.arrays import Array, interpolation_matrix, trapezoid_weights

#: Up to so many channels each have a relevance and a memory of their own.
MOST_GROUPS = 32
#: Delays change with the parameters, so a slope may move this share of its square to each neighbouring knot.
DELAY = 0.3


@dataclass(frozen=True)
class Features:
    """The decision's entries, a time series' present values, and perhaps the state at the output before.

    An entry's weight is its squared share in an exponential average over the past. So the regression is causal, and
    its memory fades. A small weight on all entries serves a simulator that is not causal.

    Attributes
    ----------
    times, knots : (times,), (knots,)
    origin, width : (decision size,)
        The features are steps from the first, in halves of the second.
    feedback : (coordinates, count)
        Maps a state's difference from the training mean to features. Without columns, the model is not recurrent.
    """

    times: Array
    knots: Array
    origin: Array
    width: Array
    feedback: Array

    @property
    def is_series(self) -> bool:
        """Whether both the decision and the state vary in time."""
        return len(self.times) > 1 and len(self.knots) > 1

    @property
    def is_recurrent(self) -> bool:
        """Whether each output is regressed on the one before."""
        return self.feedback.size > 0

    @cached_property
    def _groups(self) -> Array:
        """The number of each channel's group."""
        channels = len(self.width) // (len(self.knots) if self.is_series else 1)
        return np.arange(channels) * (channels <= MOST_GROUPS)

    @cached_property
    def present(self) -> Array:
        """The (times, features, decision size) map to the channels' values at each output, and in the step before."""
        if not self.is_series:
            return np.zeros((len(self.times), 0, len(self.width)))
        middles = np.append(self.times[0], (self.times[1:] + self.times[:-1]) / 2)
        hats = np.stack([interpolation_matrix(self.knots, each) for each in (self.times, middles)], axis=1)
        return np.kron(hats, np.eye(len(self._groups)))

    @property
    def driven(self) -> int:
        """The number of leading features that follow from the decision alone."""
        return len(self.width) + self.present.shape[1]

    def of(self, points: Array, deviations: Array | None = None) -> Array:
        """Return the (times, runs, features) values for (runs, decision size) points.

        `deviations` are the runs' (times, runs, coordinates) differences from the training mean; by default zero.
        """
        units = 2 * (points - self.origin) / self.width
        earlier = np.zeros((len(self.times), len(points), self.feedback.shape[1]))
        if deviations is not None:
            earlier[1:] = deviations[:-1] @ self.feedback
        constant = np.broadcast_to(units, (len(self.times), *units.shape))
        return np.concatenate([constant, units @ self.present.swapaxes(1, 2), earlier], axis=2)

    def targets(self, deviations: Array) -> Array:
        """Return what is regressed of (times, runs, coordinates) deviations: a recurrent model learns increments."""
        return np.diff(deviations, axis=0, prepend=0.0) if self.is_recurrent else deviations

    def first_guess(self) -> Array:
        """Return the logarithms of the hyperparameters that `weights` takes, before any data."""
        groups = self._groups.max() + 1
        share = -np.log(len(self._groups))
        guess = [np.full(groups, share), np.zeros(self.feedback.shape[1])]
        if self.is_series:
            memory = -3.0 if self.is_recurrent else -1.5
            guess += [np.full(groups, memory), np.full(2 * groups, share - 2), np.full(1, -8.0)]
        return np.concatenate(guess)

    @cached_property
    def _quadrature(self) -> tuple[Array, Array]:
        """Times that resolve both the outputs and the knots, and each knot's weighted hat function there."""
        ends = np.union1d(self.times, self.knots)
        nodes = np.union1d(ends, (ends[1:] + ends[:-1]) / 2)
        return nodes, trapezoid_weights(nodes)[:, None] * interpolation_matrix(self.knots, nodes)

    def _fading(self, memory: float, times: Array) -> Array:
        """Return the (times, knots) weights for a memory that is a share of the horizon. Each row sums to one."""
        nodes, hats = self._quadrature
        lags = (times[:, None] - nodes) / (memory * np.ptp(self.times))
        squares = ((lags >= 0) * np.exp(-np.abs(lags)) @ hats) ** 2
        return squares / squares.sum(axis=1, keepdims=True)

    def weights(self, logarithms: Array, outputs: Array | slice = slice(None)) -> Array:
        """Return the (outputs, features) weights of the features' squares."""
        groups = self._groups
        times = self.times[outputs]
        count = self._groups.max() + 1
        relevance, of_state, rest = np.split(np.exp(logarithms), np.cumsum([count, self.feedback.shape[1]]))
        if not self.is_series:
            return np.tile(np.append(relevance[groups], of_state), (len(times), 1))
        memories, at_output, in_step = rest[:-1].reshape(3, count)
        fading = np.stack([self._fading(memory, times) for memory in memories], axis=2) + rest[-1] / len(self.knots)
        others = np.concatenate([at_output[groups], in_step[groups], of_state])
        return np.hstack([(relevance * fading)[:, :, groups].reshape(len(times), -1), np.tile(others, (len(times), 1))])

    def change_variances(self, slopes: Array, weights: Array) -> Array:
        """Return how much (times, coordinates, features) slopes may change, for a relative variance of one.

        Each changes in proportion to itself, as in Schubert's sparse form of Broyden's update: what a decision did not
        reach in training, it does not reach at other parameters. That is why a few runs can correct many slopes.
        """
        squares, size = slopes**2, len(self.width)
        if self.is_series:
            channels = len(self._groups)
            weights = weights[:, None, :size]
            own = squares[..., :size]
            spread = np.zeros((*slopes.shape[:2], size))
            spread[..., channels:] += own[..., :-channels]
            spread[..., :-channels] += own[..., channels:]
            own += DELAY * spread * (weights > 1e-4 * weights.max(axis=2, keepdims=True))  # not into the future
        return squares

    def in_decision(self, slopes: Array) -> Array:
        """Map (times, count, features) derivatives to (times, count, decision size), for a fixed earlier state."""
        size = len(self.width)
        return (slopes[..., :size] + slopes[..., size : self.driven] @ self.present) * (2 / self.width)
