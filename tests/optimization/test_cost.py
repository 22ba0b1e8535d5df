"""Objectives that are plain functions."""

import math

import numpy as np
import pytest
import scipy.optimize
import scipy.special
import torch

import hdsa_fe as hdsa
from tests.helpers import KNOTS, ROD_TIMES, affine_map, array_model, hidden, rod, rod_states, warns

pytestmark = pytest.mark.parallel
TIMES, WEIGHTS = np.linspace(0, 1, 4), np.array([1.0, 2.0, 0.5])


@pytest.fixture(scope="module")
def network():
    """Three heads and two flows."""
    space = hdsa.StateSpace.from_arrays([3, 2], TIMES, names=["heads", "flows"])
    return hdsa.ArrayModel(None, space, hdsa.TimeSeries([0, 1], 2, (0, 2)))


def plain(u, z):
    """What each of the spellings below computes."""
    return np.sum(np.exp(u[:, :3]) * WEIGHTS) * z[0, 1] + np.sum(u[1:, 3:] ** 2) * np.sum(z**2)


def looped(u, z):
    total = 0.0
    for row in u["heads"]:
        total += np.exp(row) @ WEIGHTS * z[0][1]
    return total + np.linalg.norm(u["flows"][1:]) ** 2 * z.ravel().dot(z.ravel())


SPELLINGS = {
    "numpy": (plain, 2),
    "loop": (looped, 2),
    "a last float": (lambda u, z: float(np.sum(np.r_[np.ravel(plain(u, z)), 0 * z.T.ravel()])), 2),
    "torch": (
        lambda u, z: (
            (torch.exp(u["heads"]) @ torch.tensor(WEIGHTS)).sum() * z[0, 1]
            + torch.sum(u["flows"][1:] ** 2) * z.square().sum()
        ),
        2,
    ),
    "asarray of the decision": (lambda u, z: plain(u, np.asarray(z)), 1),
    "asarray": (lambda u, z: plain(np.asarray(u), z), 0),
    "math": (lambda u, z: plain(u, z) / 2 + math.sqrt(plain(u, z) ** 2) / 2, 0),
    "scipy": (lambda u, z: plain(scipy.special.logit(scipy.special.expit(u)), z), 0),
}


@pytest.mark.parametrize("name", SPELLINGS)
def test_every_spelling_has_the_derivatives_of_the_formula(network, name):
    (function, taped), generator, space = SPELLINGS[name], np.random.default_rng(0), network.space
    cost, (u, du), (z, dz) = hdsa.Cost(network, function), generator.random((2, 4, 5)), generator.random((2, 2, 2))

    def exact(u, z):
        in_state, in_decision = np.zeros((4, 5), u.dtype), 2 * z * np.sum(u[1:, 3:] ** 2)
        in_state[:, :3], in_state[1:, 3:] = np.exp(u[:, :3]) * WEIGHTS * z[0, 1], 2 * u[1:, 3:] * np.sum(z**2)
        in_decision[0, 1] += np.sum(np.exp(u[:, :3]) * WEIGHTS)
        return np.append(in_state, in_decision)

    def found(*change):
        in_state, in_decision = cost.mesh_duals(space.scatter(u), z.ravel(), change or None)
        return np.append(space.gather(in_state), in_decision)

    assert cost(space.scatter(u), z) == pytest.approx(plain(u, z), rel=1e-12)
    assert np.allclose(found(), exact(u, z), rtol=1e-7, atol=1e-7)
    curvature = exact(u + 1e-20j * du, z + 1e-20j * dz).imag * 1e20
    assert np.allclose(found(space.scatter(du), dz.ravel()), curvature, rtol=1e-4, atol=1e-4)
    assert space.comm.bcast(cost._differentiated.taped) == taped


