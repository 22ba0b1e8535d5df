"""The default method against optimising the full model, with its speed and its accuracy from the same solve."""

import runpy
import time
from functools import partial
from pathlib import Path
from types import SimpleNamespace

from timing import timed

import hdsa_fe as hdsa

ROOT = Path(__file__).parents[2]


def _cases():
    """Yield a name, a problem of about 50,000 unknowns, and its parameters in training and online."""
    script = runpy.run_path(str(ROOT / "problems/reservoir_3d.py"))
    yield "reservoir", script["reservoir"](50_000), script["CALM"], script["WINDY"]
    tuning = runpy.run_path(str(ROOT / "scripts/scores/tuning.py"))
    for name, cells in ("inlet", 224), ("thermal_block", 234):
        case = tuning[name](cells)
        yield name, hdsa.Problem(case.model, case.objective), case.offline, case.online


def _descent(problem, parameters, start):
    """Run L-BFGS-B on the full model. Returns its optimum, and each value with the seconds that it took to reach."""
    full, trace, started = hdsa.FullProblem(problem.model, problem.objective, parameters), [], time.perf_counter()

    def at(decision):
        point = full.at(decision)
        trace.append((point.value, time.perf_counter() - started))
        return point

    traced = SimpleNamespace(at=at, decisions=full.decisions, objective=full.objective)
    return hdsa.minimize(traced, start, optimizer="quasi-newton", tolerance=1e-5).decision, trace


def _online_phase(surrogate, parameters):
    result = surrogate.solve(parameters, fom_runs=1)
    result.samples(10)
    return result


def against_full_optimization(bench):
    for name, problem, offline, online in _cases():
        model, surrogate = problem.model, hdsa.train(problem, parameters=offline)
        # The rival may prepare too: it starts from the full model's optimum at the training parameters.
        start = _descent(problem, offline, surrogate.solve(offline, fom_runs=0).decision)[0]
        run = timed(partial(model.solve, start, online))[0]
        model.solve(start, offline)  # so that no factors at the online parameters are left over
        ours, result = timed(partial(_online_phase, surrogate, online))
        value = result.validate().objective_value
        model.solve(start, offline)
        trace = _descent(problem, online, start)[1]
        least = min(value, *(found for found, _ in trace))
        theirs = next((seconds for found, seconds in trace if found <= 1.01 * least), float("inf"))
        yield (
            f"{name}, {model.space.local_size} unknowns, a full run of {run:.2g} s",
            f"{value / least:.4f} J* in {ours / run:.3g} runs' time; L-BFGS-B reaches 1.01 J* in {theirs / run:.3g}",
        )
