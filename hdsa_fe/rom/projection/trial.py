"""A projection's trial space: snapshots' modes, with what Dirichlet values and constraints need beside them.

Each field has modes that vanish on its held entries. A constrained field also gets a supremizer for each mode of its
multiplier, without which a saddle point loses its stability. Last come the lifts, which carry the Dirichlet values.
All are orthonormal, and orthogonal to the field's part of the nullspace.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np

from hdsa_fe.fom.forms.discrete import STATE
from hdsa_fe.fom.forms.linearized import Linearized
from hdsa_fe.linalg.arrays import Array, digest
from hdsa_fe.linalg.lowrank import leading_modes
from hdsa_fe.linalg.operators import LinearSolver, largest, multiply, total
from hdsa_fe.linalg.petsc import PETSc
from hdsa_fe.rom.pod import Basis
from hdsa_fe.rom.projection.bases import Sketch, leading
from hdsa_fe.rom.projection.equations import DECISION_MODES, Boundary, Equations
from hdsa_fe.spaces.states import FieldSpace

#: Dirichlet values are spanned if the lifts miss less than this share of them.
SPANNED = 1e-9


class _Smoother:
    """Solves with one field's Laplacian, away from its held entries."""

    def __init__(self, field: FieldSpace, held: Array) -> None:
        self.held, self._field = held, field

    @cached_property
    def _matrix(self) -> PETSc.Mat:
        matrix = self._field.mass.copy()
        matrix.axpy(self._field.volume() ** (2 / self._field.dimension), self._field.stiffness)
        return matrix

    @cached_property
    def _solver(self) -> LinearSolver:
        matrix = self._matrix.copy()
        matrix.zeroRowsColumns((np.flatnonzero(self.held) + matrix.getOwnershipRange()[0]).astype(PETSc.IntType))
        return LinearSolver(matrix, "prior_", definite=True, dimension=self._field.dimension)

    def solve(self, duals: Array) -> Array:
        return self._solver.solve(duals * ~self.held) * ~self.held

    def extended(self, rows: Array) -> Array:
        """Return the smoothest functions that have the rows' held values."""
        on_boundary = rows * self.held
        if largest(on_boundary, self._field.layout.comm) == 0:
            return on_boundary
        return on_boundary - self.solve(multiply(self._matrix, on_boundary))


def _smoothers(equations: Equations, held: Array) -> list[_Smoother]:
    if (key := digest(equations.space.comm.allgather(digest(held)))) not in equations.kept:
        equations.kept[key] = [_Smoother(field, held[part]) for field, part in equations.space.parts()]
    return equations.kept[key]


def _without(field: FieldSpace, known: Sequence[Array], rows: Array) -> Array:
    """Return rows less their parts along some blocks of orthonormal modes."""
    duals = multiply(field.mass, rows)
    for modes in filter(len, known):
        rows = rows - total(duals @ modes.T, field.layout.comm) @ modes
    return rows


def _beside(
    field: FieldSpace, known: Sequence[Array], rows: Array, least: float = 0.0, most: int | None = None
) -> tuple[Array, Array]:
    """Return orthonormal modes of what some rows add to the known ones, and their singular values above `least`."""
    if len(rows) == 0:
        return rows, np.empty(0)
    weigh = partial(multiply, field.mass)
    comm = field.layout.comm
    size = np.sqrt(total(np.vdot(rows, weigh(rows)), comm))
    least = max(least, 1e-7 * float(size))
    rows = _without(field, known, rows)
    if (left := np.sqrt(abs(total(np.vdot(rows, weigh(rows)), comm)))) <= least:
        return rows[:0], np.empty(0)
    modes, values = leading(field, rows, 0.1 * (least / left) ** 2, most)
    modes, values = modes[values > least], values[values > least]
    if len(modes) and values[-1] < 1e-4 * size:  # cancellation has cost some of the orthogonality
        modes = _without(field, known, modes)
        modes = np.linalg.inv(np.linalg.cholesky(total(modes @ weigh(modes).T, comm))) @ modes
    return modes, values


