"""The optimum that a posterior implies, and its uncertainty."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from hdsa_fe.discrepancy.posterior import Posterior
from hdsa_fe.discrepancy.projector import Projector
from hdsa_fe.errors import wait_for_all
from hdsa_fe.linalg.arrays import Array
from hdsa_fe.linalg.lowrank import Factored
from hdsa_fe.optimization.reduced import AffineDiscrepancy, Point
from hdsa_fe.optimization.state_terms import Changes


@dataclass(frozen=True)
class Gaussian:
    """The decisions mean + c @ projector.vectors, with c ~ N(0, covariance).

    Attributes
    ----------
    mean : (decision size,)
    covariance : (modes, modes)
    """

    mean: Array
    projector: Projector
    covariance: Array

    def sample(self, count: int, generator: np.random.Generator) -> Array:
        """Draw (count, decision size) decisions."""
        wait_for_all(self.projector.partition.comm, "the modes of so large a Field stay split, so drawing samples")
        return self.projector.partition.whole(self.own_sample(count, generator))

    def own_sample(self, count: int, generator: np.random.Generator) -> Array:
        """Draw this rank's own entries of the same.

        :meta private:
        """
        values, vectors = np.linalg.eigh(self.covariance)
        projector = self.projector
        root = vectors * np.sqrt(np.maximum(values, 0)) @ vectors.T
        steps = generator.standard_normal((count, len(values))) @ root @ projector.own_vectors
        return projector.partition.own(self.mean) + steps

    def coordinates(self, decision: Array) -> Array:
        """Return the (modes,) coordinates c of a flat decision."""
        return self.projector.coordinates(decision - self.mean)

    def dense_covariance(self) -> Array:
        """Return the (decision size, decision size) covariance."""
        vectors = self.projector.vectors
        return vectors.T @ self.covariance @ vectors


class Deferred(Gaussian):
    """One that is worked out when it is first used, so that the decision need not wait for it."""

    def __new__(cls, *arguments: Any, **fields: Any) -> Any:
        # `dataclasses.replace` gives the fields by name, and gets a plain one.
        return Gaussian(**fields) if fields else super().__new__(cls)

    def __init__(self, mean: Array, make: Callable[[], Gaussian]) -> None:
        vars(self).update(mean=mean, _make=make)

    def __getattr__(self, name: str) -> Any:
        if name not in ("projector", "covariance"):
            raise AttributeError(name)
        vars(self).update(vars(self._make()), _make=None)
        return vars(self)[name]

    def __reduce__(self) -> tuple[Any, ...]:
        return Gaussian, (self.mean, self.projector, self.covariance)


def linear_update(point: Point, discrepancy: AffineDiscrepancy, projector: Projector) -> Array:
    """Move the reduced optimum by its first-order response to a discrepancy. Collective.

    Parameters
    ----------
    point
        The uncorrected problem at its optimum.
    discrepancy
        Usually `Posterior.mean`.
    projector
        Of the Hessian at that point.

    Returns
    -------
    (decision size,)
    """
    term = point.term.with_fields(discrepancy.fields)
    state = point.linearization.state
    unperturbed = np.zeros(len(discrepancy.fields))
    in_fields = term.evaluate(state, unperturbed).in_fields
    coefficients = discrepancy.coefficients(point.decision)
    in_state, _, in_decision = term.curvature(state, unperturbed, Changes(0 * state[None], coefficients[None]))
    return point.decision - projector.solve(point.adjoint(in_state, in_decision)[0] + in_fields @ discrepancy.slopes)


def optimum_distribution(mean: Array, point: Point, posterior: Posterior, projector: Projector) -> Gaussian:
    """Carry the posterior's spread to the optimum, linearised at a point. Collective.

    A change ε of δ changes the gradient along v by ⟨J_uu u'v, ε(z)⟩ + ⟨J_u, ε'v⟩, and the optimum by −H⁻¹ times that.

    Parameters
    ----------
    mean : (decision size,)
        The updated optimum.
    point
        The uncorrected problem at its optimum for the linear update; the corrected one at `mean` for the re-solve.
    posterior
    projector
        Of the Hessian at `point`.
    """
    return carried(mean, point, posterior, projector, posterior.state_prior.gram)


def carried(
    mean: Array, point: Point, posterior: Posterior, projector: Projector, gram: Callable[[Factored, float], Array]
) -> Gaussian:
    """Do the work of `optimum_distribution`, with a function for the prior's products of duals at a precision."""
    if len(projector.values) == 0:
        return Gaussian(mean, projector, np.empty((0, 0)))
    changes = []
    for vectors in projector.in_blocks():
        found = point.tangent(vectors)
        changes.append(found if point.problem.objective.sees_decision else found._replace(decision=None))
    joined = Changes(*(None if parts[0] is None else np.concatenate(parts) for parts in zip(*changes, strict=True)))  # type: ignore[arg-type]
    duals = point.term.duals_on_mesh(*point.arguments, joined, posterior.state_prior.tolerance**2)
    own = projector.own_as(posterior.decision_prior.partition)
    covariance = posterior.covariance_from(partial(gram, duals), point.decision, own)
    return Gaussian(mean, projector, covariance / np.outer(projector.values, projector.values))
