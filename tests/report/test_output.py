import json
import xml.etree.ElementTree as xml

import meshio
import numpy as np
import pytest

import hdsa_fe as hdsa
from hdsa_fe.report import page
from tests.helpers import WIND, WORLD, array_model

pytestmark = pytest.mark.parallel


def test_the_folder_holds_what_was_computed(folder, surrogate):
    result = surrogate.solve(WIND).validate()
    text = result.report(folder).read_text()
    summary = json.loads((folder / "summary.json").read_text())
    assert text.count("data:image/png") == 5 and f"{result.objective_value:.5g}" in text
    assert summary["objective"]["updated"] == result.objective_value and summary["format_version"] == 1
    assert np.array_equal(np.loadtxt(folder / "decision.csv", delimiter=",", skiprows=1)[:, 1:], result.decision)
    WORLD.barrier()
    pieces = [
        item.get("file")
        for item in xml.parse(folder / "fields/states.pvd").iter("DataSet")
        if item.get("timestep") == "0"
    ]
    meshes = [meshio.read(folder / "fields" / name) for name in pieces]
    assert sum(len(mesh.cells[0]) for mesh in meshes) == 200
    for mesh in meshes:
        assert np.allclose(
            mesh.point_data["a_rom"].ravel(), np.exp(-15 * ((mesh.points - [0.2, 0.5, 0]) ** 2).sum(axis=1))
        )


def test_users_text_stays_text_and_a_failure_leaves_the_earlier_report(folder, monkeypatch):
    model = array_model(lambda z, _: z - 0.1, 2, decisions=hdsa.Vector(["=cmd()", r"$\broken{$"], (-1, 1)))
    result = hdsa.train(hdsa.Problem(model, hdsa.Tracking(model)), hdsa.ResponseSurface(1)).solve()
    before = result.report(folder, "<script>alert(1)</script>").read_text()
    assert "<script>" not in before and (folder / "decision.csv").read_text().startswith("'=cmd()")
    monkeypatch.setattr(page.Plot, "png", lambda self: 1 / 0)
    with pytest.raises((ZeroDivisionError, hdsa.HdsaError)):
        result.report(folder, "second")
    assert (folder / "report.html").read_text() == before
