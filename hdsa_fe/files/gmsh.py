"""Triangle meshes from Gmsh files, checked before Firedrake sees them."""

from __future__ import annotations

import contextlib
import io
import re
import tempfile
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from hdsa_fe.errors import InputError, warn
from hdsa_fe.files.storage import PathLike
from hdsa_fe.files.tables import read_text
from hdsa_fe.linalg.arrays import Array
from hdsa_fe.linalg.memory import require_memory

#: One rank reads the file, and holds about this many times its size while it does.
BYTE_LIMIT, COPIES = 2**31, 12
#: The number of nodes of Gmsh's points, lines and triangles, by their type.
NODES, TRIANGLE = {15: 1, 1: 2, 2: 3}, 2


class Triangles(NamedTuple):
    """(nodes, dimension) points, and the (cells, 3) numbers of each triangle's nodes."""

    points: Array
    triangles: Array


class _OtherCells(Exception):
    """The mesh has other cells than linear triangles."""


class _Section:
    """The numbers of one section of a version 4 file, as text or binary."""

    def __init__(self, data: bytes, name: str, binary: bool) -> None:
        found = re.search(rb"\$%b\r?\n(.*)\$End%b" % ((name.encode(),) * 2), data, re.DOTALL)
        if found is None:
            raise ValueError(f"it has no whole section {name}")
        self.binary, self.place = binary, 0
        self.data: Any = found[1] if binary else np.array(found[1].split(), dtype=float)

    def take(self, kind: Any, count: Any = 1) -> Array:
        """Return the next entries, which have this type in a binary file."""
        kind, count = np.dtype(kind), int(count)
        if self.binary:
            values = np.frombuffer(self.data, kind, count, self.place)
            self.place += values.nbytes
            return values
        if count < 0 or self.place + count > len(self.data):
            raise ValueError("a section is shorter than it says")
        self.place += count
        return self.data[self.place - count : self.place].astype(kind)

    def finish(self) -> None:
        if self.place < len(self.data) - 2 * self.binary:
            raise ValueError("a section is longer than it says")


def _read_nodes(section: _Section, old: bool) -> tuple[Array, Array]:
    """Return the nodes' tags, and their (nodes, 3) places."""
    tags, points = [], []
    for _ in range(section.take("u8", 2 if old else 4)[0]):
        first, second, parametric = section.take("i4", 3)
        (count,) = section.take("u8")
        width = 3 + ((second if old else first) if parametric else 0)
        if old and section.binary:
            records = section.take([("tag", "i4"), ("place", "f8", width)], count)
            numbers, places = records["tag"], records["place"]
        elif old:
            rows = section.take("f8", int(count) * (1 + width)).reshape(-1, 1 + width)
            numbers, places = rows[:, 0], rows[:, 1:]
        else:
            numbers = section.take("u8", count)
            places = section.take("f8", int(count) * width).reshape(-1, width)
        tags.append(numbers.astype(int))
        points.append(places[:, :3])
    section.finish()
    return np.concatenate(tags), np.vstack(points)


def _read_version_4(data: bytes, old: bool, binary: bool) -> Triangles:
    """Read formats 4.0 and 4.1. meshio refuses many valid ones, so only version 2 is left to it."""
    tags, points = _read_nodes(_Section(data, "Nodes", binary), old)
    section, blocks = _Section(data, "Elements", binary), []
    for _ in range(section.take("u8", 2 if old else 4)[0]):
        kind = int(section.take("i4", 3)[2])
        (count,) = section.take("u8")
        if kind not in NODES:
            raise _OtherCells(f"cells of Gmsh's type {kind}")
        rows = section.take("i4" if old else "u8", int(count) * (1 + NODES[kind])).reshape(-1, 1 + NODES[kind])
        blocks += [rows[:, 1:].astype(int)] if kind == TRIANGLE else []
    section.finish()
    if not blocks:
        raise _OtherCells("no triangles")
    if b"$PartitionedEntities" in data and len(blocks) < _Section(data, "PartitionedEntities", binary).take("u8")[0]:
        raise _OtherCells("only some of its partitions; save it with Mesh.PartitionSplitMeshFiles = 0")
    order, corners = np.argsort(tags), np.vstack(blocks)
    triangles = order[np.searchsorted(tags, corners, sorter=order) % len(tags)]
    return Triangles(points, np.where(tags[triangles] == corners, triangles, -1))


