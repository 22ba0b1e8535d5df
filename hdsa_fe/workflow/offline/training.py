"""The offline phase."""

from __future__ import annotations

import shutil
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from hdsa_fe.errors import HdsaError, InputError, on_root, warn
from hdsa_fe.files.runs import Trajectories, write_run
from hdsa_fe.files.snapshots import load_trajectory
from hdsa_fe.files.storage import PathLike
from hdsa_fe.linalg.arrays import Array, digest
from hdsa_fe.linalg.counts import whole_number
from hdsa_fe.linalg.memory import check_memory
from hdsa_fe.optimization.choice import SMALL_FIELD
from hdsa_fe.optimization.functionals import NEEDS_STATES, is_functional
from hdsa_fe.optimization.offline import marks_of_sum, prepare
from hdsa_fe.rom.base import ReducedModel
from hdsa_fe.rom.projection.recipe import Projection
from hdsa_fe.rom.ready import as_reduction
from hdsa_fe.rom.reduction import Reduction, TrainingSet
from hdsa_fe.spaces.fields import Field
from hdsa_fe.spaces.parameters import Members, Spread
from hdsa_fe.workflow.full_steps import can_take_steps
from hdsa_fe.workflow.method import Method
from hdsa_fe.workflow.narration import narrated, say
from hdsa_fe.workflow.offline.candidate import Candidate
from hdsa_fe.workflow.offline.design import Design, central, check_runs, training_design
from hdsa_fe.workflow.offline.fields import trained_for_field
from hdsa_fe.workflow.offline.greedy import GreedyTrainer
from hdsa_fe.workflow.offline.receding import rolled_on
from hdsa_fe.workflow.offline.rehearsal import rehearse
from hdsa_fe.workflow.offline.selection import Supplier, Trainer
from hdsa_fe.workflow.offline.slopes import vet
from hdsa_fe.workflow.problem import Problem
from hdsa_fe.workflow.records import empty_record
from hdsa_fe.workflow.runs import Outcome, Runner
from hdsa_fe.workflow.surrogate import Surrogate

#: Training runs larger than this in all, in bytes on a rank, go to disk.
HELD_IN_MEMORY = 2**27


def _supplied(runner: Runner, points: Array, each: Sequence[Any]) -> tuple[Array, list[Outcome]]:
    """Run at optima, or take stored runs that only rounding has put elsewhere."""
    points = np.array(list(map(runner.near, points, each)))
    return points, runner.attempt(points, keep=False, each_parameters=each)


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


def _finished(runner: Runner, reduction: Reduction | None, design: Design, seed: int, verbose: bool) -> TrainingSet:
    """Make the training runs. A few that fail are left out, since the others are paid for."""
    model, (points, each, _) = runner.problem.model, design
    outcomes = runner.attempt(points, "training runs" if verbose else "", False, False, each)
    failures = [outcome for outcome in outcomes if isinstance(outcome, HdsaError)]
    good = [not isinstance(outcome, HdsaError) for outcome in outcomes]
    if 2 * len(failures) > len(points):
        raise failures[0]
    if failures:
        try:
            check_runs(reduction, model, sum(good))
        except InputError:
            raise failures[0] from None
        warn(
            "failed_run",
            f"{len(failures)} of {len(points)} training runs failed, and are left out: {failures[0]}",
            runner.problem.comm,
        )
    items = [outcome for outcome in outcomes if not isinstance(outcome, HdsaError)]
    kept = np.array(good, dtype=bool)
    runs = Trajectories(model.space, items)
    return TrainingSet(
        model.space, model.decisions, points[kept], runs, seed, each_parameters=each if each is None else each[kept]
    )


