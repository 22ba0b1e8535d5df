"""The solvers that large problems get by default, tried on small ones by lowering the limit."""

import firedrake as fd
import meshio
import numpy as np
import pytest
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st

import hdsa_fe as hdsa
from hdsa_fe.linalg import operators, scalable
from hdsa_fe.linalg.operators import LinearSolver, block_of, distribute, multiply
from hdsa_fe.linalg.scalable import Rung
from tests.fom.test_solvers import FLOW, SCALAR, WALLS, heat, stokes
from tests.helpers import WIND, WORLD, reaction_problem, warns

pytestmark = pytest.mark.parallel


@pytest.fixture
def large(monkeypatch):
    return lambda: monkeypatch.setattr(scalable, "LARGE", {2: 0, 3: 0})


def laplacian(side):
    line = scipy.sparse.diags([-1.0, 2.0, -1.0], [-1, 0, 1], (side, side))
    return scipy.sparse.kronsum(line, line, format="csr")


def solved(matrix, transposed=False, **options):
    """Return the rung that a solve ends on, and its largest relative error."""
    size = matrix.shape[0]
    exact, own = np.cos(np.arange(size) ** 2), block_of(size, WORLD)
    solver = LinearSolver(distribute(matrix, WORLD), "test_", dimension=2, **options)
    (found,) = solver.solve(((matrix.T if transposed else matrix) @ exact)[None, own], transposed)
    return solver.solver.getPC().getPythonContext().rung, operators.largest(found - exact[own], WORLD)


@pytest.mark.parametrize("transposed", [False, True])
def test_each_matrix_gets_the_cheapest_solver_that_works(large, monkeypatch, transposed):
    large()
    monkeypatch.setitem(scalable.MOST_ITERATIONS, Rung.INCOMPLETE, 20)
    drift = scipy.sparse.diags([-0.1, 0.1], [-1, 1], (3600, 3600))
    for shift, rung in ((3.0, Rung.INCOMPLETE), (0.0, Rung.MULTIGRID)):
        found = solved(1e-20 * (laplacian(60) + drift + shift * scipy.sparse.identity(3600)), transposed)
        assert found[0] == rung and found[1] < 1e-6
    with warns("multigrid fails"):
        found = solved(laplacian(60) - 2.3 * scipy.sparse.identity(3600), transposed)
    assert found[0] == Rung.DIRECT and found[1] < 1e-6


def test_what_neither_multigrid_nor_memory_allows_is_an_error(large, monkeypatch):
    large()
    monkeypatch.setattr(scalable, "FACTOR_BYTES", 1e20)
    with warns("too large to factor"), pytest.raises(hdsa.DivergenceError):
        solved(laplacian(60) - 2.3 * scipy.sparse.identity(3600))


def test_a_field_in_small_units_is_solved_too(large):
    def residual(u, u_t, v, z, t):
        drive = z[0] * fd.SpatialCoordinate(SCALAR.mesh())[0] * (v[0] + 1e-12 * v[1])
        spread = 1e-4 * fd.dot(fd.grad(u[0]), fd.grad(v[0])) + 10 * fd.dot(fd.grad(u[1]), fd.grad(v[1]))
        return (fd.inner(u_t, v) + spread - drive) * fd.dx

    def run():
        return hdsa.TransientModel(SCALAR * SCALAR, residual, hdsa.Vector(1, (0, 2)), 0, [0, 1, 2]).solve([1.0])

    direct = run()
    large()
    assert np.allclose(run(), direct, rtol=1e-6, atol=1e-20)


def test_runs_gradients_and_bands_are_those_of_direct_solvers(large, surrogate):
    direct = surrogate.solve(WIND, adjoint=True)
    large()
    problem = reaction_problem()
    point = hdsa.FullProblem(problem.model, problem.objective, WIND).at(direct.runs[0].decision)
    assert problem.model._stepper.solver.getSNES().getKSP().getPC().getPythonContext().iterations > 0
    assert np.allclose(point.gradient, direct.runs[0].gradient, rtol=1e-5, atol=1e-12)
    spreads = [np.diag(each.distribution.covariance) for each in (direct, surrogate.solve(WIND, adjoint=True))]
    assert np.allclose(*spreads, rtol=0.05)


