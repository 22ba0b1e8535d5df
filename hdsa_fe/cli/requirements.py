"""What the commands need of their environment. This file uses the standard library alone."""

WILDFIRE_MODULES = ("torch", "rasterio", "pyproj", "shapely", "netCDF4", "f90nml")
