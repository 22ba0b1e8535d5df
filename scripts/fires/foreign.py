"""Make synthetic fires that owe nothing to the model: elliptical spread from a point, through unmapped fuel.

The rate varies from place to place, the wind meanders, and a road may stop the back. It writes what make.py does.
`score.py` needs no landscape for them.
"""

import argparse
import json
import math
from pathlib import Path

import numpy as np
import rasterio.features
import scipy.sparse as sparse
from scipy.ndimage import gaussian_filter
from scipy.sparse.csgraph import dijkstra

ORIGIN, SYSTEM, SIDE = np.array([500000.0, 4500000.0]), "EPSG:32611", 301
#: For each set: the deviation of the rate's logarithm, that of the wind's direction in radians, and the burns' hours.
SETS = {
    "smooth ellipse": (0.0, 0.0, [1, 2, 3]),
    "ragged": (0.5, 0.3, [1, 2, 3]),
    "ragged and late": (0.7, 0.4, [2, 3]),
    "one scar": (0.7, 0.4, [3]),
}
STEPS = [(x, y) for x in range(-4, 5) for y in range(-4, 5) if math.gcd(x, y) == 1]


def noise(generator: np.random.Generator, *lengths: float) -> np.ndarray:
    """Return a field of variance one, with equal parts that are smooth over these numbers of cells."""
    parts = [gaussian_filter(generator.normal(size=(SIDE, SIDE)), length, mode="wrap") for length in lengths]
    return sum(part / part.std() for part in parts) / np.sqrt(len(lengths))


def arrival_times(generator: np.random.Generator, roughness: float, meander: float, heading: float) -> np.ndarray:
    """Return the times from the middle cell, in the units in which the usual head passes one cell."""
    eccentricity, numbers = np.sqrt(1 - generator.uniform(1.3, 3.5) ** -2), np.arange(SIDE**2).reshape(SIDE, SIDE)
    slowness, headings = np.exp(roughness * noise(generator, 2, 8, 25)), heading + meander * noise(generator, 25)
    if roughness and generator.random() < 0.4:
        (y, x), across = np.indices(numbers.shape) - SIDE // 2, heading + generator.uniform(-1, 1)
        slowness[x * np.cos(across) + y * np.sin(across) < -1] *= 100
    starts, ends, costs = [], [], []
    for x, y in STEPS:
        here, there = np.s_[4:-4, 4:-4], np.s_[4 + y : SIDE - 4 + y, 4 + x : SIDE - 4 + x]
        stretch = (1 - eccentricity * np.cos(np.arctan2(y, x) - headings[here])) / (1 - eccentricity)
        starts.append(numbers[here])
        ends.append(numbers[there])
        costs.append(np.hypot(x, y) * stretch * (slowness[here] + slowness[there]) / 2)
    graph = sparse.csr_matrix((np.ravel(costs), (np.ravel(starts), np.ravel(ends))), (SIDE**2,) * 2)
    return dijkstra(graph, indices=SIDE**2 // 2).reshape(SIDE, SIDE)


def burns(times: np.ndarray, hours: list[int], cell: float) -> list[dict]:
    """Return the features of a fire whose last burn reaches to near the edge of the cells."""
    last, (west, south) = times[np.pad(np.zeros((SIDE - 20,) * 2, bool), 10, constant_values=True)].min(), ORIGIN
    place = rasterio.Affine(cell, 0, west - cell * SIDE / 2, 0, cell, south - cell * SIDE / 2)
    features = []
    for hour in hours:
        burnt = times <= last * hour / hours[-1]
        parts = [part["coordinates"] for part, _ in rasterio.features.shapes(burnt.astype(np.uint8), burnt, 4, place)]
        geometry = {"type": "MultiPolygon", "coordinates": parts}
        features.append({"type": "Feature", "properties": {"hours": hour}, "geometry": geometry})
    return features


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("out", type=Path)
    parser.add_argument("--fires", type=int, default=4, help="in each set")
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    generator, lines = np.random.default_rng(arguments.seed), ["set,file,x,y,given_wind_x,given_wind_y"]
    arguments.out.mkdir(parents=True, exist_ok=True)
    for name, (roughness, meander, hours) in SETS.items():
        for index in range(arguments.fires):
            heading, file = generator.uniform(0, 2 * np.pi), f"{name.replace(' ', '_')}_{index}.geojson"
            features = burns(arrival_times(generator, roughness, meander, heading), hours, generator.uniform(5, 20))
            system = {"type": "name", "properties": {"name": SYSTEM}}
            collection = {"type": "FeatureCollection", "crs": system, "features": features}
            (arguments.out / file).write_text(json.dumps(collection))
            given = heading + meander * generator.normal()
            lines.append(f"{name},{file},{ORIGIN[0]},{ORIGIN[1]},{4 * np.cos(given):.2f},{4 * np.sin(given):.2f}")
    (arguments.out / "truth.csv").write_text("\n".join(lines) + "\n")


if __name__ == "__main__":
    main()
