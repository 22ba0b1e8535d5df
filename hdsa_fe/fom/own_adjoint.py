"""An outside simulator's own adjoint: a Python function, or another program."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from hdsa_fe.errors import on_root
from hdsa_fe.fom.base import FullModel
from hdsa_fe.fom.linearization import Linearization
from hdsa_fe.linalg.arrays import Array

#: (decision, parameters, trajectory, dual) -> gradient, on whole arrays.
Adjoint = Callable[[Array, Array | None, Array, Array], Any]
ADVICE = "It must return the derivative of sum(dual * trajectory) in the decision, with no mass matrix or time step"


class OwnLinearization(Linearization):
    """Calls the adjoint on the first rank, once it has passed its test."""

    def __init__(
        self, model: FullModel, function: Adjoint, decision: Array, state: Array, parameters: Array | None
    ) -> None:
        self._model, self._function, self._decision, self._parameters = model, function, decision, parameters
        self.state = state

    def _applied(self, dual: Array) -> Array:
        space, decisions = self._model.space, self._model.decisions
        self._model.linear_solves += 1
        decision = self._decision.reshape(decisions.shape).copy()
        call = partial(self._function, decision, self._parameters, space.gather(self.state), space.gather(dual))
        return on_root(space.comm, lambda: decisions.flat(call(), "the adjoint's gradient"))

    def adjoint(self, duals: Array) -> Array:
        assert self._model.vetting is not None
        self._model.vetting.test(self._applied, self._decision, self._parameters, self.state)
        return np.reshape(list(map(self._applied, duals)), (len(duals), len(self._decision)))
