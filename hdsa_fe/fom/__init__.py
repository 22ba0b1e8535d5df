"""Full-order models: UFL forms under PETSc TS, their taped twin, and outside simulators."""
