from dataclasses import replace

import numpy as np
import pytest

from hdsa_fe import InputError
from hdsa_fe.applications.contaminant.application import Contaminant
from hdsa_fe.applications.contaminant.inputs import read_controls
from hdsa_fe.applications.contaminant.meshes import SHIPPED_MESH, read_triangles
from hdsa_fe.applications.contaminant.physics import TEST_WIND, TRAINING_WIND, wind_at
from hdsa_fe.applications.contaminant.settings import Settings

# From an independent solver on the paper's mesh, converged in time.
REFERENCE = [1.25479, 0.58773, 1.01736, 1.95543, 1.17003, 1.70731]
SQUARE = """$MeshFormat
2.2 0 8
$EndMeshFormat
$Nodes
5
1 0 0 0
2 1 0 0
3 1 1 0
4 0 1 0
5 9 9 0
$EndNodes
$Elements
2
1 2 2 1 1 1 2 3
2 2 2 1 1 1 3 4
$EndElements
"""


def objectives(application):
    controls = np.zeros((100, 14)), np.full((100, 14), 3.0), np.outer(np.arange(1, 101) / 100, np.arange(1, 15) / 2)
    objective, solve = application.objective(), application.model.solve
    return [objective(solve(q**2, wind), q**2) for wind in (TRAINING_WIND, TEST_WIND) for q in controls]


def test_the_shipped_mesh_is_near_the_reference():
    assert objectives(Contaminant(Settings())) == pytest.approx(REFERENCE, rel=0.02)


def test_the_paper_s_mesh_gives_the_reference_and_the_paper_s_basis(shared):
    application = Contaminant(replace(Contaminant.presets["paper"], mesh=shared / "contaminant/urban_canyon.msh"))
    assert objectives(application) == pytest.approx(REFERENCE, rel=0.002)
    surrogate = application.train()
    assert surrogate.model.basis.sizes == pytest.approx([19, 33], abs=3)
    result = application.solve(surrogate).validate()
    assert result.objective_value < result.rom_objective_value


def test_the_shipped_mesh_has_the_free_area():
    points, triangles = read_triangles(SHIPPED_MESH)
    assert np.abs(np.linalg.det(points[triangles[:, 1:]] - points[triangles[:, :1]])).sum() / 2 == pytest.approx(
        1.01405
    )


def test_a_wind_table_is_exact_for_a_linear_wind():
    stations, inside = np.array([[0, 0], [2, 0], [0, 2], [2, 2.0]]), np.array([[0.3, 1.1]])
    assert np.allclose(
        wind_at(inside, np.hstack([stations, stations @ [[1, 2], [3, 4]]]), 0, 1), inside @ [[1, 2], [3, 4]]
    )


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_mesh_reads_in_any_encoding_and_drops_unused_nodes(tmp_path, encoding):
    (tmp_path / "m.msh").write_text(SQUARE.replace("\n", "\r\n"), encoding)
    points, triangles = read_triangles(tmp_path / "m.msh")
    assert points.shape == (4, 2) and triangles.tolist() == [[0, 1, 2], [0, 2, 3]]


@pytest.mark.parametrize(
    "text",
    [
        "",
        "hello",
        SQUARE[:60],
        SQUARE[:-15],
        SQUARE.replace("1 3 4", "1 3 7"),
        SQUARE.replace("3 1 1 0", "3 2 0 0"),
        SQUARE.replace("4 0 1 0", "4 0 1 5"),
    ],
)
def test_a_broken_mesh_is_named(tmp_path, text):
    (tmp_path / "m.msh").write_text(text)
    with pytest.raises(InputError, match=r"m\.msh"):
        read_triangles(tmp_path / "m.msh")


def test_controls_are_matched_by_name_and_interpolated_in_the_rate(tmp_path):
    (path := tmp_path / "q.csv").write_text("Q2;Time;q1\n3;0,4;2\n1;0;0\n")
    assert np.allclose(read_controls(path, np.array([0.2, 0.4]), ["q1", "q2"]), [[2, 5], [4, 9]])
    with pytest.raises(InputError, match="q2"):
        read_controls(path, np.array([0.2, 0.4]), ["q1"])
    with pytest.raises(InputError, match=r"end at 0\.8"):
        read_controls(path, np.array([0.2, 0.8]), ["q1", "q2"])
