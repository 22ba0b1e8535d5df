"""The online phase, as a sequence of asking for runs and being told their results."""

from __future__ import annotations

import time
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from hdsa_fe.discrepancy.design import choose_runs
from hdsa_fe.discrepancy.posterior import Posterior
from hdsa_fe.discrepancy.projector import Projector, hessian_projector
from hdsa_fe.discrepancy.updates import Gaussian, linear_update, optimum_distribution
from hdsa_fe.errors import DivergenceError, InputError
from hdsa_fe.linalg.arrays import Array, digest
from hdsa_fe.optimization.matching import MatchedProblem
from hdsa_fe.optimization.objectives import Objective
from hdsa_fe.optimization.reduced import Point, ReducedProblem
from hdsa_fe.optimization.solvers import Optimum, minimize
from hdsa_fe.rom.base import ReducedModel
from hdsa_fe.workflow.problem import Method
from hdsa_fe.workflow.result import Result, Run

if TYPE_CHECKING:
    from hdsa_fe.workflow.surrogate import Surrogate

#: The loop has converged once a step is below this fraction of the training range, or the gain below this fraction.
SMALL_STEP, SMALL_GAIN = 2e-4, 1e-4
#: The relative accuracy of the prior's matrix functions and low-rank factors. Without noise they shape
#: only the uncertainty, and a tenth of it will do.
PRIOR_TOLERANCE = 1e-4
#: The most output times from which its hyperparameters are estimated.
PRIOR_SNAPSHOTS = 26


def reduced_optimum(problem: ReducedProblem, method: Method) -> Optimum:
    """Minimise the reduced problem from the middle of the training design, or from its best few points."""
    decisions = problem.decisions
    candidates = decisions.design(max(8, 3 * method.starts), np.random.default_rng(0))
    values = {}
    for start in [candidates.mean(axis=0), *(candidates if method.starts > 1 else [])]:
        try:
            values[problem.at(start).value] = start
        except DivergenceError:
            continue
    if not values:
        raise DivergenceError(
            "the reduced model diverges at every starting point; it needs more or other training runs"
        )
    found = [minimize(problem, values[value], optimizer=method.optimizer) for value in sorted(values)[: method.starts]]
    best = min(found, key=lambda optimum: optimum.value)
    return replace(best, evaluations=sum(optimum.evaluations for optimum in found))


def _discrepancy(run: Run, model: ReducedModel, outputs: Array | slice = slice(None)) -> Array:
    assert run.trajectory is not None
    predicted = model.predict(run.decision, outputs)
    return np.subtract(run.trajectory[outputs], predicted, out=predicted)


