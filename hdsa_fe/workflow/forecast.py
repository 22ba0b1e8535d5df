"""How good a decision is before any online run, as far as training has shown."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np
from mpi4py import MPI

from hdsa_fe.discrepancy.calibration import NORMAL, costing
from hdsa_fe.discrepancy.projector import Projector
from hdsa_fe.discrepancy.updates import Deferred, Gaussian
from hdsa_fe.linalg.arrays import Array
from hdsa_fe.optimization.reduced import Point
from hdsa_fe.workflow.trained import QUICK, Trained
from hdsa_fe.workflow.updates.base import Assessment


def is_tested(surrogate: Trained, objective: object) -> bool:
    """Tell whether training has tried the model at its optima for an objective."""
    return objective is surrogate.problem.objective and "optimum_miss" in surrogate.model.diagnostics


def expected_miss(surrogate: Trained, point: Point, tested: bool) -> float | None:
    """Return by how much a point's value may miss the full objective; None if training has not shown. Collective."""
    known, objective = surrogate.model.diagnostics, point.problem.objective
    miss = max(known.get("optimum_miss") or 0.0, QUICK) * abs(point.value)
    if tested:
        return miss
    if (error := known.get("optimum_error", known.get("held_out_error"))) is None:
        return None
    state = point.trajectory()
    return max(
        miss, *(abs(objective(factor * state, point.decision) - point.value) for factor in (1 - error, 1 + error))
    )


def from_miss(
    decision: Array, value: float, miss: float, modes: Callable[[], Projector], width: Array, comm: MPI.Comm
) -> Assessment:
    """Assess the optimum of a model whose values are off by about `miss`.

    It can lose twice that: the miss here, and that at the true optimum.
    The modes are found only when they are asked for, unless other ranks would have to help.
    """
    make = partial(_distribution, decision, miss, modes, width)
    rest = (value - NORMAL * miss, value + NORMAL * miss), miss, False
    return Assessment(Deferred(decision, make), *rest) if comm.size == 1 else Assessment(make(), *rest).agreed(comm)


def _distribution(decision: Array, miss: float, modes: Callable[[], Projector], width: Array) -> Gaussian:
    return costing(Gaussian(decision, modes(), np.empty((0, 0))), 2 * miss, width)
