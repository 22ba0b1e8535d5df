import firedrake as fd
import numpy as np
import pytest
from pyadjoint import taylor_test

import hdsa_fe as hdsa
from hdsa_fe.spaces.finite_elements import set_row
from tests.helpers import WIND, reaction_problem

pytestmark = pytest.mark.parallel


def manufactured(times, theta=0.5):
    """u = (1 + x²) cos t solves this exactly in space, with moving boundary values and a nonlinear term."""
    space = fd.FunctionSpace(fd.UnitIntervalMesh(6), "CG", 2)
    (x,) = fd.SpatialCoordinate(space.mesh())

    def residual(u, u_t, v, z, t):
        source = -(1 + x**2) * fd.sin(t) - 2 * fd.cos(t) + ((1 + x**2) * fd.cos(t)) ** 3
        return ((u_t + z[0] * u**3 - source) * v + u.dx(0) * v.dx(0)) * fd.dx

    clock = fd.Constant(0.0)
    edge = fd.DirichletBC(space, (1 + x**2) * fd.cos(clock), "on_boundary")

    def bcs(time):
        clock.assign(time)
        return edge

    model = hdsa.TransientModel(space, residual, hdsa.Vector(1, (0, 2)), 1 + x**2, times, bcs=bcs, theta=theta)
    return model, np.outer(np.cos(times), model.row(1 + x**2))


@pytest.mark.parametrize(("theta", "order"), [(0.5, 2), (1.0, 1)])
def test_the_stepper_converges_to_an_exact_solution(theta, order):
    model, exact = manufactured(np.linspace(0, 1, 11), theta)
    errors = [model.space.norm(model.refined(factor).solve([1.0]) - exact) for factor in (2, 4)]
    assert np.log2(errors[0] / errors[1]) == pytest.approx(order, abs=0.15)


def test_the_twin_follows_moving_boundaries_and_uneven_steps():
    model, _ = manufactured(np.array([0, 0.1, 0.25, 0.3, 0.5]))
    objective = hdsa.Functional(model, lambda u, t: (1 + t) * u**4 * fd.dx, regularization=0.1)
    twin = model.twin(objective)
    assert not objective.quadratic
    assert hdsa.check_derivatives(twin).passed
    assert twin.at([0.3]).value == pytest.approx(objective(model.solve([0.3]), [0.3]), rel=1e-9)


def test_every_check_passes_on_a_mixed_problem(problem, surrogate):
    checks = hdsa.verify(problem, surrogate, WIND, refine=lambda factor: reaction_problem(12 * factor))
    assert len(checks) == 10 and checks.passed, checks


def test_twins_of_one_model_keep_their_own_parameters(problem):
    model, objective = problem.model, problem.objective
    decision = model.decisions.design(1, np.random.default_rng(0))[0]
    windy, calm = model.twin(objective, WIND), model.twin(objective, (0, 0))
    first, second = windy.at(decision), calm.at(decision)
    windy.at(2 * decision)
    assert np.allclose(first.gradient, model.twin(objective, WIND).at(decision).gradient, rtol=1e-10, atol=0)
    assert second.value == pytest.approx(objective(model.solve(decision, (0, 0)), decision), rel=1e-10)


@pytest.mark.once
def test_checkpointing_gives_the_same_gradient(problem):
    decision = problem.model.decisions.design(1, np.random.default_rng(0))[0]
    plain, sparing = (problem.model.twin(problem.objective, WIND, checkpoints) for checkpoints in (None, 3))
    for scale in (1, 0.5):
        assert np.allclose(
            sparing.at(scale * decision).gradient, plain.at(scale * decision).gradient, rtol=1e-9, atol=1e-18
        )
    with pytest.raises(hdsa.InputError, match="no Hessian"):
        sparing.at(decision).hessian()


def test_pyadjoint_s_own_taylor_test_accepts_the_functional(problem):
    decision, direction = problem.model.decisions.design(2, np.random.default_rng(0))
    functional = problem.model.twin(problem.objective, WIND).reduced_functional(decision)
    space = functional.controls[0].control.function_space()
    assert taylor_test(functional, *(set_row(fd.Function(space), row) for row in (decision, direction))) > 1.95


