"""Both phases in steps, for full runs that wait in a batch queue."""

from __future__ import annotations

import itertools
import time
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from hdsa_fe.errors import InputError, collective
from hdsa_fe.files.runs import Trajectories, read_run, write_run
from hdsa_fe.files.snapshots import load_trajectory
from hdsa_fe.fom.external import CommandModel
from hdsa_fe.linalg.arrays import Array, digest
from hdsa_fe.rom.base import Reduction, TrainingSet
from hdsa_fe.spaces.parameters import Members, Spread, Uncertain
from hdsa_fe.workflow.design import central, training_design, training_points
from hdsa_fe.workflow.estimation import Estimation
from hdsa_fe.workflow.hedge import Hedge
from hdsa_fe.workflow.method import Method
from hdsa_fe.workflow.online import Session
from hdsa_fe.workflow.plans import Replan
from hdsa_fe.workflow.requests import Request, Requests, Waiting
from hdsa_fe.workflow.result import Result
from hdsa_fe.workflow.surrogate import Surrogate
from hdsa_fe.workflow.today import members_of
from hdsa_fe.workflow.training import fitted, train


class _Replay(NamedTuple):
    """A session after the online runs told so far, the requests still open, the parameters, and the series' name."""

    session: Session
    waiting: list[Request]
    parameters: Array | None
    identity: str


