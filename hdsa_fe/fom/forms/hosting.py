"""Linear solves by Firedrake's own solver, for options that need more than a sparse matrix.

Field splits, geometric multigrid, hybridisation and matrix-free operators need the fields, the forms and the mesh.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import firedrake as fd
import numpy as np
from firedrake.adjoint import stop_annotating

from hdsa_fe.fom.forms.failures import named_divergence
from hdsa_fe.linalg.arrays import Array
from hdsa_fe.linalg.callbacks import own_errors
from hdsa_fe.linalg.internals import reclaim
from hdsa_fe.linalg.options import Options
from hdsa_fe.spaces.finite_elements import get_row, set_row


class FormSolver:
    """Inverts a bilinear form, or its transpose, with zero on the Dirichlet nodes. Everything is collective.

    The form's coefficients must hold their values during each solve.

    Attributes
    ----------
    solvers
        Firedrake's, under whether they solve the transposed system.
    """

    def __init__(self, form: Any, options: Options) -> None:
        self._form = form
        self._options = {name: value for name, value in options.items() if not name.startswith(("snes_", "ts_"))}
        space = form.arguments()[0].function_space()
        self._solution = fd.Function(space)
        self._load = fd.Cofunction(space.dual())
        self._conditions: list[Any] = []
        self._places: list[Any] = []
        self.solvers: dict[bool, Any] = {}

    @stop_annotating()
    def renew(self, conditions: Sequence[Any]) -> None:
        """Take note that the form has changed, and of the Dirichlet conditions that hold now."""
        places = [(each.function_space(), repr(each.function_space()), str(each.sub_domain)) for each in conditions]
        if places != self._places:
            self._places = places
            self._conditions = [each.reconstruct(g=0) for each in conditions]
            self.solvers = {}
        for solver in self.solvers.values():
            solver.invalidate_jacobian()

    def _solver(self, transposed: bool) -> Any:
        if transposed not in self.solvers:
            form = fd.adjoint(self._form) if transposed else self._form
            problem = fd.LinearVariationalProblem(
                form, self._load, self._solution, self._conditions, constant_jacobian=True
            )
            self.solvers[transposed] = fd.LinearVariationalSolver(problem, solver_parameters=self._options)
        else:
            reclaim(self.solvers[transposed])
        return self.solvers[transposed]

    @stop_annotating()
    def solve(self, rows: Array, transposed: bool = False) -> Array:
        """Solve for each of (count, local_size) rows."""
        solutions = np.zeros(rows.shape)
        for row, solution in zip(rows, solutions, strict=True):
            set_row(self._load, row)
            set_row(self._solution, solution)
            with named_divergence(), own_errors():
                self._solver(transposed).solve()
            solution[:] = get_row(self._solution)
        return solutions
