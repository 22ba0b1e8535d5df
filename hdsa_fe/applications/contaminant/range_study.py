"""A surrogate over a range of winds: before any run, after one, through a shift, and for an ensemble."""

from __future__ import annotations

import copy
from collections.abc import Callable
from dataclasses import asdict, replace
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np

from hdsa_fe.applications.base import Application
from hdsa_fe.applications.contaminant.physics import TEST_WIND, TRAINING_WIND
from hdsa_fe.applications.contaminant.study import WINDS
from hdsa_fe.discrepancy.calibration import NORMAL
from hdsa_fe.errors import on_root
from hdsa_fe.files.tables import format_table
from hdsa_fe.linalg.arrays import Array
from hdsa_fe.optimization.full import FullProblem
from hdsa_fe.optimization.minimization import minimize
from hdsa_fe.report.output import write_study
from hdsa_fe.spaces.parameters import Members
from hdsa_fe.storage.ledger import Ledger
from hdsa_fe.workflow.online.plans import Replan
from hdsa_fe.workflow.runs import progress
from hdsa_fe.workflow.surrogate import Surrogate

#: The wind shifts from the paper's first to its second after this share of the duration.
SHIFT = 0.15
ENSEMBLE = (
    *((1.1, 1.5, 8, 50), (1.9, 1.2, 9, 60), (1.5, 1.9, 6, 35)),
    *((1.4, 0.8, 12, 70), (1.7, 1.5, 10, 45), (1.2, 1.1, 7, 80)),
)
RISK = 0.8


def range_study(application: Application, folder: Path, seeds: int, winds: list[Any] | None) -> str:
    """Run the study, or what is left of it; write it to the folder, and return its table. Collective."""
    problem, settings = application.problem, application.settings
    ledger = Ledger(folder / "pieces", problem.comm)
    model = problem.model

    @cache
    def surrogate(seed: int) -> Surrogate:
        variant = copy.copy(application)
        variant.settings = replace(settings, seed=seed)
        return variant.train()

    def optimum(wind: Array) -> dict[str, Any]:
        exact = FullProblem(model, application.objective(), wind)
        found = minimize(exact, surrogate(0).solve(wind).decision, tolerance=1e-3)
        return {"wind": wind, "value": found.value, "decision": found.decision}

    def in_wind(wind: Array, runs: int, seed: int) -> dict[str, Any]:
        key = problem.comm.bcast((model.fingerprint(wind), asdict(settings.physics)))
        best = ledger.entry(("optimum", key), partial(optimum, wind))
        result = surrogate(seed).solve(wind, runs).validate()
        spread = result.distribution
        assert spread is not None
        inside = np.abs(spread.coordinates(np.array(best["decision"]))) <= NORMAL * np.sqrt(np.diag(spread.covariance))
        return {
            "J/J*": result.objective_value / best["value"],
            "in 95 % intervals": inside.mean(),
            "seconds": result.seconds["online"],
        }

    def shifting(seed: int) -> dict[str, Any]:
        earlier = surrogate(seed).solve(TRAINING_WIND, 0)
        later = surrogate(seed).solve(Replan(earlier, SHIFT * model.space.times[-1], TEST_WIND)).validate()
        kept = later.objective(model.solve(earlier.decision, later.parameters), earlier.decision)
        return {"J": later.objective_value, "J of the plan kept": kept, "seconds": later.seconds["online"]}

    def for_members(risk: float, seed: int) -> dict[str, Any]:
        result = surrogate(seed).solve(Members(ENSEMBLE, risk=risk), len(ENSEMBLE)).validate()
        members = result.members
        assert members is not None
        plans = {"": members.values, " of the mean wind's plan": members.mean_plan_values}
        found = {
            f"{kind.__name__} J{name}": kind(values) for name, values in plans.items() for kind in (np.mean, np.max)
        }
        return found | {"seconds": result.seconds["online"]}

    cases: dict[str, Callable[[int], dict[str, Any]]] = {
        f"wind {','.join(f'{value:g}' for value in wind)}, {runs} runs": partial(in_wind, np.array(wind, float), runs)
        for wind in winds or WINDS
        for runs in (0, 1)
    }
    cases["shifting wind, 1 run"] = shifting
    cases |= {f"six winds, risk {risk:g}, 6 runs": partial(for_members, risk) for risk in (0.0, RISK)}
    plan = problem.comm.bcast((application.training_plan(), asdict(settings.physics), asdict(settings.method)))
    records = [
        {"case": name, "seed": seed, "figures": ledger.entry((plan, name, seed), partial(cases[name], seed))}
        for seed, name in progress([(seed, name) for seed in range(seeds) for name in cases], "cases", problem)
    ]
    rows = [["case", "figure", "median", "by seed"]]
    for name in cases:
        own = [record["figures"] for record in records if record["case"] == name]
        for figure in own[0]:
            values = [each[figure] for each in own]
            rows.append([name, figure, f"{np.median(values):.4g}", " ".join(f"{value:.4g}" for value in values)])
    on_root(problem.comm, write_study, folder, "Contaminant study over a range of winds", records, rows, [])
    return format_table(rows)
