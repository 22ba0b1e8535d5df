"""WRF-SFIRE as the full model, through the user's own case folder."""

from __future__ import annotations

import glob
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from hdsa_fe.applications.wildfire.spread.conditions import checked_wind
from hdsa_fe.applications.wildfire.spread.fronts import signed_distance_on_grid
from hdsa_fe.applications.wildfire.spread.grid import Grid
from hdsa_fe.applications.wildfire.spread.level_set import FirePhysics
from hdsa_fe.applications.wildfire.wrf.case import (
    Schedule,
    edge_margin,
    fire_nest,
    read_namelist,
    uses_degrees,
    write_ignition,
    write_wind,
)
from hdsa_fe.applications.wildfire.wrf.checks import check_fire, check_logs, has_wind, logs_in
from hdsa_fe.applications.wildfire.wrf.output import on_landscape, read_levels
from hdsa_fe.errors import InputError, SimulatorError, on_root, warn
from hdsa_fe.files.storage import PathLike, read_json
from hdsa_fe.fom.external import CommandModel, write_inputs
from hdsa_fe.fom.former_identity import FormerDescription
from hdsa_fe.fom.processes import last_lines, run_command
from hdsa_fe.linalg.arrays import Array

#: A case's own results, and what no run reads. They are neither copied nor counted as part of it.
UNREAD = re.compile(
    r"wrfout_.*|rsl\.(out|error)\..*|namelist\.(fire\.)?output|slurm-\d+\.out|nohup\.out|\.(git|DS_Store)|.*~|README.*"
    r"|.*\.(log|md|swp|bak|png|pdf|html|geojson|gpkg|kml|kmz|shp|shx|dbf)"
)
#: What a run writes to, so that a link would change the original.
WRITTEN = re.compile(r"namelist\..*|input_sounding|input\.json|wrf(input|bdy|rst|lowinp|fdda).*|fort\..*")


@dataclass(frozen=True)
class WrfSettings:
    """See docs/wrf-sfire.md."""

    template: Path | None = None
    command: Sequence[str] = ()
    folder: Path = Path("wrf-runs")
    timeout: float | None = None


def _run_wrf(command: list[str], folder: Path, timeout: float | None, wind: Array | None) -> None:
    """Run a case. With a wind, first bring that from the sounding into an ideal case's initial state."""
    try:
        if wind is not None and (folder / "ideal.exe").is_file():
            run_command(["./ideal.exe"], folder, timeout)
            check_logs(logs_in(folder))
        if wind is not None and (folder / "wrfinput_d01").is_file():
            has_wind(folder / "wrfinput_d01", wind)
        run_command(command, folder, timeout)
    except SimulatorError:
        check_logs(logs_in(folder))
        raise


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

    _unread = UNREAD

    def __init__(self, grid: Grid, physics: FirePhysics, settings: WrfSettings, box: ArrayLike | None = None) -> None:
        if settings.template is None or not Path(settings.template).is_dir():
            raise InputError(f"the template {settings.template} is not a folder")
        namelist = on_root(grid.comm, read_namelist, Path(settings.template) / "namelist.input")
        schedule = Schedule.of(namelist)
        if fault := schedule.lacks(physics.times):
            raise InputError(f"physics.hours or outputs_per_hour do not fit the template's namelist.input: {fault}")
        super().__init__(
            settings.command or ["./wrf.exe"],
            grid.space(physics.times),
            grid.ignitions(box, edge_margin(namelist, grid.cell)),
            settings.folder,
            output=self.read,
            prepare=self.write,
            template=settings.template,
            timeout=settings.timeout,
        )
        self.grid, self.physics = grid, physics
        self.landscape = grid.landscape
        self.radius = physics.radius(grid.cell)
        self.nest, self.degrees = fire_nest(namelist), uses_degrees(namelist)
        self.start = schedule.ignition
        #: The default command must bring an ideal case's wind from the sounding into its initial state.
        self._initializes = not settings.command and not self.degrees

    def _keeps_link(self, entry: Path) -> bool:
        return not WRITTEN.fullmatch(entry.name) and (entry.is_symlink() or super()._keeps_link(entry))

    def _work(self, folder: Path, parameters: Array | None) -> Callable[[], None]:
        wind = checked_wind(parameters) if self._initializes else None
        return partial(_run_wrf, self.command, folder, self.timeout, wind)

    def _referred(self) -> dict[str, Any]:
        referred = super()._referred()
        del referred["prepare or output"]  # they are this class's own methods
        return referred | {"landscape or ignition radius": (self.landscape.arrays(), self.radius)}

    def _formerly_referred(self, description: FormerDescription) -> Any:
        description.blind |= self._initializes  # wrf.exe alone may have made those runs, in another wind
        return self.command, self.template, self.landscape.arrays(), self.radius

    def checked_parameters(self, parameters: ArrayLike | None) -> Array:
        return checked_wind(parameters)

    def write(self, folder: Path, ignition: Array, wind: Array | None) -> None:
        """Put the ignition and the wind into a copy of the case. A real case has its wind in its boundary files."""
        landscape = self.landscape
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
        own = sorted(folder.glob(f"wrfout_d{self.nest + 1:02d}_*"))
        paths = sorted(map(Path, files or own))
        asked = read_json(folder / "input.json")
        if not files:
            check_logs(logs_in(folder))
        try:
            _, levels, cell = read_levels(paths, self.space.times[1:], self.start)
        except InputError as error:
            for path in paths:
                check_logs([*logs_in(path.parent), *path.parent.glob(f"{glob.escape(path.stem)}.*log")])
            raise error if files else SimulatorError(f"{error}, in {folder}{last_lines(folder)}") from None
        landscape = self.landscape
        ignition = np.array(asked["decision"])
        distances = [on_landscape(signed_distance_on_grid(level, cell), cell, landscape).ravel() for level in levels]
        check_fire(levels, cell, ignition - landscape.corner, str(paths[0]))
        if not self.degrees and not has_wind(paths[0], np.array(asked["parameters"])):
            warn("unchecked_wind", "the wrfout files have no U and V, so their wind is not checked")
        x, y = np.meshgrid(*landscape.axes)
        return np.array([np.hypot(x - ignition[0], y - ignition[1]).ravel() - self.radius, *distances])
