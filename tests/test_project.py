"""The example scripts, the manual's examples, and the direction of imports."""

import ast
import re
import runpy
import sys

import pytest

import hdsa_fe
from tests.applications.test_contaminant import SHIPPED_MESH
from tests.helpers import ROOT

LAYERS = [
    "linalg",
    "spaces",
    "files",
    "fom",
    "rom",
    "optimization",
    "discrepancy",
    "workflow",
    "report",
    "applications",
    "cli",
]


def script(monkeypatch, name, *arguments):
    path = ROOT / "problems" / f"{name}.py"
    assert len(path.read_text().splitlines()) < 80
    monkeypatch.setattr(sys, "argv", [name, *map(str, arguments)])
    return runpy.run_path(str(path))


@pytest.mark.parametrize(("name", "cells"), [("steady_field_control", 6), ("reaction_3d", 4)])
def test_the_update_closes_most_of_the_gap_to_the_adjoint_s_optimum(monkeypatch, tmp_path, name, cells):
    found = script(monkeypatch, name, tmp_path, cells)
    result, best = found["result"], found["best"].value
    assert -1e-3 * best < result.objective_value - best < 0.15 * (result.rom_objective_value - best)


def test_the_contaminant_script(monkeypatch, tmp_path):
    assert script(monkeypatch, "contaminant_control", tmp_path, SHIPPED_MESH)["result"].objective_value < 1.2 * 0.0562


def test_the_wildfire_script(monkeypatch, tmp_path):
    found = script(monkeypatch, "wildfire_ignition", tmp_path, 180, 10)
    assert found["ellipse"].contains(found["truth"]) and (tmp_path / "report.html").is_file()


@pytest.mark.parametrize(
    "page", [path.name for path in sorted(ROOT.glob("docs/*.md")) if "```python" in path.read_text()]
)
def test_the_manual_s_examples_run(monkeypatch, tmp_path, page):
    monkeypatch.chdir(tmp_path)
    code = "\n".join(re.findall(r"```python\n(.*?)```", (ROOT / "docs" / page).read_text(), re.DOTALL))
    assert "assert" in code
    exec(compile(code, page, "exec"), {"__name__": "__main__"})


def test_the_reference_lists_every_public_name():
    text = (ROOT / "docs/api.md").read_text()
    assert not [name for name in hdsa_fe.__all__ if getattr(hdsa_fe, name).__doc__ is None or f"`{name}" not in text]


def test_imports_run_one_way():
    for path in ROOT.glob("hdsa_fe/*/**/*.py"):
        own = LAYERS.index(path.relative_to(ROOT).parts[1])
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and node.module.count(".") > 1 and node.module.startswith("hdsa_fe."):
                assert LAYERS.index(node.module.split(".")[1]) <= own, f"{path} imports {node.module}"
