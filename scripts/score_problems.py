"""Score the default method on problem files, such as those in held_out/.

Each file defines model, objective, the parameters offline and online, and best: the least objective online.
The optimum itself is found once with the full model's adjoint, and kept in the output folder.
"""

import argparse
import runpy
import sys
from pathlib import Path

import numpy as np

import hdsa_fe as hdsa
from hdsa_fe.files.folders import content_digest
from hdsa_fe.files.tables import format_table


def true_optimum(case: dict, file: Path, folder: Path) -> np.ndarray:
    path = folder / f"{file.stem}-{content_digest(file)[:8]}.npy"
    if not path.is_file():
        decisions, full = case["model"].decisions, hdsa.FullProblem(case["model"], case["objective"], case["online"])
        folder.mkdir(parents=True, exist_ok=True)
        np.save(
            path, hdsa.minimize(full, (decisions.low + decisions.high) / 2, None, "quasi-newton", 1e-13, 1500).decision
        )
    return np.load(path)


def without_forms(model: hdsa.SteadyModel | hdsa.TransientModel) -> hdsa.ArrayModel:
    return hdsa.ArrayModel(lambda z, given: model.space.gather(model.solve(z, given)), model.space, model.decisions)


def score(result: hdsa.Result, best: float, optimum: np.ndarray) -> dict:
    value, spread = result.validate().objective_value, result.distribution
    errors, half_widths = np.abs(spread.coordinates(optimum)), 1.96 * np.sqrt(np.diag(spread.covariance))
    low, high = result.objective_interval
    return {
        "ratio": value / best,
        "worse": value > 1.02 * min(run.value for run in result.runs),
        "warned": bool(result.warnings),
        "widths": half_widths / np.maximum(errors, 1e-300),
        "inside": low - 1e-9 * abs(value) <= value <= high + 1e-9 * abs(value),
        "runs": (result.fom_runs["offline"], result.fom_runs["online"], result.fom_runs["adjoint"]),
    }


def row(name: str, budget: str, scores: list[dict]) -> list[str]:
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
        f"{sum(each['warned'] and each['ratio'] <= 1.05 for each in scores)}",
        f"{sum(not each['warned'] and (each['worse'] or each['ratio'] > 1.1) for each in scores)}",
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("files", nargs="+", type=Path)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--runs", type=int, nargs="+", default=[1, 3], help="the online budgets")
    parser.add_argument("--outside", action="store_true", help="hide the forms, as an outside simulator would")
    parser.add_argument("--out", type=Path, default=Path("out/optima"))
    arguments = parser.parse_args()
    del sys.argv[1:]  # PETSc would read them
    rows = [["problem", "budget", "median J/J*", "worst", "offline, online, linear solves", "covered", "width/error"]]
    rows[0] += ["J in interval", "needless warnings", "missing warnings"]
    everything = []
    for file in arguments.files:
        case = runpy.run_path(str(file))
        optimum = true_optimum(case, file, arguments.out)
        problem = hdsa.Problem(without_forms(case["model"]) if arguments.outside else case["model"], case["objective"])
        surrogates = [hdsa.train(problem, parameters=case["offline"], seed=seed) for seed in range(arguments.seeds)]
        for budget in arguments.runs:
            scores = [score(each.solve(case["online"], budget), case["best"], optimum) for each in surrogates]
            rows.append(row(file.stem, str(budget), scores))
            everything += scores
            print(*rows[-1], sep=" | ", file=sys.stderr, flush=True)
    print(format_table([*rows, row("all", "", everything)]))


if __name__ == "__main__":
    main()
