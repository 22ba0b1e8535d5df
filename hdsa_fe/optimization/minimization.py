"""Minimisation under constraints: an augmented Lagrangian for the limits and constraints that a solver cannot keep."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from hdsa_fe.errors import DivergenceError, InputError, warn
from hdsa_fe.fom.forms.twin import Twin
from hdsa_fe.linalg.arrays import Array
from hdsa_fe.linalg.counts import whole_number
from hdsa_fe.linalg.differentiation import soft_peaks
from hdsa_fe.optimization.asymptotes import ASYMPTOTES
from hdsa_fe.optimization.choice import NAMED, automatic, is_quadratic, steps_for
from hdsa_fe.optimization.deadline import at_most, has_time
from hdsa_fe.optimization.dense import DENSE
from hdsa_fe.optimization.descent import descend
from hdsa_fe.optimization.full import FullProblem
from hdsa_fe.optimization.functionals import TapedFunctional, is_functional
from hdsa_fe.optimization.inexact import INEXACT, in_few_steps
from hdsa_fe.optimization.multipliers import Multipliers
from hdsa_fe.optimization.newton_cg import NEWTON_CG, hessian_of
from hdsa_fe.optimization.objectives.limits import limits_of, with_multipliers, without_multipliers
from hdsa_fe.optimization.orthants import over_orthants
from hdsa_fe.optimization.progress import Progress, reporting_to
from hdsa_fe.optimization.risk import Risk, RiskPoint
from hdsa_fe.optimization.solvers import HURRIED, Bounds, Differentiable, Optimum, comm_of, within_bounds

#: The most solves. A penalty parameter grows by the second number after one that has not cut the error by the third.
ROUNDS, GROWTH, PROGRESS = 30, 6.0, 4.0
#: The errors that count as none: of a constraint in its unit, and of a limit in its tolerance.
CONSTRAINT_ERROR, LIMIT_ERROR = 1e-6, 0.01
#: The limits cannot be kept if their error has stopped falling, and costs this many times the objective's variation.
HOPELESS = 1e3
#: A peak is smoothed over these shares of its entries' deviation, one search after the other.
PEAK_WIDTHS = (0.1, 0.02, 0.004, 0.0008)


class Solution(NamedTuple):
    """An optimum, and what holds it there.

    Attributes
    ----------
    optimum
    objectives
        Each scenario's, with the multipliers of its limits at the optimum.
    sensitivity
        By how much the objective would fall if each limit gave way by its tolerance.
    """

    optimum: Optimum
    objectives: list[Any]
    sensitivity: float = 0.0


def minimize(
    problem: Differentiable,
    start: ArrayLike | Optimum | None = None,
    bounds: tuple[Array, Array] | None = None,
    optimizer: str = "automatic",
    tolerance: float = 1e-7,
    iterations: int = 500,
    *,
    callback: Callable[[Array, float], object] | None = None,
    time_limit: float | None = None,
) -> Optimum:
    """Find a local minimum within the bounds, the constraints on the decision and the objective's limits.

    A point at which the model diverges counts as a bad one.

    Parameters
    ----------
    problem
        For example a `ReducedProblem` or a `FullProblem`. A model's `twin` is minimised as its `FullProblem`.
        A pyadjoint `ReducedFunctional` is first checked against its recorded value and a difference of replays.
    start
        A decision, or an `Optimum`. A `ReducedFunctional` starts from its controls by default; its start and its bounds
        may also have their types.
    bounds : ((decision size,), (decision size,)), optional
        The default is the decision space's.
    optimizer
        "quasi-newton" is SciPy's L-BFGS-B. "trust-region" is TAO's quasi-Newton trust region, which
        PETSc options with the prefix ``reduced_`` can change; Newton types get the exact Hessian.
        "newton" is TAO's Newton trust region, which suits an ill-conditioned problem with a cheap Hessian.
        "newton-cg" is inexact Gauss-Newton, or Newton, preconditioned by the penalty or the mass matrix, so that its
        iterations do not grow with a `Field`'s mesh. "mma" is the method of moving asymptotes, for designs under
        linear constraints. "automatic" takes one of these two for a `Field`, Newton's method with the whole Hessian for
        a few entries under linear constraints, and else "quasi-newton".
    tolerance
        Stop when three iterations together lower the value by less than this fraction of it, or a Newton step promises
        no more. The result counts as converged only if the gradient there confirms it.
    iterations
        The most to take in each solve. Constraints and limits may take several.
    callback : callable (decision, value)
        Is called on every rank, with the flat decision at the start and after each iteration that improves it. If it
        returns True, the search ends. Until the end, a decision may break a `Limit`, and its value includes the cost.
    time_limit
        Seconds after which the search ends, with its best decision so far.
    """
    iterations = whole_number(iterations, "iterations", 0)
    if optimizer not in (*NAMED, INEXACT, DENSE, HURRIED):
        raise InputError(f"optimizer must be one of {NAMED}, got {optimizer!r}")
    if time_limit is not None and not time_limit > 0:
        raise InputError(f"the time limit must be positive, got {time_limit}")
    functional = TapedFunctional(problem) if is_functional(problem) else None
    if functional is not None:
        problem = functional
        start = functional.start if start is None else functional.flat(start)
        bounds = bounds and (functional.flat(bounds[0]), functional.flat(bounds[1]))
    elif start is None:
        raise InputError("give the decision to start from")
    decisions = problem.decisions
    progress = Progress(callback, comm_of(problem))
    given = (decisions.lower, decisions.upper) if bounds is None else bounds
    lower, upper = (np.broadcast_to(np.ravel(side), decisions.size).astype(float) for side in given)
    if not (lower <= upper).all():
        raise InputError("no lower bound may exceed its upper bound")
    first = decisions.flat(start.decision if isinstance(start, Optimum) else start)
    if functional is not None:
        functional.require_sound(np.clip(first, lower, upper), (lower, upper))
    arguments = first, (lower, upper), optimizer, tolerance, iterations
    with reporting_to(progress), nullcontext() if callback is None and time_limit is None else at_most(time_limit):
        optimum = (
            _through_twin(problem, *arguments) if isinstance(problem, Twin) else solve(problem, *arguments).optimum
        )
    if isinstance(problem, FullProblem | Twin) and (overshoot := decisions.overshoot(optimum.decision)) is not None:
        warn(overshoot.code, overshoot, comm_of(problem))
    controls = None if functional is None else functional.controls(optimum.decision)
    return replace(optimum, history=tuple(progress.history), controls=controls)


def _through_twin(problem: Twin, *arguments: Any) -> Optimum:
    full = FullProblem(problem.model, problem.objective, problem.parameters, problem.checkpoints)  # type: ignore[arg-type]
    try:
        return solve(full, *arguments).optimum
    finally:
        problem.solves += full.solves
        problem.adjoints += full.adjoints
        problem.hessians += full.hessians


def solve(
    problem: Any,
    start: Array,
    bounds: Bounds,
    optimizer: str,
    tolerance: float = 1e-7,
    iterations: int = 500,
    share: float = 0.0,
) -> Solution:
    """Do the work of `minimize`. The search starts from the multipliers that the problem's limits have.

    `share` is as in `within_bounds`. It is not used with constraints or limits, whose multipliers need exact solves.
    """
    risk = problem if isinstance(problem, Risk) else Risk([problem])
    if getattr(risk.objective, "has_peaks", False) is None:  # its function shows them when it is first called
        violation_at(risk, risk.at(np.clip(start, *bounds)))
    if not getattr(risk.objective, "has_peaks", False):
        return _solved(problem, start, bounds, optimizer, tolerance, iterations, share)
    evaluations, searched = 0, problem
    for width in PEAK_WIDTHS:
        with soft_peaks(width):
            found = _solved(searched, start, bounds, optimizer, max(tolerance, width / 1e3), iterations, 0.0)
        start = found.optimum.decision
        evaluations = evaluations + found.optimum.evaluations
        searched = risk.with_objectives(found.objectives) if limits_of(risk.objective) else problem
    plain = risk.with_objectives(list(map(without_multipliers, risk.objectives)))
    point = plain.at(start)
    exact = replace(found.optimum, value=point.value, evaluations=evaluations, violation=violation_at(plain, point))
    return found._replace(optimum=exact)


def _solved(
    problem: Any, start: Array, bounds: Bounds, optimizer: str, tolerance: float, iterations: int, share: float
) -> Solution:
    optimizer = automatic(problem) if optimizer == "automatic" else optimizer
    risk = problem if isinstance(problem, Risk) else Risk([problem])
    constraints = problem.decisions.constraints
    kinks = getattr(risk.objective, "kinks", 0.0)
    # Two optimisers keep linear constraints in every step. For the others they get multipliers, as limits do.
    is_kept = optimizer in (DENSE, ASYMPTOTES) and bool(constraints) and not np.any(kinks)

    def smooth(function: Differentiable, first: Array, box: Bounds, tolerance: float, share: float) -> Optimum:
        if is_kept and not constraints.are_kept(first := constraints.nearest(first, *box)):
            raise InputError("the constraints are infeasible: no decision within these bounds keeps them all")
        if optimizer == INEXACT:
            return in_few_steps(function, first, box)
        if optimizer in (NEWTON_CG, ASYMPTOTES):
            steps = steps_for(function, optimizer, box, is_quadratic(problem), is_kept)
            return descend(function, steps, np.clip(first, *box), box, tolerance, iterations)
        return within_bounds(function, first, box, optimizer, tolerance, iterations, share, is_kept and constraints)

    def bounded(function: Differentiable, first: Array, tolerance: float, share: float = 0.0) -> Optimum:
        within = partial(smooth, tolerance=tolerance, share=share)
        if np.any(kinks):
            return over_orthants(function, first, bounds, np.asarray(kinks), tolerance, within)
        return within(function, first, bounds)

    if (is_kept or not constraints) and not limits_of(risk.objective):
        return Solution(bounded(problem, start, tolerance, share), risk.objectives)
    method = _MethodOfMultipliers(risk, np.clip(start, *bounds), is_kept)
    evaluations, errors = 0, np.full(2, np.inf)
    for _ in range(ROUNDS):
        found = bounded(method.augmented(), method.decision, tolerance / 10)
        evaluations += found.evaluations + 1
        earlier, errors = errors, method.update(found.decision)
        is_hopeless = errors[1] > 0.9 * earlier[1] > 1 / LIMIT_ERROR and method.penalty_cost > HOPELESS
        if errors.max() <= 1 or (is_hopeless and errors[0] <= 1) or not has_time(comm_of(risk)):
            break
        method.growth[(errors > 1) & (errors > earlier / PROGRESS) & [True, not is_hopeless]] *= GROWTH
    return method.solution(bounds, evaluations, found.converged and errors.max() <= 1)


def _limited_values(risk: Risk, point: RiskPoint) -> list[Array]:
    """Return the values of each limit, scenario after scenario."""
    found = []
    for objective, own in zip(risk.objectives, point.points, strict=True):
        if limits := limits_of(objective):
            trajectory = own.trajectory()
            found += [limit.quantities(trajectory, point.decision) for limit in limits]
    return found


def violation_at(risk: Risk, point: RiskPoint) -> float:
    """Return the most by which any scenario passes a limit at a point, in tolerances. Collective."""
    limits = [limit for objective in risk.objectives for limit in limits_of(objective)]
    pairs = zip(limits, _limited_values(risk, point), strict=True)
    return max((limit.breach(values).violation for limit, values in pairs), default=0.0)


class _MethodOfMultipliers:
    """The state between two solves. The limits of all scenarios stand in one list, scenario after scenario.

    Attributes
    ----------
    growth : (2,)
        The penalty parameters of the constraints and of the limits, as multiples of their first ones.
    penalty_cost
        What the limits' violations cost at present, in units of the objective's variation.
    """

    def __init__(self, risk: Risk, start: Array, are_kept: bool) -> None:
        self.risk, self.decision, self._are_kept = risk, start, are_kept
        self.constraints = risk.decisions.constraints
        self.growth, self.penalty_cost = np.ones(2), 0.0
        self.limits = [limit for objective in risk.objectives for limit in limits_of(objective)]
        self.weights = np.repeat(risk.weights, len(limits_of(risk.objective)))
        self.multipliers = [limit.multipliers for limit in self.limits]
        self.plain = risk.with_objectives(list(map(without_multipliers, risk.objectives)))
        point = self.plain.at(start)
        self.variation = _variation(self.plain, point)
        self.linear = Multipliers(self.constraints.lower, self.constraints.upper, np.zeros(len(self.constraints)))
        self._first_linear = 10 * self.variation / np.sqrt(len(start))
        self._first = [
            10 * self.variation / np.sqrt(limit.count) / limit.span(values) ** 2
            for limit, values in zip(self.limits, _limited_values(risk, point), strict=True)
        ]

    def _objectives(self) -> list[Any]:
        count = len(limits_of(self.risk.objective))
        return [
            with_multipliers(objective, self.multipliers[count * scenario : count * (scenario + 1)])
            for scenario, objective in enumerate(self.risk.objectives)
        ]

    def augmented(self) -> Differentiable:
        """Return the next problem to solve."""
        self.linear = replace(self.linear, penalty=self.growth[0] * self._first_linear)
        pairs = zip(self.multipliers, self._first, strict=True)
        self.multipliers = [replace(each, penalty=self.growth[1] * first) for each, first in pairs]
        problem = self.risk.with_objectives(self._objectives())
        return _Augmented(problem, self.linear) if self.constraints and not self._are_kept else problem

    def update(self, decision: Array) -> Array:
        """Move the multipliers. Returns the errors of the constraints and the limits; up to 1 counts as none."""
        self.decision, errors, self.penalty_cost = decision, np.zeros(2), 0.0
        self.linear, distances = self.linear.updated(self.constraints.matrix @ decision)
        errors[0] = np.abs(distances).max(initial=0.0) / CONSTRAINT_ERROR
        quantities = _limited_values(self.risk, self.plain.at(decision)) if self.limits else []
        for index, (limit, values) in enumerate(zip(self.limits, quantities, strict=True)):
            self.multipliers[index], distances = self.multipliers[index].updated(values)
            errors[1] = max(errors[1], limit.breach(values, distances).violation / LIMIT_ERROR)
            cost = self.multipliers[index].penalty * limit.breach(values).excess ** 2
            self.penalty_cost += self.weights[index] * cost / self.variation
        return errors

    def solution(self, bounds: Bounds, evaluations: int, converged: bool) -> Solution:
        """Put the decision on its constraints exactly, and judge it there."""
        decision = self.decision
        if self.constraints:
            at_kink = (decision == 0) & (getattr(self.risk.objective, "kinks", 0.0) > 0)
            landed = self.constraints.landed(decision, self.linear.values, *np.where(at_kink, 0.0, bounds))
            decision = landed if self.constraints.are_kept(landed) else self.constraints.nearest(decision, *bounds)
            if not self.constraints.are_kept(decision):
                raise InputError("the constraints are infeasible: no decision within these bounds keeps them all")
        point = self.plain.at(decision)
        objectives = self._objectives()
        limits = [limit for objective in objectives for limit in limits_of(objective)]
        pairs = zip(limits, _limited_values(self.risk, point), strict=True)
        sensitivity = float(self.weights @ [limit.sensitivity(values) for limit, values in pairs])
        optimum = Optimum(decision, point.value, evaluations, bool(converged), violation_at(self.risk, point))
        return Solution(optimum, objectives, sensitivity)


def _variation(problem: Differentiable, point: Any) -> float:
    """Estimate by how much a problem's value changes over a typical step."""
    decisions = problem.decisions
    (target,) = decisions.for_sampling.unconstrained_design(1, np.random.default_rng(1))
    step = 0.1 * (target - point.decision)
    try:
        curvature = problem.at(point.decision + step).value - point.value - point.gradient @ step
    except DivergenceError:
        curvature = 0.0
    return float(np.linalg.norm(point.gradient * decisions.width) / 3 + 100 * abs(curvature)) or abs(point.value) or 1.0


