"""Splitting an integrand into the terms that a small tensor can hold exactly, and the rest."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import ufl
from ufl import classes
from ufl.corealg.traversal import unique_post_traversal

from hdsa_fe.rom.projection.scalars import TEST, Datum, Input, Jet, Number, Symbols

#: A product that would expand into more terms than this stays whole.
MOST_TERMS = 200
ONE = ufl.as_ufl(1)


class Monomial(NamedTuple):
    """The product of four things.

    Attributes
    ----------
    jets
        Symbols of the test function, the state and a `Field`.
    factor
        A function of the inputs and the time, the same at all points.
    coefficient
        A function of the place and the time.
    rest
        Whatever is none of these.
    """

    jets: tuple[Any, ...] = ()
    factor: Any = ONE
    coefficient: Any = ONE
    rest: Any = ONE

    def times(self, other: Monomial) -> Monomial:
        """Return the product."""
        jets = tuple(sorted(self.jets + other.jets, key=lambda symbol: symbol.count()))
        return Monomial(jets, self.factor * other.factor, self.coefficient * other.coefficient, self.rest * other.rest)

    def whole(self) -> Any:
        """Return it as one expression."""
        return math.prod(self.jets, start=self.factor * self.coefficient * self.rest)


def _merged(terms: list[Monomial]) -> list[Monomial]:
    sums: dict[tuple[Any, ...], Any] = {}
    for jets, factor, coefficient, rest in terms:
        sums[jets, factor, rest] = sums.get((jets, factor, rest), 0) + coefficient
    found = [Monomial(jets, factor, coefficient, rest) for (jets, factor, rest), coefficient in sums.items()]
    return [term for term in found if not isinstance(term.coefficient, classes.Zero)]


def _product(first: list[Monomial], second: list[Monomial]) -> list[Monomial]:
    return _merged([left.times(right) for left in first for right in second])


def _kind(meaning: Any) -> set[str]:
    if isinstance(meaning, Number):
        return {"time"} if meaning.ticks else set()
    return {{Jet: "jet", Input: "input", Datum: "place"}[type(meaning)]}


def _single(node: Any, kinds: set[str]) -> Monomial:
    """Return a node as one term."""
    if "jet" in kinds or {"input", "place"} <= kinds:
        return Monomial(rest=node)
    return Monomial(factor=node) if kinds and "place" not in kinds else Monomial(coefficient=node)


def expanded(expression: Any, symbols: Symbols) -> list[Monomial]:
    """Return terms whose sum is a rewritten expression."""
    kinds: dict[Any, set[str]] = {}
    terms: dict[Any, list[Monomial]] = {}
    for node in unique_post_traversal(expression):
        operands = node.ufl_operands
        kinds[node] = (
            _kind(symbols.meanings[node])
            if node in symbols.meanings
            else {kind for operand in operands for kind in kinds[operand]}
        )
        found = None
        if node in symbols.meanings and "jet" in kinds[node]:
            found = [Monomial(jets=(node,))]
        elif "jet" in kinds[node] or ("place" in kinds[node] and len(kinds[node]) > 1):
            found = _expand(node, [terms[operand] for operand in operands], [kinds[operand] for operand in operands])
        terms[node] = _merged([_single(node, kinds[node])]) if found is None else found
    return terms[expression]


def _expand(node: Any, parts: list[list[Monomial]], kinds: list[set[str]]) -> list[Monomial] | None:
    """Return the terms of a node from those of its operands; None if it must stay whole."""
    operands = node.ufl_operands
    if isinstance(node, classes.Sum):
        return _merged(parts[0] + parts[1])
    if isinstance(node, classes.Product) and len(parts[0]) * len(parts[1]) <= MOST_TERMS:
        return _product(*parts)
    if isinstance(node, classes.Division):
        return _product(parts[0], [_single(1 / operands[1], kinds[1])])
    if isinstance(node, classes.Power) and isinstance(operands[1], classes.ScalarValue) and float(operands[1]) == 2:
        return _product(parts[0], parts[0]) if len(parts[0]) ** 2 <= MOST_TERMS else None
    if isinstance(node, classes.Conditional) and _is_plain(kinds[0], parts[1:]):
        taken, other = (_single(ufl.conditional(operands[0], *pair), kinds[0]) for pair in ((1, 0), (0, 1)))
        return _merged(_product(parts[1], [taken]) + _product(parts[2], [other]))
    return None


def _is_plain(condition: set[str], branches: list[list[Monomial]]) -> bool:
    """Tell whether a condition can become a factor of 0 or 1. That is so unless a branch may be undefined."""
    risky = classes.Division, classes.Power, classes.Sqrt, classes.Ln, classes.Asin, classes.Acos
    nodes = (node for terms in branches for term in terms for node in unique_post_traversal(term.whole()))
    separable = "jet" not in condition and not {"input", "place"} <= condition
    return separable and not any(isinstance(node, risky) for node in nodes)


def is_tensor(term: Monomial, symbols: Symbols) -> bool:
    """Tell whether a term is at most quadratic, with coefficients that do not depend on the decision."""
    tests = [symbol for symbol in term.jets if symbols.meanings[symbol].slot == TEST]  # type: ignore[union-attr]
    return term.rest == ONE and len(tests) == 1 and len(term.jets) <= 3
