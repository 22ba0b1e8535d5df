"""A `Functional` on a projection's basis. It is projected as the residual is, as a form with one equation."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cache
from typing import Any, Self

import firedrake as fd
import numpy as np
from firedrake.adjoint import stop_annotating

from hdsa_fe.fom.forms.analysis import data_of
from hdsa_fe.fom.forms.discrete import STATE
from hdsa_fe.fom.forms.quadrature import with_fixed_quadrature
from hdsa_fe.linalg.arrays import Array, digest
from hdsa_fe.optimization.objectives.functional import Functional
from hdsa_fe.optimization.state_terms import Changes, Duals, Evaluation, LiftedTerm
from hdsa_fe.rom.pieces import Pieces
from hdsa_fe.rom.projection.assembly import Assembly, interpolate, keep_interpolations
from hdsa_fe.rom.projection.formulas import derivative, is_state
from hdsa_fe.rom.projection.integrands import Data, Evaluated, Integrand, Modes, integrands_of
from hdsa_fe.rom.projection.memory import EXAMPLES
from hdsa_fe.rom.projection.model import AGREEMENT, ProjectedModel
from hdsa_fe.rom.projection.names import Names
from hdsa_fe.rom.projection.sampling import Examples
from hdsa_fe.rom.projection.scalars import INPUTS, TEST, UNIT, NotProjectable, Symbols
from hdsa_fe.rom.projection.terms import Place, Terms, apply_hessians

#: The discrepancy's fields count as further modes, one for each time, while those are at most this many.
MOST_FIELD_MODES = 400
#: The piece that says whether the objective `varies` over the training range. Its marks are of the items that do not.
VERDICT = "verdict"


class Rewritten:
    """A functional's integrands, and its data."""

    @stop_annotating()
    def __init__(self, objective: Functional, model: ProjectedModel) -> None:
        full, (form, state, self._time) = model.equations.model, objective.written
        self._data = data_of(form, [state, full.inputs])
        varying = [each for each in self._data if isinstance(each, fd.Constant) and full.may_change(each)]
        symbols = Symbols(full.mesh, {state: STATE, full.inputs: INPUTS}, [self._time], varying)
        names = Names(symbols, self._data)
        self.integrands = integrands_of(with_fixed_quadrature(form), full.mesh, names, model.equations.spaces)

    def data(self, objective: Functional) -> Data:
        """Put the objective's parameters into its form, and return its data. Collective."""
        marks = objective.marks()
        constants = (each for each in self._data if isinstance(each, fd.Constant))
        numbers = {each: each.dat.data_ro.reshape(1, -1).copy() for each in constants}
        return Data(marks, numbers | {self._time: objective.times[:, None]}, len(objective.times))


def _with_gradient(integrand: Integrand) -> Any:
    """Return an integrand plus its derivative along each test function. A rule must be right for both."""
    symbols = integrand.symbols
    value = derivative(integrand.expression, symbols.symbol(UNIT))
    states = [(each, symbols.meanings[each]) for each in symbols.within(value) if is_state(symbols.meanings[each])]
    slopes = [derivative(value, each) * symbols.symbol(jet._replace(slot=TEST)) for each, jet in states]  # type: ignore[call-arg]
    return sum(slopes, integrand.expression)


