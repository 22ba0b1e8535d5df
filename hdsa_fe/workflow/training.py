"""The offline phase."""

from __future__ import annotations

import shutil
import sys
import tempfile
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from hdsa_fe.errors import DivergenceError, HdsaError, InputError, SimulatorError, on_root, warn
from hdsa_fe.files.runs import Trajectories, write_run
from hdsa_fe.files.snapshots import load_trajectory
from hdsa_fe.files.storage import PathLike
from hdsa_fe.fom.base import FullModel
from hdsa_fe.fom.derived import JointModel
from hdsa_fe.fom.forms.base import FormModel
from hdsa_fe.linalg.arrays import Array, digest
from hdsa_fe.linalg.memory import check_memory
from hdsa_fe.rom.base import Reduction, TrainingSet
from hdsa_fe.rom.projection.model import ProjectedModel
from hdsa_fe.rom.projection.recipe import Projection
from hdsa_fe.rom.ranges import OverRange
from hdsa_fe.rom.simplified import SimplifiedPhysics
from hdsa_fe.spaces.parameters import Joint, Uncertain
from hdsa_fe.workflow.choice import AT_OPTIMA, Candidate, Trainer, designed_runs
from hdsa_fe.workflow.method import Method
from hdsa_fe.workflow.problem import Problem
from hdsa_fe.workflow.records import TrainingRecord
from hdsa_fe.workflow.runs import Runner
from hdsa_fe.workflow.surrogate import Surrogate
from hdsa_fe.workflow.trained import SMALL_STEP

#: Training runs larger than this in all, in bytes on a rank, go to disk.
HELD_IN_MEMORY = 2**27
#: The most training runs. Every reduction holds at least a matrix over all pairs of them.
MOST_RUNS = 20_000
#: The runs that each uncertain parameter adds to the default design.
RUNS_PER_PARAMETER = 6


def _check(reduction: Reduction | None, model: FullModel, runs: int) -> None:
    if reduction is not None:
        reduction.check(model.space, model.decisions, runs)
    elif runs < (1 if isinstance(model, FormModel) else 3):
        raise InputError(f"{runs} training runs are too few for any reduced model")


def training_points(problem: Problem, reduction: Reduction | None, runs: int | ArrayLike | None, seed: int) -> Array:
    """Return the (runs, decision size) decisions of the training runs: those given, or a design of that many."""
    model, decisions = problem.model, problem.model.decisions
    if not isinstance(seed, int | np.integer) or seed < 0:
        raise InputError(f"the seed must be a whole number that is not negative, got {seed!r}")
    if runs is None:
        runs = designed_runs(model) if reduction is None else reduction.default_runs
    if isinstance(runs, int | np.integer):
        if runs > MOST_RUNS:
            raise InputError(f"{runs} training runs are more than the limit of {MOST_RUNS}")
        _check(reduction, model, int(runs))
        return decisions.design(int(runs), np.random.default_rng(seed)) if runs > 0 else np.empty((0, decisions.size))
    points = np.array([decisions.flat(run, "a training decision") for run in runs])  # type: ignore[union-attr]
    _check(reduction, model, len(points))
    return points


