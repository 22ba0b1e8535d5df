"""Bounds, names and counts as users give them."""

import firedrake as fd
import numpy as np
import pytest
from scipy.optimize import lsq_linear

import hdsa_fe as hdsa
from tests.helpers import KNOTS, ROD_TIMES, array_model, codes, hidden, least_squares_of, rod, warming, warns

pytestmark = pytest.mark.parallel


@pytest.mark.parametrize("kind", ["forms", pytest.param("outside", marks=pytest.mark.once)])
def test_equal_bounds_pin_an_entry(kind, folder):
    lower, upper = np.zeros((5, 2)), np.full((5, 2), 10.0)
    lower[0] = upper[0] = 2.0, 0.0
    decisions = hdsa.TimeSeries(KNOTS, 2, (lower, upper))
    model = (
        rod(decisions, ROD_TIMES) if kind == "forms" else hdsa.ArrayModel(hidden().function, hidden().space, decisions)
    )
    problem = warming(model)
    surrogate = hdsa.train(problem, parameters=[0.2])
    surrogate.save(folder / "rod.h5")
    result = hdsa.Surrogate.load(folder / "rod.h5", problem).solve([0.3], 3).validate()
    matrix, target = least_squares_of(0.3)
    best = lsq_linear(matrix[:, 2:], target - 2 * matrix[:, 0], (0, 10)).cost
    assert best <= result.objective_value * (1 + 1e-9) < 1.005 * best
    for drawn in (surrogate.points.reshape(-1, 5, 2), result.decision[None], result.samples(5)):
        assert (drawn[:, 0] == [2, 0]).all()
    assert hdsa.verify(problem, surrogate, [0.3]).passed and result.report(folder).is_file()


@pytest.mark.parametrize("trained", ["rod_over_flows", "outside_rod"])
def test_an_entry_can_be_pinned_after_training(request, trained, folder):
    (surrogate := request.getfixturevalue(trained)).save(folder / "rod.h5")
    lower, upper = np.zeros((5, 2)), np.full((5, 2), 10.0)
    lower[0] = upper[0] = 2.0, 0.0
    decisions, own = hdsa.TimeSeries(KNOTS, 2, (lower, upper)), surrogate.problem.model
    model = hdsa.ArrayModel(own.function, own.space, decisions) if "outside" in trained else rod(decisions, ROD_TIMES)
    result = hdsa.Surrogate.load(folder / "rod.h5", warming(model)).solve([0.3], 2).validate()
    matrix, target = least_squares_of(0.3)
    assert result.objective_value == pytest.approx(
        lsq_linear(matrix[:, 2:], target - 2 * matrix[:, 0], (0, 10)).cost, 0.01
    )


def test_a_pinned_entry_goes_with_constraints_and_sensors():
    decisions = hdsa.Vector(3, ([1, -5, -5], [1, 5, 5])).constrain([1, 1, 1], upper=2)
    model = array_model(lambda z, _: z[None], decisions=decisions, grid=[[0, 1, 2]])
    problem = hdsa.Problem(model, hdsa.Sensors(model, [0, 1, 2], [0, 2, 1], 0.1))
    result = hdsa.train(problem).solve(fom_runs=2)
    assert result.decision == pytest.approx([1, 1, 0], abs=1e-3)
    assert result.laplace.deviation == pytest.approx([0, 0.1, 0.1], abs=1e-3) and "undetermined" not in codes(result)
    with pytest.raises(hdsa.InputError, match="nothing to decide"):
        hdsa.Vector(2, (1, 1))


@pytest.mark.once
@pytest.mark.parametrize("element", [{"family": "CG", "degree": 2}, {"family": "DG", "degree": 1}])
def test_a_field_that_passes_its_bounds_between_nodes_says_so(element):
    mesh = fd.UnitIntervalMesh(5)
    space, (x,) = fd.FunctionSpace(mesh, "CG", 2), fd.SpatialCoordinate(mesh)

    def problem(**element):
        field = hdsa.Field(fd.FunctionSpace(mesh, **element), (0, 1))
        model = hdsa.SteadyModel(space, lambda u, v, z: (u - z) * v * fd.dx, field)
        return hdsa.Problem(model, hdsa.Functional(model, lambda u, t: (u - 9 * fd.sin(9 * x)) ** 2 * fd.dx(degree=6)))

    made = problem(**element)
    assert "bounds_between_nodes" in codes(hdsa.train(made, runs=3).solve())
    with warns("between those"):
        hdsa.minimize(hdsa.FullProblem(made.model, made.objective), made.model.decisions.low)
    safe = problem(family="DG", degree=1, variant="equispaced").model.decisions
    assert safe.overshoot(np.arange(safe.size) % 2.0) is None


def test_one_string_is_one_name():
    assert hdsa.Vector("power", (0, 1)).names == hdsa.TimeSeries([0, 1], "power", (0, 1)).names == ["power"]
    assert hdsa.StateSpace.from_arrays(3, names="heat").names == rod(names="heat").space.names == ["heat"]
    assert hdsa.Uncertain([1.0], 0.1, "flow").names == ["flow"]


def test_a_count_may_be_a_whole_float(rod_over_flows):
    result = rod_over_flows.solve([0.3], fom_runs=1.0, seed=np.float64(2))
    assert (
        result.samples(1e2).shape == (100, 5, 2) and hdsa.Vector(2.0, (0, 1)).design(3.0, np.random.default_rng()).size
    )
    assert hdsa.POD(modes=[2.0, 3]).modes == (2, 3) and rod(substeps=2.0).substeps == 2


@pytest.mark.parametrize(
    "call",
    [
        lambda surrogate: surrogate.solve([0.3], fom_runs=1.5),
        lambda surrogate: surrogate.solve([0.3], fom_runs="2"),
        lambda surrogate: surrogate.solve([0.3], 0, seed=0.5),
        lambda surrogate: surrogate.solve([0.3], 0).samples(2.5),
        lambda surrogate: hdsa.train(surrogate.problem, runs=4.5),
        lambda surrogate: hdsa.FullProblem(surrogate.problem.model, surrogate.problem.objective, checkpoints=2.5),
        lambda _: hdsa.Vector(2.5, (0, 1)),
        lambda _: hdsa.Method(batch=1.5),
        lambda _: hdsa.ResponseSurface(1.5),
        lambda _: hdsa.Projection(directions=np.nan),
        lambda _: rod(substeps=1.5),
    ],
)
def test_any_other_count_is_refused_by_name(rod_over_flows, call):
    with pytest.raises(hdsa.InputError, match="must be a whole number"):
        call(rod_over_flows)


def test_a_million_members_are_refused(rod_over_flows):
    with pytest.raises(hdsa.InputError, match="1000000 members"):
        rod_over_flows.solve(hdsa.Members(np.linspace(0, 1, 10**6)[:, None]))
