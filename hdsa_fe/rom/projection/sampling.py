"""Empirical quadrature: a few points, with positive weights that reproduce a term's projection on example states.

Points are drawn in proportion to what they contribute, which is fair to states that no example shows. Their weights
are then corrected to fit the examples. The draw follows the points' places, so any number of ranks gets the same rule.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import scipy.linalg

from hdsa_fe.errors import unlimited
from hdsa_fe.linalg.arrays import Array
from hdsa_fe.linalg.layout import scramble
from hdsa_fe.linalg.operators import total
from hdsa_fe.rom.projection.integrands import Evaluated
from hdsa_fe.rom.projection.terms import AffineTerm, Arguments, PointTerm, Tabulated, Terms

#: The numbers of points that are tried, until the relative error on held-out examples is below the tolerance.
COUNTS, TOLERANCE = (250, 500, 1000, 2000), 1e-4
#: An integral keeps all its points if they are at most this many.
FEW_POINTS = 1000
#: It also does up to each of these counts, if the best rule has more than that error.
AFFORDABLE = ((6000, TOLERANCE), (24_000, 1e-2))
#: The share of the points that is drawn by volume alone, and the least factor by which a weight is corrected.
BY_VOLUME, LEAST_FACTOR = 0.3, 0.02
#: Every so many examples, one is held out.
HELD_OUT = 5


class Examples(NamedTuple):
    """Arguments at which a rule must be right, and their (count,) steps."""

    arguments: Arguments
    steps: Array


class Sampled(NamedTuple):
    """A term on a few points, and its relative error."""

    term: PointTerm
    error: float


def _chosen(term: PointTerm, points: Array, weights: Array) -> PointTerm:
    tests, variables = (
        [Tabulated(place, np.ascontiguousarray(values[:, points])) for place, values in group]
        for group in (term.tests, term.variables)
    )
    return PointTerm(term.kernel, tests, variables, [each[:, points] for each in term.others], weights, term.affine)


def _gathered(evaluated: Evaluated, expression: Any, chosen: Array, notes: Array) -> tuple[PointTerm, Array]:
    """Give every rank the term on all ranks' chosen points, and their (rows, points) notes."""
    own = evaluated.term(expression, chosen)

    def joined(values: Array) -> Array:
        return np.concatenate(unlimited(evaluated.comm).allgather(np.ascontiguousarray(values)), axis=-1)

    tests, variables = (
        [Tabulated(place, joined(values)) for place, values in group] for group in (own.tests, own.variables)
    )
    whole = PointTerm(own.kernel, tests, variables, list(map(joined, own.others)), joined(own.weights), own.affine)
    return whole, joined(notes[:, chosen])


class _Survey:
    """What a term amounts to on all points.

    Attributes
    ----------
    exact, scales : (examples, size)
        Its values, and the factors that make each field's equations of unit norm; zero where it is not defined.
    importance : (points,)
        Sums to 1 over the ranks.
    """

    def __init__(self, evaluated: Evaluated, expression: Any, examples: Examples, size: int) -> None:
        count, comm = len(examples.steps), evaluated.comm
        pieces = list(evaluated.pieces(4 * max(count, size)))
        exact = on_all_points(evaluated, expression, size, *examples)
        defined = np.isfinite(exact).all(axis=1, keepdims=True)
        self.exact, self.scales = np.where(defined, exact, 0.0), np.zeros(exact.shape)
        for part in evaluated.modes.slices:
            norms = np.linalg.norm(self.exact[:, part], axis=1, keepdims=True)
            if norms.any():  # an example in which the term nearly vanishes says little
                self.scales[:, part] = defined / np.hypot(norms, 0.1 * np.sqrt(np.mean(norms**2)))
        squares = np.zeros(len(evaluated.weights))
        for chosen in pieces:
            term = evaluated.term(expression, chosen)
            for (_, values), factor in zip(term.tests, self.factors(term, examples), strict=True):
                squares[chosen] += np.sum(factor**2, axis=0) * np.sum(values**2, axis=0)
        shares = [
            values / (total(values.sum(), comm) or 1.0) for values in (np.sqrt(squares), np.abs(evaluated.weights))
        ]
        self.importance = (1 - BY_VOLUME) * shares[0] + BY_VOLUME * shares[1]

    def factors(self, term: PointTerm, examples: Examples) -> list[Array]:
        """Return the scaled (examples, points) factor of each test."""
        pairs = zip(term.tests, term.factors(*examples), strict=True)
        return [
            np.nan_to_num(factor, posinf=0, neginf=0) * self.scales[:, [place.start]] for (place, _), factor in pairs
        ]


