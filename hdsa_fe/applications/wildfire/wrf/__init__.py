"""WRF-SFIRE as the full model: its input files, its output files and its driver."""
