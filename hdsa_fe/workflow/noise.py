"""What the sensors' noise leaves open about a result's decision."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from hdsa_fe.errors import DivergenceError
from hdsa_fe.fom.base import FullModel
from hdsa_fe.fom.forms.base import FormModel
from hdsa_fe.fom.forms.linearized import Linearized, along_run
from hdsa_fe.fom.forms.linearizer import Linearizer
from hdsa_fe.linalg.arrays import Array
from hdsa_fe.linalg.operators import total
from hdsa_fe.linalg.split_matrix import gathered
from hdsa_fe.optimization.laplace import Jacobian, Laplace
from hdsa_fe.optimization.objectives import Objective
from hdsa_fe.optimization.reduced import Point
from hdsa_fe.optimization.sensors import Sensors
from hdsa_fe.workflow.records import Run
from hdsa_fe.workflow.updates.base import Estimate

#: A fit is poor if noise would miss that much less often than this, and the misses exceed the noise by that factor.
UNLIKELY, POOR_FIT = 1e-4, 1.3


class Noise(NamedTuple):
    """The posterior if there are sensors, the linear solves with the full operator that it took, and its warnings."""

    laplace: Laplace | None = None
    solves: int = 0
    warnings: tuple[str, ...] = ()


class _Readings:
    """All sensors of an objective together. Those with the largest factor count with the noise that they state."""

    def __init__(self, objective: Objective) -> None:
        found = [(factor, each) for factor, each in objective.summands() if isinstance(each, Sensors)]
        self.factor = max((factor for factor, _ in found), default=0.0)
        self.parts = [(np.sqrt(factor / self.factor), each) for factor, each in found]

    def of(self, trajectory: Array) -> Array:
        return np.concatenate([weight * each.whitened(trajectory) for weight, each in self.parts])

    def transposed(self, duals: Array) -> Array:
        pieces = np.split(duals, np.cumsum([len(each.values) for _, each in self.parts])[:-1])
        pairs = zip(self.parts, pieces, strict=True)
        return np.sum([weight * each.whitened_transposed(piece) for (weight, each), piece in pairs], axis=0)

    def misses(self, trajectory: Array) -> Array:
        return np.concatenate([each.whitened(trajectory) - each.values / each.noise for _, each in self.parts])


def _through_forms(operator: Linearized, readings: _Readings) -> Jacobian:
    def forward(directions: Array) -> Array:
        changes = operator.tangent(directions)[operator.discrete.outputs]
        return np.array([readings.of(change) for change in changes.swapaxes(0, 1)])

    def transposed(duals: Array) -> Array:
        return operator.gradients(operator.adjoint(np.stack([readings.transposed(dual) for dual in duals], axis=1)))

    return Jacobian(forward, transposed)


def _through_reduced(point: Point, readings: _Readings) -> Jacobian:
    basis, fields, comm = (
        point.problem.model.basis,
        point.problem.discrepancy.fields,
        point.problem.objective.space.comm,
    )

    def forward(directions: Array) -> Array:
        changes, of_fields = point.tangent(directions), [readings.of(field) for field in fields]
        read = np.array([readings.of(each if basis is None else basis.lift(each)) for each in changes.state])
        return read + changes.fields @ np.reshape(of_fields, (len(fields), read.shape[1]))

    def transposed(duals: Array) -> Array:
        on_mesh = [readings.transposed(dual) for dual in duals]
        in_fields = total([[np.vdot(dual, field) for field in fields] for dual in on_mesh], comm)
        in_state = np.array([dual if basis is None else basis.restrict(dual) for dual in on_mesh])
        return point.adjoint(in_state) + in_fields @ point.field_slopes

    return Jacobian(forward, transposed)


def from_noise(
    model: FullModel, parameters: Array | None, objective: Objective, estimate: Estimate, run: Run | None
) -> Noise:
    """Linearise the readings at an estimate's decision; `run` is the one that was made there, if any. Collective."""
    readings, decision, linearizer = _Readings(objective), estimate.decision, None
    if not readings.parts:
        return Noise()
    try:
        trajectory = estimate.state() if run is None or run.trajectory is None else run.trajectory
        if isinstance(model, FormModel):
            linearizer = Linearizer(model)
            jacobian = _through_forms(along_run(linearizer, parameters, decision, trajectory), readings)
        else:
            problem = estimate.point.problem.corrected(estimate.posterior.mean)
            point = problem.at(np.sqrt(decision) if problem.squared else decision)
            jacobian = _through_reduced(point, readings)
            if problem.squared:
                return Noise(
                    warnings=("Partial posterior: with square_root, only UFL models get a Laplace posterior.",)
                )
        prior = gathered(objective.penalty_matrix) / readings.factor
        laplace = Laplace(model.decisions, decision, jacobian, prior, readings.misses(trajectory))
    except DivergenceError as error:
        return Noise(warnings=(f"Partial posterior: there is no Laplace posterior, since {error}.",))
    return Noise(laplace, linearizer.solves if linearizer else 0, tuple(_warnings(laplace, objective)))


def _warnings(laplace: Laplace, objective: Objective) -> Iterator[str]:
    from scipy.special import chdtrc

    if laplace.misfit > POOR_FIT and chdtrc(laplace.readings, laplace.readings * laplace.misfit**2) < UNLIKELY:
        yield (
            f"Poor fit: the readings are missed by {laplace.misfit:.2g} times their noise, so the Laplace posterior is "
            "too narrow. Check the noise levels, the prior and the model, or allow more runs."
        )
    if vague := int((laplace.deviation.ravel() > 10 * objective.decisions.width).sum()):
        yield f"Undetermined: the readings and the prior leave {vague} entries of the decision open. Add a Prior."
    others = [type(each).__name__ for _, each in objective.state_summands() if not isinstance(each, Sensors)]
    if others:
        yield f"Partial posterior: the Laplace posterior leaves out the objective's {' and '.join(others)}."
    if not laplace.is_complete:
        yield "Partial posterior: the readings inform too many directions to find them all, so it is too wide."
