"""The projected model against the full one. On these small meshes the training runs span every state."""

from functools import cache

import firedrake as fd
import numpy as np
import pytest

import hdsa_fe as hdsa
from hdsa_fe.fom.forms.linearized import along_run
from hdsa_fe.rom.projection import bases, equations
from hdsa_fe.rom.projection.terms import PointTerm
from tests.helpers import WORLD

pytestmark = pytest.mark.parallel
COMPLETE = hdsa.Projection(hdsa.POD(1e-26))


def rod():
    """Moving boundary values, a boundary term, a travelling source, explicit terms, uneven steps and substeps."""
    space, wall = fd.FunctionSpace(fd.UnitIntervalMesh(5), "CG", 1), fd.Constant(0.0)
    (x,) = fd.SpatialCoordinate(space.mesh())

    def residual(u, u_t, v, z, t):
        source = z[0] * fd.exp(-20 * (x - t * z[1]) ** 2)
        conduction = 0.1 * (fd.exp(z[1]) + fd.sin(3 * x * t) + u**2) * u.dx(0) * v.dx(0)
        return (((1 + z[0] * x) * u_t - source) * v + conduction) * fd.dx + z[0] ** 2 * u * u * v * fd.ds(2)

    return hdsa.TransientModel(
        space,
        residual,
        hdsa.TimeSeries([0, 0.3, 0.6], 2, (0, 1)),
        lambda z: fd.sin(z[0] + 5 * z[1] * x),
        [0, 0.1, 0.25, 0.4, 0.6],
        explicit=lambda u, v: wall * u * u.dx(0) * v * fd.dx,
        bcs=lambda time: fd.DirichletBC(space, wall * fd.Constant(1 + time), 1),
        substeps=2,
        parameters=wall,
    )


def gusts():
    """Discontinuous elements on quadrilaterals, an upwind flux that turns in time, and a field as the initial state."""
    mesh, swing = fd.UnitSquareMesh(2, 1, quadrilateral=True), fd.Constant(0.0)
    space, normal = fd.FunctionSpace(mesh, "DQ", 1), fd.FacetNormal(mesh)

    def residual(u, u_t, v, z, t):
        wind = fd.as_vector([fd.cos(5 * swing * t), swing])
        out = fd.max_value(fd.dot(wind, normal), 0)
        inside = ((u_t + z * u) * v - u * fd.dot(wind, fd.grad(v))) * fd.dx
        return inside + out * u * v * fd.ds + fd.jump(v) * fd.jump(out * u) * fd.dS

    start = hdsa.Field(space, (0, 1))
    return hdsa.TransientModel(space, residual, start, lambda z: z**2, np.linspace(0, 1, 6), parameters=swing)


def cavity():
    """Steady Navier-Stokes under a lid, with a field in its viscosity."""
    mesh, lid = fd.UnitSquareMesh(2, 1), fd.Constant(1.0)
    space = fd.VectorFunctionSpace(mesh, "CG", 2) * fd.FunctionSpace(mesh, "CG", 1)

    def residual(state, test, z):
        (u, p), (v, q) = fd.split(state), fd.split(test)
        viscous = fd.exp(z) * fd.inner(fd.grad(u), fd.grad(v))
        return (viscous + fd.dot(fd.grad(u) * u, v) - p * fd.div(v) + q * fd.div(u) - z * v[1]) * fd.dx(degree=4)

    bcs = [fd.DirichletBC(space.sub(0), fd.as_vector([lid, 0]), 4), fd.DirichletBC(space.sub(0), (0, 0), (1, 3))]
    viscosity = hdsa.Field(fd.FunctionSpace(mesh, "DG", 1), (-2, 2))
    return hdsa.SteadyModel(space, residual, viscosity, bcs=bcs, parameters=lid)


def brick():
    """Hexahedra, and a load that was assembled beforehand."""
    space, decay = fd.FunctionSpace(fd.UnitCubeMesh(2, 1, 1, hexahedral=True), "Q", 1), fd.Constant(1.0)
    x = fd.SpatialCoordinate(space.mesh())
    load = fd.assemble(x[0] * fd.TestFunction(space) * fd.dx)

    def residual(u, v, z):
        return (0.1 * u.dx(0) * v.dx(0) + (decay + z[0] * x[0] ** 2 + u**2) * u * v * z[1]) * fd.dx(degree=3) - load

    return hdsa.SteadyModel(space, residual, hdsa.Vector(2, (1, 5)), parameters=decay)


