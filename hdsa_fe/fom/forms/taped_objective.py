"""An objective's terms on a tape."""

from __future__ import annotations

from typing import Any

import firedrake as fd
import numpy as np

from hdsa_fe.fom.forms.taping import Recorder
from hdsa_fe.linalg.arrays import Array


class Visitor:
    """Adds each term at the first output that is not before its time."""

    def __init__(self, objective: Any) -> None:
        self.objective = objective
        #: For each output, its terms and the share that the output before it has in their state.
        self._terms: list[list[tuple[_Sample, float]]] = [[] for _ in objective.space.times]
        for factor, each in objective.state_summands():
            for sample, shares in enumerate(each.sampling.toarray()):
                output = np.flatnonzero(shares)[-1]
                self._terms[output].append((_Sample(each, sample, factor), 1 - shares[output]))
        self._earlier = self._between = None

    def __call__(self, recorder: Recorder, output: int, state: Any) -> None:
        if output == 0:
            self._earlier, self._between = (fd.Function(state.function_space()) for _ in range(2))
        for term, share in self._terms[output]:
            if share:
                recorder.combine(self._between, (share, self._earlier), (1 - share, state))
            decision = [recorder.variable] if term.objective.sees_decision else []
            recorder.add(term, self._between if share else state, *decision)
        if output == len(self._terms) - 1:
            recorder.add(_Penalty(self.objective), recorder.variable)
        elif any(share for _, share in self._terms[output + 1]):
            recorder.combine(self._earlier, (1.0, state))


class _Penalty:
    def __init__(self, objective: Any) -> None:
        self.objective = objective

    def value(self, rows: list[Array]) -> float:
        return self.objective.penalty(rows[0]).value

    def slope(self, rows: list[Array]) -> list[Array]:
        return [self.objective.penalty(rows[0]).gradient]

    def curvature(self, rows: list[Array], changes: list[Array]) -> list[Array]:
        return [self.objective.penalty_matrix @ changes[0]]


class _Sample:
    """One time's term, of the state and perhaps of the whole decision."""

    def __init__(self, objective: Any, sample: int, factor: float) -> None:
        self.objective, self.samples, self.weight = objective, [sample], factor * objective.weights[sample]
        self.support, (self.shares,) = objective.support, objective.decisions.interpolation(objective.times[sample])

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
