import json
from datetime import datetime

import numpy as np
import pytest
import rasterio
import shapely

from hdsa_fe import InputError
from hdsa_fe.applications.wildfire import Grid, Landscape, read_landscape, read_observations
from hdsa_fe.applications.wildfire.inputs.observations import feature
from hdsa_fe.applications.wildfire.inputs.perimeters import areas_of, placed_on, read_shapes
from hdsa_fe.applications.wildfire.inputs.rasters import open_raster
from hdsa_fe.applications.wildfire.inputs.timestamps import feature_moment, parse_moment

CORNER, UTM = np.array([500000.0, 4000000.0]), "EPSG:32613"
HEIGHTS = 1000 + np.add.outer(np.arange(40.0)[::-1], 0 * np.arange(40.0))  # rising to the north
FUELS = np.where(np.arange(40) < 20, 102, 9) + 0 * HEIGHTS


def perimeters_of(path, landscape):
    return placed_on(landscape, areas_of(read_shapes(path), path, None, []), path, [])


def raster(path, *bands, crs=UTM, cell=30.0, corner=CORNER, driver="GTiff", nodata=None):
    transform = rasterio.Affine(cell, 0, corner[0], 0, -cell, corner[1] + cell * len(bands[0]))
    with rasterio.open(path, "w", driver, *bands[0].shape[::-1], len(bands), crs, transform, "float32", nodata) as file:
        file.write(np.array(bands))
    return path


@pytest.mark.parametrize("kind", ["two bands", "separate", "ascii"])
def test_each_kind_of_landscape_reads_alike(tmp_path, kind):
    fuels = FUELS.copy()
    fuels[0, 0], fuels[-2:, -2:] = 13, -1  # one stray cell loses the vote, and no data does not burn
    if kind == "two bands":
        files = [raster(tmp_path / "l.tif", HEIGHTS, fuels, nodata=-1)]
    else:
        driver = "AAIGrid" if kind == "ascii" else "GTiff"
        files = [
            raster(tmp_path / f"{k}.grid", band, driver=driver, nodata=-1) for k, band in enumerate((HEIGHTS, fuels))
        ]
    landscape, expected = read_landscape(*files), np.where(np.arange(20) < 10, 2, 9) + np.zeros((20, 1))
    expected[0, -1] = 14
    assert np.array_equal(landscape.fuel, expected) and np.allclose(
        landscape.elevation[:, 3], 1000.5 + 2 * np.arange(20)
    )
    assert landscape.to_degrees(CORNER)[0] == pytest.approx(-105)


@pytest.mark.parametrize(
    ("bands", "options", "message"),
    [
        ((HEIGHTS, FUELS + 20), {}, "unknown fuel codes: 29"),
        ((HEIGHTS, FUELS), {"crs": "EPSG:4326", "cell": 3e-4, "corner": (-105, 36)}, "degrees"),
        ((HEIGHTS, FUELS), {"crs": None, "cell": 3e-4}, "degrees"),
        ((HEIGHTS, FUELS), {"crs": "EPSG:2258"}, "feet"),
        ((HEIGHTS, FUELS), {"crs": "EPSG:3857"}, "stretches"),
        ((HEIGHTS * 10, FUELS), {}, "not metres"),
        ((HEIGHTS, FUELS, FUELS), {}, "cannot tell the fuel"),
        ((HEIGHTS, 0 * FUELS + 98), {}, "nothing in the landscape can burn"),
    ],
)
def test_a_bad_landscape_is_refused_by_name(tmp_path, bands, options, message):
    with pytest.raises(InputError, match=message):
        read_landscape(raster(tmp_path / "l.tif", *bands, **options))


def test_rasters_and_windows_must_overlap(tmp_path):
    terrain = raster(tmp_path / "e.tif", HEIGHTS)
    for shift, message in ((5000, "does not overlap"), (600, "overlaps only 25%")):
        with pytest.raises(InputError, match=message):
            read_landscape(terrain, raster(tmp_path / "f.tif", FUELS, corner=CORNER + shift))
    with pytest.raises(InputError, match="outside the landscape"):
        read_landscape(terrain, terrain, (0, 0, 1000, 1000))


