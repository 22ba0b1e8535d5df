"""The linear maps between a cheap model's decision and states, and the full model's."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import firedrake as fd
import numpy as np
import scipy.sparse as sparse
from firedrake.adjoint import stop_annotating

from hdsa_fe.errors import InputError
from hdsa_fe.fom.base import FullModel
from hdsa_fe.fom.forms.meshed import MeshModel
from hdsa_fe.linalg.arrays import Array, interpolation_matrix
from hdsa_fe.linalg.operators import LinearSolver, multiply, total
from hdsa_fe.linalg.split_matrix import from_local_rows
from hdsa_fe.spaces.decisions import DecisionSpace
from hdsa_fe.spaces.fields import Field
from hdsa_fe.spaces.observation import on_mesh
from hdsa_fe.spaces.states import FieldSpace

#: Maps a block of rows, or applies the transpose if told so.
Map = Callable[[Array, bool], Array]
#: A coarse mesh cuts curved boundaries short. Its functions are continued by up to this fraction of a cell.
REACH = 0.5


def _is_same(first: FieldSpace, second: FieldSpace) -> bool:
    return (first.layout.mark, first.geometry) == (second.layout.mark, second.geometry)


def _reordering(cheap: FieldSpace, full: FieldSpace) -> Map:
    """Two meshes that were made alike need not be split alike over the ranks."""

    def apply(rows: Array, transposed: bool) -> Array:
        source, target = (full, cheap) if transposed else (cheap, full)
        return target.layout.from_stored(source.layout.to_stored(rows))

    return apply


def _by_places(cheap: FieldSpace, full: FieldSpace) -> Map:
    if cheap.places is None or cheap.observe is None or full.places is None:
        raise InputError(
            f"the cheap model's {cheap.name!r} must have the full model's entries, or both must be on a mesh or a grid"
        )
    comm = full.layout.comm
    places = full.layout.gather(full.places().T).T
    (matrix,) = cheap.observe(places)
    return lambda rows, transposed: (
        full.layout.gather(rows) @ matrix if transposed else full.layout.localize(total((matrix @ rows.T).T, comm))
    )


@stop_annotating()
def _field_map(cheap: FullModel, full: FullModel, index: int) -> Map:
    source, target = cheap.space.fields[index], full.space.fields[index]
    if _is_same(source, target) and source.is_nodal:
        return _reordering(source, target)
    if not (isinstance(cheap, MeshModel) and isinstance(full, MeshModel)):
        return _by_places(source, target)
    coarse, fine = (model.function_space[index].collapse() for model in (cheap, full))
    if coarse == fine:
        return lambda rows, _: rows
    try:
        matrix = fd.assemble(fd.interpolate(fd.TrialFunction(coarse), fine), mat_type="aij").petscmat
    except Exception as error:  # Firedrake has several kinds, and raises them on every rank
        raise InputError(
            f"the cheap model's {source.name!r} cannot be interpolated onto the full model's mesh. Do both cover the "
            f"same domain? ({type(error).__name__}: {error})"
        ) from error
    return lambda rows, transposed: multiply(matrix, rows, transposed)


def _decision_map(cheap: DecisionSpace, full: DecisionSpace) -> Map:
    """Return the identity, or the L² projection onto another mesh. Sampling at its nodes would miss most entries."""
    if not np.array_equal(cheap.knots, full.knots) or isinstance(cheap, Field) != isinstance(full, Field):
        raise InputError("the cheap model must have the full model's kind of decision, at the same knots")
    if not (isinstance(cheap, Field) and isinstance(full, Field)) or cheap.meaning() == full.meaning():
        if cheap.shape != full.shape:
            raise InputError(f"the cheap model's decision has the shape {cheap.shape}, and the full one's {full.shape}")
        if cheap.names != full.names and sorted(cheap.names) == sorted(full.names):
            raise InputError(f"the cheap model has the decision's entries in another order: {cheap.names}")
        return lambda rows, _: rows
    if cheap.function_space.value_shape != full.function_space.value_shape:
        raise InputError("the cheap model's Field must have the shape of the full model's")
    comm = cheap.layout.comm
    matrices = on_mesh(cheap.function_space, full.points, REACH)
    components = full.input_partition.whole(np.arange(full.layout.local_size) % len(matrices))
    local: Any = sum(sparse.diags(1.0 * (components == index)) @ matrix for index, matrix in enumerate(matrices))
    restriction = from_local_rows(local.T.tocsr()[:, full.input_partition.order()], full.layout.local_size, comm)
    weighted = restriction.matMult(full.field_space.mass)
    gram = weighted.matMult(restriction.transpose())
    if cheap.inputs > full.inputs or not gram.getDiagonal().min()[1] > 0:
        raise InputError("the cheap model's Field must be no finer than the full model's")
    solver = LinearSolver(gram, "prior_", definite=True, dimension=cheap.dimension, tolerance=1e-13)

    def apply(rows: Array, transposed: bool) -> Array:
        source, target = (cheap, full) if transposed else (full, cheap)
        own = source.input_partition.own(rows.reshape(len(rows) * len(full.knots), source.inputs))
        moved = multiply(weighted, solver.solve(own), True) if transposed else solver.solve(multiply(weighted, own))
        return target.input_partition.whole(moved).reshape(len(rows), target.size)

    return apply


class Transfer:
    """Making one and using it are collective.

    Attributes
    ----------
    decisions : callable (rows, transposed)
        Maps (count, decision size) of the full model's to the cheap model's.
    """

    def __init__(self, cheap: FullModel, full: FullModel) -> None:
        self._cheap, self._full = cheap.space, full.space
        if self._cheap.names != self._full.names:
            raise InputError(f"the cheap model must have the full model's fields {full.space.names}, in that order")
        times = self._full.times
        slack = 1e-9 * np.ptp(self._full.times)
        if abs(self._cheap.times[0] - times[0]) > slack or self._cheap.times[-1] < times[-1] - slack:
            raise InputError("the cheap model's times must start with the full model's, and reach as far")
        self._in_time = sparse.csr_matrix(interpolation_matrix(self._cheap.times, times))
        self._maps = [_field_map(cheap, full, index) for index in range(len(full.space.fields))]
        self.decisions = _decision_map(cheap.decisions, full.decisions)

    def states(self, trajectory: Array) -> Array:
        """Map a trajectory of the cheap model to one of the full model."""
        rows = self._in_time @ trajectory
        return np.hstack(
            [each(rows[:, part], False) for each, part in zip(self._maps, self._cheap.slices, strict=True)]
        )

    def duals(self, dual: Array) -> Array:
        """Apply the transpose of `states`."""
        pairs = zip(self._maps, self._full.slices, strict=True)
        return self._in_time.T @ np.hstack([each(dual[:, part], True) for each, part in pairs])
