"""The online phase, as a sequence of asking for runs and being told their results."""

from __future__ import annotations

import time
from dataclasses import replace
from typing import Any

import numpy as np
from mpi4py import MPI
from numpy.typing import ArrayLike

from hdsa_fe.discrepancy.design import choose_runs
from hdsa_fe.discrepancy.projector import hessian_projector
from hdsa_fe.errors import DivergenceError, InputError, warn
from hdsa_fe.linalg.arrays import Array
from hdsa_fe.optimization.functional import Functional
from hdsa_fe.optimization.objectives import Objective
from hdsa_fe.optimization.trust_region import TrustRegion
from hdsa_fe.rom.projection.model import ProjectedModel
from hdsa_fe.workflow.doubts import Evidence, Failure, warnings_for
from hdsa_fe.workflow.method import Method
from hdsa_fe.workflow.records import Run
from hdsa_fe.workflow.result import Result
from hdsa_fe.workflow.trained import SMALL_GAIN, SMALL_STEP, Trained, reduced_optimum
from hdsa_fe.workflow.updates.base import Estimate

#: The Hessian's modes along which a batch explores, when the method keeps them all.
EXPLORED_MODES = 15
#: With more unknown slopes than this, a failed step is followed by a shorter one, and not by runs that find them.
MOST_PROBES = 20


