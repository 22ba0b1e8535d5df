"""An objective's terms on a tape."""

from __future__ import annotations

from typing import Any

import firedrake as fd

from hdsa_fe.fom.forms.samples import samples_by_output
from hdsa_fe.fom.forms.taping import Recorder
from hdsa_fe.linalg.arrays import Array


class Visitor:
    """Adds each term at the first output that is not before its time."""

    def __init__(self, objective: Any) -> None:
        self.objective = objective
        self._terms = samples_by_output(objective)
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
        return [self.objective.penalty_hessian(rows[0]) @ changes[0]]
