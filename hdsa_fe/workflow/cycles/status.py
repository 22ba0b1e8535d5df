"""All that a twin carries from one cycle to the next, and its file."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from hdsa_fe.errors import InputError, collective
from hdsa_fe.files.storage import Archive, PathLike, write_archive
from hdsa_fe.fom.base import frame_of
from hdsa_fe.linalg.arrays import Array
from hdsa_fe.rom.base import Snapshot
from hdsa_fe.rom.pod import Basis
from hdsa_fe.workflow.cycles.belief import Belief
from hdsa_fe.workflow.cycles.cycle import Cycle, as_json, from_json
from hdsa_fe.workflow.cycles.noise import Noise
from hdsa_fe.workflow.trained import Trained


@dataclass
class Status:
    """See the module.

    Attributes
    ----------
    belief, noise, cycles
    lessons
        The latest full runs that the reduced model has learned from.
    error
        The reduced model's relative error at the latest run that has tested it; None if none has.
    runs
        The number of full runs so far.
    latest
        As in `Stations`.
    """

    belief: Belief
    noise: Noise
    error: float | None
    cycles: list[Cycle] = field(default_factory=list)
    lessons: tuple[Snapshot, ...] = ()
    runs: int = 0
    latest: dict[str, float] = field(default_factory=dict)


def write_status(path: PathLike, status: Status, settings: Mapping[str, Any], surrogate: Trained, basis: Basis) -> None:
    """Write one file. The belief stands on the mesh too, so that it suits any basis. Collective."""
    problem, belief, space = surrogate.problem, status.belief, surrogate.problem.model.space
    states = np.vstack(
        [np.zeros(basis.size) if belief.state is None else belief.state, belief.factor[:, len(belief.parameters) :]]
    )
    metadata = {
        "frame": frame_of(problem.model),
        "settings": settings,
        "has_state": belief.state is not None,
        "noise": vars(status.noise),
        "cycles": list(map(as_json, status.cycles)),
        "lessons": [{"decision": each.decision, "parameters": each.parameters} for each in status.lessons],
        "error": status.error,
        "runs": status.runs,
        "latest": list(status.latest.items()),
    }
    rows = {"belief": basis.lift(states)} | {f"lessons/{n}": each.trajectory for n, each in enumerate(status.lessons)}
    fields = {
        f"{name}/{index}": (own.layout, values[:, part])
        for name, values in rows.items()
        for index, (own, part) in enumerate(space.parts())
    }
    arrays = {"parameters": belief.parameters, "factor": belief.factor, "states": states}
    with collective(problem.across):
        if problem.across.rank == 0:
            write_archive(path, "twin", space.comm, metadata, arrays, fields)


class StoredStatus:
    """A file of `write_status`, which is known to be of the surrogate's problem. Everything is collective."""

    def __init__(self, path: PathLike, surrogate: Trained) -> None:
        self._space = surrogate.problem.model.space
        self._archive = archive = Archive.open(path, "twin", self._space.comm)
        frame = frame_of(surrogate.problem.model)
        if changed := [name for name, part in frame.items() if archive.metadata["frame"][name] != part]:
            raise InputError(f"{path} is the twin of another problem; these differ: {'; '.join(changed)}")
        self.settings: dict[str, Any] = archive.metadata["settings"]
        self.lessons = tuple(
            Snapshot(np.array(each["decision"]), np.array(each["parameters"]), self._rows(f"lessons/{number}"))
            for number, each in enumerate(archive.metadata["lessons"])
        )

    def _rows(self, name: str) -> Array:
        return np.hstack([self._archive.field(f"{name}/{n}", each.layout) for n, each in enumerate(self._space.fields)])

    def status(self, basis: Basis) -> Status:
        """Return the content, with the belief in a basis."""
        content, arrays = self._archive.metadata, self._archive.arrays
        states = basis.project(self._rows("belief"))
        stored = arrays["states"]
        count = len(arrays["parameters"])
        if states.shape == stored.shape and np.allclose(states, stored, 0, 1e-11 * np.abs(stored).max()):
            states = stored  # the same basis, so no rounding need change a decision
        state = states[0] if content["has_state"] else None
        belief = Belief(arrays["parameters"], state, np.hstack([arrays["factor"][:, :count], states[1:]]))
        noise = Noise(**content["noise"] | {name: np.array(content["noise"][name]) for name in ("drift", "growth")})
        cycles = list(map(from_json, content["cycles"]))
        return Status(belief, noise, content["error"], cycles, self.lessons, content["runs"], dict(content["latest"]))
