"""What a twin knows of its state and its parameters, and the reduced model that carries that on in time."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from hdsa_fe.fom.base import FullModel
from hdsa_fe.linalg.arrays import Array, interpolation_matrix
from hdsa_fe.rom.base import Restartable
from hdsa_fe.rom.pod import Basis
from hdsa_fe.spaces.parameters import Uncertain

#: The most directions in which the state is uncertain beyond what the parameters explain.
STATE_RANK = 12


@dataclass(frozen=True)
class Belief:
    """A Gaussian: the mean plus the rows of a factor, each times a standard normal number.

    Attributes
    ----------
    parameters : (estimated,)
    state : (modes,)
        None at first, while the state is the model's own start at whatever the parameters are.
    factor : (rank, estimated + modes)
        Triangular in the parameters, so only its first rows move those.
    """

    parameters: Array
    state: Array | None
    factor: Array

    @property
    def deviation(self) -> Array:
        """The (estimated,) standard deviations of the parameters."""
        return np.linalg.norm(self.factor[:, : len(self.parameters)], axis=0)

    def widened(self, rows: Array) -> Belief:
        """Return the belief with further independent (count, estimated + modes) errors, at a bounded rank."""
        count = len(self.parameters)
        factor = np.vstack([self.factor, rows])
        turn, _ = np.linalg.qr(factor[:, :count], mode="complete")
        leading, rest = np.split(turn.T @ factor, [count])
        _, sizes, directions = np.linalg.svd(rest[:, count:], full_matrices=False)
        kept = (sizes[:, None] * directions)[:STATE_RANK]
        return replace(self, factor=np.vstack([leading, np.pad(kept, ((0, 0), (count, 0)))]))

    def carried(self, source: Basis, target: Basis) -> Belief:
        """Return it in another basis. Collective."""
        count = len(self.parameters)
        factor = np.hstack([self.factor[:, :count], carried(self.factor[:, count:], source, target)])
        return Belief(
            self.parameters, None if self.state is None else carried(self.state[None], source, target)[0], factor
        )


def carried(coordinates: Array, source: Basis, target: Basis) -> Array:
    """Return (count, modes) coordinates in another basis. Collective unless it is the same."""
    return coordinates if source is target else target.project(source.lift(coordinates))


class Dynamics:
    """A projection as a function of the state, the estimated parameters and the controls. Everything is collective.

    Parameters
    ----------
    model, full, prior
    clock
        A constant in the forms that is to hold the time at which a horizon begins, or None.
    """

    def __init__(self, model: Restartable, full: FullModel, prior: Uncertain, clock: Any) -> None:
        self.model, self.basis, self.full, self.prior, self._clock = model, model.basis, full, prior, clock
        self.lower, self.upper, self.scales = (each[prior.free] for each in (prior.lower, prior.upper, prior.deviation))
        self._last: tuple[bytes, Restartable] | None = None

    @cached_property
    def variation(self) -> Array:
        """The (count, estimated + modes) leading directions in which the states of training vary, at their sizes."""
        states = self.model.memory.coordinates.reshape(-1, self.basis.size)
        _, sizes, directions = np.linalg.svd(states - states.mean(axis=0), full_matrices=False)
        rows = (sizes[:, None] * directions)[:STATE_RANK] / np.sqrt(len(states))
        return np.pad(rows, ((0, 0), (len(self.scales), 0)))

    def set_time(self, time: float) -> None:
        """Let the horizons begin at a time."""
        if self._clock is not None:
            self._clock.assign(time)
            self._last = None

    def whole(self, estimated: Array) -> Array:
        """Return all the model's parameters, within their bounds."""
        values = self.prior.mean.copy()
        values[self.prior.free] = np.clip(estimated, self.lower, self.upper)
        return values

    def at(self, estimated: Array) -> Restartable:
        """Return the model at some parameters, from its own start."""
        values = self.whole(estimated)
        if self._last is None or self._last[0] != values.tobytes():
            self._last = values.tobytes(), self.model.at(self.full, self.full.checked_parameters(values))
        return self._last[1]

    def own_start(self, estimated: Array) -> Array:
        """Return the (modes,) coordinates of that start."""
        local = self.at(estimated)
        return carried(local.ends.offset[None], local.basis, self.basis)[0]

    def started(self, estimated: Array, state: Array) -> Restartable:
        """Return the model at some parameters, from (modes,) coordinates."""
        local = self.at(estimated)
        return local.started(carried(state[None], self.basis, local.basis)[0])

    def rollout(
        self, estimated: Array, state: Array, plan: Array, times: Array, changes: Sequence[Array] = ()
    ) -> Array:
        """Return the (1 + changes, times, modes) states, and their derivatives along some changes of the start.

        The times count from now, and may go beyond the horizon. The plan's last inputs are then held.
        """
        outputs = self.full.space.times
        decisions = self.full.decisions
        local = self.at(estimated)
        rows = carried(np.array([state, *changes]), self.basis, local.basis)
        found = np.empty((len(rows), len(times), local.basis.size))
        span = np.ptp(outputs)
        turns = np.maximum(np.ceil(times / span - 1e-9) - 1, 0)
        for turn in range(int(turns.max()) + 1):
            solution = local.started(rows[0]).linearize(decisions.shifted(plan, turn * span) if turn else plan)
            path = np.concatenate([solution.state[None], solution.from_start(rows[1:])])
            here, rows = turns == turn, path[:, -1]
            if here.any():
                found[:, here] = interpolation_matrix(outputs, outputs[0] + times[here] - turn * span) @ path
        return carried(found.reshape(-1, found.shape[2]), local.basis, self.basis).reshape(*found.shape[:2], -1)
