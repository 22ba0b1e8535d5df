"""What a UFL form depends on."""

from __future__ import annotations

from typing import Any

import firedrake as fd
import ufl


def terminals(form: Any) -> set[Any]:
    """Return the coefficients and constants that a form depends on once its derivatives are expanded."""
    expanded = ufl.algorithms.expand_derivatives(form)
    return {*expanded.coefficients(), *ufl.algorithms.extract_type(expanded, fd.Constant)}
