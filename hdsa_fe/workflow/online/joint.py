"""Uncertain parameters: the problem over the decision and the parameters together, and the marginals of its result."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse as sparse
import scipy.sparse.linalg
from numpy.typing import ArrayLike

from hdsa_fe.discrepancy.projector import Projector
from hdsa_fe.discrepancy.updates import Gaussian
from hdsa_fe.errors import DivergenceError, InputError
from hdsa_fe.fom.base import FullModel
from hdsa_fe.fom.derived import JointModel
from hdsa_fe.linalg.arrays import Array, finite_array
from hdsa_fe.linalg.operators import largest
from hdsa_fe.optimization.laplace import Laplace
from hdsa_fe.optimization.objectives.base import Objective, Penalty, Stateless
from hdsa_fe.optimization.reduced import ReducedProblem
from hdsa_fe.rom.joint import JointReduced
from hdsa_fe.spaces.parameters import Joint, Uncertain
from hdsa_fe.workflow.records import Run
from hdsa_fe.workflow.trained import Trained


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


class JointProblem:
    """Everything is collective.

    Parameters
    ----------
    own, uncertain, objective
        The surrogate of the decision, the prior and what is minimised.

    Attributes
    ----------
    space, surrogate, objective
        Those of the decision and the parameters together. The objective holds the prior.
    """

    def __init__(self, own: Trained, uncertain: Uncertain, objective: Objective) -> None:
        model, self.own, self.uncertain = own.problem.model, own, uncertain
        self.space = space = Joint(model.decisions, uncertain)
        full = JointModel(model, space)
        self._likelihood = objective.at(model.checked_parameters(uncertain.mean))
        reduced = JointReduced(own.model, self._likelihood, full)
        self._prior = _Prior(full)
        self._check(reduced, objective)
        self.objective = self._likelihood.widened(space) + self._prior
        self.surrogate = replace(
            own,
            problem=replace(own.problem, model=full, objective=self.objective),
            model=reduced,
            points=np.reshape([space.join(point, uncertain.mean) for point in own.points], (-1, space.size)),
            parameters=None,
            optimum=None,
            start=None if own.start is None else space.join(own.start, self._first_parameters()),
        )

    def _first_parameters(self) -> Array:
        """Return the parameters that go with a start that was settled outside: the surrogate's own, if they fit."""
        own, prior = self.own.parameters, self.uncertain
        return own.reshape(prior.mean.shape) if own is not None and own.size == prior.mean.size else prior.mean

    def _check(self, reduced: JointReduced, objective: Objective) -> None:
        space, model = self.space, self.own.problem.model
        decision = (
            self.own.start
            if self.own.start is not None
            else space.inner.for_sampling.design(1, np.random.default_rng(0))[0]
        )
        with suppress(DivergenceError):
            point = reduced.linearize(
                space.join(decision, self.uncertain.mean if self.own.start is None else self._first_parameters())
            )
            responses = [largest(slope, model.space.comm) for slope in point.slopes]
            if deaf := [name for name, size in zip(space.names[-len(responses) :], responses, strict=True) if not size]:
                raise InputError(
                    f"the reduced model ({self.own.kind}) does not respond to {', '.join(deaf)}, so that cannot be "
                    "estimated. Give train the Uncertain parameters too, or a cheaper model that takes them"
                )
            ends = [objective.at(model.checked_parameters(end))(point.state, decision) for end in self.uncertain.range]
            if ends[0] != ends[1]:
                raise InputError("the objective contains the parameters, so they cannot be uncertain")

    def decision_of(self, point: Array) -> Array:
        """Return a point's decision, in its shape."""
        return self.space.split(point)[0].reshape(self.space.inner.shape)

    def point_of(self, decision: ArrayLike, parameters: ArrayLike | None) -> Array:
        """Return the point of a run that the user has made."""
        prior = self.uncertain
        values = finite_array([] if parameters is None else parameters, "the run's parameters")
        if values.size != prior.mean.size or (values.reshape(prior.mean.shape) != prior.mean)[~prior.free].any():
            raise InputError(f"give all {prior.mean.size} parameters of the run, with the fixed ones at their mean")
        return self.space.join(self.space.inner.flat(decision), values.reshape(prior.mean.shape))

    def derivatives(self, point: Array, gradient: ArrayLike, tangents: Array | None) -> tuple[Array, Array | None]:
        """Complete a gradient that the user has told: with the prior's, or with NaN if it lacks the parameters."""
        space = self.space
        values = finite_array(gradient, "the gradient").ravel()
        if len(values) not in (space.inner.size, space.size):
            raise InputError(f"the gradient needs {space.inner.size} entries, or {space.size} with the parameters")
        values = np.append(values, np.full(space.size - len(values), np.nan)) + self._prior.penalty(point).gradient
        return values, tangents if tangents is not None and len(tangents) == space.size else None

    def separated_run(self, run: Run) -> Run:
        """Return a run at a point as one at its decision and its parameters."""
        decision, parameters = self.space.split(run.decision)
        return replace(run, decision=decision, parameters=parameters, gradient=None, tangents=None)

    def _variances(self, point: Array, spread: Gaussian | None, laplace: Laplace | None) -> Array:
        """Return the estimated parameters' variances: from the noise and the prior, and from the discrepancy."""
        own = slice(self.space.inner.size, None)
        width = self.space.width
        if laplace is not None:
            variances = laplace.deviation[own] ** 2
        else:
            hessian = ReducedProblem(self.surrogate.model, self.objective).at(point).hessian(True)
            action = scipy.sparse.linalg.LinearOperator(
                (len(width),) * 2, lambda step: width * hessian(width * step[None])[0], dtype=float
            )
            units = np.eye(len(width) - own.start, len(width), own.start)
            variances = width[own] ** 2 * [unit @ scipy.sparse.linalg.cg(action, unit)[0] for unit in units]
        if spread is not None:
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
        values = values[::-1]
        mixing = (mixing @ turn)[:, ::-1]
        modes = (turn.T @ modes)[::-1]
        own = Projector(values, modes * width, modes / width)
        return Gaussian(spread.mean[:size], own, mixing.T @ spread.covariance @ mixing)

    def separated(self, point: Array, spread: Gaussian | None, laplace: Laplace | None) -> dict[str, Any]:
        """Return the fields of a result that differ between the joint problem and the decision's own."""
        model = self.own.problem.model
        _, parameters = self.space.split(point)
        deviation = np.zeros(parameters.shape)
        deviation[self.uncertain.free] = np.sqrt(self.own.problem.comm.bcast(self._variances(point, spread, laplace)))
        return {
            "surrogate": self.own,
            "objective": self._likelihood + _Offset(model, self._prior.penalty(point).value),
            "parameters": parameters,
            "parameter_deviation": deviation,
            "uncertain": self.uncertain,
            "distribution": spread and self._marginal(spread),
            "posterior": None,
            "laplace": laplace and laplace.of_decision(self.space.inner),
        }
