"""A UFL model's equations, analysed once and then projected onto any basis at any parameters."""

from __future__ import annotations

from functools import cached_property, partial
from typing import Any, NamedTuple

import firedrake as fd
import numpy as np
import ufl
from firedrake.adjoint import stop_annotating
from mpi4py import MPI

from hdsa_fe.fom.base import FullModel
from hdsa_fe.fom.forms.analysis import data_of, local_values, nodes, summands, switches
from hdsa_fe.fom.forms.base import FormModel
from hdsa_fe.fom.forms.discrete import RATE, at_step
from hdsa_fe.fom.forms.linearizer import Linearizer
from hdsa_fe.fom.forms.marks import Marker, mark_of
from hdsa_fe.fom.forms.nodal import NodalMap, Piece
from hdsa_fe.fom.taped.model import TapedModel
from hdsa_fe.linalg.arrays import Array, digest
from hdsa_fe.linalg.lowrank import leading_modes
from hdsa_fe.linalg.operators import multiply
from hdsa_fe.rom.projection.formulas import derivative, is_state
from hdsa_fe.rom.projection.integrands import Data, Integrand, integrands_of
from hdsa_fe.rom.projection.names import DECISION, Names
from hdsa_fe.rom.projection.points import Nodes
from hdsa_fe.rom.projection.scalars import INPUTS, TEST, Datum, Jet, NotProjectable, Part, Symbols, part_of, refusing
from hdsa_fe.spaces.fields import Field
from hdsa_fe.spaces.history import epochs, step_epochs

#: A `Field` with more entries than this is replaced by that many coordinates.
DECISION_MODES = 300


class Boundary(NamedTuple):
    """The Dirichlet values.

    Attributes
    ----------
    held : (local_size,)
    values : (steps + 1, held)
        One row serves if they are constant.
    controlled : (count, held)
        These span what the inputs add to them.
    """

    held: Array
    values: Array
    controlled: Array


def forms_of(model: FullModel) -> FormModel | None:
    """Return the model that shows a model's equations: itself, or one that a user's loop was given."""
    return model.forms if isinstance(model, TapedModel) else model if isinstance(model, FormModel) else None


def equations_of(model: FullModel, parameters: Array | None) -> Equations:
    """Return those that all projections of a model share, or raise `NotProjectable`. Collective."""
    if (forms := forms_of(model)) is None:
        raise NotProjectable("the model has no UFL forms")
    forms.set_parameters(parameters)
    return forms.derived(Equations if forms is model else OtherwiseSolved)


