"""Adapting an inferred system to online runs: a few new modes, and a small change of the linear operator."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from hdsa_fe.errors import DivergenceError
from hdsa_fe.fom.base import FullModel
from hdsa_fe.linalg.arrays import Array, digest
from hdsa_fe.linalg.lowrank import leading_modes
from hdsa_fe.linalg.operators import multiply, total
from hdsa_fe.rom.base import ReducedModel, Snapshot
from hdsa_fe.rom.inference.features import Features
from hdsa_fe.rom.inference.known_start import KnownStart
from hdsa_fe.rom.inference.polynomial import PolynomialModel, midpoint_inputs
from hdsa_fe.rom.inference.regression import Ridge
from hdsa_fe.rom.inference.system import Operators, extrapolated
from hdsa_fe.rom.inference.terms import triple_products
from hdsa_fe.rom.pod import Basis
from hdsa_fe.spaces.history import epochs, step_epochs

#: The most modes that a field gains, and the most snapshots that they are drawn from.
NEW_MODES, SNAPSHOTS = 8, 26
#: The weight that holds the operator to its offline value, for features of unit size.
ANCHOR = 0.03
#: The model need not match runs at other parameters. A refit is dropped only if its error on them grows this much.
OTHERS_ERROR = 3.0


class AdaptiveModel(PolynomialModel):
    """An inferred system that online runs can correct."""

    known: KnownStart | None = None
    features: Features | None = None
    parameters: Array | None = None
    follows_history, refit_follows_parameters = True, False
    follows_start = True
    _offline_start: Array

    def varying_with(self, features: Features | None) -> AdaptiveModel:
        """Return the model whose operators' changes belong to these features of the parameters."""
        other = copy.copy(self)
        other.features, other._offline_start = features, self.initial
        return other

    def arrays(self) -> dict[str, Array]:
        if self.features is None:
            return super().arrays()
        own = {f"features_{name}": values for name, values in vars(self.features).items()}
        return super().arrays() | own | {"initial": self._offline_start}

    def at(self, model: FullModel, parameters: Array | None) -> AdaptiveModel:
        other = copy.copy(self)
        times = self.basis.space.times
        values = epochs(parameters)
        other.parameters, systems = parameters, [self.operators] * len(values)
        if self.features is not None and self.operators.changes:
            systems = [self.operators.at(self.features(each)) for each in values]
            other.initial = self._offline_start.copy()
            other.initial[0] += self.features(values[0]) @ self.features.slopes
        if len(systems) + len(self.systems) > 2 or self.operators.changes:
            other.set_systems(systems, step_epochs(parameters, np.linspace(times[0], times[-1], len(self.epochs) + 1)))
        if model.given_start is None:
            return other.starting_at(KnownStart.of(model, parameters))
        other.known = None
        other.curved = None
        other.initial = self.basis.project(model.given_start[None])
        return other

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
        snapshots = [Snapshot(point, self.parameters, run) for point, run in zip(points, trajectories, strict=True)]
        return self._adapted(snapshots, None, is_own=True)

    def enriched(self, snapshots: Sequence[Snapshot], trained_at: Array | None) -> ReducedModel:
        return self._adapted(snapshots, None if self.features else trained_at, is_own=False)

    def _adapted(self, snapshots: Sequence[Snapshot], trained_at: Array | None, is_own: bool) -> AdaptiveModel:
        points = np.array([each.decision for each in snapshots])
        trajectories = [each.trajectory for each in snapshots]
        basis, duals = _enriched(self.basis, trajectories)
        starts = [part.start for part in basis.slices]
        kept = np.concatenate([start + np.arange(size) for start, size in zip(starts, self.basis.sizes, strict=True)])
        runs = np.array([Basis(basis.space, duals, []).restrict(run) for run in trajectories])
        systems = [_extended(each, self.basis, basis, kept, duals) for each in self.systems]
        for operators, values in zip(systems, epochs(self.parameters), strict=True):
            # One fit to runs at different parameters would tell them apart by their states, and not average them.
            groups = _relevant(snapshots, basis.space.times, values, trained_at)
            changes = [share * _linear_change(operators, basis, self, points, runs, steps) for share, steps in groups]
            operators.linear[:] += sum(changes)
        initial = np.zeros((len(self.initial), basis.size))
        initial[:, kept] = self.initial
        if is_own:
            initial[0] = np.mean(runs[:, 0] - (points @ initial[1:] if len(initial) > 1 else 0), axis=0)
        adapted = AdaptiveModel(basis, self.decisions, systems[0], initial, self.substeps, self.diagnostics)
        adapted.parameters, adapted.has_regressed_slopes = self.parameters, is_own
        if len(systems) > 1:
            adapted.set_systems(systems, self.epochs)
        if self.known is not None and (self.known.varies or not is_own):
            adapted = adapted.starting_at(self.known)

        def misfit(candidate: PolynomialModel, columns: Array) -> float:
            errors = runs.copy()
            try:
                errors[:, :, columns] -= [candidate.linearize(point).state for point in points]
            except DivergenceError:
                return np.inf
            return basis.fieldwise_error(runs - errors, runs)

        allowed = misfit(self, kept) * (1.0 if is_own else OTHERS_ERROR)
        return adapted if misfit(adapted, np.arange(basis.size)) < allowed else self


