"""Minimisation under constraints: an augmented Lagrangian around the solvers that know only bounds."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from hdsa_fe.errors import DivergenceError, InputError
from hdsa_fe.fom.forms.twin import Twin
from hdsa_fe.linalg.arrays import Array
from hdsa_fe.optimization.full import FullProblem
from hdsa_fe.optimization.limits import limits_of, with_prices
from hdsa_fe.optimization.prices import Prices
from hdsa_fe.optimization.rough import ROUGH, in_few_steps
from hdsa_fe.optimization.solvers import OPTIMIZERS, Bounds, Differentiable, Optimum, within_bounds

#: The most solves. The stiffness grows by the second number after one that has not cut the error by the third.
ROUNDS, GROWTH, PROGRESS = 30, 6.0, 4.0
#: The errors that count as none: of a constraint in its unit, and of a limit in its tolerance.
CONSTRAINT_ERROR, LIMIT_ERROR = 1e-6, 0.01
#: The limits cannot be kept if their error has stopped falling, and costs this many times the objective's variation.
HOPELESS = 1e3


class Solution(NamedTuple):
    """An optimum, and the problem with its limits at the prices that hold it there.

    `price` is what the objective would gain if each limit gave way by its tolerance.
    """

    optimum: Optimum
    problem: Any
    price: float = 0.0


def minimize(
    problem: Differentiable,
    start: ArrayLike,
    bounds: tuple[Array, Array] | None = None,
    optimizer: str = "quasi-newton",
    tolerance: float = 1e-7,
    iterations: int = 500,
) -> Optimum:
    """Find a local minimum within the bounds, the constraints on the decision and the objective's limits.

    A point at which the model diverges counts as a bad one.

    Parameters
    ----------
    problem
        For example a `ReducedProblem` or a `FullProblem`. A model's `twin` is minimised as its `FullProblem`.
    start
        A decision.
    bounds : ((decision size,), (decision size,)), optional
        The default is the decision space's.
    optimizer
        "quasi-newton" is SciPy's L-BFGS-B. "trust-region" is TAO's quasi-Newton trust region, which
        PETSc options with the prefix ``reduced_`` can change; Newton types get the exact Hessian.
        "newton" is TAO's Newton trust region, which suits an ill-conditioned problem with a cheap Hessian.
    tolerance
        Stop when three iterations together gain less than this fraction of the value reached. The result
        counts as converged only if the gradient there confirms it.
    iterations
        The most to take in each solve. Constraints and limits take several.
    """
    if optimizer not in (*OPTIMIZERS, ROUGH):
        raise InputError(f"optimizer must be one of {OPTIMIZERS}, got {optimizer!r}")
    decisions = problem.decisions
    given = (decisions.lower, decisions.upper) if bounds is None else bounds
    lower, upper = (np.broadcast_to(np.ravel(side), decisions.size).astype(float) for side in given)
    if not (lower <= upper).all():
        raise InputError("no lower bound may exceed its upper bound")
    arguments = decisions.flat(start), (lower, upper), optimizer, tolerance, iterations
    if not isinstance(problem, Twin):
        return solve(problem, *arguments).optimum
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

    def bounded(function: Differentiable, first: Array, tolerance: float, share: float = 0.0) -> Optimum:
        if optimizer == ROUGH:
            return in_few_steps(function, first, bounds)
        return within_bounds(function, first, bounds, optimizer, tolerance, iterations, share)

    if not problem.decisions.constraints and not limits_of(getattr(problem, "objective", None)):
        return Solution(bounded(problem, start, tolerance, share), problem)
    rounds = _Rounds(problem, np.clip(start, *bounds))
    evaluations, errors = 0, np.full(2, np.inf)
    for _ in range(ROUNDS):
        found = bounded(rounds.augmented(), rounds.decision, tolerance / 10)
        evaluations += found.evaluations + 1
        earlier, errors = errors, rounds.update(found.decision)
        is_hopeless = errors[1] > 0.9 * earlier[1] > 1 / LIMIT_ERROR and rounds.strain > HOPELESS
        if errors.max() <= 1 or (is_hopeless and errors[0] <= 1):
            break
        rounds.firmness[(errors > 1) & (errors > earlier / PROGRESS) & [True, not is_hopeless]] *= GROWTH
    return rounds.solution(bounds, evaluations, found.converged and errors.max() <= 1)


class _Rounds:
    """The state between two solves.

    Attributes
    ----------
    firmness : (2,)
        The stiffness of the constraints and of the limits, as multiples of the first one.
    strain
        What the errors cost at present, in units of the objective's variation.
    """

    def __init__(self, problem: Any, start: Array) -> None:
        self.decision, self.constraints, self.firmness = start, problem.decisions.constraints, np.ones(2)
        self.limits, self.strain = limits_of(getattr(problem, "objective", None)), 0.0
        self.prices = [limit.prices for limit in self.limits]
        idle = [replace(each, multipliers=0 * each.multipliers, stiffness=0.0) for each in self.prices]
        self.problem = problem
        self.plain = self._priced(idle)
        point = self.plain.at(start)
        self.variation = _variation(self.plain, point)
        self.linear = Prices(self.constraints.lower, self.constraints.upper, np.zeros(len(self.constraints)))
        self._first_linear = 10 * self.variation / np.sqrt(len(start))
        self._first = [
            10 * self.variation / np.sqrt(limit.count) / limit.span(values) ** 2
            for limit, values in zip(self.limits, self._quantities(point), strict=True)
        ]

    def _priced(self, prices: list[Prices]) -> Any:
        return self.problem.with_objective(with_prices(self.problem.objective, prices)) if prices else self.problem

    def _quantities(self, point: Any) -> list[Array]:
        trajectory = point.trajectory() if self.limits else np.empty(0)
        return [limit.quantities(trajectory, point.decision) for limit in self.limits]

    def augmented(self) -> Differentiable:
        """Return the next problem to solve."""
        self.linear = replace(self.linear, stiffness=self.firmness[0] * self._first_linear)
        pairs = zip(self.prices, self._first, strict=True)
        self.prices = [replace(each, stiffness=self.firmness[1] * first) for each, first in pairs]
        priced = self._priced(self.prices)
        return _Augmented(priced, self.linear) if self.constraints else priced

    def update(self, decision: Array) -> Array:
        """Move the multipliers. Returns the errors of the constraints and the limits; up to 1 counts as none."""
        self.decision, errors, self.strain = decision, np.zeros(2), 0.0
        self.linear, distances = self.linear.updated(self.constraints.matrix @ decision)
        errors[0] = np.abs(distances).max(initial=0.0) / CONSTRAINT_ERROR
        quantities = self._quantities(self.plain.at(decision)) if self.limits else []
        for index, (limit, values) in enumerate(zip(self.limits, quantities, strict=True)):
            self.prices[index], distances = self.prices[index].updated(values)
            errors[1] = max(errors[1], limit.breach(values, distances).violation / LIMIT_ERROR)
            self.strain += self.prices[index].stiffness * limit.breach(values).excess ** 2 / self.variation
        return errors

    def solution(self, bounds: Bounds, evaluations: int, converged: bool) -> Solution:
        """Put the decision on its constraints exactly, and judge it there."""
        decision = self.decision
        if self.constraints:
            landed = self.constraints.landed(decision, self.linear.multipliers, *bounds)
            decision = landed if self.constraints.are_kept(landed) else self.constraints.nearest(decision, *bounds)
            if not self.constraints.are_kept(decision):
                raise InputError("the constraints are infeasible: no decision within these bounds keeps them all")
        point = self.plain.at(decision)
        quantities, priced = self._quantities(point), self._priced(self.prices)
        pairs = list(zip(limits_of(getattr(priced, "objective", None)), quantities, strict=True))
        violation = max((limit.breach(values).violation for limit, values in pairs), default=0.0)
        optimum = Optimum(decision, point.value, evaluations, bool(converged), violation)
        return Solution(optimum, priced, sum(limit.worth(values) for limit, values in pairs))


def _variation(problem: Differentiable, point: Any) -> float:
    """Estimate by how much a problem's value changes over a typical step."""
    decisions = problem.decisions
    (target,) = decisions.unconstrained_design(1, np.random.default_rng(1))
    step = 0.1 * (target - point.decision)
    try:
        bend = problem.at(point.decision + step).value - point.value - point.gradient @ step
    except DivergenceError:
        bend = 0.0
    return float(np.linalg.norm(point.gradient * decisions.width) / 3 + 100 * abs(bend)) or abs(point.value) or 1.0


class _Augmented:
    """A problem, with the cost of its linear constraints at some prices."""

    def __init__(self, problem: Differentiable, prices: Prices) -> None:
        self.problem, self.prices, self.decisions = problem, prices, problem.decisions
        self.objective = getattr(problem, "objective", None)

    def at(self, decision: Array) -> _AugmentedPoint:
        return _AugmentedPoint(self.problem.at(decision), self.decisions.constraints.matrix, self.prices)


class _AugmentedPoint:
    def __init__(self, point: Any, matrix: Any, prices: Prices) -> None:
        self._point, self._matrix, self._prices, self.decision = point, matrix, prices, point.decision
        self._values = matrix @ point.decision
        self.value = point.value + float(prices.costs(self._values).sum())

    @cached_property
    def gradient(self) -> Array:
        return self._point.gradient + self._prices.slopes(self._values) @ self._matrix

    def hessian(self) -> Callable[[Array], Array]:
        plain, curvatures = self._point.hessian(), self._prices.curvatures(self._values)
        return lambda block: plain(block) + (self._matrix @ block.T).T * curvatures @ self._matrix