def test_newton_s_method_and_its_adjoint_follow_a_changing_matrix(large):
    def point():
        def residual(u, u_t, v, z, t):
            return ((u_t - z[0]) * v + (1 + u**2) * fd.dot(fd.grad(u), fd.grad(v))) * fd.dx

        edge = fd.DirichletBC(SCALAR, 0, 1)
        model = hdsa.TransientModel(SCALAR, residual, hdsa.Vector(1, (0, 9)), 0, [0, 0.2, 0.4], bcs=edge)
        found = hdsa.FullProblem(model, hdsa.Tracking(model)).at([5.0])
        return found.value, *found.gradient

    direct = point()
    large()
    assert point() == pytest.approx(direct, rel=1e-8)


def test_a_saddle_point_is_still_factored(large):
    large()
    model = hdsa.SteadyModel(FLOW, lambda w, test, z: stokes(w, test, z[0]), hdsa.Vector(1, (0, 2)), bcs=WALLS)
    assert np.allclose(model.solve([2.0])[0], model.row(0, 2 * (fd.SpatialCoordinate(model.mesh)[1] - 1)), atol=1e-10)


@pytest.mark.parametrize(
    ("space", "options"),
    [
        (SCALAR * SCALAR, {"ksp_type": "gmres", "pc_type": "fieldsplit", "fieldsplit_0": {"pc_type": "jacobi"}}),
        (SCALAR, {"ksp_type": "cg", "pc_type": "mg"}),
        (SCALAR, {"ksp_type": "gmres", "pc_type": "sor"}),
    ],
)
def test_the_adjoint_of_a_large_model_keeps_the_user_s_solver(large, space, options):
    def point(model):
        return hdsa.FullProblem(model, hdsa.Tracking(model)).at([1.0])

    expected = point(heat(space)).gradient
    large()
    found = point(heat(space, solver_parameters=options))
    assert found.linearization.adjoint(found.trajectory()[None]).any()
    inner = found.linearization.operator._solver.inner
    assert (inner.solvers[True].snes.ksp if "sor" not in options.values() else inner.solver).pc.type == options[
        "pc_type"
    ]
    assert np.allclose(found.gradient, expected, rtol=1e-7, atol=0)


@given(st.integers(0, 40), st.integers(2, 30))
def test_a_block_times_a_matrix_is_each_row_times_it(count, size):
    generator = np.random.default_rng(size)
    matrix, rows = generator.normal(size=(size, size)), generator.normal(size=(count, size))
    own = block_of(size, WORLD)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(operators, "LONG_ROW", 1)
        assert np.allclose(multiply(distribute(matrix, WORLD), rows[:, own]), (rows @ matrix.T)[:, own])


def test_an_extruded_mesh_goes_through_the_chain(large, folder):
    """u = z t solves u_t − Δu = z without flux through the walls."""
    large()
    space = fd.FunctionSpace(fd.ExtrudedMesh(fd.UnitSquareMesh(3, 3), 2), "CG", 1)

    def residual(u, u_t, v, z, t):
        return ((u_t - z[0]) * v + fd.dot(fd.grad(u), fd.grad(v))) * fd.dx

    model = hdsa.TransientModel(space, residual, hdsa.Vector(1, (0, 2)), 0, np.linspace(0, 1, 4))
    problem = hdsa.Problem(model, hdsa.Tracking(model, 1.5, times=[1.0]))
    hdsa.train(problem, runs=4).save(folder / "surrogate.h5")
    result = hdsa.Surrogate.load(folder / "surrogate.h5", problem).solve()
    assert result.decision == pytest.approx([1.5], rel=1e-4)
    result.report(folder)
    pieces = [meshio.read(path) for path in folder.glob("fields/3_*.vtu")]
    heights = np.vstack([piece.points[piece.cells_dict["wedge"], 2] for piece in pieces])
    assert len(heights) == 36 and np.allclose(heights[:, 3:] - heights[:, :3], 0.5)
