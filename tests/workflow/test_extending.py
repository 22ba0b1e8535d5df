"""Users' own parts, beyond the manual's examples: on two ranks, at a large size, and with mistakes in them."""

import numpy as np
import pytest
import torch

import hdsa_fe as hdsa
from tests.helpers import WORLD, array_model, codes

X = np.linspace(0, 1, 12)
SHAPES = np.array([X, np.cos(3 * X)])
SPACE = hdsa.StateSpace.from_arrays(grid=[X])
OWN = SPACE.scatter(SHAPES)


class Sine(hdsa.Linearization):
    """u = sin(z · shapes + shift), on this rank's entries. It has only an adjoint, which a factor can spoil."""

    def __init__(self, decision, shift, factor=1.0):
        self.state, self.slopes = np.sin(decision @ OWN + shift)[None], np.cos(decision @ OWN + shift) * OWN
        self.factor = factor

    def adjoint(self, duals):
        return self.factor * WORLD.allreduce(duals[:, 0] @ self.slopes.T)


class WithTangent(Sine):
    def tangent(self, directions):
        return (directions @ self.slopes)[:, None]


class WrongTangent(Sine):
    def tangent(self, directions):
        return 1.01 * (directions @ self.slopes)[:, None]


class Full(hdsa.FullModel):
    def __init__(self, kind=Sine, factor=1.0):
        super().__init__(SPACE, hdsa.Vector(2, (-1, 1)))
        self.kind, self.factor = kind, factor

    def _solve(self, decision, parameters):
        return Sine(decision, parameters[0]).state

    def linearize(self, decision, trajectory, parameters):
        return self.kind(decision, parameters[0], self.factor)


class Reduced(hdsa.ReducedModel):
    def __init__(self, kind=WithTangent, factor=1.0, shift=0.0):
        self.kind, self.factor, self.shift = kind, factor, shift

    def at(self, model, parameters):
        return Reduced(self.kind, self.factor, 0.8 * parameters[0])

    def linearize(self, decision):
        return self.kind(decision, self.shift, self.factor)


def problem_of(model):
    return hdsa.Problem(model, hdsa.Tracking(model, SPACE.scatter(0.5 * X[None])))


def failed(checks):
    return [check.name for check in checks if not check.passed]


class Wells(hdsa.Linearization):
    """The two residuals of a double well, whose left side is the lower one for a positive tilt."""

    def __init__(self, decision, tilt):
        (z,) = decision
        self.state, self.slopes = np.array([[z**2 - 1, 0.2 * (z + tilt)]]), np.array([[2 * z, 0.2]])

    def tangent(self, directions):
        return (directions @ self.slopes)[:, None]

    def adjoint(self, duals):
        return duals[:, 0] @ self.slopes.T


class DoubleWell(hdsa.ReducedModel):
    def __init__(self, guess):
        self.guess = guess

    def linearize(self, decision):
        return Wells(decision, -1.0)


@pytest.mark.parametrize(("guess", "expected"), [(None, 1), (np.array([-0.9]), -1)])
def test_a_model_s_guess_leads_the_step_into_another_valley(guess, expected):
    space = hdsa.StateSpace.from_arrays(2)
    model = hdsa.ArrayModel(lambda z, tilt: Wells(z, tilt[0]).state, space, hdsa.Vector(1, (-2, 2)))
    surrogate = hdsa.train(hdsa.Problem(model, hdsa.Tracking(model)), DoubleWell(guess), parameters=[-1.0])
    result = surrogate.solve([1.0], method=hdsa.Method(radius=1.0))
    assert result.rom_decision == pytest.approx(1, abs=0.05) and result.decision == pytest.approx(expected, abs=0.1)


@pytest.mark.parallel
def test_an_adjoint_alone_makes_a_full_model_converge():
    problem = problem_of(Full())
    result = hdsa.train(problem, Reduced(), parameters=[0.0]).solve([0.4], 6, adjoint=True)
    best = hdsa.minimize(hdsa.FullProblem(problem.model, problem.objective, [0.4]), [0, 0], tolerance=1e-10)
    assert result.stop == "converged" and result.objective_value == pytest.approx(best.value, rel=1e-3)
    assert result.fom_runs["offline"] == 0 and 0 < result.fom_runs["adjoint"] <= len(result.runs)


