"""The twin's derivatives, over generated forms and beside the user's own tape."""

import firedrake as fd
import numpy as np
import pytest
from firedrake import adjoint

import hdsa_fe as hdsa

pytestmark = pytest.mark.parallel
SPACE = fd.FunctionSpace(fd.UnitIntervalMesh(5), "CG", 1)
(X,) = fd.SpatialCoordinate(SPACE.mesh())
OF_STATE = (lambda u: u, lambda u: u**2, fd.sin, lambda u: u * u.dx(0), lambda u: u / (1 + u**2))
OF_DECISION = (lambda z: z[0], lambda z: z[0] * z[1], lambda z: fd.exp(z[1]), lambda z: 1)
OF_PLACE = (lambda t: 1, lambda t: fd.cos(3 * t), lambda t: fd.exp(-X) * (1 + t))


def generated(seed):
    """Draw the terms, the kind of decision, the start, the boundary and the way of stepping."""
    generator, wall = np.random.default_rng(seed), fd.Constant(0.0)

    def pick(*choices):
        return choices[generator.integers(len(choices))]

    terms = [(pick(*OF_STATE), pick(*OF_DECISION), pick(*OF_PLACE)) for _ in range(2)]
    conductivity = pick(lambda u, z: 1, lambda u, z: 1 + z[1] * u**2)

    def residual(u, u_t, v, z, t):
        reaction = sum(state(u) * decision(z) * place(t) for state, decision, place in terms)
        return ((u_t + reaction - z[0] * X) * v + 0.1 * conductivity(u, z) * u.dx(0) * v.dx(0)) * fd.dx

    times = pick(np.linspace(0, 0.5, 6), np.array([0, 0.1, 0.15, 0.3, 0.4, 0.5]))
    model = hdsa.TransientModel(
        SPACE,
        residual,
        pick(hdsa.Vector(2, (0, 1)), hdsa.TimeSeries([0, 0.2, 0.5], 2, (0, 1))),
        pick(0.5, lambda z: z[0] * X + z[1] ** 2),
        times,
        explicit=pick(None, lambda u, v: 0.3 * u**3 * v * fd.dx),
        bcs=pick((), fd.DirichletBC(SPACE, wall, 1), lambda time: fd.DirichletBC(SPACE, 0.3 + time, 2)),
        substeps=pick(1, 2),
        theta=pick(0.5, 1.0),
        parameters=wall,
    )
    return model, hdsa.Functional(model, lambda u, t: fd.cos(u - t) * fd.dx, regularization=0.1)


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.once
def test_gradients_equal_finite_differences(seed):
    model, objective = generated(seed)
    *points, direction = model.decisions.design(3, np.random.default_rng(seed))
    twins = [model.twin(objective, 0.4, checkpoints) for checkpoints in (None, 2)]
    for point in points:  # the second replays the tapes
        ahead, behind = (
            objective(model.solve(z, 0.4), z) for z in (point + 1e-4 * direction, point - 1e-4 * direction)
        )
        for twin in twins:
            assert twin.at(point).gradient @ direction == pytest.approx((ahead - behind) / 2e-4, rel=1e-5)


def test_a_hessian_may_be_the_first_call():
    model = hdsa.SteadyModel(SPACE, lambda u, v, z: (u - z[0] ** 2) * v * fd.dx, hdsa.Vector(1, (0, 3)))
    functional = model.twin(hdsa.Tracking(model)).reduced_functional([1.0])
    direction = functional.controls[0].control.copy(deepcopy=True)
    assert functional.hessian(direction).dat.data_ro.ravel() == pytest.approx([6])


def test_a_twin_leaves_the_user_s_tape_whole():
    with adjoint.set_working_tape():
        adjoint.continue_annotation()
        try:
            factor = fd.Function(SPACE).assign(2.0)
            control, first = adjoint.Control(factor), fd.assemble(factor**2 * fd.dx)
            model = hdsa.SteadyModel(SPACE, lambda u, v, z: (factor * u - z[0]) * v * fd.dx, hdsa.Vector(1, (0, 2)))
            model.twin(hdsa.Tracking(model)).at([1.0])
            functional = adjoint.ReducedFunctional(first + fd.assemble(factor**3 * fd.dx), control)
        finally:
            adjoint.pause_annotation()
        assert SPACE.comm.allreduce(functional.derivative().dat.data_ro.sum()) == pytest.approx(16)


def test_right_derivatives_pass_on_a_graded_mesh_and_with_a_kink():
    mesh = fd.UnitIntervalMesh(16)
    mesh.coordinates.dat.data[:] **= 2
    space, (x,) = fd.FunctionSpace(mesh, "CG", 1), fd.SpatialCoordinate(mesh)
    source, edge = hdsa.Field(space, training_range=(-20, 20)), fd.DirichletBC(space, 0, "on_boundary")
    model = hdsa.SteadyModel(space, lambda u, v, z: (u.dx(0) * v.dx(0) - z * v) * fd.dx, source, bcs=edge)
    for density in (lambda u: (u - fd.sin(fd.pi * x)) ** 2, lambda u: u**2 + 200 * fd.max_value(abs(u) - 0.1, 0) ** 2):
        twin = model.twin(hdsa.Functional(model, lambda u, t, density=density: density(u) * fd.dx))
        assert all(hdsa.check_derivatives(twin, seed=seed).passed for seed in range(3))


def test_a_wave_with_long_steps_passes():
    def residual(w, w_t, test, z, t):
        return ((w_t[0] - w[1]) * test[0] + (w_t[1] + 400 * w[0] - z[0]) * test[1]) * fd.dx

    model = hdsa.TransientModel(SPACE * SPACE, residual, hdsa.Vector(1, (0, 1)), [1, 0], np.linspace(0, 1, 6))
    checks = hdsa.verify(hdsa.Problem(model, hdsa.Tracking(model, field="state1")))
    assert checks.passed and "refined" in str(checks), checks