@pytest.mark.parametrize(
    ("files", "window", "shape", "heights", "centre"),
    [
        (["montana/example_lcp.tif"], None, (257, 251), (964, 2794), (-114.177, 46.692)),
        (["idaho/example_lcp.lcp"], None, (229, 275), (996, 2826), (-114.780, 45.109)),
        (["anderson13/test.lcp"], None, (190, 138), (1227, 2270), None),
        (["vermont/LC20_Elev_220.tif", "vermont/LC22_F13_230.tif"], None, (306, 274), (201, 1101), (-72.573, 44.412)),
        (["vermont/LC20_Elev_220.tif", "vermont/LC22_F40_230.tif"], None, (306, 274), (201, 1101), (-72.573, 44.412)),
        (["../wrf/wrffire_real/geo_em.d01.nc"], None, (31, 31), (1499, 1555), (-103.58, 39.68)),
    ],
)
def test_the_real_landscapes(shared, files, window, shape, heights, centre):
    landscape = read_landscape(*(shared / "wildfire/data/landscapes" / name for name in files), window=window)
    assert landscape.fuel.shape == shape and len(np.unique(landscape.fuel)) >= 2
    assert (landscape.elevation.min(), landscape.elevation.max()) == pytest.approx(heights, abs=25)
    assert np.mean(landscape.fuel == 14) < (0.45 if "vermont" in files[0] else 0.15)
    if centre:
        assert landscape.to_degrees(landscape.bounds.mean(axis=0)) == pytest.approx(centre, abs=2e-3)


def test_the_real_ascii_grid(shared):
    with open_raster(shared / "wildfire/data/ascii_grid/cougar_creek_wind_speed.asc") as (grid, crs):
        assert grid.shape == (140, 146) and grid.read(1)[0, 0] == pytest.approx(6.27) and "10N" in crs


def test_the_real_perimeters_keep_their_areas_though_not_nested(shared):
    files = sorted((shared / "wildfire/data/perimeters").glob("*.geojson"))
    grid = Grid(Landscape(np.zeros((120, 120)), np.full((120, 120), 2), (414000, 3779500), 20, "EPSG:32611"))
    found = read_observations(files, grid, "2013-09-23T18:00")
    assert found.times / 60 == pytest.approx([386, 969, 1628])
    assert (found.distances < 0).sum(axis=1) * 400 / 1e4 == pytest.approx([72, 76, 84], abs=1)
    assert np.mean(found.distances[1][found.distances[0] < 0] > 0) == pytest.approx(0.34, abs=0.02)


@pytest.fixture(scope="module")
def grid():
    return Grid(Landscape(np.zeros((20, 20)), np.full((20, 20), 2), tuple(CORNER), 60, UTM))


def perimeter(path, grid, centre=(500, 700), radius=300, swap=False, **properties):
    content = feature(shapely.Point(CORNER + centre).buffer(radius, 64), grid.landscape, **properties)
    if swap:
        content["geometry"]["coordinates"] = np.flip(content["geometry"]["coordinates"], -1).tolist()
    path.write_text(json.dumps(content))
    return path


@pytest.mark.parallel
def test_a_perimeter_and_a_mask_give_the_distance_to_the_circle(tmp_path, grid):
    x, y = np.meshgrid(np.arange(5, 1200, 10), np.arange(1195, 0, -10))
    mask = raster(tmp_path / "m.tif", 255 * (np.hypot(x - 500, y - 700) < 300), cell=10)
    dated = perimeter(tmp_path / "p.geojson", grid, Time="2026-07-01T15:30:00Z")
    found = read_observations([dated, f"{mask}@1.25"], grid, "2026-07-01T06:00-06:00")
    assert found.times.tolist() == [4500, 12600]
    assert np.allclose(found.distances, np.hypot(*(grid.centres - CORNER - (500, 700)).T) - 300, atol=12)


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"hours": 2, "swap": True}, "swapped"),
        ({"hours": 2, "centre": (9000, 0)}, "does not overlap"),
        ({"hours": 2, "radius": 5}, "empty"),
        ({"hours": -1}, "before the ignition"),
        ({"time": "2026-07-01 05:00"}, "before the ignition"),
        ({"time": "2026-07-01T09:00Z"}, "time zone"),
        ({}, "has no time"),
    ],
)
def test_a_bad_observation_is_refused_by_name(tmp_path, grid, options, message):
    with pytest.raises(InputError, match=message):
        read_observations([perimeter(tmp_path / "p.geojson", grid, **options)], grid, "2026-07-01T06:00")


