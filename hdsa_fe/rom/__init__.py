"""Reduced models: projections, operator inference, regressions, neural networks and simplified physics."""
