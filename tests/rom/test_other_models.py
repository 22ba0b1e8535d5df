import firedrake as fd
import numpy as np
import pytest

import hdsa_fe as hdsa
from tests.helpers import WIND, array_model, reaction_problem

pytestmark = pytest.mark.parallel


def test_a_flow_map_learns_a_travelling_wave_and_survives_a_file(folder):
    x, times = np.linspace(0, 3, 40), np.linspace(0, 1, 5)
    model = array_model(lambda z, _: (2 + z[0]) * np.sin(x - z[1] - times[:, None]), 40, times)
    problem = hdsa.Problem(model, hdsa.Tracking(model, model.solve([0.3, -0.2])))
    surrogate = hdsa.train(problem, hdsa.FlowMap(epochs=300), 24)
    assert surrogate.model.diagnostics["held_out_error"] < 0.03
    assert np.allclose(surrogate.optimum.decision, [0.3, -0.2], atol=0.05)
    assert hdsa.check_derivatives(hdsa.ReducedProblem(surrogate.model, problem.objective)).passed
    surrogate.save(folder / "s.h5")
    loaded = hdsa.Surrogate.load(folder / "s.h5", problem)
    assert np.array_equal(loaded.model.predict(np.zeros(2)), surrogate.model.predict(np.zeros(2)))


def test_a_response_surface_is_exact_for_a_quadratic_map():
    model = array_model(lambda z, _: np.array([1, z[0], z[1], z[0] * z[1], z[0] ** 2, 2.0]))
    reduced = hdsa.train(hdsa.Problem(model), hdsa.ResponseSurface(), 10).model
    assert np.allclose(reduced.predict(np.array([0.7, -0.4])), model.solve([0.7, -0.4]), atol=1e-5)
    assert hdsa.check_derivatives(hdsa.ReducedProblem(reduced, hdsa.Tracking(model, 0.3))).passed


def test_simplified_physics_has_exact_derivatives_in_time(problem):
    cheap = reaction_problem(mesh=problem.model.mesh, rate=1.0).model
    decision = cheap.decisions.design(1, np.random.default_rng(0))[0]
    reduced = hdsa.train(hdsa.Problem(problem.model), hdsa.SimplifiedPhysics(cheap, WIND)).model
    assert np.allclose(reduced.predict(decision), cheap.solve(decision, WIND))
    assert hdsa.check_derivatives(hdsa.ReducedProblem(reduced, problem.objective)).passed


def test_a_steady_form_gets_a_learned_model_and_any_objective():
    space = fd.FunctionSpace(fd.UnitIntervalMesh(12), "CG", 3)
    (x,), decay = fd.SpatialCoordinate(space.mesh()), fd.Constant(1.0)

    def residual(u, v, z):
        return (u.dx(0) * v.dx(0) + (decay * u + u**3 - z[0] - z[1] * x) * v) * fd.dx

    model = hdsa.SteadyModel(
        space, residual, hdsa.Vector(2, (-5, 9)), bcs=fd.DirichletBC(space, 0, 1), parameters=decay
    )
    objective = hdsa.Functional(model, lambda u, t: fd.cosh(u - x) * fd.dx, regularization=1e-4)
    result = hdsa.train(hdsa.Problem(model, objective), hdsa.ResponseSurface(3)).solve(3.0, 6).validate()
    best = hdsa.minimize(model.twin(objective, 3.0), result.rom_decision, tolerance=1e-12)
    assert result.objective_value - best.value < 0.05 * (result.rom_objective_value - best.value)
