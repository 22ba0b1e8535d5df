"""The online phase of a large `Field`: what training has learned gives a start, and each run is a full step from there.

A discrepancy has too many slopes to learn from a few runs here, while the full model's adjoint gives them all at once.
"""

from __future__ import annotations

import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from hdsa_fe.discrepancy.projector import Projector
from hdsa_fe.discrepancy.updates import Gaussian
from hdsa_fe.errors import Diagnostic, DivergenceError, warn
from hdsa_fe.files.storage import PathLike
from hdsa_fe.linalg.arrays import Array
from hdsa_fe.optimization.asymptotes import Asymptotes
from hdsa_fe.optimization.choice import SMALL_FIELD, is_quadratic
from hdsa_fe.optimization.deadline import has_cut, has_time
from hdsa_fe.optimization.descent import SHORT, Descent
from hdsa_fe.optimization.information import Informed
from hdsa_fe.optimization.minimization import solve
from hdsa_fe.optimization.newton_cg import NEWTON_CG
from hdsa_fe.optimization.objectives.base import Objective
from hdsa_fe.optimization.reduced import ReducedProblem
from hdsa_fe.spaces.parameters import Spread
from hdsa_fe.workflow.full_steps import FOR_ANOTHER_START, TOLERANCE, FullSteps, can_take_steps, middle_of
from hdsa_fe.workflow.method import Method
from hdsa_fe.workflow.online.laplace import SensorPosterior, posterior_along, posterior_from
from hdsa_fe.workflow.online.plans import Replan
from hdsa_fe.workflow.result.diagnostics import ROUGH, Evidence, Reference, diagnose, with_runs
from hdsa_fe.workflow.result.result import Result
from hdsa_fe.workflow.runs import Outcome, Runner
from hdsa_fe.workflow.trained import Trained, reduced_optimum

#: The tolerance of a search on the stored map, and the relative error of the objective that it predicts.
ON_THE_MAP, MAP_ERROR = 1e-6, 1e-4
#: A step is trusted to no better than this share of its decrease, and is tried at these shares of its length.
LEAST_ERROR, LENGTHS = 0.1, np.linspace(0, 1, 11)
UNRUN = (
    "No run: training has built no small basis, and has no exact map for these parameters and readings, so this "
    "decision is only a start. Allow about 3 runs, which go to the full model's own steps."
)
LOCAL = Diagnostic(
    "local_minimum",
    "Local minimum: a design under a constraint may have a far better one, and no search from another start has "
    f"agreed with this one. Allow about {4 * FOR_ANOTHER_START} more runs, which then go to such a search.",
)


class _Found(NamedTuple):
    """A flat decision, the objective that is expected there with the half-width of its interval, and the gap."""

    decision: Array
    value: float | None = None
    reach: float = 0.0
    gap: float | None = None


