from dataclasses import replace

import numpy as np
import opinf
import pytest
from scipy.integrate import solve_ivp

import hdsa_fe as hdsa
from hdsa_fe.rom.inference.regression import Ridge, time_derivative
from hdsa_fe.rom.inference.system import Operators, Stepper, extrapolated
from tests.helpers import REACTION, WIND, array_model

pytestmark = pytest.mark.parallel
TIMES = np.linspace(0, 1, 101)
INPUTS = hdsa.TimeSeries([0, 1], 2, (-1, 1))
CONSTANT, LINEAR, DRIVE, TENSOR = (
    np.random.default_rng(0).normal(size=shape) / 2 for shape in (3, (3, 3), (3, 2), (3, 3, 3))
)


def quadratic_system(decision, parameters):
    def rate(time, x):
        return CONSTANT + (LINEAR - np.eye(3)) @ x + TENSOR @ x @ x / 2 + DRIVE @ (decision.T @ [1 - time, time])

    return solve_ivp(rate, (0, 1), [0.5, -0.3, 0.2], t_eval=TIMES, rtol=1e-12, atol=1e-13).y.T


def test_time_derivatives_are_of_sixth_order_up_to_the_ends():
    errors = [np.abs(time_derivative(np.sin(3 * t), t[1]) - 3 * np.cos(3 * t)).max() for t in (TIMES[::4], TIMES[::2])]
    assert np.log2(errors[0] / errors[1]) > 5.7


@pytest.mark.parametrize("samples", [8, 40])
def test_the_regression_equals_a_stacked_least_squares_problem(samples):
    first, second, rates, shape = (
        np.random.default_rng(k).normal(size=(samples, n)) for k, n in enumerate((4, 9, 2, 2))
    )
    operator, factor = Ridge([first, second], np.array([0, 1]), rates, [shape]).solve((0.1, 3.0))
    block = np.vstack([np.hstack([first, second]), np.diag([0.1] * 4 + [3.0] * 9)])
    stacked = [np.pad(values, ((0, 13), (0, 0))).T.ravel() for values in (shape, rates)]
    exact = np.linalg.lstsq(np.column_stack([np.kron(np.eye(2), block), stacked[0]]), stacked[1])[0]
    assert np.allclose(np.append(operator, factor), exact)


@pytest.mark.parametrize("options", [{}, {"derivative": "sixth-order", "substeps": 3}])
def test_a_quadratic_system_is_recovered(options):
    model = array_model(quadratic_system, 3, TIMES, INPUTS)
    surrogate = hdsa.train(hdsa.Problem(model), hdsa.OperatorInference(basis=hdsa.POD(modes=3), **options), 8)
    unseen = INPUTS.design(1, np.random.default_rng(9))[0]
    assert np.allclose(surrogate.model.predict(unseen), model.solve(unseen), atol=2e-4)
    assert hdsa.check_derivatives(hdsa.ReducedProblem(surrogate.model, hdsa.Tracking(model, 0.1))).passed


@pytest.mark.parametrize("pairs", [[], [(0, 1)], [(1, 1)], [(0, 0), (0, 2), (2, 0), (1, 2)]])
def test_a_path_has_the_states_of_a_rollout_and_the_derivatives_of_the_whole_tensor(pairs):
    normal, fields, sizes = np.random.default_rng(1).normal, [slice(0, 2), slice(2, 5), slice(5, 6)], (2, 3, 1)
    products = {(a, b): normal(size=(6, sizes[a], sizes[b])) for a, b in pairs}
    operators = Operators(normal(size=6), normal(size=(6, 6)), normal(size=(6, 2)), products, np.zeros((3, 3, 3)))
    stepper, start, inputs = Stepper(operators, fields, 0.01), normal(size=(1, 6)), normal(size=(7, 1, 2))
    path, whole = stepper.path(start, inputs, start), np.zeros((6, 6, 6))
    for first, second, tensor in stepper.products:
        whole[:, first, second] = tensor
    assert np.allclose(path.states, stepper.rollout(start, inputs)[:, 0])
    assert np.allclose(
        path.jacobians, np.einsum("oab,tb->tao", whole + whole.swapaxes(1, 2), extrapolated(path.states))
    )


