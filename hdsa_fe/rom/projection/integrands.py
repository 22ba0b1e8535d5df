"""An integrand: first as it is for any parameters, and then with today's data and modes.

Neither touches the mesh until it is asked for values there.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any, NamedTuple

import firedrake as fd
import numpy as np
import scipy.sparse as sparse
import ufl

from hdsa_fe.fom.forms.analysis import degree, summands
from hdsa_fe.fom.forms.quadrature import named_rules
from hdsa_fe.linalg.arrays import Array
from hdsa_fe.rom.pieces import Pieces
from hdsa_fe.rom.projection.formulas import Formula, Kernel, is_state
from hdsa_fe.rom.projection.monomials import Group, expanded, grouped
from hdsa_fe.rom.projection.names import MESH, Names
from hdsa_fe.rom.projection.points import Points, Quadrature, Table
from hdsa_fe.rom.projection.scalars import INPUTS, TEST, UNIT, Datum, Input, Jet, NotProjectable, Number, refusing
from hdsa_fe.rom.projection.terms import Place, Tabulated

#: Work on all points goes in parts of about this many numbers.
PART = 2**20
ALL = slice(None)


class Data(NamedTuple):
    """The data of some forms at one moment.

    Attributes
    ----------
    marks
        Of all items.
    numbers
        The (steps or 1, entries) values of each constant.
    steps
    """

    marks: Sequence[str]
    numbers: Mapping[Any, Array]
    steps: int


class OnMesh:
    """An integrand's points, and what has been computed there without any basis. Everything is collective."""

    def __init__(self, integrand: Integrand, points: Points) -> None:
        self._integrand, self.points = integrand, points
        self.size = points.comm.allreduce(len(points.weights))
        self._tables: dict[Any, Table] = {}
        self._data: tuple[list[str], dict[Datum, Array]] | None = None
        #: The sparse operators of each group of terms, with the marks of their data.
        self.operators: dict[str, Any] = {}

    def table(self, jet: Jet) -> Table:
        """Return the table that holds a jet."""
        integrand = self._integrand
        if (space := integrand.space_of(jet)) not in self._tables:
            parts = {each.part for each in integrand.jets if integrand.space_of(each) == space}
            with refusing(integrand.description):
                self._tables[space] = self.points.table(space, sorted(parts))
        return self._tables[space]

    def data(self, marks: Sequence[str]) -> dict[Datum, Array]:
        """Return the (points,) values of each datum, which have these marks now."""
        data = self._integrand.data
        own = [marks[item] for item in self._integrand.data_items]
        if self._data is None or self._data[0] != own:
            with refusing(f"the data in {self._integrand.description}"):
                self._data = own, dict(zip(data, self.points.values([each.expression for each in data]), strict=True))
        return self._data[1]


class Integrand:
    """A rewritten expression, split into terms.

    Parameters
    ----------
    description
        Words for messages. They also tell it from the other integrands of its model.
    points : callable ()
        Makes its points. Collective.
    expression, names
    spaces
        The function space of each field of the state, and last that of a `Field` decision.
    """

    def __init__(
        self, description: str, points: Callable[[], Points], expression: Any, names: Names, spaces: Sequence[Any]
    ) -> None:
        self.description, self._points, self.expression = description, points, expression
        self.names, self.symbols, self.spaces = names, names.symbols, spaces
        meanings = self.meanings(expression)
        self.jets = [meaning for meaning in meanings if isinstance(meaning, Jet) and meaning != UNIT]
        self.data = [meaning for meaning in meanings if isinstance(meaning, Datum)]
        self.data_items = sorted({MESH}.union(*map(names.items_of, self.data)))
        self._kernels: dict[Any, Kernel] = {}
        self._formulas: dict[Any, tuple[Formula, list[Any]]] = {}
        self._affine: dict[Any, bool] = {}
        self._on_mesh: tuple[str, OnMesh] | None = None

    @cached_property
    def groups(self) -> list[Group]:
        """Its terms, by the tensor that could hold them."""
        return grouped(expanded(self.expression, self.symbols), self.names)

    def on_mesh(self, marks: Sequence[str]) -> OnMesh:
        """Return its points on the mesh as that lies now. Collective."""
        if self._on_mesh is None or self._on_mesh[0] != marks[MESH]:
            with refusing(self.description):
                self._on_mesh = marks[MESH], OnMesh(self, self._points())
        return self._on_mesh[1]

    def meanings(self, expression: Any) -> list[Any]:
        """Return those of an expression's symbols."""
        return [self.symbols.meanings[symbol] for symbol in self.symbols.within(expression)]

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
            symbols = self.symbols.within(expression)
            self._formulas[expression] = Formula([expression], symbols), self.meanings(expression)
        return self._formulas[expression]

    def is_affine(self, expression: Any) -> bool:
        """Tell whether an expression is affine in the state."""
        if expression not in self._affine:
            states = [each for each, meaning in self.symbols.meanings.items() if is_state(meaning)]
            self._affine[expression] = degree(expression, states) <= 1
        return self._affine[expression]


