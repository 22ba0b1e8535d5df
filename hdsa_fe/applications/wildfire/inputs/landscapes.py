"""Landscapes from raster files and from WRF's geo_em."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from hdsa_fe.applications.wildfire.inputs.netcdf import is_netcdf, read_geo_em
from hdsa_fe.applications.wildfire.inputs.rasters import Placement, open_raster, read_layer
from hdsa_fe.applications.wildfire.spread.fuels import FOOT
from hdsa_fe.applications.wildfire.spread.landscape import Landscape
from hdsa_fe.errors import InputError
from hdsa_fe.files.storage import PathLike

FEET = ("ft", "foot", "feet", "us survey foot")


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
