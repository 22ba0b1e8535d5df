"""The paper's second experiment: find where a fire started, from synthetic burns in a wind that training never saw.

Usage: python wildfire_ignition.py [OUTPUT FOLDER] [CELL SIZE IN METRES] [TRAINING RUNS]
"""

import sys

import firedrake as fd
import numpy as np

import hdsa_fe as hdsa
from hdsa_fe.applications import wildfire

folder = sys.argv[1] if len(sys.argv) > 1 else "out/wildfire_ignition"
cell = float(sys.argv[2]) if len(sys.argv) > 2 else 60.0
runs = int(sys.argv[3]) if len(sys.argv) > 3 else 64

# For a real place: wildfire.read_landscape("landscape.tif", window=(xmin, ymin, xmax, ymax))
grid = wildfire.Grid(wildfire.caldera(cell))
model = wildfire.FireModel(grid)

# Offline, before any fire: calm weather, and no objective yet.
recipe = hdsa.FlowMap(initial=lambda ignition: model.physics.ignite(grid, ignition))
surrogate = hdsa.train(hdsa.Problem(model), recipe, runs, parameters=(0.1, 0.1), method=wildfire.METHOD, verbose=True)

# For a real fire: wildfire.read_observations(["perimeters.geojson"], grid, ignition_time="2026-07-01T13:00")
truth, wind = np.array([4150.0, 3600.0]), (4.33, 2.5)
observations = wildfire.observe(model, truth, wind)

# Online.
result = surrogate.solve(wind, fom_runs=1, objective=wildfire.misfit(model, observations))
result.report(folder, "Wildfire ignition")

ellipse = wildfire.Ellipse.of(result)
fd.PETSc.Sys.Print(result)
for name, point in (("reduced optimum", result.rom_decision), ("updated", result.decision)):
    fd.PETSc.Sys.Print(f"{name}: {np.linalg.norm(point - truth):.0f} m from the truth")
fd.PETSc.Sys.Print(f"95 % ellipse: semi-axes {ellipse.semi_axes.round()} m, holds the truth: {ellipse.contains(truth)}")
