"""The bases of a projection: snapshots' modes, with what Dirichlet values and constraints need beside them."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from hdsa_fe.fom.forms.discrete import STATE
from hdsa_fe.fom.forms.linearized import Linearized
from hdsa_fe.linalg.arrays import Array
from hdsa_fe.linalg.lowrank import leading_modes
from hdsa_fe.linalg.operators import LinearSolver, largest, multiply, total
from hdsa_fe.linalg.petsc import PETSc
from hdsa_fe.rom.pod import Basis
from hdsa_fe.rom.projection.equations import Boundary
from hdsa_fe.spaces.fields import Field
from hdsa_fe.spaces.states import FieldSpace, StateSpace

#: For each field, (count, local entries) rows whose sizes say how much each matters.
Sketch = list[Array]
#: A sketch keeps at most this many rows, and loses about this fraction of their squares.
SKETCH_ROWS, SKETCH_ENERGY = 250, 1e-13
#: A `Field` with more entries than this is replaced by that many coordinates.
DECISION_MODES = 300


def _leading(field: FieldSpace, rows: Array, energy: float, count: int | None) -> tuple[Array, Array]:
    modes, values = leading_modes(rows, partial(multiply, field.mass), field.layout.comm, energy, count)
    return modes, values[: len(modes)]


def _compressed(field: FieldSpace, rows: Array) -> Array:
    while len(rows) > SKETCH_ROWS:
        modes, values = _leading(field, rows[: 3 * SKETCH_ROWS], SKETCH_ENERGY, SKETCH_ROWS)
        rows = np.vstack([values[:, None] * modes, rows[3 * SKETCH_ROWS :]])
    return rows


def sketch(space: StateSpace, trajectories: Array, weight: float | Array = 1.0) -> Sketch:
    """Return (times, count, local_size) trajectories, each scaled to the norm `weight` in every field. Collective."""
    found = []
    for field, part in space.parts():
        rows = trajectories[:, :, part].reshape(trajectories.shape[0] * trajectories.shape[1], field.layout.local_size)
        squares = np.einsum("kn,kn->k", rows, multiply(field.mass, rows)).reshape(trajectories.shape[:2])
        norms = np.sqrt(np.abs(total(squares.sum(axis=0), space.comm)))
        scales = np.tile(weight / np.where(norms > 0, norms, np.inf), len(trajectories))
        found.append(_compressed(field, scales[:, None] * rows))
    return found


def merged(space: StateSpace, sketches: Sequence[Sketch], weights: Sequence[float] | None = None) -> Sketch:
    """Return one sketch of several. Collective."""
    weights = weights or [1.0] * len(sketches)
    return [
        _compressed(field, np.vstack([weight * each[index] for each, weight in zip(sketches, weights, strict=True)]))
        for index, field in enumerate(space.fields)
    ]


def spanned(space: StateSpace, rows: Sketch) -> Basis:
    """Return an orthonormal basis of a sketch's rows. Collective."""
    found = [_leading(field, each, SKETCH_ENERGY, None) for field, each in zip(space.fields, rows, strict=True)]
    return Basis(space, *zip(*found, strict=True))


def sketch_of(basis: Basis) -> Sketch:
    """Return the sketch that a basis was made from."""
    return [
        (values[:, None] * modes)[values > 0] for modes, values in zip(basis.modes, basis.singular_values, strict=True)
    ]


class _Smoother:
    """Solves with one field's Laplacian, away from its held entries."""

    def __init__(self, field: FieldSpace, held: Array) -> None:
        self.held, self.matrix, self._dimension = held, field.mass.copy(), field.dimension
        self.matrix.axpy(field.volume() ** (2 / field.dimension), field.stiffness)
        self._solver: LinearSolver | None = None

    def solve(self, duals: Array) -> Array:
        if self._solver is None:
            matrix = self.matrix.copy()
            matrix.zeroRowsColumns((np.flatnonzero(self.held) + matrix.getOwnershipRange()[0]).astype(PETSc.IntType))
            self._solver = LinearSolver(matrix, "prior_", definite=True, dimension=self._dimension)
        return self._solver.solve(duals * ~self.held) * ~self.held

    def extended(self, rows: Array) -> Array:
        """Return the smoothest functions that have the rows' held values."""
        on_boundary = rows * self.held
        if largest(on_boundary, self.matrix.comm.tompi4py()) == 0:
            return on_boundary
        return on_boundary - self.solve(multiply(self.matrix, on_boundary))


