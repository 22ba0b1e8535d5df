"""How full runs join a projection's basis: in training, from other parameters, and online."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from hdsa_fe.errors import DivergenceError, warn
from hdsa_fe.fom.base import FullModel
from hdsa_fe.linalg.arrays import Array
from hdsa_fe.rom.base import Enrichment, Goal, Gradient, Measurement, ReducedModel, Snapshot
from hdsa_fe.rom.projection.bases import Sketch, merged, sketch, sketch_of
from hdsa_fe.rom.projection.equations import Equations
from hdsa_fe.rom.projection.model import ProjectedModel, Stored
from hdsa_fe.rom.projection.sensitivities import (
    RUN_WEIGHT,
    Sensitivities,
    along_step,
    measure,
    sensitivities,
    with_goal,
)
from hdsa_fe.spaces.history import epochs

#: The weight in the POD of a training run at an optimum.
OFFLINE_WEIGHT = 0.05
#: A model that reproduces a run of its own basis with a larger relative error than this is unstable.
UNSTABLE = 0.1
#: A run's tangents and adjoints take about as much memory as this many runs, with all their steps.
WORKING_RUNS = 16
FOREIGN = (
    "a run does not solve the model's forms at the session's parameters, so its adjoint is not used. "
    "If it was made with other parameters, pass those to Surrogate.session"
)


class StoredProjection(Stored):
    """A projection as a file holds it. It needs the forms, which `at` supplies."""

    def at(self, model: FullModel, parameters: Array | None) -> ReducedBasisModel:
        return ReducedBasisModel(Equations(model, epochs(parameters)[0]), parameters, self, sketch_of(self.basis))


class ReducedBasisModel(ProjectedModel):
    """A Galerkin projection whose basis can grow. All methods are collective."""

    def grown(
        self, rows: Sketch, snapshots: Sequence[Snapshot], recent: bool, keeps_basis: bool = True
    ) -> ReducedBasisModel:
        """Return the model on the POD of its own weighted modes and further rows. Every enrichment ends here.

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
        points, trajectories = [each.decision for each in snapshots], [each.trajectory for each in snapshots]
        return ReducedBasisModel(self.equations, self.parameters, self, rows, points, trajectories, recent)

    def states(self, snapshot: Snapshot, weight: float) -> Sketch:
        """Return the rows of a run's states alone."""
        return sketch(self.equations.space, snapshot.trajectory[:, None], weight)

    def trained_further(self, snapshots: Sequence[Snapshot], goals: Sequence[Goal], design: int | None) -> ReducedModel:
        """Add runs at reduced optima. `design` is the size of the design if the parameters vary, and else None."""
        space, parts = self.equations.space, []
        # Transient adjoints serve only their own parameters, unless the decision sets the initial state.
        keeps_adjoints = self.discrete.steady or self.discrete.initial is not None
        for snapshot, goal in zip(snapshots, goals, strict=True):
            rows = self.states(snapshot, (design or 1) ** -0.5)
            # Over a range, transient tangents would cost several runs each, and add little to the states.
            if keeps_adjoints or design is None:
                local = self if design is None else self.at(self.equations.model, snapshot.parameters)
                with suppress(DivergenceError):
                    found = sensitivities(local, goal, snapshot.decision, snapshot.trajectory)
                    kept = [found.primal, found.dual] if keeps_adjoints else [found.primal]
                    rows = merged(space, kept, [OFFLINE_WEIGHT] * len(kept))
            parts.append(rows)
        return self.grown(merged(space, parts), snapshots, recent=design is None)

    def enriched(self, snapshots: Sequence[Snapshot], trained_at: Array | None) -> ReducedModel:
        known, model = self._kept.get("snapshots", (None, None))
        if known is not snapshots:  # the members of an ensemble then share one basis
            rows = merged(self.equations.space, [self.states(each, 1.0) for each in snapshots])
            model = self.grown(rows, snapshots, recent=False)
            self._kept["snapshots"] = snapshots, model
        return model.at(self.equations.model, self.parameters)

    def refit(self, points: Array, trajectories: Sequence[Array]) -> ReducedModel:
        snapshots = [Snapshot(point, self.parameters, run) for point, run in zip(points, trajectories, strict=True)]
        rows = merged(self.equations.space, [self.states(each, RUN_WEIGHT) for each in snapshots])
        return self.grown(rows, snapshots, recent=True)

    def enrichment(self) -> Enrichment:
        return PrimalDualEnrichment(self)

    def for_member(self) -> ReducedModel:
        if self.discrete.steady or self.settings.directions >= 0:
            return self
        other = copy.copy(self)
        other.settings = self.settings._replace(directions=0)
        return other

    def prepare(self) -> None:
        _ = self.system  # most of it serves at any parameters

    @property
    def full_solves(self) -> int:
        return self.equations.linearizer.solves

    @property
    def working_runs(self) -> int:
        return WORKING_RUNS * max(self.discrete.steps // max(len(self.equations.space.times) - 1, 1), 1)


class PrimalDualEnrichment(Enrichment):
    """Adds each online run to the basis, and each anchor's adjoint and tangents too.

    With a run and its adjoint in the basis, the reduced objective has the full one's value and gradient there.
    """

    model: ReducedBasisModel

    def __init__(self, model: ReducedBasisModel) -> None:
        super().__init__(model)
        self.has_gradients, self.has_switches = True, model.equations.has_switches
        self._found: dict[bytes, Sensitivities] = {}
        #: After an unstable model: from 1 on the basis has no adjoints, and from 2 on no training runs either.
        self._fallback = 0

    def check(self, snapshot: Snapshot) -> None:
        full = self.model.equations.model
        if not full.explains(snapshot.trajectory, snapshot.decision, self.model.parameters):
            warn("foreign_run", FOREIGN, full.space.comm)
            self.has_gradients = False

    def _rows(self, snapshot: Snapshot) -> list[Sketch]:
        if (found := self._found.get(snapshot.decision.tobytes())) is None:
            return [self.model.states(snapshot, RUN_WEIGHT)]
        return [found.primal] if self._fallback else [found.primal, found.dual]

    def adapted(self, snapshots: Sequence[Snapshot], anchor: Snapshot, goal: Goal) -> ReducedModel:
        if self.has_gradients and (key := anchor.decision.tobytes()) not in self._found:
            with self.counting(), suppress(DivergenceError):
                self._found[key] = sensitivities(self.model, goal, anchor.decision, anchor.trajectory)
        ordered = sorted(snapshots, key=lambda each: each is anchor)
        while True:
            rows = merged(self.model.equations.space, [part for each in ordered for part in self._rows(each)])
            model = self.model.grown(rows, ordered, recent=True, keeps_basis=self._fallback < 2)
            if self._fallback == 2 or model.error_at(anchor.decision, anchor.trajectory) <= UNSTABLE:
                return model
            self._fallback += 1

    def gradient(self, decision: Array) -> Gradient | None:
        found = self._found.get(decision.tobytes())
        return None if found is None else Gradient(found.gradient, found.goal)

    def change_goal(self, decision: Array, goal: Goal) -> None:
        key = decision.tobytes()
        with self.counting():
            self._found[key] = with_goal(self.model, self._found[key], goal, decision)

    def refine(self, decision: Array, step: Array, model: ReducedModel, goal: Goal, tolerance: float) -> bool:
        assert isinstance(model, ProjectedModel)
        if (known := self._found.get(decision.tobytes())) is None or model.settings.directions == 0:
            return False
        with self.counting():
            missing = along_step(model, goal, decision, known.states, step, tolerance)
        if missing is None:
            return False
        space = model.equations.space
        primal, dual = merged(space, [known.primal, missing[0]]), merged(space, [known.dual, missing[1]])
        self._found[decision.tobytes()] = known._replace(primal=primal, dual=dual)
        return True

    def measure(self, decision: Array, model: ReducedModel, goal: Goal) -> Measurement | None:
        assert isinstance(model, ProjectedModel)
        with self.counting(), suppress(DivergenceError):
            return measure(model, goal, decision)
        return None
