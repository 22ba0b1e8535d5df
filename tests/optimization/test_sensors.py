"""Readings at points, and the Laplace posterior."""

import json
from contextlib import nullcontext

import firedrake as fd
import numpy as np
import pytest
import scipy.linalg

import hdsa_fe as hdsa
from hdsa_fe.errors import on_root
from hdsa_fe.optimization import laplace
from tests.helpers import WORLD, affine_map, array_model, rod, through_the_chain

pytestmark = pytest.mark.parallel
TIMES = np.linspace(0, 1, 6)


def drifting_start():
    """The initial concentration is the decision."""
    space, speed = fd.FunctionSpace(fd.UnitIntervalMesh(16), "CG", 1), fd.Constant(0.2)

    def residual(u, u_t, v, z, t):
        return ((u_t + speed * u.dx(0)) * v + 0.01 * u.dx(0) * v.dx(0)) * fd.dx

    start = hdsa.Field(space, training_range=(0, 1))
    return hdsa.TransientModel(space, residual, start, lambda z: z, TIMES, parameters=speed, substeps=2)


def read_by_hand(states, nodes, places, times):
    """Interpolate (..., outputs, nodes) states linearly in space and time, giving (..., times, places)."""
    order = np.argsort(nodes)
    in_space = np.apply_along_axis(lambda row: np.interp(places, nodes[order], row[order]), -1, states)
    return np.apply_along_axis(lambda column: np.interp(times, TIMES, column), -2, in_space)


def test_a_linear_inversion_agrees_with_dense_algebra(folder):
    model, generator = drifting_start(), np.random.default_rng(0)
    nodes, places, times = model.decisions.points[:, 0], np.array([0.21, 0.5, 0.66, 0.93]), [0.1, 0.4, 0.75, 1.0]
    matrix = read_by_hand(affine_map(model, 0.4)[1], nodes, places, times)
    noise = np.array([0.01, 0.02, 0.01, 0.03])
    values = np.tensordot(np.exp(-20 * (nodes - 0.4) ** 2), matrix, 1) + noise * generator.normal(size=(4, 4))
    values[1, 2] = np.nan
    prior = hdsa.Prior(model, 0.5, length=0.4, mean=0.2)
    objective = 7 * (hdsa.Sensors(model, places, values, noise, times) + prior)
    result = through_the_chain(hdsa.Problem(model, objective), folder, 0.2, 0.4)

    read, precision = ~np.isnan(values), prior.penalty_matrix.toarray()
    whitened = (matrix / noise)[:, read]
    covariance = np.linalg.inv(whitened @ whitened.T + precision)
    mean = covariance @ (whitened @ (values / noise)[read] + precision @ np.full(17, 0.2))
    assert np.allclose(result.decision, mean, atol=1e-4) and not result.warnings
    assert np.allclose(result.laplace.covariance(), covariance, rtol=0, atol=1e-8 * covariance.max())
    assert np.allclose(result.laplace.samples(4000).std(axis=0), np.sqrt(np.diag(covariance)), rtol=0.06)
    summary = json.loads((folder / "out/summary.json").read_text())["laplace"]
    assert summary["readings"] == 15 and np.allclose(summary["deviation"], np.sqrt(np.diag(covariance)))


@pytest.mark.parametrize(("entries", "solves"), [(2000, 500), (10, 500), (2000, 55)])
@pytest.mark.parametrize("is_held", [False, True])
def test_the_posterior_is_the_same_by_each_method(monkeypatch, entries, solves, is_held):
    """Dense algebra, corrected samples of the prior, and a Jacobian of low rank; each within an equality."""
    monkeypatch.setattr(laplace, "DENSE_ENTRIES", entries)
    monkeypatch.setattr(laplace, "MOST_SOLVES", solves)
    decisions = hdsa.TimeSeries(np.linspace(0, 1, 60), 1, training_range=(0, 3))
    decisions.constrain(decisions.total, 1, 1)
    prior = hdsa.Prior(array_model(None, decisions=decisions), 1.0, duration=0.5).penalty_matrix
    matrix = 5 * np.exp(-30 * (np.linspace(0, 1, 70)[:, None] - decisions.knots) ** 2)
    jacobian = laplace.Jacobian(lambda rows: rows @ matrix.T, lambda rows: rows @ matrix, matrix if is_held else None)
    found = laplace.Laplace(decisions, np.ones(60), jacobian, prior, np.ones(70))
    free = scipy.linalg.null_space(decisions.total.reshape(1, -1))
    covariance = free @ np.linalg.inv(free.T @ (matrix.T @ matrix + prior) @ free) @ free.T
    assert found.is_complete and np.allclose(found.deviation[:, 0], np.sqrt(np.diag(covariance)), rtol=0.08)
    assert np.allclose(found.samples(3)[:, :, 0] @ decisions.total, 1)