def fitted(
    problem: Problem,
    training: TrainingSet,
    reduction: Reduction | None,
    parameters: ArrayLike | Spread | None,
    method: Method,
    run: Supplier,
    further: int,
    runs: Any = (),
    roll_on: Callable[[ReducedModel, TrainingSet], tuple[ReducedModel, int]] | None = None,
) -> Surrogate:
    """Learn from the design's runs, and from up to `further` more. The record lacks what the runs cost. Collective.

    `runs` is the argument of `train`, if that makes the runs itself. `roll_on` adds those of a receding horizon.
    """
    model = problem.model
    values = central(problem.model, parameters)
    objective = None if problem.objective is None else problem.objective.at(values)
    training, designed = replace(training, model=model, parameters=values), len(training.points)
    if isinstance(parameters, Spread) and training.each_parameters is not None:
        training = replace(training, spread=parameters)
    earlier_solves = model.linear_solves
    # A design's decisions are rougher than optima. If runs are made at those, they show whether a doubt holds there.
    in_design = dict(model.doubts)
    earlier_calls = problem.comm.allreduce(model.calls)
    model.doubts.clear()
    say(f"fitting the reduced model to {designed} runs")
    arguments = training, objective, method, run, further, problem.comm
    if training.spread is not None:
        trainer: Trainer = GreedyTrainer(*arguments, spread=training.spread, designed=designed)
    else:
        trainer = Trainer(*arguments)
    for_field = None
    if reduction is None and np.ndim(runs) == 0 and can_take_steps(problem, objective):
        for_field = trained_for_field(problem, trainer, is_capped=runs is not None)
        chosen, reason = for_field.candidate, for_field.reason
    elif reduction is None:
        chosen, reason = trainer.chosen()
    else:
        chosen = trainer.improved(Candidate("", reduction, reduction.trained(training)))
        reason = None
    rolled = 0
    if roll_on is not None:
        reduced, rolled = roll_on(chosen.model, trainer.training)
        chosen = replace(chosen, model=reduced)
    say("storing the reduced operators and the reduced objective")
    chosen = replace(chosen, model=chosen.model.prepared())
    if objective is not None:
        prepare(objective, chosen.model, values)
    record, points = empty_record(), trainer.training.points
    record["seed"] = int(training.seed)
    record["runs"] = designed + further - trainer.budget + rolled
    record["bounds"] = digest(model.decisions.lower, model.decisions.upper)
    ends = np.array([model.decisions.low, model.decisions.high])
    is_uniform = isinstance(model.decisions, Field) and not np.ptp(ends, axis=1).any()
    record["training_range"] = (ends[:, :1] if is_uniform else ends).tolist()
    if isinstance(parameters, Spread) and (each := trainer.training.each_parameters) is not None:
        record["parameter_range"] = parameters.range.reshape(2, -1).tolist()
        record["each_parameters"], record["at_optima"] = each.tolist(), len(points) - designed
        if isinstance(parameters, Members):
            record["at_members"] = True
    if type(chosen.recipe).restore is Reduction.restore:
        record["lacks_restore"] = True
    if problem.comm.allreduce(model.calls) == earlier_calls:
        model.doubts.update(in_design)
    if "no_adjoint" in in_design:
        model.doubts["no_adjoint"] = in_design["no_adjoint"]
    if doubts := {code: text for own in problem.comm.allgather(model.doubts) for code, text in own.items()}:
        record["doubts"] = doubts
    if reason is not None:
        record["choice"] = reason
    # A model with the equations measures its own error, and needs no run as a floor.
    if not chosen.model.enrichment().has_gradients and for_field is None and (best := trainer.best_run(chosen.model)):
        record["best_run"] = best
    marks = None if objective is None else marks_of_sum(objective)
    surrogate = Surrogate(
        problem, chosen.model, chosen.recipe.kind, points, values, chosen.optimum, method, record, None, marks
    )
    if for_field is not None:
        record["has_small_basis"] = for_field.has_small_basis
        record["runs"] = record["runs"] + for_field.steps
        record["is_rough"] = for_field.is_rough and (
            model.decisions.size > SMALL_FIELD or not for_field.has_small_basis
        )
        surrogate = replace(surrogate, information=for_field.information, data_mark=model.data_mark(values))
    rehearse(surrogate, training.spread)
    if solves := model.linear_solves - earlier_solves:
        record["adjoints"] = solves
    return surrogate


