"""WRF-SFIRE as the full model, through the user's own case folder. No real WRF-SFIRE run has been tried."""

from __future__ import annotations

import re
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from hdsa_fe.applications.wildfire.spread.grid import Grid
from hdsa_fe.applications.wildfire.spread.level_set import FirePhysics, checked_wind
from hdsa_fe.applications.wildfire.wrf.output import read_wrfout
from hdsa_fe.errors import InputError, on_root
from hdsa_fe.files.storage import PathLike, read_json, write_text
from hdsa_fe.files.tables import read_text
from hdsa_fe.fom.external import CommandModel, write_inputs
from hdsa_fe.linalg.arrays import Array


@dataclass(frozen=True)
class WrfSettings:
    """See docs/wrf-sfire.md."""

    template: Path | None = None
    command: Sequence[str] = ()
    folder: Path = Path("wrf-runs")
    timeout: float | None = None


def read_namelist(path: PathLike) -> Any:
    """Parse a namelist.input that has a fire."""
    import f90nml

    text = read_text(path) + "\n"
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            namelist = f90nml.reads(text)
    except (ValueError, AssertionError, StopIteration) as error:
        raise InputError(f"{path} is not a valid namelist: {error}") from error
    if not isinstance(namelist.get("fire"), Mapping):
        raise InputError(f"{path} needs exactly one &fire group")
    return namelist


def _first(value: Any) -> Any:
    return value[0] if isinstance(value, list) else value


def fire_nest(namelist: Any) -> int:
    """Return the index of the innermost nest that has a fire grid."""
    domains = namelist.get("domains", {})
    refinements = np.atleast_1d(domains.get("sr_x", 0))[: _first(domains.get("max_dom", 1))]
    if not (nests := [index for index, value in enumerate(refinements) if value]):
        raise InputError("namelist.input has no nest with a fire grid (sr_x > 0)")
    return nests[-1]


def _on_nest(namelist: Any, name: str, default: Any = 0.0) -> Any:
    values, nest = np.atleast_1d(np.array(namelist["fire"].get(name, []), dtype=object)), fire_nest(namelist)
    return values[nest] if nest < len(values) and values[nest] is not None else default


def uses_degrees(namelist: Any) -> bool:
    """Tell a real case, whose ignition is in longitude and latitude, from an ideal one."""
    return any(_on_nest(namelist, f"fire_ignition_start_{axis}1") for axis in ("lon", "lat"))


def write_ignition(path: PathLike, point: ArrayLike) -> None:
    """Make the namelist's fire one point ignition, and change nothing else.

    `point` is longitude and latitude if the namelist's own ignition is, else metres from the south-west corner.
    """
    import f90nml

    namelist = read_namelist(path)
    used, unused = (("lon", "lat"), "xy") if uses_degrees(namelist) else ("xy", ("lon", "lat"))
    wanted: dict[str, Any] = {
        "fire_num_ignitions": 1,
        "fire_ignition_end_time1": _on_nest(namelist, "fire_ignition_start_time1"),
    }
    for end in ("start", "end"):  # an end left from the template would turn the point into a line
        wanted |= {
            f"fire_ignition_{end}_{axis}1": float(value) for axis, value in zip(used, np.ravel(point), strict=True)
        }
        wanted |= {name: 0.0 for axis in unused if _on_nest(namelist, name := f"fire_ignition_{end}_{axis}1")}
    nest, changes = fire_nest(namelist), {}
    for name, value in wanted.items():
        values = np.atleast_1d(np.array(namelist["fire"].get(name, []), dtype=object)).tolist()
        values += [0] * (nest + 1 - len(values))
        values[nest] = value
        changes[name] = values if len(values) > 1 else value
    path = Path(path)
    write_text(source := path.with_name("namelist.input.template"), read_text(path).rstrip("\n") + "\n")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        f90nml.patch(str(source), {"fire": changes}, str(path))
    namelist["fire"].update(changes)
    if read_namelist(path).todict() != namelist.todict():  # patching keeps comments, but trips on some layouts
        namelist.write(str(path), force=True)


def write_wind(path: PathLike, wind: ArrayLike) -> None:
    """Give every level of an input_sounding the same wind, and change nothing else."""
    u, v = checked_wind(wind)
    lines, filled = read_text(path).split("\n"), 0
    for number, line in enumerate(lines):
        if not line.strip():
            continue
        words, filled = list(re.finditer(r"[^\s,]+", line)), filled + 1
        numeric = all(re.fullmatch(r"[+-]?(\d+\.?\d*|\.\d+)([eEdD][+-]?\d+)?", word.group()) for word in words)
        if not numeric or len(words) != (5 if filled > 1 else 3):
            raise InputError(
                f"{path}, line {number + 1}: a sounding has 3 numbers on its first line and 5 on the others"
            )
        if filled > 1:
            lines[number] = f"{line[: words[2].end()]} {u:10.6g} {v:10.6g}"
    if filled < 2:
        raise InputError(f"{path} has no levels")
    write_text(path, "\n".join(lines))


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
        self.start = float(_on_nest(namelist, "fire_ignition_start_time1"))

    def _identity(self) -> Any:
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
