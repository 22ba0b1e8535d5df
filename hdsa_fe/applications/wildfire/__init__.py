"""Finding where a wildfire started from later burn perimeters."""

from hdsa_fe.applications.wildfire.inputs.landscapes import read_landscape
from hdsa_fe.applications.wildfire.inputs.observations import read_observations
from hdsa_fe.applications.wildfire.inversion import METHOD, Ellipse, misfit, observe
from hdsa_fe.applications.wildfire.locating.locator import Location, Locator
from hdsa_fe.applications.wildfire.spread.grid import Grid
from hdsa_fe.applications.wildfire.spread.landscape import Landscape, caldera
from hdsa_fe.applications.wildfire.spread.level_set import FireModel, FirePhysics
from hdsa_fe.applications.wildfire.wrf.model import WrfModel, WrfSettings
from hdsa_fe.applications.wildfire.wrf.output import read_wrfout

__all__ = [
    "METHOD",
    "Ellipse",
    "FireModel",
    "FirePhysics",
    "Grid",
    "Landscape",
    "Location",
    "Locator",
    "WrfModel",
    "WrfSettings",
    "caldera",
    "misfit",
    "observe",
    "read_landscape",
    "read_observations",
    "read_wrfout",
]
