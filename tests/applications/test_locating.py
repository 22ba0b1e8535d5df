"""Fires whose wind, rate, shape and time are not quite known."""

import json
from dataclasses import replace
from functools import partial

import numpy as np
import pyproj
import pytest
import rasterio
import shapely

from hdsa_fe.applications.wildfire import Ellipse, FireModel, FirePhysics, Grid, Landscape, Locator
from hdsa_fe.applications.wildfire.inputs.observations import Observations, perimeter_features
from hdsa_fe.applications.wildfire.inversion import observe
from hdsa_fe.applications.wildfire.locating.fronts import Fronts, residuals
from hdsa_fe.applications.wildfire.locating.pace import pace
from hdsa_fe.applications.wildfire.spread.conditions import Adjustments, Conditions
from hdsa_fe.applications.wildfire.spread.fuels import Fuel
from hdsa_fe.applications.wildfire.spread.travel import HEAD, Arrivals, Graph
from hdsa_fe.cli.main import main
from hdsa_fe.errors import InputError
from tests.applications.test_agency_files import write_shapes
from tests.applications.test_fire_files import CORNER, UTM, raster
from tests.helpers import WORLD, launch

UNIFORM = Landscape(np.zeros((40, 50)), np.full((40, 50), 2))
ROWS, COLUMNS = np.indices((40, 50))
HEIGHTS, FUELS = 60 * np.sin(ROWS / 7) * np.cos(COLUMNS / 9), np.where(np.sin(ROWS / 3 + COLUMNS / 5) > 0.3, 10, 2)
TRUTH, HOURS = CORNER + np.array([1010.0, 1130.0]), np.array([1.0, 1.5, 2, 3])
PATCHY = Landscape(HEIGHTS, np.random.default_rng(0).choice([2, 2, 5, 10], (40, 50)), tuple(CORNER), 60, UTM)


def arrivals(landscape, point, wind=(4.0, 0.0)):
    graph = Graph(landscape, landscape.fuel > 0, 0.08, True, np.zeros(1))
    conditions = Conditions(np.array(wind), np.array([3600.0]), Adjustments(*point[2:]))
    return Arrivals(graph, conditions, np.full(graph.size, 900.0), point[:2], 90.0)


def rates(wind):
    """Return the uniform fuel's rate without wind, and what the wind adds at the head."""
    fuel = Fuel([2])
    return fuel.base_rate[0], fuel.drifts(np.outer([wind, 0], fuel.wind_reduction), np.zeros((2, 1)))[0][0, 0]


def test_the_travel_times_in_uniform_fuel_are_the_exact_ones():
    found, (base, drift) = arrivals(UNIFORM, np.append([930.0, 1230], Adjustments())), rates(4.0)
    times = found.times.reshape(40, 50)
    expected = 510 / np.array([base + HEAD * drift, base, base])
    assert [times[20, 25], times[20, 5], times[30, 15]] == pytest.approx(expected, rel=0.02)


def test_a_slow_cell_in_the_first_disc_gives_no_head_start():
    fuels, point = np.full((40, 50), 1), np.append([930.0, 1230], Adjustments())
    plain = arrivals(Landscape(0 * HEIGHTS, fuels), point).times
    fuels[20, 15] = 8
    slowed = arrivals(Landscape(0 * HEIGHTS, fuels), point).times
    assert slowed[plain > 0] == pytest.approx(plain[plain > 0], rel=0.05)


def test_an_adjusted_moisture_is_that_moisture_in_both_models():
    grid, point = Grid(Landscape(HEIGHTS, FUELS)), np.append([930.0, 1230], Adjustments(moisture=np.log(1.5)))
    plain = Conditions(np.array([4.0, 0]), np.array([3600.0]))
    adjusted = replace(plain, adjustments=Adjustments(*point[2:]))
    wet = FireModel(grid, FirePhysics(moisture=0.12)).burn(point[:2], plain)
    assert np.allclose(FireModel(grid).burn(point[:2], adjusted), wet)
    times = arrivals(UNIFORM, point).times.reshape(40, 50)
    assert times[20, 5] == pytest.approx(510 / Fuel([2], 0.12).base_rate[0], rel=0.02)


@pytest.mark.parallel
def test_the_runs_close_in_on_a_twin_on_patchy_fuel():
    model = FireModel(Grid(PATCHY), FirePhysics(hours=4))
    found = Locator(model, observe(model, TRUTH, (4, 1)), (4, 1), exact=True).locate(3)
    before, after = (np.linalg.norm(each - TRUTH) for each in (found.result.rom_decision, found.ignition))
    assert after < 0.5 * before < 30 and found.ellipse.contains(TRUTH)


