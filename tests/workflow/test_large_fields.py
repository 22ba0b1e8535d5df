"""Training and solving for a `Field` too large for a projection to take whole."""

import firedrake as fd
import numpy as np
import pytest

import hdsa_fe as hdsa
from hdsa_fe.optimization.active_subspace import ActiveSubspace
from hdsa_fe.spaces import fields
from tests.helpers import affine_map, aquifer, true_optimum

pytestmark = pytest.mark.parallel
TIMES, PLACES = np.linspace(0, 1, 11), np.array([0.3, 0.55, 0.8])


def codes(result):
    return [each.code for each in result.warnings]


class Drift:
    """A release of 321 entries, which drifts past three sensors. Its posterior is known by dense algebra."""

    def __init__(self):
        space, self.speed = fd.FunctionSpace(fd.UnitIntervalMesh(320), "CG", 1), fd.Constant(0.3)
        self.diffusivity, release = fd.Constant(2e-3), hdsa.Field(space, training_range=(0, 1))

        def residual(u, u_t, v, z, t):
            return ((u_t + self.speed * u.dx(0)) * v + self.diffusivity * u.dx(0) * v.dx(0)) * fd.dx

        self.model = hdsa.TransientModel(space, residual, release, lambda z: z, TIMES, theta=1, parameters=self.speed)
        self.nodes, self.prior = release.points[:, 0], hdsa.Prior(self.model, 0.5, length=0.2)
        self._maps = {}

    def map(self, speed):
        if speed not in self._maps:
            at_sensors = [np.abs(self.nodes - place).argmin() for place in PLACES]
            self._maps[speed] = affine_map(self.model, speed)[1][:, 1:, at_sensors].reshape(321, -1)
        return self._maps[speed]

    def case(self, centre, speed):
        """Return an objective, and its posterior's mean and covariance."""
        matrix = self.map(speed)
        values = np.exp(-80 * (self.nodes - centre) ** 2) @ matrix + 0.01 * np.random.default_rng(0).normal(size=30)
        covariance = np.linalg.inv(matrix @ matrix.T / 1e-4 + self.prior.penalty_matrix.toarray())
        sensors = hdsa.Sensors(self.model, PLACES, values.reshape(10, 3), 0.01, TIMES[1:])
        return sensors + self.prior, covariance @ matrix @ values / 1e-4, covariance


@pytest.fixture(scope="module")
def drift():
    case = Drift()
    case.surrogate = hdsa.train(hdsa.Problem(case.model, case.case(0.2, 0.3)[0]), parameters=0.3)
    return case


def test_new_readings_get_the_exact_posterior_from_the_stored_map(monkeypatch, drift, folder):
    drift.surrogate.save(folder / "surrogate.h5")
    surrogate = hdsa.Surrogate.load(folder / "surrogate.h5", drift.surrogate.problem)
    objective, mean, covariance = drift.case(0.45, 0.3)
    solves = drift.model.linear_solves
    with monkeypatch.context() as patch:
        patch.setattr(drift.model, "solve", None)
        result = surrogate.solve(0.3, 0, objective=objective)
    assert drift.model.linear_solves == solves and not result.warnings
    assert np.allclose(result.decision, mean, atol=1e-4)
    assert np.allclose(result.laplace.covariance(), covariance, rtol=0, atol=1e-5 * covariance.max())
    assert result.validate().objective_value == pytest.approx(result.predicted_value, rel=1e-4)
    assert result.report(folder / "out").is_file() and result.samples(3).shape == (3, 321)


@pytest.mark.parametrize("speed", [0.4, pytest.param(-0.3, marks=pytest.mark.once)])
def test_one_run_gives_the_posterior_at_other_parameters(drift, folder, speed):
    """Against the wind of training, what that has learned is a misleading preconditioner."""
    objective, mean, covariance = drift.case(0.45, speed)
    result = drift.surrogate.solve(speed, 1, objective=objective)
    assert result.predicted_value == pytest.approx(result.validate().objective_value, rel=1e-5)
    assert result.predicted_value < 1.003 * hdsa.FullProblem(drift.model, objective, speed).at(mean).value
    assert np.allclose(result.laplace.covariance(), covariance, rtol=0, atol=1e-5 * covariance.max())
    assert not result.warnings and result.report(folder / "out").is_file()


@pytest.mark.once
def test_a_surrogate_without_a_basis_still_serves_members(drift):
    objective, mean, _ = drift.case(0.45, 0.4)
    members, best = hdsa.Members([0.399, 0.401]), hdsa.FullProblem(drift.model, objective, 0.4).at(mean).value
    assert drift.surrogate.solve(members, 0, objective=objective).warnings
    result = drift.surrogate.solve(members, 4, objective=objective)
    assert hdsa.FullProblem(drift.model, objective, 0.4).at(result.decision).value < 1.02 * best


def test_the_stored_map_is_not_trusted_once_a_constant_has_changed(drift, folder):
    objective, _, _ = drift.case(0.45, 0.3)
    drift.surrogate.save(folder / "surrogate.h5")
    drift.diffusivity.assign(2e-2)
    try:
        loaded = hdsa.Surrogate.load(folder / "surrogate.h5", drift.surrogate.problem)
        for surrogate in (drift.surrogate, loaded):
            assert "no_run" in codes(surrogate.solve(0.3, 0, objective=objective))
            result = surrogate.solve(0.3, 2, objective=objective).validate()
            assert result.objective_value < 1.003 * true_optimum(result)
    finally:
        drift.diffusivity.assign(2e-3)


