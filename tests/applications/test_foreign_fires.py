"""Satellites' detections, progressions of new areas, and landscapes in other countries' codes."""

import json
from datetime import UTC, datetime

import numpy as np
import pyogrio.raw
import pyproj
import pytest
import shapely

from hdsa_fe import InputError
from hdsa_fe.applications.wildfire import Grid, Landscape, read_landscape, read_observations
from hdsa_fe.applications.wildfire.inputs.observations import Selection, read_burns
from hdsa_fe.cli.main import main
from tests.applications.test_agency_files import write_shapes
from tests.applications.test_fire_files import CORNER, HEIGHTS, UTM, perimeters_of, raster

LANDSCAPE = Landscape(np.zeros((60, 80)), np.full((60, 80), 2), tuple(CORNER), 100.0, UTM)
ORIGIN, HOURS = CORNER + np.array([2000.0, 3000]), (2, 4, 6)
HEADER = "latitude,longitude,bright_ti4,scan,track,acq_date,acq_time,satellite,confidence,type"


def fire(hours):
    """An ellipse that grows eastwards from its rear focus."""
    angles = np.linspace(0, 2 * np.pi, 90)
    return shapely.Polygon(ORIGIN + 350 * hours * np.column_stack([0.866 + np.cos(angles), 0.5 * np.sin(angles)]))


def detections(side=375.0):
    """Return the rows of the pixels that the front crosses, from 0:05 UTC on, each overpass on a grid of its own."""
    rows, generator = [], np.random.default_rng(0)
    for hours in HOURS:
        centres = CORNER + side * (np.indices((22, 16)).reshape(2, -1).T + generator.uniform(size=2))
        pixels = shapely.box(*(centres - side / 2).T, *(centres + side / 2).T)
        for longitude, latitude in LANDSCAPE.to_degrees(centres[shapely.intersects(pixels, fire(hours).boundary)]):
            values = (
                latitude,
                longitude,
                330,
                side / 1000,
                side / 1000,
                "2026-07-01",
                100 * (hours - 2) + 5,
                "N",
                "n",
                0,
            )
            rows.append(dict(zip(HEADER.split(","), values, strict=True)))
    return rows


def written(path, rows):
    points = [shapely.Point(row["longitude"], row["latitude"]) for row in rows]
    if path.suffix == ".csv":
        path.write_text("\n".join([",".join(rows[0]), *(",".join(map(str, row.values())) for row in rows)]))
    elif path.suffix == ".geojson":
        features = [
            {"properties": row, "geometry": point.__geo_interface__} for row, point in zip(rows, points, strict=True)
        ]
        path.write_text(json.dumps({"type": "FeatureCollection", "features": features}))
    else:
        columns = {name.upper(): np.array([row[name] for row in rows]) for name in rows[0]}
        columns["ACQ_DATE"], columns["ACQ_TIME"] = (
            columns["ACQ_DATE"].astype("M8[D]"),
            np.char.zfill(columns["ACQ_TIME"].astype(str), 4),
        )
        pyogrio.raw.write(
            path, shapely.to_wkb(points), [*columns.values()], [*columns], crs="EPSG:4326", geometry_type="Point"
        )
    return path


def overlaps(found, grid):
    burnt = grid.field.layout.gather(found.distances) < 0
    exact = np.array([shapely.contains_xy(fire(hours), *np.meshgrid(*LANDSCAPE.axes)).ravel() for hours in HOURS])
    return (burnt & exact).sum(axis=1) / (burnt | exact).sum(axis=1)


@pytest.fixture(scope="module")
def grid():
    return Grid(LANDSCAPE)


@pytest.mark.parallel
@pytest.mark.parametrize("name", ["fires.csv", "fires.geojson", "fires.shp"])
def test_the_pixels_of_fronts_give_whole_burns(tmp_path, grid, name):
    found = read_burns([written(tmp_path / name, detections())], grid, "2026-06-30T22:05Z", Selection())
    assert found.times.tolist() == [3600 * hours for hours in HOURS] and found.pixel == pytest.approx(375)
    assert (overlaps(found, grid) > (0.55, 0.75, 0.8)).all() and not found.warnings


