"""How much a model with the full equations must learn from a run: an estimate of the loss that each depth leaves.

The loss is by how much the objective at the proposed decision exceeds its minimum. With the discrepancy alone it goes
with the model's error at the run. With the run in the basis it is at most what that has gained. With the adjoint
too the slope is right, and only the curvature's error costs a small share of the gain.
"""

from __future__ import annotations

import numpy as np
from mpi4py import MPI

from hdsa_fe.errors import DivergenceError
from hdsa_fe.linalg.operators import total
from hdsa_fe.optimization.deadline import has_time
from hdsa_fe.rom.base import Depth, ReducedModel
from hdsa_fe.spaces.states import StateSpace
from hdsa_fe.workflow.records import Run

#: The loss that a decision may have after one run and after several, as a share of the objective.
FIRST_LOSS, LATER_LOSS = 5e-3, 3e-4
#: The loss as a multiple of the objective's error, and of the state's, which no cancellation hides. Both are relative.
PER_VALUE_ERROR, PER_STATE_ERROR = 2.0, 0.2
#: One more depth is trusted to cut the loss to this share at best.
CONTRACTION = 0.05
#: The state's error is taken at this many outputs.
OUTPUTS = 6
#: About how many runs' time it takes to reach each depth.
COSTS = {Depth.RUN: 0.7, Depth.ADJOINT: 2.5, Depth.TANGENTS: 5.0}


def loss_from_errors(space: StateSpace, model: ReducedModel, run: Run) -> float:
    """Return the loss of a model, from a run that it has not learned from and whose objective it has predicted."""
    assert run.trajectory is not None
    outputs = space.some_outputs(OUTPUTS)
    try:
        missed = run.trajectory[outputs] - model.predict(run.decision, outputs)
    except DivergenceError:
        return np.inf
    squares = [np.vdot(rows, space.apply_mass(rows)) for rows in (missed, run.trajectory[outputs])]
    error, size = total(squares, space.comm)
    in_value = np.inf if run.predicted is None else PER_VALUE_ERROR * abs(run.value - run.predicted)
    return max(in_value, PER_STATE_ERROR * np.sqrt(abs(error) / (size or 1.0)) * abs(run.value))


def affordable(comm: MPI.Comm, wanted: Depth, runs: int) -> Depth:
    """Return the greatest depth, up to one that is wanted, which the deadline allows for some runs. Collective."""
    fitting = (depth for depth in reversed(COSTS) if depth <= wanted and has_time(comm, runs * COSTS[depth]))
    return next(fitting, Depth.DISCREPANCY)
