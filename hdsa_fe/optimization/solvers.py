"""Bound-constrained minimisation with SciPy or TAO."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from types import SimpleNamespace
from typing import Any, Protocol

import numpy as np

from hdsa_fe.errors import DivergenceError, InputError
from hdsa_fe.linalg.arrays import Array
from hdsa_fe.linalg.operators import configure
from hdsa_fe.linalg.petsc import PETSc
from hdsa_fe.spaces.decisions import DecisionSpace

OPTIMIZERS = ("quasi-newton", "trust-region")


class Differentiable(Protocol):
    """A function of the decision: `at(z)` has a `value`, a `gradient` and a `hessian()`."""

    decisions: DecisionSpace

    def at(self, decision: Array) -> Any: ...


@dataclass(frozen=True)
class Optimum:
    """The best (decision size,) decision found, its value, and the number of evaluations spent."""

    decision: Array
    value: float
    evaluations: int
    converged: bool


def shell_matrix(size: int, action: Callable[[Array], Array]) -> PETSc.Mat:
    """Wrap a symmetric action on (count, size) blocks as a matrix that this rank holds alone."""

    def multiply(_: PETSc.Mat, source: PETSc.Vec, target: PETSc.Vec) -> None:
        target.array[:] = action(source.array_r[None])[0]

    matrix = PETSc.Mat().createPython([size, size], SimpleNamespace(mult=multiply), comm=PETSc.COMM_SELF)
    matrix.setOption(PETSc.Mat.Option.SYMMETRIC, True)
    return matrix.setUp()


class _Scaled:
    """The problem in variables and values of order one, remembering the best point."""

    def __init__(self, problem: Differentiable, start: Array) -> None:
        self.problem, self.start = problem, start
        self.unit = problem.decisions.high - problem.decisions.low
        self.best = self._latest = problem.at(start)
        self.scale = abs(self.best.value) or 1.0
        self.ceiling = self.best.value / self.scale + 10
        self.evaluations = 1

    def point(self, variable: Array) -> Any:
        decision = self.start + self.unit * variable
        if not np.array_equal(decision, self._latest.decision):
            self.evaluations += 1
            self._latest = self.problem.at(decision)
            self.best = min(self.best, self._latest, key=lambda point: point.value)
        return self._latest

    def __call__(self, variable: Array) -> tuple[float, Array]:
        try:
            point = self.point(variable)
            if point.value / self.scale < 1e6:
                return point.value / self.scale, self.unit * point.gradient / self.scale
        except DivergenceError:
            pass
        # Line searches back off from a high finite value, but stop at an infinite one.
        return self.ceiling, np.zeros(len(variable))


def minimize(
    problem: Differentiable,
    start: Array,
    bounds: tuple[Array, Array] | None = None,
    optimizer: str = "quasi-newton",
    tolerance: float = 1e-7,
    iterations: int = 500,
) -> Optimum:
    """Find a local minimum within bounds. A point at which the model diverges counts as a bad one.

    Parameters
    ----------
    problem
        For example a `ReducedProblem`.
    start
        A decision.
    bounds : ((decision size,), (decision size,)), optional
        The default is the decision space's.
    optimizer
        "quasi-newton" is SciPy's L-BFGS-B. "trust-region" is TAO's quasi-Newton trust region, which
        PETSc options with the prefix ``reduced_`` can change; Newton types get the exact Hessian.
    tolerance
        Stop when an iteration gains less than about this fraction of the starting value.
    iterations
        The most to take.
    """
    if optimizer not in OPTIMIZERS:
        raise InputError(f"optimizer must be one of {OPTIMIZERS}, got {optimizer!r}")
    lower, upper = bounds or (problem.decisions.lower, problem.decisions.upper)
    scaled = _Scaled(problem, np.clip(problem.decisions.flat(start), lower, upper))
    limits = np.array([lower - scaled.start, upper - scaled.start]) / scaled.unit
    converged = (_scipy if optimizer == "quasi-newton" else _tao)(scaled, limits, tolerance, iterations)
    return Optimum(np.clip(scaled.best.decision, lower, upper), scaled.best.value, scaled.evaluations, converged)


def _scipy(scaled: _Scaled, limits: Array, tolerance: float, iterations: int) -> bool:
    import scipy.optimize

    options = {"ftol": tolerance, "gtol": 0.0, "maxiter": iterations, "maxcor": 20}
    bounds = scipy.optimize.Bounds(*limits)
    found = scipy.optimize.minimize(
        scaled, 0 * scaled.start, jac=True, method="L-BFGS-B", bounds=bounds, options=options
    )
    return bool(found.status != 1)


def _tao(scaled: _Scaled, limits: Array, tolerance: float, iterations: int) -> bool:
    size = len(scaled.start)
    variable, lower, upper = (
        PETSc.Vec().createWithArray(values, comm=PETSc.COMM_SELF)
        for values in (np.zeros(size), *np.clip(limits, PETSc.NINFINITY, PETSc.INFINITY))
    )
    current = SimpleNamespace(action=None)

    def evaluate(_: PETSc.TAO, point: PETSc.Vec, gradient: PETSc.Vec) -> float:
        value, gradient.array[:] = scaled(point.array_r)
        return value

    def linearize(_: PETSc.TAO, point: PETSc.Vec, *matrices: PETSc.Mat) -> None:
        current.action = scaled.point(point.array_r).hessian()

    solver = PETSc.TAO().create(PETSc.COMM_SELF)
    solver.setSolution(variable)
    solver.setVariableBounds(lower, upper)
    solver.setObjectiveGradient(evaluate, variable.duplicate())
    defaults = {
        "tao_type": "bqnktr",
        "tao_gatol": np.sqrt(tolerance) / 10,
        "tao_max_it": iterations,
        "tao_trust0": 0.25,
    }
    configure(solver, "reduced_", defaults | {"tao_grtol": 0, "tao_bnk_init_type": "constant"})
    if solver.getType().startswith("bn"):
        hessian = shell_matrix(size, lambda block: scaled.unit * current.action(scaled.unit * block) / scaled.scale)
        solver.setHessian(linearize, hessian)
    solver.solve()
    converged = solver.getConvergedReason() > 0
    solver.destroy()
    return bool(converged)
