"""What a later plan needs of an earlier result, in memory and in its file."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from hdsa_fe.errors import InputError, on_root
from hdsa_fe.files.storage import Archive, PathLike, write_archive
from hdsa_fe.fom.base import FullModel, frame_of
from hdsa_fe.linalg.arrays import Array
from hdsa_fe.rom.base import Snapshot
from hdsa_fe.spaces.history import epochs, from_json, history, is_history
from hdsa_fe.spaces.parameters import Members
from hdsa_fe.workflow.result.result import Result

PLAN_FILE = "plan.h5"
#: The latest runs are handed on, up to this many.
KEPT_RUNS = 4


@dataclass(frozen=True)
class Replan:
    """New parameters from a time on. Pass it in the place of the parameters, and the controls until then are kept.

    Parameters
    ----------
    earlier
        A `Result`, or the folder that its `report` wrote. It may be a replanned one.
    at
        The time of the shift.
    parameters
        Those that hold from then on, or `Members`.
    """

    earlier: Result | PathLike
    at: float
    parameters: ArrayLike | Members


class Plan(NamedTuple):
    """A flat decision, its parameters, the runs behind it, and whether the parameters are the mean of members."""

    decision: Array
    parameters: Array | None
    snapshots: tuple[Snapshot, ...]
    was_for_members: bool

    @classmethod
    def of(cls, result: Result) -> Plan:
        """Return a result's. A validation run is no part of it."""
        made = [
            Snapshot(run.decision, result.parameters if run.parameters is None else run.parameters, run.trajectory)
            for run in result.runs
            if run.trajectory is not None
        ]
        snapshots = (*result.lessons, *made)[-KEPT_RUNS:]
        return cls(
            result.decision.ravel(),
            result.parameters,
            snapshots,
            result.members is not None and len(result.members.weights) > 1,
        )

    def shifted(self, time: float, parameters: Array | None, start: float) -> Array:
        """Return the history, from the model's start, in which checked parameters take over at a time."""
        times = self.parameters["times"] if is_history(self.parameters) else np.array([start])  # type: ignore[index]
        if time < times[-1]:
            raise InputError(f"the earlier plan began at the time {times[-1]:g}; a later one cannot begin at {time:g}")
        kept = int(np.sum(times < time))
        return history([*times[:kept], time], [*epochs(self.parameters)[:kept], parameters])


def _identity(model: FullModel, parameters: Array | None) -> dict[str, str]:
    return model.identity(epochs(parameters)[0]).parts


def _check_same(earlier: dict[str, str], today: dict[str, str], source: object) -> None:
    if changed := [name for name in earlier | today if earlier.get(name) != today.get(name)]:
        raise InputError(f"{source} is the result of another problem; these differ: {'; '.join(changed)}")


def write_plan(path: PathLike, result: Result) -> None:
    """Store a result's plan. Collective over one group."""
    model = result.surrogate.problem.model
    plan = Plan.of(result)
    metadata = {
        "identity": _identity(model, plan.parameters),
        "parameters": plan.parameters,
        "hedged": plan.was_for_members,
        "runs": [snapshot.parameters for snapshot in plan.snapshots],
    }
    arrays = {"decision": plan.decision} | {f"runs/{run}": each.decision for run, each in enumerate(plan.snapshots)}
    fields = {
        f"{run}/{index}": (field.layout, snapshot.trajectory[:, part])
        for run, snapshot in enumerate(plan.snapshots)
        for index, (field, part) in enumerate(model.space.parts())
    }
    write_archive(path, "plan", model.space.comm, metadata, arrays, fields)


def _read_plan(source: Path, model: FullModel) -> Plan:
    space = model.space
    path = source if on_root(space.comm, source.is_file) else source / PLAN_FILE
    if not on_root(space.comm, path.is_file):
        raise InputError(
            f"{source} holds no {PLAN_FILE}: it is no result, or that of another problem or an older release"
        )
    archive = Archive.open(path, "plan", space.comm)
    metadata, frame = archive.metadata, frame_of(model)
    _check_same({name: metadata["identity"][name] for name in frame}, frame, source)
    parameters = model.checked_history(from_json(metadata["parameters"]))
    _check_same(metadata["identity"], _identity(model, parameters), source)
    snapshots = []
    for run, own in enumerate(metadata["runs"]):
        parts = [archive.field(f"{run}/{index}", field.layout) for index, field in enumerate(space.fields)]
        snapshots.append(Snapshot(archive.arrays[f"runs/{run}"], from_json(own), np.hstack(parts)))
    return Plan(model.decisions.flat(archive.arrays["decision"]), parameters, tuple(snapshots), metadata["hedged"])


def earlier_plan(replan: Replan, model: FullModel) -> Plan:
    """Return the plan that is to be continued, if it is this model's and the time lies within it. Collective."""
    times, earlier = model.space.times, replan.earlier
    if len(model.decisions.knots) < 2 or not model.follows_history:
        raise InputError("only a decision that varies in time, of a model that can follow a shift, can be replanned")
    if not times[0] < replan.at < times[-1]:
        raise InputError(
            f"the time {replan.at:g} is off the horizon: it must lie between {times[0]:g} and {times[-1]:g}"
        )
    if model.given_start is not None or (isinstance(earlier, Result) and earlier.initial is not None):
        raise InputError("a Replan keeps its horizon, so it goes with no initial state; give the last plan as start")
    plan = Plan.of(earlier) if isinstance(earlier, Result) else _read_plan(Path(earlier), model)
    if isinstance(earlier, Result) and (other := earlier.surrogate.problem.model) is not model:
        _check_same(frame_of(other), frame_of(model), "the earlier result")
        _check_same(_identity(other, plan.parameters), _identity(model, plan.parameters), "the earlier result")
    if plan.parameters is None:
        raise InputError("the earlier result has no parameters, so none can shift")
    return plan
