"""Reduced models: POD, operator inference, neural flow maps and simplified physics."""
