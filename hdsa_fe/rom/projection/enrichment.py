"""How full runs join a projection's basis: in training, from other parameters, and online."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from hdsa_fe.errors import DivergenceError, warn
from hdsa_fe.linalg.arrays import Array
from hdsa_fe.rom.base import Depth, Enrichment, Goal, Gradient, Measurement, ReducedModel, Snapshot
from hdsa_fe.rom.projection.bases import Sketch, merged, sketch, thinned
from hdsa_fe.rom.projection.growth import GrowingModel
from hdsa_fe.rom.projection.model import ProjectedModel
from hdsa_fe.rom.projection.sensitivities import (
    RUN_WEIGHT,
    Sensitivities,
    along_step,
    corrected_states,
    gradient_along,
    sensitivities,
    with_goal,
)
from hdsa_fe.rom.projection.stored import arrays_of

#: The weight in the POD of a training run at an optimum.
OFFLINE_WEIGHT = 0.05
#: A model that reproduces a run of its own basis with a larger relative error than this is unstable.
UNSTABLE = 0.1
#: Online rows add modes down to these singular values, in a steady and in a transient model. A run has `RUN_WEIGHT`.
STEADY_DETAIL, TRANSIENT_DETAIL = 1e-5, 3e-2
#: A run's tangents and adjoints take about as much memory as this many runs, with all their steps.
WORKING_RUNS = 16
FOREIGN = (
    "a run does not solve the model's forms at the session's parameters, so its adjoint is not used. "
    "If it was made with other parameters, pass those to Surrogate.session"
)


class ReducedBasisModel(GrowingModel):
    """A Galerkin projection that learns from runs. All methods are collective."""

    starts_anywhere = True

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
                    found = sensitivities(local, goal, snapshot.decision, snapshot.trajectory, is_offline=True)
                    kept = [sketch(space, found.states[:, None], RUN_WEIGHT), found.primal, found.dual][
                        : 2 + keeps_adjoints
                    ]
                    rows = merged(space, kept, [OFFLINE_WEIGHT] * len(kept))
            parts.append(rows)
        return self.rebuilt(merged(space, parts), snapshots, recent=design is None)

    def learned(self, rows: Sketch, snapshots: Sequence[Snapshot] = ()) -> ReducedBasisModel:
        """Return the model that also spans some online rows."""
        if not self.has_room:
            return self.rebuilt(rows, snapshots, recent=True)
        return self.extended(rows, STEADY_DETAIL if self.discrete.steady else TRANSIENT_DETAIL, snapshots)

    def with_states(self, snapshots: Sequence[Snapshot], weight: float) -> ReducedBasisModel:
        """Return the model on a new basis that also holds some runs' states, each with a weight."""
        rows = merged(self.equations.space, [self.states(each, weight) for each in snapshots])
        return self.rebuilt(rows, snapshots, recent=False)

    def enriched(self, snapshots: Sequence[Snapshot], trained_at: Array | None) -> ReducedModel:
        known, model = self.trial.kept.get("snapshots", (None, None))
        if known is not snapshots:  # the members of an ensemble then share one basis
            model = self.with_states(snapshots, 1.0)
            self.trial.kept["snapshots"] = snapshots, model
        return model.at(self.equations.model, self.parameters)

    def refit(self, points: Array, trajectories: Sequence[Array]) -> ReducedModel:
        snapshots = [Snapshot(point, self.parameters, run) for point, run in zip(points, trajectories, strict=True)]
        return self.learned(
            merged(self.equations.space, [self.states(each, RUN_WEIGHT) for each in snapshots]), snapshots
        )

    def enrichment(self) -> Enrichment:
        return PrimalDualEnrichment(self) if self.equations.are_exact else Enrichment(self)

    def for_member(self) -> ReducedModel:
        if self.discrete.steady or self.settings.directions >= 0:
            return self
        return self.changed(settings=self.settings._replace(directions=0))

    def arrays(self) -> dict[str, Array]:
        return arrays_of(self)

    @property
    def full_solves(self) -> int:
        return self.equations.model.linear_solves

    @property
    def working_runs(self) -> int:
        return WORKING_RUNS * max(self.discrete.steps // max(len(self.equations.space.times) - 1, 1), 1)


class PrimalDualEnrichment(Enrichment):
    """Adds each online run to the basis, and each anchor's adjoint and tangents too, as far as its `depth` says.

    With a run and its adjoint in the basis, the reduced objective has the full one's value and gradient there.
    """

    model: ReducedBasisModel
    latest: ReducedBasisModel

    def __init__(self, model: ReducedBasisModel) -> None:
        super().__init__(model)
        self.has_gradients, self.has_switches, self.has_depths = True, model.equations.has_switches, True
        self._found: dict[bytes, Sensitivities] = {}
        self._runs: dict[bytes, Snapshot] = {}
        #: The primal and the dual rows that the latest model has learned, and those that it is to learn next.
        self._learned: list[tuple[Sketch, Sketch | None]] = []
        self._waiting: list[tuple[Sketch, Sketch | None]] = []
        #: After an unstable model: from 1 on the basis has no adjoints, and from 2 on no training runs either.
        self._fallback = 0

    def check(self, snapshot: Snapshot) -> None:
        full = self.model.equations.model
        if not full.explains(snapshot.trajectory, snapshot.decision, self.model.parameters):
            warn("foreign_run", FOREIGN, full.space.comm)
            self.has_gradients = False

    def _rows(self, pairs: Sequence[tuple[Sketch, Sketch | None]]) -> Sketch:
        parts = [part for pair in pairs for part in pair[: 1 if self._fallback else 2] if part is not None]
        return merged(self.model.equations.space, parts)

    def _learn(self, new: Sequence[Snapshot], anchor: Snapshot) -> None:
        """Extend the latest model by the waiting rows. One that is full or unstable is made anew from all rows."""
        waiting, self._waiting = self._waiting, []
        self._learned += waiting
        self._runs |= {each.decision.tobytes(): each for each in new}
        model = self.latest.learned(self._rows(waiting), new) if self.latest.has_room and self._fallback < 2 else None
        ordered = sorted(self._runs.values(), key=lambda each: np.array_equal(each.decision, anchor.decision))
        while True:
            model = model or self.model.rebuilt(self._rows(self._learned), ordered, True, self._fallback < 2)
            if self._fallback == 2 or model.error_in_memory(anchor.decision) <= UNSTABLE:
                self.latest = model
                return
            model, self._fallback = None, self._fallback + 1

    def adapted(self, snapshots: Sequence[Snapshot], anchor: Snapshot, goal: Goal) -> ReducedModel:
        new = list({key: each for each in snapshots if (key := each.decision.tobytes()) not in self._runs}.values())
        if self.depth == Depth.DISCREPANCY or (self.depth == Depth.RUN and not new):
            return self.latest
        space = self.model.equations.space
        rows = [(sketch(space, thinned(each.trajectory)[:, None], RUN_WEIGHT), None) for each in new]
        if self.depth == Depth.RUN:  # it is not kept, so that later models do not depend on whether it was asked for
            model = self.latest.learned(self._rows(rows), new)
            return model if model.error_in_memory(new[-1].decision) <= UNSTABLE else self.latest
        self._waiting += rows
        if self.has_gradients and (key := anchor.decision.tobytes()) not in self._found:
            with self.counting(), suppress(DivergenceError):
                self._found[key] = found = sensitivities(self.latest, goal, anchor.decision, anchor.trajectory)
                self._waiting.append((found.primal, found.dual))
        if self._waiting:
            self._learn(new, anchor)
        return self.latest

    def gradient(self, decision: Array) -> Gradient | None:
        found = self._found.get(decision.tobytes())
        return None if found is None else Gradient(found.gradient, found.goal)

    def change_goal(self, decision: Array, goal: Goal) -> None:
        key = decision.tobytes()
        with self.counting():
            self._found[key] = found = with_goal(self.model, self._found[key], goal, decision)
        self._waiting.append((found.primal, found.dual))

    def refine(self, decision: Array, step: Array, model: ReducedModel, goal: Goal, tolerance: float) -> bool:
        assert isinstance(model, ProjectedModel)
        known = self._found.get(decision.tobytes())
        if known is None or self.depth < Depth.TANGENTS or model.settings.directions == 0:
            return False
        with self.counting():
            missing = along_step(model, goal, decision, known.states, step, tolerance)
        self._waiting += [missing] * (missing is not None)  # type: ignore[list-item]
        return missing is not None

    def measure(self, decision: Array, model: ReducedModel, goal: Goal) -> Measurement | None:
        assert isinstance(model, ProjectedModel)

        def gradient() -> Array | None:
            with self.counting(), suppress(DivergenceError):
                return gradient_along(operator, goal, decision)
            return None

        with self.counting(), suppress(DivergenceError):
            operator, remainder = corrected_states(model, decision)
            return Measurement(np.asarray(operator.states)[model.discrete.outputs], gradient, remainder)
        return None
