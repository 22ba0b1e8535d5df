"""Newton's method for a few variables, against SciPy and against known minima."""

from types import SimpleNamespace

import numpy as np
import pytest
import scipy.optimize
from hypothesis import given
from hypothesis import strategies as st

import hdsa_fe as hdsa
from hdsa_fe.optimization.deadline import Deadline, within
from hdsa_fe.optimization.dense import DENSE, box_minimum, polytope_minimum
from hdsa_fe.optimization.solvers import HURRIED

pytestmark = pytest.mark.parallel


@given(st.integers(0, 10**6), st.integers(1, 40), st.integers(0, 4))
def test_the_minimum_in_a_box_is_that_of_bounded_least_squares(seed, size, decades):
    generator = np.random.default_rng(seed)
    root = np.logspace(0, -decades, size)[:, None] * np.linalg.qr(generator.normal(size=(size, size)))[0]
    target, sides = generator.normal(size=size), generator.uniform(size=(2, size)) * [[-1], [1]]
    sides[0, generator.uniform(size=size) < 0.3] = 0.0  # these entries start at a bound
    step = box_minimum(root.T @ root, -target @ root, *sides)
    least = scipy.optimize.lsq_linear(root, target, tuple(sides), "bvls", tol=1e-14).cost
    assert (sides[0] <= step).all() and (step <= sides[1]).all()
    assert np.sum((root @ step - target) ** 2) / 2 <= least + 1e-10 * target @ target


def valley(upper=2.0):
    def at(point):
        hessian = scipy.optimize.rosen_hess(point)
        return SimpleNamespace(
            decision=point,
            value=1 + scipy.optimize.rosen(point),
            gradient=scipy.optimize.rosen_der(point),
            hessian=lambda: lambda block: block @ hessian,
        )

    return SimpleNamespace(decisions=hdsa.Vector(2, (-2, upper)), at=at)


@pytest.mark.parametrize(("upper", "expected"), [(2.0, (1, 1)), (0.5, (0.5, 0.25))])
def test_it_follows_a_curved_valley_from_an_indefinite_start(upper, expected):
    found = hdsa.minimize(valley(upper), [-1.2, 2.0], optimizer=DENSE, tolerance=1e-12)
    assert found.converged and np.allclose(found.decision, expected, atol=1e-4) and found.evaluations < 60


def test_a_hurried_search_does_not_stop_on_a_long_gentle_slope():
    scales = np.logspace(0, -5, 300)

    def at(point):
        return SimpleNamespace(decision=point, value=1 + scales @ (point - 1) ** 2, gradient=2 * scales * (point - 1))

    problem = SimpleNamespace(decisions=hdsa.Vector(300, (-2, 2)), at=at)
    plain, hurried = (hdsa.minimize(problem, np.zeros(300), None, each, 5e-3) for each in ("quasi-newton", HURRIED))
    assert hurried.value < 1.005 < plain.value


@pytest.mark.parametrize("optimizer", [DENSE, "quasi-newton", "newton"])
def test_every_search_stops_at_a_deadline(optimizer):
    with within(deadline := Deadline(0.0, 1.0)):
        found = hdsa.minimize(valley(), [-1.2, 2.0], optimizer=optimizer)
    assert found.evaluations == 1 and not found.converged and deadline.has_cut


@given(st.integers(0, 10**6))
def test_a_step_within_a_polytope_is_scipy_s(seed):
    generator = np.random.default_rng(seed)
    root, rows, slope = generator.normal(size=(8, 6)), generator.normal(size=(9, 6)), 5 * generator.normal(size=6)
    matrix, sides = root.T @ root, generator.uniform(size=9) * (generator.uniform(size=9) < 0.7)

    def value(step):
        return step @ (slope + matrix @ step / 2)

    within = scipy.optimize.LinearConstraint(rows, ub=sides)
    best = scipy.optimize.minimize(value, np.zeros(6), method="SLSQP", constraints=within, tol=1e-12)
    step = polytope_minimum(matrix, slope, rows, sides)
    assert (rows @ step <= sides + 1e-9).all() and value(step) == pytest.approx(best.fun, abs=1e-6)
