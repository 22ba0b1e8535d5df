"""A user's PyTorch module as a reduced model. PyTorch is imported only when there is one."""

from __future__ import annotations

import copy
import inspect
import sys
from collections.abc import Mapping
from typing import Any

import numpy as np

from hdsa_fe.errors import InputError
from hdsa_fe.fom.base import FullModel
from hdsa_fe.fom.linearization import Linearization, Operator
from hdsa_fe.linalg.arrays import Array
from hdsa_fe.rom.base import ReducedModel
from hdsa_fe.rom.pod import Basis
from hdsa_fe.spaces.history import epochs
from hdsa_fe.spaces.states import StateSpace


def is_module(item: object) -> bool:
    """Tell whether something is a `torch.nn.Module`, without importing PyTorch."""
    return "torch" in sys.modules and isinstance(item, sys.modules["torch"].nn.Module)


def _takes_parameters(module: Any) -> bool:
    """Tell whether `forward` has a second argument that it needs, or one that is called parameters."""
    try:
        arguments = list(inspect.signature(module.forward).parameters.values())
    except ValueError:  # a scripted module has no signature
        return len(module.forward.schema.arguments) > 2
    if len(arguments) < 2 or arguments[1].kind != inspect.Parameter.POSITIONAL_OR_KEYWORD:
        return False
    return arguments[1].default is inspect.Parameter.empty or arguments[1].name == "parameters"


class TorchModel(ReducedModel):
    """A PyTorch module as a reduced model, differentiated by autograd.

    `train` also takes the module itself. This class is for a `Reduction` that trains one, or for a module on a basis.
    It works on a float64 copy in evaluation mode on the CPU, which must be the same on every rank.

    Parameters
    ----------
    module
        `forward(z)` or `forward(z, parameters)` maps the flat decision to (times, coordinates), in any shape.
    space
        The full model's states.
    basis
        What the coordinates refer to. Without one they are the whole state, ordered as by `StateSpace.gather`.
    weights
        What `arrays` gave. They replace those of the module.
    """

    def __init__(
        self, module: Any, space: StateSpace, basis: Basis | None = None, weights: Mapping[str, Array] | None = None
    ) -> None:
        if not is_module(module):
            raise InputError(f"a TorchModel takes a torch.nn.Module, not a {type(module).__name__}")
        self.module = copy.deepcopy(module).cpu().double().eval()
        self.space = space
        self.basis = basis
        self._takes_parameters = _takes_parameters(module)
        self._is_checked = False
        self._parameters: Array | None = None
        if weights is not None:
            self._load(weights)
        for weight in self.module.parameters():
            weight.requires_grad_(False)

    def _load(self, weights: Mapping[str, Array]) -> None:
        import torch

        try:
            self.module.load_state_dict({name: torch.tensor(values) for name, values in weights.items()})
        except RuntimeError as error:
            raise InputError(f"the stored weights are those of another module: {error}") from error

    def arrays(self) -> dict[str, Array]:
        """Return the module's `state_dict` as NumPy arrays."""
        return {name: values.numpy() for name, values in self.module.state_dict().items()}

    def at(self, model: FullModel, parameters: Array | None) -> TorchModel:
        other = copy.copy(self)
        other._parameters = epochs(parameters)[-1] if self._takes_parameters else None
        return other

    def _forward(self, *variables: Any) -> Any:
        shape = len(self.space.times), self.space.size if self.basis is None else self.basis.size
        try:
            output = self.module(*variables)
        except RuntimeError as error:
            raise InputError(
                f"the module fails on a float64 decision of {len(variables[0])} entries: {error}"
            ) from error
        if not hasattr(output, "numel") or output.numel() != shape[0] * shape[1]:
            got = tuple(output.shape) if hasattr(output, "numel") else f"a {type(output).__name__}"
            raise InputError(f"the module must return a tensor of (times, coordinates) = {shape}, got {got}")
        return output.reshape(shape).double()

    def linearize(self, decision: Array) -> Linearization:
        from hdsa_fe.rom.autograd import Autograd

        if self._takes_parameters and self._parameters is None:
            raise InputError("the module's forward takes parameters, but none were given to train or solve")
        point = Autograd(self._forward, decision, self._parameters)
        if not (self._is_checked or point.is_differentiable):
            raise InputError("autograd cannot follow the module from the decision; it must not detach or use NumPy")
        self._is_checked = True
        return point if self.basis is not None else _Distributed(point, self.space)


class _Distributed(Linearization):
    """A linearisation with whole states in stored order, as one with each rank's own entries."""

    def __init__(self, whole: Linearization, space: StateSpace) -> None:
        self._whole = whole
        self._space = space
        self.state = space.scatter(whole.state)

    def _scatter(self, block: Array) -> Array:
        return self._space.scatter(block.reshape(-1, self._space.size)).reshape(len(block), *self.state.shape)

    def _gather(self, block: Array) -> Array:
        return np.array([self._space.gather(each) for each in block])

    def tangent(self, directions: Array) -> Array:
        return self._scatter(self._whole.tangent(directions))

    def parameter_tangents(self) -> Array | None:
        known = self._whole.parameter_tangents()
        return None if known is None else self._scatter(known)

    def adjoint(self, duals: Array) -> Array:
        return self._whole.adjoint(self._gather(duals))

    def hessian(self, dual: Array, curvature: Operator) -> Operator:
        return self._whole.hessian(
            self._space.gather(dual), lambda block: self._gather(curvature(self._scatter(block)))
        )
