"""Find where a pollutant leaks from, given noisy synthetic readings downwind. The wind has turned since training.

Usage: python source_from_sensors.py [OUTPUT FOLDER] [CELLS ALONG A SIDE]
"""

import sys

import firedrake as fd
import numpy as np

import hdsa_fe as hdsa

folder = sys.argv[1] if len(sys.argv) > 1 else "out/source_from_sensors"
cells = int(sys.argv[2]) if len(sys.argv) > 2 else 24

mesh = fd.UnitSquareMesh(cells, cells)
space = fd.FunctionSpace(mesh, "CG", 1)
wind = fd.Constant((1.0, 0.0))
leak = hdsa.Field(space, training_range=(-2, 2))


def residual(u, u_t, v, z, t):
    return ((u_t + fd.dot(wind, fd.grad(u)) - z) * v + 0.05 * fd.dot(fd.grad(u), fd.grad(v))) * fd.dx


times = np.linspace(0, 1, 21)
clean_inflow = fd.DirichletBC(space, 0, (1, 3))
model = hdsa.TransientModel(space, residual, leak, 0, times, bcs=clean_inflow, parameters=wind, names=["pollutant"])
surrogate = hdsa.train(hdsa.Problem(model), parameters=(1.0, 0.0))  # before any reading has arrived

# Twenty sensors are read five times, and a tenth of the readings is lost. Sensors.from_csv reads real ones.
generator, today, noise = np.random.default_rng(0), (0.8, 0.4), 0.002
places, read_at = generator.uniform(0.1, 0.95, (20, 2)), times[4::4]
truth = 2 * np.exp(-30 * np.sum((leak.points - (0.35, 0.4)) ** 2, axis=1))
evaluator = fd.PointEvaluator(mesh, places)
readings = np.array([evaluator.evaluate(model.function(row)) for row in model.solve(truth, today)[4::4]])
readings += noise * generator.standard_normal(readings.shape)
readings[generator.random(readings.shape) < 0.1] = np.nan

objective = hdsa.Sensors(model, places, readings, noise, read_at) + hdsa.Prior(model, 0.6, length=0.4)
result = surrogate.solve(today, fom_runs=2, objective=objective).validate()
result.report(folder, "Source from sensors")

inside = np.mean(np.abs(result.decision - truth) <= 1.96 * result.laplace.deviation)
fd.PETSc.Sys.Print(f"{result}\nthe true source lies in the 95 % band at {inside:.0%} of the nodes")
