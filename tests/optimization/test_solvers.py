from types import SimpleNamespace

import numpy as np
import pytest
import scipy.optimize
from hypothesis import given
from hypothesis import strategies as st

import hdsa_fe as hdsa
from hdsa_fe.optimization.minimization import solve

OPTIMIZERS = ["quasi-newton", "trust-region"]


def problem(function, decisions):
    def at(z):
        value, gradient = function(z)
        return SimpleNamespace(decision=z, value=value, gradient=gradient)

    return SimpleNamespace(decisions=decisions, at=at)


@pytest.mark.parametrize("optimizer", OPTIMIZERS)
@given(seed=st.integers(0, 1000), narrowness=st.integers(0, 14), size=st.integers(1, 5))
def test_a_box_of_any_width_gives_the_least_squares_answer(optimizer, seed, narrowness, size):
    generator = np.random.default_rng(seed)
    matrix, data = generator.normal(size=(size + 2, size)), generator.normal(size=size + 2)
    bowl = problem(
        lambda z: (np.sum((matrix @ z - data) ** 2), 2 * (matrix @ z - data) @ matrix), hdsa.Vector(size, (-1, 1))
    )
    reach = 10.0**-narrowness * generator.uniform(0.1, 1, size)
    exact = scipy.optimize.lsq_linear(matrix, data, (-reach, reach), method="bvls")
    assert hdsa.minimize(bowl, 0 * reach, (-reach, reach), optimizer).value == pytest.approx(2 * exact.cost, rel=1e-5)


@pytest.mark.parametrize("optimizer", OPTIMIZERS)
def test_a_start_far_above_the_minimum_does_not_loosen_the_tolerance(optimizer):
    weights = np.logspace(0, 8, 5)
    bowl = problem(lambda z: (1e-4 + weights @ (z - 0.1) ** 2, 2 * weights * (z - 0.1)), hdsa.Vector(5, (-3, 3)))
    found = hdsa.minimize(bowl, np.full(5, 3.0), optimizer=optimizer)
    assert found.converged and found.value < 1.001e-4


@pytest.mark.parametrize("optimizer", OPTIMIZERS)
def test_a_search_that_cannot_move_has_not_converged(optimizer):
    def stuck(z):
        if z.any():
            raise hdsa.DivergenceError("only the start can be solved")
        return 1.0, np.ones(2)

    assert not hdsa.minimize(problem(stuck, hdsa.Vector(2, (-3, 3))), [0, 0], optimizer=optimizer).converged


def test_a_wrong_gradient_fails_the_taylor_test():
    def at(z):
        return SimpleNamespace(value=z @ z, gradient=2.001 * z, hessian=lambda: lambda block: 2 * block)

    assert not hdsa.check_derivatives(SimpleNamespace(decisions=hdsa.Vector(2, (1, 2)), at=at)).passed


def test_a_search_that_leaves_a_share_of_its_gain_goes_on_when_started_again():
    weights, bounds = np.logspace(0, 3, 60), (np.full(60, -3.0), np.full(60, 3.0))
    bowl = problem(lambda z: (1 + weights @ z**2, 2 * weights * z), hdsa.Vector(60, (-3, 3)))
    exact = solve(bowl, np.ones(60), bounds, "quasi-newton").optimum
    first = solve(bowl, np.ones(60), bounds, "quasi-newton", 1e-5, share=1e-3).optimum
    second = solve(bowl, first.decision, bounds, "quasi-newton", 1e-5, share=1e-3).optimum
    assert first.evaluations < 0.8 * exact.evaluations
    assert first.value < 1.005 and second.value < 1.0001
