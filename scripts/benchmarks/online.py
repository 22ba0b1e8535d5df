"""From "the wind is known" to "here is the decision"."""

import json
import statistics
from dataclasses import replace
from functools import partial

from timing import process, timed

import hdsa_fe as hdsa
from hdsa_fe.applications.contaminant.application import Contaminant
from hdsa_fe.applications.contaminant.study import WINDS, rival_values
from hdsa_fe.linalg.petsc import PETSc

WIND_RANGE = ((0.6, 0.5, 5, 35), (1.9, 2.1, 14, 95))


def _online_phase(bench):
    def phase():
        result = bench.surrogate.solve(bench.wind)
        result.samples(1000)
        return result

    phase()
    return timed(phase, 5)


def real_time(bench):
    unit, reference = bench.textbook
    yield "U, one textbook solve", f"{unit:.3g} s"
    seconds, states = timed(lambda: bench.model.solve(bench.rates, bench.wind), 7)
    ours, theirs = (bench.objective(trajectory, bench.rates) for trajectory in (states, reference))
    converged = bench.objective(bench.model.refined(8).solve(bench.rates, bench.wind), bench.rates)
    errors = f"time-stepping error of J: {abs(ours / converged - 1):.1e}, textbook {abs(theirs / converged - 1):.1e}"
    yield "one full solve", f"{bench.in_units(seconds)}; {errors}"
    yield "the online phase with 1000 samples", bench.in_units(_online_phase(bench)[0])
    for name in ("warm-up", "run"):
        seconds, memory, _ = process(
            "-m", "hdsa_fe", "run", "contaminant", *bench.mesh_flags, "--out", bench.folder / name
        )
    yield "`hdsa-fe run contaminant`, with the report", f"{bench.in_units(seconds)}, {memory:.2g} GB"
    solve = "-m", "hdsa_fe", "solve", bench.folder / "run", "--no-report", "--out"
    seconds = sorted(process(*solve, bench.folder / f"solve{turn}")[0] for turn in range(3))[1]
    importing = process("-c", "import hdsa_fe, firedrake")[0]
    yield "`hdsa-fe solve --no-report`", f"{bench.in_units(seconds)}, of which {importing:.2g} s import Firedrake"


def no_run(bench):
    settings = replace(bench.application.settings, training_wind_range=WIND_RANGE, training_runs=None)
    application = Contaminant(settings)
    application.train().save(bench.folder / "range.h5")
    surrogate = application.load(bench.folder / "range.h5")
    seconds = [timed(partial(surrogate.solve, wind, fom_runs=0))[0] for wind in WINDS]
    yield "a decision with no run, once in each of four winds: the median", bench.in_units(statistics.median(seconds))


def against_full_optimization(bench):
    seconds, result = _online_phase(bench)
    target = result.validate().objective_value
    bench.model.twin(bench.objective, bench.wind).at(bench.rates).gradient  # noqa: B018  (compiles the kernels)
    starts = {"the reduced optimum": result.rom_decision, "no injection": 0 * bench.rates}
    for name, start in starts.items():
        twin = bench.model.twin(bench.objective, bench.wind)
        theirs, values = timed(lambda: rival_values(twin, start, 100, target))  # noqa: B023
        reached = f"J = {values[-1]:.4f} after {twin.adjoints} gradients"
        yield (
            f"L-BFGS-B with pyadjoint from {name}, to J = {target:.4f}",
            f"{theirs:.3g} s, {theirs / seconds:.3g} times ours; {reached}",
        )


def optimizers(bench):
    problem = hdsa.ReducedProblem(bench.surrogate.model, bench.objective)
    start, options = bench.surrogate.points.mean(axis=0), PETSc.Options("reduced_")
    for kind in (None, "blmvm", "bqnls", "bqnktr", "bntr"):
        options["tao_type"] = kind or "bqnktr"
        optimizer = "trust-region" if kind else "quasi-newton"
        seconds, found = timed(lambda: hdsa.minimize(problem, start, optimizer=optimizer))  # noqa: B023
        yield (
            f"TAO {kind}" if kind else "SciPy L-BFGS-B",
            f"{seconds:.2g} s, {found.evaluations} evaluations, J = {found.value:.6f}",
        )
    del options["tao_type"]


def wildfire(bench):
    seconds, memory, _ = process("-m", "hdsa_fe", "run", "wildfire", "--out", bench.folder / "fire")
    spent = json.loads((bench.folder / "fire/summary.json").read_text())["seconds"]
    yield "`hdsa-fe run wildfire`, with the report", f"{bench.in_units(seconds)}, {memory:.2g} GB"
    other = spent["online"] - spent["online_fom"]
    yield (
        "its other online work, over the full run",
        f"{other:.2g} s / {spent['online_fom']:.2g} s = {other / spent['online_fom']:.2g}",
    )
