"""The interface of an update, and the two that minimise the corrected objective."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from hdsa_fe.discrepancy.projector import Projector
from hdsa_fe.errors import InputError
from hdsa_fe.linalg.arrays import Array
from hdsa_fe.optimization.minimization import solve, violation_at
from hdsa_fe.optimization.objectives.limits import without_multipliers
from hdsa_fe.optimization.risk import Risk, RiskPoint
from hdsa_fe.optimization.solvers import HURRIED, Bounds, Differentiable, is_settled
from hdsa_fe.optimization.trust_region import SMALL_DECREASE
from hdsa_fe.rom.base import Enrichment, Goal, ReducedModel, Snapshot
from hdsa_fe.workflow.online.correction import Correction, Corrector
from hdsa_fe.workflow.online.hessian import HessianModes

#: The tolerance of a re-solve, and that for a problem whose slopes are regressed, or that has several scenarios.
TOLERANCE, LOOSE_TOLERANCE = 1e-7, 1e-5
#: Regressed slopes predict a decrease to a few per cent, so this share of the decrease is not worth pursuing.
REGRESSED_SHARE = 1e-3
#: The tolerance of a search in a hurry, as a share of the loss that its decision may have.
SEARCH_SHARE = 0.02
#: Newton's method takes over from such a search after this many iterations.
HURRIED_ITERATIONS = 40


class Hurry(NamedTuple):
    """A (decision size,) start near the minimum, and the share of the objective that the decision may lose."""

    start: Array
    loss: float


class Subproblem(NamedTuple):
    """The trust-region subproblem.

    Attributes
    ----------
    problem
        The scenarios' first-order consistent problems, with the multipliers of the last step.
    correctors, corrections
        Each scenario's.
    center : (decision size,)
        What `Update.center` gave.
    bounds, optimizer, modes
    hurry
        Given if the step is for a decision, and no further run builds on it.
    """

    problem: Risk
    correctors: Sequence[Corrector]
    corrections: Sequence[Correction]
    center: Array
    bounds: Bounds
    optimizer: str
    modes: HessianModes
    hurry: Hurry | None = None


class Step(NamedTuple):
    """Its solution.

    Attributes
    ----------
    decision : (decision size,)
    value
        The subproblem's there; None if the update has no objective.
    objectives, violation, sensitivity
        As in `Solution` and `Optimum`.
    is_minimum
        False if the subproblem is known to fall further from there.
    expansion
        The point and the Hessian's modes that carry the uncertainty, if they are not those at the decision.
    """

    decision: Array
    value: float | None
    objectives: list[Any]
    violation: float = 0.0
    sensitivity: float = 0.0
    is_minimum: bool = True
    expansion: tuple[RiskPoint, Projector] | None = None


class Update:
    """How online runs become a step. Pass an instance of a subclass as `Method(update=...)`.

    After each run the loop calls `adapt`, corrects what that model still misses by the discrepancy's posterior mean and
    any full gradient, and calls `step` on the corrected objective. The next run judges that step. A subclass gives
    either method or both; this base is ``update="resolve"``. Each online phase works on a shallow copy.
    """

    #: Whether it is the paper's first-order update, and whether scenarios without a run learn from the others' runs.
    #:
    #: :meta private:
    is_linear: ClassVar[bool] = False
    #: :meta private:
    enriches: ClassVar[bool] = False

    def adapt(self, model: ReducedModel, runs: Sequence[Snapshot]) -> ReducedModel:
        """Return a reduced model that has learned from the runs. The default is the offline one. Collective.

        Parameters
        ----------
        model
            The offline model, at the runs' parameters. With `Members`, this is called for each that has a run.
        runs
            Each has a flat `decision`, its `parameters` and its (times, local_size) `trajectory`. The best is the last.
        """
        return model

    def step(self, problem: Differentiable, center: Array, bounds: Bounds) -> ArrayLike | None:
        """Return the next decision, or None to have the problem minimised within the bounds. Collective.

        Parameters
        ----------
        problem
            The corrected objective: `at(z)` has a `value`, a `gradient` and a `hessian()`.
        center : (decision size,)
            The best run's decision.
        bounds : ((decision size,), (decision size,))
            The trust region. A decision outside it is moved in, and onto any constraints.
        """
        return None

    def enrichment(self, model: ReducedModel) -> Enrichment:
        """Return what adapts a scenario's model.

        :meta private:
        """
        return _Adapting(model, self)

    def center(self, start: Array, best: Array) -> Array:
        """Return where δ is expanded, given the reduced optimum and the best run's decision.

        :meta private:
        """
        return best

    def propose(self, subproblem: Subproblem) -> Step:
        """Solve the subproblem. Collective.

        :meta private:
        """
        problem, center, bounds = subproblem.problem, subproblem.center, subproblem.bounds
        plain = problem.with_objectives(list(map(without_multipliers, problem.objectives)))
        if (given := self.step(plain, center.copy(), bounds)) is None:
            return _minimized(subproblem)
        decisions = problem.decisions
        decision = decisions.admissible(np.clip(decisions.flat(given, f"the step of {type(self).__name__}"), *bounds))
        point = plain.at(decision)
        is_minimum = is_settled(plain, point, bounds, SMALL_DECREASE * abs(point.value))
        return Step(decision, point.value, plain.objectives, violation_at(plain, point), is_minimum=is_minimum)


def _minimized(subproblem: Subproblem) -> Step:
    problem, corrections = subproblem.problem, subproblem.corrections
    first, are_several = corrections[0], len(corrections) > 1
    is_regressed = not are_several and first.gradient is None and first.problem.model.has_regressed_slopes
    tolerance = LOOSE_TOLERANCE if is_regressed or are_several else TOLERANCE
    center, guess = subproblem.center, subproblem.correctors[0].model.guess
    if subproblem.hurry is not None:
        center = subproblem.hurry.start
        tolerance = SEARCH_SHARE * subproblem.hurry.loss
        if subproblem.optimizer == "newton":  # among many entries, each of its steps takes dozens of actions
            found = solve(
                problem, center, subproblem.bounds, HURRIED, subproblem.hurry.loss, HURRIED_ITERATIONS
            ).optimum
            if found.converged:
                return Step(found.decision, found.value, problem.objectives, is_minimum=False)
            center = found.decision
    solutions = [
        solve(problem, start, subproblem.bounds, subproblem.optimizer, tolerance, share=REGRESSED_SHARE * is_regressed)
        for start in ([center] if guess is None else [center, guess])
    ]
    optimum, objectives, sensitivity = min(solutions, key=lambda solution: solution.optimum.value)
    # A search that stands on a slope has failed to move. That is no minimum.
    is_minimum = not problem.objective.jumps() and (
        optimum.converged or problem.decisions.distance(optimum.decision, center) > 0
    )
    return Step(optimum.decision, optimum.value, objectives, optimum.violation, sensitivity, is_minimum)


class _Adapting(Enrichment):
    """Leaves the work to `Update.adapt`."""

    def __init__(self, model: ReducedModel, update: Update) -> None:
        super().__init__(model)
        self._update = update

    def adapted(self, snapshots: Sequence[Snapshot], anchor: Snapshot, goal: Goal) -> ReducedModel:
        model = self._update.adapt(self.model, sorted(snapshots, key=lambda each: each is anchor))
        if not isinstance(model, ReducedModel):
            name = type(self._update).__name__
            raise InputError(f"{name}.adapt must return a ReducedModel, not a {type(model).__name__}")
        return model


class Refit(Update):
    """Lets the reduced model learn from the runs in its own way."""

    enriches = True

    def enrichment(self, model: ReducedModel) -> Enrichment:
        return model.enrichment()
