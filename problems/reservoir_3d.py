"""Keep a reservoir's deep water supplied with oxygen, from six diffusers, as the wind drives a current.

Usage: mpiexec -n RANKS python reservoir_3d.py [OUTPUT FOLDER] [UNKNOWNS]
From 5000 unknowns on, the model, its adjoint and the priors get iterative solvers without being told.
"""

import sys

import firedrake as fd
import numpy as np

import hdsa_fe as hdsa

CALM, WINDY = (0.3, 0.0), (1.2, 0.8)
DIFFUSERS = [(east, north, 0.2) for east in (0.25, 0.5, 0.75) for north in (0.3, 0.7)]


def reservoir(unknowns):
    # An extruded mesh takes next to no time or memory, where a cube of tetrahedra would be built on one rank.
    cells = max(round(unknowns ** (1 / 3)) - 1, 2)
    mesh = fd.ExtrudedMesh(fd.UnitSquareMesh(cells, cells), cells)
    space, x, dx = fd.FunctionSpace(mesh, "CG", 1), fd.SpatialCoordinate(mesh), fd.dx(degree=2)
    plumes = [fd.Function(space).interpolate(fd.exp(-30 * (x - fd.Constant(place)) ** 2)) for place in DIFFUSERS]

    # The wind overturns the water along the reservoir, and turns it in a gyre.
    wind, (east, north, up) = fd.Constant(CALM), fd.pi * x
    roll = fd.as_vector([-fd.sin(east) * fd.cos(up), 0, fd.cos(east) * fd.sin(up)])
    gyre = fd.as_vector([fd.sin(east) * fd.cos(north), -fd.cos(east) * fd.sin(north), 0])
    vectors = fd.VectorFunctionSpace(mesh, "CG", 1)
    current = sum(wind[k] * fd.Function(vectors).interpolate(shape) for k, shape in enumerate((roll, gyre)))

    def transport(u, u_t, v, rates, t):
        balance = u_t + fd.dot(current, fd.grad(u)) - fd.dot(rates, fd.as_vector(plumes))
        return (balance * v + 0.02 * fd.dot(fd.grad(u), fd.grad(v))) * dx

    def consumption(u, v):
        return 1.5 * u / fd.sqrt(1 + u**2) * v * dx

    times = np.linspace(0, 2, 25)
    rates = hdsa.TimeSeries(times[::3], len(DIFFUSERS), bounds=(0, 20))
    model = hdsa.TransientModel(
        space, transport, rates, x[2], times, explicit=consumption, substeps=2, parameters=wind, names=["oxygen"]
    )
    return hdsa.Problem(model, hdsa.Tracking(model, 1.0, weight=model.row(1 - x[2]), regularization=1e-5))


def trained(problem):
    return hdsa.train(problem, parameters=hdsa.Box((0.15, -0.2), (1.4, 1.0)))


if __name__ == "__main__":
    problem = reservoir(int(sys.argv[2]) if len(sys.argv) > 2 else 50_000)
    result = trained(problem).solve(WINDY, fom_runs=1).validate()
    result.report(sys.argv[1] if len(sys.argv) > 1 else "out/reservoir_3d", "Aerating a reservoir")
    fd.PETSc.Sys.Print(result)
