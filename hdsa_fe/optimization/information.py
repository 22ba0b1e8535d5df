"""The derivative of some sensors' readings in the decision, kept along the directions that they inform.

For a linear model it is the whole map from the decision to the readings. For any other it preconditions Newton's steps.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy.linalg

from hdsa_fe.linalg.arrays import Array
from hdsa_fe.optimization.full import FullPoint
from hdsa_fe.optimization.laplace import MOST_SOLVES
from hdsa_fe.optimization.metric import Metric, metric_of
from hdsa_fe.optimization.objectives.base import Objective
from hdsa_fe.optimization.objectives.sensors import Sensors

#: The most pairs of a time and a place, and the most numbers in their whole derivative.
MOST_PAIRS, MOST_NUMBERS = 4000, 2**26
#: A direction is kept if the readings inform it by this fraction of the prior; for an exact map, by the second.
INFORMED, EXACTLY = 0.03, 1e-7
#: That map still serves readings whose noise is so many times smaller.
SHARPER = 10.0


def sensors_of(objective: Objective) -> list[tuple[float, Sensors]]:
    """Return the sensors among an objective's summands, with their factors."""
    return [(factor, each) for factor, each in objective.summands() if isinstance(each, Sensors)]


def _pairs(objective: Objective) -> tuple[Array, Array]:
    """Return the (pairs, 6) keys of all that is read, and the (pairs,) precisions."""
    found = [(each.keys(), factor * each.weighed(np.ones(1))) for factor, each in sensors_of(objective)]
    return np.vstack([keys for keys, _ in found]), np.concatenate([precisions for _, precisions in found])


@dataclass(frozen=True, eq=False)
class Information:
    """readings(z) ≈ values + (z − center) @ rows.T @ left.T.

    Attributes
    ----------
    keys, precisions, values : (pairs, 6), (pairs,), (pairs,)
        What was read, and how well, in training; what the model reads at the center.
    center : (decision size,)
    left, rows : (pairs, directions), (directions, decision size)
    mark
        That of the metric in which the directions were chosen.
    """

    keys: Array
    precisions: Array
    values: Array
    center: Array
    left: Array
    rows: Array
    mark: str

    @classmethod
    def at(cls, point: FullPoint, is_linear: bool) -> Information | None:
        """Learn it along a full run. None if there are no sensors, or too many. Collective."""
        objective, decisions = point.problem.objective, point.problem.decisions
        if not (sensors := [each for _, each in sensors_of(objective)]):
            return None
        keys, precisions = _pairs(objective)
        if len(keys) > MOST_PAIRS or len(keys) * decisions.size > MOST_NUMBERS:
            return None
        parts = [each.slopes_through(point.linearization, MOST_SOLVES / len(sensors)) for each in sensors]
        if any(part is None for part in parts):
            return None
        metric = metric_of(decisions, objective.penalty_hessian(point.decision, True))
        whitened = np.sqrt(precisions)[:, None] * np.vstack(parts)  # type: ignore[arg-type]
        values, vectors = scipy.linalg.eigh(whitened @ metric.solve(whitened).T, driver="evd")
        vectors = vectors[:, values > max(EXACTLY if is_linear else INFORMED, 1e-14 * values.max())]
        vectors = objective.space.comm.bcast(vectors)
        read = np.concatenate([each.along(point.trajectory()) for each in sensors])
        left = vectors / np.sqrt(precisions)[:, None]
        return cls(keys, precisions, read, point.decision, left, vectors.T @ whitened, metric.mark)

    def arrays(self) -> dict[str, Array]:
        """Return what a file must hold."""
        found = {name: getattr(self, name) for name in ("keys", "precisions", "values", "center", "left", "rows")}
        return found | {"mark": np.frombuffer(self.mark.encode(), np.uint8)}

    @classmethod
    def restore(cls, arrays: Mapping[str, Any]) -> Information | None:
        """Undo `arrays`; None if there are none."""
        return cls(**{**arrays, "mark": arrays["mark"].tobytes().decode()}) if arrays else None

    @cached_property
    def _bases(self) -> dict[str, tuple[Array, Array]]:
        return {}

    def basis(self, metric: Metric) -> tuple[Array, Array]:
        """Return directions that are orthonormal in a metric and span all that is informed, and `rows` along them."""
        if metric.mark not in self._bases:
            responses = metric.solve(self.rows)
            scales = np.sqrt(np.einsum("kn,kn->k", self.rows, responses))
            values, vectors = np.linalg.eigh(self.rows @ responses.T / np.outer(scales, scales))
            values, vectors = values[values > 1e-12], vectors[:, values > 1e-12]
            self._bases.clear()
            self._bases[metric.mark] = (
                (vectors / np.sqrt(values) / scales[:, None]).T @ responses,
                scales[:, None] * vectors * np.sqrt(values),
            )
        return self._bases[metric.mark]

    def for_objective(self, objective: Objective) -> Informed | None:
        """Return what it says about today's objective; None if that reads anything that training has not."""
        if not sensors_of(objective) or not len(self.rows):
            return None
        keys, precisions = _pairs(objective)
        numbers = {key.tobytes(): number for number, key in enumerate(self.keys)}
        found = [numbers.get(key.tobytes()) for key in keys]
        return None if None in found else Informed(self, objective, np.array(found), precisions)


