"""The projected model: what it has learned, and its equations at one set of parameters."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
from firedrake.adjoint import stop_annotating
from mpi4py import MPI

from hdsa_fe.errors import DivergenceError
from hdsa_fe.fom.base import FullModel
from hdsa_fe.fom.forms.discrete import at_step, slot_values
from hdsa_fe.fom.forms.linearized import Linearized
from hdsa_fe.linalg.arrays import Array
from hdsa_fe.linalg.operators import multiply, total
from hdsa_fe.rom.base import ReducedModel
from hdsa_fe.rom.pod import Basis
from hdsa_fe.rom.projection.bases import (
    DECISION_MODES,
    Sketch,
    Trial,
    controlled_values,
    decision_modes,
    sketch,
    sketch_of,
    trial_basis,
)
from hdsa_fe.rom.projection.equations import Boundary, Equations, Projected
from hdsa_fe.rom.projection.integrands import Modes
from hdsa_fe.rom.projection.sampling import Examples
from hdsa_fe.rom.projection.scalars import NotProjectable
from hdsa_fe.rom.projection.stepping import Compression, Coordinates, Solution, System, compressed
from hdsa_fe.rom.projection.terms import over_epochs
from hdsa_fe.spaces.history import epochs, step_epochs

#: The most modes of a field's snapshots in a steady model, and in transient ones. A multiplier gets a third.
STEADY_MODES, LINEAR_MODES, NONLINEAR_MODES = 120, 240, 60
#: How many states a sampled term is fitted to.
EXAMPLES = 160
#: The projected terms must sum to the assembled ones within this fraction of their size.
AGREEMENT = 1e-5


class Settings(NamedTuple):
    """The fields of `Projection`. A count of zero leaves the choice open, and so do negative directions."""

    energy: float
    counts: tuple[int, ...]
    directions: int


@dataclass(frozen=True)
class Memory:
    """Runs at (runs, decision size) points, as (runs, times, size) coordinates. The last `recent` matter most."""

    basis: Basis
    points: Array
    coordinates: Array
    recent: int = 0

    def within(self, basis: Basis) -> Memory:
        """Return the same runs in another basis. Collective."""
        change = basis.project(self.basis.lift(np.eye(self.basis.size)))
        return Memory(basis, self.points, self.coordinates @ change, self.recent)


class BoundaryAndInitialData(NamedTuple):
    """What the parameters can ask of a basis: the Dirichlet values, and the (local_size,) initial state."""

    boundary: Boundary
    start: Array

    def fits(self, other: BoundaryAndInitialData) -> bool:
        """Tell whether this rank's part of another is the same."""
        own, theirs = self.boundary.values, other.boundary.values
        return (
            np.array_equal(self.start, other.start) and own.shape[1] == theirs.shape[1] and bool((own == theirs).all())
        )


class Stored(ReducedModel):
    """What a projected model has learned, without its equations."""

    def __init__(self, settings: Settings, memory: Memory, diagnostics: dict[str, Any]) -> None:
        self.settings, self.memory, self.diagnostics = settings, memory, diagnostics
        self.basis: Basis = memory.basis

    def linearize(self, decision: Array) -> Solution:
        raise NotProjectable("a stored projection needs its full model")

    def arrays(self) -> dict[str, Array]:
        settings = {name: np.array(value) for name, value in self.settings._asdict().items()}
        return settings | {"points": self.memory.points, "coordinates": self.memory.coordinates}


