"""Score the digital twin of problems/reservoir_twin.py: its gain, its time, its intervals, and its sensors' places.

Usage: python twin.py [UNKNOWNS] [DRIFT] [SEEDS]. The drift "tuning" is the script's own. Nothing was tuned on "other".
"""

import runpy
import sys
import time
from pathlib import Path

import numpy as np

import hdsa_fe as hdsa
from hdsa_fe.spaces.history import history

WORDS = sys.argv[1:]
del sys.argv[1:]  # PETSc would read them
SCRIPT = runpy.run_path(str(Path(__file__).parents[2] / "problems/reservoir_twin.py"))
reservoir, Plant, PRIOR, CANDIDATES = (SCRIPT[name] for name in ("reservoir", "Plant", "PRIOR", "CANDIDATES"))
CYCLE, CYCLES, NOISE = (SCRIPT[name] for name in ("CYCLE", "CYCLES", "NOISE"))
STARTS = CYCLE * np.arange(CYCLES)
#: The plans that know more are sought on a mesh of so many unknowns, and then for so many steps on the plant's.
COARSE, POLISH = 3000, 6


def other(t):
    """A wind that turns round and drops, a load that comes and goes, and one that sets in at once."""
    return [0.9 - 0.13 * t, -0.5 + 0.9 * np.sin(0.45 * t) ** 2, 2 + 5 * np.exp(-((t - 2.5) ** 2)), 2 + 5 * (t > 3.6)]


def cost_of(plant, plan):
    """Follow one plan through all cycles."""
    for number, now in enumerate(STARTS):
        plant.follow(plan[number:], now)
    return plant.cost


def optimum(unknowns, parameters, start=None, iterations=200):
    """Return the best plan for the whole run."""
    problem = reservoir(unknowns, CYCLE * CYCLES)
    decisions, full = problem.model.decisions, hdsa.FullProblem(problem.model, problem.objective, parameters)
    found = hdsa.minimize(full, decisions.high / 3 if start is None else start, tolerance=1e-5, iterations=iterations)
    return found.decision.reshape(decisions.shape)


def variances(problem, plan):
    """Return the parameters' posterior variance as a function of the chosen candidates, through the full model."""
    model = problem.model
    sensors = hdsa.Sensors(
        model, CANDIDATES, np.zeros((len(model.space.times), len(CANDIDATES))), NOISE, model.space.times
    )
    read = [sensors.predicted(model.solve(plan, PRIOR.mean + step)) for step in 1e-3 * np.diag(PRIOR.deviation)]
    slopes = ((read - sensors.predicted(model.solve(plan, PRIOR.mean))) / 1e-3 / NOISE).reshape(4, -1, len(CANDIDATES))
    information = np.einsum("itc,jtc->cij", slopes, slopes)
    return lambda chosen: np.trace(np.linalg.inv(np.eye(4) + information[chosen].sum(axis=0)))


def scored(problem, unknowns, truth, seed):
    surrogate = hdsa.train(problem, parameters=PRIOR, receding=True, seed=seed)
    chosen, generator = hdsa.place_sensors(surrogate, CANDIDATES, 8, NOISE, PRIOR), np.random.default_rng(seed)
    variance = variances(problem, surrogate.optimum.decision)
    drawn = [variance(generator.choice(len(CANDIDATES), 8, replace=False)) for _ in range(200)]
    plant = Plant(2 * unknowns, CANDIDATES[chosen], truth, seed)
    twin, readings, refining = hdsa.DigitalTwin(surrogate, PRIOR), None, []
    for number, now in enumerate(STARTS):
        readings = plant.follow(twin.cycle(now, readings).decision, now)
        if number % 8 == 7:
            began = time.perf_counter()
            refining.append((twin.refine(), time.perf_counter() - began))
    began = time.perf_counter()
    problem.model.solve(twin.cycles[-1].decision, twin.cycles[-1].parameters)
    per_run = min(time.perf_counter() - began, surrogate.record["seconds_per_run"])
    ends = np.array([list(cycle.parameter_intervals.values()) for cycle in twin.cycles[1:]])
    values, seconds = np.array(list(map(truth, STARTS[1:]))), [cycle.seconds / per_run for cycle in twin.cycles]
    inside = (ends[..., 0] <= values) & (values <= ends[..., 1])
    return plant.cost, {
        "a cycle, in full runs": np.median(seconds),
        "the slowest cycle": max(seconds),
        "share of the true parameters in their intervals": inside.mean(),
        "share of the cycles with all four": inside.all(axis=1).mean(),
        "half-width over the prior's": np.median(np.ptp(ends, axis=2) / (3.92 * PRIOR.deviation)),
        "variance against random places": variance(chosen) / np.median(drawn),
        "training, in full runs": surrogate.record["seconds"] / per_run,
        "the largest error that a run has found": max(error for error, _ in refining),
        "a run and learning from it, in full runs": max(taken for _, taken in refining) / per_run,
        "share of the cycles with a warning": np.mean([bool(cycle.warnings) for cycle in twin.cycles]),
    }


if __name__ == "__main__":
    unknowns, drift, seeds = (*WORDS, *("50000", "other", "3")[len(WORDS) :])
    unknowns, truth = int(unknowns), {"tuning": SCRIPT["truth"], "other": other}[drift]
    known, coarse = history(STARTS, [truth(now + CYCLE / 2) for now in STARTS]), min(COARSE, 2 * unknowns)
    plans = optimum(coarse, PRIOR.mean), optimum(2 * unknowns, known, optimum(coarse, known), POLISH)
    fixed, best = (cost_of(Plant(2 * unknowns, CANDIDATES[:1], truth), plan) for plan in plans)
    print(f"the plan for the prior's mean gives {fixed:.5g}, and the one that knows everything {best:.5g}", flush=True)
    problem, rows = reservoir(unknowns), []
    for seed in range(int(seeds)):
        cost, row = scored(problem, unknowns, truth, seed)
        rows.append({"share of the gain": (fixed - cost) / (fixed - best)} | row)
    for name in rows[0]:
        values = [row[name] for row in rows]
        print(f"{name}: {np.median(values):.3g} ({min(values):.3g} to {max(values):.3g})")
