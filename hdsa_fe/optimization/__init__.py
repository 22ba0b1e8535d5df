"""Objectives, reduced derivatives, optimisers and derivative checks."""
