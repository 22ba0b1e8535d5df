"""The race: the default method against optimising the full model, with speed and accuracy from the same solve."""

import runpy
from functools import partial
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from rival import NEAR, box_around, decided, descent, seconds_to
from timing import timed

import hdsa_fe as hdsa

ROOT = Path(__file__).parents[2]
#: The cells along a side that give about 50,000 unknowns, or 15,000 for the flow.
CELLS = {"inlet": 224, "thermal_block": 234, "gusts": 110, "cavity": 40}


def _cases():
    """Yield a name, a problem, and its parameters in training and online."""
    script = runpy.run_path(str(ROOT / "problems/reservoir_3d.py"))
    yield "reservoir", script["reservoir"](50_000), script["CALM"], script["WINDY"]
    tuning = runpy.run_path(str(ROOT / "scripts/scores/tuning.py"))
    for name, cells in CELLS.items():
        case = tuning[name](cells)
        yield name, hdsa.Problem(case.model, case.objective), case.offline, case.online


def _race(problem, offline, online, path):
    """Return the seconds of a run, of each training and of loading, each of our decisions, and the rival's trace."""
    model = problem.model
    training, surrogate = timed(partial(hdsa.train, problem, parameters=box_around(offline, online)))
    surrogate.save(path)
    loading = timed(lambda: hdsa.Surrogate.load(path, problem).solve(offline, 0))[0]
    at_point, narrow = timed(partial(hdsa.train, problem, parameters=offline))
    surrogates = {"range": hdsa.Surrogate.load(path, problem), "point": narrow}
    # The rival may prepare too: it starts from the full model's optimum at the training parameters.
    start = surrogates["point"].solve(offline, 3).decision
    run, ours = timed(partial(model.solve, start, online))[0], {}
    for trained, runs in ("range", 0), ("range", 1), ("point", 1):
        model.solve(start, offline)  # so that no factors at the online parameters are left over
        ours[trained, runs] = decided(surrogates[trained], online, runs)
    least = min(surrogate.solve(online, 3).validate().objective_value, *(value for value, *_ in ours.values()))
    model.solve(start, offline)
    return run, (training, at_point), loading, ours, descent(problem, online, start, (1 + NEAR) / 2 * least), least


def _draw(axes, name, run, ours, trace, least):
    values, seconds = np.transpose(trace)
    axes.step(seconds / run, np.minimum.accumulate(values) / least, "-", where="post", color="0.4", label="L-BFGS-B")
    labels = "trained over a range, no run", "the same, one run", "trained at one point, one run"
    for (value, deciding, _), label, marker in zip(ours.values(), labels, "osD", strict=True):
        axes.plot(deciding / run, value / least, marker, label=label)
    axes.axhline(NEAR, color="0.7", linestyle=":", linewidth=1)
    axes.set(title=name, xscale="log", xlim=(0.004, 100), xlabel="time in full solves")


def against_full_optimization(bench):
    figure = Figure(figsize=(12, 2.9), layout="constrained")
    panels = figure.subplots(1, len(CELLS) + 1)
    for axes, (name, problem, offline, online) in zip(panels, _cases(), strict=True):
        run, training, loading, ours, trace, least = _race(problem, offline, online, bench.folder / "race.h5")
        _draw(axes, name, run, ours, trace, least)
        yield (
            f"{name}, {problem.model.space.size} unknowns, F = {run:.2g} s",
            f"training {training[0] / run:.3g} F, or {training[1] / run:.3g} F at one point; "
            f"loading and deciding {loading / run:.2g} F; "
            f"L-BFGS-B to {NEAR} J* {seconds_to(trace, NEAR * least) / run:.3g} F",
        )
        for (trained, runs), (value, deciding, whole) in ours.items():
            text = f"{value / least:.4f} J* in {deciding / run:.3g} F, and {(whole - deciding) / run:.2g} F more"
            yield f"{trained}, fom_runs={runs}", f"{text} for the samples"
    panels[0].set_ylabel("J / J*")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=4, frameon=False)
    (ROOT / "out").mkdir(exist_ok=True)
    figure.savefig(ROOT / "out/race.png", dpi=110)
