"""Snapshots as simulators write them: coordinates, restarts, events and units."""

import itertools

import netCDF4
import numpy as np
import pytest
import xarray
from hypothesis import given
from hypothesis import strategies as st

import hdsa_fe as hdsa

LON, LAT, TIMES = np.linspace(-20, 10, 4), np.linspace(40, 46, 4), np.array([0.0, 6, 12])
SPACE = hdsa.StateSpace.from_arrays(grid=[LON, LAT], times=TIMES)
TRUE = (1 + TIMES)[:, None, None] * (LON[:, None] + 0.1 * LAT**2)
DATA = xarray.DataArray(TRUE, {"time": TIMES, "longitude": LON, "latitude": LAT}, name="u")


def loaded(folder, data, space=SPACE):
    data.to_netcdf(path := folder / "run.nc")
    return hdsa.load_trajectory(path, space).reshape(TRUE.shape)


@pytest.mark.parametrize("order", list(itertools.permutations(DATA.dims)))
def test_any_order_and_direction_of_the_axes_is_read(tmp_path, order):
    assert np.array_equal(loaded(tmp_path, DATA.transpose(*order).sortby("latitude", ascending=False)), TRUE)


def test_a_reanalysis_file_is_read(tmp_path):
    """As ERA5 has them: dates under another name, longitudes from 0 to 360, one level, and single precision."""
    dates = np.datetime64("2024-03-01") + TIMES.astype("timedelta64[h]")
    data = DATA.assign_coords(time=dates, longitude=(LON % 360).astype("f4")).rename(time="valid_time")
    data = data.sortby("longitude").expand_dims(pressure_level=[850.0]).transpose("valid_time", ..., "longitude")
    data["valid_time"].encoding = {"units": "seconds since 1970-01-01"}
    assert np.array_equal(loaded(tmp_path, data), TRUE)


def test_equal_axes_are_told_apart_by_their_kinds(tmp_path):
    space, data = hdsa.StateSpace.from_arrays(grid=[LAT, LAT], times=TIMES), DATA.rename(longitude="x", latitude="y")
    for square in (data.assign_coords(x=LAT), data.drop_vars(["x", "y"])):
        with pytest.warns(UserWarning, match=r"either way round.*\(x, y\)"):
            assert np.array_equal(loaded(tmp_path, square.transpose("time", "y", "x"), space), TRUE)


def test_other_coordinates_are_named(tmp_path):
    with pytest.warns(UserWarning, match="scaled or shifted"):
        assert np.array_equal(loaded(tmp_path, DATA.assign_coords(latitude=1000 * LAT)[:, :, ::-1]), TRUE)
    with pytest.raises(hdsa.InputError, match="other coordinates"):
        loaded(tmp_path, DATA.assign_coords(latitude=[40.0, 41, 42, 46]))


def test_an_exodus_file_has_times_and_names(tmp_path):
    steps = np.linspace(0, 1, 7) ** 2
    with netCDF4.Dataset(path := tmp_path / "run.e", "w", format="NETCDF3_64BIT_OFFSET") as file:
        for name, size in {"time_step": None, "num_nodes": 7, "num_nod_var": 2, "len_name": 33, "in_set": 3}.items():
            file.createDimension(name, size)
        file.createVariable("time_whole", "f8", ("time_step",))[:] = steps
        file.createVariable("node_ns1", "i4", ("in_set",))[:] = [1, 2, 3]
        names = file.createVariable("name_nod_var", "S1", ("num_nod_var", "len_name"))
        for number, name in enumerate(("speed", "heat"), 1):
            names[number - 1, : len(name)] = np.array(list(name), "S1")
            values = file.createVariable(f"vals_nod_var{number}", "f8", ("time_step", "num_nodes"))
            values[:] = number * steps[:, None] + np.arange(7)
    read = hdsa.load_trajectory(path, hdsa.StateSpace.from_arrays(7, [0, 0.5, 1], names="heat"))
    assert np.allclose(read, np.arange(3)[:, None] + np.arange(7))


def resampled(times, values, wanted):
    run = {"times": times, "snapshots": np.asarray(values, dtype=float)[:, None]}
    return hdsa.load_trajectory(run, hdsa.StateSpace.from_arrays(1, wanted))[:, 0]


@given(st.sampled_from([0, 1e-12, 1e-7, 1e-3, 0.03]), st.integers(2, 18), st.integers(-2, 2))
def test_an_event_makes_no_swing(gap, place, slope):
    even, wanted = np.linspace(0, 2, 21), np.linspace(0.003, 1.997, 24)
    times = np.insert(even, place + 1, even[place] + gap)
    found = resampled(times, slope * times + (np.arange(22) > place), wanted)
    is_apart = np.abs(wanted - even[place] - gap / 2) > gap
    assert np.abs(found - slope * wanted - (wanted > even[place]))[is_apart].max() < 0.1


def test_smooth_records_keep_the_spline_s_order():
    wanted = np.linspace(0, 3, 50)
    coarse, fine = (3 * np.linspace(0, 1, count) ** 1.3 for count in (21, 41))
    errors = [
        np.abs(resampled(times, np.sin(2 * times), wanted) - np.sin(2 * wanted)).max() for times in (coarse, fine)
    ]
    assert errors[1] < errors[0] / 8 < 1e-3


@pytest.mark.parametrize(("times", "values"), [([0, 1, 1, 2], [0, 1, 1, 2]), ([0, 1, 1.5, 1, 2], [0, 7, 7, 1, 2])])
def test_what_a_restart_repeats_counts_once(times, values):
    assert np.allclose(resampled(times, values, [0, 1, 2]), [0, 1, 2])


def test_seconds_are_not_taken_for_hours():
    with pytest.raises(hdsa.InputError, match="check the unit"):
        resampled(np.arange(0, 7201, 600), np.arange(13), [0, 1, 2])
