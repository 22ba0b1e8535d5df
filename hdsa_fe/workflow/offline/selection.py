"""Choosing a reduced model, and improving it where it will be used: at its own optimum."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from mpi4py import MPI

from hdsa_fe.errors import DivergenceError, HdsaError, InputError
from hdsa_fe.files.runs import Trajectories
from hdsa_fe.linalg.arrays import Array
from hdsa_fe.optimization.objectives.base import Objective
from hdsa_fe.optimization.objectives.limits import TOLERANCE, worst_breach
from hdsa_fe.optimization.reduced import ReducedProblem
from hdsa_fe.optimization.solvers import Optimum
from hdsa_fe.optimization.trust_region import SMALL_STEP
from hdsa_fe.rom.base import ReducedModel
from hdsa_fe.rom.candidates import regressions
from hdsa_fe.rom.inference.recipe import OperatorInference
from hdsa_fe.rom.projection.recipe import Projection
from hdsa_fe.rom.projection.scalars import NotProjectable
from hdsa_fe.rom.reduction import Reduction, TrainingSet
from hdsa_fe.workflow.method import Method
from hdsa_fe.workflow.narration import say
from hdsa_fe.workflow.runs import Outcome
from hdsa_fe.workflow.trained import reduced_optimum

#: A model is accurate at its optimum if it predicts the objective there this well, and inaccurate beyond the second.
ACCURATE, INACCURATE = 0.01, 0.05
#: Of the regressions with the least held-out errors, this many are tried at their optima.
FINALISTS = 2

Supplier = Callable[[Array, Sequence[Any]], tuple[Array, list[Outcome]]]


class Test(NamedTuple):
    """A full run at a model's optimum: its objective, and the model's relative errors in that and in the state."""

    value: float
    objective_error: float
    state_error: float


def judged(model: ReducedModel, objective: Objective, optimum: Optimum, trajectory: Array) -> Test:
    """Compare a model with the run at its optimum. Collective."""
    space, point, objective = objective.space, optimum.decision, objective.expanded()
    value, predicted = objective(trajectory, point), model.predict(point)
    objective_error = abs(objective(predicted, point) - value) / (abs(value) or 1.0)
    # A broken limit counts as an error of that share of the state's span.
    violation = worst_breach(objective, trajectory, point).violation
    objective_error = max(objective_error, TOLERANCE * (violation - optimum.violation))
    value += abs(value) * TOLERANCE * violation
    return Test(value, objective_error, space.norm(predicted - trajectory) / (space.norm(trajectory) or 1.0))


@dataclass(frozen=True)
class Candidate:
    """A fitted model, with its optimum and the last test if there are any."""

    description: str
    recipe: Reduction
    model: ReducedModel
    optimum: Optimum | None = None
    test: Test | None = None

    @property
    def held_out(self) -> float:
        """The error on held-out runs."""
        return self.model.diagnostics.get("held_out_error") or 0.0


@dataclass
class Trainer:
    """Everything is collective.

    Attributes
    ----------
    training
        The runs so far.
    objective
        At the training parameters, if it is known.
    method
    run : callable (decisions, each's parameters) -> (decisions, outcomes)
        Makes full runs at or next to flat decisions.
    budget
        How many more of those may be made.
    comm
        All ranks. They take the first one's numbers, so that rounding cannot send groups different ways.
    known_optimum
        The full model's optimum at the training parameters and its trajectory, if it has been found.
    rounds
        If the model is to give only a start, the most times that it learns from runs at its optima.
    """

    training: TrainingSet
    objective: Objective | None
    method: Method
    run: Supplier
    budget: int
    comm: MPI.Comm
    known_optimum: tuple[Array, Array] | None = None
    rounds: int | None = None

    def _optimized(self, candidate: Candidate) -> Candidate:
        if self.objective is None:
            return candidate
        hint = candidate.optimum.decision if candidate.optimum is not None else None
        problem = ReducedProblem(candidate.model, self.objective)
        optimum = reduced_optimum(problem, self.method, hint, hurry=self.rounds is not None)
        return replace(candidate, optimum=self.comm.bcast(optimum))

    def _run_at(self, decision: Array) -> tuple[Array, Array]:
        """Return the run at a decision, making it unless there is one already."""
        training = self.training
        for index, point in enumerate(training.points if training.each_parameters is None else ()):
            if training.decisions.distance(point, decision) < SMALL_STEP:
                return point, training.trajectories[index]
        self.budget -= 1
        points, outcomes = self.run(decision[None], [training.parameters])
        if isinstance(outcomes[0], HdsaError):  # the design has run, so the decision is at fault
            raise DivergenceError(str(outcomes[0]))
        self.training = training.extended(points, np.array([training.parameters]), outcomes)
        return points[0], self.training.trajectories[-1]

    def _with_last(self, point: Array) -> TrainingSet:
        """Return the training set, in which the run at a decision comes last."""
        training = self.training
        if np.array_equal(training.points[-1], point):
            return training
        assert isinstance(training.trajectories, Trajectories)
        order = np.argsort([np.array_equal(each, point) for each in training.points], kind="stable")
        runs = Trajectories(training.space, [training.trajectories.items[index] for index in order])
        return replace(training, points=training.points[order], trajectories=runs)

    def _tried(self, candidate: Candidate) -> Candidate:
        """Judge a model by a run at its optimum, and let it learn from that run."""
        assert self.objective is not None and candidate.optimum is not None
        model = candidate.model
        try:
            point, trajectory = self._run_at(self.training.decisions.admissible(candidate.optimum.decision))
            test = judged(model, self.objective, replace(candidate.optimum, decision=point), trajectory)
        except DivergenceError:
            return replace(candidate, test=Test(np.inf, 1.0, 1.0))
        say(f"a run at the reduced optimum: the objective was off by {100 * test.objective_error:.2g} %")
        if self.training.each_parameters is not None:  # it learns from a whole batch at a time
            return replace(candidate, test=self.comm.bcast(test))
        with suppress(DivergenceError):
            model = candidate.recipe.extended(model, self._with_last(point), [self.objective], 0)
            candidate = self._optimized(replace(candidate, model=model))
        return replace(candidate, test=self.comm.bcast(test))

    def improved(self, candidate: Candidate, reserve: int = 0) -> Candidate:
        """Spend runs at a model's optimum, until it was accurate there and the optimum no longer falls."""
        candidate = candidate if candidate.optimum else self._optimized(candidate)
        reserve = reserve if self.rounds is None else max(self.budget - self.rounds, 0)
        while self.objective is not None and self.budget > reserve and not _is_accurate(candidate):
            before, candidate = self.budget, self._tried(candidate)
            if self.budget == before or not np.isfinite(candidate.test.value):  # type: ignore[union-attr]
                break
        if candidate.test is not None:
            candidate.model.diagnostics |= {
                "optimum_error": candidate.test.state_error,
                "optimum_miss": candidate.test.objective_error,
            }
        return candidate

    def _best_regression(self) -> tuple[Candidate, str]:
        """Return the regression whose optimum is truly best, and how it compares with the others."""
        fitted = []
        for description, recipe in regressions(self.training).items():
            say(f"fitting a regression: {description}")
            with suppress(DivergenceError):
                fitted.append(Candidate(description, recipe, recipe.fit(self.training)))
        errors = self.comm.bcast([round(candidate.held_out, 6) for candidate in fitted])
        fitted = [fitted[index] for index in np.argsort(errors, kind="stable")]
        # Operator inference goes first if it is good, since it alone can adapt to other parameters.
        adaptive = [
            each for each in fitted if isinstance(each.recipe, OperatorInference) and each.held_out < INACCURATE
        ]
        fitted.sort(key=lambda candidate: not (adaptive and candidate is adaptive[0]))
        finalists = []
        for candidate in fitted[:FINALISTS]:
            with suppress(DivergenceError):
                finalists.append(self._optimized(candidate))
        if not finalists:
            raise InputError(
                f"no reduced model could be fitted to {len(self.training.points)} training runs; make more"
            )
        if self.objective is None or self.budget < len(finalists):
            return finalists[0], f"the least held-out error of {len(fitted)} regressions"
        best, *others = map(self._tried, finalists)
        for other in others:
            best = other if _is_better(other, best, INACCURATE if adaptive else ACCURATE) else best
        return (
            best,
            f"of {len(fitted)} regressions, the better at its optimum of the {len(finalists)} best on held-out runs",
        )

    def _projected(self) -> Candidate:
        """Fit a projection. With the full optimum in its basis, it need not find its way there run by run."""
        recipe = Projection()
        if self.known_optimum is None or self.objective is None:
            return Candidate("", recipe, recipe.fit(self.training))
        # A test on the design's runs would need a quadrature rule of its own, and runs at optima say more.
        model: ReducedModel = recipe.fitted(self.training, tests=0)
        decision, trajectory = self.known_optimum
        self.training = self.training.extended(decision[None], np.array([self.training.parameters]), [trajectory])
        model = recipe.extended(model, self.training, [self.objective], len(self.training.points) - 1)
        return self._optimized(Candidate("", recipe, model, Optimum(decision, np.inf, 0, False)))

    def chosen(self) -> tuple[Candidate, str]:
        """Return the model to use, and why."""
        try:
            projected = self.improved(self._projected(), reserve=FINALISTS)
        except (NotProjectable, DivergenceError) as error:
            regressed, comparison = self._best_regression()
            regressed = self.improved(regressed)
            return regressed, f"{regressed.description}; {comparison}{_judged(regressed)}. No projection, since {error}"
        is_inaccurate = projected.test is not None and projected.test.objective_error > INACCURATE
        if is_inaccurate and self.training.each_parameters is None and self.rounds is None:
            with suppress(InputError):
                regressed, _ = self._best_regression()
                if _is_better(regressed, projected):
                    regressed = self.improved(regressed)
                    return (
                        regressed,
                        f"{regressed.description}; its optimum was better than the projection's{_judged(regressed)}",
                    )
        return projected, f"it follows the forms at any parameters{_judged(projected)}"


def _is_accurate(candidate: Candidate) -> bool:
    test, optimum = candidate.test, candidate.optimum
    if test is None or optimum is None:
        return False
    return test.objective_error < ACCURATE and test.value - optimum.value < ACCURATE * abs(test.value)


def _is_better(first: Candidate, second: Candidate, margin: float = ACCURATE) -> bool:
    if first.test is None or second.test is None:
        return False
    return first.test.value + margin * abs(first.test.value) < second.test.value


def _judged(candidate: Candidate) -> str:
    if candidate.test is None:
        return ""
    return f", and at its own optimum its objective was off by {100 * candidate.test.objective_error:.2g} %"
