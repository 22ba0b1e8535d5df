"""The online phase: one trust-region loop over weighted scenarios."""
