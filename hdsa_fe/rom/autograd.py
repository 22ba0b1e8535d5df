"""The derivatives of a PyTorch function of the decision, by autograd."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property

import numpy as np
import torch

from hdsa_fe.errors import DivergenceError
from hdsa_fe.fom.linearization import Linearization, Operator
from hdsa_fe.linalg.arrays import Array


def _pull_back(output: torch.Tensor, variable: torch.Tensor, dual: torch.Tensor, again: bool = False) -> torch.Tensor:
    """Return the vector-Jacobian product; zero if the output does not depend on the variable."""
    if not output.requires_grad:
        return torch.zeros_like(variable)
    return torch.autograd.grad(output, variable, dual, retain_graph=True, create_graph=again, materialize_grads=True)[0]


def _for_each(output: torch.Tensor, variable: torch.Tensor, block: Array) -> Array:
    rows = [_pull_back(output, variable, torch.tensor(np.array(dual, dtype=float))).detach().numpy() for dual in block]
    return np.reshape(rows, (len(block), *variable.shape))


class Autograd(Linearization):
    """Each tangent, adjoint and second derivative costs one backward pass, whatever the decision's size.

    Parameters
    ----------
    function
        Maps float64 tensors of the flat decision, and of the parameters if there are any, to (times, coordinates).
    decision, parameters
    """

    @torch.enable_grad()
    def __init__(self, function: Callable[..., torch.Tensor], decision: Array, parameters: Array | None = None) -> None:
        given = [decision] if parameters is None else [decision, parameters]
        self._variables = [torch.tensor(each, dtype=torch.float64, requires_grad=True) for each in given]
        self._decision = self._variables[0]
        self._state = function(*self._variables)
        self.state = self._state.detach().numpy()
        if not np.isfinite(self.state).all():
            raise DivergenceError("the network gives NaN or infinite values at this decision")

    @property
    def is_differentiable(self) -> bool:
        """Whether autograd has recorded a path from the decision to the state."""
        ones = torch.ones_like(self._state)
        return self._state.requires_grad and (
            torch.autograd.grad(self._state, self._decision, ones, retain_graph=True, allow_unused=True)[0] is not None
        )

    @cached_property
    def _transposes(self) -> tuple[torch.Tensor, list[torch.Tensor]]:
        """A dual w, and S'ᵀ w for each variable. That is linear in w, so pulling v back through it gives S' v."""
        dual = torch.zeros_like(self._state, requires_grad=True)
        return dual, [_pull_back(self._state, variable, dual, again=True) for variable in self._variables]

    def tangent(self, directions: Array) -> Array:
        dual, transposes = self._transposes
        return _for_each(transposes[0], dual, directions)

    def parameter_tangents(self) -> Array | None:
        if len(self._variables) == 1:
            return None
        dual, (_, transpose) = self._transposes
        return _for_each(transpose, dual, np.eye(transpose.numel()).reshape(-1, *transpose.shape))

    def adjoint(self, duals: Array) -> Array:
        return _for_each(self._state, self._decision, duals)

    def hessian(self, dual: Array, curvature: Operator) -> Operator:
        gradient = _pull_back(self._state, self._decision, torch.tensor(dual), again=True)
        return lambda block: self.adjoint(curvature(self.tangent(block))) + _for_each(gradient, self._decision, block)
