"""A digital twin: estimate from the readings, plan, and learn from full runs, cycle after cycle."""