@pytest.mark.parametrize("is_split", [pytest.param(False, marks=pytest.mark.once), True])
def test_a_coefficient_is_found_in_few_runs(monkeypatch, folder, is_split):
    monkeypatch.setattr(fields, "SPLIT_FROM", 1 if is_split else 10**9)
    model, misfit, prior = aquifer(24)
    surrogate = hdsa.train(hdsa.Problem(model, misfit(1.0) + prior), parameters=1.0)
    objective = misfit(3.0) + prior
    result = surrogate.solve(3.0, 6, objective=objective)
    assert surrogate.kind == "projection" and result.stop == "converged" and not result.warnings
    assert result.objective_value < 1.003 * true_optimum(result) and result.report(folder / "out").is_file()
    point = hdsa.FullProblem(model, objective, 3.0).at(result.decision)
    variances = np.diag(np.linalg.inv(point.hessian(gauss_newton=True)(np.eye(625))))
    assert np.allclose(result.laplace.deviation**2, variances, rtol=1e-4)

    # The search in the few directions that the projection sees ends where one over all entries does.
    reduced, start = hdsa.ReducedProblem(surrogate.model.at(model, 3.0), objective), result.decision / 2
    small = ActiveSubspace.of(reduced, start)
    found, whole = small.optimum(1e-10, 50), hdsa.minimize(reduced, start, tolerance=1e-10)
    assert small.decisions.size <= 300 and found.value == pytest.approx(reduced.at(found.decision).value, rel=1e-8)
    assert found.value == pytest.approx(whole.value, rel=1e-7) and np.allclose(
        found.decision, whole.decision, atol=1e-3
    )


@pytest.mark.once
def test_steps_keep_a_budget_and_leave_exact_zeros():
    model, misfit, prior = aquifer(24)
    model.decisions.constrain(model.decisions.total, 0.1, 0.1)
    objective = misfit(1.0) + prior + hdsa.Sparsity(model, 30.0)
    result = hdsa.train(hdsa.Problem(model, objective), runs=8, parameters=1.0).solve(1.1, 8).validate()
    assert all(model.decisions.constraints.are_kept(run.decision) for run in result.runs)
    assert result.objective_value < 1.005 * true_optimum(result) and np.count_nonzero(result.decision == 0) > 10


def test_training_says_when_no_small_basis_exists_and_runs_make_up_for_it():
    space, speed = fd.FunctionSpace(fd.UnitSquareMesh(18, 18), "DG", 0), fd.Constant(1.0)
    field, noise = hdsa.Field(space, bounds=(0, 1)), np.random.default_rng(0).uniform(size=648)
    # Each cell is on its own, and wants a state of its own.
    model = hdsa.SteadyModel(space, lambda u, v, z: (u + u**3 - speed * z) * v * fd.dx, field, parameters=speed)
    objective = hdsa.Tracking(model, model.solve(noise, 1.0), regularization=1e-2)
    surrogate = hdsa.train(hdsa.Problem(model, objective), parameters=1.0)
    assert "no small basis" in surrogate.choice and codes(surrogate.solve(1.5, 0)) == ["no_run"]
    result = surrogate.solve(1.5, 8).validate()
    assert result.objective_value < 1.003 * true_optimum(result) and not result.warnings


@pytest.mark.once
def test_spare_runs_free_a_design_from_the_local_minimum_of_training():
    """Each cell has two wells. The parameter swaps their depths, and leaves the shallow one a local minimum."""
    space, tilt = fd.FunctionSpace(fd.UnitIntervalMesh(620), "DG", 0), fd.Constant(1.0)
    field = hdsa.Field(space, bounds=(-1, 1))
    field.constrain(field.total, upper=0.9)
    model = hdsa.SteadyModel(space, lambda u, v, z: (u + u**3 / 100 - z) * v * fd.dx, field, parameters=tilt)
    objective = hdsa.Functional(model, lambda u, t: (1 + 4 * (u**2 - 0.5) ** 2 + 0.3 * tilt * u) * fd.dx)
    surrogate = hdsa.train(hdsa.Problem(model, objective), parameters=1.0)
    assert codes(surrogate.solve(-1.0, 9)) == ["local_minimum"]
    result = surrogate.solve(-1.0, 40)
    wells = np.roots([16, 0, -8, -0.3]).real
    assert result.objective_value == pytest.approx((1 + 4 * (wells**2 - 0.5) ** 2 - 0.3 * wells).min(), rel=2e-3)
    assert result.runs[0].value > 1.2 * result.objective_value and not result.warnings


def test_the_change_along_a_step_is_right_to_second_order():
    model = aquifer(24)[0]
    decision, step = np.sin(3 * model.decisions.points.T)
    linearization, errors = model.solve_linearized(decision, np.array(1.0)), []
    for length in (0.1, 0.05):
        predicted = linearization.state + sum(linearization.along_step(length * step))
        errors.append(model.space.norm(model.solve(decision + length * step, 1.0) - predicted))
    assert np.log2(errors[0] / errors[1]) == pytest.approx(3, abs=0.15)
