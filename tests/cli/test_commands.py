import json
import shutil

import h5py
import meshio
import numpy as np
import pytest
from scipy.spatial import Delaunay

from hdsa_fe.applications.contaminant.physics import ContaminantModel
from hdsa_fe.cli.arguments import parse
from hdsa_fe.cli.loading import from_archive
from hdsa_fe.cli.main import main
from hdsa_fe.fom.forms.linearized import Linearized
from tests.helpers import launch

SMALL = """
Mesh = "square.msh"
injectors = "injectors.csv"
controls = "plan.csv"
[physics]
steps = 20
duration = 0.2
injector-sharpness = 40
injector_height = 1
release_height = 5
release_sharpness = 20
release_center = [0.3, 0.6]
injection_cost = 1e-6
"""
FIRE = "training_runs = 10\n[landscape]\ncell_size = 180\n[physics]\nhours = 4\n"


def write_square(path, nodes):
    points = np.stack(np.meshgrid(*[np.linspace(0, 1.2, nodes)] * 2), -1).reshape(-1, 2)
    meshio.write(
        path, meshio.Mesh(np.pad(points, ((0, 0), (0, 1))), [("triangle", Delaunay(points).simplices)]), "gmsh22"
    )


def command(*words):
    return main([str(word) for word in words])


def summary(folder):
    return json.loads((folder / "summary.json").read_text())


@pytest.fixture(scope="module")
def home(tmp_path_factory):
    """A folder with a small contaminant problem's files, and its finished run in out/."""
    home = tmp_path_factory.mktemp("home")
    write_square(home / "square.msh", 14)
    write_square(home / "other.msh", 13)
    (home / "small.toml").write_text(SMALL, "utf-16")
    (home / "injectors.csv").write_text("X;Y\n0,4;0,5\n0,6;0,4\n")
    (home / "plan.csv").write_text("time,q1,q2\n0,1,1\n0.2,1,1\n")
    assert command("run", "contaminant", "--config", home / "small.toml", "--out", home / "out") == 0
    return home


def test_a_run_writes_the_documented_summary(home):
    found = summary(home / "out")
    assert np.shape(found["decision"]["updated"]) == np.shape(found["decision"]["rom"]) == (20, 2)
    assert found["objective"]["updated"] < found["objective"]["rom"] < found["objective"]["given"]
    assert found["fom_runs"] == {"offline": 5, "online": 1, "adjoint": 0, "validation": 2, "reused": 0}
    assert found["seconds"]["online"] > found["seconds"]["online_fom"] > 0 and {
        "basis_sizes",
        "seed",
        "settings",
        "versions",
    } < set(found)
    assert (home / "out/report.html").read_text().count("data:image/png") == 8


def test_solve_needs_only_the_surrogate_and_agrees_on_two_ranks(home, tmp_path):
    shutil.copy(home / "out/surrogate.h5", tmp_path)
    done = launch("-m", "hdsa_fe", "solve", tmp_path, "--validate", "-full_ksp_type", "gmres", ranks=2)
    assert done.returncode == 0 and done.stdout.count("written") == 1, done.stderr
    assert summary(tmp_path)["objective"] == pytest.approx(summary(home / "out")["objective"], rel=1e-5)