def _relevant(
    snapshots: Sequence[Snapshot], times: Array, wanted: Any, trained_at: Array | None
) -> list[tuple[float, Array]]:
    """Return (steps, runs) masks of the steps that share their parameters, with how much each says about others.

    Steps at the wanted parameters say all. If there are none, the others share it with the training by their nearness.
    """
    groups: dict[str, tuple[Any, Array]] = {}
    for run, snapshot in enumerate(snapshots):
        for epoch, values in enumerate(epochs(snapshot.parameters)):
            _, mask = groups.setdefault(
                digest(values), (values, np.zeros((len(times) - 1, len(snapshots)), dtype=bool))
            )
            mask[:, run] |= step_epochs(snapshot.parameters, times) == epoch
    found = [(values, mask) for values, mask in groups.values() if mask.any() and np.shape(values) == np.shape(wanted)]
    if own := [(1.0, mask) for values, mask in found if np.array_equal(values, wanted)]:
        return own
    if not found or trained_at is None or trained_at.shape != np.shape(wanted):
        return []
    others = np.reshape([*(values for values, _ in found), trained_at], (len(found) + 1, -1))
    units = np.abs([wanted.ravel(), *others]).max(axis=0)
    nearness = 1 / np.maximum(np.sum(((others - wanted.ravel()) / np.where(units > 0, units, 1.0)) ** 2, axis=1), 1e-30)
    return [(share, mask) for share, (_, mask) in zip(nearness / nearness.sum(), found, strict=False)]


class _Enriched(NamedTuple):
    """A basis, and each field's modes times its mass matrix."""

    basis: Basis
    duals: list[Array]


def _enriched(basis: Basis, trajectories: Sequence[Array]) -> _Enriched:
    """Add the leading POD modes of the projection error."""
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
        blocks = [duals[row], basis.modes[first], basis.modes[second]]
        sizes = [old.sizes[index] for index in fields]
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


def _linear_change(
    operators: Operators, basis: Basis, model: PolynomialModel, points: Array, runs: Array, steps: Array
) -> Array:
    """Fit a change of the linear operator's blocks to what it gets wrong in a (steps, runs) mask of the steps."""
    times, decisions = basis.space.times, model.decisions
    states = runs.swapaxes(0, 1)
    inputs = (midpoint_inputs(decisions, times, 1) @ points.reshape(len(points), len(decisions.knots), -1)).swapaxes(
        0, 1
    )
    middle = (states[1:] + states[:-1]) / 2
    defects = np.diff(states, axis=0) / (times[1] - times[0])
    defects -= operators.constant + middle @ operators.linear.T + inputs @ operators.inputs.T
    ahead = middle if model.substeps > 1 else extrapolated(states)
    defects, middle, ahead = (values[steps] for values in (defects, middle, ahead))
    for (first, second), tensor in operators.products.items():
        pairs = ahead[:, basis.slices[first], None] * ahead[:, None, basis.slices[second]]
        defects -= pairs.reshape(len(pairs), -1) @ tensor.reshape(len(tensor), -1).T
    result = np.zeros(operators.linear.shape)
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
            result[rows, columns] = change[:, : block.shape[1]] / scale
            change = change[:, block.shape[1] :]
    return result
