"""Perimeters and winds in the files that analysts have."""

import zipfile
from datetime import UTC, datetime

import numpy as np
import pyogrio.raw
import pyproj
import pytest
import shapely
from hypothesis import given
from hypothesis import strategies as st

from hdsa_fe import InputError
from hdsa_fe.applications.wildfire import Grid, Landscape, read_observations
from hdsa_fe.applications.wildfire.inputs.observations import Selection, read_burns
from hdsa_fe.applications.wildfire.inputs.stations import read_station

CORNER, UTM, START = np.array([500000.0, 4000000.0]), "EPSG:32613", "2026-07-01T12:00Z"
DATES = ["2026-07-01T14:00:00Z", "2026-07-01T15:30:00Z"]
FLAT = np.zeros((20, 20)), np.full((20, 20), 2)


@pytest.fixture(scope="module")
def grid():
    return Grid(Landscape(*FLAT, tuple(CORNER), 60, UTM))


def disc(radius, centre=(500, 700)):
    return shapely.Point(CORNER + centre).buffer(radius, 32)


def write_shapes(path, shapes, crs="EPSG:4326", source=UTM, **columns):
    move = pyproj.Transformer.from_crs(source, crs, always_xy=True).transform
    moved = shapely.to_wkb(shapely.transform(shapes, move, interleaved=False))
    values = [np.array(column, dtype=object if isinstance(column[0], str) else None) for column in columns.values()]
    pyogrio.raw.write(path, moved, values, list(columns), crs=crs, geometry_type="MultiPolygon", promote_to_multi=True)
    return path


def assert_holds_the_discs(found, grid):
    radii = np.hypot(*(grid.centres - CORNER - (500, 700)).T)
    assert found.times.tolist() == [7200, 12600] and np.allclose(found.distances, radii - [[200], [350]], atol=10)


@pytest.mark.parallel
@pytest.mark.parametrize(("name", "crs"), [("p.shp", "EPSG:2258"), ("p.gpkg", "EPSG:3857"), ("p.geojson", "EPSG:5070")])
def test_any_format_in_any_coordinate_system(tmp_path, grid, name, crs):
    path = write_shapes(tmp_path / name, [disc(200), disc(350)], crs, perDatTime=DATES)
    assert_holds_the_discs(read_observations([path], grid, START), grid)


def test_kml_and_archives(tmp_path, grid):
    def placemark(radius, date):
        points = " ".join(f"{x},{y},0" for x, y in grid.landscape.to_degrees(shapely.get_coordinates(disc(radius))))
        ring = f"<outerBoundaryIs><LinearRing><coordinates>{points}</coordinates></LinearRing></outerBoundaryIs>"
        return f"<Placemark><TimeStamp><when>{date}</when></TimeStamp><Polygon>{ring}</Polygon></Placemark>"

    text = "".join(map(placemark, (200, 350), DATES))
    (tmp_path / "doc.kml").write_text(f'<kml xmlns="http://www.opengis.net/kml/2.2"><Document>{text}</Document></kml>')
    write_shapes(tmp_path / "p.shp", [disc(200), disc(350)], time=DATES)
    for name, pattern in (("a.kmz", "doc.*"), ("a.zip", "p.*")):
        with zipfile.ZipFile(tmp_path / name, "w") as archive:
            for path in tmp_path.glob(pattern):
                archive.write(path, path.name)
    for name in ("doc.kml", "a.kmz", "a.zip"):
        assert_holds_the_discs(read_observations([tmp_path / name], grid, START), grid)


def test_a_download_s_other_fires_are_left_out_by_place_or_by_name(tmp_path, grid):
    shapes = [disc(200), disc(350), disc(300, (90000, 0)), disc(100, (1050, 150))]
    columns = {"poly_IncidentName": ["Pine Flat", "PINE FLAT", "Far", "Oak"], "poly_PolygonDateTime": DATES * 2}
    first = write_shapes(tmp_path / "a.gpkg", shapes[:3], **{name: column[:3] for name, column in columns.items()})
    assert_holds_the_discs(read_observations([first], grid, START), grid)
    whole = write_shapes(tmp_path / "b.gpkg", shapes, **columns)
    assert_holds_the_discs(read_observations([whole], grid, START, fire="pine flat fire"), grid)
    for fire, message in ((None, "2 fires: oak, pine flat"), ("Pine", "nearest of its names are pine flat")):
        with pytest.raises(InputError, match=message):
            read_observations([whole], grid, START, fire=fire)


