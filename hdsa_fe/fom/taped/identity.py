"""The identity of a user's loop: its code, and the Firedrake objects that it refers to."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from mpi4py import MPI

from hdsa_fe.fom.base import FullModel, Identity
from hdsa_fe.fom.forms.analysis import data_of
from hdsa_fe.fom.forms.definition import described_structure, described_values
from hdsa_fe.fom.identity import Description, describe
from hdsa_fe.fom.taped.inputs import is_number
from hdsa_fe.linalg.arrays import digest
from hdsa_fe.linalg.internals import written_value
from hdsa_fe.linalg.operators import total
from hdsa_fe.spaces.finite_elements import get_row, is_nodal, node_coordinates

#: The attributes of a time stepper that define it, if it has them. The others are its work space.
STEPPER = ("F", "orig_bcs", "t", "dt", "u0", "butcher_tableau", "solver")


class LoopDescription(Description):
    """Hashes code and structure. It only lists the functions and constants, in `data`, and so is not collective."""

    def __init__(self, skipped: list[Any]) -> None:
        super().__init__()
        self.data: list[Any] = []
        self._skipped = set(map(id, skipped))

    def _parts(self, item: Any) -> Any:
        if id(item) in self._skipped or isinstance(item, MPI.Comm | FullModel | fd.VTKFile):
            return "inert"
        if isinstance(item, fd.Function | fd.Cofunction | fd.Constant):
            self.data.append(item)
            return len(self.data), None if isinstance(item, fd.Constant) else self(item.function_space())
        if isinstance(item, fd.MeshGeometry):
            return "mesh", self(item.coordinates)
        if isinstance(item, fd.functionspaceimpl.WithGeometryBase):
            return repr(item.ufl_element()), item.index, item.component, self(item.mesh().unique())
        if isinstance(item, ufl.BaseForm | ufl.core.expr.Expr):
            return described_structure(item), self(data_of(item))
        if isinstance(item, ufl.Measure):
            return item.integral_type(), str(item.subdomain_id()), str(item.metadata())
        if isinstance(item, fd.DirichletBC):
            return self._each(item.function_space(), written_value(item), item.sub_domain)
        if isinstance(item, fd.NonlinearVariationalProblem):
            return self._each(item.F, item.u, item.bcs)
        if isinstance(item, fd.NonlinearVariationalSolver):
            return self(item._problem), self.settings(dict(item.parameters))
        if isinstance(item, fd.VertexBasedLimiter | fd.VectorSpaceBasis | fd.MixedVectorSpaceBasis):
            return type(item).__name__
        if str(type(item).__module__).startswith("irksome.") and hasattr(item, "advance"):
            return type(item).__name__, self._each(*(getattr(item, name, None) for name in STEPPER))
        return super()._parts(item)


def _placed(item: Any, comm: MPI.Comm) -> Any:
    """Describe a function's values and where they lie, alike on any number of ranks."""
    found = described_values(item, comm)
    if isinstance(item, fd.Function) and not is_number(item):
        for part in item.subfunctions:
            if is_nodal(part.function_space()):
                places = node_coordinates(part.function_space())
                weights = 2 + np.sin(places @ np.sqrt(np.arange(2, 2 + places.shape[1])))
                row = np.nan_to_num(get_row(part))
                found.append(f"{np.pi * total((row + 2 * np.abs(row)) @ weights, comm):.8e}")
    return found


class LoopIdentity:
    """A loop's own work space must not count, or no two runs would have one identity. Everything is collective.

    So a function that a run has written keeps the values that it had before, until the user changes it.

    Parameters
    ----------
    run, settings, comm
    skipped
        What counts elsewhere, as the parameters do.
    """

    def __init__(self, run: Callable[..., Any], settings: Any, comm: MPI.Comm, skipped: list[Any]) -> None:
        self._run, self._settings, self._comm, self._skipped = run, settings, comm, skipped
        #: Under its id, each function with a hash of this rank's entries as they were last seen, and what counts.
        self._seen: dict[int, tuple[Any, str, Any]] = {}
        self.words: set[str] = set()

    def _described(self) -> tuple[dict[str, str], LoopDescription]:
        named = {"loop or what it refers to": self._run}
        return describe(named, self._settings, partial(LoopDescription, self._skipped))

    def _update(self, data: list[Any]) -> None:
        """Describe those that are new, or that the user has changed. The order must be the same on all ranks."""
        for item in sorted(data, key=lambda item: (item.count(), type(item).__name__)):
            mark = digest(get_row(item))
            if self._comm.allreduce(id(item) not in self._seen or self._seen[id(item)][1] != mark):
                self._seen[id(item)] = item, mark, item.copy(deepcopy=True) if hasattr(item, "copy") else item.values()

    @contextmanager
    def running(self) -> Iterator[None]:
        """Ascribe whatever is written within the block to the run."""
        self._update([item for item, *_ in self._seen.values()] if self._seen else self._described()[1].data)
        try:
            yield
        finally:
            self._seen = {key: (item, digest(get_row(item)), kept) for key, (item, _, kept) in self._seen.items()}

    def code(self) -> str:
        """Return a hash of all but the data; nothing if part of that is unseen."""
        parts, description = self._described()
        return self._comm.bcast("" if description.unseen else digest(parts))

    def identity(self) -> Identity:
        """Return that of the code and the data."""
        parts, description = self._described()
        self.words = description.words
        self._update(description.data)
        order = sorted(description.data, key=lambda item: (item.count(), type(item).__name__))
        kept = {id(item): self._seen[id(item)][2] for item in order}
        values = {
            key: each if isinstance(each, np.ndarray) else _placed(each, self._comm) for key, each in kept.items()
        }
        parts["coefficients"] = digest(*(values[id(item)] for item in description.data))
        # An array of the user's may hold one rank's entries.
        parts = {name: digest(sorted(set(self._comm.allgather(part)))) for name, part in parts.items()}
        return Identity(parts, tuple(sorted(set().union(*self._comm.allgather(description.unseen)))))
