import firedrake as fd
import numpy as np
import pytest

import hdsa_fe as hdsa
from hdsa_fe.linalg.operators import LinearSolver, multiply
from hdsa_fe.linalg.options import inserted_options, user_options

pytestmark = pytest.mark.parallel
MESH = fd.MeshHierarchy(fd.UnitSquareMesh(4, 4), 1)[-1]
SCALAR = fd.FunctionSpace(MESH, "CG", 1)
FLOW = fd.VectorFunctionSpace(MESH, "CG", 2) * SCALAR
X, Y = fd.SpatialCoordinate(MESH)


def heat(space=SCALAR, **options):
    def residual(u, u_t, v, z, t):
        return (fd.inner(u_t, v) + fd.inner(fd.grad(u), fd.grad(v)) - z[0] * (v[0] if v.ufl_shape else v)) * fd.dx

    edge = fd.DirichletBC(space.sub(0) if len(space) > 1 else space, 0, "on_boundary")
    return hdsa.TransientModel(space, residual, hdsa.Vector(1, (0, 2)), 0, np.linspace(0, 0.1, 4), bcs=edge, **options)


@pytest.mark.parametrize("preconditioner", ["jacobi", "gamg"])
def test_a_preconditioner_named_alone_still_solves(preconditioner):
    with inserted_options("full_", {"pc_type": preconditioner}):
        states = heat().solve([1.0])
    assert np.allclose(states, heat().solve([1.0]), rtol=1e-8, atol=1e-12)


@pytest.mark.parametrize(
    ("space", "options"),
    [
        (SCALAR * SCALAR, {"ksp_type": "gmres", "pc_type": "fieldsplit", "fieldsplit_0": {"pc_type": "jacobi"}}),
        (SCALAR, {"ksp_type": "cg", "pc_type": "mg"}),
        (SCALAR, {"ksp_type": "cg", "pc_type": "python", "pc_python_type": "firedrake.AssembledPC"}),
    ],
)
def test_solvers_that_need_the_mesh_work_under_the_time_stepper(space, options):
    assert np.allclose(heat(space, solver_parameters=options).solve([1.0]), heat(space).solve([1.0]), atol=1e-10)


def test_a_linear_solver_that_stops_short_is_not_believed():
    model = heat(solver_parameters={"ksp": {"type": "cg", "max_it": 1}, "pc_type": "none"})
    with pytest.raises(hdsa.DivergenceError):
        model.solve([1.0])


def test_options_that_would_change_the_steps_are_refused():
    with pytest.raises(hdsa.InputError, match="ts_type rk"):
        heat(solver_parameters={"ts_type": "rk"}).solve([1.0])
    assert heat(solver_parameters={"ts_type": "beuler"}).theta == 1


def test_every_row_of_a_block_solve_is_checked():
    field = hdsa.StateSpace.from_arrays(grid=[np.linspace(0, 1, 200)]).fields[0]
    matrix = field.mass.copy()
    matrix.axpy(1.0, field.stiffness)
    with inserted_options("prior_", {"ksp_type": "cg", "pc_type": "none", "ksp_max_it": 5}):
        solver = LinearSolver(matrix, "prior_", True)
    with pytest.raises(hdsa.DivergenceError):
        solver.solve(np.outer([1, 0], field.layout.irregular()))


def test_suitesparse_is_used_where_petsc_has_it():
    field = hdsa.StateSpace.from_arrays(grid=[np.linspace(0, 1, 20)]).fields[0]
    solver, ones = LinearSolver(field.mass, "prior_", definite=True), field.ones()[None]
    assert np.allclose(solver.solve(multiply(field.mass, ones)), ones)
    is_expected = fd.PETSc.Sys.hasExternalPackage("cholmod") and field.mass.comm.size == 1
    assert (solver.solver.getPC().getFactorSolverType() == "cholmod") == is_expected


def stokes(state, test, force):
    (u, p), (v, q) = fd.split(state), fd.split(test)
    return (fd.inner(fd.grad(u), fd.grad(v)) - p * fd.div(v) - q * fd.div(u) - force * v[1]) * fd.dx


WALLS = fd.DirichletBC(FLOW.sub(0), fd.Constant((0, 0)), (1, 2, 3))


def test_stokes_flow_at_rest_has_the_hydrostatic_pressure():
    model = hdsa.SteadyModel(FLOW, lambda w, test, z: stokes(w, test, z[0]), hdsa.Vector(1, (0, 2)), bcs=WALLS)
    assert np.allclose(model.solve([2.0])[0], model.row(0, 2 * (Y - 1)), atol=1e-10)


def test_a_pressure_does_not_oscillate_and_split_forms_have_a_twin():
    def residual(w, w_t, test, z, t):
        return fd.inner(fd.split(w_t)[0], fd.split(test)[0]) * fd.dx + stokes(w, test, z[0])

    model = hdsa.TransientModel(FLOW, residual, hdsa.Vector(1, (0, 2)), 0, np.linspace(0, 1, 4), bcs=WALLS)
    assert model.theta == 1 and np.allclose(model.solve([2.0])[1:], model.row(0, 2 * (Y - 1)), atol=1e-10)
    point = model.twin(hdsa.Tracking(model, times=[1.0])).at([2.0])
    assert point.gradient[0] == pytest.approx(2 / 3)


def test_a_steady_vector_model_takes_the_default_guess():
    space = fd.VectorFunctionSpace(MESH, "CG", 1)
    model = hdsa.SteadyModel(space, lambda u, v, z: (fd.inner(u, v) - z[0] * v[0]) * fd.dx, hdsa.Vector(1, (0, 1)))
    assert np.allclose(model.solve([0.7])[0], model.row(fd.as_vector([0.7, 0])))
    assert user_options("full_") == {}


def test_a_field_in_small_units_converges_beside_one_in_large_units():
    def residual(w, test, z):
        return ((w[0] - 1e9 * z[0]) * test[0] + 1e-9 * (w[1] + w[1] ** 3 - 10 * z[0]) * test[1]) * fd.dx

    model = hdsa.SteadyModel(SCALAR * SCALAR, residual, hdsa.Vector(1, (0, 1)))
    assert np.allclose(model.solve([1.0])[0], model.row(1e9, 2), rtol=1e-8)