def test_the_operators_equal_those_of_opinf():
    model, points = array_model(quadratic_system, 3, TIMES, INPUTS), INPUTS.design(4, np.random.default_rng(0))
    recipe = hdsa.OperatorInference(None, hdsa.POD(modes=3), ([0.1], [0.1]), "sixth-order", held_out=False)
    ours = hdsa.train(hdsa.Problem(model), recipe, points).model
    runs = [ours.basis.project(model.solve(point)) for point in points]
    rates = [opinf.ddt.ord6(run.T, TIMES[1])[1] for run in runs]
    inputs = [(INPUTS.interpolation(TIMES) @ point.reshape(2, 2)).T for point in points]
    peer = opinf.models.ContinuousModel("cAHB", opinf.lstsq.L2Solver(0.1))
    peer.fit(np.vstack(runs).T, np.hstack(rates), np.hstack(inputs))
    assert np.allclose(ours.operators.linear, peer.A_.entries, atol=1e-7)
    assert np.allclose(ours.operators.inputs, peer.B_.entries, atol=1e-7)


def test_a_pointwise_term_finds_the_reaction_rate(surrogate):
    assert np.allclose(surrogate.model.operators.pointwise[:, 0, 1], -3, rtol=0.05)
    assert surrogate.model.diagnostics["training_error"] < surrogate.model.diagnostics["held_out_error"] < 0.05


def test_a_refit_predicts_other_decisions_in_the_new_wind(problem, surrogate):
    model = problem.model
    seen, unseen = model.decisions.design(2, np.random.default_rng(7))
    adapted, truth = surrogate.model.refit(seen[None], [model.solve(seen, WIND)]), model.solve(unseen, WIND)
    before, after = (model.space.norm(candidate.predict(unseen) - truth) for candidate in (surrogate.model, adapted))
    assert after < before / 3
    assert np.allclose(
        adapted.basis.project(adapted.basis.lift(np.eye(adapted.basis.size))), np.eye(adapted.basis.size), atol=1e-8
    )


def test_a_diverging_candidate_loses(problem):
    product = hdsa.Bilinear("a", "b")
    equations = {"a": [hdsa.Linear("a"), product], "b": [hdsa.Linear("b"), product, hdsa.Input()]}
    with pytest.raises(hdsa.DivergenceError, match="every regularisation"):
        hdsa.train(problem, replace(REACTION, equations=equations, weights=([1e-2], [1e-12])), 3)
    recipe = replace(REACTION, equations=equations, weights=([1e-2], [1e-12, 1e-1]))
    assert hdsa.train(problem, recipe, 3).model.diagnostics["weights"] == [1e-2, 1e-1]


def test_an_initial_state_that_depends_on_the_decision_is_learned():
    model = array_model(lambda z, _: np.exp(-np.outer(TIMES, [1, 2])) * (1 + z), 2, TIMES)
    recipe = hdsa.OperatorInference({"state": [hdsa.Linear("state")]})
    reduced = hdsa.train(hdsa.Problem(model), recipe, 5).model
    assert np.allclose(reduced.predict(np.array([0.3, -0.6])), model.solve([0.3, -0.6]), atol=1e-6)
    assert hdsa.check_derivatives(hdsa.ReducedProblem(reduced, hdsa.Tracking(model))).passed


def test_bad_recipes_are_refused_before_any_run():
    uneven, even = array_model(None, 3, [0, 1, 3]), array_model(None, 3, TIMES)
    with pytest.raises(hdsa.InputError, match="non-uniform"):
        hdsa.train(hdsa.Problem(uneven), hdsa.OperatorInference())
    with pytest.raises(hdsa.InputError, match="no field is called 'stat'"):
        hdsa.train(hdsa.Problem(even), hdsa.OperatorInference({"state": [hdsa.Linear("stat")]}))
