"""A UFL functional of the state, with its first two derivatives."""

from __future__ import annotations

from typing import Any

import firedrake as fd
import ufl
from ufl.algorithms import expand_derivatives
from ufl.core.base_form_operator import BaseFormOperator

from hdsa_fe.errors import InputError
from hdsa_fe.fom.forms.analysis import degree, nodes, terminals
from hdsa_fe.fom.forms.quadrature import with_fixed_quadrature
from hdsa_fe.linalg.arrays import Array
from hdsa_fe.linalg.petsc import PETSc
from hdsa_fe.spaces.finite_elements import get_row, set_row


def _derivative(form: Any, function: Any, direction: Any) -> Any:
    return expand_derivatives(ufl.derivative(form, function, direction))


def _is_zero(item: Any) -> bool:
    return item.empty() if isinstance(item, ufl.Form) else isinstance(item, ufl.classes.Zero | ufl.ZeroBaseForm)


class _Variable:
    """A function in the form: the state itself, or an expression of the state interpolated into another space."""

    def __init__(self, function: Any) -> None:
        self.function, self.space = function, function.function_space()
        self.change = fd.Function(self.space)

    def assemble(self, form: Any) -> Any:
        """Assemble a form whose test function is on this variable's space."""
        return fd.Cofunction(self.space.dual()) if _is_zero(form) else fd.assemble(form)


class _Interpolated(_Variable):
    """Firedrake loses the second derivative of a form through an interpolation, so the chain rule is applied here."""

    def __init__(self, operator: Any, state: _Variable) -> None:
        super().__init__(fd.Function(operator.ufl_function_space()))
        (self.operand,), self.state = operator.ufl_operands, state
        self.tangent = _derivative(self.operand, state.function, state.change)
        self.slope = _derivative(self.operand, state.function, fd.TestFunction(state.space))
        self.bending = _derivative(self.slope, state.function, state.change)

    def transposed(self, expression: Any, dual: Any) -> Array | float:
        """Return the row of a dual's action on the interpolant of an expression with a test function."""
        return 0.0 if _is_zero(expression) else get_row(fd.assemble(fd.interpolate(expression, dual)))


class Integral:
    """A functional at the present values of its state and time. All methods are collective.

    Attributes
    ----------
    quadratic
        Whether its Hessian depends on neither the state nor the time.
    has_matrix
        Whether `matrix` can assemble that Hessian.
    """

    def __init__(self, form: Any, state: Any, time: Any) -> None:
        if not isinstance(form, ufl.Form) or form.arguments() or state not in set(nodes(form)):
            raise InputError("the objective must be an integral that depends on the state, with no test function")
        self._state = _Variable(state)
        operators = [node for node in dict.fromkeys(nodes(form)) if isinstance(node, BaseFormOperator)]
        self._inner = []
        for operator in operators:
            inside = list(ufl.corealg.traversal.unique_post_traversal(operator))[:-1]
            if state not in inside:
                continue
            if not isinstance(operator, ufl.Interpolate) or any(isinstance(node, BaseFormOperator) for node in inside):
                raise InputError("the objective cannot differentiate an external operator or a nested interpolation")
            self._inner.append(_Interpolated(operator, self._state))
            form = ufl.replace(form, {operator: self._inner[-1].function})
        self._form, variables = with_fixed_quadrature(form), [self._state, *self._inner]
        self._slopes = [_derivative(self._form, each.function, fd.TestFunction(each.space)) for each in variables]
        self._curvatures = [self._along_changes(slope, variables) for slope in self._slopes]

        inner = [each.operand**2 * fd.dx(state.function_space().mesh().unique()) for each in self._inner]
        polynomial = degree(self._form, [each.function for each in variables]) <= 2
        polynomial &= all(degree(square, [state]) <= 2 and time not in terminals(square) for square in inner)
        self.quadratic = polynomial and not any(time in terminals(each) for each in self._curvatures)
        self.has_matrix = not self._inner and not _is_zero(self._curvatures[0])

    @staticmethod
    def _along_changes(slope: Any, variables: list[_Variable]) -> Any:
        if _is_zero(slope):
            return slope
        terms = [_derivative(slope, each.function, each.change) for each in variables]
        return ufl.Form([integral for term in terms if not _is_zero(term) for integral in term.integrals()])

    def _interpolate(self) -> None:
        for each in self._inner:
            each.function.interpolate(each.operand)

    def value(self) -> float:
        """Return the functional."""
        self._interpolate()
        return float(fd.assemble(self._form))

    def _pulled_back(self, forms: list[Any]) -> Array:
        """Assemble one form for each variable, and carry them all to the state."""
        row = get_row(self._state.assemble(forms[0]))
        for each, form in zip(self._inner, forms[1:], strict=True):
            row += each.transposed(each.slope, each.assemble(form))
        return row

    def slope(self) -> Array:
        """Return the (local_size,) dual gradient."""
        self._interpolate()
        return self._pulled_back(self._slopes)

    def curvature(self, change: Array) -> Array:
        """Return the Hessian's action on a (local_size,) row."""
        self._interpolate()
        set_row(self._state.change, change)
        for each in self._inner:
            each.change.interpolate(each.tangent)
        row = self._pulled_back(self._curvatures)
        for each, slope in zip(self._inner, self._slopes[1:], strict=True):
            if not _is_zero(each.bending):
                row += each.transposed(each.bending, each.assemble(slope))
        return row

    def matrix(self) -> PETSc.Mat:
        """Return the Hessian."""
        return fd.assemble(fd.derivative(self._slopes[0], self._state.function), mat_type="aij").petscmat
