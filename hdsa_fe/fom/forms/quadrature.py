"""One quadrature rule for a form and all its derivatives.

Firedrake estimates a rule for each form anew. Where no rule is exact, the derivative that it assembles is then not
quite that of the form that it assembles, and gradients are wrong by the quadrature error.
"""

from __future__ import annotations

import math
from collections import defaultdict
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from firedrake.formmanipulation import split_form
from tsfc.ufl_utils import compute_form_data

from hdsa_fe.fom.forms.analysis import degree, is_zero, nodes


def with_fixed_quadrature(form: Any) -> Any:
    """Return a functional or residual that names the rules which Firedrake would choose for it."""
    if isinstance(form, ufl.FormSum):
        parts = zip(form.components(), form.weights(), strict=True)
        return ufl.FormSum(*((with_fixed_quadrature(part), weight) for part, weight in parts))
    chosen = fd.parameters["form_compiler"].get("quadrature_degree", "auto")
    if not isinstance(form, ufl.Form) or chosen != "auto" or form.base_form_operators():
        return form
    return ufl.Form([integral for group in _groups(form) for integral in _fixed(group)])


def named_rules(form: Any) -> list[Any]:
    """Return one integral for each region and rule of a form from `with_fixed_quadrature`, with its degree named."""
    found = []
    for group in _groups(form):
        first = group.integrals()[0]
        metadata = dict(first.metadata())
        if "quadrature_degree" not in metadata:
            chosen = fd.parameters["form_compiler"].get("quadrature_degree", "auto")
            metadata["quadrature_degree"] = _estimate(group) if chosen == "auto" else chosen
        found.append(first.reconstruct(sum(each.integrand() for each in group.integrals()), metadata=metadata))
    return found


def _groups(form: Any) -> list[Any]:
    """Split a form into the parts to which Firedrake gives one rule each."""
    groups = defaultdict(list)
    for integral in form.integrals():
        place = integral.integral_type(), integral.ufl_domain(), integral.subdomain_id()
        groups[*place, str(sorted(integral.metadata().items()))].append(integral)
    return [ufl.Form(group) for group in groups.values()]


def _is_exact(form: Any) -> bool:
    """Tell whether the integrands are polynomials in each cell, so that the estimated rule makes no error."""
    varying = {node for node in nodes(form) if isinstance(node, fd.Function | ufl.SpatialCoordinate)}
    affine = all(domain.is_piecewise_linear_simplex_domain() for domain in form.ufl_domains())
    return affine and math.isfinite(degree(form, varying))


def _estimate(form: Any) -> Any:
    """Return the degree, which is a pair on extruded cells."""
    integrals = [integral for data in compute_form_data(form).integral_data for integral in data.integrals]
    degrees = [integral.metadata()["estimated_polynomial_degree"] for integral in integrals] or [0]
    highest = np.max(np.broadcast_arrays(*degrees), axis=0)
    return tuple(highest.tolist()) if highest.ndim else int(highest)


def _fixed(form: Any) -> list[Any]:
    metadata = form.integrals()[0].metadata()
    if {"quadrature_degree", "quadrature_rule"} & set(metadata) or _is_exact(form):
        return list(form.integrals())
    # Each equation of a mixed problem has a rule of its own.
    blocks: dict[Any, list[int]] = defaultdict(list)
    for indices, block in split_form(form):
        if not is_zero(block):
            blocks[_estimate(block)] += indices
    integrals = []
    for order, equations in blocks.items():
        part = form if len(blocks) == 1 else _only(form, equations)
        integrals += [each.reconstruct(metadata=metadata | {"quadrature_degree": order}) for each in part.integrals()]
    return integrals


def _only(form: Any, equations: list[int]) -> Any:
    """Return the residual with all other equations set to zero."""
    (test,) = form.arguments()
    sizes = [part.value_size for part in test.function_space()]
    owners = np.repeat(np.arange(len(sizes)), sizes)
    kept = ufl.as_vector([test[entry] if owner in equations else 0 for entry, owner in enumerate(owners.tolist())])
    return ufl.replace(form, {test: kept})
