"""A UFL model's equations, analysed once and then projected onto any basis at any parameters."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property, partial
from typing import Any, NamedTuple

import firedrake as fd
import numpy as np
import ufl
from firedrake.adjoint import stop_annotating
from mpi4py import MPI

from hdsa_fe.errors import HdsaError
from hdsa_fe.fom.base import FullModel
from hdsa_fe.fom.forms.analysis import data_of, local_values, summands, switches
from hdsa_fe.fom.forms.base import FormModel
from hdsa_fe.fom.forms.discrete import RATE, at_step
from hdsa_fe.fom.forms.linearizer import Linearizer
from hdsa_fe.fom.forms.nodal import NodalMap, Piece
from hdsa_fe.fom.forms.quadrature import named_rules
from hdsa_fe.linalg.arrays import Array
from hdsa_fe.linalg.lowrank import leading_modes
from hdsa_fe.linalg.operators import multiply
from hdsa_fe.rom.pod import Basis
from hdsa_fe.rom.projection.formulas import derivative, is_state
from hdsa_fe.rom.projection.initial import InitialState
from hdsa_fe.rom.projection.integrands import Evaluated, Integrand, Modes
from hdsa_fe.rom.projection.points import Nodes, Quadrature
from hdsa_fe.rom.projection.sampling import Examples, missing_part, on_all_points, sampled_term
from hdsa_fe.rom.projection.scalars import INPUTS, TEST, Datum, Jet, NotProjectable, Part, Symbols, part_of
from hdsa_fe.rom.projection.tensors import constant_term, tensor_terms
from hdsa_fe.rom.projection.terms import Arguments, Place, Term, Terms
from hdsa_fe.spaces.fields import Field
from hdsa_fe.spaces.finite_elements import get_row
from hdsa_fe.spaces.history import epochs, step_epochs


class Projected(NamedTuple):
    """Some terms, and what is known of them.

    Attributes
    ----------
    terms
    points, error
        How many points they keep, and the largest relative error that those leave.
    exact : list of callable (arguments, steps) -> (count, size)
        The parts of the same sum without any sampling. They are collective.
    """

    terms: list[Term]
    points: int
    error: float
    exact: list[Callable[[Arguments, Any], Array]]


def _unsampled(terms: Sequence[Term], size: int) -> Projected:
    return Projected(list(terms), 0, 0.0, [Terms([term], size).residual for term in terms])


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


@contextmanager
def _refusing(what: str) -> Iterator[None]:
    try:
        yield
    except HdsaError:
        raise
    except Exception as error:  # UFL and the form compiler each have their own kinds
        raise NotProjectable(f"Firedrake cannot tabulate {what} ({type(error).__name__}: {error})") from error


class Equations:
    """Raises `NotProjectable` if it cannot follow the model. Everything is collective.

    Attributes
    ----------
    model, discrete
    """

    @stop_annotating()
    def __init__(self, model: FullModel, parameters: Array | None) -> None:
        if not isinstance(model, FormModel):
            raise NotProjectable("the model has no UFL forms")
        model.set_parameters(parameters)
        self.model, self.discrete, self.space = model, model.discretized(), model.space
        discrete = self.discrete
        self.field = model.decisions if isinstance(model.decisions, Field) else None
        self.spaces = [part.collapse() for part in model.function_space] + [self.field and self.field.function_space]
        self._constants = [each for each in data_of(discrete.form, [model.inputs]) if isinstance(each, fd.Constant)]
        self._clocks = [
            each for each, values in self._ticks().items() if np.ptp(values, axis=0).any() or each is discrete.clock
        ]
        slots = {function: slot for slot, function in enumerate(discrete.slots)}
        slots |= {model.inputs: INPUTS, discrete.form.arguments()[0]: TEST}
        self.symbols = Symbols(model.mesh, slots, [*self._clocks, discrete.dirichlet and discrete.dirichlet.clock])
        self._nodal: dict[NodalMap, list[tuple[Piece, Integrand]]] = {}

    def _ticks(self) -> dict[Any, Array]:
        """Return the (steps, entries) values of the form's constants."""
        discrete, seen = self.discrete, set()
        values: dict[Any, list[Array]] = {constant: [] for constant in self._constants}
        for step in range(discrete.steps):
            discrete.enter(step)
            for constant, rows in values.items():
                rows.append(constant.dat.data_ro.ravel().copy())
            if discrete.moving:
                seen.add(hash(local_values(discrete.form, [*self._constants, *discrete.slots, self.model.inputs])))
        if self.space.comm.allreduce(len(seen) > 1, op=MPI.LOR):
            raise NotProjectable("its bcs change a function in the form as time goes on; write that with t instead")
        return {constant: np.array(rows) for constant, rows in values.items()}

    @cached_property
    def linearizer(self) -> Linearizer:
        """For solves with the full operator."""
        return Linearizer(self.model, self.discrete)

    @cached_property
    @stop_annotating()
    def integrands(self) -> list[Integrand]:
        """Those of the residual, one for each rule and region."""
        found = []
        for form, weight in summands(self.discrete.form):
            if isinstance(form, fd.Cofunction):
                continue
            if not isinstance(form, ufl.Form) or any(each.ufl_domain() != self.model.mesh for each in form.integrals()):
                raise NotProjectable("its form has a part that is no integral over the model's mesh")
            for integral in named_rules(form):
                with _refusing(f"its {integral.integral_type().replace('_', ' ')} integral"):
                    expression = self.symbols.rewritten(weight * integral.integrand())
                    if not isinstance(expression, ufl.classes.Zero):
                        found.append(Integrand(Quadrature(integral), expression, self.symbols, self.spaces))
        return found

    def _integrands_of(self, nodal: NodalMap) -> list[tuple[Piece, Integrand]]:
        """Return each piece with its values times the test function, summed over the nodes."""
        for piece in nodal.pieces if nodal not in self._nodal else ():
            space, field = self.spaces[piece.field], self.space.fields[piece.field]
            if not field.is_nodal:
                raise NotProjectable(f"the decision sets the start of {field.name!r}, which has no Lagrange elements")
            with _refusing("its initial or Dirichlet values"):
                products = [
                    self.symbols.rewritten(part_of(piece.expression, part))
                    * self.symbols.symbol(Jet(TEST, piece.field, part))
                    for part in (Part(component, (), "") for component in range(space.value_size))
                ]
                integrand = Integrand(Nodes(space), ufl.as_ufl(sum(products)), self.symbols, self.spaces)
            self._nodal.setdefault(nodal, []).append((piece, integrand))
        return self._nodal[nodal]

    @cached_property
    def multipliers(self) -> dict[int, list[int]]:
        """The fields that enforce a constraint, such as a pressure, each with the fields that it constrains.

        Such a field's own equation has neither its rate nor its gradient, and less of it than theirs have of them.
        """
        meanings, count = self.symbols.meanings, len(self.space.fields)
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
        held, values, moved = ~np.isnan(self.discrete.boundary(0)), [], False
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

    def _project(
        self, evaluated: Evaluated, examples: Examples, size: int, anchor: Arguments | None = None, steps: int = 0
    ) -> Projected:
        terms, left = tensor_terms(evaluated, steps or self.discrete.steps)
        found = _unsampled(terms, size)
        # The affine part is then evaluated once for a run, and not in every iteration.
        for affine in (True, False):
            parts = [whole for term in left if evaluated.integrand.is_affine(whole := term.whole()) == affine]
            if parts:
                term, error = sampled_term(evaluated, sum(parts), examples, size)
                exact = partial(on_all_points, evaluated, sum(parts), size)
                found = _joined([found, Projected([term], len(term.weights), error, [exact])])
                if anchor is not None and error > 0:
                    found.terms.append(missing_part(evaluated, sum(parts), term, anchor, size))
        return found

    @stop_annotating()
    def residual(self, basis: Basis, modes: Modes, examples: Examples, anchor: Arguments | None) -> Projected:
        """Project the residual at the present parameters. A steady one is exact to first order at the anchor."""
        ticks = self._ticks()
        if any(np.ptp(values, axis=0).any() for each, values in ticks.items() if each not in set(self._clocks)):
            raise NotProjectable("a constant in its form changes in time at some parameters, and not at others")
        with _refusing("the data in its form"):
            evaluated = [Evaluated(integrand, modes, ticks) for integrand in self.integrands]
        found = _joined([self._project(each, examples, basis.size, anchor) for each in evaluated])
        for load, weight in summands(self.discrete.form):
            if isinstance(load, fd.Cofunction):
                factor = self.symbols.rewritten(weight)
                if any(isinstance(self.symbols.meanings[each], Jet | Datum) for each in self.symbols.within(factor)):
                    raise NotProjectable("an assembled load in its form has a function as its factor")
                values = basis.restrict(get_row(load)[None])[0]
                term = constant_term(Place(TEST, 0, basis.size), values, factor, evaluated[0])
                found = _joined([found, _unsampled([term], basis.size)])
        return found

    def _set_values(
        self, nodal: NodalMap | None, duals: Array, modes: Modes, examples: Examples, times: Array
    ) -> Projected:
        """Project the products of (size, local_size) duals with the values that a map sets at some times."""
        found = []
        for piece, integrand in self._integrands_of(nodal) if nodal else ():
            tests = [duals[own, part] for own, part in zip(modes.slices, self.space.slices, strict=True)]
            tests[piece.field] = tests[piece.field] * piece.mask
            evaluated = Evaluated(integrand, modes._replace(test=tests), {nodal and nodal.clock: times[:, None]})
            found.append(self._project(evaluated, examples, len(duals), steps=len(times)))
        return _joined(found)

    @stop_annotating()
    def initial(self, basis: Basis, decision_modes: Array | None, examples: Examples) -> tuple[InitialState, Projected]:
        """Project the initial state at the present parameters. Returns its terms too."""
        discrete, maps = self.discrete, [] if self.discrete.steady else [self.discrete.initial, self.discrete.dirichlet]
        fixed = discrete.start() * ~np.any(
            [np.zeros(self.space.local_size), *(each.mask for each in maps if each)], axis=0
        )
        found = _joined([])
        if any(maps):
            duals = self.space.apply_mass(basis.lift(np.eye(basis.size)))
            modes, at_start = (
                Modes(basis.modes, [], basis.slices, decision_modes),
                Examples(examples.arguments[-1:], 0 * examples.steps),
            )
            found = _joined([self._set_values(each, duals, modes, at_start, discrete.times[:1]) for each in maps])
        return InitialState(basis.project(fixed[None])[0], Terms(found.terms, basis.size)), found

    @stop_annotating()
    def dirichlet(self, basis: Basis, readers: Array, decision_modes: Array | None, examples: Examples) -> Projected:
        """Project the Dirichlet values that follow the inputs; (size, local_size) readers give their coordinates."""
        modes, at_ends = (
            Modes(basis.modes, [], basis.slices, decision_modes),
            Examples(examples.arguments[-1:], examples.steps),
        )
        return self._set_values(self.discrete.dirichlet, readers, modes, at_ends, self.discrete.times[1:])


def _joined(parts: list[Projected]) -> Projected:
    terms, exact = [term for part in parts for term in part.terms], [each for part in parts for each in part.exact]
    return Projected(terms, sum(part.points for part in parts), max((part.error for part in parts), default=0.0), exact)
