"""Units, zones and spellings of times in station files, KML and WRF's namelist."""

import zipfile
from datetime import UTC, datetime

import f90nml
import numpy as np
import pytest

from hdsa_fe import InputError
from hdsa_fe.applications.wildfire.inputs.stations import read_station
from hdsa_fe.applications.wildfire.inputs.timestamps import feature_moment, named_moment
from hdsa_fe.applications.wildfire.spread.landscape import caldera
from hdsa_fe.applications.wildfire.spread.level_set import FirePhysics
from hdsa_fe.applications.wildfire.wrf.case import Schedule, edge_margin
from tests.applications.test_fire_files import perimeters_of

START, LANDSCAPE = datetime(2020, 8, 5, 22, tzinfo=UTC), caldera(480)


def seconds(folder, header, *cells, start=START):
    rows = [f"{header},speed (mph),direction", *(f"{cell},10,{90 + number}" for number, cell in enumerate(cells))]
    (path := folder / "wind.csv").write_text("\n".join(rows))
    return read_station(path, LANDSCAPE, start, 3600, None, [])[:, 0].tolist()


@pytest.mark.parametrize(
    ("header", "cells"),
    [
        ("date,hour (UTC)", ["2020-08-05,22", "2020-08-06,0"]),
        ("Year,Month,Day,Hour (UTC-7),Minute", ["2020,8,5,15,0", "2020,8,5,17,0"]),
        ("date (dd/mm/yyyy),hr,timezone", ["05/08/2020,2200,UTC", "06/08/2020,0000,UTC"]),
    ],
)
def test_a_date_and_its_hour_may_have_columns_of_their_own(tmp_path, header, cells):
    assert seconds(tmp_path, header, *cells) == [0, 7200]


def test_a_perimeter_s_date_may_be_in_parts():
    assert feature_moment({"YEAR": 2001, "MONTH": 10, "DAY": 16, "HOUR": 9.0}, "it") == datetime(2001, 10, 16, 9)
    with pytest.raises(InputError, match="no whole number"):
        feature_moment({"year": 2001, "month": "X", "day": 16, "hour": 9}, "it")


@pytest.mark.parametrize(
    "table",
    [
        ("time (min)", 0, 240),
        ("Time [s]", 0, 14400),
        ("time_min", 0, 240),
        ("hours", 0, 4),
        ("time (UTC)", "2020-08-05 22:00", "2020-08-06 02:00"),
        ("time (UTC-7)", "2020-08-05 15:00", "2020-08-05 19:00"),
        ("time,timezone", "2020-08-06 00:00,+02:00", "2020-08-06 04:00,+02:00"),
        ("date,time_utc", "2020-08-05,2200", "2020-08-06,0200"),
        ("date (dd/mm/yyyy),time (hhmm UTC)", "05/08/2020,2200", "06/08/2020,200"),
        ("Station_ID,air_temp_set_1,Date_Time", "A,1,08/05/2020 22:00 UTC", "A,1,08/06/2020 02:00 UTC"),
        ("Station_ID,air_temp_set_1,Date_Time", "A,1,08/05/2020 15:00 PDT", "A,1,08/05/2020 19:00 PDT"),
    ],
)
def test_a_station_s_times_are_read_as_its_header_says(tmp_path, table):
    assert seconds(tmp_path, *table) == pytest.approx([0, 14400])


def test_one_date_settles_the_order_of_all(tmp_path):
    assert seconds(tmp_path, "time", "05/08/2020 22:00 UTC", "13/08/2020 22:00 UTC") == [0, 8 * 86400]


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (("time (PDT)", "2020-08-05 15:00", "2020-08-05 19:00"), "'pdt' is not read"),
        (("time (fortnights)", 0, 1), "is not read"),
        (("time (UTC)", "2020-08-05 15:00-07:00", "2020-08-05 19:00-07:00"), "another zone"),
        (("time", "05/08/2020 22:00 UTC", "06/08/2020 02:00 UTC"), "ambiguous"),
        (("time", "13/08/2020 22:00 UTC", "08/14/2020 02:00 UTC"), "others with the month"),
    ],
)
def test_what_has_two_meanings_is_refused(tmp_path, table, message):
    with pytest.raises(InputError, match=message):
        seconds(tmp_path, *table)


def test_a_time_of_day_joins_its_date_under_any_name():
    assert feature_moment({"date": "2020-08-05", "time_utc": 2200}, "it") == START
    assert named_moment({"date": "2020-08-05", "flown": "2200"}, "flown", "it") == START.replace(tzinfo=None)


RING = "-106.55,35.87 -106.53,35.87 -106.53,35.89 -106.55,35.87"
SHAPE = (
    f"<Polygon><outerBoundaryIs><LinearRing><coordinates>{RING}</coordinates></LinearRing></outerBoundaryIs></Polygon>"
)
stamp = "<TimeStamp><when>{}</when></TimeStamp>".format


def kml(folder, body, suffix=".kml"):
    text = f'<kml xmlns="http://www.opengis.net/kml/2.2"><Document xsi:schemaLocation="x">{body}</Document></kml>'
    if (path := folder / f"fire{suffix}").suffix == ".kmz":
        with zipfile.ZipFile(path, "w") as archive:
            archive.writestr("doc.kml", text)
    else:
        path.write_text(text)
    return sorted(feature_moment(each.properties, "it", []) for each in perimeters_of(path, LANDSCAPE))


@pytest.mark.parametrize("suffix", [".kml", ".kmz"])
def test_a_folder_s_stamp_holds_for_the_shapes_that_have_none(tmp_path, suffix):
    inner = (
        f"<Folder><Placemark>{SHAPE}</Placemark></Folder><Placemark>{stamp('2020-08-05T23:00:00Z')}{SHAPE}</Placemark>"
    )
    found = kml(tmp_path, f"<Folder>{stamp('2020-08-05T16:00:00-06:00')}{inner}</Folder>", suffix)
    assert found == [START, START.replace(hour=23)]


@pytest.mark.parametrize("when", [stamp("2020-08-05"), "<TimeSpan><begin>2020-08-05</begin></TimeSpan>"])
def test_a_bare_date_is_not_midnight(tmp_path, when):
    for body in (f"<Placemark>{when}{SHAPE}</Placemark>", f"<Folder>{when}<Placemark>{SHAPE}</Placemark></Folder>"):
        with pytest.raises(InputError, match="date with a time of day"):
            kml(tmp_path, body)


def nested(run_hours, starts, ends):
    return f90nml.reads(
        f"&time_control run_hours={run_hours}, history_interval=3*60, start_year=3*2020, end_year=3*2020,\n"
        f"start_hour={starts}, start_minute=0,0,30, end_hour={ends} /\n"
        "&domains max_dom=3, dx=900, parent_id=0,1,1, parent_grid_ratio=1,3,5, sr_x=0,0,6 /\n"
        "&fire fire_ignition_radius1=0,0,50, fire_ignition_start_time1=0,0,27000 /"
    )


def test_a_nest_has_its_own_cells_frames_and_end():
    assert edge_margin(nested(12, "0,0,6", "12,12,12"), 1.0) == 9 * 30 + 50
    hours = 3600.0 * np.arange(5)
    assert Schedule.of(nested(0, "0,0,6", "12,3,12")).lacks(hours) is None
    assert "runs for 1.5 hours" in Schedule.of(nested(12, "0,0,6", "12,12,9")).lacks(hours)
    assert Schedule.of(nested(11, "0,0,6", "2,12,12")).fitted(FirePhysics()).hours == 3
