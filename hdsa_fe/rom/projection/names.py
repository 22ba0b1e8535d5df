"""Names for rewritten expressions that are the same in any process. UFL's own follow the order of creation."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from ufl import classes
from ufl.core.base_form_operator import BaseFormOperator
from ufl.corealg.traversal import unique_post_traversal

from hdsa_fe.linalg.arrays import digest
from hdsa_fe.rom.projection.scalars import Datum, Meaning, Number, Symbols

#: The first items of any data: the mesh's coordinates, and the modes of a `Field` decision.
MESH, DECISION = 0, 1


class Names:
    """Names expressions, and finds the items that they depend on.

    Parameters
    ----------
    symbols
    data
        The constants, functions and loads. They are the items from the third on.
    """

    def __init__(self, symbols: Symbols, data: Sequence[Any]) -> None:
        self.symbols = symbols
        self.numbers = {item: number for number, item in enumerate(data, DECISION + 1)}
        self._names: dict[Any, str] = {}
        self._items: dict[Any, frozenset[int]] = {}

    def of(self, expression: Any) -> str:
        """Return a name that ignores the order of sums and products."""
        if expression not in self._names:
            self._names[expression] = self._name(expression)
        return self._names[expression]

    def of_meaning(self, meaning: Meaning) -> str:
        """Return the name of a symbol."""
        if isinstance(meaning, Datum):
            return self.of(meaning.expression)
        if isinstance(meaning, Number):
            return digest(self.numbers[meaning.constant], meaning.entry)
        return digest(type(meaning).__name__, meaning)

    def _name(self, expression: Any) -> str:
        names: dict[Any, str] = {}
        chains: dict[Any, list[str]] = {}
        indices: dict[Any, int] = {}
        for node in unique_post_traversal(expression):
            operands = [names[each] for each in node.ufl_operands]
            if isinstance(node, classes.Sum | classes.Product):
                links = (chains[each] if type(each) is type(node) else [names[each]] for each in node.ufl_operands)
                operands = chains[node] = sorted(name for link in links for name in link)
            names[node] = digest(self._label(node, indices), operands)
        return names[expression]

    def _label(self, node: Any, indices: dict[Any, int]) -> Any:
        if node in self.symbols.meanings:
            return self.of_meaning(self.symbols.meanings[node])
        if isinstance(node, classes.ScalarValue):
            return float(node)
        if isinstance(node, classes.MultiIndex):
            fixed = classes.FixedIndex
            return [int(each) if isinstance(each, fixed) else ~indices.setdefault(each, len(indices)) for each in node]
        element = repr(node.ufl_element()) if isinstance(node, BaseFormOperator) else None
        return self.numbers.get(node, type(node).__name__), element

    def items(self, expression: Any) -> frozenset[int]:
        """Return the items that an expression's values depend on."""
        if expression not in self._items:
            found = {MESH}
            for symbol in self.symbols.within(expression):
                if isinstance(meaning := self.symbols.meanings[symbol], Number):
                    found.add(self.numbers[meaning.constant])
                elif isinstance(meaning, Datum):
                    found |= self.items_of(meaning)
            self._items[expression] = frozenset(found)
        return self._items[expression]

    def items_of(self, datum: Datum) -> set[int]:
        """Return those of a datum."""
        return {MESH, *(self.numbers[node] for node in unique_post_traversal(datum.expression) if node in self.numbers)}
