"""The fields, forms and mesh that a Firedrake solver shows to its preconditioner, for solvers that are not Firedrake's.

Field splits, geometric multigrid and Firedrake's own preconditioners need them.
"""

from __future__ import annotations

from typing import Any

import firedrake as fd
from firedrake import dmhooks

from hdsa_fe.linalg.arrays import Array
from hdsa_fe.linalg.operators import LinearSolver
from hdsa_fe.linalg.options import Options, inserted_options
from hdsa_fe.linalg.petsc import PETSc


class Host:
    """Takes the arguments of a nonlinear problem."""

    def __init__(self, form: Any, state: Any, conditions: list[Any], jacobian: Any) -> None:
        problem = fd.NonlinearVariationalProblem(form, state, conditions, J=jacobian)
        self._solver = fd.NonlinearVariationalSolver(problem, solver_parameters={"mat_type": "aij"})
        self._mesh = state.function_space().dm

    def lend(self, solver: PETSc.KSP) -> None:
        """Show a linear solver the mesh. It must then be set up and used within `hooks`."""
        solver.setDM(self._mesh)
        solver.setDMActive(PETSc.KSP.DMActive.ALL, False)

    def hooks(self) -> Any:
        """Return the context in which the mesh answers for this problem."""
        return dmhooks.add_hooks(self._mesh, self._solver, appctx=self._solver._ctx)


class HostedSolver(LinearSolver):
    """A linear solver that a host lends its mesh."""

    def __init__(self, matrix: PETSc.Mat, prefix: str, given: Options, host: Host) -> None:
        self._host = host
        with host.hooks():
            super().__init__(matrix, prefix, given=given)

    def _made(self, matrix: PETSc.Mat) -> PETSc.KSP:
        solver = PETSc.KSP().create(matrix.comm)
        self._host.lend(solver)
        return self._set_up(solver, matrix)

    def solve(self, rows: Array, transposed: bool = False) -> Array:
        with self._host.hooks(), inserted_options(self.prefix, self.options):
            return super().solve(rows, transposed)
