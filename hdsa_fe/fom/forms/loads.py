"""Assembled loads whose factors are expressions, such as t or z[0] times a point source.

UFL neither replaces nor differentiates such a factor, and Firedrake's assemblers keep its first value. So the load
becomes an integral over its Riesz representative, which assembles to the same vector, and takes any factor.
"""

from __future__ import annotations

from collections.abc import Collection
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from firedrake.adjoint import stop_annotating

from hdsa_fe.errors import InputError
from hdsa_fe.fom.forms.analysis import Watch, data_of, summands
from hdsa_fe.linalg.operators import LinearSolver
from hdsa_fe.spaces.finite_elements import get_row, set_row, unrestricted

#: The relative residual of a mass solve that iterates.
TOLERANCE = 1e-13


class _Representative:
    def __init__(self, load: Any) -> None:
        self._load = load
        self._space = load.arguments()[0].function_space()
        degree = int(np.max(self._space.ufl_element().embedded_superdegree))
        self._mesh = self._space.mesh().unique()
        self.measure = fd.dx(self._mesh, degree=2 * degree)
        self.function = fd.Function(self._space)
        self._mass = fd.inner(fd.TrialFunction(self._space), fd.TestFunction(self._space)) * self.measure
        self._watches = Watch(self._mass, self._mesh.comm), Watch(load, self._mesh.comm)

    @stop_annotating()
    def refresh(self) -> None:
        has_moved, has_changed = (watch.has_changed() for watch in self._watches)
        if has_moved:
            matrix = fd.assemble(self._mass, mat_type="aij").petscmat
            dimension = self._mesh.topological_dimension
            self._solver = LinearSolver(matrix, "load_", definite=True, dimension=dimension, tolerance=TOLERANCE)
        if has_moved or has_changed:
            set_row(self.function, self._solver.solve(get_row(fd.assemble(self._load))[None])[0])


class Loads:
    """The representatives in one model's forms. Everything is collective."""

    def __init__(self) -> None:
        self._made: list[_Representative] = []

    def as_integrals(self, form: Any, test: Any, variables: Collection[Any]) -> Any:
        """Return a residual whose assembled loads have plain numbers as factors. A run sets the `variables`."""
        if not isinstance(form, ufl.BaseForm) or len(form.arguments()) == 0:
            raise InputError("the residual must be a form that is linear in the test function v, as in (...) * v * dx")
        parts, is_changed = [], False
        for part, weight in summands(form):
            is_foreign = isinstance(part, fd.Cofunction) and part.function_space() != test.function_space().dual()
            if isinstance(part, ufl.Form) or not (is_foreign or data_of(weight)):
                parts.append((part, weight))
                continue
            if set(part.coefficients()) & set(variables):
                raise InputError("a term that is no integral has a factor and contains the state; write it as one")
            if unrestricted(part.arguments()[0].function_space()) != test.function_space():
                raise InputError("an assembled load in the residual is not on the model's function space")
            if is_foreign:
                part = _copied(part, test.function_space())
            self._made.append(made := _Representative(part))
            made.refresh()
            parts.append((weight * fd.inner(made.function, test) * made.measure, 1))
            is_changed = True
        if not is_changed:
            return form
        total = ufl.FormSum(*parts)
        return total.components()[0] if len(total.components()) == 1 else total

    def refresh(self) -> None:
        """Follow the loads' present values, and the mesh."""
        for each in self._made:
            each.refresh()


def _copied(load: Any, space: Any) -> Any:
    """Return a load on a restricted space as one on the whole space, which numbers its nodes differently."""
    values = fd.Function(space).interpolate(set_row(fd.Function(load.function_space().dual()), get_row(load)))
    return set_row(fd.Cofunction(space.dual()), get_row(values))


def has_moving_factor(form: Any, variables: Collection[Any]) -> bool:
    """Tell whether the factor of an assembled load contains some constants."""
    return any(set(data_of(weight)) & set(variables) for _, weight in summands(form))
