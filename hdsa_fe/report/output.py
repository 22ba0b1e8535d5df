"""The output folder: report, summary, decision and fields."""

from __future__ import annotations

import re
import shutil
import uuid
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from hdsa_fe.errors import collective, on_root
from hdsa_fe.files.runs import write_run
from hdsa_fe.files.settings import merged
from hdsa_fe.files.storage import PathLike, locked, publish, to_json, write_json, write_text
from hdsa_fe.files.tables import write_table
from hdsa_fe.linalg.arrays import Array
from hdsa_fe.report import figures
from hdsa_fe.report.page import Plot, render
from hdsa_fe.report.paraview import write_fields
from hdsa_fe.report.posterior import laplace_plots
from hdsa_fe.report.states import state_plots
from hdsa_fe.report.twin import write_twin_report
from hdsa_fe.spaces.decisions import DecisionSpace
from hdsa_fe.spaces.fields import Field
from hdsa_fe.spaces.numbers import TimeSeries, Vector
from hdsa_fe.spaces.states import StateSpace
from hdsa_fe.workflow.cycles.twin import DigitalTwin
from hdsa_fe.workflow.online.plans import PLAN_FILE, write_plan
from hdsa_fe.workflow.result.result import Result
from hdsa_fe.workflow.result.summary import lines_of, warnings_summary

