"""The full model's own steps for a large `Field`, each tried by one counted run. Training and `solve` take them."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from hdsa_fe.errors import HdsaError
from hdsa_fe.files.runs import Trajectories
from hdsa_fe.linalg.arrays import Array
from hdsa_fe.optimization.asymptotes import ASYMPTOTES, Asymptotes
from hdsa_fe.optimization.choice import for_field, is_quadratic
from hdsa_fe.optimization.constrained_steps import ConstrainedSteps
from hdsa_fe.optimization.descent import Descent
from hdsa_fe.optimization.full import FullPoint, FullProblem
from hdsa_fe.optimization.information import Informed
from hdsa_fe.optimization.newton_cg import NewtonCG
from hdsa_fe.optimization.objectives.base import Objective
from hdsa_fe.optimization.objectives.limits import limits_of
from hdsa_fe.rom.projection.equations import DECISION_MODES
from hdsa_fe.spaces.fields import Field
from hdsa_fe.workflow.narration import say
from hdsa_fe.workflow.problem import Problem
from hdsa_fe.workflow.records import Run
from hdsa_fe.workflow.runs import Outcome

#: The share of the objective that is not worth another run, and that if the objective is far from quadratic.
TOLERANCE, IF_ROUGH = 1e-3, 1e-6


def can_take_steps(problem: Problem, objective: Objective | None) -> bool:
    """Tell whether a decision is a `Field` too large for a projection to take whole, and the objective is smooth."""
    decisions, model = problem.model.decisions, problem.model
    is_large = (
        isinstance(decisions, Field) and decisions.inputs > DECISION_MODES and model.has_twin and model.has_adjoint
    )
    return is_large and (objective is None or not (limits_of(objective) or objective.jumps()))


class FullSteps:
    """Everything is collective over all groups.

    Parameters
    ----------
    problem, objective, parameters
    run : callable (flat decision) -> (decision, outcome)
        Makes a run at or next to a decision.
    informed
        What training has learned about the objective's sensors, if anything.
    is_rough
        Whether training has found the objective far from quadratic, as in `Descent`.

    Attributes
    ----------
    descent
        None until a run has succeeded.
    runs, failure
        All so far; the error of the last that failed.
    is_quadratic
        Whether a step's prediction is exact.
    """

    def __init__(
        self,
        problem: Problem,
        objective: Objective,
        parameters: Array | None,
        run: Callable[[Array], tuple[Array, Outcome]],
        informed: Informed | None = None,
        is_rough: bool = False,
    ) -> None:
        self.full, self._run, self._comm = FullProblem(problem.model, objective, parameters), run, problem.comm
        self.descent: Descent | None = None
        self.is_rough = is_rough
        self.runs: list[Run] = []
        self.failure: HdsaError | None = None
        objective, decisions, self.is_quadratic = self.full.objective, self.full.decisions, is_quadratic(self.full)
        self._bounds, preconditioner = (decisions.lower, decisions.upper), informed and informed.preconditioner
        self.steps: Any
        if for_field(objective, problem.model.is_linear) == ASYMPTOTES:
            self.steps = Asymptotes(decisions, self._bounds, self._comm, keeps=True)
        else:
            kind = ConstrainedSteps if decisions.constraints or np.any(objective.kinks) else NewtonCG
            self.steps = kind(decisions, objective, self._bounds, self._comm, self.is_quadratic, preconditioner)

    def _point(self, decision: Array, predicted: float | None) -> FullPoint | None:
        full, (decision, outcome) = self.full, self._run(decision)
        if isinstance(outcome, HdsaError):
            self.failure = outcome
            self.runs.append(Run(decision, np.inf, None, predicted=predicted))
            return None
        trajectory = Trajectories(full.model.space, [outcome])[0]
        point = FullPoint(full, decision, full.model.linearize(decision, trajectory, full.parameters))
        point.value = self._comm.bcast(point.value)
        self.runs.append(Run(decision, point.value, trajectory, predicted=predicted))
        say(f"a step of the full model: the objective is {full.objective.shown(point.value):.6g}")
        return point

    @property
    def is_over(self) -> bool:
        """Whether no further run would help."""
        return self.descent is not None and self.descent.is_over

    def advance(self, start: Array, retreat: Array) -> None:
        """Make one run: at the start, halfway from there to another flat decision after each failure, or at a step."""
        if (descent := self.descent) is not None:
            descent.tell(self._point(descent.trial, descent.best.value - descent.move.decrease))
            self.is_rough |= descent.is_rough
            descent.tolerance = IF_ROUGH if self.is_rough else TOLERANCE
            return
        first = self.full.decisions.feasible(retreat + (start - retreat) / 2 ** len(self.runs)) if self.runs else start
        if (point := self._point(first, None)) is not None:
            self.descent = Descent(
                self.steps, point, self._bounds, self._comm, IF_ROUGH if self.is_rough else TOLERANCE
            )
