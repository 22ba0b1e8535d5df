"""Ringing, BDF2, explicit terms, and matrices that need no new factors."""

import warnings

import firedrake as fd
import numpy as np
import pytest

import hdsa_fe as hdsa
from hdsa_fe.fom.forms.derivative_solver import DerivativeSolver
from hdsa_fe.fom.forms.step_equations import StepEquations
from tests.fom.test_solvers import FLOW, WALLS, Y, stokes
from tests.fom.test_unusual_forms import LINE, ONE, X, heat
from tests.helpers import WORLD, codes, warns

pytestmark = pytest.mark.parallel
ENDS = fd.DirichletBC(LINE, 0, "on_boundary")
TIMES = np.linspace(0, 1, 11)


def quietly():
    return warnings.catch_warnings(action="error", category=UserWarning)


@pytest.mark.parametrize(("offset", "substeps"), [(0, 1), (0, 2), (300, 1)])
def test_ringing_is_named_even_if_the_outputs_hide_it(offset, substeps):
    ends = fd.DirichletBC(LINE, offset, "on_boundary")
    with warns("oscillates.*bdf2"):
        hdsa.TransientModel(LINE, heat, ONE, offset + 1.0, TIMES, bcs=ends, substeps=substeps).solve([0.0])


def test_a_result_repeats_it_even_from_a_file(folder):
    def problem():
        model = hdsa.TransientModel(LINE, heat, ONE, 1.0, TIMES, bcs=ENDS)
        return hdsa.Problem(model, hdsa.Tracking(model, 0.1))

    with warns("oscillates"):
        hdsa.train(problem(), runs=4).save(folder / "rod.h5")
    assert "oscillating_steps" in codes(hdsa.Surrogate.load(folder / "rod.h5", problem()).solve(fom_runs=0))


def test_a_smooth_start_and_a_source_that_zigzags_are_no_ringing():
    def zigzag(u, u_t, v, z, t):
        return (u_t + 0.1 * u - fd.sin(10 * np.pi * t)) * v * fd.dx

    with quietly():
        hdsa.TransientModel(LINE, heat, ONE, fd.sin(np.pi * X), TIMES, bcs=ENDS).solve([0.0])
        hdsa.TransientModel(LINE, zigzag, ONE, 0, TIMES).solve([0.0])


def test_bdf2_lets_the_rod_cool():
    with quietly():
        states = hdsa.TransientModel(LINE, heat, ONE, 1.0, TIMES, bcs=ENDS, scheme="bdf2").solve([0.0])
    assert states.min() > -0.02 and np.abs(states[-1]).max() < 1e-3


@pytest.mark.parametrize("is_split", [False, True])
def test_bdf2_is_of_second_order_on_uneven_steps(is_split):
    """u' = 1 − u² from 0 is tanh t."""

    def square(u, v):
        return u**2 * v * fd.dx

    def residual(u, u_t, v, z, t):
        return (u_t - z[0]) * v * fd.dx + (0 if is_split else square(u, v))

    model = hdsa.TransientModel(
        LINE, residual, ONE, 0, [0, 0.4, 1], explicit=square if is_split else None, scheme="bdf2"
    )
    errors = [abs(model.refined(factor).solve([1.0])[-1, 0] - np.tanh(1)) for factor in (64, 128)]
    assert np.log2(errors[0] / errors[1]) == pytest.approx(2, abs=0.15)


def test_bdf2_gives_a_steady_pressure():
    def residual(w, w_t, test, z, t):
        return fd.inner(fd.split(w_t)[0], fd.split(test)[0]) * fd.dx + stokes(w, test, z[0])

    model = hdsa.TransientModel(FLOW, residual, ONE, 0, TIMES[:4], bcs=WALLS, scheme="bdf2")
    assert np.allclose(model.solve([2.0])[1:], model.row(0, 2 * (Y - 1)), atol=1e-10)


@pytest.mark.once
def test_bdf2_with_substeps_and_a_controlled_end_passes_every_check(folder):
    def end(z, t):
        return fd.DirichletBC(LINE, z[1] * t, 1)

    powers = hdsa.TimeSeries([0, 0.5, 1], 2, (0, 3))
    model = hdsa.TransientModel(LINE, heat, powers, 0, TIMES[::2], bcs=end, substeps=2, scheme="bdf2")
    problem = hdsa.Problem(model, hdsa.Tracking(model, 1.0, regularization=1e-3))
    surrogate = hdsa.train(problem, store=folder)
    assert surrogate.kind == "projection" and hdsa.verify(problem, surrogate).passed
    gradients = [hdsa.FullProblem(model, problem.objective, None, n).at(np.ones(6)).gradient for n in (None, 3)]
    assert np.allclose(*gradients)


def test_a_decision_in_the_matrix_is_factored_once_in_a_run(monkeypatch):
    counts = []
    for owner, name in ((StepEquations, "linearize"), (DerivativeSolver, "renew")):
        own = getattr(owner, name)
        monkeypatch.setattr(owner, name, lambda *arguments, own=own: counts.append(own(*arguments)))
    field = hdsa.Field(LINE, (0.1, 2))
    for options in ({}, {"pc_type": "lu"}):
        model = hdsa.TransientModel(
            LINE, lambda u, u_t, v, z, t: (u_t + z * u) * v * fd.dx, field, 1.0, TIMES, solver_parameters=options
        )
        full = hdsa.FullProblem(model, hdsa.Tracking(model, times=[1.0]))
        counts.clear()
        first, second = (full.at(np.full(field.size, rate)) for rate in (1.0, 2.0))
        for point, rate in ((first, 1.0), (second, 2.0)):
            end = ((1 - rate / 20) / (1 + rate / 20)) ** 10
            assert point.value == pytest.approx(end**2 / 2)
            assert point.gradient.sum() == pytest.approx(-(end**2) / (1 - rate**2 / 400))
        assert len(counts) <= 4


def reaction(rate, source):
    """The second field is large and erratic, and no explicit term contains it."""

    def residual(u, u_t, v, z, t):
        return ((u_t[0] - source(t)) * v[0] + (u[1] - 1e6 * fd.sin(900 * t)) * v[1]) * fd.dx

    return hdsa.TransientModel(
        LINE * LINE, residual, ONE, 0, np.linspace(0, 1, 41), theta=1, explicit=lambda u, v: rate * u[0] * v[0] * fd.dx
    )


@pytest.mark.parametrize("source", [lambda t: fd.cos(12 * t), lambda t: fd.max_value(t - 0.5, 0)])
def test_stable_explicit_terms_are_kept(source):
    with quietly():
        reaction(1.0, source).solve([0.0])


def test_unstable_explicit_terms_are_redone_with_a_word():
    model = reaction(60.0, lambda t: 1)
    with warns("redone by Newton's method"):
        last = model.solve([0.0])[-1, model.space.slices[0]]
    assert WORLD.allreduce(np.abs(last - 1 / 60).max()) < 1e-6
