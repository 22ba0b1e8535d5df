"""Readers of maps and observed burns."""
