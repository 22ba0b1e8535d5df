"""Which training runs are made first, and how many may follow at reduced optima."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from hdsa_fe.errors import InputError
from hdsa_fe.fom.base import FullModel
from hdsa_fe.linalg.arrays import Array
from hdsa_fe.linalg.counts import whole_number
from hdsa_fe.rom.candidates import intrusive_reduction
from hdsa_fe.rom.reduction import Reduction
from hdsa_fe.spaces.parameters import Spread
from hdsa_fe.workflow.problem import Problem

#: The most training runs. Every reduction holds at least a matrix over all pairs of them.
MOST_RUNS = 20_000
#: Over a range, the default number of runs grows with at most this many parameters.
MOST_VARIED = 6
#: The most runs at the reduced optimum, and the fewest and the most of a design for a model that is regressed.
AT_OPTIMA, FEWEST_DESIGNED, MOST_DESIGNED = 8, 12, 32


class Design(NamedTuple):
    """(runs, decision size) decisions, each one's parameters if those vary, and the runs that are left for optima."""

    points: Array
    each_parameters: Array | None
    further: int


def designed_runs(model: FullModel) -> int:
    """Return the size of the training design when no reduction is named."""
    if (reduction := intrusive_reduction(model)) is not None:
        return reduction.default_runs
    return int(np.clip(2 * math.comb(model.decisions.size + 2, 2), FEWEST_DESIGNED, MOST_DESIGNED))


def check_runs(reduction: Reduction | None, model: FullModel, runs: int) -> None:
    """Refuse a number of runs that is too small."""
    if reduction is not None:
        reduction.check(model.space, model.decisions, runs)
    elif runs < (3 if intrusive_reduction(model) is None else 1):
        raise InputError(f"{runs} training runs are too few for any reduced model")


def training_points(problem: Problem, reduction: Reduction | None, runs: int | ArrayLike | None, seed: int) -> Array:
    """Return the (runs, decision size) decisions of the training runs: those given, or a design of that many."""
    model, decisions = problem.model, problem.model.decisions
    if runs is None:
        runs = designed_runs(model) if reduction is None else reduction.default_runs
    if isinstance(runs, int | np.integer):
        if runs > MOST_RUNS:
            raise InputError(f"{runs} training runs are more than the limit of {MOST_RUNS}")
        check_runs(reduction, model, int(runs))
        return decisions.design(int(runs), np.random.default_rng(seed)) if runs > 0 else np.empty((0, decisions.size))
    given = [decisions.flat(run, "a training decision") for run in runs]  # type: ignore[union-attr]
    points = np.reshape(given, (len(given), decisions.size))
    check_runs(reduction, model, len(points))
    return points


def _runs_at_optima(problem: Problem, reduction: Reduction | None, runs: Any) -> int:
    """Return how many runs may be made at reduced optima. They are part of a count that the user gives."""
    if problem.objective is None or not (reduction is None or reduction.is_greedy):
        return 0
    if runs is None:
        return AT_OPTIMA
    return int(np.clip(min(runs // 3, runs - 3), 0, AT_OPTIMA)) if isinstance(runs, int | np.integer) else 0


def central(model: FullModel, parameters: ArrayLike | Spread | None) -> Array | None:
    """Return the checked parameters, or those in the middle of a spread."""
    return model.checked_parameters(parameters.mean if isinstance(parameters, Spread) else parameters)


def training_design(
    problem: Problem, reduction: Reduction | None, runs: Any, parameters: ArrayLike | Spread | None, seed: int
) -> Design:
    """Take the arguments of `train`."""
    if np.isscalar(runs):
        runs = whole_number(runs, "runs")
    model = problem.model
    if (
        not isinstance(parameters, Spread)
        or (reduction is not None and reduction.default_runs == 0)
        or not np.ptp(parameters.range, axis=0).any()
    ):
        further = _runs_at_optima(problem, reduction, runs)
        return Design(
            training_points(problem, reduction, runs - further if further and runs else runs, seed), None, further
        )
    if reduction is not None and not reduction.takes_ranges:
        name = type(reduction).__name__
        raise InputError(f"a {name} cannot be trained over a range of parameters; leave the reduction to train")
    expected = reduction or intrusive_reduction(model) or Reduction
    if runs is None:
        varied = min(int(np.count_nonzero(np.ptp(parameters.range, axis=0))), MOST_VARIED)
        usual = designed_runs(model) if reduction is None else reduction.default_runs
        runs = usual + varied * expected.runs_per_parameter
    further = 0
    if isinstance(runs, int | np.integer) and problem.objective is not None and runs <= MOST_RUNS:
        further = max(min(int(runs * expected.greedy_share), int(runs) - 3), 0)
        runs -= further
    points = training_points(problem, reduction, runs, seed)
    drawn = parameters.draw(len(points), np.random.default_rng([seed, 1]))
    return Design(points, np.array([model.checked_parameters(row) for row in drawn]), further)
