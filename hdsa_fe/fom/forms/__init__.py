"""Full models given as UFL forms: their solvers, and their taped twin."""
