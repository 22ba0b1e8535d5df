"""The online phase, as a sequence of asking for runs and being told their results."""

from __future__ import annotations

import time
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from mpi4py import MPI
from numpy.typing import ArrayLike

from hdsa_fe.errors import DivergenceError, InputError, warn
from hdsa_fe.linalg.arrays import Array
from hdsa_fe.linalg.counts import optional_number, whole_number
from hdsa_fe.optimization.minimization import solve
from hdsa_fe.optimization.objectives.base import Objective
from hdsa_fe.optimization.objectives.limits import worst_breach
from hdsa_fe.optimization.reduced import ReducedProblem
from hdsa_fe.optimization.trust_region import SMALL_DECREASE, SMALL_STEP
from hdsa_fe.rom.base import Snapshot
from hdsa_fe.spaces.parameters import Members, Uncertain
from hdsa_fe.workflow.method import Method
from hdsa_fe.workflow.narration import say
from hdsa_fe.workflow.online.conclusion import Costs, conclude
from hdsa_fe.workflow.online.estimate import Estimate, Proposer
from hdsa_fe.workflow.online.floor import safe_start, value_if_beaten
from hdsa_fe.workflow.online.loop import Loop
from hdsa_fe.workflow.online.plans import Replan
from hdsa_fe.workflow.online.scenarios import Scenarios
from hdsa_fe.workflow.online.updates.base import LOOSE_TOLERANCE
from hdsa_fe.workflow.records import Run
from hdsa_fe.workflow.result.result import Result
from hdsa_fe.workflow.trained import QUICK, Trained, quick_optimum, reduced_optimum

#: What an online phase takes as its parameters.
Parameters = ArrayLike | Uncertain | Members | Replan | None
DIVERGES = "the reduced model diverges at these parameters, so the first run is the last of training"


class RunRequest(NamedTuple):
    """A full run that a session wants: the decision in its shape, and the parameters."""

    decision: Array
    parameters: Array | None


