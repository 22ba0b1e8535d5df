"""The report of all a twin's cycles."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np

from hdsa_fe.discrepancy.calibration import NORMAL
from hdsa_fe.errors import InputError, on_root
from hdsa_fe.files.storage import write_json, write_text
from hdsa_fe.files.tables import write_table
from hdsa_fe.linalg.arrays import Array
from hdsa_fe.report.page import AFTER, BEFORE, NEUTRAL, Plot, literal, render
from hdsa_fe.spaces.fields import Field
from hdsa_fe.workflow.cycles.cycle import Compared, Cycle, as_json
from hdsa_fe.workflow.cycles.twin import DigitalTwin

#: The most panels of one figure, and the most in a row.
PANELS, COLUMNS = 12, 4


def _panels(figure: Any, titles: Sequence[str]) -> list[Any]:
    columns = min(len(titles), COLUMNS)
    grid = figure.subplots(-(-len(titles) // columns), columns, sharex=True, squeeze=False).ravel()
    for axes, title in zip(grid, [*titles, *[None] * len(grid)], strict=False):
        axes.set(title=literal(title or ""), visible=title is not None)
    figure.supxlabel("time", fontsize=9)
    return list(grid[: len(titles)])


def _height(panels: int) -> float:
    return 0.6 + 2.1 * -(-min(panels, PANELS) // COLUMNS)


def estimates_plot(twin: DigitalTwin, truth: Array | None = None) -> Plot:
    """Show each estimated parameter with its band, and any (cycles, estimated) true values."""
    cycles = twin.cycles
    times = [cycle.time for cycle in cycles]
    names = list(cycles[0].parameter_intervals)[:PANELS]

    def draw(figure: Any) -> None:
        for number, (axes, name) in enumerate(zip(_panels(figure, names), names, strict=True)):
            low, high = np.transpose([cycle.parameter_intervals[name] for cycle in cycles])
            axes.fill_between(times, low, high, color=AFTER, alpha=0.25, linewidth=0)
            axes.plot(times, [cycle.parameters[twin.prior.free][number] for cycle in cycles], color=AFTER)
            if truth is not None:
                axes.plot(times, truth[:, number], "--", color=BEFORE)

    return Plot(
        "The estimates", "Each parameter as it was known at the time, with its 95 % band.", draw, _height(len(names))
    )


def _inputs(twin: DigitalTwin, plan: Array, elapsed: Array) -> Array:
    """Return a plan's (times, channels) inputs. A field stands by its least, mean and largest value."""
    decisions = twin.objective.decisions
    rows = decisions.interpolation(twin.objective.space.times[0] + elapsed) @ plan.reshape(len(decisions.knots), -1)
    return (
        np.column_stack([rows.min(axis=1), rows.mean(axis=1), rows.max(axis=1)])
        if isinstance(decisions, Field)
        else rows
    )


def _channels(twin: DigitalTwin) -> list[str]:
    decisions = twin.objective.decisions
    return ["least value", "mean value", "largest value"] if isinstance(decisions, Field) else decisions.names


def controls_plot(twin: DigitalTwin) -> Plot:
    """Show the controls that were applied, and the last plan."""
    cycles, names = twin.cycles, _channels(twin)[:PANELS]
    ahead = np.linspace(0, np.ptp(twin.objective.space.times), 50)
    times = [np.empty(0)]
    values = []
    for earlier, later in pairwise(cycles):
        assert later.applied is not None
        times.append(np.linspace(earlier.time, later.time, 6))
        values.append(_inputs(twin, later.applied, times[-1] - earlier.time))
    planned = _inputs(twin, cycles[-1].decision, ahead)
    applied = np.vstack([planned[:0], *values])

    def draw(figure: Any) -> None:
        for number, axes in enumerate(_panels(figure, names)):
            axes.plot(np.concatenate(times), applied[:, number], color=AFTER)
            axes.plot(cycles[-1].time + ahead, planned[:, number], ":", color=NEUTRAL)

    return Plot("The controls", "As they were applied. The last plan is dotted.", draw, _height(len(names)))


