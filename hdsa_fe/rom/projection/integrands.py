"""An integrand on its points: first as it is for any parameters, and then with today's data and modes."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from hdsa_fe.fom.forms.analysis import degree
from hdsa_fe.linalg.arrays import Array
from hdsa_fe.rom.projection.formulas import Formula, Kernel, is_state
from hdsa_fe.rom.projection.monomials import expanded
from hdsa_fe.rom.projection.points import Points
from hdsa_fe.rom.projection.scalars import INPUTS, TEST, Datum, Input, Jet, Number, Part, Symbols
from hdsa_fe.rom.projection.terms import Place, PointTerm, Tabulated

#: Work on all points goes in pieces of about this many numbers.
PIECE = 2**21


class Integrand:
    """A rewritten expression, split into terms, with the tables of all its jets. Making one is collective.

    Parameters
    ----------
    points, expression, symbols
    spaces
        The function space of each field of the state, and last that of a `Field` decision.
    """

    def __init__(self, points: Points, expression: Any, symbols: Symbols, spaces: Sequence[Any]) -> None:
        self.points, self.expression, self.symbols, self.spaces = points, expression, symbols, spaces
        self.monomials = expanded(expression, symbols)
        self.size = points.comm.allreduce(len(points.weights))
        meanings = [symbols.meanings[symbol] for symbol in symbols.within(expression)]
        self.data = [meaning for meaning in meanings if isinstance(meaning, Datum)]
        parts: dict[Any, set[Part]] = {}
        for jet in (meaning for meaning in meanings if isinstance(meaning, Jet)):
            parts.setdefault(self.space_of(jet), set()).add(jet.part)
        self.tables = {space: points.table(space, sorted(wanted)) for space, wanted in parts.items()}
        self._kernels: dict[Any, Kernel] = {}
        self._formulas: dict[Any, tuple[Formula, list[Any]]] = {}

    def space_of(self, jet: Jet) -> Any:
        """Return the function space that a jet belongs to."""
        return self.spaces[-1 if jet.slot == INPUTS else jet.field]

    def kernel(self, expression: Any) -> Kernel:
        """Return the kernel of an expression that is linear in the test function."""
        if expression not in self._kernels:
            self._kernels[expression] = Kernel(expression, self.symbols)
        return self._kernels[expression]

    def formula(self, expression: Any) -> tuple[Formula, list[Any]]:
        """Return the formula of an expression, and the meanings of its symbols."""
        if expression not in self._formulas:
            found = self.symbols.within(expression)
            self._formulas[expression] = Formula([expression], found), [self.symbols.meanings[each] for each in found]
        return self._formulas[expression]

    def is_affine(self, expression: Any) -> bool:
        """Tell whether an expression is affine in the state."""
        return degree(expression, [each for each, meaning in self.symbols.meanings.items() if is_state(meaning)]) <= 1


class Modes(NamedTuple):
    """The (modes, local entries) rows that stand for each field, for its test functions, and for a `Field` decision.

    `kept` holds what has been computed from them, for other parameters.
    """

    trial: Sequence[Array]
    test: Sequence[Array]
    slices: Sequence[slice]
    decision: Array | None
    kept: dict[Any, Any] | None = None


class Evaluated:
    """An integrand with the present values of its data. Making one is collective, and its methods are not.

    Parameters
    ----------
    integrand, modes
    clocks
        The (steps, entries) values of each constant that changes in time.
    """

    def __init__(self, integrand: Integrand, modes: Modes, clocks: Mapping[Any, Array]) -> None:
        self.integrand, self.modes, self.clocks = integrand, modes, clocks
        self.weights, self.comm = integrand.points.weights, integrand.points.comm
        values = integrand.points.values([datum.expression for datum in integrand.data])
        self._data = dict(zip(integrand.data, values, strict=True))
        self.kept = {} if modes.kept is None else modes.kept.setdefault(integrand, {})
        self._reached: dict[int, Array] = {}
        for symbol in integrand.symbols.within(integrand.expression):
            jet = integrand.symbols.meanings[symbol]
            if isinstance(jet, Jet) and id(rows := self._rows(jet)) not in self._reached:
                self._reached[id(rows)] = integrand.tables[integrand.space_of(jet)].reach(rows)

    def _rows(self, jet: Jet) -> Any:
        if jet.slot == INPUTS:
            return self.modes.decision
        return (self.modes.test if jet.slot == TEST else self.modes.trial)[jet.field]

    def place(self, variable: Jet | Input) -> Place:
        """Return where the coordinates of a jet's modes lie among the arguments."""
        if isinstance(variable, Input):
            return Place(INPUTS, variable.entry, variable.entry + 1)
        if variable.slot == INPUTS:
            return Place(INPUTS, 0, len(self._rows(variable)))
        part = self.modes.slices[variable.field]
        return Place(variable.slot, part.start, part.stop)

    def factors(self, jet: Jet) -> tuple[Any, Array]:
        """Return the sparse and the dense matrix whose product holds a jet's (points, modes) values."""
        return self.integrand.tables[self.integrand.space_of(jet)].matrices[jet.part], self._reached[
            id(self._rows(jet))
        ]

    def tabulated(self, variable: Jet | Input, chosen: Array) -> Tabulated:
        """Return a jet's modes at the points with the chosen numbers."""
        if isinstance(variable, Input):
            return Tabulated(self.place(variable), np.ones((1, len(chosen))))
        matrix, reached = self.factors(variable)
        return Tabulated(self.place(variable), (matrix[chosen] @ reached).T)

    def value(self, meaning: Number | Datum, chosen: Array) -> Array:
        """Return values that broadcast to (steps, chosen points)."""
        if isinstance(meaning, Datum):
            return self._data[meaning][None, chosen]
        values = self.clocks[meaning.constant] if meaning.ticks else meaning.constant.dat.data_ro.reshape(1, -1)
        return values[:, [meaning.entry]]

    def pieces(self, width: int) -> Iterator[Array]:
        """Yield the numbers of this rank's points, in pieces that may each hold `width` numbers for a point."""
        length = max(PIECE // width, 64)
        return (
            np.arange(start, min(start + length, len(self.weights))) for start in range(0, len(self.weights), length)
        )

    def term(self, expression: Any, chosen: Array) -> PointTerm:
        """Return the part of an expression's integral that lies on some points."""
        kernel = self.integrand.kernel(expression)
        tests, variables = (
            [self.tabulated(each, chosen) for each in group] for group in (kernel.tests, kernel.variables)
        )
        others = [
            np.broadcast_to(values, (len(values), len(chosen)))
            for values in (self.value(each, chosen) for each in kernel.others)
        ]
        return PointTerm(kernel, tests, variables, others, self.weights[chosen], self.integrand.is_affine(expression))
