"""A user's own loop: its runs against a TransientModel's, its derivatives against that model's discrete adjoint."""

from functools import cache

import firedrake as fd
import numpy as np
import pyadjoint
import pytest
from hypothesis import given
from hypothesis import strategies as st
from irksome import BackwardEuler, Dt, RadauIIA, TimeStepper

import hdsa_fe as hdsa
from hdsa_fe.fom.taped.inputs import Inputs
from hdsa_fe.linalg.arrays import interpolation_matrix
from hdsa_fe.spaces.finite_elements import get_row

pytestmark = pytest.mark.parallel
TIMES, DT = np.linspace(0, 1, 5), 0.25
EXACT = {"snes_rtol": 1e-13, "snes_atol": 1e-14}


class Rod:
    """Heat in a flow, with a source that follows the first channel, and an end that follows the second."""

    def __init__(self, knots=(0, 0.3, 0.6, 1)):
        self.mesh = fd.UnitIntervalMesh(12)
        self.V, (self.x,) = fd.FunctionSpace(self.mesh, "CG", 1), fd.SpatialCoordinate(self.mesh)
        self.speed, self.decisions = fd.Constant([0.5]), hdsa.TimeSeries(knots, 2, (0, 2))
        self.z = self.decisions.design(1, np.random.default_rng(0))[0]

    def form(self, u, rate, v, z, t):
        gains = z[0] * self.x - (1 + t) * u**2 - self.speed[0] * u.dx(0)
        return ((rate - gains) * v + 0.1 * u.dx(0) * v.dx(0)) * fd.dx(degree=4)

    def ends(self, z, t):
        return [fd.DirichletBC(self.V, t * z[1], 1)]

    def forms(self, **options):
        options = {"bcs": self.ends, "theta": 1, "parameters": self.speed} | options
        return hdsa.TransientModel(self.V, self.form, self.decisions, 0, TIMES, **options)

    def loop(self, z):
        """All that pyadjoint alone gets wrong: a Constant for the time, and an expression as a Dirichlet value."""
        u, old, t = fd.Function(self.V), fd.Function(self.V), fd.Constant(0.0)
        form = self.form(u, (u - old) / DT, fd.TestFunction(self.V), z(t), t)
        solver = fd.NonlinearVariationalSolver(
            fd.NonlinearVariationalProblem(form, u, self.ends(z(t), t)), solver_parameters=EXACT
        )
        yield u
        for time in TIMES[1:]:
            t.assign(time)
            solver.solve()
            old.assign(u)
            yield u

    def taped(self, run=None, **options):
        return hdsa.TapedModel(self.V, run or self.loop, self.decisions, TIMES, self.speed, **options)

    def problem(self, model):
        return hdsa.Problem(model, hdsa.Functional(model, lambda u, t: (u - t) ** 2 * fd.dx, regularization=1e-3))

    def full(self, model, parameters=None):
        return hdsa.FullProblem(model, self.problem(model).objective, parameters)


@cache
def the_rod():
    return Rod()


@pytest.fixture
def rod():
    return the_rod()


def test_runs_tangents_and_adjoints_are_those_of_the_same_forms(rod):
    own, known = (rod.full(model, [0.8]).at(rod.z) for model in (rod.taped(), rod.forms()))
    direction = np.cos(np.arange(8.0))[None]
    assert np.allclose(own.trajectory(), known.trajectory(), atol=1e-9)
    assert np.allclose(own.gradient, known.gradient, rtol=1e-7, atol=1e-10)
    assert np.allclose(own.linearization.tangent(direction), known.linearization.tangent(direction), atol=1e-8)


def test_verify_gives_the_taylor_rate(rod):
    checks = hdsa.verify(rod.problem(rod.taped()))
    assert checks.passed and checks[0].value == pytest.approx(2, abs=0.05) and "<table>" in checks._repr_html_()


