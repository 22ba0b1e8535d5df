"""Every use of a name that Firedrake, TSFC or UFL do not promise to keep. After an upgrade, look here first."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import firedrake as fd
from firedrake.assemble import OneFormAssembler, get_assembler
from firedrake.formmanipulation import split_form
from tsfc.ufl_utils import compute_form_data


def vector_assembler(form: Any, result: Any) -> Callable[[], Any]:
    """Return a function that assembles a linear form, into a given cofunction if it can, and returns what it made."""
    assembler = get_assembler(form)
    if not isinstance(assembler, OneFormAssembler) or not hasattr(assembler, "execute_parloops"):
        return partial(assembler.assemble, tensor=result)

    # `assemble` would build the dual space anew to check the result's, which can take as long as the kernels.
    def assemble() -> Any:
        result.dat.zero()
        assembler.execute_parloops(result)
        return result

    return assemble


def matrix_assembler(form: Any) -> Any:
    """Return what can `allocate()` a bilinear form's sparse matrix, and `assemble(tensor=)` into it."""
    return get_assembler(form, mat_type="aij")


def interpolate_least(target: Any, expression: Any) -> None:
    """Lower each entry of a function to the least value that the cells around its node give an expression."""
    fd.assemble(fd.interpolate(expression, target.function_space(), access=fd.op2.MIN), tensor=target)


def equations_in(form: Any) -> list[tuple[tuple[int, ...], Any]]:
    """Return the parts of a form that Firedrake compiles one by one, each with the numbers of its fields."""
    return list(split_form(form))


def estimated_degrees(form: Any) -> list[Any]:
    """Return the polynomial degrees that the form compiler finds in a form's integrals."""
    integrals = [integral for data in compute_form_data(form).integral_data for integral in data.integrals]
    return [integral.metadata()["estimated_polynomial_degree"] for integral in integrals]


def written_value(condition: Any) -> Any:
    """Return a Dirichlet condition's value as the user gave it."""
    return condition._original_arg


def fixed_nodes(condition: Any) -> Any:
    """Return the subset of its space's nodes on which a Dirichlet condition holds."""
    return condition.node_set


def sub_indices(condition: Any) -> tuple[int, ...]:
    """Return the arguments of `sub` that lead from the whole function space to a condition's."""
    return condition._indices


def boundary_equation(condition: Any) -> Any:
    """Return the part of an `EquationBC` that has its residual `f`, its unknown `u`, its place and its own `bcs`."""
    return condition.extract_form("F")


def with_operands(node: Any, operands: list[Any]) -> Any:
    """Return the same UFL operator on other operands."""
    return node._ufl_expr_reconstruct_(*operands)


def reclaim(solver: Any) -> None:
    """Let a Firedrake solver that needs the mesh solve again, after others may have solved on its function space.

    They share one DM. Multigrid would otherwise call back into the last of them, which may have been destroyed.
    """
    solver.snes.setUpMatrices()
