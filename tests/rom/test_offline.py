"""What training stores: operators and objectives that serve a range without the mesh, and extend with the basis."""

from contextlib import contextmanager
from functools import cache

import firedrake as fd
import h5py
import numpy as np
import pytest

import hdsa_fe as hdsa
from hdsa_fe.optimization.objectives.projected import ProjectedTerm
from hdsa_fe.optimization.reduced import AffineDiscrepancy
from hdsa_fe.optimization.state_terms import LiftedTerm
from hdsa_fe.rom.base import Snapshot
from hdsa_fe.rom.pod import Basis
from hdsa_fe.rom.projection import integrands
from hdsa_fe.spaces.states import StateSpace
from tests.helpers import WORLD
from tests.rom.test_projection import brick, cavity, gusts, rod

pytestmark = pytest.mark.parallel
RANGE = hdsa.Box((0.3, 0.5), (0.7, 1.5))


def furnace(by_function=False, cells=400):
    """The first parameter moves a source and the target; the second scales the flow and the inlet's value."""
    space, setting = fd.FunctionSpace(fd.UnitIntervalMesh(cells), "CG", 1), fd.Constant((0.5, 1.0))
    (x,), loss = fd.SpatialCoordinate(space.mesh()), fd.Function(space).assign(1.0)
    burner = fd.exp(-60 * (x - setting[0]) ** 2)
    written = fd.Function(space) if by_function else burner

    def residual(u, u_t, v, z, t):
        balance = u_t + setting[1] * u.dx(0) + loss * fd.sinh(u) - 4 * z[0] * written - z[1] * x
        return (balance * v + 0.1 * (1 + written * t) * u.dx(0) * v.dx(0)) * fd.dx(degree=4)

    def rewrite(values):
        setting.assign(values)
        written.interpolate(burner)

    model = hdsa.TransientModel(
        space,
        residual,
        hdsa.TimeSeries([0, 0.5, 1], 2, (0, 3)),
        0.2 * setting[1] * (1 - x),
        np.linspace(0, 1, 11),
        bcs=fd.DirichletBC(space, 0.2 * setting[1], 1),
        parameters=rewrite if by_function else setting,
    )
    objective = hdsa.Functional(
        model,
        lambda u, z, t: (fd.sqrt(0.01 + (u - t * burner) ** 2) + 0.01 * u * z[1] ** 2) * fd.dx(degree=4),
        regularization=1e-3,
    )
    return hdsa.Problem(model, objective), loss


@cache
def trained(by_function=False):
    problem, loss = furnace(by_function)
    return hdsa.train(problem, parameters=RANGE), loss


@contextmanager
def without_mesh(monkeypatch):
    """Let all work on the mesh fail."""

    def refuse(*_, **__):
        raise AssertionError("work on the mesh")

    with monkeypatch.context() as patch:
        for owner, name in (
            *((Basis, name) for name in ("lift", "restrict", "rows")),
            (StateSpace, "apply_mass"),
            (integrands.Integrand, "on_mesh"),
            (fd, "assemble"),
            (fd.Function, "interpolate"),
            (fd.DirichletBC, "apply"),
        ):
            patch.setattr(owner, name, refuse)
        yield


def ratio(problem, result):
    full = hdsa.FullProblem(problem.model, problem.objective, result.parameters)
    return full.at(result.decision).value / hdsa.minimize(full, result.decision, tolerance=1e-6).value


def test_a_loaded_surrogate_decides_without_the_mesh(monkeypatch, folder):
    surrogate, _ = trained()
    surrogate.save(folder / "s.h5")
    problem, _ = furnace()  # made anew, so that nothing is left from training
    loaded = hdsa.Surrogate.load(folder / "s.h5", problem)
    for parameters in ((0.33, 1.4), (0.62, 0.6)):
        with without_mesh(monkeypatch):
            result = loaded.solve(parameters, 0)
            result.samples(3)
        low, high = result.objective_interval
        assert np.allclose(result.decision, surrogate.solve(parameters, 0).decision, atol=1e-6)
        assert low < result.validate().objective_value < high and ratio(problem, result) < 1.002
        assert not result.warnings and result.fom_runs["adjoint"] == 0


@pytest.mark.parametrize("lost", ["objective/fingerprints/states", "model/coordinates"])
def test_a_file_that_lacks_an_array_is_refused_by_name(lost, folder):
    surrogate, _ = trained()
    surrogate.save(folder / "s.h5")
    if WORLD.rank == 0:
        with h5py.File(folder / "s.h5", "r+") as file:
            del file[f"arrays/{lost}"]
    WORLD.barrier()
    with pytest.raises(hdsa.InputError, match=f"s.h5 lacks .*{lost.split('/')[-1]}"):
        hdsa.Surrogate.load(folder / "s.h5", surrogate.problem)


@pytest.mark.parametrize("by_function", [False, True])
@pytest.mark.parametrize("parameters", [(0.41, 0.8), (0.9, 1.7)], ids=["within", "outside"])
def test_the_stored_operators_are_those_that_are_projected_anew(by_function, parameters):
    surrogate, _ = trained(by_function)
    model, decision = surrogate.problem.model, surrogate.points[-1]
    stored = surrogate.model.at(model, np.array(parameters))
    exact = surrogate.model.changed(coverage=None).at(model, np.array(parameters))
    assert surrogate.model.diagnostics["interpolation_error"] < 1e-4
    assert stored.error_at(decision, exact.predict(decision)) < 1e-4


