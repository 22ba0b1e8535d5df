"""A `Field` that is split between the ranks must give what a whole one gives."""

import firedrake as fd
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse

import hdsa_fe as hdsa
from hdsa_fe.discrepancy.decision_prior import DecisionPrior
from hdsa_fe.linalg.split_matrix import gathered
from hdsa_fe.report.figures import bands
from hdsa_fe.rom.projection import equations as projection
from hdsa_fe.spaces import fields
from tests.helpers import WORLD

pytestmark = pytest.mark.parallel
SPACE, COARSE = (fd.FunctionSpace(fd.UnitSquareMesh(cells, cells), "CG", 1) for cells in (8, 4))


def both(make):
    """Return what a function makes with whole fields, and with split ones."""
    whole = make()
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(fields, "SPLIT_FROM", 1)
        return whole, make()


def heated(space=SPACE, knots=None, bounds=(-50, 50)):
    flow, field = fd.Constant(0.0), hdsa.Field(space, bounds, knots=knots)

    def residual(u, v, z):
        return ((flow * u.dx(0) + u**3 - z) * v + 0.3 * fd.dot(fd.grad(u), fd.grad(v))) * fd.dx

    options = {"bcs": fd.DirichletBC(space, 0, "on_boundary"), "parameters": flow}
    if knots is None:
        return hdsa.SteadyModel(space, residual, field, **options)
    return hdsa.TransientModel(
        space, lambda u, u_t, v, z, t: u_t * v * fd.dx + residual(u, v, z), field, 0, [0, 0.5, 1], **options
    )


@pytest.mark.parametrize("knots", [None, [0, 0.3, 1]])
def test_matrices_priors_and_designs_are_the_same(knots):
    def made():
        model = heated(knots=knots)
        field, in_time = model.decisions, {} if knots is None else {"duration": 0.4}
        objective = 2 * hdsa.Prior(model, 1 + field.points[:, 0], length=0.3, **in_time)
        objective += hdsa.Smoothness(model, space=0.1, time=knots and 0.2)
        penalty = scipy.sparse.diags(np.arange(field.size, dtype=float)) + objective.penalty_matrix
        rows, prior = field.design(3, np.random.default_rng(0)), hdsa.Hyperparameters().decision_prior(field)
        matrices = [each.toarray() for each in (field.mass, field.stiffness, gathered(penalty))]
        return field, [*matrices, rows, field.total, rows @ penalty, prior.kernel(rows), prior.precision(rows)]

    (_, expected), (field, found) = both(made)
    assert all(np.allclose(*pair, rtol=1e-8, atol=1e-12) for pair in zip(found, expected, strict=True))
    assert WORLD.allreduce(field.typical_steps().shape[1]) == field.size


@pytest.mark.parametrize("rows", [0, 2])
@pytest.mark.parametrize("is_bounded", [False, True])
def test_the_modes_are_dense_algebra_s(is_bounded, rows):
    _, field = both(lambda: hdsa.Field(SPACE, (0, 1)))
    generator, free = np.random.default_rng(0), (field.points[:, 0] > 0.2) | (not is_bounded)
    factor, held = generator.normal(size=(81, 81)) * 0.8 ** np.arange(81), generator.normal(size=(rows, 81))
    hessian, block = factor @ factor.T, np.ix_(free, free)
    mass, elliptic = field.mass.toarray()[block], (0.02 * field.stiffness + field.mass).toarray()[block]
    allowed = scipy.linalg.null_space(held[:, free]) if rows else np.eye(free.sum())
    metric = elliptic @ np.linalg.solve(mass, elliptic)
    values = scipy.linalg.eigvalsh(*(allowed.T @ each @ allowed for each in (hessian[block], metric)))
    found = hdsa.hessian_projector(lambda z: z @ hessian, free, 5, DecisionPrior(field, 1.0, 0.02), held=held)
    assert np.allclose(found.values, values[:-6:-1]) and np.allclose(
        found.vectors @ found.duals.T, np.eye(5), atol=1e-6
    )
    assert np.allclose(found.vectors @ held.T, 0) and not found.vectors[:, ~free].any()
    assert WORLD.allreduce(found.own_vectors.shape[1]) == 81


@pytest.mark.parametrize("reduction", ["projection", "coarse"])
def test_both_phases_give_the_same(monkeypatch, folder, reduction):
    monkeypatch.setattr(projection, "DECISION_MODES", 40)

    def solved():
        model = heated()
        objective = hdsa.Tracking(model, 1.0, regularization=1e-3) + hdsa.Smoothness(model, space=1e-5)
        recipe = hdsa.SimplifiedPhysics(heated(COARSE)) if reduction == "coarse" else hdsa.Projection(directions=4)
        problem = hdsa.Problem(model, objective)
        hdsa.train(problem, recipe, None if reduction == "coarse" else 4).save(folder / "surrogate.h5")
        # By default a small whole field gets its dense Hessian, whose search leaves less doubt in the interval.
        method = hdsa.Method(modes=4, optimizer="newton" if reduction == "projection" else "automatic")
        return hdsa.Surrogate.load(folder / "surrogate.h5", problem, recipe).solve(1.0, method=method)

    whole, split = both(solved)
    assert split.validate().objective_value == pytest.approx(whole.validate().objective_value, rel=1e-4)
    assert np.allclose(split.distribution.projector.values, whole.distribution.projector.values, rtol=0.02)
    assert np.allclose(split.objective_interval, whole.objective_interval, rtol=1e-3)
    assert split.samples(3).shape == (3, 81)
    assert np.allclose(bands(split, np.asarray), np.percentile(split.samples(400), [2.5, 97.5], axis=0))


@pytest.mark.parametrize("optimizer", ["quasi-newton", "newton"])
def test_a_search_within_bounds_finds_the_same_minimum(optimizer):
    def minimum():
        model = heated(bounds=(0, 8))
        full = hdsa.FullProblem(model, hdsa.Tracking(model, 1.0, regularization=3e-3), 1.0)
        return hdsa.minimize(full, np.ones(81), optimizer=optimizer)

    whole, split = both(minimum)
    assert split.converged and split.value == pytest.approx(whole.value, rel=1e-5) and split.decision.max() == 8
    assert split.evaluations < 2 * whole.evaluations


def test_one_rank_alone_can_draw_samples(monkeypatch):
    monkeypatch.setattr(fields, "SPLIT_FROM", 1)
    model = heated(COARSE)
    result = hdsa.train(hdsa.Problem(model, hdsa.Tracking(model, 1.0, regularization=1e-3)), runs=4).solve(1.0)
    alone = result.samples(3) if WORLD.rank == 0 else None
    assert np.array_equal(WORLD.bcast(alone), result.samples(3))
