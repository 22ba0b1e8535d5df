"""Find where a fire started, from synthetic burns and a forecast wind that is 20° and a quarter off.

Usage: python wildfire_ignition.py [OUTPUT FOLDER] [CELL SIZE IN METRES] [FULL RUNS]
"""

import sys

import firedrake as fd
import numpy as np

from hdsa_fe.applications import wildfire

folder = sys.argv[1] if len(sys.argv) > 1 else "out/wildfire_ignition"
cell = float(sys.argv[2]) if len(sys.argv) > 2 else 60.0
runs = int(sys.argv[3]) if len(sys.argv) > 3 else 8

# For a real place: wildfire.read_landscape("landscape.tif", window=(xmin, ymin, xmax, ymax))
grid = wildfire.Grid(wildfire.caldera(cell))
model = wildfire.FireModel(grid, wildfire.FirePhysics(hours=5))

# For a real fire: wildfire.read_observations(["perimeters.geojson"], grid, ignition_time="2026-07-01T13:00")
truth, wind, forecast = np.array([4150.0, 3600.0]), (4.33, 2.5), (2.41, 2.87)
observations = wildfire.observe(model, truth, wind)

# A cheap model of travel times gives the first estimate, and full runs correct it. There is no training.
location = wildfire.Locator(model, observations, forecast).locate(runs, validate=True, verbose=True)
location.report(folder, truth=truth)

ellipse, say = location.ellipse, fd.PETSc.Sys.Print
for name, point in (("first estimate", location.result.rom_decision), ("updated", location.ignition)):
    say(f"{name}: {np.linalg.norm(point - truth):.0f} m from the truth")
say(f"95 % ellipse: semi-axes {ellipse.semi_axes.round()} m, holds the truth: {ellipse.contains(truth)}")
say("the wind blew from {value:.0f}°, and the forecast said 220°".format(**location.estimated["wind_direction"]))
for warning in location.warnings:
    say(f"{warning.code}: {warning}")
