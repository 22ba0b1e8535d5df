"""The output folder: report, summary, decision and fields."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from hdsa_fe.errors import collective, on_root
from hdsa_fe.files.settings import merged
from hdsa_fe.files.storage import PathLike, to_json, write_json, write_text
from hdsa_fe.files.tables import write_table
from hdsa_fe.linalg.arrays import Array
from hdsa_fe.report import figures
from hdsa_fe.report.page import Plot, render
from hdsa_fe.report.paraview import write_fields
from hdsa_fe.spaces.decisions import DecisionSpace, TimeSeries
from hdsa_fe.spaces.finite_elements import Field
from hdsa_fe.workflow.result import Result
from hdsa_fe.workflow.runs import write_run


@dataclass(frozen=True)
class Presentation:
    """What an application adds to the output.

    Attributes
    ----------
    shown
        Maps decisions to the units in which the user reads them.
    lines, warnings
        More of the opening table, and what stands above it.
    summary, files
        More of summary.json, and more text files by name.
    plots
        Returns the figures, in the place of the usual ones. It is called only if the report is wanted.
    function_space, origin
        Where the states live if the model does not say, and the shift from the mesh to the user's coordinates.
    """

    shown: Callable[[Array], Array] = np.asarray
    lines: list[tuple[str, str]] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    summary: dict[str, Any] = field(default_factory=dict)
    files: dict[str, str] = field(default_factory=dict)
    plots: Callable[[], list[Plot]] | None = None
    function_space: Any = None
    origin: Any = 0.0


def write_decision(path: PathLike, space: DecisionSpace, decision: Array) -> None:
    """Write a decision as CSV, with a time or the coordinates before the values. Not collective."""
    header, table = list(space.names), np.atleast_2d(decision)
    if isinstance(space, TimeSeries):
        header, table = ["time", *header], np.column_stack([space.knots, decision])
    elif isinstance(space, Field):
        header, table = [*"xyz"[: space.points.shape[1]], *header], np.column_stack([space.points, decision])
    write_table(path, header, table.tolist())


def write_report(
    result: Result,
    folder: PathLike,
    title: str = "Corrected optimum",
    presentation: Presentation | None = None,
    page: bool = True,
) -> Path:
    """Write summary.json and decision.csv, and with `page` also report.html and the fields. Collective.

    Everything is drawn before anything is written, and each file is replaced atomically.
    Returns the path of report.html.
    """
    folder, extra, problem = Path(folder), presentation or Presentation(), result.surrogate.problem
    space, shown = problem.model.space, extra.shown
    decisions = {"rom": shown(result.rom_decision).tolist(), "updated": shown(result.decision).tolist()}
    summary = merged(result.summary(), {"decision": decisions, "warnings": extra.warnings}, extra.summary)
    plots = []
    if page and extra.plots is not None:
        plots = extra.plots()
    elif page:
        plots = [figures.decision_plot(result, shown), *figures.history_plots(result)]
        plots += figures.spectrum_plots(result) + figures.discrepancy_plots(result)

    def write() -> None:
        details = to_json(
            {name: summary[name] for name in ("seed", "basis_sizes", "training", "settings", "versions")}, 1
        )
        texts = extra.files | (
            {"report.html": render(title, result.table() + extra.lines, plots, extra.warnings, details)} if page else {}
        )
        for name, text in texts.items():
            write_text(folder / name, text)
        write_decision(folder / "decision.csv", problem.model.decisions, shown(result.decision))
        write_json(folder / "summary.json", summary)

    on_root(problem.comm, write)
    runs = {"rom": result.run_at(result.rom_decision), "updated": result.run_at(result.decision)}
    states = {label: run.trajectory for label, run in runs.items() if run is not None and run.trajectory is not None}
    function_space = extra.function_space or getattr(problem.model, "function_space", None)
    with collective(problem.across):
        if page and states and problem.across.rank == 0:
            if function_space is not None:
                write_fields(folder / "fields", function_space, space, states, extra.origin)
            else:
                for label, decision in (("rom", result.rom_decision), ("updated", result.decision)):
                    if label in states:
                        write_run(folder / "fields" / f"{label}.h5", space, decision, states[label])
    return folder / "report.html"


def write_study(
    folder: Path, title: str, records: list[dict[str, Any]], rows: list[list[str]], plots: list[Plot]
) -> None:
    """Write a study's records as study.json, its table as study.csv, and both table and figures as study.html."""
    page = render(title, rows, plots)
    write_json(folder / "study.json", {"records": records})
    write_table(folder / "study.csv", rows[0], rows[1:])
    write_text(folder / "study.html", page)
