"""The full model's own steps for a large `Field`, each tried by one counted run. Training and `solve` take them."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from mpi4py import MPI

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
from hdsa_fe.spaces.decisions import DecisionSpace
from hdsa_fe.spaces.fields import Field
from hdsa_fe.workflow.narration import say
from hdsa_fe.workflow.problem import Problem
from hdsa_fe.workflow.records import Run
from hdsa_fe.workflow.runs import Outcome

#: The share of the objective that is not worth another run, and that if the objective is far from quadratic.
TOLERANCE, IF_ROUGH = 1e-3, 1e-6
#: A design that expects to gain less than this share is tried from another start, if so many runs are left.
CRAWLING, FOR_ANOTHER_START = 0.03, 10


def can_take_steps(problem: Problem, objective: Objective | None) -> bool:
    """Tell whether a decision is a `Field` too large for a projection to take whole, and the objective is smooth."""
    decisions, model = problem.model.decisions, problem.model
    is_large = (
        isinstance(decisions, Field) and decisions.inputs > DECISION_MODES and model.has_twin and model.has_adjoint
    )
    return is_large and (objective is None or not (limits_of(objective) or objective.jumps()))


def middle_of(decisions: DecisionSpace, comm: MPI.Comm) -> Array:
    """Return the feasible middle of the training range. A design's own mean is rough, which a prior makes dear."""
    return comm.bcast(decisions.feasible((decisions.low + decisions.high) / 2))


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
    minima
        The least value from each start of a design, once another start has been tried.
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
        self.full = FullProblem(problem.model, objective, parameters)
        self._run = run
        self._comm = problem.comm
        self.descent: Descent | None = None
        self.is_rough = is_rough
        self.minima: list[float] = []
        self.runs: list[Run] = []
        self.failure: HdsaError | None = None
        objective = self.full.objective
        decisions = self.full.decisions
        self.is_quadratic = is_quadratic(self.full)
        self._bounds = (decisions.lower, decisions.upper)
        preconditioner = informed and informed.preconditioner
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

    @property
    def crawls(self) -> bool:
        """Whether this is a design, which has many local minima, and is near one."""
        if not isinstance(self.steps, Asymptotes) or self.descent is None:
            return False
        return self.descent.gap < CRAWLING * abs(self.descent.best.value)

    def try_another_start(self, start: Array, goes_on: Callable[[], bool]) -> None:
        """Search again from a flat decision until that crawls too, or `goes_on()` is false. Keep the better search."""
        assert self.descent is not None
        self.minima = [self.descent.best.value]
        if np.array_equal(start, self.runs[0].decision) or (point := self._point(start, None)) is None:
            return
        earlier = self.descent
        steps = Asymptotes(self.full.decisions, self._bounds, self._comm, keeps=True)
        self.descent = Descent(steps, point, self._bounds, self._comm, TOLERANCE)
        while goes_on() and not (self.is_over or self.crawls):
            self.advance(start, start)
        self.minima.append(self.descent.best.value)
        self.descent = min(earlier, self.descent, key=lambda each: each.best.value)

    @property
    def may_be_local(self) -> bool:
        """Whether this is a design for which no second start has agreed, or led to the end."""
        if not isinstance(self.steps, Asymptotes) or self.descent is None:
            return False
        do_agree = len(self.minima) == 2 and np.ptp(self.minima) < CRAWLING * abs(min(self.minima))
        return not (do_agree or (self.minima and self.is_over))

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
