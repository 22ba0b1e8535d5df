"""The problems behind the kinds of file that 6e9f06b added. Their code is part of those files' keys: never edit it."""

import firedrake as fd
import numpy as np

import hdsa_fe as hdsa
from tests.promises import cases

BOX, SHIFT = hdsa.Box([0.4], [1.2]), 0.5
MEMBERS = hdsa.Members([[0.6], [1.0], [1.1]], [1, 2, 1])
UNCERTAIN = hdsa.Uncertain([0.8], 0.2, ["speed"])
#: The plain parameters at which stored predictions are compared.
PREDICTED_AT = np.array([0.9])


def heated_rod():
    space, flow = fd.FunctionSpace(fd.UnitIntervalMesh(8), "CG", 1), fd.Constant(0.0)
    (x,) = fd.SpatialCoordinate(space.mesh())

    def residual(u, u_t, v, z, t):
        return ((u_t + flow * u.dx(0) + u**2 - z[0] * (1 + x)) * v + 0.1 * u.dx(0) * v.dx(0)) * fd.dx

    times, cold_end = np.linspace(0, 1, 9), fd.DirichletBC(space, 0, 1)
    model = hdsa.TransientModel(
        space, residual, hdsa.TimeSeries(times[::2], 1, (0, 2)), 0, times, bcs=cold_end, parameters=flow
    )
    return hdsa.Problem(model, hdsa.Tracking(model, 0.4, regularization=1e-3))


def source():
    space, decay = fd.FunctionSpace(fd.UnitSquareMesh(3, 3), "CG", 1), fd.Constant(0.0)

    def residual(u, v, z):
        return (fd.dot(fd.grad(u), fd.grad(v)) + (decay * u - z) * v) * fd.dx

    field = hdsa.Field(space, bounds=(0, 4))
    model = hdsa.SteadyModel(space, residual, field, bcs=fd.DirichletBC(space, 0, 1), parameters=decay)
    return hdsa.Problem(model, hdsa.Tracking(model, 0.5, regularization=1e-3))


#: For each stored surrogate: its problem, its reduction, and the parameters of training.
SURROGATES = {
    "steady_projection": (cases.plate, hdsa.Projection, cases.OFFLINE),
    "field_projection": (source, hdsa.Projection, cases.OFFLINE),
    "projection_over_a_range": (heated_rod, hdsa.Projection, BOX),
    "inference_over_a_range": (heated_rod, hdsa.OperatorInference, BOX),
    "surface_over_a_range": (cases.wave, hdsa.ResponseSurface, BOX),
}
RANGE_TRAINING = cases.SURFACE, 8, BOX


def online_phases(plan):
    """Return each campaign's stored surrogate, its parameters and its budget. `plan` is the folder of a result."""
    return {
        "members": ("surface_over_a_range", MEMBERS, 6),
        "uncertain": ("surface_over_a_range", UNCERTAIN, 3),
        "replan": ("inference_over_a_range", hdsa.Replan(plan, SHIFT, [1.1]), 3),
    }


def answer(campaign, request):
    """Tell a campaign the result of one of its requests."""
    model = campaign.problem.model
    campaign.tell(request.name, model.space.gather(model.solve(request.decision, request.parameters)))