class Informed:
    """An objective's sensors through the stored derivative, with its own penalty. It needs no solve of the model."""

    def __init__(self, information: Information, objective: Objective, pairs: Array, precisions: Array) -> None:
        self.objective, self.decisions, self._stored = objective, objective.decisions, information
        self._left, self._values, self._precisions = information.left[pairs], information.values[pairs], precisions
        self._is_sharper = bool((precisions > SHARPER**2 * information.precisions[pairs]).any())
        self._weighted = np.sqrt(precisions)[:, None] * self._left
        self._gram = self._weighted.T @ self._weighted
        self._inverses: dict[str, Callable[[Array], Array]] = {}

    @property
    def factors(self) -> tuple[Array, Array]:
        """The (pairs, directions) and the (directions, decision size) factor of the readings' derivative."""
        return self._left, self._stored.rows

    @property
    def is_whole(self) -> bool:
        """Whether the objective has nothing but sensors and penalties, which need no direction that was left out."""
        penalty = self.objective.penalty_hessian(self._stored.center, True)
        is_fixed = penalty is self.objective.penalty_matrix
        is_alike = not is_fixed or metric_of(self.decisions, penalty).mark == self._stored.mark
        return (
            is_alike
            and not self._is_sharper
            and len(sensors_of(self.objective)) == len(self.objective.state_summands())
        )

    def preconditioner(self, metric: Metric) -> Callable[[Array], Array]:
        """Return the inverse of a metric plus the readings' Gauss-Newton Hessian, on (count, decision size) duals."""
        if metric.mark not in self._inverses:
            directions, along = self._stored.basis(metric)
            factor = scipy.linalg.cho_factor(np.eye(len(directions)) + along.T @ self._gram @ along)

            def inverse(duals: Array) -> Array:
                informed = duals @ directions.T
                return metric.solve(duals) - (informed - scipy.linalg.cho_solve(factor, informed.T).T) @ directions

            self._inverses = {metric.mark: inverse}
        return self._inverses[metric.mark]

    def forward(self, directions: Array) -> Array:
        """Return the (count, pairs) changes of the readings along (count, decision size) directions."""
        return directions @ self._stored.rows.T @ self._left.T

    def transposed(self, duals: Array) -> Array:
        """Apply the transpose of `forward`."""
        return duals @ self._left @ self._stored.rows

    def at(self, decision: Array) -> InformedPoint:
        """Evaluate it at a flat decision."""
        return InformedPoint(self, decision, self._values + self.forward((decision - self._stored.center)[None])[0])

    def curvature(self, directions: Array) -> Array:
        """Apply the readings' part of the Hessian."""
        return directions @ self._stored.rows.T @ self._gram @ self._stored.rows


class InformedPoint:
    """The value and the derivatives at one decision, and the (pairs,) `readings` there."""

    def __init__(self, problem: Informed, decision: Array, readings: Array) -> None:
        self._problem, self.decision, self.readings = problem, decision, readings
        self.value, in_penalty = problem.objective.penalty(decision)
        forces, start = [], 0
        for factor, each in sensors_of(problem.objective):
            terms, slopes = each.misfits(readings[start : (start := start + each.pairs)])
            self.value += factor * float(terms.sum())
            forces.append(factor * slopes)
        self.gradient = in_penalty + problem.transposed(np.concatenate(forces)[None])[0]

    def hessian(self, gauss_newton: bool = False) -> Callable[[Array], Array]:
        """Return the Hessian's action on (count, decision size) directions."""
        penalty = self._problem.objective.penalty_hessian(self.decision, gauss_newton)
        return lambda directions: self._problem.curvature(directions) + directions @ penalty
