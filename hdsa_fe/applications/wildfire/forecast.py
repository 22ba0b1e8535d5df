"""The modelled fire as files from which a forecast can start."""

from __future__ import annotations

from datetime import datetime

import numpy as np

from hdsa_fe.applications.wildfire.spread.landscape import Landscape
from hdsa_fe.applications.wildfire.spread.level_set import HOUR
from hdsa_fe.files.storage import FORMAT_VERSION
from hdsa_fe.linalg.arrays import Array

NO_DATA = -9999.0


def arrival_times(times: Array, distances: Array, guess: Array | None) -> Array:
    """Return the (cells,) times at which (times, cells) signed distances first pass zero; NaN if they never do.

    Between two fronts they follow a `guess` of them where that is finite. Distances alone come late along the axis of
    a long fire, where the nearest front is a flank.
    """
    after = np.argmax(distances < 0, axis=0)
    before = np.maximum(after - 1, 0)
    cells = np.arange(distances.shape[1])
    ahead = np.maximum(distances[before, cells], 0)
    behind = -distances[after, cells]
    shares = ahead / np.maximum(ahead + behind, 1e-300)
    between = times[before] + shares * (times[after] - times[before])
    if guess is not None:
        between = np.where(np.isfinite(guess.ravel()), np.clip(guess.ravel(), times[before], times[after]), between)
    return np.where(behind > 0, between, np.nan)


def geotiff(arrivals: Array, landscape: Landscape, start: datetime | None) -> bytes:
    """Return (cells,) times in seconds as a GeoTIFF file in hours. `start` is the date from which they count."""
    import rasterio

    (rows, columns), (west, _), (_, north) = landscape.fuel.shape, *landscape.bounds
    place = {
        "crs": landscape.crs or None,
        "transform": rasterio.Affine(landscape.cell, 0, west, 0, -landscape.cell, north),
    }
    hours = np.nan_to_num(arrivals.reshape(rows, columns)[::-1] / HOUR, nan=NO_DATA).astype(np.float32)
    with rasterio.MemoryFile() as memory:
        with memory.open(
            "GTiff", columns, rows, 1, dtype="float32", nodata=NO_DATA, compress="deflate", **place
        ) as file:
            file.write(hours, 1)
            file.descriptions, file.units = ("arrival time",), ("hours",)
            file.update_tags(format_version=FORMAT_VERSION, **({} if start is None else {"start": start.isoformat()}))
        return bytes(memory.read())
