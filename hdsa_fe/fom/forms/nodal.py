"""Entries of the state that expressions of the inputs set directly: initial values, and Dirichlet values."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import firedrake as fd
import numpy as np
import ufl
from firedrake.adjoint import stop_annotating

from hdsa_fe.fom.forms.analysis import is_zero, terminals
from hdsa_fe.fom.forms.inputs import InputFunction, along, assign_inputs, new_inputs
from hdsa_fe.fom.forms.taping import Recorder, RowMap
from hdsa_fe.linalg.arrays import Array
from hdsa_fe.linalg.operators import multiply, total
from hdsa_fe.spaces.fields import Field
from hdsa_fe.spaces.finite_elements import get_row

#: Maps (count, own inputs) rows to (count, local_size), or applies the transpose if told so.
Slope = Callable[[Array, bool], Array]


class Piece(NamedTuple):
    """An expression in the shape of one field, and the (local entries,) mask of those that it sets."""

    field: int
    expression: Any
    mask: Array


class NodalMap:
    """The map from a model's inputs to the entries that some pieces set. Everything is collective.

    Its derivatives are taken at the present values of the inputs and of `clock`, the constant that holds the time.

    Attributes
    ----------
    mask : (local_size,)
        All the entries that it sets.
    varies
        Whether its derivative changes with the inputs or the time.
    """

    @stop_annotating()
    def __init__(self, model: Any, pieces: Sequence[Piece], clock: Any = None) -> None:
        self.model = model
        self.pieces = list(pieces)
        self.clock = clock
        self._field = model.decisions if isinstance(model.decisions, Field) else None
        self._spaces = [model.function_space[piece.field].collapse() for piece in pieces]
        self._entries = [model.space.slices[piece.field] for piece in pieces]
        self.mask = np.zeros(model.space.local_size, dtype=bool)
        for piece, entries in zip(pieces, self._entries, strict=True):
            self.mask[entries] |= piece.mask
        self._direction = new_inputs(model.decisions)
        self._other = new_inputs(model.decisions)
        self._slopes = [along(piece.expression, model.inputs, self._direction) for piece in pieces]
        self.varies = any(terminals(slope) & {model.inputs, clock} for slope in self._slopes)

    def _derivative(self, expressions: Sequence[Any]) -> Slope:
        """Assemble expressions that are linear in the direction."""
        model, field = self.model, self._field
        parts = zip(expressions, self.pieces, self._spaces, self._entries, strict=True)
        kept = [part for part in parts if not is_zero(part[0])]
        if field is None:
            sources = np.zeros((model.decisions.inputs, model.space.local_size))
            for expression, piece, space, entries in kept:
                target = fd.Function(space)
                for source, unit in zip(sources, np.eye(len(sources)), strict=True):
                    self._direction.dat.data_wo[:] = unit
                    source[entries] += piece.mask * get_row(target.interpolate(expression))
            return lambda rows, transposed: total(rows @ sources.T, model.space.comm) if transposed else rows @ sources

        trial = {self._direction: fd.TrialFunction(field.function_space)}
        matrices = []
        for expression, piece, space, entries in kept:
            matrix = fd.assemble(fd.interpolate(ufl.replace(expression, trial), space), mat_type="aij")
            matrices.append((matrix.petscmat, piece.mask, entries))

        def apply(rows: Array, transposed: bool) -> Array:
            result = np.zeros((len(rows), field.layout.local_size if transposed else model.space.local_size))
            for matrix, mask, entries in matrices:
                if transposed:
                    result += multiply(matrix, rows[:, entries] * mask, True)
                else:
                    result[:, entries] += multiply(matrix, rows) * mask
            return result

        return apply

    @stop_annotating()
    def slope(self) -> Slope:
        """Return the derivative."""
        return self._derivative(self._slopes)

    @stop_annotating()
    def hessian_action(self, dual: Array, directions: Array) -> Array:
        """Apply the second derivative of the product with a (local_size,) dual to (count, own inputs) directions."""
        result = np.zeros(directions.shape)
        hessians = [slope if is_zero(slope) else along(slope, self.model.inputs, self._other) for slope in self._slopes]
        for row, direction in zip(result, directions, strict=True) if not all(map(is_zero, hessians)) else ():
            assign_inputs(self._other, direction)
            row[:] = self._derivative(hessians)(dual[None], True)[0]
        return result

    def record(self, recorder: Recorder, target: Any, values: Array, weights: Array, time: float = 0.0) -> None:
        """Set a function on the tape to the pieces at (knots,) weights and a time, over (local_size,) values."""
        model, taped = self.model, {}
        with stop_annotating():
            inputs = InputFunction(model.decisions, model.mesh, continuous=True)
            if self.clock is not None:
                taped[self.clock] = fd.Constant(time)
        recorder.load(inputs, weights)
        sources, maps = [], []
        for piece, space, entries in zip(self.pieces, self._spaces, self._entries, strict=True):
            expression = recorder.borrow(piece.expression)
            sources.append(
                fd.Function(space).interpolate(ufl.replace(expression, taped | {model.inputs: inputs.function}))
            )
            maps.append(_embedding(piece.mask, entries, len(values)))
        recorder.apply(target, sources, maps, np.where(self.mask, 0.0, values))


def _embedding(mask: Array, entries: slice, size: int) -> RowMap:
    return RowMap(lambda row: np.pad(row * mask, (entries.start, size - entries.stop)), lambda row: row[entries] * mask)
