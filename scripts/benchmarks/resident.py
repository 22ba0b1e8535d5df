"""Race problems/reservoir_3d.py at one size, and print the measurements as JSON.

Usage: resident.py UNKNOWNS FOLDER. The first call trains into the folder, and later ones decide.
"""

import json
import runpy
import sys
from pathlib import Path

import hdsa_fe as hdsa

# isort: split
import numpy as np
from mpi4py.MPI import COMM_WORLD as WORLD
from rival import NEAR, decided, descent, seconds_to
from timing import peak, timed

EXAMPLE = runpy.run_path(str(Path(__file__).parents[2] / "problems" / "reservoir_3d.py"))
CALM, WINDY = EXAMPLE["CALM"], EXAMPLE["WINDY"]


def offline(problem, folder):
    """Train, and find what the rival starts from and aims at: the optima in the two winds."""
    seconds, surrogate = timed(lambda: EXAMPLE["trained"](problem))
    found = {"training": seconds, "training memory": peak() - before}
    surrogate.save(folder / "surrogate.h5")
    start, least = surrogate.solve(CALM, adjoint=True), surrogate.solve(WINDY, adjoint=True).validate()
    if WORLD.rank == 0:
        (folder / "optima.json").write_text(json.dumps([start.decision.tolist(), least.objective_value]))
    WORLD.barrier()
    return found


def online(problem, folder):
    start, least = json.loads((folder / "optima.json").read_text())
    loading, surrogate = timed(lambda: hdsa.Surrogate.load(folder / "surrogate.h5", problem))
    found, model = {"loading": loading, "unknowns": problem.model.space.size, "least": least}, problem.model
    model.solve(start, CALM)
    found["run"] = timed(lambda: model.solve(start, WINDY))[0]
    for runs in (0, 1):
        # Each wind differs by a trifle, so that no matrix is left from the last.
        found[f"{runs} runs"] = decided(surrogate, np.multiply(WINDY, 1 + 1e-9 * (runs + 1)), runs)
    found["memory"] = peak() - before
    return found | {"rival": seconds_to(descent(problem, WINDY, start, NEAR * least), NEAR * least)}


small = EXAMPLE["reservoir"](200)  # its kernels and libraries are not of mesh size
EXAMPLE["trained"](small).solve(WINDY, adjoint=True)
hdsa.FullProblem(small.model, small.objective, WINDY).at(small.model.decisions.low).gradient  # noqa: B018
before, folder = peak(), Path(sys.argv[2])
phase = online if (folder / "optima.json").exists() else offline
answer = phase(EXAMPLE["reservoir"](int(sys.argv[1])), folder)
if WORLD.rank == 0:
    print(json.dumps(answer), flush=True)
