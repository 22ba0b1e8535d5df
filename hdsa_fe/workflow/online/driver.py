"""An online phase that makes its own full runs."""

from __future__ import annotations

import itertools
import time
from contextlib import nullcontext
from pathlib import Path

import numpy as np

from hdsa_fe.errors import DivergenceError, HdsaError, NoAdjointError, SimulatorError, warn
from hdsa_fe.files.runs import read_run
from hdsa_fe.files.storage import PathLike
from hdsa_fe.linalg.arrays import Array
from hdsa_fe.optimization.deadline import Deadline, has_time
from hdsa_fe.optimization.full import full_gradient
from hdsa_fe.optimization.trust_region import SMALL_STEP
from hdsa_fe.workflow.narration import say
from hdsa_fe.workflow.online.session import Session
from hdsa_fe.workflow.records import Run
from hdsa_fe.workflow.result.result import Result
from hdsa_fe.workflow.runs import Runner, progress

#: A decision with up to this many entries gets all its tangents beside the adjoint. With a true gradient alone, the
#: errors of a poor model's curvature can send the step further off than its own gradient would.
MOST_TANGENTS = 8


class Driver:
    """Answers a session's requests. Everything is collective.

    Parameters
    ----------
    session
    store
        A folder for the runs.
    adjoint
        Also give the session the full gradients at each new best decision.
    started
        When the online phase began, on the clock of `time.perf_counter`.
    """

    def __init__(self, session: Session, store: PathLike | None, adjoint: bool, started: float) -> None:
        self.session, self.scenarios, self.started = session, session.scenarios, started
        self.problem = self.scenarios.surrogate.problem
        self.runner = Runner(self.problem, self.scenarios.each[0].parameters, store)
        self._takes_gradients = adjoint and not session.loop.proposer.solves_adjoints
        model = self.problem.model
        if self._takes_gradients and not model.has_twin:
            self.session.surrogate.problem.model.require_adjoint()
        self._solves, self._further_runs, self._adjoint_seconds = 0, 0, 0.0
        session.loop.spender.takes_adjoints = adjoint

    def run(self, budget: int, deadline: Deadline | None, verbose: bool) -> Result:
        """Make up to `budget` runs, of which none is expected to end after the deadline."""
        session, runner, groups, stop = self.session, self.runner, self.problem.across.size, "budget"
        if (stored := runner.nearest(session.loop.start, runner.parameters)) is not None:
            session.start_from(stored)
        with progress(None, "online runs" if verbose else "", self.problem, budget) as bar:
            while (remaining := budget - runner.solved - runner.reused) > 0:
                allowed = remaining
                if deadline is not None:
                    allowed = min(remaining, self._turns(deadline, remaining) * groups)
                if allowed == 0:
                    stop = "deadline"
                    break
                if not (wanted := session.loop.requests(allowed)[:allowed]):
                    break
                if deadline is not None and not (wanted := wanted[: self._turns(deadline, remaining) * groups]):
                    stop = "deadline"  # finding them has taken their time
                    break
                self._answer(wanted, is_last=len(wanted) == remaining)
                if deadline is not None:
                    deadline.seconds_per_run = runner.seconds_per_run or deadline.seconds_per_run
                self._add_gradients()
                bar.update(len(wanted))
        counts = {"online": runner.solved + runner.reused, "reused": runner.reused, "adjoint": self._solves}
        if self._further_runs:
            counts["for adjoints"] = self._further_runs
        session.seconds_per_run = runner.seconds_per_run or session.seconds_per_run
        return session.result(None, stop, counts, self.started, runner.seconds + self._adjoint_seconds)

    def _turns(self, deadline: Deadline, most: int) -> int:
        """Return how many runs after one another would end in time. If their length is unknown, one is to show it."""
        left = deadline.end - time.perf_counter()
        turns = left // deadline.seconds_per_run if deadline.seconds_per_run else left > 0
        return self.problem.comm.bcast(int(np.clip(turns, 0, most)))

    def _or_stored(self, point: Array, scenario: int) -> Array:
        """Prefer a stored run that is as good as at the decision. Rounding moves it with the number of ranks."""
        loop, decisions = self.session.loop, self.session.decisions
        if not loop.sweeps or loop.sweeps.nearest(point) == 0:
            return point
        stored = self.runner.nearest(point, self.scenarios.each[scenario].parameters)
        if stored is None or loop.sweeps.nearest(stored) == 0 or decisions.distance(stored, point) >= SMALL_STEP:
            return point
        return stored if np.array_equal(decisions.admissible(stored), stored) else point

    def _answer(self, wanted: list[tuple[Array, int]], is_last: bool) -> None:
        session = self.session
        points = []
        numbers = [number for _, number in wanted]
        for _, sweep in itertools.groupby(wanted, key=lambda request: id(request[0])):
            requests = list(sweep)
            points += [self._or_stored(*requests[0])] * len(requests)
        each = [self.scenarios.each[number].parameters for number in numbers] if len(self.scenarios) > 1 else None
        # Only one tape is kept, and groups cannot share theirs.
        is_taped = self._takes_gradients and len(points) == 1 and self.problem.across.size == 1
        with self.problem.model.expecting_adjoint() if is_taped else nullcontext():
            outcomes = self.runner.attempt(points, each_parameters=each)
        failures = [outcome for outcome in outcomes if isinstance(outcome, HdsaError)]
        if len(failures) == len(outcomes) and session.loop.sweeps.best is None:
            # Only a divergence may be the decision's fault.
            fatal = failures if is_last else [error for error in failures if not isinstance(error, DivergenceError)]
            if fatal:
                raise fatal[0]
        if failures:
            others = f" ({len(failures)} of {len(outcomes)} have)" * (len(outcomes) > 1)
            warn("failed_run", f"an online run failed{others}: {failures[0]}", self.problem.comm)
        for point, number, outcome in zip(points, numbers, outcomes, strict=True):
            outcome = read_run(outcome, session.space) if isinstance(outcome, Path) else outcome
            session.add_run(point, number, None if isinstance(outcome, HdsaError) else outcome, is_foreign=False)
        if (best := session.loop.sweeps.best) is not None:
            say(f"the best objective of a run so far: {session.objective.shown(session.loop.sweeps.value(best)):.6g}")

    def _add_gradients(self) -> None:
        loop = self.session.loop
        model = self.problem.model
        begun = time.perf_counter()
        if not self._takes_gradients or loop.sweeps.best is None:
            return
        # A run that was no better shows the curvature, and its tape is still at hand.
        sweeps = [loop.sweeps[-1], loop.best] if model.vetting is not None and len(self.scenarios) == 1 else [loop.best]
        calls = self._calls()
        try:
            for sweep in sweeps:
                for number, run in sweep.succeeded.items():
                    cost = 1 + min(len(run.decision), MOST_TANGENTS) / 2
                    if run.gradient is None and has_time(self.problem.comm, cost):
                        loop.add_derivatives(number, *self._derivatives(number, run), sweep)
        except (NoAdjointError, DivergenceError, SimulatorError) as error:
            if model.vetting is None:
                raise
            self._takes_gradients = False
            if not isinstance(error, NoAdjointError):  # the model has said that itself
                warn("failed_adjoint", f"an adjoint failed, so the runs are used without: {error}", self.problem.comm)
        self._further_runs += self._calls() - calls
        self._adjoint_seconds += time.perf_counter() - begun

    def _calls(self) -> int:
        return self.session.surrogate.problem.model.calls

    def _derivatives(self, scenario: int, run: Run) -> tuple[Array, Array | None]:
        """Return the full gradient at a run, and its tangents if they are few."""
        model, (parameters, objective, _) = self.problem.model, self.scenarios.each[scenario]
        assert run.trajectory is not None
        self._solves += 1
        if not model.has_adjoint and model.has_twin:
            return model.twin(objective, parameters).at(run.decision).gradient, None
        linearization = model.linearize(run.decision, run.trajectory, parameters)
        tangents = None
        # A taped tangent costs several runs.
        if len(run.decision) <= MOST_TANGENTS and model.vetting is None and linearization.has_tangent:
            tangents = linearization.tangent(np.eye(len(run.decision)))
            self._solves += len(tangents)
        gradient = full_gradient(objective, linearization, run.decision)
        self._solves += linearization.further_solves
        return gradient, tangents
