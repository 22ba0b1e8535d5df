"""An online phase that makes its own full runs."""

from __future__ import annotations

import time
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from hdsa_fe.errors import DivergenceError, HdsaError, warn
from hdsa_fe.files.runs import Trajectories, read_run
from hdsa_fe.fom.forms.base import FormModel
from hdsa_fe.linalg.arrays import Array
from hdsa_fe.optimization.full import FullProblem
from hdsa_fe.workflow.hedge import Hedge
from hdsa_fe.workflow.online import Session
from hdsa_fe.workflow.problem import Problem
from hdsa_fe.workflow.result import Result
from hdsa_fe.workflow.runs import Runner, progress
from hdsa_fe.workflow.trained import SMALL_STEP

#: A decision with up to this many entries gets all its tangents beside the adjoint. With a true gradient alone, the
#: errors of a poor model's curvature can send the step further off than its own gradient would.
MOST_TANGENTS = 8


def _is_late(problem: Problem, end: float, deadline: float | None) -> bool:
    return deadline is not None and problem.comm.bcast(end > deadline)


def sweep(hedge: Hedge, runner: Runner, budget: int, deadline: float | None, started: float) -> Result:
    """Answer a hedge's requests with up to `budget` runs, as many as the deadline leaves time for. Collective."""
    problem, stop, space = runner.problem, "budget", runner.problem.model.space
    expected = hedge.surrogate.record["seconds_per_run"]
    while (remaining := budget - runner.solved - runner.reused) > 0:
        begun = time.perf_counter()
        while remaining and _is_late(
            problem, begun - started + expected * -(-min(remaining, len(hedge.cases)) // problem.across.size), deadline
        ):
            remaining, stop = min(remaining, len(hedge.cases)) - 1, "deadline"
        decision, members = hedge.ask(remaining) if remaining else (hedge.start, [])
        if not members:
            break
        each = [hedge.cases[member].parameters for member in members]
        outcomes = runner.attempt([decision] * len(members), each_parameters=each)
        failures = [outcome for outcome in outcomes if isinstance(outcome, HdsaError)]
        if len(failures) == len(outcomes) and not hedge.sweeps:
            raise failures[0]
        if failures:
            warn(f"{len(failures)} of the members' runs failed: {failures[0]}", problem.comm)
        read = [None if isinstance(each, HdsaError) else Trajectories(space, [each])[0] for each in outcomes]
        hedge.tell(decision, dict(zip(members, read, strict=True)))
        expected = (time.perf_counter() - begun) / -(-len(members) // problem.across.size)
    return hedge.result(stop, {"reused": runner.reused}, runner.seconds)


class Driver:
    """Answers a session's requests. Everything is collective.

    Parameters
    ----------
    session, runner
    adjoint
        Also give the session the full gradient at each new best run.
    started
        When the online phase began, on the clock of `time.perf_counter`.
    """

    def __init__(self, session: Session, runner: Runner, adjoint: bool, started: float) -> None:
        self.session, self.runner, self.started, self.problem = session, runner, started, runner.problem
        #: The full objective with its derivatives, if those are wanted.
        self.full: Any = None
        if adjoint and not session.update.finds_gradients:
            model = self.problem.model
            make = partial(FullProblem, model) if isinstance(model, FormModel) else model.twin
            self.full = make(session.objective, runner.parameters)
        self.adjoints, self.adjoint_seconds = 0, 0.0
        #: The decisions that failed before any run had succeeded.
        self._early_failures: list[Array] = []

    def run(self, budget: int, deadline: float | None, verbose: bool) -> Result:
        """Make up to `budget` runs, of which none is expected to end after the deadline."""
        session, runner, stop = self.session, self.runner, "budget"
        expected = session.surrogate.record["seconds_per_run"]
        if runner.store is not None and (stored := runner.store.nearest(session.start)) is not None:
            session.start_from(stored)
        batches = -(-budget // session.method.batch)
        for _ in progress(range(batches), "online runs" if verbose else "", self.problem):
            begun = time.perf_counter()
            if _is_late(self.problem, begun - self.started + expected, deadline):
                stop = "deadline"
                break
            remaining = budget - len(session.runs) - len(self._early_failures)
            if not (points := session.ask(remaining)[:remaining]):
                break
            self._answer([self._or_stored(self._retreated(point.ravel())) for point in points], remaining)
            self._add_gradient()
            expected = time.perf_counter() - begun
        counts = {"online": runner.solved + runner.reused, "reused": runner.reused, "adjoint": self.adjoints}
        return session.result(runner.parameters, stop, counts, self.started, runner.seconds + self.adjoint_seconds)

    def _retreated(self, point: Array) -> Array:
        """While no run has succeeded, go half of the way to the middle of the training runs after each failure."""
        if not self._early_failures:
            return point
        decisions, trained = self.session.decisions, self.session.surrogate.points
        middle = trained.mean(axis=0) if len(trained) else (decisions.low + decisions.high) / 2
        return decisions.admissible(
            middle + (point - middle) / 2 ** (len(self._early_failures) // self.session.method.batch)
        )

    def _or_stored(self, point: Array) -> Array:
        """Prefer a stored run that is as good as at the decision. Rounding moves it with the number of ranks."""
        session, store = self.session, self.runner.store
        if store is None or not session.runs or (stored := store.nearest(point)) is None:
            return point
        is_new = all(session.decisions.distance(stored, run.decision) > 0 for run in session.runs)
        allowed = session.decisions.distance(session.decisions.admissible(stored), stored) == 0
        return stored if is_new and allowed and session.decisions.distance(stored, point) < SMALL_STEP else point

    def _answer(self, points: list[Array], remaining: int) -> None:
        pairs = list(zip(points, self.runner.attempt(points), strict=True))
        if not self.session.runs:  # a session must begin with a success
            pairs.sort(key=lambda pair: isinstance(pair[1], HdsaError))
        for point, outcome in pairs:
            if not isinstance(outcome, HdsaError):
                self.session.tell_own(
                    point, read_run(outcome, self.session.space) if isinstance(outcome, Path) else outcome
                )
                continue
            if not self.session.runs and (remaining <= len(points) or not isinstance(outcome, DivergenceError)):
                raise outcome
            warn(f"an online run failed, and its decision is avoided: {outcome}", self.problem.comm)
            if self.session.runs:
                self.session.tell_own(point, None)
            else:
                self._early_failures.append(point)
        while self.session.runs and self._early_failures:
            self.session.tell_own(self._early_failures.pop(0), None)

    def _add_gradient(self) -> None:
        if self.full is None or not self.session.runs or (best := self.session.best).gradient is not None:
            return
        before, tangents = time.perf_counter(), None
        if isinstance(self.full, FullProblem) and best.trajectory is not None:
            point = self.full.along(best.decision, best.trajectory)
            if len(best.decision) <= MOST_TANGENTS:
                tangents = point.solved.tangent(np.eye(len(best.decision)))
        else:
            point = self.full.at(best.decision)
        self.session.tell_gradient(point.gradient, tangents)
        self.adjoints += 1 + (0 if tangents is None else len(tangents))
        self.adjoint_seconds += time.perf_counter() - before
