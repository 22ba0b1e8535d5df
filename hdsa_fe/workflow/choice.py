"""Choosing a reduced model, and improving it where it will be used: at its own optimum."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from mpi4py import MPI

from hdsa_fe.errors import DivergenceError, HdsaError, InputError
from hdsa_fe.fom.base import FullModel
from hdsa_fe.fom.forms.base import FormModel
from hdsa_fe.linalg.arrays import Array
from hdsa_fe.optimization.limits import TOLERANCE, worst_breach
from hdsa_fe.optimization.objectives import Objective
from hdsa_fe.optimization.reduced import ReducedProblem
from hdsa_fe.optimization.solvers import Optimum
from hdsa_fe.rom.base import ReducedModel, Reduction, TrainingSet
from hdsa_fe.rom.candidates import regressions
from hdsa_fe.rom.inference.recipe import OperatorInference
from hdsa_fe.rom.projection.bases import Sketch, merged
from hdsa_fe.rom.projection.model import ProjectedModel
from hdsa_fe.rom.projection.recipe import Projection
from hdsa_fe.rom.projection.scalars import NotProjectable
from hdsa_fe.workflow.method import Method
from hdsa_fe.workflow.runs import Outcome
from hdsa_fe.workflow.sensitivities import sensitivities
from hdsa_fe.workflow.trained import SMALL_STEP, reduced_optimum

#: The most runs at reduced optima, and the fewest and the most of a design for a model that is regressed.
AT_OPTIMA, FEWEST_DESIGNED, MOST_DESIGNED = 8, 12, 32
#: A model is right at its optimum if it predicts the objective there this well, and doubtful beyond the second.
RIGHT, DOUBTFUL = 0.01, 0.05
#: Of the regressions with the least held-out errors, this many are tried at their optima.
FINALISTS = 2
#: How much a run at an optimum counts in a projection's basis, beside an online one.
OFFLINE_WEIGHT = 0.05


def designed_runs(model: FullModel) -> int:
    """Return the size of the training design when no reduction is named."""
    if isinstance(model, FormModel):
        return Projection.default_runs
    return int(np.clip(2 * math.comb(model.decisions.size + 2, 2), FEWEST_DESIGNED, MOST_DESIGNED))


Supplier = Callable[[Array, Sequence[Any]], tuple[Array, list[Outcome]]]


class Verdict(NamedTuple):
    """A full run at a model's optimum: its objective, and the model's relative errors in that and in the state."""

    value: float
    miss: float
    error: float


def judged(model: ReducedModel, objective: Objective, optimum: Optimum, trajectory: Array) -> Verdict:
    """Compare a model with the run at its optimum. Collective."""
    space, point = objective.space, optimum.decision
    value, predicted = objective(trajectory, point), model.predict(point)
    miss = abs(objective(predicted, point) - value) / (abs(value) or 1.0)
    # A broken limit counts as an error of that share of the state's span.
    violation = worst_breach(objective, trajectory, point).violation
    miss = max(miss, TOLERANCE * (violation - optimum.violation))
    value += abs(value) * TOLERANCE * violation
    return Verdict(value, miss, space.norm(predicted - trajectory) / (space.norm(trajectory) or 1.0))


@dataclass(frozen=True)
class Candidate:
    """A fitted model, with its optimum and the last verdict if there are any."""

    description: str
    recipe: Reduction
    model: ReducedModel
    optimum: Optimum | None = None
    verdict: Verdict | None = None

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
    """

    training: TrainingSet
    objective: Objective | None
    method: Method
    run: Supplier
    budget: int
    comm: MPI.Comm

    def _optimized(self, candidate: Candidate) -> Candidate:
        if self.objective is None:
            return candidate
        hint = candidate.optimum.decision if candidate.optimum is not None else None
        optimum = reduced_optimum(ReducedProblem(candidate.model, self.objective), self.method, hint)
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

    def _rows(self, model: ProjectedModel, objective: Objective, point: Array, trajectory: Array) -> Sketch:
        """Return what a run adds to a basis. Transient adjoints serve only their parameters, or an initial state."""
        found, discrete = sensitivities(model, objective, point, trajectory), model.discrete
        parts = [found.rows, found.adjoints] if discrete.steady or discrete.initial is not None else [found.rows]
        return merged(self.training.space, parts, [OFFLINE_WEIGHT] * len(parts))

    def _tried(self, candidate: Candidate) -> Candidate:
        """Judge a model by a run at its optimum, and let it learn from that run."""
        assert self.objective is not None and candidate.optimum is not None
        model = candidate.model
        try:
            point, trajectory = self._run_at(self.training.decisions.admissible(candidate.optimum.decision))
            verdict = judged(model, self.objective, replace(candidate.optimum, decision=point), trajectory)
        except DivergenceError:
            return replace(candidate, verdict=Verdict(np.inf, 1.0, 1.0))
        if self.training.each_parameters is not None:  # it learns from a whole batch at a time
            return replace(candidate, verdict=self.comm.bcast(verdict))
        with suppress(DivergenceError):
            if isinstance(model, ProjectedModel):
                model = model.enriched(self._rows(model, self.objective, point, trajectory), [point], [trajectory])
            else:
                model = candidate.recipe.fit(self.training)
            candidate = self._optimized(replace(candidate, model=model))
        return replace(candidate, verdict=self.comm.bcast(verdict))

    def improved(self, candidate: Candidate, reserve: int = 0) -> Candidate:
        """Spend runs at a model's optimum, until it was right there and the optimum no longer gains."""
        candidate = candidate if candidate.optimum else self._optimized(candidate)
        while self.objective is not None and self.budget > reserve and not _is_right(candidate):
            before, candidate = self.budget, self._tried(candidate)
            if self.budget == before or not np.isfinite(candidate.verdict.value):  # type: ignore[union-attr]
                break
        if candidate.verdict is not None:
            candidate.model.diagnostics |= {
                "optimum_error": candidate.verdict.error,
                "optimum_miss": candidate.verdict.miss,
            }
        return candidate

    def _best_regression(self) -> tuple[Candidate, str]:
        """Return the regression whose optimum is truly best, and how it compares with the others."""
        fitted = []
        for description, recipe in regressions(self.training).items():
            with suppress(DivergenceError):
                fitted.append(Candidate(description, recipe, recipe.fit(self.training)))
        errors = self.comm.bcast([round(candidate.held_out, 6) for candidate in fitted])
        fitted = [fitted[index] for index in np.argsort(errors, kind="stable")]
        # Operator inference goes first if it is good, since it alone can adapt to other parameters.
        adaptive = [each for each in fitted if isinstance(each.recipe, OperatorInference) and each.held_out < DOUBTFUL]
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
            best = other if _is_better(other, best, DOUBTFUL if adaptive else RIGHT) else best
        return (
            best,
            f"of {len(fitted)} regressions, the better at its optimum of the {len(finalists)} best on held-out runs",
        )

    def chosen(self) -> tuple[Candidate, str]:
        """Return the model to use, and why."""
        try:
            projected = self.improved(Candidate("", Projection(), Projection().fit(self.training)), reserve=FINALISTS)
        except (NotProjectable, DivergenceError) as error:
            regressed, comparison = self._best_regression()
            regressed = self.improved(regressed)
            return regressed, f"{regressed.description}; {comparison}{_judged(regressed)}. No projection, since {error}"
        is_doubtful = projected.verdict is not None and projected.verdict.miss > DOUBTFUL
        if is_doubtful and self.training.each_parameters is None:
            with suppress(InputError):
                regressed, _ = self._best_regression()
                if _is_better(regressed, projected):
                    regressed = self.improved(regressed)
                    return (
                        regressed,
                        f"{regressed.description}; its optimum was better than the projection's{_judged(regressed)}",
                    )
        return projected, f"it follows the forms at any parameters{_judged(projected)}"


def _is_right(candidate: Candidate) -> bool:
    verdict, optimum = candidate.verdict, candidate.optimum
    if verdict is None or optimum is None:
        return False
    return verdict.miss < RIGHT and verdict.value - optimum.value < RIGHT * abs(verdict.value)


def _is_better(first: Candidate, second: Candidate, margin: float = RIGHT) -> bool:
    if first.verdict is None or second.verdict is None:
        return False
    return first.verdict.value + margin * abs(first.verdict.value) < second.verdict.value


def _judged(candidate: Candidate) -> str:
    if candidate.verdict is None:
        return ""
    return f", and at its own optimum its objective was off by {100 * candidate.verdict.miss:.2g} %"
