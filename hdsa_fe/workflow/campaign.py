"""Both phases in steps, for full runs that wait in a batch queue."""

from __future__ import annotations

import itertools
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from hdsa_fe.errors import InputError, collective
from hdsa_fe.files.runs import Trajectories, write_run
from hdsa_fe.files.snapshots import load_trajectory
from hdsa_fe.files.storage import PathLike
from hdsa_fe.fom.external import CommandModel
from hdsa_fe.linalg.arrays import Array, digest
from hdsa_fe.linalg.counts import whole_number
from hdsa_fe.rom.ready import as_reduction
from hdsa_fe.rom.reduction import Reduction, TrainingSet
from hdsa_fe.spaces.parameters import Members, Spread, Uncertain
from hdsa_fe.storage.requests import Request, Requests, Waiting
from hdsa_fe.workflow.method import Method
from hdsa_fe.workflow.offline.design import Design, central, training_design, training_points
from hdsa_fe.workflow.offline.training import fitted, train
from hdsa_fe.workflow.online.plans import Replan
from hdsa_fe.workflow.online.replay import Replay
from hdsa_fe.workflow.online.session import Parameters
from hdsa_fe.workflow.problem import Problem
from hdsa_fe.workflow.result.result import Result
from hdsa_fe.workflow.surrogate import Surrogate


