"""The initial state and the Dirichlet values: on the mesh, and as terms of the inputs where those set them."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import cache, partial
from typing import NamedTuple

import numpy as np
from firedrake.adjoint import stop_annotating
from mpi4py import MPI

from hdsa_fe.fom.forms.linearized import Linearized
from hdsa_fe.fom.forms.nodal import NodalMap, Piece
from hdsa_fe.linalg.arrays import Array
from hdsa_fe.rom.pod import Basis
from hdsa_fe.rom.projection.bases import controlled_values
from hdsa_fe.rom.projection.equations import Boundary, Equations
from hdsa_fe.rom.projection.integrands import Data, Evaluated, Modes
from hdsa_fe.rom.projection.trial import Trial


class Given(NamedTuple):
    """What the parameters can ask of a basis: the Dirichlet values, and the (local_size,) start.

    `mark` is that of the expressions which gave them.
    """

    mark: str
    boundary: Boundary
    start: Array

    def equals(self, other: Given, comm: MPI.Comm) -> bool:
        """Tell whether another has the same values. Collective."""
        own, theirs = self.boundary.values, other.boundary.values
        is_same = np.array_equal(self.boundary.held, other.boundary.held) and bool((own == theirs).all())
        return comm.allreduce(is_same and np.array_equal(self.start, other.start), op=MPI.LAND)


@stop_annotating()
def given_at(
    equations: Equations, parameters: Array | None, points: Array, linearize: Callable[[], Linearized]
) -> Given:
    """Evaluate them on the mesh, near (runs, decision size) points. Collective."""
    model, discrete = equations.model, equations.discrete
    mark = equations.given_mark(parameters)
    boundary = equations.boundary_over(parameters)
    if discrete.dirichlet is not None:
        boundary = boundary._replace(controlled=controlled_values(linearize(), points)[:, boundary.held])
    model.set_parameters(parameters)
    model.set_inputs(discrete.inputs(points[-1:])[0, 0])
    return Given(mark, boundary, discrete.start())


def _maps_at_start(equations: Equations) -> list[NodalMap]:
    discrete = equations.discrete
    return [] if discrete.steady else [each for each in (discrete.initial, discrete.dirichlet) if each is not None]


def start_offset(equations: Equations, basis: Basis, start: Array) -> Array:
    """Return the (size,) coordinates of the entries of a start that no input sets. Collective."""
    is_set = np.any([np.zeros(len(start)), *(each.mask for each in _maps_at_start(equations))], axis=0)
    return basis.project((start * ~is_set)[None])[0]


def _set_values(
    equations: Equations, nodal: NodalMap, duals: Callable[[], Array], modes: Modes, data: Data, times: Array
) -> Iterator[Evaluated]:
    """Yield the products of (size, local_size) duals with the values that a map sets at some times."""

    def tests(piece: Piece) -> Sequence[Array]:
        rows = [duals()[own, part] for own, part in zip(modes.slices, equations.space.slices, strict=False)]
        rows[piece.field] = rows[piece.field] * piece.mask
        return rows

    timed = data._replace(numbers={**data.numbers, nodal.clock: times[:, None]}, steps=len(times))
    for piece, integrand in equations.integrands_of(nodal):
        yield Evaluated(integrand, replace(modes, test=partial(tests, piece)), timed)


def at_start(equations: Equations, basis: Basis, modes: Modes, data: Data) -> list[Evaluated]:
    """Return the integrands of the initial coordinates."""
    duals = cache(lambda: equations.space.apply_mass(basis.lift(np.eye(basis.size))))
    arguments = duals, replace(modes, role="at the start"), data, equations.discrete.times[:1]
    return [each for nodal in _maps_at_start(equations) for each in _set_values(equations, nodal, *arguments)]


def at_ends(equations: Equations, trial: Trial, modes: Modes, data: Data) -> list[Evaluated]:
    """Return the integrands of the lifts' coordinates at the end of each step."""

    @cache
    def duals() -> Array:
        readers = np.zeros((trial.basis.size, len(trial.held)))
        readers[:, trial.held] = trial.readers
        return readers

    if (nodal := equations.discrete.dirichlet) is None:
        return []
    return list(
        _set_values(equations, nodal, duals, replace(modes, role="at the ends"), data, equations.discrete.times[1:])
    )