class Equations:
    """Everything is collective.

    Attributes
    ----------
    model, discrete, names
    kept
        For the solvers that others make on the model's mesh.
    """

    #: Whether the full runs solve them.
    are_exact = True

    @stop_annotating()
    def __init__(self, model: FormModel) -> None:
        self.model = model
        self.discrete = model.discretized()
        self.space = model.space
        discrete, self.kept = self.discrete, {}  # type: ignore[var-annotated]
        self.field = model.decisions if isinstance(model.decisions, Field) else None
        self.spaces = [part.collapse() for part in model.function_space] + [self.field and self.field.function_space]
        self._skipped = [model.inputs, *discrete.slots]
        self._maps = [each for each in (discrete.initial, discrete.dirichlet) if each is not None]
        written = [discrete.form, *(weight for _, weight in summands(discrete.form))]
        written += [piece.expression for each in self._maps for piece in each.pieces]
        self._data = list(dict.fromkeys(item for each in written for item in data_of(each, self._skipped)))
        self._constants = [each for each in self._data if isinstance(each, fd.Constant)]
        self._own_clocks = [discrete.clock, discrete.dirichlet and discrete.dirichlet.clock]
        self._clocks = {each for each, values in self._numbers().items() if len(values) > 1}
        self._clocks |= set(self._own_clocks) & set(self._constants)
        slots = {function: slot for slot, function in enumerate(discrete.slots)}
        slots |= {model.inputs: INPUTS, discrete.form.arguments()[0]: TEST}
        self.symbols = Symbols(model.mesh, slots, self._clocks, filter(model.may_change, self._constants))  # type: ignore[arg-type]
        self.names = Names(self.symbols, self._data)
        functions = [each for each in self._data if not isinstance(each, fd.Constant)]
        self._marker = Marker([model.mesh.coordinates, *functions], self.space.comm)
        self._nodal: dict[NodalMap, list[tuple[Piece, Integrand]]] = {}

    @cached_property
    def _stages(self) -> Array:
        """The (steps, 1) times in the form."""
        stages = []
        for step in range(self.discrete.steps):
            self.discrete.enter(step)
            stages.append(self.discrete.clock.dat.data_ro.ravel().copy())
        return np.array(stages)

    def _numbers(self) -> dict[Any, Array]:
        """Return the (steps, entries) values of the constants; one row serves if they never change."""
        discrete, seen = self.discrete, set()
        values: dict[Any, list[Array]] = {constant: [] for constant in self._constants}
        for step in range(discrete.steps if discrete.moving else 1):
            if discrete.moving:
                discrete.enter(step)
                seen.add(hash(local_values(discrete.form, [*self._constants, *self._skipped])))
            for constant, rows in values.items():
                rows.append(constant.dat.data_ro.ravel().copy())
        if discrete.moving and self.space.comm.allreduce(len(seen) > 1, op=MPI.LOR):
            raise NotProjectable("its bcs change a function in the form as time goes on; write that with t instead")
        found = {each: np.array(rows if np.ptp(rows, axis=0).any() else rows[:1]) for each, rows in values.items()}
        return found | {each: self._stages for each in self._own_clocks if each in found}

    @stop_annotating()
    def data(self, parameters: Array | None) -> Data:
        """Put parameters that do not shift into the forms, and return the forms' data."""
        self.model.set_parameters(parameters)
        numbers = self._numbers()
        if any(len(values) > 1 and each not in self._clocks for each, values in numbers.items()):
            raise NotProjectable("a constant in its form changes in time at some parameters, and not at others")
        for each in self._clocks:
            numbers[each] = np.broadcast_to(numbers[each], (self.discrete.steps, numbers[each].shape[1]))
        mesh, *functions = self._marker()
        own = dict(zip(self._marker.items[1:], functions, strict=True))
        marks = [mesh, "", *(own.get(item) or digest(numbers[item]) for item in self._data)]
        if self.compresses_decision:
            marks[DECISION] = digest([marks[item] for item in self._decision_items])
        return Data(marks, numbers, self.discrete.steps)

    @property
    def follows_time(self) -> bool:
        """Whether the form or the Dirichlet values hold the time."""
        return self.discrete.moving or self.discrete.clock in set(nodes(self.discrete.form))

    @property
    def compresses_decision(self) -> bool:
        """Whether the decision is a `Field` that gets modes of its own."""
        return self.field is not None and self.field.inputs > DECISION_MODES

    @cached_property
    def _decision_items(self) -> list[int]:
        """The items in the terms through which a `Field` enters."""
        nodal = [integrand for each in self._maps for _, integrand in self.integrands_of(each)]
        terms = [
            (each, term.whole()) for each in [*self.integrands, *nodal] for own in each.groups for term in own.terms
        ]
        entered = [
            term for each, term in terms if any(getattr(jet, "slot", 0) == INPUTS for jet in each.meanings(term))
        ]
        return sorted(frozenset().union(*map(self.names.items, entered)))

    @stop_annotating()
    def given_mark(self, parameters: Array | None) -> str:
        """Return a hash of what the initial and the Dirichlet values are written in."""
        marks, skipped = [], [self.model.inputs, *self._own_clocks]
        for values in epochs(parameters):
            self.model.set_parameters(values)
            marks.append(mark_of(self.discrete.given(), skipped, self.space.comm))
        return digest(
            self._marker()[0], marks, step_epochs(parameters, self.discrete.times) if len(set(marks)) > 1 else None
        )

    @cached_property
    def linearizer(self) -> Linearizer:
        """For solves with the full operator."""
        return Linearizer(self.model, self.discrete)

    @cached_property
    @stop_annotating()
    def integrands(self) -> list[Integrand]:
        """Those of the residual, one for each rule and region."""
        return integrands_of(self.discrete.form, self.model.mesh, self.names, self.spaces)

    @cached_property
    def loads(self) -> list[tuple[Any, Any]]:
        """The assembled loads in the residual, each with its rewritten factor."""
        found = []
        for load, weight in summands(self.discrete.form):
            if isinstance(load, fd.Cofunction):
                found.append((load, factor := self.symbols.rewritten(weight)))
                if any(isinstance(self.symbols.meanings[each], Jet | Datum) for each in self.symbols.within(factor)):
                    raise NotProjectable("an assembled load in its form has a function as its factor")
        return found

    def integrands_of(self, nodal: NodalMap) -> list[tuple[Piece, Integrand]]:
        """Return each piece with its values times the test function, summed over the nodes."""
        found = []
        for number, piece in enumerate(nodal.pieces if nodal not in self._nodal else ()):
            space, field = self.spaces[piece.field], self.space.fields[piece.field]
            if not field.is_nodal:
                raise NotProjectable(f"the decision sets the start of {field.name!r}, which has no Lagrange elements")
            description = f"part {number} of its {'initial' if nodal is self.discrete.initial else 'Dirichlet'} values"
            with refusing(description):
                products = [
                    self.symbols.rewritten(part_of(piece.expression, part))
                    * self.symbols.symbol(Jet(TEST, piece.field, part))
                    for part in (Part(component, (), "") for component in range(space.value_size))
                ]
            points = partial(Nodes, space)
            expression = ufl.as_ufl(sum(products))
            found.append((piece, Integrand(description, points, expression, self.names, self.spaces)))
        return self._nodal.setdefault(nodal, found)

    @stop_annotating()
    def check(self, parameters: Array | None) -> None:
        """Raise `NotProjectable` now, if a projection would."""
        marks = self.data(parameters).marks
        self.boundary()
        if not (self.integrands and self.unseen):
            raise NotProjectable("its form is empty")
        for integrand in self.integrands:
            for jet in integrand.jets:
                integrand.on_mesh(marks).table(jet)

    @cached_property
    def multipliers(self) -> dict[int, list[int]]:
        """The fields that enforce a constraint, such as a pressure, each with the fields that it constrains.

        Such a field's own equation has neither its rate nor its gradient, and less of it than theirs have of them.
        """
        meanings = self.symbols.meanings
        count = len(self.space.fields)
        orders = np.zeros((count, count), dtype=int)
        for integrand in self.integrands if count > 1 else ():
            for symbol in self.symbols.within(integrand.expression):
                if not (isinstance(test := meanings[symbol], Jet) and test.slot == TEST):
                    continue
                for other in self.symbols.within(derivative(integrand.expression, symbol)):
                    if isinstance(jet := meanings[other], Jet) and is_state(jet):
                        order = 2 if jet.slot == RATE or jet.part.axes else 1
                        orders[test.field, jet.field] = max(orders[test.field, jet.field], order)
        own = np.diag(orders)
        constrains = (orders > 0) & (orders.T > 0) & (own[:, None] < own)
        return {field: np.flatnonzero(row).tolist() for field, row in enumerate(constrains) if row.any()}

    @cached_property
    def has_switches(self) -> bool:
        """Whether the residual has a condition on the state or the decision, and so may jump."""
        return bool(switches(self.discrete.form, [*self.discrete.slots, self.model.inputs]))

    @cached_property
    def is_affine(self) -> bool:
        """Whether the residual is affine in the state."""
        return all(integrand.is_affine(integrand.expression) for integrand in self.integrands)

    @stop_annotating()
    def boundary(self) -> Boundary:
        """Return the Dirichlet values at the present parameters. Those that follow the inputs count as zero."""
        held = ~np.isnan(self.discrete.boundary(0))
        values = []
        moved = False
        for state in range(self.discrete.steps + 1 if self.discrete.moving else 1):
            row = self.discrete.boundary(state)
            moved |= not np.array_equal(np.isnan(row), ~held)
            values.append((row if self.discrete.dirichlet is None else row * ~self.discrete.dirichlet.mask)[held])
        if self.space.comm.allreduce(moved, op=MPI.LOR):
            raise NotProjectable("its Dirichlet conditions move to other nodes as time goes on")
        return Boundary(held, np.array(values), np.empty((0, held.sum())))

    def boundary_over(self, parameters: Array | None) -> Boundary:
        """Do the same for parameters that may shift."""
        found = []
        for values in epochs(parameters):
            self.model.set_parameters(values)
            found.append(self.boundary())
        if len(found) == 1:
            return found[0]
        numbers = np.append(0, step_epochs(parameters, self.discrete.times)).tolist()
        values = np.array([at_step(found[epoch].values, state) for state, epoch in enumerate(numbers)])
        return found[0]._replace(values=values)

    @cached_property
    def unseen(self) -> list[Array]:
        """For each field, orthonormal (count, local entries) rows that span its part of the nullspace."""
        rows, found = self.model.nullspace.rows, []
        for field, part in self.space.parts():
            weigh = partial(multiply, field.mass)
            modes, values = (
                leading_modes(rows[:, part], weigh, self.space.comm) if len(rows) else (rows[:, part], rows[:, 0])
            )
            found.append(modes[values[: len(modes)] > 1e-8])
        if sum(map(len, found)) > len(rows):
            raise NotProjectable("a vector of its nullspace lies in several fields")
        return found


class OtherwiseSolved(Equations):
    """Those of a loop that steps them in its own way. Their residual and their adjoint say nothing sure of its runs."""

    are_exact = False