def _corrections(term: PointTerm, survey: _Survey, examples: Examples, fitted: Array) -> Array:
    """Return the (points,) factors near 1 by which the weights fit some of the examples."""
    points, size = len(term.weights), survey.exact.shape[1]
    # Random combinations of the equations give about three conditions for each point.
    mixtures = np.random.default_rng(0).normal(size=(len(fitted), min(3 * points // len(fitted) + 1, size), size))
    matrix = np.zeros((*mixtures.shape[:2], points))
    for (place, values), factor in zip(term.tests, survey.factors(term, examples), strict=True):
        matrix += (mixtures[:, :, place.entries] @ values) * factor[fitted, None]
    matrix = matrix.reshape(-1, points)
    wanted = np.einsum("sce,se->sc", mixtures, (survey.exact * survey.scales)[fitted]).ravel()
    gram, load = matrix.T @ matrix, matrix.T @ (wanted - matrix.sum(axis=1))
    gram[np.diag_indices(points)] += 1e-9 * np.trace(gram) / points or 1.0
    change, free = np.zeros(points), np.ones(points, dtype=bool)
    for _ in range(8):
        factors = scipy.linalg.cho_factor(gram[free][:, free], check_finite=False)
        change[free] = scipy.linalg.cho_solve(factors, (load - gram @ (change * ~free))[free])
        if not (low := change < LEAST_FACTOR - 1).any():
            break
        change[low], free = LEAST_FACTOR - 1, free & ~low
    return 1 + change


def sampled_term(evaluated: Evaluated, expression: Any, examples: Examples, size: int) -> Sampled:
    """Return an expression's integral on a number of points that does not grow with the mesh. Collective."""
    everywhere, available = np.arange(len(evaluated.weights)), evaluated.integrand.size

    def exact() -> Sampled:
        return Sampled(_gathered(evaluated, expression, everywhere, evaluated.weights[None])[0], 0.0)

    if available <= FEW_POINTS:
        return exact()
    survey = _Survey(evaluated, expression, examples, size)
    lots = ((scramble(evaluated.integrand.points.keys) >> np.uint64(12)) + 0.5) / 2**52
    drawn = np.flatnonzero(lots < COUNTS[-1] * survey.importance)
    candidates, (lots, importance) = _gathered(evaluated, expression, drawn, np.array([lots, survey.importance]))
    held_out = np.arange(len(examples.steps)) % HELD_OUT == 0
    best = Sampled(candidates, np.inf)
    for count in (count for count in COUNTS if 2 * count < available):
        chances = np.minimum(count * importance, 1.0)
        points = np.flatnonzero(lots < chances)
        term = _chosen(candidates, points, (candidates.weights / chances)[points])
        term.weights = term.weights * _corrections(term, survey, examples, np.flatnonzero(~held_out))
        residuals = np.nan_to_num(Terms([term], size).residual(*examples) - survey.exact) * survey.scales
        error = np.linalg.norm(residuals[held_out]) / (np.linalg.norm((survey.exact * survey.scales)[held_out]) or 1.0)
        best = min(best, Sampled(term, float(error)), key=lambda found: found.error)
        if error < TOLERANCE:
            return best
    return exact() if any(available <= most and best.error > error for most, error in AFFORDABLE) else best


def missing_part(evaluated: Evaluated, expression: Any, term: PointTerm, at: Arguments, size: int) -> AffineTerm:
    """Return what makes a steady model's sampled term, and its slopes, exact at some arguments. Collective.

    An inversion with little regularization would otherwise exploit the errors of those slopes.
    """
    sampled = Terms([term], size)
    values = np.zeros(size)
    matrices = {slot: np.zeros((size, at[slot].shape[1])) for slot in sorted(term.slots)}
    for chosen in evaluated.pieces(4 * max(each.shape[1] for each in at)):
        piece = Terms([evaluated.term(expression, chosen)], size)
        values += piece.residual(at)[0]
        for slot, slope in piece.slopes(at, term.slots).items():
            matrices[slot] += slope[0]
    values = total(values, evaluated.comm) - sampled.residual(at)[0]
    matrices = {slot: total(matrix, evaluated.comm) for slot, matrix in matrices.items()}
    for slot, slope in sampled.slopes(at, term.slots).items():
        matrices[slot] -= slope[0]
    return AffineTerm(values - sum(matrix @ at[slot][0] for slot, matrix in matrices.items()), matrices)


def on_all_points(evaluated: Evaluated, expression: Any, size: int, arguments: Arguments, steps: Any) -> Array:
    """Return the (count, size) values of an expression's whole integral. Collective."""
    count = max(map(len, arguments))
    pieces = evaluated.pieces(4 * max(count, size))
    sums = (Terms([evaluated.term(expression, chosen)], size).residual(arguments, steps) for chosen in pieces)
    return total(sum(sums, np.zeros((count, size))), evaluated.comm)
