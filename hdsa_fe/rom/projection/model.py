"""The projected model: what it has learned, and its equations at one set of parameters."""

from __future__ import annotations

import copy
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cache, cached_property, partial
from typing import Any, NamedTuple, Self

import numpy as np
from firedrake.adjoint import stop_annotating

from hdsa_fe.errors import DivergenceError
from hdsa_fe.fom.forms.discrete import at_step, slot_values
from hdsa_fe.fom.forms.linearized import Linearized
from hdsa_fe.linalg.accuracy import SINGLE, enough
from hdsa_fe.linalg.arrays import Array
from hdsa_fe.linalg.operators import multiply, total
from hdsa_fe.rom.base import Compressed, ReducedModel
from hdsa_fe.rom.pieces import Piece, Pieces, marks_of
from hdsa_fe.rom.pod import Basis
from hdsa_fe.rom.projection.assembly import Assembly
from hdsa_fe.rom.projection.bases import decision_modes
from hdsa_fe.rom.projection.coverage import Coverage
from hdsa_fe.rom.projection.ends import Ends
from hdsa_fe.rom.projection.equations import Equations
from hdsa_fe.rom.projection.given import at_ends, at_start
from hdsa_fe.rom.projection.initial import InitialState
from hdsa_fe.rom.projection.integrands import Data, Evaluated, Modes
from hdsa_fe.rom.projection.memory import EXAMPLES, Memory
from hdsa_fe.rom.projection.names import DECISION
from hdsa_fe.rom.projection.sampling import Examples
from hdsa_fe.rom.projection.scalars import TEST, NotProjectable
from hdsa_fe.rom.projection.stepping import Compression, Coordinates, Solution, System, compressed
from hdsa_fe.rom.projection.terms import Place, Terms, over_epochs
from hdsa_fe.rom.projection.trial import Trial
from hdsa_fe.spaces.finite_elements import get_row
from hdsa_fe.spaces.history import epochs, step_epochs

#: The projected terms must sum to the assembled ones within this fraction of their size.
AGREEMENT = 1e-5
#: Further steady states are sought from this many runs. They count if they differ by more than that share.
OTHER_STARTS, DISTINCT = 2, 1e-3


class Settings(NamedTuple):
    """The fields of `Projection`. A count of zero leaves the choice open, and so do negative directions."""

    energy: float
    counts: tuple[int, ...]
    directions: int


class Assemblies(NamedTuple):
    """The terms of the residual, of the initial state and of the controlled Dirichlet values, in one epoch."""

    residual: Assembly
    start: Assembly
    dirichlet: Assembly


