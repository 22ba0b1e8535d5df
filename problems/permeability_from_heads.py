"""Find an aquifer's permeability from noisy synthetic heads. A well pumps at a rate that training knows only roughly.

Usage: python permeability_from_heads.py [OUTPUT FOLDER] [CELLS ALONG A SIDE]
"""

import sys

import firedrake as fd
import numpy as np

import hdsa_fe as hdsa

folder = sys.argv[1] if len(sys.argv) > 1 else "out/permeability_from_heads"
cells = int(sys.argv[2]) if len(sys.argv) > 2 else 48

mesh = fd.UnitSquareMesh(cells, cells)
heads, pumping = fd.FunctionSpace(mesh, "CG", 2), fd.Constant(1.0)
log_permeability = hdsa.Field(fd.FunctionSpace(mesh, "CG", 1), training_range=(-2, 2))
x, y = fd.SpatialCoordinate(mesh)
well = 20 * fd.exp(-60 * ((x - 0.45) ** 2 + (y - 0.55) ** 2))


def residual(u, v, z):
    return (fd.exp(z) * fd.dot(fd.grad(u), fd.grad(v)) + pumping * well * v) * fd.dx(degree=4)


rivers = fd.DirichletBC(heads, 1 - x, (1, 2))
model = hdsa.SteadyModel(heads, residual, log_permeability, bcs=rivers, parameters=pumping, names=["head"])

# A gravel channel winds past a lens of clay. There are 120 boreholes.
east, north = log_permeability.points.T
channel = 1.2 * np.exp(-40 * (north - 0.3 - 0.15 * np.sin(5 * east)) ** 2)
truth = channel - 1.5 * np.exp(-25 * ((east - 0.65) ** 2 + (north - 0.75) ** 2))
generator, noise = np.random.default_rng(0), 0.005
boreholes = generator.uniform(0.05, 0.95, (120, 2))


def misfit(rate):
    exact = fd.PointEvaluator(mesh, boreholes).evaluate(model.function(model.solve(truth, rate)[0]))
    return hdsa.Sensors(model, boreholes, exact + noise * generator.standard_normal(len(exact)), noise)


# Earlier readings tell training where the sensors are, and which directions they inform.
prior = hdsa.Prior(model, 1.0, length=0.5)
surrogate = hdsa.train(hdsa.Problem(model, misfit(0.2) + prior), parameters=hdsa.Box(0.0, 1.5))

today = 1.2
result = surrogate.solve(today, fom_runs=2, objective=misfit(today) + prior).validate()
result.report(folder, "Permeability from heads")

inside = np.mean(np.abs(result.decision - truth) <= 1.96 * result.laplace.deviation)
fd.PETSc.Sys.Print(f"{result}\nthe true field lies in the 95 % band at {inside:.0%} of the nodes")