def test_only_derivatives_are_taped_and_never_on_the_user_s_tape(rod):
    were_taped, source = [], fd.Function(rod.V).assign(2.0)

    def run(z):
        were_taped.append(pyadjoint.annotate_tape())
        for u in rod.loop(z):
            yield u * source

    full = rod.full(rod.taped(run))
    pyadjoint.continue_annotation()
    try:
        with pyadjoint.set_working_tape() as tape:
            own = pyadjoint.ReducedFunctional(fd.assemble(source**2 * fd.dx), pyadjoint.Control(source))
            before, variable = get_row(own.derivative()), source.block_variable
            point = full.at(rod.z)
            assert were_taped == [False] and point.gradient.any() and were_taped == [False, True, False]
            assert len(tape.get_blocks()) == 1 and pyadjoint.annotate_tape() and pyadjoint.get_working_tape() is tape
            assert source.block_variable is variable and np.array_equal(get_row(own.derivative()), before)
    finally:
        pyadjoint.pause_annotation()


def test_a_solver_that_outlives_the_runs_with_data_that_is_set_off_the_tape(rod):
    real = fd.FunctionSpace(rod.mesh, "R", 0)
    u, old, cooling, power, speed = *(fd.Function(rod.V) for _ in range(3)), fd.Function(real), fd.Function(real)
    w, v = fd.TrialFunction(rod.V), fd.TestFunction(rod.V)
    problem = fd.LinearVariationalProblem(
        (w / DT + speed * w.dx(0)) * v * fd.dx,
        (old / DT + power - cooling * old) * v * fd.dx,
        u,
        constant_jacobian=True,
    )
    solver = fd.LinearVariationalSolver(problem)

    def run(z):
        solver.invalidate_jacobian()
        old.interpolate(rod.x)
        yield old
        for time in TIMES[1:]:
            cooling.dat.data[:] = time
            power.assign(z(time)[0] + 2 * z(time)[1])
            solver.solve()
            old.assign(0)
            old.__iadd__(u)
            yield old

    model = hdsa.TapedModel(rod.V, run, rod.decisions, TIMES, speed)
    key = model.fingerprint(np.array([0.1]))
    for parameters in ([0.1], [0.3]):
        full, step = rod.full(model, parameters), np.linspace(0.1, 0.2, 8)
        difference = (full.at(rod.z + step).value - full.at(rod.z - step).value) / 2  # exact for a quadratic
        assert full.at(rod.z).gradient @ step == pytest.approx(difference, rel=1e-8)
    assert model.fingerprint(np.array([0.1])) == key


def test_conditions_that_meet_on_parts_of_a_mixed_space_in_a_steady_problem():
    mesh = fd.UnitSquareMesh(3, 3)
    W = fd.VectorFunctionSpace(mesh, "CG", 1) * fd.FunctionSpace(mesh, "CG", 1)
    w, tests = fd.Function(W), fd.TestFunction(W)

    def run(z):
        lid, walls = fd.DirichletBC(W.sub(0).sub(0), z[0], 4), fd.DirichletBC(W.sub(0), 0, (1, 3))
        bcs = [lid, walls, fd.DirichletBC(W.sub(1), z[1] ** 2, 2)]
        w.zero()
        fd.solve((fd.inner(fd.grad(w), fd.grad(tests)) + w[0] * tests[2]) * fd.dx == 0, w, bcs)
        return w.subfunctions

    model = hdsa.TapedModel(W, run, hdsa.Vector(2, (0, 1)))
    full = hdsa.FullProblem(model, hdsa.Functional(model, lambda u, t: u**2 * fd.dx))
    differences = [(full.at(0.5 + step).value - full.at(0.5 - step).value) / 2e-5 for step in 1e-5 * np.eye(2)]
    assert np.allclose(full.at([0.5, 0.5]).gradient, differences, rtol=1e-7)


def test_a_field_in_time_as_the_decision(rod):
    field, u = hdsa.Field(rod.V, (0, 1), knots=[0, 1]), fd.Function(rod.V)

    def run(z):
        yield u.assign(1.0)
        for time in TIMES[1:]:
            yield u.interpolate(u + DT * u * z(time))

    model, z = hdsa.TapedModel(rod.V, run, field, TIMES), np.linspace(0.1, 0.9, field.size).reshape(2, -1)
    weights = interpolation_matrix(field.knots, TIMES[1:])
    factors = 1 + DT * weights @ z
    state = model.solve(z)
    assert np.allclose(model.space.gather(state)[-1], factors.prod(axis=0))
    dual = np.outer(TIMES == 1, np.ones(model.space.local_size))
    gradient = model.linearize(z.ravel(), state, None).gradient(dual)
    assert np.allclose(gradient, (weights.T @ (DT * factors.prod(axis=0) / factors)).ravel())


