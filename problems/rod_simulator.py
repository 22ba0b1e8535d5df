"""A stand-alone simulator of a heated rod in a draught. It reads input.json and writes snapshots.npy."""

import json
from pathlib import Path

import numpy as np

request = json.loads(Path("input.json").read_text())
powers, (draught,) = np.array(request["decision"]), request["parameters"]

points, steps = np.linspace(0, 1, 81), 2000
spacing, knots = points[1], np.linspace(0, 1, len(powers))
heaters = np.exp(-(((points[:, None] - [0.25, 0.5, 0.75]) / 0.08) ** 2))
temperature, snapshots = np.zeros(len(points)), []
for step in range(steps + 1):
    if step % 50 == 0:
        snapshots.append(temperature.copy())
    heating = heaters @ [np.interp(step / steps, knots, column) for column in powers.T]
    rate = heating - draught * np.gradient(temperature, spacing) - temperature**2
    temperature[1:-1] += (rate[1:-1] + 0.1 * np.diff(temperature, 2) / spacing**2) / steps
np.save("snapshots.npy", snapshots)
print("finished", steps, "steps")
