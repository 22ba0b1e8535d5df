"""The race for a large `Field`: the table of docs/fields.md."""

from functools import partial

import field_problems
import numpy as np
from rival import NEAR, box_around, descent, seconds_to
from timing import timed

import hdsa_fe as hdsa

#: Each problem, its cells along a side, whether training covers a range, and the budgets of runs.
RACES = (
    ("permeability", 64, False, (1,)),
    ("permeability", 64, True, (0, 1)),
    ("permeability", 128, True, (0, 1)),
    ("plume", 40, None, (0,)),
    ("plume", 40, True, (1,)),
    ("waveform", 30, False, (1,)),
    ("pipes", 24, False, (10, 100)),
)
#: The rival stops after so many seconds.
PATIENCE = 15


def _race(case, is_range, budgets, path):
    model, offline, online, earlier, objective = case
    problem, middle = (
        hdsa.Problem(model, earlier),
        model.decisions.feasible(model.decisions.low / 2 + model.decisions.high / 2),
    )
    _ = hdsa.FullProblem(model, earlier, offline).at(middle).gradient  # compiles the kernels
    training, surrogate = timed(
        partial(hdsa.train, problem, parameters=box_around(offline, online) if is_range else offline)
    )
    surrogate.save(path)
    surrogate, results = hdsa.Surrogate.load(path, problem), []
    start = surrogate.solve(offline, 10).decision
    run = np.median([timed(partial(model.solve, start, online * (1 + 1e-9 * each)))[0] for each in range(1, 6)])
    for runs in budgets:
        model.solve(start, offline)  # so that no factors at the online parameters are left over
        whole, result = timed(partial(surrogate.solve, online, runs, objective=objective))
        spread = timed(lambda: result.laplace and result.laplace.deviation)[0]  # noqa: B023
        results.append((runs, result.validate().objective_value, result.seconds["decision"], whole, spread))
    trace = descent(hdsa.Problem(model, objective), online, start, time_limit=PATIENCE)
    longer = surrogate.solve(online, 12, objective=objective).validate().objective_value
    least = min(longer, *(each[1] for each in results), *(value for value, _ in trace))
    yield f"F = {run:.2g} s", f"training {training / run:.3g} F"
    for runs, value, deciding, whole, spread in results:
        rival = seconds_to(trace, max(value, NEAR * least))
        yield (
            f"fom_runs={runs}",
            f"{value / least:.3f} J* in {deciding / run:.3g} F; L-BFGS-B {rival / run:.3g} F; "
            f"the posterior {(whole - deciding) / run:.2g} F more, and its deviation {spread / run:.2g} F",
        )


def against_full_optimization(bench):
    for name, cells, is_range, budgets in RACES:
        case = getattr(field_problems, name)(cells)
        if is_range is None:  # new readings in the trained wind
            case = case._replace(offline=case.online)
        title = f"{name}, {case.model.decisions.size} entries, {'a range' if is_range else 'one point'}"
        for label, text in _race(case, is_range, budgets, bench.folder / "field.h5"):
            yield f"{title}, {label}", text