@cache
def trained(make):
    model = make()
    return hdsa.train(hdsa.Problem(model), COMPLETE, 40, 0.3), hdsa.Tracking(model, 0.2, regularization=1e-3)


@pytest.mark.parametrize("make", [rod, gusts, cavity, brick])
class TestCompleteBasis:
    def test_it_equals_the_full_model_at_other_parameters(self, make):
        surrogate, _ = trained(make)
        model = surrogate.problem.model
        (decision,) = model.decisions.design(1, np.random.default_rng(9))
        found, expected = surrogate.model.at(model, np.array(0.8)).predict(decision), model.solve(decision, 0.8)
        assert model.space.norm(found - expected) < 1e-6 * model.space.norm(expected)

    def test_the_taylor_rates_are_two_and_three(self, make):
        surrogate, objective = trained(make)
        checks = hdsa.check_derivatives(hdsa.ReducedProblem(surrogate.model, objective))
        assert checks.passed and [check.value for check in checks[:2]] == pytest.approx([2, 3], abs=0.15), checks

    def test_the_full_operator_s_tangent_and_adjoint_agree_with_it(self, make):
        surrogate, objective = trained(make)
        model, reduced = surrogate.problem.model, surrogate.model
        decision, direction = model.decisions.design(2, np.random.default_rng(9))
        states, point = model.solve(decision, 0.3), hdsa.ReducedProblem(reduced, objective).at(decision)
        operator = along_run(reduced.equations.linearizer, np.array(0.3), decision, states)
        tangent = operator.tangent(direction[None])[reduced.discrete.outputs, 0]
        duals = objective.spread(objective.slopes(states, range(len(states))))
        (gradient,) = operator.gradients(operator.adjoint(duals[:, None]))
        assert gradient @ direction == pytest.approx(WORLD.allreduce(np.vdot(duals, tangent)), rel=1e-9)
        # Between outputs, the rod's states are right only to second order in their interpolation.
        miss = gradient + objective.penalty(decision).gradient - point.gradient
        assert np.linalg.norm(miss) < (1e-2 if make is rod else 1e-5) * np.linalg.norm(gradient)

    def test_a_saved_one_predicts_the_same(self, folder, make):
        surrogate, _ = trained(make)
        surrogate.save(folder / "s.h5")
        loaded = hdsa.Surrogate.load(folder / "s.h5", surrogate.problem)
        assert np.allclose(*(each.model.predict(surrogate.points[0]) for each in (loaded, surrogate)), atol=1e-8)


def plate(cells, decisions=None, comm=WORLD):
    mesh, flow = fd.UnitSquareMesh(cells, cells, comm=comm), fd.Constant(0.0)
    space, (x, y) = fd.FunctionSpace(mesh, "CG", 1), fd.SpatialCoordinate(mesh)

    def residual(u, v, z):
        source = z if decisions else z[0] * fd.exp(-9 * ((x - z[1]) ** 2 + (y - 0.5) ** 2))
        return ((flow * u.dx(0) + fd.sinh(u) - 5 * source) * v + 0.1 * fd.dot(fd.grad(u), fd.grad(v))) * fd.dx(degree=2)

    chosen = decisions(space, (0, 1)) if decisions else hdsa.Vector(2, (0, 1))
    return hdsa.SteadyModel(space, residual, chosen, bcs=fd.DirichletBC(space, 0, 1), parameters=flow)


def test_sampled_terms_are_accurate_and_do_not_grow_with_the_mesh(monkeypatch):
    decision, points = np.array([0.7, 0.4]), []
    for cells in (40, 80):
        model = plate(cells)
        reduced = hdsa.train(hdsa.Problem(model), hdsa.Projection(), 20).model
        assert reduced.error_at(decision, model.solve(decision)) < 1e-3
        problem = hdsa.ReducedProblem(reduced, hdsa.Tracking(model, 1.0))
        with monkeypatch.context() as patch:
            patch.setattr(model.space, "comm", None)
            patch.setattr(reduced.basis, "modes", None)
            patch.setattr(reduced, "equations", None)
            assert hdsa.check_derivatives(problem).passed
        terms = [term for term in reduced.system.nonlinear.terms if isinstance(term, PointTerm)]
        assert terms and all((term.weights > 0).all() for term in terms)
        points.append(reduced.diagnostics["sampled_points"])
    assert points[1] < 2.2 * points[0] and max(points) < 3000


