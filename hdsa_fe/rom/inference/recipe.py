"""Operator inference: a quadratic system of ODEs, fitted to projected trajectories."""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from hdsa_fe.errors import DivergenceError, InputError
from hdsa_fe.linalg.arrays import Array, uniform_step
from hdsa_fe.linalg.counts import settle_counts
from hdsa_fe.rom.base import BLOWN_UP, ReducedModel
from hdsa_fe.rom.inference.features import Features
from hdsa_fe.rom.inference.refit import AdaptiveModel
from hdsa_fe.rom.inference.regression import STENCIL, Regression
from hdsa_fe.rom.inference.terms import Bilinear, Constant, Input, Linear, Pointwise, Quadratic, Term
from hdsa_fe.rom.pod import POD, Basis
from hdsa_fe.rom.reduction import FormerFile, Reduction, TrainingSet, relative_error
from hdsa_fe.spaces.decisions import DecisionSpace
from hdsa_fe.spaces.states import StateSpace

RELATIVE_GRID = (np.logspace(-6, -1, 6), np.logspace(-5, 0, 6))
#: Over a range of parameters each fit costs far more. So there are fewer weights, and at most so many modes of a field.
RANGE_GRID, RANGE_MODES = (np.array([1e-5, 1e-3]), np.array([1e-4, 3e-3, 3e-2, 0.2])), 50
#: The same limit for a system with every term, whose products would else be too many.
ALL_TERMS_MODES = 15
#: The turns in which the initial state is fitted to the decision and to the parameters.
START_SWEEPS = 20


