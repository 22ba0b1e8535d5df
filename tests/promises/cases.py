"""The problems behind the stored files of each release. Their code is part of those files' keys: never edit it."""

import firedrake as fd
import meshio
import numpy as np

import hdsa_fe as hdsa

OFFLINE, ONLINE = 0.5, 1.0
TRAINING_RUNS = 6
CONTAMINANT = """
mesh = "square.msh"
injectors = [[0.4, 0.5], [0.6, 0.4]]
training_runs = 3
[physics]
steps = 8
duration = 0.2
injector_sharpness = 20
injector_height = 1
release_height = 5
release_sharpness = 10
release_center = [0.3, 0.6]
"""
WILDFIRE = "training_runs = 6\n[landscape]\ncell_size = 600\n[physics]\nhours = 3\n[basis]\nmodes = 6\n"


def rod(reaction=1.0):
    space = fd.FunctionSpace(fd.UnitIntervalMesh(8), "CG", 1)
    (x,) = fd.SpatialCoordinate(space.mesh())
    flow = fd.Constant(0.0)

    def residual(u, u_t, v, z, t):
        balance = u_t + flow * u.dx(0) + reaction * u**2 - z[0] - z[1] * x
        return (balance * v + 0.1 * u.dx(0) * v.dx(0)) * fd.dx

    times = np.linspace(0, 1, 9)
    cold_end = fd.DirichletBC(space, 0, 1)
    heating = hdsa.Vector(2, (0, 2))
    model = hdsa.TransientModel(space, residual, heating, 0, times, bcs=cold_end, substeps=2, parameters=flow)
    return hdsa.Problem(model, hdsa.Tracking(model, 0.4, regularization=1e-3))


def plate():
    space = fd.FunctionSpace(fd.UnitSquareMesh(3, 3), "CG", 2)
    x, y = fd.SpatialCoordinate(space.mesh())
    decay = fd.Constant(0.0)

    def residual(u, v, z):
        return (fd.dot(fd.grad(u), fd.grad(v)) + (decay * u + u**3 - z[0] * x - z[1] * y) * v) * fd.dx

    heating = hdsa.Vector(2, (0, 4))
    model = hdsa.SteadyModel(space, residual, heating, bcs=fd.DirichletBC(space, 0.1, 1), parameters=decay)
    return hdsa.Problem(model, hdsa.Tracking(model, 0.5, regularization=1e-3))


def travelling_wave(decision, parameters):
    places, times = np.linspace(0, 3, 12), np.linspace(0, 1, 4)
    return (2 + decision[0]) * np.sin(places - decision[1] - parameters * times[:, None])


def wave(kind="function", folder="work"):
    space = hdsa.StateSpace.from_arrays(grid=[np.linspace(0, 3, 12)], times=np.linspace(0, 1, 4))
    decisions = hdsa.Vector(2, (-1, 1))
    if kind == "command":
        model = hdsa.CommandModel(["./wave", "--quiet"], space, decisions, folder)
    else:
        function = travelling_wave if kind == "function" else None
        model = hdsa.ArrayModel(function, space, decisions, settings={"version": 3})
    target = space.scatter(travelling_wave([0.3, -0.2], ONLINE))
    return hdsa.Problem(model, hdsa.Tracking(model, target))


#: For each stored surrogate: its problem, and its reduction.
SURROGATES = {
    "operator_inference": (rod, lambda: hdsa.OperatorInference()),
    "response_surface": (plate, lambda: hdsa.ResponseSurface()),
    "flow_map": (wave, lambda: hdsa.FlowMap(hidden=(8,), epochs=200)),
    "simplified_physics": (rod, lambda: hdsa.SimplifiedPhysics(rod(reaction=0.5).model, OFFLINE)),
}
STORES = {"rod": rod, "plate": plate, "wave": wave}
CAMPAIGNS = {"absent": lambda: wave("absent"), "command": lambda: wave("command"), "forms": plate}
SURFACE = hdsa.ResponseSurface(1)


def answer(campaign, request):
    """Tell a campaign the result of one of its requests."""
    model = campaign.problem.model
    if isinstance(model, hdsa.SteadyModel):
        campaign.tell(request.name, model.space.gather(model.solve(request.decision, request.parameters)))
    else:
        campaign.tell(request.name, travelling_wave(request.decision, request.parameters))


def write_inputs(folder):
    """Write the files that the command line's cases read."""
    points = np.stack(np.meshgrid(*[np.linspace(0, 1.2, 6)] * 2), -1).reshape(-1, 2)
    corners = np.array([6 * row + column for row in range(5) for column in range(5)])[:, None]
    triangles = np.vstack([corners + np.array([0, 1, 7]), corners + np.array([0, 7, 6])])
    meshio.write(
        folder / "square.msh", meshio.Mesh(np.pad(points, ((0, 0), (0, 1))), [("triangle", triangles)]), "gmsh22"
    )
    (folder / "contaminant.toml").write_text(CONTAMINANT)
    (folder / "wildfire.toml").write_text(WILDFIRE)
