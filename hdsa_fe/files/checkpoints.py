"""Snapshots from a Firedrake `CheckpointFile`, whose raw arrays are in an order of its own."""

from __future__ import annotations

import ast
import pickletools
import re
from pathlib import Path
from typing import Any

import firedrake as fd
import h5py
import numpy as np
from firedrake.adjoint import stop_annotating
from mpi4py import MPI

from hdsa_fe.errors import InputError
from hdsa_fe.files.named import Named
from hdsa_fe.linalg.arrays import Array
from hdsa_fe.spaces.finite_elements import field_space, get_row
from hdsa_fe.spaces.states import StateSpace

#: All that a table of names needs. None of these can make an object or call a function.
NAME_TABLE = re.compile("PROTO|FRAME|STOP|MARK|MEMOIZE|EMPTY_DICT|SETITEMS?|(SHORT_)?BINUNICODE|(LONG_)?BIN(GET|PUT)")
ELEMENT_WORDS = re.compile(
    r"[A-Z]\w*Element|TensorProductCell|Cell|interval|triangle|quadrilateral|tetrahedron|hexahedron"
)
ELEMENT_SYNTAX = (ast.Expression, ast.Call, ast.keyword, ast.Constant, ast.Tuple, ast.List, ast.Dict, ast.Load)


def is_checkpoint(path: Path) -> bool:
    """Tell a checkpoint from other HDF5 files."""
    if not h5py.is_hdf5(path):
        return False
    try:
        with h5py.File(path, "r", locking=False) as file:
            return "topologies" in file
    except OSError:
        return False


def _is_harmless(name: str, value: Any) -> bool:
    if isinstance(value, np.void) or name.endswith("_map"):
        return all(NAME_TABLE.fullmatch(code.name) for code, _, _ in pickletools.genops(np.asarray(value).tobytes()))
    if name.endswith("_element"):
        return False
    if not name.endswith("_repr"):
        return True
    parts = ast.walk(ast.parse(value, mode="eval"))
    return all(
        ELEMENT_WORDS.fullmatch(part.id) if isinstance(part, ast.Name) else isinstance(part, ELEMENT_SYNTAX)
        for part in parts
    )


def _survey(path: Path) -> dict[str, list[str]]:
    """Return the functions on each mesh. Firedrake evaluates some attributes as it reads, so they are checked first."""
    with h5py.File(path, "r", locking=False) as file:
        links: dict[str, Any] = {"/": h5py.HardLink()}
        file.visititems_links(links.__setitem__)
        if not all(isinstance(link, h5py.HardLink) for link in links.values()):
            raise InputError(f"{path} holds links, which no Firedrake checkpoint does")
        for place in links:
            if not all(_is_harmless(*attribute) for attribute in file[place].attrs.items()):
                raise InputError(
                    f"{path} holds Python objects or code, which are not loaded; save it with today's Firedrake"
                )
    functions: dict[str, list[str]] = {}
    for place in links:
        if found := re.search(r"firedrake_(?:mixed_)?meshes/([^/]+)/.*/firedrake_functions/([^/]+)$", place):
            functions.setdefault(found[1], []).append(found[2])
    return functions


def _in_stored_order(functions: list[Any], space: StateSpace) -> Array | None:
    """Return a function's values over time as (times, size) rows; None if it is not on the spaces of any fields."""
    rows, fields = [], []
    for index, part in enumerate(functions[0].subfunctions):
        try:
            field = field_space(part.function_space().collapse(), "")
        except InputError:  # no model has such a field
            return None
        fields.append((field.geometry, field.layout.mark))
        rows.append(field.layout.gather(np.array([get_row(function.subfunctions[index]) for function in functions])))
    wanted = [(field.geometry, field.layout.mark) for field in space.fields]
    return np.hstack(rows) if fields == wanted or (len(fields) == 1 and fields[0] in wanted) else None


@stop_annotating()
def read_checkpoint(path: Path, space: StateSpace) -> list[Named]:
    """Return the functions on a space's mesh and elements, with their times if they have any. Not collective."""
    found = []
    try:
        survey = _survey(path)
        with fd.CheckpointFile(str(path), "r", comm=MPI.COMM_SELF) as file:
            for mesh_name, names in survey.items():
                mesh = file.load_mesh(mesh_name)
                # The parts of a mixed function are listed too, as w[0] and so on.
                for name in (name for name in names if not re.search(r"\[\d+\]$", name)):
                    found += _read_function(file, mesh, name, space)
    except InputError:
        raise
    except Exception as error:  # PETSc, h5py and Firedrake each have their own kinds
        raise InputError(f"the Firedrake checkpoint {path} is truncated or damaged ({error})") from error
    if not found:
        raise InputError(f"the Firedrake checkpoint {path} holds no function on this model's mesh and elements")
    return found


def _read_function(file: Any, mesh: Any, name: str, space: StateSpace) -> list[Named]:
    history = file.get_timestepping_history(mesh, name)
    # An index that was saved twice holds its last values.
    latest = {int(index): entry for entry, index in enumerate(history.get("index", []))}
    functions = [file.load_function(mesh, name, idx=index) for index in sorted(latest) or [None]]  # type: ignore[list-item]
    if (rows := _in_stored_order(functions, space)) is None:
        return []
    entries = [latest[index] for index in sorted(latest)]
    notes = [Named(f"{name}/{key}", np.asarray(values)[entries]) for key, values in history.items() if key != "index"]
    return [Named(name, rows, time_axis=0), *notes]
