"""Actions on blocks of rows, as the matrices and preconditioners that SLEPc and TAO take."""

from __future__ import annotations

from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

from mpi4py import MPI

from hdsa_fe.linalg.arrays import Array
from hdsa_fe.linalg.petsc import PETSc


class _Shell:
    """What PETSc asks of a matrix that is given by its action. A dense matrix's columns get it as one block."""

    def __init__(self, action: Callable[[Array], Array]) -> None:
        self._action = action

    def mult(self, _: PETSc.Mat, source: PETSc.Vec, target: PETSc.Vec) -> None:
        target.array[:] = self._action(source.array_r[None])[0]

    def productSetFromOptions(self, own: PETSc.Mat, kind: str, first: PETSc.Mat, *_: Any) -> bool:
        return kind == "AB" and own == first

    def productSymbolic(self, _: Any, product: PETSc.Mat, kind: str, first: Any, second: PETSc.Mat, third: Any) -> None:
        if product.getType() is None:
            product.setType(second.getType())
            product.setSizes(second.getSizes())
            product.setUp().assemble()

    def productNumeric(self, _: Any, product: PETSc.Mat, kind: str, first: Any, second: PETSc.Mat, third: Any) -> None:
        product.getDenseArray()[:] = self._action(second.getDenseArray(readonly=True).T).T
        product.assemble()


def shell_matrix(
    size: int, action: Callable[[Array], Array], comm: MPI.Comm = MPI.COMM_SELF, is_symmetric: bool = True
) -> PETSc.Mat:
    """Wrap an action on (count, size) blocks; `size` is this rank's share of the entries."""
    sizes = size, PETSc.DECIDE
    matrix = PETSc.Mat().createPython([sizes, sizes], _Shell(action), comm=comm)
    matrix.setOption(PETSc.Mat.Option.SYMMETRIC, is_symmetric)
    return matrix.setUp()


def precondition_with(solver: PETSc.KSP, action: Callable[[Array], Array]) -> None:
    """Make such an action a linear solver's preconditioner."""
    solver.getPC().setType("python")
    solver.getPC().setPythonContext(SimpleNamespace(apply=_Shell(action).mult))


def as_vector(row: Array, comm: MPI.Comm = MPI.COMM_SELF) -> PETSc.Vec:
    """Return a copy of this rank's entries as a PETSc vector."""
    return PETSc.Vec().createWithArray(row.copy(), (len(row), PETSc.DECIDE), comm=comm)
