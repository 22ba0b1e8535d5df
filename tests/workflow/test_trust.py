"""The choice of a reduction, the evidence for convergence, the widths, and the warnings."""

import json

import firedrake as fd
import numpy as np
import pytest
import scipy.optimize

import hdsa_fe as hdsa
from tests.helpers import WIND, array_model, codes, warns

pytestmark = pytest.mark.parallel
X = np.linspace(0, 1, 6)


def trained(function, target=0.0, decisions=None, reduction=None, **options):
    model = array_model(function, decisions=decisions)
    objective = hdsa.Tracking(model, model.space.scatter(target + 0 * X[None]))
    return hdsa.train(hdsa.Problem(model, objective), reduction, parameters=[0.0], **options)


def decay(z, p):
    return np.exp((z[0] - p[0]) * X) + z[1] * (1 + p[0] * z[0]) * np.cos(3 * X)


DATA = decay([0.3, -0.4], [0.5]) + 0.02 * np.sin(40 * X)
BEST = scipy.optimize.least_squares(lambda z: decay(z, [0.5]) - DATA, [0, 0], xtol=1e-14)


@pytest.fixture(scope="module")
def default(problem):
    return hdsa.train(problem)


def test_a_ufl_model_is_projected_and_judged_at_its_own_optimum(default):
    assert default.kind == "projection" and "at its own optimum" in default.choice
    assert 12 < len(default.points) == default.record["runs"] <= 20 and default.model.diagnostics["optimum_miss"] < 0.01


def test_one_run_brings_a_projection_to_the_optimum_within_its_intervals(default, problem):
    before = problem.model.calls
    result = default.solve(WIND, adjoint=True)
    assert problem.model.calls - before == 1 and result.fom_runs["adjoint"] >= 1
    best = hdsa.minimize(problem.model.twin(problem.objective, WIND), result.decision, tolerance=1e-12)
    (low, high), value = result.objective_interval, result.validate().objective_value
    assert value < 1.001 * best.value and low <= value <= high and not result.warnings
    spread = result.distribution
    widths = 1.96 * np.sqrt(np.diag(spread.covariance)) / np.abs(spread.coordinates(best.decision))
    assert np.mean(widths > 1) > 0.8 and np.median(widths) < 6


def test_a_run_at_other_parameters_than_the_session_s_is_noticed(default, problem):
    session = default.session()
    with warns("pass those to Surrogate.session"):
        session.tell(session.start, problem.model.solve(session.start, WIND))
    assert session.result().stop != "converged"


def test_a_given_count_includes_the_runs_at_the_optimum_and_a_store_keeps_them(folder):
    first, again = (trained(decay, DATA, runs=9, store=folder) for _ in range(2))
    assert first.kind == "response surface" and "has no UFL forms" in first.choice and 6 < len(first.points) <= 9
    assert again.record["reused"] == len(first.points) and np.array_equal(first.points, again.points)


def test_an_outside_simulator_converges_with_each_prediction_on_record():
    result = trained(decay, DATA).solve([0.5], 25)
    assert result.stop == "converged" and len(result.runs) < 15 and not result.warnings
    assert result.objective_value == pytest.approx(BEST.cost, rel=1e-3)
    assert result.runs[-1].predicted == pytest.approx(result.runs[-1].value, rel=0.05)


def reversed_slope(z, p):
    """Offline the best z is at its lower bound. Online the value there is the same, but the slope is reversed."""
    return (2 + z[0] - 1.5 * p[0] * (z[0] + 1)) + 0 * X


def test_a_model_that_sees_no_gain_has_not_converged_until_a_run_shows_the_slope():
    surrogate = trained(reversed_slope, decisions=hdsa.Vector(1, (-1, 1)))
    first, later = surrogate.solve([1.0], 1), surrogate.solve([1.0], 8)
    assert first.stop == "budget" and first.decision == pytest.approx([-1]) and "not_converged" in codes(first)
    assert later.decision == pytest.approx([1], abs=1e-3) and later.stop == "converged"


def misleading(z, p):
    return (z[0] * (1 - 2 * p[0]) + 0.5 * p[0]) + 0 * X


