"""When Newton's method has converged, judged in a way that no choice of units can change."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from mpi4py import MPI

from hdsa_fe.linalg.arrays import Array
from hdsa_fe.linalg.options import NEGLIGIBLE, Options, with_linear_defaults, without_shortcuts
from hdsa_fe.linalg.petsc import PETSc
from hdsa_fe.spaces.states import StateSpace

Reason = PETSc.SNES.ConvergedReason
#: A field whose residual fails this often in a row to halve has reached its rounding error.
STALLS = 2
#: A given state solves the equations if it cuts the residual of the guess to this fraction,
SOLVED = 1e-7
#: or if its residual is no larger than an irregular change of the state would make it, this much smaller still.
ROUNDING = 1e-3
#: A run that leaves more than this fraction of the residual does not fit the derivatives of its equations.
LOOSE = 1e-3
UNSOLVED = (
    "the solver options leave the equations unsolved, so gradients and the reduced model, which are those of the "
    "equations, do not fit the runs; let Newton's method converge"
)


def newton_options(chosen: Mapping[str, Any], comm: MPI.Comm, pivoting: bool) -> Options:
    """Complete the options that the user chose for a full model."""
    relative = {"snes_rtol": 1e-10, "snes_atol": NEGLIGIBLE, "mat_type": "aij"}
    return relative | with_linear_defaults(chosen, comm, pivoting)


def acceptance(options: Mapping[str, Any]) -> float:
    """Return the relative residual that a run under these options may have left."""
    return max(SOLVED, 100 * float(options["snes_rtol"]), 100 * float(options["ksp_rtol"]))


def for_tape(chosen: Mapping[str, Any], is_large: bool) -> Options:
    """Return the options under which pyadjoint's tangents and adjoints are right. Nothing corrects those later."""
    kept = without_shortcuts(chosen)
    if is_large and "pc_type" in kept and "mg" not in kept.values():  # see `reclaim`
        return kept | {"ksp_type": "fgmres"}
    return {name: value for name, value in kept.items() if name.startswith("snes_")}


def skips_test(options: Mapping[str, Any]) -> bool:
    """Tell whether a solve under these options may end without having solved its equations."""
    is_loose = float(options.get("snes_rtol", 0)) > LOOSE or float(options.get("snes_stol", 0)) > LOOSE
    is_untested = options.get("snes_type") == "ksponly" or options.get("snes_convergence_test") == "skip"
    return is_loose or is_untested or "snes_atol" in options


def solves(residual: Callable[[Array], Array], state: Array, guess: Array, space: StateSpace, share: float) -> bool:
    """Tell whether a row solves the equations of every field, to `share` of the guess's residual. Collective."""
    at_state = residual(state)
    left = space.field_norms(at_state)
    allowed = share * space.field_norms(residual(guess))
    if (left <= allowed).all():
        return True
    step = ROUNDING * share * np.abs(state) * space.irregular()
    return bool((left <= allowed + space.field_norms(residual(state + step) - at_state)).all())


def agree(first: Array, second: Array, space: StateSpace, share: float = SOLVED) -> bool:
    """Tell whether two rows are equal in every field, to a share of its size. Collective."""
    return bool((space.field_norms(first - second) <= share * space.field_norms(first)).all())


class FieldwiseTest:
    """PETSc's test of convergence, for every field. One norm would see only the field in the largest units."""

    def __init__(self, snes: PETSc.SNES, space: StateSpace) -> None:
        self.space = space
        self._search = snes.getLineSearch().getType()

    @classmethod
    def attach(cls, snes: PETSc.SNES, space: StateSpace, options: Mapping[str, Any]) -> None:
        """Use this test in a Newton solver of several fields, unless the options name another."""
        if len(space.fields) > 1 and snes.getType() == "newtonls" and "snes_convergence_test" not in options:
            snes.setConvergenceTest(cls(snes, space))

    def __call__(self, snes: PETSc.SNES, iteration: int, norms: tuple[float, float, float]) -> int:
        relative, absolute, step_tolerance, most = snes.getTolerances()
        size, step, residual = norms
        if not np.isfinite(residual):
            return Reason.DIVERGED_FUNCTION_NANORINF
        residuals = self.space.field_norms(snes.getFunction()[0].array_r)
        if iteration == 0:
            self._first, self._peaks, self._stalls, self._earlier = residual, residuals, 0, None
            snes.getLineSearch().setType(self._search)
        if residual < absolute:
            return Reason.CONVERGED_FNORM_ABS
        self._peaks = np.maximum(self._peaks, residuals)
        if iteration and (residual <= relative * self._first or step <= step_tolerance * size):
            steps = self.space.field_norms(snes.getSolutionUpdate().array_r)
            sizes = self.space.field_norms(snes.getSolution().array_r)
            unsettled = (residuals > relative * self._peaks) & (steps > step_tolerance * sizes)
            stalled = self._earlier is not None and (residuals > self._earlier / 2)[unsettled].all()
            self._stalls = self._stalls + 1 if stalled else 0
            self._earlier = residuals
            if not unsettled.any() or self._stalls >= STALLS:
                return Reason.CONVERGED_FNORM_RELATIVE
            # A line search would see nothing but the rounding error of the fields that have settled.
            snes.getLineSearch().setType("none")
        return Reason.DIVERGED_MAX_IT if iteration >= most else Reason.CONVERGED_ITERATING
