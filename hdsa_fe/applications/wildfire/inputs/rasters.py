"""Bands of GeoTIFF, LCP and ASCII grid files, and their resampling onto square cells."""

from __future__ import annotations

import uuid
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from hdsa_fe.applications.wildfire.inputs.fuel_codes import FuelCodes
from hdsa_fe.applications.wildfire.spread.fuels import NO_FUEL
from hdsa_fe.applications.wildfire.spread.landscape import Landscape
from hdsa_fe.errors import Diagnostic, InputError
from hdsa_fe.files.storage import PathLike
from hdsa_fe.files.tables import read_text
from hdsa_fe.linalg.arrays import Array
from hdsa_fe.linalg.memory import require_memory

#: The most cells that are read from a raster, and that a landscape may have.
CELL_LIMIT = 200_000_000
#: Reading and resampling take about this much for each.
BYTES_PER_CELL = 70
#: Stands in for a missing coordinate system while resampling; it is never reported.
UNPLACED = "EPSG:3857"


@dataclass(frozen=True)
class Layer:
    """One band, with NaN for no data, and where it lies."""

    values: Array
    transform: Any
    crs: str

    def resampled(self, target: Landscape | Placement, how: str, empty: float) -> Array:
        """Return the values on another grid, whose row 0 is in the south."""
        import rasterio.warp

        shape = target.shape if isinstance(target, Placement) else target.fuel.shape
        result = np.full(shape, float(empty))
        rasterio.warp.reproject(
            self.values.astype(float),
            result,
            src_transform=self.transform,
            src_crs=self.crs or target.crs or UNPLACED,
            src_nodata=np.nan,
            dst_transform=rasterio.Affine(
                target.cell, 0, target.corner[0], 0, -target.cell, target.corner[1] + shape[0] * target.cell
            ),
            dst_crs=target.crs or self.crs or UNPLACED,
            dst_nodata=np.nan,
            init_dest_nodata=False,
            resampling=rasterio.warp.Resampling[how],
        )
        return result[::-1]


@dataclass(frozen=True)
class Placement:
    """A grid of square cells."""

    corner: tuple[float, float]
    shape: tuple[int, int]
    cell: float
    crs: str

    @property
    def bounds(self) -> Array:
        """[[west, south], [east, north]]."""
        return np.array([self.corner, self.corner + self.cell * np.array(self.shape[::-1])])

    @classmethod
    def within(cls, extent: Sequence[float], window: Sequence[float] | None, cell: float, crs: str) -> Placement:
        """Lay cells over a window, or over the whole (west, south, east, north) extent."""
        west, south, east, north = extent if window is None else window
        if not (cell > 1e-3 and west < east and south < north):
            raise InputError("the window must be xmin, ymin, xmax, ymax, and the cell size positive")
        if min(west - extent[0], south - extent[1], extent[2] - east, extent[3] - north) < -cell:
            spans = ", ".join(f"{value:.8g}" for value in extent)
            raise InputError(f"the window reaches outside the landscape, which spans {spans}")
        shape = int((north - south) / cell + 1e-6), int((east - west) / cell + 1e-6)
        if not 8 <= min(shape) <= CELL_LIMIT / max(*shape, 1):
            raise InputError(
                f"the window has {shape[1]} x {shape[0]} cells of {cell:g} m; it needs 8 x 8 to {CELL_LIMIT}"
            )
        require_memory(BYTES_PER_CELL * shape[0] * shape[1], "the landscape", "choose a smaller window or larger cells")
        return cls((float(west), float(south)), shape, cell, crs)

    def landscape(self, elevation: Layer, codes: Layer, source: str, meanings: FuelCodes) -> Landscape:
        """Average the elevation over each cell, and give it its commonest fuel."""
        from scipy.ndimage import distance_transform_edt

        notes: list[Diagnostic] = []
        categories = replace(codes, values=meanings.categories(codes.values, source, notes))
        fuel = categories.resampled(self, "mode", NO_FUEL)
        finer = self.cell < 0.99 * abs(elevation.transform.a)  # averaging would then leave terraces
        heights = elevation.resampled(self, "bilinear" if finer else "average", np.nan)
        if (missing := np.isnan(heights)).all():
            raise InputError("the landscape has no elevation data in the window")
        fuel[missing] = NO_FUEL
        heights = heights[*distance_transform_edt(missing, return_distances=False, return_indices=True)]
        if not -500 < heights.min() <= heights.max() < 9000:
            raise InputError(
                f"elevations from {heights.min():g} to {heights.max():g} are not metres, "
                "or hold an undeclared no-data value"
            )
        return Landscape(heights, fuel.astype(np.int8), self.corner, self.cell, self.crs, tuple(notes))


