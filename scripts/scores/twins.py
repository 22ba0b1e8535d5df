"""The wildfire's twin experiments on two real landscapes, through the command line."""

import contextlib
import io
import json
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from hdsa_fe.applications.wildfire import Ellipse, read_landscape
from hdsa_fe.cli.main import main

#: WindNinja's example landscapes: the file, the window and the online wind.
LANDSCAPES = {
    "idaho": ("idaho/example_lcp.lcp", (-4471, 4659674, 5909, 4667654), (-3, 3.5)),
    "montana": ("montana/example_lcp.tif", (712783, 5170703, 723163, 5178683), (4.33, 2.5)),
}
FIRES, BUDGETS = 16, (1, 3)


def command(*words: object, **lists: object) -> None:
    flags = [f"--{name}={','.join(map(str, values))}" for name, values in lists.items()]
    with contextlib.redirect_stdout(io.StringIO()):
        if main([*map(str, words), *flags]):
            raise SystemExit(f"hdsa-fe {words[0]} has failed")


def ignitions(file: Path, window: tuple[int, ...]) -> list[np.ndarray]:
    """Draw points that burn from the middle half of a window, which training covers."""
    landscape, (low, high) = read_landscape(file, window=window), np.reshape(window, (2, 2))
    shares = np.random.default_rng(0).uniform(0.25, 0.75, (FIRES, 2))
    return [landscape.nearest_fuel(low + share * (high - low)) for share in shares]


def records(landscapes: Path, folder: Path, keep: bool) -> Iterator[dict]:
    """Train on each landscape, unless a surrogate is to be kept, and locate its fires."""
    for name, (file, window, wind) in LANDSCAPES.items():
        out = folder / name
        if not (keep and (out / "surrogate.h5").is_file()):
            command("train", "wildfire", "--landscape", landscapes / file, "--seed", 11, "--out", out, window=window)
        for truth in ignitions(landscapes / file, window):
            for budget in BUDGETS:
                command("solve", out, "--fom-runs", budget, "--no-report", wind=wind, ignition=truth)
                summary = json.loads((out / "summary.json").read_text())
                axes = (np.array(summary["ellipse"][key]) for key in ("semi_axes", "directions"))
                yield {
                    "problem": name,
                    "budget": budget,
                    "errors": [summary["location_error"][key] for key in ("centroid", "rom", "updated")],
                    "inside": Ellipse(np.array(summary["decision"]["updated"]), *axes).contains(truth),
                    "warnings": summary["warnings"],
                }


def rows(found: list[dict]) -> list[list[str]]:
    """Return the table, with lengths in metres."""
    lines = [["landscape", "budget", "centroid", "flow map", "mean error", "median", "worst", "in ellipse", "warned"]]
    for name, budget in dict.fromkeys((each["problem"], each["budget"]) for each in found):
        own = [each for each in found if (each["problem"], each["budget"]) == (name, budget)]
        errors = np.array([each["errors"] for each in own])
        lengths = *errors.mean(axis=0), np.median(errors[:, 2]), errors[:, 2].max()
        counts = sum(each["inside"] for each in own), sum(bool(each["warnings"]) for each in own)
        lines.append([name, str(budget), *(f"{x:.0f}" for x in lengths), *(f"{n} of {len(own)}" for n in counts)])
    return lines
