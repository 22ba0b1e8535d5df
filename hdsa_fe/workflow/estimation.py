"""Uncertain parameters: an ordinary online phase over the decision and the parameters together, and its two halves."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from typing import Generic, TypeVar

import numpy as np
import scipy.sparse as sparse
import scipy.sparse.linalg

from hdsa_fe.discrepancy.projector import Projector
from hdsa_fe.discrepancy.updates import Gaussian
from hdsa_fe.errors import DivergenceError, InputError
from hdsa_fe.fom.base import FullModel
from hdsa_fe.fom.derived import JointModel
from hdsa_fe.linalg.arrays import Array
from hdsa_fe.linalg.operators import largest
from hdsa_fe.optimization.objectives import Objective, Penalty, Stateless
from hdsa_fe.optimization.reduced import ReducedProblem
from hdsa_fe.rom.base import ReducedModel
from hdsa_fe.rom.inference.refit import AdaptiveModel
from hdsa_fe.rom.joint import JointReduced
from hdsa_fe.rom.projection.bases import merged
from hdsa_fe.rom.projection.model import ProjectedModel
from hdsa_fe.spaces.parameters import Joint, Uncertain
from hdsa_fe.workflow.records import Run
from hdsa_fe.workflow.result import Result
from hdsa_fe.workflow.sensitivities import sensitivities
from hdsa_fe.workflow.trained import Trained
from hdsa_fe.workflow.updates.enrich import UNSTABLE

#: An estimate this many standard deviations from its prior's mean speaks against the prior or the model.
SURPRISING = 3.0
NO_SENSORS = (
    "No noise level: without Sensors, the objective is taken as the negative logarithm of the data's likelihood. "
    "If it is not, the parameters are merely those that suit it best, and their intervals mean nothing."
)
Kind = TypeVar("Kind", bound=Trained)


class _Prior(Stateless):
    """½ ‖(parameters − mean) / deviation‖²."""

    def __init__(self, model: JointModel) -> None:
        space, prior = model.decisions, model.decisions.uncertain
        super().__init__(model, reference=space.join(np.zeros(space.inner.size), prior.mean))
        precisions = np.append(np.zeros(space.inner.size), prior.deviation[prior.free] ** -2.0)
        self.penalty_matrix = sparse.diags(precisions, format="csr")


class _Offset(Stateless):
    """A constant: what the prior costs at the estimate."""

    def __init__(self, model: FullModel, value: float) -> None:
        super().__init__(model)
        self.value = value

    def penalty(self, decision: Array) -> Penalty:
        return Penalty(self.value, 0 * decision)


class Estimation(Generic[Kind]):
    """Everything is collective.

    Parameters
    ----------
    own, uncertain, objective
        The surrogate of the decision, the prior and what is minimised.

    Attributes
    ----------
    surrogate
        That of the joint problem, with its objective. `split` takes its results.
    """

    def __init__(self, own: Kind, uncertain: Uncertain, objective: Objective | None) -> None:
        model, self.own, self.uncertain = own.problem.model, own, uncertain
        if objective is None or objective.space is not model.space:
            raise InputError("the problem has no objective, or one that was made for another model; pass one")
        self.space = space = Joint(model.decisions, uncertain)
        joint = JointModel(model, space)
        self.objective, self._prior = objective.at(model.checked_parameters(uncertain.mean)), _Prior(joint)
        reduced = JointReduced(own.model, joint, self._learn)
        self._solves_before = self._solves()
        self._check(reduced, objective)
        problem = replace(own.problem, model=joint, objective=self.objective.widened(space) + self._prior)
        points = np.reshape([space.join(point, uncertain.mean) for point in own.points], (-1, space.size))
        self.surrogate = replace(own, problem=problem, model=reduced, points=points, parameters=None, optimum=None)

    def _check(self, reduced: JointReduced, objective: Objective) -> None:
        space, model = self.space, self.own.problem.model
        decision = self.own.start if self.own.start is not None else space.inner.design(1, np.random.default_rng(0))[0]
        with suppress(DivergenceError):
            point = reduced.linearize(space.join(decision, self.uncertain.mean))
            responses = [largest(slope, model.space.comm) for slope in point.slopes]
            if deaf := [name for name, size in zip(space.names[-len(responses) :], responses, strict=True) if not size]:
                raise InputError(
                    f"the reduced model ({self.own.kind}) does not respond to {', '.join(deaf)}, so that cannot be "
                    "estimated. Give train the Uncertain parameters too, or a cheaper model that takes them"
                )
            ends = [objective.at(model.checked_parameters(end))(point.state, decision) for end in self.uncertain.range]
            if ends[0] != ends[1]:
                raise InputError("the objective contains the parameters, so they cannot be uncertain")

    def _solves(self) -> int:
        return self.own.model.equations.linearizer.solves if isinstance(self.own.model, ProjectedModel) else 0

    def _learn(self, model: ReducedModel, decision: Array, parameters: Array, trajectory: Array) -> ReducedModel:
        """Refit to a run. With its adjoint in a projection's basis, the slope in the parameters is right there too."""
        full = self.own.problem.model
        there = model.at(full, full.checked_parameters(parameters))
        if isinstance(there, AdaptiveModel):  # its refit would hold at these parameters alone
            return model
        if not isinstance(there, ProjectedModel):
            return there.refit(decision[None], [trajectory])
        with suppress(DivergenceError):
            found = sensitivities(there, self.objective, decision, trajectory)
            for parts in ([found.rows, found.adjoints], [found.rows]):  # adjoints can make a transient one unstable
                enriched = there.enriched(merged(full.space, parts), [decision], [trajectory])
                if enriched.error_at(decision, trajectory) < UNSTABLE:
                    return enriched
        return there.refit(decision[None], [trajectory])

    def _run(self, run: Run) -> Run:
        decision, parameters = self.space.split(run.decision)
        return replace(run, decision=decision, parameters=parameters, gradient=None, tangents=None)

    def _variances(self, joint: Result) -> Array:
        """Return the estimated parameters' variances: from the noise and the prior, and from the discrepancy."""
        own, width = slice(self.space.inner.size, None), self.space.width
        if joint.laplace is not None:
            variances = joint.laplace.deviation[own] ** 2
        else:
            hessian = ReducedProblem(joint.surrogate.model, joint.objective).at(joint.decision).hessian(True)
            action = scipy.sparse.linalg.LinearOperator(
                (len(width),) * 2, lambda step: width * hessian(width * step[None])[0], dtype=float
            )
            units = np.eye(len(width) - own.start, len(width), own.start)
            variances = width[own] ** 2 * [unit @ scipy.sparse.linalg.cg(action, unit)[0] for unit in units]
        if (spread := joint.distribution) is not None:
            vectors = spread.projector.vectors[:, own]
            variances = variances + np.einsum("ip,ij,jp->p", vectors, spread.covariance, vectors)
        return np.minimum(variances, self.uncertain.deviation[self.uncertain.free] ** 2)

    def _marginal(self, spread: Gaussian) -> Gaussian:
        """Return the distribution of the decision alone, in modes of its own."""
        size, projector = self.space.inner.size, spread.projector
        width = self.space.inner.width
        mixing, lengths, modes = np.linalg.svd(projector.vectors[:, :size] / width, full_matrices=False)
        kept = lengths > 1e-12 * lengths.max(initial=0.0)
        mixing, modes = (mixing * lengths)[:, kept], modes[kept]
        values, turn = np.linalg.eigh(np.linalg.inv(mixing.T / projector.values @ mixing))
        values, mixing, modes = values[::-1], (mixing @ turn)[:, ::-1], (turn.T @ modes)[::-1]
        own = Projector(values, modes * width, modes / width)
        return Gaussian(spread.mean[:size], own, mixing.T @ spread.covariance @ mixing)

    def _warnings(self, joint: Result, parameters: Array) -> Iterator[str]:
        prior = self.uncertain
        if joint.laplace is None and joint.runs:
            yield NO_SENSORS
        distances = np.abs(parameters - prior.mean) / np.where(prior.free, prior.deviation, 1.0)
        for name, distance in zip(prior.names, distances.ravel(), strict=True):
            if distance > SURPRISING:
                yield (
                    f"Unexpected parameter: the estimate of {name} is {distance:.1f} standard deviations from the "
                    "prior's mean. Check the prior, the data and the model."
                )

    def decision_of(self, point: Array) -> Array:
        """Return a point's decision, in its shape."""
        return self.space.split(point)[0].reshape(self.space.inner.shape)

    def split(self, joint: Result) -> Result:
        """Return a result of the joint problem as one for the decision, with the parameters beside it."""
        inner, model, comm = self.space.inner, self.own.problem.model, self.own.problem.comm
        _, parameters = self.space.split(joint.decision)
        deviation = np.zeros(parameters.shape)
        deviation[self.uncertain.free] = np.sqrt(comm.bcast(self._variances(joint)))
        adjoints = joint.fom_runs["adjoint"] + self._solves() - self._solves_before
        return replace(
            joint,
            decision=self.decision_of(joint.decision),
            rom_decision=self.decision_of(joint.rom_decision),
            runs=tuple(map(self._run, joint.runs)),
            validation=joint.validation and self._run(joint.validation),
            fom_runs=joint.fom_runs | {"adjoint": adjoints},
            distribution=joint.distribution and self._marginal(joint.distribution),
            posterior=None,
            laplace=joint.laplace and joint.laplace.of_decision(inner),
            surrogate=self.own,
            objective=self.objective + _Offset(model, self._prior.penalty(joint.decision).value),
            parameters=parameters,
            parameter_deviation=deviation,
            uncertain=self.uncertain,
            warnings=(*joint.warnings, *self._warnings(joint, parameters)),
        )
