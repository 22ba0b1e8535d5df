"""Trajectories from whole arrays and from NumPy, HDF5 and MATLAB files."""

from __future__ import annotations

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from hdsa_fe.errors import InputError, collective
from hdsa_fe.linalg.arrays import Array, finite_array, increasing_times
from hdsa_fe.spaces.states import StateSpace

#: The most numbers in one array of a file; a whole run passes through one rank.
SIZE_LIMIT = 2**31
TIME_NAMES = ("times", "time", "t")
STATE_NAMES = ("snapshots", "states", "state", "u")


def read_arrays(path: Path) -> dict[str, Any]:
    """Read every numeric array of a .npy, .npz, HDF5 or .mat file, telling them by content. No pickle is loaded."""
    with path.open("rb") as file:
        start = file.read(128)
    try:
        if h5py.is_hdf5(path):
            return _read_hdf5(path, matlab=start.startswith(b"MATLAB"))
        if start.startswith(b"\x93NUMPY"):
            return {"snapshots": _within_limit(np.load(path, mmap_mode="r", allow_pickle=False), path)}
        if start.startswith(b"PK"):
            with np.load(path, allow_pickle=False) as archive:
                if sum(entry.file_size for entry in archive.zip.infolist()) > 8 * SIZE_LIMIT:
                    raise InputError(f"{path} holds more than {SIZE_LIMIT} numbers")
                found = dict(archive)
        elif start.startswith(b"MATLAB") or path.suffix.lower() == ".mat":
            import scipy.io

            found = {name: values for name, values in scipy.io.loadmat(path).items() if not name.startswith("__")}
        else:
            raise InputError(f"{path} is not a NumPy, HDF5 or MATLAB file")
    except InputError:
        raise
    except Exception as error:  # each library has its own kinds
        raise InputError(f"{path} is truncated or damaged, or holds Python objects ({error})") from error
    return {name: values for name, values in found.items() if values.dtype.kind in "biufc"}


def _within_limit(array: Any, path: Path) -> Any:
    if array.size > SIZE_LIMIT:
        raise InputError(f"{path} holds an array of {array.size} numbers; the limit is {SIZE_LIMIT}")
    return array


def _read_hdf5(path: Path, matlab: bool) -> dict[str, Any]:
    found = {}

    def keep(name: str, item: Any) -> None:
        if isinstance(item, h5py.Dataset) and item.dtype.kind in "biufc" and not name.startswith("#"):
            values = _within_limit(item, path)[()]
            found[name.rpartition("/")[2] if name.rpartition("/")[2] not in found else name] = (
                values.T if matlab else values
            )

    with h5py.File(path, "r") as file:
        file.visititems(keep)
    return found


def _as_rows(values: Any, size: int, count: int, name: str) -> Array:
    """Return (count, size) rows from an array that has time on its first or its last axis."""
    array = finite_array(values, name)
    if count == 1 and array.size == size:
        return array.reshape(1, size)
    first, last = array.shape[:1] == (count,), array.shape[-1:] == (count,)
    if array.size != count * size or not (first or last):
        raise InputError(
            f"{name} must hold {count} times of {size} entries, with time first or last; got {array.shape}"
        )
    return array.reshape(count, size) if first else array.reshape(size, count).T


def whole_trajectory(source: Any, space: StateSpace) -> Array:
    """Do the work of `load_trajectory` on one rank, and return the (times, size) array."""
    label, arrays = "the snapshots", source if isinstance(source, Mapping) else {"snapshots": source}
    if isinstance(source, str | os.PathLike):
        label, arrays = f"the snapshots of {source}", read_arrays(Path(source))
    arrays = {str(name).lower(): values for name, values in arrays.items()}
    clock = next((name for name in TIME_NAMES if name in arrays and name not in map(str.lower, space.names)), None)
    times = increasing_times(np.ravel(arrays.pop(clock)), f"the times of {label}") if clock else space.times
    if all(name.lower() in arrays for name in space.names):
        parts = [(arrays[field.name.lower()], field.layout.size) for field in space.fields]
    elif len(chosen := [name for name in STATE_NAMES if name in arrays] or list(arrays)) == 1:
        parts = [(arrays[chosen[0]], space.size)]
    else:
        raise InputError(
            f"cannot tell which of {sorted(arrays)} are {label}; name one 'snapshots', or one each {space.names}"
        )
    for values, _ in parts:
        shape = np.shape(values) if isinstance(values, np.ndarray) else ()
        if isinstance(source, str | os.PathLike) and len(shape) > 1 and 1 < shape[0] == shape[-1] == len(times):
            raise InputError(
                f"{label} have shape {shape}, so time could be first or last; pass them as an array, time first"
            )
    rows = np.hstack([_as_rows(values, size, len(times), label) for values, size in parts])
    slack = 1e-6 * np.ptp(space.times)
    if len(times) == len(space.times) and (len(times) == 1 or np.abs(times - space.times).max() <= slack):
        return rows
    if times[0] > space.times[0] + slack or times[-1] < space.times[-1] - slack:
        raise InputError(
            f"{label} run from t = {times[0]:g} to {times[-1]:g}, which does not cover the model's "
            f"{space.times[0]:g} to {space.times[-1]:g}"
        )
    from scipy.interpolate import CubicSpline

    return CubicSpline(times, rows)(space.times)


def load_trajectory(source: Any, space: StateSpace) -> Array:
    """Distribute a whole trajectory, which rank 0 reads, as (times, local_size). Collective.

    Parameters
    ----------
    source
        An array with time on its first or last axis, a dictionary of arrays, or the path of a .npy, .npz,
        HDF5 or .mat file. Several arrays need names: "snapshots", or one for each field. If "times" is
        among them, the snapshots are resampled onto the space's times by cubic splines.
    space
    """
    whole = None
    with collective(space.comm):
        if space.comm.rank == 0:
            whole = whole_trajectory(source, space)
    return space.scatter(whole)
