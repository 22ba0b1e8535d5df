"""Seeds × winds × methods, as J/J* against the full solves spent online."""

from __future__ import annotations

import contextlib
import copy
from dataclasses import asdict, replace
from functools import cache, partial
from pathlib import Path
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np

from hdsa_fe.applications.base import Application
from hdsa_fe.applications.contaminant.settings import PAPER_METHOD
from hdsa_fe.discrepancy.calibration import NORMAL
from hdsa_fe.errors import DivergenceError, IndefiniteHessianError, on_root
from hdsa_fe.files.tables import format_table
from hdsa_fe.linalg.arrays import Array
from hdsa_fe.optimization.full import FullProblem
from hdsa_fe.optimization.minimization import minimize
from hdsa_fe.report.output import write_study
from hdsa_fe.report.page import Plot
from hdsa_fe.storage.ledger import Ledger
from hdsa_fe.workflow.method import Method
from hdsa_fe.workflow.runs import progress
from hdsa_fe.workflow.surrogate import Surrogate

#: The paper's wind, then three on which no default was tuned.
WINDS = ((1.5, 1.5, 8, 50), (1.8, 0.8, 13, 70), (1.2, 2.0, 5, 40), (0.7, 0.6, 9, 55))
RIVAL = "full-model optimisation"


class Contender(NamedTuple):
    """One method: its label, the preset that trains it, and its online phase."""

    label: str
    preset: str
    method: Method
    adjoint: bool
    runs: int


def _contenders(default: Method) -> list[Contender]:
    resolve = replace(default, update="resolve")
    return [
        Contender("paper preset", "paper", PAPER_METHOD, False, 1),
        Contender("linear update", "default", PAPER_METHOD, False, 1),
        *(Contender("re-solve", "default", resolve, False, runs) for runs in (1, 3)),
        *(Contender("default", "default", default, False, runs) for runs in (1, 2, 3)),
        Contender("default, runs by design", "default", replace(default, batch=3), False, 3),
        *(Contender("default with adjoints", "default", default, True, runs) for runs in (1, 2)),
    ]


class _Enough(Exception):
    """The rival has spent its budget."""


def rival_values(full: FullProblem, start: Array, evaluations: int, target: float = -np.inf) -> list[float]:
    """Return the values that L-BFGS-B meets on the full model, up to a count or a target."""
    values: list[float] = []

    def at(decision: Array) -> Any:
        point = full.at(decision)
        values.append(point.value)
        if len(values) == evaluations or point.value <= target:
            raise _Enough
        return point

    with contextlib.suppress(_Enough):
        minimize(SimpleNamespace(decisions=full.decisions, objective=full.objective, at=at), start, tolerance=1e-6)
    return values


