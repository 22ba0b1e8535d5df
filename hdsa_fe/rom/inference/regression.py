"""The least-squares problems of operator inference."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import scipy.linalg

from hdsa_fe.linalg.arrays import Array, uniform_step
from hdsa_fe.linalg.operators import multiply
from hdsa_fe.rom.inference.polynomial import midpoint_inputs
from hdsa_fe.rom.inference.system import Operators, Stepper, extrapolated
from hdsa_fe.rom.inference.terms import Bilinear, Input, Pointwise, Term, Varied, triple_products
from hdsa_fe.rom.pod import Basis
from hdsa_fe.spaces.decisions import DecisionSpace

STENCIL = 7


def time_derivative(values: Array, step: float) -> Array:
    """Differentiate along the first axis to sixth order, with one-sided stencils near the ends."""
    rows = np.arange(len(values))
    starts = np.clip(rows - STENCIL // 2, 0, len(values) - STENCIL)
    nodes = np.arange(STENCIL, dtype=float)
    weights = np.array([np.linalg.inv(np.vander(nodes - node, increasing=True))[1] for node in nodes]) / step
    return np.einsum("ts,ts...->t...", weights[rows - starts], values[starts[:, None] + np.arange(STENCIL)])


class Ridge:
    """One field's regression, with what does not depend on the two weights computed once.

    It works with the Gram matrix of the features or that of the samples, whichever is smaller.

    Parameters
    ----------
    blocks : list of (samples, features)
    groups : (blocks,)
        Which of the two weights, 0 or 1, each block takes.
    rates : (samples, rows)
    shapes : list of (samples, rows)
        Terms known up to one factor each, which is not penalised.
    """

    def __init__(self, blocks: Sequence[Array], groups: Array, rates: Array, shapes: Sequence[Array] = ()) -> None:
        self.features = np.hstack([rates[:, :0], *blocks])
        self.targets = np.stack([rates, *shapes], axis=1)
        self.groups = np.repeat(groups, [block.shape[1] for block in blocks]).astype(int)
        self.wide = self.features.shape[1] > len(rates)
        self.load = self.targets.reshape(len(rates), -1)
        if self.wide:
            self.kernels = [part @ part.T for part in (self.features[:, self.groups == group] for group in (0, 1))]
        else:
            self.gram, self.load = self.features.T @ self.features, self.features.T @ self.load

    def solve(self, weights: Sequence[float]) -> tuple[Array, Array]:
        """Minimise the residual plus weight² times the squared entries.

        Returns the (rows, features) operator and the (shapes,) factors.
        """
        penalties = np.square(weights)
        if self.wide:
            matrix = self.kernels[0] / penalties[0] + self.kernels[1] / penalties[1]
            diagonal = 1.0
        else:
            matrix, diagonal = self.gram.copy(), penalties[self.groups]
        matrix[np.diag_indices_from(matrix)] += diagonal
        factor = scipy.linalg.cho_factor(matrix.T, overwrite_a=True, check_finite=False)
        solutions = scipy.linalg.cho_solve(factor, self.load, check_finite=False).reshape(
            len(matrix), *self.targets.shape[1:]
        )
        factors = np.empty(0)
        if self.targets.shape[1] > 1:
            # The fit is linear in the target, so the factors are those that best explain what it leaves over.
            left_over = solutions if self.wide else self.targets - np.tensordot(self.features, solutions, 1)
            products = np.einsum("sir,sjr->ij", self.targets, left_over)
            factors = np.linalg.solve(products[1:, 1:], products[1:, 0])
        solution = (np.array([1.0, *-factors]) @ solutions).T
        return solution @ self.features / penalties[self.groups] if self.wide else solution, factors


class _KnownProduct(NamedTuple):
    """A `Pointwise` term: the numbers of its two factors, its tensor, and its (times, runs, rows) values."""

    pair: tuple[int, int]
    tensor: Array
    values: Array


class Regression:
    """The data of all runs, from which systems are fitted to some of them.

    Parameters
    ----------
    equations
        Each field's terms.
    basis, decisions
    points : (runs, decision size)
    coordinates : (runs, times, size)
    midpoint
        Fit the model's own step, and not sixth-order derivatives.
    substeps
    normalize
        Scale each term's features to unit size.
    features : (runs, features), optional
        Of each run's parameters. All terms but the products then vary with them.
    """

    def __init__(
        self,
        equations: Sequence[Sequence[Term]],
        basis: Basis,
        decisions: DecisionSpace,
        points: Array,
        coordinates: Array,
        midpoint: bool,
        substeps: int,
        normalize: bool,
        features: Array | None = None,
    ) -> None:
        space = basis.space
        self.step = uniform_step(space.times, "operator inference")
        self.basis, self.coordinates, self.substeps, self.normalize = basis, coordinates, substeps, normalize
        self.equations = [[term for term in terms if not isinstance(term, Pointwise)] for terms in equations]
        self.varying = np.empty((len(points), 0)) if features is None else features
        for terms in self.equations:
            plain = [term for term in terms if not term.is_product]
            terms += [Varied(term, feature) for feature in range(self.varying.shape[1]) for term in plain]
        self.input_units = decisions.width.reshape(len(decisions.knots), -1).max(axis=0)
        by_knot = points.reshape(len(points), len(decisions.knots), -1)
        self.drive = (midpoint_inputs(decisions, space.times, substeps) @ by_knot).swapaxes(0, 1)
        states = coordinates.swapaxes(0, 1)
        if midpoint:
            self.rates = np.diff(states, axis=0) / self.step
            self.arguments = ((states[1:] + states[:-1]) / 2, extrapolated(states))
            self.inputs = self.drive
        else:
            self.rates = time_derivative(states, self.step)
            self.arguments = (states, states)
            self.inputs = (decisions.interpolation(space.times) @ by_knot).swapaxes(0, 1)
        self.pointwise = [
            [self._pointwise(row, term) for term in terms if isinstance(term, Pointwise)]
            for row, terms in enumerate(equations)
        ]

    def _pointwise(self, row: int, term: Pointwise) -> _KnownProduct:
        basis, space, states = self.basis, self.basis.space, self.arguments[1]
        first, second = space.index(term.first), space.index(term.second)
        duals = multiply(space.fields[row].mass, basis.modes[row])
        tensor = triple_products([duals, basis.modes[first], basis.modes[second]], space.comm)
        pairs = Bilinear(*term.fields()).features(basis, states.reshape(-1, basis.size), states)
        values = pairs @ tensor.reshape(len(tensor), -1).T
        return _KnownProduct((first, second), tensor, values.reshape(*states.shape[:2], -1))

    def _features(self, term: Term, runs: Array) -> tuple[Array, Array | float]:
        """Return a term's scaled features, and the scale."""
        if isinstance(term, Varied):
            block, scale = self._features(term.term, runs)
            return block * np.tile(self.varying[runs, term.feature], len(self.rates))[:, None], scale
        block = term.features(self.basis, _samples(self.arguments[term.is_product], runs), _samples(self.inputs, runs))
        if not self.normalize:
            return block, 1.0
        units = self.input_units if isinstance(term, Input) else 1.0
        scale = units * (float(np.linalg.norm(block / units)) or 1.0)
        return block / scale, scale

    def operators(self, runs: Array, grid: Sequence[Sequence[float]]) -> Iterator[Operators | None]:
        """Yield the system fitted to some runs for each pair of weights; None where the fit is singular."""
        basis = self.basis
        features = {term: self._features(term, runs) for term in set(itertools.chain(*self.equations))}
        ridges = [
            Ridge(
                [features[term][0] for term in terms],
                np.array([term.is_product for term in terms]),
                _samples(self.rates, runs)[:, rows],
                [_samples(product.values, runs) for product in known],
            )
            for terms, rows, known in zip(self.equations, basis.slices, self.pointwise, strict=True)
        ]
        for weights in grid:
            try:
                solutions = [ridge.solve(weights) for ridge in ridges]
            except np.linalg.LinAlgError:
                yield None
                continue
            operators = Operators.zeros(basis, self.inputs.shape[2])
            for row, (solution, factors) in enumerate(solutions):
                for term in self.equations[row]:
                    block, scale = features[term]
                    term.add_to(operators, basis, basis.slices[row], solution[:, : block.shape[1]] / scale)
                    solution = solution[:, block.shape[1] :]
                for (pair, tensor, _), factor in zip(self.pointwise[row], factors, strict=True):
                    operators.product(basis, *pair)[basis.slices[row]] += factor * tensor
                    operators.pointwise[row, *pair] += factor
            yield operators

    def rollout(self, operators: Operators, runs: Array) -> Array:
        """Return the (runs, times, size) predictions for some runs."""
        if operators.changes:
            return np.concatenate([self.rollout(operators.at(self.varying[run]), run[None]) for run in runs])
        stepper = Stepper(operators, self.basis.slices, self.step / self.substeps)
        return stepper.rollout(self.coordinates[runs, 0], self.drive[:, runs])[:: self.substeps].swapaxes(0, 1)


def _samples(values: Array, runs: Array) -> Array:
    """Turn (times, all runs, entries) into (samples, entries) for some runs."""
    return values[:, runs].reshape(-1, values.shape[2])