def _runs_at_optima(problem: Problem, reduction: Reduction | None, runs: Any) -> int:
    """Return how many runs may be made at reduced optima. They are part of a count that the user gives."""
    if problem.objective is None or not (reduction is None or isinstance(reduction, Projection)):
        return 0
    if runs is None:
        return AT_OPTIMA
    return int(np.clip(min(runs // 3, runs - 3), 0, AT_OPTIMA)) if isinstance(runs, int | np.integer) else 0


def _run_near(runner: Runner, decision: Array) -> tuple[Array, Array]:
    """Run at an optimum, or take a stored run that only rounding has put elsewhere."""
    stored = None if runner.store is None else runner.store.nearest(decision)
    if stored is not None and runner.problem.model.decisions.distance(stored, decision) < SMALL_STEP:
        decision = stored
    try:
        return decision, runner.run([decision])[0]
    except SimulatorError as error:  # the design has run, so the decision is at fault
        raise DivergenceError(str(error)) from error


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


def _finished(runner: Runner, reduction: Reduction | None, points: Array, seed: int, verbose: bool) -> TrainingSet:
    """Make the training runs. A few that diverge are left out, since the others are paid for."""
    model = runner.problem.model
    outcomes = runner.attempt(points, "training runs" if verbose else "", keep=False, patient=False)
    failures = [outcome for outcome in outcomes if isinstance(outcome, HdsaError)]
    good = [not isinstance(outcome, HdsaError) for outcome in outcomes]
    if 2 * len(failures) > len(points):
        raise failures[0]
    if failures:
        try:
            _check(reduction, model, sum(good))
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


class Range(NamedTuple):
    """Training over a range of parameters, as training on the decision and the parameters together."""

    problem: Problem
    reduction: OverRange
    runs: int | ArrayLike

    @classmethod
    def of(cls, problem: Problem, reduction: Reduction | None, runs: Any, uncertain: Uncertain) -> Range:
        """Take the arguments of `train`."""
        model = JointModel(problem.model, Joint(problem.model.decisions, uncertain))
        if isinstance(reduction, Projection):
            reduction.check_model(problem.model, problem.model.checked_parameters(uncertain.mean))
        if runs is None:
            usual = designed_runs(problem.model) if reduction is None else reduction.default_runs
            runs = usual + RUNS_PER_PARAMETER * int(uncertain.free.sum())
        return cls(Problem(model, None, problem.ensemble), OverRange(reduction), runs)

    def narrowed(self, joint: Surrogate, problem: Problem) -> Surrogate:
        """Return what was trained as a surrogate of the problem itself."""
        space, record = self.problem.model.decisions, joint.record.copy()
        assert isinstance(space, Joint)
        record["training_range"] = [space.inner.low.tolist(), space.inner.high.tolist()]
        record["parameter_range"] = space.uncertain.range.reshape(2, -1).tolist()
        kind = Projection.kind if isinstance(joint.model, ProjectedModel) else joint.kind
        mean, points = problem.model.checked_parameters(space.uncertain.mean), joint.points[:, : space.inner.size]
        return replace(joint, problem=problem, kind=kind, points=points, parameters=mean, record=record)


def train(
    problem: Problem,
    reduction: Reduction | None = None,
    runs: int | ArrayLike | None = None,
    parameters: ArrayLike | Uncertain | None = None,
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
        For example `OperatorInference()`. By default one is chosen, and `Surrogate.choice` says which and why.
    runs
        How many training runs to design, or their decisions. The default is the reduction's. If it is
        chosen or a `Projection`, up to a third of them, or 8 more by default, are made at the reduced optimum.
    parameters
        The model parameters expected online, such as the forecast wind. If they are `Uncertain`, the runs cover two
        standard deviations to either side; each row of `runs` then ends with the parameters that vary.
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
    if isinstance(parameters, Uncertain) and not isinstance(reduction, SimplifiedPhysics):
        whole = Range.of(problem, reduction, runs, parameters)
        options: dict[str, Any] = {"seed": seed, "store": store, "method": method, "verbose": verbose}
        return whole.narrowed(train(*whole, snapshots=snapshots, **options), problem)
    started, model = time.perf_counter(), problem.model
    parameters = parameters.mean if isinstance(parameters, Uncertain) else parameters
    space, values = model.space, model.checked_parameters(parameters)
    if snapshots is not None and (np.ndim(runs) == 0 or len(runs) != len(snapshots)):  # type: ignore[arg-type]
        raise InputError("with snapshots, runs must list the decision of each")
    if problem.objective is not None:
        method.check(problem.objective)
    further = _runs_at_optima(problem, reduction, runs)
    points = training_points(problem, reduction, runs - further if further and runs else runs, seed)  # type: ignore[operator]
    if isinstance(reduction, Projection):
        reduction.check_model(model, values)
    check_memory(space.local_size, len(space.times), problem.comm)
    with _folder(problem, store if snapshots is None else None, len(points)) as folder:
        runner = Runner(problem, values, folder if snapshots is None else None)
        if snapshots is None:
            training = _finished(runner, reduction, points, seed, verbose)
        else:
            training = TrainingSet(space, model.decisions, points, _given(problem, points, snapshots, folder), seed)
        objective = None if problem.objective is None else problem.objective.at(values)
        training = replace(training, model=model, parameters=values)
        trainer = Trainer(training, objective, method, partial(_run_near, runner), further, problem.comm)
        if reduction is None:
            chosen, reason = trainer.chosen()
        else:
            chosen, reason = trainer.improved(Candidate("", reduction, reduction.fit(training))), None
    record: TrainingRecord = {
        "seed": int(seed),
        "runs": len(points) + further - trainer.budget,
        "reused": runner.reused,
        "seconds": time.perf_counter() - started,
        "seconds_per_run": runner.seconds / max(-(-runner.solved // problem.across.size), 1),
        "bounds": digest(model.decisions.lower, model.decisions.upper),
        "training_range": [model.decisions.low.tolist(), model.decisions.high.tolist()],
    }
    if isinstance(chosen.model, ProjectedModel):
        record["adjoints"] = chosen.model.equations.linearizer.solves
    if reason is not None:
        record["choice"] = reason
    kind, points = chosen.recipe.kind, trainer.training.points
    surrogate = Surrogate(problem, chosen.model, kind, points, values, chosen.optimum, method, record)
    if verbose and reason is not None and problem.comm.rank == 0:
        print(f"reduced model: {surrogate.choice}", file=sys.stderr)
    return surrogate
