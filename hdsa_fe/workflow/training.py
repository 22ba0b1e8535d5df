"""The offline phase."""

from __future__ import annotations

import shutil
import tempfile
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from hdsa_fe.errors import HdsaError, InputError, on_root, warn
from hdsa_fe.files.runs import Trajectories, write_run
from hdsa_fe.files.snapshots import load_trajectory
from hdsa_fe.files.storage import PathLike
from hdsa_fe.linalg.arrays import Array, digest
from hdsa_fe.linalg.memory import check_memory
from hdsa_fe.optimization.reduced import ReducedProblem
from hdsa_fe.rom.base import Reduction, TrainingSet
from hdsa_fe.workflow.method import Method
from hdsa_fe.workflow.problem import Problem
from hdsa_fe.workflow.records import TrainingRecord
from hdsa_fe.workflow.runs import Runner
from hdsa_fe.workflow.surrogate import Surrogate
from hdsa_fe.workflow.trained import reduced_optimum

#: Training runs larger than this in all, in bytes on a rank, go to disk.
HELD_IN_MEMORY = 2**27
#: The most training runs. Every reduction holds at least a matrix over all pairs of them.
MOST_RUNS = 20_000


def training_points(problem: Problem, reduction: Reduction, runs: int | ArrayLike | None, seed: int) -> Array:
    """Return the (runs, decision size) decisions of the training runs: those given, or a design of that many."""
    decisions = problem.model.decisions
    if not isinstance(seed, int | np.integer) or seed < 0:
        raise InputError(f"the seed must be a whole number that is not negative, got {seed!r}")
    runs = reduction.default_runs if runs is None else runs
    if isinstance(runs, int | np.integer):
        if runs > MOST_RUNS:
            raise InputError(f"{runs} training runs are more than the limit of {MOST_RUNS}")
        reduction.check(problem.model.space, decisions, int(runs))
        return decisions.design(int(runs), np.random.default_rng(seed)) if runs > 0 else np.empty((0, decisions.size))
    points = np.array([decisions.flat(run, "a training decision") for run in runs])  # type: ignore[union-attr]
    reduction.check(problem.model.space, decisions, len(points))
    return points


@contextmanager
def _folder(problem: Problem, store: PathLike | None, runs: int) -> Iterator[Path | None]:
    """Yield the store, a temporary one if the runs are too large to hold, or None."""
    space = problem.model.space
    if store is not None or 8 * runs * len(space.times) * space.size / space.comm.size < HELD_IN_MEMORY:
        yield None if store is None else Path(store)
        return
    # Several machines share the working directory, but rarely the temporary one.
    parent = "." if problem.comm.size > 1 else None
    folder = Path(on_root(problem.comm, tempfile.mkdtemp, "", "hdsa-fe-runs-", parent))
    try:
        yield folder
    finally:
        on_root(problem.comm, shutil.rmtree, folder)


def _given(problem: Problem, points: Array, snapshots: Sequence[Any], folder: Path | None) -> Trajectories:
    """Read the user's own results; with a folder, keep them there and not in memory."""
    if isinstance(snapshots, Trajectories):
        return snapshots
    space = problem.model.space
    items: list[Array | Path] = []
    for index, (point, source) in enumerate(zip(points, snapshots, strict=True)):
        trajectory = load_trajectory(source, space)
        if folder is None:
            items.append(trajectory)
            continue
        path = folder / f"given-{problem.across.rank}-{index}.h5"
        write_run(path, space, point, trajectory)
        items.append(path)
    return Trajectories(space, items)


def _finished(runner: Runner, reduction: Reduction, points: Array, seed: int, verbose: bool) -> TrainingSet:
    """Make the training runs. A few that diverge are left out, since the others are paid for."""
    model = runner.problem.model
    outcomes = runner.attempt(points, "training runs" if verbose else "", keep=False, patient=False)
    failures = [outcome for outcome in outcomes if isinstance(outcome, HdsaError)]
    good = [not isinstance(outcome, HdsaError) for outcome in outcomes]
    if 2 * len(failures) > len(points):
        raise failures[0]
    if failures:
        try:
            reduction.check(model.space, model.decisions, sum(good))
        except InputError:
            raise failures[0] from None
        warn(
            f"{len(failures)} of {len(points)} training runs failed, and are left out: {failures[0]}",
            runner.problem.comm,
        )
    items = [outcome for outcome in outcomes if not isinstance(outcome, HdsaError)]
    return TrainingSet(
        model.space, model.decisions, points[np.array(good, dtype=bool)], Trajectories(model.space, items), seed
    )


def train(
    problem: Problem,
    reduction: Reduction,
    runs: int | ArrayLike | None = None,
    parameters: ArrayLike | None = None,
    *,
    seed: int = 0,
    store: PathLike | None = None,
    snapshots: Sequence[Any] | None = None,
    method: Method = Method(),
    verbose: bool = False,
) -> Surrogate:
    """Run the full model, learn a reduced one, and find its optimum if the objective is known. Collective.

    Parameters
    ----------
    problem
    reduction
        For example `OperatorInference()`.
    runs
        How many training runs to design, or their decisions. The default is the reduction's.
    parameters
        The model parameters expected online, such as the forecast wind.
    seed
    store
        A folder for the runs. Training that is started again takes the finished ones from there.
    snapshots
        Results that exist already, one for each of the decisions in `runs`: whole arrays or files
        (see `load_trajectory`). The full model is then not called.
    method
        The surrogate's default for `solve`.
    verbose
        Show progress.
    """
    started, model = time.perf_counter(), problem.model
    space, values = model.space, model.checked_parameters(parameters)
    if snapshots is not None and (np.ndim(runs) == 0 or len(runs) != len(snapshots)):  # type: ignore[arg-type]
        raise InputError("with snapshots, runs must list the decision of each")
    points = training_points(problem, reduction, runs, seed)
    check_memory(space.local_size, len(space.times), problem.comm)
    with _folder(problem, store if snapshots is None else None, len(points)) as folder:
        runner = Runner(problem, values, folder if snapshots is None else None)
        if snapshots is None:
            training = _finished(runner, reduction, points, seed, verbose)
        else:
            training = TrainingSet(space, model.decisions, points, _given(problem, points, snapshots, folder), seed)
        reduced = reduction.fit(training)
    optimum = None
    if problem.objective is not None:
        optimum = reduced_optimum(ReducedProblem(reduced, problem.objective.at(values)), method)
    record: TrainingRecord = {
        "seed": int(seed),
        "runs": len(points),
        "reused": runner.reused,
        "seconds": time.perf_counter() - started,
        "seconds_per_run": runner.seconds / max(-(-runner.solved // problem.across.size), 1),
        "bounds": digest(model.decisions.lower, model.decisions.upper),
        "training_range": [model.decisions.low.tolist(), model.decisions.high.tolist()],
    }
    return Surrogate(problem, reduced, reduction.kind, training.points, values, optimum, method, record)
