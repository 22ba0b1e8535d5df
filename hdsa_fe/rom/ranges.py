"""Reduced models that are learned from runs over a range of the parameters."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from hdsa_fe.errors import InputError
from hdsa_fe.fom.base import FullModel
from hdsa_fe.fom.derived import JointModel
from hdsa_fe.linalg.arrays import Array
from hdsa_fe.rom.base import Linearization, Operator, ReducedModel, Reduction, TrainingSet
from hdsa_fe.rom.projection.recipe import Projection
from hdsa_fe.rom.projection.scalars import NotProjectable
from hdsa_fe.rom.response_surface import ResponseSurface
from hdsa_fe.spaces.decisions import DecisionSpace
from hdsa_fe.spaces.states import StateSpace


@dataclass(frozen=True)
class OverRange(Reduction):
    """Fits to the runs of a `JointModel`. Without a reduction it projects if it can, or takes the best surface."""

    reduction: Reduction | None = None

    kind = "response surface over parameters"

    def check(self, space: StateSpace, decisions: DecisionSpace, runs: int) -> None:
        if not isinstance(self.reduction, Projection | ResponseSurface | None):
            raise InputError(
                f"{type(self.reduction).__name__} cannot be trained over a range of parameters; "
                "take a Projection or a ResponseSurface, or leave the reduction to train"
            )
        (self.reduction or ResponseSurface()).check(space, decisions, runs)

    def fit(self, training: TrainingSet) -> ReducedModel:
        joint = training.model
        assert isinstance(joint, JointModel)
        if not isinstance(self.reduction, ResponseSurface):
            try:
                return (self.reduction or Projection()).fit(_apart(training, joint))
            except NotProjectable:
                if self.reduction is not None:
                    raise
        recipes = [self.reduction] if self.reduction else [ResponseSurface(degree) for degree in (1, 2, 3, None)]
        fitted = [recipe.fit(training) for recipe in recipes]
        best = training.space.comm.bcast(np.argmin([each.diagnostics["held_out_error"] for each in fitted]))
        uncertain = joint.decisions.uncertain
        return Section(fitted[best], uncertain.free.ravel(), uncertain.mean)

    def restore(
        self, arrays: Mapping[str, Array], basis: Any, decisions: DecisionSpace, diagnostics: dict[str, Any]
    ) -> ReducedModel:
        own = dict(arrays)
        varied, parameters = own.pop("varied").astype(bool), own.pop("parameters")
        return Section(ResponseSurface().restore(own, basis, decisions, diagnostics), varied, parameters)


def _apart(training: TrainingSet, joint: JointModel) -> TrainingSet:
    """Return the runs as those of the model itself, each with its own parameters."""
    space, model = joint.decisions, joint.model
    points, parameters = zip(*map(space.split, training.points), strict=True)
    own = replace(training, decisions=space.inner, points=np.array(points), model=model)
    each = np.array([model.checked_parameters(row) for row in parameters])
    return replace(own, parameters=model.checked_parameters(space.uncertain.mean), each_parameters=each)


class Section(ReducedModel):
    """A model of the decision and of the parameters in the mask `varied`, at fixed values of those."""

    def __init__(self, whole: ReducedModel, varied: Array, parameters: Array) -> None:
        self.whole, self.varied, self.parameters = whole, varied, parameters
        self.basis, self.diagnostics = whole.basis, whole.diagnostics

    def at(self, model: FullModel, parameters: Array | None) -> Section:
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
        self._point, self._varied, self._size, self.state = point, model.varied, len(decision), point.state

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