class ProjectedModel(Stored):
    """Galerkin's method on a basis of snapshots, at fixed parameters. Making one and its first use are collective.

    Parameters
    ----------
    equations, parameters
    earlier
        Its settings, runs and diagnostics carry over.
    rows
        What the basis is to span.
    points, trajectories, recent
        More runs, and whether they matter more than the earlier ones.
    """

    follows_history = has_cheap_hessian = True

    @stop_annotating()
    def __init__(
        self,
        equations: Equations,
        parameters: Array | None,
        earlier: Stored,
        rows: Sketch,
        points: Sequence[Array] = (),
        trajectories: Sequence[Array] = (),
        recent: bool = False,
    ) -> None:
        self.equations, self.parameters, self.discrete = equations, parameters, equations.discrete
        self.settings, self.memory, self.decisions = earlier.settings, earlier.memory, equations.model.decisions
        self._data = self._find_data()
        self._trial = self._trial_basis(rows, points)
        #: What the models at other parameters on this basis share.
        self._kept: dict[Any, Any] = {}
        memory = earlier.memory.within(basis := self._trial.basis)
        if len(points):
            coordinates = np.concatenate([memory.coordinates, [basis.project(each) for each in trajectories]])
            memory = Memory(basis, np.vstack([memory.points, *points]), coordinates, len(points) * recent)
        super().__init__(earlier.settings, memory, dict(earlier.diagnostics))

    @stop_annotating()
    def _find_data(self) -> BoundaryAndInitialData:
        model, boundary = self.equations.model, self.equations.boundary_over(self.parameters)
        model.set_parameters(self.parameters)
        if self.discrete.steady:
            return BoundaryAndInitialData(boundary, np.empty(0))
        model.set_inputs(self.discrete.inputs(self.memory.points[-1:])[0, 0])
        return BoundaryAndInitialData(boundary, self.discrete.start())

    def _trial_basis(self, rows: Sketch, points: Sequence[Array]) -> Trial:
        equations, space, (boundary, start) = self.equations, self.equations.space, self._data
        if not self.discrete.steady:  # today's start may be one that no run had
            rows = [np.vstack(pair) for pair in zip(rows, sketch(space, start[None, None]), strict=True)]
        usual = STEADY_MODES if self.discrete.steady else LINEAR_MODES if equations.is_affine else NONLINEAR_MODES
        counts = [
            count or (usual // 3 if field in equations.multipliers else usual)
            for field, count in enumerate(self.settings.counts)
        ]
        if self.discrete.dirichlet is not None:
            values = controlled_values(self._operator(-1), np.vstack([self.memory.points, *points]))
            boundary = boundary._replace(controlled=values[:, boundary.held])
        self._held, energy = boundary.held, self.settings.energy
        return trial_basis(
            space, rows, boundary, energy, counts, equations.multipliers, lambda: self._operator(-1), equations.unseen
        )

    def at(self, model: FullModel, parameters: Array | None) -> Self:
        if model is not self.equations.model:
            return type(self)(Equations(model, epochs(parameters)[0]), parameters, self, sketch_of(self.basis))
        if not self.equations.multipliers and self.discrete.dirichlet is None:
            other = copy.copy(self)
            vars(other).pop("system", None)
            other.parameters, other.diagnostics = parameters, dict(self.diagnostics)
            if model.space.comm.allreduce(self._data.fits(other._find_data()), op=MPI.LAND):
                return other
        return type(self)(self.equations, parameters, self, sketch_of(self.basis))

    def error_at(self, decision: Array, trajectory: Array) -> float:
        """Return the relative error in predicting a run; 1 if the model diverges there. Collective."""
        space = self.equations.space
        try:
            return space.norm(self.predict(decision) - trajectory) / (space.norm(trajectory) or 1.0)
        except DivergenceError:
            return 1.0

    def linearized(self, decision: Array, states: Array) -> Linearized:
        """Return the full model's equations linearised along (steps + 1, local_size) states."""
        return Linearized(self.equations.linearizer, self.parameters, decision, states)

    def _operator(self, run: int) -> Linearized:
        states = self.memory.basis.lift(self.discrete.all_states(self.memory.coordinates[run]))
        return self.linearized(self.memory.points[run], states)

    def _examples(self, compression: Compression | None) -> Examples:
        """Draw steps of the runs, half of them from the recent ones, and move every other one's decision."""
        generator, discrete, memory = np.random.default_rng(0), self.discrete, self.memory
        chances = np.ones(len(memory.points))
        if memory.recent:
            chances[-memory.recent :] += len(chances) / memory.recent
        runs = generator.choice(len(chances), EXAMPLES, p=chances / chances.sum())
        steps = generator.integers(discrete.steps, size=EXAMPLES)
        states = np.empty((len(discrete.slots), EXAMPLES, self.basis.size))
        for run in np.unique(runs):
            values = slot_values(discrete.stencils[0], discrete.all_states(memory.coordinates[run]))
            states[:, runs == run] = values[:, steps[runs == run]]
        scatter = (np.arange(EXAMPLES) % 2 + 0.05)[:, None]
        known = self.decisions.partition.own(memory.points)[runs]
        moves = self.decisions.own_design(EXAMPLES, generator) - known
        points = known + generator.uniform(size=scatter.shape) * scatter / 1.05 * moves
        if compression is None:
            points = self.decisions.partition.whole(points)
        else:
            points = compression.of_own(points.reshape(EXAMPLES, len(self.decisions.knots), -1)).reshape(EXAMPLES, -1)
        inputs = discrete.inputs(points)
        return Examples([*states, inputs[(steps + 1) % len(inputs), np.arange(EXAMPLES)]], steps)

    @cached_property
    @stop_annotating()
    def system(self) -> System:
        """The projected equations. Nothing in them grows with the mesh, but for a `Field` decision's own entries."""
        equations, basis, field = self.equations, self.basis, self.equations.field
        fields = compression = None
        if field is not None and field.inputs > DECISION_MODES:
            operators = [self._operator(-1 - run) for run in range(max(self.memory.recent, 1))[:3]]
            fields = decision_modes(field, self.memory.points, basis, operators)
            compression = Compression(multiply(field.field_space.mass, fields), field.input_partition)
            if not field.is_split:
                compression = Compression(field.input_partition.whole(compression.duals), field.partition)
        on_mesh = field and (field.input_partition.own(np.eye(field.inputs)) if fields is None else fields)
        examples = self._examples(compression)
        anchor = [
            self.memory.coordinates[-1],
            compressed(self.memory.points[-1:, : self.decisions.inputs], compression),
        ]
        equations.model.set_parameters(self.parameters)
        initial, start = equations.initial(basis, on_mesh, examples)  # type: ignore[arg-type]
        readers = np.zeros((basis.size, len(self._held) * (self.discrete.dirichlet is not None)))
        if self.discrete.dirichlet is not None:
            readers[:, self._held] = self._trial.readers
        modes = Modes(basis.modes, basis.modes, basis.slices, on_mesh, self._kept)  # type: ignore[arg-type]
        residuals, boundaries, numbers = [], [], step_epochs(self.parameters, self.discrete.times)
        for values in epochs(self.parameters):
            equations.model.set_parameters(values)
            residuals.append(equations.residual(basis, modes, examples, anchor if self.discrete.steady else None))
            boundaries.append(equations.dirichlet(basis, readers, modes.decision, examples))
        error = max(each.error for each in (start, *residuals, *boundaries))
        self.diagnostics |= {"sampled_points": residuals[-1].points, "sampling_error": error}
        terms, dirichlet = (over_epochs([each.terms for each in group], numbers) for group in (residuals, boundaries))
        sizes = [np.linalg.norm(self.memory.coordinates[..., part], axis=-1).mean() or 1.0 for part in basis.slices]
        coordinates = Coordinates(self._trial.free, self._trial.prescribed, basis.slices, np.array(sizes))
        system = System(self.discrete, coordinates, terms, initial, dirichlet, compression, self._guesses)
        step = max(self.discrete.steps // 2, int(numbers.argmax()))
        self._check(system, step, residuals[numbers[step]], start, boundaries[numbers[step]])
        return system

    def _check(self, system: System, step: int, residual: Projected, start: Projected, dirichlet: Projected) -> None:
        """Compare with what Firedrake assembles, at a step of a state near the last run."""
        discrete, basis, decision = self.discrete, self.basis, self.memory.points[-1]
        states = discrete.all_states(self.memory.coordinates[-1])
        states = states * (1 + 0.05 * np.cos(np.arange(states.size)).reshape(states.shape))
        inputs = system.inputs(decision[None])[:, 0]
        arguments = [*slot_values(discrete.stencils[0], states)[:, [step]], at_step(inputs, step + 1)[None]]
        assembled = basis.restrict(self.linearized(decision, basis.lift(states)).residual(step)[None])[0]
        parts = [evaluate(arguments, slice(step, step + 1))[0] for evaluate in residual.exact]
        sums = [np.array([*parts, -assembled])[:, self._trial.free]]
        if discrete.dirichlet is not None:
            self.equations.model.set_inputs(at_step(discrete.inputs(decision[None], for_dirichlet=True), step + 1)[0])
            values = (discrete.boundary(step + 1) * discrete.dirichlet.mask)[self._held]
            own_inputs = at_step(system.inputs(decision[None], for_dirichlet=True), step + 1)
            parts = [evaluate([own_inputs], slice(step, step + 1))[0] for evaluate in dirichlet.exact]
            sums.append(np.array([*parts, -total(self._trial.readers @ values, basis.space.comm)]))
        if start.terms:
            self.equations.model.set_parameters(self.parameters)
            self.equations.model.set_inputs(discrete.inputs(decision[None])[0, 0])
            parts = [evaluate([inputs[:1]], slice(1))[0] for evaluate in start.exact]
            sums.append(np.array([*parts, system.initial.offset, -basis.project(discrete.start()[None])[0]]))
        if any(np.linalg.norm(each.sum(axis=0)) > AGREEMENT * np.linalg.norm(each) for each in sums):
            raise NotProjectable("its projected form differs from the one that Firedrake assembles")

    def _guesses(self, decision: Array) -> list[Array]:
        """Return the state of the nearest run, a recent one if there is any, and then the model's own guess."""
        memory = self.memory
        distances = np.linalg.norm((memory.points[-memory.recent :] - decision) / self.decisions.width, axis=1)
        return [memory.coordinates[-memory.recent :][np.argmin(distances), 0], self.system.initial.offset]

    def linearize(self, decision: Array) -> Solution:
        return self.system.solve(decision)