class ProjectedModel(ReducedModel):
    """Galerkin's method on a trial space, at fixed parameters. Its first use is collective.

    Attributes
    ----------
    equations, parameters, settings, trial, ends, memory
    coverage
        What training has covered; None if that is unknown.
    """

    follows_history = follows_start = has_cheap_hessian = True
    _last: tuple[Any, Solution] | None = None

    def __init__(
        self,
        equations: Equations,
        parameters: Array | None,
        settings: Settings,
        trial: Trial,
        ends: Ends,
        memory: Memory,
        coverage: Coverage | None,
        diagnostics: dict[str, Any],
    ) -> None:
        self.equations, self.discrete, self.decisions = equations, equations.discrete, equations.model.decisions
        self.parameters, self.settings, self.trial, self.ends = parameters, settings, trial, ends
        self.memory, self.coverage, self.diagnostics = memory, coverage, diagnostics
        self.basis: Basis = trial.basis

    def changed(self, **attributes: Any) -> Self:
        """Return a copy with some other attributes."""
        other = copy.copy(self)
        vars(other).pop("system", None)
        vars(other).update({"diagnostics": dict(self.diagnostics)} | attributes)
        other.basis = other.trial.basis
        return other

    @property
    def is_linear(self) -> bool:  # type: ignore[override]
        """See `ReducedModel`."""
        return self.equations.model.is_linear

    @property
    def pieces(self) -> Pieces:
        """What the models at any parameters on this basis share."""
        return self.basis.pieces(self.equations)

    def error_at(self, decision: Array, trajectory: Array) -> float:
        """Return the relative error in predicting a run; 1 if the model diverges there. Collective."""
        space = self.equations.space
        try:
            return space.norm(self.predict(decision) - trajectory) / (space.norm(trajectory) or 1.0)
        except DivergenceError:
            return 1.0

    def error_in_memory(self, decision: Array) -> float:
        """Do the same for the coordinates of the last remembered run at a decision. It needs no work on the mesh."""
        (*_, run) = np.flatnonzero((self.memory.points == decision).all(axis=1))
        try:
            error = self.linearize(decision).state - self.memory.coordinates[run]
        except DivergenceError:
            return 1.0
        return self.basis.space.comm.bcast(
            np.linalg.norm(error) / (np.linalg.norm(self.memory.coordinates[run]) or 1.0)
        )

    def linearized(self, decision: Array, states: Array) -> Linearized:
        """Return the full model's equations linearised along (steps + 1, local_size) states."""
        return Linearized(self.equations.linearizer, self.parameters, decision, states).sharing()

    def is_covered(self, data: Data) -> bool:
        """Tell whether training has covered its parameters, with some data."""
        coverage = self.coverage
        return coverage is not None and coverage.has_parameters(self.parameters) and coverage.has_data(data.marks)

    def _decision_modes(self, data: Data) -> tuple[Array | None, Compression | None]:
        """Return the (modes, own inputs) fields that stand for a `Field` decision, and the map to their coordinates."""
        field = self.equations.field
        if field is None:
            return None, None
        if not self.equations.compresses_decision:
            return field.input_partition.own(np.eye(field.inputs)), None
        # A split field's piece holds this rank's entries, so no file takes it.
        own, whole = (np.asarray,) * 2 if field.is_split else (field.input_partition.own, field.input_partition.whole)
        if (piece := self.pieces.find("decision", data.marks)) is None:
            runs = range(max(self.memory.recent, 1))[:3]
            operators = [along_remembered(self.equations, self.parameters, self.memory, -1 - run) for run in runs]
            fields = decision_modes(field, self.memory.points, self.basis, operators)
            arrays = {"fields": whole(fields), "duals": whole(multiply(field.field_space.mass, fields))}
            self.equations.model.set_parameters(epochs(self.parameters)[0])
            self.pieces.forget_all(DECISION)
            piece = self.pieces.keep("decision", Piece(arrays, marks_of([DECISION], data.marks)))
        partition = field.input_partition if field.is_split else field.partition
        return own(piece.arrays["fields"]), Compression(piece.arrays["duals"], partition)

    def modes(self, data: Data) -> tuple[Modes, Compression | None]:
        """Return what the integrands are projected onto."""
        fields, compression = self._decision_modes(data)
        return Modes(self.basis.modes, fields, self.pieces), compression

    def varied_numbers(self, read: Callable[[Array | None], Data]) -> dict[Any, Array]:
        """Return the (examples, entries) values over the training range of the constants that follow the parameters."""
        if self.coverage is None or not self.coverage.samples or not self.coverage.has_parameters(self.parameters):
            return {}
        each = [read(values).numbers for values in self.coverage.samples[: EXAMPLES // 4]]
        rows = {
            constant: np.array([own[constant][0] for own in each])
            for constant in each[0]
            if len(each[0][constant]) == 1
        }
        return {key: np.resize(own, (EXAMPLES, own.shape[1])) for key, own in rows.items() if np.ptp(own, axis=0).any()}

    def _assembled(self, values: Array | None, data: Data, modes: Modes, compression: Compression | None) -> Assemblies:
        """Project the equations at the parameters of one epoch, which the forms hold."""
        equations, memory = self.equations, self.memory

        @cache
        def examples() -> Examples:
            found = memory.examples(self.discrete, self.decisions, compression)
            found = found._replace(numbers=self.varied_numbers(equations.data))
            equations.model.set_parameters(values)
            return found

        def of_inputs(share: int) -> Examples:
            return examples()._replace(arguments=examples().arguments[-1:], steps=share * examples().steps)

        anchor = None
        if self.discrete.steady:
            anchor = [memory.coordinates[-1], compressed(memory.points[-1:, : self.decisions.inputs], compression)]
        is_covered = self.is_covered(data)
        found = Assemblies(
            Assembly(examples, is_covered, anchor), *(Assembly(partial(of_inputs, each), is_covered) for each in (0, 1))
        )
        groups = self.integrands(modes, data)
        for assembly, group in zip(found, groups, strict=True):
            for evaluated in group:
                assembly.add(evaluated)
        for load, factor in equations.loads:
            name = f"load {(item := equations.names.numbers[load])}"
            if (piece := self.pieces.find(name, data.marks)) is None or piece.known is not None:
                arrays = {"values": self.basis.restrict(get_row(load)[None])[0]}
                piece = self.pieces.keep(name, Piece(arrays, marks_of([item], data.marks)))
            rows = [Place(TEST, 0, self.basis.size)]
            found.residual.add_tensor(rows, piece.arrays["values"], factor, np.ones(1), groups[0][0])
        return found

    def integrands(self, modes: Modes, data: Data) -> Sequence[list[Evaluated]]:
        """Return those of each of the `Assemblies`."""
        residual = [Evaluated(integrand, modes, data) for integrand in self.equations.integrands]
        return (
            residual,
            at_start(self.equations, self.basis, modes, data),
            at_ends(self.equations, self.trial, modes, data),
        )

    @cached_property
    @stop_annotating()
    def system(self) -> System:
        """The projected equations. Nothing in them grows with the mesh, but for a `Field` decision's own entries."""
        basis = self.basis
        each = epochs(self.parameters)
        numbers = step_epochs(self.parameters, self.discrete.times)
        modes, compression = self.modes(data := self.equations.data(each[0]))
        found = [self._assembled(each[0], data, modes, compression)]
        found += [self._assembled(values, self.equations.data(values), modes, compression) for values in each[1:]]
        error = max(assembly.error for own in found for assembly in own)
        self.diagnostics |= {"sampled_points": found[-1].residual.points, "sampling_error": error}
        terms, dirichlet = (over_epochs([own[part].terms for own in found], numbers) for part in (0, 2))
        initial = InitialState(self.ends.offset, Terms(found[0].start.terms, basis.size))
        sizes = [np.linalg.norm(self.memory.coordinates[..., part], axis=-1).mean() or 1.0 for part in basis.slices]
        coordinates = Coordinates(self.trial.free, self.ends.prescribed, basis.slices, np.array(sizes))
        guesses = partial(_guesses, self.memory, self.decisions.width, self.ends.offset)
        system = System(self.discrete, coordinates, terms, initial, dirichlet, compression, guesses)
        if any(assembly.is_new for own in found for assembly in own):
            step = max(self.discrete.steps // 2, int(numbers.argmax()))
            try:
                self._check(system, step, found[numbers[step]]._replace(start=found[0].start))
            except NotProjectable:
                self.pieces.forget_all()
                raise
        return system

    def _check(self, system: System, step: int, found: Assemblies) -> None:
        """Compare with what Firedrake assembles, at a step of a state near the last run."""
        discrete, basis, decision, model = self.discrete, self.basis, self.memory.points[-1], self.equations.model
        states = discrete.all_states(self.memory.coordinates[-1])
        states = states * (1 + 0.05 * np.cos(np.arange(states.size)).reshape(states.shape))
        inputs = system.inputs(decision[None])[:, 0]
        window = [step + 1, step, max(step - 1, 0)]
        arguments = [*slot_values(discrete.stencils[0], states)[:, [step]], at_step(inputs, step + 1)[None]]
        operator = self.linearized(decision, dict(zip(window, basis.lift(states[window]), strict=True)))  # type: ignore[arg-type]
        assembled = basis.restrict(operator.residual(step)[None])[0]
        sums = [np.array([*found.residual.parts(arguments, step, basis.size), -assembled])[:, self.trial.free]]
        if discrete.dirichlet is not None:
            model.set_inputs(at_step(discrete.inputs(decision[None], for_dirichlet=True), step + 1)[0])
            values = (discrete.boundary(step + 1) * discrete.dirichlet.mask)[self.trial.held]
            own_inputs = at_step(system.inputs(decision[None], for_dirichlet=True), step + 1)
            parts = found.dirichlet.parts([own_inputs], step, basis.size)
            sums.append(np.array([*parts, -total(self.trial.readers @ values, basis.space.comm)]))
        if found.start.terms:
            model.set_parameters(self.parameters)
            model.set_inputs(discrete.inputs(decision[None])[0, 0])
            parts = found.start.parts([inputs[:1]], 0, basis.size)
            sums.append(np.array([*parts, system.initial.offset, -basis.project(discrete.start()[None])[0]]))
        if any(np.linalg.norm(each.sum(axis=0)) > AGREEMENT * np.linalg.norm(each) for each in sums):
            raise NotProjectable("its projected form differs from the one that Firedrake assembles")

    def linearize(self, decision: Array) -> Solution:
        # A search's last point is asked for again, for its uncertainty.
        key = self.system, decision.tobytes(), enough() >= SINGLE
        if self._last is None or self._last[0] != key:
            self._last = key, self.system.solve(decision)
        return self._last[1]

    def started(self, coordinates: Array) -> Self:
        """Return the model that begins from (size,) coordinates. It takes no work, but nor does it learn from runs."""
        system = copy.copy(self.system)
        other = copy.copy(self)
        system.initial = InitialState(coordinates, Terms([], self.basis.size))
        vars(other)["system"] = system
        return other

    def compressed(self, near: Array) -> Compressed | None:
        if (compression := self.system.compression) is None or len(self.decisions.knots) > 1:
            return None
        plain = copy.copy(self.system)
        plain.compression, guesses = None, self.system.guesses(near) if self.discrete.steady else None
        products = partial(compressed, compression=compression)
        return Compressed(compression.duals, products, compression.transposed, partial(plain.solve, guesses=guesses))

    def other_states(self, decision: Array) -> list[Array]:
        """Start Newton's method from the full model's own guess, and from the runs that are least like the solution."""
        if not self.discrete.steady or self.equations.is_affine:
            return []
        own = self.linearize(decision).state
        runs = self.memory.coordinates[:, 0]
        found = []
        farthest = np.argsort(-np.linalg.norm(runs - own, axis=1))[:OTHER_STARTS]
        for start in (self.ends.offset, *runs[farthest]):
            with suppress(DivergenceError):
                found.append(self.system.solve(decision, [start]).state)
        distinct = [each for each in found if np.linalg.norm(each - own) > DISTINCT * np.linalg.norm(own)]
        return self.basis.space.comm.bcast(distinct)


def along_remembered(equations: Equations, parameters: Array | None, memory: Memory, run: int = -1) -> Linearized:
    """Return the full equations linearised along a remembered run. Collective."""
    states = memory.basis.lift(equations.discrete.all_states(memory.coordinates[run]))
    return Linearized(equations.linearizer, parameters, memory.points[run], states)


def _guesses(memory: Memory, width: Array, own: Array, decision: Array) -> list[Array]:
    """Return the state of the nearest run, a recent one if there is any, the model's own guess, and other runs'."""
    distances = np.linalg.norm((memory.points[-memory.recent :] - decision) / width, axis=1)
    nearest, *others = memory.coordinates[-memory.recent :][np.argsort(distances, kind="stable"), 0]
    return [nearest, own, *others[:OTHER_STARTS]]