def _readings_plots(cycles: list[Cycle]) -> list[Plot]:
    kept = [cycle.readings for cycle in cycles if cycle.readings is not None and len(cycle.readings.names)]
    if not kept:
        return []
    used = Compared(*map(np.concatenate, zip(*kept, strict=True)))
    names = [name for name, _ in Counter(used.names.tolist()).most_common(PANELS)]

    def draw(figure: Any) -> None:
        for axes, name in zip(_panels(figure, names), names, strict=True):
            own = np.flatnonzero(used.names == name)
            _, times, values, forecast, spread = (each[own[np.argsort(used.times[own])]] for each in used)
            axes.fill_between(
                times, forecast - NORMAL * spread, forecast + NORMAL * spread, color=AFTER, alpha=0.25, linewidth=0
            )
            axes.plot(times, forecast, color=AFTER)
            axes.plot(times, values, ".", color=BEFORE, markersize=3)

    caption = "The dots were measured. The line and its 95 % band were predicted before the cycle saw them."
    return [Plot("The readings", caption, draw, _height(len(names)))]


def _seconds_plot(cycles: list[Cycle], per_run: float) -> Plot:
    def draw(figure: Any) -> None:
        axes = figure.subplots()
        axes.plot(
            [cycle.time for cycle in cycles], [cycle.seconds for cycle in cycles], ".-", color=AFTER, label="a cycle"
        )
        if per_run:
            axes.axhline(per_run, color=NEUTRAL, linestyle="--", label="a full run")
        axes.set(xlabel="time", ylabel="seconds", ylim=(0, None))
        axes.legend()

    return Plot("Each cycle's time", "From the readings until the plan.", draw, 2.4)


def _write(twin: DigitalTwin, folder: Path, title: str) -> None:
    cycles, per_run = twin.cycles, twin.surrogate.record["seconds_per_run"]
    last = cycles[-1]
    seconds = float(np.median([cycle.seconds for cycle in cycles]))
    lines = [
        ("cycles", f"{len(cycles)}, from the time {cycles[0].time:g} to {last.time:g}"),
        ("full runs", str(twin.fom_runs)),
    ]
    lines.append(
        ("a cycle's median time", f"{seconds:.3g} s" + f", or {seconds / (per_run or 1):.2g} full runs" * bool(per_run))
    )
    for value, (name, ends) in zip(last.parameters[twin.prior.free], last.parameter_intervals.items(), strict=True):
        lines.append((name, "{:.5g} (95 % interval {:.5g} to {:.5g})".format(value, *ends)))
    passed = Counter((each.station, each.reason) for cycle in cycles for each in cycle.passed_over)
    codes = Counter(code for cycle in cycles for code in {each.code for each in cycle.warnings} - {"passed_over"})
    tables = {
        "Passed over": [["station", "as", "in so many cycles"], *([*key, str(n)] for key, n in passed.most_common(50))],
        "Warnings": [["code", "in so many cycles"], *([code, str(n)] for code, n in sorted(codes.items()))],
    }
    plots = [estimates_plot(twin), controls_plot(twin), *_readings_plots(cycles), _seconds_plot(cycles, per_run)]
    page = render(
        title, lines, plots, last.warnings, "", {name: rows for name, rows in tables.items() if len(rows) > 1}
    )
    estimated = [f"{name}{part}" for name in last.parameter_intervals for part in ("", " deviation")]
    rows = [
        [
            cycle.time,
            *np.column_stack([cycle.parameters[twin.prior.free], cycle.parameter_deviation[twin.prior.free]])
            .ravel()
            .tolist(),
            *_inputs(twin, cycle.decision, np.zeros(1))[0].tolist(),
            cycle.predicted_value,
            cycle.seconds,
        ]
        for cycle in cycles
    ]
    folder.mkdir(parents=True, exist_ok=True)
    write_table(folder / "cycles.csv", ["time", *estimated, *_channels(twin), "predicted objective", "seconds"], rows)
    write_json(folder / "summary.json", {"runs": twin.fom_runs, "cycles": list(map(as_json, cycles))})
    write_text(folder / "report.html", page)


def write_twin_report(twin: DigitalTwin, folder: Path, title: str) -> Path:
    """Do the work of `DigitalTwin.report`. Collective."""
    if not twin.cycles:
        raise InputError("the twin has had no cycle yet")
    on_root(twin.surrogate.problem.comm, _write, twin, folder, title)
    return folder / "report.html"
