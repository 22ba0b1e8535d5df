"""The online phase, as a sequence of asking for runs and being told their results."""

from __future__ import annotations

import time
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
from mpi4py import MPI
from numpy.typing import ArrayLike

from hdsa_fe.errors import DivergenceError, InputError, warn
from hdsa_fe.linalg.arrays import Array
from hdsa_fe.optimization.limits import worst_breach
from hdsa_fe.optimization.objectives import Objective
from hdsa_fe.rom.projection.model import ProjectedModel
from hdsa_fe.workflow.doubts import Evidence, warnings_for
from hdsa_fe.workflow.forecast import expected_miss, from_miss, is_tested
from hdsa_fe.workflow.loop import Loop
from hdsa_fe.workflow.method import Method
from hdsa_fe.workflow.noise import Noise, from_noise
from hdsa_fe.workflow.plans import Replan
from hdsa_fe.workflow.records import Run
from hdsa_fe.workflow.result import Result, limit_warnings
from hdsa_fe.workflow.today import Today, members_of
from hdsa_fe.workflow.trained import SMALL_GAIN, SMALL_STEP, Trained, reduced_optimum
from hdsa_fe.workflow.updates.base import Assessment, Estimate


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
        parameters: ArrayLike | Replan | None = None,
        on_decision: Callable[[Array], object] | None = None,
    ) -> None:
        self._announce = on_decision
        self._started, self._today = time.perf_counter(), Today(surrogate, objective, parameters)
        if members_of(parameters) is not None:
            raise InputError("a session takes one set of parameters; Surrogate.solve and Campaign take Members")
        self._is_tested = is_tested(surrogate, objective)
        method.check(self._today.objective)
        self._used, self.objective, model = self._today.case(self._today.given)
        self.parameters = None if parameters is None else self._used
        self.surrogate, self.method, self.seed = surrogate, method, seed
        self.decisions, self.space = self.objective.decisions, self.objective.space
        self.update = method.make_update(model, self.objective)
        self._coefficients, self._comm = self.objective.coefficients(), surrogate.problem.comm
        start = self._comm.bcast(self.decisions.admissible(self._reduced_optimum()))
        self._loop = Loop(self.update, method, start, self._comm)

    @property
    def start(self) -> Array:
        """The (decision size,) reduced optimum."""
        return self._loop.start

    @property
    def runs(self) -> list[Run]:
        """The runs so far."""
        return self._loop.runs

    @property
    def best(self) -> Run:
        """The run with the lowest objective, counting the cost of passing any limit."""
        return self._loop.best

    def _reduced_optimum(self) -> Array:
        surrogate, reduced = self.surrogate, self.update.reduced
        if surrogate.start is not None:
            return surrogate.start
        try:
            hint, hurry = self._today.hint(self._used), "at_optima" in surrogate.record
            known = None if hurry else surrogate.optimum_for(reduced, self.method)
            return (known or reduced_optimum(reduced, self.method, hint, hurry)).decision
        except DivergenceError:
            if not isinstance(reduced.model, ProjectedModel):
                raise
        # A run at today's parameters will mend the basis.
        warn("the reduced model diverges at these parameters, so the first run is the last of training", self._comm)
        return surrogate.points[-1]

    def start_from(self, decision: Array) -> bool:
        """Take a flat decision that has a run already as the reduced optimum, if it is as good as one.

        :meta private:
        """
        reduced = self.update.reduced
        if not np.array_equal(self.decisions.admissible(decision), decision):
            return False
        if self.decisions.distance(decision, self.start) >= SMALL_STEP:
            try:
                least, value = reduced.at(self.start).value, reduced.at(decision).value
            except DivergenceError:
                return False
            if self._comm.bcast(abs(value - least) > SMALL_GAIN * abs(least)):
                return False
        self._loop.start = decision
        return True

    def ask(self, remaining: int | None = None) -> list[Array]:
        """Return the decisions at which to run the full model next; none once no run would add anything.

        Given the number of runs that remain, it spends none on a slope that those could not complete.
        """
        if (point := self._loop.next_decision(remaining)) is None:
            return []
        return [each.reshape(self.decisions.shape) for each in (point, *self._loop.companions(point))]

    def tell(self, decision: ArrayLike, trajectory: ArrayLike | None) -> None:
        """Add a run at any decision. `trajectory` is (times, local_size), or None if the model failed there."""
        self.tell_own(decision, trajectory)
        self.update.check(self.runs[-1])

    def tell_own(self, decision: ArrayLike, trajectory: ArrayLike | None) -> None:
        """Do the work of `tell` for a run that is known to be of the model at the session's parameters.

        :meta private:
        """
        point = self.decisions.flat(decision)
        if trajectory is None and not self.runs:
            raise InputError("the first run must succeed")
        if self.decisions.constraints and self.decisions.distance(self.decisions.feasible(point), point) > SMALL_STEP:
            raise InputError("the run's decision breaks the constraints")
        if self.space.comm.allreduce(self.objective.coefficients() != self._coefficients, op=MPI.LOR):
            raise InputError(
                "a coefficient of the objective has changed since the session began; "
                "if it is a model parameter, pass today's parameters to Surrogate.session"
            )
        states = None if trajectory is None else self.space.checked(trajectory, "the run's trajectory")
        value, violation = np.inf, 0.0
        if states is not None:
            value = self._comm.bcast(self.objective(states, point))
            violation = self._comm.bcast(worst_breach(self.objective, states, point).violation)
        self._loop.add(Run(point, value, states, violation=violation))

    def tell_gradient(self, gradient: ArrayLike, tangents: Array | None = None) -> None:
        """Add the full objective's dual gradient at the best run, and perhaps its `Run.tangents`."""
        self._loop.add_derivatives(self.decisions.flat(gradient, "the gradient"), tangents)

    def estimate(self) -> Estimate:
        """Recalibrate on all runs, and return the decision to take now."""
        if not self.runs:
            raise InputError("tell the session at least one run first")
        return self._loop.estimate()

    def _decided(self) -> Estimate:
        """Return the estimate, or the best run if a measurement shows that to be better."""
        estimate = self.estimate()
        if estimate.passed_up is not None:
            return estimate
        measured = self._comm.bcast(self.update.measured(estimate))
        if measured is None or measured < replace(self.best, price=estimate.price).merit:
            return estimate
        return self._loop.at_best_run()

    def _forecast(self) -> tuple[float | None, Assessment | None]:
        """Return the value of the reduced optimum and its assessment, if training has shown how wrong the model is."""
        try:
            point = self.update.reduced.at(self.start)
        except DivergenceError:
            return None, None
        miss = self._comm.bcast(expected_miss(self.surrogate, point, self._is_tested))
        if miss is None or self.method.square_root:
            return None, None
        value, modes = self._comm.bcast(point.value), partial(self.update.modes, point, True)
        return value, from_miss(self.start, value, miss, modes, self.decisions.width, self._comm)

    def result(
        self,
        parameters: Array | None = None,
        stop: str = "budget",
        counts: dict[str, int] | None = None,
        started: float | None = None,
        full_seconds: float = 0.0,
    ) -> Result:
        """Return the best decision so far, with its uncertainty. The arguments are only recorded in it."""
        estimate, started = self._decided() if self.runs else None, started or self._started
        decision = (self.start if estimate is None else estimate.decision).reshape(self.decisions.shape)
        decided = time.perf_counter() - started
        if self._announce is not None:
            self._announce(decision.copy())
        run = None if estimate is None or estimate.passed_up is None else self.best
        if estimate is None:
            predicted, assessment = self._forecast()
        else:
            predicted, assessment = estimate.predicted, self.update.assess(estimate, run).agreed(self._comm)
        converged = estimate is not None and estimate.converged
        if run is not None and not converged and self._loop.next_decision() is None:
            stop = "stalled"
        if infeasible := self._loop.is_infeasible():
            stop = "infeasible"
        model, counts = self.surrogate.problem.model, counts or {}
        noise = Noise() if estimate is None else from_noise(model, self._used, self.objective, estimate, run)
        record, shape = self.surrogate.record, self.decisions.shape
        result = Result(
            decision=decision,
            rom_decision=self.start.reshape(shape),
            objective_value=None if run is None else run.value,
            predicted_value=predicted,
            verified=run is not None,
            stop="converged" if converged else stop,
            runs=tuple(self.runs),
            fom_runs={"offline": record["runs"], "online": len(self.runs), "adjoint": 0, "validation": 0, "reused": 0}
            | counts
            | {"adjoint": self.update.solves + noise.solves + counts.get("adjoint", 0)},
            seconds={
                "offline": record["seconds"],
                "online": time.perf_counter() - started,
                "decision": decided,
                "online_fom": full_seconds,
            },
            distribution=None if assessment is None else assessment.distribution,
            posterior=None if estimate is None else estimate.posterior,
            surrogate=self.surrogate,
            objective=self.objective,
            method=self.method,
            parameters=self.parameters if parameters is None else parameters,
            seed=self.seed,
            predicted_state=partial(self.update.model.predict, self.start) if estimate is None else estimate.state,
            objective_interval=None if assessment is None else assessment.interval,
            laplace=noise.laplace,
            lessons=self._today.lessons,
        )
        gap, tested = (None, False) if assessment is None else (assessment.gap, assessment.tested)
        tested = tested if self.runs else self._is_tested
        evidence = Evidence(converged, gap, tested, self._loop.failure, self._loop.model_errors())
        warnings = (*limit_warnings(result, infeasible), *warnings_for(result, evidence), *noise.warnings)
        return replace(result, warnings=warnings)
