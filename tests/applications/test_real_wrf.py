"""The driver on what the real WRF-SFIRE wrote."""

import csv
import json
import shutil
import sys

import numpy as np
import pytest

import hdsa_fe as hdsa
from hdsa_fe.applications.wildfire import FirePhysics, Grid, WrfModel, WrfSettings, read_landscape, read_observations
from hdsa_fe.cli.main import main

TRUTH, WIND, PHYSICS = (1925.0, 1622.5), (4.33, 2.5), FirePhysics(hours=0.5, outputs_per_hour=6)


@pytest.fixture(scope="module")
def runs(shared):
    return shared / "wildfire/data/wrf/sfire_runs"


@pytest.fixture(scope="module")
def grid(runs):
    return Grid(read_landscape(runs / "special/wrfinput.nc", cell=50))


@pytest.fixture
def case(runs, tmp_path):
    return shutil.copytree(runs / "case", tmp_path / "case", copy_function=shutil.copyfile)


def replaying(grid, case, *files):
    """Return a model whose program copies (source, name) files, and ends with the status 0 as wrf.exe does."""
    code = "import shutil, sys; list(map(shutil.copyfile, sys.argv[1::2], sys.argv[2::2]))"
    command = [sys.executable, "-c", code, *(str(word) for pair in files for word in pair)]
    return WrfModel(grid, PHYSICS, WrfSettings(case, command, case.parent / "wrf-runs"))


def test_wrfinput_is_the_landscape_and_wrfout_the_observations(runs, grid):
    rasters = read_landscape(runs / "case/elevation.asc", runs / "case/fuel.asc", cell=50)
    assert np.array_equal(grid.landscape.fuel, rasters.fuel)
    assert np.allclose(grid.landscape.elevation, rasters.elevation, atol=0.01)
    frames = read_observations([runs / "truth/0.nc"], grid)
    masks = read_observations([f"{runs}/online/burn{step}.asc@{step / 6}" for step in (1, 2, 3)], grid)
    assert frames.times == pytest.approx(masks.times, abs=10)
    assert np.array_equal(frames.distances < 0, masks.distances < 0)


def test_a_restart_and_wrf_fire_are_read(runs, grid, case):
    whole = replaying(grid, case, (runs / "special/whole_wrfout.nc", "wrfout_d01_0")).solve(TRUTH, WIND)
    parts = [(runs / f"special/restart_{minute}0min.nc", f"wrfout_d01_{minute}") for minute in range(3)]
    with pytest.warns(UserWarning, match="wind is not checked"):
        assert np.allclose(replaying(grid, case, *parts).solve(TRUTH, WIND), whole, atol=5)
        assert replaying(grid, case, (runs / "special/wrf_fire.nc", "wrfout_d01_0")).solve(TRUTH, WIND)[-1].min() < -50


@pytest.mark.parametrize(
    ("files", "ignition", "wind", "message"),
    [
        ({"special/whole_wrfout.nc": "wrfout_d01_0"}, TRUTH, (0.1, 0.1), r"has the wind \(4.3"),
        ({"special/never_lit.nc": "wrfout_d01_0"}, (2400, 1800), WIND, "nothing burns"),
        ({"truth/1.nc": "wrfout_d01_0"}, TRUTH, WIND, "another run's file"),
        ({"special/aborted.nc": "wrfout_d01_0", "special/aborted.stderr.log": "rsl.error.0"}, TRUTH, WIND, "crash"),
    ],
)
def test_a_bad_run_is_refused_by_name(runs, grid, case, files, ignition, wind, message):
    with pytest.raises(hdsa.SimulatorError, match=message):
        replaying(grid, case, *((runs / source, name) for source, name in files.items())).solve(ignition, wind)


def test_the_bounds_and_the_times_follow_the_namelist(grid, case):
    assert replaying(grid, case).decisions.lower.tolist() == [225, 225]
    with pytest.raises(hdsa.InputError, match=r"runs for 0\.499 hours"):
        WrfModel(grid, FirePhysics(hours=2), WrfSettings(case))


def test_a_template_s_links_and_output_are_not_copied(grid, case, tmp_path):
    (tmp_path / "program").write_bytes(bytes(1000))
    (case / "wrf.exe").symlink_to(tmp_path / "program")
    (case / "dangling").symlink_to(tmp_path / "nowhere")
    problem, plan = hdsa.Problem(replaying(grid, case)), (hdsa.ResponseSurface(1), 3, WIND)
    first = hdsa.Campaign(case / "out", problem).ask_training(*plan)
    assert (first[-1].folder / "wrf.exe").is_symlink() and not (first[-1].folder / "out").exists()
    (case / "notes.log").write_text("no run reads this")
    campaign = hdsa.Campaign(case / "out", problem)
    assert [request.name for request in campaign.ask_training(*plan)] == [request.name for request in first]
    campaign.tell(first[0].name, np.ones((4, grid.landscape.fuel.size)))
    (case / "input_ht").write_text("a run may read this")
    with pytest.warns(UserWarning, match="input_ht"):
        assert len(campaign.ask_training(*plan)) == 3


@pytest.mark.filterwarnings("ignore:the wrfout files have no U")
def test_a_whole_campaign_without_the_program(runs, case, tmp_path, capsys):
    out = tmp_path / "out"

    def command(*words):
        assert main([str(word) for word in words]) == 0, capsys.readouterr().err

    command("ask", "wildfire", "--config", shutil.copyfile(runs / "case.toml", tmp_path / "case.toml"), "--out", out)
    with (runs / "runs.csv").open() as table:
        for request, row in zip(sorted(out.glob("requests/training-*")), csv.DictReader(table), strict=False):
            command("tell", out, request.name, runs / row["file"])
    command("ask", out)
    assert "Ask again with --observations" in capsys.readouterr().out
    command("ask", out, "--observations", runs / "truth/0.nc", "--fom-runs", 3)
    for index in range(3):
        for request in out.glob(f"requests/online-00{index}-*"):
            command("tell", out, request.name, runs / f"online/{index}.nc")
            command("ask", out)
    assert json.loads((out / "summary.json").read_text())["decision"]["updated"] == pytest.approx(TRUTH, abs=40)
    assert not list(tmp_path.glob("wrf-runs/*"))
