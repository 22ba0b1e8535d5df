"""One cycle's estimate: an iterated extended Kalman filter over the reduced state and the parameters.

The unknowns are the standard normal numbers of the last belief and of the parameters' drift since. Gauss-Newton steps
fit them to the cycle's readings. The linearised model then carries their posterior to the present.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from hdsa_fe.errors import DivergenceError
from hdsa_fe.linalg.arrays import Array
from hdsa_fe.workflow.cycles.belief import Belief, Dynamics
from hdsa_fe.workflow.cycles.stations import Batch

#: The step of a difference in a parameter, in its prior's deviations.
STEP = 0.02
#: The search ends at a step of so many of the posterior's deviations, or after so many.
SETTLED, ITERATIONS = 0.3, 8
#: A reading is absurd if all the others put it this many deviations off, and that many times as far as most are.
ABSURD = 6.0


class Assimilated(NamedTuple):
    """The belief now, and what the readings have shown.

    Attributes
    ----------
    belief
    forecast, spread, is_used : (readings,)
        What was expected of each beforehand, its standard deviation, and whether it was believed.
    drifted : (estimated,)
        The expected square of each parameter's change, as a share of what was allowed for.
    misfit
        The mean square of the readings' errors, as a share of what their noise and the belief explain.
    """

    belief: Belief
    forecast: Array
    spread: Array
    is_used: Array
    drifted: Array
    misfit: float


class _Window:
    """The readings and the final state, as functions of the unknowns."""

    def __init__(
        self, dynamics: Dynamics, belief: Belief, drift: Array, plan: Array, batch: Batch, span: float
    ) -> None:
        self._dynamics, self._belief, self._plan, self._modes = dynamics, belief, plan, batch.modes
        self._times, numbers = np.unique(np.append(batch.times, span), return_inverse=True)
        self._time_of, count = numbers[:-1], len(drift)
        #: What each unknown moves. The parameters drift as a random walk, and hold still within the window.
        self.rows = np.vstack([np.eye(count, belief.factor.shape[1]) * drift[:, None], belief.factor])
        self.of_parameters, self._of_state = np.hsplit(self.rows, [count])

    def parameters(self, unknowns: Array) -> Array:
        dynamics = self._dynamics
        return np.clip(self._belief.parameters + unknowns @ self.of_parameters, dynamics.lower, dynamics.upper)

    def _outputs(self, parameters: Array, unknowns: Array, changes: Array) -> Array:
        dynamics, state = self._dynamics, self._belief.state
        start = (dynamics.own_start(parameters) if state is None else state) + unknowns @ self._of_state
        paths = dynamics.rollout(parameters, start, self._plan, self._times, list(changes))
        return np.hstack([np.einsum("rm,crm->cr", self._modes, paths[:, self._time_of]), paths[:, -1]])

    def linearized(self, unknowns: Array) -> tuple[Array, Array]:
        """Return the (readings + modes,) outputs, and their (unknowns, readings + modes) derivatives."""
        dynamics = self._dynamics
        parameters = self.parameters(unknowns)
        found = self._outputs(parameters, unknowns, self._of_state)
        steps = STEP * dynamics.scales * np.where(parameters + STEP * dynamics.scales <= dynamics.upper, 1, -1)
        moved = [self._outputs(parameters + step, unknowns, self._of_state[:0])[0] for step in np.diag(steps)]
        in_parameters = (np.array(moved) - found[0]) / steps[:, None]
        # Beyond a bound the outputs go on along their slopes, so that the search can come back from there.
        beyond = self._belief.parameters + unknowns @ self.of_parameters - parameters
        return found[0] + beyond @ in_parameters, found[1:] + self.of_parameters @ in_parameters


def _believed(slopes: Array, missed: Array) -> Array:
    """Tell which (readings,) errors fit the rest, given (unknowns, readings) slopes. Both are in noise levels."""
    is_used = np.ones(len(missed), dtype=bool)
    while is_used.any():
        own, errors = slopes[:, is_used], missed[is_used]
        gains = np.linalg.solve(np.eye(len(own)) + own @ own.T, own)
        left_out = np.abs(errors - (gains @ errors) @ own) / np.sqrt(np.maximum(1 - np.sum(own * gains, axis=0), 1e-12))
        # One wild reading spoils the fit to all others, but not what was expected of them beforehand.
        usual = min(np.median(left_out), np.median(np.abs(errors) / np.sqrt(1 + np.sum(own**2, axis=0))))
        if left_out.max() <= ABSURD * (max(usual, 1.0) if len(errors) > 2 else 1.0):
            break
        is_used[np.flatnonzero(is_used)[np.argmax(left_out)]] = False
    return is_used


def assimilate(
    dynamics: Dynamics, belief: Belief, drift: Array, plan: Array, batch: Batch, span: float, error: float
) -> Assimilated:
    """Carry a belief on over a span of time, under a flat plan, and condition it on readings within that span.

    `drift` is the (estimated,) deviation of the parameters' change. `error` is the model's, as a share of the readings.
    The batch's times count from the beginning. Collective.
    """
    window = _Window(dynamics, belief, drift, plan, batch, span)
    count = len(batch.values)
    unknowns = np.zeros(len(window.rows))
    bcast = dynamics.full.space.comm.bcast
    outputs, slopes = window.linearized(unknowns)
    forecast = outputs[:count]
    size = np.sqrt(np.mean(outputs[:count] ** 2)) if count else 0.0
    noise = np.hypot(batch.noise, error * size)
    spread = np.hypot(noise, np.linalg.norm(slopes[:, :count], axis=0))
    least = np.inf
    values = np.clip(batch.values, forecast - 1e6 * spread, forecast + 1e6 * spread)
    for iteration in range(ITERATIONS):
        whitened = slopes[:, :count] / noise
        missed = (values - outputs[:count]) / noise + unknowns @ whitened
        is_used = bcast(_believed(whitened, missed))
        own = whitened[:, is_used]
        precision = np.eye(len(unknowns)) + own @ own.T
        step = bcast(np.linalg.solve(precision, own @ missed[is_used]) - unknowns)
        if bcast(length := np.sqrt(step @ precision @ step)) < SETTLED or iteration == ITERATIONS - 1:
            break
        # Steps that do not shrink are circling.
        step = step / (2 if bcast(length > least) else 1)
        least = min(least, length)
        try:
            outputs, slopes = window.linearized(unknowns + step)
        except DivergenceError:
            step = 0 * step
            break
        unknowns = unknowns + step
    unknowns = unknowns + step
    root = np.linalg.inv(np.linalg.cholesky(precision))
    factor = root @ np.hstack([window.of_parameters, slopes[:, count:]])
    found = Belief(window.parameters(unknowns), outputs[count:] + step @ slopes[:, count:], factor)
    drifted = (unknowns**2 + np.sum(root**2, axis=0))[: len(drift)]
    squares = np.sum((missed[is_used] - unknowns @ own) ** 2) + unknowns @ unknowns
    misfit = float(squares / is_used.sum()) if is_used.any() else np.nan
    return bcast(Assimilated(found, forecast, spread, is_used, drifted, misfit))
