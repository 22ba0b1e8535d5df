"""Nullspaces, and H(div) and H(curl) fields."""

import firedrake as fd
import numpy as np
import pytest
from mpi4py import MPI

import hdsa_fe as hdsa
from hdsa_fe.files.runs import read_run, write_run
from hdsa_fe.optimization.trust_region import SMALL_DECREASE
from tests.helpers import WORLD, through_the_chain, true_optimum, warns

pytestmark = pytest.mark.parallel


def cavity(times=None, viscosity=1.0, **options):
    """Stokes flow, under a force z₀ ∇(x + y) and a lid of speed z₁."""
    mesh, viscosity = fd.UnitSquareMesh(3, 3), fd.Constant(viscosity)
    space = fd.VectorFunctionSpace(mesh, "CG", 2) * fd.FunctionSpace(mesh, "CG", 1)
    x, _ = fd.SpatialCoordinate(mesh)

    def residual(w, test, z):
        (u, p), (v, q) = fd.split(w), fd.split(test)
        return (
            viscosity * fd.inner(fd.grad(u), fd.grad(v)) - p * fd.div(v) - q * fd.div(u) - z[0] * (v[0] + v[1])
        ) * fd.dx

    def bcs(z):
        lid = fd.as_vector([z[1] * x * (1 - x), 0])
        return [fd.DirichletBC(space.sub(0), 0, (1, 2, 3)), fd.DirichletBC(space.sub(0), lid, 4)]

    def unsteady(w, w_t, test, z, t):
        return fd.dot(fd.split(w_t)[0], fd.split(test)[0]) * fd.dx + residual(w, test, z)

    constant = fd.MixedVectorSpaceBasis(space, [space.sub(0), fd.VectorSpaceBasis(constant=True, comm=WORLD)])
    options = {"nullspace": constant, "names": ["u", "p"], "parameters": viscosity} | options
    if times is None:
        return hdsa.SteadyModel(space, residual, hdsa.Vector(2, (-3, 3)), bcs=bcs, **options)
    return hdsa.TransientModel(
        space, unsteady, hdsa.Vector(2, (-3, 3)), 0, times, bcs=lambda z, t: bcs(t * z), **options
    )


@pytest.mark.parametrize("viscosity", [1e-9, 1.0, 1e9])
def test_the_pressure_has_the_mean_zero_in_any_units(viscosity):
    model = cavity(viscosity=viscosity)
    x, y = fd.SpatialCoordinate(model.mesh)
    trajectory, pressure = model.solve([2, 0]), model.space.slices[1]
    assert np.allclose(trajectory[0, pressure], model.row(0, 2 * (x + y - 1))[pressure], atol=1e-9)


@pytest.mark.parametrize("times", [None, np.linspace(0, 1, 4)])
@pytest.mark.once
def test_an_enclosed_flow_reaches_the_full_model_s_optimum(folder, times):
    model = cavity(times)
    x, _ = fd.SpatialCoordinate(model.mesh)
    objective = hdsa.Functional(model, lambda w, t: ((w[2] - x) ** 2 + 100 * (w[1] - 0.1 * (0.5 - x)) ** 2) * fd.dx)
    result = through_the_chain(hdsa.Problem(model, objective), folder, 1.0, 0.3)
    assert result.objective_value == pytest.approx(true_optimum(result), rel=1e-5) and not result.warnings
    assert model.explains(result.runs[0].trajectory, result.runs[0].decision, result.parameters)


def test_a_forgotten_nullspace_is_named():
    with warns("'p' only up to a constant"):
        cavity(nullspace=None, solver_parameters={"mat_mumps_icntl_24": 1}).solve([1, 1])


def neumann(source, **options):
    space = fd.FunctionSpace(fd.UnitIntervalMesh(20), "CG", 2)
    (x,) = fd.SpatialCoordinate(space.mesh())
    options = {"nullspace": fd.VectorSpaceBasis(constant=True, comm=WORLD)} | options
    return hdsa.SteadyModel(
        space, lambda u, v, z: (u.dx(0) * v.dx(0) - source(x, u, z) * v) * fd.dx, hdsa.Vector(1, (0, 1)), **options
    )


def test_data_without_a_solution_and_a_false_nullspace_are_refused():
    model = neumann(lambda x, u, z: np.pi**2 * fd.cos(np.pi * x) + z[0])
    (x,) = fd.SpatialCoordinate(model.mesh)
    assert np.allclose(model.solve([0]), model.row(fd.cos(np.pi * x)), atol=1e-5)
    with warns("do not balance"):
        model.solve([0.2])
    with pytest.raises(hdsa.InputError, match="do not balance"):
        model.solve([50])
    with pytest.raises(hdsa.InputError, match="nullspace is none"):
        neumann(lambda x, u, z: z[0] - u).solve([1])
    with pytest.raises(hdsa.InputError, match="VectorSpaceBasis"):
        neumann(lambda x, u, z: z[0], nullspace=[1])


