"""Choosing a reduced model, and improving it where it will be used: at its own optimum."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import nullcontext, suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from mpi4py import MPI

from hdsa_fe.errors import DivergenceError, HdsaError, InputError
from hdsa_fe.files.runs import Trajectories
from hdsa_fe.linalg.arrays import Array
from hdsa_fe.optimization.minimization import solve
from hdsa_fe.optimization.objectives.base import Objective
from hdsa_fe.optimization.objectives.limits import worst_breach
from hdsa_fe.optimization.reduced import ReducedProblem
from hdsa_fe.optimization.solvers import Optimum
from hdsa_fe.optimization.trust_region import SMALL_STEP, TrustRegion
from hdsa_fe.rom.base import ReducedModel
from hdsa_fe.rom.candidates import regressions
from hdsa_fe.rom.inference.recipe import OperatorInference
from hdsa_fe.rom.pod import POD
from hdsa_fe.rom.projection.recipe import Projection
from hdsa_fe.rom.projection.scalars import NotProjectable
from hdsa_fe.rom.reduction import TrainingSet, relative_error
from hdsa_fe.workflow.method import Method
from hdsa_fe.workflow.narration import say
from hdsa_fe.workflow.offline.candidate import EXACT, Candidate, Test, judged, merit
from hdsa_fe.workflow.offline.design import surrounding
from hdsa_fe.workflow.offline.slopes import Slopes, takes_slopes
from hdsa_fe.workflow.runs import Outcome
from hdsa_fe.workflow.stake import COMPARED, most_at_stake
from hdsa_fe.workflow.trained import reduced_optimum

#: A model is accurate at its optimum if it predicts the objective there this well, and inaccurate beyond the second.
ACCURATE, INACCURATE = 0.01, 0.05
#: Of the regressions with the least held-out errors, this many are tried at their optima.
FINALISTS = 2
#: A late rival of a model that adapts must be this many times better on held-out runs.
LATE = 2.0
#: One run at each optimum overrules a model that adapts only by this share of what is at stake.
CLEARLY = 0.5
#: An inaccurate model that is this many times worse than the best is not fitted again.
HOPELESS = 5.0
#: So many runs at optima are kept for after those that surround the best run.
AFTER_SURROUNDING = 5
#: Once an optimum has disappointed, the next runs stay within this share of the training range of the best one.
REACH = 0.25

Supplier = Callable[[Array, Sequence[Any]], tuple[Array, list[Outcome]]]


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
    _hopeless: set[str] = field(default_factory=set, init=False)
    _merits: list[float] = field(default_factory=list, init=False)
    _guided: list[int] = field(default_factory=list, init=False)

    @cached_property
    def _in_design(self) -> list[float]:
        """The objective of the first few runs."""
        assert self.objective is not None
        objective = self.objective.expanded()
        training = self.training
        return self.comm.bcast(
            [objective(training.trajectories[run], point) for run, point in enumerate(training.points[:COMPARED])]
        )

    def _stake(self, value: float) -> float:
        """Return the size against which a change of the objective near an optimum is judged."""
        return min(abs(value), most_at_stake(value, self._in_design))

    def _is_accurate(self, candidate: Candidate) -> bool:
        test, optimum = candidate.test, candidate.optimum
        if test is None or optimum is None:
            return False
        return self._predicts(test) and test.value - optimum.value < ACCURATE * self._stake(test.value)

    def _predicts(self, test: Test) -> bool:
        return test.objective_error * abs(test.value) < ACCURATE * self._stake(test.value)

    def _is_better(self, first: Candidate, second: Candidate, margin: float = ACCURATE) -> bool:
        if first.test is None or second.test is None:
            return False
        return first.test.value + margin * self._stake(first.test.value) < second.test.value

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

    def _center(self) -> Array:
        """Return the decision of the run of least merit."""
        assert self.objective is not None
        objective = self.objective.expanded()
        training = self.training
        for number in range(len(self._merits), len(training.points)):
            self._merits.append(
                self.comm.bcast(merit(objective, training.trajectories[number], training.points[number]))
            )
        return training.points[np.argmin(self._merits)]

    def _within_reach(self, candidate: Candidate) -> Optimum | None:
        """Return an interpolant's optimum near the best run, if its last one was worse than that run and is far off."""
        assert self.objective is not None and candidate.optimum is not None
        if candidate.test is None or not candidate.model.interpolates or self.training.each_parameters is not None:
            return None
        decisions, center = self.training.decisions, self._center()
        if candidate.test.value <= min(self._merits) or decisions.distance(candidate.optimum.decision, center) <= REACH:
            return None
        problem = ReducedProblem(candidate.model, self.objective)
        box = TrustRegion(decisions, REACH).around(center)
        return self.comm.bcast(
            solve(problem, center, box, self.method.optimizer_for(problem.model, self.objective)).optimum
        )

    @cached_property
    def _slopes(self) -> Slopes | None:
        training = self.training
        if training.model is None or self.objective is None or training.each_parameters is not None:
            return None
        if not self.comm.bcast(takes_slopes(training.model, self.objective)):
            return None
        return Slopes(training.model, self.objective, training.parameters, self.method, self.comm)

    def _downhill(self, candidate: Candidate) -> Optimum | None:
        """Return where the full gradient at the best run leads a regression, if that is worth a run."""
        if self._slopes is None or isinstance(candidate.recipe, Projection) or candidate.held_out < EXACT:
            return None
        center = self._center()
        best = int(np.argmin(self._merits))
        # Each such run that has failed to beat the earlier ones halves the reach.
        failures = sum(self._merits[number] > min(self._merits[:number]) for number in self._guided)
        box = TrustRegion(self.training.decisions, REACH / 2**failures).around(center)
        found = self._slopes.step(candidate.model, center, self.training.trajectories[best], box)
        return found[0] if found is not None and found[1] > ACCURATE * self._stake(self._merits[best]) else None

    def _tried(self, candidate: Candidate, downhill: Optimum | None = None) -> Candidate:
        """Judge a model by a run at its optimum, and let it learn from that run, or from one at another decision."""
        assert self.objective is not None and candidate.optimum is not None
        model = candidate.model
        try:
            near = downhill or self._within_reach(candidate)
            optimum, full = near or candidate.optimum, self.training.model
            is_taped = self._slopes is not None and not isinstance(candidate.recipe, Projection)
            with full.expecting_adjoint() if full is not None and is_taped else nullcontext():
                point, trajectory = self._run_at(self.training.decisions.admissible(optimum.decision))
            if downhill is not None:
                self._guided.append(len(self.training.points) - 1)
            test = judged(model, self.objective, replace(optimum, decision=point), trajectory)
        except DivergenceError:
            return replace(candidate, test=Test(np.inf, 1.0, 1.0))
        say(f"a run at the reduced optimum: the objective was off by {100 * test.objective_error:.2g} %")
        if self.training.each_parameters is not None:  # it learns from a whole batch at a time
            return replace(candidate, test=self.comm.bcast(test))
        with suppress(DivergenceError):
            model = candidate.recipe.extended(model, self._with_last(point), [self.objective], 0)
            candidate = self._optimized(replace(candidate, model=model))
        # A run that was held back says nothing of the model at its own optimum.
        return candidate if near else replace(candidate, test=self.comm.bcast(test))

    def improved(self, candidate: Candidate, reserve: int = 0) -> Candidate:
        """Spend runs at a model's optimum, until it was accurate there and the optimum no longer falls."""
        candidate = candidate if candidate.optimum else self._optimized(candidate)
        reserve = reserve if self.rounds is None else max(self.budget - self.rounds, 0)
        while self.objective is not None and self.budget > reserve:
            downhill = None if candidate.test is None else self._downhill(candidate)
            if downhill is None and self._is_accurate(candidate):
                break
            before = self.budget
            candidate = self._tried(candidate, downhill)
            if self.budget == before or not np.isfinite(candidate.test.value):  # type: ignore[union-attr]
                break
        if candidate.test is not None:
            candidate.model.diagnostics |= {
                "optimum_error": candidate.test.state_error,
                "optimum_miss": candidate.test.objective_error,
            }
        return candidate

    def _regressions(self) -> list[Candidate]:
        """Return all that can be fitted to the runs so far, the most promising first."""
        fitted = []
        for description, recipe in regressions(self.training).items():
            if description in self._hopeless:
                continue
            say(f"fitting a regression: {description}")
            with suppress(DivergenceError):
                fitted.append(Candidate(description, recipe, recipe.fit(self.training)))
        ranks = self.comm.bcast([candidate.rank for candidate in fitted])
        self._hopeless |= {
            each.description
            for each, rank in zip(fitted, ranks, strict=True)
            if rank > HOPELESS * min(ranks) + INACCURATE
        }
        fitted = [fitted[index] for index in np.argsort(ranks, kind="stable")]
        return sorted(fitted, key=self._precedence)

    def _precedence(self, candidate: Candidate) -> int:
        """Other parameters will cost more than a few per cent, so a model that adapts goes first if it is good.

        Where operator inference holds, it adapts best: each time step of one run then shows how the dynamics changed.
        """
        is_good = candidate.recipe.adapts and candidate.held_out < INACCURATE
        if is_good and isinstance(candidate.recipe, OperatorInference):
            coordinates, squares = self.training.reduced(POD(1e-8))[1]
            is_good = candidate.held_out < INACCURATE * relative_error(coordinates.mean(axis=0), coordinates, squares)
            return self.comm.bcast(0 if is_good else 1)
        return self.comm.bcast(1 if is_good else 2)

    def _best_regression(self) -> tuple[Candidate, str]:
        """Return the regression whose optimum is truly best, and how it compares with the others."""
        fitted = self._regressions()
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
            best = other if self._is_better(other, best, CLEARLY if best.recipe.adapts else ACCURATE) else best
        return (
            best,
            f"of {len(fitted)} regressions, the better at its optimum of the {len(finalists)} best on held-out runs",
        )

    def _regressed(self) -> tuple[Candidate, str]:
        """Choose a regression, improve it, and choose again: the design's runs may have been too few to tell."""
        designed = len(self.training.points)
        first, comparison = self._best_regression()
        first = self.improved(self._surrounded(first), reserve=1)
        if len(self.training.points) > designed:
            rivals = self._regressions()
            own = next((each for each in rivals if each.description == first.description), None)
            if own is not None and self.comm.bcast((LATE if own.recipe.adapts else 1.0) * rivals[0].rank < own.rank):
                with suppress(DivergenceError):
                    return self._succeeding(
                        self._optimized(rivals[0]), first
                    ), f"the least held-out error of {len(rivals)} regressions, after the runs at optima"
        return self._finished(first), comparison

    def _surrounded(self, candidate: Candidate) -> Candidate:
        """Run around the best run, if the budget allows. A few runs over the whole range blur the slopes there."""
        decisions = self.training.decisions
        reserve = decisions.freedom + AFTER_SURROUNDING
        if self.objective is None or self.training.each_parameters is not None or self.budget < reserve:
            return candidate
        candidate = self.improved(candidate, reserve)
        if self._slopes is not None and not self._guided and self._downhill(candidate) is None:
            return candidate  # the adjoint has confirmed the model's own slopes
        if candidate.held_out < EXACT or not len(points := surrounding(decisions, self._center())):
            return candidate
        self.budget -= len(points)
        points, outcomes = self.run(points, [self.training.parameters] * len(points))
        kept = [number for number, outcome in enumerate(outcomes) if not isinstance(outcome, HdsaError)]
        self.training = self.training.extended(points[kept], None, [outcomes[number] for number in kept])
        with suppress(DivergenceError):
            candidate = self._optimized(replace(candidate, model=candidate.recipe.trained(self.training), test=None))
        return candidate

    def _finished(self, candidate: Candidate) -> Candidate:
        """Spend the run that was kept for a late rival."""
        return self.improved(candidate)

    def _succeeding(self, rival: Candidate, earlier: Candidate) -> Candidate:
        """Return a model that takes another's place."""
        return self.improved(rival)

    def best_run(self, model: ReducedModel) -> dict[str, Any] | None:
        """Return the record of the best run that keeps the limits at the central parameters, if there is one."""
        training, objective, found = self.training, self.objective, []
        for number, point in enumerate(training.points if objective is not None else ()):
            if training.each_parameters is None or np.all(training.each_parameters[number] == training.parameters):
                trajectory = training.trajectories[number]
                if worst_breach(objective, trajectory, point).violation <= 1:  # type: ignore[arg-type]
                    found.append((objective(trajectory, point), number))  # type: ignore[misc]
        if not (found := self.comm.bcast(found)):
            return None
        value, number = min(found)
        with suppress(DivergenceError):
            predicted = ReducedProblem(model, objective).at(training.points[number]).value  # type: ignore[arg-type]
            return {"number": number, "value": value, "predicted": self.comm.bcast(predicted)}
        return None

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
            regressed, comparison = self._regressed()
            return regressed, f"{regressed.description}; {comparison}{_judged(regressed)}. No projection, since {error}"
        is_inaccurate = projected.test is not None and projected.test.objective_error > INACCURATE
        # Forms given beside a loop differ from it by its time stepping, which the online runs correct.
        is_inaccurate &= self.training.model is None or self.training.model.steps_like_its_forms
        if is_inaccurate and self.training.each_parameters is None and self.rounds is None:
            with suppress(InputError):
                regressed, _ = self._best_regression()
                if self._is_better(regressed, projected):
                    regressed = self.improved(regressed)
                    return (
                        regressed,
                        f"{regressed.description}; its optimum was better than the projection's{_judged(regressed)}",
                    )
        return projected, f"it follows the forms at any parameters{_judged(projected)}"


def _judged(candidate: Candidate) -> str:
    if candidate.test is None:
        return ""
    return f", and at its own optimum its objective was off by {100 * candidate.test.objective_error:.2g} %"
