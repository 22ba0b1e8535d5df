"""Score results against the optimum of the full model, which is found once with its adjoint and then kept."""

import time
from pathlib import Path
from types import SimpleNamespace

import numpy as np
from tuning import Case

import hdsa_fe as hdsa
from hdsa_fe.linalg.arrays import digest


class Mean:
    """The mean of several full problems."""

    def __init__(self, problems: list[hdsa.FullProblem]) -> None:
        self.problems, self.decisions = problems, problems[0].decisions

    def at(self, decision: np.ndarray) -> SimpleNamespace:
        values, gradients = zip(
            *((p.value, p.gradient) for p in (each.at(decision) for each in self.problems)), strict=True
        )
        return SimpleNamespace(decision=decision, value=np.mean(values), gradient=np.mean(gradients, axis=0))


def true_optimum(case: Case, parameters: object, folder: Path, tolerance: float = 1e-13) -> tuple[np.ndarray, float]:
    """Return the flat decision and the value. The file's name holds a hash of the model and of a value."""
    model, decisions = case.model, case.model.decisions
    each = parameters.values if isinstance(parameters, hdsa.Members) else [parameters]
    problems = [hdsa.FullProblem(model, case.objective, values) for values in each]
    full, start = problems[0] if len(problems) == 1 else Mean(problems), (decisions.low + decisions.high) / 2
    key = digest([model.fingerprint(problem.parameters) for problem in problems], f"{full.at(start).value:.8g}")
    if not (path := folder / f"{key}.npz").is_file():
        found = hdsa.minimize(full, start, None, "quasi-newton", tolerance, 1500)
        folder.mkdir(parents=True, exist_ok=True)
        np.savez(draft := path.with_suffix(".draft.npz"), decision=found.decision, value=found.value)
        draft.replace(path)
    with np.load(path) as stored:
        return stored["decision"], float(stored["value"])


def without_forms(model: hdsa.FullModel) -> hdsa.ArrayModel:
    """Return the model as an outside simulator would be seen."""
    return hdsa.ArrayModel(lambda z, given: model.space.gather(model.solve(z, given)), model.space, model.decisions)


def score(surrogate: hdsa.Surrogate, parameters: object, budget: int, optimum: tuple[np.ndarray, float]) -> dict:
    """Solve, validate, and compare the result with the optimum."""
    started = time.process_time()
    result = surrogate.solve(parameters, budget)
    seconds, spread = time.process_time() - started, result.distribution
    value, (low, high) = result.validate().objective_value, result.objective_interval
    errors, half_widths = np.abs(spread.coordinates(optimum[0])), 1.96 * np.sqrt(np.diag(spread.covariance))
    return {
        "ratio": value / optimum[1],
        "worse": result.members is None and value > 1.02 * min((run.value for run in result.runs), default=np.inf),
        "warnings": list(result.warnings),
        "widths": (half_widths / np.maximum(errors, 1e-300)).tolist(),
        "inside": bool(low - 1e-9 * abs(value) <= value <= high + 1e-9 * abs(value)),
        "runs": [result.fom_runs[kind] for kind in ("offline", "online", "adjoint")],
        "seconds": seconds,
    }


HEADER = [
    *("problem", "budget", "median J/J*", "worst", "offline, online, linear solves", "covered", "width/error"),
    *("J in interval", "needless warnings", "missing warnings"),
]


def row(name: str, budget: str, scores: list[dict]) -> list[str]:
    """Return a line of the table. A warning is needless within 1.05 J*, and missing beyond 1.1."""
    ratios, widths = [each["ratio"] for each in scores], np.concatenate([each["widths"] for each in scores])
    return [
        name,
        budget,
        f"{np.median(ratios):.4f}",
        f"{max(ratios):.4f}",
        " ".join(f"{count:g}" for count in np.median([each["runs"] for each in scores], axis=0)),
        f"{np.mean(widths >= 1):.0%}" if len(widths) else "",
        f"{np.median(widths):.1f}" if len(widths) else "",
        f"{sum(each['inside'] for each in scores)} of {len(scores)}",
        str(sum(bool(each["warnings"]) and each["ratio"] <= 1.05 for each in scores)),
        str(sum(not each["warnings"] and (each["worse"] or each["ratio"] > 1.1) for each in scores)),
    ]


def rows(records: list[dict]) -> list[list[str]]:
    """Return the table of a part: a line for each problem and budget, and one for all."""
    keys = dict.fromkeys((each["problem"], each["budget"]) for each in records)
    lines = [
        row(name, str(budget), [each for each in records if (each["problem"], each["budget"]) == (name, budget)])
        for name, budget in keys
    ]
    return [HEADER, *lines, row("all", "", records)]
