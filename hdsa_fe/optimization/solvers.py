"""Bound-constrained minimisation with SciPy or TAO."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple, Protocol

import numpy as np
from mpi4py import MPI

from hdsa_fe.errors import DivergenceError
from hdsa_fe.linalg.accuracy import SINGLE, accurate_to
from hdsa_fe.linalg.arrays import Array
from hdsa_fe.linalg.callbacks import own_errors
from hdsa_fe.linalg.leading import lead
from hdsa_fe.linalg.options import configure, user_options
from hdsa_fe.linalg.partition import Partition
from hdsa_fe.linalg.petsc import PETSc
from hdsa_fe.linalg.shell import as_vector, shell_matrix
from hdsa_fe.optimization.deadline import has_time
from hdsa_fe.optimization.dense import DENSE, dense_newton
from hdsa_fe.optimization.progress import Iterate, report
from hdsa_fe.spaces.decisions import DecisionSpace

#: SciPy takes the place of the first, unless the decision is split between ranks.
TAO_TYPES = {"quasi-newton": "bqnls", "trust-region": "bqnktr", "newton": "bntr"}
OPTIMIZERS = tuple(TAO_TYPES)
#: The first of them for a loose tolerance, by which it judges the latter half of its iterations. In a slow search,
#: those gain about as much as is left.
HURRIED = "hurried"
Bounds = tuple[Array, Array]
TAO_OPTIONS = {
    "tao_gatol": 1e-14,
    "tao_grtol": 0,
    "tao_trust0": 0.25,
    "tao_bnk_init_type": "constant",
    "tao_bqnls_mat_lmvm_hist_size": 20,
}
#: The iterations over which the decrease is judged, and the most times that a solver is started.
WINDOW, PASSES = 3, 4
#: The gradient refutes convergence if it promises this many times the tolerance.
STATIONARITY_MARGIN = 100
#: The relative error of a value, and as fractions of the training range the least step and that of a probe.
ROUNDING, RESOLUTION, PROBE = 1e-15, 1e-10, 1e-5
#: In units of the objective: a rise beyond the first counts as a divergence, and is reported as the second.
FAR_OFF, CEILING = 1e6, 10.0


class Differentiable(Protocol):
    """A function of the decision: `at(z)` has a `value`, a `gradient` and a `hessian()`."""

    decisions: DecisionSpace

    def at(self, decision: Array) -> Any: ...


@dataclass(frozen=True)
class Optimum:
    """The best (decision size,) decision found, its value, and the number of evaluations spent.

    `violation` is the most by which it passes a `Limit`, in tolerances. Beyond 1, none was found that keeps them.
    `history` has the `value` and the `seconds` at the start and after each iteration of `minimize`.
    `controls` is the decision of a `ReducedFunctional` in the types of its controls.
    """

    decision: Array
    value: float
    evaluations: int
    converged: bool
    violation: float = 0.0
    history: tuple[Iterate, ...] = field(default=(), repr=False, compare=False)
    controls: Any = field(default=None, repr=False, compare=False)


def comm_of(problem: Differentiable) -> MPI.Comm:
    """Return the ranks that evaluate a problem together."""
    objective: Any = getattr(problem, "objective", None)
    return objective.space.comm if hasattr(objective, "space") else getattr(problem, "comm", MPI.COMM_SELF)


class _Search:
    """One minimisation: its bounds, its best point so far, and the decrease that counts as none."""

    def __init__(self, problem: Differentiable, start: Array, bounds: Bounds, tolerance: float, share: float) -> None:
        self.problem, self.tolerance, self.share = problem, tolerance, share
        self.lower, self.upper = bounds
        self.best = self._latest = problem.at(start)
        self.evaluations, self._first_value = 1, self.best.value
        report(self.best)
        self.width = problem.decisions.high - problem.decisions.low
        #: How much the objective changes over the training range, as far as its first slope shows.
        self.variation = float(np.abs(self.best.gradient * self.width).sum())

    #: The linear constraints that it keeps, which only `DENSE` can.
    constraints: Any = None

    def at(self, decision: Array) -> Any:
        if not np.array_equal(decision, self._latest.decision):
            self.evaluations += 1
            self._latest = self.problem.at(decision)
            self.best = min(self.best, self._latest, key=lambda point: point.value)
        return self._latest

    @property
    def size(self) -> float:
        """The objective's size at the best point. A large constant in it does not count."""
        return min(abs(self.best.value), self.variation) or self.variation or 1.0

    @property
    def negligible(self) -> float:
        return max(self.tolerance * self.size, ROUNDING * abs(self.best.value))

    @property
    def worth_pursuing(self) -> float:
        """The least decrease for which a solver goes on."""
        return max(self.negligible, self.share * min(self._first_value - self.best.value, self.size))


