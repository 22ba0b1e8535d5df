"""Triangle meshes from Gmsh files, checked before Firedrake sees them."""

from __future__ import annotations

import contextlib
import io
import tempfile
from pathlib import Path
from typing import Any

import firedrake as fd
import numpy as np
from mpi4py import MPI

from hdsa_fe.errors import InputError
from hdsa_fe.files.storage import PathLike
from hdsa_fe.files.tables import read_text
from hdsa_fe.linalg.arrays import Array

SHIPPED_MESH = Path(__file__).with_name("canyon.msh")
#: One rank reads the file.
BYTE_LIMIT = 2**31


def read_triangles(path: PathLike) -> tuple[Array, Array]:
    """Return the (nodes, 2) points and (cells, 3) triangles of a Gmsh file. Not collective."""
    import meshio

    path = Path(path)
    if not path.is_file():
        raise InputError(f"{path}: no such mesh file")
    if path.stat().st_size > BYTE_LIMIT:
        raise InputError(f"the mesh {path} is larger than the limit of {BYTE_LIMIT} bytes")
    with path.open("rb") as file:
        words = file.read(64).split()
    try:
        with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stderr(io.StringIO()) as complaints:
            source = path
            if words[2:3] != [b"1"]:  # a text file, in whatever encoding
                lines = [line.strip() for line in read_text(path).splitlines() if line.strip()]
                (source := Path(folder) / "mesh.msh").write_text("\n".join(lines) + "\n", encoding="utf-8")
            mesh = meshio.gmsh.read(source)
        if "not closed" in complaints.getvalue():
            raise ValueError("it ends in the middle of a section")
    except Exception as error:  # meshio fails in many ways
        raise InputError(
            f"the mesh {path} is broken, or is no Gmsh file ({str(error) or type(error).__name__})"
        ) from error
    kinds = {block.type for block in mesh.cells if block.dim >= 2}
    if kinds != {"triangle"}:
        raise InputError(f"the mesh {path} must consist of linear triangles; it has {sorted(kinds) or 'no cells'}")
    triangles = mesh.get_cells_type("triangle")
    if triangles.min() < 0 or not np.isfinite(mesh.points).all():
        raise InputError(f"the mesh {path} is broken: a triangle names a missing node, or a coordinate is not finite")
    # Gmsh repeats a triangle for each physical group that it is in, and keeps nodes that no triangle uses.
    triangles = triangles[np.sort(np.unique(np.sort(triangles), axis=0, return_index=True)[1])]
    used, triangles = np.unique(triangles, return_inverse=True)
    points, triangles = mesh.points[used], triangles.reshape(-1, 3)
    first, second = (points[triangles[:, corner]] - points[triangles[:, 0]] for corner in (1, 2))
    areas = np.abs(first[:, 0] * second[:, 1] - first[:, 1] * second[:, 0])
    if np.ptp(points[:, 2:], axis=0).max(initial=0) > 1e-9 * np.ptp(points) or areas.min() <= 1e-14 * areas.max():
        raise InputError(f"the mesh {path} must be flat, with no triangle of zero area")
    return points[:, :2].copy(), triangles.astype(np.int32)


def distribute_mesh(points: Array, triangles: Array, comm: MPI.Comm = MPI.COMM_WORLD) -> Any:
    """Make a Firedrake mesh from the arrays that rank 0 holds. Collective."""
    return fd.Mesh(fd.mesh.plex_from_cell_list(2, triangles, points, comm), comm=comm)
