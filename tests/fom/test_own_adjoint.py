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


def problem(size, gain=1.0, **options):
    matrix = gain * MATRIX[:, :size]

    def simulate(z, parameters):
        return np.tanh(matrix @ z)[None] + parameters[0] * np.cos(np.arange(50))

    def adjoint(z, parameters, trajectory, dual):
        return options["factor"] * matrix.T @ (dual[0] / np.cosh(matrix @ z) ** 2)

    space, decisions = hdsa.StateSpace.from_arrays(50), hdsa.Vector(size, (-1, 1))
    model = hdsa.ArrayModel(simulate, space, decisions, adjoint=adjoint if options else None)
    return hdsa.Problem(model, hdsa.Tracking(model, 0.3, regularization=0.05))


def least(problem, parameters):
    full = hdsa.FullProblem(problem.model, problem.objective, parameters)
    return hdsa.minimize(full, np.zeros(problem.model.decisions.size)).value


def test_an_adjoint_that_confirms_the_slopes_saves_the_runs_that_would_show_them():
    plain, own = (hdsa.train(each, parameters=[0.0]) for each in (problem(10, 0.1), problem(10, 0.1, factor=1)))
    assert own.record["runs"] + own.record["further_runs"] < plain.record["runs"] - 5
    assert own.solve([0.4], 2).validate().objective_value < 1.001 * least(own.problem, [0.4])


def test_it_leads_training_to_an_optimum_that_the_runs_alone_miss():
    plain, own = (
        hdsa.train(each, runs=24, parameters=[0.0]) for each in (problem(40, 0.5), problem(40, 0.5, factor=1))
    )
    without, gap = (each.record["best_run"]["value"] - least(own.problem, [0.0]) for each in (plain, own))
    assert gap < without / 2


@pytest.mark.filterwarnings("ignore:this ArrayModel has no adjoint")
def test_a_wrong_adjoint_is_dropped():
    wrong = problem(10, factor=1.02)
    result = hdsa.train(wrong, hdsa.ResponseSurface(1), 14, [0.0]).solve([0.4])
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