def test_a_run_s_pace_puts_the_cheap_fronts_on_the_run_s():
    model, times = FireModel(Grid(PATCHY)), 3600 * HOURS
    conditions, graph = Conditions(np.array([4.0, 1]), times), Graph(PATCHY, PATCHY.fuel > 0, 0.08, True, np.zeros(1))
    burns = model.space.gather(model.burn(TRUTH, replace(conditions, adjustments=Adjustments(spread_rate=-0.4))))
    fronts = Fronts(PATCHY, burns.reshape(-1, 40, 50), np.arange(4), TRUTH)
    solve = partial(Arrivals, graph, conditions, np.zeros(graph.size), TRUTH, 90.0)
    before, after = (np.abs(residuals(fronts, each)).mean() for each in (solve(), solve(pace(solve(), burns))))
    assert before > 60 and after < 6


@pytest.mark.parallel
def test_the_full_model_s_adjustments_and_turning_wind_do_what_they_say():
    grid, (base, drift) = Grid(UNIFORM), rates(4.0)
    model = FireModel(grid, FirePhysics(hours=1, feedback=0))

    def burn(wind, **changes):
        conditions = Conditions(np.array(wind), np.array([3600.0]), Adjustments(**changes))
        return model.space.gather(model.burn(np.array([930.0, 1230]), conditions)).reshape(40, 50)

    wide = burn([4.0, 0], spread_rate=np.log(2), backing=-np.log(2), flanking=0.5)
    reach = [-np.interp(0, each, -60.0 * np.arange(len(each))) for each in (wide[20, 15::-1], wide[20:].min(axis=1))]
    assert reach == pytest.approx(90 + 3600 * np.array([base, base + drift / 2]), abs=30)
    rows = [[0, *(4 * np.array([np.cos(0.4), np.sin(0.4)]))], [3600, *(4 * np.array([np.cos(0.4), -np.sin(0.4)]))]]
    assert np.allclose(burn(rows), burn([4.0, 0], veering=np.degrees(0.8)), atol=1e-6)


@pytest.fixture(scope="module")
def home(tmp_path_factory):
    """A landscape, a shapefile and a station's file, whose wind is 20° and a quarter off."""
    home, landscape = tmp_path_factory.mktemp("fire"), Landscape(HEIGHTS, FUELS, tuple(CORNER), 60, UTM)
    model = FireModel(Grid(landscape), FirePhysics(hours=3))
    burns = model.space.gather(model.burn(TRUTH, Conditions(np.array([4.0, 0]), 3600 * HOURS)))
    shapes = [shapely.geometry.shape(each["geometry"]) for each in perimeter_features(HOURS, burns, landscape)]
    dates = [f"2026-07-01T{time}" for time in ("13:00", "13:30", "14:00", "15:00")]
    write_shapes(home / "burns.shp", shapes, "EPSG:5070", "EPSG:4326", time=dates)
    raster(home / "land.tif", HEIGHTS[::-1], FUELS[::-1], cell=60)
    (home / "wind.csv").write_text("time,speed (km/h),direction\n2026-07-01T12:00,18,250\n2026-07-01T15:00,18,250\n")
    return home


def words(home, *more):
    files = "--landscape", home / "land.tif", "--observations", home / "burns.shp", "--wind", home / "wind.csv"
    return [str(word) for word in ("run", "wildfire", *files, "--fom-runs", 4, *more)]


def located(home, out, *more):
    assert main(words(home, "--out", out, *more)) == 0
    return json.loads((out / "summary.json").read_text())


@pytest.mark.alone
def test_three_files_locate_a_fire_and_correct_its_wind(home, tmp_path):
    found = located(home, tmp_path)
    error, bearing = np.linalg.norm(found["decision"]["updated"] - TRUTH), found["estimated"]["wind_direction"]
    assert error < min(60, found["ellipse"]["semi_axes"][0]) and found["overlap"] > 0.85 and not found["warnings"]
    assert bearing["value"] == pytest.approx(270, abs=5) and bearing["interval"][0] < 270 < bearing["interval"][1]
    assert found["estimated"]["ignition_time"]["date_interval"][0] < "2026-07-01T12:00"
    assert list(found["baselines"]) == ["centroid", "upwind_end", "extrapolated"] and found["fom_runs"]["offline"] == 0
    assert found["objective"]["updated"] < 60 and "upwind end" in (tmp_path / "report.html").read_text()

    done = launch("-m", "hdsa_fe", "solve", tmp_path, "--no-report", "--out", tmp_path / "two", ranks=WORLD.size + 1)
    assert done.returncode == 0, done.stderr
    again = json.loads((tmp_path / "two/summary.json").read_text())
    assert again["decision"]["updated"] == pytest.approx(found["decision"]["updated"], abs=10)


def test_a_wrong_wind_that_is_fixed_gives_a_warning_and_a_wider_ellipse(home, tmp_path):
    given = "--ignition-time", "2026-07-01T12:00", "--no-report"
    free = located(home, tmp_path / "free", *given)
    fixed = located(home, tmp_path / "fixed", *given, "--wind", "1,5", "--fix", "all")
    assert not fixed["estimated"] and any(text.startswith("Poor overlap") for text in fixed["warnings"])
    assert fixed["ellipse"]["semi_axes"][1] > 1.5 * free["ellipse"]["semi_axes"][1]