def test_after_a_failed_prediction_the_best_run_is_returned_and_the_warning_is_everywhere(folder):
    result = trained(misleading, decisions=hdsa.Vector(["<valve>"], (-1, 1))).solve([1.0], 2)
    assert result.runs[1].value > result.runs[0].value == result.objective_value and result.verified
    assert result.stop == "budget" and "failed_prediction" in codes(result) and "Failed prediction" in str(result)
    page = result.report(folder).read_text()
    summary = json.loads((folder / "summary.json").read_text())
    assert (summary["warnings"], summary["warning_codes"]) == (list(result.warnings), codes(result))
    assert page.index("Failed prediction") < page.index("<table>") and "<td>&lt;valve&gt;</td>" in page
    assert all(title in page for title in ("Predicted against actual", "The state before and after", "95 % interval"))


def test_a_decision_that_is_worse_than_its_run_is_warned_of_before_and_after_its_validation():
    result = trained(misleading, decisions=hdsa.Vector(1, (-1, 1))).solve([1.0], 1)
    assert "poor_reduced_model" in codes(result) and codes(result.validate())[0] == "worse_than_a_run"


def test_a_decision_outside_the_training_range_is_told():
    surrogate = trained(lambda z, p: z[0] - p[0] + 0 * X, decisions=hdsa.Vector(1, training_range=(-1, 1)))
    assert codes(surrogate.solve([0.5], 6)) == [] and codes(surrogate.solve([4.0], 12)) == ["outside_training_range"]


def test_the_widths_follow_the_data_unless_a_variation_is_given():
    surrogate = trained(decay, DATA)

    def width(runs, **settings):
        method = hdsa.Method(hyperparameters=hdsa.Hyperparameters(noise=0.0, nonlinearity=1.0, **settings))
        return np.sqrt(np.trace(surrogate.solve([0.5], runs, method=method).distribution.dense_covariance()))

    assert width(1, variation=0.1) == pytest.approx(width(1, variation=1.0) / 10, rel=0.2)
    error = np.linalg.norm(surrogate.solve([0.5], 4).decision - BEST.x)
    assert error / 3 < width(4) < 20 * error < width(1)


def test_the_adjoint_helps_a_response_surface():
    space, drift = fd.FunctionSpace(fd.UnitIntervalMesh(20), "CG", 1), fd.Constant(0.0)

    def residual(u, v, z):
        return (z[0] * u.dx(0) * v.dx(0) + (drift * u.dx(0) + z[1] * u - 1) * v) * fd.dx

    rates = hdsa.Vector(2, ([0.02, 0.5], [0.5, 5]))
    model = hdsa.SteadyModel(space, residual, rates, bcs=fd.DirichletBC(space, 0, "on_boundary"), parameters=drift)
    objective = hdsa.Tracking(model, model.solve([0.1, 2], 0.5) + 1e-3)
    surrogate = hdsa.train(hdsa.Problem(model, objective), hdsa.ResponseSurface())
    plain, helped = (surrogate.solve(0.5, 3, adjoint=adjoint).validate() for adjoint in (False, True))
    assert helped.objective_value < plain.objective_value


def test_a_first_run_that_diverges_is_followed_by_one_nearer_to_the_training_runs():
    def function(z, p):
        if p[0] and z[0] > 0.7:
            raise hdsa.DivergenceError("too far")
        return z[0] - 0.9 + 0.4 * p[0] + 0 * X

    surrogate = trained(function, decisions=hdsa.Vector(1, (-1, 1)), reduction=hdsa.ResponseSurface(1))
    with pytest.raises(hdsa.DivergenceError, match="too far"):
        surrogate.solve([1.0], 1)
    with warns("an online run failed"):
        result = surrogate.solve([1.0], 4)
    assert result.decision == pytest.approx([0.5], abs=1e-3) and result.fom_runs["online"] == len(result.runs) <= 4


def test_a_gain_that_is_small_only_because_the_region_is_shows_no_convergence():
    surrogate = trained(lambda z, p: np.where(X < 0.5, z[0] - p[0], 5.0), decisions=hdsa.Vector(1, (-1, 1)))
    result = surrogate.solve([0.5], 25, method=hdsa.Method(radius=3e-4))
    assert result.decision == pytest.approx([0.5], abs=0.05) and result.stop == "converged"


def test_an_objective_that_reaches_zero_gets_no_warning():
    result = trained(decay, decay([0.3, -0.4], [0.5])).solve([0.5], 4).validate()
    assert result.objective_value < 1e-6 * result.runs[0].value and not result.warnings
