"""Models whose runs are another model's. Stores and campaigns keep the other's, which serve any use of it."""

from __future__ import annotations

from abc import abstractmethod

from hdsa_fe.fom.base import FullModel, Identity, Job
from hdsa_fe.linalg.arrays import Array, digest
from hdsa_fe.spaces.parameters import Joint


class Derived(FullModel):
    """A subclass gives `job`, and `seen` if its states are not that run's."""

    @abstractmethod
    def job(self, decision: Array, parameters: Array | None) -> Job: ...

    def _solve(self, decision: Array, parameters: Array | None) -> Array:
        job = self.job(decision, parameters)
        return self.seen(decision, parameters, job.model.solve(job.decision, job.parameters))

    def identity(self, parameters: Array | None) -> Identity:
        job = self.job(self.decisions.low, parameters)
        found = job.model.identity(job.parameters)
        return found._replace(parts=found.parts | {"kind of decision": digest(self.decisions.meaning())})


class JointModel(Derived):
    """A model as a function of its decision and its uncertain parameters together."""

    decisions: Joint

    def __init__(self, model: FullModel, decisions: Joint) -> None:
        super().__init__(model.space, decisions)
        self.model = model
        self._split(decisions.low)  # parameters that the model cannot take are refused at once

    def _split(self, point: Array) -> tuple[Array, Array | None]:
        decision, parameters = self.decisions.split(point)
        return decision, self.model.checked_parameters(parameters)

    def job(self, decision: Array, parameters: Array | None) -> Job:
        return self.model.job(*self._split(decision))

    def seen(self, decision: Array, parameters: Array | None, trajectory: Array) -> Array:
        return self.model.seen(*self._split(decision), trajectory)
