"""The default solver of a large system. It goes from a cheap preconditioner to dearer ones, as the matrix asks."""

from __future__ import annotations

from collections.abc import Sequence
from enum import IntEnum

import numpy as np
from mpi4py import MPI

from hdsa_fe.errors import warn
from hdsa_fe.linalg.accuracy import enough
from hdsa_fe.linalg.arrays import Array
from hdsa_fe.linalg.memory import machine_memory
from hdsa_fe.linalg.options import (
    LADDER,
    NEGLIGIBLE,
    Options,
    apply_options,
    inserted_options,
    needs_mesh,
    user_options,
    with_linear_defaults,
)
from hdsa_fe.linalg.petsc import PETSc

#: With more unknowns than this in two and in three dimensions, iterating beats factoring.
LARGE = {2: 500_000, 3: 5000}
#: The relative residual that a solve leaves, and the factor by which the check of each field is more lenient.
TOLERANCE, SLACK = 1e-10, 10.0
#: How often a field that others have drowned is solved for again.
REFINEMENTS = 4
#: The ranks' blocks overlap by this share of the nodes across one, which costs about a fifth more work at most.
OVERLAP = 1 / 30
#: After so many matrices that only a factorisation could solve, no iteration is tried again.
MOST_FALLS = 3
#: The factors of n unknowns in three dimensions take about this many bytes times n^(4/3).
FACTOR_BYTES = 300


class Rung(IntEnum):
    """The solvers, in the order in which they are tried."""

    INCOMPLETE, MULTIGRID, DIRECT = range(3)


#: An incomplete factorisation serves time steps. It gets about as many iterations as it takes to set up multigrid.
MOST_ITERATIONS = {Rung.INCOMPLETE: 80, Rung.MULTIGRID: 200}


def is_large(unknowns: int, dimension: int) -> bool:
    """Tell whether a system on a mesh is too large to be factored by default."""
    return dimension > 1 and unknowns > LARGE[min(dimension, 3)]


def scalable_options(tolerance: float = TOLERANCE, definite: bool = False, fields: Sequence[int] = ()) -> Options:
    """Return the options that select a `Ladder`. `fields` are this rank's entries of each field."""
    return {
        "ksp_type": "preonly",
        "pc_type": "python",
        "pc_python_type": LADDER,
        "ladder_rtol": tolerance,
        "ladder_definite": definite,
        "ladder_fields": ",".join(map(str, [0, *fields])),
    }


def checks_itself(options: Options) -> bool:
    """Tell whether options select a `Ladder` that checks its residuals strictly."""
    return options.get("pc_python_type") == LADDER and float(options.get("ladder_rtol", TOLERANCE)) <= TOLERANCE