def plane(z, shift):
    x, y = np.meshgrid(np.linspace(0, 1, 4), np.linspace(0, 2, 3), indexing="ij")
    return (z[0] * x + z[1] * y + shift[0]).ravel()


@pytest.mark.parametrize("update", ["refit", "linear"])
def test_sensors_on_a_simulator_s_grid_give_the_least_squares_answer(update):
    model = array_model(plane, grid=[np.linspace(0, 1, 4), np.linspace(0, 2, 3)], decisions=hdsa.Vector(2, (-3, 3)))
    places, values = np.array([[0.1, 0.3], [0.9, 1.7], [0.5, 0.1], [0.5, 0.1]]), np.array([0.31, 0.2, 0.49, 0.53])
    problem = hdsa.Problem(model, hdsa.Sensors(model, places, values, 0.02))
    result = hdsa.train(problem, hdsa.ResponseSurface(1), 5, [0.0], method=hdsa.Method(update)).solve([0.3]).validate()
    best, (squares,), *_ = np.linalg.lstsq(places, values - 0.3)
    assert np.allclose(result.decision, best, atol=1e-4) and result.objective_value == pytest.approx(
        squares / 8e-4, rel=1e-3
    )
    assert np.allclose(result.laplace.covariance(), 4e-4 * np.linalg.inv(places.T @ places), rtol=1e-3)


def test_a_poor_fit_and_an_open_decision_are_named():
    model = array_model(plane, grid=[np.linspace(0, 1, 4), np.linspace(0, 2, 3)])
    objective = hdsa.Sensors(model, [[0.5, 0], [1, 0]], [0.4, -0.4], 0.01) + 1e-9 * hdsa.Tracking(model)
    result = hdsa.train(hdsa.Problem(model, objective), hdsa.ResponseSurface(1), 5, [0.0]).solve()
    assert {"Poor fit", "Undetermined", "Partial posterior"} <= {text.split(":")[0] for text in result.warnings}


def test_sensors_read_any_component_of_any_field():
    mesh = fd.UnitSquareMesh(3, 3)
    space = fd.VectorFunctionSpace(mesh, "CG", 2) * fd.FunctionSpace(mesh, "RT", 2)
    model = hdsa.SteadyModel(space, lambda u, v, z: fd.inner(u, v) * fd.dx, hdsa.Vector(1, (0, 1)), names=["u", "flux"])
    (x, y), places = fd.SpatialCoordinate(mesh), np.array([[0.1, 0.7], [1.0, 1.0], [1 / 3, 0.5]])
    state = model.row(fd.as_vector([x, x * y]), fd.as_vector([1 + y, -x]))[None]
    for field, component, values in [("u", 1, places.prod(axis=1)), ("flux", 0, 1 + places[:, 1])]:
        sensors = hdsa.Sensors(model, places, values + 0.2, 0.1, field=field, component=component)
        assert sensors(state, [0]) == pytest.approx(3 * 2)
    for options, word in [({}, "which field"), ({"field": "u"}, "which component")]:
        with pytest.raises(hdsa.InputError, match=word):
            hdsa.Sensors(model, places, np.ones(3), 0.1, **options)


@pytest.mark.parametrize(
    ("arguments", "word"),
    [
        (([0.5, 1.02], [1, 2], 0.1, 0.5), "outside the mesh"),
        (([0.5], [1], 0.1), "need their times"),
        (([0.5], [1], 0.1, 2.0), "must lie between"),
        (([0.5], [1], 0.0, 0.5), "positive noise"),
        (([0.5], [np.nan], 0.1, 0.5), "all are gaps"),
        (([0.5, 0.6], [[1, 2, 3]], 0.1, [0.5]), "shape"),
        (([[0.5, 0.6]], [1], 0.1, 0.5), "1 coordinates"),
    ],
)
def test_bad_readings_are_refused(arguments, word):
    with pytest.raises(hdsa.InputError, match=word):
        hdsa.Sensors(rod(), *arguments)


