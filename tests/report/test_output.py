import json
import xml.etree.ElementTree as xml

import firedrake as fd
import meshio
import numpy as np
import pytest
from mpi4py import MPI

import hdsa_fe as hdsa
from hdsa_fe.report import page
from tests.helpers import WIND, WORLD, array_model

pytestmark = pytest.mark.parallel


def test_the_folder_holds_what_was_computed(folder, surrogate):
    result = surrogate.solve(WIND).validate()
    text = result.report(folder).read_text()
    summary = json.loads((folder / "summary.json").read_text())
    assert text.count("data:image/png") == 8 and f"{result.objective_value:.5g}" in text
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


def one_cell_result(comm, target):
    space = fd.FunctionSpace(fd.UnitIntervalMesh(1, comm=comm), "CG", 1)
    model = hdsa.SteadyModel(space, lambda u, v, z: (u - z[0]) * v * fd.dx, hdsa.Vector(1, (0, 1)))
    return hdsa.train(hdsa.Problem(model, hdsa.Tracking(model, target)), hdsa.ResponseSurface(1), 3).solve().validate()


@pytest.mark.parallel
def test_a_rank_without_cells_can_report(folder):
    assert one_cell_result(WORLD, 0.3).report(folder).is_file() and (folder / "fields/states.pvd").is_file()


@pytest.mark.parallel
def test_of_two_jobs_that_report_into_one_folder_one_wins_whole(folder):
    result = one_cell_result(MPI.COMM_SELF, 0.25 + WORLD.rank / 2)
    WORLD.barrier()
    result.report(folder)
    WORLD.barrier()
    (decision,) = json.loads((folder / "summary.json").read_text())["decision"]["updated"]
    assert float((folder / "decision.csv").read_text().split()[1]) == pytest.approx(decision)
    assert not list(folder.glob(".*")) and list(folder.glob("fields/*.vtu"))


def test_the_fields_are_all_of_this_result_and_of_no_other(folder):
    space, charge = fd.FunctionSpace(fd.UnitIntervalMesh(4), "CG", 1), fd.Constant(1.0)

    def residual(u, v, z):
        return ((u[0] - z[0]) * v[0] + (u[1] + charge * z[0]) * v[1]) * fd.dx

    model = hdsa.SteadyModel(space * space, residual, hdsa.Vector(1, (0, 2)), parameters=charge, names=["c+", "c-"])
    surrogate = hdsa.train(hdsa.Problem(model, hdsa.Tracking(model, 1.0)), runs=4, parameters=0.5)
    surrogate.solve(0.5).report(folder)
    arrays = meshio.read(folder / "fields/0_0.vtu").point_data
    assert np.allclose(arrays["c_minus_rom"], -0.5 * arrays["c_plus_rom"])
    model.space.comm.barrier()
    surrogate.solve(-3.0, fom_runs=0).report(folder)
    assert not list(folder.glob("fields/*"))
