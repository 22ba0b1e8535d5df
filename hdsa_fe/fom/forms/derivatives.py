"""Forms that are assembled again and again, and no more often than their data change."""

from __future__ import annotations

from collections.abc import Callable, Collection
from typing import Any

import firedrake as fd
import numpy as np
from mpi4py import MPI

from hdsa_fe.fom.forms.analysis import Watch
from hdsa_fe.linalg.arrays import Array
from hdsa_fe.linalg.internals import matrix_assembler, vector_assembler
from hdsa_fe.linalg.petsc import PETSc
from hdsa_fe.spaces.finite_elements import get_row, set_row


class RowAssembler:
    """A linear form, assembled into the same memory at each call."""

    def __init__(self, form: Any) -> None:
        self._assemble = vector_assembler(form, fd.Cofunction(form.arguments()[0].function_space().dual()))

    def __call__(self) -> Array:
        return get_row(self._assemble())


class Kept:
    """What a function assembles from a form, for as long as the form's data, but for the skipped, stay the same.

    Attributes
    ----------
    version
        How often it has been assembled.
    """

    def __init__(self, form: Any, make: Callable[[], Any], comm: MPI.Comm, skipped: Collection[Any] = ()) -> None:
        self._watch = Watch(form, comm, skipped)
        self._make = make
        self.version = 0
        self._value: Any = None

    def __call__(self) -> Any:
        """Return it for the present data. Collective."""
        if self._watch.has_changed() or self._value is None:
            self._value = None  # lest a failure leave the last one
            self._value, self.version = self._make(), self.version + 1
        return self._value


class Bilinear:
    """A bilinear form, as a matrix or by its action. Everything is collective.

    Parameters
    ----------
    form
    allocate
        Returns the Firedrake matrix to assemble into, if that is to have another form's pattern.
    """

    def __init__(self, form: Any, allocate: Callable[[], Any] | None = None) -> None:
        self.form = form
        self._assembler = matrix_assembler(form)
        self._allocate = allocate
        self._tensor: Any = None
        self._actions: dict[bool, tuple[Any, RowAssembler]] = {}

    def assemble(self) -> PETSc.Mat:
        """Return the matrix, which the next call overwrites."""
        if self._tensor is None:
            self._tensor = (self._allocate or self._assembler.allocate)()
        return self._assembler.assemble(tensor=self._tensor).petscmat

    def act(self, rows: Array, transposed: bool) -> Array:
        """Apply it, or its transpose, to a block that has at least one row."""
        if transposed not in self._actions:
            form = fd.adjoint(self.form) if transposed else self.form
            argument = fd.Function(form.arguments()[1].function_space())
            self._actions[transposed] = argument, RowAssembler(fd.action(form, argument))
        argument, action = self._actions[transposed]
        results = []
        for row in rows:
            set_row(argument, row)
            results.append(action())
        return np.array(results)


def along_each_input(direction: Any, assemble: Callable[[], Array], sizes: Array) -> Array:
    """Return the (inputs, local_size) rows that something gives with each input alone, at its size, in a constant."""
    rows = []
    for values in np.diag(sizes):
        direction.dat.data_wo[:] = values
        rows.append(assemble())
    return np.array(rows)


def hold(matrix: PETSc.Mat, held: Array) -> None:
    """Give a matrix the identity's rows and columns at this rank's listed entries. Collective."""
    matrix.setOption(PETSc.Mat.Option.KEEP_NONZERO_PATTERN, True)
    matrix.zeroRowsColumns((held + matrix.getOwnershipRange()[0]).astype(PETSc.IntType))
