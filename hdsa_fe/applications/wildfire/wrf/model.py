"""WRF-SFIRE as the full model, through the user's own case folder. No real WRF-SFIRE run has been tried."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from hdsa_fe.applications.wildfire.spread.grid import Grid
from hdsa_fe.applications.wildfire.spread.level_set import FirePhysics, checked_wind
from hdsa_fe.applications.wildfire.wrf.case import (
    fire_nest,
    on_nest,
    read_namelist,
    uses_degrees,
    write_ignition,
    write_wind,
)
from hdsa_fe.applications.wildfire.wrf.output import read_wrfout
from hdsa_fe.errors import InputError, on_root
from hdsa_fe.files.storage import PathLike, read_json
from hdsa_fe.fom.external import CommandModel, write_inputs
from hdsa_fe.fom.former_identity import FormerDescription
from hdsa_fe.linalg.arrays import Array


@dataclass(frozen=True)
class WrfSettings:
    """See docs/wrf-sfire.md."""

    template: Path | None = None
    command: Sequence[str] = ()
    folder: Path = Path("wrf-runs")
    timeout: float | None = None


class WrfModel(CommandModel):
    """Runs a copy of the user's case for each ignition and wind, and reads its wrfout files.

    Parameters
    ----------
    grid
        Its landscape must lie on the case's fire grid, from the same south-west corner. Its cells may be coarser.
    physics
        For the output times and the first state.
    settings
    box
        See `Grid.ignitions`.
    """

    def __init__(self, grid: Grid, physics: FirePhysics, settings: WrfSettings, box: ArrayLike | None = None) -> None:
        super().__init__(
            settings.command or ["./wrf.exe"],
            grid.space(physics.times),
            grid.ignitions(box),
            settings.folder,
            output=self.read,
            prepare=self.write,
            template=settings.template,
            timeout=settings.timeout,
        )
        assert self.template is not None
        self.landscape, self.radius = grid.landscape, physics.radius(grid.cell)
        namelist = on_root(grid.comm, read_namelist, self.template / "namelist.input")
        self.nest, self.degrees = fire_nest(namelist), uses_degrees(namelist)
        self.start = float(on_nest(namelist, "fire_ignition_start_time1"))

    def _referred(self) -> dict[str, Any]:
        referred = super()._referred()
        del referred["prepare or output"]  # they are this class's own methods
        return referred | {"landscape or ignition radius": (self.landscape.arrays(), self.radius)}

    def _formerly_referred(self, description: FormerDescription) -> Any:
        return self.command, self.template, self.landscape.arrays(), self.radius

    def checked_parameters(self, parameters: ArrayLike | None) -> Array:
        return checked_wind(parameters)

    def write(self, folder: Path, ignition: Array, wind: Array | None) -> None:
        """Put the ignition and the wind into a copy of the case. A real case has its wind in its boundary files."""
        landscape = self.landscape
        for stale in folder.glob("wrfout_*"):  # copies of the template's own results
            stale.unlink()
        write_inputs(folder, ignition, wind)
        write_ignition(
            folder / "namelist.input", landscape.to_degrees(ignition) if self.degrees else ignition - landscape.corner
        )
        if (folder / "input_sounding").is_file() or not self.degrees:
            write_wind(folder / "input_sounding", checked_wind(wind))

    def read(self, folder: Path, files: Sequence[PathLike] | None = None) -> Array:
        """Return the (times, cells) signed distances of the run that was staged in a folder.

        WRF has no front yet at the moment of ignition, so the first state is the ignition's disc.
        """
        from scipy.ndimage import map_coordinates

        landscape, files = self.landscape, files or sorted(folder.glob(f"wrfout_d{self.nest + 1:02d}_*"))
        _, distances, cell = read_wrfout(files, self.space.times[1:], self.start)
        extent, wanted = cell * np.array(distances.shape[1:]), landscape.cell * np.array(landscape.fuel.shape)
        if (wanted > extent + cell / 2).any() or (wanted < extent - landscape.cell - cell / 2).any():
            raise InputError(
                f"the wrfout fire grid covers {extent[1]:g} x {extent[0]:g} m, but the landscape "
                f"{wanted[1]:g} x {wanted[0]:g} m; give the case's own landscape, without a window"
            )
        places = ((np.indices(landscape.fuel.shape) + 0.5) * landscape.cell / cell - 0.5).reshape(2, -1)
        (x, y), ignition = np.meshgrid(*landscape.axes), read_json(folder / "input.json")["decision"]
        disc = np.hypot(x - ignition[0], y - ignition[1]).ravel() - self.radius
        return np.array([disc, *(map_coordinates(frame, places, order=1, mode="nearest") for frame in distances)])
