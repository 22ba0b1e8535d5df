"""PETSc options: those that the user chose, and defaults that fit them."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from mpi4py import MPI
from petsctools import flatten_parameters

from hdsa_fe.linalg.petsc import PETSc

Options = dict[str, Any]
#: Stands for zero in absolute tolerances, each of which would depend on the units. Its square is still a float.
NEGLIGIBLE = 1e-150
FACTORIZATIONS = ("lu", "cholesky")
#: Preconditioners that need nothing but the matrix.
ALGEBRAIC = (*FACTORIZATIONS, "ilu", "icc", "jacobi", "bjacobi", "sor", "asm", "gamg", "hypre", "none")
TRANSPOSABLE = (*FACTORIZATIONS, "ilu", "icc", "jacobi", "bjacobi", "asm", "none")
PIVOTING = {"pc_factor_mat_solver_type": "mumps", "mat_mumps_icntl_14": 200}
#: PETSc lists SuiteSparse by its parts.
HAS_SUITESPARSE = all(map(PETSc.Sys.hasExternalPackage, ("amd", "cholmod")))
#: The fastest sparse LU on one rank. It does not pivot.
PLAIN = {"pc_factor_mat_solver_type": "petsc", "pc_factor_mat_ordering_type": "amd" if HAS_SUITESPARSE else "nd"}
SHORTCUTS = re.compile("snes_lag_.*|ksp_([ra]tol|max_it|convergence_test|converged_maxits|norm_type|reuse_precond.*)")
LADDER = "hdsa_fe.linalg.scalable.Ladder"


def user_options(prefix: str, given: Mapping[str, Any] | None = None) -> Options:
    """Return options given in code, nested or not, overridden by those under `prefix` in PETSc's database."""
    database = PETSc.Options().getAll()
    stored = {name.removeprefix(prefix): value for name, value in database.items() if name.startswith(prefix)}
    return flatten_parameters(dict(given or {})) | stored


def affecting_results(options: Mapping[str, Any]) -> Options:
    """Return the options, as text, without those that only print."""
    return {name: str(value) for name, value in options.items() if not re.search("monitor|view|_reason", name)}


def with_linear_defaults(chosen: Mapping[str, Any], comm: MPI.Comm, pivoting: bool) -> Options:
    """Complete a linear solver's options. The default is LU, and any inexact solve gets a check of its residual."""
    options: Options = {"ksp_rtol": 1e-12, "ksp_atol": NEGLIGIBLE, "pc_factor_zeropivot": NEGLIGIBLE, "pc_type": "lu"}
    options |= chosen
    if options.get("pc_python_type") == LADDER:
        return options
    if options["pc_type"] not in FACTORIZATIONS:
        if options.get("ksp_type", "preonly") in ("preonly", "none"):
            options["ksp_type"] = "fgmres"
        return options
    if "pc_factor_mat_solver_type" not in options:
        options = (PIVOTING if pivoting or comm.size > 1 else PLAIN) | options
    return {"ksp_type": "preonly"} | options


def needs_mesh(options: Mapping[str, Any]) -> bool:
    """Tell whether a linear solver needs more than its matrix."""
    if {options.get("mat_type", "aij"), options.get("pmat_type", "aij")} != {"aij"}:
        return True
    return options.get("pc_type", "lu") not in ALGEBRAIC and options.get("pc_python_type") != LADDER


def without_shortcuts(options: Mapping[str, Any]) -> Options:
    """Return the options without those that let a solve stop short, or work with an outdated matrix."""
    return {name: value for name, value in options.items() if not SHORTCUTS.fullmatch(name)}


def keeps_old_matrices(options: Mapping[str, Any]) -> bool:
    """Tell whether a solver may go on with a Jacobian or a preconditioner of an earlier solve."""
    return any(re.search("snes_lag_|ksp_reuse_preconditioner", name) for name in options)


def can_transpose(options: Mapping[str, Any]) -> bool:
    """Tell whether a linear solver, once set up, also solves the transposed system."""
    if options.get("pc_python_type") == LADDER:
        return True
    is_plain = options.get("ksp_type") in ("preonly", "gmres", "fgmres", "cg", "bcgs")
    return is_plain and all(kind in TRANSPOSABLE for name, kind in options.items() if name.endswith("pc_type"))


@contextmanager
def inserted_options(prefix: str, options: Mapping[str, Any]) -> Iterator[None]:
    """Put options in PETSc's database under `prefix` for a while."""
    database = PETSc.Options(prefix)
    before = user_options(prefix)
    changed = [name for name, value in options.items() if name not in before or before[name] != value]
    for name in changed:
        database[name] = options[name]
    try:
        yield
    finally:
        for name in changed:
            if name in before:
                database[name] = before[name]
            else:
                del database[name]


def apply_options(solver: Any, prefix: str, options: Mapping[str, Any]) -> None:
    """Set up a PETSc object from exactly these options."""
    with inserted_options(prefix, options):
        solver.setOptionsPrefix(prefix)
        solver.setFromOptions()


def configure(solver: Any, prefix: str, defaults: Mapping[str, Any]) -> None:
    """Set up a PETSc object from defaults, which options given under `prefix` override."""
    apply_options(solver, prefix, user_options(prefix, defaults))
