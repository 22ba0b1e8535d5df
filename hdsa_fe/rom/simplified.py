"""A cheaper model in the place of a learned one."""

from __future__ import annotations

import copy
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from hdsa_fe.errors import InputError
from hdsa_fe.fom.base import FullModel
from hdsa_fe.fom.forms.base import FormModel
from hdsa_fe.fom.forms.solved import Solved
from hdsa_fe.fom.linearization import Linearization, Operator
from hdsa_fe.linalg.arrays import Array
from hdsa_fe.rom.base import ReducedModel
from hdsa_fe.rom.differences import Differences
from hdsa_fe.rom.reduction import Reduction, TrainingSet
from hdsa_fe.rom.transfer import Transfer
from hdsa_fe.spaces.decisions import DecisionSpace
from hdsa_fe.spaces.states import StateSpace

#: The most decision variables of a model that has no forms, and so is differentiated by differences.
MOST_VARIABLES = 30


@dataclass(frozen=True)
class SimplifiedPhysics(Reduction):
    """Use a cheaper model as the reduced one, with no training: simpler physics, a coarser mesh or longer steps.

    Parameters
    ----------
    model
        One of UFL forms, or any other if the decision has up to 30 entries. It must have the full model's fields and
        kind of decision, on any mesh or grid over the same domain, at any times.
    parameters
        Its own. By default it gets the full model's of each phase, unless it is a UFL model on the same mesh whose
        `parameters` are another object.
    """

    model: FullModel
    parameters: ArrayLike | None = None

    kind = "simplified physics"
    default_runs = 0
    follows_knots = True

    def check(self, space: StateSpace, decisions: DecisionSpace, runs: int) -> None:
        if not isinstance(self.model, FullModel):
            raise InputError(f"SimplifiedPhysics takes a model, not a {type(self.model).__name__}")
        if not isinstance(self.model, FormModel) and self.model.decisions.size > MOST_VARIABLES:
            raise InputError(
                f"a cheap model without UFL forms is limited to {MOST_VARIABLES} decision variables, "
                f"got {self.model.decisions.size}; a ReducedModel or a PyTorch module may have any number"
            )

    def fit(self, training: TrainingSet) -> ReducedModel:
        assert training.model is not None
        self.check(training.space, training.decisions, 0)
        return CheapModel(self).at(training.model, training.parameters)

    def restore(
        self, arrays: Mapping[str, Array], basis: Any, decisions: DecisionSpace, diagnostics: dict[str, Any]
    ) -> ReducedModel:
        self.check(self.model.space, decisions, 0)
        return CheapModel(self)


class CheapModel(ReducedModel):
    """Its coordinates are the full model's states. It needs that model, which `at` supplies."""

    parameters: Array | None
    transfer: Transfer
    follows_history = True

    def __init__(self, recipe: SimplifiedPhysics) -> None:
        self.recipe, self.basis, self.diagnostics = recipe, None, {}
        self._full: FullModel | None = None

    def at(self, model: FullModel, parameters: Array | None) -> CheapModel:
        other, cheap = copy.copy(self), self.recipe.model
        if model is not self._full:
            other._full, other.transfer = model, Transfer(cheap, model)
        follows = self.recipe.parameters is None
        if isinstance(cheap, FormModel):
            is_alike = cheap.space.metadata() == model.space.metadata()
            follows &= cheap.follows(model) or (cheap.has_parameters and not is_alike)
        other.parameters = cheap.checked_history(parameters if follows else self.recipe.parameters)
        return other

    def linearize(self, decision: Array) -> Linearization:
        cheap = self.recipe.model
        (own,) = self.transfer.decisions(decision[None], False)
        if isinstance(cheap, FormModel):
            # The members of an ensemble take turns, so each keeps factors of its own.
            solved = Solved(cheap, self.parameters, own, cheap.all_states(own, self.parameters), borrows=False)
            return _Transferred(solved, self.transfer)
        run = partial(cheap.solve, parameters=self.parameters)
        return _Transferred(Differences(run, own, cheap.decisions, cheap.space.comm), self.transfer)


class _Transferred(Linearization):
    """A cheap model's point, as the full model's decision and states see it."""

    def __init__(self, point: Linearization, transfer: Transfer) -> None:
        self._point = point
        self._transfer = transfer
        self.state = transfer.states(point.state)

    def _states(self, block: Array) -> Array:
        return np.array([self._transfer.states(each) for each in block])

    def _duals(self, block: Array) -> Array:
        return np.array([self._transfer.duals(each) for each in block])

    def tangent(self, directions: Array) -> Array:
        return self._states(self._point.tangent(self._transfer.decisions(directions, False)))

    def adjoint(self, duals: Array) -> Array:
        return self._transfer.decisions(self._point.adjoint(self._duals(duals)), True)

    def hessian(self, dual: Array, curvature: Operator) -> Operator:
        own = self._point.hessian(self._transfer.duals(dual), lambda block: self._duals(curvature(self._states(block))))
        return lambda directions: self._transfer.decisions(own(self._transfer.decisions(directions, False)), True)
