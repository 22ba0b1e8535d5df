"""The recipe of a projected model."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from hdsa_fe.errors import InputError
from hdsa_fe.fom.base import FullModel
from hdsa_fe.linalg.arrays import Array
from hdsa_fe.linalg.counts import settle_counts
from hdsa_fe.rom.base import Goal, ReducedModel, Snapshot
from hdsa_fe.rom.pod import POD
from hdsa_fe.rom.projection.bases import SKETCH_ROWS, Sketch, merged, sketch, spanned
from hdsa_fe.rom.projection.coverage import Coverage
from hdsa_fe.rom.projection.enrichment import ReducedBasisModel
from hdsa_fe.rom.projection.equations import equations_of
from hdsa_fe.rom.projection.growth import given_near
from hdsa_fe.rom.projection.memory import Memory
from hdsa_fe.rom.projection.model import ProjectedModel, Settings
from hdsa_fe.rom.projection.scalars import NotProjectable
from hdsa_fe.rom.projection.stored import StoredProjection
from hdsa_fe.rom.reduction import Reduction, TrainingSet
from hdsa_fe.spaces.decisions import DecisionSpace
from hdsa_fe.spaces.states import StateSpace

#: The last runs test the model before they join it.
HELD_OUT = 3


@dataclass(frozen=True)
class Projection(Reduction):
    """Project a UFL model's own forms onto a basis of snapshots, at whatever parameters it is used with.

    Each online run joins the basis with its adjoint and a few tangents, which are linear solves with the full operator.

    Parameters
    ----------
    basis
        Its `modes` are an upper limit here. The default limit for each field is 120 in a steady model; in a transient
        one it is 240, or 60 if that is nonlinear.
    directions
        How many tangents each run gets. The default is 30 for a steady model, which solves for all of them with one
        factorisation, and 3 for a transient one. A decision of up to twice as many entries gets one for each.
    """

    basis: POD = POD(1e-13)
    directions: int | None = None

    kind = "projection"
    default_runs = 12
    is_greedy, runs_per_parameter, greedy_share = True, 1, 0.75

    def __post_init__(self) -> None:
        settle_counts(self, "directions")

    def _settings(self, space: StateSpace) -> Settings:
        if self.directions is not None and not 0 <= self.directions <= 1000:
            raise InputError(f"directions must lie between 0 and 1000, got {self.directions}")
        counts = tuple(count or 0 for count in self.basis.counts(space))
        return Settings(self.basis.energy, counts, -1 if self.directions is None else self.directions)

    def check(self, space: StateSpace, decisions: DecisionSpace, runs: int) -> None:
        self._settings(space)
        if runs < 1:
            raise InputError("a projection needs at least one training run")

    def check_model(self, model: FullModel, parameters: Array | None) -> None:
        try:
            equations_of(model, parameters).check(parameters)
        except NotProjectable as error:
            raise NotProjectable(
                f"the model cannot be projected, since {error}; leave the reduction to train"
            ) from None

    def fit(self, training: TrainingSet) -> ReducedBasisModel:
        return self.fitted(training, HELD_OUT)

    def fitted(self, training: TrainingSet, tests: int) -> ReducedBasisModel:
        """Do the work of `fit`, in which up to so many runs test the model before they join it.

        :meta private:
        """
        assert training.model is not None
        space = training.space
        points = training.points
        count = len(training.points)
        self.check(space, training.decisions, count)
        equations = equations_of(training.model, training.parameters)
        parameters = training.parameters
        equations.check(parameters)
        fitted = count - min(tests, count // 4)
        first = replace(training, points=points[:fitted], trajectories=training.trajectories[:fitted])
        rows = _sketched(first.trajectories, space, count)
        basis = spanned(space, rows)
        memory = Memory(basis, first.points, first.project(basis).coordinates)
        model = ReducedBasisModel.spanning(equations, parameters, self._settings(space), memory, rows, None, {})
        given = partial(given_near, equations, model.memory)
        model.coverage = Coverage.of(equations, parameters, training.spread, model.given, given)
        if fitted == count:
            return model
        held_out = training.trajectories[fitted:]
        tested = [model] * len(held_out)
        if training.each_parameters is not None:
            tested = [model.at(training.model, own) for own in training.each_parameters[fitted:]]
        errors = list(map(ProjectedModel.error_at, tested, points[fitted:], held_out))
        model.diagnostics["held_out_error"] = float(np.sqrt(np.mean(np.square(errors))))
        return model.rebuilt(_sketched(held_out, space, count), _last_runs(training, len(held_out)), recent=False)

    def trained(self, training: TrainingSet) -> ReducedModel:
        return self.fit(training)  # it is at those parameters already, and `at` might build its basis anew

    def extended(self, model: ReducedModel, training: TrainingSet, goals: Sequence[Goal], design: int) -> ReducedModel:
        assert isinstance(model, ReducedBasisModel)
        varies = training.each_parameters is not None
        return model.trained_further(_last_runs(training, len(goals)), goals, design if varies else None)

    def restore(
        self, arrays: Mapping[str, Array], basis: Any, decisions: DecisionSpace, diagnostics: dict[str, Any]
    ) -> ReducedModel:
        return StoredProjection(ReducedBasisModel, arrays, basis, diagnostics)


def _last_runs(training: TrainingSet, count: int) -> list[Snapshot]:
    each = [training.parameters] * count if training.each_parameters is None else training.each_parameters[-count:]
    return list(map(Snapshot, training.points[-count:], each, training.trajectories[-count:]))


def _sketched(trajectories: Sequence[Array], space: StateSpace, runs: int) -> Sketch:
    """Return the sketch of some of the runs, which all together have the weight 1."""
    rows = [np.empty((0, field.layout.local_size)) for field in space.fields]
    together = max(2 * SKETCH_ROWS // len(space.times), 1)
    for start in range(0, len(trajectories), together):
        rows = merged(
            space,
            [rows, *(sketch(space, each[:, None], runs**-0.5) for each in trajectories[start : start + together])],
        )
    return rows