class ProjectedTerm(LiftedTerm):
    """`evaluate` and `curvature` never touch the mesh. Raises `NotProjectable` if it cannot follow the form."""

    objective: Functional

    def __init__(self, objective: Functional, model: ProjectedModel) -> None:
        super().__init__(objective, model.basis)
        if "rewritten" not in objective.shared:
            objective.shared["rewritten"] = Rewritten(objective, model)
        self._model, self._form = model, objective.shared["rewritten"]
        self._pieces = model.basis.pieces(objective.owner)
        self._terms: Terms | None = None
        self._project([], self._pieces)

    def _examples(self) -> Examples:
        objective = self.objective
        memory = self._model.memory
        generator = np.random.default_rng(0)
        runs = memory.drawn(generator)
        samples = generator.integers(len(objective.times), size=EXAMPLES)
        states = np.einsum("et,etc->ec", objective.sampling[samples].toarray(), memory.coordinates[runs])
        inputs = np.array([self._inputs(memory.points[run])[sample] for run, sample in zip(runs, samples, strict=True)])
        numbers = self._model.varied_numbers(lambda values: self._form.data(objective.at(values)))
        self._model.equations.model.set_parameters(self._model.parameters)
        return Examples([self._embedded(states), inputs], samples, numbers)

    @stop_annotating()
    def _project(self, fields: Sequence[Array], pieces: Pieces) -> None:
        """Make the terms, with each (times, local_size) field's samples after the modes of each field of the state."""
        objective = self.objective
        basis = self._model.basis
        count = len(self.objective.times)
        sampled = [objective.sample(each) for each in fields]
        trial = basis.modes
        if fields:
            trial = [
                np.vstack([own, *(each[:, part] for each in sampled)])
                for own, part in zip(trial, basis.space.slices, strict=True)
            ]
        modes = Modes(trial, None, pieces)
        data = self._form.data(objective)
        starts = [part.start for part in modes.slices[:-1]]
        self._size = modes.slices[-1].start
        self._own = np.concatenate([start + np.arange(size) for start, size in zip(starts, basis.sizes, strict=True)])
        #: (fields of the state, fields, samples).
        self._added = np.add(starts, basis.sizes)[:, None, None] + np.arange(len(fields) * count).reshape(-1, count)
        is_covered = bool(fields) or (
            self._model.coverage is not None
            and self._model.coverage.has_parameters(self._model.parameters)
            and self._is_as_prepared(data)
        )
        assembly = Assembly(cache(self._examples), is_covered)
        for integrand in self._form.integrands:
            evaluated = Evaluated(integrand, modes, data)
            # Sampling a part alone would spoil the cancellation in a square.
            if all(group.jets and assembly.tensors(group, evaluated) for group in integrand.groups):
                assembly.add(evaluated)
            else:
                assembly.add_sampled(integrand.expression, evaluated, _with_gradient(integrand))
        if assembly.is_new and not fields:
            self._check(assembly)
        self.is_sampled, self._last = assembly.error > 0, {}  # type: ignore[var-annotated]
        self._terms = Terms([term.in_rows(Place(TEST, 0, 1)) for term in assembly.terms], 1)

    def _is_as_prepared(self, data: Data) -> bool:
        verdict = self._pieces.first(VERDICT)
        return verdict is not None and verdict.holds(data.marks)

    def _check(self, assembly: Assembly) -> None:
        """Compare with what Firedrake assembles, at the last run."""
        objective = self.objective
        memory = self._model.memory
        sample = len(self.objective.times) // 2
        rows = self._sampled(memory.coordinates[-1], np.empty(0), memory.points[-1])[[sample]]
        (assembled,) = objective.densities(rows, [sample])
        arguments = [each[[sample]] for each in self._arguments(memory.coordinates[-1], np.empty(0), memory.points[-1])]
        parts = np.array([-assembled, *(each[-1] for each in assembly.parts(arguments, sample, self._size + 1))])
        if not self.comm.bcast(abs(parts.sum()) <= AGREEMENT * np.linalg.norm(parts)):
            raise NotProjectable("the projected objective differs from the one that Firedrake assembles")

    def prepare(self, varied: set[int]) -> None:
        """Store its tensors over the training range, given the items that change over that. Collective."""
        samples, modes = self._model.coverage.samples, Modes(self._model.basis.modes, None, self._pieces)  # type: ignore[union-attr]

        def at(sample: int) -> list[Evaluated]:
            data = self._form.data(self.objective.at(samples[sample]))
            return [Evaluated(integrand, modes, data) for integrand in self._form.integrands]

        def gradient(values: Array) -> Array:
            model = self._model.changed(parameters=values)
            term = ProjectedTerm(self.objective.at(values), model).at(model.memory.points[-1])
            return term.evaluate(model.memory.coordinates[-1], np.empty(0)).in_state

        keep_interpolations(interpolate(at, len(samples), varied), self._pieces, gradient, samples, self.comm)

    def with_fields(self, fields: Sequence[Array]) -> Self:
        other = super().with_fields(fields)
        if len(fields) * len(self.objective.times) > MOST_FIELD_MODES:
            other._terms, other.is_sampled = None, False
        else:
            other._project(fields, self._pieces.extended(tuple(self._model.basis.sizes)))
        return other

    def _inputs(self, decision: Array | None) -> Array:
        """Return the (samples, inputs) values of a decision; none if the form does not contain it."""
        return self.objective.with_inputs(np.empty((len(self.samples), 0)), decision)

    def _embedded(self, states: Array, k: Array | None = None) -> Array:
        """Return the (..., samples, size) coordinates of (..., samples, coordinates) states and (..., fields) k."""
        found = np.zeros((*states.shape[:-1], self._size))
        found[..., self._own] = states
        if k is not None:
            found[..., np.arange(len(self.samples)), self._added] = k[..., None, :, None]
        return found

    def _arguments(self, x: Array, k: Array, decision: Array | None) -> list[Array]:
        return [self._embedded(self.objective.sample(x), k), self._inputs(decision)]

    def _pulled(self, duals: dict[int, Array]) -> tuple[Array, Array, Any]:
        """Weigh (samples, entries) duals of the arguments, and return those of x, of k and of the decision."""
        objective, count = self.objective, len(self.samples)
        of_state = duals.get(STATE, np.zeros((count, self._size)))
        of_inputs = duals.get(INPUTS, np.zeros((count, objective.decisions.inputs * objective.sees_decision)))
        in_x, in_decision = objective.spread_apart(np.hstack([of_state[:, self._own], of_inputs]))
        return in_x, of_state[np.arange(count), self._added].sum(axis=0) @ objective.weights, in_decision

    def evaluate(self, x: Array, k: Array) -> Evaluation:
        if self._terms is None:
            return super().evaluate(x, k)
        arguments = self._arguments(x, k, self.decision)
        count = len(self.samples)
        values = np.broadcast_to(self._terms.residual(arguments)[:, 0], count)
        slopes = self._terms.slopes(arguments, {STATE, INPUTS})
        duals = {slot: np.broadcast_to(each[:, 0], (count, each.shape[2])) for slot, each in slopes.items()}
        return Evaluation(float(self.objective.weights @ values), *self._pulled(duals))

    def curvature(self, x: Array, k: Array, changes: Changes) -> Duals:
        if self._terms is None:
            return super().curvature(x, k, changes)
        arguments = self._arguments(x, k, self.decision)
        count = len(self.samples)
        if (key := digest(arguments)) not in self._last:
            self._last.clear()
            self._last[key] = self._terms.hessians(arguments, np.ones((count, 1)))
        steps = (
            np.zeros((len(changes.state), self.objective.decisions.size))
            if changes.decision is None
            else changes.decision
        )
        moved = [
            self._embedded(self.objective.sample(changes.state), changes.fields),
            np.array(list(map(self._inputs, steps))),
        ]
        found = apply_hessians(self._last[key], [each.swapaxes(0, 1) for each in moved], count)
        pulled = (self._pulled({slot: each[:, number] for slot, each in found.items()}) for number in range(len(steps)))
        in_x, in_k, in_decision = map(np.array, zip(*pulled, strict=True))
        return Duals(in_x, in_k, in_decision if self.objective.sees_decision else 0.0)


def can_project(objective: Any, model: Any) -> bool:
    """Tell whether nothing is known that speaks against a `ProjectedTerm`."""
    if type(objective) is not Functional or not isinstance(model, ProjectedModel) or objective.shared.get("is_refused"):
        return False
    return not (objective.shifts or (objective.sees_decision and model.equations.field is not None))


def projected_term(objective: Any, model: Any) -> ProjectedTerm | None:
    """Return one if that can be had, unless the objective is quadratic and the same at all parameters. Collective."""
    if not can_project(objective, model):
        return None
    verdict = model.basis.pieces(objective.owner).first(VERDICT)
    if objective.quadratic and not (objective.has_parameters if verdict is None else verdict.arrays["varies"]):
        return None
    try:
        return ProjectedTerm(objective, model)
    except NotProjectable:
        objective.shared["is_refused"] = True
        return None
