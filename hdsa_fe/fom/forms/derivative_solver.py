"""The solver of a step's tangents and adjoints. Each solve is checked by its residual."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import firedrake as fd
import numpy as np

from hdsa_fe.errors import DivergenceError, InputError, warn
from hdsa_fe.fom.forms.base import FormModel
from hdsa_fe.fom.forms.hosting import FormSolver
from hdsa_fe.linalg.arrays import Array
from hdsa_fe.linalg.callbacks import own_errors
from hdsa_fe.linalg.operators import CHOLMOD, LinearSolver, multiply
from hdsa_fe.linalg.options import (
    HAS_SUITESPARSE,
    Options,
    needs_mesh,
    user_options,
    with_linear_defaults,
    without_shortcuts,
)
from hdsa_fe.linalg.petsc import PETSc
from hdsa_fe.linalg.refinement import Refinement
from hdsa_fe.linalg.scalable import checks_itself, is_large

PREFIX = "linearized_"


def _seems_definite(matrix: PETSc.Mat) -> bool:
    """Tell whether a matrix on one rank is symmetric, with a positive diagonal. The residuals show the rest."""
    if matrix.comm.size > 1 or not HAS_SUITESPARSE or not (matrix.getDiagonal().array_r > 0).all():
        return False
    probe = np.cos(np.arange(matrix.getSize()[0])[None] ** 2.0)
    product = multiply(matrix, probe)
    return bool(np.abs(product - multiply(matrix, probe, True)).max() <= 1e-13 * np.abs(product).max())


class DerivativeSolver:
    """It starts from the model's own options, and takes the default ones once those have failed. Collective.

    Options that need the mesh were chosen for the model's Jacobian, and not for its transpose. So they are borrowed
    only for a large model.

    Parameters
    ----------
    model
    matrix
        Its values may change, as `renew` tells.
    slopes
        The forms, under their slots, whose weighted sum it is.
    pivots
        Whether it may be a saddle point.
    """

    def __init__(self, model: FormModel, matrix: PETSc.Mat, slopes: dict[int, Any], pivots: bool) -> None:
        self.model = model
        self.matrix = matrix
        self._refinement = Refinement(matrix, model.space.slices)
        self._is_large = is_large(model.space.size, model.mesh.topological_dimension)
        self._weights = {slot: fd.Constant(0.0) for slot in slopes}
        given = without_shortcuts(model.chosen_options())
        self._is_fallback = False
        if "pc_type" not in given or (needs_mesh(given) and not self._is_large):
            given = {}
        self._chosen = user_options(PREFIX, given)
        self.inner: Any
        self._is_symmetric = False
        if needs_mesh(self._chosen):
            form = sum(self._weights[slot] * slope for slot, slope in slopes.items())
            options = with_linear_defaults({"mat_type": "aij"} | self._chosen, model.space.comm, pivots)
            self.inner = FormSolver(model.nullspace.pinned_slope(form), options)
        else:
            # One solve with CHOLMOD's factors takes a fraction of the time that MUMPS needs.
            self._is_symmetric = not (self._chosen or self._is_large) and _seems_definite(matrix)
            self.inner = self._on_matrix(PREFIX, CHOLMOD if self._is_symmetric else given, pivots)

    def _on_matrix(self, prefix: str, given: Options, pivots: bool) -> LinearSolver:
        fields = [field.layout.local_size for field in self.model.space.fields]
        dimension = self.model.mesh.topological_dimension
        return LinearSolver(self.matrix, prefix, False, given, pivots, dimension=dimension, fields=fields)

    @property
    def reads_forms(self) -> bool:
        """Whether the forms must hold the step's values during a solve."""
        return isinstance(self.inner, FormSolver)

    def renew(self, weights: dict[int, float], conditions: Callable[[], list[Any]]) -> None:
        """Take note that the matrix has changed."""
        if self.reads_forms:
            for slot, constant in self._weights.items():
                constant.dat.data_wo[:] = weights.get(slot, 0.0)
            self.inner.renew(conditions())

    def _checked(self, rows: Array, transposed: bool) -> Array:
        with own_errors(self._chosen):
            if not self.reads_forms and checks_itself(self.inner.options):
                return self.inner.solve(rows, transposed)
            solve = (lambda block, _: self.inner.solve(block)) if self._is_symmetric else self.inner.solve
            return self._refinement.solve(solve, rows, transposed)

    def solve(self, rows: Array, transposed: bool) -> Array:
        """Solve for each of (count, local_size) rows."""
        try:
            return self._checked(rows, transposed)
        except (DivergenceError, InputError, PETSc.Error):
            if self._is_fallback or (self._is_large and not self._chosen):
                raise
        if self._is_large:
            text = "the chosen linear solver fails on a tangent or adjoint, so the default one takes its place"
            warn("replaced_solver", f"{text}; options with the prefix {PREFIX} choose another", self.model.space.comm)
        self._is_symmetric = False
        self.inner = self._on_matrix("fallback_", {}, pivots=True)
        self._chosen = {}
        self._is_fallback = True
        return self._checked(rows, transposed)

    def destroy(self) -> None:
        """Free the matrix and its factors now. On several ranks PETSc would put that off."""
        (self.matrix if self.reads_forms else self.inner).destroy()
