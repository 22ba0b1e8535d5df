"""Locate the fires that a folder's truth.csv lists, as `hdsa-fe solve` does, and score the estimates by set.

The table is as make.py writes it, or has a row for each real fire with the columns name, landscape, observations,
wind, ignition_time, cell_size, x and y.
"""

import argparse
import csv
import sys
from collections import defaultdict
from pathlib import Path

import numpy as np

from hdsa_fe.applications.wildfire import FirePhysics
from hdsa_fe.applications.wildfire.locating.findings import Findings
from hdsa_fe.applications.wildfire.locating.unknowns import in_own_units
from hdsa_fe.applications.wildfire.spread.conditions import Adjustments, Conditions
from hdsa_fe.cli.arguments import numbers
from hdsa_fe.cli.loading import build
from hdsa_fe.files.storage import to_json
from hdsa_fe.files.tables import format_table


def row(name: str, records: list[dict]) -> dict[str, str]:
    column = {key: np.array([record[key] for record in records]) for key in records[0] if key != "held"}
    held = [each for record in records for each in record["held"].values()]
    return {
        "set": name,
        "fires": str(len(records)),
        "upwind end": f"{column['upwind_end'].mean():.0f}",
        "no run": f"{column['rom'].mean():.0f}",
        "error": f"{column['updated'].mean():.0f}",
        "worst": f"{column['updated'].max():.0f}",
        "in ellipse": str(column["inside"].sum()),
        "semi-axis": f"{np.median(column['semi_axis']):.0f}",
        "in intervals": f"{sum(held)} of {len(held)}" if held else "",
        "overlap": f"{column['overlap'].mean():.2f}",
        "poor": str(column["is_poor"].sum()),
        "runs": f"{column['runs'].mean():.1f}",
        "time over the runs'": f"{column['seconds'].sum() / (column['run_seconds'].sum() or np.nan):.2f}",
    }


def table(records: list[dict]) -> str:
    sets = defaultdict(list)
    for record in records:
        sets[record["set"]].append(record)
    rows = [row(name, own) for name, own in (sets | {"all": records}).items()]
    return format_table([list(rows[0]), *(list(each.values()) for each in rows)])


def settings_of(fire: dict, folder: Path) -> dict:
    if "file" in fire:
        wind = float(fire["given_wind_x"]), float(fire["given_wind_y"])
        return {"observations": [folder / fire["file"]], "wind": wind}
    return {
        "landscape": {"file": folder / fire["landscape"], "cell_size": float(fire["cell_size"])},
        "observations": [folder / fire["observations"]],
        "wind": folder / fire["wind"] if fire["wind"].endswith(".csv") else numbers(fire["wind"]),
        "ignition_time": fire["ignition_time"] or None,
    }


def in_intervals(fire: dict, findings: Findings, physics: FirePhysics) -> dict[str, bool]:
    """Tell for each adjustment whose truth is known whether its interval holds that."""
    known = {name: float(fire[name]) for name in findings.estimated if name in fire and "set" in fire}
    conditions = Conditions(findings.wind, findings.observations.times, Adjustments(**known))
    values, found = in_own_units(conditions, physics, findings.grid.landscape), {}
    for name in known:
        (low, high), (value, _) = findings.estimated[name]["interval"], values[name]
        found[name] = bool((value - low) % 360 <= high - low if name == "wind_direction" else low <= value <= high)
    return found


def locate(fire: dict, settings: dict) -> dict:
    application = build("wildfire", settings)
    result = application.solve(application.train())
    extra, truth = application.presentation(result), np.array([fire["x"], fire["y"]], dtype=float)
    points = {"rom": result.rom_decision, "updated": result.decision, **extra.summary["baselines"]}
    findings = application.findings(result)
    return {name: np.linalg.norm(points[name] - truth) for name in ("upwind_end", "rom", "updated")} | {
        "set": fire.get("set") or fire["name"],
        "inside": findings.ellipse.contains(truth),
        "semi_axis": findings.ellipse.semi_axes[0],
        "held": in_intervals(fire, findings, application.settings.physics),
        "overlap": extra.summary["overlap"],
        "is_poor": bool(findings.overlap_warnings()),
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
    records, common = [], {"landscape": landscape, "fom_runs": arguments.fom_runs}
    with (arguments.folder / "truth.csv").open() as file:
        for fire in list(csv.DictReader(file))[arguments.rows]:
            records.append(locate(fire, common | settings_of(fire, arguments.folder)))
            print(to_json(records[-1]), file=sys.stderr, flush=True)
    print(table(records))


if __name__ == "__main__":
    main()
