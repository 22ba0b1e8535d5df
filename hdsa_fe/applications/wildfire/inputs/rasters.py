"""Landscapes and burn masks from GeoTIFF, LCP and ASCII grid files."""

from __future__ import annotations

import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from hdsa_fe.applications.wildfire.spread.fuels import FOOT, NO_FUEL, anderson_categories
from hdsa_fe.applications.wildfire.spread.landscape import Landscape
from hdsa_fe.errors import InputError
from hdsa_fe.files.storage import PathLike
from hdsa_fe.files.tables import read_text
from hdsa_fe.linalg.arrays import Array

#: The most cells that are read from a raster, and that a landscape may have.
CELL_LIMIT = 200_000_000
#: Stands in for a missing coordinate system while resampling; it is never reported.
UNPLACED = "EPSG:3857"
FEET = ("ft", "foot", "feet", "us survey foot")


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
        if not (cell > 0 and west < east and south < north):
            raise InputError("the window must be xmin, ymin, xmax, ymax, and the cell size positive")
        if min(west - extent[0], south - extent[1], extent[2] - east, extent[3] - north) < -cell:
            spans = ", ".join(f"{value:.8g}" for value in extent)
            raise InputError(f"the window reaches outside the landscape, which spans {spans}")
        shape = int((north - south) / cell + 1e-6), int((east - west) / cell + 1e-6)
        if not 8 <= min(shape) <= CELL_LIMIT / max(*shape, 1):
            raise InputError(
                f"the window has {shape[1]} x {shape[0]} cells of {cell:g} m; it needs 8 x 8 to {CELL_LIMIT}"
            )
        return cls((float(west), float(south)), shape, cell, crs)

    def landscape(self, elevation: Layer, codes: Layer, source: str, unburnable: Sequence[int]) -> Landscape:
        """Average the elevation over each cell, and give it its commonest fuel."""
        from scipy.ndimage import distance_transform_edt

        categories = replace(codes, values=anderson_categories(codes.values, source, unburnable))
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
        return Landscape(heights, fuel.astype(np.int8), self.corner, self.cell, self.crs)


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


@contextmanager
def open_raster(path: PathLike) -> Iterator[tuple[Any, str]]:
    """Yield a local raster and its coordinate system. Formats that can refer to other files or hosts stay closed."""
    import rasterio

    path = Path(path).absolute()
    if not path.is_file():
        raise InputError(f"{path}: no such raster file")
    text, projection = _clean_ascii_grid(path), path.with_suffix(".prj")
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
                crs = raster.crs or (
                    rasterio.CRS.from_wkt(read_text(projection)) if text and projection.is_file() else None
                )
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
    window = rasterio.windows.Window(*first, *(last - first))
    values = raster.read(band, window=window, masked=True).astype(float).filled(np.nan)
    values[values == -9999] = np.nan  # LCP files use it without saying so
    return Layer(values * raster.scales[band - 1] + raster.offsets[band - 1], raster.window_transform(window), crs)


def _check_metres(raster: Any, crs: str, name: str) -> None:
    import pyproj

    advice = "; reproject it to metres, for example with gdalwarp -t_srs and its UTM zone"
    if not crs:
        if raster.res[0] < 0.1:
            raise InputError(
                f"{name} has no coordinate system, and its cell size {raster.res[0]:g} looks like degrees{advice}"
            )
        if raster.tags().get("LINEAR_UNIT", "Meters") != "Meters":
            raise InputError(f"{name} is in {raster.tags()['LINEAR_UNIT'].lower()}{advice}")
        return
    system = pyproj.CRS(crs)
    if system.is_geographic:
        raise InputError(f"{name} is in degrees{advice}")
    if system.axis_info[0].unit_conversion_factor != 1:
        raise InputError(f"{name} is in {system.axis_info[0].unit_name.replace('foot', 'feet')}{advice}")
    projection = pyproj.Proj(system)
    x, y = raster.xy(raster.height // 2, raster.width // 2)
    factors = projection.get_factors(*projection(x, y, inverse=True))
    if not abs((stretch := max(factors.meridional_scale, factors.parallel_scale)) - 1) < 0.05:
        raise InputError(
            f"the projection of {name} stretches distances by {stretch:.2f}, so they are not metres{advice}"
        )


def read_landscape(
    path: PathLike,
    fuel: PathLike | None = None,
    window: Sequence[float] | None = None,
    cell: float = 60.0,
    *,
    crs: str = "",
    fuel_band: int | None = None,
    elevation_in_feet: bool = False,
    unburnable: Sequence[int] = (),
) -> Landscape:
    """Read terrain and fuel, and resample them onto square cells. Not collective.

    Parameters
    ----------
    path
        A landscape file with elevation in band 1, or a WRF geo_em file.
    fuel
        A raster of fuel codes, if they are not in `path`.
    window : (xmin, ymin, xmax, ymax), optional
        In the coordinates of `path`. The default is all of it.
    cell
        In metres.
    crs
        The coordinate system of a file that names none.
    fuel_band
        By default band 4 of five or more, as in an LCP file; band 2 of two; band 1 of a separate file.
    elevation_in_feet
        For a file that does not say so itself.
    unburnable
        More fuel codes that do not burn.
    """
    import pyproj

    from hdsa_fe.applications.wildfire.wrf.output import is_netcdf, read_geo_em

    if is_netcdf(path):
        terrain, codes, extent = read_geo_em(path)
        return Placement.within(extent, window, cell, terrain.crs).landscape(terrain, codes, str(path), unburnable)
    with open_raster(path) as (raster, own):
        try:
            crs = own or (pyproj.CRS(crs).to_wkt() if crs else "")
        except pyproj.exceptions.CRSError as error:
            raise InputError(f"landscape.crs is not a coordinate system: {crs!r}") from error
        _check_metres(raster, crs, str(path))
        west, south, east, north = raster.bounds
        grid = Placement.within((west, min(south, north), east, max(south, north)), window, cell, crs)
        terrain = read_layer(raster, crs, 1, grid, str(path))
        unit = (raster.tags(1).get("ELEVATION_UNIT_NAME") or raster.units[0] or "").lower()
        if elevation_in_feet or unit in FEET:
            terrain = replace(terrain, values=FOOT * terrain.values)
        if fuel is None:
            named = [
                number
                for number, text in enumerate(raster.descriptions, 1)
                if any(word in (text or "").lower() for word in ("fuel model", "fbfm"))
            ]
            band = fuel_band or (named[0] if named else 4 if raster.count >= 5 else 2 if raster.count == 2 else None)
            if band is None:
                raise InputError(
                    f"cannot tell the fuel among the {raster.count} bands of {path}; "
                    "give a fuel raster or landscape.fuel_band"
                )
            codes = read_layer(raster, crs, band, grid, str(path))
    if fuel is not None:
        with open_raster(fuel) as (raster, own):
            codes = read_layer(
                raster, own, fuel_band or (4 if raster.count >= 5 else 1), grid, f"the fuel raster {fuel}"
            )
        covered = replace(codes, values=np.ones(codes.values.shape)).resampled(grid, "nearest", 0.0).mean()
        if covered < 0.95:
            raise InputError(
                f"the fuel raster {fuel} overlaps only {covered:.0%} of the window; choose one that both rasters cover"
            )
    return grid.landscape(terrain, codes, str(fuel or path), unburnable)
