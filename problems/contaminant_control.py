"""The paper's first experiment: neutralise a plume before it reaches a protected zone.

Usage: python contaminant_control.py [OUTPUT FOLDER] [MESH]
"""

import sys
from importlib.resources import files

import firedrake as fd
import numpy as np

import hdsa_fe as hdsa

folder = sys.argv[1] if len(sys.argv) > 1 else "out/contaminant_control"
mesh = fd.Mesh(sys.argv[2] if len(sys.argv) > 2 else str(files("hdsa_fe.applications.contaminant") / "canyon.msh"))
scalar = fd.FunctionSpace(mesh, "CG", 1)
x = fd.SpatialCoordinate(mesh)


def bump(center, sharpness):
    return fd.Function(scalar).interpolate(fd.exp(-sharpness * ((x[0] - center[0]) ** 2 + (x[1] - center[1]) ** 2)))


columns = {
    0.1: (0.5, 0.9, 1.1),
    0.3: (0.7, 0.9, 1.1),
    0.5: (0.3, 0.5, 0.7),
    0.7: (0.7,),
    0.9: (0.3, 1.1),
    1.1: (0.7, 0.9),
}
injectors = fd.as_vector([50 * bump((east, north), 1000) for east in columns for north in columns[east]])

# The wind's four parameters are all that changes between training and use.
xi = fd.Constant((1.0, 1.0, 10.0, 75.0))
turn, along, across = -fd.pi / 180 * xi[3] * x[0] / 1.2, 4 * xi[0], 2 * xi[1] * fd.sin(xi[2] * fd.pi * x[0])
wind = fd.as_vector([along * fd.cos(turn) - across * fd.sin(turn), along * fd.sin(turn) + across * fd.cos(turn)])


def transport(u, u_t, v, rates, t):
    drift = fd.inner(u_t + fd.dot(fd.grad(u), wind), v) + 0.1 * fd.inner(fd.grad(u), fd.grad(v))
    return drift * fd.dx(degree=4) - fd.dot(rates, injectors) * v[1] * fd.dx


def reaction(u, v):
    return 2 * u[0] * u[1] * (v[0] + v[1]) * fd.dx


# The decision is each injector's rate, the paper's q².
times = np.linspace(0, 0.4, 101)
rates = hdsa.TimeSeries(times[1:], 14, bounds=(0, None), training_range=(0, 100), start=0)
initial = [50 * bump((0.05, 0.85), 50), 0]
model = hdsa.TransientModel(
    scalar * scalar, transport, rates, initial, times, explicit=reaction, parameters=xi, names=["plume", "agent"]
)
objective = hdsa.Tracking(model, field="plume", weight=bump((0.9, 0.35), 10).dat.data_ro, regularization=1e-5)

product = hdsa.Pointwise("plume", "agent")
equations = {"plume": [hdsa.Linear("plume"), product], "agent": [hdsa.Linear("agent"), product, hdsa.Input()]}
surrogate = hdsa.train(hdsa.Problem(model, objective), hdsa.OperatorInference(equations), runs=5)

result = surrogate.solve(parameters=(1.5, 1.5, 8, 50), fom_runs=1).validate()
result.report(folder, "Contaminant control")
fd.PETSc.Sys.Print(result)
