"""Projecting the terms that are at most quadratic onto small tensors, once for each set of parameters."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sparse

from hdsa_fe.linalg.arrays import Array
from hdsa_fe.linalg.operators import total
from hdsa_fe.rom.projection.integrands import Evaluated
from hdsa_fe.rom.projection.monomials import Monomial, is_tensor
from hdsa_fe.rom.projection.scalars import INPUTS, TEST, Jet, Number, Part
from hdsa_fe.rom.projection.terms import Place, TensorTerm

#: Terms are sampled instead if their tensors have more entries than the first, or take more products than the second.
MOST_ENTRIES, MOST_PRODUCTS = 2**22, 1e12
#: A coefficient's expansion in time leaves out this fraction of its squares.
TIME_ENERGY = 1e-15


class _Group(NamedTuple):
    """What the terms of one tensor share. The first place is that of the equations."""

    places: tuple[Place, ...]
    factor: Any
    timed: bool


def _jets(term: Monomial, evaluated: Evaluated) -> list[Jet]:
    """Return a term's jets, that of the test function first."""
    return sorted(evaluated.integrand.symbols.meanings[symbol] for symbol in term.jets)  # type: ignore[misc]


def _coefficient(term: Monomial, evaluated: Evaluated, chosen: Array) -> Array:
    """Return a term's (steps or 1, chosen points) coefficient."""
    formula, meanings = evaluated.integrand.formula(term.coefficient)
    (values,) = formula([evaluated.value(meaning, chosen) for meaning in meanings])
    return values * np.ones((1, len(chosen)))


def _profiles(terms: list[Monomial], evaluated: Evaluated, steps: int) -> Array:
    """Return (count, steps) orthonormal functions of time that span the terms' coefficients at every point."""
    gram = np.zeros((steps, steps))
    for term in terms:
        pieces = (_coefficient(term, evaluated, chosen) for chosen in evaluated.pieces(steps))
        own = total(sum((values @ values.T for values in pieces), 0 * gram), evaluated.comm)
        gram += own / (np.trace(own) or 1.0)
    values, vectors = np.linalg.eigh(gram)
    return vectors[:, values > TIME_ENERGY * values.sum()].T


def _tensor(jets: list[Jet], weights: Array, evaluated: Evaluated) -> Array:
    """Return this rank's sum over the points of the weights times the outer product of the jets' modes."""
    (matrix, modes), *others = map(evaluated.factors, jets)
    if not others:
        return (matrix.T @ weights) @ modes
    if len(others) == 1:
        return modes.T @ ((matrix.T @ sparse.diags(weights) @ others[0][0]) @ others[0][1])
    (first, first_modes), (second, second_modes) = others
    pattern, entries = _products(first, second)
    tensor = np.empty((modes.shape[1], first_modes.shape[1], second_modes.shape[1]))
    for layer, mode in zip(tensor, modes.T, strict=True):
        pattern.data = entries @ (weights * (matrix @ mode))
        layer[:] = first_modes.T @ (pattern @ second_modes)
    return tensor


def _products(first: Any, second: Any) -> tuple[Any, Any]:
    """Return the pattern of firstᵀ diag(w) second, and the sparse matrix that gives its entries from w."""
    left = first.tocoo()
    counts = np.diff(second.indptr)[left.row]
    owners = np.repeat(np.arange(left.nnz), counts)
    partners = second.indptr[left.row[owners]] + np.arange(len(owners)) - np.repeat(np.cumsum(counts) - counts, counts)
    width = max(second.shape[1], 1)
    keys, places = np.unique(left.col[owners].astype(np.int64) * width + second.indices[partners], return_inverse=True)
    pattern = sparse.csr_matrix((np.ones(len(keys)), np.divmod(keys, width)), shape=(first.shape[1], second.shape[1]))
    values = left.data[owners] * second.data[partners]
    return pattern, sparse.csr_matrix((values, (places, left.row[owners])), shape=(len(keys), first.shape[0]))


def _tensors(terms: list[Monomial], evaluated: Evaluated, profiles: Array) -> Array:
    """Return one tensor for each profile."""
    result: Any = 0
    for term in terms:
        pieces = [profiles @ _coefficient(term, evaluated, chosen) for chosen in evaluated.pieces(profiles.shape[1])]
        coefficients = np.hstack([np.empty((len(profiles), 0)), *pieces])
        jets, (earlier, tensors) = _jets(term, evaluated), evaluated.kept.get(term, (None, None))
        # A `Field`'s modes change with the parameters, and the state's do not.
        if earlier != (key := hash(coefficients.tobytes())) or any(jet.slot == INPUTS for jet in jets):
            tensors = np.array([_tensor(jets, row * evaluated.weights, evaluated) for row in coefficients])
            evaluated.kept[term] = key, tensors
        result = result + tensors
    return total(result, evaluated.comm)


def constant_term(rows: Place, values: Array, factor: Any, evaluated: Evaluated) -> TensorTerm:
    """Return the term factor · values."""
    return _term(_Group((rows,), factor, False), values, np.ones(1), evaluated)


def _term(group: _Group, tensor: Array, profile: Array, evaluated: Evaluated) -> TensorTerm:
    integrand = evaluated.integrand
    kernel = integrand.kernel(group.factor * integrand.symbols.symbol(Jet(TEST, 0, Part(0, (), ""))))
    numbers = [evaluated.value(meaning, np.empty(0))[:, 0] for meaning in kernel.others]
    return TensorTerm(group.places[0], group.places[1:], tensor, kernel, numbers, profile)


def tensor_terms(evaluated: Evaluated, steps: int) -> tuple[list[TensorTerm], list[Monomial]]:
    """Return the terms that tensors hold, and the monomials that are left. Collective."""
    integrand, left = evaluated.integrand, []
    groups: dict[_Group, list[Monomial]] = {}
    for term in integrand.monomials:
        if not is_tensor(term, integrand.symbols):
            left.append(term)
            continue
        timed = any(isinstance(each, Number) and each.ticks for each in integrand.formula(term.coefficient)[1])
        groups.setdefault(_Group(tuple(map(evaluated.place, _jets(term, evaluated))), term.factor, timed), []).append(
            term
        )
    found = []
    for group, terms in groups.items():
        entries = math.prod(place.stop - place.start for place in group.places)
        if group.timed and steps**2 * integrand.size * len(terms) > MOST_PRODUCTS:
            left += terms
            continue
        profiles = _profiles(terms, evaluated, steps) if group.timed else np.ones((1, 1))
        products = entries * len(profiles) * len(terms) * integrand.size if len(group.places) == 3 else 0
        if entries * len(profiles) > MOST_ENTRIES or products > MOST_PRODUCTS:
            left += terms
        elif len(profiles):
            pairs = zip(_tensors(terms, evaluated, profiles), profiles, strict=True)
            found += [_term(group, tensor, profile, evaluated) for tensor, profile in pairs]
    return found, left