@pytest.mark.parametrize(
    ("more", "message"), [(("--fix", "humidity"), "cannot fix"), (("--fix", "all"), "time of ignition is unknown")]
)
def test_what_cannot_be_fixed_is_named(home, tmp_path, capsys, more, message):
    assert main(words(home, "--out", tmp_path, *more)) == 1 and message in capsys.readouterr().err


def test_the_misfit_of_a_decision_that_was_not_run_lies_in_its_interval(home, tmp_path):
    exact = "--ignition-time", "2026-07-01T12:00", "--wind", "4,0", "--fix", "all"
    found = located(home, tmp_path, *exact, "--fom-runs", 1)
    (low, high), (predicted, actual) = (
        found["objective_interval"],
        map(found["objective"].get, ("predicted", "updated")),
    )
    # The cheap model's own error puts the prediction too high, which is why the interval starts at zero.
    assert not found["verified"] and low == 0 and actual < predicted < high < 3 * predicted


@pytest.mark.parallel
def test_fuel_that_is_too_wet_to_burn_is_named():
    grid = Grid(UNIFORM)
    burn = Observations(np.array([3600.0]), np.hypot(*(grid.centres - 900).T)[None] - 200)
    with pytest.raises(InputError, match=r"no fuel under the burns carries a fire at the moisture 0\.2"):
        Locator(FireModel(grid, FirePhysics(moisture=0.2)), burn, (3, 0))


def test_a_fire_that_the_given_rates_would_carry_off_the_map_is_located():
    grid = Grid(Landscape(np.zeros((30, 40)), np.full((30, 40), 2), cell=30.0))
    scar = grid.signed_distance(np.hypot(*((grid.centres - (575, 450)) / (300, 120)).T) - 1)
    observations = Observations(np.array([6 * 3600.0]), scar[None])
    found = Locator(FireModel(grid), observations, (3, 0), fix=["moisture"]).locate(0)
    assert found.ellipse.contains(np.array([300, 450])) and found.estimated["spread_rate"]["value"] < 0.5


@pytest.fixture(scope="module")
def textbook(tmp_path_factory):
    """Ellipses that grow eastwards from their rear focus, and the result from them alone, with no run."""
    folder, angles = tmp_path_factory.mktemp("textbook"), np.linspace(0, 2 * np.pi, 90)
    outline = np.column_stack([np.sqrt(1 - 0.4**2) + np.cos(angles), 0.4 * np.sin(angles)])
    write_shapes(
        folder / "burns.gpkg", [shapely.Polygon(TRUTH + 400 * hour * outline) for hour in (1, 2)], hours=[1, 2]
    )
    given = "--observations", folder / "burns.gpkg", "--fom-runs", 0, "--no-report", "--out", folder
    assert main(["run", "wildfire", *map(str, given)]) == 0
    return folder, json.loads((folder / "summary.json").read_text())


def test_perimeters_alone_give_an_ellipse_and_say_what_was_made_up(textbook):
    folder, found = textbook
    axes = (np.array(found["ellipse"][key]) for key in ("semi_axes", "directions"))
    assert found["crs"] == UTM and Ellipse(np.array(found["decision"]["updated"]), *axes).contains(TRUTH)
    assert found["ellipse"]["semi_axes"][0] < 120 and found["estimated"]["wind_direction"]["determined"]
    assert not found["estimated"]["wind_speed"]["determined"]  # in one fuel, it acts as the rates do
    assert main(["solve", str(folder), "--no-report", "--out", str(folder / "again")]) == 0
    for each in (found, json.loads((folder / "again/summary.json").read_text())):
        assert {"Flat ground", "No wind"} <= {text.partition(":")[0] for text in each["warnings"]}


def test_the_fronts_and_the_arrival_times_are_those_of_the_fire(textbook):
    folder, _ = textbook
    with rasterio.open(folder / "arrival_times.tif") as file:
        # Along its axis the head advances by 400 (1 + e) m in an hour.
        hours = [value for (value,) in file.sample(TRUTH + np.outer([0.5, 1.5, 2.4], [766.6, 0]))]
        assert hours[:2] == pytest.approx([0.5, 1.5], abs=0.15) and hours[2] == file.nodata
    fronts = json.loads((folder / "fronts.geojson").read_text())["features"]
    shapes = [shapely.geometry.shape(each["geometry"]) for each in fronts]
    areas = [abs(pyproj.Geod(ellps="WGS84").geometry_area_perimeter(shape)[0]) for shape in shapes]
    assert areas == pytest.approx(np.pi * 0.4 * np.array([400, 800]) ** 2, rel=0.15)
