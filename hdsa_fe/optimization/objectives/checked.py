"""A quick test of the slopes that users write by hand."""

from __future__ import annotations

import numpy as np

from hdsa_fe.errors import DivergenceError
from hdsa_fe.linalg.arrays import Array
from hdsa_fe.linalg.operators import total
from hdsa_fe.optimization.objectives.base import Objective

#: Slopes are wrong if differences of each of these relative lengths miss them by more than that share.
STEPS, MISSED = (1e-4, 1e-6), 0.01


def is_users(item: object) -> bool:
    """Tell whether an object's class is none of the toolkit's."""
    return not type(item).__module__.startswith("hdsa_fe.")


def has_wrong_slopes(objective: Objective, trajectory: Array, decision: Array) -> bool:
    """Compare a summand's slopes with differences of its values, near a trajectory and a flat decision. Collective."""
    space, width = objective.space, objective.decisions.width
    pattern = np.cos(np.arange(len(trajectory)))[:, None] * space.irregular()
    near = trajectory * (1 + 1e-3 * pattern)  # an optimum may lie at a kink
    try:
        in_state, in_decision = objective.mesh_duals(near, decision)
        in_decision = in_decision + objective.penalty(decision).gradient
        # Uphill in every entry, no terms cancel; with mixed signs, no errors do.
        for weights in (1.0, pattern):
            change, step = weights * np.abs(near) * np.sign(in_state), 1e-3 * width * np.sign(in_decision)
            slope, size = total([np.vdot(in_state, change), np.vdot(np.abs(in_state), np.abs(change))], space.comm)
            slope, size, is_wrong = slope + in_decision @ step, size + in_decision @ step, True
            for length in STEPS:
                ends = [objective(near + each * change, decision + each * step) for each in (length, -length)]
                rounding = 1e-14 * abs(ends[0]) / length
                is_wrong &= abs((ends[0] - ends[1]) / (2 * length) - slope) > MISSED * size + rounding
            if space.comm.bcast(bool(is_wrong)):
                return True
    except DivergenceError:
        pass
    return False
