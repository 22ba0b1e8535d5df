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
from hdsa_fe.discrepancy.updates import Gaussian
from hdsa_fe.errors import DivergenceError, InputError
from hdsa_fe.linalg.arrays import Array
from hdsa_fe.optimization.functional import Functional
from hdsa_fe.optimization.objectives import Objective
from hdsa_fe.optimization.trust_region import TrustRegion
from hdsa_fe.workflow.method import Method
from hdsa_fe.workflow.records import Run
from hdsa_fe.workflow.result import Result
from hdsa_fe.workflow.trained import SMALL_GAIN, SMALL_STEP, Trained, reduced_optimum
from hdsa_fe.workflow.updates.base import Estimate

#: The Hessian's modes along which a batch explores, when the method keeps them all.
EXPLORED_MODES = 15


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
        self.update = method.make_update(surrogate.model, objective)
        self.region = TrustRegion(self.decisions, method.radius)
        self.runs: list[Run] = []
        self._estimate: Estimate | None = None
        self._coefficients = self._objective_data()
        optimum = surrogate.optimum_for(self.update.reduced, method) or reduced_optimum(self.update.reduced, method)
        self.start = self._agreed(self.decisions.admissible(optimum.decision))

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

    def ask(self) -> list[Array]:
        """Return the decisions at which to run the full model next; none once the estimate has converged."""
        if self.runs and self.estimate().converged:
            return []
        points = [self.estimate().decision if self.runs else self.start]
        if self.method.batch > 1:
            points += self._companions(points[0])
        return [point.reshape(self.decisions.shape) for point in points]

    def _companions(self, center: Array) -> list[Array]:
        """Return the rest of a batch, placed around its first run by the design criterion."""
        prior, method = self.update.decision_prior, self.method
        hessian = self.update.reduced.at(center).hessian(gauss_newton=True)
        free = np.ones(self.decisions.size, dtype=bool)
        vectors = hessian_projector(hessian, free, method.modes or EXPLORED_MODES, prior, strict=False).vectors
        planned = np.array([*(run.decision for run in self.runs), center])
        box = self.region.around(center)
        chosen = choose_runs(method.batch - 1, prior, vectors, center, planned, box, method.hyperparameters.nugget)
        return [self.decisions.admissible(point) for point in self._agreed(chosen)]

    def tell(self, decision: ArrayLike, trajectory: ArrayLike | None) -> None:
        """Add a run at any decision. `trajectory` is (times, local_size), or None if the model failed there."""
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
        if self.runs and len(self.runs) % self.method.batch == 0:  # the rest of a batch only explores
            self.region.judge(self.decisions.distance(point, self.best.decision), improved=value < self.best.value)
        self.runs.append(Run(point, value, states))
        self._estimate = None

    def tell_gradient(self, gradient: ArrayLike) -> None:
        """Add the full objective's dual gradient at the best run."""
        best, values = self.best, self.decisions.flat(gradient, "the gradient")
        self.runs = [replace(run, gradient=values) if run is best else run for run in self.runs]
        self._estimate = None

    def estimate(self) -> Estimate:
        """Recalibrate on all runs, and update the decision."""
        if not self.runs:
            raise InputError("tell the session at least one run first")
        if self._estimate is None:
            found = self.update.estimate(self.runs, self.start, self.region)
            decision, predicted = self._agreed((self.decisions.admissible(found.decision), found.predicted))
            converged = self._has_converged(decision, predicted)
            decision = self.best.decision if converged else decision
            self._estimate = replace(found, decision=decision, predicted=predicted, converged=converged)
        return self._estimate

    def _has_converged(self, decision: Array, predicted: float | None) -> bool:
        # An estimate that has been run is either the best run, or known to be worse than it.
        if min(self.decisions.distance(decision, run.decision) for run in self.runs) < SMALL_STEP:
            return True
        return predicted is not None and self.best.value - predicted < SMALL_GAIN * abs(self.best.value)

    def _distribution(self, estimate: Estimate) -> Gaussian:
        misfit = self.best.value if estimate.converged else estimate.predicted
        return self._agreed(self.update.distribution(estimate, misfit or 0.0))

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
        distribution = None if estimate is None else self._distribution(estimate)
        verified = estimate is not None and estimate.converged
        record, shape = self.surrogate.record, self.decisions.shape
        return Result(
            decision=(self.start if estimate is None else estimate.decision).reshape(shape),
            rom_decision=self.start.reshape(shape),
            objective_value=self.best.value if verified else None,
            predicted_value=None if estimate is None else estimate.predicted,
            verified=verified,
            stop="converged" if verified else stop,
            runs=tuple(self.runs),
            fom_runs={"offline": record["runs"], "online": len(self.runs), "adjoint": 0, "validation": 0, "reused": 0}
            | (counts or {}),
            seconds={
                "offline": record["seconds"],
                "online": time.perf_counter() - (started or self._started),
                "online_fom": full_seconds,
            },
            distribution=distribution,
            posterior=None if estimate is None else estimate.posterior,
            surrogate=self.surrogate,
            objective=self.objective,
            method=self.method,
            parameters=self.parameters if parameters is None else parameters,
            seed=self.seed,
        )