def _clean_ascii_grid(path: Path) -> str | None:
    """Return an ASCII grid's text in the one spelling that GDAL reads safely; None for other files."""
    with path.open("rb") as file:
        if b"ncols" not in file.read(512).replace(b"\0", b"").lower():
            return None
    words = read_text(path).replace(",", ".").split()
    start = 0
    while start + 1 < len(words) and words[start].replace("_", "").isalpha() and words[start].lower() != "nan":
        start += 2
    try:
        header = {name.lower(): float(value) for name, value in zip(words[:start:2], words[1:start:2], strict=True)}
        values = np.array(words[start:], dtype=float).reshape(int(header["nrows"]), int(header["ncols"]))
    except (ValueError, KeyError) as error:
        raise InputError(f"{path} is no complete ASCII grid of nrows x ncols numbers: {error}") from error
    lines = [f"{name} {value:.15g}" for name, value in header.items()]
    return "\n".join([*lines, *(" ".join(map(repr, row)) for row in values.tolist())])


def _projection(path: Path) -> Any:
    """Return the coordinate system in an ASCII grid's .prj file, if it has one: as WKT, or in ArcInfo's keywords."""
    import rasterio

    if (file := next(filter(Path.is_file, map(path.with_suffix, (".prj", ".PRJ"))), None)) is None:
        return None
    with suppress(rasterio.errors.CRSError):
        return rasterio.CRS.from_wkt(read_text(file))
    # GDAL reads the keywords only from a file beside a grid.
    folder = uuid.uuid4().hex
    grid = b"ncols 1\nnrows 1\nxllcorner 1\nyllcorner 1\ncellsize 1\n0\n"
    with (
        rasterio.MemoryFile("\n".join(read_text(file).splitlines()).encode(), folder, "grid.prj"),
        rasterio.MemoryFile(grid, folder, "grid.asc") as memory,
        rasterio.DatasetReader(memory.name, driver=["AAIGrid"]) as raster,
    ):
        if not (raster.crs and (raster.crs.is_projected or raster.crs.is_geographic)):
            raise InputError(f"{file} is no coordinate system; mend it, or remove it and set landscape.crs")
        return raster.crs


@contextmanager
def open_raster(path: PathLike) -> Iterator[tuple[Any, str]]:
    """Yield a local raster and its coordinate system. Formats that can refer to other files or hosts stay closed."""
    import rasterio

    path = Path(path).absolute()
    if not path.is_file():
        raise InputError(f"{path}: no such raster file")
    text = _clean_ascii_grid(path)
    try:
        with (
            warnings.catch_warnings(),
            rasterio.Env(),
            rasterio.MemoryFile((text or " ").encode(), ext=".asc") as memory,
        ):
            warnings.simplefilter("ignore", rasterio.errors.NotGeoreferencedWarning)
            with rasterio.DatasetReader(
                memory.name if text else path, driver=["GTiff", "LCP", "AAIGrid", "HFA"]
            ) as raster:
                if raster.transform.is_identity:
                    raise InputError(f"{path} is not georeferenced")
                crs = raster.crs or (_projection(path) if text else None)
                yield raster, crs.to_wkt() if crs else ""
    except (rasterio.errors.RasterioError, rasterio.errors.CRSError) as error:
        raise InputError(f"{path} is damaged, or is no GeoTIFF, LCP or ASCII grid ({error})") from error


def read_layer(raster: Any, crs: str, band: int, target: Landscape | Placement, name: str) -> Layer:
    """Read the part of a band that lies under a grid."""
    import rasterio.warp
    import rasterio.windows

    if not 1 <= band <= raster.count:
        raise InputError(f"{name} has {raster.count} bands, so there is no band {band}")
    west, south, east, north = target.bounds.ravel()
    if crs and target.crs:
        west, south, east, north = rasterio.warp.transform_bounds(target.crs, crs, west, south, east, north)
    pixels = np.array(
        [~raster.transform * corner for corner in ((west, south), (west, north), (east, south), (east, north))]
    )
    first = np.maximum(np.floor(pixels.min(axis=0) + 1e-6), 0)
    last = np.minimum(np.ceil(pixels.max(axis=0) - 1e-6), (raster.width, raster.height))
    if not (first < last).all():
        raise InputError(f"{name} does not overlap the landscape's window")
    if np.prod(last - first) > CELL_LIMIT:
        raise InputError(f"{name} has more than {CELL_LIMIT} cells in the window; choose a smaller one")
    require_memory(BYTES_PER_CELL * np.prod(last - first), f"reading {name}", "choose a smaller window")
    window = rasterio.windows.Window(*first, *(last - first))
    values = raster.read(band, window=window, masked=True).astype(float).filled(np.nan)
    values[values == -9999] = np.nan  # LCP files use it without saying so
    return Layer(values * raster.scales[band - 1] + raster.offsets[band - 1], raster.window_transform(window), crs)
