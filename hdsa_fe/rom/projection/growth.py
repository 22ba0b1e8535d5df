"""How a projection's basis is made and grows: anew from a sketch, or by a few more modes beside those that it has."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cache, partial
from typing import Any, Self

import numpy as np
from firedrake.adjoint import stop_annotating
from mpi4py import MPI

from hdsa_fe.fom.base import FullModel
from hdsa_fe.linalg.arrays import Array
from hdsa_fe.rom.base import Snapshot
from hdsa_fe.rom.pieces import Piece
from hdsa_fe.rom.projection.assembly import interpolate, keep_interpolations
from hdsa_fe.rom.projection.bases import Sketch, sketch, sketch_of
from hdsa_fe.rom.projection.coverage import Coverage
from hdsa_fe.rom.projection.ends import Ends, InterpolatedEnds, interpolated_ends
from hdsa_fe.rom.projection.equations import Equations, equations_of, forms_of
from hdsa_fe.rom.projection.given import Given, given_at
from hdsa_fe.rom.projection.integrands import Evaluated
from hdsa_fe.rom.projection.memory import Memory
from hdsa_fe.rom.projection.model import ProjectedModel, Settings, along_remembered
from hdsa_fe.rom.projection.tensors import warm_up
from hdsa_fe.rom.projection.trial import Trial, extended, new_trial, with_boundary
from hdsa_fe.spaces.history import epochs, is_history

#: The most modes of a field's snapshots in a steady model, and in transient ones. A multiplier gets a third.
STEADY_MODES, LINEAR_MODES, NONLINEAR_MODES = 120, 240, 60
#: One extension adds at most this many modes to a field.
MOST_ADDED = 40
#: A basis holds an initial state that it misses by less than this share.
START_ERROR = 1e-4
#: At so many parameters of a range, the initial and Dirichlet values join the basis.
GIVEN_SAMPLES = 24
#: The name of the piece that interpolates their coordinates.
ENDS = "ends"


def given_near(equations: Equations, memory: Memory, parameters: Array | None) -> Given:
    """Return the initial and Dirichlet values near the remembered runs. Collective."""
    return given_at(equations, parameters, memory.points, partial(along_remembered, equations, parameters, memory))


def most_modes(equations: Equations, settings: Settings) -> list[int]:
    """Return how many modes of its snapshots each field may have."""
    usual = STEADY_MODES if equations.discrete.steady else LINEAR_MODES if equations.is_affine else NONLINEAR_MODES
    return [
        count or usual // (3 if field in equations.multipliers else 1) for field, count in enumerate(settings.counts)
    ]


class GrowingModel(ProjectedModel):
    """A projected model that can follow other parameters and learn more. All methods are collective."""

    @classmethod
    @stop_annotating()
    def spanning(
        cls,
        equations: Equations,
        parameters: Array | None,
        settings: Settings,
        memory: Memory,
        rows: Sketch,
        coverage: Coverage | None,
        diagnostics: dict[str, Any],
        points: Sequence[Array] = (),
    ) -> Self:
        """Return the model on the leading modes of a sketch. `points` are decisions that it is to remember next."""
        linearize = partial(along_remembered, equations, parameters, memory)
        given = given_at(equations, parameters, np.vstack([memory.points, *points]), linearize)
        if not equations.discrete.steady:  # today's start may be one that no run had
            rows = [
                np.vstack(pair) for pair in zip(rows, sketch(equations.space, given.start[None, None]), strict=True)
            ]
        trial = new_trial(equations, rows, given.boundary, settings.energy, most_modes(equations, settings), linearize)
        ends = Ends.of(equations, trial, given)
        memory = memory.within(trial.basis)
        return cls(equations, parameters, settings, trial, ends, memory, coverage, dict(diagnostics))

    def rebuilt(self, rows: Sketch, snapshots: Sequence[Snapshot], recent: bool, keeps_basis: bool = True) -> Self:
        """Return the model on the POD of its own weighted modes and further rows.

        Parameters
        ----------
        rows
        snapshots
            The runs behind the rows. The empirical quadrature is fitted to them too.
        recent
            Whether it is to favour them over the earlier runs.
        keeps_basis
            If false, the rows alone make the basis.
        """
        if keeps_basis:
            rows = [np.vstack(pair) for pair in zip(sketch_of(self.basis), rows, strict=True)]
        known = self.equations, self.parameters, self.settings, self.memory
        model = self.spanning(*known, rows, self.coverage, self.diagnostics, [each.decision for each in snapshots])
        model.memory = model.memory.with_runs(snapshots, len(snapshots) * recent)
        return model

    @property
    def given(self) -> Given:
        """The initial and Dirichlet values on the mesh."""
        return self.ends.given or given_near(self.equations, self.memory, self.parameters)

    def _interpolated_ends(self, parameters: Array | None) -> Ends | None:
        """Return their coordinates without work on the mesh, if training has stored those for the parameters."""
        piece, coverage = self.pieces.first(ENDS), self.coverage
        if piece is None or piece.known is not None or coverage is None or parameters is None or is_history(parameters):
            return None
        if not (coverage.has_parameters(parameters) and coverage.has_given()):
            return None
        if ENDS not in self.trial.kept:
            self.trial.kept[ENDS] = InterpolatedEnds(piece.arrays)
        return self.trial.kept[ENDS](parameters)

    @property
    def has_room(self) -> bool:
        """Whether it can be extended. A `Field`'s own modes would have to follow, and every mode slows each solve."""
        counts = zip(self.basis.singular_values, most_modes(self.equations, self.settings), strict=True)
        fits = all(np.count_nonzero(values) <= most + 2 * MOST_ADDED for values, most in counts)
        return fits and not self.equations.compresses_decision

    @stop_annotating()
    def extended(self, rows: Sketch, least: float, snapshots: Sequence[Snapshot] = ()) -> Self:
        """Return the model with the modes that some rows add, down to the singular value `least`.

        Only their own rows and columns of the operators are projected. It remembers the runs as recent ones.
        """
        linearize = partial(along_remembered, self.equations, self.parameters, self.memory)
        model = self._on(extended(self.equations, self._with_pieces(), rows, least, MOST_ADDED, linearize), self.given)
        model.memory = model.memory.with_runs(snapshots, self.memory.recent + len(snapshots))
        return model

    def _with_pieces(self) -> Trial:
        """Return the trial space, once it has the operators that a larger one can inherit."""
        if not self.pieces:
            _ = self.system
        return self.trial

    def _on(self, trial: Trial, given: Given) -> Self:
        if trial is self.trial and given is self.ends.given:
            return self.changed()
        memory = self.memory.within(trial.basis, self.trial.counts)
        return self.changed(trial=trial, ends=Ends.of(self.equations, trial, given), memory=memory)

    def _holding(self, each: Sequence[Given]) -> Trial:
        """Return a trial space that also holds some initial and Dirichlet values."""
        equations, trial = self.equations, self._with_pieces()
        for given in each:
            trial = with_boundary(equations, trial, given.boundary)
        if self.discrete.steady:
            return trial
        rows = sketch(equations.space, np.array([[given.start for given in each]]))
        linearize = partial(along_remembered, equations, self.parameters, self.memory)
        return extended(equations, trial, rows, START_ERROR, MOST_ADDED, linearize)

    @stop_annotating()
    def at(self, model: FullModel, parameters: Array | None) -> Self:
        equations, comm = self.equations, model.space.comm
        if is_own := forms_of(model) is equations.model:
            if self.ends.given is not None and equations.given_mark(parameters) == self.ends.given.mark:
                return self.changed(parameters=parameters)
            if (ends := self._interpolated_ends(parameters)) is not None:
                return self.changed(parameters=parameters, ends=ends)
            own = self.given
            given = given_near(equations, self.memory, parameters)
            if self.discrete.dirichlet is None and given.equals(own, comm):
                return self.changed(parameters=parameters, ends=self.ends._replace(given=given))
            is_held_alike = comm.allreduce(np.array_equal(given.boundary.held, own.boundary.held), op=MPI.LAND)
            if is_held_alike and not equations.compresses_decision:
                return self._on(self._holding([given]), given).changed(parameters=parameters)
        if is_own:
            equations.model.set_parameters(epochs(parameters)[0])
        else:
            equations = equations_of(model, epochs(parameters)[0])
        coverage = self.coverage if is_own else None
        return self.spanning(
            equations, parameters, self.settings, self.memory, sketch_of(self.basis), coverage, self.diagnostics
        )

    @property
    def is_as_trained(self) -> bool:
        if self.coverage is None or not self.coverage.has_data(self.equations.data(epochs(self.parameters)[0]).marks):
            return False
        if self.coverage.has_given():
            return True
        given = given_near(self.equations, self.memory, self.coverage.parameters)
        return given.equals(self.coverage.given, self.basis.space.comm)

    @stop_annotating()
    def prepared(self) -> Self:
        model, coverage = self, self.coverage
        if coverage is not None and coverage.samples and coverage.given_varies and self.has_room:
            each = [given_near(self.equations, self.memory, values) for values in coverage.samples[:GIVEN_SAMPLES]]
            alike = [np.array_equal(given.boundary.held, self.trial.held) for given in each]
            if self.basis.space.comm.allreduce(all(alike), op=MPI.LAND):
                model = self._on(self._holding(each), self.given)
                model._interpolate_ends(coverage)
        _ = model.system
        if coverage is not None and coverage.samples:
            model._interpolate(coverage)
        return model

    @stop_annotating()
    def warm_up(self) -> None:
        data = self.equations.data(self.parameters)
        for evaluated in self.integrands(self.modes(data)[0], data)[0]:
            warm_up(evaluated)
        _ = self.equations.linearizer

    def _interpolate_ends(self, coverage: Coverage) -> None:
        given = partial(given_near, self.equations, self.memory)
        is_plain = self.discrete.dirichlet is None  # the lifts of values that follow the inputs would have to move too
        if is_plain and (found := interpolated_ends(self.equations, self.trial, coverage.samples, given)) is not None:
            self.pieces.keep(ENDS, Piece(found.arrays, {}))

    def _interpolate(self, coverage: Coverage) -> None:
        """Store the tensors over the range, unless the states that they give are not the exactly projected ones."""
        equations = self.equations
        data = self.equations.data(self.parameters)
        modes = self.modes(data)[0]
        read = cache(lambda sample: equations.data(coverage.samples[sample]))

        def at(sample: int) -> list[Evaluated]:
            equations.model.set_parameters(coverage.samples[sample])
            return [each for group in self.integrands(modes, read(sample)) for each in group]

        def states(values: Array) -> Array:
            return self.at(equations.model, values).linearize(self.memory.points[-1]).states

        if found := interpolate(at, len(coverage.samples), coverage.varied(data.marks)):
            error = keep_interpolations(found, self.pieces, states, coverage.samples, equations.space.comm)
            self.diagnostics["interpolation_error"] = error
