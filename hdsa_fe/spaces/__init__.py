"""State spaces, decision spaces, and both from finite elements."""