class Ladder:
    """A PETSc preconditioner that solves its system, or the transposed one, to a tolerance in every field.

    Attributes
    ----------
    rung
    iterations
        Of all its solves so far.
    """

    def __init__(self) -> None:
        self.rung, self.iterations, self._falls = Rung.INCOMPLETE, 0, 0
        self._solvers: dict[bool, PETSc.KSP] = {}

    def setFromOptions(self, pc: PETSc.PC) -> None:
        """Read what `scalable_options` has set."""
        self._prefix = (pc.getOptionsPrefix() or "") + "ladder_"
        options = PETSc.Options(self._prefix)
        self._tolerance = options.getReal("rtol", TOLERANCE)
        self._definite = options.getBool("definite", False)
        self._ends = np.cumsum([int(size) for size in options.getString("fields", "0").split(",")])[1:-1]

    def setUp(self, pc: PETSc.PC) -> None:
        """Take a new matrix, or new values of the last one."""
        self._matrix, self._comm = pc.getOperators()[0], pc.comm.tompi4py()
        self._diagonal = self._matrix.getDiagonal().array_r.copy()
        if self._comm.allreduce(not self._diagonal.all(), op=MPI.LOR):  # a saddle point
            self._move_to(Rung.DIRECT)
        elif self.rung == Rung.DIRECT and self._falls < MOST_FALLS:
            self._move_to(Rung.MULTIGRID)
        for solver in self._solvers.values():
            solver.setOperators(self._matrix)

    def destroy(self, _: PETSc.PC | None = None) -> None:
        """Free the solvers."""
        while self._solvers:
            self._solvers.popitem()[1].destroy()

    def _move_to(self, rung: Rung) -> None:
        if rung != self.rung:
            self.destroy()
            self.rung = rung

    def _options(self) -> Options:
        if self.rung == Rung.DIRECT:
            return with_linear_defaults({}, self._comm, pivoting=True)
        options: Options = {
            "ksp_type": "cg" if self._definite else "bcgs",
            "ksp_norm_type": "unpreconditioned",
            "ksp_rtol": self._tolerance,
            "ksp_atol": NEGLIGIBLE,
            "ksp_max_it": MOST_ITERATIONS[self.rung],
        }
        if self.rung == Rung.MULTIGRID:
            return options | {"pc_type": "gamg", "mg_coarse_sub_pc_factor_zeropivot": NEGLIGIBLE}
        options |= {"pc_type": "bjacobi", "sub_pc_type": "icc", "sub_pc_factor_zeropivot": NEGLIGIBLE}
        if self._definite:
            return options
        # Without an overlap, a second rank adds a half to the iterations.
        across = (self._matrix.getSize()[0] / self._comm.size) ** (1 / 3)
        overlapping = {"pc_type": "asm", "pc_asm_overlap": int(np.clip(round(OVERLAP * across), 1, 3))}
        return options | {"sub_pc_type": "ilu"} | (overlapping if self._comm.size > 1 else {})

    def _solver(self, transposed: bool) -> PETSc.KSP:
        if transposed not in self._solvers:
            solver = PETSc.KSP().create(self._matrix.comm)
            solver.setOperators(self._matrix)
            with inserted_options(self._prefix, options := user_options(self._prefix, self._options())):
                apply_options(solver, self._prefix, options)
                if (other := self._solvers.get(not transposed)) is not None:
                    solver.setPC(other.getPC())
                solver.setUp()  # the blocks' solvers read their options only now
            self._solvers[transposed] = solver
        return self._solvers[transposed]

    def _norms(self, rows: Array) -> Array:
        squares = np.array([[part @ part for part in np.split(row, self._ends)] for row in rows])
        self._comm.Allreduce(MPI.IN_PLACE, squares)
        return np.sqrt(squares)

    def _attempt(self, load: PETSc.Vec, solution: PETSc.Vec, transposed: bool) -> bool:
        """Solve on the present rung. One norm sees only the field in the largest units, so each is checked."""
        solver = self._solver(transposed)
        left = load.copy()
        change = solution.duplicate()
        solution.zeroEntries()
        own = solver.getTolerances()[0]
        solver.setTolerances(rtol=max(own, enough()))
        try:
            for _ in range(REFINEMENTS):
                (solver.solveTranspose if transposed else solver.solve)(left, change)
                self.iterations += solver.getIterationNumber()
                solution.axpy(1.0, change)
                if solver.getConvergedReason() < 0 or self.rung == Rung.DIRECT:
                    return solver.getConvergedReason() > 0
                (self._matrix.multTranspose if transposed else self._matrix.mult)(solution, left)
                left.aypx(-1.0, load)
                missed, *sizes = self._norms(np.array([left.array_r, load.array_r, self._diagonal * solution.array_r]))
                if (settled := missed <= SLACK * max(self._tolerance, enough()) * sum(sizes)).all():
                    return True
                for part, is_settled in zip(np.split(left.array, self._ends), settled, strict=True):
                    part *= not is_settled
            return False
        finally:
            solver.setTolerances(rtol=own)
            left.destroy()
            change.destroy()

    def _can_climb(self, load: PETSc.Vec) -> bool:
        if self.rung == Rung.DIRECT or not np.isfinite([load.norm(), self._matrix.norm()]).all():
            return False
        if self.rung == Rung.INCOMPLETE:
            return True
        needed = FACTOR_BYTES * load.size ** (4 / 3)
        fits = self._comm.allreduce(needed < machine_memory(), op=MPI.LAND)
        outcome = "so it is factored" if fits else "and it is too large to factor"
        warn(
            "multigrid_failed",
            f"multigrid fails on a system of {load.size} unknowns, {outcome}; choose a solver for it",
            self._comm,
        )
        self._falls += fits
        return fits

    def _solve(self, pc: PETSc.PC, load: PETSc.Vec, solution: PETSc.Vec, transposed: bool) -> None:
        pc.setFailedReason(PETSc.PC.FailedReason.NOERROR)
        while not self._attempt(load, solution, transposed):
            if not self._can_climb(load):
                pc.setFailedReason(PETSc.PC.FailedReason.SUBPC_ERROR)
                return solution.set(np.inf)
            self._move_to(Rung(self.rung + 1))
        return None

    def apply(self, pc: PETSc.PC, load: PETSc.Vec, solution: PETSc.Vec) -> None:
        """Solve."""
        self._solve(pc, load, solution, transposed=False)

    def applyTranspose(self, pc: PETSc.PC, load: PETSc.Vec, solution: PETSc.Vec) -> None:
        """Solve the transposed system."""
        self._solve(pc, load, solution, transposed=True)


def scaled_up(
    chosen: Options, tolerance: float = TOLERANCE, definite: bool = False, fields: Sequence[int] = ()
) -> Options:
    """Return the options of a large system: a `Ladder`, unless the user has chosen a linear solver."""
    if any(name == "ksp_type" or name.startswith("pc_") for name in chosen) or needs_mesh(chosen):
        return chosen
    return scalable_options(float(chosen.get("ksp_rtol", tolerance)), definite, fields) | chosen
