"""Both phases in steps, for full runs that wait in a batch queue."""

from __future__ import annotations

import time
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from hdsa_fe.errors import InputError, on_root
from hdsa_fe.files.snapshots import load_trajectory
from hdsa_fe.files.storage import PathLike, read_json
from hdsa_fe.fom.external import CommandModel, write_inputs
from hdsa_fe.linalg.arrays import Array, digest
from hdsa_fe.rom.base import Reduction
from hdsa_fe.workflow.method import Method
from hdsa_fe.workflow.online import Session
from hdsa_fe.workflow.problem import Problem
from hdsa_fe.workflow.result import Result
from hdsa_fe.workflow.runs import Trajectories, read_run, write_run
from hdsa_fe.workflow.surrogate import Surrogate
from hdsa_fe.workflow.training import train, training_points


@dataclass(frozen=True)
class Request:
    """A full run that is wanted. Its folder holds input.json, and the inputs of a `CommandModel`."""

    name: str
    decision: Array
    parameters: Array | None
    folder: Path


class _Replay(NamedTuple):
    """A session after the online runs told so far, the requests still open, and the parameters with their hash."""

    session: Session
    waiting: list[Request]
    parameters: Array | None
    identity: str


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
        self.folder, self.problem, self.model = Path(folder), problem, problem.model

    def _run_file(self, name: str) -> Path:
        return self.folder / "runs" / f"{name}.h5"

    def _told(self, name: str) -> bool:
        return on_root(self.problem.comm, self._run_file(name).is_file)

    def _posted(self, name: str) -> Request | None:
        folder = self.folder / "requests" / name

        def read() -> Request | None:
            if Path(name).name != name or not (folder / "input.json").is_file():
                return None
            content = read_json(folder / "input.json")
            parameters = None if content["parameters"] is None else np.array(content["parameters"])
            return Request(name, np.array(content["decision"]), parameters, folder)

        return on_root(self.problem.comm, read)

    def _post(self, name: str, decision: Array, parameters: Array | None) -> Request:
        if (posted := self._posted(name)) is not None:
            return posted
        request = Request(
            name, decision.reshape(self.model.decisions.shape), parameters, self.folder / "requests" / name
        )
        if isinstance(self.model, CommandModel):
            on_root(self.problem.comm, self.model.stage, request.folder, decision, parameters)
        on_root(self.problem.comm, write_inputs, request.folder, request.decision, parameters)
        return request

    def _training(self, reduction: Reduction, runs: Any, parameters: ArrayLike | None, seed: int) -> dict[str, Array]:
        identity = self.model.fingerprint(self.model.checked_parameters(parameters))
        points = training_points(self.problem, reduction, runs, seed)
        return {f"training-{index:03d}-{digest(identity, point)[:8]}": point for index, point in enumerate(points)}

    def ask_training(
        self,
        reduction: Reduction,
        runs: int | ArrayLike | None = None,
        parameters: ArrayLike | None = None,
        seed: int = 0,
    ) -> list[Request]:
        """Return the training runs that are still missing. The arguments are those of `train`."""
        values, planned = self.model.checked_parameters(parameters), self._training(reduction, runs, parameters, seed)
        return [self._post(name, point, values) for name, point in planned.items() if not self._told(name)]

    def train(
        self,
        reduction: Reduction,
        runs: int | ArrayLike | None = None,
        parameters: ArrayLike | None = None,
        seed: int = 0,
        method: Method = Method(),
    ) -> Surrogate:
        """Train on the runs that `ask_training` asked for with the same arguments."""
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
            snapshots = on_root(self.problem.comm, self.model.collect, request.folder)
        write_run(
            self._run_file(name), self.model.space, request.decision, load_trajectory(snapshots, self.model.space)
        )

    def _replay(self, surrogate: Surrogate, parameters: ArrayLike | None, options: dict[str, Any]) -> _Replay:
        values = surrogate.parameters if parameters is None else self.model.checked_parameters(parameters)
        session, identity = surrogate.session(**options), self.model.fingerprint(values)[:8]
        posted: list[Request] = []
        while (request := self._posted(f"online-{len(posted):03d}-{identity}")) is not None:
            posted.append(request)
        waiting = [request for request in posted if not self._told(request.name)]
        for request in posted:
            if self._told(request.name):
                session.tell(request.decision, read_run(self._run_file(request.name), self.model.space))
        return _Replay(session, waiting, values, identity)

    def ask(
        self, surrogate: Surrogate, parameters: ArrayLike | None = None, fom_runs: int = 1, **options: Any
    ) -> list[Request]:
        """Return the online runs that are wanted now; none once the budget is spent or the estimate has converged.

        `options` are those of `Surrogate.session`.
        """
        session, waiting, values, identity = self._replay(surrogate, parameters, options)
        if waiting or (done := len(session.runs)) >= fom_runs:
            return waiting
        points = session.ask()[: fom_runs - done]
        return [self._post(f"online-{done + turn:03d}-{identity}", point, values) for turn, point in enumerate(points)]

    def result(self, surrogate: Surrogate, parameters: ArrayLike | None = None, **options: Any) -> Result:
        """Return the best decision from the online runs told so far."""
        started = time.perf_counter()
        replay = self._replay(surrogate, parameters, options)
        return replay.session.result(replay.parameters, started=started)