def test_integrals_and_tables_are_taped(network):
    def function(u, z):
        prices = np.interp(u["flows"], [0, 0.5, 2], [1, 2, 2.5]) * np.interp(TIMES, [0, 1], z[:, 0])[:, None]
        return np.trapezoid(np.where(u["flows"] > 0.3, prices, 0).mean(axis=1), TIMES)

    cost, u, z = hdsa.Cost(network, function), np.linspace(0, 1.1, 20).reshape(4, 5), np.array([1.0, 0, 2, 0])
    slopes = (
        np.select([u[:, 3:] > 0.5, u[:, 3:] > 0.3], [1 / 3, 2]) * (network.space.time_weights * (1 + TIMES))[:, None]
    )
    assert np.allclose(network.space.gather(cost.mesh_duals(network.space.scatter(u), z).in_state)[:, 3:], slopes / 2)
    assert network.space.comm.bcast(cost._differentiated.taped) == 2


@pytest.mark.parametrize(
    ("function", "message"),
    [(lambda u, z: u, "one real number"), (lambda u, z: None, "NoneType"), (lambda u, z: u["level"], "no field")],
)
def test_a_wrong_function_is_refused(network, function, message):
    with pytest.raises(hdsa.InputError, match=message):
        hdsa.Cost(network, function)(network.space.scatter(np.ones((4, 5))), np.ones(4))


def test_slow_differences_are_announced():
    model = array_model(None, 400)
    with warns("slow differences"):
        hdsa.Cost(model, lambda u, z: np.asarray(u).sum()).mesh_duals(model.space.ones()[None], np.ones(2))


@pytest.fixture(scope="module")
def heated():
    model = hidden()
    return model, hdsa.train(hdsa.Problem(model), parameters=[0.2])


@pytest.mark.parametrize("library", [np, torch])
def test_a_peak_reaches_the_minimax_of_a_linear_programme(heated, library):
    model, surrogate = heated
    slopes = np.array([rod_states(unit, [0.2])[8:, 3:].ravel() for unit in np.eye(10)]).T
    rows = np.column_stack([np.vstack([slopes, -slopes]), -np.ones(2 * len(slopes))])
    best = scipy.optimize.linprog(np.eye(11)[10], rows, np.repeat([1, -1], len(slopes)), bounds=(0, 10)).fun
    cost = hdsa.Cost(model, lambda u, z: library.max(library.abs(u[8:, 3:] - 1)))
    assert surrogate.solve([0.2], 1, objective=cost).validate().objective_value == pytest.approx(best, rel=3e-3)


def test_a_limit_takes_a_cost_and_costs_add(heated, folder):
    model, surrogate = heated
    slopes = np.array([rod_states(unit, [0.2]).ravel() for unit in np.eye(10)]).T
    gains = slopes[-13:].mean(axis=0) - 0.01
    best = scipy.optimize.linprog(-gains, slopes, np.ones(len(slopes)), bounds=(0, 10)).fun
    objective = hdsa.Cost(model, lambda u, z: z.sum()) / 100 - hdsa.Cost(model, lambda u, z: u[-1].mean())
    objective += hdsa.Limit(hdsa.Cost(model, lambda u, z: u.max()), upper=1.0)
    result = surrogate.solve([0.2], 1, objective=objective).validate()
    assert result.keeps_limits and result.objective_value == pytest.approx(best, rel=3e-3)
    assert result.report(folder / "out").is_file()


@pytest.mark.once
def test_a_cost_has_a_firedrake_model_s_adjoint():
    model = rod(hdsa.TimeSeries(KNOTS, 2, (0, 10)), ROD_TIMES)
    cost = hdsa.Cost(model, lambda u, z: np.sum((u[-1] - u[8]) ** 2) + np.mean((u - 1) ** 2) + 1e-3 * np.sum(z**2))
    checks = hdsa.verify(problem := hdsa.Problem(model, cost), parameters=0.5)
    assert checks.passed, checks
    slopes = affine_map(model, 0.5)[1]
    rows = np.hstack([slopes[:, -1] - slopes[:, 8], slopes.reshape(10, -1) / 221**0.5, 1e-3**0.5 * np.eye(10)]).T
    best = 2 * scipy.optimize.lsq_linear(rows, np.repeat([0, 221**-0.5, 0], [13, 221, 10]), (0, 10)).cost
    assert hdsa.train(problem, parameters=0.2).solve(0.5).validate().objective_value == pytest.approx(best, rel=2e-3)
    with pytest.raises(hdsa.InputError, match="whole trajectory"):
        hdsa.FullProblem(model, cost, 0.5, checkpoints=3).at(np.ones(10))
