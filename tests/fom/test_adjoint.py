"""The discrete adjoint against pyadjoint and differences, with and without checkpoints."""

import math

import firedrake as fd
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import hdsa_fe as hdsa
from hdsa_fe.fom.forms.recomputed import Recomputed
from hdsa_fe.fom.forms.step_equations import StepEquations
from hdsa_fe.linalg.operators import LinearSolver
from hdsa_fe.spaces.history import history
from tests.fom.test_derivatives import generated
from tests.fom.test_shortcuts import SPACE, heated
from tests.helpers import REACTION, WIND, least_squares_of, reaction_problem, warming

pytestmark = pytest.mark.parallel


def slope(model, objective, decision, direction, parameters=None):
    ends = [decision + 1e-4 * direction, decision - 1e-4 * direction]
    ahead, behind = (objective(model.solve(z, parameters), z) for z in ends)
    return (ahead - behind) / 2e-4


@pytest.mark.parametrize("seed", range(6))
def test_gradients_equal_pyadjoint_s(seed):
    model, objective = generated(seed)
    (decision,) = model.decisions.design(1, np.random.default_rng(seed))
    taped = model.twin(objective, 0.4).at(decision)
    for checkpoints in (None, 1, 3):
        point = hdsa.FullProblem(model, objective, 0.4, checkpoints).at(decision)
        assert point.value == pytest.approx(taped.value, rel=1e-9)
        assert np.allclose(point.gradient, taped.gradient, rtol=1e-7, atol=1e-10)


@pytest.mark.parametrize("checkpoints", [None, 2])
def test_a_shift_of_the_parameters_gives_dense_algebra_s_gradient(checkpoints):
    problem, shifting, decision = warming(), history([0, 0.3, 0.7], [[0.2], [1.0], [-0.5]]), np.arange(10.0)
    matrix, target = least_squares_of(shifting)
    full = hdsa.FullProblem(problem.model, problem.objective, shifting, checkpoints)
    point = full.at(decision)
    problem.model.solve(decision, 3.0)  # this leaves other matrices in the stepper
    assert np.allclose(point.gradient, matrix.T @ (matrix @ decision - target), rtol=1e-9)
    if checkpoints is None:
        assert np.allclose(point.hessian()(np.eye(10)), matrix.T @ matrix, rtol=1e-9, atol=1e-13)


def test_checkpoints_follow_times_between_the_outputs():
    model = heated(lambda u, z, t: z[0] - u**3, steps=5, substeps=3)
    objective = hdsa.Tracking(model, 0.2, times=[0.13, 0.6, 0.97])
    point = hdsa.FullProblem(model, objective, checkpoints=2).at([1.5])
    assert point.value == pytest.approx(objective(point.trajectory(), [1.5]), rel=1e-9)
    assert point.gradient[0] == pytest.approx(slope(model, objective, np.array([1.5]), np.ones(1)), rel=1e-6)
    with pytest.raises(hdsa.InputError, match="no Hessian"):
        point.hessian()


def test_conditions_that_move_to_other_nodes_are_followed():
    left, right = fd.DirichletBC(SPACE, 1, 1), fd.DirichletBC(SPACE, 2, 2)
    model = heated(lambda u, z, t: z[0], steps=10, theta=1, bcs=lambda time: left if time < 0.55 else right)
    objective = hdsa.Tracking(model)
    (gradient,) = hdsa.FullProblem(model, objective).at([1.0]).gradient
    assert gradient == pytest.approx(slope(model, objective, np.ones(1), np.ones(1)), rel=1e-7)


def test_a_gradient_makes_no_matrix_and_no_factors_of_its_own(monkeypatch):
    problem = reaction_problem()
    point = hdsa.FullProblem(problem.model, problem.objective, WIND).at(np.full(22, 10.0))
    expected = slope(problem.model, problem.objective, point.decision, np.ones(22), WIND)
    monkeypatch.setattr(LinearSolver, "__init__", None)
    monkeypatch.setattr(StepEquations, "linearize", None)
    assert point.gradient.sum() == pytest.approx(expected, rel=1e-6)


def test_kept_factors_follow_a_mesh_that_has_moved():
    space = fd.FunctionSpace(fd.UnitIntervalMesh(6), "CG", 2)

    def residual(u, u_t, v, z, t):
        return ((1e-9 * u_t - z[0]) * v + u.dx(0) * v.dx(0)) * fd.dx

    ends = fd.DirichletBC(space, 0, "on_boundary")
    model = hdsa.TransientModel(space, residual, hdsa.Vector(1, (0, 9)), 0, [0, 1], bcs=ends, theta=1)
    before = model.solve([8.0])
    space.mesh().coordinates.dat.data[:] *= 2
    assert np.allclose(model.solve([8.0]), 4 * before)


def test_the_online_adjoint_and_minimize_leave_the_tape_alone(monkeypatch):
    problem = reaction_problem()
    surrogate, twin = hdsa.train(problem, REACTION, 5), problem.model.twin(problem.objective, WIND)
    monkeypatch.setattr(type(problem.model), "record", None)
    with monkeypatch.context() as patch:
        patch.setattr(type(problem.model), "all_states", None)  # the run is not made again
        result = surrogate.solve(WIND, adjoint=True)
    best = hdsa.minimize(twin, result.decision, tolerance=1e-4)
    assert result.fom_runs["adjoint"] == 1 and twin.solves >= twin.adjoints > 0
    assert best.value < result.validate().objective_value < 1.05 * best.value


@pytest.mark.parametrize("checkpoints", [0, 1.5])
def test_a_bad_number_of_checkpoints_is_refused(problem, checkpoints):
    with pytest.raises(hdsa.InputError, match="checkpoints"):
        hdsa.FullProblem(problem.model, problem.objective, WIND, checkpoints)


@given(st.integers(1, 300), st.integers(1, 12))
def test_recomputed_states_are_right_and_cost_what_the_binomial_rule_allows(steps, checkpoints):
    taken = []

    def resume(numbers, current, previous, visit):
        for number in numbers:
            current, previous = (3 * current + previous + number) % 1009, current
            taken.append(number)
            visit(number + 1, current)

    expected, states = {0: 1}, Recomputed(resume, 1, checkpoints)
    states.reach(steps, expected.__setitem__)
    for step in reversed(range(steps)):
        assert all(states[number] == expected[number] for number in (step + 1, step, max(step - 1, 0)))
        assert len(states._kept) <= checkpoints
    repeats = next(count for count in range(1, 301) if math.comb(checkpoints + count, count) >= steps)
    assert len(taken) <= (repeats + 1) * steps
