"""The hdsa-fe command. It must import before Firedrake is installed."""
