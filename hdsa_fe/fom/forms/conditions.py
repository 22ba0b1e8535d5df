"""Boundary conditions as the user gives them, turned into Dirichlet conditions on the model's own space."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from firedrake.adjoint import stop_annotating

from hdsa_fe.errors import InputError
from hdsa_fe.fom.forms.analysis import Watch, nodes
from hdsa_fe.fom.forms.failures import named_divergence
from hdsa_fe.linalg.internals import boundary_equation, sub_indices, written_value
from hdsa_fe.linalg.operators import largest
from hdsa_fe.spaces.finite_elements import get_row, set_row, unrestricted

KINDS = fd.DirichletBC | fd.EquationBC


def is_function(conditions: Any) -> bool:
    """Tell whether conditions are given as a function that returns them."""
    return callable(conditions) and not isinstance(conditions, KINDS)


def contains(condition: Any, symbols: set[Any]) -> bool:
    """Tell whether a condition's value is an expression of some constants or functions."""
    return bool(symbols & set(nodes(written_value(condition))))


def written_in(conditions: list[Any]) -> list[Any]:
    """Return the value and the place of each condition."""
    return [[written_value(condition), str(condition.sub_domain)] for condition in conditions]


def _part(space: Any, indices: tuple[int, ...]) -> Any:
    for index in indices:
        space = space.sub(index)
    return space


class _BoundaryEquation:
    """An `EquationBC` among the boundary's own values, such as a projection. It is solved ahead of the model."""

    def __init__(self, condition: Any, space: Any) -> None:
        equation = boundary_equation(condition)
        self._comm = space.mesh().comm
        self._values = fd.Function(equation.u.function_space())
        place = (sub_indices(equation), equation.sub_domain)
        whole = self._values.function_space()
        self._form = ufl.replace(equation.f, {equation.u: self._values})
        if whole != space or not all(isinstance(each, fd.DirichletBC) for each in equation.bcs):
            raise InputError("an EquationBC needs an unknown on the model's space, and no EquationBC within it")
        marked = fd.Function(whole)
        fd.DirichletBC(_part(whole, place[0]), 0, place[1]).apply(set_row(marked, np.ones(len(get_row(marked)))))
        self._is_off = get_row(marked)
        self._check_apart()
        own = fd.EquationBC(self._form == 0, self._values, place[1], bcs=equation.bcs, V=equation.function_space())
        # Off the boundary, any regular equation will do.
        filler = fd.inner(self._values, fd.TestFunction(whole)) * fd.dx
        problem = fd.NonlinearVariationalProblem(filler, self._values, own)
        self._solver = fd.NonlinearVariationalSolver(problem, solver_parameters={"snes_rtol": 1e-12})
        self._written = list(equation.bcs)
        self._watch = Watch(self._form, self._comm, [self._values])
        self.dirichlet = fd.DirichletBC(_part(space, place[0]), _part(self._values, place[0]), place[1])

    def _check_apart(self) -> None:
        irregular = 2 + np.cos(np.arange(len(self._is_off)) ** 2.0)
        responses = []
        for moved in (self._is_off, 1 - self._is_off):
            set_row(self._values, irregular)
            direction = set_row(fd.Function(self._values.function_space()), irregular * moved)
            slope = get_row(fd.assemble(fd.derivative(self._form, self._values, direction)))
            responses.append(largest(slope * (1 - self._is_off), self._comm))
        set_row(self._values, 0 * irregular)
        if not responses[0] <= 1e-10 * responses[1]:
            raise InputError(
                "this EquationBC contains unknowns off its boundary, or of another field, and pyadjoint and the "
                "projection cannot follow that; add its equation to the residual, as a penalty or by Nitsche's method"
            )

    def refresh(self) -> None:
        if self._watch.has_changed() or self._written:
            with named_divergence():
                self._solver.solve()


class Conditions:
    """Converts the conditions of one model. Everything is collective.

    Parameters
    ----------
    given
        The function space as the user gave it. If it is restricted, its boundary is held, as in Firedrake.
    """

    def __init__(self, given: Any) -> None:
        self._space = unrestricted(given)
        parts = [self._space.sub(index) for index in range(len(given))] if len(given) > 1 else [self._space]
        self._implied = [
            fd.DirichletBC(part, 0, place)
            for part, own in zip(parts, given, strict=True)
            for place in sorted(own.boundary_set, key=str)
        ]
        self._equations: dict[Any, _BoundaryEquation] = {}

    @stop_annotating()
    def listed(self, conditions: Any, is_fixed: bool = False) -> list[Any]:
        """Return one condition, several or None as a list. `is_fixed` says that no function has returned them."""
        given = (
            list(conditions) if isinstance(conditions, Iterable) and not isinstance(conditions, KINDS) else [conditions]
        )
        given = [] if conditions is None else given
        if not all(isinstance(each, KINDS) for each in given):
            raise InputError(f"bcs must be Firedrake's boundary conditions, got {conditions!r}")
        return self._implied + [self._converted(each, is_fixed) for each in given]

    def _converted(self, condition: Any, is_fixed: bool) -> Any:
        if isinstance(condition, fd.EquationBC):
            if not is_fixed:
                raise InputError(
                    "an EquationBC cannot follow the time or the decision; add its equation to the residual"
                )
            if condition not in self._equations:
                self._equations[condition] = _BoundaryEquation(condition, self._space)
                self._equations[condition].refresh()
            return self._equations[condition].dirichlet
        if not self._implied:
            return condition
        value = written_value(condition)
        # As an expression, a function on the restricted space is interpolated anew at each use.
        value = ufl.variable(value) if isinstance(value, fd.Function) else value
        return fd.DirichletBC(_part(self._space, sub_indices(condition)), value, condition.sub_domain)

    @stop_annotating()
    def refresh(self) -> None:
        """Follow the present data of the boundary's equations."""
        for equation in self._equations.values():
            equation.refresh()
