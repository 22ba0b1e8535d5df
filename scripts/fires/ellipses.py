"""Make synthetic fires on flat ground that owe nothing to the model: ragged ellipses that grow from their rear focus.

It writes what make.py does. `score.py` needs no landscape for them.
"""

import argparse
import json
from pathlib import Path

import numpy as np
import shapely

from hdsa_fe.files.tables import write_table

ORIGIN, SYSTEM = np.array([500000.0, 4500000.0]), "EPSG:32611"
#: For each set: the deviation of the logarithm of the rate from direction to direction, and the hours of its burns.
SETS = {"textbook": (0.0, [1, 2, 3]), "ragged": (0.25, [1, 2, 3]), "ragged scar": (0.25, [3])}
ANGLES = np.linspace(0, 2 * np.pi, 720, endpoint=False)


def burns(hours: list[int], roughness: float, heading: float, generator: np.random.Generator) -> list:
    """Grow a fire hour by hour, each with a rate, a heading and a raggedness of its own."""
    eccentricity, speed = np.sqrt(1 - generator.uniform(1.5, 3.5) ** -2), generator.uniform(300, 900)
    radii, found = np.zeros(len(ANGLES)), []
    for hour in range(1, hours[-1] + 1):
        waves = np.arange(8)[:, None]
        noise = (np.cos(waves * ANGLES + generator.uniform(0, 2 * np.pi, waves.shape)) / 2).sum(axis=0)
        turned = heading + roughness * generator.normal()
        radii = radii + speed * np.exp(roughness * noise) * (1 - eccentricity) / (
            1 - eccentricity * np.cos(ANGLES - turned)
        )
        if hour in hours:
            found.append(shapely.Polygon(ORIGIN + radii[:, None] * np.column_stack([np.cos(ANGLES), np.sin(ANGLES)])))
    return found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("out", type=Path)
    parser.add_argument("--fires", type=int, default=4, help="in each set")
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    generator, rows = np.random.default_rng(arguments.seed), []
    arguments.out.mkdir(parents=True, exist_ok=True)
    for name, (roughness, hours) in SETS.items():
        for index in range(arguments.fires):
            heading, file = generator.uniform(0, 2 * np.pi), f"{name.replace(' ', '_')}_{index}.geojson"
            features = [
                {"type": "Feature", "properties": {"hours": hour}, "geometry": shapely.geometry.mapping(burn)}
                for hour, burn in zip(hours, burns(hours, roughness, heading, generator), strict=True)
            ]
            system = {"type": "name", "properties": {"name": SYSTEM}}
            (arguments.out / file).write_text(
                json.dumps({"type": "FeatureCollection", "crs": system, "features": features})
            )
            given = heading + roughness * generator.normal()
            rows.append([name, file, *ORIGIN, round(4 * np.cos(given), 2), round(4 * np.sin(given), 2)])
    write_table(arguments.out / "truth.csv", ["set", "file", "x", "y", "given_wind_x", "given_wind_y"], rows)


if __name__ == "__main__":
    main()