def test_a_seed_repeats_a_run_and_a_wind_table_equals_its_numbers(home, tmp_path):
    (tmp_path / "wind.csv").write_text("x,y,u,v\n0,0,-2,0\n2,0,-2,0\n0,2,-2,0\n")
    found = []
    for seed, wind in ((1, "-0.5,0,0,0"), (1, "-0.5,0,0,0"), (1, tmp_path / "wind.csv"), (2, "-0.5,0,0,0")):
        folder = tmp_path / str(len(found))
        assert (
            command(
                "run",
                "contaminant",
                "--config",
                home / "small.toml",
                "--seed",
                seed,
                "--wind",
                wind,
                "--no-report",
                "--out",
                folder,
            )
            == 0
        )
        found.append(summary(folder)["decision"]["updated"])
    assert found[0] == found[1] != found[3] and np.allclose(found[2], found[0], atol=1e-3)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("run contaminant --mesh nowhere.msh", "no such mesh"),
        ("run contaminant --mesh plan.csv", "is broken"),
        ("run contaminant --wind 1,2,3", "needs 4 numbers"),
        ("run contaminant --ignition 1,2", "does not apply"),
        ("run contaminant --preset paper --adjoint", "linear update"),
        ("run contaminant --config misspelt.toml", "did you mean physics.reaction?"),
        ("run contaminant --config mistyped.toml", "seed must be a whole number"),
        ("run contaminant --config many.toml", "have rank"),
        ("run contaminant --config small.toml --groups 2", "does not divide"),
        ("solve out --mesh other.msh", "another mesh"),
        ("solve truncated.h5", "truncated"),
        ("solve newer.h5", "format version 2"),
        ("solve nowhere", "no such surrogate"),
        ("run wildfire --ignition 6700,2900", "unburnable"),
        ("run wildfire --wind 1,2,3", "needs 2 numbers"),
        ("run wildfire --cell-size 1", "GB"),
    ],
)
def test_bad_input_is_named_and_leaves_the_output_whole(home, monkeypatch, capsys, words, message):
    monkeypatch.chdir(home)
    for name, text in {
        "misspelt": "[physics]\nreacton = 1",
        "mistyped": "seed = 'one'",
        "many": SMALL + "[basis]\nmodes = 190",
    }.items():
        (home / f"{name}.toml").write_text(text)
    (home / "truncated.h5").write_bytes((home / "out/surrogate.h5").read_bytes()[:9000])
    with h5py.File(shutil.copy(home / "out/surrogate.h5", home / "newer.h5"), "r+") as file:
        file.attrs["format_version"] = 2
    before = {path: path.read_bytes() for path in (home / "out").iterdir() if path.is_file()}
    assert command(*words.split(), "--out", "out") == 1
    errors = capsys.readouterr().err
    assert message in errors and "Traceback" not in errors and "HDSA_FE_TRACEBACK" not in errors
    assert before == {path: path.read_bytes() for path in (home / "out").iterdir() if path.is_file()}


def test_bad_input_does_not_hang_two_ranks(home):
    done = launch("-m", "hdsa_fe", "run", "contaminant", "--mesh", home / "plan.csv", ranks=2, folder=home)
    assert done.returncode != 0 and done.stderr.count("is broken") == 1 and "Traceback" not in done.stderr


def test_ask_and_tell_reach_the_result_of_run(home, tmp_path):
    assert command("ask", "contaminant", "--config", home / "small.toml", "--out", tmp_path) == 0
    model = from_archive(tmp_path / "campaign.h5", "campaign", parse(["ask", "."])[0]).model
    for phase, count in (("training", 5), ("online", 1)):
        requests = list(tmp_path.glob(f"requests/{phase}-*"))
        assert len(requests) == count
        for request in requests:
            given = json.loads((request / "input.json").read_text())
            np.save(request / "u.npy", model.space.gather(model.solve(given["decision"], given["parameters"])))
            assert command("tell", tmp_path, request.name, request / "u.npy") == 0
        assert command("ask", tmp_path) == 0
    assert np.allclose(
        summary(tmp_path)["decision"]["updated"], summary(home / "out")["decision"]["updated"], atol=1e-5
    )


