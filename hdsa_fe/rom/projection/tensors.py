"""Projecting the terms that are at most quadratic onto small tensors. A grown basis needs only the new part."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from itertools import product
from typing import Any

import numpy as np
import scipy.sparse as sparse

from hdsa_fe.linalg.accuracy import in_single
from hdsa_fe.linalg.arrays import Array
from hdsa_fe.linalg.operators import total
from hdsa_fe.rom.pieces import Piece, marks_of
from hdsa_fe.rom.projection.integrands import ALL, Evaluated
from hdsa_fe.rom.projection.monomials import Group, Monomial
from hdsa_fe.rom.projection.scalars import INPUTS, UNIT, Jet

#: Terms are sampled instead if their tensors have more entries than the first, or take more products than the second.
MOST_ENTRIES, MOST_PRODUCTS = 2**22, 1e12
#: A coefficient's expansion in time leaves out this fraction of its squares.
TIME_ENERGY = 1e-15
#: A group's sparse operators are kept for later bases if they are at most this many.
KEPT_OPERATORS = 8
#: A sparse matrix is applied to this many modes at a time.
PANEL = 32


def coefficient(term: Monomial, evaluated: Evaluated, chosen: Array | slice = ALL, step: int | None = None) -> Array:
    """Return a term's (steps or 1, chosen points) coefficient, or that of one step."""
    formula, meanings = evaluated.integrand.formula(term.coefficient)
    values = [evaluated.value(meaning, chosen) for meaning in meanings]
    (found,) = formula([each if step is None or len(each) == 1 else each[[step]] for each in values])
    return found * np.ones((1, len(evaluated.weights[chosen])))


def _profiles(group: Group, evaluated: Evaluated) -> Array:
    """Return (count, steps) orthonormal functions of time that span the terms' coefficients at every point."""
    steps = evaluated.data.steps
    gram = np.zeros((steps, steps))
    for term in group.terms:
        parts = (coefficient(term, evaluated, chosen) for chosen in evaluated.parts(steps))
        own = total(sum((values @ values.T for values in parts), 0 * gram), evaluated.comm)
        gram += own / (np.trace(own) or 1.0)
    values, vectors = np.linalg.eigh(gram)
    return vectors[:, values > TIME_ENERGY * values.sum()].T


def mesh_operator(jets: Sequence[Sequence[Jet]], coefficients: Iterable[Array], evaluated: Evaluated) -> Any:
    """Sum some terms over this rank's points, given each one's jets and its (points,) coefficient.

    Returns a vector for terms of one jet, a sparse matrix for two, and a `Cubic` for three.
    """
    weights = [values * evaluated.weights for values in coefficients]
    matrices = [[evaluated.factors(jet)[0] for jet in own] for own in jets]
    if len(jets[0]) == 3:
        return Cubic(matrices, weights)
    pairs = zip(matrices, weights, strict=True)
    if len(jets[0]) == 1:
        return sum(matrix.T @ values for (matrix,), values in pairs)
    return sparse.csr_matrix(sum(left.T @ (sparse.diags(values) @ right) for (left, right), values in pairs))


def _between(left: Array, matrix: Any, right: Array) -> Array:
    """Return left · matrix · rightᵀ. The sparse matrix is applied to the side with fewer rows."""
    if len(left) < len(right):
        return _between(right, matrix.T, left).T
    panels = (left @ (matrix @ right[start : start + PANEL].T) for start in range(0, len(right), PANEL))
    return np.hstack([np.empty((len(left), 0)), *panels])


def _ones(matrix: Any) -> Any:
    """Return a sparse matrix with ones for its stored entries, so that none cancels in a product."""
    return sparse.csr_matrix((np.ones(matrix.nnz), matrix.indices, matrix.indptr), shape=matrix.shape)


