"""The Laplace posterior of a result: what the sensors' noise leaves open about its decision."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse as sparse

from hdsa_fe.errors import Diagnostic, DivergenceError
from hdsa_fe.fom.linearization import Linearization
from hdsa_fe.linalg.arrays import Array
from hdsa_fe.linalg.operators import total
from hdsa_fe.linalg.split_matrix import gathered
from hdsa_fe.optimization.deadline import has_time
from hdsa_fe.optimization.information import MOST_NUMBERS, Informed, sensors_of
from hdsa_fe.optimization.laplace import MOST_SOLVES, Jacobian, Laplace
from hdsa_fe.optimization.objectives.base import Objective
from hdsa_fe.optimization.objectives.penalties import Prior
from hdsa_fe.optimization.objectives.sensors import Sensors
from hdsa_fe.optimization.reduced import Point
from hdsa_fe.workflow.online.estimate import Estimate
from hdsa_fe.workflow.online.loop import Loop

#: A fit is poor if noise would leave such residuals less often than this, and they exceed the noise by that factor.
UNLIKELY, POOR_FIT = 1e-4, 1.3


class SensorPosterior(NamedTuple):
    """The posterior if there are sensors, the linear solves with the full operator that it took, and its warnings."""

    laplace: Laplace | None = None
    solves: int = 0
    warnings: tuple[Diagnostic, ...] = ()


class _Readings:
    """All sensors of an objective together. Those with the largest factor count with the noise that they state."""

    def __init__(self, objective: Objective) -> None:
        found = sensors_of(objective)
        self.factor = max((factor for factor, _ in found), default=0.0)
        self.parts = [(np.sqrt(factor / self.factor), each) for factor, each in found]

    def of(self, trajectory: Array) -> Array:
        return np.concatenate([weight * each.whitened(trajectory) for weight, each in self.parts])

    def transposed(self, duals: Array) -> Array:
        pieces = np.split(duals, np.cumsum([len(each.values) for _, each in self.parts])[:-1])
        pairs = zip(self.parts, pieces, strict=True)
        return np.sum([weight * each.whitened_transposed(piece) for (weight, each), piece in pairs], axis=0)

    def residuals(self, trajectory: Array) -> Array:
        return np.concatenate([each.whitened(trajectory) - each.values / each.noise for _, each in self.parts])


class _ThroughFull:
    """The Jacobian of the readings through the full model. `solves` counts its tangents and adjoints."""

    def __init__(self, linearization: Linearization, readings: _Readings) -> None:
        self._linearization, self._readings, self.solves = linearization, readings, linearization.further_solves

    def forward(self, directions: Array) -> Array:
        self.solves += len(directions)
        return np.array([self._readings.of(change) for change in self._linearization.tangent(directions)])

    def transposed(self, duals: Array) -> Array:
        self.solves += len(duals)
        return self._linearization.adjoint(np.array([self._readings.transposed(dual) for dual in duals]))


def _through_reduced(point: Point, readings: _Readings) -> Jacobian:
    problem = point.problem
    basis, fields, comm = problem.model.basis, problem.discrepancy.fields, problem.objective.space.comm

    def forward(directions: Array) -> Array:
        changes = point.tangent(directions)
        of_fields = [readings.of(field) for field in fields]
        read = np.array([readings.of(each if basis is None else basis.lift(each)) for each in changes.state])
        return read + changes.fields @ np.reshape(of_fields, (len(fields), read.shape[1]))

    def transposed(duals: Array) -> Array:
        on_mesh = [readings.transposed(dual) for dual in duals]
        in_fields = total([[np.vdot(dual, field) for field in fields] for dual in on_mesh], comm)
        in_state = np.array([dual if basis is None else basis.restrict(dual) for dual in on_mesh])
        return point.adjoint(in_state) + in_fields @ point.field_slopes

    return Jacobian(forward, transposed)


def _stacked(jacobians: Sequence[Jacobian | _ThroughFull], factors: Array) -> Jacobian:
    """Return the Jacobian of all scenarios' readings, each times its factor."""
    pairs = list(zip(factors, jacobians, strict=True))

    def transposed(duals: Array) -> Array:
        pieces = zip(pairs, np.split(duals, len(pairs), axis=1), strict=True)
        return np.sum([factor * each.transposed(piece) for (factor, each), piece in pieces], axis=0)

    return Jacobian(lambda block: np.hstack([factor * each.forward(block) for factor, each in pairs]), transposed)


def _linearized(
    loop: Loop, estimate: Estimate, scenario: int, readings: _Readings
) -> tuple[Jacobian | _ThroughFull | None, Array]:
    """Return a scenario's Jacobian and residuals. The full model gives the first if it can, and has been run."""
    model = loop.scenarios.surrogate.problem.model
    correction = estimate.corrections[scenario]
    decision = estimate.decision
    run = None if estimate.passed_up is None else loop.best.succeeded.get(scenario)
    trajectory = correction.state(decision) if run is None or run.trajectory is None else run.trajectory
    residuals = readings.residuals(trajectory)
    # A tape would need a run of its own, and each of its solves costs several.
    is_cheap = model.has_adjoint and model.vetting is None
    if is_cheap and correction.anchor is not None and has_time(loop.comm, min(len(decision), len(residuals))):
        linearization = model.linearize_near(decision, trajectory, loop.scenarios.each[scenario].parameters)
        if linearization.has_tangent:
            return _ThroughFull(linearization, readings), residuals
    return None if correction.problem.squared else _through_reduced(
        correction.problem.at(decision), readings
    ), residuals


