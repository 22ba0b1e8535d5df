"""A folder of finished runs, and the proof that one of them is still today's model's."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Mapping
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from mpi4py import MPI

from hdsa_fe.errors import Diagnostic, InputError, on_root, warn
from hdsa_fe.files.runs import read_run, write_run
from hdsa_fe.files.storage import Archive
from hdsa_fe.fom.base import FormerKey, FullModel
from hdsa_fe.fom.reading import changed_file
from hdsa_fe.linalg.arrays import Array, digest

#: Decisions within this fraction of the training range differ by rounding alone.
SAME_DECISION = 1e-12
#: A repeated run confirms a stored one if they differ by less than this fraction in every field.
REPEATS = 1e-9


class Entry(NamedTuple):
    """A run file's flat decision as it was written, and its metadata."""

    path: Path
    decision: Array
    metadata: dict[str, Any]


class Store:
    """The runs of one model at fixed parameters, in a folder that may hold others too.

    Everything but `save` is collective over all groups.
    """

    def __init__(self, folder: Path, model: FullModel, comm: MPI.Comm, parameters: Array | None) -> None:
        self.folder, self.model, self.comm, self.parameters = folder, model, comm, parameters
        self.model.shield(folder)
        self.identity = self.comm.bcast(self.model.identity(parameters))
        self._key = self.comm.bcast(self.identity.key())
        self._reasons: Counter[str] = Counter()
        #: Whether a repeated run has agreed with one that is filed under a partly blind key.
        self._confirmed: bool | None = None
        self._entries = on_root(self.comm, self._scan)

    def _scan(self) -> list[Entry]:
        entries = []
        for path in sorted(self.folder.glob("[0-9a-f]" * 20 + ".h5")):
            try:
                archive = Archive.open(path, "run", MPI.COMM_SELF)
            except InputError as error:
                warn("unused_runs", f"a stored run is not used: {error}")
                continue
            if archive.arrays["decision"].size == self.model.decisions.size:
                entries.append(Entry(path, archive.arrays["decision"].ravel(), archive.metadata))
        return entries

    @cached_property
    def _former_key(self) -> FormerKey | None:
        return self.comm.bcast(self.model.former_key(self.parameters))

    @cached_property
    def _former_order(self) -> Array:
        return self.model.decisions.former_order()

    def _decision(self, entry: Entry) -> Array:
        return entry.decision if "identity" in entry.metadata else entry.decision[self._former_order]

    def _mismatch(self, entry: Entry) -> str | None:
        """Return why a run's key is not today's."""
        if self.identity.unseen:
            return f"the model refers to {self.identity.unseen[0]}, so it is unknown whether it has changed"
        if (parts := entry.metadata.get("identity")) is None:
            former = self._former_key
            same = former is not None and entry.path.stem == digest(former.key, entry.decision)
            return None if same else "the model, its settings or its parameters were others"
        if changed := [
            name for name in self.identity.parts | parts if self.identity.parts.get(name) != parts.get(name)
        ]:
            code = "other_parameters" if "parameters" in changed else "other_model"
            return Diagnostic(code, f"these have changed: {'; '.join(changed)}")
        return None

    def nearest(self, point: Array) -> Array | None:
        """Return the nearest decision that has a run under today's key."""
        own = [self._decision(entry) for entry in self._entries if self._mismatch(entry) is None]
        return min(own, key=lambda decision: self.model.decisions.distance(decision, point), default=None)

    def find(self, point: Array, repeat: Callable[[Array], Array]) -> Path | None:
        """Return the file of a run at a flat decision that still holds. `repeat` runs the model, if need be."""
        distance = self.model.decisions.distance
        here = [entry for entry in self._entries if distance(self._decision(entry), point) <= SAME_DECISION]
        reasons = []
        for entry in sorted(here, key=lambda entry: "identity" not in entry.metadata):
            reasons.append(self._mismatch(entry) or self._fault(entry, point, repeat))
            if reasons[-1] is None:
                return entry.path
        if reasons:
            self._reasons[min(filter(None, reasons), key=len)] += 1
        return None

    def _fault(self, entry: Entry, point: Array, repeat: Callable[[Array], Array]) -> str | None:
        """Return why a run under today's key is not today's run after all."""
        if name := on_root(self.comm, changed_file, entry.metadata.get("files", {})):
            return f"the file {name} has changed"
        try:
            trajectory = read_run(entry.path, self.model.space)
        except InputError as error:
            return str(error)
        explained = self.comm.bcast(self.model.explains(trajectory, point, self.parameters))
        if explained is not None:
            return None if explained else "they do not solve today's equations"
        if "identity" in entry.metadata or self._former_key is None or not self._former_key.blind:
            return None
        if self._confirmed is None:
            space = self.model.space
            change, size = (
                space.field_norms(np.abs(rows).max(axis=0)) for rows in (repeat(point) - trajectory, trajectory)
            )
            self._confirmed = self.comm.bcast(bool((change <= REPEATS * size).all()))
            if self._confirmed:
                warn(
                    "repeated_run",
                    f"the keys in {self.folder} miss part of this model; one run was repeated, and agrees",
                    self.comm,
                )
        return None if self._confirmed else "one of them was repeated, and came out differently"

    def explain(self, others_expected: bool) -> None:
        """Say why the runs that `find` has met were not used, unless they are expected ones at other parameters."""
        for reason, count in self._reasons.items():
            if others_expected and getattr(reason, "code", None) == "other_parameters":
                continue
            warn("unused_runs", f"stored runs in {self.folder} are not used ({count}), because {reason}", self.comm)
        self._reasons.clear()

    def seconds_of(self, path: Path) -> float | None:
        """Return how long a run that `find` gave has taken, if its file says."""
        return next(entry.metadata.get("seconds") for entry in self._entries if entry.path == path)

    def path(self, point: Array) -> Path:
        """Return where a new run goes."""
        return self.folder / f"{digest(self._key, point)}.h5"

    def save(self, point: Array, trajectory: Array, files: Mapping[str, str], seconds: float) -> None:
        """Keep a run, with its duration and the hashes of the files that it read. Collective over one group."""
        parts = self.identity.parts | ({"what could not be seen": self._key} if self.identity.unseen else {})
        notes = {"identity": parts, "files": dict(files), "seconds": seconds}
        write_run(self.path(point), self.model.space, point, trajectory, notes)
