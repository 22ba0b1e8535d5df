from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from hdsa_fe import InputError
from hdsa_fe.applications.wildfire import FireModel, FirePhysics, Grid, Landscape
from hdsa_fe.applications.wildfire.spread.checks import UNIFORM, front_checks, uniform_front
from hdsa_fe.applications.wildfire.spread.fronts import signed_distance_on_grid
from hdsa_fe.applications.wildfire.spread.fuels import Fuel
from hdsa_fe.applications.wildfire.spread.level_set import _Draft
from tests.helpers import WORLD

pytestmark = pytest.mark.parallel

# Measured with WRF-SFIRE's own routines, for fuels 1 to 13: calm and flat, in 2 m/s, on a slope of 0.3, and both.
SFIRE = {
    (
        0,
        0,
    ): "0.017775 0.020920 0.020479 0.033330 0.020272 0.026959 0.028629 0.0034457 0.0042612 "
    "0.017004 0.011790 0.028382 0.039298",
    (2, 0): "0.32509 0.27643 0.47956 3.4477 0.38874 0.47257 0.54412 0.026148 0.038327 0.16271 0.11769 0.25426 0.31633",
    (
        0,
        0.3,
    ): "0.085144 0.068717 0.087545 0.033330 0.079623 0.098751 0.10979 0.0079892 0.010526 "
    "0.044936 0.031407 0.071971 0.095226",
    (
        2,
        0.3,
    ): "0.39246 0.32423 0.54663 3.4477 0.44809 0.54437 0.62528 0.030692 0.044592 0.19064 0.13731 0.29785 0.37226",
}


def rate(categories, wind, slope, normal):
    fuel = Fuel(categories)
    drifts = fuel.drifts(*(np.outer(vector, np.ones(len(categories))) for vector in (wind, slope)))
    return fuel.base_rate + sum(np.maximum(np.dot(normal, drift), 0) for drift in drifts)


@pytest.mark.parametrize(("wind", "slope"), SFIRE)
def test_spread_rates_equal_sfire_s(wind, slope):
    expected = [*map(float, SFIRE[wind, slope].split()), 0]
    assert rate(range(1, 15), (wind, 0), (slope, 0), (1, 0)) == pytest.approx(expected, rel=1e-4)


def test_wind_and_slope_act_by_direction_and_the_rate_is_capped():
    assert rate([2], (2, 0), (0, 0.3), np.sqrt([0.5, 0.5])) == pytest.approx(0.235394, rel=1e-4)
    assert rate([3], (20, 0), (1, 0), (1, 0)) == pytest.approx(6)


def test_the_uniform_case_beats_sfire_and_converges():
    computed, exact = uniform_front(60, 0, WORLD)
    assert exact == pytest.approx([2110, 271, 271], abs=1) and computed == pytest.approx(exact, abs=30)
    assert (checks := front_checks(WORLD)).passed, checks


def flat(fuel):
    return Grid(Landscape(np.zeros(fuel.shape), fuel))


def test_a_strip_of_three_cells_stops_the_fire_and_the_edge_does_not():
    fuel = np.full((20, 40), 3)
    fuel[:, 20:23] = 14
    model = FireModel(flat(fuel), FirePhysics(hours=12))
    final = model.space.gather(model.solve([300, 600], [8, 1])[-1:]).reshape(fuel.shape)
    assert (final[:, :20] < 0).all() and (final[:, 20:] > 0).all()
    assert np.allclose(np.diff(final), 60, atol=45) and final[10, 0] < -1100


def test_a_round_fire_draws_the_wind_of_its_power():
    grid = flat(np.full((61, 61), 2))
    offsets = grid.centres - 1830
    radii = np.hypot(*offsets.T)
    ring = np.flatnonzero((radii > 400) & (radii < 600))
    wind = _Draft(grid, 3e-4)(10.0 * (radii < 70), ring)
    assert np.allclose(wind.T, -3e-4 * 10 * 5 * 3600 / (2 * np.pi) * offsets[ring] / radii[ring, None] ** 2, atol=6e-4)


def test_the_feedback_holds_a_calm_fire_back():
    grid = flat(np.full((30, 30), 13))
    burnt = [
        grid.comm.allreduce(FireModel(grid, replace(UNIFORM, feedback=k)).solve([900, 900], [0.5, 0])[-1].sum())
        for k in (0, 3e-4)
    ]
    assert burnt[1] > burnt[0]


@given(st.integers(600, 1200), st.integers(600, 1200), st.integers(120, 500), st.integers(1, 5))
def test_the_distance_to_a_circle_ignores_the_level_set_s_steepness(x, y, radius, steepness):
    exact = np.hypot(*(60.0 * np.indices((31, 31)) - np.array([y, x])[:, None, None])) - radius
    assert np.abs(signed_distance_on_grid(steepness * np.clip(exact, -100, 100), 60) - exact).max() < 60 / 6


def test_bad_ignitions_are_refused():
    fuel = np.full((10, 10), 2)
    fuel[2, 3] = 14
    landscape = Landscape(np.zeros((10, 10)), fuel)
    for point, message in (([200, 150], "unburnable"), ([700, 10], "off the map"), ([1, 2, 3], "2 numbers")):
        with pytest.raises(InputError, match=message):
            landscape.checked_ignition(point)
    assert landscape.nearest_fuel(np.array([230.0, 150])).tolist() == [270, 150]
    with pytest.raises(InputError, match="stall"):
        FirePhysics(ignition_radius=10).radius(60)
