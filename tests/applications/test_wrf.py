import shutil
import sys
from pathlib import Path

import f90nml
import netCDF4
import numpy as np
import pytest

import hdsa_fe as hdsa
from hdsa_fe.applications.wildfire import (
    FirePhysics,
    Grid,
    Landscape,
    WrfModel,
    WrfSettings,
    read_landscape,
    read_wrfout,
)
from hdsa_fe.applications.wildfire.wrf.case import write_ignition, write_wind
from tests.applications.fake_wrf import write_wrfout
from tests.helpers import launch

NAMELIST = """&domains
 max_dom = 1, sr_x = 5, 0
/
&fire
 ifire = 2, ! keep me
 fire_num_ignitions = 2,
 fire_ignition_start_x1 = 100, fire_ignition_start_y1 = 100,
 fire_ignition_end_x1 = 900.
/
"""


@pytest.mark.parametrize(
    ("case", "axes", "point"),
    [
        ("sfire_hill", "xy", (812.5, 640.25)),
        ("sfire_fireflux_small", "xy", (300.0, 400.0)),
        ("wrffire_real", ("lon", "lat"), (-103.5812345, 39.6812345)),
    ],
)
def test_a_real_namelist_gets_a_point_and_keeps_the_rest(shared, tmp_path, case, axes, point):
    original = shared / "wildfire/data/wrf" / case / "namelist.input"
    write_ignition(path := Path(shutil.copyfile(original, tmp_path / "namelist.input")), point)
    expected = f90nml.read(original)
    expected["fire"].update(fire_num_ignitions=1, fire_ignition_end_time1=expected["fire"]["fire_ignition_start_time1"])
    expected["fire"].update(
        {
            f"fire_ignition_{end}_{axis}1": value
            for end in ("start", "end")
            for axis, value in zip(axes, point, strict=True)
        }
    )
    assert dict(f90nml.read(path)["fire"]) == dict(expected["fire"])
    untouched = [line for line in original.read_text().splitlines() if "ignition" not in line]
    assert [line for line in path.read_text().splitlines() if "ignition" not in line] == untouched


def test_the_ignition_goes_to_the_nest_with_the_fire(tmp_path):
    (path := tmp_path / "namelist.input").write_text(
        "&domains max_dom=2, sr_x=0,4 /\n&fire fire_ignition_start_lon1=0,-100 /"
    )
    write_ignition(path, (-101.0, 40.0))
    assert f90nml.read(path)["fire"]["fire_ignition_end_lat1"] == [0, 40.0]


@pytest.mark.parametrize("case", ["sfire_hill", "sfire_fireflux_small"])
def test_a_real_sounding_gets_the_wind(shared, tmp_path, case):
    original = shared / "wildfire/data/wrf" / case / "input_sounding"
    write_wind(path := Path(shutil.copyfile(original, tmp_path / "input_sounding")), (4.33, -2.5))
    before, after = (np.loadtxt(file, skiprows=1) for file in (original, path))
    assert np.array_equal(after[:, :3], before[:, :3]) and (after[:, 3:] == (4.33, -2.5)).all()
    assert path.read_text().splitlines()[0] == original.read_text().splitlines()[0]


def test_geo_em_loses_its_padding_and_lies_where_it_says(shared):
    path = shared / "wildfire/data/wrf/wrffire_real/geo_em.d01.nc"
    landscape = read_landscape(path, cell=25)
    with netCDF4.Dataset(path) as file:
        assert np.array_equal(landscape.fuel, file["NFUEL_CAT"][0, :76, :76])
        assert np.allclose(landscape.elevation, file["ZSF"][0, :76, :76])
        first = file["XLONG_M"][0, 0, 0], file["XLAT_M"][0, 0, 0]
    assert np.allclose(landscape.from_degrees(np.array(first, dtype=float)), landscape.bounds[0] + 50, atol=5)


def test_wrfout_becomes_signed_distances(tmp_path):
    write_wrfout(tmp_path / "wrfout", (1000, 800), (0, 0), [0, 3600, 7200])
    times, distances, cell = read_wrfout([tmp_path / "wrfout"])
    y, x = (np.indices((30, 40)) + 0.5) * 60
    assert times.tolist() == [0, 3600, 7200] and cell == 60
    assert np.allclose(distances[2], np.hypot(x - 1000, y - 800) - 270, atol=8)
    with pytest.raises(hdsa.InputError, match="no frame near 10800"):
        read_wrfout([tmp_path / "wrfout"], np.array([3600, 10800]))


def test_a_case_runs_as_a_command_and_through_a_campaign(tmp_path):
    (case := tmp_path / "case").mkdir()
    (case / "namelist.input").write_text(NAMELIST)
    (case / "input_sounding").write_text("1000 300 0\n10 300 0 1 1\n900 301 0 2 2\n")
    program = Path(__file__).with_name("fake_wrf.py")
    grid = Grid(Landscape(np.zeros((30, 40)), np.full((30, 40), 2), (7000, 9000)))
    model = WrfModel(grid, FirePhysics(hours=2), WrfSettings(case, [sys.executable, str(program)], tmp_path / "runs"))
    states = model.solve([8000, 9800], [5, -2])
    assert np.allclose(states[2], np.hypot(*(grid.centres - (8180, 9728)).T) - 270, atol=8)
    assert (
        "keep me" in next(tmp_path.glob("runs/*/namelist.input")).read_text()
        and (case / "namelist.input").read_text() == NAMELIST
    )

    campaign, plan = hdsa.Campaign(tmp_path / "state", hdsa.Problem(model)), (hdsa.ResponseSurface(1), 3, (0, 0))
    request = campaign.ask_training(*plan)[0]
    launch(program, folder=request.folder)
    campaign.tell(request.name)
    assert len(campaign.ask_training(*plan)) == 2
    (case / "namelist.input").write_text(NAMELIST.replace("ifire = 2", "ifire = 1"))
    assert len(campaign.ask_training(*plan)) == 3


def test_colour_codes_in_a_namelist_are_refused(tmp_path):
    (tmp_path / "namelist.input").write_text(NAMELIST.replace("ifire", "\x1b[31mifire\x1b[0m"))
    with pytest.raises(hdsa.InputError, match="colour codes"):
        write_ignition(tmp_path / "namelist.input", (1, 2))