@pytest.mark.parallel
def test_without_its_parameters_derivative_it_still_serves_uncertain_ones():
    model = Full()
    sensors = hdsa.Sensors(model, X, np.sin(np.array([0.3, -0.2]) @ SHAPES + 0.4), 0.01)
    surrogate = hdsa.train(hdsa.Problem(model, sensors), Reduced(), parameters=[0.0])
    result = surrogate.solve(hdsa.Uncertain([0.2], 1.0), 12, adjoint=True)
    assert np.append(result.decision, result.parameters) == pytest.approx([0.3, -0.2, 0.4], abs=5e-3)


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("full", "reduced", "expected"),
    [
        (Full(), Reduced(), []),
        (Full(factor=1.01), Reduced(), ["full gradient, Taylor rate"]),
        (Full(WrongTangent), Reduced(), ["full tangent against adjoint"]),
        (Full(), Reduced(WrongTangent), ["reduced tangent against adjoint"]),
    ],
)
def test_verify_names_the_model_whose_derivative_is_wrong(full, reduced, expected):
    problem = problem_of(full)
    assert failed(hdsa.verify(problem, hdsa.train(problem, reduced, parameters=[0.1]), [0.1])) == expected


class Quartic(hdsa.Objective):
    slope, curvature = 4, 12

    def densities(self, states, samples):
        return WORLD.allreduce(np.sum(states**4, axis=1))

    def slopes(self, states, samples):
        return self.slope * states**3

    def curvatures(self, states, changes, samples):
        return self.curvature * states**2 * changes


@pytest.mark.parallel
@pytest.mark.parametrize(("slip", "first"), [({}, None), ({"slope": 3}, "gradient"), ({"curvature": 8}, "Hessian")])
def test_verify_finds_a_slip_in_an_objective_without_any_model_s_derivatives(slip, first):
    model = array_model(lambda z, p: np.sin(z @ SHAPES + 1)[None], grid=[X])
    vars(objective := Quartic(model)).update(slip)
    assert failed(hdsa.verify(hdsa.Problem(model, objective)))[:1] == (
        [f"objective {first}, Taylor rate"] if first else []
    )


class Gradient(hdsa.Update):
    def __init__(self, length):
        self.length = length

    def step(self, problem, center, bounds):
        return center - self.length * problem.at(center).gradient


@pytest.fixture(scope="module")
def given():
    return hdsa.train(problem_of(Full()), Reduced(), parameters=[0.0])


@pytest.mark.parametrize(
    ("length", "expected"),
    [
        (1.0, []),
        (-1.0, ["rise of the corrected objective"]),
        (1e3, ["step beyond the trust region", "rise of the corrected objective"]),
    ],
)
def test_verify_finds_an_update_that_climbs_or_leaves_the_region(given, length, expected):
    checks = hdsa.verify(given.problem, given, [0.4], method=hdsa.Method(Gradient(length)))
    assert failed(checks) == [f"update: {name}" for name in expected]


def test_an_update_that_stops_on_a_slope_has_not_converged(given):
    stuck, moving = (given.solve([0.4], 40, adjoint=True, method=hdsa.Method(Gradient(size))) for size in (0.0, 2.0))
    assert stuck.stop == "stalled" and "not_converged" in codes(stuck)
    assert moving.objective_value == pytest.approx(given.solve([0.4], 6, adjoint=True).objective_value, rel=0.01)


def test_a_file_keeps_an_update_s_name_and_asks_for_its_code(folder):
    problem, method = problem_of(Full()), hdsa.Method(Gradient(1.0))
    hdsa.train(problem, Reduced(), parameters=[0.0], method=method).save(folder / "own.h5")
    loaded = hdsa.Surrogate.load(folder / "own.h5", problem, Reduced())
    with pytest.raises(hdsa.InputError, match="update Gradient, which is code"):
        loaded.solve([0.4])
    assert loaded.solve([0.4], method=method).summary()["settings"]["method"]["update"] == "Gradient"


def test_a_recipe_that_could_not_be_loaded_is_not_saved(folder):
    class Forgetful(hdsa.Reduction):
        def fit(self, training):
            return Reduced()

    surrogate = hdsa.train(problem_of(Full()), Forgetful(), 3, [0.0])
    with pytest.raises(hdsa.InputError, match="Forgetful gives no restore"):
        surrogate.save(folder / "lost.h5")


