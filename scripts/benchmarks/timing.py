"""What the parts of the benchmark share."""

import os
import re
import subprocess
import sys
import time
from functools import cached_property
from pathlib import Path

import numpy as np
from mpi4py.MPI import COMM_WORLD
from textbook import textbook_solve

from hdsa_fe.applications.contaminant.application import Contaminant
from hdsa_fe.applications.contaminant.settings import Settings

# A child's peak memory starts at that of its parent, so a small process launches the measured one.
LAUNCHER = """
import resource, subprocess, sys, time
started = time.perf_counter()
subprocess.run(sys.argv[1:], check=True)
print(time.perf_counter() - started, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss / 2**20)
"""


def timed(function, repeats=1):
    """Return the median seconds of some calls, and the last result."""
    seconds = []
    for _ in range(repeats):
        started = time.perf_counter()
        result = function()
        seconds.append(time.perf_counter() - started)
    return float(np.median(seconds)), result


def peak():
    """Return the most GB that a rank has held. The figure of `getrusage` would start at the parent's."""
    kilobytes = re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1]
    return max(COMM_WORLD.allgather(int(kilobytes) / 2**20))


def process(*arguments, ranks=1):
    """Run Python; return its seconds, its peak memory in GB, and its output."""
    command = ["mpiexec", "-n", str(ranks)] * (ranks > 1) + [sys.executable, *map(str, arguments)]
    done = subprocess.run(
        [sys.executable, "-c", LAUNCHER, *command], env=dict(os.environ), capture_output=True, text=True
    )
    if done.returncode:
        raise RuntimeError(done.stderr)
    *output, last = done.stdout.splitlines()
    return *map(float, last.split()), output


class Bench:
    """The contaminant problem at the paper's size, its surrogate, and the unit U."""

    def __init__(self, folder, mesh, unknowns):
        self.unknowns = unknowns
        self.folder, self.mesh_flags = folder, [] if mesh is None else ["--mesh", mesh]
        self.application = Contaminant(Settings(mesh=mesh))
        self.model, self.objective = self.application.model, self.application.objective()
        self.wind, self.rates = self.application.parameters, np.full(self.model.decisions.shape, 9.0)
        self._winds = 0

    def new_wind(self):
        """Return the test wind, changed by a trifle, so that no matrix is left from the last run."""
        self._winds += 1
        return self.wind * (1 + 1e-9 * self._winds)

    @cached_property
    def surrogate(self):
        return self.application.train()

    def textbook(self, steps=None):
        return textbook_solve(self.model, self.rates, self.wind, steps)

    def in_units(self, function, repeats=5):
        """Time a function in turns with a fifth of a textbook solve, since a machine's speed drifts.

        Returns the text of the median ratio, and the function's last value.
        """
        self.textbook(1)
        units, seconds = [5 * timed(lambda: self.textbook(20))[0]], []
        for _ in range(repeats):
            spent, value = timed(function)
            seconds.append(spent)
            units.append(5 * timed(lambda: self.textbook(20))[0])
        ratio = np.median(np.convolve(units, [0.5, 0.5], "valid") / seconds)
        share = f"U/{ratio:.3g}" if ratio > 1 else f"{1 / ratio:.2g} U"
        return f"{np.median(seconds):.3g} s = {share}, where U was {np.median(units):.3g} s", value
