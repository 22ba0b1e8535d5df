from types import SimpleNamespace

import firedrake as fd
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse

import hdsa_fe as hdsa
from hdsa_fe.discrepancy.decision_prior import DecisionPrior
from hdsa_fe.discrepancy.design import choose_runs, variance_reduction
from hdsa_fe.discrepancy.priors import FieldPrior, StatePrior
from hdsa_fe.discrepancy.projector import Search
from hdsa_fe.linalg.lowrank import Factored
from hdsa_fe.linalg.partition import Partition
from tests.helpers import WORLD, array_model, interval_matrices

pytestmark = pytest.mark.parallel
SERIES = hdsa.TimeSeries(np.linspace(0, 1, 30), 2, (-1, 1))


def test_the_update_of_sola_s_cubic_example(shared):
    reference = np.loadtxt(shared / "reference/cubic_update.csv", delimiter=",", skiprows=1)
    x = reference[:, 0]
    mass, stiffness = interval_matrices(x)
    decisions = hdsa.Vector(51, (0, 3))
    decisions.mass, decisions.stiffness, decisions.prior_order = *map(scipy.sparse.csr_matrix, (mass, stiffness)), 2
    model = array_model(None, decisions=decisions, mass=mass, stiffness=stiffness)
    space = model.space

    def linearize(z):
        def tangent(rows):
            return space.scatter(3 * z**2 * rows)[:, None]

        def adjoint(duals):
            return 3 * z**2 * space.gather(duals[:, 0])

        def hessian(dual, curvature):
            return lambda rows: adjoint(curvature(tangent(rows))) + 6 * z * space.gather(dual) * rows

        return SimpleNamespace(state=space.scatter(z[None] ** 3), tangent=tangent, adjoint=adjoint, hessian=hessian)

    objective = hdsa.Tracking(model, space.scatter((1 + x[None]) ** 3))
    point = hdsa.ReducedProblem(SimpleNamespace(basis=None, linearize=linearize), objective).at(1 + x)
    priors = (
        StatePrior(space, [FieldPrior(space.fields[0], space.times, 0.05, variance=0.25)]),
        DecisionPrior(decisions, 0.25, 0.01),
    )
    points = np.array([1 + x, x + x**2])
    posterior = hdsa.Posterior(*priors, 1 + x, points, [space.scatter(0.2 * z[None] ** 3) for z in points], 1e-5)
    projector = hdsa.hessian_projector(point.hessian(), np.ones(51, dtype=bool), None)
    updated = hdsa.linear_update(point, posterior.mean, projector)
    assert np.abs(updated - reference[:, 1]).max() < 1e-6
    spread = np.sqrt(np.diag(hdsa.optimum_distribution(updated, point, posterior, projector).dense_covariance()))
    assert np.allclose(spread, reference[:, 2], rtol=0.25)


def test_automatic_hyperparameters_fit_the_data():
    space = fd.FunctionSpace(fd.UnitSquareMesh(24, 24), "CG", 1)
    times, (x, y) = np.linspace(0, 1, 9), fd.SpatialCoordinate(space.mesh())
    model = hdsa.TransientModel(space, None, SERIES, 0, times)
    data = np.outer(times, model.row(fd.cos(2 * fd.pi * x) * fd.cos(2 * fd.pi * y)))
    prior, generator = hdsa.Hyperparameters().state_prior(model.space, data), np.random.default_rng(0)
    assert prior.blocks[0].smoothness == pytest.approx(4 * np.log(10) / (8 * np.pi**2) / 8, rel=0.05)
    assert np.allclose(prior.blocks[0].profile, (times**2 + 0.01) / 1.01)
    squares = [model.space.norm(prior.sample(generator)) ** 2 for _ in range(25)]
    assert np.mean(squares) == pytest.approx(model.space.norm(data) ** 2, rel=0.25)
    assert hdsa.Hyperparameters().noise_variance(model.space, [np.full_like(data, -2)]) == pytest.approx(4e-6)


def test_the_decision_prior_ignores_where_the_origin_is():
    near, far = (hdsa.Hyperparameters().decision_prior(hdsa.Vector(2, (shift, shift + 100))) for shift in (0, 5e6))
    assert near.variance == pytest.approx(far.variance) == pytest.approx(6 / 100**2, rel=0.1)


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("held", [0, 7])
def test_slepc_finds_the_dense_eigenpairs(weighted, held):
    factor = np.random.default_rng(0).normal(size=(60, 60)) * 0.8 ** np.arange(60)
    hessian, free, prior = factor @ factor.T, np.arange(60) >= held, DecisionPrior(SERIES, 2.0) if weighted else None
    metric = prior.precision(np.eye(60)) if weighted else np.eye(60)
    values, vectors = scipy.linalg.eigh(hessian[held:, held:], metric[held:, held:])
    projector = hdsa.hessian_projector(lambda rows: rows @ hessian, free, 5, prior)
    assert np.allclose(projector.values, values[:-6:-1]) and not projector.vectors[:, :held].any()
    assert np.allclose(np.abs(projector.duals[:, held:] @ vectors[:, :-6:-1]), np.eye(5), atol=1e-6)


