"""Print the accuracy scores of the default method.

forms        the tuning and the held-out problems, trained at one set of parameters
range        the same, trained over a box, and solved with no run
outside      some of them with their forms hidden, as an outside simulator's are
members      one decision for four sets of parameters, with and without the forms
contaminant  the shipped contaminant problem in three winds, as the command solves it
projected    the same with no reduction named, where the basis is far from complete
twins        the wildfire's twin experiments on two real landscapes, if those are at hand
"""

import argparse
import runpy
import sys
from collections.abc import Callable, Iterator
from functools import cache, partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import optima
import tuning
import twins
from tuning import Case

import hdsa_fe as hdsa
from hdsa_fe.cli.loading import build
from hdsa_fe.files.storage import write_json
from hdsa_fe.files.tables import format_table

HERE = Path(__file__).parent
PARTS = ("forms", "range", "outside", "members", "contaminant", "projected", "twins")
OUTSIDE = ("fisher", "heated_flow", "two_halves", "thermal_block", "inlet", "gusts", "torch_path")
MEMBERS = ("heated_flow", "thermal_block", "inlet")
WINDS = ((1.5, 1.5, 8, 50), (1.8, 0.8, 13, 70), (1.2, 2.0, 5, 40))


class Trial(NamedTuple):
    """A problem, how a seed trains it, and what it is solved for."""

    name: str
    case: Case
    train: Callable[[int], hdsa.Surrogate]
    parameters: object
    budgets: tuple[int, ...]
    tolerance: float = 1e-13


def from_file(path: Path) -> Case:
    """Read a file that defines model, objective, offline and online."""
    found = runpy.run_path(str(path))
    return Case(*(found[name] for name in Case._fields))


def all_problems() -> dict[str, Callable[[], Case]]:
    held_out = {path.stem: partial(from_file, path) for path in sorted(HERE.glob("held_out/*.py"))}
    return {name: cache(make) for name, make in ({make.__name__: make for make in tuning.PROBLEMS} | held_out).items()}


def trainer(case: Case, parameters: object, hidden: bool = False) -> Callable[[int], hdsa.Surrogate]:
    problem = hdsa.Problem(optima.without_forms(case.model) if hidden else case.model, case.objective)
    return lambda seed: hdsa.train(problem, parameters=parameters, seed=seed)


def trials(part: str, problems: dict[str, Callable[[], Case]], are_chosen: bool) -> Iterator[Trial]:
    """Yield the trials of a part. Problems that the user has chosen all take part."""
    if part in ("contaminant", "projected"):
        problem, offline = (application := build("contaminant", {})).problem, application.training_parameters
        inferred = cache(lambda seed: build("contaminant", {"seed": seed}).train())
        projected = cache(trainer(Case(problem.model, problem.objective, offline, None), offline))
        train, budgets = (inferred, (1, 3)) if part == "contaminant" else (projected, (1, 2))
        for wind in WINDS:
            yield Trial(
                f"wind {wind}", Case(problem.model, problem.objective, offline, wind), train, wind, budgets, 1e-6
            )
        return
    usual = {"outside": OUTSIDE, "members": MEMBERS}.get(part, problems)
    for name in problems if are_chosen else usual:
        case = problems[name]()
        ends = np.reshape([case.offline, case.online], (2, -1)).astype(float)
        if part == "forms":
            yield Trial(name, case, trainer(case, case.offline), case.online, (0, 1, 3))
        elif part == "range":
            margin = np.minimum(np.ptp(ends, axis=0) / 5, np.abs(ends).min(axis=0) / 2)
            box = hdsa.Box(ends.min(axis=0) - margin, ends.max(axis=0) + margin)
            yield Trial(name, case, trainer(case, box), case.online, (0,))
        elif part == "outside":
            yield Trial(name, case, trainer(case, case.offline, hidden=True), case.online, (1, 3, 10))
        else:
            members = hdsa.Members(np.linspace(*ends, 5)[1:])
            for label, hidden in ((name, False), (f"{name}, hidden", True)):
                yield Trial(label, case, trainer(case, case.offline, hidden), members, (2, 4, 12), 1e-10)


def records(trial: Trial, seeds: int, folder: Path) -> Iterator[dict]:
    optimum = optima.true_optimum(trial.case, trial.parameters, folder / "optima", trial.tolerance)
    for seed in range(seeds):
        surrogate = trial.train(seed)
        for budget in trial.budgets:
            found = optima.score(surrogate, trial.parameters, budget, optimum)
            print(f"{trial.name}, seed {seed}, budget {budget}: {found['ratio']:.4f}", file=sys.stderr, flush=True)
            yield {"problem": trial.name, "budget": budget, "seed": seed} | found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    add = parser.add_argument
    add("parts", nargs="*", metavar="PART", help="the default is all")
    add("--problems", nargs="+", default=[], help="names, or files that define model, objective, offline and online")
    add("--seeds", type=int, default=2)
    add("--landscapes", type=Path, default=HERE.parents[2] / "shared/wildfire/data/landscapes", metavar="DIR")
    add("--keep", action="store_true", help="use the flow maps that an earlier call has trained")
    add("--out", type=Path, default=Path("out/scores"), metavar="DIR", help="for the optima, the fires and the records")
    arguments = parser.parse_args()
    del sys.argv[1:]  # PETSc would read them
    known, parts = all_problems(), arguments.parts or PARTS
    unknown = [name for name in arguments.problems if name not in known and not Path(name).is_file()]
    if unknown := [*unknown, *(part for part in parts if part not in PARTS)]:
        parser.error(f"there is no {unknown[0]}; the parts are {PARTS}, and the problems {tuple(known)}")
    if "twins" in parts and not arguments.landscapes.is_dir():
        advice = "name the folder of the real landscapes with --landscapes; see docs/results.md"
        if arguments.parts:
            parser.error(f"twins: {advice}")
        print(f"The twins are left out. For them, {advice}\n", flush=True)
        parts = [part for part in parts if part != "twins"]
    chosen = {Path(name).stem: known.get(name) or cache(partial(from_file, Path(name))) for name in arguments.problems}
    for part in parts:
        if part != "twins":
            each = trials(part, chosen or known, bool(chosen))
            found = [record for trial in each for record in records(trial, arguments.seeds, arguments.out)]
        else:
            found = list(twins.records(arguments.landscapes, arguments.out, arguments.keep))
        write_json(arguments.out / f"{part}.json", {"records": found})
        print(f"{part}\n{format_table((twins if part == 'twins' else optima).rows(found))}\n", flush=True)


if __name__ == "__main__":
    main()
