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
from hdsa_fe.fom.base import FormerKey, FullModel
from hdsa_fe.fom.derived import DECISION_PART, Derived, revision_of
from hdsa_fe.fom.external import CommandModel, write_inputs
from hdsa_fe.linalg.arrays import Array, digest
from hdsa_fe.spaces.history import from_json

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


class Keys(NamedTuple):
    """The hash of today's model, and its key for requests that record no identity, if there are any."""

    current: str
    former: FormerKey | None


class Waiting(Exception):
    """A replay has come to requests that are still open."""

    def __init__(self, requests: list[Request]) -> None:
        self.requests = requests


class Requests:
    """The requests for a model's runs in a folder, and the runs that answer them. Everything is collective."""

    def __init__(self, folder: PathLike, model: FullModel) -> None:
        self.folder = Path(folder)
        self.model = model
        self.comm = model.space.comm
        self.model.shield(self.folder)

    def run_file(self, name: str) -> Path:
        return self.folder / "runs" / f"{name}.h5"

    def told(self, name: str) -> bool:
        return on_root(self.comm, self.run_file(name).is_file)

    def posted(self, name: str) -> Request | None:
        folder = self.folder / "requests" / name

        def read() -> Request | None:
            if Path(name).name != name or not (folder / "input.json").is_file():
                return None
            content = read_json(folder / "input.json")
            return Request(name, np.array(content["decision"]), from_json(content["parameters"]), folder)

        return on_root(self.comm, read)

    def _post(self, name: str, decision: Array, parameters: Array | None) -> Request:
        if (posted := self.posted(name)) is not None:
            return posted
        model, own, values = self.model.job(decision.ravel(), parameters)
        request = Request(name, own.reshape(model.decisions.shape), values, self.folder / "requests" / name)
        if model is not self.model:
            point = {"point": decision, "revision": revision_of(self.model)}
            on_root(self.comm, write_json, request.folder / POINT_FILE, point)
        if isinstance(model, CommandModel):
            on_root(self.comm, model.stage, request.folder, own, values)
        on_root(self.comm, write_inputs, request.folder, request.decision, values)
        return request

    def point(self, request: Request) -> Array:
        """Return the flat decision of this campaign's model that a request was made for."""
        if not isinstance(self.model, Derived):
            return request.decision.ravel()
        return np.array(on_root(self.comm, read_json, request.folder / POINT_FILE)["point"])

    def inherited(self, parameters: Array | None) -> list[Request]:
        """Return the online requests that a lower `Derived.revision` has made for today's runs."""
        if not (revision := revision_of(self.model)):
            return []
        parts = {name: part for name, part in self.model.identity(parameters).parts.items() if name != DECISION_PART}

        def is_inherited(folder: Path) -> bool:
            is_older = read_json(folder / POINT_FILE).get("revision", 0) < revision
            return is_older and parts.items() <= read_json(folder / KEY_FILE).items()

        def names() -> list[str]:
            folders = sorted(path.parent for path in self.folder.glob(f"requests/online-*/{POINT_FILE}"))
            return [folder.name for folder in folders if is_inherited(folder)]

        return [request for name in on_root(self.comm, names) if (request := self.posted(name)) is not None]

    def keys(self, parameters: Array | None) -> Keys:
        identity = self.model.identity(parameters)
        former = self.model.former_key(parameters) if on_root(self.comm, self._has_former_requests) else None
        if identity.unseen and former is None:
            raise InputError(
                f"the model refers to {identity.unseen[0]}, so a campaign cannot tell whether it has changed. "
                "It never calls the model: describe that by plain settings, with ArrayModel(None, ...)"
            )
        current = digest(identity.parts)
        if former is not None and on_root(self.comm, self._owners).get(former.key, current) != current:
            former = None
        return Keys(current, former)

    def _has_former_requests(self) -> bool:
        return any(not (request / KEY_FILE).is_file() for request in self.folder.glob("requests/*"))

    def has_former_online_runs(self) -> bool:
        """Tell whether an online run has been told to a request that records no identity."""
        names = on_root(self.comm, lambda: [path.stem for path in self.folder.glob("runs/online-*.h5")])
        return on_root(
            self.comm, lambda: any(not (self.folder / "requests" / name / KEY_FILE).is_file() for name in names)
        )

    def _owners(self) -> dict[str, str]:
        """Return the model that first went on under each former key. That key may fit other models too."""
        return read_json(self.folder / OWNERS_FILE) if (self.folder / OWNERS_FILE).is_file() else {}

    def former_request(self, name: str, keys: Keys, parameters: Array | None) -> Request | None:
        """Return the request of that name, which a former key gave, if there is one at these parameters."""
        assert keys.former is not None
        if (request := self.posted(name)) is None:
            return None
        asked, today = (None if each is None else each.ravel().tolist() for each in (request.parameters, parameters))
        if asked != today:
            return None
        owners = on_root(self.comm, self._owners)
        if keys.former.key not in owners and self.told(name):
            decision = request.decision.ravel()[self.model.decisions.former_order()]
            explained = self.model.explains(read_run(self.run_file(name), self.model.space), decision, parameters)
            if keys.former.blind and not explained:
                warn("unchecked_runs", UNCHECKED.format(folder=self.folder), self.comm)
            on_root(self.comm, write_json, self.folder / OWNERS_FILE, owners | {keys.former.key: keys.current})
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

        for reason, count in on_root(self.comm, reasons).items():
            message = f"told runs in {self.folder} are not used ({count}), because these have changed: {reason}"
            warn(
                "unused_runs", f"{message}. If one still holds, tell its file from runs/ to the new request", self.comm
            )

    def post_all(self, planned: dict[str, Array], parameters: Array | None) -> list[Request]:
        new = [name for name in planned if self.posted(name) is None]
        parts = self.model.identity(parameters).parts if new else {}
        for name in new:
            on_root(self.comm, write_json, self.folder / "requests" / name / KEY_FILE, parts)
        requests = [self._post(name, point, parameters) for name, point in planned.items()]
        if new:
            self._explain([request for request in requests if request.name in new], parameters)
        return requests

    def answered(self, names: list[str], points: Any, each: Sequence[Any]) -> tuple[Array, list[Any]]:
        """Return the decisions that were posted under some names, and their runs' files; or raise `Waiting`."""
        requests = [self.post_all({name: point}, own)[0] for name, point, own in zip(names, points, each, strict=True)]
        if waiting := [request for request in requests if not self.told(request.name)]:
            raise Waiting(waiting)
        return np.array(list(map(self.point, requests))), list(map(self.run_file, names))

    def under(self, stem: str) -> dict[int, Request]:
        """Return the request that a stem names, as number 0, or those that it names with a member's number."""
        names = on_root(self.comm, lambda: [path.name for path in self.folder.glob(f"requests/{stem}-*")])
        numbered = {0: stem} | {int(name.rpartition("-")[2]): name for name in names}
        return {
            number: request for number in sorted(numbered) if (request := self.posted(numbered[number])) is not None
        }
