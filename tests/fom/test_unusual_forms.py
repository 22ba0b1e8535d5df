"""Spaces, conditions, loads and options that Firedrake takes, against exact solutions or Firedrake itself."""

import warnings

import firedrake as fd
import numpy as np
import pytest

import hdsa_fe as hdsa
from hdsa_fe.fom.forms.step_equations import StepEquations
from hdsa_fe.linalg.eigenpairs import Pencil, leading_pairs
from hdsa_fe.linalg.options import inserted_options
from hdsa_fe.spaces.finite_elements import get_row
from tests.helpers import warns

pytestmark = pytest.mark.parallel
LINE = fd.FunctionSpace(fd.UnitIntervalMesh(8), "CG", 1)
(X,) = fd.SpatialCoordinate(LINE.mesh())
ONE = hdsa.Vector(1, (0, 2))


def poisson(u, v, z):
    return (fd.dot(fd.grad(u), fd.grad(v)) - z[0] * v) * fd.dx


def heat(u, u_t, v, z, t):
    return u_t * v * fd.dx + poisson(u, v, z)


def point_source(space, place):
    points = fd.FunctionSpace(fd.VertexOnlyMesh(space.mesh(), [[place]]), "DG", 0)
    return fd.interpolate(fd.TestFunction(space), fd.assemble(fd.TestFunction(points) * fd.dx))


def test_a_point_source_of_unknown_strength_gives_green_s_function():
    load = fd.assemble(point_source(LINE, 0.5))
    model = hdsa.SteadyModel(
        LINE, lambda u, v, z: poisson(u, v, [0]) - z[0] * load, ONE, bcs=fd.DirichletBC(LINE, 0, 1)
    )
    assert np.allclose(model.solve([1.5])[0], model.row(1.5 * fd.min_value(X, 0.5)))
    assert hdsa.FullProblem(model, hdsa.Tracking(model)).at([1.5]).gradient[0] == pytest.approx(1.5 / 6)


def test_a_weighted_load_follows_the_parameters_that_move_it():
    load = fd.Cofunction(LINE.dual())

    def move(place):
        load.assign(fd.assemble(point_source(LINE, place[0])))

    wall = fd.DirichletBC(LINE, 0, 1)
    model = hdsa.SteadyModel(LINE, lambda u, v, z: poisson(u, v, [0]) - z[0] * load, ONE, bcs=wall, parameters=move)
    for place in (0.25, 0.75):
        assert np.allclose(model.solve([1.0], [place])[0], model.row(fd.min_value(X, place)))


@pytest.mark.parametrize("value", [None, 0.5, "function"])
def test_a_restricted_space_gives_the_same_state(value):
    restricted = fd.RestrictedFunctionSpace(LINE, boundary_set=[1])
    given = fd.Function(restricted).interpolate(0.5 + X) if value == "function" else value
    load = fd.assemble(fd.TestFunction(restricted) * fd.ds(2))
    wall = None if value is None else fd.DirichletBC(restricted, given, 1)
    model = hdsa.SteadyModel(restricted, lambda u, v, z: poisson(u, v, z) - load, ONE, bcs=wall)
    assert np.allclose(model.solve([1.0])[0], model.row((value is not None) / 2 + 2 * X - X**2 / 2))
    assert hdsa.check_derivatives(hdsa.FullProblem(model, hdsa.Tracking(model, 0.3)), [0.7]).passed


def test_an_equation_on_the_boundary_is_solved_or_refused_by_name():
    space, height = fd.FunctionSpace(fd.UnitSquareMesh(3, 3), "CG", 1), fd.Constant(1.0)
    u, v, (_, y) = fd.Function(space), fd.TestFunction(space), fd.SpatialCoordinate(space.mesh())
    surface = (0.1 * u.dx(1) * v.dx(1) + (u + u**3 - height * fd.sin(3 * y)) * v) * fd.ds(1, degree=4)
    condition = fd.EquationBC(surface == 0, u, 1)
    model = hdsa.SteadyModel(space, poisson, ONE, bcs=condition, parameters=height)
    for value in (1.0, 2.0):
        found = model.solve([0.7], value)[0]
        fd.solve(poisson(u, v, [0.7]) == 0, u, condition, solver_parameters={"snes_rtol": 1e-12})
        assert np.allclose(found, get_row(u))
    with pytest.raises(hdsa.InputError, match="EquationBC contains unknowns off its boundary"):
        hdsa.SteadyModel(space, poisson, ONE, bcs=fd.EquationBC((u + u.dx(0)) * v * fd.ds(1) == 0, u, 1))


def test_hybridisation_works_under_the_time_stepper():
    mesh = fd.UnitSquareMesh(2, 2)

    def darcy(w, w_t, test, z, t):
        (flux, head), (a, b) = fd.split(w), fd.split(test)
        return (fd.dot(flux, a) - fd.div(a) * head + (w_t[2] + fd.div(flux) - z[0]) * b) * fd.dx

    def run(**options):
        space = fd.FunctionSpace(mesh, "RT", 1) * fd.FunctionSpace(mesh, "DG", 0)
        return hdsa.TransientModel(space, darcy, ONE, [(0, 0), 0], [0, 0.1, 0.3], solver_parameters=options).solve([1])

    hybrid = {"pc_type": "python", "pc_python_type": "firedrake.HybridizationPC", "hybridization_pc_type": "lu"}
    assert np.allclose(run(mat_type="matfree", ksp_type="preonly", **hybrid), run())


