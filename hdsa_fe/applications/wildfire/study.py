"""Twin experiments at random ignitions: the paper's two tables, the centroid baseline, and the ellipse's coverage."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import asdict, replace
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np

from hdsa_fe.applications.base import Application
from hdsa_fe.applications.wildfire.inversion import relative_misfit
from hdsa_fe.errors import HdsaError, on_root
from hdsa_fe.files.tables import format_table
from hdsa_fe.linalg.arrays import Array
from hdsa_fe.report.output import write_study
from hdsa_fe.report.page import Plot
from hdsa_fe.storage.ledger import Ledger
from hdsa_fe.workflow.runs import progress


def study(application: Application, twin: Callable[[Array], Any], folder: Path, fires: int, wind: Array) -> str:
    """Run the study for 1 to `fom_runs` online runs, or what is left of it, and return its tables. Collective.

    `twin` returns the application as a twin experiment with a true ignition.
    """
    model, settings, comm = application.problem.model, application.settings, application.problem.comm
    ledger = Ledger(folder / "pieces", comm)
    store = folder / "runs"
    space = model.decisions
    surrogate = cache(partial(application.train, store, verbose=True))

    def experiment(truth: Array) -> dict[str, Any]:
        case = twin(truth)
        observations, grid = case.observations, case.grid
        record: dict[str, Any] = {"truth": truth, "errors": [], "semi_axes": [], "inside": []}
        record["centroid_error"] = np.linalg.norm(grid.centroid(observations.distances[0]) - truth)
        for runs in range(1, settings.fom_runs + 1):  # the store spares repeating the earlier runs
            case.settings = replace(settings, fom_runs=runs)
            result = case.solve(surrogate(), store)
            if (ellipse := case.findings(result).ellipse) is None:
                raise HdsaError("the study needs at least one online run")
            record["errors"].append(np.linalg.norm(result.decision - truth))
            record["semi_axes"].append(ellipse.semi_axes[0])
            record["inside"].append(ellipse.contains(truth))
            if runs == 1:
                scored = case.findings(case.scored(result, store))
                made = [scored.states_at(decision) for decision in (result.rom_decision, result.decision)]
                record["misfits"] = [relative_misfit(model, observations, states) for states in made]
                record["rom_error"] = np.linalg.norm(result.rom_decision - truth)
        return record | {"held_out_error": surrogate().model.diagnostics["held_out_error"] or 0.0}

    generator = np.random.default_rng([settings.seed, 1])
    truths = [space.admissible(generator.uniform(space.low, space.high)) for _ in range(fires)]
    key = comm.bcast((application.training_plan(), model.fingerprint(wind), asdict(settings.method), settings.fom_runs))
    records = [
        ledger.entry((key, truth), partial(experiment, truth))
        for truth in progress(truths, "fires", application.problem)
    ]
    tables, plot = _summarize(records)
    on_root(
        comm, write_study, folder, "Wildfire study", records, [row for table in tables for row in (*table, [])], [plot]
    )
    return "\n\n".join(map(format_table, tables))


def _summarize(records: list[dict[str, Any]]) -> tuple[list[list[list[str]]], Plot]:
    columns = {name: np.array([record[name] for record in records]) for name in records[0]}
    errors = columns["errors"]

    def per_fire(titles: list[str], values: Array, style: str) -> list[list[str]]:
        rows = [*enumerate(values, 1), ("mean", values.mean(axis=0))]
        lines = [
            [str(name), *(format(value, style) for value in row), f"{1 - row[-1] / row[-2]:.0%}"] for name, row in rows
        ]
        return [["fire", *titles, "cut"], *lines]

    misfits = per_fire(["relative misfit, reduced optimum", "after one run"], columns["misfits"], ".2e")
    distances = np.column_stack([columns["centroid_error"], columns["rom_error"], errors[:, 0]])
    locations = per_fire(["error in m, centroid", "reduced optimum", "after one run"], distances, ".0f")
    overall = [["online runs", "mean error in m", "RMS error", "truth in the 95 % ellipse", "median long semi-axis"]]
    for index, values in enumerate(errors.T):
        lengths = [
            f"{value:.0f}"
            for value in (values.mean(), np.sqrt(np.mean(values**2)), np.median(columns["semi_axes"][:, index]))
        ]
        overall.append(
            [str(index + 1), *lengths[:2], f"{columns['inside'][:, index].sum()} of {len(records)}", lengths[2]]
        )
    training = [["the flow map's validation error", f"{columns['held_out_error'][0]:.2%}"]]

    def draw(figure: Any) -> None:
        axes = figure.subplots()
        curves = np.column_stack([columns["rom_error"], errors])
        axes.semilogy(curves.T, color="#999999", linewidth=0.5)
        axes.semilogy(curves.mean(axis=0), "o-", label="mean")
        axes.axhline(
            columns["centroid_error"].mean(), color="black", linestyle=":", label="centroid of the first burn, mean"
        )
        axes.set(xlabel="full runs online", ylabel="location error in m", xticks=range(curves.shape[1]))
        axes.legend()

    return [misfits, locations, overall, training], Plot(
        "Location error", "Each grey line is one synthetic fire.", draw
    )
