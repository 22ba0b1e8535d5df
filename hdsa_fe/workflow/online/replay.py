"""An online phase whose runs are requests in a folder."""

from __future__ import annotations

import itertools

import numpy as np

from hdsa_fe.files.runs import read_run
from hdsa_fe.fom.derived import JointModel
from hdsa_fe.linalg.arrays import Array, digest
from hdsa_fe.storage.requests import Request, Requests
from hdsa_fe.workflow.online.session import Session


class Replay:
    """Tells a new session the runs that a folder holds for it. Everything is collective.

    A request is called online-SWEEP-SERIES, followed by its member's number if there are `Members`. A *series* is a
    hash of the model and its parameters; one that begins at another reduced optimum, as for another objective, has its
    own.
    """

    def __init__(self, session: Session, requests: Requests) -> None:
        self.session, self._scenarios = session, session.scenarios
        if (joint := self._scenarios.joint) is not None:
            requests = Requests(requests.folder, JointModel(requests.model, joint.space))
        self._requests, self._sweeps = requests, 0
        self._waiting: list[Request] = []
        inherited = requests.inherited(self._scenarios.each[0].parameters)
        self._series = self._find_series(has_inherited=bool(inherited))
        for request in inherited:
            own = request.decision.ravel()
            self._tell(0, request, np.append(own, session.loop.start[len(own) :]))
            session.close_sweep()
        while posted := requests.under(self._stem(self._sweeps, self._series)):
            self._sweeps += 1
            for scenario, request in posted.items():
                self._tell(scenario, request, requests.point(request))
            session.close_sweep()

    @staticmethod
    def _stem(sweep: int, series: str) -> str:
        return f"online-{sweep:03d}-{series}"

    def _find_series(self, has_inherited: bool) -> str:
        scenarios, requests = self._scenarios, self._requests
        keys = [requests.keys(each.parameters) for each in scenarios.each]
        if scenarios.members is not None:
            parts = [[each.current for each in keys], scenarios.weights, scenarios.members.risk]
        else:
            parts = [keys[0].current]
            if (former := keys[0].former) is not None:
                first = requests.former_request(self._stem(0, former.key[:8]), keys[0], scenarios.each[0].parameters)
                if first is not None and self.session.start_from(first.decision.ravel()):
                    return former.key[:8]
        if has_inherited:  # its first run is then not at the reduced optimum
            return digest(*parts, "inherited")[:8]
        for attempt in itertools.count():
            series = digest(*parts, attempt)[:8]
            first = next(iter(requests.under(self._stem(0, series)).values()), None)
            if first is None or self.session.start_from(requests.point(first)):
                break
        return series

    def _tell(self, scenario: int, request: Request, point: Array) -> None:
        requests, parameters = self._requests, self._scenarios.each[scenario].parameters
        if not requests.told(request.name):
            self._waiting.append(request)
            return
        model = requests.model
        trajectory = read_run(requests.run_file(request.name), model.job(point, parameters).model.space)
        self.session.add_run(point, scenario, model.seen(point, parameters, trajectory), is_foreign=True)

    def wanted(self, budget: int) -> list[Request]:
        """Return the requests that are still open, or else post the next ones that the budget allows."""
        loop, scenarios = self.session.loop, self._scenarios
        if self._waiting or (remaining := budget - len(loop.sweeps.runs())) <= 0:
            return self._waiting
        posted: list[Request] = []
        sweeps = itertools.groupby(loop.requests(remaining)[:remaining], key=lambda request: id(request[0]))
        for number, (_, sweep) in enumerate(sweeps, self._sweeps):
            for point, scenario in sweep:
                name = self._stem(number, self._series) + ("" if scenarios.members is None else f"-{scenario}")
                posted += self._requests.post_all({name: point}, scenarios.each[scenario].parameters)
        return posted
