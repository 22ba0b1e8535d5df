"""Treat a plume before it reaches an intake: upwind DG under explicit Runge-Kutta steps. The data are synthetic.

Three dosing stations make it decay. The parameters are the angle of the current, and the strength of an eddy in it.
"""

import firedrake as fd
import numpy as np

import hdsa_fe as hdsa

TIMES, KNOTS = np.linspace(0, 0.8, 11), np.linspace(0, 0.8, 5)
NOMINAL, SHIFTS = [0.0, 0.2], [[0.25, 0.35], [-0.2, 0.05]]
STATIONS = [(0.4, 0.35), (0.45, 0.65), (0.62, 0.5)]


def transport(cells, limited=False):
    """Return the space, the parameters and the loop."""
    mesh = fd.UnitSquareMesh(cells, cells, quadrilateral=True)
    V, (x, y), parameters = fd.FunctionSpace(mesh, "DQ", 1), fd.SpatialCoordinate(mesh), fd.Constant(NOMINAL)
    angle, eddy = parameters
    current = 0.7 * fd.as_vector([fd.cos(angle), fd.sin(angle)]) + eddy * fd.as_vector([0.5 - y, x - 0.5])
    normal = fd.dot(current, fd.FacetNormal(mesh))
    outgoing, substeps = (normal + abs(normal)) / 2, cells // 3
    spots = [fd.Function(V).interpolate(fd.exp(-((x - a) ** 2 + (y - b) ** 2) / 0.02)) for a, b in STATIONS]
    doses = [fd.Function(fd.FunctionSpace(mesh, "R", 0)) for _ in STATIONS]
    q, stage, rate, phi, dt = fd.Function(V), fd.Function(V), fd.Function(V), fd.TestFunction(V), TIMES[1] / substeps
    decay = sum(dose * spot for dose, spot in zip(doses, spots, strict=True))
    flux = outgoing("+") * stage("+") - outgoing("-") * stage("-")
    load = stage * (fd.dot(current, fd.grad(phi)) - decay * phi) * fd.dx - outgoing * stage * phi * fd.ds
    problem = fd.LinearVariationalProblem(
        fd.TrialFunction(V) * phi * fd.dx, load - fd.jump(phi) * flux * fd.dS, rate, constant_jacobian=True
    )
    options = {"ksp_type": "preonly", "pc_type": "bjacobi", "sub_pc_type": "ilu"}
    solver, limiter = fd.LinearVariationalSolver(problem, solver_parameters=options), fd.VertexBasedLimiter(V)

    def run(z):
        q.interpolate(fd.exp(-((x - 0.2) ** 2) / 0.01 - (y - 0.5) ** 2 / 0.05))
        yield q
        for step in range(substeps * (len(TIMES) - 1)):
            for dose, value in zip(doses, z((step + 0.5) * dt), strict=True):
                dose.assign(value)
            stage.assign(q)
            solver.solve()
            stage.assign(q + dt * rate)
            solver.solve()
            q.assign((q + stage + dt * rate) / 2)
            if limited:
                limiter.apply(q)
            if (step + 1) % substeps == 0:
                yield q

    return V, parameters, run


def exposure(q, t):
    x, y = fd.SpatialCoordinate(q.ufl_domain())
    return 100 * fd.exp(-((x - 0.8) ** 2) / 0.02 - (y - 0.5) ** 2 / 0.2) * q**2 * fd.dx(degree=3)


def build(cells=72, limited=False):
    V, parameters, run = transport(cells, limited)
    model = hdsa.TapedModel(V, run, hdsa.TimeSeries(KNOTS, len(STATIONS), (0, 12)), TIMES, parameters)
    return hdsa.Problem(model, hdsa.Functional(model, exposure, regularization=2e-3))