def test_a_perimeter_in_map_coordinates_is_refused(tmp_path, grid):
    (tmp_path / "p.json").write_text(shapely.to_geojson(shapely.Point(CORNER).buffer(100)))
    with pytest.raises(InputError, match="not in longitude and latitude"):
        perimeters_of(tmp_path / "p.json", grid.landscape)


@pytest.mark.parametrize(
    "text",
    [
        "2013-09-24T10:09",
        "2013/09/24 10:09:00",
        "24.09.2013 10:09",
        "9-24-2013 1009",
        "Sep 24, 2013 10:09 AM",
        "2013-09-24_10:09:00",
    ],
)
def test_dates_in_several_spellings(text):
    assert parse_moment(text, "").isoformat() == "2013-09-24T10:09:00"


@pytest.mark.parametrize(
    "text", ["01/02/2013 10:09", "2013-09-24", "10:09", "24.09.13 10:09", "2013-09-24 10:09 MST", "41541.42"]
)
def test_ambiguous_dates_are_refused(text):
    with pytest.raises(InputError):
        parse_moment(text, "")


def test_bands_are_found_by_their_names(tmp_path):
    path = raster(tmp_path / "l.tif", 0 * HEIGHTS + 270, FUELS, HEIGHTS)
    with rasterio.open(path, "r+") as file:
        file.descriptions = "LF2020_Asp", "LF2024_FBFM40", "LF2020_Elev"
    assert read_landscape(path).elevation.min() == 1000.5
    with rasterio.open(path, "r+") as file:
        file.descriptions = "aspect", "fuel model", "band three"
    with pytest.raises(InputError, match="cannot tell the elevation"):
        read_landscape(path)


def test_a_ring_is_a_hole_only_inside_another(tmp_path, grid):
    def square(x, size):
        return [[x, x], [x, x + size], [x + size, x + size], [x + size, x], [x, x]]

    rings = (CORNER + np.array([square(0, 0.1), square(1, 2), square(1.5, 1), square(4, 1)])).tolist()
    content = {"type": "Polygon", "coordinates": rings, "crs": {"properties": {"name": UTM}}}
    (tmp_path / "p.json").write_text(json.dumps(content))
    (burn,) = perimeters_of(tmp_path / "p.json", grid.landscape)
    assert burn.shape.area == pytest.approx(0.01 + 4 - 1 + 1)


@pytest.mark.parametrize(
    ("properties", "expected"),
    [
        ({"time": "2026-07-11 15:00 UTC-07:00"}, "2026-07-11T22:00Z"),
        ({"time": "2026-07-11 15:00 GMT+2"}, "2026-07-11T13:00Z"),
        ({"time": "Sat Jul 11 2026 15:00:00 GMT-0600 (Mountain Daylight Time)"}, "2026-07-11T21:00Z"),
        ({"acq_date": "2026-07-11", "acq_time": 5}, "2026-07-11T00:05Z"),
        ({"acq_date": "2026-07-11", "time": "0005"}, "2026-07-11T00:05"),
    ],
)
def test_offsets_and_times_of_day(properties, expected):
    assert feature_moment(properties, "file") == datetime.fromisoformat(expected)


@pytest.mark.parametrize("properties", [{"time": "0930"}, {"date": "2026-07-11", "time": 9}])
def test_a_time_of_day_is_never_taken_as_hours(properties):
    with pytest.raises(InputError, match="hours or a time of day"):
        feature_moment(properties, "file")
