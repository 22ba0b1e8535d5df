"""Locate the fires that a folder's truth.csv lists, as `hdsa-fe solve` does, and score the estimates by set."""

import argparse
import csv
import sys
from collections import defaultdict
from pathlib import Path

import numpy as np

from hdsa_fe.cli.arguments import numbers
from hdsa_fe.cli.loading import build
from hdsa_fe.files.storage import to_json
from hdsa_fe.files.tables import format_table

HEADER = [
    "set",
    "fires",
    "upwind end",
    "no run",
    "error",
    "RMS",
    "in ellipse",
    "semi-axis",
    "overlap",
    "warned",
    "runs",
]


def row(name: str, records: list[dict]) -> list[str]:
    column = {key: np.array([record[key] for record in records]) for key in records[0]}
    lengths = [column[key].mean() for key in ("upwind_end", "rom", "updated")] + [
        np.sqrt(np.mean(column["updated"] ** 2))
    ]
    return [
        name,
        str(len(records)),
        *(f"{length:.0f}" for length in lengths),
        str(column["inside"].sum()),
        f"{np.median(column['semi_axis']):.0f}",
        f"{column['overlap'].mean():.2f}",
        str(column["warned"].sum()),
        f"{column['runs'].mean():.1f}",
        f"{column['seconds'].sum() / column['run_seconds'].sum():.2f}",
    ]


def table(records: list[dict]) -> str:
    sets = defaultdict(list)
    for record in records:
        sets[record["set"]].append(record)
    rows = [row(name, own) for name, own in sets.items()]
    return format_table([[*HEADER, "time over the runs'"], *rows, row("all", records)])


def locate(fire: dict, folder: Path, settings: dict) -> dict:
    wind = float(fire["given_wind_x"]), float(fire["given_wind_y"])
    application = build("wildfire", settings | {"observations": [folder / fire["file"]], "wind": wind})
    result = application.solve(application.train())
    extra, truth = application.presentation(result), np.array([fire["x"], fire["y"]], dtype=float)
    points = {"rom": result.rom_decision, "updated": result.decision, **extra.summary["baselines"]}
    findings = application.findings(result)
    ellipse = findings.ellipse
    return {name: np.linalg.norm(points[name] - truth) for name in ("upwind_end", "rom", "updated")} | {
        "set": fire["set"],
        "inside": ellipse.contains(truth),
        "semi_axis": ellipse.semi_axes[0],
        "overlap": extra.summary["overlap"],
        "warned": bool(extra.warnings),
        "runs": len(result.runs),
        "seconds": findings.seconds["online"],
        "run_seconds": result.seconds["online_fom"],
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--landscape", type=Path, nargs="+", help="the default is the caldera, or flat ground")
    parser.add_argument("--window", type=numbers)
    parser.add_argument("--crs", default="")
    parser.add_argument("--fom-runs", type=int, default=8)
    parser.add_argument(
        "--rows", type=lambda text: slice(*map(int, text.split(":"))), default=slice(None), metavar="A:B:STEP"
    )
    arguments = parser.parse_args()
    del sys.argv[1:]  # PETSc would read them
    landscape = dict(zip(("file", "fuel"), arguments.landscape or (), strict=False))
    landscape |= {"window": arguments.window, "crs": arguments.crs} if landscape else {}
    records = []
    with (arguments.folder / "truth.csv").open() as file:
        for fire in list(csv.DictReader(file))[arguments.rows]:
            records.append(locate(fire, arguments.folder, {"landscape": landscape, "fom_runs": arguments.fom_runs}))
            print(to_json(records[-1]), file=sys.stderr, flush=True)
    print(table(records))


if __name__ == "__main__":
    main()