#: What a report writes into fields/, and so may remove from there.
FIELD_FILES = re.compile(r"\d+_\d+\.vtu|states\.pvd|(rom|updated)\.h5")
MEAN_PLAN = "mean_plan.csv"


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
        More of summary.json, and more files by name.
    plots
        Returns the figures, in the place of the usual ones. It is called only if the report is wanted.
    function_space, origin
        Where the states live if the model does not say, and the shift from the mesh to the user's coordinates.
    table, entries, states, interval
        For an application whose result is of a problem that it has derived: the opening table without the warnings, the
        decision's table, the space and the trajectories under "rom" and "updated", and the objective's interval.
    hidden_warnings
        The codes of the result's warnings that are left out.
    """

    shown: Callable[[Array], Array] = np.asarray
    lines: list[tuple[str, str]] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    summary: dict[str, Any] = field(default_factory=dict)
    files: dict[str, str | bytes] = field(default_factory=dict)
    plots: Callable[[], list[Plot]] | None = None
    function_space: Any = None
    origin: Any = 0.0
    table: list[tuple[str, str]] | None = None
    entries: list[list[str]] | None = None
    states: tuple[StateSpace, dict[str, Array]] | None = None
    interval: tuple[float, float] | None = None
    hidden_warnings: frozenset[str] = frozenset()

    def all_lines(self, result: Result) -> list[tuple[str, str]]:
        """Return the opening table."""
        return [*(lines_of(result) if self.table is None else self.table), *self.lines]

    def all_warnings(self, result: Result) -> list[str]:
        """Return the result's warnings that hold, and the application's."""
        kept = [text for text in result.warnings if getattr(text, "code", None) not in self.hidden_warnings]
        return [*kept, *self.warnings]


def write_decision(path: PathLike, space: DecisionSpace, decision: Array) -> None:
    """Write a decision as CSV, with a time or the coordinates before the values. Not collective."""
    header = list(space.names)
    table = np.atleast_2d(decision)
    if isinstance(space, TimeSeries):
        header = ["time", *header]
        table = np.column_stack([space.knots, decision])
    elif isinstance(space, Field):
        places = np.tile(space.points, (len(space.knots), 1))
        header = [*"xyz"[: places.shape[1]], *header]
        table = np.column_stack([places, decision.ravel()])
        if len(space.shape) > 1:
            header = ["time", *header]
            table = np.column_stack([np.repeat(space.knots, space.inputs), table])
    write_table(path, header, table.tolist())


def write_report(
    result: Result | DigitalTwin,
    folder: PathLike,
    title: str = "Corrected optimum",
    presentation: Presentation | None = None,
    page: bool = True,
) -> Path:
    """Write summary.json, decision.csv and the plan, and with `page` also report.html and the fields. Collective.

    Everything is written aside first, and each file is then replaced atomically.
    Returns the path of report.html. A `DigitalTwin` gets the report of all its cycles.
    """
    if isinstance(result, DigitalTwin):
        return write_twin_report(result, Path(folder), title)
    folder = Path(folder)
    extra = presentation or Presentation()
    problem = result.surrogate.problem
    shown = extra.shown
    decisions = {"rom": shown(result.rom_decision).tolist(), "updated": shown(result.decision).tolist()}
    warnings = extra.all_warnings(result)
    summary = merged(result.summary(), {"decision": decisions}, warnings_summary(warnings), extra.summary)
    plots = []
    if page and extra.plots is not None:
        plots = [*extra.plots(), *figures.prediction_plots(result, extra.interval)]
    elif page:
        plots = [
            figures.decision_plot(result, shown),
            *laplace_plots(result),
            *figures.prediction_plots(result),
        ]
        plots += state_plots(result) + figures.history_plots(result)
        plots += figures.spectrum_plots(result) + figures.discrepancy_plots(result)

    plots = [*figures.member_plots(result), *plots] if page else []
    tables = {"The decision": extra.entries} if extra.entries else _entry_tables(result, shown) if page else {}

    def write(draft: Path) -> None:
        if page:
            names = ("seed", "basis_sizes", "training", "settings", "versions")
            details = to_json({name: summary[name] for name in names}, 1)
            write_text(draft / "report.html", render(title, extra.all_lines(result), plots, warnings, details, tables))
        for name, content in extra.files.items():
            (draft / name).write_bytes(content.encode() if isinstance(content, str) else content)
        write_decision(draft / "decision.csv", problem.model.decisions, shown(result.decision))
        if result.members is not None:
            write_decision(draft / MEAN_PLAN, problem.model.decisions, shown(result.members.mean_plan))
        write_json(draft / "summary.json", summary)

    draft = on_root(problem.comm, _new_draft, folder)
    try:
        on_root(problem.comm, write, draft)
        with collective(problem.across):
            if page and problem.across.rank == 0:
                _write_states(draft / "fields", result, extra)
            if len(problem.model.decisions.knots) > 1 and result.initial is None and problem.across.rank == 0:
                write_plan(draft / PLAN_FILE, result)
        on_root(problem.comm, _move_in, draft, folder)
    finally:
        if problem.comm.rank == 0:
            shutil.rmtree(draft, ignore_errors=True)
    return folder / "report.html"


def _entry_tables(result: Result, shown: Callable[[Array], Array]) -> dict[str, list[list[str]]]:
    """Return a `Vector`'s entries with their intervals, under the table's title."""
    if not isinstance(space := result.objective.decisions, Vector):
        return {}
    columns = zip(
        space.names, shown(result.rom_decision), shown(result.decision), *figures.bands(result, shown), strict=True
    )
    rows = [["entry", "reduced optimum", "updated", "95 % interval"]]
    for name, before, after, low, high in columns:
        rows.append(
            [name, f"{before:.7g}", f"{after:.7g}", "" if result.distribution is None else f"{low:.7g} to {high:.7g}"]
        )
    if result.laplace is not None:
        cells = ["deviation from the sensors' noise", *(f"{value:.3g}" for value in result.laplace.deviation)]
        rows = [[*row, cell] for row, cell in zip(rows, cells, strict=True)]
    return {"The decision": rows}


def _new_draft(folder: Path) -> Path:
    draft = folder / f".draft-{uuid.uuid4().hex[:8]}"
    (draft / "fields").mkdir(parents=True)
    return draft


def _write_states(folder: Path, result: Result, extra: Presentation) -> None:
    model = result.surrogate.problem.model
    decisions = {"rom": result.rom_decision, "updated": result.decision}
    runs = {label: result.run_at(decision) for label, decision in decisions.items()}
    states = {label: run.trajectory for label, run in runs.items() if run is not None and run.trajectory is not None}
    space, states = extra.states or (model.space, states)
    function_space = extra.function_space or getattr(model, "function_space", None)
    if function_space is None:
        for label, trajectory in states.items():
            write_run(folder / f"{label}.h5", space, decisions[label], trajectory)
    elif states:
        write_fields(folder, function_space, space, states, extra.origin)


def _move_in(draft: Path, folder: Path) -> None:
    """Replace a folder's output by a draft's. Of two jobs that do so at once, one wins whole."""
    with locked(folder):
        if fields := sorted((draft / "fields").iterdir()):
            (folder / "fields").mkdir(exist_ok=True)
        own = [f"fields/{path.name}" for path in folder.glob("fields/*") if FIELD_FILES.fullmatch(path.name)]
        for name in (*own, PLAN_FILE, MEAN_PLAN, "report.html"):  # they would pass for this result's
            if not (draft / name).exists():
                (folder / name).unlink(missing_ok=True)
        for new in [*fields, *sorted(path for path in draft.iterdir() if path.is_file())]:
            publish(new, folder / new.relative_to(draft))


def write_study(
    folder: Path, title: str, records: list[dict[str, Any]], rows: list[list[str]], plots: list[Plot]
) -> None:
    """Write a study's records as study.json, its table as study.csv, and both table and figures as study.html."""
    page = render(title, rows, plots)
    write_json(folder / "study.json", {"records": records})
    write_table(folder / "study.csv", rows[0], rows[1:])
    write_text(folder / "study.html", page)