class _Augmented:
    """A problem, with the cost of its linear constraints at some multipliers."""

    def __init__(self, problem: Differentiable, multipliers: Multipliers) -> None:
        self.problem, self.multipliers, self.decisions = problem, multipliers, problem.decisions
        self.objective, self.preconditioner = (getattr(problem, name, None) for name in ("objective", "preconditioner"))

    def at(self, decision: Array) -> _AugmentedPoint:
        return _AugmentedPoint(self.problem.at(decision), self.decisions.constraints.matrix, self.multipliers)


class _AugmentedPoint:
    def __init__(self, point: Any, matrix: Any, multipliers: Multipliers) -> None:
        self._point, self._matrix, self._multipliers, self.decision = point, matrix, multipliers, point.decision
        self._values = matrix @ point.decision
        self.plain_value = point.value
        self.value = point.value + float(multipliers.costs(self._values).sum())

    @cached_property
    def gradient(self) -> Array:
        return self._point.gradient + self._multipliers.slopes(self._values) @ self._matrix

    def hessian(self, gauss_newton: bool = False) -> Callable[[Array], Array]:
        plain = hessian_of(self._point, gauss_newton)
        curvatures = self._multipliers.curvatures(self._values)
        return lambda block: plain(block) + (self._matrix @ block.T).T * curvatures @ self._matrix
