"""Training for a large `Field`: the full model's own optimum, what the sensors inform, and whether a basis is small."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

from hdsa_fe.errors import DivergenceError
from hdsa_fe.linalg.arrays import Array
from hdsa_fe.optimization.choice import SMALL_FIELD
from hdsa_fe.optimization.information import Information
from hdsa_fe.optimization.solvers import Optimum
from hdsa_fe.rom.projection.outlook import basis_outlook
from hdsa_fe.rom.reduction import TrainingSet
from hdsa_fe.rom.response_surface import ResponseSurface
from hdsa_fe.workflow.full_steps import FullSteps, middle_of
from hdsa_fe.workflow.narration import say
from hdsa_fe.workflow.offline.candidate import Candidate
from hdsa_fe.workflow.offline.selection import Trainer
from hdsa_fe.workflow.problem import Problem

#: By default, the most steps before the basis is judged, and the most in all if there is no small one.
FIRST_STEPS, MOST_STEPS = 8, 60
#: A large field's projection learns from its own optima only so often. Each time costs about a hundred runs.
ROUNDS = 1


class ForField(NamedTuple):
    """The reduced model and why it was chosen, whether its basis is small, what the sensors inform, and the steps."""

    candidate: Candidate
    reason: str
    has_small_basis: bool
    information: Information | None
    steps: int
    is_rough: bool = False


class _Search:
    """The full model's own steps at the central parameters. Everything is collective."""

    def __init__(self, problem: Problem, trainer: Trainer) -> None:
        assert trainer.objective is not None
        parameters = trainer.training.parameters

        def run(decision: Array) -> tuple[Array, object]:
            points, outcomes = trainer.run(decision[None], [parameters])
            return points[0], outcomes[0]

        self.steps = FullSteps(problem, trainer.objective, parameters, run)  # type: ignore[arg-type]
        self._middle = problem.model.decisions.feasible(trainer.training.points.mean(axis=0))
        self._start = middle_of(problem.model.decisions, problem.comm)
        self.information: Information | None = None

    def go_on(self, most: int) -> None:
        """Take steps until there are so many runs. A linear model's sensors give its optimum after the first."""
        steps = self.steps
        while len(steps.runs) < most and not steps.is_over:
            steps.advance(self._start, self._middle)
            if steps.descent is not None and steps.full.model.is_linear and self.information is None:
                self.learn()

    def learn(self) -> None:
        """Find what the sensors inform at the best run, and use that from now on."""
        steps, model = self.steps, self.steps.full.model
        assert steps.descent is not None
        self.information = Information.at(steps.descent.best, model.is_linear)
        if self.information is not None and (informed := self.information.for_objective(steps.full.objective)):
            say(f"the sensors inform {len(self.information.rows)} directions")
            steps.steps.preconditioner = informed.preconditioner


def _against_projection(training: TrainingSet, search: _Search | None) -> str | None:
    """Return why no projection is worth building, or None if one is. Collective."""
    advice = "Allow online runs, which solve spends on the full model's own steps"
    is_mapped = search is not None and search.information is not None
    if is_mapped and training.spread is None and len(training.space.times) > 1:
        return f"the stored map of the sensors is exact at these parameters, so no basis is built. {advice} at others"
    descent = None if search is None else search.steps.descent
    outlook = basis_outlook(training, training.trajectories[-1] if descent is None else descent.best.trajectory())
    if outlook.is_small or len(training.points) < 3:
        return None
    return (
        f"no small basis exists: the {outlook.modes} modes that would still be quick miss "
        f"{100 * outlook.error:.0f} % of what a new decision changes. {advice}"
    )


def trained_for_field(problem: Problem, trainer: Trainer, is_capped: bool) -> ForField:
    """Choose the model of a large `Field`. `is_capped` says that the user has set the number of runs. Collective."""
    training, search, budget = trainer.training, None, trainer.budget
    if trainer.objective is not None and budget > 1:
        search = _Search(problem, trainer)
        with suppress(DivergenceError):
            search.go_on(min(FIRST_STEPS, budget // 2) if is_capped else FIRST_STEPS)
        if is_capped:
            trainer.budget -= len(search.steps.runs)
        if (descent := search.steps.descent) is not None:
            trainer.known_optimum = descent.best.decision, descent.best.trajectory()
            trainer.rounds = ROUNDS if training.decisions.size > SMALL_FIELD else None
    reason = problem.comm.bcast(_against_projection(training, search))
    if is_projected := reason is None:
        candidate, reason = trainer.chosen()
    else:
        say(reason)
        candidate = Candidate("", recipe := ResponseSurface(None), recipe.fit(training))
    if search is None or (descent := search.steps.descent) is None:
        return ForField(candidate, reason, is_projected, None, 0)
    before = len(search.steps.runs)
    with suppress(DivergenceError):
        if not is_projected:
            search.go_on(budget if is_capped else MOST_STEPS)
        if not problem.model.is_linear:
            search.learn()
    if not is_projected:
        best = Optimum(descent.best.decision, descent.best.value, len(search.steps.runs), descent.has_converged)
        candidate = replace(candidate, optimum=best)
    steps = len(search.steps.runs) - before * is_capped
    return ForField(candidate, reason, is_projected, search.information, steps, search.steps.is_rough)
