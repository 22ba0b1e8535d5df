"""Adapting an inferred system to online runs: a few new modes, and a small change of the linear operator."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from hdsa_fe.errors import DivergenceError
from hdsa_fe.fom.base import FullModel
from hdsa_fe.linalg.arrays import Array
from hdsa_fe.linalg.lowrank import leading_modes
from hdsa_fe.linalg.operators import multiply, total
from hdsa_fe.rom.base import ReducedModel
from hdsa_fe.rom.inference.known_start import KnownStart
from hdsa_fe.rom.inference.polynomial import Operators, PolynomialModel, extrapolated, midpoint_inputs
from hdsa_fe.rom.inference.regression import Ridge
from hdsa_fe.rom.inference.terms import triple_products
from hdsa_fe.rom.pod import Basis

#: The most modes that a field gains, and the most snapshots that they are drawn from.
NEW_MODES, SNAPSHOTS = 8, 26
#: The weight that holds the operator to its offline value, for features of unit size.
ANCHOR = 0.03


class AdaptiveModel(PolynomialModel):
    """An inferred system that online runs can correct."""

    known: KnownStart | None = None

    def at(self, model: FullModel, parameters: Array | None) -> AdaptiveModel:
        return self.starting_at(KnownStart.of(model, parameters))

    def starting_at(self, known: KnownStart | None) -> AdaptiveModel:
        """Return the same system with a known initial state in the place of the regressed one. Collective."""
        if known is None:
            return self
        other = copy.copy(self)
        other.known, (other.initial, other.curved) = known, known.projected(self.basis)
        return other

    def refit(self, points: Array, trajectories: Sequence[Array]) -> ReducedModel:
        """Return the adapted model, or this one if it predicts the runs better. Collective.

        A change of wind or diffusion changes the linear operator, and a run shows that change on every
        state that it passes through. So one run corrects the model's slopes, not only its values.

        Parameters
        ----------
        points : (runs, decision size)
        trajectories : list of (times, local_size)
        """
        basis, duals = _enriched(self.basis, trajectories)
        starts = [part.start for part in basis.slices]
        kept = np.concatenate([start + np.arange(size) for start, size in zip(starts, self.basis.sizes, strict=True)])
        operators = _extended(self.operators, self.basis, basis, kept, duals)
        runs = np.array([Basis(basis.space, duals, []).restrict(run) for run in trajectories])
        _correct_linear_part(operators, basis, self, points, runs)
        initial = np.zeros((len(self.initial), basis.size))
        initial[:, kept] = self.initial
        by_decision = points @ initial[1:] if len(initial) > 1 else 0
        initial[0] = np.mean(runs[:, 0] - by_decision, axis=0)
        adapted = AdaptiveModel(basis, self.decisions, operators, initial, self.substeps, self.diagnostics)
        if self.known is not None and self.known.varies:
            adapted = adapted.starting_at(self.known)

        def misfit(candidate: PolynomialModel, columns: Array) -> float:
            errors = runs.copy()
            try:
                errors[:, :, columns] -= [candidate.linearize(point).state for point in points]
            except DivergenceError:
                return np.inf
            return basis.fieldwise_error(runs - errors, runs)

        return adapted if misfit(adapted, np.arange(basis.size)) < misfit(self, kept) else self


class _Enriched(NamedTuple):
    """A basis, and each field's modes times its mass matrix."""

    basis: Basis
    duals: list[Array]


def _enriched(basis: Basis, trajectories: Sequence[Array]) -> _Enriched:
    """Add the leading modes of what the basis misses."""
    space, modes, duals = basis.space, [], []
    chosen = space.some_outputs(SNAPSHOTS)
    for (field, part), old, values in zip(space.parts(), basis.modes, basis.singular_values, strict=True):
        weigh = partial(multiply, field.mass)
        missed = np.vstack([run[chosen, part] for run in trajectories])
        missed -= total(weigh(missed) @ old.T, space.comm) @ old
        new, sizes = leading_modes(missed, weigh, space.comm, 1e-6, NEW_MODES)
        new = new[sizes[: len(new)] > 1e-6 * values[0]]  # smaller ones would not be orthogonal to the old
        modes.append(np.vstack([old, new]))
        duals.append(weigh(modes[-1]))
    return _Enriched(Basis(space, modes, basis.singular_values), duals)


