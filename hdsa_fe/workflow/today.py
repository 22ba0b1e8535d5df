"""The problem as an online phase meets it: today's parameters, and what an earlier plan has settled."""

from __future__ import annotations

from typing import Any, NamedTuple

from hdsa_fe.errors import InputError, warn
from hdsa_fe.linalg.arrays import Array
from hdsa_fe.optimization.objectives import Objective
from hdsa_fe.rom.base import Lesson, ReducedModel
from hdsa_fe.spaces.parameters import Members, Spread
from hdsa_fe.workflow.plans import Replan, earlier_plan
from hdsa_fe.workflow.trained import Trained

MEAN_PAST = "the earlier plan was for several members, so their mean is taken to have held until the shift"


class Case(NamedTuple):
    """Checked parameters, with the objective and the reduced model at those."""

    parameters: Array | None
    objective: Objective
    model: ReducedModel


def members_of(parameters: Any) -> Members | None:
    """Return the members that the argument `parameters` of an online phase holds, if it holds any."""
    own = parameters.parameters if isinstance(parameters, Replan) else parameters
    return own if isinstance(own, Members) else None


class Today:
    """Making one checks the arguments of an online phase. Everything is collective.

    Attributes
    ----------
    objective
        Its decisions keep the controls that an earlier plan has settled.
    given
        The parameters from now on.
    lessons
        The runs behind that plan.
    """

    def __init__(self, surrogate: Trained, objective: Objective | None, parameters: Any) -> None:
        self.surrogate, self.full = surrogate, surrogate.problem.model
        if objective is None:
            raise InputError("the problem has no objective; pass one")
        if objective.space is not self.full.space:
            raise InputError("the objective was made for another model")
        self.objective, self.given, self._plan = objective, parameters, None
        self.lessons: tuple[Lesson, ...] = ()
        if isinstance(parameters, Replan):
            self._plan, self._time = earlier_plan(parameters, self.full), float(parameters.at)
            self.given, self.lessons = parameters.parameters, self._plan.lessons
            self.objective = objective.within(objective.decisions.keeping(self._plan.decision, self._time))
            if self._plan.is_hedged:
                warn(MEAN_PAST, surrogate.problem.comm)
        if isinstance(self.given, Spread) and not isinstance(self.given, Members):
            raise InputError(
                f"here the parameters cannot be {type(self.given).__name__}: a Box is for train, and Uncertain ones "
                "are estimated only by Surrogate.solve and a Campaign, without a Replan"
            )

    def checked(self, values: Any) -> Array | None:
        """Return the checked parameters, with their past, of runs at some values."""
        if self._plan is None:
            return self.surrogate.parameters if values is None else self.full.checked_history(values)
        return self._plan.shifted(self._time, self.full.checked_parameters(values), self.full.space.times[0])

    def case(self, values: Any, lessons: tuple[Lesson, ...] | None = None) -> Case:
        """Return the problem at some values, after its model has learned from runs; by default the earlier plan's."""
        parameters, lessons = self.checked(values), self.lessons if lessons is None else lessons
        model = self.surrogate.model.at(self.full, parameters)
        model = model.taught(lessons, self.surrogate.parameters) if lessons else model
        return Case(parameters, self.objective if values is None else self.objective.at(parameters), model)

    def hint(self, parameters: Array | None) -> Array | None:
        """Return where to start looking for the optimum at checked parameters."""
        return self.surrogate.hint(parameters) if self._plan is None else self._plan.decision
