"""Fields for ParaView. Each rank writes its own cells."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import firedrake as fd
import numpy as np
from firedrake.adjoint import stop_annotating

from hdsa_fe.errors import collective, on_root
from hdsa_fe.files.storage import write_text
from hdsa_fe.linalg.arrays import Array
from hdsa_fe.spaces.finite_elements import nodal_space, set_row
from hdsa_fe.spaces.states import StateSpace

#: VTK's name for each cell, and its order of Firedrake's vertices.
CELLS = {
    "interval": ("line", [0, 1]),
    "triangle": ("triangle", [0, 1, 2]),
    "quadrilateral": ("quad", [0, 2, 3, 1]),
    "tetrahedron": ("tetra", [0, 1, 2, 3]),
    "hexahedron": ("hexahedron", [0, 4, 6, 2, 1, 5, 7, 3]),
}
MOST_TIMES = 21


@stop_annotating()
def write_fields(
    folder: Path, function_space: Any, space: StateSpace, trajectories: Mapping[str, Array], origin: Any = 0.0
) -> None:
    """Write states.pvd and its pieces into a folder, with up to 21 times of each trajectory. Collective.

    Fields that are constant in each cell stay so; all others are given at the vertices.
    """
    import meshio

    mesh, comm = function_space.mesh().unique(), space.comm
    if mesh.ufl_cell().cellname not in CELLS:
        return
    kind, order = CELLS[mesh.ufl_cell().cellname]
    vertices = fd.Function(fd.VectorFunctionSpace(mesh, "CG", 1)).interpolate(fd.SpatialCoordinate(mesh))
    points = vertices.dat.data_ro_with_halos.reshape(-1, mesh.geometric_dimension) + origin
    cells = vertices.cell_node_map().values[:, order]
    state = fd.Function(function_space)
    listing = []
    for index in space.some_outputs(MOST_TIMES):
        at_points, in_cells = {}, {}
        for label, trajectory in trajectories.items():
            for name, part in zip(space.names, set_row(state, trajectory[index]).subfunctions, strict=True):
                element = part.function_space().ufl_element()
                title = "".join(letter if letter.isalnum() else "_" for letter in f"{name} {label}")
                if element.embedded_superdegree == 0:
                    in_cells[title] = [part.dat.data_ro[part.cell_node_map().values[:, 0]]]
                    continue
                if element.family() not in ("Lagrange", "Q") or element.embedded_subdegree > 1:
                    linear = nodal_space(part.function_space().collapse()).reconstruct(family="CG", degree=1)
                    part = fd.Function(linear).interpolate(part)
                at_points[title] = part.dat.data_ro_with_halos.reshape(
                    len(points), part.function_space().block_size
                ).copy()
        with collective(comm):
            if len(cells):
                piece = meshio.Mesh(
                    np.pad(points, ((0, 0), (0, 3 - points.shape[1]))), [(kind, cells)], at_points, in_cells
                )
                piece.write(folder / f"{index}_{comm.rank}.vtu", compression=None)
        for rank in np.flatnonzero(comm.allgather(len(cells))):
            listing.append(f'<DataSet timestep="{space.times[index]:.12g}" part="{rank}" file="{index}_{rank}.vtu"/>')

    lines = ['<?xml version="1.0"?>', '<VTKFile type="Collection" version="0.1"><Collection>', *listing]
    on_root(comm, write_text, folder / "states.pvd", "\n".join([*lines, "</Collection></VTKFile>\n"]))
