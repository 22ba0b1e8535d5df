"""Cure a moving sheet evenly with four heaters. An Irksome stepper solves it, by Radau IIA with two stages.

Usage: python irksome_curing.py [OUTPUT FOLDER], with the extra `irksome` installed. The data are synthetic. `sheet`
is plain Firedrake and Irksome. The parameters are the sheet's speed, and how strongly it radiates.
"""

import sys

import firedrake as fd
import numpy as np
from irksome import Dt, MeshConstant, RadauIIA, TimeStepper

import hdsa_fe as hdsa

TIMES, KNOTS = np.linspace(0, 1, 11), np.linspace(0, 1, 6)
NOMINAL, SHIFTS = [0.6, 1.0], [[1.0, 1.8], [0.3, 0.5]]
HEATERS = [(0.2, 0.3), (0.2, 0.7), (0.55, 0.25), (0.55, 0.75)]
OPTIONS = {"snes_rtol": 1e-9, "ksp_type": "gmres", "ksp_rtol": 1e-10, "pc_type": "lu", "snes_lag_preconditioner": -2}


def sheet(cells):
    """Return the space, the parameters, the equation, its conditions, and the loop."""
    mesh = fd.UnitSquareMesh(cells, cells)
    V, (x, y), parameters = fd.FunctionSpace(mesh, "CG", 1), fd.SpatialCoordinate(mesh), fd.Constant(NOMINAL)
    spots = fd.as_vector([fd.exp(-((x - a) ** 2 + (y - b) ** 2) / 0.03) for a, b in HEATERS])
    cold = fd.DirichletBC(V, 0, 1)

    def equation(u, v, power):
        gains = fd.dot(power, spots) - parameters[0] * u.dx(0) - 0.2 * parameters[1] * ((1 + u) ** 4 - 1)
        return ((Dt(u) - gains) * v + 0.03 * fd.dot(fd.grad(u), fd.grad(v))) * fd.dx(degree=3)

    def run(z):
        u, t, dt = fd.Function(V), MeshConstant(mesh).Constant(0.0), fd.Constant(TIMES[1])
        F = equation(u, fd.TestFunction(V), z(t))
        stepper = TimeStepper(F, RadauIIA(2), t, dt, u, bcs=cold, solver_parameters=OPTIONS)
        yield u
        for time in TIMES[1:]:
            stepper.advance()
            t.assign(float(time))
            yield u

    return V, parameters, equation, cold, run


def miss(u, t):
    """Return the error against a ramp that then holds, in the middle of the sheet."""
    x, y = fd.SpatialCoordinate(u.ufl_domain())
    return fd.exp(-((x - 0.55) ** 2) / 0.08) * (u - fd.min_value(1.6 * t, 0.8) * (0.7 + 0.6 * y)) ** 2 * fd.dx(degree=3)


def build(cells=142, has_forms=True):
    V, parameters, equation, cold, run = sheet(cells)
    power = hdsa.TimeSeries(KNOTS, len(HEATERS), (0, 12))
    forms = hdsa.TransientModel(
        V, lambda u, _, v, z, t: equation(u, v, z), power, 0, TIMES, bcs=[cold], parameters=parameters
    )
    model = hdsa.TapedModel(V, run, power, TIMES, parameters, names=["heat"], forms=forms if has_forms else None)
    return hdsa.Problem(model, hdsa.Functional(model, miss, regularization=2e-5))


if __name__ == "__main__":
    surrogate = hdsa.train(build(), parameters=NOMINAL)
    result = surrogate.solve(SHIFTS[0], fom_runs=2).validate()
    result.report(sys.argv[1] if len(sys.argv) > 1 else "out/irksome_curing", "Curing a sheet")
    if surrogate.problem.comm.rank == 0:
        print(result)