def test_a_range_of_winds_serves_at_once_after_a_shift_and_for_an_ensemble(home, monkeypatch, capsys):
    monkeypatch.chdir(home)
    ends = "training_wind_range = [[0.6, 0.5, 5, 35], [1.9, 2.1, 14, 95]]\ntraining_runs = 8"
    (home / "range.toml").write_text(ends + SMALL.replace('controls = "plan.csv"', ""))
    (home / "winds.csv").write_text("xi1,xi2,xi3,xi4,Weight\n0.7,1,8,50,3\n1.8,1,9,90,1\n")
    assert (
        command("run", "contaminant", "--config", "range.toml", "--fom-runs", 0, "--no-report", "--out", "range") == 0
    )
    first = summary(home / "range")
    low, high = first["objective_interval"]
    assert (
        first["fom_runs"]["online"] == 0
        and first["fom_runs"]["offline"] <= 8
        and low < first["objective"]["updated"] < high
    )

    replan = "solve", "range", "--wind", "0.7,1,8,90", "--no-report", "--replan", "range", "--at"
    assert command(*replan, 0.05) == 0 and summary(home / "range") == first
    later = summary(home / "range/replan-0.05")
    assert later["decision"]["updated"][:5] == first["decision"]["updated"][:5] != later["decision"]["updated"][5:10]
    assert later["settings"]["parameters"]["times"] == [0, 0.05]
    for more, message in (((0.3,), "off the horizon"), ((0.05, "--out", "range"), "would replace the earlier")):
        assert command(*replan, *more) == 1 and message in capsys.readouterr().err

    assert (
        command("solve", "range", "--wind-ensemble", "winds.csv", "--fom-runs", 2, "--validate", "--out", "ensemble")
        == 0
    )
    found = summary(home / "ensemble")
    assert found["members"]["weights"] == [0.75, 0.25] and found["fom_runs"]["online"] == 2
    assert found["objective"]["updated"] <= np.dot([0.75, 0.25], found["members"]["mean_plan_values"])
    words = "solve", "range", "--wind-ensemble", "winds.csv", "--fom-runs", 2, "--no-report", "--out", "groups"
    done = launch("-m", "hdsa_fe", *words, "--groups", 2, ranks=2, folder=home)
    assert done.returncode == 0, done.stderr
    assert summary(home / "groups")["objective"]["predicted"] == pytest.approx(
        found["objective"]["predicted"], rel=1e-3
    )
    (home / "winds.csv").write_text("xi1,xi2,xi3,xi4,weight\n0.7,1,8,50,3\n1.8,1,9,90,-1\n")
    assert command("solve", "range", "--wind-ensemble", "winds.csv") == 1
    assert "weights must not be negative" in capsys.readouterr().err and summary(home / "range") == first


def test_verify_passes_and_fails_on_a_wrong_gradient(home, monkeypatch, capsys):
    assert command("verify", "contaminant", "--config", home / "small.toml") == 0
    gradient = Linearized.gradient
    monkeypatch.setattr(Linearized, "gradient", lambda operator, duals: 1.01 * gradient(operator, duals))
    assert command("verify", "contaminant", "--config", home / "small.toml") == 1
    assert capsys.readouterr().out.count("FAILED") == 3


def test_the_study_resumes_without_a_solve(home, tmp_path, monkeypatch):
    words = (
        "study",
        "contaminant",
        "--config",
        home / "small.toml",
        "--cases",
        1,
        "--wind",
        "1.5,1.5,8,50",
        "--out",
        tmp_path,
    )
    assert command(*words) == 0
    records = json.loads((tmp_path / "study.json").read_text())["records"]
    ratios = {(record["method"], record["solves"]): record["value"] / record["optimum"] for record in records}
    assert 0.999 < ratios["default with adjoints", 4] < 1.01 and ratios["default", 1] < ratios["reduced optimum", 0]
    monkeypatch.setattr(ContaminantModel, "_solve", None)
    assert command(*words) == 0


def test_a_fire_is_found_again_through_geojson(tmp_path):
    (config := tmp_path / "fire.toml").write_text(FIRE)
    assert (
        command("run", "wildfire", "--config", config, "--ignition", "5500,3500", "--fom-runs", 2, "--out", tmp_path)
        == 0
    )
    twin = summary(tmp_path)
    assert (
        twin["location_error"]["updated"] < min(twin["location_error"]["rom"], twin["location_error"]["centroid"]) / 2
    )
    features = json.loads((tmp_path / "ignition.geojson").read_text())["features"]
    assert features[1]["geometry"]["coordinates"] == twin["longitude_latitude"]["updated"] and not twin["warnings"]

    assert (
        command(
            "solve",
            tmp_path,
            "--observations",
            tmp_path / "synthetic_observations.geojson",
            "--no-report",
            "--out",
            tmp_path / "again",
        )
        == 0
    )
    assert summary(tmp_path / "again")["decision"]["updated"] == pytest.approx(twin["decision"]["updated"], abs=10)
    assert command("solve", tmp_path, "--ignition", "900,900", "--no-report", "--out", tmp_path / "far") == 0
    assert "outside the region that training covered" in summary(tmp_path / "far")["warnings"][0]
    assert command("study", "wildfire", "--config", config, "--cases", 1, "--out", tmp_path) == 0
    assert "centroid" in (tmp_path / "study.csv").read_text()


def test_the_doctor_finds_the_stack_healthy_and_the_builder_leaves_it_alone(capsys):
    assert command("doctor") == command("install-firedrake") == 0
    assert "nothing to do" in capsys.readouterr().out
