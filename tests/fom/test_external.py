import sys
import time
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io

import hdsa_fe as hdsa
from hdsa_fe.errors import on_root
from hdsa_fe.fom.identity import Description
from tests.helpers import WORLD, array_model

pytestmark = pytest.mark.parallel
TIMES = np.linspace(0, 1, 5)
SPACE = hdsa.StateSpace.from_arrays(grid=[[0, 1], [0, 1, 3]], times=TIMES)
STATES = (1 + TIMES[:, None, None]) ** 3 * np.arange(6.0).reshape(2, 3)


def write_hdf5(path, matlab=False):
    with h5py.File(path, "w", userblock_size=512 if matlab else None) as file:
        file["U"] = np.moveaxis(STATES, 0, -1).T if matlab else STATES  # MATLAB stores its axes in reverse
    if matlab:
        with path.open("r+b") as file:
            file.write(b"MATLAB 7.3 MAT-file")


def write_uneven(path):
    times = np.array([0, 0.1, 0.15, 0.5, 0.8, 0.9, 1.1])
    np.savez(path, t=times, snapshots=(1 + times[:, None]) ** 3 * np.arange(6.0), unrelated=np.ones(3))


@pytest.mark.parametrize(
    ("name", "write"),
    [
        ("a.npy", lambda path: np.save(path, STATES)),
        ("a.npy", lambda path: np.save(path, STATES.reshape(5, 6).T.astype(">f4"))),
        ("a.npz", write_uneven),
        ("a.h5", write_hdf5),
        ("a.mat", lambda path: scipy.io.savemat(path, {"Q": np.moveaxis(STATES, 0, -1), "t": TIMES})),
        ("a.mat", lambda path: write_hdf5(path, matlab=True)),
    ],
)
def test_every_snapshot_format_reads_alike(folder, name, write):
    on_root(WORLD, write, folder / name)
    assert np.allclose(SPACE.gather(hdsa.load_trajectory(folder / name, SPACE)), STATES.reshape(5, 6))


@pytest.mark.parametrize(
    ("write", "message"),
    [
        (lambda path: np.savez(path, u=np.array([{}] * 5)), "Python objects"),
        (lambda path: np.savez(path, u=STATES * np.nan), "NaN"),
        (lambda path: np.savez(path, u=STATES[:4]), "5 times of 6"),
        (lambda path: np.savez(path, a=STATES, b=STATES), "cannot tell"),
        (lambda path: np.savez(path, u=STATES, t=TIMES / 2), "does not cover"),
        (lambda path: np.savez(path, u=np.ones((6, 6)), t=np.linspace(0, 1, 6)), "first or last"),
        (lambda path: path.write_bytes(b"PK\3\4 cut short"), "truncated"),
    ],
)
def test_bad_snapshots_are_refused(folder, write, message):
    on_root(WORLD, write, folder / "a.npz")
    with pytest.raises(hdsa.InputError, match=message):
        hdsa.load_trajectory(folder / "a.npz", SPACE)


def test_a_grid_gives_the_trapezoid_rule():
    assert SPACE.norm(np.ones((5, SPACE.local_size))) == pytest.approx(np.sqrt(3))


def command_model(folder, code, *arguments, **options):
    return hdsa.CommandModel([sys.executable, "-c", code, *arguments], SPACE, hdsa.Vector(1, (0, 1)), folder, **options)


def test_a_command_gets_its_arguments_as_they_are(folder):
    code = "import json, sys, numpy; print(sys.argv[1]); "
    code += "numpy.save('snapshots.npy', numpy.full((5, 6), json.load(open('input.json'))['decision']))"
    assert np.allclose(command_model(folder, code, "$HOME; `true`").solve([0.25]), 0.25)
    assert [log.read_text() for log in folder.glob("run-*/stdout.log")] == ["$HOME; `true`\n"]


@pytest.mark.parametrize(
    ("code", "message"),
    [("raise SystemExit('out of fuel')", "(?s)status 1.*out of fuel"), ("pass", "wrote no snapshots.npy")],
)
def test_a_failed_command_shows_its_last_lines(folder, code, message):
    with pytest.raises(hdsa.SimulatorError, match=message):
        command_model(folder, code).solve([0.5])


def test_a_time_limit_ends_the_children_too(folder):
    code = "import subprocess, time; print(subprocess.Popen(['sleep', '60']).pid, flush=True); time.sleep(60)"
    with pytest.raises(hdsa.SimulatorError, match="time limit"):
        command_model(folder, code, timeout=2).solve([0.5])
    status = Path(f"/proc/{int(next(folder.glob('run-*/stdout.log')).read_text())}/stat")
    time.sleep(0.2)
    assert not status.exists() or status.read_text().split()[2] == "Z"


def test_a_shell_string_is_refused(folder):
    with pytest.raises(hdsa.InputError, match="must be a list"):
        hdsa.CommandModel("solver --fast", SPACE, hdsa.Vector(1, (0, 1)), folder)


def test_a_function_s_identity_follows_its_code_and_values(tmp_path):
    def describe(item):
        return Description()(item)

    def scaled(factor):
        return lambda decision, parameters: factor * decision

    assert describe(scaled(2)) == describe(scaled(2))
    assert len({describe(item) for item in (scaled(2), scaled(3), scaled(np.ones(2)), lambda d, p: 2 + d)}) == 4
    (tmp_path / "input").write_text("one")
    before = describe(scaled(tmp_path / "input"))
    (tmp_path / "input").write_text("two")
    assert describe(scaled(tmp_path / "input")) != before


def test_a_model_without_an_adjoint_says_so():
    model = array_model(None)
    with pytest.raises(hdsa.InputError, match="no adjoint"):
        model.twin(hdsa.Tracking(model))
