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
from hdsa_fe.spaces.decisions import DecisionSpace
from hdsa_fe.spaces.numbers import Vector
from hdsa_fe.spaces.parameters import Spread
from hdsa_fe.workflow.problem import Problem

#: The most training runs. Every reduction holds at least a matrix over all pairs of them.
MOST_RUNS = 20_000
#: Over a range, the default number of runs grows with at most this many parameters.
MOST_VARIED = 6
#: The most runs at the reduced optimum, and the fewest and the most of a design for a model that is regressed.
AT_OPTIMA, FEWEST_DESIGNED, MOST_DESIGNED = 8, 12, 32
#: Beyond that, the design of a decision of up to the first number of entries has the second more runs than entries.
MOST_RESOLVED, SPARE = 200, 4
#: Over a range, such a problem gets this many times the runs.
OVER_A_RANGE = 1.5
#: The runs that surround the best one are this share of the training range away from it.
NEARBY = 0.2
#: Each knot of a time series also moves on its own, over this share of the training range.
JITTER = 0.5


class Design(NamedTuple):
    """(runs, decision size) decisions, each one's parameters if those vary, and the runs that are left for optima."""

    points: Array
    each_parameters: Array | None
    further: int


def resolves_slopes(model: FullModel, reduction: Reduction | None) -> bool:
    """Tell whether the design is to show the slope in every entry, which only runs can for a regression."""
    return reduction is None and intrusive_reduction(model) is None and model.decisions.size <= MOST_RESOLVED


def designed_runs(model: FullModel, resolves: bool) -> int:
    """Return the size of the training design when no reduction is named."""
    if (reduction := intrusive_reduction(model)) is not None:
        return reduction.default_runs
    usual = int(np.clip(2 * math.comb(model.decisions.size + 2, 2), FEWEST_DESIGNED, MOST_DESIGNED))
    return max(usual, model.decisions.size + SPARE) if resolves else usual


def _of_full_rank(decisions: DecisionSpace, points: Array, generator: np.random.Generator) -> Array:
    """Roughen a design whose smooth series or fields span too few directions."""
    extents = np.linalg.svd((points - points.mean(axis=0)) / decisions.width, compute_uv=False)
    if isinstance(decisions, Vector) or extents[min(len(points) - 1, decisions.freedom) - 1] > 0.02 * extents[0]:
        return points
    moved = points + JITTER * decisions.width * (generator.random(points.shape) - 0.5)
    return np.array([decisions.admissible(row) for row in np.clip(moved, decisions.low, decisions.high)])


def surrounding(decisions: DecisionSpace, center: Array) -> Array:
    """Return (count, decision size) decisions that each leave a flat one in one entry, towards the middle."""
    steps = NEARBY * decisions.width * np.where(2 * center > decisions.low + decisions.high, -1, 1)
    points = np.array([decisions.admissible(center + row) for row in np.diag(steps)])
    return points[[decisions.distance(point, center) > 0 for point in points]][: decisions.freedom]


def check_runs(reduction: Reduction | None, model: FullModel, runs: int) -> None:
    """Refuse a number of runs that is too small."""
    if reduction is not None:
        reduction.check(model.space, model.decisions, runs)
    elif runs < (3 if intrusive_reduction(model) is None else 1):
        raise InputError(f"{runs} training runs are too few for any reduced model")


def training_points(
    problem: Problem, reduction: Reduction | None, runs: int | ArrayLike | None, seed: int, is_former: bool = False
) -> Array:
    """Return the (runs, decision size) decisions of the training runs: those given, or a design of that many.

    `is_former` asks for the design of the release 6e9f06b, with which a stored campaign may have begun.
    """
    model, decisions = problem.model, problem.model.decisions
    resolves = resolves_slopes(model, reduction) and not is_former
    if runs is None:
        runs = designed_runs(model, resolves) if reduction is None else reduction.default_runs
    if isinstance(runs, int | np.integer):
        if runs > MOST_RUNS:
            raise InputError(f"{runs} training runs are more than the limit of {MOST_RUNS}")
        check_runs(reduction, model, int(runs))
        generator = np.random.default_rng(seed)
        points = decisions.design(int(runs), generator) if runs > 0 else np.empty((0, decisions.size))
        return _of_full_rank(decisions, points, generator) if resolves and runs > decisions.freedom else points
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
    problem: Problem,
    reduction: Reduction | None,
    runs: Any,
    parameters: ArrayLike | Spread | None,
    seed: int,
    is_former: bool = False,
) -> Design:
    """Take the arguments of `train`, and `is_former` as `training_points` does."""
    if np.isscalar(runs):
        runs = whole_number(runs, "runs")
    model = problem.model
    if (
        not isinstance(parameters, Spread)
        or (reduction is not None and reduction.default_runs == 0)
        or not np.ptp(parameters.range, axis=0).any()
    ):
        further = _runs_at_optima(problem, reduction, runs)
        if further and runs is None and resolves_slopes(model, reduction) and not is_former:
            runs = designed_runs(model, True) + further
            freedom = model.decisions.freedom
            if runs - further >= 2 * freedom + SPARE:  # there is room to show the slopes near the optimum too
                further += freedom
        return Design(
            training_points(problem, reduction, runs - further if further and runs else runs, seed, is_former),
            None,
            further,
        )
    if reduction is not None and not reduction.takes_ranges:
        name = type(reduction).__name__
        raise InputError(f"a {name} cannot be trained over a range of parameters; leave the reduction to train")
    expected = reduction or intrusive_reduction(model) or Reduction
    resolves = resolves_slopes(model, reduction) and not is_former
    if runs is None:
        varied = min(int(np.count_nonzero(np.ptp(parameters.range, axis=0))), MOST_VARIED)
        usual = designed_runs(model, resolves) if reduction is None else reduction.default_runs
        runs = max(usual + varied * expected.runs_per_parameter, int(OVER_A_RANGE * (usual + AT_OPTIMA)) * resolves)
    further, centered = 0, 0
    if isinstance(runs, int | np.integer) and runs <= MOST_RUNS:
        # Slopes are best seen where nothing else changes, so the runs that show them have the central parameters.
        if resolves and runs >= model.decisions.size + 2 + 2 * SPARE:
            centered = model.decisions.size + 2
        if problem.objective is not None:
            further = max(min(int(runs * expected.greedy_share), int(runs) - (centered + SPARE if centered else 3)), 0)
        runs -= further
    points = training_points(problem, reduction, runs, seed, is_former)
    drawn = [parameters.mean] * centered + list(
        parameters.draw(len(points) - centered, np.random.default_rng([seed, 1]))
    )
    return Design(points, np.array([model.checked_parameters(row) for row in drawn]), further)