def _products(pairs: Sequence[tuple[Any, Any]]) -> tuple[Any, list[Any]]:
    """Return the pattern of Σ firstᵀ diag(w) second, and for each pair the matrix that gives its entries from w."""
    width, keys, entries = max(pairs[0][1].shape[1], 1), [], []
    for first, second in pairs:
        left = first.tocoo()
        counts = np.diff(second.indptr)[left.row]
        owners = np.repeat(np.arange(left.nnz), counts)
        within = np.arange(len(owners)) - np.repeat(np.cumsum(counts) - counts, counts)
        partners = second.indptr[left.row[owners]] + within
        keys.append(left.col[owners].astype(np.int64) * width + second.indices[partners])
        entries.append((left.data[owners] * second.data[partners], left.row[owners]))
    pattern = sparse.csr_matrix(sum(_ones(first).T @ _ones(second) for first, second in pairs))
    pattern.sort_indices()
    rows = np.repeat(np.arange(pattern.shape[0], dtype=np.int64), np.diff(pattern.indptr))
    distinct = rows * width + pattern.indices
    size = (pattern.nnz, pairs[0][0].shape[0])
    each = zip(entries, (np.searchsorted(distinct, own) for own in keys), strict=True)
    return pattern, [sparse.csr_matrix((values, (own, points)), shape=size) for (values, points), own in each]


class Cubic:
    """Terms with three jets, given each one's three sparse (points, entries) matrices and its (points,) weights."""

    def __init__(self, matrices: Sequence[Sequence[Any]], weights: Sequence[Array]) -> None:
        self._matrices, self._weights = matrices, weights
        self._layers: dict[int, tuple[Any, Any]] = {}

    def layer(self, axis: int) -> tuple[Any, Any]:
        """Return the pattern of the matrix between the other axes, and what gives its entries from a mode of this."""
        if axis not in self._layers:
            first, second = sorted({0, 1, 2} - {axis})
            pattern, entries = _products([(own[first], own[second]) for own in self._matrices])
            terms = zip(entries, self._matrices, self._weights, strict=True)
            filler = sum(spread @ (sparse.diags(weights) @ own[axis]) for spread, own, weights in terms)
            self._layers[axis] = pattern, sparse.csr_matrix(filler)
        return self._layers[axis]

    def projected(self, modes: Sequence[Array], is_single: bool) -> Array:
        """Return the tensor. Each mode of the shortest axis gives one sparse matrix."""
        axis = int(np.argmin(list(map(len, modes))))
        wide, narrow = sorted({0, 1, 2} - {axis}, key=lambda each: -len(modes[each]))
        pattern, filler = self.layer(axis)
        pattern = pattern if wide < narrow else pattern.T  # the transpose keeps the entries in their order
        converted = in_single if is_single else lambda values: (np.ascontiguousarray(values), 1.0)
        rows, row_unit = converted(modes[wide])
        columns, column_unit = converted(modes[narrow].T)
        tensor = np.empty([len(modes[each]) for each in (axis, wide, narrow)])
        for layer, mode in zip(tensor, modes[axis], strict=True):
            pattern.data, unit = converted(filler @ mode)
            layer[:] = rows @ (pattern @ columns)
            layer *= unit * row_unit * column_unit
        return np.moveaxis(tensor, (0, 1, 2), (axis, wide, narrow))


def projected(
    jets: Sequence[Sequence[Jet]], operators: Sequence[Any], evaluated: Evaluated, block: Sequence[slice] | None = None
) -> Array:
    """Return the (operators, *modes) tensors of what `mesh_operator` gave, or one block of them. Collective."""
    modes = [evaluated.factors(jet)[1][own] for jet, own in zip(jets[0], block or [ALL] * 3, strict=False)]
    if len(modes) == 1:
        found: Any = np.array(operators) @ modes[0].T
    elif len(modes) == 2:
        found = [_between(modes[0], operator, modes[1]) for operator in operators]
    else:
        # A few further modes carry small corrections, for which single precision is twice as fast and enough.
        found = [
            operator.projected(modes, is_single=block is not None and UNIT not in jets[0]) for operator in operators
        ]
    return total(found, evaluated.comm)


