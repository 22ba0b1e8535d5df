"""The same six readings, as loggers and libraries hold them."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import hdsa_fe as hdsa

PLACES = {"north": (0.2, 0.8), "south": (0.6, 0.1)}
START = "2026-03-29T00:00Z"
VALUES = np.array([[1.5, 2.5], [np.nan, 2.75], [1.25, 3.5]])
DATED = {"places": PLACES, "start": START, "unit": "h"}
FILES = {
    # The clocks go forward after the first row.
    "wide": (
        "time,North,South\n2026-03-29T01:00+01:00,1.5,2.5\n2026-03-29T03:00+02:00,,2.75\n2026-03-29T04:00+02:00,1.25,3.5",
        DATED,
    ),
    "Campbell's TOA5": (
        '"TOA5","lake","CR1000"\n"TIMESTAMP","RECORD","north","south"\n"TS","RN","mg/L","mg/L"\n"","","Avg","Avg"\n'
        '"2026-03-29 00:00:00",0,1.5,2.5\n"2026-03-29 01:00:00",1,"NAN",2.75\n"2026-03-29 02:00:00",2,1.25,3.5\n'
        '"2026-03-29 03:0',
        DATED | {"start": "2026-03-29"},
    ),
    "a row of units": ("time;north;south\nmin;mg/l;mg/l\n0;1,5;2,5\n60;NA;2,75\n120;1,25;3,5", DATED | {"start": None}),
    "a column of quantities": (
        "location_name,datetimeUtc,parameter,value,unit\n"
        + "".join(
            f"{name},2026-03-29T0{hour}:00:00,pm10,{value},ug/m3\n{name},2026-03-29T0{hour}:00:00,o3,9,ppm\n"
            for hour, row in enumerate(VALUES)
            for name, value in zip(PLACES, row, strict=True)
        ),
        DATED | {"quantity": "PM10"},
    ),
    "the USGS's": (
        "# time, and other remarks\n#\n"
        "agency_cd\tsite_no\tdatetime\ttz_cd\t1_00060\t1_00060_cd\t2_00065\n"
        "5s\t15s\t20d\t6s\t14n\t10s\t14n\n"
        + "".join(
            f"USGS\t{name}\t2026-03-28 2{hour}:00\tEDT\t{value}\tP\t7\n"
            for hour, row in enumerate(VALUES)
            for name, value in zip(PLACES, row, strict=True)
        ),
        DATED | {"quantity": "1_00060"},
    ),
    "date and time apart": (
        "Date GMT,Time GMT,north_do,south_do,north_t\n2026-03-28,24:00,1.5,2.5,9\n2026-03-29,1:00,,2.75,9\n"
        "2026-03-29,02:00,1.25,3.5,9\n2026-03-29,02:00,1.25,3.5,9",
        DATED | {"quantity": "do"},
    ),
    "OpenFOAM's probes": (
        "# Probe 0 (0.2 0.8 0.05)\n# Probe 1 (0.6 0.1 0.05)\n#  Probe  0  1\n#  Time\n"
        "0 (0 1.5 0) (0 2.5 0)\n3600 (0 7 0) (0 7 0)\n3600 (0 nan 0) (0 2.75 0)\n7200 (0 1.25 0) (0 3.5 0)\n7300 (0 1",
        {"quantity": 1, "unit": "h"},
    ),
    "older probes": (
        "#  x  0.2  0.6\n#  y  0.8  0.1\n#  z  0  0\n#  Time\n0 1.5 2.5\n1 nan 2.75\n2 1.25 3.5\n",
        {},
    ),
}


def assert_the_six(readings):
    order = np.lexsort((readings.places[:, 0], readings.times))
    assert np.array_equal(readings.values[order], VALUES.ravel(), equal_nan=True)
    assert np.allclose(readings.times[order], [0, 0, 1, 1, 2, 2]) and (readings.noise == 0.1).all()
    assert np.array_equal(readings.within(2)[order], [*PLACES.values()] * 3)


@pytest.mark.parametrize("kind", FILES)
def test_a_logger_s_file(tmp_path, kind):
    (tmp_path / "log").write_text(FILES[kind][0])
    assert_the_six(hdsa.Readings.read(tmp_path / "log", 0.1, **FILES[kind][1]))


def test_pandas_xarray_and_a_file_of_places(tmp_path):
    times = pd.date_range("2026-03-29 01:00", periods=3, freq="h", tz="Europe/Berlin")
    frame = pd.DataFrame(VALUES, times, list(PLACES))
    (tmp_path / "places.csv").write_text("y (m),Station,x (m)\n0.8,north,0.2\n0.1,south,0.6\n")
    for places in (tmp_path / "places.csv", pd.DataFrame(PLACES, ["x", "y"]).T.rename_axis("name")):
        assert_the_six(hdsa.Readings.read(frame, 0.1, **DATED | {"places": places}))
    coordinates = {"time": ("time", [0, 60, 120], {"units": "min"}), "station": list(PLACES)}
    coordinates |= {name: ("station", each) for name, each in zip("xy", np.transpose([*PLACES.values()]), strict=True)}
    array = xr.DataArray(VALUES, coordinates, ("time", "station"), name="oxygen")
    assert_the_six(hdsa.Readings.read(array, 0.1, unit="h"))
    assert_the_six(
        hdsa.Readings.read(xr.Dataset({"oxygen": array, "heat": 2 * array}), 0.1, unit="h", quantity="oxygen")
    )


@given(st.integers(-12 * 4, 14 * 4), st.integers(0, 10**6))
def test_any_zone_gives_the_same_moment(quarters, seconds):
    moment = (pd.Timestamp(START) + pd.Timedelta(seconds=seconds)).tz_convert(quarters * 900)
    frame = pd.DataFrame({"time": [moment.isoformat()], "north": [1.0]})
    assert hdsa.Readings.read(frame, 1.0, places=PLACES, start=START).times.tolist() == [seconds]


def test_codes_and_words_are_gaps_but_a_pressure_is_none(tmp_path):
    (tmp_path / "log").write_text("t,north,south,battery\n0,1001.2,-9999,12\n1,999.9,ERR,12\n")
    with pytest.warns(UserWarning) as caught:
        readings = hdsa.Readings.read(tmp_path / "log", 0.1, places=PLACES)
    assert np.array_equal(readings.values, [1001.2, np.nan, 999.9, np.nan], equal_nan=True)
    assert "battery" in str(caught[0].message) and "'ERR' of south" in str(caught[1].message)


@pytest.mark.parametrize(
    ("kind", "changed", "cause"),
    [
        ("wide", {"start": None}, "give the start"),
        ("wide", {"start": "2026-03-29"}, "no time zone in the start"),
        ("wide", {"places": None}, "give the places"),
        ("wide", {"places": {"east": (0, 0)}}, "none of its stations"),
        ("wide", {"unit": "weeks"}, "unit of time"),
        ("a row of units", {"start": START}, "is no date"),
        ("a column of quantities", {"quantity": None}, "o3, pm10; choose one"),
        ("a column of quantities", {"quantity": "no2"}, "no row is of the quantity"),
        ("the USGS's", {"quantity": None}, "which column holds the values"),
        ("OpenFOAM's probes", {"quantity": None}, "choose one"),
    ],
)
def test_what_is_ambiguous_is_refused(tmp_path, kind, changed, cause):
    (tmp_path / "log").write_text(FILES[kind][0])
    with pytest.raises(hdsa.InputError, match=cause):
        hdsa.Readings.read(tmp_path / "log", 0.1, **FILES[kind][1] | changed)