@given(st.integers(-50, 150))
def test_an_expression_for_the_time_gives_the_decision_there(percent):
    rod, time = the_rod(), percent / 100
    z = Inputs(rod.decisions, rod.mesh).load(rod.z)
    found = [fd.assemble(each * fd.dx) for each in z(fd.Constant(time))]
    assert np.allclose(found, [np.interp(time, rod.decisions.knots, each) for each in rod.z.reshape(4, 2).T])


def clipped(rod):
    def run(z):
        for u in rod.loop(z):
            u.dat.data[:] = np.minimum(u.dat.data_ro, 0.2)
            yield u

    return run


def through_floats(rod):
    def run(z):
        for u, time in zip(rod.loop(z), TIMES, strict=True):
            yield u + fd.Constant(0.02 * float(z(time)[0]))

    return run


def with_bounds(rod):
    def run(z):
        for u in rod.loop(z):
            if pyadjoint.annotate_tape():
                raise ValueError("no variational inequalities")
            yield u

    return run


@pytest.mark.parametrize(
    ("make", "cause"), [(clipped, "limiter"), (through_floats, "misses a difference"), (with_bounds, "cannot record")]
)
@pytest.mark.filterwarnings("ignore:this TapedModel has no adjoint")
def test_what_the_tape_misses_is_said(rod, make, cause):
    model = rod.taped(make(rod))
    with pytest.raises(hdsa.InputError, match=f"no adjoint.*{cause}"):
        _ = rod.full(model).at(rod.z).gradient
    assert not model.has_adjoint and "no_adjoint" in model.doubts and np.isfinite(model.solve(rod.z)).all()


@pytest.mark.filterwarnings("ignore:this TapedModel has no adjoint")
def test_a_loop_without_an_adjoint_is_trained_and_solved_all_the_same(rod):
    result = hdsa.train(rod.problem(rod.taped(clipped(rod))), hdsa.ResponseSurface(1), 10).solve([0.7], 2)
    assert result.fom_runs["adjoint"] == 0 and "no_adjoint" in [warning.code for warning in result.warnings]


def test_bad_loops_are_named(rod):
    u = fd.Function(rod.V)

    def drifting(z):
        for time in TIMES:
            yield u.interpolate(u + z(time)[0])

    for run, cause in [
        (lambda z: list(rod.loop(z))[1:], "yields 4 states, but the model has 5"),
        (lambda z: [u] * 6, "more states"),
        (lambda z: None, "gave None"),
        (lambda z: [fd.as_vector([u, u])] * 5, "shape"),
        (drifting, "two runs at the same decision differ"),
    ]:
        with pytest.raises(hdsa.InputError, match=cause):
            _ = rod.full(rod.taped(run)).at(rod.z).gradient
    with pytest.raises(hdsa.InputError, match="without calling"):
        rod.taped(rod.loop(None))
    with pytest.raises(hdsa.InputError, match="own function space"):
        rod.taped(forms=Rod().forms())


def test_stored_runs_are_reused_until_the_loop_s_data_change(folder):
    def trained(height):
        V = fd.FunctionSpace(fd.UnitIntervalMesh(12), "CG", 1)
        u, shape = fd.Function(V), fd.Function(V).interpolate(height(fd.SpatialCoordinate(V.mesh())[0]))
        model = hdsa.TapedModel(V, lambda z: u.interpolate(z[0] * shape), hdsa.Vector(1, (0, 1)))
        model.solve([0.3])  # its work space is no part of it
        return hdsa.train(hdsa.Problem(model), hdsa.ResponseSurface(1), 4, store=folder).record["reused"]

    assert [trained(lambda x: x), trained(lambda x: x)] == [0, 4]
    with pytest.warns(UserWarning) if fd.COMM_WORLD.rank == 0 else pyadjoint.stop_annotating():
        assert trained(lambda x: 1 - x) == 0


