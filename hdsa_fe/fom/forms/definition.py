"""The identity of a UFL model, from its forms and from what they assemble to."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import firedrake as fd
import numpy as np
import ufl
from mpi4py import MPI

from hdsa_fe.fom.base import Identity
from hdsa_fe.fom.forms.analysis import data_of, nodes, terminals
from hdsa_fe.linalg.arrays import Array, digest
from hdsa_fe.linalg.operators import largest, summary, total
from hdsa_fe.linalg.options import affecting_results
from hdsa_fe.spaces.decisions import DecisionSpace
from hdsa_fe.spaces.finite_elements import get_row, is_nodal
from hdsa_fe.spaces.states import StateSpace


class Definition(NamedTuple):
    """A model's discrete equations, at the parameters that were last set.

    Attributes
    ----------
    forms
        As the user wrote them.
    variables
        The functions and constants in them that a run sets itself.
    probe : callable (state, inputs) -> list of rows
        Assembles each form there.
    start : callable (inputs) -> row
        The initial state, or the guess.
    boundaries
        The Dirichlet values at each time, with NaN elsewhere.
    decisions
    steps
        The substeps, θ, and the scheme unless it is the θ rule; None for a steady model.
    options
        The solver options that the user chose.
    """

    forms: Sequence[Any]
    variables: Sequence[Any]
    probe: Callable[[Array, Array], list[Array]]
    start: Callable[[Array], Array]
    boundaries: Callable[[], Any]
    decisions: DecisionSpace
    steps: tuple[Any, ...] | None
    options: Mapping[str, Any]


def described_values(item: Any, comm: MPI.Comm) -> Any:
    """Describe a constant exactly, and a function by moments of its entries, whose order changes with the ranks."""
    if isinstance(item, fd.Constant) or item.ufl_element().family() == "Real":
        return item.dat.data_ro.ravel().tolist()
    row = np.nan_to_num(get_row(item))
    if not is_nodal(item.function_space()):
        row = np.abs(row)  # their signs follow the orientation of the facets
    size = largest(row, comm) or 1.0
    moments = total([np.sum(np.exp(power * row / size)) for power in (1, -2)], comm)
    return [f"{np.pi * value:.8e}" for value in (size, *moments)]


def _label(node: Any, data: list[Any]) -> Any:
    """Describe one node of an expression, without the numbers that UFL gives to whatever it makes."""
    if isinstance(node, ufl.classes.MultiIndex):
        return [int(index) if isinstance(index, ufl.classes.FixedIndex) else None for index in node]
    if isinstance(node, ufl.classes.ScalarValue):
        return float(node)
    if isinstance(node, fd.Function | fd.Constant):
        return data.index(node), node.ufl_shape, isinstance(node, fd.Function) and repr(node.ufl_element())
    return type(node).__name__


def described_structure(form: Any) -> Any:
    """Describe a form. Its signature would not do: UFL orders sums and products by what their constants held."""
    if isinstance(form, ufl.FormSum):
        return [described_structure(part) for part in form.components()], str(form.weights())
    if not isinstance(form, ufl.Form):
        return type(form).__name__
    data = data_of(form)
    hashes: dict[Any, str] = {}
    for node in nodes(form):
        operands = [hashes[operand] for operand in node.ufl_operands]
        unordered = isinstance(node, ufl.classes.Sum | ufl.classes.Product | ufl.classes.Inner)
        is_conjugate = isinstance(node, ufl.classes.Conj)
        hashes[node] = (
            operands[0] if is_conjugate else digest(_label(node, data), sorted(operands) if unordered else operands)
        )
    return sorted(
        digest(hashes[each.integrand()], each.integral_type(), each.subdomain_id(), _rule(each.metadata()))
        for each in form.integrals()
    )


def _rule(metadata: Mapping[str, Any]) -> Any:
    """Describe a quadrature rule; one that is an object counts by its weights."""
    return {name: np.asarray(getattr(value, "weights", str(value))).tolist() for name, value in metadata.items()}


def describe_form(form: Any, skipped: Sequence[Any], comm: MPI.Comm) -> str:
    """Return a hash of a form's structure and data, but for a rearrangement of a function's values. Collective."""
    return digest(described_structure(form), [described_values(item, comm) for item in data_of(form, skipped)])


def describe(definition: Definition, space: StateSpace) -> Identity:
    """Return the parts of a model's identity. Collective.

    The forms' structure and data show every change but a rearrangement of a function's values. Their residuals at
    an irregular state show that.
    """
    weights, comm = space.irregular(), space.comm

    def described(row: Array) -> list[str]:
        """The entries of H(div) and H(curl) mix as the ranks change. Only a dual's product with a function stays."""
        return [
            summary(row[part], weights[part], comm)
            if field.is_nodal
            else f"{np.pi * total(np.nan_to_num(row[part]) @ weights[part], comm):.7e}"
            for field, part in space.parts()
        ]

    def of_function(row: Array) -> list[str]:
        return described(np.where(at_nodes, row, space.apply_mass(np.nan_to_num(row)[None])[0]))

    # The inputs must not follow the bounds, which change no run.
    inputs = 0.3 + 0.4 * np.sin(np.arange(1.0, definition.decisions.inputs + 1)) ** 2
    at_nodes = np.repeat([field.is_nodal for field in space.fields], [part.stop - part.start for part in space.slices])
    start = definition.start(inputs)
    residuals = [
        described(row)
        for state in (space.ones() + 0.1 * weights, 0 * weights)
        for row in definition.probe(state, inputs)
    ]
    data = [described_values(item, comm) for form in definition.forms for item in data_of(form, definition.variables)]
    # An entry whose sign follows its facet is marked by a number whose sign does too.
    marks = np.where(at_nodes, 1.0, weights)
    boundaries = [(of_function(marks * np.isnan(row)), of_function(row)) for row in definition.boundaries()]
    parts = {
        "equations": [described_structure(form) for form in definition.forms],
        "coefficients": (data, residuals),
        "boundary conditions": boundaries,
        "initial state": of_function(start),
        "time steps": definition.steps,
        "solver options": affecting_results(definition.options),
    }
    return Identity({name: digest(part) for name, part in parts.items()})


