"""A reduced model that follows the parameters, as a function of those and the decision together."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np

from hdsa_fe.fom.derived import JointModel
from hdsa_fe.linalg.arrays import Array
from hdsa_fe.linalg.operators import total
from hdsa_fe.rom.base import Linearization, Operator, ReducedModel

#: The step of a difference in a parameter, as a fraction of its range. A projection's sampled terms allow no less.
STEP = 0.004
#: Returns a model that has learned from a run: its flat decision, its parameters and its trajectory.
Learn = Callable[[ReducedModel, Array, Array, Array], ReducedModel]


class JointReduced(ReducedModel):
    """Its coordinates are the full model's states, since a basis may change with the parameters."""

    is_rough = True

    def __init__(self, model: ReducedModel, full: JointModel, learn: Learn) -> None:
        self.model, self.full, self._learn = model, full, learn
        self.basis, self.diagnostics = None, model.diagnostics
        #: What this model has become by learning from a run, under that run's point.
        self._learned: dict[bytes, JointReduced] = {}

    def inner(self, parameters: Array) -> ReducedModel:
        """Return the model of the decision alone."""
        return self.model.at(self.full.model, self.full.model.checked_parameters(parameters))

    def linearize(self, decision: Array) -> JointPoint:
        return JointPoint(self, decision)

    def refit(self, points: Array, trajectories: Sequence[Array]) -> JointReduced:
        if not len(points):
            return self
        if (key := points[0].tobytes()) not in self._learned:
            model = self._learn(self.model, *self.full.decisions.split(points[0]), trajectories[0])
            self._learned[key] = JointReduced(model, self.full, self._learn)
        return self._learned[key].refit(points[1:], trajectories[1:])


class JointPoint(Linearization):
    """Its Hessian is that of Gauss and Newton."""

    def __init__(self, model: JointReduced, point: Array) -> None:
        self._model, self._point, self._space = model, point, model.full.decisions
        decision, parameters = self._space.split(point)
        inner = model.inner(parameters)
        self._inner, self._basis = inner.linearize(decision), inner.basis
        self.state = self._lifted(self._inner.state)

    def _lifted(self, state: Array) -> Array:
        return state if self._basis is None else self._basis.lift(state)

    @cached_property
    def slopes(self) -> Array:
        """The (estimated parameters, times, local_size) derivatives."""
        space, known, slopes = self._space, self._inner.parameter_tangents(), []
        if known is not None:
            return np.array([self._lifted(each) for each in known[space.uncertain.free.ravel()]])
        for entry in range(space.inner.size, space.size):
            moved, step = self._point.copy(), STEP * space.width[entry]
            moved[entry] += step if moved[entry] + step <= space.upper[entry] else -step
            slopes.append((JointPoint(self._model, moved).state - self.state) / (moved - self._point)[entry])
        return np.array(slopes)

    def tangent(self, directions: Array) -> Array:
        of_decision, of_parameters = np.split(directions, [self._space.inner.size], axis=1)
        changes = np.array([self._lifted(each) for each in self._inner.tangent(of_decision)])
        return changes + np.tensordot(of_parameters, self.slopes, 1)

    def adjoint(self, duals: Array) -> Array:
        own = duals if self._basis is None else np.array([self._basis.restrict(dual) for dual in duals])
        in_parameters = total(np.tensordot(duals, self.slopes, ((1, 2), (1, 2))), self._model.full.space.comm)
        return np.hstack([self._inner.adjoint(own), in_parameters])

    def hessian(self, dual: Array, curvature: Operator) -> Operator:
        return lambda directions: self.adjoint(curvature(self.tangent(directions)))