@pytest.fixture(scope="module")
def solved():
    rod = the_rod()
    rod.speed.assign([0.7])  # the rod is shared, and keeps the speed of its last run
    surrogate = hdsa.train(problem := rod.problem(rod.taped()), runs=16)
    calls = problem.model.calls
    return surrogate, surrogate.solve([1.5], 2), problem.model.calls - calls


def test_two_runs_with_their_adjoints_reach_the_optimum(rod, solved):
    _, result, calls = solved
    best = hdsa.minimize(rod.full(rod.forms(), [1.5]), result.decision).value
    assert calls == result.fom_runs["online"] == result.fom_runs["adjoint"] == 2
    assert result.runs[0].value > 1.02 * best and result.validate().objective_value < 1.005 * best


def test_a_stored_surrogate_spares_the_test_unless_the_loop_is_another(rod, solved, folder):
    solved[0].save(folder / "surrogate.h5")
    for run, further in ((None, 0), (lambda z: rod.loop(z), 1)):
        surrogate = hdsa.Surrogate.load(folder / "surrogate.h5", rod.problem(rod.taped(run)))
        assert surrogate.solve([1.5]).fom_runs.get("for adjoints", 0) == further


def test_results_come_back_as_functions_figures_and_tables(rod, solved, folder):
    surrogate, result, _ = solved
    run = result.validate()
    states = run.run_at(run.decision).trajectory
    assert np.allclose(get_row(run.state_function(0.625)), (states[2] + states[3]) / 2)
    assert np.allclose(get_row(result.state_function()), states[-1], atol=0.02)
    assert np.allclose(result.decision_function(0.15).values(), result.decision[:2].mean(axis=0))
    assert np.array_equal([each.values() for each in result.decision_function()], result.decision)
    assert len(result.plot(folder / "result.png").subfigs) == 2 and (folder / "result.png").stat().st_size > 10_000
    assert max(len(repr(surrogate)), len(repr(result))) < 160 and "online time" in str(result)
    assert "<td>online time</td>" in result._repr_html_() and "<table>" in surrogate._repr_html_()
    result.report(folder)
    assert (folder / "fields/states.pvd").is_file()
    with pytest.raises(hdsa.InputError, match="not within"):
        result.state_function(1.1)


def stepped(rod, tableau):
    def run(z):
        u, t = fd.Function(rod.V), fd.Constant(0.0)
        form = rod.form(u, Dt(u), fd.TestFunction(rod.V), z(t), t)
        stepper = TimeStepper(form, tableau, t, fd.Constant(DT), u, bcs=rod.ends(z(t), t), solver_parameters=EXACT)
        yield u
        for time in TIMES[1:]:
            stepper.advance()
            t.assign(time)
            yield u

    return run


def test_irksome_s_backward_euler_is_ours_and_dt_may_stand_in_a_residual(rod):
    forms = hdsa.TransientModel(
        rod.V, lambda u, _, *rest: rod.form(u, Dt(u), *rest), rod.decisions, 0, TIMES, bcs=rod.ends, theta=1
    )
    own, known = (rod.full(model).at(rod.z) for model in (rod.taped(stepped(rod, BackwardEuler())), forms))
    assert np.allclose(own.trajectory(), known.trajectory(), atol=1e-9)
    assert np.allclose(own.gradient, known.gradient, rtol=1e-7, atol=1e-10)


@pytest.mark.once
def test_the_projection_of_the_forms_is_corrected_for_irksome_s_steps(rod, folder):
    problem = rod.problem(rod.taped(stepped(rod, RadauIIA(2)), forms=rod.forms()))
    hdsa.train(problem).save(folder / "surrogate.h5")
    surrogate = hdsa.Surrogate.load(folder / "surrogate.h5", problem)
    result = surrogate.solve([1.5], 3).validate()
    best = hdsa.minimize(rod.full(problem.model, [1.5]), result.decision, tolerance=1e-4).value
    assert surrogate.kind == "projection" and result.runs[0].value > 1.02 * best
    assert result.objective_value < 1.005 * best