def test_one_rank_and_several_agree():
    found = []
    for comm in (fd.COMM_SELF, WORLD):
        model = plate(40, comm=comm)
        surrogate = hdsa.train(hdsa.Problem(model, hdsa.Tracking(model, 1.0, regularization=0.1)), parameters=0.0)
        result = surrogate.solve(1.0)
        found.append([*result.rom_decision, *result.decision, result.predicted_value, len(surrogate.points)])
    assert found[0] == pytest.approx(found[1], rel=1e-5)


def test_a_large_field_is_replaced_by_coordinates_that_lose_nothing_of_a_source(monkeypatch):
    model = plate(9, hdsa.Field)
    surrogate, rough = hdsa.train(hdsa.Problem(model), hdsa.Projection(), 8), np.random.default_rng(0).uniform(size=100)
    whole = surrogate.model.predict(rough)
    for module in (bases, equations):
        monkeypatch.setattr(module, "DECISION_MODES", 40)
    compressed = surrogate.model.at(model, surrogate.parameters)
    assert len(compressed.system.compression) < 40 and np.allclose(compressed.predict(rough), whole, atol=1e-6)


def test_a_thermostat_is_stepped_as_the_full_model_steps_it():
    space = fd.FunctionSpace(fd.UnitIntervalMesh(3), "CG", 1)
    model = hdsa.TransientModel(
        space,
        lambda u, u_t, v, z, t: (u_t - z[0] * fd.conditional(u < 0.3, 1, 0)) * v * fd.dx,
        hdsa.Vector(1, (0.5, 2)),
        0,
        np.linspace(0, 1, 101),
    )
    reduced = hdsa.train(hdsa.Problem(model), hdsa.Projection(), 2).model
    assert reduced.equations.has_switches and reduced.error_at(np.array([1.1]), model.solve([1.1])) < 1e-8


def test_a_model_that_cannot_be_projected_is_refused_before_any_run_or_gets_another_reduction():
    space = fd.FunctionSpace(fd.UnitIntervalMesh(4), "CG", 1)
    model = hdsa.TransientModel(
        space,
        lambda u, u_t, v, z, t: ((u_t - z[0]) * v + u.dx(0) * v.dx(0)) * fd.dx,
        hdsa.Vector(1, (0, 1)),
        0,
        np.linspace(0, 1, 5),
        bcs=lambda time: fd.DirichletBC(space, 0, 1 + (time > 0.6)),
    )
    with pytest.raises(hdsa.InputError, match="move to other nodes"):
        hdsa.train(hdsa.Problem(model), hdsa.Projection())
    assert model.calls == 0
    assert "No projection, since its Dirichlet conditions move" in hdsa.train(hdsa.Problem(model)).choice


@pytest.mark.parametrize("power", [1, 2])
def test_operator_inference_takes_a_known_initial_state_as_it_is(power):
    space = fd.FunctionSpace(fd.UnitIntervalMesh(12), "CG", 1)
    model = hdsa.TransientModel(
        space,
        lambda u, u_t, v, z, t: (u_t * v + 0.01 * u.dx(0) * v.dx(0)) * fd.dx,
        hdsa.Field(space, (0, 1)),
        lambda z: z**power,
        np.linspace(0, 1, 11),
    )
    recipe = hdsa.OperatorInference({"state": [hdsa.Linear("state")]})
    reduced = hdsa.train(hdsa.Problem(model), recipe, 3).model
    decision = np.random.default_rng(0).uniform(size=13)
    states = model.solve(decision)
    for each in (reduced, reduced.refit(decision[None] / 2, [model.solve(decision / 2)])):
        assert np.allclose(each.linearize(decision).state[0], each.basis.project(states[:1])[0], atol=1e-12)
    assert hdsa.check_derivatives(hdsa.ReducedProblem(reduced, hdsa.Tracking(model))).passed
