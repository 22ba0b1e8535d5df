"""Trajectories from whole arrays and from files. Where a file has two meanings, it is refused."""

from __future__ import annotations

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from hdsa_fe.errors import InputError, collective, on_root
from hdsa_fe.files.array_files import read_arrays
from hdsa_fe.files.checkpoints import is_checkpoint, read_checkpoint
from hdsa_fe.files.named import Named, on_grid
from hdsa_fe.files.resampling import resampled
from hdsa_fe.files.runs import is_run, read_run
from hdsa_fe.linalg.arrays import Array, finite_array
from hdsa_fe.spaces.states import FieldSpace, StateSpace

TIME_NAMES = ("times", "time", "t")
STATE_NAMES = ("snapshots", "states", "state", "u")


def _is_list(values: Any) -> bool:
    """Tell whether an array increases along its one long axis, as times do."""
    return np.size(values) in (*np.shape(values), 1) and bool((np.diff(np.ravel(values)) > 0).all())


class _Contents:
    """The arrays of one source, and which of them are the times and the state."""

    def __init__(self, arrays: list[Named], space: StateSpace, label: str, from_file: bool) -> None:
        self.arrays, self.space, self.label, self.from_file = arrays, space, label, from_file
        self.clocks = self._clocks()
        self.others = [array for array in arrays if all(array is not clock for clock in self.clocks)]
        self.times = space.times
        if self.clocks:
            self.times = finite_array(np.ma.ravel(self.clocks[0].values), f"the times of {label}")
            if not self.times.size:
                raise InputError(f"{label} hold no time")

    def _called(self, arrays: list[Named], name: str) -> list[Named]:
        """Return the arrays with a name; in its own letter case if there are any, else in any."""
        exact = [array for array in arrays if name in (array.leaf, array.alias)]
        return exact or [array for array in arrays if name.lower() in (array.leaf.lower(), array.alias.lower())]

    def _clocks(self) -> list[Named]:
        timed = [
            array for array in self.arrays if array.leaf.lower() in TIME_NAMES and array.leaf not in self.space.names
        ]
        clocks = [array for array in timed if array.leaf != "T"]
        clocks = clocks or [array for array in self.arrays if array.is_clock and array.leaf not in self.space.names]
        if not clocks:  # T is as often a temperature, or the final time
            clocks = [array for array in timed if self._could_time(array) and np.size(array.values) > 1]
        if any(not np.array_equal(np.ravel(clock.values), np.ravel(clocks[0].values)) for clock in clocks):
            raise InputError(
                f"{self.label} have several lists of times that differ: {[clock.name for clock in clocks]}"
            )
        return clocks

    def _could_time(self, array: Named) -> bool:
        """Tell whether an array could be the times of another one."""
        sizes = {self.space.size, *(field.layout.size for field in self.space.fields)}
        others = [np.size(other.values) for other in self.arrays if other is not array]
        return _is_list(array.values) and any(np.size(array.values) * size in others for size in sizes)

    def _one(self, candidates: list[Named]) -> Named:
        if len(candidates) != 1:
            raise InputError(
                f"cannot tell which of {sorted(array.name for array in candidates or self.others)} are {self.label}, "
                f"{len(self.times)} times of {self.space.size} entries; "
                f"name one 'snapshots', or one each {self.space.names}"
            )
        return candidates[0]

    def _check_unnamed_times(self, state: list[Named]) -> None:
        for array in self.others if len(self.times) > 1 and not self.clocks else []:
            fits = all(array is not part for part in state) and np.size(array.values) == len(self.times)
            if fits and _is_list(array.values) and not self.space.has_times(np.ravel(array.values)):
                raise InputError(f"{array.name} may be the times of {self.label}; call it 'times', or remove it")

    def rows(self) -> Array:
        """Return the state as (times, size) rows."""
        space = self.space
        by_field = [self._called(self.others, name) for name in self.space.names]
        whole = [array for array in self.others if array.leaf.lower() in STATE_NAMES]
        # A single field that is merely called "state" has no name of its own.
        if all(by_field) and space.names != ["state"]:
            state = [self._one(candidates) for candidates in by_field]
            self._check_unnamed_times(state)
            pairs = zip(state, space.fields, strict=True)
            return np.hstack([self._as_rows(array, field.layout.size, field) for array, field in pairs])
        fitting = [array for array in self.others if np.size(array.values) == len(self.times) * space.size]
        named = self._called(self.others, "snapshots") or whole
        array = self._one(named or (self.others if len(self.others) == 1 else fitting))
        self._check_unnamed_times([array])
        return self._as_rows(array, space.size, space.fields[0])

    def _as_rows(self, named: Named, size: int, field: FieldSpace) -> Array:
        """Return (times, size) rows from an array that has time on its first or its last axis."""
        array, count = finite_array(named.values, self.label), len(self.times)
        first = array.shape[:1] == (count,)
        last = array.shape[-1:] == (count,)
        grid_shape = field.grid_shape
        axes = list(named.axes)
        if named.time_axis is not None:
            axes[:] = axes and [axes.pop(named.time_axis), *axes]
            array = np.moveaxis(array, named.time_axis, 0)
            first, last = len(array) == count, False
        if array.size != count * size or not (first or last or count == 1):
            raise InputError(
                f"{self.label} must hold {count} times of {size} entries, with time first or last; got {array.shape}"
            )
        if self.from_file and first and last and array.ndim > 1 and count > 1:
            raise InputError(
                f"{self.label} have shape {array.shape}, so time could be first or last; "
                "pass them as an array, time first"
            )
        if last and not first:
            array, axes = np.moveaxis(array, -1, 0), axes[-1:] + axes[:-1]
        if axes and (first or last):
            array = on_grid(array, axes[1:], field.grid, self.label)
        elif axes:
            array = on_grid(array[None], axes, field.grid, self.label)
        shape = tuple(length for length in (array.shape[1:] if count > 1 else array.shape) if length > 1)
        if shape != grid_shape and sorted(shape) == sorted(grid_shape):
            raise InputError(
                f"each of {self.label} has shape {shape}, but the grid {grid_shape}; order their axes alike"
            )
        return array.reshape(count, size)


