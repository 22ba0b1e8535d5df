"""Gaussian-process regression of the state, with a process of its own for each output time."""