def test_a_free_body_keeps_out_of_its_rigid_motions():
    space = fd.VectorFunctionSpace(fd.UnitSquareMesh(3, 3), "CG", 1)
    (x, y), normal = fd.SpatialCoordinate(space.mesh()), fd.FacetNormal(space.mesh())
    motions = fd.VectorSpaceBasis(
        [fd.Function(space).interpolate(fd.as_vector(each)) for each in [(1, 0), (0, 1), (-y, x)]]
    )
    motions.orthonormalize()

    def residual(u, v, z):
        return fd.inner(fd.sym(fd.grad(u)), fd.grad(v)) * fd.dx - z[0] * fd.dot(normal, v) * fd.ds

    model = hdsa.SteadyModel(space, residual, hdsa.Vector(1, (0, 1)), nullspace=motions)
    assert np.allclose(model.solve([1]), model.row(fd.as_vector([x - 0.5, y - 0.5])))


def mixed_poisson(comm=WORLD, degree=1, quadrilateral=False):
    mesh, resistance = fd.UnitSquareMesh(4, 4, comm=comm, quadrilateral=quadrilateral), fd.Constant(1.0)
    space = fd.FunctionSpace(mesh, "RTCF" if quadrilateral else "RT", degree) * fd.FunctionSpace(
        mesh, "DQ" if quadrilateral else "DG", degree - 1
    )
    (x, y), normal = fd.SpatialCoordinate(mesh), fd.FacetNormal(mesh)

    def residual(w, test, z):
        (flux, u), (r, v) = fd.split(w), fd.split(test)
        inside = (1 + (resistance - 1) * x) * fd.dot(flux, r) - fd.div(r) * u + (fd.div(flux) - z[0] * y) * v
        return inside * fd.dx + z[1] * fd.dot(r, normal) * fd.ds(2)

    walls = fd.DirichletBC(space.sub(0), fd.Constant((0, 0)), (3, 4))
    return hdsa.SteadyModel(
        space, residual, hdsa.Vector(2, (-5, 5)), bcs=walls, names=["flux", "u"], parameters=resistance
    )


@pytest.mark.parametrize("quadrilateral", [False, True])
def test_mixed_poisson_is_exact_for_a_linear_head_and_reaches_its_optimum(folder, quadrilateral):
    model = mixed_poisson(quadrilateral=quadrilateral)
    x, _ = fd.SpatialCoordinate(model.mesh)
    assert np.allclose(model.solve([0, 2]), model.row(fd.as_vector([-2, 0]), 2 * x))
    objective = hdsa.Functional(model, lambda w, t: ((w[0] + x) ** 2 + (w[2] - 1) ** 2) * fd.dx)
    result = through_the_chain(hdsa.Problem(model, objective), folder, 1.0, 4.0)
    assert result.objective_value == pytest.approx(true_optimum(result), rel=SMALL_DECREASE) and not result.warnings


def eddy_currents(comm=WORLD):
    mesh, conductivity = fd.UnitCubeMesh(2, 2, 2, comm=comm), fd.Constant(1.0)
    space, (x, y, _) = fd.FunctionSpace(mesh, "N1curl", 1), fd.SpatialCoordinate(mesh)

    def residual(u, u_t, v, z, t):
        current = fd.as_vector([z[0] * y, 0, z[1] * x])
        return (fd.dot(conductivity * u_t - current, v) + fd.dot(fd.curl(u), fd.curl(v))) * fd.dx

    decisions, times = hdsa.Vector(2, (-5, 5)), np.linspace(0, 1, 5)
    return hdsa.TransientModel(space, residual, decisions, fd.as_vector([0, x, 0]), times, parameters=conductivity)


@pytest.mark.once
def test_an_edge_element_reaches_its_optimum(folder):
    model = eddy_currents()
    objective = hdsa.Functional(model, lambda u, t: (u - fd.Constant((1, 0, -1))) ** 2 * fd.dx)
    result = through_the_chain(hdsa.Problem(model, objective), folder, 1.0, 2.0)
    assert result.objective_value == pytest.approx(true_optimum(result), rel=1e-5)


@pytest.mark.parametrize("build", [mixed_poisson, lambda comm: mixed_poisson(comm, 2), eddy_currents])
def test_a_run_that_all_ranks_wrote_opens_on_one(folder, build):
    shared, alone = build(WORLD), build(MPI.COMM_SELF)
    write_run(folder / "run.h5", shared.space, np.ones(2), shared.solve([1, 1]))
    assert np.allclose(read_run(folder / "run.h5", alone.space), alone.solve([1, 1]))
    assert shared.fingerprint(np.ones(1)) == alone.fingerprint(np.ones(1))


def test_what_needs_values_at_nodes_is_refused():
    model = mixed_poisson()
    space = model.function_space
    with pytest.raises(hdsa.InputError, match="no values at nodes"):
        hdsa.Limit(model, upper=1, field="flux")
    with pytest.raises(hdsa.InputError, match="Field needs Lagrange"):
        hdsa.Field(space.sub(0).collapse(), (0, 1))
    with pytest.raises(hdsa.InputError, match="impose them weakly"):
        hdsa.SteadyModel(space, model.residual, model.decisions, bcs=lambda z: fd.DirichletBC(space.sub(0), z, 1))
