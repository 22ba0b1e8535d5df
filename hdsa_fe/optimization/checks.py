"""Taylor tests and convergence rates, returned as data."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from mpi4py import MPI
from numpy.typing import ArrayLike

from hdsa_fe.errors import DivergenceError
from hdsa_fe.files.tables import format_table, html_table
from hdsa_fe.fom.linearization import Linearization
from hdsa_fe.linalg.arrays import Array
from hdsa_fe.linalg.counts import whole_number
from hdsa_fe.optimization.functionals import REPLAYED, TapedFunctional, is_functional
from hdsa_fe.optimization.solvers import Differentiable, comm_of

#: The steps of central differences, as fractions of the direction, and the relative error that one must stay below.
DIFFERENCE_STEPS, DIFFERENCE_ERROR = (1e-4, 1e-5, 1e-6, 1e-7), 1e-6
#: How well a tangent and its adjoint must agree, with the toolkit's solvers and with those of the user's own loop.
OWN_SOLVERS, USERS_SOLVERS = 1e-7, 1e-5


class Check(NamedTuple):
    """One measured figure, what it had to be, and whether it was."""

    name: str
    value: float
    expected: str
    passed: bool

    @classmethod
    def below(cls, name: str, value: float, limit: float) -> Check:
        """Require a small value."""
        return cls(name, float(value), f"below {limit:g}", bool(value < limit))

    @classmethod
    def rate(cls, name: str, value: float, order: float, slack: float) -> Check:
        """Require a rate of at least nearly the given order."""
        return cls(name, float(value), f"{order:g} (at least {order - slack:g})", bool(value >= order - slack))


class Checks(list[Check]):
    """A list of checks that prints as a table."""

    @property
    def passed(self) -> bool:
        """Whether all passed."""
        return all(check.passed for check in self)

    def _rows(self) -> list[tuple[str, ...]]:
        rows = [
            (check.name, f"{check.value:.3g}", check.expected, "ok" if check.passed else "FAILED") for check in self
        ]
        return [("check", "measured", "expected", ""), *rows]

    def __repr__(self) -> str:
        return format_table(self._rows())

    def _repr_html_(self) -> str:
        return html_table(self._rows())


def _rate(remainders: Array, factor: float, noise: float) -> float:
    """Return the rate between the two smallest steps above the noise; infinite if the expansion is exact."""
    above = np.flatnonzero(~(remainders[1:] <= noise))
    if len(above) == 0:
        return np.inf
    return float(np.log(remainders[above[-1]] / remainders[above[-1] + 1]) / np.log(factor))


def check_derivatives(
    problem: Differentiable, decision: ArrayLike | None = None, seed: int = 0, name: str = "", noise: float = 1e-11
) -> Checks:
    """Check the Taylor rates 2 and 3 of the gradient and Hessian, and the Hessian's symmetry. Collective.

    Parameters
    ----------
    problem
        A `ReducedProblem`, a `FullProblem`, a model's `twin`, a pyadjoint `ReducedFunctional`, or anything with
        `decisions` and `at(z)`. The Hessian of a `TapedModel` is Gauss-Newton's, so its tangent is checked instead.
    decision
        Where to check. The default is drawn like a training decision; for a `ReducedFunctional` it is its controls.
    seed
    name
        A prefix for the checks' names.
    noise
        The relative accuracy of the value; remainders below it are not used.
    """
    seed = whole_number(seed, "the seed", 0)
    if not is_functional(problem):
        return _taylor_tests(problem, decision, seed, name, noise, asks_model=_is_vetted(problem))
    functional = TapedFunctional(problem)
    replay = Check.below(f"{name} replay against the recorded value".strip(), functional.replay_error(), REPLAYED)
    center = functional.start if decision is None else functional.flat(decision)
    return Checks([replay, *_taylor_tests(functional, center, seed, name, noise, asks_model=False)])


def _is_vetted(problem: Any) -> bool:
    """Tell whether its derivatives come through the user's own solvers."""
    return getattr(getattr(problem, "model", None), "vetting", None) is not None


def check_model(problem: Differentiable, decision: Array, seed: int, name: str, noise: float = 1e-11) -> Checks:
    """Do the work of `check_derivatives`, for as many derivatives as the points' `linearization` gives.

    A Gauss-Newton Hessian has no Taylor rate, so its tangent is compared with the adjoint instead.
    """
    return _taylor_tests(problem, decision, seed, name, noise, asks_model=True)


