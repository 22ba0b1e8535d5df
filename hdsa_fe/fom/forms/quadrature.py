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

from hdsa_fe.errors import InputError
from hdsa_fe.fom.forms.analysis import degree, is_zero, nodes
from hdsa_fe.linalg.internals import equations_in, estimated_degrees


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
            metadata |= _rule(group) if chosen == "auto" else {"quadrature_degree": chosen}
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


def _tabulated(form: Any) -> list[Any]:
    """Return the elements of a form's coefficients that exist only at the points of a rule."""
    elements = [each.ufl_element() for each in form.coefficients()]
    parts = [part for each in elements for part in each.sub_elements or [each]]
    return [part for part in parts if part.family() in ("Quadrature", "Boundary Quadrature")]


def _rule(form: Any) -> dict[str, Any]:
    """Return the metadata of the rule that Firedrake chooses. The degree is a pair on extruded cells."""
    if rules := {(each.degree(), each.quadrature_scheme() or "default") for each in _tabulated(form)}:
        if len(rules) > 1:
            raise InputError("an integral has coefficients on different quadrature rules")
        ((order, scheme),) = rules
        return {"quadrature_degree": order} | ({} if scheme == "default" else {"quadrature_rule": scheme})
    given = dict(fd.parameters["form_compiler"]) | form.integrals()[0].metadata()
    highest = np.max(np.broadcast_arrays(*(estimated_degrees(form) or [0])), axis=0)
    highest = np.minimum(highest, given.get("max_quadrature_degree", highest))
    return {"quadrature_degree": tuple(highest.tolist()) if highest.ndim else int(highest)}


def _fixed(form: Any) -> list[Any]:
    metadata = form.integrals()[0].metadata()
    is_named = "quadrature_degree" in metadata or not isinstance(metadata.get("quadrature_rule", ""), str)
    is_plain = not ({"quadrature_rule", "max_quadrature_degree"} & set(metadata) or _tabulated(form))
    if is_named or (is_plain and _is_exact(form)):
        return list(form.integrals())
    # Each equation of a mixed problem has a rule of its own.
    blocks: dict[Any, list[int]] = defaultdict(list)
    for indices, block in equations_in(form):
        if not is_zero(block):
            blocks[tuple(_rule(block).items())] += indices
    integrals = []
    for rule, equations in blocks.items():
        part = form if len(blocks) == 1 else _only(form, equations)
        integrals += [each.reconstruct(metadata=metadata | dict(rule)) for each in part.integrals()]
    return integrals


def _only(form: Any, equations: list[int]) -> Any:
    """Return the residual with all other equations set to zero."""
    (test,) = form.arguments()
    sizes = [part.value_size for part in test.function_space()]
    owners = np.repeat(np.arange(len(sizes)), sizes)
    kept = ufl.as_vector([test[entry] if owner in equations else 0 for entry, owner in enumerate(owners.tolist())])
    return ufl.replace(form, {test: kept})
