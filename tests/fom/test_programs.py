"""Outside programs that fail, leave old output, or must be ended."""

import os
import signal
import sys
import time
from contextlib import suppress
from pathlib import Path

import h5py
import numpy as np
import pytest

import hdsa_fe as hdsa
from tests.helpers import launch

SPACE, DECISIONS = hdsa.StateSpace.from_arrays(3), hdsa.Vector(1, (0, 1))
READERS = {
    "a name": "snapshots.npy",
    "a path": lambda folder: folder / "snapshots.npy",
    "Python": lambda folder: np.load(folder / "snapshots.npy"),
    "a compiled library": lambda folder: h5py.File(folder / "out.h5")["u"][()] * np.loadtxt(folder / "scale.txt"),
}


@pytest.mark.parametrize("reader", READERS)
def test_a_template_s_old_output_is_no_result(tmp_path, reader):
    (case := tmp_path / "case").mkdir()
    np.save(case / "snapshots.npy", np.ones((1, 3)))
    (case / "scale.txt").write_text("1")
    with h5py.File(case / "out.h5", "w") as file:
        file["u"] = np.ones((1, 3))

    def run(script):
        command = ["sh", "-c", f"sleep 0.02; echo done > log.txt; {script}"]
        return hdsa.CommandModel(command, SPACE, DECISIONS, tmp_path, output=READERS[reader], template=case).solve([0])

    with pytest.raises(hdsa.SimulatorError, match="template's old one"):
        run("true")
    assert (run(f"cp {case}/snapshots.npy {case}/out.h5 .") == 1).all()  # the same numbers, written anew


def failing(folder, condition, **options):
    script = f"import json, numpy; (z,) = json.load(open('input.json'))['decision']; assert not ({condition}); "
    script += "numpy.save('snapshots.npy', numpy.full((1, 3), z))"
    model = hdsa.CommandModel([sys.executable, "-c", script], SPACE, DECISIONS, folder, **options)
    return hdsa.Problem(model, hdsa.Tracking(model, 0.3))


def test_only_the_folders_of_runs_that_were_read_are_removed(tmp_path):
    model = failing(tmp_path, "z > 0.8", keep_folders=False).model
    assert model.solve([0.5]).tolist() == [[0.5] * 3] and not list(tmp_path.iterdir())
    with pytest.raises(hdsa.SimulatorError):
        model.solve([0.9])
    assert [(folder / "input.json").exists() for folder in tmp_path.iterdir()] == [True]


def test_a_program_that_fails_in_a_corner_is_left_out(tmp_path):
    with pytest.warns(UserWarning, match="2 of 6 training runs failed"):
        surrogate = hdsa.train(failing(tmp_path, "z > 0.8"), hdsa.ResponseSurface(1), np.linspace(1, 0.2, 6)[:, None])
    assert surrogate.optimum.decision == pytest.approx([0.3], abs=1e-4)


def test_one_that_always_fails_ends_the_training_early(tmp_path):
    with pytest.raises(hdsa.SimulatorError, match="AssertionError"):
        hdsa.train(failing(tmp_path, "True"), hdsa.ResponseSurface(1), 40)
    assert len(list(tmp_path.iterdir())) == 5


SCRIPT = """
import multiprocessing, signal, sys
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import nullcontext
import hdsa_fe as hdsa

if __name__ == "__main__":
    signal.signal(signal.SIGINT, signal.default_int_handler)
    pools = {"threads": ThreadPoolExecutor(2), "none": nullcontext()}
    command = ["sh", "-c", "sleep 60 & echo $! > draft; mv draft pid; wait"]
    model = hdsa.CommandModel(command, hdsa.StateSpace.from_arrays(3), hdsa.Vector(1, (0, 1)), ".")
    with pools.get(sys.argv[1]) or ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        hdsa.train(hdsa.Problem(model, executor=pool), hdsa.ResponseSurface(1), 4)
"""


def is_alive(pid):
    with suppress(OSError):
        return Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[0] != "Z"
    return False


def eventually(condition, seconds):
    give_up = time.monotonic() + seconds
    while not condition() and time.monotonic() < give_up:
        time.sleep(0.05)
    return condition()


@pytest.mark.parametrize(
    ("executor", "ranks", "request_"),
    [
        ("threads", 1, signal.SIGINT),
        ("none", 1, signal.SIGTERM),
        ("processes", 1, signal.SIGTERM),
        pytest.param("none", 2, signal.SIGINT, marks=pytest.mark.alone),
    ],
)
def test_a_program_ends_with_the_script(tmp_path, executor, ranks, request_):
    def programs():
        return [int(path.read_text()) for path in tmp_path.glob("*/pid")]

    (tmp_path / "script.py").write_text(SCRIPT)
    script = launch("script.py", executor, ranks=ranks, folder=tmp_path, wait=False)
    workers = []
    try:
        assert eventually(programs, 120)
        with suppress(OSError):
            workers = Path(f"/proc/{script.pid}/task/{script.pid}/children").read_text().split()
        script.send_signal(request_)
        script.wait(30)
        assert eventually(lambda: not any(map(is_alive, programs())), 30)
    finally:
        script.kill()
        for pid in filter(is_alive, [*programs(), *map(int, workers)]):
            os.kill(pid, signal.SIGKILL)
