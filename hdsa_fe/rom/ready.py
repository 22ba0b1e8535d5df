"""A reduced model that the user brings ready, in the place of a recipe."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from hdsa_fe.errors import InputError
from hdsa_fe.linalg.arrays import Array
from hdsa_fe.rom.base import ReducedModel
from hdsa_fe.rom.pytorch import TorchModel, is_module
from hdsa_fe.rom.reduction import Reduction, TrainingSet
from hdsa_fe.spaces.decisions import DecisionSpace
from hdsa_fe.spaces.states import StateSpace


class Ready(Reduction):
    """Needs no training, and gives the model that it holds."""

    kind, default_runs = "given model", 0

    def __init__(self, model: ReducedModel) -> None:
        self.model = model

    def fit(self, training: TrainingSet) -> ReducedModel:
        return self.model

    def restore(
        self, arrays: Mapping[str, Array], basis: Any, decisions: DecisionSpace, diagnostics: dict[str, Any]
    ) -> ReducedModel:
        if isinstance(self.model, TorchModel):
            return TorchModel(self.model.module, self.model.space, basis, arrays)
        return self.model


def as_reduction(given: Any, space: StateSpace) -> Reduction | None:
    """Return the recipe for a `Reduction`, a `ReducedModel` or a PyTorch module; None for None."""
    if given is None or isinstance(given, Reduction):
        return given
    if isinstance(given, ReducedModel):
        return Ready(given)
    if is_module(given):
        return Ready(TorchModel(given, space))
    named = f"the class {given.__name__}; make one of it" if isinstance(given, type) else f"a {type(given).__name__}"
    raise InputError(f"the reduction must be a Reduction, a ReducedModel or a torch.nn.Module, not {named}")
