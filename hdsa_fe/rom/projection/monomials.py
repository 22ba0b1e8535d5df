"""Splitting an integrand into the terms that a small tensor can hold exactly, and the rest."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import ufl
from ufl import classes
from ufl.corealg.traversal import unique_post_traversal

from hdsa_fe.linalg.arrays import digest
from hdsa_fe.rom.projection.names import DECISION, Names
from hdsa_fe.rom.projection.scalars import INPUTS, TEST, Datum, Input, Jet, Number, Symbols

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
        A function of the inputs, the time and the parameters, the same at all points.
    coefficient
        A function of the place. It holds the time and the parameters only where they do not split off.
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
        return {"number"} if meaning.ticks or meaning.varies else set()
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


class Group(NamedTuple):
    """Terms that one tensor can hold, or one for each function of time. The terms that none can form a group too.

    Attributes
    ----------
    terms
    jets
        Each term's, that of the test function first; none if no tensor can hold them.
    factor
        What they share.
    timed
        Whether their coefficients change in time.
    name, items
        What the tensors are kept under, and what they depend on.
    """

    terms: list[Monomial]
    jets: list[list[Jet]]
    factor: Any = ONE
    timed: bool = False
    name: str = ""
    items: frozenset[int] = frozenset()


def grouped(terms: list[Monomial], names: Names) -> list[Group]:
    """Sort terms into groups. A tensor holds those that are at most quadratic, unless the decision is within them."""
    meanings, members, others = names.symbols.meanings, {}, []  # type: ignore[var-annotated]
    for term in sorted(terms, key=lambda term: names.of(term.whole())):
        jets: list[Any] = sorted(meanings[symbol] for symbol in term.jets)
        if term.rest != ONE or len(jets) > 3 or [jet.slot for jet in jets].count(TEST) != 1:
            others.append(term)
            continue
        numbers = [
            each for each in map(meanings.get, names.symbols.within(term.coefficient)) if isinstance(each, Number)
        ]
        kind = any(each.ticks for each in numbers), any(each.varies for each in numbers)
        members.setdefault((tuple(jet[:2] for jet in jets), term.factor, kind), []).append((term, jets))
    found = []
    for (axes, factor, (timed, _)), pairs in members.items():
        own, jets = map(list, zip(*pairs, strict=True))
        items = frozenset().union(*(names.items(term.coefficient) for term in own))
        items |= {DECISION for slot, _ in axes if slot == INPUTS}
        found.append(Group(own, jets, factor, timed, digest([names.of(term.whole()) for term in own]), items))
    return found + [Group(others, [])] * bool(others)
