"""Calm the wake of a cylinder in a gust, by spinning it and by suction. The flow is a pressure-correction loop.

Usage: python cylinder_wake.py [OUTPUT FOLDER]. The data are synthetic. `flow` is plain Firedrake, and runs without
hdsa-fe. The parameters are the far field's velocity: training has it head on, and today it is faster and from below.
"""

import sys

import firedrake as fd
import numpy as np

import hdsa_fe as hdsa

TIMES, KNOTS = np.linspace(0, 6, 13), np.linspace(0, 6, 5)
NOMINAL, SHIFTS = [1.0, 0.0], [[1.15, 0.25], [0.85, -0.2]]
WALL, INFLOW, OUTFLOW = 1, 2, 3


def around_cylinder(cells):
    """Return rings of cells around a cylinder of diameter 1. They widen outwards, and most of all downstream."""
    tube = fd.CylinderMesh(2 * cells, cells)  # its height becomes the distance from the wall
    x, facets = fd.SpatialCoordinate(tube), fd.FunctionSpace(tube, "HDiv Trace", 0)
    sides = [fd.And(x[2] > 1 - 1e-6, side) for side in (x[0] < 0.4, x[0] >= 0.4)]
    tube = fd.RelabeledMesh(
        tube, [fd.Function(facets).interpolate(fd.conditional(s, 1, 0)) for s in sides], [INFLOW, OUTFLOW]
    )
    x = fd.SpatialCoordinate(tube)
    flat = 0.5 * 12 ** x[2] * fd.as_vector([x[0], x[1]]) + fd.as_vector([2 * x[2] ** 3, 0])
    return fd.Mesh(fd.Function(fd.VectorFunctionSpace(tube, "CG", 1, dim=2)).interpolate(flat))


def flow(cells, substeps=4):
    """Return the spaces, the far field, and the loop of an incremental pressure correction at Re = 60."""
    mesh = around_cylinder(cells)
    V, Q, x = fd.VectorFunctionSpace(mesh, "CG", 2), fd.FunctionSpace(mesh, "CG", 1), fd.SpatialCoordinate(mesh)
    far, nu, dt = fd.Constant(NOMINAL), 1 / 60, float(TIMES[1]) / substeps
    w, v, r, q = fd.TrialFunction(V), fd.TestFunction(V), fd.TrialFunction(Q), fd.TestFunction(Q)
    u, star, wall, p, change = fd.Function(V), fd.Function(V), fd.Function(V), fd.Function(Q), fd.Function(Q)

    def solver(a, L, unknown, bcs=(), **options):
        problem = fd.LinearVariationalProblem(a, L, unknown, bcs, constant_jacobian=not options)
        return fd.LinearVariationalSolver(problem, solver_parameters=options or {"pc_type": "cholesky"})

    a = (fd.dot(w / dt + fd.grad(w) * u, v) + nu * fd.inner(fd.grad(w), fd.grad(v))) * fd.dx
    bcs = [fd.DirichletBC(V, far, INFLOW), fd.DirichletBC(V, wall, WALL)]
    momentum = solver(
        a, fd.dot(u / dt - fd.grad(p), v) * fd.dx, star, bcs, ksp_type="gmres", pc_type="bjacobi", ksp_rtol=1e-9
    )
    pressure = solver(
        fd.dot(fd.grad(r), fd.grad(q)) * fd.dx, -fd.div(star) * q / dt * fd.dx, change, fd.DirichletBC(Q, 0, OUTFLOW)
    )
    correction = solver(fd.dot(w, v) * fd.dx, fd.dot(star - dt * fd.grad(change), v) * fd.dx, u)
    turning, sucking = (fd.Function(V).interpolate(shape) for shape in (2 * fd.perp(x), -x * (1 + 2 * x[0])))

    def run(z):
        u.interpolate(far * (1 - fd.exp(1 - 4 * fd.dot(x, x))))
        p.assign(0.0)
        yield u, p
        for step in range(1, substeps * (len(TIMES) - 1) + 1):
            spin, suction = z(step * dt)
            wall.interpolate(spin * turning + suction * sucking)
            momentum.solve()
            pressure.solve()
            correction.solve()
            p.assign(p + change)
            if step % substeps == 0:
                yield u, p

    return V, Q, far, run


def wake(u):
    """Return how far the flow behind the cylinder is from a straight one of speed 1."""
    x = fd.SpatialCoordinate(u.ufl_domain())
    return fd.exp(-((x[0] - 2) ** 2) / 2 - x[1] ** 2) * ((u[0] - 1) ** 2 + u[1] ** 2) * fd.dx(degree=6)


def build(cells=34):
    V, Q, far, run = flow(cells)
    controls = hdsa.TimeSeries(KNOTS, ["spin", "suction"], ([-2, 0], [2, 2]))
    model = hdsa.TapedModel(V * Q, run, controls, TIMES, far, names=["velocity", "pressure"])
    return hdsa.Problem(model, hdsa.Functional(model, lambda state, t: wake(fd.split(state)[0]), regularization=0.05))


if __name__ == "__main__":
    surrogate = hdsa.train(build(), parameters=NOMINAL)
    result = surrogate.solve(SHIFTS[0], fom_runs=2).validate()
    result.report(sys.argv[1] if len(sys.argv) > 1 else "out/cylinder_wake", "A cylinder's wake in a gust")
    if surrogate.problem.comm.rank == 0:
        print(result)
