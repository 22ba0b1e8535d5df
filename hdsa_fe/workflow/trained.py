"""What the offline phase hands to the online phase: a reduced model, and its optimum."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass, field, replace

import numpy as np

from hdsa_fe.errors import DivergenceError, warn
from hdsa_fe.linalg.arrays import Array, digest
from hdsa_fe.optimization.active_subspace import ActiveSubspace
from hdsa_fe.optimization.asymptotes import ASYMPTOTES
from hdsa_fe.optimization.deadline import has_time
from hdsa_fe.optimization.dense import DENSE
from hdsa_fe.optimization.information import Information
from hdsa_fe.optimization.minimization import minimize
from hdsa_fe.optimization.newton_cg import NEWTON_CG
from hdsa_fe.optimization.objectives.limits import limits_of
from hdsa_fe.optimization.offline import marks_of_sum
from hdsa_fe.optimization.reduced import ReducedProblem
from hdsa_fe.optimization.solvers import HURRIED, Differentiable, Optimum, comm_of, is_settled
from hdsa_fe.optimization.trust_region import SMALL_DECREASE
from hdsa_fe.rom.base import ReducedModel
from hdsa_fe.spaces.history import epochs
from hdsa_fe.spaces.parameters import Box, Members, unit_distances
from hdsa_fe.workflow.method import Method
from hdsa_fe.workflow.problem import Problem
from hdsa_fe.workflow.records import TrainingRecord, empty_record, gain

#: The tolerance of a search in a hurry, and its most iterations.
QUICK, QUICK_ITERATIONS = 5e-3, 60
#: The most iterations of such a search for a `Field`.
FOR_NEWTON = 12
#: The tolerance of any other search for a `Field`, whose reduced model is never more right than this.
FOR_FIELDS = 1e-5


@dataclass(frozen=True)
class Trained:
    """The data of a `Surrogate`, which sessions and results read."""

    problem: Problem
    model: ReducedModel
    kind: str
    points: Array
    parameters: Array | None
    optimum: Optimum | None
    method: Method = Method()
    record: TrainingRecord = field(default_factory=empty_record)
    #: Where the first online run is to be made, if a search outside the session has settled that.
    start: Array | None = field(default=None, repr=False)
    #: The marks of the objective that training has optimised; None if the problem's is known to be another.
    objective_marks: str | None = field(default="", repr=False)
    #: What the sensors of a large `Field` inform, and the full model's `data_mark` when that was learned or loaded.
    #:
    #: :meta private:
    information: Information | None = field(default=None, repr=False)
    #: :meta private:
    data_mark: str = field(default="", repr=False)

    def is_unchanged(self) -> bool:
        """Tell whether the full model's data at the training parameters are still those of `information`. Collective.

        :meta private:
        """
        return self.problem.comm.bcast(self.problem.model.data_mark(self.parameters) == self.data_mark)

    @property
    def choice(self) -> str:
        """The kind of reduced model, and why `train` chose it if it did."""
        return f"{self.kind}: {self.record['choice']}" if "choice" in self.record else self.kind

    @property
    def has_trained_objective(self) -> bool:
        """Whether the problem's objective is, as far as can be seen, the one that training has optimised. Collective.

        :meta private:
        """
        objective = self.problem.objective
        if objective is None or self.objective_marks is None:
            return False
        return self.objective_marks in ("", marks_of_sum(objective.at(self.parameters)))

    @property
    def gain(self) -> str | None:
        """How much faster a decision is than optimising the full model, if training could time that."""
        return gain(self.record)

    def covers(self, parameters: Array | None) -> bool:
        """Tell whether training has covered some parameters, which may shift.

        :meta private:
        """
        record, each = self.record, epochs(parameters)
        if "parameter_range" not in record:
            return all(np.array_equal(np.ravel(own), np.ravel(self.parameters)) for own in each)  # type: ignore[arg-type]
        spread = Members(record["each_parameters"]) if record.get("at_members") else Box(*record["parameter_range"])
        return all(own is not None and spread.covers(own) for own in each)

    def hint(self, parameters: Array | None) -> Array | None:
        """Return where to start looking for the optimum at some parameters.

        :meta private:
        """
        if count := self.record.get("at_optima"):
            ends = np.array(self.record["parameter_range"])
            each = np.array(self.record["each_parameters"])
            return blended(self.points[-count:], each[-count:], epochs(parameters)[-1], ends)
        return None if self.optimum is None else self.optimum.decision

    def optimum_for(self, reduced: ReducedProblem, method: Method) -> Optimum | None:
        """Return the offline optimum, if it is that of today's problem too. Collective."""
        known, decisions = self.optimum, reduced.decisions
        same_bounds = self.record.get("bounds") == digest(decisions.lower, decisions.upper)
        if decisions.constraints or limits_of(reduced.objective):  # only a search finds their multipliers
            return None
        if known is None or not same_bounds or method.starts > self.method.starts:
            return None
        try:
            point = reduced.at(known.decision)
        except DivergenceError:
            return None
        if not np.isclose(point.value, known.value, rtol=1e-7, atol=0):
            return None
        # Another objective may happen to have the same value there, but then it has a slope.
        settled = is_settled(reduced, point, (decisions.lower, decisions.upper), SMALL_DECREASE * abs(point.value))
        return known if settled else None