class _Pass:
    """The problem around the best point, in variables and values of order one.

    Parameters
    ----------
    search
    reach
        The unit of the variables, as a fraction of the training range.
    judges_half
        See `HURRIED`.
    """

    def __init__(self, search: _Search, reach: float, judges_half: bool) -> None:
        self.judges_half = judges_half
        self.search, self.start, self.offset, self.scale = search, search.best.decision, search.best.value, search.size
        # TAO crashes on bounds that are close in its variables. An entry that cannot move gets no unit at all.
        self.unit = np.minimum(reach * search.width, search.upper - search.lower)
        free = self.unit > 0
        offsets = np.array([search.lower, search.upper]) - self.start
        self.limits = np.where(free, offsets / np.where(free, self.unit, 1.0), [[-1.0], [1.0]])
        self.values = [self.offset]

    @property
    def inequalities(self) -> tuple[Array, Array] | None:
        """The rows and sides of rows @ variable ≤ sides, if the search keeps constraints."""
        if not (constraints := self.search.constraints):
            return None
        rows = constraints.matrix.toarray() * self.unit
        values = constraints.matrix @ self.start
        sides = np.append(constraints.upper - values, values - constraints.lower)
        return np.vstack([rows, -rows])[np.isfinite(sides)], sides[np.isfinite(sides)]

    def point(self, variable: Array) -> Any:
        if not variable.any() and self.search.best.decision is self.start:
            return self.search.best
        return self.search.at(np.clip(self.start + self.unit * variable, self.search.lower, self.search.upper))

    def __call__(self, variable: Array) -> tuple[float, Array]:
        with suppress(DivergenceError):
            point = self.point(variable)
            if (value := (point.value - self.offset) / self.scale) < FAR_OFF:
                return value, self.unit * point.gradient / self.scale
        # Line searches back off from a high finite value, but stop at an infinite one.
        return CEILING, np.zeros(len(variable))

    def linearize(self, variable: Array) -> None:
        """Choose the point of `hessian_action`."""
        self._hessian = self.point(variable).hessian()

    def hessian_action(self, block: Array) -> Array:
        """Apply the Hessian."""
        return self.unit * self._hessian(self.unit * block) / self.scale

    def hessian(self, variable: Array) -> Array:
        """Return the whole Hessian at a point."""
        self.linearize(variable)
        return self.hessian_action(np.eye(len(variable)))

    def has_stalled(self) -> bool:
        """Take note of an iteration, and tell whether the last few have not lowered the value, or time is up."""
        self.values.append(self.search.best.value)
        report(self.search.best)
        if not has_time(comm_of(self.search.problem)):
            return True
        return self.has_levelled

    @property
    def has_levelled(self) -> bool:
        """Whether the last few iterations have not lowered the value."""
        window = max(WINDOW, self.judges_half * len(self.values) // 2)
        return len(self.values) > window and self.values[-1 - window] - self.values[-1] <= self.search.worth_pursuing


class _Calls(NamedTuple):
    """The methods of a `_Pass`, as a solver gets them."""

    evaluate: Callable[[Array], tuple[float, Array]]
    has_stalled: Callable[[], bool]
    linearize: Callable[[Array], None]
    hessian_action: Callable[[Array], Array]


def _descent(problem: Differentiable, point: Any, bounds: Bounds) -> Array:
    """Return the steepest way down within the bounds, scaled to at most one training range."""
    width = problem.decisions.high - problem.decisions.low
    room = np.where(point.gradient > 0, point.decision - bounds[0], bounds[1] - point.decision)
    slope = np.where(room > RESOLUTION * width, point.gradient * width, 0.0)
    return -width * slope / (np.abs(slope).max() or 1.0)


def is_settled(problem: Differentiable, point: Any, bounds: Bounds, decrease: float) -> bool:
    """Tell, by one more gradient, whether steepest descent from a point would give less than a decrease."""
    direction = _descent(problem, point, bounds)
    step = np.clip(point.decision + PROBE * direction, *bounds) - point.decision
    if not (slope := point.gradient @ step) < 0:
        return bool(np.isfinite(point.gradient).all())
    try:
        curvature = (problem.at(point.decision + step).gradient - point.gradient) @ step
    except DivergenceError:
        return False
    if curvature <= 0:
        farthest = np.clip(point.decision + direction, *bounds) - point.decision
        return bool(-point.gradient @ farthest <= decrease)
    length = -slope / curvature
    within = np.clip(point.decision + length * step, *bounds) - point.decision
    return bool(-point.gradient @ within / 2 <= decrease or length * PROBE < RESOLUTION)


def _attempted(attempt: _Pass, optimizer: str, iterations: int) -> bool:
    """Run a solver once, and tell whether it has itself shown its last point to be a minimum."""
    problem, is_minimum = attempt.search.problem, [False]
    comm = comm_of(problem)
    partition = getattr(problem.decisions, "partition", Partition())
    calls = attempt, attempt.has_stalled, attempt.linearize, attempt.hessian_action

    def by_newton(*own: Any) -> None:
        negligible = attempt.search.worth_pursuing / attempt.scale
        is_minimum[0] = dense_newton(*own, attempt.limits, negligible, iterations, attempt.inequalities)  # type: ignore[call-arg]

    if optimizer == DENSE:
        lead(comm, by_newton, attempt, attempt.hessian, attempt.has_stalled)
        return comm.bcast(is_minimum[0])
    if partition.comm.size > 1:
        own_calls = _on_own_entries(_Calls(*calls), partition)
        _tao(own_calls, partition.own(attempt.limits), iterations, TAO_TYPES[optimizer], partition.comm)
        return False
    solver = _scipy if optimizer == "quasi-newton" else partial(_tao, kind=TAO_TYPES[optimizer], comm=MPI.COMM_SELF)
    lead(comm, lambda *own: solver(_Calls(*own), attempt.limits, iterations), *calls)
    return False


def within_bounds(
    problem: Differentiable,
    start: Array,
    bounds: Bounds,
    optimizer: str,
    tolerance: float,
    iterations: int,
    share: float = 0.0,
    constraints: Any = None,
) -> Optimum:
    """Do the work of `minimize` for a problem that has nothing but bounds, or for `DENSE` with constraints too.

    A solver also stops when its last three iterations lower the value f by less than share · min(f₀ − f, |f|). That
    suits a model whose error grows with the step. The gradient must still confirm the result, to the tolerance.
    """
    lower, upper = bounds
    search = _Search(problem, np.clip(start, lower, upper), (lower, upper), tolerance, share)
    search.constraints, converged, reach = constraints, False, 1.0
    for _ in range(PASSES):
        if not has_time(comm_of(problem)):
            break
        before = search.best.value
        attempt = _Pass(search, reach, optimizer == HURRIED)
        with accurate_to(SINGLE * (optimizer == HURRIED)):
            converged = _attempted(attempt, "quasi-newton" if optimizer == HURRIED else optimizer, iterations)
        # At so loose a tolerance, one more gradient would refute nothing.
        converged |= optimizer == HURRIED and attempt.has_levelled
        iterations -= len(attempt.values) - 1
        if converged or constraints or iterations <= 0 or not has_time(comm_of(problem)):
            break
        search.evaluations += 1
        if converged := is_settled(problem, search.best, (lower, upper), STATIONARITY_MARGIN * search.negligible):
            break
        # The solver has stopped on a slope. Start it again, with a first step that would just use up the objective.
        slope = -search.best.gradient @ _descent(problem, search.best, (lower, upper))
        shorter = reach if search.best.value < before else reach / 1e3
        reach = min(shorter, search.size / slope) if slope > 0 else shorter
    report(search.best)
    return Optimum(search.best.decision, search.best.value, search.evaluations, converged)


def _scipy(scaled: _Calls, limits: Array, iterations: int) -> None:
    import scipy.optimize

    def watch(_: Array) -> None:
        if scaled.has_stalled():
            raise StopIteration

    options = {"ftol": 0.0, "gtol": 0.0, "maxiter": iterations, "maxcor": 20}
    bounds = scipy.optimize.Bounds(*limits)
    start = np.zeros(limits.shape[1])
    scipy.optimize.minimize(
        scaled.evaluate, start, jac=True, method="L-BFGS-B", bounds=bounds, options=options, callback=watch
    )


def _on_own_entries(calls: _Calls, partition: Partition) -> _Calls:
    """Return the calls for a solver that keeps each rank's own entries of its vectors."""

    def evaluate(variable: Array) -> tuple[float, Array]:
        value, gradient = calls.evaluate(partition.whole(variable))
        return partition.comm.bcast(value), partition.own(gradient)

    return _Calls(
        evaluate,
        lambda: partition.comm.bcast(calls.has_stalled()),
        lambda variable: calls.linearize(partition.whole(variable)),
        lambda block: partition.own(calls.hessian_action(partition.whole(block))),
    )


def _tao(scaled: _Calls, limits: Array, iterations: int, kind: str, comm: MPI.Comm) -> None:
    size = limits.shape[1]
    sides = np.clip(limits, PETSc.NINFINITY, PETSc.INFINITY)
    variable, lower, upper = (as_vector(values, comm) for values in (np.zeros(size), *sides))

    def evaluate(_: PETSc.TAO, point: PETSc.Vec, gradient: PETSc.Vec) -> float:
        value, gradient.array[:] = scaled.evaluate(point.array_r)
        return value

    def linearize(_: PETSc.TAO, point: PETSc.Vec, *matrices: PETSc.Mat) -> None:
        scaled.linearize(point.array_r)

    def watch(tao: PETSc.TAO) -> None:
        if tao.getIterationNumber() and scaled.has_stalled():
            tao.setConvergedReason(PETSc.TAO.ConvergedReason.CONVERGED_USER)

    solver = PETSc.TAO().create(comm)
    solver.setSolution(variable)
    solver.setVariableBounds(lower, upper)
    solver.setObjectiveGradient(evaluate, variable.duplicate())
    solver.setMonitor(watch)
    with own_errors(user_options("reduced_")):
        configure(solver, "reduced_", TAO_OPTIONS | {"tao_type": kind, "tao_max_it": iterations})
        if solver.getType().startswith("bn"):
            solver.setHessian(linearize, shell_matrix(size, scaled.hessian_action, comm))
        solver.solve()
    solver.destroy()
