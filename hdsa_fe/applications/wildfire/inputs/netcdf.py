"""The fire grid of WRF's NetCDF files, and landscapes from them."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from hdsa_fe.applications.wildfire.inputs.rasters import BYTES_PER_CELL, CELL_LIMIT, Layer
from hdsa_fe.errors import InputError
from hdsa_fe.files.storage import PathLike
from hdsa_fe.linalg.arrays import Array
from hdsa_fe.linalg.memory import require_memory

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
def open_dataset(path: PathLike) -> Iterator[Any]:
    """Open a WRF file, and name it in any failure to read it."""
    import netCDF4

    try:
        with netCDF4.Dataset(Path(path).absolute()) as dataset:
            yield dataset
    except (OSError, RuntimeError) as error:
        raise InputError(f"{path} is missing, truncated or no NetCDF file ({error})") from error
    except (KeyError, IndexError, AttributeError) as error:
        raise InputError(f"{path} lacks something that a WRF fire file has: {error}") from error


class FireGrid(NamedTuple):
    """The rows and columns of the fire arrays that are not padding, and a fire cell's sides along x and y."""

    valid: tuple[slice, slice]
    sides: tuple[float, float]


class GeoEm(NamedTuple):
    """The elevation, the fuel codes, and their (west, south, east, north) extent in WRF's projection."""

    elevation: Layer
    codes: Layer
    extent: tuple[float, float, float, float]


def fire_grid(dataset: Any) -> FireGrid:
    """Find the fire grid of an open file."""
    valid, sides = [], []
    for axis, spacing in (("south_north", dataset.DY), ("west_east", dataset.DX)):
        coarse = len(dataset.dimensions[axis])
        fine = len(dataset.dimensions[f"{axis}_subgrid"])
        refinement, rest = divmod(fine, coarse + 1)
        if refinement == 0 or rest:
            raise InputError(f"{dataset.filepath()} has no fire grid on this nest")
        valid.append(slice(0, coarse * refinement))
        sides.append(float(spacing) / refinement)
    if valid[0].stop * valid[1].stop > CELL_LIMIT:
        raise InputError(f"{dataset.filepath()} has more than {CELL_LIMIT} fire cells")
    require_memory(
        BYTES_PER_CELL * valid[0].stop * valid[1].stop, f"reading {dataset.filepath()}", "use a smaller nest"
    )
    return FireGrid((valid[0], valid[1]), (sides[1], sides[0]))


def read_frame(dataset: Any, name: str, frame: int) -> Array:
    """Return one time of a fire array, without its padding and with NaN for no data."""
    return np.ma.filled(dataset[name][frame, *fire_grid(dataset).valid].astype(float), np.nan)


def placed(dataset: Any, values: Array) -> Layer:
    """Return a (rows, columns) fire array where it lies. An ideal case has no place on earth, and starts at zero."""
    import pyproj
    import rasterio

    sides = fire_grid(dataset).sides
    crs = ""
    west, south = (0.0, 0.0)
    if kind := int(getattr(dataset, "MAP_PROJ", 0)):
        if kind not in PROJECTIONS:
            raise InputError(f"{dataset.filepath()} has MAP_PROJ = {kind}; only Lambert (1) and Mercator (3) are read")
        crs = f"{PROJECTIONS[kind].format(**{name: dataset.getncattr(name) for name in dataset.ncattrs()})} {SPHERE}"
        centre = np.array(pyproj.Proj(crs)(float(dataset.CEN_LON), float(dataset.CEN_LAT)))
        west, south = centre - np.multiply(sides, values.shape[::-1]) / 2
    return Layer(values[::-1], rasterio.Affine(sides[0], 0, west, 0, -sides[1], south + sides[1] * len(values)), crs)


def read_geo_em(path: PathLike) -> GeoEm:
    """Read the landscape on the fire grid of a geo_em, wrfinput or wrfout file."""
    with open_dataset(path) as dataset:
        elevation, codes = (placed(dataset, read_frame(dataset, name, 0)) for name in ("ZSF", "NFUEL_CAT"))
    (west, north), (east, south) = (elevation.transform * each for each in ((0, 0), elevation.values.shape[::-1]))
    return GeoEm(elevation, codes, (west, south, east, north))