class Campaign:
    """Asks for full runs and is told their results. All state is in the folder, so any process can go on.

    A request's name holds a hash of the model and its parameters, so changed settings never meet old runs.
    Asking twice gives the same requests. Everything is collective.

    Parameters
    ----------
    folder
    problem
        Its model is never called.
    """

    def __init__(self, folder: PathLike, problem: Problem) -> None:
        if problem.ensemble is not None:
            raise InputError("a campaign runs nothing itself, so it takes no ensemble")
        self.folder = Path(folder)
        self.problem = problem
        self.model = problem.model
        self._requests = Requests(folder, problem.model)

    def _training(
        self, reduction: Reduction | None, runs: Any, parameters: ArrayLike | None, seed: int
    ) -> dict[str, Array]:
        values = self.model.checked_parameters(parameters)
        keys, designs = self._requests.keys(values), []
        for is_former in (False, True):
            planned = {}
            for index, point in enumerate(training_points(self.problem, reduction, runs, seed, is_former)):
                name = f"training-{index:03d}-{digest(keys.current, point)[:8]}"
                if keys.former is not None and self._requests.posted(name) is None:
                    former = f"training-{index:03d}-{digest(keys.former.key, point)[:8]}"
                    name = former if self._requests.former_request(former, keys, values) else name
                planned[name] = point
            designs.append(planned)
        return designs[self._begun([list(planned)[-1:] for planned in designs])]

    def _begun(self, names: Sequence[Sequence[str]]) -> int:
        """Return which design to go on with, today's or an earlier release's, from requests that each would post."""
        posted = [any(self._requests.posted(name) is not None for name in each) for each in names]
        return int(posted[1] and not posted[0])

    def _trained_over(
        self, reduction: Reduction | None, runs: Any, spread: Spread, seed: int, method: Method
    ) -> Surrogate:
        """Replay training over a range of parameters."""
        started = time.perf_counter()
        model = self.model
        numbers = itertools.count()

        def name(number: int, design: Design, parameters: Any) -> str:
            return f"training-{number:03d}-{digest(self._requests.keys(parameters).current, design.points)[:8]}"

        def last(design: Design) -> list[str]:
            own = central(model, spread) if design.each_parameters is None else design.each_parameters[-1]
            return [name(len(design.points) - 1, design, own)]

        designs = [
            training_design(self.problem, reduction, runs, spread, seed, is_former) for is_former in (False, True)
        ]
        design = designs[self._begun(list(map(last, designs)))]

        def run(points: Array, each: Sequence[Any]) -> tuple[Array, list[Any]]:
            names = [name(next(numbers), design, own) for own in each]
            return self._requests.answered(names, points, each)

        each = design.each_parameters
        points, files = run(
            design.points, [central(model, spread)] * len(design.points) if each is None else list(each)
        )
        training = TrainingSet(
            model.space, model.decisions, points, Trajectories(model.space, files), seed, each_parameters=each
        )
        surrogate = fitted(self.problem, training, reduction, spread, method, run, design.further)
        surrogate.record["seconds"] = time.perf_counter() - started
        return surrogate

    def ask_training(
        self,
        reduction: Reduction | None = None,
        runs: int | ArrayLike | None = None,
        parameters: ArrayLike | Spread | None = None,
        seed: int = 0,
    ) -> list[Request]:
        """Return the training runs that are wanted now. The arguments are those of `train`.

        Over a range of parameters the later runs follow from the earlier ones, so ask until there are none.
        """
        seed = whole_number(seed, "the seed", 0)
        reduction = as_reduction(reduction, self.model.space)
        if isinstance(parameters, Spread):
            try:
                self._trained_over(reduction, runs, parameters, seed, Method())
            except Waiting as waiting:
                return waiting.requests
            return []
        values = self.model.checked_parameters(parameters)
        planned = self._training(reduction, runs, parameters, seed)
        return self._requests.post_all(
            {name: point for name, point in planned.items() if not self._requests.told(name)}, values
        )

    def train(
        self,
        reduction: Reduction | None = None,
        runs: int | ArrayLike | None = None,
        parameters: ArrayLike | Spread | None = None,
        seed: int = 0,
        method: Method = Method(),
    ) -> Surrogate:
        """Train on the runs that `ask_training` asked for with the same arguments."""
        seed = whole_number(seed, "the seed", 0)
        reduction = as_reduction(reduction, self.model.space)
        if isinstance(parameters, Spread):
            try:
                return self._trained_over(reduction, runs, parameters, seed, method)
            except Waiting as waiting:
                raise InputError(
                    f"training runs have not been told yet, among them {waiting.requests[0].name}"
                ) from None
        planned = self._training(reduction, runs, parameters, seed)
        if missing := [name for name in planned if not self._requests.told(name)]:
            raise InputError(f"{len(missing)} training runs have not been told yet, among them {missing[0]}")
        stored = Trajectories(self.model.space, [self._requests.run_file(name) for name in planned])
        points = np.array(list(planned.values()))
        return train(self.problem, reduction, points, parameters, seed=seed, snapshots=stored, method=method)

    def tell(self, name: str, snapshots: Any = None) -> None:
        """Store a request's result: anything that `load_trajectory` takes.

        For a `CommandModel` the default is its output in the request's folder.
        """
        if (request := self._requests.posted(name)) is None:
            raise InputError(f"no run called {name!r} was asked for in {self.folder}")
        if self._requests.told(name):
            raise InputError(f"{name} was told already; delete {self._requests.run_file(name)} to replace it")
        if snapshots is None:
            if not isinstance(self.model, CommandModel):
                raise InputError(f"give the snapshots of {name}")
            with collective(self.problem.comm):  # a whole trajectory stays on the rank that reads it
                snapshots = self.model.collect(request.folder) if self.problem.comm.rank == 0 else None
        write_run(
            self._requests.run_file(name),
            self.model.space,
            request.decision,
            load_trajectory(snapshots, self.model.space),
        )

    def has_former_online_runs(self) -> bool:
        """Tell whether an online run has been told to a request that records no identity.

        :meta private:
        """
        return self._requests.has_former_online_runs()

    def _replay(self, surrogate: Surrogate, parameters: Parameters, options: dict[str, Any]) -> Replay:
        given = surrogate.parameters if parameters is None else parameters
        return Replay(surrogate.session(parameters=given, **options), self._requests)

    def ask(
        self,
        surrogate: Surrogate,
        parameters: ArrayLike | Uncertain | Members | Replan | None = None,
        fom_runs: int = 1,
        **options: Any,
    ) -> list[Request]:
        """Return the online runs that are wanted now; none once the budget is spent or the estimate has converged.

        `options` are those of `Surrogate.session`. With `Uncertain` parameters or `Members`, each request has its own.
        """
        fom_runs = whole_number(fom_runs, "fom_runs")
        return self._replay(surrogate, parameters, options).wanted(fom_runs)

    def result(
        self, surrogate: Surrogate, parameters: ArrayLike | Uncertain | Members | Replan | None = None, **options: Any
    ) -> Result:
        """Return the best decision from the online runs told so far."""
        return self._replay(surrogate, parameters, options).session.result()