def _operators(group: Group, evaluated: Evaluated, profiles: Callable[[], Array]) -> tuple[Array, list[Any]]:
    """Return the (count, steps or 1) profiles, and the operator of each."""
    marks = marks_of(group.items, evaluated.data.marks)
    kept = evaluated.mesh.operators
    if kept.get(name := evaluated.name(group.name), [None])[0] == marks:
        return kept[name][1:]
    found, coefficients = profiles(), []
    for term in group.terms:
        parts = [found @ coefficient(term, evaluated, chosen) for chosen in evaluated.parts(found.shape[1])]
        coefficients.append(np.hstack([np.empty((len(found), 0)), *parts]))
    operators = [mesh_operator(group.jets, own, evaluated) for own in zip(*coefficients, strict=True)]
    if len(found) <= KEPT_OPERATORS:
        kept[name] = marks, found, operators
    return found, operators


def shape_of(group: Group, evaluated: Evaluated) -> list[int]:
    """Return that of one of a group's tensors."""
    return [place.stop - place.start for place in map(evaluated.place, group.jets[0])]


def _extended(group: Group, evaluated: Evaluated, piece: Piece) -> Piece:
    """Keep the entries among the modes that are left, and project the others."""
    assert piece.known is not None
    earlier = piece.arrays["tensors"]
    shape = shape_of(group, evaluated)
    profiles, operators = _operators(group, evaluated, lambda: piece.arrays["profiles"])
    is_same = evaluated.modes.test is None and np.array_equal(profiles, piece.arrays["profiles"])
    pairs = zip(group.jets[0], shape, strict=True)
    known = [is_same * (size if jet.slot == INPUTS or jet == UNIT else piece.known[jet.field]) for jet, size in pairs]
    tensors = np.empty((len(profiles), *shape))
    old = list(map(slice, known))
    if is_same:
        tensors[:, *old] = earlier[:, *old]
    for axis, size in enumerate(shape):
        block = [*old[:axis], slice(known[axis], size), *[ALL] * (len(shape) - axis - 1)]
        if tensors[:, *block].size:
            tensors[:, *block] = projected(group.jets, operators, evaluated, block)
    return Piece({"tensors": tensors, "profiles": profiles}, piece.marks)


def exact_tensors(group: Group, evaluated: Evaluated, earlier: Piece | None) -> Piece:
    """Return a group's `tensors` and their `profiles`; neither if it is cheaper to sample. Collective.

    `earlier` is its piece from the same data, if it has one on a smaller basis.
    """
    evaluated.load()
    if earlier is not None:
        return _extended(group, evaluated, earlier)
    marks = marks_of(group.items, evaluated.data.marks)
    work = evaluated.mesh.size * len(group.terms)
    if group.timed and evaluated.data.steps**2 * work > MOST_PRODUCTS:
        return Piece({}, {})
    shape = shape_of(group, evaluated)
    kept = evaluated.mesh.operators.get(evaluated.name(group.name), [None])
    profiles = kept[1] if kept[0] == marks else _profiles(group, evaluated) if group.timed else np.ones((1, 1))
    entries = math.prod(shape) * len(profiles)
    if entries > MOST_ENTRIES or (len(shape) == 3 and entries * work > MOST_PRODUCTS):
        return Piece({}, {})
    operators = _operators(group, evaluated, lambda: profiles)[1]
    tensors = projected(group.jets, operators, evaluated) if operators else np.empty((0, *shape))
    return Piece({"tensors": tensors, "profiles": profiles}, marks)


def warm_up(evaluated: Evaluated) -> None:
    """Make the tables and the sparse operators from which an integrand's tensors are extended. Collective."""
    evaluated.load()
    for group in evaluated.integrand.groups:
        piece = evaluated.modes.pieces.find(evaluated.name(group.name), evaluated.data.marks)
        if piece is not None and piece.arrays:
            operators = _operators(group, evaluated, partial(piece.arrays.__getitem__, "profiles"))[1]
            growing = [axis for axis, jet in enumerate(group.jets[0]) if jet.slot != INPUTS and jet != UNIT]
            for operator, axis in product(operators, growing) if len(group.jets[0]) == 3 else ():
                operator.layer(axis)
