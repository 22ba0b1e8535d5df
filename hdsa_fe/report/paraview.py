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
from hdsa_fe.spaces.finite_elements import is_continuous, set_row
from hdsa_fe.spaces.states import StateSpace

#: VTK's name for each cell, and its order of Firedrake's vertices.
CELLS = {
    "interval": ("line", [0, 1]),
    "triangle": ("triangle", [0, 1, 2]),
    "quadrilateral": ("quad", [0, 2, 3, 1]),
    "tetrahedron": ("tetra", [0, 1, 2, 3]),
    "hexahedron": ("hexahedron", [0, 4, 6, 2, 1, 5, 7, 3]),
}
#: The same for the cells above each kind of base cell, in an extruded mesh.
LAYERED = {
    "interval": ("quad", [0, 2, 3, 1]),
    "triangle": ("wedge", [0, 2, 4, 1, 3, 5]),
    "quadrilateral": ("hexahedron", [0, 4, 6, 2, 1, 5, 7, 3]),
}
MOST_TIMES = 21


def _nodes_of_cells(function: Any) -> Array:
    """Return the (cells, nodes of a cell) numbers of a function's entries."""
    nodes = function.cell_node_map()
    mesh = function.function_space().mesh()
    if not mesh.extruded:
        return nodes.values
    layers = np.arange(mesh.layers - 1)[:, None]
    return (nodes.values[:, None] + layers * nodes.offset).reshape(-1, nodes.arity)


def _plain(text: str) -> str:
    return "".join(letter if letter.isalnum() else "_" for letter in text)


def _titles(names: list[str]) -> list[str]:
    """Return the fields' names, changed where they would not differ without their signs."""
    plain = list(map(_plain, names))
    spelled = [name.replace("+", "_plus").replace("-", "_minus") for name in names]
    titles = [_plain(words) if plain.count(own) > 1 else own for own, words in zip(plain, spelled, strict=True)]
    return (
        titles if len(set(titles)) == len(titles) else [f"{title}_{number}" for number, title in enumerate(titles, 1)]
    )


@stop_annotating()
def write_fields(
    folder: Path, function_space: Any, space: StateSpace, trajectories: Mapping[str, Array], origin: Any = 0.0
) -> None:
    """Write states.pvd and its pieces into a folder, with up to 21 times of each trajectory. Collective.

    Fields that are constant in each cell stay so; all others are given at the vertices.
    """
    import meshio

    mesh, comm = function_space.mesh().unique(), space.comm
    cell = mesh.ufl_cell()
    kind, order = LAYERED[cell.sub_cells[0].cellname] if mesh.extruded else CELLS[cell.cellname]
    vertices = fd.Function(fd.VectorFunctionSpace(mesh, "CG", 1)).interpolate(fd.SpatialCoordinate(mesh))
    points = vertices.dat.data_ro_with_halos.reshape(-1, mesh.geometric_dimension) + origin
    cells = _nodes_of_cells(vertices)[:, order]
    state = fd.Function(function_space)
    scalar = fd.FunctionSpace(mesh, "CG", 1)
    listing = []
    for index in space.some_outputs(MOST_TIMES):
        at_points, in_cells = {}, {}
        for label, trajectory in trajectories.items():
            for name, part in zip(_titles(space.names), set_row(state, trajectory[index]).subfunctions, strict=True):
                element = part.function_space().ufl_element()
                title = _plain(f"{name} {label}")
                if np.max(element.degree()) == 0:
                    in_cells[title] = [part.dat.data_ro[_nodes_of_cells(part)[:, 0]]]
                    continue
                if not is_continuous(part.function_space()) or np.max(element.degree()) > 1:
                    linear = fd.TensorFunctionSpace(mesh, "CG", 1, shape=part.ufl_shape) if part.ufl_shape else scalar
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