def _extended(operators: Operators, old: Basis, basis: Basis, kept: Array, duals: list[Array]) -> Operators:
    """Carry the system over to the larger basis."""
    result = Operators.zeros(basis, operators.inputs.shape[1])
    result.constant[kept] = operators.constant
    result.inputs[kept] = operators.inputs
    result.pointwise[:] = operators.pointwise
    for before, after in zip(old.slices, basis.slices, strict=True):
        # Until the data say otherwise, a new mode decays like the finest of the old ones.
        finest = np.diag(operators.linear)[before][-NEW_MODES:]
        result.linear[after, after] = min(np.median(finest), 0.0) * np.eye(after.stop - after.start)
    result.linear[np.ix_(kept, kept)] = operators.linear
    for pair, tensor in operators.products.items():
        result.product(basis, *pair)[kept, : tensor.shape[1], : tensor.shape[2]] = tensor
    for fields in np.argwhere(operators.pointwise):
        row, first, second = fields
        blocks, sizes = [duals[row], basis.modes[first], basis.modes[second]], [old.sizes[index] for index in fields]
        tensor = result.product(basis, int(first), int(second))[basis.slices[row]]
        # Single precision halves the time, and these entries belong to the least important modes.
        for axis in range(3):  # the entries whose first new index is on this axis
            old_before = [slice(size) for size in sizes[:axis]]
            new_here = slice(sizes[axis], None)
            all_after = [slice(None)] * (2 - axis)
            ranges = [*old_before, new_here, *all_after]
            parts = [block[rows] for block, rows in zip(blocks, ranges, strict=True)]
            tensor[*ranges] = operators.pointwise[*fields] * triple_products(parts, basis.space.comm, np.float32)
    return result


def _correct_linear_part(
    operators: Operators, basis: Basis, model: PolynomialModel, points: Array, runs: Array
) -> None:
    """Fit, in place, the blocks of the linear operator that the model has to what it gets wrong in each step."""
    times, decisions = basis.space.times, model.decisions
    states = runs.swapaxes(0, 1)
    inputs = (midpoint_inputs(decisions, times, 1) @ points.reshape(len(points), len(decisions.knots), -1)).swapaxes(
        0, 1
    )
    middle = (states[1:] + states[:-1]) / 2
    defects = np.diff(states, axis=0) / (times[1] - times[0])
    defects -= operators.constant + middle @ operators.linear.T + inputs @ operators.inputs.T
    ahead = middle if model.substeps > 1 else extrapolated(states)
    defects, middle, ahead = (values.reshape(-1, basis.size) for values in (defects, middle, ahead))
    for (first, second), tensor in operators.products.items():
        pairs = ahead[:, basis.slices[first], None] * ahead[:, None, basis.slices[second]]
        defects -= pairs.reshape(len(pairs), -1) @ tensor.reshape(len(tensor), -1).T
    for rows in basis.slices:
        read = [
            columns for columns in basis.slices if operators.linear[rows, columns].any() and middle[:, columns].any()
        ]
        if not read:
            continue
        scales = [np.linalg.norm(middle[:, columns]) for columns in read]
        blocks = [middle[:, columns] / scale for columns, scale in zip(read, scales, strict=True)]
        change = Ridge(blocks, np.zeros(len(read)), defects[:, rows]).solve((ANCHOR, 1.0))[0]
        for columns, scale, block in zip(read, scales, blocks, strict=True):
            operators.linear[rows, columns] += change[:, : block.shape[1]] / scale
            change = change[:, block.shape[1] :]
