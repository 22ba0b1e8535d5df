"""A stand-alone simulator of a heated rod in a draught. It reads input.json and writes snapshots.npy.

With --mpi, each rank steps its own part of the rod.
"""

import json
import sys
from pathlib import Path

import numpy as np

rank, ranks, joined = 0, 1, lambda values: values
if "--mpi" in sys.argv:
    from mpi4py.MPI import COMM_WORLD

    rank, ranks, joined = COMM_WORLD.rank, COMM_WORLD.size, lambda values: np.hstack(COMM_WORLD.allgather(values))

request = json.loads(Path("input.json").read_text())
powers, (draught,) = np.array(request["decision"]), request["parameters"]

points, steps = np.linspace(0, 1, 81), 2000
own = np.array_split(np.arange(1, len(points) - 1), ranks)[rank]
spacing, knots = points[1], np.linspace(0, 1, len(powers))
heaters = np.exp(-(((points[own, None] - [0.25, 0.5, 0.75]) / 0.08) ** 2))
temperature, snapshots = np.zeros(len(points)), []
for step in range(steps + 1):
    if step % 50 == 0:
        snapshots.append(temperature.copy())
    left, middle, right = temperature[own - 1], temperature[own], temperature[own + 1]
    heating = heaters @ [np.interp(step / steps, knots, column) for column in powers.T]
    transport = 0.1 * (left - 2 * middle + right) / spacing**2 - draught * (right - left) / (2 * spacing)
    temperature[1:-1] += joined(heating + transport - middle**2) / steps
if rank == 0:
    np.save("snapshots.npy", snapshots)
    print(f"finished {steps} steps on {ranks} ranks")
