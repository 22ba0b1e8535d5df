"""An objective's terms one by one, for those who see a run's states one after the other."""

from __future__ import annotations

from typing import Any

import numpy as np

from hdsa_fe.errors import InputError
from hdsa_fe.linalg.arrays import Array


class Sample:
    """One time's term, of the state and perhaps of the whole decision."""

    def __init__(self, objective: Any, sample: int, factor: float) -> None:
        self.objective = objective
        self.samples = [sample]
        self.weight = factor * objective.weights[sample]
        self.support = objective.support
        (self.shares,) = objective.decisions.interpolation(objective.times[sample])

    def _taken(self, rows: list[Array]) -> Array:
        inputs = [self.shares @ decision.reshape(len(self.shares), -1) for decision in rows[1:]]
        return np.concatenate([rows[0][self.support], *inputs])[None]

    def _apart(self, duals: Array) -> list[Array]:
        in_state = np.zeros(self.objective.space.local_size)
        in_state[self.support], in_inputs = np.split(self.weight * duals[0], [self.support.stop - self.support.start])
        return [in_state, np.outer(self.shares, in_inputs).ravel()] if self.objective.sees_decision else [in_state]

    def value(self, rows: list[Array]) -> float:
        return float(self.weight * self.objective.densities(self._taken(rows), self.samples)[0])

    def slope(self, rows: list[Array]) -> list[Array]:
        return self._apart(self.objective.slopes(self._taken(rows), self.samples))

    def curvature(self, rows: list[Array], changes: list[Array]) -> list[Array]:
        return self._apart(self.objective.curvatures(self._taken(rows), self._taken(changes), self.samples))


def samples_by_output(objective: Any) -> list[list[tuple[Sample, float]]]:
    """Return each term under the first output that is not before its time, with the share of the output before."""
    terms: list[list[tuple[Sample, float]]] = [[] for _ in objective.space.times]
    for factor, each in objective.state_summands():
        if each.spans_times:
            raise InputError(
                "a Cost needs the whole trajectory at once, so it goes with neither a twin nor checkpoints"
            )
        for sample, shares in enumerate(each.sampling.toarray()):
            output = np.flatnonzero(shares)[-1]
            terms[output].append((Sample(each, sample, factor), 1 - shares[output]))
    return terms