def study(application: Application, folder: Path, seeds: int, winds: list[Any] | None) -> str:
    """Run the study, or what is left of it; write it to the folder, and return its table. Collective."""
    problem = application.problem
    settings = application.settings
    objective = application.objective()
    ledger = Ledger(folder / "pieces", problem.comm)
    model = problem.model

    @cache
    def surrogate(preset: str, seed: int) -> Surrogate:
        variant = copy.copy(application)
        variant.settings = replace(settings, preset=preset, seed=seed)
        return variant.train()

    def optimum(wind: Array) -> dict[str, Any]:
        start = surrogate("default", 0).session().start
        found = minimize(FullProblem(model, objective, wind), start, tolerance=1e-6)
        return {"value": found.value, "decision": found.decision, "gradients": found.evaluations}

    def contender(
        wind: Array, seed: int, best: Array, preset: str, method: Method, adjoint: bool, runs: int
    ) -> dict[str, Any]:
        try:
            result = surrogate(preset, seed).solve(wind, runs, method=method, adjoint=adjoint).validate()
        except (DivergenceError, IndefiniteHessianError) as error:
            return {"value": None, "failure": str(error)}
        assert result.distribution is not None
        offsets = result.distribution.coordinates(np.sqrt(best) if method.square_root else best)
        inside = np.abs(offsets) <= NORMAL * np.sqrt(np.diag(result.distribution.covariance))
        return {"value": result.objective_value, "rom": result.rom_objective_value, "inside": inside}

    def rival(wind: Array, seed: int) -> dict[str, Any]:
        start = surrogate("default", seed).session().start
        return {"values": rival_values(FullProblem(model, objective, wind), start, 3)}

    chosen = [np.array(wind, dtype=float) for wind in winds or WINDS]
    training = model.fingerprint(application.training_parameters), asdict(settings.basis), settings.training_runs
    records = []
    for wind, seed in progress([(wind, seed) for wind in chosen for seed in range(seeds)], "cases", problem):
        key = problem.comm.bcast((model.fingerprint(wind), asdict(settings.physics)))
        best = ledger.entry(("optimum", key), partial(optimum, wind))
        common = {"wind": ",".join(f"{value:g}" for value in wind), "seed": seed, "optimum": best["value"]}
        for label, preset, method, adjoint, runs in _contenders(settings.method):
            compute = partial(contender, wind, seed, np.array(best["decision"]), preset, method, adjoint, runs)
            found = ledger.entry((key, training, seed, preset, asdict(method), adjoint, runs), compute)
            records.append(common | {"method": label, "runs": runs, "solves": runs * (1 + adjoint)} | found)
            if label == "default" and runs == 1:
                records.append(
                    common | {"method": "reduced optimum", "runs": 0, "solves": 0, "value": found.get("rom")}
                )
        values = ledger.entry((RIVAL, key, training, seed), partial(rival, wind, seed))["values"]
        # Like the other methods, the rival is scored at the point that it would try next.
        records += [
            common | {"method": RIVAL, "runs": k, "solves": 2 * k, "value": min(values[: k + 1])} for k in (1, 2)
        ]
    rows, plot = _summarize(records)
    on_root(problem.comm, write_study, folder, "Contaminant study", records, rows, [plot])
    return format_table(rows)


def _summarize(records: list[dict[str, Any]]) -> tuple[list[list[str]], Plot]:
    groups: dict[tuple[str, str, int], list[dict[str, Any]]] = {}
    for record in records:
        groups.setdefault(
            (f"{record['wind']} (J* = {record['optimum']:.4g})", record["method"], record["solves"]), []
        ).append(record)
    rows = [["wind", "method", "solves", "median J/J*", "worst", "median cut", "in 95 % intervals", "J/J* by seed"]]
    curves: dict[str, dict[str, list[tuple[float, ...]]]] = {}
    for (wind, method, solves), group in groups.items():
        ratios = np.array([(record["value"] or np.inf) / record["optimum"] for record in group])
        cuts = [1 - record["value"] / record["rom"] for record in group if record.get("rom")]
        inside = [flag for record in group for flag in record.get("inside", [])]
        shares = [
            f"{statistic(values):.0%}" if values else "" for statistic, values in ((np.median, cuts), (np.mean, inside))
        ]
        figures = [f"{value:.3f}" for value in (np.median(ratios), ratios.max())]
        rows.append([wind, method, str(solves), *figures, *shares, " ".join(f"{ratio:.2f}" for ratio in ratios)])
        curves.setdefault(wind, {}).setdefault(method, []).append(
            (solves, np.median(ratios), ratios.min(), ratios.max())
        )

    def draw(figure: Any) -> None:
        for axes, (wind, methods) in zip(
            figure.subplots(1, len(curves), sharey=True, squeeze=False)[0], curves.items(), strict=True
        ):
            for method, points in methods.items():
                solves, median, low, high = np.array(points).T
                axes.errorbar(solves, median, (median - low, high - median), fmt="o-", markersize=4, label=method)
            axes.set(title=wind, xlabel="full solves online", yscale="log", xticks=range(5))
        figure.axes[0].set_ylabel("J / J*")
        for setter in (axes.yaxis.set_major_formatter, axes.yaxis.set_minor_formatter):
            setter(lambda value, _: f"{value:g}" if f"{value:e}"[0] in "1235" else "")
        figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=4)

    caption = "Median and range over the seeds. An adjoint counts as one solve."
    return rows, Plot("Distance from the true optimum", caption, draw, 4.5)