class Network(torch.nn.Module):
    """Its weights are float32, and its dropout would make each call differ."""

    def __init__(self, weights):
        super().__init__()
        self.layer, self.dropout = torch.nn.Linear(len(weights), 12, bias=False), torch.nn.Dropout()
        self.layer.weight.data = torch.tensor(weights.T, dtype=torch.float32)

    def forward(self, z, parameters):
        return self.dropout(torch.sin(self.layer(z) + parameters[0]))


@pytest.mark.parallel
def test_a_module_of_many_entries_has_exact_derivatives_and_is_stored(folder):
    weights = np.float32(np.random.default_rng(0).normal(size=(3000, 12)) / 100).astype(float)
    model = array_model(
        lambda z, p: 1.1 * np.sin(z @ weights + p[0])[None], decisions=hdsa.Vector(3000, (-1, 1)), grid=[X]
    )
    problem, network = hdsa.Problem(model, hdsa.Tracking(model, 0.5, regularization=1e-3)), Network(weights)
    hdsa.train(problem, network, parameters=[0.1]).save(folder / "network.h5")
    surrogate = hdsa.Surrogate.load(folder / "network.h5", problem, Network(0 * weights))
    decision, directions = np.linspace(-1, 1, 3000), np.eye(2, 3000)
    point, slopes = surrogate.model.linearize(decision), np.cos(decision @ weights + 0.1)
    assert model.space.gather(point.tangent(directions)[:, 0]) == pytest.approx(weights[:2] * slopes)
    assert model.space.gather(point.parameter_tangents()[0])[0] == pytest.approx(slopes)
    checks = hdsa.verify(problem, surrogate)
    assert checks.passed and "reduced Hessian, Taylor rate" in str(checks)
    result = surrogate.solve([0.3], 3).validate()
    assert result.objective_value < 0.9 * result.rom_objective_value
    assert network.training and network.layer.weight.dtype == torch.float32


class Detached(torch.nn.Module):
    def forward(self, z):
        return torch.tensor(z.detach().numpy() @ SHAPES)


@pytest.mark.parametrize(
    ("reduction", "message"),
    [
        (torch.nn.Linear(2, 5), r"\(times, coordinates\) = \(1, 12\), got \(5,\)"),
        (torch.nn.Linear(3, 12), "fails on a float64 decision of 2 entries"),
        (Detached(), "autograd cannot follow"),
        (Reduced, "not the class Reduced"),
        (Reduced(Sine), "Sine gives no tangent"),
    ],
)
def test_a_part_that_cannot_serve_is_named(reduction, message):
    with pytest.raises(hdsa.InputError, match=message):
        hdsa.train(problem_of(Full()), reduction, parameters=[0.0]).solve([0.4])


@pytest.mark.parallel
def test_a_recipe_may_train_a_module_on_a_basis_and_go_through_a_campaign(folder):
    class Affine(torch.nn.Module):
        def __init__(self, coefficients):
            super().__init__()
            self.register_buffer("coefficients", torch.tensor(coefficients))

        def forward(self, z, parameters):
            return torch.cat([z, parameters]) @ self.coefficients

    class Fitted(hdsa.Reduction):
        def fit(self, training):
            basis = hdsa.POD(1e-12).fit(training.space, training.trajectories)
            coordinates = np.vstack([basis.project(each) for each in training.trajectories])
            coefficients = np.linalg.lstsq(np.hstack([training.points, training.each_parameters]), coordinates)[0]
            return hdsa.TorchModel(Affine(coefficients), training.space, basis)

    model = array_model(lambda z, p: (z @ SHAPES + p[0] * X**2)[None], grid=[X])
    campaign = hdsa.Campaign(folder, hdsa.Problem(model, hdsa.Tracking(model, model.solve([0.3, -0.2], [0.7]))))
    plan = Fitted(), 6, hdsa.Box([0.0], [1.0])
    while requests := campaign.ask_training(*plan):
        campaign.tell(requests[0].name, (requests[0].decision @ SHAPES + requests[0].parameters[0] * X**2)[None])
    assert campaign.train(*plan).solve([0.7], 0).decision == pytest.approx([0.3, -0.2], abs=1e-2)
