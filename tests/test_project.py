"""The example scripts, and the manual's examples."""

import re
import runpy
import sys

import numpy as np
import pytest
import scipy.optimize

import hdsa_fe as hdsa
from tests.applications.test_contaminant import SHIPPED_MESH
from tests.helpers import ROOT


def script(monkeypatch, name, *arguments):
    path = ROOT / "problems" / f"{name}.py"
    assert len(path.read_text().splitlines()) < 80
    monkeypatch.setattr(sys, "argv", [name, *map(str, arguments)])
    return runpy.run_path(str(path), run_name="__main__")


@pytest.mark.parametrize(("name", "cells"), [("steady_field_control", 6), ("reaction_3d", 4)])
def test_the_update_closes_most_of_the_gap_to_the_adjoint_s_optimum(monkeypatch, tmp_path, name, cells):
    found = script(monkeypatch, name, tmp_path, cells)
    result, best = found["result"], found["best"].value
    assert -1e-3 * best < result.objective_value - best < 0.15 * (result.rom_objective_value - best)


def test_the_reservoir_reaches_the_adjoint_s_optimum(monkeypatch, tmp_path):
    found = script(monkeypatch, "reservoir_3d", tmp_path, 216)
    problem, result = found["problem"], found["result"]
    best = hdsa.minimize(
        hdsa.FullProblem(problem.model, problem.objective, found["WINDY"]), result.decision, tolerance=1e-4
    )
    assert result.objective_value < 1.002 * best.value and (tmp_path / "fields/states.pvd").is_file()


def test_the_conductivity_design_reaches_the_adjoint_s_optimum(monkeypatch, tmp_path):
    found = script(monkeypatch, "conductivity_design", tmp_path, 8)
    assert found["result"].objective_value == pytest.approx(found["best"].value, rel=1e-3)


def test_the_channel_flow_converges_to_what_it_predicts(monkeypatch, tmp_path):
    result = script(monkeypatch, "channel_flow", tmp_path, 3)["result"]
    assert result.objective_value == pytest.approx(result.predicted_value, rel=1e-3) and not result.warnings
    assert result.objective_value <= result.rom_objective_value


def test_the_sensors_find_the_source_within_its_band(monkeypatch, tmp_path):
    found = script(monkeypatch, "source_from_sensors", tmp_path, 10)
    result, truth = found["result"], found["truth"]
    assert found["inside"] >= 0.9 and result.laplace.misfit < 1.2 and not result.warnings
    assert result.decision.argmax() in truth.argsort()[-4:]


def test_the_heads_give_the_permeability_within_its_band(monkeypatch, tmp_path):
    found = script(monkeypatch, "permeability_from_heads", tmp_path, 24)
    result = found["result"]
    best = hdsa.minimize(hdsa.FullProblem(found["model"], result.objective, found["today"]), 0 * result.decision)
    assert result.objective_value < 1.005 * best.value and found["inside"] >= 0.9 and not result.warnings
    # With no run, only an adjoint shows what the directions outside the basis could gain.
    unrun = found["surrogate"].solve(0.1, 0, objective=(objective := found["misfit"](0.1) + found["prior"]))
    best = hdsa.minimize(hdsa.FullProblem(found["model"], objective, 0.1), unrun.decision)
    assert unrun.warnings or unrun.validate().objective_value < 1.06 * best.value


def test_replanning_follows_the_wind(monkeypatch, tmp_path):
    found = script(monkeypatch, "shifting_wind", tmp_path, 8)
    result = found["result"]
    assert result.objective_value < 0.9 * found["kept"] and len(result.parameters) == 4
    assert result.decision[3].argmin() == 0 and result.decision[8].argmin() == 2


def test_the_furnace_wins_nearly_all_that_its_plan_loses(monkeypatch, tmp_path):
    found = script(monkeypatch, "cantera_furnace", tmp_path)
    result, low, high = found["result"], found["LOW"], found["HIGH"]

    def cost(unit):
        flows = low + unit * (high - low)
        return found["cost"](found["simulate"](flows, found["SHIFTS"][0]), flows)

    start = (result.decision.ravel() - low) / (high - low)
    best = scipy.optimize.minimize(
        cost, start, method="SLSQP", bounds=[(0, 1)] * 22, options={"eps": 1e-4, "maxiter": 6}
    )
    assert result.objective_value - best.fun < 0.02 * (result.runs[0].value - best.fun)


def test_the_cylinder_s_loop_has_an_adjoint_with_the_taylor_rate():
    found = runpy.run_path(str(ROOT / "problems/cylinder_wake.py"))
    problem = found["build"](4)
    full = hdsa.FullProblem(problem.model, problem.objective, found["SHIFTS"][0])
    point, step = full.at(np.full(10, 0.5)), np.cos(np.arange(10)) / 100
    remainders = [full.at(0.5 + size * step).value - point.value - size * point.gradient @ step for size in (2, 1)]
    assert np.log2(remainders[0] / remainders[1]) == pytest.approx(2, abs=0.05)


def test_the_reservoir_s_twin_tracks_its_plant(monkeypatch, tmp_path):
    found = script(monkeypatch, "reservoir_twin", tmp_path, 1000)
    last = found["twin"].cycles[-1]
    assert (np.abs(last.parameters - found["truth"](last.time)) < 0.7 * found["PRIOR"].deviation).all()


def test_the_gallery_shows_every_script():
    page = (ROOT / "docs" / "gallery.md").read_text()
    for path in ROOT.glob("problems/*.py"):
        assert path.name in page
        assert "hdsa_fe" not in path.read_text() or f"(gallery/{path.stem}.png)" in page


def test_the_contaminant_script(monkeypatch, tmp_path):
    assert script(monkeypatch, "contaminant_control", tmp_path, SHIPPED_MESH)["result"].objective_value < 1.2 * 0.0562


def test_the_wildfire_script(monkeypatch, tmp_path):
    found = script(monkeypatch, "wildfire_ignition", tmp_path, 180, 3)
    assert found["ellipse"].contains(found["truth"]) and (tmp_path / "report.html").is_file()


@pytest.mark.parametrize(
    "page", [path.name for path in sorted(ROOT.glob("docs/*.md")) if "```python" in path.read_text()]
)
def test_the_manual_s_examples_run(monkeypatch, tmp_path, page):
    monkeypatch.chdir(tmp_path)
    code = "\n".join(re.findall(r"```python\n(.*?)```", (ROOT / "docs" / page).read_text(), re.DOTALL))
    assert "assert" in code
    exec(compile(code, page, "exec"), {"__name__": "__main__"})
