"""Score the defaults on outside simulators, beside a response matrix with Broyden's updates.

A figure is the share of the possible gain that was won, in per cent: 0 for keeping the optimum of the nominal
parameters, and 100 for the true optimum. The files are problems/cantera_furnace.py and pandapower_dispatch.py here.
Each needs its own simulator installed.
"""

import argparse
import runpy
import sys
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from types import SimpleNamespace

import numpy as np
from scipy.optimize import minimize

import hdsa_fe as hdsa
from hdsa_fe.files.tables import format_table

BUDGETS = (0, 1, 3, 10)
#: The step of the response matrix, as a share of each entry's range.
STEP = 0.02


class Simulator:
    """One file's problem, with decisions scaled to the unit cube."""

    def __init__(self, path: Path) -> None:
        self.file = SimpleNamespace(**runpy.run_path(str(path)))
        self.width, self.has_limit = self.file.HIGH - self.file.LOW, hasattr(self.file, "excess")

    def decision(self, unit: np.ndarray) -> np.ndarray:
        return (self.file.LOW + unit * self.width).reshape(self.file.SHAPE)

    def at(self, parameters: list[float]) -> Callable[[np.ndarray], np.ndarray]:
        return lambda unit: self.file.simulate(self.decision(unit), parameters)

    def optimum(self, states: Callable, start: np.ndarray, scheme: str = "3-point") -> SimpleNamespace:
        """Minimise by SLSQP with finite differences."""
        limits = [{"type": "ineq", "fun": lambda unit: -self.file.excess(states(unit))}] if self.has_limit else []
        return minimize(
            lambda unit: self.file.cost(states(unit), self.decision(unit)),
            start,
            method="SLSQP",
            jac=scheme,
            bounds=[(0, 1)] * len(start),
            constraints=limits,
            options={"ftol": 1e-9, "maxiter": 200, "finite_diff_rel_step": 1e-4},
        )

    def merit(self, decision: np.ndarray, states: np.ndarray, price: float) -> float:
        breach = max(self.file.excess(states).max() - self.file.TOLERANCE, 0.0) if self.has_limit else 0.0
        return self.file.cost(states, decision) + price * breach


def broyden(simulator: Simulator, plan: np.ndarray, parameters: list[float], price: float) -> Iterator[np.ndarray]:
    """Yield the rival's decision after 0, 1, 2, ... runs. It keeps its best run when a step has just failed."""
    nominal, states = simulator.at(simulator.file.NOMINAL), simulator.at(parameters)
    steps, base = np.where(plan > 0.5, -STEP, STEP), nominal(plan)
    matrix = np.stack([(nominal(plan + row) - base) / row.sum() for row in np.diag(steps)], axis=-1)
    yield (trial := plan)
    best, state, least = plan, base, np.inf
    while True:
        found, step = states(trial), trial - best
        if step @ step > 1e-16:
            matrix = matrix + (found - state - matrix @ step)[..., None] * step / (step @ step)
        if (merit := simulator.merit(simulator.decision(trial), found, price)) < least:
            best, state, least = trial, found, merit
        trial = simulator.optimum(lambda unit, m=matrix, b=best, s=state: s + m @ (unit - b), best).x
        yield trial if merit == least else best


def scored(simulator: Simulator, seeds: int) -> Iterator[list[str]]:
    """Yield the rival's row, and one for each kind of training."""
    file = simulator.file
    plan = simulator.optimum(simulator.at(file.NOMINAL), np.full(len(file.LOW), 0.5)).x
    optima = [simulator.optimum(simulator.at(each), plan) for each in file.SHIFTS]
    # A breach costs twice what it could gain.
    price = 2 * max(np.sum(np.abs(each.multipliers)) for each in optima)

    def share(number: int, decision: np.ndarray) -> float:
        kept, own = (
            simulator.merit(each, file.simulate(each, file.SHIFTS[number]), price)
            for each in (simulator.decision(plan), decision)
        )
        return 100 * (kept - own) / (kept - optima[number].fun)

    def cells(shares: list[list[float]]) -> list[str]:
        return [f"{np.median(each):.0f} ({min(each):.0f})" for each in np.transpose(shares)]

    shares = []
    for number, parameters in enumerate(file.SHIFTS):
        found = dict(zip(range(BUDGETS[-1] + 1), broyden(simulator, plan, parameters, price), strict=False))
        shares.append([share(number, simulator.decision(found[runs])) for runs in BUDGETS])
    yield ["response matrix", f"{len(plan) + 1}, given the plan", *cells(shares), "", "", ""]

    for name, trained in (("nominal", file.NOMINAL), ("a box", hdsa.Box(*file.BOX))):
        shares, inside, unwarned, seconds = [], [], 0, []
        for seed in range(seeds):
            surrogate = hdsa.train(file.build(), parameters=trained, seed=seed)
            for number, parameters in enumerate(file.SHIFTS):
                shares.append([])
                for runs in BUDGETS:
                    started, result = time.perf_counter(), surrogate.solve(parameters, runs)
                    seconds.append(time.perf_counter() - started)
                    value = file.cost(file.simulate(result.decision, parameters), result.decision)
                    shares[-1].append(share(number, result.decision))
                    inside.append(result.objective_interval[0] - 1e-9 <= value <= result.objective_interval[1] + 1e-9)
                    unwarned += shares[-1][-1] < -10 and not result.warnings
        rest = [f"{sum(inside)} of {len(inside)}", str(unwarned), f"{np.median(seconds):.2g} ({max(seconds):.2g})"]
        yield [name, str(len(surrogate.points)), *cells(shares), *rest]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("files", nargs="+", type=Path)
    parser.add_argument("--seeds", type=int, default=3)
    options = parser.parse_args()
    del sys.argv[1:]  # or PETSc would read them
    header = ["trained at", "offline runs", *(f"{runs} runs: median (worst)" for runs in BUDGETS)]
    header += ["J in interval", "worse than the plan, unwarned", "seconds online"]
    for path in options.files:
        print(path.stem, format_table([header, *scored(Simulator(path), options.seeds)]), sep="\n", flush=True)


if __name__ == "__main__":
    main()
