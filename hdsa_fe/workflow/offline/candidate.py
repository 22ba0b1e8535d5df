"""A fitted model in training, and its test by a run at its optimum."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

from hdsa_fe.linalg.arrays import Array
from hdsa_fe.optimization.objectives.base import Objective
from hdsa_fe.optimization.objectives.limits import TOLERANCE, worst_breach
from hdsa_fe.optimization.solvers import Optimum
from hdsa_fe.rom.base import ReducedModel
from hdsa_fe.rom.reduction import Reduction

#: Held-out errors below this are as good as none.
EXACT = 1e-4


class Test(NamedTuple):
    """A full run at a model's optimum: its objective, and the model's relative errors in that and in the state."""

    value: float
    objective_error: float
    state_error: float


def merit(objective: Objective, trajectory: Array, point: Array) -> float:
    """Return a run's objective, raised if it breaks a limit. Collective."""
    value = objective(trajectory, point)
    return value + abs(value) * TOLERANCE * worst_breach(objective, trajectory, point).violation


def judged(model: ReducedModel, objective: Objective, optimum: Optimum, trajectory: Array) -> Test:
    """Compare a model with the run at its optimum. Collective."""
    space = objective.space
    point = optimum.decision
    objective = objective.expanded()
    value = objective(trajectory, point)
    predicted = model.predict(point)
    objective_error = abs(objective(predicted, point) - value) / (abs(value) or 1.0)
    # A broken limit counts as an error of that share of the state's span.
    violation = worst_breach(objective, trajectory, point).violation
    objective_error = max(objective_error, TOLERANCE * (violation - optimum.violation))
    state_error = space.norm(predicted - trajectory) / (space.norm(trajectory) or 1.0)
    return Test(merit(objective, trajectory, point), objective_error, state_error)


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

    @property
    def rank(self) -> float:
        """That error with its handicap, in digits that rounding does not reach."""
        return round((self.held_out + EXACT) * self.recipe.handicap, 6)
