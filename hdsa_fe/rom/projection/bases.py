"""What a projection's bases are to span: sketches of states, the Dirichlet values, and the modes of a `Field`."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import partial

import numpy as np

from hdsa_fe.fom.forms.linearized import Linearized
from hdsa_fe.linalg.arrays import Array
from hdsa_fe.linalg.lowrank import leading_modes
from hdsa_fe.linalg.operators import LinearSolver, largest, multiply, total
from hdsa_fe.rom.pod import Basis
from hdsa_fe.rom.projection.equations import DECISION_MODES
from hdsa_fe.spaces.fields import Field
from hdsa_fe.spaces.states import FieldSpace, StateSpace

#: For each field, (count, local entries) rows whose sizes say how much each matters.
Sketch = list[Array]
#: A sketch keeps at most this many rows, and loses about this fraction of their squares.
SKETCH_ROWS, SKETCH_ENERGY = 250, 1e-13
#: Of an online run and its adjoint, at most this many times join a basis.
ONLINE_TIMES = 52


def leading(field: FieldSpace, rows: Array, energy: float, count: int | None) -> tuple[Array, Array]:
    """Return the leading modes of one field's rows, and their singular values. Collective."""
    modes, values = leading_modes(rows, partial(multiply, field.mass), field.layout.comm, energy, count)
    return modes, values[: len(modes)]


def _compressed(field: FieldSpace, rows: Array) -> Array:
    while len(rows) > SKETCH_ROWS:
        modes, values = leading(field, rows[: 3 * SKETCH_ROWS], SKETCH_ENERGY, SKETCH_ROWS)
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


def thinned(trajectories: Array) -> Array:
    """Return enough of (times, ...) trajectories for the few modes of an extension. The last time is among them."""
    return trajectories[:: -math.ceil(len(trajectories) / ONLINE_TIMES)]


def merged(space: StateSpace, sketches: Sequence[Sketch], weights: Sequence[float] | None = None) -> Sketch:
    """Return one sketch of several. Collective."""
    weights = weights or [1.0] * len(sketches)
    return [
        _compressed(field, np.vstack([weight * each[index] for each, weight in zip(sketches, weights, strict=True)]))
        for index, field in enumerate(space.fields)
    ]


def spanned(space: StateSpace, rows: Sketch) -> Basis:
    """Return an orthonormal basis of a sketch's rows. Collective."""
    found = [leading(field, each, SKETCH_ENERGY, None) for field, each in zip(space.fields, rows, strict=True)]
    return Basis(space, *zip(*found, strict=True))


def sketch_of(basis: Basis) -> Sketch:
    """Return the sketch that a basis was made from."""
    return [
        (values[:, None] * modes)[values > 0] for modes, values in zip(basis.modes, basis.singular_values, strict=True)
    ]


def controlled_values(operator: Linearized, points: Array) -> Array:
    """Return (count, local_size) rows that span the Dirichlet values near (runs, decision size) points. Collective."""
    discrete = operator.discrete
    model = operator.model
    generator = np.random.default_rng(0)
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
    return leading(field, np.vstack([10 * _unit(field, own), *blocks]), 1e-14, DECISION_MODES)[0]


def _unit(field: FieldSpace, rows: Array) -> Array:
    norms = np.sqrt(total(np.einsum("kn,kn->k", rows, multiply(field.mass, rows)), field.layout.comm))
    return rows / np.where(norms > 0, norms, np.inf)[:, None]