@dataclass(frozen=True, eq=False)
class Trial:
    """A basis, how many modes of each field are free, and the (local_size,) mask of the held entries."""

    basis: Basis
    counts: tuple[int, ...]
    held: Array
    #: What the models on it share.
    kept: dict[str, Any] = dataclasses.field(default_factory=dict, init=False, repr=False)

    @cached_property
    def free(self) -> Array:
        """The numbers of the coordinates that are solved for."""
        return np.concatenate(
            [part.start + np.arange(n) for part, n in zip(self.basis.slices, self.counts, strict=True)]
        )

    @cached_property
    def on_boundary(self) -> Array:
        """The (size, held) values of the modes."""
        space = self.basis.space
        rows = np.zeros((self.basis.size, int(self.held.sum())))
        start = 0
        for own, part, modes, count in zip(self.basis.slices, space.slices, self.basis.modes, self.counts, strict=True):
            entries = slice(start, start := start + int(self.held[part].sum()))
            rows[own.start + count : own.stop, entries] = modes[count:, self.held[part]]
        return rows

    @cached_property
    def readers(self) -> Array:
        """The (size, held) rows that give the lifts' coordinates from any values that those span. Collective."""
        lifts = np.delete(np.arange(self.basis.size), self.free)
        readers = np.zeros(self.on_boundary.shape)
        rows = self.on_boundary[lifts]
        for turn in range(2):  # the second pass mends what the squared condition number has cost
            known = readers[lifts] if turn else rows
            readers[lifts] = np.linalg.solve(total(known @ rows.T, self.basis.space.comm), known)
        return readers

    def prescribed(self, values: Array) -> Array:
        """Return the (count, size) coordinates that (count, held) Dirichlet values give. Collective."""
        return total(values @ self.readers.T, self.basis.space.comm)

    def missed(self, values: Array) -> Array:
        """Return what the lifts miss of (count, held) values. Collective."""
        return values - self.prescribed(values) @ self.on_boundary


def _shapes(equations: Equations, held: Array, values: Array, reference: Array) -> list[Array]:
    """Return for each field rows that span (count, held) values, as far as those matter beside the reference."""
    found, start, comm = [], 0, equations.space.comm
    for part in equations.space.slices:
        entries = slice(start, start := start + int(held[part].sum()))
        sizes = np.sqrt(total(np.sum(reference[:, entries] ** 2, axis=1), comm))
        rows = values[:, entries] / np.maximum(sizes, 1e-6 * sizes.max() or 1.0)[:, None]
        shapes, strengths = leading_modes(rows, lambda block: block, comm, 1e-24, DECISION_MODES)
        shapes = shapes[strengths[: len(shapes)] > SPANNED]
        found.append(np.zeros((len(shapes), len(held[part]))))
        found[-1][:, held[part]] = shapes
    return found


def _supremizers(equations: Equations, held: Array, added: list[Array], operator: Linearized) -> list[Array]:
    """Return for each field those of the modes that are added to the multipliers."""
    space = equations.space
    smoothers = _smoothers(equations, held)
    found = [modes[:0] for modes in added]
    for multiplier, constrained in equations.multipliers.items():
        embedded = np.zeros((len(added[multiplier]), space.local_size))
        embedded[:, space.slices[multiplier]] = added[multiplier]
        forces = operator.apply(operator.discrete.steps - 1, STATE, embedded, False)
        for index in constrained if len(embedded) else ():
            found[index] = np.vstack([found[index], smoothers[index].solve(forces[:, space.slices[index]])])
    return found


def _completed(
    equations: Equations,
    held: Array,
    earlier: Sequence[Array],
    added: Sequence[tuple[Array, Array]],
    lifts: Sequence[Array],
    linearize: Callable[[], Linearized],
) -> list[tuple[Array, Array, Array]]:
    """Return for each field the modes to add with their supremizers, their singular values, and the lifts."""
    modes, found = [own for own, _ in added], []
    supremizers = _supremizers(equations, held, modes, linearize()) if equations.multipliers else [m[:0] for m in modes]
    for index, field in enumerate(equations.space.fields):
        known = [earlier[index], modes[index], equations.unseen[index]]
        more, _ = _beside(field, known, supremizers[index])
        own, _ = _beside(field, [*known, more], lifts[index])
        values = np.pad(added[index][1], (0, len(more) + len(own)))
        found.append((np.vstack([modes[index], more]) if len(more) else modes[index], values, own))
    return found


