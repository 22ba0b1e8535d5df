"""Scalar UFL expressions, and their derivatives, evaluated on NumPy arrays."""

from __future__ import annotations

import operator
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy.special
import ufl
from ufl import classes
from ufl.algorithms import expand_derivatives
from ufl.corealg.traversal import traverse_unique_terminals, unique_post_traversal

from hdsa_fe.rom.projection.scalars import INPUTS, TEST, Input, Jet, Meaning, NotProjectable, Symbols

FUNCTIONS: dict[str, Callable[..., Any]] = {
    **{"Sum": operator.add, "Product": operator.mul, "Division": operator.truediv, "Power": operator.pow},
    **{"Abs": np.abs, "Sqrt": np.sqrt, "Exp": np.exp, "Ln": np.log, "Erf": scipy.special.erf},
    **{"Sin": np.sin, "Cos": np.cos, "Tan": np.tan, "Sinh": np.sinh, "Cosh": np.cosh, "Tanh": np.tanh},
    **{"Asin": np.arcsin, "Acos": np.arccos, "Atan": np.arctan, "Atan2": np.arctan2},
    **{
        "BesselJ": scipy.special.jv,
        "BesselY": scipy.special.yv,
        "BesselI": scipy.special.iv,
        "BesselK": scipy.special.kv,
    },
    **{"MinValue": np.minimum, "MaxValue": np.maximum, "Conditional": np.where, "Real": np.real, "Conj": np.real},
    **{
        "EQ": np.equal,
        "NE": np.not_equal,
        "LT": np.less,
        "LE": np.less_equal,
        "GT": np.greater,
        "GE": np.greater_equal,
    },
    **{"AndCondition": np.logical_and, "OrCondition": np.logical_or, "NotCondition": np.logical_not},
}


class Formula:
    """Several expressions in the given symbols. What they share is computed once."""

    def __init__(self, expressions: Sequence[Any], symbols: Sequence[Any]) -> None:
        places = {symbol: place for place, symbol in enumerate(symbols)}
        #: For each value after the symbols: a function and the places of its operands.
        self._program: list[tuple[Callable[..., Any], list[int]]] = []
        for expression in expressions:
            for node in unique_post_traversal(expression):
                if node not in places:
                    self._program.append((_function(node), [places[operand] for operand in node.ufl_operands]))
                    places[node] = len(places)
        self._results = [places[expression] for expression in expressions]

    def __call__(self, values: Sequence[Any]) -> list[Any]:
        """Return the expressions for one array or number for each symbol. They broadcast as little as they can."""
        known = list(values)
        with np.errstate(all="ignore"):  # the branch that a condition does not take may well be undefined
            for function, operands in self._program:
                known.append(function(*[known[place] for place in operands]))
        return [known[place] for place in self._results]


def _function(node: Any) -> Callable[..., Any]:
    if isinstance(node, classes.ScalarValue | classes.Zero):
        value = np.float64(float(node))
        return lambda: value
    if type(node).__name__ not in FUNCTIONS:
        raise NotProjectable(f"its form contains {type(node).__name__}")
    return FUNCTIONS[type(node).__name__]


def is_variable(meaning: Meaning) -> bool:
    """Tell whether a symbol follows the state or the decision."""
    return isinstance(meaning, Input) or (isinstance(meaning, Jet) and meaning.slot != TEST)


def is_state(meaning: Meaning) -> bool:
    """Tell whether a symbol follows the state."""
    return isinstance(meaning, Jet) and meaning.slot not in (TEST, INPUTS)


def derivative(expression: Any, symbol: Any) -> Any:
    """Differentiate as Firedrake does; a switch has no slope."""
    if symbol not in set(traverse_unique_terminals(expression)):
        return classes.Zero()
    return expand_derivatives(ufl.diff(expression, symbol))


class Sparse(NamedTuple):
    """The entries of a matrix that are not zero: their pairs of numbers, and the formula of their values."""

    pairs: list[tuple[int, int]]
    formula: Formula


class Kernel:
    """An expression Σ_k f_k(variables, others) tests[k], with the derivatives of f.

    Attributes
    ----------
    tests, variables, others
        The meanings of its symbols. Formulas take the variables' values, and then the others'.
    values
        The formula of f.
    """

    def __init__(self, expression: Any, symbols: Symbols) -> None:
        found = symbols.within(expression)
        meanings = symbols.meanings
        self._variables = [symbol for symbol in found if is_variable(meanings[symbol])]
        self._tests = [symbol for symbol in found if isinstance(jet := meanings[symbol], Jet) and jet.slot == TEST]
        others = [symbol for symbol in found if symbol not in {*self._variables, *self._tests}]
        self.tests: list[Any] = [meanings[symbol] for symbol in self._tests]
        self.variables: list[Any] = [meanings[symbol] for symbol in self._variables]
        self.others: list[Any] = [meanings[symbol] for symbol in others]
        self._expression = expression
        self._symbols = self._variables + others
        self._factors = [derivative(expression, test) for test in self._tests]
        self.values = Formula(self._factors, self._symbols)

    def _sparse(self, entries: dict[tuple[int, int], Any], symbols: list[Any]) -> Sparse:
        kept = {pair: entry for pair, entry in entries.items() if not isinstance(entry, classes.Zero)}
        return Sparse(list(kept), Formula(list(kept.values()), symbols))

    @cached_property
    def slopes(self) -> Sparse:
        """∂f_k/∂variables[a], under (k, a)."""
        entries = {
            (test, number): derivative(factor, variable)
            for test, factor in enumerate(self._factors)
            for number, variable in enumerate(self._variables)
        }
        return self._sparse(entries, self._symbols)

    @cached_property
    def hessians(self) -> Sparse:
        """The whole expression's second derivatives, under (a, b) with a ≤ b, and halved if a = b.

        Their formula takes the tests' values last.
        """
        entries = {}
        for first, variable in enumerate(self._variables):
            slope = derivative(self._expression, variable)
            for second in range(first, len(self._variables)):
                entries[first, second] = derivative(slope, self._variables[second]) * (0.5 if first == second else 1)
        return self._sparse(entries, self._symbols + self._tests)
