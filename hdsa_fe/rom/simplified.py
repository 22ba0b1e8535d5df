"""A cheaper Firedrake model in the place of a learned one."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import firedrake as fd
import numpy as np
from firedrake.adjoint import stop_annotating
from numpy.typing import ArrayLike
from pyadjoint import set_working_tape

from hdsa_fe.errors import InputError
from hdsa_fe.fom.base import FullModel
from hdsa_fe.fom.forms.base import FormModel
from hdsa_fe.fom.forms.taping import Recorder, as_dual
from hdsa_fe.linalg.arrays import Array
from hdsa_fe.rom.base import Linearization, Operator, ReducedModel, Reduction, TrainingSet
from hdsa_fe.spaces.decisions import DecisionSpace
from hdsa_fe.spaces.finite_elements import get_row, set_row
from hdsa_fe.spaces.states import StateSpace


@dataclass(frozen=True)
class SimplifiedPhysics(Reduction):
    """Use a UFL model with simpler physics as the cheap model. It needs no training runs.

    Parameters
    ----------
    model
        On the same function space, times and decisions as the full model.
    parameters
        Its own parameters, if it has any.
    """

    model: FormModel
    parameters: ArrayLike | None = None

    kind = "simplified physics"
    default_runs = 0
    follows_knots = True

    def check(self, space: StateSpace, decisions: DecisionSpace, runs: int) -> None:
        own = self.model.space
        same = own.metadata() == space.metadata() and np.array_equal(own.times, space.times)
        if (
            not same
            or self.model.decisions.shape != decisions.shape
            or not np.array_equal(self.model.decisions.knots, decisions.knots)
        ):
            raise InputError(
                "the simplified model must share the full model's function space, names, times and decisions"
            )

    def fit(self, training: TrainingSet) -> ReducedModel:
        self.check(training.space, training.decisions, 0)
        return _TapedModel(self.model, self.model.checked_parameters(self.parameters), training.space)

    def restore(
        self, arrays: Mapping[str, Array], basis: Any, decisions: DecisionSpace, diagnostics: dict[str, Any]
    ) -> ReducedModel:
        return _TapedModel(self.model, self.model.checked_parameters(self.parameters), self.model.space)


class _TapedModel(ReducedModel):
    """`space` is the full model's. Two meshes that were made alike need not be split alike over the ranks."""

    def __init__(self, model: FormModel, parameters: Array | None, space: StateSpace) -> None:
        self.model, self.parameters, self.space = model, parameters, space
        self.basis, self.diagnostics = None, {}

    def at(self, model: FullModel, parameters: Array | None) -> ReducedModel:
        SimplifiedPhysics(self.model).check(model.space, model.decisions, 0)
        return _TapedModel(self.model, self.parameters, model.space)

    def linearize(self, decision: Array) -> Linearization:
        return _TapedRun(self.model, self.parameters, decision, self.space)


class _TapedRun(Linearization):
    """Each point has a tape of its own, swept with pyadjoint's tangent, adjoint and Hessian passes."""

    def __init__(self, model: FormModel, parameters: Array | None, decision: Array, space: StateSpace) -> None:
        self.model, self.parameters, self.space = model, parameters, space
        model.set_parameters(parameters)
        self.run = Recorder(model, decision)
        self._own = np.array([get_row(variable.saved_output) for variable in self.run.states])
        self.state = space.taken_from(model.space, self._own)

    def _sweep(self, name: str) -> None:
        tape = self.run.tape
        self.model.set_parameters(self.parameters)
        with stop_annotating(), set_working_tape(tape), tape.marked_control_dependents([self.run.control]):
            getattr(tape, f"evaluate_{name}")(markings=True)

    def _backward(self, name: str, dual: Array) -> Array:
        self.run.tape.reset_variables(("adjoint",) if name == "adj" else ("hessian",))
        for variable, row in zip(self.run.states, self.model.space.taken_from(self.space, dual), strict=True):
            setattr(variable, f"{name}_value", as_dual(variable.output, row))
        self._sweep(name)
        return get_row(getattr(self.run.control, f"{name}_value"))

    def _forward(self, direction: Array) -> Array:
        self.run.tape.reset_tlm_values()
        self.run.control.tlm_value = set_row(fd.Function(self.run.variable.function_space()), direction)
        self._sweep("tlm")
        changes = (variable.tlm_value for variable in self.run.states)
        rows = np.array([0 * self._own[0] if change is None else get_row(change) for change in changes])
        return self.space.taken_from(self.model.space, rows)

    def tangent(self, directions: Array) -> Array:
        return np.array([self._forward(direction) for direction in directions])

    def adjoint(self, duals: Array) -> Array:
        return np.array([self._backward("adj", dual) for dual in duals])

    def hessian(self, dual: Array, curvature: Operator) -> Operator:
        def action(directions: Array) -> Array:
            duals = curvature(self.tangent(directions))
            self._backward("adj", dual)
            results = []
            for direction, change in zip(directions, duals, strict=True):
                if len(directions) > 1:  # the tape holds one tangent at a time
                    self._forward(direction)
                results.append(self._backward("hessian", change))
            return np.array(results)

        return action