def sensor_posterior(loop: Loop, estimate: Estimate) -> SensorPosterior:
    """Linearise the readings at an estimate's decision. Each scenario counts by its share of the objective."""
    objective = loop.scenarios.each[0].objective
    shares = loop.comm.bcast(estimate.point.shares)
    readings = _Readings(objective)
    (numbers,) = np.nonzero(shares > 1e-9)
    if not readings.parts:
        return SensorPosterior()
    try:
        jacobians, residuals = zip(*(_linearized(loop, estimate, int(each), readings) for each in numbers), strict=True)
        if None in jacobians:
            return SensorPosterior(warnings=(_partial("with square_root, only a model with an adjoint gets one."),))
        factors = np.sqrt(shares[numbers])
        prior = gathered(objective.penalty_hessian(estimate.decision, True)) / readings.factor
        weighted = factors[:, None] * np.array(residuals)
        laplace = Laplace(loop.decisions, estimate.decision, _stacked(jacobians, factors), prior, weighted)
    except DivergenceError as error:
        return SensorPosterior(warnings=(_partial(f"there is no Laplace posterior, since {error}."),))
    solves = sum(each.solves for each in jacobians if isinstance(each, _ThroughFull))
    return SensorPosterior(laplace, solves, tuple(_warnings(laplace, objective)))


def _of_pairs(objective: Objective, decision: Array, factors: Sequence[Array], read: Array) -> SensorPosterior:
    """Return the posterior from the (pairs,) values of all that is read, and its derivative or two factors of that."""
    readings = _Readings(objective)
    spread = sparse.block_diag([weight * each.by_reading() for weight, each in readings.parts], format="csr")
    wanted = np.concatenate([each.values / each.noise for _, each in readings.parts])
    weights = np.concatenate([np.full(len(each.values), weight) for weight, each in readings.parts])
    slopes = spread.T @ factors[0]
    if len(factors) > 1:  # a rotation of the readings leaves as few as there are directions
        slopes = np.linalg.qr(slopes, "r") @ factors[1]
    jacobian = Jacobian(lambda block: block @ slopes.T, lambda duals: duals @ slopes, slopes)
    prior = gathered(objective.penalty_hessian(decision, True)) / readings.factor
    laplace = Laplace(objective.decisions, decision, jacobian, prior, read @ spread / weights - wanted)
    return SensorPosterior(laplace, 0, tuple(_warnings(laplace, objective)))


def posterior_from(informed: Informed, decision: Array) -> SensorPosterior:
    """Return the posterior of a linear model from its stored map."""
    return _of_pairs(informed.objective, decision, informed.factors, informed.at(decision).readings)


def posterior_along(
    objective: Objective, decision: Array, linearization: Linearization, trajectory: Array
) -> SensorPosterior:
    """Return the posterior with the derivative along a full run, and the residuals of a trajectory. Collective."""
    if not (readings := _Readings(objective)).parts:
        return SensorPosterior()
    sensors = [each for _, each in readings.parts]
    try:
        is_small = sum(each.pairs for each in sensors) * len(decision) <= MOST_NUMBERS
        parts = [each.slopes_through(linearization, MOST_SOLVES) if is_small else None for each in sensors]
        if all(part is not None for part in parts):
            slopes, read = np.vstack(parts), np.concatenate([each.along(trajectory) for each in sensors])  # type: ignore[arg-type]
            return _of_pairs(objective, decision, [slopes], read)
        jacobian = _stacked([_ThroughFull(linearization, readings)], np.ones(1))
        prior = objective.penalty_hessian(decision, True)
        residuals = readings.residuals(trajectory)
        laplace = Laplace(objective.decisions, decision, jacobian, gathered(prior) / readings.factor, residuals)
    except DivergenceError as error:
        return SensorPosterior(warnings=(_partial(f"there is no Laplace posterior, since {error}."),))
    return SensorPosterior(laplace, 0, tuple(_warnings(laplace, objective)))


def _partial(reason: str) -> Diagnostic:
    return Diagnostic("partial_posterior", f"Partial posterior: {reason}")


def _warnings(laplace: Laplace, objective: Objective) -> Iterator[Diagnostic]:
    from scipy.special import chdtrc

    if laplace.misfit > POOR_FIT and chdtrc(laplace.readings, laplace.readings * laplace.misfit**2) < UNLIKELY:
        yield Diagnostic(
            "poor_fit",
            f"Poor fit: the readings are missed by {laplace.misfit:.2g} times their noise, so the Laplace posterior is "
            "too narrow. Check the noise levels, the prior and the model, or allow more runs.",
        )
    has_prior = any(isinstance(each, Prior) for _, each in objective.summands())
    if vague := not has_prior and int((laplace.deviation.ravel() > 10 * objective.decisions.width).sum()):
        text = f"Undetermined: the readings and the prior leave {vague} entries of the decision open. Add a Prior."
        yield Diagnostic("undetermined", text)
    if others := [type(each).__name__ for _, each in objective.state_summands() if not isinstance(each, Sensors)]:
        yield _partial(f"the Laplace posterior leaves out the objective's {' and '.join(others)}.")
    if not laplace.is_complete:
        yield _partial("the readings inform too many directions to find them all, so it is too wide.")
