"""Nothing that a UFL model skips may change its answer."""

import firedrake as fd
import numpy as np
import pytest

import hdsa_fe as hdsa
from hdsa_fe.fom.forms.analysis import degree
from tests.helpers import warns

pytestmark = pytest.mark.parallel
SPACE = fd.FunctionSpace(fd.UnitIntervalMesh(8), "CG", 1)
(X,) = fd.SpatialCoordinate(SPACE.mesh())


def heated(source, steps=100, **options):
    def residual(u, u_t, v, z, t):
        return ((u_t - source(u, z, t)) * v + u.dx(0) * v.dx(0)) * fd.dx

    return hdsa.TransientModel(SPACE, residual, hdsa.Vector(1, (0, 2)), 0, np.linspace(0, 1, steps + 1), **options)


def test_the_degree_comes_from_the_structure():
    u, v = fd.Function(SPACE), fd.TestFunction(SPACE)
    expected = {
        fd.sin(X) * u.dx(0): 1,
        fd.conditional(X < 0.5, u, 2 * u) / (1 + X): 1,
        (1 + u) ** 3: 3,
        fd.conditional(u < 0.3, 1, 0): np.inf,
        fd.sign(u): np.inf,
        abs(u): np.inf,
        fd.max_value(u, 0): np.inf,
        1 / u: np.inf,
    }
    assert [degree(term * v * fd.dx, [u]) for term in expected] == list(expected.values())


def test_a_thermostat_stops_heating():
    with warns("condition on the state"):
        states = heated(lambda u, z, t: z[0] * fd.conditional(u < 0.3, 1, 0)).solve([1.1])
    assert np.allclose(states[-1], 0.3, atol=0.012)


def test_switches_in_the_decision_and_in_time_are_followed():
    model = heated(lambda u, z, t: fd.conditional(z[0] > 1, 3, 1) * fd.conditional(t < 0.5, 1, 0), steps=10)
    assert np.allclose(model.solve([0.5])[-1], 0.5) and np.allclose(model.solve([1.5])[-1], 1.5)


def test_a_coefficient_that_the_boundary_s_clock_moves_is_followed():
    clock = fd.Constant(0.0)

    def bcs(time):
        clock.assign(time)
        return []

    states = heated(lambda u, z, t: clock + 0 * z[0], steps=50, bcs=bcs).solve([0.0])
    assert np.allclose(states[-1], 0.5, atol=0.011)


def test_boundary_conditions_may_move_to_other_nodes():
    left, right = fd.DirichletBC(SPACE, 1, 1), fd.DirichletBC(SPACE, 2, 2)
    model = heated(lambda u, z, t: z[0], steps=10, theta=1, bcs=lambda time: left if time < 0.55 else right)
    last, places = model.solve([0.0])[-1], model.row(X)
    assert np.allclose(last[places == 1], 2) and (last[places == 0] > 1.1).all()


def test_a_kept_matrix_follows_a_coefficient_that_was_changed_between_runs():
    decay = fd.Constant(0.0)
    model = heated(lambda u, z, t: z[0] - decay * u)
    assert np.allclose(model.solve([1.0])[-1], 1)
    decay.assign(2.0)
    assert np.allclose(model.solve([1.0])[-1], (1 - np.exp(-2)) / 2, rtol=1e-4)


def rod(bcs, load=1, **options):
    residual = lambda u, v, z: (u.dx(0) * v.dx(0) + (u - z[0] * load) * v) * fd.dx  # noqa: E731
    return hdsa.SteadyModel(SPACE, residual, hdsa.Vector(1, (-3, 3)), bcs=bcs, **options)


def test_models_that_differ_have_different_keys():
    rising, falling = (fd.Function(SPACE).interpolate(shape) for shape in (X, 1 - X))
    models = [
        rod(()),
        *(rod(fd.DirichletBC(SPACE, value, side)) for value in (0, 1, -1) for side in (1, 2)),
        rod((), rising),
        rod((), falling),
        rod((), guess=1),
        rod((), solver_parameters={"ksp_type": "cg", "pc_type": "jacobi", "ksp_rtol": 1e-3}),
    ]
    assert len({model.fingerprint(None) for model in models}) == len(models)
    assert rod((), solver_parameters={"snes_monitor": None}).fingerprint(None) == models[0].fingerprint(None)


@pytest.mark.parametrize("substeps", [1, 3])
def test_a_run_is_checked_against_the_equations(substeps):
    model, decision = heated(lambda u, z, t: z[0] * X - u**3, steps=6, substeps=substeps), np.array([1.5])
    states = model.solve(decision)
    assert model.explains(states, decision, None)
    assert not model.explains(states, 1.001 * decision, None)
    states[-1] *= 1.001
    assert not model.explains(states, decision, None)


def test_point_sensors_keep_their_curvature():
    mesh = fd.UnitSquareMesh(4, 4)
    space, (x, y) = fd.FunctionSpace(mesh, "CG", 1), fd.SpatialCoordinate(mesh)
    model = hdsa.SteadyModel(space, lambda u, v, z: (u - z[0] * x - z[1] * y) * v * fd.dx, hdsa.Vector(2, (0, 1)))
    places = np.array([[0.3, 0.4], [0.9, 0.2]])
    sensors = fd.FunctionSpace(fd.VertexOnlyMesh(mesh, places), "DG", 0)

    def misfit(quantity):
        return hdsa.Functional(
            model, lambda u, t: (fd.interpolate(quantity(u), sensors) - 0.3) ** 2 * fd.dx(sensors.mesh())
        )

    linear, cubed = misfit(lambda u: u), misfit(lambda u: u**3)
    assert linear.quadratic and not cubed.quadratic
    assert np.allclose(model.twin(linear).at([0.5, 0.5]).hessian()(np.eye(2)), 2 * places.T @ places)
    assert hdsa.check_derivatives(model.twin(cubed)).passed
    result = hdsa.train(hdsa.Problem(model, linear), hdsa.ResponseSurface(1), 5).solve()
    assert np.allclose(result.decision, np.linalg.solve(places, [0.3, 0.3]), atol=1e-3)


def test_a_parameter_in_the_objective_is_today_s():
    goal = fd.Constant(1.0)
    model = rod((), parameters=goal)
    objective = hdsa.Functional(model, lambda u, t: goal * (u - goal) ** 2 * fd.dx)
    surrogate = hdsa.train(hdsa.Problem(model, objective), hdsa.ResponseSurface(1), 4, 1.0)
    for stale in (0.5, 2.5):
        goal.assign(stale)
        result = surrogate.solve(2.0)
        goal.assign(stale)
        assert result.rom_decision == pytest.approx(2, abs=1e-4)
        assert result.validate().objective_value < 1e-7


def test_the_key_does_not_depend_on_what_the_constants_held_when_the_form_was_made():
    def key(first, second):
        factors = fd.Constant(first), fd.Constant(second)
        model = rod(
            (), factors[0] * factors[1], parameters=lambda values: list(map(fd.Constant.assign, factors, values))
        )
        return model.fingerprint(np.array([2.0, 3.0]))

    assert key(1.0, 9.0) == key(9.0, 1.0)