def test_times_from_a_table_or_a_named_field(tmp_path, grid):
    path = write_shapes(tmp_path / "p.shp", [disc(200), disc(350)], flight=[7, 8], seen=DATES)
    (table := tmp_path / "times.csv").write_text(f"Flight;Time\n8;{DATES[1]}\n7;{DATES[0]}\n")
    for selection in (Selection(observation_times=table), Selection(time_field="Seen")):
        assert_holds_the_discs(read_burns([path], grid, START, selection), grid)
    table.write_text(f"flight,time\n7,{DATES[0]}\n")
    with pytest.raises(InputError, match=r"0 times for .* flight = 8"):
        read_burns([path], grid, START, Selection(observation_times=table))


def test_an_unknown_start_is_guessed_from_the_growth(tmp_path, grid):
    found = read_burns([write_shapes(tmp_path / "p.shp", [disc(200), disc(350)], time=DATES)], grid, None, Selection())
    assert not found.is_timed and found.times == pytest.approx([7200, 12600], abs=900)


def test_a_damaged_shapefile_is_refused(tmp_path, grid):
    path = write_shapes(tmp_path / "p.shp", [disc(200), disc(350)], hours=[2, 3.5])
    path.write_bytes(path.read_bytes()[:-500])
    with pytest.raises(InputError, match="truncated"):
        read_observations([path], grid)


def test_a_coordinate_that_is_not_finite_is_refused(tmp_path, grid):
    (path := tmp_path / "p.json").write_text(
        '{"type": "Polygon", "coordinates": [[[0, 0], [Infinity, 0], [1, 1], [0, 0]]]}'
    )
    with pytest.raises(InputError, match="not finite"):
        read_observations([f"{path}@1"], grid)


def station(path, text, landscape, unit=None):
    path.write_text(text)
    return read_station(path, landscape, datetime(2026, 7, 1, 12, tzinfo=UTC), 7200, unit, [])


@pytest.mark.parametrize(("unit", "speed"), [("mph", 22.3694), ("km/h", 36), ("knots", 19.4384), ("m/s", 10)])
def test_a_station_s_units_and_bearings(tmp_path, grid, unit, speed):
    text = f"time,speed ({unit}),direction\n2026-07-01T12:00Z,{speed},270\n2026-07-01T13:00Z,,\n{DATES[0]},{speed},N\n"
    assert np.allclose(station(tmp_path / "w.csv", text, grid.landscape), [[0, 10, 0], [7200, 0, -10]], atol=2e-3)


@given(st.integers(0, 360))
def test_a_bearing_is_turned_from_true_north_to_the_map_s(tmp_path_factory, bearing):
    albers = pyproj.Transformer.from_crs(4326, 5070, always_xy=True)
    place = np.array(albers.transform(-121, 39))
    landscape = Landscape(*FLAT, tuple(place - 600), 60, "EPSG:5070")
    wind = station(tmp_path_factory.mktemp("w") / "w.csv", f"speed,direction\n1,{bearing}\n", landscape, "m/s")
    downwind = albers.transform(*pyproj.Geod(ellps="WGS84").fwd(-121, 39, bearing + 180, 1)[:2]) - place
    assert np.allclose(wind, downwind, atol=0.02) and abs(landscape.north()) == pytest.approx(15, abs=0.2)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("hours,speed,direction\n0,5,90\n", "needs one unit"),
        ("hours,speed (mph),direction\n0,5,400\n", "no number from 0 to 360"),
        ("hours,speed (mph),direction\n0,5,90\n0,6,90\n", "repeats a time"),
        ("time,speed (mph),direction\n2026-08-01T12:00Z,5,90\n", "check the dates"),
        ("hours,station,speed (mph),direction\n0,a,5,90\n1,b,5,90\n", "several stations"),
    ],
)
def test_a_bad_station_file_is_refused_by_name(tmp_path, grid, text, message):
    with pytest.raises(InputError, match=message):
        station(tmp_path / "w.csv", text, grid.landscape)
