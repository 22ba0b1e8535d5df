"""The folder of a campaign: the runs that were asked for, under which keys, and which were told."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from hdsa_fe.errors import InputError, on_root, warn
from hdsa_fe.files.runs import read_run
from hdsa_fe.files.storage import PathLike, read_json, write_json
from hdsa_fe.fom.base import FormerKey
from hdsa_fe.fom.derived import Derived
from hdsa_fe.fom.external import CommandModel, write_inputs
from hdsa_fe.linalg.arrays import Array, digest
from hdsa_fe.spaces.history import from_json
from hdsa_fe.workflow.problem import Problem

KEY_FILE, OWNERS_FILE, POINT_FILE = "identity.json", "former-keys.json", "point.json"
UNCHECKED = (
    "the runs in {folder} were asked for under keys that miss part of this model, and could not be confirmed. "
    "They are used; start a new folder if the model has changed since"
)


@dataclass(frozen=True)
class Request:
    """A full run that is wanted. Its folder holds input.json, and the inputs of a `CommandModel`."""

    name: str
    decision: Array
    parameters: Array | None
    folder: Path


class _Keys(NamedTuple):
    """The hash of today's model, and its key for requests that record no identity, if there are any."""

    current: str
    former: FormerKey | None


class Waiting(Exception):
    """A replay has come to requests that are still open."""

    def __init__(self, requests: list[Request]) -> None:
        self.requests = requests


class Requests:
    """The base of `Campaign`. Everything is collective."""

    def __init__(self, folder: PathLike, problem: Problem) -> None:
        if problem.ensemble is not None:
            raise InputError("a campaign runs nothing itself, so it takes no ensemble")
        self.folder, self.problem, self.model = Path(folder), problem, problem.model
        self.model.shield(self.folder)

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
            return Request(name, np.array(content["decision"]), from_json(content["parameters"]), folder)

        return on_root(self.problem.comm, read)

    def _post(self, name: str, decision: Array, parameters: Array | None) -> Request:
        if (posted := self._posted(name)) is not None:
            return posted
        model, own, values = self.model.job(decision.ravel(), parameters)
        request = Request(name, own.reshape(model.decisions.shape), values, self.folder / "requests" / name)
        if model is not self.model:
            on_root(self.problem.comm, write_json, request.folder / POINT_FILE, {"point": decision})
        if isinstance(model, CommandModel):
            on_root(self.problem.comm, model.stage, request.folder, own, values)
        on_root(self.problem.comm, write_inputs, request.folder, request.decision, values)
        return request

    def _point(self, request: Request) -> Array:
        """Return the flat decision of this campaign's model that a request was made for."""
        if not isinstance(self.model, Derived):
            return request.decision.ravel()
        return np.array(on_root(self.problem.comm, read_json, request.folder / POINT_FILE)["point"])

    def _keys(self, parameters: Array | None) -> _Keys:
        identity = self.model.identity(parameters)
        former = self.model.former_key(parameters) if on_root(self.problem.comm, self._has_former_requests) else None
        if identity.unseen and former is None:
            raise InputError(
                f"the model refers to {identity.unseen[0]}, so a campaign cannot tell whether it has changed. "
                "It never calls the model: describe that by plain settings, with ArrayModel(None, ...)"
            )
        current = digest(identity.parts)
        if former is not None and on_root(self.problem.comm, self._owners).get(former.key, current) != current:
            former = None
        return _Keys(current, former)

    def _has_former_requests(self) -> bool:
        return any(not (request / KEY_FILE).is_file() for request in self.folder.glob("requests/*"))

    def has_former_online_runs(self) -> bool:
        """Tell whether an online run has been told to a request that records no identity.

        :meta private:
        """
        names = on_root(self.problem.comm, lambda: [path.stem for path in self.folder.glob("runs/online-*.h5")])
        return on_root(
            self.problem.comm, lambda: any(not (self.folder / "requests" / name / KEY_FILE).is_file() for name in names)
        )

    def _owners(self) -> dict[str, str]:
        """Return the model that first went on under each former key. That key may fit other models too."""
        return read_json(self.folder / OWNERS_FILE) if (self.folder / OWNERS_FILE).is_file() else {}

    def _former_request(self, name: str, keys: _Keys, parameters: Array | None) -> Request | None:
        """Return the request of that name, which a former key gave, if there is one at these parameters."""
        assert keys.former is not None
        if (request := self._posted(name)) is None:
            return None
        asked, today = (None if each is None else each.ravel().tolist() for each in (request.parameters, parameters))
        if asked != today:
            return None
        owners = on_root(self.problem.comm, self._owners)
        if keys.former.key not in owners and self._told(name):
            decision = request.decision.ravel()[self.model.decisions.former_order()]
            explained = self.model.explains(read_run(self._run_file(name), self.model.space), decision, parameters)
            if keys.former.blind and not explained:
                warn(UNCHECKED.format(folder=self.folder), self.problem.comm)
            on_root(self.problem.comm, write_json, self.folder / OWNERS_FILE, owners | {keys.former.key: keys.current})
        return request

    def _explain(self, wanted: list[Request], parameters: Array | None) -> None:
        """Say why runs that were told at the same decisions do not answer new requests."""
        parts = self.model.identity(parameters).parts

        def reasons() -> Counter[str]:
            found: Counter[str] = Counter()
            for request in wanted:
                for told in sorted(self.folder.glob(f"runs/{request.name.rpartition('-')[0]}-*.h5"))[:1]:
                    file = self.folder / "requests" / told.stem / KEY_FILE
                    earlier = read_json(file) if file.is_file() else {}
                    changed = [name for name in earlier | parts if earlier.get(name) != parts.get(name)] or [
                        "the decision"
                    ]
                    found["; ".join(changed) if earlier else "the model, its settings or its parameters"] += 1
            return found

        for reason, count in on_root(self.problem.comm, reasons).items():
            message = f"told runs in {self.folder} are not used ({count}), because these have changed: {reason}"
            warn(f"{message}. If one still holds, tell its file from runs/ to the new request", self.problem.comm)

    def _post_all(self, planned: dict[str, Array], parameters: Array | None) -> list[Request]:
        new = [name for name in planned if self._posted(name) is None]
        parts = self.model.identity(parameters).parts if new else {}
        for name in new:
            on_root(self.problem.comm, write_json, self.folder / "requests" / name / KEY_FILE, parts)
        requests = [self._post(name, point, parameters) for name, point in planned.items()]
        if new:
            self._explain([request for request in requests if request.name in new], parameters)
        return requests

    def _answered(self, names: list[str], points: Any, each: Sequence[Any]) -> tuple[Array, list[Any]]:
        """Return the decisions that were posted under some names, and their runs' files; or raise `Waiting`."""
        requests = [self._post_all({name: point}, own)[0] for name, point, own in zip(names, points, each, strict=True)]
        if waiting := [request for request in requests if not self._told(request.name)]:
            raise Waiting(waiting)
        return np.array(list(map(self._point, requests))), list(map(self._run_file, names))

    def _sweep(self, stem: str) -> dict[int, Request]:
        """Return the requests whose names are a stem and a member's number."""
        names = on_root(self.problem.comm, lambda: sorted(path.name for path in self.folder.glob(f"requests/{stem}-*")))
        return {int(name.rpartition("-")[2]): request for name in names if (request := self._posted(name)) is not None}