def integrands_of(form: Any, mesh: Any, names: Names, spaces: Sequence[Any]) -> list[Integrand]:
    """Return one for each rule and region of a residual, or of a functional, which gets the test function `UNIT`."""
    found: list[Integrand] = []
    for part, weight in summands(form):
        if isinstance(part, fd.Cofunction):
            continue
        if not isinstance(part, ufl.Form) or any(each.ufl_domain() != mesh for each in part.integrals()):
            raise NotProjectable("its form has a part that is no integral over the model's mesh")
        for integral in named_rules(part):
            description = f"its {integral.integral_type().replace('_', ' ')} integral {len(found)}"
            with refusing(description):
                expression = names.symbols.rewritten(weight * integral.integrand())
            if not isinstance(expression, ufl.classes.Zero):
                expression = expression if part.arguments() else expression * names.symbols.symbol(UNIT)
                found.append(Integrand(description, partial(Quadrature, integral), expression, names, spaces))
    return found


@dataclass(frozen=True)
class Modes:
    """What integrands are projected onto.

    Attributes
    ----------
    trial : list of (modes, local entries)
        For each field.
    decision : (modes, own inputs)
        For a `Field`.
    pieces
        What has been projected onto them so far.
    test : callable () -> list of (modes, local entries), optional
        The default is the trial modes.
    role
        Names other test modes.
    """

    trial: Sequence[Array]
    decision: Array | None
    pieces: Pieces
    test: Callable[[], Sequence[Array]] | None = None
    role: str = ""
    _reached: dict[Any, Array] = field(default_factory=dict, init=False, repr=False)

    @cached_property
    def slices(self) -> list[slice]:
        """Where each field's coordinates lie. One more equation follows them: that of the test function `UNIT`."""
        ends = np.cumsum([0, *map(len, self.trial), 1]).tolist()
        return list(map(slice, ends[:-1], ends[1:]))

    def reached(self, jet: Jet, table: Table) -> Array:
        """Return the (modes, reached entries) values of a jet's modes. Collective."""
        is_own_test = jet.slot == TEST and self.test is not None
        if (key := (table, is_own_test, jet.slot == INPUTS, jet.field)) not in self._reached:
            rows = self.decision if jet.slot == INPUTS else (self.test() if is_own_test else self.trial)[jet.field]  # type: ignore[misc]
            self._reached[key] = table.reach(rows)  # type: ignore[arg-type]
        return self._reached[key]


class Evaluated:
    """An integrand with modes, and with data that the forms must still hold."""

    def __init__(self, integrand: Integrand, modes: Modes, data: Data) -> None:
        self.integrand, self.modes, self.data, self.comm = integrand, modes, data, integrand.symbols.comm
        self._factors: dict[Jet, tuple[Any, Array]] = {}

    def name(self, *parts: str) -> str:
        """Return that of one of its pieces."""
        return " ".join([self.modes.role, self.integrand.description, *parts]).strip()

    @property
    def mesh(self) -> OnMesh:
        """The first use is collective."""
        return self.integrand.on_mesh(self.data.marks)

    @property
    def weights(self) -> Array:
        """Those of this rank's (points,). The first use is collective."""
        return self.mesh.points.weights

    def load(self) -> None:
        """Do all that is collective in the methods below, which a rank without points would skip."""
        self.mesh.data(self.data.marks)
        for jet in self.integrand.jets:
            self.factors(jet)

    def place(self, variable: Jet | Input) -> Place:
        """Return where the coordinates of a jet's modes lie among the arguments."""
        if isinstance(variable, Input):
            return Place(INPUTS, variable.entry, variable.entry + 1)
        if variable.slot == INPUTS:
            return Place(INPUTS, 0, len(self.modes.decision))  # type: ignore[arg-type]
        part = self.modes.slices[variable.field]
        return Place(variable.slot, part.start, part.stop)

    def factors(self, jet: Jet) -> tuple[Any, Array]:
        """Return the sparse (points, entries) and the dense (modes, entries) factor of a jet's values."""
        if jet not in self._factors and jet == UNIT:
            self._factors[jet] = sparse.csr_matrix(np.ones((len(self.weights), 1))), np.ones((1, 1))
        elif jet not in self._factors:
            table = self.mesh.table(jet)
            self._factors[jet] = table.matrices[jet.part], self.modes.reached(jet, table)
        return self._factors[jet]

    def tabulated(self, variable: Jet | Input, chosen: Array | slice) -> Tabulated:
        """Return a jet's modes at some points."""
        if isinstance(variable, Input):
            return Tabulated(self.place(variable), np.ones((1, len(self.weights[chosen]))))
        matrix, reached = self.factors(variable)
        rows = matrix[chosen]
        used, columns = np.unique(rows.indices, return_inverse=True)
        compact = sparse.csr_matrix((rows.data, columns, rows.indptr), shape=(rows.shape[0], len(used)))
        return Tabulated(self.place(variable), (compact @ reached.T[used]).T)

    def number(self, meaning: Number) -> Array:
        """Return the (steps or 1, 1) values of a number."""
        return self.data.numbers[meaning.constant][:, [meaning.entry]]

    def value(self, meaning: Number | Datum, chosen: Array | slice = ALL) -> Array:
        """Return values that broadcast to (steps, chosen points)."""
        if isinstance(meaning, Number):
            return self.number(meaning)
        return self.mesh.data(self.data.marks)[meaning][None, chosen]

    def parts(self, width: int) -> Iterator[slice]:
        """Yield this rank's points, in parts that may each hold `width` numbers for a point."""
        length = max(PART // width, 64)
        return (slice(start, start + length) for start in range(0, len(self.weights), length))
