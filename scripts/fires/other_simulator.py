"""Add synthetic fires of pyretechnics, with Scott-Burgan fuels and a canopy, to a folder that make.py wrote.

It needs pyretechnics and rasterio, but not hdsa-fe. The landscape must have the eight bands of an LCP file.
"""

import argparse
import json
from pathlib import Path

import numpy as np
import rasterio
import rasterio.features
import rasterio.warp
from pyretechnics.eulerian_level_set import SpreadState, spread_fire_with_phi_field
from pyretechnics.space_time_cube import SpaceTimeCube

HOURS = 8
#: The wind at 10 m over that at 6 m.
HIGHER = 1.15
MOISTURES = {"dead_1hr": 0.06, "dead_10hr": 0.07, "dead_100hr": 0.08, "live_herbaceous": 0.6, "live_woody": 0.9}


def arrival_hours(bands: np.ndarray, cell: float, place: tuple[int, int], speed: float, angle: float) -> np.ndarray:
    """Return when each cell burns, for bands whose row 0 is in the south and a wind towards an angle from +x."""
    _, slope, aspect, fuel, cover, height, base, density = bands
    layers = {
        "slope": np.tan(np.radians(slope)),
        "aspect": np.maximum(aspect, 0),
        "fuel_model": fuel,
        "canopy_cover": cover / 100,
        "canopy_height": height / 10,
        "canopy_base_height": base / 10,
        "canopy_bulk_density": density / 100,
        "wind_speed_10m": 3.6 * HIGHER * speed,
        "upwind_direction": (270 - angle) % 360,
        "foliar_moisture": 1.0,
    } | {f"fuel_moisture_{name}": value for name, value in MOISTURES.items()}
    shape = (HOURS + 1, *fuel.shape)
    cubes = {name: SpaceTimeCube(shape, values) for name, values in layers.items()}
    state = SpreadState(shape).ignite_cell(place)
    found = spread_fire_with_phi_field(cubes, state, (60, cell, cell), 0, max_duration=60 * HOURS)
    return np.nan_to_num(found["spread_state"].get_full_matrices()["time_of_arrival"], nan=np.inf) / 60


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("out", type=Path)
    parser.add_argument("landscape", type=Path)
    parser.add_argument("window", type=lambda text: [float(word) for word in text.split(",")])
    parser.add_argument("--fires", type=int, default=8)
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    with rasterio.open(arguments.landscape) as raster:
        window = raster.window(*arguments.window).round_offsets().round_lengths()
        bands, transform, crs = raster.read(window=window).astype(float), raster.window_transform(window), raster.crs
    generator, shape, made = np.random.default_rng(arguments.seed), np.array(bands.shape[1:]), 0
    while made < arguments.fires:
        row, column = map(int, generator.integers(shape // 4, 3 * shape // 4))
        speed, angle = generator.uniform(4, 7.5), generator.uniform(0, 360)
        hours = arrival_hours(bands[:, ::-1].copy(), transform.a, (shape[0] - 1 - row, column), speed, angle)[::-1]
        if np.sum((hours >= 0) & (hours <= 1)) * transform.a**2 < 2e4:  # no agency would have mapped it
            continue
        features = []
        for hour in range(1, HOURS + 1):
            burnt = hours <= hour
            burnt[row, column] = True
            parts = rasterio.features.shapes(burnt.astype(np.uint8), burnt, transform=transform)
            outline = {"type": "MultiPolygon", "coordinates": [part["coordinates"] for part, _ in parts]}
            geometry = rasterio.warp.transform_geom(crs, "EPSG:4326", outline)
            features.append({"type": "Feature", "properties": {"hours": hour}, "geometry": geometry})
        file, (x, y) = f"other_{made}.geojson", transform * (column + 0.5, row + 0.5)
        (arguments.out / file).write_text(json.dumps({"type": "FeatureCollection", "features": features}))
        wind = speed * np.cos(np.radians(angle)), speed * np.sin(np.radians(angle))
        with (arguments.out / "truth.csv").open("a") as table:
            table.write(f"other simulator,{file},{x:.1f},{y:.1f},{wind[0]:.2f},{wind[1]:.2f}\n")
        made += 1


if __name__ == "__main__":
    main()
