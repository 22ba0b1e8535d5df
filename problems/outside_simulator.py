"""Drive a separate program, rod_simulator.py, that knows nothing of hdsa-fe.

Usage: python outside_simulator.py [OUTPUT FOLDER] [MPI LAUNCHER ...]
With a launcher, such as mpiexec -n 2, the program itself runs in parallel.
Kill it and start it again: finished runs are found in the output folder, and are not repeated.
"""

import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np

import hdsa_fe as hdsa

folder = Path(sys.argv[1] if len(sys.argv) > 1 else "out/outside_simulator")
program = Path(__file__).absolute().with_name("rod_simulator.py")
launcher = sys.argv[2:]
command = [*launcher, sys.executable, program, *(["--mpi"] if launcher else [])]

# What the program writes: the temperature at 81 points and 41 times.
points, times = np.linspace(0, 1, 81), np.linspace(0, 1, 41)
space = hdsa.StateSpace.from_arrays(grid=[points], times=times, names=["temperature"])
heaters = hdsa.TimeSeries(times[::4], ["left", "middle", "right"], bounds=(0, 30))

# Each run gets a folder with input.json, and must leave snapshots.npy there.
model = hdsa.CommandModel(command, space, heaters, folder / "work", timeout=300)

# A target is given as each rank's entries; scatter hands them out.
target = space.scatter(np.sin(np.pi * points)[None])[0]

# Two runs go side by side. Threads will do, since each only waits for its program.
problem = hdsa.Problem(model, hdsa.Tracking(model, target, regularization=1e-4), executor=ThreadPoolExecutor(2))

still_air, draught = [0.0], [1.0]
surrogate = hdsa.train(problem, hdsa.OperatorInference(), runs=6, parameters=still_air, store=folder / "runs")
result = surrogate.solve(draught, fom_runs=2, store=folder / "runs").validate(folder / "runs")
result.report(folder, "Heating a rod")
if space.comm.rank == 0:
    print(f"{result}\nthe program ran {model.calls} times")
