"""Full-order models: outside simulators, and UFL forms."""