def train(
    problem: Problem,
    reduction: Reduction | ReducedModel | Any = None,
    runs: int | ArrayLike | None = None,
    parameters: ArrayLike | Spread | None = None,
    *,
    seed: int = 0,
    store: PathLike | None = None,
    snapshots: Sequence[Any] | None = None,
    method: Method = Method(),
    verbose: bool = False,
    receding: bool = False,
) -> Surrogate:
    """Run the full model, learn a reduced one, and find its optimum if the objective is known. Collective.

    Parameters
    ----------
    problem
    reduction
        For example `OperatorInference()`. By default one is chosen, and `Surrogate.choice` says which and why.
        A `ReducedModel` or a `torch.nn.Module` (see `TorchModel`) is taken as it is, without any training run.
    runs
        How many training runs to design, or their decisions. The default is the reduction's. If it is
        chosen or a `Projection`, up to a third of them, or 8 more by default, are made at the reduced optimum.
    parameters
        The model parameters expected online, such as the forecast wind. The runs cover a `Box`, `Members`, or two
        standard deviations of `Uncertain` ones; most are then made at reduced optima.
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
    receding
        Also cover the states that a moving horizon will meet, for `solve(initial=...)` and a `DigitalTwin`. Twelve
        further runs then begin where others have ended, up to three horizons on. It needs a `Projection`.
    """
    seed = whole_number(seed, "the seed", 0)
    if is_functional(problem):
        raise InputError(NEEDS_STATES)
    started, model = time.perf_counter(), problem.model
    space = model.space
    values = central(model, parameters)
    reduction = as_reduction(reduction, model.space)
    if snapshots is not None and (np.ndim(runs) == 0 or len(runs) != len(snapshots)):  # type: ignore[arg-type]
        raise InputError("with snapshots, runs must list the decision of each")
    if receding:
        reduction = reduction or Projection()
        if not isinstance(reduction, Projection) or snapshots is not None:
            raise InputError("receding=True needs a Projection, and runs that train makes itself")
        model.start_of(np.zeros(space.local_size))
    if problem.objective is not None:
        method.check(problem.objective)
    design = training_design(problem, reduction, runs, parameters, seed)
    listed = len(parameters.values) if isinstance(parameters, Members) else 0
    if snapshots is not None and design.each_parameters is not None and listed != len(snapshots):
        raise InputError("with snapshots at several parameters, give Members that list those of each")
    if reduction is not None:
        reduction.check_model(model, values)
    check_memory(space.local_size, len(space.times), problem.comm)
    calls, in_test = model.calls, -model.linear_solves
    if snapshots is None and len(design.points):
        with narrated(verbose, problem.comm):
            vet(model, values, seed)
    in_test += model.linear_solves
    most = len(design.points) + design.further
    with narrated(verbose, problem.comm), _folder(problem, store if snapshots is None else None, most) as folder:
        runner = Runner(problem, values, folder if snapshots is None else None)
        if snapshots is None:
            training = _finished(runner, reduction, design, seed, verbose)
        else:
            given = _given(problem, design.points, snapshots, folder)
            training = TrainingSet(
                space, model.decisions, design.points, given, seed, each_parameters=design.each_parameters
            )
        supplier = partial(_supplied, runner)
        roll_on = partial(rolled_on, problem, method, None if store is None else folder) if receding else None
        surrogate = fitted(problem, training, reduction, parameters, method, supplier, design.further, runs, roll_on)
        record = surrogate.record
        record["runs"] += len(design.points) - len(training.points)
        record["reused"], record["seconds"] = runner.reused, time.perf_counter() - started
        record["seconds_per_run"] = runner.seconds_per_run
        if model.vetting is not None and (verdict := problem.comm.bcast(model.vetting.verdict())):
            record["adjoint"], record["adjoints"] = verdict, record.get("adjoints", 0) + in_test
            record["further_runs"] = problem.across.allreduce(model.calls - calls) - runner.solved
        say(f"reduced model: {surrogate.choice}")
        if surrogate.gain is not None:
            say(surrogate.gain)
    return surrogate