def blended(optima: Array, each_parameters: Array, parameters: Array | None, ends: Array) -> Array:
    """Return the mean of (count, decision size) optima, in which those at the nearest parameters count most."""
    if parameters is None or parameters.size != ends[0].size:
        return optima.mean(axis=0)
    weights = (unit_distances(parameters[None], each_parameters, ends)[0] + 1e-6) ** -4
    return weights @ optima / weights.sum()


def quick_optimum(problem: Differentiable, method: Method, hint: Array, optimizer: str) -> Optimum | None:
    """Minimise from a good hint, no further than a reduced model is right. None if that does not get there."""
    if method.optimizer != "automatic" or method.starts > 1 or limits_of(getattr(problem, "objective", None)):
        return None
    with suppress(DivergenceError):
        # Newton's method sees how far the minimum still is, and each step gains digits.
        own = {DENSE: (DENSE, SMALL_DECREASE / 10), NEWTON_CG: (NEWTON_CG, QUICK / 5), "newton": (HURRIED, QUICK)}
        settings = own.get(optimizer, (ASYMPTOTES if optimizer == ASYMPTOTES else "quasi-newton", QUICK))
        # A field's Newton search that needs many steps is following the model's errors, which a longer one would too.
        has_kinks = np.any(getattr(getattr(problem, "objective", None), "kinks", 0.0))
        is_final = optimizer == NEWTON_CG and not (problem.decisions.constraints or has_kinks)
        most = FOR_NEWTON if is_final else QUICK_ITERATIONS
        start = problem.decisions.feasible(hint)
        if is_final and isinstance(problem, ReducedProblem) and (small := ActiveSubspace.of(problem, start)):
            found = small.optimum(settings[1], most)
            start = problem.decisions.feasible(found.decision)
            if comm_of(problem).bcast(np.array_equal(start, found.decision)):
                return found
        found = minimize(problem, start, None, *settings, most)
        return found if found.converged or is_final or not has_time(comm_of(problem)) else None
    return None


def reduced_optimum(problem: ReducedProblem, method: Method, hint: Array | None = None, hurry: bool = False) -> Optimum:
    """Minimise the reduced problem from a hint or the middle of the training design, or from its best few points."""
    decisions = problem.decisions
    optimizer = method.optimizer_for(problem.model, problem.objective)
    if hurry and hint is not None and (quick := quick_optimum(problem, method, hint, optimizer)) is not None:
        return quick
    candidates = decisions.for_sampling.design(max(8, 3 * method.starts), np.random.default_rng(0))
    values = {}
    hints = [] if hint is None else [np.clip(hint, decisions.lower, decisions.upper)]
    for start in [*hints, candidates.mean(axis=0), *(candidates if method.starts > 1 else [])]:
        try:
            values[problem.at(start).value] = start
        except DivergenceError:
            continue
    if not values:
        raise DivergenceError(
            "the reduced model diverges at every starting point; it needs more or other training runs"
        )
    tolerance = FOR_FIELDS if optimizer in (NEWTON_CG, ASYMPTOTES) else 1e-7
    found = [minimize(problem, values[value], None, optimizer, tolerance) for value in sorted(values)[: method.starts]]
    best = min(found, key=lambda optimum: (max(optimum.violation, 1), optimum.value))
    if not has_time(comm_of(problem)):  # the result says so
        pass
    elif best.violation > 1:
        message = "the reduced model sees no decision that keeps the limits; the one that breaks them least is used"
        warn("infeasible", message, problem.objective.space.comm)
    elif not best.converged:
        warn(
            "reduced_not_converged",
            "the reduced optimisation did not converge; its best point is used",
            problem.objective.space.comm,
        )
    return replace(best, evaluations=sum(optimum.evaluations for optimum in found))
