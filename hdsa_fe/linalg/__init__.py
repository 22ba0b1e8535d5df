"""Inner products, distributed arrays, files and collective errors."""
