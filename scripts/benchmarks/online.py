"""From "the wind is known" to "here is the decision"."""

import json
import statistics
from dataclasses import replace
from functools import partial

import numpy as np
from timing import process, timed

import hdsa_fe as hdsa
from hdsa_fe.applications.contaminant.application import Contaminant
from hdsa_fe.applications.contaminant.study import WINDS, rival_values

WIND_RANGE = ((0.6, 0.5, 5, 35), (1.9, 2.1, 14, 95))


def _online_phase(bench):
    result = bench.surrogate.solve(bench.new_wind())
    result.samples(1000)
    return result


def real_time(bench):
    _online_phase(bench)
    text, states = bench.in_units(lambda: bench.model.solve(bench.rates, bench.new_wind()))
    ours, theirs = (bench.objective(trajectory, bench.rates) for trajectory in (states, bench.textbook()))
    converged = bench.objective(bench.model.refined(8).solve(bench.rates, bench.wind), bench.rates)
    errors = f"time-stepping error of J: {abs(ours / converged - 1):.1e}, textbook {abs(theirs / converged - 1):.1e}"
    yield "one full solve", f"{text}; {errors}"
    text, result = bench.in_units(partial(_online_phase, bench))
    share = result.seconds["decision"] / result.seconds["online"]
    yield "the online phase with 1000 samples", f"{text}; the decision comes after {share:.0%} of it"


def commands(bench):
    run = "-m", "hdsa_fe", "run", "contaminant", *bench.mesh_flags, "--out", bench.folder / "run"
    text, (_, memory, _) = bench.in_units(lambda: process(*run), 1)
    yield "`hdsa-fe run contaminant`, with the report", f"{text}, {memory:.2g} GB"
    solve = "-m", "hdsa_fe", "solve", bench.folder / "run", "--no-report", "--out", bench.folder / "solve"
    text, importing = bench.in_units(lambda: process(*solve), 1)[0], process("-c", "import hdsa_fe, firedrake")[0]
    yield "`hdsa-fe solve --no-report`", f"{text}, of which {importing:.2g} s import Firedrake"
    shares = []
    for turn in range(3):
        folder, unit = bench.folder / f"solve-{turn}", 5 * timed(lambda: bench.textbook(20))[0]
        process(*solve[:-1], folder)
        shares.append(unit / json.loads((folder / "summary.json").read_text())["seconds"]["online"])
    yield "its online phase, after the loading", f"U/{statistics.median(shares):.3g}"
    text, (_, memory, _) = bench.in_units(
        lambda: process("-m", "hdsa_fe", "run", "wildfire", "--out", bench.folder / "fire"), 1
    )
    yield "`hdsa-fe run wildfire`, with the report", f"{text}, {memory:.2g} GB"


def no_run(bench):
    settings = replace(bench.application.settings, training_wind_range=WIND_RANGE, training_runs=None)
    application = Contaminant(settings)
    application.train().save(bench.folder / "range.h5")
    surrogate, winds = application.load(bench.folder / "range.h5"), iter(WINDS)
    text, _ = bench.in_units(lambda: surrogate.solve(next(winds), fom_runs=0), len(WINDS))
    yield "a decision with no run, once in each of four winds: the median", text
    problem = application.problem
    for wind in WINDS:
        costs = []
        for turn in range(3):  # each wind differs by a trifle, so that nothing is left from the last
            run = timed(lambda: problem.model.solve(bench.rates, bench.new_wind()), 3)[0]
            result = surrogate.solve(np.multiply(wind, 1 + 1e-9 * turn))
            costs.append(result.seconds["decision"] / run)
        full = hdsa.FullProblem(problem.model, problem.objective, wind)
        ratio = full.at(result.decision).value / hdsa.minimize(full, result.decision, tolerance=3e-4).value
        times = ", ".join(f"{cost:.3g}" for cost in costs)
        yield f"one run in the wind {wind}", f"{ratio:.4f} J* in {times} full solves"


def _in_solves(bench, make, repeats):
    """Return the median cost of a value with its gradient, in full solves. Each has a new wind."""
    ratios = []
    for _ in range(repeats + 1):
        solve = timed(lambda: bench.model.solve(bench.rates, bench.new_wind()))[0]
        ratios.append(timed(lambda: make(bench.objective, bench.new_wind()).at(bench.rates).gradient)[0] / solve)
    return f"{statistics.median(ratios[1:]):.3g} full solves"  # the first compiles the kernels


def against_full_optimization(bench):
    full = partial(hdsa.FullProblem, bench.model)
    yield "a value with its gradient", _in_solves(bench, full, 7)
    yield "the same with 10 checkpoints", _in_solves(bench, partial(full, checkpoints=10), 3)
    yield "the same from the taped twin", _in_solves(bench, bench.model.twin, 1)
    result = _online_phase(bench).validate()
    for name, start in {"the reduced optimum": result.rom_decision, "no injection": 0 * bench.rates}.items():
        ours, rival = timed(partial(_online_phase, bench), 3)[0], full(bench.objective, bench.new_wind())
        theirs, values = timed(partial(rival_values, rival, start, 100, result.objective_value))
        yield (
            f"L-BFGS-B with our adjoint from {name}, to J = {result.objective_value:.4f}",
            f"{theirs:.3g} s, {theirs / ours:.3g} times ours; J = {values[-1]:.4f} after {rival.adjoints} gradients",
        )
