"""The decision and the parameters, as a user's loop sees them."""

from __future__ import annotations

import math
import operator
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from pyadjoint import annotate_tape, get_working_tape
from ufl.corealg.traversal import unique_post_traversal, unique_pre_traversal

from hdsa_fe.errors import InputError
from hdsa_fe.fom.forms.taping import AffineBlock, RowMap
from hdsa_fe.linalg.arrays import Array
from hdsa_fe.spaces.decisions import DecisionSpace
from hdsa_fe.spaces.fields import Field
from hdsa_fe.spaces.finite_elements import get_row, set_row

OPERATIONS: dict[type, Callable[..., float]] = {
    ufl.classes.Sum: operator.add,
    ufl.classes.Product: operator.mul,
    ufl.classes.Division: lambda above, below: above / below if below else math.nan,
    ufl.classes.Abs: abs,
}


def is_number(item: Any) -> bool:
    """Tell whether something is a constant, or a function that has one value on the whole mesh."""
    return isinstance(item, fd.Constant) or (isinstance(item, fd.Function) and item.ufl_element().family() == "Real")


class Numbers:
    """Constants or functions in the space "R", which take their values from one array."""

    def __init__(self, holders: Sequence[Any]) -> None:
        if not all(map(is_number, holders)):
            raise InputError("parameters must be Constants, Functions in the space R, or a function that sets them")
        self.holders = list(holders)

    def values(self) -> Array:
        """Return all their present values, flat."""
        return np.concatenate(list(map(get_row, self.holders)))

    def __call__(self, values: Array) -> None:
        ends = np.cumsum([each.dat.data_ro.size for each in self.holders])
        for holder, own in zip(self.holders, np.split(values.ravel(), ends[:-1]), strict=True):
            set_row(holder, own)


def _hat(knots: Array, number: int, time: Any) -> Any:
    """Return a knot's weight as an expression that is exactly zero elsewhere. `assign` takes abs, but no condition."""
    ramps = [
        (time - float(knots[other])) / float(knots[number] - knots[other]) if 0 <= other < len(knots) else 1.0
        for other in (number - 1, number + 1)
    ]
    least = (ramps[0] + ramps[1] - abs(ramps[0] - ramps[1])) / 2
    return (least + abs(least)) / 2


class Inputs:
    """Functions that hold the decision. pyadjoint follows those, but no `Constant`. Everything is collective.

    Attributes
    ----------
    functions
        Knot after knot, one for each input, or one for a whole `Field`.
    """

    def __init__(self, decisions: DecisionSpace, mesh: Any) -> None:
        self._decisions = decisions
        self._is_field = isinstance(decisions, Field)
        self._space = decisions.function_space if isinstance(decisions, Field) else fd.FunctionSpace(mesh, "R", 0)
        self._count = 1 if self._is_field else decisions.inputs
        self.functions = self._new(self._count * len(decisions.knots))

    def _new(self, count: int) -> list[Any]:
        return [fd.Function(self._space) for _ in range(count)]

    def _filled(self, functions: list[Any], decision: Array) -> list[Any]:
        rows = decision.reshape(len(functions), -1)
        return list(map(set_row, functions, self._decisions.input_partition.own(rows) if self._is_field else rows))

    def load(self, decision: Array) -> Any:
        """Take a flat decision, and return the argument of the user's loop."""
        self._filled(self.functions, decision)
        return self._shaped(self.functions) if len(self._decisions.knots) == 1 else self.at

    def like(self, direction: Array) -> list[Any]:
        """Return new functions that hold a flat direction."""
        return self._filled(self._new(len(self.functions)), direction)

    def flat(self, duals: Sequence[Any]) -> Array:
        """Return the flat gradient from one cofunction for each of the `functions`, or None where that is zero."""
        pairs = zip(self.functions, duals, strict=True)
        rows = np.array([0 * get_row(function) if dual is None else get_row(dual) for function, dual in pairs])
        return (self._decisions.input_partition.whole(rows) if self._is_field else rows).ravel()

    def _shaped(self, entries: list[Any]) -> Any:
        return entries[0] if self._is_field else fd.as_vector(entries)

    def at(self, time: Any) -> Any:
        """Return the inputs at a time: a number, or an expression that they then follow."""
        knots = self._decisions.knots
        channels = [self.functions[each :: self._count] for each in range(self._count)]
        if isinstance(time, ufl.core.expr.Expr):
            hats = [_hat(knots, number, time) for number in range(len(knots))]
            return self._shaped([sum(map(operator.mul, hats, channel)) for channel in channels])
        (weights,) = self._decisions.interpolation(float(time))
        targets = self._new(self._count)
        near = np.flatnonzero(weights)
        scalings = [partial(np.multiply, weight) for weight in weights[near]]
        for target, channel in zip(targets, channels, strict=True):
            sources = [channel[number] for number in near]
            if annotate_tape():
                block = AffineBlock(sources, [RowMap(scale, scale) for scale in scalings], 0.0)
                block.record(get_working_tape(), sources, target)
            else:
                set_row(target, weights[near] @ np.array(list(map(get_row, sources))))
        return self._shaped(targets)


class Factors:
    """The factors with which the decision's knots stand in a form.

    A form that follows the decision in time holds all knots, and pyadjoint would assemble a derivative for each of
    them in every step. All but a few have the factor zero.
    """

    def __init__(self, form: Any, knots: Sequence[Any]) -> None:
        self._factors: dict[Any, list[Any]] = {}
        known, otherwise = set(knots), set()
        for integral in form.integrals():
            for node in unique_pre_traversal(integral.integrand()):
                for knot in known.intersection(node.ufl_operands):
                    others = [each for each in node.ufl_operands if each is not knot]
                    if isinstance(node, ufl.classes.Product) and others:
                        self._factors.setdefault(knot, []).extend(others)
                    else:
                        otherwise.add(knot)
        self._factors = {knot: factors for knot, factors in self._factors.items() if knot not in otherwise}
        each = (factor for factors in self._factors.values() for factor in factors)
        self._nodes = list(dict.fromkeys(node for factor in each for node in unique_post_traversal(factor)))

    def idle(self) -> set[Any]:
        """Return the knots whose factors are all zero now."""
        values: dict[Any, float] = {}
        for node in self._nodes:
            if type(node) in OPERATIONS:
                values[node] = OPERATIONS[type(node)](*(values[each] for each in node.ufl_operands))
            elif isinstance(node, ufl.classes.ScalarValue) or (is_number(node) and not node.ufl_shape):
                values[node] = float(node)
            else:
                values[node] = math.nan
        return {knot for knot, factors in self._factors.items() if all(values[each] == 0 for each in factors)}
