"""An objective as a plain function."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from hdsa_fe.errors import DivergenceError, InputError, on_root, warn
from hdsa_fe.fom.base import FullModel
from hdsa_fe.linalg.arrays import Array
from hdsa_fe.linalg.differentiation import UNTAPED, Differentiated
from hdsa_fe.optimization.objectives.base import Objective
from hdsa_fe.spaces.states import consecutive_slices

#: Differences in more entries than this are slow enough for a warning.
MANY_DIFFERENCES = 300


class Cost(Objective):
    """J = function(trajectory, decision), in NumPy or in PyTorch, with no derivatives by hand.

    A peak is ``trajectory.max()``: searches smooth it, and then less and less. Values are always the exact ones.

    Parameters
    ----------
    model
    function : callable (trajectory, decision) -> number
        The trajectory is the whole (times, entries) array, and ``trajectory["name"]`` the columns of one field. The
        decision has its shape. Under MPI, it runs on the first rank.
    """

    sees_decision, spans_times = True, True
    _has_warned = False

    def __init__(self, model: FullModel, function: Callable[[Any, Any], Any]) -> None:
        if not callable(function):
            raise InputError(
                f"a Cost takes a function of the trajectory and the decision, not a {type(function).__name__}"
            )
        # It has one term, whose row holds all times and then the decision.
        super().__init__(model, times=model.space.times[-1:])
        space, self.function, self._size = self.space, function, self.decisions.size
        fields = dict(zip(space.names, consecutive_slices([field.layout.size for field in space.fields]), strict=True))
        shapes = (len(space.times), space.size), self.decisions.shape
        self._differentiated = Differentiated(function, fields, shapes, self.decisions.width)

    @property
    def has_peaks(self) -> bool | None:
        """:meta private:"""
        return self.space.comm.bcast(self._differentiated.has_peaks if self._differentiated.taped else False)

    @property
    def state_size(self) -> int:
        """:meta private:"""
        return len(self.space.times) * self.space.local_size

    def sample(self, trajectories: Array) -> Array:
        return trajectories.reshape(*trajectories.shape[:-2], 1, -1)

    def spread(self, duals: Array) -> Array:
        return duals.reshape(*duals.shape[:-2], len(self.space.times), -1)

    def with_inputs(self, states: Array, decision: Array | None) -> Array:
        """:meta private:"""
        if decision is None:
            raise InputError("a Cost needs the decision beside the trajectory")
        return np.hstack([states, decision[None, : self._size]])

    def spread_apart(self, duals: Array) -> tuple[Array, Array | float]:
        """:meta private:"""
        in_states, in_decision = np.split(duals, [self.state_size], axis=1)
        return self.spread(in_states), np.pad(in_decision[0], (0, self.decisions.size - self._size))

    def _whole(self, rows: Array) -> Array:
        """Return a term's flat row with all ranks' entries."""
        return np.append(self.space.gather(self.spread(rows[:, : self.state_size])), rows[0, self.state_size :])

    def _derivative(self, method: Callable[..., Array], *rows: Array) -> Array:
        space = self.space
        found = on_root(self.space.comm, method, *map(self._whole, rows))
        if not (self._differentiated.taped or self._has_warned) and len(found) > MANY_DIFFERENCES:
            warn("slow_cost", f"the Cost gets slow differences, since {UNTAPED}", space.comm)
            self._has_warned = True
        in_states, in_decision = np.split(found, [len(found) - self._size])
        return np.append(space.scatter(in_states.reshape(len(space.times), -1)), in_decision)[None]

    def densities(self, states: Array, samples: Sequence[int]) -> Array:
        if not np.isfinite(value := on_root(self.space.comm, self._differentiated.value, self._whole(states))):
            raise DivergenceError(f"the Cost's function gives {value} for the state at this decision")
        return np.array([value])

    def slopes(self, states: Array, samples: Sequence[int]) -> Array:
        return self._derivative(self._differentiated.gradient, states)

    def curvatures(self, states: Array, changes: Array, samples: Sequence[int]) -> Array:
        return self._derivative(self._differentiated.curvature, states, changes)
