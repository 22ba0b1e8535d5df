"""Adjoints of a model whose steps are all alike. That of an earlier output is then a later one's, shifted in time.

So one sweep for each sensor gives the derivatives of all its readings (Henneking, Venkat and Ghattas, 2025).
"""

from __future__ import annotations

from collections import defaultdict

import numpy as np
from firedrake.adjoint import stop_annotating

from hdsa_fe.fom.forms.discrete import step_backward
from hdsa_fe.fom.forms.linearized import Linearized
from hdsa_fe.linalg.arrays import Array
from hdsa_fe.spaces.history import is_history


def is_invariant(operator: Linearized) -> bool:
    """Tell whether every step of a transient model has the same derivatives in the states."""
    discrete, stencils = operator.discrete, operator.stencils[:, operator.active]
    if discrete.steady or discrete.moving or discrete.dirichlet is not None or is_history(operator.parameters):
        return False
    varies = any(each.varies for each in operator.linearizer.in_slots.values())
    return not varies and not stencils[..., 2].any() and np.allclose(stencils, stencils[0], rtol=1e-9, atol=0)


@stop_annotating()
def shifted_gradients(operator: Linearized, duals: Array, states: Array) -> Array:
    """Return the (states, count, decision size) gradients of (count, local_size) duals at each of some states."""
    operator.begin()
    operator.model.linear_solves += len(duals)
    last = int(states.max())
    own = operator.at_knots(np.zeros((len(duals), operator.model.decisions.size)))
    at_knots = np.zeros((len(states), *own.shape))
    swept: dict[int, Array] = defaultdict(lambda: np.zeros(duals.shape))
    swept[last] += operator.model.nullspace.centered(duals, transposed=True)
    has_sources = operator.linearizer.in_inputs is not None
    for lag in range(last + 1):
        for index in np.flatnonzero(states == lag):  # before its solve, the dual is that of an initial state
            operator.add_gradients(at_knots[index], 0, swept[last - lag])
        if lag < last:
            step_backward(operator, last - lag - 1, swept, None)
        if not has_sources:
            del swept[last - lag]
    # Step by step, since a derivative in the inputs may have to be assembled for each.
    for step in range(1, last + 1) if has_sources else ():
        for index in np.flatnonzero(states >= step):
            operator.add_gradients(at_knots[index], step, swept[last - states[index] + step])
    return np.array([operator.whole(each) for each in at_knots])
