"""The derivatives of any model in a few variables, by finite differences."""

from __future__ import annotations

import itertools
from collections.abc import Callable
from functools import cached_property

import numpy as np
from mpi4py import MPI

from hdsa_fe.fom.linearization import Linearization, Operator
from hdsa_fe.linalg.arrays import Array
from hdsa_fe.linalg.operators import total
from hdsa_fe.spaces.decisions import DecisionSpace

#: The steps for first and for second derivatives, as fractions of the training range. Both are of second order.
FIRST_STEP, SECOND_STEP = 1e-4, 1e-3


class Differences(Linearization):
    """A gradient takes two runs for each variable, and a Hessian one for each pair. None leaves the bounds."""

    def __init__(
        self, run: Callable[[Array], Array], decision: Array, decisions: DecisionSpace, comm: MPI.Comm
    ) -> None:
        self._run, self._decision, self._decisions, self._comm = run, decision, decisions, comm
        self.state = run(decision)

    @cached_property
    def _slopes(self) -> Array:
        decision, decisions, slopes = self._decision, self._decisions, []
        for entry, step in enumerate(np.diag(FIRST_STEP * decisions.width)):
            inward = int((decision - step < decisions.lower)[entry]) - int((decision + step > decisions.upper)[entry])
            if inward:
                near, far = (self._run(decision + factor * inward * step) for factor in (1, 2))
                slopes.append(inward * (4 * near - far - 3 * self.state) / (2 * step[entry]))
            else:
                slopes.append((self._run(decision + step) - self._run(decision - step)) / (2 * step[entry]))
        return np.array(slopes)

    def tangent(self, directions: Array) -> Array:
        return np.tensordot(directions, self._slopes, 1)

    def adjoint(self, duals: Array) -> Array:
        return total(np.tensordot(duals, self._slopes, ((1, 2), (1, 2))), self._comm)

    def _second_order(self, dual: Array) -> Array:
        lengths = SECOND_STEP * self._decisions.width
        center = np.clip(self._decision, self._decisions.lower + lengths, self._decisions.upper - lengths)
        at_center, steps = self._run(center), np.diag(lengths)

        def second(step: Array) -> float:
            return float(
                total(np.vdot(dual, self._run(center + step) + self._run(center - step) - 2 * at_center), self._comm)
            )

        matrix = np.diag([second(step) for step in steps])
        for first, other in itertools.combinations(range(len(steps)), 2):
            both = second(steps[first] + steps[other]) - matrix[first, first] - matrix[other, other]
            matrix[first, other] = matrix[other, first] = both / 2
        return matrix / np.outer(lengths, lengths)

    def hessian(self, dual: Array, curvature: Operator) -> Operator:
        second_order = self._second_order(dual)
        return lambda directions: self.adjoint(curvature(self.tangent(directions))) + directions @ second_order
