"""Stands in for wrf.exe: reads a case's inputs, and writes a synthetic drifting fire in wrfout's layout."""

from pathlib import Path

import f90nml
import netCDF4
import numpy as np

CELLS, REFINEMENT, SPACING = (6, 8), 5, 300.0


def write_wrfout(path, ignition, wind, seconds):
    with netCDF4.Dataset(path, "w") as file:
        file.setncatts({"DX": SPACING, "DY": SPACING, "SIMULATION_START_DATE": "0001-01-01_00:00:00"})
        for name, size in {"Time": None, "DateStrLen": 19, "south_north": CELLS[0], "west_east": CELLS[1]}.items():
            file.createDimension(name, size)
            if "_" in name:
                file.createDimension(f"{name}_subgrid", (size + 1) * REFINEMENT)
        stamps = file.createVariable("Times", "S1", ("Time", "DateStrLen"))
        level = file.createVariable("LFN", "f4", ("Time", "south_north_subgrid", "west_east_subgrid"))
        y, x = (np.indices(level.shape[1:]) + 0.5) * SPACING / REFINEMENT
        for frame, time in enumerate(seconds):
            stamps[frame] = np.array(list(f"0001-01-01_{time // 3600:02d}:{time // 60 % 60:02d}:{time % 60:02d}"), "S1")
            centre = np.add(ignition, np.multiply(wind, time / 200))
            # As in SFIRE, the level set is flat inside the fire, and the padding is not to be trusted.
            values = np.maximum(2 * (np.hypot(x - centre[0], y - centre[1]) - 90 - time / 40), -150)
            values[-REFINEMENT:], values[:, -REFINEMENT:] = -1, -1
            level[frame] = values


if __name__ == "__main__":
    fire = f90nml.read("namelist.input")["fire"]
    point = fire["fire_ignition_start_x1"], fire["fire_ignition_start_y1"]
    wind = np.loadtxt(Path("input_sounding"), skiprows=1)[0, 3:]
    write_wrfout("wrfout_d01_0001-01-01_00:00:00", point, wind, [0, 1800, 3600])
    write_wrfout("wrfout_d01_0001-01-01_01:00:00", point, wind, [3600, 5400, 7200])  # a restart repeats a frame
