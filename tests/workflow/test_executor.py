"""Runs of an outside simulator through executors."""

import json
import multiprocessing
import sys
import threading
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import hdsa_fe as hdsa
from tests.helpers import ROOT, WORLD, array_model, hidden, launch, rod, warming, warns

LINEAR = hdsa.ResponseSurface(1)
POOLED = """
import firedrake
import numpy as np
from mpi4py import MPI
from mpi4py.futures import MPICommExecutor
import hdsa_fe as hdsa

def simulate(decision, parameters):
    assert MPI.COMM_WORLD.rank > 0
    return np.resize(decision, (1, 6))

with MPICommExecutor() as pool:
    if pool is not None:
        model = hdsa.ArrayModel(simulate, hdsa.StateSpace.from_arrays(6, comm=MPI.COMM_SELF), hdsa.Vector(2, (-1, 1)))
        problem = hdsa.Problem(model, hdsa.Tracking(model, 0.5), executor=pool)
        print(hdsa.train(problem, hdsa.ResponseSurface(1), 4).solve().decision.tolist())
"""


def pooled(function, workers=3):
    model = array_model(function)
    return hdsa.Problem(model, hdsa.Tracking(model, 0.5), executor=ThreadPoolExecutor(workers))


def plain(decision, parameters):
    return np.resize(decision, (1, 6))


@pytest.mark.parallel
def test_runs_go_side_by_side():
    meeting = threading.Barrier(3)

    def simulate(decision, parameters):
        meeting.wait(30)  # one run at a time would break it
        return plain(decision, parameters)

    problem = pooled(simulate)
    assert hdsa.train(problem, LINEAR, 6).optimum.decision == pytest.approx([0.5, 0.5], abs=1e-4)
    assert problem.model.calls == 6


@pytest.mark.parallel
def test_the_order_in_which_runs_end_changes_nothing():
    alone, members = warming(hidden()), hdsa.Members([[0.0], [0.4], [0.9]])
    function = alone.model.function
    slow = hidden()
    slow.function = lambda z, flow: time.sleep(0.1 * (z.sum() % 1)) or function(z, flow)
    problems = alone, replace(warming(slow), executor=ThreadPoolExecutor(4))
    first, second = (hdsa.train(each, LINEAR, 12, [0.2]).solve(members, 3).validate() for each in problems)
    assert np.array_equal(first.decision, second.decision) and first.fom_runs == second.fom_runs
    assert first.objective_value == second.objective_value


@pytest.mark.parallel
def test_a_failure_loses_none_of_the_other_runs(folder):
    name = str(folder)

    def simulate(decision, parameters):
        if decision[0] == 0 and Path(name, "broken").exists():
            raise hdsa.InputError("no licence")
        time.sleep(0.3)
        return plain(decision, parameters)

    points, problem = [[0.2, 1], [-1, 0.3], [0, 0], [1, 1]], pooled(simulate, 4)
    (folder / "broken").touch()
    WORLD.barrier()
    with pytest.raises(hdsa.InputError, match="no licence"):
        hdsa.train(problem, LINEAR, points, store=folder / "runs")
    WORLD.barrier()
    (folder / "broken").unlink(missing_ok=True)
    WORLD.barrier()
    assert hdsa.train(problem, LINEAR, points, store=folder / "runs").record["reused"] == 3


@pytest.mark.parallel
def test_a_file_that_a_worker_reads_is_watched(folder):
    name = str(folder)

    def simulate(decision, parameters):
        return float(next(Path(name).glob("*.txt")).read_text()) * plain(decision, parameters)

    def trained(factor):
        if WORLD.rank == 0:
            (folder / "factor.txt").write_text(factor)
        time.sleep(0.05)
        return hdsa.train(pooled(simulate), LINEAR, 5, store=folder / "runs")

    trained("1")
    with warns("factor.txt has changed"):
        assert trained("2").optimum.decision == pytest.approx([0.25, 0.25], abs=1e-4)


def test_a_program_runs_in_other_processes(tmp_path):
    space = hdsa.StateSpace.from_arrays(grid=[np.linspace(0, 1, 81)], times=np.linspace(0, 1, 41))
    command, heaters = [sys.executable, ROOT / "problems/rod_simulator.py"], hdsa.TimeSeries([0, 1], 3, (0, 9))
    model = hdsa.CommandModel(command, space, heaters, tmp_path)
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        problem = hdsa.Problem(model, hdsa.Tracking(model, 0.3), executor=pool)
        surrogate = hdsa.train(problem, LINEAR, 3, [0.0])
        with pytest.raises(hdsa.InputError, match="top of a module"):
            hdsa.train(replace(pooled(lambda z, _: z), executor=pool), LINEAR, 3)
    assert surrogate.model.diagnostics["training_error"] < 0.2 and len(list(tmp_path.glob("*/snapshots.npy"))) == 3
    with pytest.raises(hdsa.InputError, match="takes no more work"):
        surrogate.solve([0.0])


def test_a_worker_does_without_the_stack():
    code = "import sys, hdsa_fe.fom.listening, hdsa_fe.fom.processes; sys.exit('mpi4py' in sys.modules)"
    assert launch("-c", code).returncode == 0


def test_mpi4py_s_pool_serves(tmp_path):
    (tmp_path / "pooled.py").write_text(POOLED)
    done = launch("-m", "mpi4py", tmp_path / "pooled.py", ranks=2)
    assert done.returncode == 0, done.stderr
    assert json.loads(done.stdout.splitlines()[0]) == pytest.approx([0.5, 0.5], abs=1e-4)


@pytest.mark.parallel
def test_what_cannot_be_handed_out_is_refused():
    for model in (rod(), array_model(None)):
        with pytest.raises(hdsa.InputError, match="an executor needs"):
            hdsa.Problem(model, executor=ThreadPoolExecutor(1))
    with pytest.raises(hdsa.InputError, match="not a int"):
        hdsa.Problem(array_model(plain), executor=4)