class FieldPhase:
    """Takes the arguments of `Surrogate.solve`. Everything is collective."""

    def __init__(self, surrogate: Trained, objective: Objective, method: Method, parameters: Any) -> None:
        self.surrogate, self.problem, self.method = surrogate, surrogate.problem, method
        self.parameters = self.problem.model.checked_parameters(parameters)
        self.objective = objective.at(self.parameters)
        self.decisions = objective.decisions
        known = None if surrogate.record.get("is_edited") else surrogate.information
        self.informed: Informed | None = known and known.for_objective(self.objective)  # type: ignore[assignment]

    @classmethod
    def of(cls, surrogate: Trained, objective: Objective | None, method: Method, given: Any, runs: int) -> Any:
        """Return one, or None if the usual loop is to decide."""
        is_default = replace(method, modes=None, starts=1) == Method(modes=None)
        if "has_small_basis" not in surrogate.record or objective is None or isinstance(given, Spread | Replan):
            return None
        if not is_default or objective.space is not surrogate.problem.model.space:
            return None
        if not can_take_steps(surrogate.problem, objective):
            return None
        phase = cls(surrogate, objective, method, given)
        is_dear = runs > 0 and objective.decisions.size > SMALL_FIELD
        return phase if is_dear or not surrogate.record["has_small_basis"] or phase.is_exact() else None

    def is_exact(self) -> bool:
        """Tell whether the stored map is that of today's model."""
        surrogate, model = self.surrogate, self.problem.model
        if self.informed is None or not model.is_linear or not self.informed.is_whole:
            return False
        is_same = np.array_equal(np.ravel(self.parameters), np.ravel(surrogate.parameters))  # type: ignore[arg-type]
        return is_same and surrogate.is_unchanged()

    def _on_the_map(self, start: Array) -> Array:
        bounds = self.decisions.lower, self.decisions.upper
        is_free = np.isinf(bounds).all() and not self.decisions.constraints and not np.any(self.objective.kinks)
        steps = 1 if is_free and is_quadratic(self.informed) else 500
        return solve(self.informed, start, bounds, NEWTON_CG, ON_THE_MAP, steps).optimum.decision

    def _start(self, is_exact: bool) -> Array:
        surrogate = self.surrogate
        decisions = self.decisions
        hint = self.surrogate.hint(self.parameters)
        start = middle_of(decisions, self.problem.comm) if hint is None else decisions.feasible(hint)
        if surrogate.record["has_small_basis"] and not is_exact:
            with suppress(DivergenceError):
                reduced = ReducedProblem(surrogate.model.at(self.problem.model, self.parameters), self.objective)
                start = reduced_optimum(reduced, self.method, start, hurry=True).decision
        elif self.informed is not None and self.problem.model.is_linear:
            start = self._on_the_map(start)
        return self.problem.comm.bcast(decisions.feasible(start))

    def _after_steps(self, steps: FullSteps, descent: Descent) -> _Found:
        """Go one step beyond the best run if that step can be trusted."""
        best = descent.best
        is_unsure = steps.is_rough or isinstance(steps.steps, Asymptotes)
        if descent.failures or is_unsure or not has_time(self.problem.comm) or descent.is_over:
            return _Found(best.decision, best.value)
        step = descent.trial - best.decision
        decrease = descent.move.decrease
        if steps.is_quadratic:
            value = best.value - decrease
            return _Found(
                descent.trial, value, 1e-6 * decrease, TOLERANCE * abs(value) if descent.move.is_whole else decrease
            )
        if descent.ratio is None and decrease > SHORT * abs(best.value) and not steps.steps.is_exact:
            # So long a first step of Gauss-Newton is worth taking even if it misses, and gets a warning anyway.
            return _Found(descent.trial, best.value - decrease, decrease, decrease)
        # Along a curved valley a step overshoots, which the state's change of second order shows without a run.
        try:
            first, second = best.linearization.along_step(step)
        except DivergenceError:
            return _Found(best.decision, best.value)
        states = (best.trajectory() + length * (first + length * second) for length in LENGTHS)
        values = [
            self.objective(state, best.decision + length * step) for state, length in zip(states, LENGTHS, strict=True)
        ]
        length, value = self.problem.comm.bcast((LENGTHS[np.nanargmin(values)], float(np.nanmin(values))))
        if length == 0:
            return _Found(best.decision, best.value)
        reach = abs(best.value - length * (2 - length) * decrease - value) + LEAST_ERROR * decrease
        gap = max(reach, value - best.value + decrease, TOLERANCE * abs(value)) if descent.move.is_whole else decrease
        return _Found(descent.trial if length == 1 else best.decision + length * step, value, reach, gap)

    def run(
        self,
        budget: int,
        seed: int,
        store: PathLike | None,
        started: float,
        announce: Callable[[Array], object] | None,
        plan: Any = None,
    ) -> Result:
        """Make up to so many runs, and return the result."""
        problem = self.problem
        comm = self.problem.comm
        is_exact = self.is_exact()
        plan = None if plan is None else self.decisions.checked_plan(plan)
        start = self._start(is_exact) if plan is None or is_exact else plan
        earlier_solves = problem.model.linear_solves
        runner = Runner(problem, self.parameters, store if budget else None)

        def run(decision: Array) -> tuple[Array, Outcome]:
            decision = runner.near(decision, self.parameters)
            return decision, runner.attempt([decision])[0]

        is_rough = self.surrogate.record.get("is_rough", False)
        steps = FullSteps(problem, self.objective, self.parameters, run, self.informed, is_rough)
        retreat = self.decisions.feasible(self.surrogate.points.mean(axis=0))

        def goes_on() -> bool:
            return len(steps.runs) < budget and has_time(comm, 1)

        is_restarted = False
        while goes_on() and not steps.is_over and goes_on():  # finding the next step takes time too
            steps.advance(start, retreat)
            if not is_restarted and budget - len(steps.runs) >= FOR_ANOTHER_START and steps.crawls and goes_on():
                is_restarted = True
                steps.try_another_start(middle_of(self.decisions, comm), goes_on)
            if is_exact and steps.descent is not None and self._confirms(steps.descent.best):
                break
        if (descent := steps.descent) is None and steps.failure is not None:
            raise steps.failure
        if steps.failure is not None:
            warn("failed_run", f"an online run failed: {steps.failure}", comm)
        is_exact = is_exact and (descent is None or (len(steps.runs) == 1 and self._confirms(descent.best)))
        if is_exact:
            value = self.informed.at(start).value if descent is None else descent.best.value  # type: ignore[union-attr]
            found = _Found(start, value, MAP_ERROR * abs(value) * (descent is None), MAP_ERROR * abs(value))
        else:
            found = _Found(start) if descent is None else self._after_steps(steps, descent)
        seconds = {"offline": self.surrogate.record["seconds"], "decision": time.perf_counter() - started}
        if announce is not None:
            announce(found.decision.reshape(self.decisions.shape).copy())

        is_verified = descent is not None and np.array_equal(found.decision, descent.best.decision)
        converged = is_exact or (is_verified and not has_cut(comm) and descent.has_converged)  # type: ignore[union-attr]
        if found.gap is None and descent is not None:
            found = found._replace(gap=descent.gap if has_time(comm) else abs(descent.best.value))
        sensors = self._posterior(found, steps, is_exact)
        stop = "converged" if converged else "stalled" if is_verified and steps.is_over else "budget"
        counts = {"offline": self.surrogate.record["runs"], "online": len(steps.runs), "validation": 0}
        interval = None
        if found.value is not None:
            interval = max(found.value - found.reach, self.objective.least(found.decision)), found.value + found.reach
        result = Result(
            decision=found.decision.reshape(self.decisions.shape),
            rom_decision=start.reshape(self.decisions.shape),
            objective_value=found.value if is_verified else None,
            predicted_value=found.value,
            objective_interval=interval,
            verified=is_verified,
            stop="deadline" if has_cut(comm) else stop,
            runs=tuple(steps.runs),
            fom_runs=counts | {"adjoint": problem.model.linear_solves - earlier_solves, "reused": runner.reused},
            seconds=seconds,
            distribution=self._distribution(found, None if is_exact else descent),
            posterior=None,
            surrogate=self.surrogate,
            objective=self.objective,
            method=self.method,
            parameters=self.parameters,
            seed=seed,
            predicted_state=descent and partial(_predicted_state, descent.best, found.decision),  # type: ignore[arg-type]
            laplace=sensors.laplace,
        )
        warnings = self._warnings(result, found, steps, converged, sensors)
        seconds = seconds | {"online": time.perf_counter() - started, "online_fom": runner.seconds}
        per_run = runner.seconds_per_run or self.surrogate.record["seconds_per_run"]
        return replace(result, warnings=warnings, seconds=seconds | ({"per_run": per_run} if per_run else {}))

    def _confirms(self, point: Any) -> bool:
        """Tell whether a run has the objective that the stored map predicts."""
        assert self.informed is not None
        return self.problem.comm.bcast(abs(self.informed.at(point.decision).value / point.value - 1) <= MAP_ERROR)

    def _posterior(self, found: _Found, steps: FullSteps, is_exact: bool) -> SensorPosterior:
        if is_exact and self.informed is not None:
            return posterior_from(self.informed, found.decision)
        if steps.descent is None or not has_time(self.problem.comm):
            return SensorPosterior()
        best = steps.descent.best
        return posterior_along(
            self.objective, found.decision, best.linearization, _predicted_state(best, found.decision)
        )

    def _distribution(self, found: _Found, descent: Descent | None) -> Gaussian:
        """Spread the gap over the search's last directions. With no evidence, the spread is that of the design."""
        if found.gap is None:
            steps = self.decisions.partition.whole(self.decisions.typical_steps()[: self.method.modes])
            errors, loss = steps / np.sqrt(len(steps)), 1.0
        else:
            directions = np.empty((0, self.decisions.size)) if descent is None else descent.steps.last_directions()
            errors = directions * np.sqrt(2 * found.gap / max(len(directions), 1))
            loss = found.gap
        values, mixtures = np.linalg.eigh(errors @ errors.T)
        kept = values > 1e-12 * values.max(initial=0.0)
        vectors = (mixtures[:, kept] / np.sqrt(values[kept])).T @ errors
        projector = Projector(2 * loss / max(kept.sum(), 1) / values[kept], vectors, vectors)
        return self.problem.comm.bcast(Gaussian(found.decision, projector, np.diag(values[kept])))

    def _warnings(
        self, result: Result, found: _Found, steps: FullSteps, converged: bool, sensors: SensorPosterior
    ) -> tuple[Diagnostic, ...]:
        reference, descent = None, steps.descent
        if descent is not None:
            reference = Reference(
                next(run.value for run in steps.runs if np.isfinite(run.value)), descent.best.value, True
            )
        is_cut_short = has_cut(self.problem.comm, a_search=True)
        evidence = Evidence(
            converged, found.gap or 0.0, True, [{}], 0, reference, is_judged=True, is_cut_short=is_cut_short
        )
        unrun = [Diagnostic("no_run", UNRUN)] if found.gap is None and result.stop != "deadline" else []
        warnings = (*unrun, *diagnose(result, evidence, sensors.warnings))
        is_silent = all(each.code != "not_converged" for each in warnings)
        if steps.is_rough and steps.runs and is_silent and not converged:
            return *warnings, *with_runs([ROUGH], FOR_ANOTHER_START)
        return (*warnings, LOCAL) if is_silent and steps.may_be_local else warnings


def _predicted_state(point: Any, decision: Array) -> Array:
    """Return the (times, local_size) trajectory at a flat decision, to first order from a run. Collective."""
    step = decision - point.decision
    return point.trajectory() + (point.linearization.tangent(step[None])[0] if step.any() else 0.0)
