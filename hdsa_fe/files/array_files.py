"""The numeric arrays of NumPy, MATLAB, NetCDF and HDF5 files. No pickle is loaded."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import h5py
import numpy as np

from hdsa_fe.errors import InputError
from hdsa_fe.files.named import Named
from hdsa_fe.files.netcdf import groups_of, named_variables, numeric_variables
from hdsa_fe.linalg.memory import require_memory

#: The most numbers in one array of a file; a whole run passes through one rank.
SIZE_LIMIT = 2**31
#: Reading a run holds about this many copies of it.
COPIES = 3
#: An HDF5 dataset with one of these attributes follows NetCDF's conventions.
CONVENTIONS = {"scale_factor", "add_offset", "_FillValue", "missing_value", "DIMENSION_LIST", "_Netcdf4Dimid"}


def read_arrays(path: Path) -> list[Named]:
    """Read every numeric array of a file, whose kind is told by its content. Not collective."""
    with path.open("rb") as file:
        start = file.read(128)
    try:
        if start.startswith(b"CDF") or (h5py.is_hdf5(path) and _follows_netcdf(path)):
            return _read_netcdf(path)
        if h5py.is_hdf5(path):
            return _read_hdf5(path, matlab=start.startswith(b"MATLAB"))
        if start.startswith(b"\x93NUMPY"):
            values = np.load(path, mmap_mode="r", allow_pickle=False)
            _check_size(values.size, path)
            return [Named("snapshots", values)]
        if start.startswith(b"PK"):
            with np.load(path, allow_pickle=False) as archive:
                _check_size(sum(entry.file_size for entry in archive.zip.infolist()) // 8, path)
                found = dict(archive)
        elif start.startswith(b"MATLAB") or path.suffix.lower() == ".mat":
            import scipy.io

            _check_size(sum(np.prod(shape, dtype=float) for _, shape, _ in scipy.io.whosmat(path)), path)
            found = {name: values for name, values in scipy.io.loadmat(path).items() if not name.startswith("__")}
        else:
            raise InputError(f"{path} is not a NumPy, HDF5, NetCDF or MATLAB file")
    except InputError:
        raise
    except Exception as error:  # each library has its own kinds
        raise InputError(f"{path} is truncated or damaged, or holds Python objects ({error})") from error
    return [Named(name, values) for name, values in found.items() if _is_numeric(values)]


def _is_numeric(array: Any) -> bool:
    return getattr(getattr(array, "dtype", None), "kind", "O") in "biufc"


def _check_size(count: float, path: Path) -> None:
    if count > SIZE_LIMIT:
        raise InputError(f"{path} holds {count:.3g} numbers; the limit is {SIZE_LIMIT}")
    require_memory(8.0 * COPIES * count, f"reading {path}", "store fewer times or fields in it")


def _datasets(file: h5py.File) -> dict[str, h5py.Dataset]:
    names: list[str] = []
    file.visit(names.append)
    return {name: file[name] for name in names if isinstance(file[name], h5py.Dataset) and not name.startswith("#")}


def _follows_netcdf(path: Path) -> bool:
    with h5py.File(path, "r", locking=False) as file:
        return any(CONVENTIONS & set(dataset.attrs) for dataset in _datasets(file).values())


def _read_hdf5(path: Path, matlab: bool) -> list[Named]:
    with h5py.File(path, "r", locking=False) as file:
        numeric = {name: dataset for name, dataset in _datasets(file).items() if _is_numeric(dataset) and dataset.size}
        _check_size(sum(float(dataset.size) for dataset in numeric.values()), path)
        return [Named(name, dataset[()].T if matlab else dataset[()]) for name, dataset in numeric.items()]


def _read_netcdf(path: Path) -> list[Named]:
    import netCDF4

    with netCDF4.Dataset(path.absolute()) as dataset:
        variables = [variable for group in groups_of(dataset) for variable in numeric_variables(group)]
        _check_size(sum(np.prod(variable.shape, dtype=float) for variable in variables), path)
        # A classic file that was cut short reads as zeros.
        needed = sum(variable.size * variable.dtype.itemsize for variable in variables)
        if dataset.data_model.startswith("NETCDF3") and needed > path.stat().st_size:
            raise ValueError("it is shorter than its arrays")
        return named_variables(dataset)