def new_trial(
    equations: Equations,
    rows: Sketch,
    boundary: Boundary,
    energy: float,
    counts: Sequence[int],
    linearize: Callable[[], Linearized],
) -> Trial:
    """Return the space of a sketch's leading modes, at most so many of each field. Collective."""
    space = equations.space
    smoothers = _smoothers(equations, boundary.held)
    added = []
    values = np.vstack([boundary.values, boundary.controlled])
    shapes = _shapes(equations, boundary.held, values, values)
    for field, own, smoother, count, unseen in zip(
        space.fields, rows, smoothers, counts, equations.unseen, strict=True
    ):
        own = own - smoother.extended(own) if largest(own[:, smoother.held], space.comm) else own
        if largest(own, space.comm) == 0:  # a field that no snapshot has excited still needs an equation
            own = 1e-9 * smoother.solve(multiply(field.mass, field.ones()[None]))
        modes, sizes = leading(field, _without(field, [unseen], own) if len(unseen) else own, energy, count)
        modes[:, smoother.held] = 0.0
        added.append((modes, sizes))
    lifts = [smoother.extended(own) for smoother, own in zip(smoothers, shapes, strict=True)]
    found = _completed(equations, boundary.held, [own[:0] for own in rows], added, lifts, linearize)
    basis = Basis(space, [np.vstack([modes, own]) for modes, _, own in found], [values for _, values, _ in found])
    return Trial(basis, tuple(len(modes) for modes, _, _ in found), boundary.held)


def _grown(trial: Trial, found: Sequence[tuple[Array, Array, Array]]) -> Trial:
    """Put modes and lifts after the free modes. The new basis inherits what was projected onto those."""
    earlier, modes, values, shared = trial.basis, [], [], []
    for old, spectrum, count, (added, sizes, lifts) in zip(
        earlier.modes, earlier.singular_values, trial.counts, found, strict=True
    ):
        is_same = len(added) == 0 and count + len(lifts) == len(old)
        modes.append(old if is_same else np.vstack([old[:count], added, lifts]))
        values.append(spectrum if is_same else np.concatenate([spectrum[:count], sizes]))
        shared.append(len(old) if is_same else count)
    if all(new is old for new, old in zip(modes, earlier.modes, strict=True)):
        return trial
    (basis := Basis(earlier.space, modes, values)).inherit(earlier, tuple(shared))
    return Trial(basis, tuple(count + len(own[0]) for count, own in zip(trial.counts, found, strict=True)), trial.held)


def with_boundary(equations: Equations, trial: Trial, boundary: Boundary) -> Trial:
    """Return a space whose lifts also span some Dirichlet values; the same one if they do already. Collective."""
    values = np.vstack([boundary.values, boundary.controlled])
    found = []
    shapes = _shapes(equations, trial.held, trial.missed(values), values)
    if not any(map(len, shapes)):
        return trial
    for index, smoother in enumerate(_smoothers(equations, trial.held)):
        field, old = equations.space.fields[index], trial.basis.modes[index]
        more, _ = _beside(field, [old, equations.unseen[index]], smoother.extended(shapes[index]))
        lifts = np.vstack([old[trial.counts[index] :], more])
        found.append((old[:0], np.zeros(len(lifts)), lifts))
    return _grown(trial, found)


def extended(
    equations: Equations, trial: Trial, rows: Sketch, least: float, most: int, linearize: Callable[[], Linearized]
) -> Trial:
    """Return a space with up to `most` more modes of each field, from what a sketch adds beyond `least`. Collective."""
    space, basis = equations.space, trial.basis
    free, lifts = zip(
        *((own[:count], own[count:]) for own, count in zip(basis.modes, trial.counts, strict=True)), strict=True
    )
    added, start = [], 0
    for index, (field, part) in enumerate(space.parts()):
        own, held = rows[index], trial.held[part]
        readers = trial.readers[basis.slices[index], start : (start := start + int(held.sum()))][trial.counts[index] :]
        if len(readers):
            own = own - total(own[:, held] @ readers.T, space.comm) @ lifts[index]
        modes, values = _beside(field, [free[index], equations.unseen[index]], own * ~held, least, most)
        modes[:, held] = 0.0
        added.append((modes, values))
    if not any(len(modes) for modes, _ in added):
        return trial
    return _grown(trial, _completed(equations, trial.held, free, added, lifts, linearize))
