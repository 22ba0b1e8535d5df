"""Outside simulators with adjoints of their own."""

import sys

import numpy as np
import pytest

import hdsa_fe as hdsa
from tests.helpers import WORLD

pytestmark = pytest.mark.parallel
MATRIX = np.random.default_rng(0).normal(size=(50, 40)) / np.arange(1, 41)
PROGRAM = """
import json, sys, numpy as np
z = np.array(json.load(open("input.json"))["decision"])
if sys.argv[1] == "run":
    np.save("snapshots.npy", z[None] ** 2)
elif sys.argv[1] == "adjoint":
    np.save("gradient.npy", 2 * np.sqrt(np.load("trajectory.npy")[0]) * np.load("dual.npy")[0])
"""


def simulate(z, parameters):
    return np.tanh(MATRIX @ z / 2)[None] + parameters[0] * np.cos(np.arange(50))


def adjoint(z, parameters, trajectory, dual):
    return MATRIX.T @ (dual[0] / np.cosh(MATRIX @ z / 2) ** 2) / 2


def problem(**options):
    model = hdsa.ArrayModel(simulate, hdsa.StateSpace.from_arrays(50), hdsa.Vector(40, (-1, 1)), **options)
    return hdsa.Problem(
        model, hdsa.Tracking(model, target=np.full((1, 50), 0.3)[:, : model.space.local_size], regularization=0.05)
    )


def test_the_adjoint_saves_training_runs_and_serves_online():
    plain, own = (hdsa.train(each, parameters=[0.0]) for each in (problem(), problem(adjoint=adjoint)))
    full = hdsa.FullProblem(own.problem.model, own.problem.objective, [0.4])
    best = hdsa.minimize(full, np.zeros(40)).value
    without, result = (each.solve([0.4], 2).validate() for each in (plain, own))
    assert own.record["runs"] + own.record["further_runs"] < plain.record["runs"] - 5
    assert result.fom_runs["adjoint"] == 2 and result.objective_value < min(1.005 * best, without.objective_value)


@pytest.mark.filterwarnings("ignore:this ArrayModel has no adjoint")
def test_a_wrong_adjoint_is_dropped():
    wrong = problem(adjoint=lambda *arguments: 1.02 * adjoint(*arguments))
    result = hdsa.train(wrong, hdsa.ResponseSurface(1), 44, [0.0]).solve([0.4])
    assert result.fom_runs["adjoint"] == 0 and any("by 2 %" in warning for warning in result.warnings)


def test_a_program_s_adjoint(folder):
    def gradient(kind):
        run, own = ([sys.executable, "-c", PROGRAM, word] for word in ("run", kind))
        space, decisions = hdsa.StateSpace.from_arrays(2), hdsa.Vector(2, (0, 2))
        model = hdsa.CommandModel(run, space, decisions, folder, adjoint=own, keep_folders=False)
        return hdsa.FullProblem(model, hdsa.Cost(model, lambda u, z: u.sum())).at([0.5, 1.5]).gradient

    assert np.allclose(gradient("adjoint"), [1, 3]) and not list(folder.iterdir())
    WORLD.barrier()
    with pytest.raises(hdsa.SimulatorError, match="no array gradient"):
        gradient("nothing")
