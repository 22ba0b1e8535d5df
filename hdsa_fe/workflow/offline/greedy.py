"""Greedy training over a range of parameters: runs at the reduced model's own optima there."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass, field, replace

import numpy as np

from hdsa_fe.errors import DivergenceError, HdsaError
from hdsa_fe.linalg.arrays import Array
from hdsa_fe.optimization.objectives.base import Objective
from hdsa_fe.optimization.reduced import ReducedProblem
from hdsa_fe.optimization.solvers import Optimum
from hdsa_fe.rom.base import ReducedModel
from hdsa_fe.spaces.parameters import Spread
from hdsa_fe.workflow.narration import say
from hdsa_fe.workflow.offline.candidate import Candidate, Test, judged
from hdsa_fe.workflow.offline.selection import Trainer
from hdsa_fe.workflow.trained import blended, reduced_optimum

#: The runs at optima are made in this many batches, whose runs can go side by side.
BATCHES = 4
#: The latest runs say how wrong the model is: a third of them, but at least this many.
FEWEST_TESTS = 4


@dataclass
class GreedyTrainer(Trainer):
    """Each run at an optimum has parameters of its own, and tests the model before the model learns from it.

    Attributes
    ----------
    spread
    designed
        How many of the first runs are the design's.
    """

    spread: Spread = field(kw_only=True)
    designed: int = field(kw_only=True)

    def _local(self, model: ReducedModel, parameters: Array) -> tuple[ReducedModel, Objective]:
        assert self.objective is not None and self.training.model is not None
        return model.at(self.training.model, parameters), self.objective.at(parameters)

    def _optimum(self, model: ReducedModel, objective: Objective, parameters: Array, otherwise: Array) -> Optimum:
        training, hint = self.training, otherwise
        assert training.each_parameters is not None
        if len(optima := training.points[self.designed :]):
            hint = blended(optima, training.each_parameters[self.designed :], parameters, self.spread.range)
        try:
            found = reduced_optimum(ReducedProblem(model, objective), self.method, hint, hurry=True)
        except DivergenceError:  # a run there is what the model needs
            found = Optimum(hint, np.inf, 0, False)
        return self.comm.bcast(replace(found, decision=training.decisions.admissible(found.decision)))

    def _optimized(self, candidate: Candidate) -> Candidate:
        if self.objective is None:
            return candidate
        hint = self.training.points.mean(axis=0) if candidate.optimum is None else candidate.optimum.decision
        optimum = reduced_optimum(ReducedProblem(candidate.model, self.objective), self.method, hint, hurry=True)
        return replace(candidate, optimum=self.comm.bcast(optimum))

    def _batch(self, candidate: Candidate, each: Array, tests: list[Test]) -> Candidate:
        """Test the model at its optimum for each of some parameters, add the tests, and let it learn."""
        assert candidate.optimum is not None
        cases = [self._local(candidate.model, parameters) for parameters in each]
        start = candidate.optimum.decision
        optima = [self._optimum(*case, parameters, start) for case, parameters in zip(cases, each, strict=True)]
        points, outcomes = self.run(np.array([optimum.decision for optimum in optima]), list(each))
        self.budget -= len(each)
        goals = []
        for index, (model, objective) in enumerate(cases):
            tests.append(Test(np.inf, 1.0, 1.0))
            if isinstance(outcomes[index], HdsaError):
                continue
            self.training = self.training.extended(points[[index]], each[[index]], [outcomes[index]])
            trajectory = self.training.trajectories[-1]
            optimum = replace(optima[index], decision=points[index])
            with suppress(DivergenceError):
                tests[-1] = self.comm.bcast(judged(model, objective, optimum, trajectory))
            goals.append(objective)
        misses = ", ".join(f"{100 * test.objective_error:.2g} %" for test in tests[-len(each) :])
        say(f"runs at {len(each)} reduced optima: the objective was off by {misses}; learning from them")
        model = candidate.model
        if goals:
            with suppress(DivergenceError):
                model = candidate.recipe.extended(model, self.training, goals, self.designed)
        return replace(candidate, model=model)

    def _finished(self, candidate: Candidate) -> Candidate:
        return candidate

    def _succeeding(self, rival: Candidate, earlier: Candidate) -> Candidate:
        """The other's errors at optima stand for its own, which no run is left to show."""
        if earlier.test is not None:
            rival.model.diagnostics["optimum_miss"] = earlier.test.objective_error
        return replace(rival, test=earlier.test)

    def improved(self, candidate: Candidate, reserve: int = 0) -> Candidate:
        """Spend runs at optima, until the latest were all predicted well. The model is kept whatever they show."""
        candidate = candidate if candidate.optimum else self._optimized(candidate)
        if self.objective is None or self.budget < 1:
            return candidate
        full = self.training.model
        tests: list[Test] = []
        assert full is not None
        count = self.budget if self.rounds is None else min(self.budget, FEWEST_TESTS + self.rounds)
        drawn = self.spread.draw(count, np.random.default_rng([self.training.seed, 2]))
        batches = min(self.rounds or BATCHES, len(drawn))
        for each in np.array_split(np.array([full.checked_parameters(row) for row in drawn]), batches):
            candidate = self._batch(candidate, each, tests)
            if len(tests) >= FEWEST_TESTS and all(map(self._predicts, tests[-2 * FEWEST_TESTS :])):
                break
        latest = [(test.objective_error, test.state_error) for test in tests[-max(FEWEST_TESTS, len(tests) // 3) :]]
        objective_error, error = np.sqrt(np.mean(np.square(latest), axis=0)).tolist()
        candidate = self._optimized(candidate)
        # The runs that were held out of the design tested a far poorer model.
        candidate.model.diagnostics |= {"held_out_error": error, "optimum_miss": objective_error}
        candidate.model.diagnostics.pop("optimum_error", None)
        return replace(candidate, test=Test(np.nan, objective_error, error))