class Campaign(Requests):
    """Asks for full runs and is told their results. All state is in the folder, so any process can go on.

    A request's name holds a hash of the model and its parameters, so changed settings never meet old runs.
    Asking twice gives the same requests. Everything is collective.

    Parameters
    ----------
    folder
    problem
        Its model is never called.
    """

    def _training(
        self, reduction: Reduction | None, runs: Any, parameters: ArrayLike | None, seed: int
    ) -> dict[str, Array]:
        values = self.model.checked_parameters(parameters)
        keys, planned = self._keys(values), {}
        for index, point in enumerate(training_points(self.problem, reduction, runs, seed)):
            name = f"training-{index:03d}-{digest(keys.current, point)[:8]}"
            if keys.former is not None and self._posted(name) is None:
                former = f"training-{index:03d}-{digest(keys.former.key, point)[:8]}"
                name = former if self._former_request(former, keys, values) else name
            planned[name] = point
        return planned

    def _trained_over(
        self, reduction: Reduction | None, runs: Any, spread: Spread, seed: int, method: Method
    ) -> Surrogate:
        """Replay training over a range of parameters."""
        started, design, numbers = (
            time.perf_counter(),
            training_design(self.problem, reduction, runs, spread, seed),
            itertools.count(),
        )

        def run(points: Array, each: Sequence[Any]) -> tuple[Array, list[Any]]:
            names = [
                f"training-{next(numbers):03d}-{digest(self._keys(own).current, design.points)[:8]}" for own in each
            ]
            return self._answered(names, points, each)

        each, model = design.each_parameters, self.model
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
        if isinstance(parameters, Spread):
            try:
                self._trained_over(reduction, runs, parameters, seed, Method())
            except Waiting as waiting:
                return waiting.requests
            return []
        values, planned = self.model.checked_parameters(parameters), self._training(reduction, runs, parameters, seed)
        return self._post_all({name: point for name, point in planned.items() if not self._told(name)}, values)

    def train(
        self,
        reduction: Reduction | None = None,
        runs: int | ArrayLike | None = None,
        parameters: ArrayLike | Spread | None = None,
        seed: int = 0,
        method: Method = Method(),
    ) -> Surrogate:
        """Train on the runs that `ask_training` asked for with the same arguments."""
        if isinstance(parameters, Spread):
            try:
                return self._trained_over(reduction, runs, parameters, seed, method)
            except Waiting as waiting:
                raise InputError(
                    f"training runs have not been told yet, among them {waiting.requests[0].name}"
                ) from None
        planned = self._training(reduction, runs, parameters, seed)
        if missing := [name for name in planned if not self._told(name)]:
            raise InputError(f"{len(missing)} training runs have not been told yet, among them {missing[0]}")
        stored = Trajectories(self.model.space, [self._run_file(name) for name in planned])
        points = np.array(list(planned.values()))
        return train(self.problem, reduction, points, parameters, seed=seed, snapshots=stored, method=method)

    def tell(self, name: str, snapshots: Any = None) -> None:
        """Store a request's result: anything that `load_trajectory` takes.

        For a `CommandModel` the default is its output in the request's folder.
        """
        if (request := self._posted(name)) is None:
            raise InputError(f"no run called {name!r} was asked for in {self.folder}")
        if self._told(name):
            raise InputError(f"{name} was told already; delete {self._run_file(name)} to replace it")
        if snapshots is None:
            if not isinstance(self.model, CommandModel):
                raise InputError(f"give the snapshots of {name}")
            with collective(self.problem.comm):  # a whole trajectory stays on the rank that reads it
                snapshots = self.model.collect(request.folder) if self.problem.comm.rank == 0 else None
        write_run(
            self._run_file(name), self.model.space, request.decision, load_trajectory(snapshots, self.model.space)
        )

    def _series(self, session: Session, parameters: Array | None) -> str:
        """Name the online runs that begin at this session's reduced optimum. Another objective has its own."""
        keys = self._keys(parameters)
        if keys.former is not None:
            first = self._former_request(f"online-000-{keys.former.key[:8]}", keys, parameters)
            if first is not None and session.start_from(first.decision.ravel()):
                return keys.former.key[:8]
        for attempt in itertools.count():
            series = digest(keys.current, attempt)[:8]
            first = self._posted(f"online-000-{series}")
            if first is None or session.start_from(self._point(first)):
                break
        return series

    def _replay(self, surrogate: Surrogate, parameters: Any, options: dict[str, Any]) -> _Replay:
        session = surrogate.session(parameters=surrogate.parameters if parameters is None else parameters, **options)
        values = session.parameters
        identity = self._series(session, values)
        posted: list[Request] = []
        while (request := self._posted(f"online-{len(posted):03d}-{identity}")) is not None:
            posted.append(request)
        waiting = [request for request in posted if not self._told(request.name)]
        for request in posted:
            if self._told(request.name):
                point = self._point(request)
                trajectory = read_run(self._run_file(request.name), self.model.job(point, values).model.space)
                session.tell(point, self.model.seen(point, values, trajectory))
        return _Replay(session, waiting, values, identity)

    def _hedged(
        self, surrogate: Surrogate, parameters: Any, budget: int, options: dict[str, Any]
    ) -> tuple[Hedge, list[Request]]:
        """Replay the sweeps that were told whole, and return the requests of the next one that the budget allows."""
        objective, method = (
            options.get("objective") or self.problem.objective,
            options.get("method") or surrogate.method,
        )
        hedge = Hedge(surrogate, objective, method, options.get("seed", 0), parameters)
        keys = [self._keys(case.parameters).current for case in hedge.cases]
        for attempt in itertools.count():
            series = digest(keys, hedge.weights, hedge.members.risk, attempt)[:8]
            first = self._sweep(f"online-000-{series}")
            if not first or hedge.is_like_start(self._point(next(iter(first.values())))):
                break
        while True:
            stem, left = (
                f"online-{len(hedge.sweeps):03d}-{series}",
                budget - sum(len(each.runs) for each in hedge.sweeps),
            )
            if posted := self._sweep(stem):
                decision, members = self._point(next(iter(posted.values()))), list(posted)
            else:
                decision, members = hedge.ask(left) if left > 0 else (hedge.start, [])
            if not members:
                return hedge, []
            names, each = (
                [f"{stem}-{member}" for member in members],
                [hedge.cases[member].parameters for member in members],
            )
            try:
                _, files = self._answered(names, [decision] * len(names), each)
            except Waiting as waiting:
                return hedge, waiting.requests
            hedge.tell(decision, dict(zip(members, Trajectories(self.model.space, files), strict=True)))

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
        if isinstance(parameters, Uncertain):
            joint = Estimation(
                surrogate, parameters, options.pop("objective", None) or self.problem.objective
            ).surrogate
            return Campaign(self.folder, joint.problem).ask(joint, None, fom_runs, **options)
        if members_of(parameters) is not None:
            return self._hedged(surrogate, parameters, fom_runs, options)[1]
        session, waiting, values, identity = self._replay(surrogate, parameters, options)
        if waiting or (done := len(session.runs)) >= fom_runs:
            return waiting
        points = session.ask(fom_runs - done)[: fom_runs - done]
        names = [f"online-{done + turn:03d}-{identity}" for turn in range(len(points))]
        return self._post_all(dict(zip(names, points, strict=True)), values)

    def result(
        self, surrogate: Surrogate, parameters: ArrayLike | Uncertain | Members | Replan | None = None, **options: Any
    ) -> Result:
        """Return the best decision from the online runs told so far."""
        if isinstance(parameters, Uncertain):
            estimation = Estimation(surrogate, parameters, options.pop("objective", None) or self.problem.objective)
            joint = estimation.surrogate
            return estimation.split(Campaign(self.folder, joint.problem).result(joint, **options))
        if members_of(parameters) is not None:
            return self._hedged(surrogate, parameters, 0, options)[0].result()
        started = time.perf_counter()
        replay = self._replay(surrogate, parameters, options)
        return replay.session.result(replay.parameters, started=started)
