"""Whether a projection would be both quick and right, judged from the design's runs before one is built."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from hdsa_fe.linalg.arrays import Array
from hdsa_fe.rom.pod import POD
from hdsa_fe.rom.reduction import TrainingSet

#: For each unknown, a full time step takes about as long as so many operations of a dense product; a steady solve too.
PER_UNKNOWN, PER_STEADY_UNKNOWN = 5e3, 6e4
#: A reduced step takes so many times the cube of its modes if its terms are sampled, and should be so much quicker.
PER_CUBE, GAIN = 32, 3
#: The most modes of a field. A steady run shows only one state, so up to so many runs add this many tangents each.
MOST_MODES, WITH_TANGENTS, TANGENTS = 120, 4, 30
#: A basis is small if it misses less than this share of what a new decision changes.
MISSED = 0.1


class Outlook(NamedTuple):
    """How many modes would still be quick, and the share of a new run's difference from the design that they miss."""

    modes: int
    error: float

    @property
    def is_small(self) -> bool:
        """Whether a projection is worth building."""
        return self.error < MISSED


def basis_outlook(training: TrainingSet, target: Array) -> Outlook:
    """Judge by a (times, local_size) trajectory. The design's last run, which may be that, is left out. Collective."""
    space = training.space
    model = training.model
    runs = range(len(training.points) - 1)
    assert model is not None
    if not runs:
        return Outlook(0, 0.0)
    is_steady = len(space.times) == 1
    work = (PER_STEADY_UNKNOWN if is_steady else PER_UNKNOWN) * space.size / GAIN
    modes = np.sqrt(work) if model.is_linear else np.cbrt(work / PER_CUBE)
    each = int(np.clip(modes / len(space.fields), 1, MOST_MODES))
    snapshots = [training.trajectories[run] for run in runs]
    mean = np.mean(snapshots, axis=0)
    for run in runs[:WITH_TANGENTS] if is_steady else ():
        own = training.parameters if training.each_parameters is None else training.each_parameters[run]
        steps = np.diff(training.decisions.unconstrained_design(TANGENTS + 1, np.random.default_rng(run)), axis=0)
        snapshots.append(model.linearize(training.points[run], snapshots[run], own).tangent(steps)[:, 0])
    basis = POD(1e-13).fit(space, snapshots)
    coordinates = basis.project(target)
    for part in basis.slices:
        coordinates[:, part][:, each:] = 0.0
    missed = target - basis.lift(coordinates)
    errors, changes = (space.field_norms(np.linalg.norm(rows, axis=0)) for rows in (missed, target - mean))
    return Outlook(each * len(space.fields), float(np.max(errors / np.where(changes > 0, changes, np.inf))))
