"""An integrand as a scalar expression of plain symbols, each of which has one value at each point."""

from __future__ import annotations

import itertools
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from typing import Any, NamedTuple

import firedrake as fd
import numpy as np
import ufl
from ufl import classes
from ufl.algorithms import expand_derivatives
from ufl.core.base_form_operator import BaseFormOperator
from ufl.corealg.traversal import traverse_unique_terminals, unique_post_traversal

from hdsa_fe.errors import HdsaError, InputError
from hdsa_fe.linalg.internals import with_operands

#: Beside the state's slots: that of the inputs, which comes last among the arguments, and that of the test function.
INPUTS, TEST = -1, -2


class NotProjectable(InputError):
    """The model has a feature that the projection cannot follow. The message names it."""


@contextmanager
def refusing(what: str) -> Iterator[None]:
    """Turn the errors of UFL and the form compiler, which each have their own kinds, into `NotProjectable`."""
    try:
        yield
    except (HdsaError, MemoryError):
        raise
    except Exception as error:
        raise NotProjectable(f"Firedrake cannot tabulate {what} ({type(error).__name__}: {error})") from error


class Part(NamedTuple):
    """A flat component of a function, differentiated along some axes, on the "+" or "-" side of a facet or on none."""

    component: int
    axes: tuple[int, ...]
    side: str


class Jet(NamedTuple):
    """A part of one field of a slot."""

    slot: int
    field: int
    part: Part


#: The test function 1, with which a functional is a residual of one equation.
UNIT = Jet(TEST, -1, Part(0, (), ""))


class Input(NamedTuple):
    """One of the few numbers that a decision has at one time."""

    entry: int


class Number(NamedTuple):
    """A flat entry of a constant, whether it changes in time, and whether it may with the parameters."""

    constant: Any
    entry: int
    ticks: bool
    varies: bool


class Datum(NamedTuple):
    """A scalar that Firedrake evaluates: part of a given function, or of the geometry."""

    expression: Any


Meaning = Jet | Input | Number | Datum


def part_of(function: Any, part: Part) -> Any:
    """Return the UFL expression of a part."""
    indices = tuple(map(int, np.unravel_index(part.component, function.ufl_shape))) + part.axes
    for _ in part.axes:
        function = ufl.grad(function)
    function = function[indices] if indices else function
    return function(part.side) if part.side else function


class Symbols:
    """Rewrites expressions, and remembers what each symbol stands for.

    Parameters
    ----------
    mesh
    slots
        The slot of each function that varies, the inputs and the test function among them.
    clocks, parameters
        The constants that change in time, and those that may change with the parameters.
    """

    def __init__(
        self, mesh: Any, slots: Mapping[Any, int], clocks: Collection[Any], parameters: Collection[Any]
    ) -> None:
        self.slots = dict(slots)
        self.clocks = set(clocks)
        self.parameters = set(parameters)
        self.comm = mesh.comm
        self._space = fd.FunctionSpace(mesh, "DG", 0).ufl_function_space()
        self.meanings: dict[Any, Meaning] = {}
        self._symbols: dict[tuple[type, Meaning], Any] = {}
        self._done: dict[Any, Any] = {}

    def symbol(self, meaning: Meaning) -> Any:
        """Return the one symbol with a meaning."""
        if (key := (type(meaning), meaning)) not in self._symbols:
            self._symbols[key] = ufl.Coefficient(self._space)
            self.meanings[self._symbols[key]] = meaning
        return self._symbols[key]

    def tests(self, count: int) -> list[Any]:
        """Return symbols that stand for so many test functions, in the order in which `within` gives them."""
        return [self.symbol(Jet(TEST, -2, Part(number, (), ""))) for number in range(count)]

    def within(self, expression: Any) -> list[Any]:
        """Return the symbols of a rewritten expression, in the order in which they were made."""
        found = set(traverse_unique_terminals(expression))
        return [symbol for symbol in self.meanings if symbol in found]

    def rewritten(self, integrand: Any) -> Any:
        """Return a scalar UFL expression in symbols, with no index, tensor or derivative left."""
        return self._scalar(expand_derivatives(ufl.as_ufl(integrand)), (), {}, "")

    def _scalar(self, node: Any, component: tuple[int, ...], indices: Mapping[int, int], side: str) -> Any:
        key = node, component, tuple(indices[index] for index in node.ufl_free_indices), side
        if key not in self._done:
            self._done[key] = self._rewrite(node, component, indices, side)
        return self._done[key]

    def _rewrite(self, node: Any, component: tuple[int, ...], indices: Mapping[int, int], side: str) -> Any:
        operands = node.ufl_operands
        if isinstance(node, classes.Zero):
            return classes.Zero()
        if isinstance(node, classes.ScalarValue | classes.Identity | classes.PermutationSymbol):
            return ufl.as_ufl(node[component]) if component else node
        if isinstance(node, classes.Indexed):
            chosen = (
                int(index) if isinstance(index, classes.FixedIndex) else indices[index.count()] for index in operands[1]
            )
            return self._scalar(operands[0], tuple(chosen), indices, side)
        if isinstance(node, classes.ComponentTensor):
            bound = {index.count(): value for index, value in zip(operands[1], component, strict=True)}
            return self._scalar(operands[0], (), {**indices, **bound}, side)
        if isinstance(node, classes.IndexSum):
            each = ({**indices, node.index().count(): value} for value in range(node.dimension()))
            return ufl.as_ufl(sum(self._scalar(operands[0], component, bound, side) for bound in each))
        if isinstance(node, classes.ListTensor):
            return self._scalar(operands[component[0]], component[1:], indices, side)
        if isinstance(node, classes.Restricted):
            return self._scalar(operands[0], component, indices, node.side())
        if isinstance(node, classes.Variable | classes.Conj | classes.Real):
            return self._scalar(operands[0], component, indices, side)
        if not operands or isinstance(node, classes.Grad | classes.CellAvg | classes.FacetAvg | BaseFormOperator):
            return self.symbol(self._meaning(node, component, side))
        rewritten = [self._scalar(each, component if each.ufl_shape else (), indices, side) for each in operands]
        return ufl.as_ufl(with_operands(node, rewritten))

    def _meaning(self, node: Any, component: tuple[int, ...], side: str) -> Meaning:
        function = node
        while isinstance(function, classes.Grad):
            (function,) = function.ufl_operands
        rank = len(function.ufl_shape)
        entry = int(np.ravel_multi_index(component[:rank], function.ufl_shape)) if rank else 0
        if isinstance(function, fd.Constant):
            if function in self.slots:
                return Input(entry)
            return Number(function, entry, function in self.clocks, function in self.parameters)
        if function in self.slots:
            ends = list(itertools.accumulate(part.value_size for part in function.function_space()))
            field = int(np.searchsorted(ends, entry, side="right"))
            part = Part(entry - [0, *ends][field], tuple(sorted(component[rank:])), side)
            return Jet(self.slots[function], field, part)
        if any(inner in self.slots or inner in self.clocks for inner in unique_post_traversal(function)):
            raise NotProjectable(f"its form applies {type(function).__name__} to the state, the decision or the time")
        value = node[component] if component else node
        return Datum(value(side) if side else value)