def objective_mark(objective: Objective, model: ReducedModel, decision: Array) -> float:
    """Return a number that changes with the objective: its value if one of the model's states were held throughout."""
    times = len(objective.space.times)
    state = model.predict(decision, slice(times // 2, times // 2 + 1))
    return objective(np.broadcast_to(state, (times, state.shape[1])), decision)


@dataclass(frozen=True)
class _Estimate:
    """The decision that the runs so far imply, and the problem, point and posterior that imply it."""

    decision: Array
    predicted: float | None
    point: Point
    posterior: Posterior
    converged: bool


class Session:
    """One online phase. Its state follows from the runs that it was told, so replaying them resumes it.

    Everything is collective.

    Attributes
    ----------
    start : (decision size,)
        The reduced optimum.
    runs : list of Run
    """

    def __init__(self, surrogate: Surrogate, objective: Objective | None, method: Method, seed: int) -> None:
        if objective is None:
            raise InputError("the problem has no objective; pass one")
        if objective.space is not surrogate.problem.model.space:
            raise InputError("the objective was made for another model")
        self._started = time.perf_counter()
        self.surrogate, self.objective, self.method, self.seed = surrogate, objective, method, seed
        self.decisions, self.space = objective.decisions, objective.space
        if method.square_root and (self.decisions.lower < 0).any():
            raise InputError("square_root needs a decision that is bounded below by zero")
        self.decision_prior = method.hyperparameters.decision_prior(self.decisions)
        self.runs: list[Run] = []
        self.radius = method.radius
        self._estimate: _Estimate | None = None
        self._unit = self.decisions.high - self.decisions.low
        self.start = self._agreed(self.decisions.admissible(self._optimum().decision))

    @cached_property
    def reduced(self) -> ReducedProblem:
        """The problem through the offline model. A refit whose optimum was found offline never needs it."""
        return ReducedProblem(self.surrogate.model, self.objective)

    def _agreed(self, values: Any) -> Any:
        """Take the first rank's value, so that rounding cannot send ranks different ways."""
        return self.surrogate.problem.comm.bcast(values)

    def _optimum(self) -> Optimum:
        """Return the offline optimum if it still is this problem's, and a new one otherwise."""
        surrogate, known = self.surrogate, self.surrogate.optimum
        if known is not None and surrogate.record["bounds"] == digest(self.decisions.lower, self.decisions.upper):
            mark = objective_mark(self.objective, surrogate.model, known.decision)
            if np.isclose(mark, surrogate.record["objective_mark"], rtol=1e-9, atol=0):
                return known
        return reduced_optimum(self.reduced, self.method)

    @property
    def best(self) -> Run:
        """The run with the lowest objective."""
        return min(self.runs, key=lambda run: run.value)

    def _distance(self, first: Array, second: Array) -> float:
        return float(np.abs((first - second) / self._unit).max())

    def _region(self, center: Array) -> tuple[Array, Array]:
        reach = self.radius * self._unit
        return np.maximum(center - reach, self.decisions.lower), np.minimum(center + reach, self.decisions.upper)

    def ask(self) -> list[Array]:
        """Return the decisions at which to run the full model next; none once the estimate has converged."""
        if self.runs and self.estimate().converged:
            return []
        points = [self.estimate().decision if self.runs else self.start]
        if self.method.batch > 1:
            at = self.reduced.at(points[0])
            free = np.ones(self.decisions.size, dtype=bool)
            vectors = hessian_projector(
                at.hessian(True), free, self.method.modes or 15, self.decision_prior, False
            ).vectors
            planned = np.array([*(run.decision for run in self.runs), *points])
            settings = self._region(points[0]), self.method.hyperparameters.nugget
            more = choose_runs(self.method.batch - 1, self.decision_prior, vectors, points[0], planned, *settings)
            points += map(self.decisions.admissible, self._agreed(more))
        return [point.reshape(self.decisions.shape) for point in points]

    def tell(self, decision: ArrayLike, trajectory: ArrayLike | None) -> None:
        """Add a run at any decision. `trajectory` is (times, local_size), or None if the model failed there."""
        point = self.decisions.flat(decision)
        if trajectory is None and not self.runs:
            raise InputError("the first run must succeed")
        states = None if trajectory is None else self.space.checked(trajectory, "the run's trajectory")
        value = np.inf if states is None else self._agreed(self.objective(states, point))
        if self.runs and len(self.runs) % self.method.batch == 0:  # the rest of a batch only explores
            step = self._distance(point, self.best.decision)
            if value >= self.best.value and step > 0:
                self.radius = min(self.radius, step) / 2
            elif step > 0.9 * self.radius:
                self.radius *= 2
        self.runs.append(Run(point, value, states))
        self._estimate = None

    def tell_gradient(self, gradient: ArrayLike) -> None:
        """Add the full objective's dual gradient at the best run."""
        best, values = self.best, self.decisions.flat(gradient, "the gradient")
        self.runs = [replace(run, gradient=values) if run is best else run for run in self.runs]
        self._estimate = None

    def _posterior(self, problem: ReducedProblem, anchor: Run) -> Posterior:
        """Calibrate the discrepancy of a problem's model, around one of the runs."""
        settings, model = self.method.hyperparameters, problem.model
        points, data = [], []
        for run in sorted(self.runs, key=lambda run: run is not anchor):
            if run.trajectory is not None:
                try:
                    data.append(_discrepancy(run, model))
                    points.append(np.sqrt(run.decision) if problem.squared else run.decision)
                except DivergenceError:  # a run beyond the reduced model's reach says nothing about δ
                    if run is anchor:
                        raise
        # A refit shrinks the discrepancy at the runs far more than between them, so the prior ignores it.
        outputs = self.space.some_outputs(PRIOR_SNAPSHOTS)
        typical = data[0][outputs]
        if model is not self.surrogate.model:
            with suppress(DivergenceError):
                typical = _discrepancy(anchor, self.surrogate.model, outputs)
        prior = settings.state_prior(
            self.space, typical, PRIOR_TOLERANCE if settings.noise else 10 * PRIOR_TOLERANCE, outputs
        )
        noise = settings.noise_variance(self.space, data)
        return Posterior(prior, self.decision_prior, points[0], np.array(points), data, noise, settings.nugget)

    def _projector(self, point: Point, strict: bool) -> Projector:
        """Find the Hessian's modes among the entries that no bound holds. The re-solve uses its Gauss-Newton part."""
        decisions, margin = self.decisions, 1e-9 * self._unit
        free = (point.decision > decisions.lower + margin) & (point.decision < decisions.upper - margin)
        metric = self.decision_prior if self.method.prior_metric else None
        return hessian_projector(
            point.hessian(not strict), free | point.problem.squared, self.method.modes, metric, strict
        )

    @cached_property
    def _linearization(self) -> tuple[Point, Projector]:
        if self.method.square_root:
            point = self.reduced.in_square_roots().at(np.sqrt(self.start))
        else:
            point = self.reduced.at(self.start)
        return point, self._projector(point, strict=True)

    def _linear(self) -> tuple[Array, None, Point, Posterior]:
        point, projector = self._linearization
        nearest = min(self.runs, key=lambda run: (run.trajectory is None, self._distance(run.decision, self.start)))
        posterior = self._posterior(point.problem, nearest)
        updated = linear_update(point, posterior.mean, projector)
        return updated**2 if point.problem.squared else updated, None, point, posterior

    def _resolve(self) -> tuple[Array, float, Point, Posterior]:
        best, model = self.best, self.surrogate.model
        if self.method.update == "refit":
            done = [run for run in self.runs if run.trajectory is not None]
            trajectories: list[Any] = [run.trajectory for run in done]
            model = model.refit(np.array([run.decision for run in done]), trajectories)
        problem = self.reduced if model is self.surrogate.model else ReducedProblem(model, self.objective)
        posterior = self._posterior(problem, best)
        problem = problem.corrected(posterior.mean)
        matched = problem if best.gradient is None else MatchedProblem(problem, best.gradient)
        optimum = minimize(matched, best.decision, self._region(best.decision), self.method.optimizer)
        return optimum.decision, optimum.value, problem.at(optimum.decision), posterior

    def estimate(self) -> _Estimate:
        """Recalibrate on all runs, and update the decision."""
        if not self.runs:
            raise InputError("tell the session at least one run first")
        if self._estimate is None:
            decision, predicted, point, posterior = (
                self._linear() if self.method.update == "linear" else self._resolve()
            )
            decision, predicted = self._agreed((self.decisions.admissible(decision), predicted))
            best = self.best
            # An estimate that has been run is either the best run, or known to be worse than it.
            converged = min(self._distance(decision, run.decision) for run in self.runs) < SMALL_STEP or (
                predicted is not None and best.value - predicted < SMALL_GAIN * abs(best.value)
            )
            self._estimate = _Estimate(best.decision if converged else decision, predicted, point, posterior, converged)
        return self._estimate

    def _distribution(self, estimate: _Estimate) -> Gaussian:
        linear = self.method.update == "linear"
        projector = self._linearization[1] if linear else self._projector(estimate.point, strict=False)
        mean = np.sqrt(estimate.decision) if self.method.square_root else estimate.decision
        found = optimum_distribution(mean, estimate.point, estimate.posterior, projector)
        settings, left = self.method.hyperparameters, self.best.value if estimate.converged else estimate.predicted
        unexplained = np.diag(settings.residual_share * 2 * max(left or 0.0, 0.0) / projector.values)
        grain = settings.resolution * self._unit * projector.duals
        return self._agreed(replace(found, covariance=found.covariance + unexplained + grain @ grain.T))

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
            parameters=parameters,
            seed=self.seed,
        )
