"""Readers of WRF's NetCDF files: geo_em landscapes and wrfout fire states."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from datetime import datetime
from pathlib import Path
from typing import Any

import numpy as np

from hdsa_fe.applications.wildfire.inputs.rasters import CELL_LIMIT, Layer
from hdsa_fe.applications.wildfire.spread.fronts import signed_distance_on_grid
from hdsa_fe.errors import InputError
from hdsa_fe.files.storage import PathLike
from hdsa_fe.linalg.arrays import Array

#: WRF's earth is a sphere.
SPHERE = "+R=6370000 +units=m +no_defs"
PROJECTIONS = {
    1: "+proj=lcc +lat_1={TRUELAT1} +lat_2={TRUELAT2} +lat_0={MOAD_CEN_LAT} +lon_0={STAND_LON}",
    3: "+proj=merc +lat_ts={TRUELAT1} +lon_0={STAND_LON}",
}


def is_netcdf(path: PathLike) -> bool:
    """Tell a NetCDF file by its first bytes; WRF's names have no suffix."""
    if not Path(path).is_file():
        return False
    with Path(path).open("rb") as file:
        return file.read(4).startswith((b"CDF", b"\x89HDF"))


@contextmanager
def _dataset(path: PathLike) -> Iterator[Any]:
    import netCDF4

    try:
        with netCDF4.Dataset(Path(path).absolute()) as dataset:
            yield dataset
    except (OSError, RuntimeError) as error:
        raise InputError(f"{path} is missing, truncated or no NetCDF file ({error})") from error
    except (KeyError, IndexError, AttributeError) as error:
        raise InputError(f"{path} lacks something that a WRF fire file has: {error}") from error


def _fire_grid(dataset: Any) -> tuple[tuple[slice, slice], tuple[float, float]]:
    """Return the rows and columns of the fire arrays that are not padding, and the fire cell's two sides."""
    valid, sides = [], []
    for axis, spacing in (("south_north", dataset.DY), ("west_east", dataset.DX)):
        coarse, fine = len(dataset.dimensions[axis]), len(dataset.dimensions[f"{axis}_subgrid"])
        refinement, rest = divmod(fine, coarse + 1)
        if refinement == 0 or rest:
            raise InputError(f"{dataset.filepath()} has no fire grid on this nest")
        valid.append(slice(0, coarse * refinement))
        sides.append(float(spacing) / refinement)
    if valid[0].stop * valid[1].stop > CELL_LIMIT:
        raise InputError(f"{dataset.filepath()} has more than {CELL_LIMIT} fire cells")
    return (valid[0], valid[1]), (sides[1], sides[0])


def _frame(dataset: Any, name: str, frame: int) -> Array:
    return np.ma.filled(dataset[name][frame, *_fire_grid(dataset)[0]].astype(float), np.nan)


def read_geo_em(path: PathLike) -> tuple[Layer, Layer, tuple[float, ...]]:
    """Return the elevation, the fuel codes, and their (west, south, east, north) extent in WRF's projection."""
    import pyproj
    import rasterio

    with _dataset(path) as dataset:
        if int(dataset.MAP_PROJ) not in PROJECTIONS:
            raise InputError(f"{path} has MAP_PROJ = {dataset.MAP_PROJ}; only Lambert (1) and Mercator (3) are read")
        crs = PROJECTIONS[int(dataset.MAP_PROJ)].format(**{name: dataset.getncattr(name) for name in dataset.ncattrs()})
        crs = f"{crs} {SPHERE}"
        elevation, codes = (_frame(dataset, name, 0)[::-1] for name in ("ZSF", "NFUEL_CAT"))
        sides = _fire_grid(dataset)[1]
        centre = np.array(pyproj.Proj(crs)(float(dataset.CEN_LON), float(dataset.CEN_LAT)))
    half = np.multiply(sides, elevation.shape[::-1]) / 2
    (west, south), (east, north) = centre - half, centre + half
    transform = rasterio.Affine(sides[0], 0, west, 0, -sides[1], north)
    return Layer(elevation, transform, crs), Layer(codes, transform, crs), (west, south, east, north)


def read_wrfout(
    paths: Sequence[PathLike], times: Array | None = None, ignition: float = 0.0
) -> tuple[Array, Array, float]:
    """Read one domain's fire as signed distances. LFN is none, so they are measured anew from its zero contour.

    Parameters
    ----------
    paths
        The wrfout files of one run, in any order. Frames that a restart repeats count once.
    times : (times,), optional
        The frames to read, in seconds after the ignition. The default is all from the ignition on.
    ignition
        Its time, in seconds after the simulation's start.

    Returns
    -------
    times : (times,)
    distances : (times, rows, columns)
        Row 0 is in the south.
    cell : float
    """
    frames: dict[float, tuple[PathLike, int]] = {}
    for path in sorted(paths, key=str):
        with _dataset(path) as dataset:
            if "LFN" not in dataset.variables:
                raise InputError(f"{path} has no LFN; the fire model was off, or an iofields file removed it")
            # Ideal cases are dated in the year 1, which only the standard library's dates reach.
            stamps = [np.ma.getdata(row).tobytes().decode() for row in dataset["Times"]]
            start, *moments = (
                datetime.fromisoformat(text.replace("_", "T")) for text in (dataset.SIMULATION_START_DATE, *stamps)
            )
            frames |= {
                (moment - start).total_seconds() - ignition: (path, index) for index, moment in enumerate(moments)
            }
    if not frames:
        raise InputError("there is no wrfout frame to read")
    available = np.array(sorted(frames))
    times = available[available >= 0] if times is None else times
    distances, spacing = [], float(np.diff(times).min() if len(times) > 1 else max(times, default=0))
    for time in times:
        nearest = available[np.argmin(np.abs(available - time))]
        if abs(nearest - time) > 0.02 * spacing:
            raise InputError(
                f"the wrfout files have no frame near {time:g} s after the ignition (nearest: {nearest:g} s); "
                "the run ended early, or its history interval does not fit the output times"
            )
        path, index = frames[nearest]
        with _dataset(path) as dataset:
            level, (cell, other) = _frame(dataset, "LFN", index), _fire_grid(dataset)[1]
        if not np.isclose(cell, other, rtol=1e-5) or not np.isfinite(level).all():
            raise InputError(f"{path} has fire cells that are not square, or an LFN that is not finite")
        distances.append(signed_distance_on_grid(level, cell))
    return times, np.array(distances), cell
