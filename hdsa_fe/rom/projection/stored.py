"""A projection in a surrogate's file."""

from __future__ import annotations

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
from firedrake.adjoint import stop_annotating

from hdsa_fe.fom.base import FullModel
from hdsa_fe.fom.linearization import Linearization
from hdsa_fe.linalg.arrays import Array
from hdsa_fe.rom.base import AS_TRAINED, ReducedModel
from hdsa_fe.rom.pod import Basis
from hdsa_fe.rom.projection.bases import sketch_of
from hdsa_fe.rom.projection.coverage import Coverage, spread_arrays, spread_from
from hdsa_fe.rom.projection.ends import Ends
from hdsa_fe.rom.projection.equations import equations_of
from hdsa_fe.rom.projection.growth import GrowingModel, given_near
from hdsa_fe.rom.projection.memory import Memory
from hdsa_fe.rom.projection.model import ProjectedModel, Settings
from hdsa_fe.rom.projection.scalars import NotProjectable
from hdsa_fe.rom.projection.trial import Trial
from hdsa_fe.spaces.history import epochs

PIECES = f"{AS_TRAINED}pieces/"


def arrays_of(model: ProjectedModel) -> dict[str, Array]:
    """Return the settings, the runs and the projected operators. Collective."""
    arrays = {name: np.array(value) for name, value in model.settings._asdict().items()}
    arrays |= {"points": model.memory.points, "coordinates": model.memory.coordinates}
    arrays |= spread_arrays(model.coverage and model.coverage.spread)  # type: ignore[arg-type]
    arrays |= {f"{AS_TRAINED}free": np.array(model.trial.counts), f"{AS_TRAINED}recent": np.array(model.memory.recent)}
    field = model.equations.field
    if field is not None and field.is_split and model.equations.compresses_decision:
        return arrays
    _ = model.changed().system  # its data may have changed since it was last used
    marks = model.equations.data(epochs(model.parameters)[0]).marks
    return arrays | {PIECES + name: values for name, values in model.pieces.arrays(marks).items()}


class StoredProjection(ReducedModel):
    """A projection as a file holds it. It needs the forms, which `at` supplies with the parameters of training.

    Without the arrays that hold only for the model as it was trained, its operators are projected anew.
    """

    basis: Basis

    def __init__(
        self, kind: type[GrowingModel], arrays: Mapping[str, Array], basis: Basis, diagnostics: dict[str, Any]
    ) -> None:
        self._kind, self._arrays, self.basis, self.diagnostics = kind, arrays, basis, diagnostics

    def linearize(self, decision: Array) -> Linearization:
        raise NotProjectable("a stored projection needs its full model")

    @stop_annotating()
    def at(self, model: FullModel, parameters: Array | None) -> ReducedModel:
        arrays = self._arrays
        basis = self.basis
        equations = equations_of(model, epochs(parameters)[0])
        settings = Settings(float(arrays["energy"]), tuple(arrays["counts"].tolist()), int(arrays["directions"]))
        memory = Memory(basis, arrays["points"], arrays["coordinates"], int(arrays.get(f"{AS_TRAINED}recent", 0)))
        given = given_near(equations, memory, parameters)
        coverage = Coverage.of(
            equations, parameters, spread_from(arrays), given, partial(given_near, equations, memory)
        )
        if (counts := arrays.get(f"{AS_TRAINED}free")) is None:
            return self._kind.spanning(
                equations, parameters, settings, memory, sketch_of(basis), coverage, self.diagnostics
            )
        pieces = {name.removeprefix(PIECES): values for name, values in arrays.items() if name.startswith(PIECES)}
        basis.pieces(equations).restore(pieces, equations.data(parameters).marks)
        trial = Trial(basis, tuple(counts.tolist()), given.boundary.held)
        ends = Ends.of(equations, trial, given)
        return self._kind(equations, parameters, settings, trial, ends, memory, coverage, self.diagnostics)
