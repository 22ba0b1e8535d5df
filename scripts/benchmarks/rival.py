"""The best that a user could do without us: L-BFGS-B on the full model, with the discrete adjoint."""

import time
from contextlib import suppress
from types import SimpleNamespace

import hdsa_fe as hdsa

#: A decision is good enough within this factor of the least objective.
NEAR = 1.01


class _Reached(Exception):
    pass


def descent(problem, parameters, start, target=None):
    """Return each value with the seconds that it took to reach, until the optimum or a target."""
    full, trace, started = hdsa.FullProblem(problem.model, problem.objective, parameters), [], time.perf_counter()

    def at(decision):
        point = full.at(decision)
        trace.append((point.value, time.perf_counter() - started))
        if target is not None and point.value <= target:
            raise _Reached
        return point

    with suppress(_Reached):
        hdsa.minimize(SimpleNamespace(at=at, decisions=full.decisions, objective=full.objective), start, tolerance=1e-5)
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