def test_unstable_explicit_terms_fall_back_to_newton(problem):
    model, huge = problem.model, np.full(problem.model.decisions.shape, 1500.0)
    coarse, fine = model.solve(huge), model.refined(32).solve(huge)
    assert model.space.norm(coarse - fine) < 0.01 * model.space.norm(fine)
    assert model.twin(problem.objective).at(huge).value == pytest.approx(problem.objective(coarse, huge), rel=1e-8)


def test_nested_solver_options_reach_the_time_stepper(problem):
    options = {"ksp_type": "gmres", "pc_type": "asm", "sub_pc_type": "sor"}
    model, decision = reaction_problem(mesh=problem.model.mesh, solver_parameters=options).model, np.ones((11, 2))
    assert np.allclose(model.solve(decision), problem.model.solve(decision), atol=1e-9)
    assert model._stepper.solver.getSNES().getKSP().getPC().getASMSubKSP()[0].getPC().getType() == "sor"


def test_a_blow_up_is_named_and_the_model_recovers():
    space = fd.FunctionSpace(fd.UnitIntervalMesh(4), "CG", 1)
    model = hdsa.TransientModel(
        space, lambda u, u_t, v, z, t: (u_t - z[0] * u**2) * v * fd.dx, hdsa.Vector(1, (0, 9)), 1, np.linspace(0, 1, 21)
    )
    with pytest.raises(hdsa.DivergenceError, match="diverges"):
        model.solve([9.0])
    assert np.allclose(model.solve([0.5])[-1], 2, rtol=1e-2)


def test_a_decision_can_set_the_initial_state():
    space = fd.FunctionSpace(fd.UnitIntervalMesh(4), "DG", 1)
    model = hdsa.TransientModel(
        space,
        lambda u, u_t, v, z, t: (u_t + u) * v * fd.dx,
        hdsa.Vector(1, (0, 2)),
        lambda z: z[0] ** 2,
        np.linspace(0, 1, 41),
    )
    point = model.twin(hdsa.Tracking(model, times=[1.0])).at([1.5])
    assert point.gradient[0] == pytest.approx(2 * 1.5**3 * np.exp(-2), rel=1e-3)


def test_a_steady_mixed_vector_problem_with_a_field_decision():
    mesh = fd.UnitSquareMesh(4, 4)
    space = fd.VectorFunctionSpace(mesh, "CG", 2) * fd.FunctionSpace(mesh, "CG", 1)
    x = fd.SpatialCoordinate(mesh)

    def residual(state, test, z):
        (u, p), (v, q) = fd.split(state), fd.split(test)
        return (fd.exp(z) * fd.inner(fd.grad(u), fd.grad(v)) - p * fd.div(v) + q * fd.div(u) + p * q) * fd.dx

    field = hdsa.Field(fd.FunctionSpace(mesh, "DG", 0), (-1, 1))
    lid = fd.DirichletBC(space.sub(0), fd.as_vector([x[1], 0]), "on_boundary")
    model = hdsa.SteadyModel(space, residual, field, bcs=lid, names=["velocity", "pressure"])
    assert np.allclose(model.solve(np.zeros(field.shape))[0], model.row(fd.as_vector([x[1], 0]), 0), atol=1e-10)
    assert hdsa.verify(hdsa.Problem(model, hdsa.Tracking(model, field="pressure", regularization=1e-3))).passed
    assert np.allclose(field.values(field.function(field.points[:, 0])), field.points[:, 0])


def test_the_fingerprint_sees_what_changes_a_run(problem):
    def mark(parameters=WIND, **changes):
        return reaction_problem(**changes).model.fingerprint(np.array(parameters))

    assert mark() == problem.model.fingerprint(np.array(WIND))
    assert len({mark(), mark((2, 0.6)), mark(rate=3.001), mark(cells=9), mark(substeps=2), mark(theta=1.0)}) == 6


def test_wrong_parameters_and_decisions_are_named(problem):
    good = np.zeros(problem.model.decisions.shape)
    for arguments, message in (
        ((good, (1, 2, 3)), "takes 2 parameters, got 3"),
        ((good.T,), "shape"),
        ((good * np.nan,), "NaN"),
    ):
        with pytest.raises(hdsa.InputError, match=message):
            problem.model.solve(*arguments)