class Session:
    """One online phase. Its state follows from the runs that it was told, so replaying them resumes it.

    `Surrogate.session` makes one. Everything is collective.
    """

    def __init__(
        self,
        surrogate: Trained,
        objective: Objective | None,
        method: Method,
        seed: int,
        parameters: Parameters = None,
        on_decision: Callable[[Array], object] | None = None,
        start: Any = None,
    ) -> None:
        seed = whole_number(seed, "the seed", 0)
        self._started = time.perf_counter()
        self._announce = on_decision
        self.scenarios = scenarios = Scenarios(surrogate, objective, parameters)
        self.surrogate, self.method, self.seed, self.objective = surrogate, method, seed, scenarios.mean.objective
        self.parameters = scenarios.mean.parameters if scenarios.are_given else None
        self.decisions, self.space, self._comm = scenarios.decisions, self.objective.space, surrogate.problem.comm
        self._coefficients = self.objective.coefficients()
        #: How long a full run takes; zero if that is unknown.
        #:
        #: :meta private:
        self.seconds_per_run = surrogate.record["seconds_per_run"]
        proposer = Proposer(scenarios, method)
        say("optimising the reduced model")
        self._has_converged = True
        self._plan = scenarios.plan_of(start)
        self._mean_start = self._agreed(self._mean_optimum(proposer))
        self._loop = Loop(proposer, method, self._reduced_optimum(proposer), self._plan)
        self._loop.start_is_minimum = self._comm.bcast(self._has_converged)
        self._loop.start = safe_start(self._loop)
        self._loop.plan_value = value_if_beaten(self._loop)
        #: The decision and the runs of a sweep that is being told.
        self._open: tuple[Array, dict[int, Run]] | None = None

    def _agreed(self, point: Array) -> Array:
        return self._comm.bcast(self.decisions.admissible(point))

    @property
    def _may_hurry(self) -> bool:
        """Whether training has left optima over a range, which are near any other."""
        return "at_optima" in self.surrogate.record

    def _mean_optimum(self, proposer: Proposer) -> Array:
        scenarios, surrogate, corrector = self.scenarios, self.scenarios.surrogate, proposer.correctors[0]
        if surrogate.start is not None:
            return surrogate.start
        _, objective, model = scenarios.mean
        reduced = corrector.reduced if len(scenarios) == 1 else ReducedProblem(model, objective)
        hint = scenarios.hint() if self._plan is None else self._plan
        try:
            known = None if self._may_hurry else surrogate.optimum_for(reduced, self.method)
            found = known or reduced_optimum(reduced, self.method, hint, self._may_hurry)
            self._has_converged = found.converged or found.violation > 1  # limits have warnings of their own
            return found.decision
        except DivergenceError:
            if not proposer.solves_adjoints:  # only a model with the full equations is mended by a run
                raise
        warn("reduced_model_diverges", DIVERGES, self._comm)
        return surrogate.points[-1]

    def _reduced_optimum(self, proposer: Proposer) -> Array:
        """Go on from the optimum for the mean parameters to that for all scenarios."""
        start, bounds = self._mean_start, (self.decisions.lower, self.decisions.upper)
        if len(self.scenarios) == 1 or self.scenarios.surrogate.start is not None:
            return start
        risk = proposer.offline(start)
        quick = quick_optimum(risk, self.method, start, proposer.optimizer) if self._may_hurry else None
        return self._agreed((quick or solve(risk, start, bounds, proposer.optimizer, LOOSE_TOLERANCE).optimum).decision)

    @property
    def loop(self) -> Loop:
        """The loop, once it has all runs that were told.

        :meta private:
        """
        if self._open is not None:
            (point, runs), self._open = self._open, None
            self._loop.add(point, runs)
        return self._loop

    @property
    def start(self) -> Array:
        """The (decision size,) reduced optimum."""
        return self.scenarios.decision_of(self._loop.start).ravel()

    @property
    def runs(self) -> list[Run]:
        """The runs so far."""
        return list(self.loop.sweeps.told)

    @property
    def best(self) -> Run:
        """The run with the lowest objective, counting the cost of passing any limit.

        With `Members`, it is the worst member's run at the best decision.
        """
        return self._after_a_run().sweeps.best_told()

    def _after_a_run(self) -> Loop:
        if self.loop.sweeps.best is None:
            raise InputError("tell the session at least one run first, which must have succeeded")
        return self.loop

    def start_from(self, point: Array) -> bool:
        """Take a point that has a run already as the reduced optimum, if it is as good as one.

        :meta private:
        """
        loop = self.loop
        if loop.plan is not None and loop.wants_plan_run:
            return self.decisions.distance(point, loop.plan) < SMALL_STEP
        if not np.array_equal(self.decisions.admissible(point), point):
            return False
        if self.decisions.distance(point, loop.start) >= SMALL_STEP:
            try:
                reduced = loop.proposer.offline(loop.start)
                least, value = reduced.at(loop.start).value, reduced.at(point).value
            except DivergenceError:
                return False
            tolerance = SMALL_DECREASE if len(self.scenarios) == 1 else QUICK  # that of several is found more loosely
            if self._comm.bcast(abs(value - least) > tolerance * abs(least)):
                return False
        loop.start = point
        return True

    def requests(self, remaining: int | None = None) -> list[RunRequest]:
        """Return the runs to make next, each with its `decision` and `parameters`; none once no run would add anything.

        Given the number of runs that remain, it asks for no more, and spends none on a slope that those could not
        complete.
        """
        remaining = optional_number(remaining, "remaining")
        scenarios = self.scenarios
        wanted = self.loop.requests(remaining)[:remaining]
        return [
            RunRequest(scenarios.decision_of(point), scenarios.parameters_of(point, each)) for point, each in wanted
        ]

    def ask(self, remaining: int | None = None) -> list[Array]:
        """Return the decisions of `requests` alone, for a session whose runs all have the same parameters."""
        remaining = optional_number(remaining, "remaining")
        if len(self.scenarios) > 1 or self.scenarios.joint is not None:
            raise InputError("with Members or Uncertain parameters, each run has its own; call requests, not ask")
        return [self.scenarios.decision_of(point) for point, _ in self.loop.requests(remaining or None)]

    def tell(self, decision: ArrayLike, trajectory: ArrayLike | None, parameters: ArrayLike | None = None) -> None:
        """Add a run at any decision. `trajectory` is (times, local_size), or None if the model failed there.

        With `Members` or `Uncertain` parameters, give the run's `parameters` too. Tell the members of one decision one
        after the other, in any order.
        """
        point = self.scenarios.point_of(decision, parameters)
        matching = self.scenarios.matching(parameters)
        told = {number for sweep in self._loop.sweeps if np.array_equal(sweep.decision, point) for number in sweep.runs}
        if self._open is not None and np.array_equal(self._open[0], point):
            told |= set(self._open[1])
        scenario = next((number for number in matching if number not in told), matching[0])  # members may be equal
        self.add_run(point, scenario, trajectory, is_foreign=True)

    def add_run(self, point: Array, scenario: int, trajectory: ArrayLike | None, is_foreign: bool) -> None:
        """Do the work of `tell`. A foreign run is one that may not be of the model at the scenario's parameters.

        :meta private:
        """
        if self.decisions.constraints and self.decisions.distance(self.decisions.feasible(point), point) > SMALL_STEP:
            raise InputError("the run's decision breaks the constraints")
        if self.space.comm.allreduce(self.objective.coefficients() != self._coefficients, op=MPI.LOR):
            raise InputError(
                "a coefficient of the objective has changed since the session began; "
                "if it is a model parameter, pass today's parameters to Surrogate.session"
            )
        parameters, objective, _ = self.scenarios.each[scenario]
        run = Run(point, np.inf, None, parameters=None if self.scenarios.members is None else parameters)
        if trajectory is not None:
            states = self.space.checked(trajectory, "the run's trajectory")
            value, violation = self._comm.bcast(
                (objective.expanded()(states, point), worst_breach(objective, states, point).violation)
            )
            run = replace(run, value=value, trajectory=states, violation=violation)
            if is_foreign:
                self._loop.proposer.correctors[scenario].enrichment.check(Snapshot(point, parameters, states))
        if self._open is None or scenario in self._open[1] or not np.array_equal(self._open[0], point):
            self.close_sweep()
            self._open = point, {}
        self._open[1][scenario] = run
        if len(self._open[1]) == len(self.scenarios):
            self.close_sweep()

    def close_sweep(self) -> None:
        """Let the loop judge the runs that were told, even if some scenarios have none at their decision.

        :meta private:
        """
        _ = self.loop

    def tell_gradient(
        self, gradient: ArrayLike, tangents: Array | None = None, parameters: ArrayLike | None = None
    ) -> None:
        """Add the full objective's dual gradient at the best run, and perhaps its `Run.tangents`.

        With `Members`, tell that of each member at the best decision, with its `parameters`. With `Uncertain` ones, the
        derivatives in those that are estimated may follow the decision's; their prior is left out.
        """
        loop, joint = self._after_a_run(), self.scenarios.joint
        if joint is not None:
            gradient, tangents = joint.derivatives(loop.best.decision, gradient, tangents)
        values = np.asarray(gradient) if joint is not None else self.decisions.flat(gradient, "the gradient")
        if not (scenarios := [each for each in self.scenarios.matching(parameters) if each in loop.best.succeeded]):
            raise InputError("that member has no run at the best decision")
        for scenario in scenarios:
            loop.add_derivatives(scenario, values, tangents)

    def estimate(self) -> Estimate:
        """Recalibrate on all runs, and return the decision to take now.

        Its `decision` is flat, and is followed by the estimated parameters if those are `Uncertain`.
        """
        return self._after_a_run().estimate()

    def result(
        self,
        parameters: Array | None = None,
        stop: str = "budget",
        counts: dict[str, int] | None = None,
        started: float | None = None,
        full_seconds: float = 0.0,
    ) -> Result:
        """Return the best decision so far, with its uncertainty. The arguments are only recorded in it."""
        costs = Costs(counts or {}, started or self._started, full_seconds, self.seconds_per_run)
        recorded = self.parameters if parameters is None else parameters
        return conclude(self.loop, recorded, self._mean_start, stop, costs, self.seed, self._announce)
