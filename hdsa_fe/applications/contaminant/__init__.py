"""Neutralising a contaminant in an urban canyon with 14 injectors."""
