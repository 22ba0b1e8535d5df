"""The tangents and adjoints of a user's loop, from its tape."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from pyadjoint import Block

from hdsa_fe.errors import DivergenceError, HdsaError
from hdsa_fe.fom.base import FullModel
from hdsa_fe.fom.forms.failures import named_divergence
from hdsa_fe.fom.forms.taping import as_dual
from hdsa_fe.fom.linearization import Linearization
from hdsa_fe.fom.taped.inputs import Inputs
from hdsa_fe.fom.taped.tape import RunTape
from hdsa_fe.linalg.arrays import Array
from hdsa_fe.spaces.finite_elements import get_row


class OutputBlock(Block):
    """The functions that make up one output. Its (local_size,) `row` gives their dual, or takes their tangent."""

    def __init__(self, functions: Sequence[Any]) -> None:
        super().__init__()
        for function in functions:
            self.add_dependency(function)
        self._ends = np.cumsum([len(get_row(function)) for function in functions])[:-1]
        self.row = np.empty(0)

    def _parts(self) -> Iterator[tuple[Any, Array]]:
        return zip(self.get_dependencies(), np.split(self.row, self._ends), strict=True)

    def evaluate_adj(self, markings: bool = False) -> None:
        for variable, part in self._parts():
            if variable.is_control_dependent:
                variable.add_adj_output(as_dual(variable.output, part))

    def evaluate_tlm(self, markings: bool = False) -> None:
        for variable, part in self._parts():
            if variable.tlm_value is not None:
                part[:] = get_row(variable.tlm_value)


class TapedRun(NamedTuple):
    """A run at a flat decision and some parameters: its (times, local_size) state, its tape, and its outputs."""

    decision: Array
    parameters: Array | None
    state: Array
    tape: RunTape
    outputs: list[OutputBlock]


class TapedLinearization(Linearization):
    """The run is taped when the first derivative is wanted, unless `taped()` has it already."""

    def __init__(self, model: FullModel, inputs: Inputs, state: Array, taped: Callable[[], TapedRun]) -> None:
        assert model.vetting is not None
        self._model, self._vetting, self._inputs, self._taped = model, model.vetting, inputs, taped
        self.state = state

    @cached_property
    def _run(self) -> TapedRun:
        run = self._taped()
        self._vetting.test(lambda dual: self._backward(run, dual), run.decision, run.parameters, run.state)
        return run

    @contextmanager
    def _sweep(self, run: TapedRun, rows: Array) -> Iterator[None]:
        self._model.linear_solves += 1
        for block, row in zip(run.outputs, rows, strict=True):
            block.row = row
        try:
            with named_divergence():
                yield
        except (HdsaError, MemoryError):
            raise
        except Exception as error:  # pyadjoint and UFL have many kinds for what they cannot differentiate
            self._vetting.refuse(f"pyadjoint cannot differentiate its loop ({type(error).__name__}: {error})", error)

    def _backward(self, run: TapedRun, dual: Array) -> Array:
        with self._sweep(run, dual):
            gradient = self._model.space.comm.bcast(self._inputs.flat(run.tape.backward()))
        if not np.isfinite(gradient).all():
            raise DivergenceError("NaN or infinite values in the taped adjoint")
        return gradient

    def adjoint(self, duals: Array) -> Array:
        run = self._run
        return np.reshape([self._backward(run, dual) for dual in duals], (len(duals), len(run.decision)))

    def tangent(self, directions: Array) -> Array:
        run = self._run
        tangents = np.zeros((len(directions), *self.state.shape))
        for direction, rows in zip(directions, tangents, strict=True):
            with self._sweep(run, rows):
                run.tape.forward(self._inputs.like(direction))
        return tangents
