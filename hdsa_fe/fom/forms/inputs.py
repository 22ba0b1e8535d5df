"""The decision's inputs inside a form: as the user's callables get them, and as Firedrake can differentiate them."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from ufl.algorithms import expand_derivatives

from hdsa_fe.fom.forms.analysis import crosses_facets, summands
from hdsa_fe.linalg.arrays import Array
from hdsa_fe.linalg.operators import total
from hdsa_fe.spaces.decisions import DecisionSpace
from hdsa_fe.spaces.fields import Field
from hdsa_fe.spaces.finite_elements import own_nodes, set_row


def required_arguments(function: Callable[..., Any]) -> int:
    """Return how many positional arguments a callable needs; 0 if it does not say."""
    try:
        parameters = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return 0
    return sum(each.default is each.empty and each.kind <= each.POSITIONAL_OR_KEYWORD for each in parameters)


def new_inputs(decisions: DecisionSpace) -> Any:
    """Return a function or a constant that can hold the decision at one time."""
    if isinstance(decisions, Field):
        return fd.Function(decisions.function_space)
    return fd.Constant(np.zeros(decisions.inputs))


def assign_inputs(target: Any, values: Array) -> None:
    """Put this rank's own entries of the inputs into what `new_inputs` made. Collective."""
    if isinstance(target, fd.Function):
        set_row(target, values)
    else:
        target.dat.data_wo[:] = values


def along(form: Any, inputs: Any, direction: Any) -> Any:
    """Differentiate a form or an expression in the inputs. For a `Field`, the direction may be an argument."""
    if isinstance(inputs, fd.Function):
        return expand_derivatives(ufl.derivative(form, inputs, direction))
    # UFL cannot differentiate in a constant, but can in a variable that moves it.
    length = ufl.variable(fd.Constant(0.0))
    moved = ufl.replace(form, {inputs: inputs + length * direction})
    if not isinstance(moved, ufl.FormSum):
        return expand_derivatives(ufl.diff(moved, length))
    parts = [pair for pair in zip(moved.components(), moved.weights(), strict=True) if isinstance(pair[0], ufl.Form)]
    return sum((weight * expand_derivatives(ufl.diff(part, length)) for part, weight in parts), ufl.Form([]))


class InputFunction:
    """A function that stands for the inputs. All methods are collective.

    Firedrake cannot assemble a derivative with respect to a vector of numbers, so every node holds a copy.

    Parameters
    ----------
    decisions, mesh
    continuous
        Whether the copies must have one value on facets and vertices.
    """

    def __init__(self, decisions: DecisionSpace, mesh: Any, continuous: bool) -> None:
        self._partition = decisions.input_partition
        self._inputs = decisions.inputs
        self._is_field = isinstance(decisions, Field)
        if isinstance(decisions, Field):
            space = decisions.function_space
        else:
            space = fd.VectorFunctionSpace(mesh, *(("CG", 1) if continuous else ("DG", 0)), dim=decisions.inputs)
        self.function = fd.Function(space)
        self._nodes = own_nodes(space)

    @classmethod
    def within(cls, form: Any, decisions: DecisionSpace, mesh: Any) -> InputFunction:
        """Return the one that suits a form."""
        return cls(decisions, mesh, continuous=crosses_facets(form))

    def own_row(self, values: Array) -> Array:
        """Return the function's local entries for this rank's own entries of the inputs."""
        return values if self._is_field else np.tile(values, self._nodes)

    def own_transposed(self, dual: Array) -> Array:
        """Apply the transpose of `own_row`."""
        if self._is_field:
            return dual
        return total(np.ones(self._nodes) @ dual.reshape(self._nodes, self._inputs), self.function.comm)

    def row(self, values: Array) -> Array:
        """Return the function's local entries for (inputs,) values."""
        return self.own_row(self._partition.own(values))

    def transposed(self, dual: Array) -> Array:
        """Apply the transpose of `row`."""
        return self._partition.whole(self.own_transposed(dual))

    def tested(self, form: Any, inputs: Any, multiplier: Any) -> Any:
        """Return a residual times a multiplier, with this function for the inputs and without any assembled load."""
        integrals = sum(weight * part for part, weight in summands(form) if isinstance(part, ufl.Form))
        return ufl.replace(fd.action(integrals, multiplier), {inputs: self.function})
