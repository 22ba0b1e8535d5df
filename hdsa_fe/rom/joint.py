"""A reduced model that follows the parameters, as a function of those and the decision together."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from hdsa_fe.fom.derived import JointLinearization, JointModel
from hdsa_fe.linalg.arrays import Array
from hdsa_fe.rom.base import Enrichment, Goal, ReducedModel, Snapshot

#: The step of a difference in a parameter, as a fraction of its range. A projection's sampled terms allow no less.
STEP = 0.004


class JointReduced(ReducedModel):
    """Its coordinates are the full model's states, since a basis may change with the parameters.

    Parameters
    ----------
    model, goal
        The reduced model and the objective of the decision alone.
    full
    """

    is_inexact = True

    def __init__(self, model: ReducedModel, goal: Goal, full: JointModel) -> None:
        self.model, self.goal, self.full, self.diagnostics = model, goal, full, model.diagnostics

    def inner(self, parameters: Array) -> ReducedModel:
        """Return the model of the decision alone."""
        return self.model.at(self.full.model, self.full.model.checked_parameters(parameters))

    def linearize(self, decision: Array) -> JointPoint:
        return JointPoint(self, decision)

    def enrichment(self) -> Enrichment:
        return _InTurn(self)

    @property
    def working_runs(self) -> int:
        return self.model.working_runs


class _InTurn(Enrichment):
    """Adapts the inner model to each run in turn, at that run's parameters.

    With a run's adjoint in a projection's basis, the gradient in the parameters is right there too.
    """

    model: JointReduced

    def __init__(self, model: JointReduced) -> None:
        super().__init__(model)
        #: The model after each sequence of runs, under their points.
        self._after: dict[bytes, JointReduced] = {}

    def adapted(self, snapshots: Sequence[Snapshot], anchor: Snapshot, goal: Goal) -> ReducedModel:
        joint, key = self.model, b""
        for point, _, trajectory in snapshots if joint.model.refit_follows_parameters else ():
            if (key := key + point.tobytes()) not in self._after:
                own = Snapshot(*joint.full.decisions.split(point), trajectory)
                enrichment = joint.inner(own.parameters).enrichment()  # type: ignore[arg-type]
                self._after[key] = JointReduced(enrichment.adapted([own], own, joint.goal), joint.goal, joint.full)
                self.solves += enrichment.solves
            joint = self._after[key]
        return joint


class JointPoint(JointLinearization):
    """Takes differences in the parameters if the inner model has no derivatives in them."""

    def __init__(self, model: JointReduced, point: Array) -> None:
        self._model, self._point = model, point
        decision, parameters = model.full.decisions.split(point)
        inner = model.inner(parameters)
        self._basis = inner.basis
        super().__init__(inner.linearize(decision), model.full)

    def _lifted(self, block: Array) -> Array:
        return block if self._basis is None else np.array([self._basis.lift(each) for each in block])

    def _restricted(self, duals: Array) -> Array:
        return duals if self._basis is None else np.array([self._basis.restrict(dual) for dual in duals])

    @cached_property
    def slopes(self) -> Array:
        space, slopes = self._space, []
        if (known := self._inner_slopes()) is not None:
            return known
        for entry in range(space.inner.size, space.size):
            moved = self._point.copy()
            step = STEP * space.width[entry]
            moved[entry] += step if moved[entry] + step <= space.upper[entry] else -step
            slopes.append((JointPoint(self._model, moved).state - self.state) / (moved - self._point)[entry])
        return np.array(slopes)