def former_key(definition: Definition, space: StateSpace, decisions: DecisionSpace, given: Mapping[str, Any]) -> str:
    """Return the key of the stored runs that record no identity. Never change it: it is part of format 1.

    It is blind to signs and to where a field is held at zero.
    """
    former = space.former()
    generator = np.random.default_rng(0)
    probe = np.hstack([field.layout.normal(1, generator)[0] for field in former.fields])
    inputs = (0.3 * decisions.low + 0.7 * decisions.high)[: decisions.inputs]
    start = definition.start(inputs)
    boundaries = list(definition.boundaries())
    residuals = definition.probe(1 + 0.1 * np.tanh(probe), inputs)
    if definition.steps is None:
        rows = [*residuals, *boundaries, start]
    else:
        substeps, theta = definition.steps[:2]
        rows = [start, np.full(len(probe), substeps + theta / 2), *boundaries, *residuals]
    sums = total([np.nansum((row * (2 + np.tanh(probe))) ** 2) for row in rows], space.comm)
    constants = [
        sorted(item.dat.data_ro.ravel().tolist() for item in terminals(form) if isinstance(item, fd.Constant))
        for form in definition.forms
    ]
    options = {"snes_rtol": 1e-10, "snes_atol": 1e-13, "ksp_rtol": 1e-12, "mat_type": "aij"}
    if not {"ksp_type", "pc_type"} & set(given):
        options |= {"ksp_type": "preonly", "pc_type": "lu"}
    options = {name: value for name, value in (options | dict(given)).items() if not name.startswith("pc_factor")}
    grid = former.fingerprint(), space.times, decisions.knots
    signatures = [form.signature() if isinstance(form, ufl.Form) else "" for form in definition.forms]
    return digest(signatures, [f"{value:.10e}" for value in sums], constants, grid, options)