@dataclass(frozen=True)
class OperatorInference(Reduction):
    """Learn dx/dt = c + A x + H(x, x) + B p on POD coordinates x, for inputs p.

    Parameters
    ----------
    equations
        For each field's name, its terms. The default gives every field every term.
    basis
        How to size the basis.
    weights : (linear weights, product weights), optional
        The regularisation weights λ to try; the penalty is λ² times the squared entries. By default
        each term's features are scaled to unit size, and the grid spans six decades in each weight.
    derivative
        "midpoint" fits the model's own time step to pairs of snapshots, which suits rough inputs.
        "sixth-order" fits finite-difference time derivatives.
    held_out
        Choose the weights by the rollout error on runs left out of the fit, and not on the fitted runs.
    substeps
        Steps of the reduced model between two output times; more than one needs "sixth-order".
    """

    equations: Mapping[str, Sequence[Term]] | None = None
    basis: POD = POD()
    weights: tuple[Sequence[float], Sequence[float]] | None = None
    derivative: str = "midpoint"
    held_out: bool = True
    substeps: int = 1

    kind = "operator inference"
    default_runs = 5
    follows_knots = adapts = True
    handicap = 1.0

    def __post_init__(self) -> None:
        settle_counts(self, "substeps")

    def _equations(self, space: StateSpace) -> list[Sequence[Term]]:
        if self.equations is None:
            products = [Quadratic(name) for name in space.names]
            crossed = [Bilinear(*pair) for pair in itertools.combinations(space.names, 2)]
            return [[Constant(), Input(), *map(Linear, space.names), *products, *crossed]] * len(space.names)
        for name, terms in self.equations.items():
            own = space.fields[space.index(name)].layout
            for term in terms:
                layouts = [space.fields[space.index(used)].layout for used in term.fields()]
                if isinstance(term, Pointwise) and any(layout is not own for layout in layouts):
                    raise InputError(f"{term} needs fields on the same nodes as {name!r}; use Bilinear")
        if missing := [name for name in space.names if not self.equations.get(name)]:
            raise InputError(f"operator inference needs terms for every field, and has none for {missing}")
        return [self.equations[name] for name in space.names]

    def check(self, space: StateSpace, decisions: DecisionSpace, runs: int) -> None:
        uniform_step(space.times, "operator inference")
        self._equations(space)
        if self.derivative not in ("midpoint", "sixth-order"):
            raise InputError(f"derivative must be 'midpoint' or 'sixth-order', got {self.derivative!r}")
        if self.derivative == "sixth-order" and len(space.times) < STENCIL:
            raise InputError(f"sixth-order derivatives need at least {STENCIL} output times")
        if self.substeps < 1 or (self.substeps > 1 and self.derivative == "midpoint"):
            raise InputError("substeps must be at least 1, and more than 1 needs derivative='sixth-order'")
        if self.weights is not None and not all(len(side) and min(side) > 0 for side in self.weights):
            raise InputError("the regularisation weights must be two lists of positive numbers")
        if runs < 1 + self.held_out:
            raise InputError(f"operator inference needs at least {1 + self.held_out} training runs, got {runs}")

    def fit(self, training: TrainingSet) -> ReducedModel:
        self.check(training.space, training.decisions, len(training.points))
        is_capped = training.each_parameters is not None and self.basis.modes is None
        basis, projected = training.reduced(
            self.basis, (RANGE_MODES if self.equations else ALL_TERMS_MODES) if is_capped else None
        )
        model = self.fit_coordinates(basis, training.decisions, training.points, *projected, training.each_parameters)
        return model if training.model is None else model.at(training.model, training.parameters)

    def fit_coordinates(
        self,
        basis: Basis,
        decisions: DecisionSpace,
        points: Array,
        coordinates: Array,
        squares: Array,
        each_parameters: Array | None = None,
    ) -> AdaptiveModel:
        """Fit to runs at (runs, decision size) points, given as `TrainingSet.project` returns them."""
        initial = _initial_map(points, coordinates[:, 0], decisions.width)
        features = None
        varying = None
        if each_parameters is not None:
            initial, features = _varying_start(points, coordinates[:, 0], decisions, each_parameters)
            varying = np.array([features(each) for each in each_parameters])
        options = self.derivative == "midpoint", self.substeps, self.weights is None
        fitter = Regression(self._equations(basis.space), basis, decisions, points, coordinates, *options, varying)
        linear, product = self.weights or (RELATIVE_GRID if features is None else RANGE_GRID)
        if not any(term.is_product for terms in fitter.equations for term in terms):
            product = product[:1]
        grid = list(itertools.product(linear, product))
        runs = np.arange(len(points))
        folds = np.array_split(runs, min(len(runs), 5)) if self.held_out else [runs]
        folds = [runs[::-4]] if self.held_out and features is not None else folds
        scored = np.concatenate(folds)
        predictions = np.empty((len(grid), *coordinates.shape))
        for tested in folds:
            fitted = np.setdiff1d(runs, tested) if self.held_out else runs
            for candidate, operators in zip(predictions, fitter.operators(fitted, grid), strict=True):
                candidate[tested] = np.nan if operators is None else fitter.rollout(operators, tested)
        errors = np.array([basis.fieldwise_error(each[scored], coordinates[scored]) for each in predictions])
        order = [index for index in np.argsort(errors) if errors[index] < 1e3]
        for index, operators in zip(order, fitter.operators(runs, [grid[index] for index in order]), strict=True):
            if operators is None or not (np.abs(refitted := fitter.rollout(operators, runs)) < BLOWN_UP).all():
                continue
            held_out = relative_error(predictions[index, scored], coordinates[scored], squares[scored])
            diagnostics = {
                "weights": [float(weight) for weight in grid[index]],
                "training_error": relative_error(refitted, coordinates, squares),
                "held_out_error": held_out if self.held_out else None,
            }
            model = AdaptiveModel(basis, decisions, operators, initial, self.substeps, diagnostics)
            return model.varying_with(features)
        raise DivergenceError("operator inference diverges for every regularisation; try larger weights or fewer modes")

    def restore(
        self, arrays: Mapping[str, Array], basis: Any, decisions: DecisionSpace, diagnostics: dict[str, Any]
    ) -> ReducedModel:
        own = [arrays[name] for name in ("features_center", "features_axes", "features_slopes") if name in arrays]
        return AdaptiveModel.from_arrays(arrays, basis, decisions, diagnostics).varying_with(
            Features(*own) if own else None
        )

    def migrate(self, arrays: dict[str, Array], file: FormerFile, decisions: DecisionSpace) -> dict[str, Array]:
        if len(decisions.knots) > 1:
            return arrays
        initial = arrays["initial"]
        slopes = initial[1:][file.order] if len(initial) > 1 else initial[1:]
        return arrays | {"inputs": arrays["inputs"][:, file.order], "initial": np.vstack([initial[:1], slopes])}


def _initial_map(points: Array, states: Array, width: Array) -> Array:
    """Fit an initial state that is not known: a constant, or affine in the decision if the runs start apart."""
    mean = states.mean(axis=0)
    if math.isclose(np.linalg.norm(states - mean), 0, abs_tol=1e-9 * float(np.linalg.norm(states))):
        return mean[None]
    slope = np.linalg.lstsq((points - points.mean(axis=0)) / width, states - mean, rcond=1e-10)[0] / width[:, None]
    return np.vstack([mean - points.mean(axis=0) @ slope, slope])


def _varying_start(points: Array, states: Array, decisions: DecisionSpace, each: Array) -> tuple[Array, Features]:
    """Fit an initial state that may follow the parameters too. A decision that varies in time leaves it be."""
    seen = points * (len(decisions.knots) == 1)
    initial = states.mean(axis=0, keepdims=True)
    features = Features.of(each, states)
    values = np.array([features(row) for row in each])
    for _ in range(START_SWEEPS):
        initial = _initial_map(seen, states - values @ features.slopes, decisions.width)
        features = Features.of(each, states - (seen @ initial[1:] if len(initial) > 1 else 0))
    return initial, features
