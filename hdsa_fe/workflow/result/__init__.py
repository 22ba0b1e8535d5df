"""The result of an online phase, its diagnostics and its summary."""
