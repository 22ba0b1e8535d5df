"""Generated forms and solver options: runs against plain Firedrake, and gradients against differences."""

import itertools

import firedrake as fd
import numpy as np
import pytest

import hdsa_fe as hdsa
from hdsa_fe.spaces.finite_elements import get_row

pytestmark = pytest.mark.parallel
MESH = fd.MeshHierarchy(fd.UnitSquareMesh(2, 2), 1)[-1]
SPACE = fd.FunctionSpace(MESH, "CG", 1)
X, Y = fd.SpatialCoordinate(MESH)
WALL = fd.DirichletBC(SPACE, 0.2, 1)
TIMES = np.array([0, 0.1, 0.2, 0.35])
BUMP = fd.exp(-20 * (X - 0.6) ** 2) * fd.TestFunction(SPACE) * fd.dx(degree=4)
LOAD = fd.assemble(BUMP)
TABULATED = fd.Function(fd.FunctionSpace(MESH, "Quadrature", 2)).interpolate(1 + X * Y)
WIND = fd.Constant(1.0)

#: Each adds to a transport equation that is not symmetric.
TERMS = {
    "a source": lambda u, v, z, t: -(z[0] + z[1] * X * t) * v * fd.dx,
    "weighted loads": lambda u, v, z, t, load=LOAD: -z[1] * v * fd.dx - z[0] ** 2 * load - (t * WIND) * load,
    "a coefficient": lambda u, v, z, t: (3 * z[0] * u - z[1]) * v * fd.dx,
    "a capped rule": lambda u, v, z, t: (
        (fd.exp(z[0] * u) - 5 * z[1]) * v * fd.dx(metadata={"max_quadrature_degree": 1})
    ),
    "a tabulated rule": lambda u, v, z, t: (TABULATED * z[0] * u + fd.sin(u) - z[1]) * v * fd.dx,
}
OPTIONS = {
    "none": {},
    "a lagged Jacobian": {"snes_lag_jacobian": -2, "snes_lag_jacobian_persists": True, "snes_max_it": 200},
    "old factors": {"pc_type": "lu", "ksp_reuse_preconditioner": True, "snes_max_it": 200},
    "symmetric factors": {"pc_type": "cholesky", "pc_factor_mat_solver_type": "mumps", "snes_max_it": 200},
    "a loose tolerance": {"ksp_type": "gmres", "pc_type": "jacobi", "ksp_rtol": 0.1},
    "no test": {"ksp_type": "gmres", "pc_type": "ilu" if MESH.comm.size == 1 else "bjacobi", "ksp_max_it": 2}
    | {"ksp_convergence_test": "skip"},
    "no matrix": {"mat_type": "matfree"},
    "multigrid": {"ksp_type": "fgmres", "pc_type": "mg"},
}
STEPS = {"steady": None, "midpoint": {}, "backward Euler": {"theta": 1}, "BDF2": {"scheme": "bdf2"}}


def cases(seed=0):
    """Draw a cover of the product: every option meets every way of stepping, and the terms take turns."""
    pairs = list(itertools.product(OPTIONS, STEPS))
    terms = np.random.default_rng(seed).permutation(np.resize(list(TERMS), len(pairs)))
    drawn = [(str(term), *pair) for term, pair in zip(terms, pairs, strict=True)]
    # Firedrake cannot coarsen a quadrature coefficient.
    drawn = [("a capped rule", *case[1:]) if case[:2] == ("a tabulated rule", "multigrid") else case for case in drawn]
    return [pytest.param(*case, marks=[pytest.mark.once] * bool(number % 5)) for number, case in enumerate(drawn)]


def written(term, **given):
    def residual(u, u_t, v, z, t):
        transport = ((u_t + WIND / 2 * u.dx(0)) * v + fd.dot(fd.grad(u), fd.grad(v))) * fd.dx
        return transport + TERMS[term](u, v, z, t, **given)

    return residual