def test_data_that_change_after_training_are_followed_and_measured():
    surrogate, loss = trained()
    loss.dat.data[:] = 3.0
    try:
        result = surrogate.solve((0.5, 1.0), 0)
        low, high = result.objective_interval
        assert result.fom_runs["adjoint"] >= 1 and low < result.validate().objective_value < high
        assert ratio(surrogate.problem, result) < 1.01
    finally:
        loss.dat.data[:] = 1.0
    assert surrogate.solve((0.5, 1.0), 0).fom_runs["adjoint"] == 0


def test_a_file_s_operators_are_not_used_for_edited_forms(folder):
    trained()[0].save(folder / "s.h5")
    problem, loss = furnace()
    loss.assign(3.0)
    result = hdsa.Surrogate.load(folder / "s.h5", problem).solve((0.5, 1.0), 0)
    assert result.fom_runs["adjoint"] >= 1 and ratio(problem, result) < 1.01
    assert result.predicted_value == pytest.approx(result.validate().objective_value, rel=1e-4)


@pytest.mark.parametrize("cells", [100, 400], ids=["all points", "sampled"])
def test_a_projected_objective_is_the_assembled_one(cells):
    surrogate = trained()[0] if cells == 400 else hdsa.train(furnace(cells=cells)[0], runs=6, parameters=RANGE.mean)
    model, objective = surrogate.model, surrogate.problem.objective.at(RANGE.mean)
    decision, field = surrogate.points[-1], 0.05 * surrogate.problem.model.solve(surrogate.points[0], RANGE.mean)
    shift = AffineDiscrepancy(decision, np.ones(1), np.full((1, 6), 0.3), [field])
    projected, lifted = hdsa.ReducedProblem(model, objective), hdsa.ReducedProblem(model, objective)
    lifted.term = LiftedTerm(objective, model.basis)
    assert isinstance(projected.term, ProjectedTerm) and hdsa.check_derivatives(projected.corrected(shift)).passed
    own, theirs = (each.corrected(shift).at(decision + 0.1) for each in (projected, lifted))
    tolerance = 1e-2 if projected.term.is_sampled else 1e-9
    assert own.value == pytest.approx(theirs.value, rel=tolerance)
    for found, expected in ((own.gradient, theirs.gradient), [each.hessian()(np.eye(6)) for each in (own, theirs)]):
        assert np.linalg.norm(found - expected) < 5 * tolerance * np.linalg.norm(expected)


@pytest.mark.parametrize("make", [rod, gusts, cavity, brick])
def test_extended_operators_are_those_of_the_whole_larger_basis(make):
    model = make()
    small = hdsa.train(hdsa.Problem(model), hdsa.Projection(hdsa.POD(modes=2)), 3, 0.3).model.at(model, np.array(0.8))
    objective, generator = hdsa.Tracking(model, 0.2, regularization=1e-3), np.random.default_rng(5)
    decision, other = model.decisions.design(2, generator)
    run = Snapshot(decision, small.parameters, model.solve(decision, 0.8))
    hdsa.ReducedProblem(small, objective).at(decision)
    grown = small.extended(small.states(run, 1.0), 1e-9, [run])
    assert grown.basis.size > small.basis.size and grown.pieces.first(next(iter(grown.pieces._named))).known
    identity = np.eye(grown.basis.size)
    assert np.allclose(grown.basis.project(grown.basis.lift(identity)), identity, atol=1e-9)
    extended = hdsa.ReducedProblem(grown, objective).at(other)
    for owner in (grown.equations, objective.owner):
        grown.basis.pieces(owner).forget_all()
    anew = hdsa.ReducedProblem(grown.changed(), objective).at(other)
    assert extended.value == pytest.approx(anew.value, rel=1e-5)
    assert np.allclose(extended.gradient, anew.gradient, atol=1e-5 * np.abs(anew.gradient).max())
    # With substeps, the run's outputs do not span the states between them.
    assert grown.error_at(decision, run.trajectory) < (0.05 if make is rod else 1e-5)


def test_names_do_not_follow_the_order_in_which_a_form_was_written():
    found = []
    for flip in (1, -1):
        space, factor = fd.FunctionSpace(fd.UnitIntervalMesh(3, comm=WORLD), "CG", 1), fd.Constant(flip)
        (x,) = fd.SpatialCoordinate(space.mesh())

        def residual(u, v, z, flip=flip, x=x, factor=factor):
            return sum([x * u * v, fd.sin(factor * x) * u * v, -z[0] * v, u.dx(0) * v.dx(0)][::flip]) * fd.dx

        model = hdsa.SteadyModel(space, residual, hdsa.Vector(1, (0, 1)), parameters=factor)
        (integrand,) = hdsa.rom.projection.equations.equations_of(model, np.ones(1)).integrands
        found.append({group.name for group in integrand.groups})
    assert found[0] == found[1] and len(found[0]) == 3