def test_coarse_overpasses_factories_and_other_lands_are_left_out(tmp_path, grid):
    (first, *_), coarse = (rows := detections()), [row | {"acq_time": 130} for row in detections(1000.0)]
    others = [first | {"latitude": first["latitude"] + 0.02, "type": 2}, first | {"longitude": 20.0}]
    files = written(tmp_path / "viirs.csv", rows + others), written(tmp_path / "modis.csv", coarse)
    found = read_burns(files, grid, None, Selection())
    assert len(found.times) == 3 and [text.code for text in found.warnings] == ["left_out"] * 2
    assert found.start < datetime(2026, 7, 1, tzinfo=UTC) and overlaps(found, grid).min() > 0.55


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"scan": 375}, "kilometres"),
        ({"track": ""}, "line 2.*scan and track"),
        ({"latitude": 4e6}, "no longitude and latitude"),
        ({"acq_date": ""}, "line 2"),
        ({"longitude": 20}, "on the landscape"),
    ],
)
def test_a_bad_detection_is_refused_by_name(tmp_path, grid, change, message):
    with pytest.raises(InputError, match=message):
        read_observations([written(tmp_path / "f.csv", [detections()[0] | change])], grid, "2026-06-30T22:05Z")


def test_detections_alone_locate_a_fire_to_within_a_pixel(tmp_path):
    given = "--observations", written(tmp_path / "f.csv", detections()), "--wind", "4,0", "--cell-size", 100
    assert main(["run", "wildfire", *map(str, given), "--fom-runs", "1", "--no-report", "--out", str(tmp_path)]) == 0
    found = json.loads((tmp_path / "summary.json").read_text())
    assert np.linalg.norm(found["decision"]["updated"] - ORIGIN) < min(375, found["ellipse"]["semi_axes"][0])
    assert found["ellipse"]["semi_axes"][1] > 375 / 2


@pytest.mark.parallel
def test_each_period_s_new_area_is_added_to_the_earlier_ones(tmp_path, grid):
    path = write_shapes(tmp_path / "p.gpkg", [fire(2), fire(4) - fire(2), fire(6) - fire(4)], hours=HOURS)
    found = read_burns([path], grid, None, Selection())
    assert overlaps(found, grid).min() > 0.99 and [text.code for text in found.warnings] == ["increments"]


def test_a_field_s_name_may_be_cut_within_a_letter(tmp_path):
    path = write_shapes(tmp_path / "p.shp", [fire(2)], surface_mX=[1.0], incident=["Forêt"])
    table = path.with_suffix(".dbf")
    table.write_bytes(table.read_bytes().replace(b"surface_mX", b"surface_m\xc2"))
    assert perimeters_of(path, LANDSCAPE)[0].properties == {"surface_m": 1.0, "incident": "Forêt"}


def test_an_ascii_grid_may_have_arcinfo_s_keywords_as_its_system(tmp_path):
    files = [raster(tmp_path / f"{name}.asc", 0 * HEIGHTS + 2, crs=None, driver="AAIGrid") for name in "zf"]
    (tmp_path / "z.prj").write_bytes(b"Projection UTM\r\nZone 11\r\nDatum NAD83\r\nUnits METERS\r\nParameters\r\n")
    assert pyproj.CRS(read_landscape(*files).crs).to_epsg() == 26911
    (tmp_path / "z.prj").write_text("somewhere")
    with pytest.raises(InputError, match=r"z\.prj is no coordinate system"):
        read_landscape(*files)


@pytest.fixture
def canada(tmp_path):
    """Spruce, rock, water and grass, in strips from west to east."""
    return raster(tmp_path / "l.tif", HEIGHTS, np.repeat([2, 101, 102, 31], 10) + 0 * HEIGHTS)


def test_a_table_maps_the_user_s_own_fuel_codes(tmp_path, canada):
    (table := tmp_path / "t.csv").write_text(
        "code,name,fuel\n2,C-2,10\n101,rock,unburnable\n102,water,98\n31,O-1,102\n"
    )
    found = read_landscape(canada, fuel_table=table)
    assert found.fuel[0, ::5].tolist() == [10, 14, 14, 2] and not found.warnings


def test_foreign_codes_never_burn_as_american_ones_in_silence(tmp_path, canada):
    (table := tmp_path / "t.csv").write_text("code,fuel\n2,10\n31,1\n")
    for options in ({"unburnable": [31]}, {"fuel_table": table}):
        (warning,) = read_landscape(canada, **options).warnings
        assert warning.code == "doubtful_fuel_codes" and "101, 102" in warning


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("code,fuel\n2,spruce", "line 2: the fuel 'spruce'"),
        ("code,fuel\nC-2,10", "no whole number"),
        ("code,fuel\n2,10\n2,9", "second fuel"),
        ("code,model\n2,10", "code and fuel"),
    ],
)
def test_a_bad_fuel_table_is_refused_by_name(tmp_path, canada, text, message):
    (table := tmp_path / "t.csv").write_text(text)
    with pytest.raises(InputError, match=message):
        read_landscape(canada, fuel_table=table)