def by_firedrake(residual, steps, decision):
    """Take the same steps by hand, each with a new solver and with its defaults."""
    u, v, z = fd.Function(SPACE), fd.TestFunction(SPACE), fd.Constant(decision)
    tight = {"snes_rtol": 1e-12, "snes_atol": 1e-13}
    if steps is None:
        fd.solve(residual(u, 0, v, z, 0.5) == 0, u, WALL, solver_parameters=tight)
        return get_row(u)[None]
    WALL.apply(u)
    older, old, rows = u.copy(deepcopy=True), u.copy(deepcopy=True), [get_row(u)]
    theta, (length, time, growth) = 1 if steps else 0.5, (fd.Constant(1.0) for _ in range(3))
    rate = ((1 + 2 * growth) * (u - old) - growth**2 * (old - older)) / ((1 + growth) * length)
    for step, lengths in enumerate(np.diff(TIMES)):
        length.assign(lengths)
        time.assign(TIMES[step] + theta * lengths)
        growth.assign(lengths / np.diff(TIMES)[step - 1] if step and "scheme" in steps else 0)
        stage = fd.Constant(theta) * u + fd.Constant(1 - theta) * old
        fd.solve(residual(stage, rate, v, z, time) == 0, u, WALL, solver_parameters=tight)
        older.assign(old)
        rows.append(get_row(old.assign(u)))
    return np.array(rows)


def as_model(residual, steps, options):
    shared = {"bcs": WALL, "parameters": WIND, "solver_parameters": options}
    if steps is None:
        return hdsa.SteadyModel(SPACE, lambda u, v, z: residual(u, 0, v, z, 0.5), hdsa.Vector(2, (0, 2)), **shared)
    return hdsa.TransientModel(SPACE, residual, hdsa.Vector(2, (0, 2)), 0, TIMES, **shared, **steps)


@pytest.mark.filterwarnings("ignore:.*oscillates")
@pytest.mark.parametrize(("term", "options", "steps"), cases())
def test_runs_are_firedrake_s_and_gradients_are_the_runs(term, options, steps):
    model, decision = as_model(written(term), STEPS[steps], OPTIONS[options]), np.array([0.7, 1.1])
    full = hdsa.FullProblem(model, hdsa.Tracking(model, 1.0), 0.8)
    assert np.isfinite(hdsa.FullProblem(model, full.objective, 0.5).at([0.5, 0.9]).gradient).all()
    point = full.at(decision)
    found, gradient, curvature = point.trajectory(), point.gradient, point.hessian()(np.array([[1.0, 0.5]]))[0]
    plain = written(term, load=BUMP) if term == "weighted loads" else written(term)  # Firedrake takes only numbers
    assert np.allclose(found, by_firedrake(plain, STEPS[steps], decision), rtol=1e-7, atol=1e-9)
    above, below = (full.at(decision + sign * np.array([2e-3, 1e-3])) for sign in (1, -1))
    assert gradient @ [1, 0.5] == pytest.approx((above.value - below.value) / 4e-3, rel=1e-4)
    assert np.allclose(curvature, (above.gradient - below.gradient) / 4e-3, rtol=1e-3, atol=1e-7)


@pytest.mark.once
@pytest.mark.parametrize(
    ("term", "options", "steps"),
    [
        ("weighted loads", "a loose tolerance", "BDF2"),
        ("a coefficient", "symmetric factors", "midpoint"),
        ("a tabulated rule", "no test", "steady"),
        ("a capped rule", "none", "steady"),
    ],
)
def test_the_twin_and_the_projection_agree_with_the_runs(term, options, steps):
    model = as_model(written(term), STEPS[steps], OPTIONS[options])
    problem = hdsa.Problem(model, hdsa.Tracking(model, 0.3, regularization=1e-3))
    full, twin = hdsa.FullProblem(model, problem.objective, 0.8), model.twin(problem.objective, 0.8)
    for decision in ([0.7, 1.1], [1.2, 0.3]):
        assert np.allclose(twin.at(decision).gradient, full.at(decision).gradient, rtol=1e-6)
    result = hdsa.train(problem, hdsa.Projection(), 6, parameters=0.5).solve(0.8, 2).validate()
    assert result.objective_value < 1.001 * hdsa.minimize(full, result.decision).value
