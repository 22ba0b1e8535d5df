"""The argument `parameters` of an online phase, parsed once into weighted scenarios and a space to search."""

from __future__ import annotations

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from hdsa_fe.errors import InputError, warn
from hdsa_fe.linalg.arrays import Array, digest
from hdsa_fe.linalg.memory import require_memory
from hdsa_fe.optimization.objectives.base import Objective
from hdsa_fe.optimization.risk import Risk, risk_of
from hdsa_fe.rom.base import ReducedModel, Snapshot
from hdsa_fe.spaces.history import epochs
from hdsa_fe.spaces.parameters import Members, Spread, Uncertain
from hdsa_fe.workflow.online.joint import JointProblem
from hdsa_fe.workflow.online.plans import Replan, earlier_plan
from hdsa_fe.workflow.records import Run
from hdsa_fe.workflow.trained import Trained

#: The most members of one decision. Each holds about so many reduced matrices and trajectories.
MOST_MEMBERS, COPIES = 50_000, 4
MEAN_PAST = "the earlier plan was for several members, so their mean is taken to have held until the shift"


class Scenario(NamedTuple):
    """Checked parameters, with the objective and the reduced model at those."""

    parameters: Array | None
    objective: Objective
    model: ReducedModel


def _check_count(members: int, surrogate: Any) -> None:
    """Refuse more members than there is time or memory for, since each gets a reduced model of its own."""
    advice = "a few hundred drawn from them, or clusters with weights, give much the same decision"
    if members > MOST_MEMBERS:
        raise InputError(f"{members} members are more than the limit of {MOST_MEMBERS}; {advice}")
    size = 0 if surrogate.model.basis is None else surrogate.model.basis.size
    times = len(surrogate.problem.model.space.times)
    require_memory(8.0 * members * COPIES * size * (size + times), f"a decision for {members} members", advice)


