"""Run one case of the growth benchmark, given as JSON settings, and print its measurements as JSON."""

import json
import resource
import sys
import tempfile
from pathlib import Path

import hdsa_fe as hdsa

# isort: split
import numpy as np
from timing import timed

from hdsa_fe.cli.loading import WORLD, application_class, build
from hdsa_fe.files.settings import checked
from hdsa_fe.workflow.runs import Runner
from hdsa_fe.workflow.trained import reduced_optimum


def peak():
    return max(WORLD.allgather(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20))


def training_runs():
    application = build("contaminant", {}, groups=WORLD.size)
    points = application.model.decisions.design(6, np.random.default_rng(0))

    def run(count):
        with tempfile.TemporaryDirectory() as folder:
            runner = Runner(application.problem, application.training_parameters, WORLD.bcast(folder))
            return timed(lambda: runner.run(points[:count], keep=False))[0]

    # The median passes over the first repeat, which compiles the kernels.
    return {count: np.median([run(count) for _ in range(3)]) for count in (6, 5)}


def both_phases(name, given):
    settings = checked(given, type(application_class(name).presets["default"]), Path.cwd())
    if name == "wildfire":
        import torch.optim  # noqa: F401  (its libraries are not of mesh size)
    before = peak()

    def run():
        application = build(name, settings)
        surrogate = application.train()
        return surrogate, application.solve(surrogate)

    seconds, (surrogate, result) = timed(run)
    memory = {"peak": peak(), "grown": peak() - before}
    reduced = hdsa.ReducedProblem(surrogate.model, result.objective)
    optimization = timed(lambda: reduced_optimum(reduced, result.method), 3)[0]
    return (
        {"seconds": seconds, "optimization": optimization, "unknowns": result.objective.space.size}
        | memory
        | result.seconds
    )


case = json.loads(sys.argv[1])
problem = case.pop("problem")
measurements = training_runs() if problem == "ensemble" else both_phases(problem, case)
if WORLD.rank == 0:
    print(json.dumps(measurements))
