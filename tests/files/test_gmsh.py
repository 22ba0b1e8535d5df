import warnings

import meshio
import numpy as np
import pytest

from hdsa_fe import InputError
from hdsa_fe.files.gmsh import read_triangles

POINTS, TRIANGLES = np.array([[0.0, 0], [1, 0], [1, 1], [0, 1]]), np.array([[0, 1, 2], [0, 2, 3]])
#: Two blocks of nodes, one of them parametric, with gaps in the tags; a point and a line beside the triangles.
VERSION_41 = """$MeshFormat\n4.1 0 8\n$EndMeshFormat
$Nodes\n2 4 1 9\n0 1 0 1\n1\n0 0 0\n2 1 1 3\n9\n4\n5\n1 0 0 .1 .2\n1 1 0 .3 .4\n0 1 0 .5 .6\n$EndNodes
$Elements\n3 4 1 4\n0 1 15 1\n1 1\n1 1 1 1\n2 1 9\n2 1 2 2\n3 1 9 4\n4 1 4 5\n$EndElements
"""
VERSION_40 = """$MeshFormat\n4 0 8\n$EndMeshFormat
$Nodes\n1 4\n1 2 0 4\n1 0 0 0\n2 1 0 0\n3 1 1 0\n4 0 1 0\n$EndNodes
$Elements\n1 2\n1 2 2 2\n1 1 2 3\n2 1 3 4\n$EndElements
"""


def written(path, points=POINTS, triangles=TRIANGLES, version="4.1", binary=False):
    mesh = meshio.Mesh(np.pad(points, ((0, 0), (0, 1))), [("triangle", triangles)])
    meshio.gmsh.write(path, mesh, version, binary=binary)
    return path


@pytest.mark.parametrize("source", [VERSION_41, VERSION_40, ("4.1", True), ("2.2", True), ("2.2", False)])
def test_every_version_reads_alike(tmp_path, source):
    if isinstance(source, str):
        (tmp_path / "m.msh").write_text(source)
    else:
        written(tmp_path / "m.msh", POINTS, TRIANGLES, *source)
    with warnings.catch_warnings(action="error", category=UserWarning):
        points, triangles = read_triangles(tmp_path / "m.msh")
    assert np.array_equal(points[triangles], POINTS[TRIANGLES])


@pytest.mark.parametrize("name", ["saveall", "parametric", "partitioned", "version40"])
def test_gmsh_s_own_output_is_read(shared, name):
    points, triangles = read_triangles(shared / f"faults/meshes/{name}.msh")
    areas = np.abs(np.linalg.det(points[triangles[:, 1:]] - points[triangles[:, :1]])) / 2
    assert areas.sum() == pytest.approx(np.ptp(points, axis=0).prod())


@pytest.mark.parametrize("shift", [1.0, 0.6])
def test_surfaces_that_share_no_nodes_are_told(tmp_path, shift):
    points = np.vstack([POINTS, POINTS + np.array([shift, 0.3])])
    with pytest.warns(UserWarning, match="without sharing nodes"):
        read_triangles(written(tmp_path / "m.msh", points, np.vstack([TRIANGLES, TRIANGLES + 4])))


@pytest.mark.parametrize("text", [VERSION_41[:-25], VERSION_41.replace("4 1 4 5", "4 1 4 6")])
def test_a_broken_file_is_refused(tmp_path, text):
    (tmp_path / "m.msh").write_text(text)
    with pytest.raises(InputError, match="broken"):
        read_triangles(tmp_path / "m.msh")
