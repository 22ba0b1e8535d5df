from types import SimpleNamespace

import firedrake as fd
import numpy as np
import pytest
import scipy.optimize

import hdsa_fe as hdsa
from hdsa_fe.optimization.consistency import ConsistentProblem
from hdsa_fe.optimization.reduced import AffineDiscrepancy
from hdsa_fe.optimization.state_terms import LiftedTerm, QuadraticTerm

pytestmark = pytest.mark.parallel


@pytest.fixture(scope="module")
def discrepancy(problem):
    space, generator = problem.model.space, np.random.default_rng(0)
    fields = [space.scatter(generator.normal(0, 0.1, (21, space.size))) for _ in range(2)]
    return AffineDiscrepancy(np.ones(22), np.array([1.0, -0.5]), generator.normal(0, 0.01, (2, 22)), fields)


@pytest.mark.parametrize("lifted", [False, True])
def test_the_corrected_problem_equals_the_objective_on_the_mesh(problem, surrogate, discrepancy, lifted):
    model = problem.model
    objective = hdsa.Tracking(
        model, 0.2, regularization=1e-6, reference=np.ones(22), times=[0.05, 0.2, 0.39], weights=[1, 2, 3]
    )
    objective.quadratic = not lifted
    corrected = hdsa.ReducedProblem(surrogate.model, objective).corrected(discrepancy)
    assert isinstance(corrected.term, LiftedTerm if lifted else QuadraticTerm)
    decision = surrogate.points[0]
    assert corrected.at(decision).value == pytest.approx(
        objective(surrogate.model.predict(decision) + discrepancy(decision), decision)
    )
    matched = ConsistentProblem(corrected, np.full(22, 1e-4))
    assert np.allclose(matched.at(discrepancy.center).gradient, 1e-4)
    assert hdsa.check_derivatives(corrected).passed and hdsa.check_derivatives(matched).passed


def test_square_roots_have_exact_derivatives(problem, surrogate):
    reduced = hdsa.ReducedProblem(surrogate.model, problem.objective).in_square_roots()
    reduced.decisions = hdsa.TimeSeries(problem.model.decisions.knots, 2, (0, 5))
    assert hdsa.check_derivatives(reduced).passed


def test_a_quadratic_form_is_recognised(problem, surrogate):
    form = hdsa.Functional(problem.model, lambda u, t: 0.5 * (u[0] - t) ** 2 * fd.dx)
    tracking = hdsa.Tracking(problem.model, problem.model.space.times[:, None], field="a")
    first, second = (
        hdsa.ReducedProblem(surrogate.model, objective).at(surrogate.points[1]) for objective in (form, tracking)
    )
    assert (
        form.quadratic and first.value == pytest.approx(second.value) and np.allclose(first.gradient, second.gradient)
    )
    assert not hdsa.Functional(problem.model, lambda u, t: fd.max_value(u[0], 0.1) * fd.dx).quadratic


def rosenbrock(gradient_error=0.0, hessian_error=0.0, wall=np.inf):
    def at(z):
        if z[0] > wall:
            raise hdsa.DivergenceError("beyond the wall")
        matrix, gradient = (
            scipy.optimize.rosen_hess(z) * (1 + hessian_error),
            scipy.optimize.rosen_der(z) * (1 + gradient_error),
        )
        return SimpleNamespace(
            decision=z, value=scipy.optimize.rosen(z), gradient=gradient, hessian=lambda: lambda rows: rows @ matrix
        )

    return SimpleNamespace(decisions=hdsa.Vector(2, (-2, [0.5, 2])), at=at)


@pytest.mark.parametrize("optimizer", ["quasi-newton", "trust-region"])
def test_the_optimisers_stop_at_a_bound_and_back_off_from_divergence(optimizer):
    found = hdsa.minimize(rosenbrock(), [-1, 1], optimizer=optimizer, tolerance=1e-14)
    assert np.allclose(found.decision, [0.5, 0.25], atol=1e-5) and found.converged
    assert hdsa.minimize(rosenbrock(wall=0.3), [-1, 1], optimizer=optimizer).value < 1.1


def test_wrong_derivatives_fail_their_checks():
    assert hdsa.check_derivatives(rosenbrock()).passed
    assert [check.passed for check in hdsa.check_derivatives(rosenbrock(gradient_error=0.01))] == [False, False, True]
    assert [check.passed for check in hdsa.check_derivatives(rosenbrock(hessian_error=0.01))] == [True, False, True]
    assert not hdsa.check_convergence(lambda factor: 1 + 1 / factor, 2).passed


def test_fields_added_in_two_turns_give_the_term_on_the_mesh(problem, surrogate, discrepancy):
    basis, (first, second) = surrogate.model.basis, discrepancy.fields
    state, factors = surrogate.model.linearize(surrogate.points[0]).state, np.array([0.7, -1.3])
    known = QuadraticTerm(problem.objective, basis).with_fields([first])
    for fields in ([first, second], [second, first]):
        expected = LiftedTerm(problem.objective, basis).with_fields(fields).evaluate(state, factors)
        found = known.with_fields(fields).evaluate(state, factors)
        assert found.value == pytest.approx(expected.value) and found.in_fields == pytest.approx(expected.in_fields)