@pytest.mark.parametrize("modes", [3, None])
def test_an_indefinite_hessian_is_named(modes):
    with pytest.raises(hdsa.IndefiniteHessianError, match="-50"):
        hdsa.hessian_projector(lambda rows: rows * np.append(np.arange(1.0, 30), -50), np.ones(30, dtype=bool), modes)


def test_the_design_criterion_is_the_drop_in_the_posterior_variance():
    generator, prior, space = np.random.default_rng(0), DecisionPrior(SERIES, 3.0), hdsa.StateSpace.from_arrays(2)
    vectors, steps, mean = generator.normal(size=(2, 60)), generator.normal(size=(2, 2)), np.array([0.3, -0.2])
    state_prior = StatePrior(space, [FieldPrior(space.fields[0], space.times, 0.0)])
    posterior = hdsa.Posterior(
        state_prior, prior, np.zeros(60), steps @ vectors, [np.ones((1, space.local_size))] * 2, 0.0, 0.5
    )
    entry = Factored(np.ones((1, 1, 1)), space.scatter(np.array([[1.0, 0]])))
    # The variance is quadratic in z, so four points give its expectation exactly.
    places = (mean + np.sqrt(2) * 0.4 * np.vstack([np.eye(2), -np.eye(2)])) @ vectors
    drop = np.mean([posterior.prior().covariance(z, entry) - posterior.covariance(z, entry) for z in places])
    assert variance_reduction(steps, prior.kernel(vectors) @ vectors.T, 0.16 * np.eye(2), mean, 0.5) == pytest.approx(
        drop
    )


def test_chosen_runs_explore_different_directions():
    prior = DecisionPrior(hdsa.Vector(2, (-1, 1)))
    runs = choose_runs(2, prior, np.eye(2), np.zeros(2), np.zeros((1, 2)), (-np.ones(2), np.ones(2)), 1.0)
    assert np.abs(runs).max() <= 1 and np.linalg.cond(runs) < 2


@pytest.mark.parametrize("copies", [3, 5])
@pytest.mark.parametrize("decay", [0.9, 0.5])
def test_every_copy_of_a_repeated_eigenvalue_is_found(copies, decay):
    spectrum = np.repeat(decay ** np.arange(40), copies)
    found = hdsa.hessian_projector(lambda rows: rows * spectrum, np.ones(len(spectrum), bool), 15)
    assert np.allclose(found.values, spectrum[:15], rtol=1e-3)
    assert np.allclose(found.vectors @ found.vectors.T, np.eye(15), atol=1e-6)


@pytest.mark.parametrize("size", [4, 60])
def test_a_cut_among_equal_eigenvalues_is_told(size):
    spectrum = np.array([3, 2, 2, *0.9 ** np.arange(size - 3)])
    with pytest.warns(UserWarning, match="among equal eigenvalues"):
        hdsa.hessian_projector(lambda rows: rows * spectrum, np.ones(size, bool), 2)


@pytest.mark.parametrize(
    "spectrum",
    [
        0.8 ** np.arange(200),
        np.repeat(0.5 ** np.arange(50), 5),
        np.append(np.arange(9.0, 4, -1), np.zeros(195)),
        np.append(0.7 ** np.arange(199), -2),
        1 + np.append(np.arange(9.0, 4, -1), np.linspace(1, 0, 195)),
    ],
    ids=["falling", "repeated", "singular", "indefinite", "flat"],
)
def test_blocks_of_vectors_find_the_same_eigenvalues(spectrum):
    counts, size = [], len(spectrum)

    def hessian(rows):
        counts.append(len(rows))
        return rows * spectrum

    found = Search(hessian, np.ones(size, bool), None, None, Partition(), WORLD, True).projector(10, strict=False)
    leading = np.array(sorted(spectrum, key=abs)[:-11:-1])
    assert np.allclose(found.values, leading[leading > 0], rtol=1e-3) and max(counts) > 10
    assert len(counts) < 12 or spectrum[0] > 5  # those two are left to Krylov's method


def test_many_free_entries_get_the_modes_of_the_prior_that_is_held_at_the_bounds(monkeypatch):
    monkeypatch.setattr("hdsa_fe.discrepancy.projector.DENSE_METRIC", 10)
    prior, generator = DecisionPrior(hdsa.TimeSeries(np.arange(60.0), 1, (0, 1))), np.random.default_rng(0)
    root, free = generator.normal(size=(60, 60)), generator.random(60) < 0.7
    found = hdsa.hessian_projector(lambda rows: rows @ root @ root.T, free, 4, prior)
    pencil = (matrix[np.ix_(free, free)] for matrix in (root @ root.T, prior.precision(np.eye(60))))
    assert np.allclose(found.values, scipy.linalg.eigvalsh(*pencil)[:-5:-1], rtol=1e-5)
    assert np.allclose(found.vectors @ found.duals.T, np.eye(4), atol=1e-6) and not found.vectors[:, ~free].any()
