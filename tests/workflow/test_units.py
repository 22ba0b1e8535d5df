"""No default may depend on the units."""

from functools import cache

import firedrake as fd
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import hdsa_fe as hdsa

pytestmark = pytest.mark.parallel
REDUCTIONS = {"inference": hdsa.OperatorInference(), "surface": hdsa.ResponseSurface()}


@cache
def solved(reduction, exponents=(0, 0, 0, 0, 0)):
    """Solve one problem in other units, and return the answers in the first."""
    length, time, state, decision, cost = 10.0 ** np.array(exponents)
    space, flow = fd.FunctionSpace(fd.IntervalMesh(12, length), "CG", 1), fd.Constant(0.0)
    place = fd.SpatialCoordinate(space.mesh())[0] / fd.Constant(length)
    factors = fd.Constant([0.1 * length**2 / time, 1 / (state * time), state / (decision * time), state])
    weight = fd.Constant(cost / (state**2 * length * time))

    def residual(u, u_t, v, z, t):
        source = factors[2] * (z[0] * place + z[1] * (1 - place) ** 2)
        return ((u_t + flow * u.dx(0) + factors[1] * u**2 - source) * v + factors[0] * u.dx(0) * v.dx(0)) * fd.dx

    decisions, edge = hdsa.Vector(2, (0, 4 * decision)), fd.DirichletBC(space, 0, 1)
    model = hdsa.TransientModel(space, residual, decisions, 0, np.linspace(0, time, 11), bcs=edge, parameters=flow)
    objective = hdsa.Functional(
        model, lambda u, t: weight * (u - factors[3] / 2) ** 2 * fd.dx, regularization=1e-3 * cost / decision**2
    )
    surrogate = hdsa.train(hdsa.Problem(model, objective), REDUCTIONS[reduction], 8, 0.0)
    result = surrogate.solve(0.5 * length / time).validate()
    spread = np.sqrt(np.diag(result.distribution.dense_covariance()))
    return result.rom_decision / decision, result.decision / decision, result.objective_value / cost, spread / decision


@pytest.mark.parametrize("reduction", REDUCTIONS)
@settings(max_examples=6)
@given(exponents=st.tuples(*[st.integers(-9, 9)] * 5))
@pytest.mark.once
def test_the_answers_do_not_depend_on_the_units(reduction, exponents):
    for found, expected in zip(solved(reduction, exponents), solved(reduction), strict=True):
        assert found == pytest.approx(expected, rel=2e-3)


def test_a_tiny_steady_model_is_solved():
    space = fd.FunctionSpace(fd.IntervalMesh(8, 1e-4), "CG", 1)
    model = hdsa.SteadyModel(
        space,
        lambda u, v, z: (1e-9 * u.dx(0) * v.dx(0) - z[0] * v) * fd.dx,
        hdsa.Vector(1, (0, 1)),
        bcs=fd.DirichletBC(space, 0, "on_boundary"),
    )
    assert model.space.gather(model.solve([1e-12])).max() == pytest.approx(1.25e-12, rel=1e-9, abs=0)
