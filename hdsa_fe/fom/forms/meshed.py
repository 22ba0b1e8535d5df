"""What all models in Firedrake share, whether or not they show their forms: a function space, and parameters."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from firedrake.adjoint import annotate_tape, stop_annotating
from numpy.typing import ArrayLike

from hdsa_fe.errors import InputError
from hdsa_fe.fom.base import FullModel
from hdsa_fe.fom.forms.inputs import new_inputs
from hdsa_fe.linalg.arrays import Array
from hdsa_fe.spaces.decisions import DecisionSpace
from hdsa_fe.spaces.finite_elements import get_row, set_row, state_space, unrestricted
from hdsa_fe.spaces.history import epoch_at, epochs, is_history

#: A Firedrake `Constant`, a function of the parameters' values, or None.
Parameters = Any


def _filled(shape: tuple[int, ...], entries: Iterator[Any]) -> Any:
    return fd.as_tensor([_filled(shape[1:], entries) for _ in range(shape[0])]) if shape else next(entries)


def filled(shape: tuple[int, ...], expression: Any) -> Any:
    """Return an expression, or a scalar one in every component of a shape."""
    return expression if expression.ufl_shape else _filled(shape, itertools.repeat(expression))


def is_like(expression: Any, function: Any) -> bool:
    return isinstance(expression, fd.Function) and expression.function_space() == function.function_space()


class MeshModel(FullModel):
    """Base of `SteadyModel`, `TransientModel` and `TapedModel`."""

    def __init__(
        self,
        function_space: Any,
        decisions: DecisionSpace,
        times: ArrayLike,
        names: Sequence[str] | None,
        parameters: Parameters,
    ) -> None:
        function_space = unrestricted(function_space)
        super().__init__(state_space(function_space, times, names), decisions)
        self.function_space = function_space
        self.mesh = function_space.mesh().unique()
        self._parameters = parameters
        self._defaults = parameters.dat.data_ro.copy() if isinstance(parameters, fd.Constant) else None
        self._history: Array | None = None
        self._epoch = 0
        self.inputs = new_inputs(decisions)

    def checked_parameters(self, parameters: ArrayLike | None) -> Array | None:
        values = super().checked_parameters(parameters)
        if values is not None and self._parameters is None:
            raise InputError("parameters were given, but the model was made without any")
        if values is None and self._parameters is not None and self._defaults is None:
            raise InputError("this model needs its parameters")
        if values is not None and self._defaults is not None and values.size != self._defaults.size:
            raise InputError(f"the model takes {self._defaults.size} parameters, got {values.size}")
        return self._defaults if values is None else values

    def set_parameters(self, values: Array | None) -> None:
        """Put checked parameters into the forms; of a history, the first. Collective."""
        self._history, self._epoch = values, 0
        self._assign(epochs(values)[0])

    def enter_time(self, time: float) -> int:
        """Put a history's parameters at a time into the forms, and return the number of their epoch. Collective.

        :meta private:
        """
        if is_history(self._history) and (epoch := int(epoch_at(self._history, time))) != self._epoch:
            self._epoch = epoch
            self._assign(epochs(self._history)[epoch])
        return self._epoch

    @stop_annotating()
    def _assign(self, values: Array | None) -> None:
        if isinstance(self._parameters, fd.Constant):
            self._parameters.assign(np.reshape(values, self._parameters.ufl_shape))  # type: ignore[arg-type]
        elif self._parameters is not None and values is not None:
            self._parameters(values)

    def function(self, row: Array) -> Any:
        """Return one row of a trajectory as a Firedrake function. Collective."""
        return set_row(fd.Function(self.function_space), row)

    def row(self, *expressions: Any) -> Array:
        """Interpolate an expression, or one for each field, into a (local_size,) row. Collective."""
        with stop_annotating():
            return get_row(self.interpolate(fd.Function(self.function_space), expressions))

    def _row_of(self, state: Any) -> Array:
        parts = state if isinstance(state, list | tuple) else [state]
        if np.isscalar(state) or any(isinstance(each, ufl.core.expr.Expr) for each in parts):
            state = self.row(*parts)
        return super()._row_of(state)

    @cached_property
    def start_function(self) -> Any:
        """Holds `given_start`.

        :meta private:
        """
        return fd.Function(self.function_space)

    def _set_start(self, start: Array | None) -> None:
        super()._set_start(start)
        if start is not None:
            set_row(self.start_function, start)

    def interpolate(self, function: Any, expressions: Any) -> Any:
        """Interpolate into a function on the model's space, and return it. One number fills every component."""
        for part, expression in self._fitted(function, expressions):
            if annotate_tape() or not is_like(expression, part):
                part.interpolate(expression)
            else:  # setting up an interpolation takes as long as several time steps
                set_row(part, get_row(expression))
        return function

    def by_field(self, expressions: Any) -> list[Any]:
        """Return what `interpolate` would put into each field.

        :meta private:
        """
        function = fd.Function(self.function_space)
        fitted = [expression for _, expression in self._fitted(function, expressions)]
        if len(fitted) == len(self.function_space):
            return fitted
        entries = iter(fitted[0])
        shapes = [part.ufl_shape for part in function.subfunctions]
        return [_filled(shape, entries) for shape in shapes]

    def _fitted(self, function: Any, expressions: Any) -> list[tuple[Any, Any]]:
        """Return the function, or each of its fields, with an expression of its shape."""
        listed = list(expressions) if isinstance(expressions, list | tuple) else [expressions]
        if len(self.function_space) == 1 and (len(listed),) == function.ufl_shape:
            listed = [fd.as_vector(listed)] if len(listed) > 1 else listed
        if len(listed) not in (1, len(self.function_space)):
            raise InputError(f"give one expression, or one for each of {self.space.names}")
        pairs = []
        for part, expression in zip(function.subfunctions if len(listed) > 1 else [function], listed, strict=True):
            if not isinstance(expression, ufl.core.expr.Expr):
                expression = fd.Constant(expression)
            expression = filled(part.ufl_shape, expression)
            if expression.ufl_shape != part.ufl_shape:
                raise InputError(f"a field of shape {part.ufl_shape} got an expression of shape {expression.ufl_shape}")
            pairs.append((part, expression))
        return pairs

    def follows(self, other: FullModel) -> bool:
        """Tell whether another model sets its parameters through the same object.

        :meta private:
        """
        return self._parameters is not None and self._parameters is getattr(other, "_parameters", None)

    def may_change(self, constant: Any) -> bool:
        """Tell whether the parameters may set a constant. A function of theirs may set any.

        :meta private:
        """
        return constant is self._parameters if self._defaults is not None else self._parameters is not None

    @property
    def has_parameters(self) -> bool:
        """Whether it was made with any.

        :meta private:
        """
        return self._parameters is not None