class Scenarios:
    """Making one checks the arguments of an online phase. Everything is collective.

    The search is over *points*: flat decisions, followed by the parameters if those are `Uncertain`.

    Attributes
    ----------
    each, weights, level
        The scenarios of any weight, their (scenarios,) weights, and the level of the conditional value at risk.
    surrogate, decisions
        Those of the points. The bounds hold the controls that an earlier plan has settled.
    members, joint
        What `Members` and `Uncertain` parameters add; otherwise None.
    snapshots
        The runs behind an earlier plan.
    """

    def __init__(self, surrogate: Trained, objective: Objective | None, parameters: Any) -> None:
        if objective is None:
            raise InputError("the problem has no objective; pass one")
        if objective.space is not surrogate.problem.model.space:
            raise InputError("the objective was made for another model")
        self._is_own_objective = objective is surrogate.problem.objective
        self._trained = surrogate
        self.are_given = parameters is not None
        self.joint = None
        self._plan = None
        self.snapshots: tuple[Snapshot, ...] = ()
        if isinstance(parameters, Uncertain):
            self.joint = JointProblem(surrogate, parameters, objective)
            surrogate, objective, parameters = self.joint.surrogate, self.joint.objective, None
        elif isinstance(parameters, Replan):
            self._plan = earlier_plan(parameters, surrogate.problem.model)
            self._time = float(parameters.at)
            parameters, self.snapshots = parameters.parameters, self._plan.snapshots
            objective = objective.within(objective.decisions.keeping(self._plan.decision, self._time))
            if self._plan.was_for_members:
                warn("mean_past", MEAN_PAST, surrogate.problem.comm)
        if isinstance(parameters, Spread) and not isinstance(parameters, Members):
            raise InputError(
                f"here the parameters cannot be {type(parameters).__name__}: a Box is for train, and Uncertain ones "
                "do not go with a Replan; a DigitalTwin estimates and replans in turn"
            )
        self.surrogate, self._objective, self.decisions = surrogate, objective, objective.decisions
        self.members = parameters if isinstance(parameters, Members) else None
        #: Each scenario's parameters as they were given, without a history.
        self.values = [parameters]
        self.weights = np.ones(1)
        self.level = 0.0
        if self.members is not None:
            likely = self.members.weights > 0
            _check_count(int(likely.sum()), surrogate)
            self.values = list(self.members.values[likely])
            self.weights = self.members.weights[likely]
            self.level = self.members.risk if likely.sum() > 1 else 0.0
        self.each = [self.at(values) for values in self.values]

    def __len__(self) -> int:
        return len(self.each)

    @cached_property
    def mean(self) -> Scenario:
        """The scenario of the mean parameters."""
        return self.each[0] if self.members is None or len(self) == 1 else self.at(self.members.mean)

    @cached_property
    def is_tested(self) -> bool:
        """Whether training has tried the model at its optima for this objective, with these forms and bounds."""
        trained, decisions = self._trained, self._trained.problem.model.decisions
        if trained.problem.model.given_start is not None:
            return False
        if not self._is_own_objective or "optimum_miss" not in trained.model.diagnostics:
            return False
        if trained.record.get("is_edited") or trained.record.get("bounds") != digest(decisions.lower, decisions.upper):
            return False
        return trained.has_trained_objective and self.each[0].model.is_as_trained

    @property
    def is_as_in_training(self) -> bool:
        """Whether there is one scenario, with the central parameters of training and the problem's own objective."""
        own, trained = self.each[0].parameters, self._trained.parameters
        if self._trained.problem.model.given_start is not None:
            return False
        if len(self) > 1 or self.joint is not None or self._plan is not None or not self._is_own_objective:
            return False
        return not self._trained.record.get("is_edited") and np.array_equal(np.ravel(own), np.ravel(trained))  # type: ignore[arg-type]

    @property
    def are_ignored(self) -> bool:
        """Whether the start or some parameters are not those of training, and the reduced model takes no notice."""
        trained = self._trained
        if trained.problem.model.given_start is not None and not trained.model.follows_start:
            return True
        if self.joint is not None or trained.parameters is None or not len(trained.points):
            return False
        return any(each.model is trained.model and not trained.covers(each.parameters) for each in self.each)

    def plan_of(self, start: Any) -> Array | None:
        """Return the point of the argument `start`: a decision, or a result that has one."""
        if start is None:
            return None
        if self.joint is None:
            return self.decisions.checked_plan(start)
        return self.joint.space.join(self.joint.space.inner.checked_plan(start), self.joint.uncertain.mean)

    def is_covered(self, scenario: int) -> bool:
        """Tell whether training has covered a scenario's parameters. It has tried none that shift."""
        parameters = self.each[scenario].parameters
        return self.joint is not None or (len(epochs(parameters)) == 1 and self._trained.covers(parameters))

    def _checked(self, values: Any) -> Array | None:
        """Return the checked parameters, with their past, of runs at some values."""
        full = self.surrogate.problem.model
        if self._plan is None:
            return self.surrogate.parameters if values is None else full.checked_history(values)
        return self._plan.shifted(self._time, full.checked_parameters(values), full.space.times[0])

    def at(self, values: Any, snapshots: tuple[Snapshot, ...] | None = None) -> Scenario:
        """Return the scenario of some values, with its model enriched by runs; by default by the earlier plan's."""
        parameters = self._checked(values)
        snapshots = self.snapshots if snapshots is None else snapshots
        model = self.surrogate.model.at(self.surrogate.problem.model, parameters)
        model = model.enriched(snapshots, self.surrogate.parameters) if snapshots else model
        return Scenario(parameters, self._objective if values is None else self._objective.at(parameters), model)

    def hint(self) -> Array | None:
        """Return where to start looking for the optimum at the mean parameters."""
        return self.surrogate.hint(self.mean.parameters) if self._plan is None else self._plan.decision

    def risk(self, problems: list[Any], point: Array) -> Risk:
        """Combine one problem for each scenario. Their values have their usual size at the point."""
        return Risk(problems, self.weights, self.level, point)

    def combined(self, values: Any) -> float:
        """Combine (scenarios,) values of the objective."""
        return risk_of(np.asarray(values, dtype=float), self.weights, self.level)

    def decision_of(self, point: Array) -> Array:
        """Return a point's decision, in its shape."""
        return point.reshape(self.decisions.shape) if self.joint is None else self.joint.decision_of(point)

    def parameters_of(self, point: Array, scenario: int) -> Array | None:
        """Return the parameters of a scenario's run at a point."""
        return self.each[scenario].parameters if self.joint is None else self.joint.space.split(point)[1]

    def as_given(self, run: Run) -> Run:
        """Return a run at a point as one at a decision, with any estimated parameters beside it."""
        return run if self.joint is None else self.joint.separated_run(run)

    def point_of(self, decision: Any, parameters: Any) -> Array:
        """Return the point of a run that the user has made."""
        return self.decisions.flat(decision) if self.joint is None else self.joint.point_of(decision, parameters)

    def matching(self, parameters: Any) -> list[int]:
        """Return the numbers of the scenarios that a run at some parameters, with or without their history, is of."""
        if self.joint is not None or (parameters is None and len(self) == 1):
            return [0]
        if parameters is None:
            raise InputError("there are several members, so give the parameters of each run")
        given = np.ravel(epochs(self.surrogate.problem.model.checked_history(parameters))[-1])
        own = [np.ravel(epochs(each.parameters)[-1]) for each in self.each]
        if found := [number for number, values in enumerate(own) if np.array_equal(values, given)]:
            return found
        raise InputError(f"the parameters {given} are not the session's, nor those of one of its members of any weight")