def _beside(field: FieldSpace, modes: Array, rows: Array) -> Array:
    """Return orthonormal modes of what some rows add to a basis."""
    if len(rows) == 0:
        return rows
    weigh, comm = partial(multiply, field.mass), field.layout.comm
    size = np.sqrt(total(np.vdot(rows, weigh(rows)), comm))
    for least in (1e-7 * size, 0.5):  # the second pass restores the orthogonality that cancellation has cost
        rows, values = _leading(field, rows - total(weigh(rows) @ modes.T, comm) @ modes, 0.0, None)
        if len(rows := rows[values > least]) == 0:
            break
    return rows


class Trial(NamedTuple):
    """A basis, its free coordinates, and the (steps + 1 or 1, size) values that the Dirichlet data give the others.

    `readers` : (size, held) give those coordinates from any values that the lifts span.
    """

    basis: Basis
    free: Array
    prescribed: Array
    readers: Array


def trial_basis(
    space: StateSpace,
    rows: Sketch,
    boundary: Boundary,
    energy: float,
    counts: Sequence[int],
    multipliers: dict[int, list[int]],
    linearize: Callable[[], Linearized],
    unseen: Sequence[Array],
) -> Trial:
    """Build the basis. Collective.

    Each field gets the leading modes of its sketch, made to vanish on the held entries. A constrained field also gets a
    supremizer for each mode of its multiplier, without which a saddle point loses its stability. Last come the lifts,
    which carry the Dirichlet values. All are orthogonal to the field's `unseen` rows.
    """
    smoothers = [_Smoother(field, boundary.held[part]) for field, part in space.parts()]
    modes, values = [], []
    for field, own, smoother, count, left_out in zip(space.fields, rows, smoothers, counts, unseen, strict=True):
        # A field that no snapshot has excited still needs an equation.
        own = np.vstack([own - smoother.extended(own), 1e-9 * smoother.solve(multiply(field.mass, field.ones()[None]))])
        if len(left_out):
            own -= total(own @ multiply(field.mass, left_out).T, space.comm) @ left_out
        leading, sizes = _leading(field, own, energy, count)
        modes.append(leading * ~smoother.held)
        values.append(sizes)
    operator = linearize() if multipliers else None
    for multiplier, constrained in multipliers.items():
        assert operator is not None
        embedded = np.zeros((len(modes[multiplier]), space.local_size))
        embedded[:, space.slices[multiplier]] = modes[multiplier]
        forces = operator.apply(operator.discrete.steps - 1, STATE, embedded, False)
        for index in constrained:
            supremizers = smoothers[index].solve(forces[:, space.slices[index]])
            known = np.vstack([modes[index], unseen[index]])
            modes[index] = np.vstack([modes[index], _beside(space.fields[index], known, supremizers)])

    free, readers, start = [], [], 0
    for index, (field, smoother) in enumerate(zip(space.fields, smoothers, strict=True)):
        held = slice(start, start := start + smoother.held.sum())
        known = np.vstack([modes[index], unseen[index]])
        lifts, reader = _lifts(field, smoother, known, boundary.values[:, held], boundary.controlled[:, held])
        free.append(np.arange(len(modes[index]) + len(lifts)) < len(modes[index]))
        readers.append(np.pad(reader, ((len(modes[index]), 0), (held.start, boundary.values.shape[1] - held.stop))))
        modes[index] = np.vstack([modes[index], lifts])
        values[index] = np.pad(values[index], (0, len(modes[index]) - len(values[index])))
    prescribed = total(boundary.values @ np.vstack(readers).T, space.comm)
    return Trial(Basis(space, modes, values), np.flatnonzero(np.concatenate(free)), prescribed, np.vstack(readers))


