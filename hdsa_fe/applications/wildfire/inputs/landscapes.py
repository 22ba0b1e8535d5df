"""Landscapes from raster files and from WRF's own."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from hdsa_fe.applications.wildfire.inputs.fuel_codes import FuelCodes, read_fuel_table
from hdsa_fe.applications.wildfire.inputs.netcdf import is_netcdf, read_geo_em
from hdsa_fe.applications.wildfire.inputs.rasters import Placement, open_raster, read_layer
from hdsa_fe.applications.wildfire.spread.fuels import FOOT
from hdsa_fe.applications.wildfire.spread.landscape import Landscape
from hdsa_fe.errors import InputError
from hdsa_fe.files.storage import PathLike

FEET = ("ft", "foot", "feet", "us survey foot")
#: The words in the names of bands, LANDFIRE's among them.
LAYERS = {
    "other": r"\b(asp|aspect|slp[dp]?|slope|canopy|cc|ch|cb[dh]|ev[cht]|fccs|fv[cht]|duff|moisture|load\w*)\d*\b",
    "fuel": r"fbfm|\bfuels?\b|\bnfuel|\bf(m)?(13|40)\b",
    "elevation": r"elev|\b(dem|dtm|terrain|altitude|zsf)\d*\b",
}


def _words(description: str | None) -> list[str]:
    return re.findall(r"[a-z]+\d*", (description or "").lower())


def _layer_named(description: str | None) -> str | None:
    """Return what a band's name says that it holds, if it says anything known."""
    words = " ".join(_words(description))
    return next((layer for layer, pattern in LAYERS.items() if re.search(pattern, words)), None)


def _band(raster: Any, layer: str, usual: int | None, path: PathLike) -> int:
    """Return the band that is named as a layer, or else its usual one, unless that is named as another."""
    layers = [_layer_named(description) for description in raster.descriptions]
    if layer in layers:
        return layers.index(layer) + 1
    if usual is not None and layers[usual - 1] is None:
        return usual
    names = f" ({', '.join(map(str, raster.descriptions))})" if any(raster.descriptions) else ""
    advice = "give a fuel raster or landscape.fuel_band" if layer == "fuel" else "name its band, or give it first"
    raise InputError(f"cannot tell the {layer} among the {raster.count} bands of {path}{names}; {advice}")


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
    fuel_table: PathLike | None = None,
) -> Landscape:
    """Read terrain and fuel, and resample them onto square cells. Not collective.

    Parameters
    ----------
    path
        A landscape file, whose elevation is the band so named or else the first; or a WRF geo_em or wrfinput file.
    fuel
        A raster of fuel codes, if they are not in `path`.
    window : (xmin, ymin, xmax, ymax), optional
        In the coordinates of `path`. The default is all of it.
    cell
        In metres.
    crs
        The coordinate system of a file that names none.
    fuel_band
        By default the band so named; else band 4 of five or more, as in an LCP file; band 2 of two; band 1 of a
        separate file.
    elevation_in_feet
        For a file that does not say so itself.
    unburnable
        More fuel codes that do not burn.
    fuel_table
        A CSV file that gives each `code` of the raster a `fuel`: an Anderson or Scott-Burgan code, or "unburnable".
    """
    import pyproj

    meanings = FuelCodes({} if fuel_table is None else read_fuel_table(fuel_table), unburnable)
    if is_netcdf(path):
        terrain, codes, extent = read_geo_em(path)
        return Placement.within(extent, window, cell, terrain.crs or crs).landscape(terrain, codes, str(path), meanings)
    with open_raster(path) as (raster, own):
        try:
            crs = own or (pyproj.CRS(crs).to_wkt() if crs else "")
        except pyproj.exceptions.CRSError as error:
            raise InputError(f"landscape.crs is not a coordinate system: {crs!r}") from error
        _check_metres(raster, crs, str(path))
        west, south, east, north = raster.bounds
        grid = Placement.within((west, min(south, north), east, max(south, north)), window, cell, crs)
        band = _band(raster, "elevation", 1, path)
        terrain = read_layer(raster, crs, band, grid, str(path))
        unit = (raster.tags(band).get("ELEVATION_UNIT_NAME") or raster.units[band - 1] or "").lower()
        if elevation_in_feet or unit in FEET or set(_words(raster.descriptions[band - 1])) & set(FEET):
            terrain = replace(terrain, values=FOOT * terrain.values)
        if fuel is None:
            usual = 4 if raster.count >= 5 else 3 - band if raster.count == 2 else None
            codes = read_layer(raster, crs, fuel_band or _band(raster, "fuel", usual, path), grid, str(path))
    if fuel is not None:
        with open_raster(fuel) as (raster, own):
            band = fuel_band or _band(raster, "fuel", 4 if raster.count >= 5 else 1, fuel)
            codes = read_layer(raster, own, band, grid, f"the fuel raster {fuel}")
        covered = replace(codes, values=np.ones(codes.values.shape)).resampled(grid, "nearest", 0.0).mean()
        if covered < 0.95:
            raise InputError(
                f"the fuel raster {fuel} overlaps only {covered:.0%} of the window; choose one that both rasters cover"
            )
    return grid.landscape(terrain, codes, str(fuel or path), meanings)
