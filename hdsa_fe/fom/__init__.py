"""Full-order models: UFL forms, users' Firedrake loops and outside simulators."""
