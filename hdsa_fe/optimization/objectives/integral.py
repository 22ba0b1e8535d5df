"""A UFL functional of the state and the inputs, with its first two derivatives."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import firedrake as fd
import ufl
from ufl.algorithms import expand_derivatives
from ufl.core.base_form_operator import BaseFormOperator

from hdsa_fe.errors import InputError
from hdsa_fe.fom.forms.analysis import degree, is_zero, nodes, terminals
from hdsa_fe.fom.forms.quadrature import with_fixed_quadrature
from hdsa_fe.linalg.arrays import Array
from hdsa_fe.linalg.petsc import PETSc
from hdsa_fe.spaces.finite_elements import get_row, set_row


def _derivative(form: Any, function: Any, direction: Any) -> Any:
    return expand_derivatives(ufl.derivative(form, function, direction))


class _Variable:
    """A function in the form: the state, the inputs, or an expression of them interpolated into another space."""

    def __init__(self, function: Any) -> None:
        self.function = function
        self.space = function.function_space()
        self.change = fd.Function(self.space)

    def assemble(self, form: Any) -> Any:
        """Assemble a form whose test function is on this variable's space."""
        return fd.Cofunction(self.space.dual()) if is_zero(form) else fd.assemble(form)


class _Interpolated(_Variable):
    """Firedrake loses the second derivative of a form through an interpolation, so the chain rule is applied here."""

    def __init__(self, operator: Any, given: Sequence[_Variable]) -> None:
        super().__init__(fd.Function(operator.ufl_function_space()))
        (self.operand,) = operator.ufl_operands

        def moved(expression: Any) -> Any:
            return sum(_derivative(expression, each.function, each.change) for each in given)

        self.tangent = moved(self.operand)
        self.slopes = [_derivative(self.operand, each.function, fd.TestFunction(each.space)) for each in given]
        self.second_derivatives = [slope if is_zero(slope) else moved(slope) for slope in self.slopes]

    def transposed(self, expression: Any, dual: Any) -> Array | float:
        """Return the row of a dual's action on the interpolant of an expression with a test function."""
        return 0.0 if is_zero(expression) else get_row(fd.assemble(fd.interpolate(expression, dual)))


class Integral:
    """A functional at the present values of its functions and time. All methods are collective.

    Parameters
    ----------
    form
    functions
        The state, and perhaps the inputs. Derivatives have one row for each.
    time

    Attributes
    ----------
    quadratic
        Whether its Hessian depends on neither the functions nor the time.
    has_matrix
        Whether `matrix` can assemble that Hessian.
    """

    def __init__(self, form: Any, functions: Sequence[Any], time: Any) -> None:
        self._given = [_Variable(function) for function in functions]
        operators = [node for node in dict.fromkeys(nodes(form)) if isinstance(node, BaseFormOperator)]
        self._inner = []
        for operator in operators:
            inside = list(ufl.corealg.traversal.unique_post_traversal(operator))[:-1]
            if not set(functions) & set(inside):
                continue
            if not isinstance(operator, ufl.Interpolate) or any(isinstance(node, BaseFormOperator) for node in inside):
                raise InputError("the objective cannot differentiate an external operator or a nested interpolation")
            self._inner.append(_Interpolated(operator, self._given))
            form = ufl.replace(form, {operator: self._inner[-1].function})
        mesh = functions[0].function_space().mesh().unique()
        for integral in form.integrals():
            if integral.ufl_domain() != mesh and set(functions[1:]) & set(nodes(integral.integrand())):
                raise InputError("in an integral over another mesh, the decision must stand inside an interpolation")
        self._form = with_fixed_quadrature(form)
        variables = [*self._given, *self._inner]
        self._slopes = [_derivative(self._form, each.function, fd.TestFunction(each.space)) for each in variables]
        self._curvatures = [self._along_changes(slope, variables) for slope in self._slopes]

        inner = [each.operand**2 * fd.dx(mesh) for each in self._inner]
        polynomial = degree(self._form, [each.function for each in variables]) <= 2
        polynomial &= all(degree(square, functions) <= 2 and time not in terminals(square) for square in inner)
        self.quadratic = polynomial and not any(time in terminals(each) for each in self._curvatures)
        self.has_matrix = len(variables) == 1 and not is_zero(self._curvatures[0])

    @staticmethod
    def _along_changes(slope: Any, variables: list[_Variable]) -> Any:
        if is_zero(slope):
            return slope
        terms = [_derivative(slope, each.function, each.change) for each in variables]
        return ufl.Form([integral for term in terms if not is_zero(term) for integral in term.integrals()])

    def _interpolate(self) -> None:
        for each in self._inner:
            each.function.interpolate(each.operand)

    def value(self) -> float:
        """Return the functional."""
        self._interpolate()
        return float(fd.assemble(self._form))

    def _pulled_back(self, forms: list[Any]) -> list[Array]:
        """Assemble one form for each variable, and carry them all to the given ones."""
        rows = [get_row(each.assemble(form)) for each, form in zip(self._given, forms, strict=False)]
        for each, form in zip(self._inner, forms[len(rows) :], strict=True):
            dual = each.assemble(form)
            for row, slope in zip(rows, each.slopes, strict=True):
                row += each.transposed(slope, dual)
        return rows

    def slope(self) -> list[Array]:
        """Return the dual gradient."""
        self._interpolate()
        return self._pulled_back(self._slopes)

    def curvature(self, changes: Sequence[Array]) -> list[Array]:
        """Return the Hessian's action."""
        self._interpolate()
        for given, change in zip(self._given, changes, strict=True):
            set_row(given.change, change)
        for each in self._inner:
            each.change.interpolate(each.tangent)
        rows = self._pulled_back(self._curvatures)
        for each, slope in zip(self._inner, self._slopes[len(rows) :], strict=True):
            for row, second_order in zip(rows, each.second_derivatives, strict=True):
                if not is_zero(second_order):
                    row += each.transposed(second_order, each.assemble(slope))
        return rows

    def matrix(self) -> PETSc.Mat:
        """Return the Hessian."""
        return fd.assemble(fd.derivative(self._slopes[0], self._given[0].function), mat_type="aij").petscmat
