"""A model of the decision and the parameters together, as one of the decision alone."""

from __future__ import annotations

import numpy as np

from hdsa_fe.errors import InputError
from hdsa_fe.fom.base import FullModel
from hdsa_fe.fom.linearization import Linearization, Operator
from hdsa_fe.linalg.arrays import Array
from hdsa_fe.rom.base import ReducedModel
from hdsa_fe.spaces.history import epochs


class Section(ReducedModel):
    """A model of the decision and of the parameters in the mask `varied`, at fixed values of those."""

    def __init__(self, whole: ReducedModel, varied: Array, parameters: Array) -> None:
        self.whole, self.varied, self.parameters = whole, varied, parameters
        self.basis, self.diagnostics = whole.basis, whole.diagnostics

    def at(self, model: FullModel, parameters: Array | None) -> Section:
        parameters = epochs(parameters)[-1]
        if parameters is None or parameters.size != self.varied.size:
            raise InputError(f"the reduced model was trained with {self.varied.size} parameters; give as many")
        return Section(self.whole, self.varied, parameters)

    def arrays(self) -> dict[str, Array]:
        return self.whole.arrays() | {"varied": self.varied.astype(np.int8), "parameters": self.parameters}

    def linearize(self, decision: Array) -> Linearization:
        return _SectionPoint(
            self.whole.linearize(np.append(decision, self.parameters.ravel()[self.varied])), self, decision
        )


class _SectionPoint(Linearization):
    def __init__(self, point: Linearization, model: Section, decision: Array) -> None:
        self._point = point
        self._varied = model.varied
        self._size = len(decision)
        self.state = point.state

    def _padded(self, directions: Array) -> Array:
        return np.pad(directions, ((0, 0), (0, int(self._varied.sum()))))

    def tangent(self, directions: Array) -> Array:
        return self._point.tangent(self._padded(directions))

    def parameter_tangents(self) -> Array:
        return self._point.tangent(np.pad(np.eye(len(self._varied))[:, self._varied], ((0, 0), (self._size, 0))))

    def adjoint(self, duals: Array) -> Array:
        return self._point.adjoint(duals)[:, : self._size]

    def hessian(self, dual: Array, curvature: Operator) -> Operator:
        whole = self._point.hessian(dual, curvature)
        return lambda directions: whole(self._padded(directions))[:, : self._size]
