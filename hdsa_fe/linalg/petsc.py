"""PETSc and SLEPc, as Firedrake starts them. Imported any other way, they would ignore the command line's options."""

from firedrake.petsc import PETSc
from slepc4py import SLEPc

__all__ = ["PETSc", "SLEPc"]