def _taylor_tests(
    problem: Differentiable, decision: ArrayLike | None, seed: int, name: str, noise: float, asks_model: bool
) -> Checks:
    space = problem.decisions
    drawn = space.for_sampling.design(3, np.random.default_rng(seed))
    center = drawn[0] if decision is None else space.flat(decision)
    directions = drawn[1:] - center
    point = problem.at(center)
    slope = point.gradient @ directions[0]
    actions = None if asks_model and not point.linearization.has_tangent else point.hessian()(directions)
    steps, values = _walk(problem, center, directions[0])
    first = values - point.value - steps * slope
    floor = noise * max(abs(point.value), np.abs(values).max())

    def along(step: float) -> Any:
        return problem.at(center + step * directions[0])

    gradient = Check.rate(f"{name} gradient, Taylor rate".strip(), _rate(np.abs(first), 3, floor), 2, 0.1)
    if not gradient.passed:
        gradient = _appeal(gradient, lambda step: along(step).value, slope)
    if actions is None:
        return Checks([gradient])
    products = actions @ directions.T
    asymmetry = abs(products[0, 1] - products[1, 0]) / (np.abs(products).max() or 1.0)
    limit = USERS_SOLVERS if _is_vetted(problem) or isinstance(problem, TapedFunctional) else OWN_SOLVERS
    symmetry = Check.below(f"{name} Hessian, asymmetry".strip(), asymmetry, limit)
    if asks_model and not point.linearization.has_second_derivative:
        comm = comm_of(problem) if getattr(problem.model, "basis", None) is None else MPI.COMM_SELF  # type: ignore[attr-defined]
        return Checks([gradient, _transposes(point.linearization, directions[0], comm, name, limit), symmetry])
    second = first - steps**2 / 2 * products[0, 0]
    hessian = Check.rate(f"{name} Hessian, Taylor rate".strip(), _rate(np.abs(second), 3, floor), 3, 0.2)
    if gradient.passed and not hessian.passed:
        hessian = _appeal(hessian, lambda step: along(step).gradient * space.width, actions[0] * space.width)
    return Checks([gradient, hessian, symmetry])


def _transposes(linearization: Linearization, direction: Array, comm: MPI.Comm, name: str, limit: float) -> Check:
    """Check ⟨w, S'v⟩ = ⟨S'ᵀw, v⟩. `comm` holds the ranks over which the coordinates are distributed."""
    (change,) = linearization.tangent(direction[None])
    dual = change * (2 + np.cos(np.arange(change.size))).reshape(change.shape)
    forward = comm.allreduce(np.vdot(dual, change))
    backward = linearization.adjoint(dual[None])[0] @ direction
    return Check.below(
        f"{name} tangent against adjoint".strip(), abs(forward - backward) / forward if forward else np.inf, limit
    )


def _walk(problem: Differentiable, center: Array, direction: Array) -> tuple[Array, Array]:
    """Return steps that shrink threefold, and the values there. The longest are left out if the model diverges."""
    steps, values = 0.2 * 3.0 ** -np.arange(7), []
    for step in steps:
        try:
            values.append(problem.at(center + step * direction).value)
        except DivergenceError:
            if values or step < steps[2]:
                raise
    return steps[-len(values) :], np.array(values)


def _appeal(failed: Check, quantity: Callable[[float], Any], derivative: Any) -> Check:
    """Judge a derivative whose Taylor rate fell short by central differences, which can take far shorter steps.

    Kinks, as in a `max_value` penalty, and remainders that change sign spoil the rate of a right derivative.
    """
    for step in DIFFERENCE_STEPS:
        difference = (quantity(step) - quantity(-step)) / (2 * step)
        error = np.linalg.norm(difference - derivative) / (np.linalg.norm(derivative) or np.inf)
        if np.any(derivative) and error < DIFFERENCE_ERROR:
            expected = f"{failed.expected}, or differences within {DIFFERENCE_ERROR:g} (they are within {error:.1g})"
            return failed._replace(expected=expected, passed=True)
    return failed


def check_convergence(
    quantity: Callable[[int], ArrayLike], order: float, name: str = "convergence rate", finest: int = 4
) -> Checks:
    """Check the rate at which a quantity settles; it is called with the refinement factors 1, 2 and 4.

    While the rate falls short, the factor goes on doubling up to `finest`: a wave, for one, shows its rate late.
    """
    finest = whole_number(finest, "finest")
    coarse, middle = (np.asarray(quantity(factor), dtype=float) for factor in (1, 2))
    factor = 4
    while True:
        fine = np.asarray(quantity(factor), dtype=float)
        changes = np.array([np.linalg.norm(coarse - middle), np.linalg.norm(middle - fine)])
        check = Check.rate(name, _rate(changes, 2, 1e-12 * float(np.linalg.norm(fine))), order, 0.3)
        if check.passed or 2 * factor > finest:
            return Checks(
                [check if factor == 4 else check._replace(expected=f"{check.expected}, refined {factor}-fold")]
            )
        coarse, middle, factor = middle, fine, 2 * factor