def _contents(source: Any, space: StateSpace) -> _Contents:
    if isinstance(source, str | os.PathLike):
        path = Path(source)
        arrays = read_checkpoint(path, space) if is_checkpoint(path) else read_arrays(path)
        return _Contents(arrays, space, f"the snapshots of {source}", from_file=True)
    given = source if isinstance(source, Mapping) else {"snapshots": source}
    return _Contents([Named(str(name), values) for name, values in given.items()], space, "the snapshots", False)


def whole_trajectory(source: Any, space: StateSpace) -> Array:
    """Do the work of `load_trajectory` on one rank, and return the (times, size) array."""
    contents = _contents(source, space)
    unit = contents.clocks[0].unit if contents.clocks else ""
    return resampled(contents.times, contents.rows(), space.times, contents.label, unit)


def load_trajectory(source: Any, space: StateSpace) -> Array:
    """Distribute a whole trajectory, which rank 0 reads, as (times, local_size). Collective.

    Parameters
    ----------
    source
        An array with time on its first or last axis, a dictionary of arrays, or the path of a .npy, .npz, HDF5,
        NetCDF or .mat file, of a Firedrake checkpoint, or of a stored run. If several arrays have the state's size,
        they need names: "snapshots", or one for each field. If "times" is among them, the snapshots are resampled
        onto the space's times by cubic splines, or by monotone cubics around a jump.
    space
    """
    if path := on_root(space.comm, lambda: isinstance(source, str | os.PathLike) and is_run(source) and source):
        return read_run(path, space)
    whole = None
    with collective(space.comm):
        if space.comm.rank == 0:
            whole = whole_trajectory(source, space)
    return space.scatter(whole)
