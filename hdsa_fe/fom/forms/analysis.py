"""What a UFL form depends on, and how. The answers come from its structure: a derivative would miss every switch."""

from __future__ import annotations

import math
from collections.abc import Collection, Iterator
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from mpi4py import MPI
from ufl import classes
from ufl.algorithms import expand_derivatives, expand_indices, map_integrands
from ufl.corealg.traversal import unique_post_traversal

from hdsa_fe.linalg.arrays import Array
from hdsa_fe.linalg.internals import with_operands

#: Operators that are linear in all their operands together.
LINEAR = (
    *(classes.Sum, classes.Indexed, classes.IndexSum, classes.ListTensor, classes.ComponentTensor, classes.Variable),
    *(classes.Grad, classes.Restricted, classes.Conj, classes.Real, classes.CellAvg, classes.FacetAvg),
)


def integrands(form: Any) -> list[Any]:
    """Return the integrands of a form, or of a sum of forms and assembled loads. An expression is its own."""
    if isinstance(form, classes.Expr):
        return [form]
    if isinstance(form, ufl.FormSum):
        return [integrand for part in form.components() for integrand in integrands(part)]
    return [integral.integrand() for integral in form.integrals()] if isinstance(form, ufl.Form) else []


def is_zero(form: Any) -> bool:
    """Tell whether UFL has simplified a form or an expression away."""
    return form.empty() if isinstance(form, ufl.Form) else isinstance(form, classes.Zero | ufl.ZeroBaseForm)


def nodes(form: Any) -> Iterator[Any]:
    """Yield the parts of a form's integrands, each after its operands."""
    for integrand in integrands(form):
        yield from unique_post_traversal(integrand)


def terminals(form: Any) -> set[Any]:
    """Return the coefficients and constants that a form depends on once its derivatives are expanded."""
    return {node for node in nodes(expand_derivatives(form)) if isinstance(node, fd.Function | fd.Constant)}


def _degree_of(node: Any, operands: list[float]) -> float:
    if not any(operands):
        return 0
    if isinstance(node, LINEAR):
        return max(operands)
    if isinstance(node, classes.Product):
        return sum(operands)
    if isinstance(node, classes.Division) and operands[1] == 0:
        return operands[0]
    if isinstance(node, classes.Conditional) and operands[0] == 0:
        return max(operands)
    if isinstance(node, classes.Power) and isinstance(exponent := node.ufl_operands[1], classes.ScalarValue):
        return operands[0] * float(exponent) if float(exponent) > 0 and float(exponent).is_integer() else math.inf
    return math.inf


def _degrees(form: Any, variables: Collection[Any]) -> dict[Any, float]:
    found: dict[Any, float] = {}
    for node in nodes(form):
        found[node] = 1 if node in variables else _degree_of(node, [found[operand] for operand in node.ufl_operands])
    return found


def degree(form: Any, variables: Collection[Any]) -> float:
    """Return a bound on a form's degree as a polynomial in some of its terminals together; infinity if it is none."""
    if not all(isinstance(part, ufl.Form | fd.Cofunction | classes.Expr) for part, _ in summands(form)):
        return math.inf
    expanded = expand_derivatives(form)
    found = _degrees(expanded, set(variables))
    return max((found[integrand] for integrand in integrands(expanded)), default=0)


def crosses_facets(form: Any) -> bool:
    """Tell whether a form has an integral over the facets between cells."""
    parts = (part for part, _ in summands(form) if isinstance(part, ufl.Form))
    return any(each.integral_type().startswith("interior_facet") for part in parts for each in part.integrals())


def summands(form: Any) -> list[tuple[Any, Any]]:
    """Return the forms and assembled loads in a sum of them, each with its factor."""
    return list(zip(form.components(), form.weights(), strict=True)) if isinstance(form, ufl.FormSum) else [(form, 1)]


def switches(form: Any, variables: Collection[Any]) -> list[Any]:
    """Return the conditions and signs in a form that depend on some of its terminals. The form may jump with them."""
    found = _degrees(form, set(variables))
    return [node for node, order in found.items() if order and isinstance(node, classes.Condition)]


def with_lagged_switches(form: Any, earlier: dict[Any, Any]) -> Any:
    """Return the form with its conditions evaluated at other functions; `earlier` maps each variable to its own."""
    expanded = expand_derivatives(form)

    def lag(integrand: Any) -> Any:
        rebuilt: dict[Any, Any] = {}
        for node in unique_post_traversal(integrand):
            operands = [rebuilt[operand] for operand in node.ufl_operands]
            if isinstance(node, classes.Condition):
                operands = [ufl.replace(operand, earlier) for operand in operands]
            rebuilt[node] = with_operands(node, operands) if operands else node
        return rebuilt[integrand]

    return map_integrands.map_integrands(lag, expanded)


def components_used(form: Any, function: Any) -> set[tuple[int, ...]]:
    """Return the components of a function that a form depends on."""
    probe = fd.Function(function.function_space())
    slope = expand_derivatives(fd.derivative(form, function, probe))
    if not function.ufl_shape:
        return {()} if probe in terminals(slope) else set()
    used = set()
    for node in nodes(expand_indices(slope)):
        if isinstance(node, classes.Indexed):
            operand, indices = node.ufl_operands
            while isinstance(operand, classes.Grad | classes.Restricted):
                (operand,) = operand.ufl_operands
            if operand == probe:
                used.add(tuple(map(int, indices))[: len(function.ufl_shape)])
    return used


def data_of(form: Any, skipped: Collection[Any] = ()) -> list[Any]:
    """Return a form's constants, functions and assembled loads, in the order in which they were made."""
    found = {node for node in nodes(form) if isinstance(node, fd.Function | fd.Constant)} - set(skipped)
    loads = [part for part, _ in summands(form) if isinstance(part, fd.Cofunction)]
    return sorted(found, key=lambda item: (isinstance(item, fd.Constant), item.count())) + loads


def local_values(form: Any, skipped: Collection[Any] = ()) -> bytes:
    """Return this rank's values of `data_of`, to see whether they change. Collective."""
    return b"".join(np.asarray(part.data_ro).tobytes() for item in data_of(form, skipped) for part in item.dat)


class Watch:
    """Tells whether all that a form assembles from, apart from some of its terminals, is still the same."""

    def __init__(self, form: Any, comm: MPI.Comm, skipped: Collection[Any] = ()) -> None:
        parts = [part for part, _ in summands(form) if not isinstance(part, fd.Cofunction)]
        self._is_opaque = not all(isinstance(part, ufl.Form) and not part.base_form_operators() for part in parts)
        meshes = [] if self._is_opaque else [mesh for part in parts for mesh in part.ufl_domains()]
        factors = [each for _, factor in summands(form) for each in data_of(factor)]
        self._data = [*data_of(form, skipped), *factors, *(mesh.coordinates for mesh in dict.fromkeys(meshes))]
        self._comm = comm
        self._seen: list[Array] | None = None

    def has_changed(self) -> bool:
        """Tell whether that has changed since the last call. Collective."""
        values = [np.asarray(part.data_ro) for item in self._data for part in item.dat]
        is_same = self._seen is not None and not self._is_opaque and all(map(np.array_equal, values, self._seen))
        if not is_same:
            self._seen = [each.copy() for each in values]
        return not self._comm.allreduce(is_same, op=MPI.LAND)