class Session:
    """One online phase. Its state follows from the runs that it was told, so replaying them resumes it.

    `Surrogate.session` makes one. Everything is collective.

    Attributes
    ----------
    start : (decision size,)
        The reduced optimum.
    runs : list of Run
    """

    def __init__(
        self,
        surrogate: Trained,
        objective: Objective | None,
        method: Method,
        seed: int,
        parameters: ArrayLike | None = None,
    ) -> None:
        if objective is None:
            raise InputError("the problem has no objective; pass one")
        if objective.space is not surrogate.problem.model.space:
            raise InputError("the objective was made for another model")
        self._started = time.perf_counter()
        self.parameters = None if parameters is None else surrogate.problem.model.checked_parameters(parameters)
        if parameters is not None:
            objective = objective.at(self.parameters)
        self.surrogate, self.objective, self.method, self.seed = surrogate, objective, method, seed
        self.decisions, self.space = objective.decisions, objective.space
        if method.square_root and (self.decisions.lower < 0).any():
            raise InputError("square_root needs a decision that is bounded below by zero")
        model = surrogate.model.at(
            surrogate.problem.model, surrogate.parameters if parameters is None else self.parameters
        )
        self.update = method.make_update(model, objective)
        self.region = TrustRegion(self.decisions, method.radius)
        self.runs: list[Run] = []
        self._proposal: Estimate | None = None
        self._failure: Failure | None = None
        #: The proposal from which the present batch of runs was asked for.
        self._forecast: Estimate | None = None
        self._coefficients = self._objective_data()
        self.start = self._agreed(self.decisions.admissible(self._reduced_optimum()))

    def _reduced_optimum(self) -> Array:
        reduced, hint = self.update.reduced, self.surrogate.hint
        try:
            return (
                self.surrogate.optimum_for(reduced, self.method) or reduced_optimum(reduced, self.method, hint)
            ).decision
        except DivergenceError:
            if not isinstance(reduced.model, ProjectedModel):
                raise
        # A run at today's parameters will mend the basis.
        warn(
            "the reduced model diverges at these parameters, so the first run is where training ended", self.space.comm
        )
        return self.surrogate.points[-1]

    def _objective_data(self) -> bytes:
        return self.objective.coefficients() if isinstance(self.objective, Functional) else b""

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
            if self._agreed(abs(value - least) > SMALL_GAIN * abs(least)):
                return False
        self.start = decision
        return True

    def _agreed(self, values: Any) -> Any:
        """Take the first rank's value, so that rounding cannot send ranks different ways."""
        return self.surrogate.problem.comm.bcast(values)

    @property
    def best(self) -> Run:
        """The run with the lowest objective."""
        return min(self.runs, key=lambda run: run.value)

    def ask(self, remaining: int | None = None) -> list[Array]:
        """Return the decisions at which to run the full model next; none once no run would add anything.

        Given the number of runs that remain, it spends none on a slope that those could not complete.
        """
        if (point := self._next(remaining) if self.runs else self.start) is None:
            return []
        points = [point, *(self._companions(point) if self.method.batch > 1 else [])]
        return [each.reshape(self.decisions.shape) for each in points]

    def _next(self, remaining: int | None) -> Array | None:
        """Return the estimate, or a decision that shows a missing slope."""
        proposal = self._proposed()
        settled = self._is_settled(proposal)
        missing = self._unknown_slopes(proposal, settled)
        affordable = missing < (MOST_PROBES if remaining is None else min(remaining, MOST_PROBES))
        if missing and (settled or (self.region.failed and affordable)):
            candidates = (
                np.eye(self.decisions.size) if self.decisions.size <= MOST_PROBES else self._modes(self.best.decision)
            )
            probe = self._agreed(self.region.probe(self.best.decision, self._points(), candidates, settled))
            if probe is not None and self._nearest(probe) > 0:
                return probe
        return None if settled else proposal.decision

    def _points(self) -> Array:
        return np.array([run.decision for run in self.runs if run.trajectory is not None])

    def _nearest(self, decision: Array) -> float:
        return min(self.decisions.distance(decision, run.decision) for run in self.runs)

    def _is_settled(self, proposal: Estimate) -> bool:
        """Tell whether the corrected model sees nothing that is worth a run."""
        # An estimate that has been run is either the best run, or known to be worse than it.
        if self._nearest(proposal.decision) < SMALL_STEP:
            return True
        best = self.best.value
        return proposal.predicted is not None and best - proposal.predicted < SMALL_GAIN * abs(best)

    def _unknown_slopes(self, proposal: Estimate, settled: bool) -> int:
        """Return in how many directions nothing confirms the corrected model's slope at the best run."""
        if proposal.has_slope:
            return 0
        return self.decisions.size - len(self.region.known_directions(self.best.decision, self._points(), settled))

    def _modes(self, center: Array) -> Array:
        """Return the (count, decision size) directions in which the objective curves most."""
        problem = self._proposed().point.problem if self.runs and self.update.finds_gradients else self.update.reduced
        hessian = problem.at(center).hessian(gauss_newton=True)
        free, count = np.ones(self.decisions.size, dtype=bool), self.method.modes or EXPLORED_MODES
        return hessian_projector(hessian, free, count, self.update.decision_prior, strict=False).vectors

    def _companions(self, center: Array) -> list[Array]:
        """Return the rest of a batch, placed around its first run by the design criterion."""
        prior, method, vectors = self.update.decision_prior, self.method, self._modes(center)
        planned = np.array([*(run.decision for run in self.runs), center])
        box = self.region.around(center)
        chosen = choose_runs(method.batch - 1, prior, vectors, center, planned, box, method.hyperparameters.nugget)
        return [self.decisions.admissible(point) for point in self._agreed(chosen)]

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
        if self.space.comm.allreduce(self._objective_data() != self._coefficients, op=MPI.LOR):
            raise InputError(
                "a coefficient of the objective has changed since the session began; "
                "if it is a model parameter, pass today's parameters to Surrogate.session"
            )
        states = None if trajectory is None else self.space.checked(trajectory, "the run's trajectory")
        value = np.inf if states is None else self._agreed(self.objective(states, point))
        leads = len(self.runs) % self.method.batch == 0  # the rest of a batch only explores
        if leads and self.runs:
            self._forecast = self._proposed()
        run = Run(point, value, states, predicted=self._predicted(point))
        if self._forecast is not None:
            self.update.note_error(self._forecast, run)
            if leads:
                self._judge(self._forecast, run)
        self.runs.append(run)
        self._proposal = None

    def _predicted(self, point: Array) -> float | None:
        function = self.update.reduced if self._forecast is None else self._forecast.minimized
        try:
            return None if function is None else self._agreed(float(function.at(point).value))
        except DivergenceError:
            return None

    def _judge(self, forecast: Estimate, run: Run) -> None:
        """Let the trust region judge a run at the estimate. One that was made elsewhere promised nothing."""
        best = self.best
        step = self.decisions.distance(run.decision, best.decision)
        at_estimate = self.decisions.distance(run.decision, forecast.decision) <= 0.1 * step
        if at_estimate and step > 0:
            promised = 0.0 if run.predicted is None else max(best.value - run.predicted, 0.0)
            self.region.judge(step, promised, best.value - run.value)
            self._failure = Failure(best.value, run) if self.region.failed else None

    def tell_gradient(self, gradient: ArrayLike, tangents: Array | None = None) -> None:
        """Add the full objective's dual gradient at the best run, and perhaps its `Run.tangents`."""
        best, values = self.best, self.decisions.flat(gradient, "the gradient")
        self.runs = [replace(run, gradient=values, tangents=tangents) if run is best else run for run in self.runs]
        self._proposal = None

    def _proposed(self) -> Estimate:
        """Recalibrate on all runs, and update the decision."""
        if not self.runs:
            raise InputError("tell the session at least one run first")
        if self._proposal is None:
            found = self.update.estimate(self.runs, self.start, self.region)
            decision, predicted = self._agreed((self.decisions.admissible(found.decision), found.predicted))
            self._proposal = replace(found, decision=decision, predicted=predicted)
        return self._proposal

    def estimate(self) -> Estimate:
        """Return the decision to take now. It is the best run if nothing better is in sight, or a step just failed."""
        proposal, best = self._proposed(), self.best
        settled = self._is_settled(proposal)
        if not (settled or self.region.failed):
            return proposal
        if proposal.minimized is None:  # the linear update stays expanded where it was
            stuck = self.decisions.distance(proposal.decision, best.decision) >= SMALL_STEP
        else:
            stuck = self._failure is not None and self._failure.run.trajectory is None
            proposal = replace(proposal, point=proposal.point.problem.at(best.decision), predicted=best.value)
        converged = settled and not stuck and self._unknown_slopes(proposal, settled) == 0
        return replace(proposal, decision=best.decision, passed_up=proposal.decision, converged=converged)

    def _diagnostics(self) -> dict[str, Any]:
        """Return the reduced model's errors, with that at the best run, as far as they still matter."""
        if not self.runs:
            return self.update.model.diagnostics
        proposal, best = self._proposed(), self.best
        found = dict(proposal.point.problem.model.diagnostics)
        if (proposal.has_slope and self.update.finds_gradients) or len(self._points()) > 2 * self.decisions.size + 1:
            return {"sampling_error": found.get("sampling_error")}  # it has outgrown its training
        if best.trajectory is None or not self.method.hyperparameters.calibrated:  # given priors say what to expect
            return found
        miss = self.space.norm(proposal.posterior.discrepancies[0])
        return found | {"online_error": miss / (self.space.norm(best.trajectory) or 1.0)}

    def result(
        self,
        parameters: Array | None = None,
        stop: str = "budget",
        counts: dict[str, int] | None = None,
        started: float | None = None,
        full_seconds: float = 0.0,
    ) -> Result:
        """Return the best decision so far, with its uncertainty. The arguments are only recorded in it."""
        estimate = self.estimate() if self.runs else None
        run = self.best if estimate is not None and estimate.decision is self.best.decision else None
        assessment = None if estimate is None else self._agreed(self.update.assess(estimate, run))
        converged = estimate is not None and estimate.converged
        if run is not None and not converged and self._next(None) is None:
            stop = "stalled"
        counts = counts or {}
        record, shape = self.surrogate.record, self.decisions.shape
        result = Result(
            decision=(self.start if estimate is None else estimate.decision).reshape(shape),
            rom_decision=self.start.reshape(shape),
            objective_value=None if run is None else run.value,
            predicted_value=None if estimate is None else estimate.predicted,
            verified=run is not None,
            stop="converged" if converged else stop,
            runs=tuple(self.runs),
            fom_runs={"offline": record["runs"], "online": len(self.runs), "adjoint": 0, "validation": 0, "reused": 0}
            | counts
            | {"adjoint": self.update.solves + counts.get("adjoint", 0)},
            seconds={
                "offline": record["seconds"],
                "online": time.perf_counter() - (started or self._started),
                "online_fom": full_seconds,
            },
            distribution=None if assessment is None else assessment.distribution,
            posterior=None if estimate is None else estimate.posterior,
            surrogate=self.surrogate,
            objective=self.objective,
            method=self.method,
            parameters=self.parameters if parameters is None else parameters,
            seed=self.seed,
            predicted_state=None if estimate is None else estimate.state,
            objective_interval=None if assessment is None else assessment.interval,
        )
        gap = None if assessment is None else assessment.gap
        evidence = Evidence(
            converged, gap, assessment is not None and assessment.tested, self._failure, self._diagnostics()
        )
        return replace(result, warnings=tuple(warnings_for(result, evidence)))
