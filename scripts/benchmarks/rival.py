"""The best that a user could do without us: L-BFGS-B on the full model, with the discrete adjoint."""

import time
from contextlib import suppress
from types import SimpleNamespace

import numpy as np

import hdsa_fe as hdsa

#: A decision is good enough within this factor of the least objective.
NEAR = 1.01


class _Reached(Exception):
    pass


def box_around(offline, online):
    """Reach a fifth beyond both. What is positive stays so."""
    low, high = np.atleast_1d(np.minimum(offline, online)), np.atleast_1d(np.maximum(offline, online))
    wider = (high - low) / 5
    return hdsa.Box(np.where(low > 0, np.maximum(low - wider, low / 2), low - wider), high + wider)


def descent(problem, parameters, start, target=None, time_limit=None):
    """Return each value with the seconds that it took to reach, until the optimum or a target."""
    full, trace, started = hdsa.FullProblem(problem.model, problem.objective, parameters), [], time.perf_counter()

    def at(decision):
        point = full.at(decision)
        if full.decisions.constraints.are_kept(decision):
            trace.append((point.value, time.perf_counter() - started))
        if target is not None and point.value <= target:
            raise _Reached
        return point

    with suppress(_Reached):
        traced = SimpleNamespace(at=at, decisions=full.decisions, objective=full.objective)
        hdsa.minimize(traced, start, tolerance=1e-5, time_limit=time_limit)
    return trace


def seconds_to(trace, target):
    return next((seconds for value, seconds in trace if value <= target), float("inf"))


def decided(surrogate, parameters, runs):
    """Solve and sample. Returns the full objective at the decision, and the seconds to that decision and to the end."""
    started = time.perf_counter()
    result = surrogate.solve(parameters, runs)
    result.samples(10)
    whole = time.perf_counter() - started
    return result.validate().objective_value, result.seconds["decision"], whole
