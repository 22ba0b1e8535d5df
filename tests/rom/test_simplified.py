"""Cheaper models as reduced ones: on other meshes, at other times, and without forms."""

import firedrake as fd
import numpy as np
import pytest

import hdsa_fe as hdsa
from tests.helpers import array_model, rod, through_the_chain, true_optimum

pytestmark = pytest.mark.parallel


def reduced(full, cheap, parameters=None):
    return hdsa.train(hdsa.Problem(full), hdsa.SimplifiedPhysics(cheap), parameters=parameters).model


def conduction(cells, heating):
    space = fd.FunctionSpace(fd.UnitSquareMesh(cells, cells), "CG", 1)

    def residual(u, v, z):
        return (fd.exp(z) * fd.dot(fd.grad(u), fd.grad(v)) + (u**3 - heating) * v) * fd.dx(degree=4)

    return hdsa.SteadyModel(
        space, residual, hdsa.Field(space, (-1, 1)), bcs=fd.DirichletBC(space, 0, 1), parameters=heating
    )


def test_a_coarse_mesh_takes_a_field_and_today_s_parameters():
    fine, coarse = (conduction(cells, fd.Constant(1.0)) for cells in (6, 3))
    model = reduced(fine, coarse, 3.0)
    own = coarse.function(coarse.solve(coarse.decisions.points[:, 0], 3.0)[0])
    assert np.allclose(model.predict(fine.decisions.points[:, 0])[0], fine.row(own))
    assert hdsa.check_derivatives(hdsa.ReducedProblem(model, hdsa.Tracking(fine, 0.5))).passed


def test_a_coarse_mesh_with_long_steps_reaches_the_full_model_s_optimum(folder):
    fine, coarse = rod(cells=24), rod(times=np.linspace(0, 1, 5), cells=6, substeps=2)
    problem = hdsa.Problem(fine, hdsa.Tracking(fine, 1.0, regularization=1e-3))
    result = through_the_chain(problem, folder, 0.2, 0.5, hdsa.SimplifiedPhysics(coarse))
    assert result.objective_value < min(result.rom_objective_value, 1.01 * true_optimum(result))


def test_a_function_on_a_grid_stands_in_for_forms(folder):
    """The cheap model is the exact solution without the cubic term."""
    space, decay = fd.FunctionSpace(fd.UnitIntervalMesh(10), "CG", 2), fd.Constant(1.0)
    decisions, grid = hdsa.Vector(2, (0, 2)), np.linspace(0, 1, 21)

    def residual(u, v, z):
        return (u.dx(0) * v.dx(0) / (1 + z[1] ** 2) + (0.3 * u**3 - decay * z[0]) * v) * fd.dx

    full = hdsa.SteadyModel(space, residual, decisions, bcs=fd.DirichletBC(space, 0, 1), parameters=decay)
    cheap = array_model(
        lambda z, today: today * z[0] * (1 + z[1] ** 2) * (grid - grid**2 / 2), grid=[grid], decisions=decisions
    )
    problem = hdsa.Problem(full, hdsa.Tracking(full, 0.5, regularization=1e-2))
    result = through_the_chain(problem, folder, 1.0, 2.0, hdsa.SimplifiedPhysics(cheap), runs=6)
    assert result.objective_value == pytest.approx(true_optimum(result), rel=1e-3)
    at_bounds = result.surrogate.model.linearize(np.array([2.0, 0.0])).tangent(np.eye(2))
    (x,) = fd.SpatialCoordinate(full.mesh)
    assert np.allclose(at_bounds[:, 0], [full.row(x - x**2 / 2), full.row(0)], atol=1e-7)


def test_models_that_do_not_fit_are_refused():
    full, many = rod(), hdsa.Vector(31, (0, 1))
    for cheap, word in [
        (rod(names=["other"]), "fields"),
        (rod(times=[0, 0.5]), "reach as far"),
        (rod(hdsa.TimeSeries([0, 1], 2, (0, 1))), "same knots"),
        (array_model(None, decisions=many), "limited to 30"),
        (array_model(None, times=[0, 1], size=4, decisions=full.decisions), "fields"),
        (lambda z: z, "takes a model"),
    ]:
        with pytest.raises(hdsa.InputError, match=word):
            reduced(full, cheap)
