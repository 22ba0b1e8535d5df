"""Make synthetic fires that the model, as an analyst would set it up, gets wrong in one way each.

It writes GeoJSON perimeters, and truth.csv with each fire's ignition, the wind that the analyst is given, and the true
adjustments.
"""

import argparse
import json
from dataclasses import replace
from pathlib import Path

import numpy as np
from scipy.ndimage import gaussian_filter

from hdsa_fe.applications.wildfire import FireModel, FirePhysics, Grid, caldera, read_landscape
from hdsa_fe.applications.wildfire.inputs.observations import perimeter_features
from hdsa_fe.applications.wildfire.spread.conditions import Adjustments, Conditions
from hdsa_fe.cli.arguments import numbers
from hdsa_fe.files.tables import write_table

HOURLY, SPARSE = np.arange(2.0, 9), np.array([3.0, 5, 8])
#: For each set: what is wrong, and the hours of its burns.
SETS = {
    "exact": ((), HOURLY),
    "wrong wind": (("wind",), HOURLY),
    "wrong moisture": (("moisture",), HOURLY),
    "wrong time": (("time",), HOURLY),
    "noisy fronts": (("fronts",), HOURLY),
    "veering wind": (("veering",), HOURLY),
    "one perimeter": ((), np.array([5.0])),
    "all errors": (("wind", "moisture", "time", "fronts"), SPARSE),
}


def vector(speed: float, degrees: float) -> np.ndarray:
    return speed * np.array([np.cos(np.radians(degrees)), np.sin(np.radians(degrees))])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("out", type=Path)
    parser.add_argument("--landscape", type=Path, nargs="+", help="the default is the caldera")
    parser.add_argument("--window", type=numbers)
    parser.add_argument("--crs", default="")
    parser.add_argument("--fires", type=int, default=4, help="in each set")
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    landscape = caldera()
    if arguments.landscape:
        landscape = read_landscape(*arguments.landscape, window=arguments.window, crs=arguments.crs)
    grid, generator, rows = Grid(landscape), np.random.default_rng(arguments.seed), []
    models = {each: FireModel(grid, replace(FirePhysics(), moisture=each)) for each in (0.05, 0.08, 0.11)}
    space = models[0.08].decisions
    arguments.out.mkdir(parents=True, exist_ok=True)
    for name, (faults, hours) in SETS.items():
        for index in range(arguments.fires):
            ignition = space.admissible(generator.uniform(space.low, space.high))
            speed, angle = generator.uniform(3, 6), generator.uniform(0, 360)
            signs = dict(zip(("speed", "angle", "moisture", "time"), generator.choice([-1, 1], 4), strict=True))
            given = wind = vector(speed, angle)
            true = Adjustments()._asdict()
            if "wind" in faults:
                true |= {"wind_speed": -np.log(1 + 0.25 * signs["speed"]), "wind_direction": 20 * signs["angle"]}
                given = vector(speed * (1 + 0.25 * signs["speed"]), angle + 20 * signs["angle"])
            if "veering" in faults:
                true["veering"] = -60 * signs["angle"]
                wind = np.array(
                    [[3600 * hour, *vector(speed, angle + 7.5 * signs["angle"] * (hour - 4))] for hour in (0, 8)]
                )
            model = models[round(0.08 + 0.03 * signs["moisture"] * ("moisture" in faults), 2)]
            ages = 3600 * (hours + 0.5 * signs["time"] * ("time" in faults))
            true["ignition_time"] = np.log(ages[0] / (3600 * hours[0]))
            true["moisture"] = np.log(model.physics.moisture / 0.08)
            burns = model.space.gather(model.burn(ignition, Conditions(wind, ages)))
            if "fronts" in faults:
                noise = gaussian_filter(generator.normal(size=(len(hours), *landscape.fuel.shape)), (0, 3, 3))
                burns = burns + 60 * noise.reshape(burns.shape) / noise.std()
            file = f"{name.replace(' ', '_')}_{index}.geojson"
            features = perimeter_features(3600 * hours, burns, landscape)
            (arguments.out / file).write_text(json.dumps({"type": "FeatureCollection", "features": features}))
            rows.append([name, file, *ignition.round(1), *given.round(2), *true.values()])
    header = ["set", "file", "x", "y", "given_wind_x", "given_wind_y", *Adjustments._fields]
    write_table(arguments.out / "truth.csv", header, rows)


if __name__ == "__main__":
    main()