def test_a_file_gives_what_arrays_give(folder):
    model, path = rod(), folder / "readings.csv"

    def read(text, noise=None):
        WORLD.barrier()
        if WORLD.rank == 0:
            path.write_text(text)
        return hdsa.Sensors.from_csv(model, path, noise)

    rows = "0.3,0.5,a,1.5,0.1\n0.3,0.85,b,,\n1,0.5,a,NaN,0.1\n1,0.85,b,2.5,0.2\n"
    arrays = hdsa.Sensors(model, [0.5, 0.85], [[1.5, np.nan], [np.nan, 2.5]], [0.1, 0.2], [0.3, 1])
    arguments = model.solve(np.ones(6)), np.ones(6)
    assert read("Time,x,name,value,noise\n" + rows)(*arguments) == pytest.approx(arrays(*arguments))
    for text, noise, word in [
        ("time,x,name,value,noise\n" + rows, 0.1, "noise levels once"),
        ("time,x,name,value,sigma\n" + rows, 0.1, "sigma"),
        ("time,x,value\n0.3,0.5,-9999\n", 0.1, "missing value"),
        ("time,x,value\n0.3,0.5,1\n0.3,0.5,1\n", 0.1, "twice"),
        ("x,value\n0.5,1\n", 0.1, "missing: time"),
    ]:
        with pytest.raises(hdsa.InputError, match=word):
            read(text, noise)


def test_a_moving_sensor_needs_no_table_of_all_times_and_places():
    space = hdsa.StateSpace.from_arrays(grid=[np.linspace(0, 1, 20)], times=np.linspace(0, 1, 11))
    shapes = np.array([np.outer(np.ones(11), np.linspace(0, 1, 20)), np.outer(space.times, np.ones(20))])
    model = hdsa.ArrayModel(lambda z, _: np.tensordot(z, shapes, 1), space, hdsa.Vector(2, (0, 1)))
    times = np.linspace(0, 1, 100_000)
    sensor = hdsa.Sensors(model, times**2, 0.3 * times**2 + 0.6 * times, 0.1, times)
    assert sensor(model.solve([0.3, 0.7]), [0.3, 0.7]) == pytest.approx(np.sum(times**2) / 2)
    result = hdsa.train(hdsa.Problem(model, sensor), hdsa.ResponseSurface(1), 4).solve()
    jacobian = np.column_stack([times**2, times]) / 0.1
    assert result.decision == pytest.approx([0.3, 0.6], abs=1e-4)
    assert np.allclose(result.laplace.covariance(), np.linalg.inv(jacobian.T @ jacobian), rtol=1e-4)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("x (m),Value [µg/m³],noise (µg/m³)\n0.2,1.5,0.1\n", None),
        ("x,value,noise,unit,station\n0.2,1.5,0.1,µg/m3,a\n0.2,,0.1,ppm,b\n0.4,1.5,0.1,ug/m3,c\n", None),
        ("x (km),value,noise\n0.2,1.5,0.1\n", "unit 'km'"),
        ("x,value (mg/l),noise (%)\n0.2,1.5,5\n", "unit '%'"),
        ("x,CharacteristicName,value,noise\n0.2,Nitrate,1.5,0.1\n0.2,Zinc,3,0.1\n", "Nitrate, Zinc"),
        ("x,value,noise,Einheit\n0.2,1500,1,ug/L\n0.3,1.6,1,mg/L\n", "mg/L, ug/L"),
    ],
)
def test_a_table_of_readings_has_one_quantity_in_one_unit(folder, text, message):
    model = hdsa.ArrayModel(None, hdsa.StateSpace.from_arrays(grid=[[0, 1]]), hdsa.Vector(1, (0, 1)))
    on_root(model.space.comm, (path := folder / "readings.csv").write_text, text)
    with pytest.raises(hdsa.InputError, match=message) if message else nullcontext():
        assert (hdsa.Sensors.from_csv(model, path).values == 1.5).all()