@pytest.mark.once
def test_multigrid_sees_each_step_s_length():
    space = fd.FunctionSpace(fd.MeshHierarchy(fd.UnitIntervalMesh(8), 4)[-1], "CG", 1)
    options = {"solver_parameters": {"ksp_type": "cg", "pc_type": "mg"}, "bcs": fd.DirichletBC(space, 0, 1)}
    model = hdsa.TransientModel(space, heat, ONE, 0, [0, 1, 1 + 1e-4], theta=1, **options)
    model.solve([1.0])
    assert model._stepper.hosted.solvers[False].snes.ksp.getIterationNumber() < 12


@pytest.mark.parametrize("options", [{"snes_type": "ksponly"}, {"snes_convergence_test": "skip", "snes_max_it": 1}])
def test_options_that_leave_the_equations_unsolved_are_named(options):
    def residual(u, u_t, v, z, t):
        return heat(u, u_t, v, z, t) + 5 * u**2 * v * fd.dx

    with warns("leave the equations unsolved"):
        hdsa.TransientModel(LINE, residual, ONE, 0, [0, 1], theta=1, solver_parameters=options).solve([2.0])
    with warnings.catch_warnings(action="error", category=UserWarning):
        hdsa.TransientModel(LINE, heat, ONE, 0, [0, 1], theta=1, solver_parameters=options).solve([2.0])


def test_options_that_petsc_refuses_are_named():
    with pytest.raises(hdsa.InputError, match="options pc_type nonsense"):
        hdsa.TransientModel(LINE, heat, ONE, 0, [0, 1], solver_parameters={"pc_type": "nonsense"}).solve([1.0])


def test_a_model_runs_again_after_ctrl_c(monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    model = hdsa.TransientModel(LINE, heat, ONE, 0, [0, 1])
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(StepEquations, "evaluate", interrupt)
        model.solve([1.0])
    assert np.allclose(model.solve([1.0])[-1], 1)


def pencil(hessian):
    generator = np.random.default_rng(0)
    return Pencil(hessian, lambda count: generator.normal(size=(count, 60)), 60)


@pytest.mark.parametrize("error", [hdsa.DivergenceError("failed"), KeyboardInterrupt()])
def test_errors_pass_through_slepc_and_tao(error):
    calls = iter(range(100))

    def fail(rows=None):
        if rows is None or next(calls) > 1:
            raise error
        return rows * np.arange(60)

    class Bowl:
        decisions, hessian = hdsa.Vector(2, (-1, 1)), staticmethod(fail)

        def at(self, decision):
            point = Bowl()
            point.decision, point.value, point.gradient = decision, decision @ decision, 2 * decision
            return point

    with pytest.raises(type(error)):
        leading_pairs(pencil(fail), 3)
    with pytest.raises(type(error)):
        hdsa.minimize(Bowl(), [0.5, 0.5], optimizer="newton")


@pytest.mark.parametrize(
    "options",
    [{"eps_type": kind} for kind in ("lapack", "arnoldi", "subspace")]
    + [{"eps_nev": 10}, {"eps_nev": 1}, {"eps_ncv": 3}, {"eps_smallest_real": ""}, {"eps_mpd": 3}],
)
def test_slepc_s_options_change_no_eigenvalue(options):
    values = 0.7 ** np.arange(60)
    with inserted_options("hessian_", options):
        assert np.allclose(leading_pairs(pencil(lambda rows: rows * values), 4).values[:4], values[:4], 1e-3)


@pytest.mark.parametrize("options", [{"st_type": "sinvert"}, {"eps_type": "nonsense"}])
def test_slepc_s_options_that_cannot_work_are_named(options):
    with inserted_options("hessian_", options), pytest.raises(hdsa.InputError, match=next(iter(options))):
        leading_pairs(pencil(lambda rows: rows * np.arange(60)), 4)


def test_parameters_may_stretch_the_mesh_under_a_sensor(folder):
    """u = z (L x − x² / 2) on a rod of the length L."""
    space = fd.FunctionSpace(mesh := fd.UnitIntervalMesh(6), "CG", 2)
    start = mesh.coordinates.dat.data_ro.copy()

    def stretch(length):
        mesh.coordinates.dat.data[:] = length[0] * start

    model = hdsa.SteadyModel(space, poisson, ONE, bcs=fd.DirichletBC(space, 0, 1), parameters=stretch)
    problem = hdsa.Problem(model, hdsa.Sensors(model, [0.5], [0.6], 0.1))
    squares = hdsa.Functional(model, lambda u, t: u**2 * fd.dx)
    for length in (1.0, 2.0):
        hessian = hdsa.FullProblem(model, squares, [length]).at([0.7]).hessian()(np.ones((1, 1)))
        assert hessian[0, 0] == pytest.approx(4 / 15 * length**5)
    hdsa.train(problem, runs=4, parameters=[1.0]).save(folder / "rod.h5")
    result = hdsa.Surrogate.load(folder / "rod.h5", problem).solve([1.5], 2)
    assert result.decision == pytest.approx([0.6 / 0.625], rel=1e-4)
