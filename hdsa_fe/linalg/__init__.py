"""Arrays, their layout over ranks, PETSc operators and low-rank factors."""
