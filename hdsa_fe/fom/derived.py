"""Models whose runs are another model's. Stores and campaigns keep the other's, which serve any use of it."""

from __future__ import annotations

from abc import abstractmethod
from contextlib import AbstractContextManager, suppress
from functools import cached_property

import numpy as np

from hdsa_fe.errors import DivergenceError
from hdsa_fe.fom.base import FullModel, Identity, Job
from hdsa_fe.fom.linearization import Linearization
from hdsa_fe.linalg.arrays import Array, digest
from hdsa_fe.linalg.operators import total
from hdsa_fe.spaces.parameters import Joint

#: The step along which a model is asked for its derivative in a parameter, as a fraction of that parameter's range.
PARAMETER_STEP = 1e-4
#: The part of its identity that a derived model adds.
DECISION_PART = "kind of decision"


class Derived(FullModel):
    """A subclass gives `job`, and `seen` if its states are not that run's."""

    #: Raised when a release asks for other points than the last did. A campaign's online runs of a lower revision are
    #: then taken over at their decisions, so they must not depend on the estimated parameters.
    revision = 0

    @abstractmethod
    def job(self, decision: Array, parameters: Array | None) -> Job: ...

    def _solve(self, decision: Array, parameters: Array | None) -> Array:
        job = self.job(decision, parameters)
        return self.seen(decision, parameters, job.model.solve(job.decision, job.parameters))

    def identity(self, parameters: Array | None) -> Identity:
        job = self.job(self.decisions.low, parameters)
        found = job.model.identity(job.parameters)
        return found._replace(parts=found.parts | {DECISION_PART: digest(self.decisions.meaning())})


def revision_of(model: FullModel) -> int:
    """Return `Derived.revision`, or zero for another model."""
    return model.revision if isinstance(model, Derived) else 0


class JointModel(Derived):
    """A model as a function of its decision and its uncertain parameters together."""

    decisions: Joint

    def __init__(self, model: FullModel, decisions: Joint) -> None:
        super().__init__(model.space, decisions)
        self.model, self.vetting = model, model.vetting
        self.revision = revision_of(model)
        self._split(decisions.low)  # parameters that the model cannot take are refused at once

    def _split(self, point: Array) -> tuple[Array, Array | None]:
        decision, parameters = self.decisions.split(point)
        return decision, self.model.checked_parameters(parameters)

    def job(self, decision: Array, parameters: Array | None) -> Job:
        return self.model.job(*self._split(decision))

    def seen(self, decision: Array, parameters: Array | None, trajectory: Array) -> Array:
        return self.model.seen(*self._split(decision), trajectory)

    @property
    def has_adjoint(self) -> bool:
        return self.model.has_adjoint

    def expecting_adjoint(self) -> AbstractContextManager[None]:
        return self.model.expecting_adjoint()

    def linearize(self, decision: Array, trajectory: Array, parameters: Array | None) -> Linearization:
        own, values = self._split(decision)
        return JointLinearization(self.model.linearize(own, trajectory, values), self)

    def linearize_near(self, decision: Array, trajectory: Array, parameters: Array | None) -> Linearization:
        own, values = self._split(decision)
        return JointLinearization(self.model.linearize_near(own, trajectory, values), self)


class JointLinearization(Linearization):
    """A linearisation in the decision, extended by the derivatives in the estimated parameters.

    Where those are unknown, the adjoint is NaN in the parameters, and there is no tangent.
    """

    def __init__(self, inner: Linearization, model: JointModel) -> None:
        self._inner, self._space, self._comm = inner, model.decisions, model.space.comm
        self.state = self._lifted(inner.state[None])[0]

    def _lifted(self, block: Array) -> Array:
        """Map (count, times, coordinates) of the inner linearisation to (count, times, local_size)."""
        return block

    def _restricted(self, duals: Array) -> Array:
        """Apply the transpose of `_lifted`."""
        return duals

    def _inner_slopes(self) -> Array | None:
        free = self._space.uncertain.free.ravel()
        lengths = PARAMETER_STEP * self._space.width[self._space.inner.size :]
        changes = self._inner.along_parameters(lengths[:, None] * np.eye(len(free))[free])
        self.further_solves = self._inner.further_solves
        return None if changes is None else self._lifted(changes / lengths[:, None, None])

    @cached_property
    def slopes(self) -> Array:
        """The (estimated parameters, times, local_size) derivatives."""
        with suppress(DivergenceError):  # a step may leave the parameters that the model can take
            if (known := self._inner_slopes()) is not None:
                return known
        return np.full((self._space.size - self._space.inner.size, *self.state.shape), np.nan)

    @property
    def has_tangent(self) -> bool:
        return self._inner.has_tangent and bool(np.isfinite(total(self.slopes.sum(), self._comm)))

    def tangent(self, directions: Array) -> Array:
        of_decision, of_parameters = np.split(directions, [self._space.inner.size], axis=1)
        return self._lifted(self._inner.tangent(of_decision)) + np.tensordot(of_parameters, self.slopes, 1)

    def adjoint(self, duals: Array) -> Array:
        in_parameters = total(np.tensordot(duals, self.slopes, ((1, 2), (1, 2))), self._comm)
        return np.hstack([self._inner.adjoint(self._restricted(duals)), in_parameters])