def _read_version_2(data: bytes) -> Triangles:
    import meshio

    with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stderr(io.StringIO()) as complaints:
        (source := Path(folder) / "mesh.msh").write_bytes(data)
        mesh = meshio.gmsh.read(source)
    if "not closed" in complaints.getvalue():
        raise ValueError("it ends in the middle of a section")
    if (kinds := {block.type for block in mesh.cells if block.dim >= 2}) != {"triangle"}:
        raise _OtherCells(sorted(kinds) or "no cells")
    return Triangles(mesh.points, mesh.get_cells_type("triangle"))


def _read(path: Path) -> Triangles:
    data = path.read_bytes()
    binary = data[:64].split()[2:3] == [b"1"] and b"\1\0\0\0" in data[:64]
    if not binary:  # text, in whatever encoding
        data = ("\n".join(line.strip() for line in read_text(path).splitlines() if line.strip()) + "\n").encode()
    header = re.search(rb"\$MeshFormat\s+(\S+)", data[:4096])
    if header is not None and header[1] in (b"4", b"4.0", b"4.1"):
        return _read_version_4(data, header[1] != b"4.1", binary)
    return _read_version_2(data)


def read_triangles(path: PathLike) -> Triangles:
    """Return the (nodes, 2) points and (cells, 3) triangles of a Gmsh file. Not collective."""
    path = Path(path)
    if not path.is_file():
        raise InputError(f"{path}: no such mesh file")
    if path.stat().st_size > BYTE_LIMIT:
        raise InputError(f"the mesh {path} is larger than the limit of {BYTE_LIMIT} bytes")
    require_memory(COPIES * path.stat().st_size, f"reading the mesh {path}", "use a coarser one")
    try:
        points, triangles = _read(path)
    except _OtherCells as error:
        raise InputError(f"the mesh {path} must consist of linear triangles; it has {error}") from None
    except Exception as error:  # meshio fails in many ways
        raise InputError(
            f"the mesh {path} is broken, or is no Gmsh file ({str(error) or type(error).__name__})"
        ) from error
    if triangles.min() < 0 or not np.isfinite(points).all():
        raise InputError(f"the mesh {path} is broken: a triangle names a missing node, or a coordinate is not finite")
    # Gmsh repeats a triangle for each physical group that it is in, and keeps nodes that no triangle uses.
    triangles = triangles[np.sort(np.unique(np.sort(triangles), axis=0, return_index=True)[1])]
    used, triangles = np.unique(triangles, return_inverse=True)
    points, triangles = points[used], triangles.reshape(-1, 3)
    first, second = (points[triangles[:, corner]] - points[triangles[:, 0]] for corner in (1, 2))
    areas = np.abs(first[:, 0] * second[:, 1] - first[:, 1] * second[:, 0])
    extent = np.ptp(points, axis=0).max()
    if np.ptp(points[:, 2:], axis=0).max(initial=0) > 1e-9 * extent or areas.min() <= 1e-14 * areas.max():
        raise InputError(f"the mesh {path} must be flat, with no triangle of zero area")
    mesh = Triangles(points[:, :2].copy(), triangles.astype(np.int32))
    _check_joints(mesh, path)
    return mesh


def _check_joints(mesh: Triangles, path: Path) -> None:
    """Warn of boundary edges that have mesh on their other side too."""
    from scipy.spatial import cKDTree

    points = mesh.points - mesh.points.min(axis=0)
    triangles = mesh.triangles.astype(int)
    sides = np.vstack([np.roll(triangles, turn, axis=1) for turn in range(3)])  # an edge, then the corner opposite
    _, first, counts = np.unique(np.sort(sides[:, :2]) @ [len(points), 1], return_index=True, return_counts=True)
    start, end, opposite = points[sides[first[counts == 1]]].swapaxes(0, 1)
    middle = (start + end) / 2
    beyond = middle + 1e-5 * (middle - opposite)

    corners = points[triangles]
    centres = corners.mean(axis=1)
    reach = np.linalg.norm(corners - centres[:, None], axis=2).max(axis=1)
    near = cKDTree(beyond).query_ball_point(centres, 1.01 * reach)
    cells = np.repeat(np.arange(len(near)), list(map(len, near)))
    edges = np.concatenate(near).astype(int)
    spans = (corners[cells, 1:] - corners[cells, :1]).swapaxes(1, 2)
    weights = np.linalg.solve(spans, (beyond[edges] - corners[cells, 0])[..., None])[..., 0]
    if (covered := (weights >= 0).all(axis=1) & (weights.sum(axis=1) <= 1)).any():
        x, y = middle[edges[covered][0]] + mesh.points.min(axis=0)
        warn(
            "unjoined_mesh",
            f"surfaces of the mesh {path} touch or overlap without sharing nodes, for example at ({x:.6g}, {y:.6g}). "
            "Nothing passes between them. Unless that wall is meant, join them with BooleanFragments or Coherence",
        )
