"""Operator inference: its terms, regression, time stepping and online refit."""
