"""The contaminant problem's mesh."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import firedrake as fd
from mpi4py import MPI

from hdsa_fe.files.gmsh import read_triangles
from hdsa_fe.linalg.arrays import Array

__all__ = ["SHIPPED_MESH", "distribute_mesh", "read_triangles"]

SHIPPED_MESH = Path(__file__).with_name("canyon.msh")


def distribute_mesh(points: Array, triangles: Array, comm: MPI.Comm = MPI.COMM_WORLD) -> Any:
    """Make a Firedrake mesh from the arrays that rank 0 holds. Collective."""
    return fd.Mesh(fd.mesh.plex_from_cell_list(2, triangles, points, comm), comm=comm)