def _lifts(
    field: FieldSpace, smoother: _Smoother, modes: Array, given: Array, controlled: Array
) -> tuple[Array, Array]:
    """Return modes that can take on (count, held) values, and the (lifts, held) rows that give their coordinates."""
    comm = field.layout.comm
    shapes, _ = leading_modes(given, lambda block: block, comm, 1e-24)
    if len(controlled):  # these lie on other nodes
        shapes = np.vstack([shapes, leading_modes(controlled, lambda block: block, comm, 1e-20, DECISION_MODES)[0]])
    lifts = np.zeros((len(shapes), len(smoother.held)))
    if len(shapes) == 0:
        return lifts, shapes
    lifts[:, smoother.held] = shapes
    lifts = _beside(field, modes, smoother.extended(lifts))
    on_boundary = total(lifts[:, smoother.held] @ shapes.T, comm)
    return lifts, np.linalg.pinv(on_boundary).T @ shapes


def controlled_values(operator: Linearized, points: Array) -> Array:
    """Return (count, local_size) rows that span the Dirichlet values near (runs, decision size) points. Collective."""
    discrete, model, generator = operator.discrete, operator.model, np.random.default_rng(0)
    decisions, rows = model.decisions, []
    if decisions.inputs <= DECISION_MODES:
        steps = decisions.input_partition.own(np.diag(decisions.width.reshape(-1, decisions.inputs).max(axis=0)))
    else:
        fields = (decisions.unconstrained_design(1, generator)[0, : decisions.inputs] for _ in range(DECISION_MODES))
        steps = np.diff(list(map(decisions.input_partition.own, fields)), axis=0)
    # If the values are affine in the inputs, with slopes that the time leaves alone, one point shows them all.
    drawn = (
        np.vstack([points[-3:], decisions.unconstrained_design(5, generator)])
        if discrete.dirichlet.varies
        else points[-1:]
    )
    for number, decision in enumerate(drawn):
        at_point = Linearized(operator.linearizer, operator.parameters, decision, operator.states)
        for state in range(discrete.steps + 1):
            at_point.enter_state(state)
            rows.append(np.nan_to_num(discrete.boundary(state))[None] * discrete.dirichlet.mask)
        rows.append(at_point.dirichlet_by_inputs(discrete.steps * (number + 1) // len(drawn), steps, False))
    return np.vstack(rows)


def decision_modes(decisions: Field, known: Array, basis: Basis, operators: Sequence[Linearized]) -> Array:
    """Return (count, own inputs) orthonormal fields: the known decisions, and those that the modes' equations see.

    They are exact for a field that enters linearly. Collective.
    """
    modes, duals = basis.lift(np.eye(basis.size)), []
    for operator in operators:
        operator.begin()
        steps = np.unique(np.linspace(0, operator.discrete.steps - 1, 3).astype(int))
        duals += [operator.initial_by_inputs(basis.space.apply_mass(modes), True)]
        duals += [operator.by_inputs(int(step), modes * operator.free, True) for step in steps]
    field, partition = decisions.field_space, decisions.input_partition
    solver = LinearSolver(field.mass, "prior_", definite=True, dimension=field.dimension)
    # The minor modes matter less, but a linear term needs them all.
    importance = np.concatenate([np.maximum(values / values[0], 1e-6) ** 0.5 for values in basis.singular_values])
    blocks = [_unit(field, solver.solve(each)) * importance[:, None] for each in duals if largest(each, partition.comm)]
    own = np.vstack([partition.own(known.reshape(-1, decisions.inputs)), field.ones()])
    return _leading(field, np.vstack([10 * _unit(field, own), *blocks]), 1e-14, DECISION_MODES)[0]


def _unit(field: FieldSpace, rows: Array) -> Array:
    norms = np.sqrt(total(np.einsum("kn,kn->k", rows, multiply(field.mass, rows)), field.layout.comm))
    return rows / np.where(norms > 0, norms, np.inf)[:, None]
