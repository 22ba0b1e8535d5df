"""Hold one size of problems/reservoir_3d.py in memory, and answer each line of input with measurements as JSON."""

import json
import runpy
import sys
import time
from pathlib import Path

import hdsa_fe as hdsa

# isort: split
import numpy as np
from mpi4py.MPI import COMM_WORLD as WORLD
from timing import peak, timed

from hdsa_fe.applications.contaminant.study import rival_values

EXAMPLE = runpy.run_path(str(Path(__file__).parents[2] / "problems" / "reservoir_3d.py"))


class Resident:
    def __init__(self, unknowns):
        small = EXAMPLE["reservoir"](200)  # its kernels and libraries are not of mesh size
        EXAMPLE["trained"](small).solve(EXAMPLE["WINDY"], adjoint=True)
        self.before = peak()
        self.building, self.problem = timed(lambda: EXAMPLE["reservoir"](unknowns))

    def train(self, path):
        seconds, self.surrogate = timed(lambda: EXAMPLE["trained"](self.problem))
        saving = timed(lambda: self.surrogate.save(path))[0]
        sizes = {"unknowns": self.problem.model.space.size, "file": Path(path).stat().st_size / 2**30}
        return sizes | {"building": self.building, "training": seconds, "saving": saving}

    def load(self, path):
        self.surrogate = hdsa.Surrogate.load(path, self.problem)
        self.problem.model._stepper.equations.prepare(0)  # as after training
        return {}

    def online(self, turn):
        """Each turn has another wind, so that no matrix is left from the last."""
        self.result, before = None, self.iterations()
        self.wind = np.multiply(EXAMPLE["WINDY"], 1 + 1e-6 * turn)
        self.result = self.surrogate.solve(self.wind)
        iterations = (self.iterations() - before) / len(self.problem.model.evolution.grid.lengths)
        return self.result.seconds | {"grown": peak() - self.before, "iterations": iterations}

    def iterations(self):
        preconditioner = self.problem.model._stepper.solver.getSNES().getKSP().getPC()
        return preconditioner.getPythonContext().iterations if preconditioner.getType() == "python" else 0

    def rival(self):
        full = hdsa.FullProblem(self.problem.model, self.problem.objective, self.wind)
        run, result = timed(self.result.validate)
        seconds, values = timed(lambda: rival_values(full, result.rom_decision, 100, result.objective_value))
        return {
            "seconds": seconds,
            "run": run,
            "values": values,
            "gradients": full.adjoints,
            "target": result.objective_value,
        }


def next_request():
    """Wait without using a core, since another process is being timed."""
    line = sys.stdin.readline() if WORLD.rank == 0 else None
    arrival = WORLD.Ibarrier()
    while not arrival.Test():
        time.sleep(0.05)
    return WORLD.bcast(line)


resident = Resident(int(sys.argv[1]))
while request := next_request().strip():
    name, *arguments = json.loads(request)
    answer = getattr(resident, name)(*arguments)
    if WORLD.rank == 0:
        print(json.dumps(answer), flush=True)
